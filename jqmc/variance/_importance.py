"""Importance sampling, with the weights kept as logarithms."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike

from jqmc import dist
from jqmc._arrays import as_summable
from jqmc._checks import as_float, check_callable
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._pytree import pytree
from jqmc.estimators._functions import delta_method, unzip
from jqmc.estimators._like_value import Fields
from jqmc.estimators._log import (
    FEW_POINTS,
    largest_logs,
    log_of_mean,
    relative_weight,
    widened,
    with_collapse,
)
from jqmc.estimators._result import Estimate, WholeEstimate
from jqmc.estimators._run import Run, check_between, make_run
from jqmc.estimators._signs import Signs
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

Proposal = Callable[..., tuple[Any, ArrayLike]]
_FEW_WEIGHTS = 100  # an effective sample size below which `diagnose` warns
_PROPOSAL = "proposal(u, *args) -> (x, log_weight)"


def importance_sampling(f: Callable[..., Any], proposal: Proposal) -> Callable[..., Any]:
    """The integrand f(x) exp(log_weight), whose mean is that of `f` under the target density.

    It is unbiased if the proposal covers every x where f times the target is not zero. A point
    of weight zero adds nothing to the mean, even if `f` is NaN there; for gradients, keep `f`
    finite.

    Args:
        f: A function `f(x, *args)`. If x lies in the unit cube, any integrand will do.
        proposal: A function `proposal(u, *args)` that returns a draw x, which may be any pytree,
            and the number log target(x) - log proposal(x).

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> def proposal(u):  # the density 2x, for a uniform target
        ...     return jnp.sqrt(u), -jnp.log(2 * jnp.sqrt(u[0]))
        >>> f = jqmc.variance.importance_sampling(lambda x: x[0] ** 3, proposal)
        >>> round(float(jqmc.estimate(jax.random.key(0), f, jqmc.sobol(1), 256).value), 3)
        0.25
    """
    check_callable("f", f, "f(x, *args)")
    check_callable("proposal", proposal, _PROPOSAL)
    return Partial(_reweighted, f, proposal)


def _reweighted(f: Callable[..., Any], proposal: Proposal, u: jax.Array, *args: Any) -> Any:
    x, log_weight = _draw(proposal, u, args)
    # In two halves, since the weight may be out of the floats' range while the product is not.
    root, output = jnp.exp(log_weight / 2), as_summable(f(x, *args), u.dtype)
    return weighted(output, root, log_weight == -jnp.inf, times=2)


def _draw(proposal: Proposal, u: jax.Array, args: tuple[Any, ...]) -> tuple[Any, jax.Array]:
    pair = proposal(u, *args)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"proposal must be a function {_PROPOSAL}, but returned {pair!r}.")
    log_weight = as_float("log_weight", pair[1])
    if log_weight.ndim:
        raise ValueError(
            f"proposal must return one log weight, got shape {log_weight.shape}. "
            "Sum it over the coordinates."
        )
    return pair[0], log_weight


def weighted(output: Any, weight: jax.Array, impossible: jax.Array, times: int = 1) -> Any:
    """The output times weight^times; zero at an impossible point, where it may be undefined."""

    def product(x: jax.Array) -> jax.Array:
        finite = jnp.isfinite(x)
        # A finite value stays, for the derivative of a weight that is about to leave zero.
        x = jnp.where(impossible, lax.stop_gradient(jnp.where(finite, x, 0)), x)
        # Through the weight, an entry that is not finite would spoil the others' gradients.
        factor = jnp.where(finite, weight, lax.stop_gradient(weight))
        for _ in range(times):
            x = x * factor
        return x

    return jax.tree.map(product, output)


def mean_shift(
    f: Callable[..., Any], shift: ArrayLike, *, scale: ArrayLike = 1.0
) -> Callable[..., Any]:
    """Importance sampling for a function of standard normals: draw them around `shift` instead.

    With z = normal(u) and x = shift + scale * z, the integrand is
    f(x) exp(Σ (z² - x²) / 2 + log scale). A good shift is the mode of |f(x)| exp(-|x|² / 2).

    Args:
        f: A function `f(z, *args)` of normals, not of uniforms, which could not hold a far tail.
        shift: The mean of the proposal: a number, or one for each coordinate.
        scale: Its standard deviations. Below 1/√2 the weights have infinite variance.

    Examples:
        >>> import jax, jqmc
        >>> tail = jqmc.variance.mean_shift(lambda z: z[0] > 6, 6.0)
        >>> f"{jqmc.estimate(jax.random.key(0), tail, jqmc.sobol(1), 1024).value:.1e}"
        '9.9e-10'
    """
    proposal = Partial(
        gaussian_proposal, as_float("shift", shift), check_between("scale", scale, 0, math.inf)
    )
    return importance_sampling(f, proposal)


def gaussian_proposal(shift: jax.Array, scale: jax.Array, u: jax.Array, *_: Any) -> Any:
    for name, value in (("shift", shift), ("scale", scale)):
        if jnp.shape(value) not in ((), (1,), u.shape):
            raise ValueError(
                f"{name} must be a number or have the point's shape {u.shape}, "
                f"got shape {jnp.shape(value)}."
            )
    shift, scale = jnp.asarray(shift, u.dtype), jnp.asarray(scale, u.dtype)
    z = dist.normal(u)
    moved = shift + (scale - 1) * z  # x - z, free of cancellation
    return z + moved, (jnp.log(scale) - moved * (z + moved / 2)).sum()


@pytree
class WeightedEstimate(WholeEstimate):
    """The result of `estimate_weighted`, which lists its attributes."""

    effective_sample_size: jax.Array
    log_normalizer: Estimate

    def _derived(self, fields: Fields, *, index: Any = (), factor: Any = 1) -> Estimate:
        return dataclasses.replace(self, **fields._asdict())

    def _findings(self) -> list[str]:
        findings, least = super()._findings(), min(_FEW_WEIGHTS, self.n * self._count() / 10)
        return with_collapse(findings, np.asarray(self.effective_sample_size) < least, FEW_POINTS)


def estimate_weighted(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    proposal: Proposal,
    normalize: bool = True,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> WeightedEstimate:
    """Self-normalized importance sampling, Σ w f / Σ w, for a target known up to a constant.

    The sums run over all replicates, so the bias is of the order of the variance. The log
    weights may have any size: a first pass finds the largest. `f` and `proposal` are those of
    `importance_sampling`, and the other arguments those of `estimate`.

    Args:
        normalize: If false, the plain and unbiased estimate, the mean of w f.

    Returns:
        An `Estimate` that also holds `log_normalizer`, the `Estimate` of log E[w], and
        `effective_sample_size`, (Σ w)² / Σ w² over all n * replicates points. Distrust the error
        bar when that is below a few hundred. Below 2 it widens to the scatter of `f` itself.

    Examples:
        >>> import jax, jqmc
        >>> def proposal(u):  # the target is normal with mean 1, times exp(500)
        ...     x = 2 * jqmc.dist.normal(u[0])
        ...     return x, 500 - (x - 1) ** 2 / 2 + x**2 / 8
        >>> result = jqmc.variance.estimate_weighted(jax.random.key(0), lambda x: x, jqmc.sobol(1),
        ...                                          1024, proposal=proposal)
        >>> round(float(result.value), 2), round(float(result.effective_sample_size) / 2**14, 1)
        (1.0, 0.6)
    """
    check_callable("proposal", proposal, _PROPOSAL)
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    return _estimate_weighted(run, proposal, normalize=bool(normalize))


@jit_with_functions
@over_mesh
def _estimate_weighted(run: Run, proposal: Proposal, *, normalize: bool) -> WeightedEstimate:
    best = largest_logs(run, lambda u: _draw(proposal, u, run.args)[1])
    top = best[-1]

    def terms(u: jax.Array) -> Any:
        x, log_weight = _draw(proposal, u, run.args)
        weight = relative_weight(log_weight, top)
        # Tests for finiteness, unlike a comparison, are not taken for a jump of the integrand.
        impossible = ~jnp.isfinite(log_weight) & jnp.isfinite(jnp.maximum(log_weight, 0))
        plain = weighted(run.output(x), jnp.ones_like(weight), impossible)
        total = weighted(plain, weight, impossible)
        size = jax.tree.map(jnp.abs, total)
        return total, lax.stop_gradient((size, plain)), weight, weight**2

    def statistics(means: Any) -> Any:
        total, (size, plain), weight, square = means
        never = jnp.zeros((), bool)
        if normalize:
            value, size = weighted((total, size), 1 / weight, never)
        else:
            value, size = weighted((total, size), jnp.exp(top / 2), never, times=2)
        effective = float(run.evaluations) * weight**2 / square
        return value, size, plain, log_of_mean(weight, top), effective

    mean, sizes, plain, log_normalizer, effective = unzip(delta_method(run, terms, statistics))
    # Large log weights are rounded coarsely. That biases the mean by about the rounding's square.
    rounding = jnp.where(jnp.isfinite(top), jnp.finfo(top.dtype).eps * jnp.abs(top) / 2, 0)
    # Once one point has nearly all the weight, the ratio is f there, with no scatter to measure.
    # It may then be off by as much as f varies under the proposal: a quarter of its range.
    alone = jnp.where(normalize & (effective.value < 2), 2 - effective.value, 0)

    def error(stderr: jax.Array, size: jax.Array, signs: jax.Array) -> jax.Array:
        floors = size * jnp.minimum(rounding, 1) ** 2, alone * Signs.of(signs).spread / 4
        return jnp.maximum(stderr, lax.stop_gradient(jnp.fmax(*floors)))

    stderr = jax.tree.map(error, mean.stderr, sizes.value, plain.signs)
    return WeightedEstimate(
        **vars(dataclasses.replace(mean, stderr=stderr)),
        effective_sample_size=effective.value,
        log_normalizer=widened(log_normalizer, best),
    )
