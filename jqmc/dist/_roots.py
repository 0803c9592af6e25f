"""Roots of monotone functions: two ways to search, and one rule for their derivatives.

`bisect` needs no slope and finds the last bit. `newton` needs a slope, and far fewer steps.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._arrays import jvp_in
from jqmc._jax import moving
from jqmc.dist._iterative import partial_derivative
from jqmc.dist._rules import with_jvp

Excess = Callable[[jax.Array], jax.Array]

_MAX_NEWTON_STEPS = 256  # at worst, every second step halves the bracket or the step


def find_root(
    excess: Callable[..., jax.Array],
    parameters: Sequence[Any],
    search: Callable[..., jax.Array],
    hints: Sequence[jax.Array],
    exists: jax.Array | bool = True,
) -> jax.Array:
    """The x at which excess(x, *parameters) = 0, found by `search(excess of x alone, *hints)`.

    The search is never differentiated. Derivatives of every order in the parameters are implicit,
    dx = -(∂excess/∂θ dθ) / (∂excess/∂x), so `excess` must close over no tracer. Where no root
    `exists` the slope may be zero, and is not divided by.
    """

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        (parameters, _, exists), changes = primals, tangents[0]
        x = root(*primals)
        _, rise = jvp_in(moving(changes), functools.partial(excess, x), parameters, changes)
        return x, -rise / jnp.where(exists, partial_derivative(excess, 0)(x, *parameters), 1)

    @with_jvp(rule, symbolic_zeros=True)
    def root(parameters: Sequence[Any], hints: Sequence[jax.Array], _: Any) -> jax.Array:
        return search(lambda x: excess(x, *parameters), *hints)

    return root(tuple(parameters), lax.stop_gradient(tuple(hints)), jnp.asarray(exists))


def bisect(excess: Excess, low: jax.Array, high: jax.Array) -> jax.Array:
    """The least x at which a rising `excess` is not negative, for each entry; NaN if there is none.

    It halves the range of the floats' ranks, so that small roots get every digit too.
    """
    integer = np.dtype(f"i{low.dtype.itemsize}")
    largest = jnp.finfo(low.dtype).max

    def flip(bits: jax.Array) -> jax.Array:
        """Between sign and magnitude, and two's complement."""
        return jnp.where(bits < 0, np.iinfo(integer).min - bits, bits)

    def rank(x: jax.Array) -> jax.Array:
        return flip(lax.bitcast_convert_type(x, integer))

    def value(rank: jax.Array) -> jax.Array:
        return lax.bitcast_convert_type(flip(rank), low.dtype)

    def unfinished(state: Any) -> jax.Array:
        below, above, failed = state
        return (below + 1 < above) & ~failed

    def halve(state: Any) -> Any:
        below, above, failed = state
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        # Move away from zero by doubling: a formula may well overflow at 1e150.
        leftmost = rank(2 * jnp.minimum(value(above), 0) - 1)
        rightmost = rank(2 * jnp.maximum(value(below), 0) + 1)
        middle = jnp.clip(jnp.clip(middle, leftmost, rightmost), first, last)
        error, active = excess(value(middle)), unfinished(state)
        return (
            jnp.where(active & (error < 0), middle, below),
            jnp.where(active & (error >= 0), middle, above),
            failed | (active & jnp.isnan(error)),
        )

    first, last = rank(jnp.maximum(low, -largest)), rank(jnp.minimum(high, largest))
    # The loop's state must vary across devices wherever the function does.
    zero = jnp.zeros_like(excess(jnp.clip(jnp.ones_like(low), low, high)), integer)
    start = (first - 1 + zero, last + 1 + zero, ~(low <= high) | (zero != 0))
    _, above, failed = lax.while_loop(lambda state: unfinished(state).any(), halve, start)
    return jnp.where(failed | (above > last), jnp.nan, value(above))


class _Newton(NamedTuple):
    z: jax.Array
    low: jax.Array
    high: jax.Array
    last_move: jax.Array
    earlier_move: jax.Array
    active: jax.Array


def newton(
    excess: Excess,
    start: jax.Array,
    rising: jax.Array,
    exists: jax.Array,
    *,
    radius: float,
    snap: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """Newton's method, which gives way to bisection if it leaves the bracket or slows down.

    It looks for one number within `radius` of `start`, if one `exists`. `excess` may round its
    argument: `snap(z)` is the place at which `excess(z)` is really evaluated.
    """
    tolerance = float(jnp.finfo(start.dtype).eps) ** (2 / 3)

    def improve(carry: tuple[int, _Newton]) -> tuple[int, _Newton]:
        count, old = carry
        value, slope = jax.jvp(excess, (old.z,), (jnp.ones_like(old.z),))
        used = snap(old.z)
        beyond = (value > 0) == rising
        low = jnp.where(beyond, old.low, jnp.maximum(old.low, used))
        high = jnp.where(beyond, jnp.minimum(old.high, used), old.high)
        aim = used - value / jnp.where(jnp.isinf(slope), jnp.nan, slope)
        move = jnp.abs(aim - old.z)
        converged = move <= tolerance
        trusted = (low <= aim) & (aim <= high) & (2 * move <= old.earlier_move)
        z = jnp.where(converged | trusted, aim, (low + high) / 2)
        z = jnp.where(jnp.isnan(value), jnp.nan, z)
        move = jnp.abs(z - old.z)  # 0 once bisection finds no new place inside the bracket
        return count + 1, _Newton(z, low, high, move, old.last_move, ~converged & (move > 0))

    width = jnp.zeros_like(start) + 2 * radius
    first = (0, _Newton(start, start - radius, start + radius, width, width, exists))
    return lax.while_loop(lambda s: s[1].active & (s[0] < _MAX_NEWTON_STEPS), improve, first)[1].z
