"""Stratified samples and Latin hypercubes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._pytree import pytree, static
from jqmc.pointsets._arithmetic import (
    Step,
    add,
    add_modulo,
    column,
    multiple,
    reciprocals,
    scale,
    tile_indices,
)
from jqmc.pointsets._base import MAX_SIZE, PointSet
from jqmc.pointsets._hashing import swap_or_not
from jqmc.pointsets._parameters import check_integers, whole_imbalance
from jqmc.pointsets._rational import RationalSet
from jqmc.pointsets._words import Words, host_words, threefry

MAX_CELLS = 2**31  # along one axis


def stratified(shape: Sequence[int], *, antithetic: bool = False) -> PointSet:
    """One point in each cell of a grid: its centre, or once randomized a uniform point.

    The centres come with the last coordinate running fastest. Randomizing also turns each axis
    by a random number of cells, so that every point is uniform on the whole cube. On a smooth
    integrand the variance falls like n^(-1 - 2/dim), or n^(-1 - 4/dim) with antithetic pairs
    (Haber, 1966 and 1967).

    Args:
        shape: The number of cells along each axis, each at most 2^31.
        antithetic: Whether each point is followed by its mirror image in the cell's centre.
            This doubles the size, which may be at most 2^32.

    Examples:
        >>> import jqmc
        >>> jqmc.points(jqmc.stratified((2, 2))).tolist()
        [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]]
    """
    ps = Stratified(None, None, check_shape(shape), bool(antithetic))
    if ps.size > MAX_SIZE:
        raise ValueError(
            f"shape={ps.shape} makes more than 2^32 points. Use fewer cells, or stratify the "
            "first coordinates alone and add the rest with jqmc.pad."
        )
    return ps


def check_shape(shape: Any) -> tuple[int, ...]:
    return tuple(check_integers("shape", shape, 1, MAX_CELLS))


@pytree
class Stratified(RationalSet):
    seed: Words | None  # two scalars, once randomized
    turns: Any  # (dim,) uint32: the number of cells by which each axis is turned
    shape: tuple[int, ...] = static()
    paired: bool = static()

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.paired else 1)

    @property
    def _randomized(self) -> bool:
        return self.seed is not None

    @property
    def _one_size(self) -> bool:
        return True

    @property
    def _denominator(self) -> Words:
        return host_words(2 * np.array(self.shape, np.uint64))

    def _imbalance(self, n: int, start: int) -> str | None:
        return whole_imbalance(self.size, n)

    def _words(self, tables: None, tile: jax.Array, length: int) -> Words:
        index = tile_indices(tile, length)
        number = index >> int(self.paired)
        counts = np.array(self.shape, np.uint64)
        # A stride of 2^32 belongs to an axis of one cell, for which any stride will do.
        strides = np.minimum(counts.prod() // counts.cumprod(), MAX_SIZE - 1)
        counts, strides = column(counts.astype(np.uint32)), column(strides.astype(np.uint32))
        cell, width = number // strides % counts, reciprocals(self.shape).map(column)
        if self.seed is None:
            return _inside(cell, Words(np.uint32(2**31), np.uint32(0)), width)
        offset = _offsets(self.seed, self.dim, number)
        if self.paired:
            mirrored = np.uint32(0) - (index & 1)
            offset ^= Words(mirrored, mirrored)
        return _inside(add_modulo(cell, column(self.turns), counts), offset, width)


class Shuffle(NamedTuple):
    """The keys of a permutation for each coordinate: rounds of `swap_or_not`, then a turn."""

    pivots: jax.Array  # (rounds, dim)
    coins: Words  # (rounds, dim)
    turns: jax.Array  # (dim,)

    def apply(self, cell: jax.Array, count: int) -> jax.Array:
        """Permute 0..count - 1 in each row of `cell`, which broadcasts to (dim, length)."""
        n = np.uint32(count)

        def swap(cell: jax.Array, keys: Any) -> tuple[jax.Array, None]:
            return swap_or_not(cell, n, *jax.tree.map(column, keys)), None

        cell = jnp.broadcast_to(cell, (len(self.turns), cell.shape[1]))
        cell = jax.lax.scan(swap, cell, (self.pivots, self.coins), unroll=4)[0]
        return add_modulo(cell, column(self.turns), n)


@pytree
class LatinHypercube(PointSet):
    seed: Words | None  # two scalars, once randomized
    shuffle: Any  # the keys that `_slices` takes, once randomized
    coordinates: int = static()
    n: int = static()

    @property
    def dim(self) -> int:
        return self.coordinates

    @property
    def size(self) -> int:
        return self.n

    @property
    def _randomized(self) -> bool:
        return self.seed is not None

    @property
    def _one_size(self) -> bool:
        return True

    def _imbalance(self, n: int, start: int) -> str | None:
        return whole_imbalance(self.n, n)

    def _words(self, tables: None, tile: jax.Array, length: int) -> Words:
        if self.seed is None or self.shuffle is None:
            raise ValueError(
                "ps is a Latin hypercube, which does not exist without a key. Use jqmc.sample "
                "or jqmc.estimate, or call jqmc.randomize.default(key, ps) first."
            )
        index = tile_indices(tile, length)
        cell = self._slices(self.shuffle, index)
        return _inside(
            cell, _offsets(self.seed, self.dim, index), reciprocals([self.n]).map(column)
        )

    def _slices(self, shuffle: Any, index: jax.Array) -> jax.Array:
        """Which of the n slices of each axis holds each of these points."""
        return shuffle.apply(index, self.n)


def _offsets(seed: Words, dim: int, number: jax.Array) -> Words:
    """Independent uniform fractions of shape (dim, length), for numbers of shape (1, length)."""
    return threefry(seed, Words(column(jnp.arange(dim, dtype=jnp.uint32)), number))


def _inside(cell: jax.Array, offset: Words, width: Step) -> Words:
    """(cell + offset) * width."""
    return add(multiple(cell, width), scale(offset, width))
