"""Quantiles and the conditional value at risk."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jqmc._arrays import finite_or_zero
from jqmc._compile import jit_with_functions
from jqmc._continuity import Continuity, continuity
from jqmc._engine import Survey
from jqmc.dist._rules import with_derivative_of
from jqmc.estimators._functions import check_real
from jqmc.estimators._result import Estimate, WholeEstimate, summarize
from jqmc.estimators._run import Run, check_between, make_run
from jqmc.estimators._signs import Signs
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

# Every value is stored, and ranks are int32.
_MAX_VALUES = 2**30
# An order statistic is known to no better than this many gaps between its neighbours.
_GAPS = 2


def estimate_quantile(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    probability: ArrayLike,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    block_size: int | None = None,
) -> Estimate:
    """Estimate the least q with P[f ≤ q] ≥ probability, for each entry of the output of `f`.

    The value is the order statistic of all N = n * replicates values, which are stored; its bias
    is of the order of 1 / N. The error bar is that of the empirical CDF at q over the density
    there, so it needs a continuous distribution, and is NaN if no value lies beyond q. The
    derivative E[∂f | f = q] is a kernel average over nearby values, which is consistent, unlike
    that of the order statistic. The other arguments are those of `estimate`.

    Args:
        probability: A number or an array in (0, 1). It may be traced.

    Returns:
        An `Estimate` whose leaves have the output's axes, then those of `probability`.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.estimate_quantile(jax.random.key(0), lambda u: jqmc.dist.normal(u[0]),
        ...                                 jqmc.sobol(1), 1024, probability=0.975)
        >>> round(float(result.value), 2)
        1.96
    """
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, {"block_size": block_size})
    return _tail_estimate(_stored(run), check_between("probability", probability, 0, 1), _quantile)


def estimate_cvar(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    probability: ArrayLike,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    block_size: int | None = None,
) -> Estimate:
    """Estimate the conditional value at risk (expected shortfall) of the loss `f`.

    That is q + E[max(f - q, 0)] / (1 - probability) with q the quantile: the mean of the upper
    tail. Its bias is downward, of the order of 1 / N. Replicates of a tail are skewed, so take
    `interval(method="guarded")`. Arguments, shapes and memory are those of `estimate_quantile`.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.estimate_cvar(jax.random.key(0), lambda u: u[0], jqmc.sobol(1), 1024,
        ...                             probability=0.9)
        >>> round(float(result.value), 3)
        0.95
    """
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, {"block_size": block_size})
    return _tail_estimate(_stored(run), check_between("probability", probability, 0, 1), _cvar)


def _stored(run: Run) -> Run:
    if not 2 <= run.evaluations <= _MAX_VALUES:
        raise ValueError(
            f"n * replicates must be from 2 to 2^30, since every value is stored; got "
            f"{run.evaluations}. jqmc.estimate_cdf has no such limit."
        )
    return run.reading_values()


@jit_with_functions
def _tail_estimate(run: Run, probability: jax.Array, statistic: Callable[..., Any]) -> Estimate:
    leaves, structure = jax.tree.flatten(check_real(run.values(run.output)))

    # A quantile counts points, and so moves in jumps whatever f does.
    smooth = statistic is _cvar and max(continuity(run.traced())) <= Continuity.CONTINUOUS
    kind = Continuity.CONTINUOUS if smooth else Continuity.UNKNOWN

    def of_one_entry(x: jax.Array) -> tuple[Any, ...]:
        ordered = _sorted(lax.stop_gradient(x).ravel())

        def at(p: jax.Array) -> tuple[Any, ...]:
            window = _Window.around(ordered, p)
            value, replicates, floor, highest = statistic(x, window, p)
            low = jnp.broadcast_to(window.centre, highest.shape)
            survey = Survey(jnp.abs(replicates), low, highest, continuity=kind).on(run.ps)
            result = summarize(replicates, run.n, run.dtype, lax.stop_gradient(survey))
            valid = jnp.where(jnp.isnan(x).any() | jnp.isnan(p), jnp.nan, 1).astype(x.dtype)
            seen = jnp.minimum(p, 1 - p) * x.size >= 1
            stderr = jnp.where(seen, jnp.maximum(result.stderr, floor), jnp.nan)
            signs = Signs.of(result.signs)  # at an atom the statistic is constant, but f is not
            spread = jnp.where(
                signs.spread == 0, finite_or_zero(ordered[-1] - ordered[0]), signs.spread
            )
            signs = signs._replace(spread=spread)
            return value * valid, stderr * valid, replicates * valid, signs.stacked()

        return lax.map(at, probability.astype(x.dtype).ravel())

    def of_one_leaf(x: jax.Array) -> tuple[Any, ...]:
        found = lax.map(of_one_entry, x.reshape(-1, *x.shape[-2:]))
        shape = x.shape[:-2] + probability.shape
        value, stderr, replicates, signs = (each.reshape(shape + each.shape[2:]) for each in found)
        return value, stderr, jnp.moveaxis(replicates, -1, 0), jnp.moveaxis(signs, -1, 0)

    value, stderr, replicates, signs = (
        jax.tree.unflatten(structure, part) for part in zip(*map(of_one_leaf, leaves), strict=True)
    )
    return WholeEstimate(value, stderr, replicates, run.n, signs=signs)


def _sorted(x: jax.Array) -> jax.Array:
    """Sort floats as unsigned integers, which XLA's CPU backend does several times faster."""
    unsigned = np.dtype(f"uint{8 * x.dtype.itemsize}")
    sign = unsigned.type(1 << (8 * x.dtype.itemsize - 1))
    bits = lax.bitcast_convert_type(x, unsigned)
    keys = lax.sort(jnp.where(bits >= sign, ~bits, bits | sign), is_stable=False)
    return lax.bitcast_convert_type(jnp.where(keys >= sign, keys ^ sign, ~keys), x.dtype)


class _Window(NamedTuple):
    """An order statistic and its surroundings. None of it has a derivative."""

    centre: jax.Array
    radius: jax.Array
    sparsity: jax.Array  # one over the density

    @classmethod
    def around(cls, ordered: jax.Array, p: jax.Array) -> "_Window":
        count, p = len(ordered), lax.stop_gradient(p)
        # A product that is whole but for rounding, such as 0.07 * 100, counts as whole.
        rank = jnp.ceil(p * count * (1 - jnp.finfo(p.dtype).eps)).astype(jnp.int32) - 1
        # The exponent balances the variance of a difference quotient against its bias.
        reach = jnp.ceil((jnp.minimum(p, 1 - p) * count) ** 0.8).astype(jnp.int32)
        low, rank, high = (jnp.clip(i, 0, count - 1) for i in (rank - reach, rank, rank + reach))
        span = ordered[high] - ordered[low]
        # The nearer edge keeps the window clear of an atom or an end of the support.
        radius = jnp.minimum(ordered[high] - ordered[rank], ordered[rank] - ordered[low])
        return cls(ordered[rank], radius, span * count / (high - low).astype(span.dtype))


def _differentiable(x: jax.Array, window: _Window, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The quantile and its linearization in each replicate, for the sake of their derivatives.

    These are the derivatives of the root of a smoothed CDF. Two Newton steps from the known
    root get them right up to the third.
    """
    # At an atom the window holds the tied values alone.
    radius = jnp.where((window.radius > 0) & jnp.isfinite(window.radius), window.radius, 1)
    near = lax.stop_gradient(jnp.abs(x - window.centre) <= window.radius) & jnp.isfinite(x)
    offsets = jnp.where(near, x - window.centre, 0) / radius

    def steps(root: jax.Array) -> jax.Array:
        t = root - offsets
        cdf = jnp.where(near, t - 2 * t**3 / 3 + t**5 / 5, 0).mean(axis=1) * 15 / 16  # biweight
        density = jnp.where(near, (1 - t**2) ** 2, 0).mean() * 15 / 16
        gap = jnp.where(window.radius > 0, p, 0) - cdf
        return (gap - lax.stop_gradient(gap)) / density

    root = steps(jnp.zeros((), x.dtype)).mean()
    each = window.centre + radius * (root + steps(root))
    return with_derivative_of(window.centre, each.mean()), each


# A statistic is to first order a mean over the points. It returns its value, its replicates, a
# floor for its error, and each replicate's largest term, where the least is the window's centre.


def _quantile(x: jax.Array, window: _Window, p: jax.Array) -> tuple[Any, ...]:
    value, smooth = _differentiable(x, window, p)
    below = (x <= window.centre).sum(axis=1).astype(x.dtype) / x.shape[1]
    replicates = window.centre + (below.mean() - below) * window.sparsity
    floor = _GAPS * window.sparsity / x.size
    highest = jnp.broadcast_to(window.centre + window.sparsity, replicates.shape)
    return value, with_derivative_of(replicates, smooth), floor, highest


def _cvar(x: jax.Array, window: _Window, p: jax.Array) -> tuple[Any, ...]:
    q, _ = _differentiable(x, window, p)
    replicates = q + jnp.where(x > window.centre, x - q, 0).mean(axis=1) / (1 - p)
    # What a quantile that is off by the unresolved gaps does to the result.
    bias = window.sparsity * (_GAPS / x.size) ** 2 / (2 * (1 - lax.stop_gradient(p)))
    highest = window.centre + jnp.maximum(x.max(axis=1) - window.centre, 0) / (1 - p)
    return replicates.mean(), replicates, bias, highest
