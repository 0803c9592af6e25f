"""The law whose logarithm is uniform."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jqmc.dist._arguments import aligned, in_unit_interval, nan_unless, positive


def log_uniform(u: ArrayLike, low: ArrayLike, high: ArrayLike) -> jax.Array:
    """The log-uniform quantile, low (high / low)^u, for 0 < low ≤ high. Arguments broadcast.

    Every factor of ten between the bounds is equally likely. The result never leaves
    [low, high], and the ratio of the bounds may be too large for a float.

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.dist.log_uniform(0.75, 0.01, 100)), 4)
        10.0
    """
    u, low, high = aligned(u=u, low=low, high=high)
    # Measured from the nearer end, in two factors, since a single one could underflow.
    lower = u <= 0.5
    root = jnp.exp(jnp.where(lower, u, u - 1) * (_log_ratio(low, high) / 2))
    x = jnp.where(lower, low, high) * root * root
    x += lax.stop_gradient(jnp.clip(x, low, high) - x)  # clip itself would cut the derivatives
    return nan_unless(x, in_unit_interval(u), positive(low), positive(high), low <= high)


def _log_ratio(low: jax.Array, high: jax.Array) -> jax.Array:
    """log(high / low), to full relative accuracy."""
    a, b = lax.stop_gradient((low, high))
    value = jnp.where(b - a < a, jnp.log1p((b - a) / a), 2 * jnp.log(jnp.sqrt(b) / jnp.sqrt(a)))
    # The difference cancels, but unlike a quotient it has derivatives that do not overflow.
    difference = jnp.log(high) - jnp.log(low)
    return value + (difference - lax.stop_gradient(difference))
