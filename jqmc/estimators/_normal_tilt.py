"""Botev's (2017) minimax tilting: the means to draw with, so that the largest weight is least.

With the factor scaled to a unit diagonal, and G its Gram matrix, the saddle point is the m whose
every entry is the mean of a standard normal between that variable's bounds less (G - I) m.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.estimators._normal_order import Box, Order, matmul
from jqmc.estimators._normal_slice import Slice

_MOST_STEPS, _SHORTEST_STEP = 50, 1e-6
_CLOSE, _USABLE = 3e-3, 0.3  # errors of the tilt, in standard deviations
# A variable with little or no noise of its own makes a corner, at which Newton's method stalls.
# So each gets at least this noise, and then less and less for as long as the method converges.
_FIRST_SOFTNESS, _HARDENING = 0.1, 5.0


class _Trial(NamedTuple):
    m: jax.Array
    residual: jax.Array
    variance: jax.Array
    log_mass: jax.Array
    misfit: jax.Array  # how far the residual moves the tilt


def minimax_forces(order: Order, box: Box) -> tuple[jax.Array, jax.Array]:
    """How hard each variable's bounds pull on it, and about the log of the largest weight.

    The `box` is in the order's order. The tilt of a normal is the sum of the forces on the later
    variables, each times its loading. Any tilt is unbiased, so if none is found it is 0, and the
    log is -inf.
    """
    own = jnp.where(order.is_idle, 1, jnp.diagonal(order.factor))
    least = jnp.maximum(own.min(), 4 * float(jnp.finfo(own.dtype).eps) ** 0.5)

    def harden(state: Any) -> Any:
        softness, forces, top, _ = state
        *found, usable = _saddle(order.factor, jnp.maximum(own, softness), box, forces)
        forces, top = jnp.where(usable, found[0], forces), jnp.where(usable, found[1], top)
        return softness / _HARDENING, forces, top, usable & (softness > least)

    zero = jnp.zeros((), own.dtype)
    start = zero + _FIRST_SOFTNESS, jnp.zeros_like(own), zero - jnp.inf, jnp.array(True)
    return lax.while_loop(lambda state: state[3], harden, start)[1:3]


def _saddle(
    factor: jax.Array, sd: jax.Array, box: Box, forces: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Newton's method from these forces, with `sd` on the factor's diagonal. And if it worked."""
    unit = jnp.tril(factor, -1) / sd[:, None] + jnp.eye(len(sd), dtype=sd.dtype)
    gram = matmul(unit, unit.T)
    low, high, width = (x / sd for x in box)

    def trial(m: jax.Array) -> _Trial:
        shift = matmul(unit, matmul(m, unit)) - m
        log_mass, mean, variance = Slice.between(low - shift, high - shift, width).moments()
        return _Trial(m, m - mean, variance, log_mass, jnp.linalg.norm(matmul(m - mean, unit)))

    def improve(state: Any) -> Any:
        count, best, _ = state
        jacobian = (1 - best.variance)[:, None] * gram + jnp.diag(best.variance)
        step = -jnp.linalg.solve(jacobian, best.residual)

        def shorten(search: Any) -> Any:
            return search[0] / 2, trial(best.m + search[0] * step)

        def too_long(search: Any) -> jax.Array:
            return ~(search[1].misfit < best.misfit) & (search[0] > _SHORTEST_STEP)

        _, found = lax.while_loop(too_long, shorten, (jnp.ones((), sd.dtype), best))
        better = found.misfit < best.misfit
        return count + 1, jax.tree.map(lambda x, y: jnp.where(better, x, y), found, best), better

    def goes_on(state: Any) -> jax.Array:
        count, best, better = state
        return better & (count < _MOST_STEPS) & (best.misfit > _CLOSE)

    zeros = jnp.zeros_like(sd)  # with no residual, the first turn just tries the start
    first = _Trial(forces * sd, zeros, zeros + 1, zeros, jnp.array(jnp.inf, sd.dtype))
    _, best, _ = lax.while_loop(goes_on, improve, (0, first, jnp.array(True)))
    tilt = matmul(best.m, unit) - best.m
    top = (best.log_mass - tilt * (best.m + tilt / 2)).sum()
    return best.m / sd, top, best.misfit <= _USABLE + 1e-3 * jnp.linalg.norm(best.m)
