"""Binomial and Poisson quantiles, by a search on the exact distribution function.

A Poisson law is a binomial one with so many trials that rounding hides the difference. Both are
given by `n` and by `weight`, which is (n + 1) p / (1 - p) and tends to the Poisson rate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jqmc.dist._arguments import aligned, in_unit_interval, nan_unless
from jqmc.dist._discrete import count_at_most
from jqmc.dist._iterative import in_chunks, without_derivative
from jqmc.dist._normal import standard_normal
from jqmc.dist._odds import infinite_shape, log_odds_below
from jqmc.dist._sharing import Arrays, table_maker, table_or_direct

# A table holds the distribution function at this many counts around the mean.
_WINDOW = 1024
# Past this variance an expansion is right to a hundred-thousandth of a count. Not far beyond it,
# the continued fraction would run out of terms.
_LARGE_VARIANCE = 1e9


def poisson(u: ArrayLike, rate: ArrayLike) -> jax.Array:
    """The least count k with P[N ≤ k] ≥ u, as a float, for a Poisson N of mean `rate` ≥ 0.

    Arguments broadcast. It is fastest when many uniforms share a rate. The derivative is zero.

    Examples:
        >>> import jqmc
        >>> float(jqmc.dist.poisson(0.9, 4))
        7.0
    """
    return _poisson(*lax.stop_gradient(aligned(u=u, rate=rate)))


def binomial(u: ArrayLike, n: ArrayLike, p: ArrayLike) -> jax.Array:
    """The least count k with P[N ≤ k] ≥ u, as a float, for N successes in `n` trials.

    It needs a whole n ≥ 0 and 0 ≤ p ≤ 1. Arguments broadcast. It is fastest when many uniforms
    share `n` and `p`. The derivative is zero.

    Examples:
        >>> import jqmc
        >>> float(jqmc.dist.binomial(0.9, 10, 0.5))
        7.0
    """
    return _binomial(*lax.stop_gradient(aligned(u=u, n=n, p=p)))


@jax.jit
def _poisson(u: jax.Array, rate: jax.Array) -> jax.Array:
    count = _quantile(u, infinite_shape(rate), rate)
    count = jnp.where(rate == 0, 0, jnp.where(u == 1, jnp.inf, count))
    return nan_unless(count, in_unit_interval(u), rate >= 0, rate <= _largest_count(rate))


@jax.jit
def _binomial(u: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    count = _quantile(u, n, (n + 1) * p / (1 - p))
    count = jnp.where(p == 0, 0, jnp.where((p == 1) | (u == 1), n, count))
    whole = (n >= 0) & (n == jnp.floor(n)) & (n <= _largest_count(n))
    return nan_unless(count, in_unit_interval(u), in_unit_interval(p), whole)


def _largest_count(like: jax.Array) -> float:
    """Floats hold every whole number up to twice this."""
    return 1 / float(jnp.finfo(like.dtype).eps)


def _quantile(u: jax.Array, n: jax.Array, weight: jax.Array) -> jax.Array:
    # The callers deal with the ends, and with anything invalid; those must not prolong the search.
    usable = (weight > 0) & (n >= 0) & (_mean(n, weight) <= 2 * _largest_count(n))
    inside = jnp.where((u > 0) & (u < 1), u, 0.5)
    z, mean, q = standard_normal(inside), _mean(n, weight), (n + 1) / (n + 1 + weight)
    large = mean * q > _LARGE_VARIANCE
    n, weight = (jnp.where(usable & ~large, x, 1) for x in (n, weight))
    target = jnp.log(inside / (1 - inside))
    # Rounding must not push an exact tie up to the next count.
    target -= 8 * jnp.finfo(u.dtype).eps * (1 + jnp.abs(target))
    count = _choose((target, z), (n, weight), _make_table(n, weight))
    return jnp.where(u == 0, 0, jnp.where(large, _cornish_fisher(z, mean, q), count))


def _cornish_fisher(z: jax.Array, mean: jax.Array, q: jax.Array) -> jax.Array:
    """The quantile from four cumulants, corrected for continuity. `q` is 1 - p."""
    deviation, skew, kurtosis = jnp.sqrt(mean * q), 2 * q - 1, 1 - 6 * q * (1 - q)
    last = z * (kurtosis * (z * z - 3) / 24 - skew**2 * (2 * z * z - 5) / 36 - 1 / 24)
    spread = deviation * z + skew * (z * z - 1) / 6 + last / deviation
    return jnp.floor(mean) + jnp.ceil(mean % 1 + spread - 0.5)


def _mean(n: jax.Array, weight: jax.Array) -> jax.Array:
    return weight / (n + 1 + weight) * n


def _log_odds(k: jax.Array, n: jax.Array, weight: jax.Array) -> jax.Array:
    """Of N ≤ k, which is the event that a Beta(k + 1, n - k) variable exceeds p."""
    b = jnp.maximum(n - k, 1)
    offset = jnp.log(jnp.maximum(weight * ((b + 1) / (n + 1) / (k + 2)), jnp.finfo(k.dtype).tiny))
    return jnp.where(k < n, -log_odds_below(offset, k + 1, b), jnp.inf)


@in_chunks
def _search(
    low: jax.Array,
    high: jax.Array,
    target: jax.Array,
    z: jax.Array,
    n: jax.Array,
    weight: jax.Array,
) -> jax.Array:
    """The least k in (low, high] that reaches the target: strides that double, then bisection."""

    def unfinished(state: Any) -> jax.Array:
        low, high, *_ = state
        middle = jnp.floor((low + high) / 2)
        return ((low < middle) & (middle < high)).any()

    def probe(state: Any) -> Any:
        low, high, k, stride = state
        k = jnp.where((low < k) & (k < high), k, jnp.ceil((low + high) / 2))
        reached = (k == high) | (_log_odds(k, n, weight) >= target)
        following = jnp.where(reached, k - stride, k + stride)
        return jnp.where(reached, low, k), jnp.where(reached, k, high), following, 2 * stride

    mean, p = _mean(n, weight), weight / (n + 1 + weight)
    guess = mean + jnp.sqrt(mean * (1 - p)) * z + (1 - 2 * p) * (z * z - 1) / 6  # Cornish-Fisher
    first = jnp.clip(jnp.round(guess), low + 1, high - 1)
    return lax.while_loop(unfinished, probe, (low, high, first, jnp.ones((), z.dtype)))[1]


@table_maker
def _make_table(n: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    start = jnp.maximum(jnp.floor(_mean(n, weight)) - _WINDOW // 2, 0)
    steps = lax.broadcast_to_rank(jnp.arange(_WINDOW, dtype=n.dtype), n.ndim + 1)
    return start, _log_odds(start[..., None] + steps, n[..., None], weight[..., None])


def _look_up(points: Arrays, parameters: Arrays, table: Any) -> jax.Array:
    start, log_odds = table
    passed = count_at_most(log_odds, points[0])
    k = start + passed.astype(start.dtype)
    low, high = jnp.where(passed > 0, k - 1, -1), jnp.where(passed < _WINDOW, k, parameters[0])
    return _search(low, high, *points, *parameters)


def _direct(target: jax.Array, z: jax.Array, n: jax.Array, weight: jax.Array) -> jax.Array:
    return _search(jnp.full_like(n, -1), n, target, z, n, weight)


_choose = without_derivative(table_or_direct(_look_up, _direct))
