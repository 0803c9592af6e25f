"""Digital nets in base 2."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._pytree import pytree, static
from jqmc.pointsets._base import PointSet, power_imbalance
from jqmc.pointsets._words import Words, from_mantissa, host_words, to_mantissa


class _FirstTile(NamedTuple):
    """Two forms of the same digits. The compiler drops the one that is not read."""

    words: Words
    mantissas: jax.Array | None  # for randomized float64 points, which then take a single XOR


@pytree
class BinaryNet(PointSet):
    """Point i is the XOR of `shift` and the columns that the bits of i pick."""

    columns: Words  # (dim, log2 size); a matrix's first row is the most significant digit
    shift: Words  # (dim,)
    rows: int = static()  # digits past this many are zero in every column
    one_size: bool = static(default=False)
    randomized: bool = static(default=False)

    @property
    def dim(self) -> int:
        return self.columns.high.shape[-2]

    @property
    def size(self) -> int:
        return 2 ** self.columns.high.shape[-1]

    @property
    def _randomized(self) -> bool:
        return self.randomized

    @property
    def _one_size(self) -> bool:
        return self.one_size

    @property
    def _halves(self) -> bool:
        return not self.one_size

    def _imbalance(self, n: int, start: int) -> str | None:
        return power_imbalance(2, n, start)

    def _first(self, n: int) -> "BinaryNet":
        needed = max(1, (n - 1).bit_length())
        return dataclasses.replace(self, columns=self.columns.map(lambda c: c[:, :needed]))

    def _tables(self, length: int) -> _FirstTile:
        # The net is linear, so every tile is the first one XOR a constant, and the first one
        # splits again into two short tables.
        inner = min(length, 128)

        def first_tile(columns: jax.Array) -> jax.Array:
            fine = xor_picked(columns, jnp.arange(inner, dtype=jnp.uint32))
            if inner == length:
                return fine
            coarse = xor_picked(columns, jnp.arange(0, length, inner, dtype=jnp.uint32))
            return coarse[:, :, None] ^ fine[:, None, :]  # flattened here, it would not vectorize

        words = self.columns.map(first_tile)
        wide = self.randomized and jax.dtypes.canonicalize_dtype(float) == np.float64
        return _FirstTile(words, to_mantissa(words, np.dtype(np.float64)) if wide else None)

    def _offset(self, tile: jax.Array, length: int) -> Words:
        first = (tile * np.uint32(length))[None]
        offset = self.columns.map(lambda columns: xor_picked(columns, first))
        return offset ^ self.shift.map(lambda shift: shift[:, None])

    def _words(self, tables: _FirstTile, tile: jax.Array, length: int) -> Words:
        return tables.words.map(lambda x: x.reshape(self.dim, length)) ^ self._offset(tile, length)

    def _tile(self, tables: _FirstTile, tile: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        if tables.mantissas is None or dtype != np.float64:
            return super()._tile(tables, tile, length, dtype)
        offset = to_mantissa(self._offset(tile, length), dtype)
        return from_mantissa(tables.mantissas.reshape(self.dim, length) ^ offset, dtype)

    def _rows(self, tiles: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        # Both tables are made with the coordinates last, so that no transpose is needed.
        def table(index: jax.Array) -> Words:
            return self.columns.map(lambda columns: xor_picked(columns, index, last="coordinate"))

        within = table(jnp.arange(length, dtype=jnp.uint32)).map(lambda x: x[None])
        offsets = table(tiles * np.uint32(length)) ^ self.shift.map(lambda x: x[None])
        return self._floats(within ^ offsets.map(lambda x: x[:, None]), dtype)


def xor_picked(columns: jax.Array, index: jax.Array, last: str = "point") -> jax.Array:
    """For columns (dim, k) and indices (n,), the XOR of the columns at each index's set bits.

    The result has shape (dim, n), or (n, dim) if `last` is "coordinate".
    """
    bits = jnp.arange(columns.shape[-1], dtype=jnp.uint32)
    picked = (index[None, :] >> bits[:, None]) & 1
    if last == "coordinate":
        return lax.reduce_xor(picked.T[:, None, :] * columns[None], axes=(2,))
    return lax.reduce_xor(columns[:, :, None] * picked[None], axes=(1,))


def binary_net(columns: np.ndarray, rows: int, *, one_size: bool = False) -> BinaryNet:
    """Make a net from (dim, k) integers below 2^rows, with k at most 32 and rows at most 64."""
    fractions = columns.astype(np.uint64) << np.uint64(64 - rows)
    no_shift = np.zeros(len(columns), np.uint64)
    return BinaryNet(host_words(fractions), host_words(no_shift), rows, one_size)
