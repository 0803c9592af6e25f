"""Rank-1 lattices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc._checks import check_int
from jqmc._pytree import pytree, static
from jqmc.pointsets._arithmetic import (
    STEP_BITS,
    Step,
    add,
    column,
    host_step,
    multiple,
    read_only,
    tile_indices,
)
from jqmc.pointsets._base import MAX_DIM, MAX_SIZE, PointSet, power_imbalance
from jqmc.pointsets._parameters import check_integers, whole_imbalance
from jqmc.pointsets._rational import RationalSet
from jqmc.pointsets._words import Words


def rank1_lattice(vector: ArrayLike | Sequence[int], n: int) -> PointSet:
    """The n points (i * vector mod n) / n, for i from 0 to n - 1.

    The arithmetic is exact for every n, with x64 off or on. Use all n points. The default
    randomization is `randomize.shift`; `baker` helps on integrands that are not periodic.

    Args:
        vector: The generating vector: one nonnegative integer for each coordinate.
        n: The number of points, at most 2^32.

    Examples:
        >>> import jqmc
        >>> jqmc.points(jqmc.rank1_lattice([1, 3], 4)).tolist()
        [[0.0, 0.0], [0.25, 0.75], [0.5, 0.5], [0.75, 0.25]]
    """
    n = check_int("n", n, high=MAX_SIZE)
    return _lattice(check_integers("vector", vector), n, extensible=False, one_size=True)


def korobov(dim: int, n: int, a: int) -> PointSet:
    """The rank-1 lattice of n points with generating vector (1, a, a^2, ...) mod n.

    Args:
        dim: The number of coordinates, at most 2^24.
        n: The number of points, at most 2^32.
        a: The multiplier. It should have no factor in common with n.

    Examples:
        >>> import jqmc
        >>> (101 * jqmc.points(jqmc.korobov(2, 101, 12))[2]).round().tolist()
        [2.0, 24.0]
    """
    dim, n = check_int("dim", dim, high=MAX_DIM), check_int("n", n, high=MAX_SIZE)
    a = check_int("a", a)
    return _lattice([pow(a, j, n) for j in range(dim)], n, extensible=False, one_size=True)


def extensible_lattice(vector: Any, n: int, *, one_size: bool = False) -> "Lattice":
    """A lattice of n = 2^k points in radical-inverse order: its first 2^m are a lattice too.

    With `one_size`, a user who leaves out the number of points gets all of them.
    """
    if check_int("n", n, high=MAX_SIZE) & (n - 1):
        raise ValueError(f"n must be a power of 2 for an extensible lattice, got {n}.")
    return _lattice(check_integers("vector", vector), int(n), extensible=True, one_size=one_size)


def _lattice(vector: list[int], n: int, *, extensible: bool, one_size: bool) -> "Lattice":
    vector = [z % n for z in vector]
    step = host_step((z << STEP_BITS) // n for z in vector) if n & (n - 1) else None
    return Lattice(read_only(vector, np.uint32), step, None, n, extensible, one_size)


@pytree
class Lattice(RationalSet):
    """Point i is i * vector / n + shift or, if extensible, radical_inverse(i) * vector + shift."""

    vector: Any  # (dim,) uint32, below n
    step: Step | None  # vector / n, unless n is a power of two
    shift: Words | None  # (dim,), once randomized
    n: int = static()
    extensible: bool = static()
    one_size: bool = static()

    @property
    def dim(self) -> int:
        return self.vector.shape[-1]

    @property
    def size(self) -> int:
        return self.n

    @property
    def _randomized(self) -> bool:
        return self.shift is not None

    @property
    def _one_size(self) -> bool:
        return self.one_size

    @property
    def _denominator(self) -> int | None:
        return None if self.step is None else self.n

    @property
    def _halves(self) -> bool:
        return self.extensible

    @property
    def _fastest_rate(self) -> float:
        return 2.0  # after the baker's transformation

    def _imbalance(self, n: int, start: int) -> str | None:
        return power_imbalance(2, n, start) if self.extensible else whole_imbalance(self.n, n)

    def _tables(self, length: int) -> jax.Array:
        return self._position(jnp.arange(length, dtype=jnp.uint32)[None, :])

    def _words(self, tables: jax.Array, tile: jax.Array, length: int) -> Words:
        if self.step is not None:
            words = multiple(tile_indices(tile, length), self.step.map(column))
        else:
            high = column(self.vector) * (tables + self._position(tile * np.uint32(length)))
            words = Words(high, jnp.zeros_like(high))
        return words if self.shift is None else add(words, self.shift.map(column))

    def _position(self, index: jax.Array) -> jax.Array:
        """For n a power of two, the numerator of 2^32 that multiplies the vector."""
        if not self.extensible:
            return index * np.uint32(MAX_SIZE // self.n % MAX_SIZE)
        for width in (1, 2, 4, 8, 16):
            mask = np.uint32((MAX_SIZE - 1) // (2**width + 1))
            index = ((index & mask) << width) | ((index >> width) & mask)
        return index
