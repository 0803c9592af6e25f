"""The logarithm of a mean, from the logarithm of its integrand."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._pytree import pytree
from jqmc.dist._rules import with_derivative_of
from jqmc.estimators._functions import check_real, delta_method
from jqmc.estimators._like_value import Fields
from jqmc.estimators._recorded import recorded_if_costly
from jqmc.estimators._result import Estimate, WholeEstimate
from jqmc.estimators._run import Integrand, Run, make_run
from jqmc.estimators._signs import arranged
from jqmc.estimators._statistics import namespace
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

_MOST_TRUSTED = 0.3  # a standard error of a log mean; 1 would say that one replicate carries it
FEW_POINTS = (
    "a few points carry the result, and no interval is to be trusted. Use importance sampling "
    "with a proposal that is closer to the target, or many more points."
)


@pytree
class LogEstimate(WholeEstimate):
    """The logarithm of a mean."""

    _unit: ClassVar[Any] = 1.0

    def _derived(self, fields: Fields, *, index: Any = (), factor: Any = 1) -> Estimate:
        unit = self._unit * namespace(factor).abs(factor).min()
        return _ScaledLog(n=self.n, _unit=unit, **fields._asdict())

    def _findings(self) -> list[str]:
        return with_collapse(super()._findings(), self._collapsed(), FEW_POINTS)

    def _collapsed(self) -> np.ndarray:
        """For each entry, whether its error is so large that few replicates carry the mean."""
        most = _MOST_TRUSTED * np.min(self._unit)

        def large(stderr: Any, *fields: Any) -> np.ndarray:
            rounding = arranged(*map(np.asarray, fields))[1].rounding_in(stderr.dtype)
            return np.ravel(np.asarray(stderr) > np.maximum(most, 2 * rounding))

        each = jax.tree.map(large, self.stderr, self.value, self.replicates, self._signs)
        return np.concatenate(jax.tree.leaves(each))


@pytree
class _ScaledLog(LogEstimate):
    """The logarithm of a mean, times `_unit` or more."""

    _unit: Any = 1.0  # type: ignore[misc]


def with_collapse(findings: list[str], collapsed: np.ndarray, advice: str) -> list[str]:
    """Add that a few weights carry these entries, which other findings would take for ties."""
    if not collapsed.any():
        return findings
    if not collapsed.all():
        return [f"Infinite variance in {collapsed.sum()} of the entries: {advice}", *findings]
    kept = [line for line in findings if line.startswith(("Not finite", "Too few"))]
    return [f"Infinite variance: {advice}", *kept]


def estimate_log(
    key: jax.Array,
    log_f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Estimate:
    """Estimate log E[exp(log_f)], such as a log evidence, without overflow or underflow.

    A first pass over the points finds the largest value, and a second averages the exponentials
    relative to it. exp(value) is unbiased; the value itself is low by about stderr² / 2. A
    standard error above 0.3 or so means that a few points carry the mean, and is not to be
    trusted. An entry that is -inf at every point gives -inf ± NaN. The arguments are those of
    `estimate`.

    Args:
        log_f: The logarithm of the integrand: any pytree of real arrays, which may hold -inf.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.estimate_log(jax.random.key(0), lambda u: 1000 + u[0], jqmc.sobol(1), 256)
        >>> round(float(result.value), 2)
        1000.54
    """
    return _estimate_log(make_run(key, log_f, ps, n, args, replicates, randomize, dtype, options))


@jit_with_functions
@over_mesh
def _estimate_log(run: Run) -> Estimate:
    run = recorded_if_costly(run.reading_values())
    best = largest_logs(run, run.output)
    top = jax.tree.map(lambda x: x[-1], best)
    result = delta_method(
        run,
        lambda u: jax.tree.map(relative_weight, run.output(u), top),
        lambda means: jax.tree.map(log_of_mean, means, top),
    )
    return widened(result, best)


def largest_logs(run: Run, log_g: Integrand) -> Any:
    """Each replicate's largest finite value, or -inf, in rising order along a leading axis."""

    def finite(u: jax.Array) -> Any:
        logs = check_real(log_g(u))
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, -jnp.inf), logs)

    best = run.maxima(finite)
    return jax.tree.map(lambda x: jnp.sort(lax.stop_gradient(x), axis=0), best)


def relative_weight(x: jax.Array, top: jax.Array) -> jax.Array:
    """exp(x - top), where `top` is the largest finite x. An x that is not finite has no derivative.

    The compiler may round x differently here than where `top` was found, and at 1e10 one rounding
    is enough to overflow. So x is capped, and where a rounding exceeds 1, gaps count in roundings.
    """
    finite = jnp.isfinite(x)
    top = jnp.where(jnp.isfinite(top), top, 0)
    moving = jnp.where(finite, x, top)
    rounding = jnp.maximum(jnp.finfo(x.dtype).eps * jnp.abs(top), 1)
    gap = lax.stop_gradient((jnp.minimum(moving, top) - top) / rounding)
    # 0 for -inf. A comparison would make the guarded interval allow for a jump.
    otherwise = lax.stop_gradient(jnp.maximum(x, 0))
    return jnp.where(finite, jnp.exp(with_derivative_of(gap, moving)), otherwise)


def log_of_mean(mean: jax.Array, top: jax.Array) -> jax.Array:
    """log E[exp(x)] from the mean of `relative_weight`. If not finite, it has no derivative."""
    usable = jnp.isfinite(mean) & (mean > 0)
    # A finite value was seen, so a mean of 0 says that x was not the same the second time.
    otherwise = jnp.where(mean == 0, jnp.where(jnp.isfinite(top), jnp.nan, -jnp.inf), mean)
    value = jnp.log(jnp.where(usable, mean, 1)) + top
    return jnp.where(usable, value, lax.stop_gradient(otherwise))


def widened(result: Estimate, best: Any) -> LogEstimate:
    """The delta method's estimate of a log mean, with the error that its `largest_logs` ask for."""
    stderr = jax.tree.map(_log_error, result.stderr, best)
    return LogEstimate(**vars(dataclasses.replace(result, stderr=stderr)))


def _log_error(stderr: jax.Array, best: jax.Array) -> jax.Array:
    """The delta method's error of a log mean, widened if one replicate carries that mean.

    That error never exceeds 1, however much higher the integrand rises between the points. The
    gap from the best replicate to the fourth is a scale for what was missed.
    """
    gaps = best[-1:] - best[-4:]
    gap = jnp.where(jnp.isfinite(gaps), gaps, 0).max(axis=0)
    return jnp.maximum(stderr, gap * jnp.clip(2 * lax.stop_gradient(stderr) - 1, 0, 1))
