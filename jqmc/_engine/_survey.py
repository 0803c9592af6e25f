"""What the loop notes about an output besides its sum. Error bars are guarded with it."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._arrays import as_real, sum_last_axis
from jqmc._continuity import Continuity
from jqmc._engine._points import PointMaker, Seeds
from jqmc._pytree import pytree, static
from jqmc.pointsets._base import PointSet

PARTS = 8
# So many points stand for a sequence. Passes over all would slow a cheap integrand by a third.
_FIRST_POINTS = 128


@pytree
class Survey:
    """What each replicate saw of one output array. The replicates lie along a first axis.

    It has no derivative. A complex value stands as the sum of its two parts, except in `size`.
    """

    size: Any  # about the mean of |f|, which sets the rounding error
    low: Any = None  # the least f among the surveyed points; None, or above `high`, if not known
    high: Any = None
    parts: Any = None  # the means of equal runs of points, along a last axis, if each is balanced
    ties: Any = dataclasses.field(default=None, kw_only=True)  # points that may jump together
    continuity: Continuity = static(default=Continuity.UNKNOWN)
    rate: float = static(default=1.5)  # the error on these points is taken to be n^-rate at best

    def on(self, ps: PointSet) -> "Survey":
        """This survey with the ties of the set that it was made on."""
        if ps._ties is None:
            return self
        return dataclasses.replace(self, ties=jnp.full_like(self.size, ps._ties))

    @staticmethod
    def count_parts(ps: Any, n: int) -> int:
        """Into how many balanced runs the first n points fall; 0 for none."""
        return PARTS if ps._halves and n >= 2 * PARTS and n & (n - 1) == 0 else 0

    def followed_by(self, other: "Survey") -> "Survey":
        """The survey of these points and as many more of a sequence."""
        parts = None
        if self.parts is not None:
            halves = jnp.concatenate([self.parts, other.parts], axis=-1) / 2
            parts = halves[..., ::2] + halves[..., 1::2]
        # Of a continuous f the first points stand for all, unless they were all alike.
        more = (self.low == self.high) | (self.continuity is Continuity.UNKNOWN)
        return dataclasses.replace(
            self,
            low=jnp.where(more, jnp.minimum(self.low, other.low), self.low),
            high=jnp.where(more, jnp.maximum(self.high, other.high), self.high),
            parts=parts,
        )


# In the loop a survey is one array, a tally. Its last axis holds the sum of |f|, the largest
# values of f and of -f, and then the sums of the parts.


def _has_parts(points: PointMaker) -> bool:
    return Survey.count_parts(points.outline, points.n) > 0


def tally_width(points: PointMaker) -> int:
    return 3 + PARTS * _has_parts(points)


def _with_extremes(tally: jax.Array, extremes: jax.Array) -> jax.Array:
    return jnp.concatenate([tally[..., :1], extremes, tally[..., 3:]], axis=-1)


def empty_tally(zeros: jax.Array) -> jax.Array:
    return _with_extremes(zeros, jnp.full_like(zeros[..., 1:3], -jnp.inf))


def tally_of_sum(total: jax.Array, points: PointMaker) -> jax.Array:
    """The tally of an output of which only the sum is known."""
    total = lax.stop_gradient(total)[..., None]
    parts = [as_real(total) / PARTS] * (tally_width(points) - 3)
    return empty_tally(jnp.concatenate([jnp.abs(total)] * 3 + parts, axis=-1))


def with_extremes_of(tally: jax.Array, some: jax.Array) -> jax.Array:
    """`tally` with the extremes of some of its points, unless those cannot tell that f varies."""
    extremes = some[..., 1:3]
    varies = extremes.max(axis=0, keepdims=True).sum(axis=-1, keepdims=True) > 0
    return _with_extremes(tally, jnp.where(varies, extremes, -jnp.inf))


class Place(NamedTuple):
    """Where a block lies in its replicate."""

    points: PointMaker
    length: int  # of a tile
    tile: jax.Array
    stretch: jax.Array
    stretches: Any  # None for one

    @property
    def offset(self) -> jax.Array:
        return self.tile * np.uint32(self.length)

    def piece_sums(self, term: jax.Array) -> jax.Array:
        """The sums of the block's pieces, each of which lies within one part.

        The output's own sum is made of these too, so the compiler computes them once.
        """
        lanes = term.shape[-1]
        piece = math.gcd(lanes, self.length, self.points.n // PARTS)
        piece = piece if _has_parts(self.points) else lanes
        return sum_last_axis(term.reshape(*term.shape[:-1], lanes // piece, piece))


def add_to_tally(tally: jax.Array, term: jax.Array, place: Place, every_point: bool) -> jax.Array:
    term = lax.stop_gradient(term)
    first = lax.optimization_barrier(term[..., :_FIRST_POINTS])  # see `_extremes`
    counts = place.offset + _places_along_last_axis(first) < _FIRST_POINTS
    if every_point:
        extremes = _extremes(as_real(term))
    else:
        both = [jnp.where(counts, x, -jnp.inf) for x in (as_real(first), -as_real(first))]
        extremes = jnp.stack(both, axis=-2).max(axis=-1)
    if place.points.outline._one_size:
        size = jnp.abs(term).sum(axis=-1, keepdims=True)
    else:
        weight = max(place.points.n / _FIRST_POINTS, 1.0)
        size = weight * jnp.where(counts, jnp.abs(first), 0).sum(axis=-1, keepdims=True)
    columns = [tally[..., :1] + size, jnp.maximum(tally[..., 1:3], extremes)]
    if _has_parts(place.points):
        columns.append(tally[..., 3:] + _by_part(as_real(place.piece_sums(term)), place))
    return jnp.concatenate(columns, axis=-1)


def _extremes(x: jax.Array) -> jax.Array:
    """The largest of x and of -x."""
    x = lax.optimization_barrier(x)  # XLA would take seconds to fold the reduction of a constant
    return jnp.stack([x.max(axis=-1), -x.min(axis=-1)], axis=-1)


def _places_along_last_axis(x: jax.Array) -> jax.Array:
    places = lax.broadcast_to_rank(jnp.arange(x.shape[-1], dtype=jnp.uint32), x.ndim)
    return jnp.zeros_like(x, jnp.uint32) + places  # sharded like x


def _by_part(sums: jax.Array, place: Place) -> jax.Array:
    n, pieces = place.points.n, sums.shape[-1]
    if place.stretches is None and pieces == PARTS:
        return sums
    piece = math.gcd(place.length, n // PARTS)
    number = place.offset // np.uint32(piece) + jnp.arange(pieces, dtype=jnp.uint32)
    each: Any = np.uint32(n // PARTS // piece)
    if place.stretches is not None:
        number, each = number + place.stretch * each * PARTS, each * place.stretches
    part = _places_along_last_axis(jnp.concatenate([sums[..., :1]] * PARTS, axis=-1))
    terms = (jnp.where(number[k] // each == part, sums[..., k, None], 0) for k in range(pieces))
    return functools.reduce(jnp.add, terms)


def in_own_row(tally: jax.Array, points: PointMaker, seeds: Seeds) -> jax.Array:
    """A row for each device that shares the replicate, since a sum would spoil their maxima."""
    rows = jnp.zeros((*tally.shape[:-1], points.members, tally.shape[-1]), tally.dtype)
    if points.members == 1:
        return tally[..., None, :]
    return lax.dynamic_update_index_in_dim(rows, tally, seeds.device % points.members, -2)


def read_tally(rows: jax.Array, count: Any, continuity: Continuity, rate: float) -> Survey:
    """The survey of `count` points, from the devices' rows."""
    sums, largest = rows.sum(axis=-2), rows.max(axis=-2)
    parts = sums[..., 3:] / (count / PARTS) if rows.shape[-1] > 3 else None
    low, high = -largest[..., 2], largest[..., 1]
    return Survey(sums[..., 0] / count, low, high, parts, continuity, rate)
