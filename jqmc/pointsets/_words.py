"""Fractions in [0, 1) with 64 binary digits, held in two uint32 arrays.

Point sets compute in this form, so they are exact and give the same digits with x64 off or on.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
# JAX's own streams count from 0, so this counter keeps clear of them.
_OWN_STREAM = 0x9E3779B9


class Words(NamedTuple):
    """The fraction high / 2^32 + low / 2^64."""

    high: Any
    low: Any

    def __xor__(self, other: "Words") -> "Words":
        return Words(self.high ^ other.high, self.low ^ other.low)

    def map(self, function: Any) -> "Words":
        return Words(function(self.high), function(self.low))


def host_words(fractions: np.ndarray) -> Words:
    """Split uint64 numerators of 2^64 on the host, into read-only arrays."""
    words = Words((fractions >> np.uint64(32)).astype(np.uint32), fractions.astype(np.uint32))
    for half in words:
        half.flags.writeable = False
    return words


def random_words(key: jax.Array, shape: tuple[int, ...]) -> Words:
    """Uniform fractions for a Threefry key. `jax.random.bits` is far slower to compile."""
    seed = jax.random.key_data(key)
    count = math.prod(shape)
    index = jnp.arange(max(count, 32), dtype=jnp.uint32)
    words = threefry(Words(seed[0], seed[1]), Words(np.uint32(_OWN_STREAM), index))
    # XLA stores a concatenation this long, if no slice undoes it. Otherwise it would hash again
    # inside every consumer, once for each point.
    pairs = jnp.concatenate(words).reshape(-1, 2)
    return Words(pairs[:, 0], pairs[:, 1]).map(lambda half: half[:count].reshape(shape))


def threefry(seed: Words, counter: Words) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011); arguments broadcast.

    JAX's own runs as a loop on the CPU, which stores its state after every four rounds. Written
    out, it fuses with what follows.
    """
    schedule = (seed.high, seed.low, seed.high ^ seed.low ^ np.uint32(_KEY_PARITY))
    x, y = counter.high + schedule[0], counter.low + schedule[1]
    for stage in range(1, 6):
        for rotation in _ROTATIONS[(stage - 1) % 2]:
            x = x + y
            y = x ^ ((y << rotation) | (y >> (32 - rotation)))
        x = x + schedule[stage % 3]
        y = y + (schedule[(stage + 1) % 3] + np.uint32(stage))
    return Words(x, y)


def to_open_interval(words: Words, dtype: np.dtype) -> jax.Array:
    """The centre of the cell of width 2^-52 (float32: 2^-23) that holds each fraction.

    The centres are symmetric about 1/2 and never 0 or 1, and no point leaves a dyadic stratum.
    """
    return from_mantissa(to_mantissa(words, dtype), dtype)


def to_mantissa(words: Words, dtype: np.dtype) -> jax.Array:
    """The leading digits that a float of this dtype holds, as an integer of its width."""
    if dtype == np.float32:
        return words.high >> 9
    return (words.high.astype(jnp.uint64) << 20) | (words.low.astype(jnp.uint64) >> 12)


def from_mantissa(mantissa: jax.Array, dtype: np.dtype) -> jax.Array:
    one = np.array(1, dtype).view(mantissa.dtype)
    # The bits spell a float in [1, 2), and the subtraction is exact.
    return lax.bitcast_convert_type(mantissa | one, dtype) - largest_below_one(dtype)


def to_nearest(words: Words, dtype: np.dtype) -> jax.Array:
    """The float nearest to each fraction, but never 1."""
    if dtype == np.float64:
        nearest = words.high.astype(dtype) * 2.0**-32 + words.low.astype(dtype) * 2.0**-64
    else:
        # Move the leading one to the top, so that one conversion does all the rounding; the
        # last bit records whether anything nonzero was left behind.
        zeros = lax.clz(words.high)
        top = (words.high << zeros) | (words.low >> (32 - zeros))
        top |= ((words.low << zeros) != 0).astype(jnp.uint32)
        nearest = top.astype(dtype) * lax.bitcast_convert_type((127 - 32 - zeros) << 23, dtype)
    return jnp.minimum(nearest, largest_below_one(dtype))


def largest_below_one(dtype: np.dtype) -> np.floating:
    return dtype.type(1) - np.finfo(dtype).epsneg
