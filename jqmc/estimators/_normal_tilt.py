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

_MOST_STEPS, _SHORTEST_STEP = 100, 1e-6
_CLOSE, _USABLE = 1e-3, 0.3  # residuals, in standard deviations
# A variable that joins a pivot gets at least this noise, over what the pivot moves it by. That
# rounds off the corners of its group's bounds, on which Newton's method would cycle.
_SOFTNESS = 0.05


class _Trial(NamedTuple):
    m: jax.Array
    residual: jax.Array
    variance: jax.Array
    log_mass: jax.Array

    @property
    def misfit(self) -> jax.Array:
        return jnp.linalg.norm(self.residual)


def minimax_forces(order: Order, box: Box) -> tuple[jax.Array, jax.Array]:
    """How hard each variable's bounds pull on it, and about the log of the largest weight.

    The `box` is in the order's order. The tilt of a normal is the sum of the forces on the later
    variables, each times its loading. Any tilt is unbiased, so if none is found it is 0.
    """
    size = len(order.rows)
    identity = jnp.eye(size, dtype=order.factor.dtype)
    pull = jnp.abs(order.factor[jnp.arange(size), order.pivots])
    sd = jnp.where(order.is_idle, 1, jnp.maximum(jnp.diagonal(order.factor), _SOFTNESS * pull))
    unit = jnp.tril(order.factor, -1) / sd[:, None] + identity
    gram = matmul(unit, unit.T)
    low, high, width = (x / sd for x in box)

    def trial(m: jax.Array) -> _Trial:
        shift = matmul(unit, matmul(m, unit)) - m
        log_mass, mean, variance = Slice.between(low - shift, high - shift, width).moments()
        return _Trial(m, m - mean, variance, log_mass)

    def newton_step(at: _Trial) -> jax.Array:
        jacobian = (1 - at.variance)[:, None] * gram + jnp.diag(at.variance)
        return -jnp.linalg.solve(jacobian, at.residual)

    def improve(state: Any) -> Any:
        count, best, _ = state
        step = newton_step(best)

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

    first = trial(jnp.zeros_like(sd))
    _, best, _ = lax.while_loop(goes_on, improve, (0, first, jnp.array(True)))
    usable = (jnp.abs(best.residual) <= _USABLE * (1 + 0.1 * jnp.abs(best.m))).all()
    tilt = matmul(best.m, unit) - best.m
    top = (best.log_mass - tilt * (best.m + tilt / 2)).sum()
    return jnp.where(usable, best.m / sd, 0), jnp.where(usable, top, first.log_mass.sum())
