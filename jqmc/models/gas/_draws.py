"""Random numbers for a step, laid out so that the CPU computes them in vectors.

`jqmc.sample` and `jqmc.dist.sphere` put the coordinate last. Inside a step XLA then works them
out one value at a time, and again for each use, which took a third of the time.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc.dist._polynomials import estrin
from jqmc.pointsets._words import Words, threefry, to_open_interval

# Taylor's series of sin(a) / a and cos(a) in a², exact in float64 for |a| ≤ π / 2.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]


def bits(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return _stored(key, shape, np.uint32, lambda words: words.high)


def uniforms(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return _stored(key, shape, dtype, lambda words: to_open_interval(words, dtype))


def directions(height: jax.Array, turn: jax.Array) -> jax.Array:
    """Uniform unit vectors of shape (n, 3), by Archimedes' map of two rows of uniforms."""
    half = math.pi * (turn - 0.5)
    sine, cosine = half * estrin(_SINE, half * half), estrin(_COSINE, half * half)
    # Dividing by sin² + cos² keeps rounding in the series from heating or cooling the gas.
    ring = 2 * jnp.sqrt(height * (1 - height)) / (sine * sine + cosine * cosine)
    plane = ring * (cosine * cosine - sine * sine), ring * (2 * sine * cosine)
    return jnp.stack([*plane, 2 * height - 1], axis=1)


def _stored(
    key: jax.Array, shape: tuple[int, ...], dtype: Any, convert: Callable[[Words], jax.Array]
) -> jax.Array:
    seed, size = Words(*jax.random.bits(key, (2,), jnp.uint32)), math.prod(shape)

    def draw() -> jax.Array:
        index = jnp.arange(size, dtype=jnp.uint32)
        return convert(threefry(seed, Words(jnp.zeros_like(index), index)))

    # The condition always holds. XLA cannot see that, and so stores the result of the branch.
    return lax.cond((seed.low | 1) > 0, draw, lambda: jnp.zeros(size, dtype)).reshape(shape)
