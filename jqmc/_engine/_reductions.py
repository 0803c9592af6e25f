"""Reductions and cumulative operations, in the forms that XLA's CPU backend runs fastest.

They suit arrays whose last axis is long, as that of the points is.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import stored, sum_axes, sum_last_axis

# Each with the value that leaves every other as it is.
CUMULATIVE = {
    "cumsum": (lax.add, -0.0),
    "cumprod": (lax.mul, 1.0),
    "cummax": (lax.max, -math.inf),
    "cummin": (lax.min, math.inf),
}

_LONGEST_PRODUCT = 2**10  # a product adds in sequence, so its rounding grows with the length
_WORTH_STORING = 2**13
_MOST_UNROLLED = 32
_MOST_IN_SEQUENCE = 128  # more rows are added up in spans, or their rounding would add up too
_SHORTEST_ROW = 64  # a loop over shorter rows spends its time on starting each turn


def has_long_rows(x: jax.Array, axis: int) -> bool:
    """Whether it pays to work down this axis row by row. Short floats would round at each row."""
    return math.prod(x.shape[axis + 1 :]) >= _SHORTEST_ROW and x.dtype.itemsize >= 4


def add_up(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    summed = [axis in axes for axis, length in enumerate(x.shape) if length > 1]
    count = math.prod(x.shape[axis] for axis in axes)
    if summed == sorted(summed, reverse=True) and count <= _LONGEST_PRODUCT:  # the leading axes
        return sum_axes(x, axes)
    if count == x.size and x.dtype.itemsize >= 4:
        kept = [length for axis, length in enumerate(x.shape) if axis not in axes]
        return sum_last_axis(x.ravel()).reshape(kept)
    # XLA's library for reductions would take over the steps before it, and run them slowly.
    return (stored(x) if x.size >= _WORTH_STORING else x).sum(axes)


def multiply_rows(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """`x.prod(axes)`. XLA's own loop would run down one column after another."""
    count = math.prod(x.shape[axis] for axis in axes)
    rows = jnp.moveaxis(x, axes, range(len(axes)))
    rows = rows.reshape(count, *rows.shape[len(axes) :])
    if count <= _MOST_UNROLLED:
        return functools.reduce(lax.mul, list(rows))
    first = jnp.ones_like(rows[0])
    return lax.scan(lambda total, row: (total * row, None), first, rows, unroll=8)[0]


def accumulate_rows(name: str, x: jax.Array, axis: int, reverse: bool) -> jax.Array:
    """A cumulative operation as a loop in place. XLA's own is several times slower."""
    (combine, neutral), rows = CUMULATIVE[name], x.shape[axis]
    nothing = jnp.full_like(lax.index_in_dim(x, 0, axis), neutral)

    def turn(earlier: Any, k: jax.Array, state: Any) -> tuple[jax.Array, jax.Array]:
        (total, array), place = state, rows - 1 - k if reverse else k
        row = lax.dynamic_index_in_dim(array, place, axis, allow_negative_indices=False)
        total = combine(total, row)
        row = total if earlier is None else combine(earlier, total)
        array = lax.dynamic_update_index_in_dim(
            array, row, place, axis, allow_negative_indices=False
        )
        return total, array

    if rows <= _MOST_IN_SEQUENCE or name in ("cummax", "cummin"):
        return lax.fori_loop(0, rows, functools.partial(turn, None), (nothing, x))[1]
    length = math.isqrt(rows)

    def span(number: jax.Array, state: Any) -> tuple[jax.Array, jax.Array]:
        (earlier, array), first = state, number * length
        last, each = jnp.minimum(first + length, rows), functools.partial(turn, earlier)
        total, array = lax.fori_loop(first, last, each, (nothing, array))
        return combine(earlier, total), array

    return lax.fori_loop(0, -(-rows // length), span, (nothing, x))[1]
