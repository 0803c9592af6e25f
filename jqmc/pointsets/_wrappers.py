"""Point sets made from other point sets."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc._checks import check_int
from jqmc._pytree import pytree, static
from jqmc.pointsets._base import MAX_DIM, MAX_SIZE, PointSet, check_point_set
from jqmc.pointsets._binary_net import BinaryNet
from jqmc.pointsets._iid import iid
from jqmc.pointsets._kronecker import Kronecker
from jqmc.pointsets._lattice import Lattice
from jqmc.pointsets._parameters import check_integers
from jqmc.pointsets._prime_net import PrimeNet
from jqmc.pointsets._words import Words


def baker(ps: PointSet) -> PointSet:
    """Fold every coordinate with the baker's (tent) map, u -> 1 - |2u - 1|.

    On a smooth integrand that is not periodic, the fold takes a shifted lattice's variance from
    about n^-2 to about n^-4 (Hickernell, 2002). Randomizing the result randomizes `ps`, before
    the fold.

    Examples:
        >>> import jqmc
        >>> jqmc.points(jqmc.baker(jqmc.rank1_lattice([1], 4))).tolist()
        [[0.0], [0.5], [1.0], [0.5]]
    """
    return Baker(check_point_set(ps))


def antithetic(ps: PointSet) -> PointSet:
    """Follow each point u with its mirror image 1 - u: point i of `ps` gives 2i and 2i + 1.

    A pair integrates every function that is odd about the cube's centre exactly. `n` counts
    both points of a pair. The size doubles, up to 2^32.

    Examples:
        >>> import jax, jqmc
        >>> u = jqmc.sample(jax.random.key(0), jqmc.antithetic(jqmc.iid(2)), 4)
        >>> (u[0] + u[1]).tolist()
        [1.0, 1.0]
    """
    if check_point_set(ps)._one_size and ps.size > MAX_SIZE // 2:
        raise ValueError(f"ps may have at most 2^31 points, so that its pairs fit; got {ps}.")
    return Antithetic(ps)


def pad(ps: PointSet, dim: int) -> PointSet:
    """Extend `ps` to `dim` coordinates with independent uniforms.

    Use it when a simulation is long, or of random length, and its first coordinates matter
    most. There are no points without a key: use `sample` or `estimate`.

    Args:
        ps: The point set that gives the first coordinates.
        dim: The number of coordinates in all, from `ps.dim` to 2^24.

    Examples:
        >>> import jax, jqmc
        >>> jqmc.sample(jax.random.key(0), jqmc.pad(jqmc.sobol(2), 50), 8).shape
        (8, 50)
    """
    extra = check_int("dim", dim, check_point_set(ps).dim, MAX_DIM) - ps.dim
    return Padded(ps, iid(extra)) if extra else ps


def project(ps: PointSet, coordinates: ArrayLike | Sequence[int]) -> PointSet:
    """Keep the chosen coordinates of `ps`, in the given order.

    A lattice stays a lattice and a net a net, so this also cuts a loaded file down to size.

    Args:
        ps: The point set.
        coordinates: Distinct integers from 0 to `ps.dim - 1`.

    Examples:
        >>> import jqmc
        >>> jqmc.points(jqmc.project(jqmc.sobol(5), [1, 0]), 2, start=2).tolist()
        [[0.75, 0.25], [0.25, 0.75]]
    """
    chosen = check_integers("coordinates", coordinates, high=check_point_set(ps).dim - 1)
    if len(set(chosen)) < len(chosen):
        raise ValueError(
            f"coordinates must be distinct, got {chosen}: "
            "points with two equal coordinates are not uniform."
        )
    if isinstance(ps, BinaryNet | PrimeNet | Lattice | Kronecker):
        # These keep their kind: each of their arrays has one entry for each coordinate.
        return jax.tree.map(lambda array: array[np.array(chosen, np.int32)], ps)
    return Projected(ps, tuple(chosen))


@pytree
class Wrapper(PointSet):
    """A set that is like `inner` in all that it does not override, and is randomized through it."""

    inner: PointSet

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def _randomized(self) -> bool:
        return self.inner._randomized

    @property
    def _one_size(self) -> bool:
        return self.inner._one_size

    @property
    def _halves(self) -> bool:
        return self.inner._halves and not self._one_size

    @property
    def _fastest_rate(self) -> float:
        return self.inner._fastest_rate

    @property
    def _ties(self) -> Any:
        return self.inner._ties

    @property
    def _valid(self) -> Any:
        return self.inner._valid

    def _imbalance(self, n: int, start: int) -> str | None:
        return self.inner._imbalance(n, start)

    def _first(self, n: int) -> PointSet:
        return dataclasses.replace(self, inner=self.inner._first(n))

    def _tile_length(self, limit: int) -> int:
        return self.inner._tile_length(limit)

    def _tables(self, length: int) -> Any:
        return self.inner._tables(length)


@pytree
class Baker(Wrapper):
    def _words(self, tables: Any, tile: jax.Array, length: int) -> Words:
        high, low = self.inner._words(tables, tile, length)
        upper_half = np.uint32(0) - (high >> 31)
        return Words((high << 1) | (low >> 31), low << 1) ^ Words(upper_half, upper_half)

    def _tile(self, tables: Any, tile: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        if self._randomized:
            return super()._tile(tables, tile, length, dtype)
        # Words cannot hold the 1 that 1/2 folds to.
        u = self.inner._tile(tables, tile, length, dtype)
        return 2 * jnp.minimum(u, 1 - u)


@pytree
class Antithetic(Wrapper):
    @property
    def size(self) -> int:
        return min(2 * self.inner.size, MAX_SIZE)

    def _imbalance(self, n: int, start: int) -> str | None:
        if n % 2 or start % 2:
            return "Use an even n and an even start, so that every point has its mirror image."
        advice = self.inner._imbalance(n // 2, start // 2)
        return advice and f"It is {n // 2} pairs, and this advice counts pairs: {advice}"

    def _first(self, n: int) -> PointSet:
        return super()._first((n + 1) // 2)

    def _tile_length(self, limit: int) -> int:
        return 2 * self.inner._tile_length(max(1, limit // 2))

    def _tables(self, length: int) -> Any:
        return self.inner._tables(length // 2)

    def _words(self, tables: Any, tile: jax.Array, length: int) -> Words:
        return self.inner._words(tables, tile, length // 2).map(lambda w: _alternate(w, ~w))

    def _tile(self, tables: Any, tile: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        u = self.inner._tile(tables, tile, length // 2, dtype)
        return _alternate(u, 1 - u)


def _alternate(even: jax.Array, odd: jax.Array) -> jax.Array:
    return jnp.stack([even, odd], axis=-1).reshape(len(even), -1)


@pytree
class Projected(Wrapper):
    coordinates: tuple[int, ...] = static()

    @property
    def dim(self) -> int:
        return len(self.coordinates)

    def _words(self, tables: Any, tile: jax.Array, length: int) -> Words:
        return self.inner._words(tables, tile, length).map(self._choose)

    def _tile(self, tables: Any, tile: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        return self._choose(self.inner._tile(tables, tile, length, dtype))

    def _choose(self, rows: jax.Array) -> jax.Array:
        return rows[np.array(self.coordinates, np.int32)]


@pytree
class Joined(Wrapper):
    """The coordinates of `inner` and of `extra`, which always gets its default randomization."""

    extra: PointSet

    @abc.abstractmethod
    def _join(self, inner: jax.Array, extra: jax.Array) -> jax.Array: ...

    @property
    def dim(self) -> int:
        return self.inner.dim + self.extra.dim

    @property
    def size(self) -> int:
        return min(self.inner.size, self.extra.size)

    @property
    def _randomized(self) -> bool:
        return self.inner._randomized and self.extra._randomized

    @property
    def _one_size(self) -> bool:
        return self.inner._one_size or self.extra._one_size

    def _imbalance(self, n: int, start: int) -> str | None:
        return self.inner._imbalance(n, start) or self.extra._imbalance(n, start)

    def _tables(self, length: int) -> Any:
        return self.inner._tables(length), self.extra._tables(length)

    def _words(self, tables: Any, tile: jax.Array, length: int) -> Words:
        inner = self.inner._words(tables[0], tile, length)
        return Words(*map(self._join, inner, self.extra._words(tables[1], tile, length)))

    def _tile(self, tables: Any, tile: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        inner = self.inner._tile(tables[0], tile, length, dtype)
        return self._join(inner, self.extra._tile(tables[1], tile, length, dtype))


@pytree
class Padded(Joined):
    def _join(self, inner: jax.Array, extra: jax.Array) -> jax.Array:
        return jnp.concatenate([inner, extra])
