"""The errors of a normal probability that its replicates share, and so do not show."""

import dataclasses

import jax
import jax.numpy as jnp

from jqmc._arrays import finite_or_zero
from jqmc.estimators._normal_order import Box, Order
from jqmc.estimators._result import Estimate
from jqmc.estimators._signs import Signs

_FLAT = 0.01
_SHARP = 0.3  # with less noise of its own than this, a variable's bound is nearly a wall


def count_roundings(
    order: Order, box: Box, forces: jax.Array, tilt: jax.Array, log_weight: jax.Array
) -> jax.Array:
    """About the relative rounding error of the probability, in epsilons."""
    # A weight is the exponential of a sum, and has the rounding of that sum's terms.
    steps = order.is_pivot.sum(dtype=tilt.dtype)
    of_weight = 2 + 2 * steps**0.5 + 2 * jnp.abs(log_weight) + (tilt**2).sum()
    # The factor's variances are off by a fraction of an epsilon. That counts where a bound pulls
    # hard, and where a variable's bounds are close enough to see its density.
    own = jnp.diagonal(order.factor)
    squeezed = jnp.where(order.is_pivot & (box.width < 4 * own), own**-2, 0)
    return of_weight + jnp.linalg.norm(forces**2 + squeezed) / 8


def allow_for_corners(
    result: Estimate, order: Order, largest: jax.Array, periodic: bool
) -> Estimate:
    """A bound that cuts off a small corner is as easily missed as a jump of the `largest` weight.

    The points for a `periodic` weight crowd the tails, where such corners mostly lie.
    """
    signs, jump = Signs(*result.signs), finite_or_zero(largest) / result.n
    if periodic:
        signs = signs._replace(jump=jnp.where(order.has_kinks, jump, 0))
        return dataclasses.replace(result, signs=signs.stacked())
    sharp = order.has_kinks | (order.is_pivot & (jnp.diagonal(order.factor) < _SHARP)).any()
    signs = signs._replace(jump=jnp.maximum(signs.jump, jnp.where(sharp, jump, 0)))
    # If the weights vary far less than a variable strays from its pivot, none has met a corner.
    stray = jnp.sqrt(jnp.where(order.is_idle, 0, jnp.abs(1 - order.cosines**2)).max())
    unmet = order.has_kinks & (signs.spread <= _FLAT * stray * largest)
    floored = jnp.maximum(result.stderr, jump / len(result.replicates))
    stderr = jnp.where(unmet, floored, result.stderr)  # which may be subnormal, unlike a maximum
    return dataclasses.replace(result, stderr=stderr, signs=signs.stacked())
