"""The user's own points as a point set."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jqmc._checks import as_float, is_traced
from jqmc._pytree import pytree
from jqmc.pointsets._arithmetic import add, column, tile_indices
from jqmc.pointsets._base import MAX_DIM, PointSet
from jqmc.pointsets._parameters import whole_imbalance
from jqmc.pointsets._words import Words, host_words

_MAX_POINTS = 2**31 - 1
# The high word of a float64 holds the sign, 11 bits of exponent and 20 of the mantissa.
_EXPONENT_OF_A_HALF = np.uint32(1022)
_BIAS_GAP = np.uint32((1023 - 127) << 20)  # between the exponents of float64 and float32


def from_points(array: ArrayLike) -> PointSet:
    """The rows of an array as a point set of one size, whose randomization is `randomize.shift`.

    `points` gives the array back exactly, or rounded to the nearest if the dtype is narrower;
    only subnormal numbers become 0. The shift adds one uniform point to all rows, modulo 1, so
    estimates are unbiased whatever the array. It works on the first 64 binary digits, and 1 is
    then the same as 0.

    Args:
        array: Shape (n, dim), with values in [0, 1]. A NumPy float64 array keeps its digits with
            x64 off. A traced array works too: if any value is NaN or outside, every point is NaN.
            A derivative in the array is refused.

    Examples:
        >>> import jax, jqmc
        >>> ps = jqmc.from_points([[0.0, 0.25], [0.5, 1.0]])
        >>> jqmc.points(ps).tolist()
        [[0.0, 0.25], [0.5, 1.0]]
        >>> u = jqmc.sample(jax.random.key(0), ps)
        >>> ((u[1] - u[0]) % 1).tolist()
        [0.5, 0.75]
    """
    if isinstance(array, PointSet):
        raise TypeError(f"array must be an array, got {array}. Pass jqmc.points(ps, n).")
    if any(map(is_traced, jax.tree.leaves(array))):
        values = _without_derivative(_check_shape(as_float("array", array)))
        in_cube = ((values >= 0) & (values <= 1)).all()
        return GivenPoints(_traced_bits(values.T), in_cube, _most_tied(values, jnp), None)
    known = np.asarray(array)
    if not (known.dtype.kind in "biu" or jnp.issubdtype(known.dtype, jnp.floating)):
        raise TypeError(f"array must hold real numbers, got dtype {known.dtype}.")
    known = _check_shape(known).astype(np.float64)
    outside = ~((known >= 0) & (known <= 1))
    if outside.any():
        i, j = np.unravel_index(outside.argmax(), known.shape)
        raise ValueError(
            f"array must lie in [0, 1], but array[{i}, {j}] is {known[i, j]}. "
            "Rescale the points to the unit cube, and leave out rows with NaN."
        )
    bits = np.abs(known.T, order="C").view(np.uint64)  # -0.0 has its sign bit set
    return GivenPoints(host_words(bits), np.True_, _most_tied(known, np), None)


def _check_shape(array: Any) -> Any:
    if array.ndim != 2 or array.size == 0:
        hint = " For points on a line, pass array[:, None]." if array.ndim == 1 else ""
        raise ValueError(
            f"array must have shape (n, dim), both at least 1; got {array.shape}.{hint}"
        )
    if len(array) > _MAX_POINTS or array.shape[1] > MAX_DIM:
        raise ValueError(f"array must have n < 2^31 and dim ≤ 2^24, got shape {array.shape}.")
    return array


def _most_tied(values: Any, xp: Any) -> Any:
    """The most rows that share a value, to a small part of the mean gap, in one column."""
    count = len(values)
    cells = xp.sort(xp.round(values % 1 * (16.0 * count)), axis=0)
    rows = xp.arange(count)[:, None]
    starts = xp.where(cells != xp.roll(cells, 1, axis=0), rows, 0)
    return (rows - xp.maximum.accumulate(starts, axis=0) + 1).max().astype(np.int32)


def _without_derivative(values: jax.Array) -> jax.Array:
    """`values`, with an error for a derivative, which would otherwise come out as 0."""
    from jqmc.dist._rules import with_jvp  # jqmc.dist is loaded on first use

    def refuse(primals: Any, tangents: Any) -> NoReturn:
        raise TypeError(
            "jqmc.from_points has no derivative in its array: a point set holds digits, and a "
            "shifted set's expectation does not depend on them. Differentiate "
            "jax.vmap(f)(array).mean(0), or pass jax.lax.stop_gradient(array)."
        )

    return with_jvp(refuse)(lambda x: x)(values)


@pytree
class GivenPoints(PointSet):
    # The bit patterns of float64 numbers, which unlike floats pass through jit with x64 off.
    bits: Words  # (dim, n)
    in_cube: Any  # a boolean scalar
    ties: Any  # see `_ties`
    shift: Words | None  # (dim,), once randomized

    @property
    def dim(self) -> int:
        return self.bits.high.shape[-2]

    @property
    def size(self) -> int:
        return self.bits.high.shape[-1]

    @property
    def _randomized(self) -> bool:
        return self.shift is not None

    @property
    def _one_size(self) -> bool:
        return True

    @property
    def _ties(self) -> Any:
        return self.ties

    @property
    def _valid(self) -> Any:
        return self.in_cube

    def _imbalance(self, n: int, start: int) -> str | None:
        return whole_imbalance(self.size, n)

    def _words(self, tables: None, tile: jax.Array, length: int) -> Words:
        words = _to_fraction(self._read(tile, length))
        return words if self.shift is None else add(words, self.shift.map(column))

    def _tile(self, tables: None, tile: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        if self._randomized:
            return super()._tile(tables, tile, length, dtype)
        return self._nan_if_invalid(_to_float(self._read(tile, length), dtype))

    def _read(self, tile: jax.Array, length: int) -> Words:
        index = tile_indices(tile, length)[0]
        return self.bits.map(lambda half: jnp.take(half, index, axis=1, mode="clip"))


def _traced_bits(values: jax.Array) -> Words:
    if values.dtype == np.float64:
        bits = lax.bitcast_convert_type(jnp.abs(values), jnp.uint64)
        return Words((bits >> 32).astype(jnp.uint32), bits.astype(jnp.uint32))
    bits = lax.bitcast_convert_type(jnp.abs(values.astype(jnp.float32)), jnp.uint32)
    normal = bits >= np.uint32(1 << 23)
    return Words((bits >> 3) + _BIAS_GAP, bits << 29).map(lambda half: jnp.where(normal, half, 0))


def _to_float(bits: Words, dtype: np.dtype) -> jax.Array:
    if dtype == np.float64:
        joined = (bits.high.astype(jnp.uint64) << 32) | bits.low.astype(jnp.uint64)
        return lax.bitcast_convert_type(joined, dtype)
    kept = ((bits.high - _BIAS_GAP) << 3) | (bits.low >> 29)
    # To the nearest, and a tie to even. A carry runs into the exponent, as it should.
    kept += ((bits.low << 3) | (kept & 1) > np.uint32(2**31)).astype(jnp.uint32)
    normal = bits.high >= _BIAS_GAP + np.uint32(1 << 20)
    return lax.bitcast_convert_type(jnp.where(normal, kept, 0), dtype)


def _to_fraction(bits: Words) -> Words:
    """The first 64 binary digits of numbers in [0, 1], modulo 1."""
    high, low = np.uint32(2**31) | (bits.high << 11) | (bits.low >> 21), bits.low << 11
    # A shift by 32 or more gives 0, and so does a negative one, which wraps round.
    zeros = _EXPONENT_OF_A_HALF - (bits.high >> 20)
    return Words(high >> zeros, (low >> zeros) | (high << (32 - zeros)) | (high >> (zeros - 32)))
