"""Uniform integers. Values are floats, like those of the other discrete laws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jqmc._checks import as_float, is_traced
from jqmc.dist._arguments import aligned, in_unit_interval, nan_unless


def integers(u: ArrayLike, low: ArrayLike, high: ArrayLike) -> jax.Array:
    """One of low, low + 1, ..., high - 1, as a float: low + floor((high - low) u).

    `high` is left out, as in `jax.random.randint`, and u = 1 gives high - 1. The integers share
    the values of a randomized point as evenly as is possible, and the float nearest to
    k / (high - low) gives low + k. Arguments broadcast. To index with the result, use
    `.astype(int)`.

    Args:
        u: Uniforms.
        low: A whole number. Any other gives NaN.
        high: A whole number above `low`. Any other gives NaN.

    Raises:
        ValueError: If integers would be skipped: in float32, if there are more than 2^23, or a
            bound lies beyond ±2^24; in float64, 2^52 and ±2^53. Traced bounds then give NaN.

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> jqmc.dist.integers(jnp.array([0, 0.4, 0.5, 1]), 1, 7).tolist()
        [1.0, 3.0, 4.0, 6.0]
    """
    given = as_float("u", u).dtype
    u, first, end = lax.stop_gradient(aligned(u=u, low=low, high=high))
    # Wider bounds widen the result, but add no digits to the uniform.
    source = min(given, u.dtype, key=lambda dtype: dtype.itemsize)
    count, most = end - first, 2 ** jnp.finfo(source).nmant
    held = _is_held("low", low, first) & _is_held("high", high, end)
    if _is_known(low) and _is_known(high):
        widths = np.asarray(high, np.float64) - np.asarray(low, np.float64)
        if (widths > most).any():
            raise ValueError(
                f"high - low is {np.nanmax(widths):.0f}, but a {source} uniform takes only {most} "
                f"values, so integers would be skipped. Draw the leading and the trailing digits "
                f"from two uniforms{_or_float64(source)}."
            )
    valid = held & (count >= 1) & (count <= float(most))
    index = _share(u.astype(source if source.itemsize >= 4 else jnp.float32), count)
    return nan_unless(first + index.astype(u.dtype), in_unit_interval(u), valid)


def _share(u: jax.Array, count: jax.Array) -> jax.Array:
    """floor(u count), in integers: a rounded product would move uniforms between the shares."""
    info = jnp.finfo(u.dtype)
    word = np.dtype(f"uint{info.bits}")
    fraction = (jnp.minimum(u, 1 - info.epsneg) * 2.0**info.bits).astype(word)
    count = count.astype(word)
    # Rounding may have left k / count this far short, unless count is a power of two. Moving all
    # uniforms alike keeps the shares even.
    rounding = word.type(2 ** (info.bits - info.nmant - 2))
    fraction += jnp.where(count & (count - 1) == 0, word.type(0), rounding)
    return lax.mulhi(*jnp.broadcast_arrays(fraction, count))


def _is_held(name: str, given: Any, converted: jax.Array) -> jax.Array:
    """Whether a bound is whole, and its float stands for no other integer."""
    largest = 2 ** (jnp.finfo(converted.dtype).nmant + 1)
    held = (converted == jnp.floor(converted)) & (jnp.abs(converted) <= float(largest))
    if not _is_known(given):
        given = lax.broadcast_to_rank(jnp.asarray(given), converted.ndim)
        return held & (converted.astype(given.dtype) == given)
    values = np.asarray(given)
    values = values if values.dtype.kind in "iuO" else values.astype(np.float64)
    beyond = values[(values > largest) | (values < -largest)]
    if beyond.size:
        raise ValueError(
            f"{name} is {beyond[0]}, but {converted.dtype} holds every integer only from "
            f"-{largest} to {largest}. Draw from a smaller range and build the number from "
            f"`.astype(int)` of the result{_or_float64(converted.dtype)}."
        )
    return held & np.broadcast_to(values % 1 == 0, held.shape)


def _is_known(value: Any) -> bool:
    return not any(map(is_traced, jax.tree.leaves(value)))


def _or_float64(dtype: np.dtype) -> str:
    return "" if dtype.itemsize == 8 else ", or use float64 points (JAX_ENABLE_X64=1)"
