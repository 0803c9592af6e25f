"""The logarithm of a mean, from the logarithm of its integrand."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc.dist._rules import with_derivative_of
from jqmc.estimators._functions import check_real, delta_method
from jqmc.estimators._recorded import recorded_if_costly
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Integrand, Run, make_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization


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
    run = recorded_if_costly(run)
    best = largest_logs(run, run.output)
    top = jax.tree.map(lambda x: x[-1], best)
    result = delta_method(
        run,
        lambda u: jax.tree.map(relative_weight, run.output(u), top),
        lambda means: jax.tree.map(log_of_mean, means, top),
    )
    return dataclasses.replace(result, stderr=jax.tree.map(log_error, result.stderr, best))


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
    otherwise = lax.stop_gradient(jnp.where(x == -jnp.inf, 0, x))
    return jnp.where(finite, jnp.exp(with_derivative_of(gap, moving)), otherwise)


def log_of_mean(mean: jax.Array, top: jax.Array) -> jax.Array:
    """log E[exp(x)] from the mean of `relative_weight`. If not finite, it has no derivative."""
    usable = jnp.isfinite(mean) & (mean > 0)
    # A finite value was seen, so a mean of 0 says that x was not the same the second time.
    otherwise = jnp.where(mean == 0, jnp.where(jnp.isfinite(top), jnp.nan, -jnp.inf), mean)
    value = jnp.log(jnp.where(usable, mean, 1)) + top
    return jnp.where(usable, value, lax.stop_gradient(otherwise))


def log_error(stderr: jax.Array, best: jax.Array) -> jax.Array:
    """The delta method's error of a log mean, widened if one replicate carries that mean.

    That error never exceeds 1, however much higher the integrand rises between the points. The
    gap from the best replicate to the fourth is a scale for what was missed.
    """
    gaps = best[-1:] - best[-4:]
    gap = jnp.where(jnp.isfinite(gaps), gaps, 0).max(axis=0)
    return jnp.maximum(stderr, gap * jnp.clip(2 * lax.stop_gradient(stderr) - 1, 0, 1))
