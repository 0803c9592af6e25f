"""Genz's (1992) separation of variables: draw each normal within the bounds that the earlier ones
leave it, and weigh the point by the product of those intervals' masses.

Step i takes in the bounds of variable i, and then makes one draw. The last step of a group draws
its pivot; any other draws the next variable's own normal, freely. So one program serves every rank.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.estimators._normal_order import Box, Order, matmul
from jqmc.estimators._normal_slice import REACH, Slice, once

_PANEL = 24  # so many draws at most move the later variables together, in one matrix product


class Walk(NamedTuple):
    """The steps, along a first axis. Bounds and loadings are in units of the step's pivot."""

    box: Box
    loadings: jax.Array  # [i, j] is how far the draw of step i moves the variable of step j
    tilt: jax.Array  # the mean of the draw
    opens: jax.Array  # whether the variable is the first of its group
    closes: jax.Array  # whether the draw is a pivot
    coordinate: jax.Array


def plan_walk(order: Order, factor: jax.Array, box: Box, forces: jax.Array) -> Walk:
    """`factor` is the order's, with derivatives, and the `box` is in its order."""
    steps, pivots = jnp.arange(len(factor)), order.pivots
    closes = jnp.append(order.is_pivot[1:], True)
    drawn = jnp.where(closes, pivots, steps + 1)
    pull = jnp.where(order.is_idle, 1, factor[steps, pivots])
    loadings = jnp.triu(factor.T[drawn], 1)
    low, high = box.low / pull, box.high / pull
    box = Box(jnp.where(pull > 0, low, high), jnp.where(pull > 0, high, low), box.width / abs(pull))
    tilt = matmul(lax.stop_gradient(loadings), forces)
    # Zero columns take no coordinate, and nothing depends on the last draw.
    used = jnp.diagonal(order.factor)[drawn] != 0
    coordinate = jnp.minimum(jnp.cumsum(used) - used, dimension(len(factor)) - 1)
    return Walk(box, loadings / pull[None, :], tilt, jnp.roll(closes, 1), closes, coordinate)


def dimension(variables: int) -> int:
    return max(variables - 1, 1)


class _State(NamedTuple):
    box: Box  # what the group's variables so far allow its pivot
    log_weight: jax.Array  # -inf once the bounds of a group have left no room


def log_weight(walk: Walk, u: jax.Array) -> jax.Array:
    """The log of the point's weight, which may be -inf."""
    size = len(walk.tilt)
    panels = -(-size // _PANEL)
    length = -(-size // panels)

    def in_panels(x: jax.Array, axis: int = 0) -> jax.Array:
        # Steps after the last close no group and have no tilt, so they change nothing.
        x = jnp.pad(x, [(0, (panels * length - size) * (k == axis)) for k in range(x.ndim)])
        return x.reshape(*x.shape[:axis], panels, length, *x.shape[axis + 1 :])

    walk = jax.tree.map(in_panels, walk._replace(loadings=in_panels(walk.loadings, 1)))
    within = walk.loadings[jnp.arange(panels), :, jnp.arange(panels)]

    def one_step(carry: Any, row: Any) -> Any:
        (state, means), (i, step, u) = carry, row
        state, z = _advance(state, step, once(_entry(means, i), u), u)
        return (state, means + step.loadings * z), z

    def one_panel(carry: Any, row: Any) -> Any:
        (state, means), (k, steps, own, u) = carry, row
        rows = jnp.arange(length), steps._replace(loadings=own), u
        (state, _), z = lax.scan(one_step, (state, _entry(means, k)), rows)
        if panels > 1:
            means += jnp.tensordot(steps.loadings, z, (0, 0), precision="highest")
        return (state, means), None

    zero = jnp.zeros((), u.dtype)
    start = _State(Box(zero, zero, zero), zero), jnp.zeros_like(walk.tilt)
    rows = jnp.arange(panels), walk, within, u.at[walk.coordinate].get(mode="promise_in_bounds")
    (state, _), _ = lax.scan(one_panel, start, rows)
    return state.log_weight


def weight(walk: Walk, reference: jax.Array, u: jax.Array) -> jax.Array:
    """The point's weight over exp(reference)."""
    return jnp.exp(log_weight(walk, u) - reference)


def _entry(x: jax.Array, i: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def _advance(state: _State, step: Walk, mean: jax.Array, u: jax.Array) -> tuple[_State, jax.Array]:
    # Each value that is stored or carried costs a kernel call, about a tenth of an exponential.
    old, low, high = state.box, step.box.low - mean, step.box.high - mean
    raises, lowers = step.opens | (low > old.low), step.opens | (high < old.high)
    low, high = jnp.where(raises, low, old.low), jnp.where(lowers, high, old.high)
    width = jnp.where(raises == lowers, jnp.where(raises, step.box.width, old.width), high - low)
    low, high, width = box = Box(*(once(x, u) for x in (low, high, width)))

    bounded = step.closes & (width > 0)
    log_mass, z = Slice.between(
        jnp.where(bounded, low - step.tilt, -REACH),
        jnp.where(bounded, high - step.tilt, REACH),
        jnp.where(bounded, width, 2 * REACH),
    ).draw(u)
    z = once(z + step.tilt, u)
    log_mass = jnp.where(step.closes, jnp.where(bounded, log_mass, -jnp.inf), 0)
    return _State(box, state.log_weight + log_mass - step.tilt * (z - step.tilt / 2)), z
