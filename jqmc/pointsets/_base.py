"""What every point set provides, and the checks on a request for its points."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import BalanceWarning, check_int, warn
from jqmc.pointsets._words import Words, to_nearest, to_open_interval

MAX_SIZE = 2**32
MAX_DIM = 2**24


class PointSet(abc.ABC):
    """An immutable pytree whose point `i` in the unit cube is a pure function of `i`.

    Make one with a constructor such as `sobol`; read it with `points` or `sample`.

    Attributes:
        dim: The number of coordinates of a point.
        size: The most points that the set holds.

    Examples:
        >>> import jqmc
        >>> ps = jqmc.sobol(3)
        >>> isinstance(ps, jqmc.PointSet), ps.dim, ps.size
        (True, 3, 4294967296)
    """

    # Points are made in tiles: tile t of a given length holds the points from t * length on,
    # with the point axis last. Rows at or past `size` may hold anything.

    @property
    @abc.abstractmethod
    def dim(self) -> int: ...

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    @abc.abstractmethod
    def _randomized(self) -> bool:
        """Whether each point is uniform, and so must lie strictly inside the cube."""

    @property
    def _one_size(self) -> bool:
        """Whether the set is meant to be used whole, so that `n` may be left out."""
        return False

    @property
    def _halves(self) -> bool:
        """Whether each half of 2^m points is a set of the same kind."""
        return False

    @property
    def _fastest_rate(self) -> float:
        """The r of the error n^-r on the smooth integrands that the set is made for."""
        return 1.5

    @property
    def _ties(self) -> Any:
        """The most points that cross a level of one coordinate together, if it may be several."""
        return None

    @property
    def _valid(self) -> Any:
        """Whether the traced arrays that the set was made from were sound; None if it has none."""
        return None

    def _imbalance(self, n: int, start: int) -> str | None:
        """What to ask for instead, if these points lack the set's balance."""
        return None

    def _first(self, n: int) -> "PointSet":
        """A set that is cheaper to randomize, and then has the same first `n` points."""
        return self

    def _tile_length(self, limit: int) -> int:
        """The longest tile that suits the set, of at most `limit` points."""
        return 1 << (limit.bit_length() - 1)

    def _tables(self, length: int) -> Any:
        """Arrays that all tiles of this length share; computed once, outside the block loop."""
        return None

    @abc.abstractmethod
    def _words(self, tables: Any, tile: jax.Array, length: int) -> Words:
        """The digits of one tile, of shape (dim, length). `tile` is a uint32 scalar."""

    def _tile(self, tables: Any, tile: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        """One tile as floats, of shape (dim, length)."""
        return self._floats(self._words(tables, tile, length), dtype)

    def _rows(self, tiles: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        """Several tiles as floats, of shape (tiles, length, dim)."""
        tables = self._tables(length)
        return jax.vmap(lambda tile: self._tile(tables, tile, length, dtype).T)(tiles)

    def _floats(self, words: Words, dtype: np.dtype) -> jax.Array:
        convert = to_open_interval if self._randomized else to_nearest
        return self._nan_if_invalid(convert(words, dtype))

    def _nan_if_invalid(self, u: jax.Array) -> jax.Array:
        if self._valid is None:
            return u
        # 0 / 0, since XLA's CPU backend compiles the float32 exp of a constant NaN to a number.
        return u + (u - u) / jnp.asarray(self._valid, u.dtype)

    def __repr__(self) -> str:
        state = "randomized " if self._randomized else ""
        return f"<{state}{type(self).__name__}: dim={self.dim}, size={self.size}>"


def check_point_set(ps: Any, name: str = "ps") -> PointSet:
    if not isinstance(ps, PointSet):
        hint = " jqmc.from_points makes one of an array." if getattr(ps, "ndim", 0) == 2 else ""
        raise TypeError(f"{name} must be a point set such as jqmc.sobol(dim), got {ps!r}.{hint}")
    return ps


def check_count(ps: PointSet, n: int | None, start: int = 0) -> int:
    """Return how many points to take from `start`; warn once if they lack the set's balance."""
    check_point_set(ps)
    if n is None:
        if not ps._one_size:
            raise TypeError(f"n is needed: {ps} is a sequence, so say how many points to take.")
        n = max(ps.size - start, 1)
    n = check_int("n", n)
    if start + n > ps.size:
        raise ValueError(
            f"n={n} points from start={start} pass the end of a set of {ps.size} points. "
            "Ask for fewer, or use a larger set."
        )
    advice = ps._imbalance(n, start)
    if advice is not None:
        block = f"n={n}" + (f" from start={start}" if start else "")
        warn(f"{block} breaks the balance of {ps}. {advice}", BalanceWarning)
    return n


def power_imbalance(base: int, n: int, start: int) -> str | None:
    """The balance rule of sequences in which every aligned run of base^m points is uniform."""
    below = 1
    while below * base <= n:
        below *= base
    if below != n:
        return f"Use a power of {base}, such as n={below} or n={below * base}."
    return "Use a start that is a multiple of n." if start % n else None


def tile_length(ps: PointSet, n: int, limit: int) -> int:
    """A tile of at most `limit` points, and not much longer than the `n` that are wanted."""
    return ps._tile_length(max(1, min(limit, 1 << (n - 1).bit_length())))
