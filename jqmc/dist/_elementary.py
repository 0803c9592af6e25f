"""Continuous laws whose quantile is an elementary function."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jqmc.dist._arguments import (
    aligned,
    in_unit_interval,
    nan_unless,
    positive,
    still_if_underflowed,
)
from jqmc.dist._normal import normal


def uniform(u: ArrayLike, low: ArrayLike = 0, high: ArrayLike = 1) -> jax.Array:
    """The uniform quantile, low + (high - low) u, for low ≤ high. Arguments broadcast.

    Examples:
        >>> import jqmc
        >>> float(jqmc.dist.uniform(0.25, 2, 6))
        3.0
    """
    u, low, high = aligned(u=u, low=low, high=high)
    return nan_unless(_between(low, high, u, 1 - u), in_unit_interval(u), _ordered(low, high))


def triangular(u: ArrayLike, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> jax.Array:
    """The quantile of the triangular law on [low, high] that peaks at `mode`.

    It needs low ≤ mode ≤ high. Arguments broadcast.

    Examples:
        >>> import jqmc
        >>> float(jqmc.dist.triangular(0.125, 0, 1, 2))
        0.5
    """
    u, low, mode, high = aligned(u=u, low=low, mode=mode, high=high)
    width = jnp.where(high > low, high - low, 1)
    before, after = (mode - low) / width, (high - mode) / width
    rising = (u < before) | (after == 0)
    # The distances from the end on u's side of the peak and from the other end, as shares.
    square = jnp.where(rising, u * before, (1 - u) * after)
    near = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    far = jnp.where(rising, after + (1 - u) * before, before + u * after) / (1 + near)
    x = _between(low, high, jnp.where(rising, near, far), jnp.where(rising, far, near))
    return nan_unless(x, in_unit_interval(u), _ordered(low, mode), _ordered(mode, high))


def exponential(u: ArrayLike, scale: ArrayLike = 1) -> jax.Array:
    """The exponential quantile, -scale log(1 - u). `scale` is the mean. Arguments broadcast.

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.dist.exponential(0.5, 2)), 4)
        1.3863
    """
    u, scale = aligned(u=u, scale=scale)
    return nan_unless(-scale * jnp.log1p(-u), in_unit_interval(u), scale >= 0)


def weibull(u: ArrayLike, shape: ArrayLike, scale: ArrayLike = 1) -> jax.Array:
    """The Weibull quantile, scale (-log(1 - u))^(1 / shape), for shape > 0. Arguments broadcast.

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.dist.weibull(0.5, 2)), 4)
        0.8326
    """
    u, shape, scale = aligned(u=u, shape=shape, scale=scale)
    x = still_if_underflowed(scale * (-jnp.log1p(-u)) ** (1 / shape), (u > 0) & (scale > 0))
    return nan_unless(x, in_unit_interval(u), positive(shape), scale >= 0)


def lognormal(u: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> jax.Array:
    """The lognormal quantile, exp(loc + scale Φ⁻¹(u)). Arguments broadcast.

    `loc` and `scale` are the mean and the standard deviation of the logarithm.

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.dist.lognormal(0.5, 1, 0.3)), 4)
        2.7183
    """
    u, loc, scale = aligned(u=u, loc=loc, scale=scale)
    return still_if_underflowed(jnp.exp(normal(u, loc, scale)), u > 0)


def _between(low: jax.Array, high: jax.Array, share: jax.Array, rest: jax.Array) -> jax.Array:
    """Measured from the nearer end, so that rounding never carries a point outside."""
    return jnp.where(share <= rest, low + (high - low) * share, high - (high - low) * rest)


def _ordered(low: jax.Array, high: jax.Array) -> jax.Array:
    return (low <= high) & jnp.isfinite(high - low)
