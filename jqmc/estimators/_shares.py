"""Second moments as shares of a variance, for outputs of any size that a float can hold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class Moments(NamedTuple):
    """The terms of one output array, or their means. All but the first are in each unit."""

    undefined: Any  # positive where f was not finite
    mean: Any  # of f, less its centre
    square: Any  # likewise
    parts: Any  # what is to be divided by the variance, along a last axis


class Shares(NamedTuple):
    shares: jax.Array  # the parts over the variance; 0 for a constant
    parts: jax.Array  # in the output's own unit, as is the variance
    variance: jax.Array


def units(dtype: np.dtype) -> np.ndarray:
    """Three units, in one of which any float has a square that can be added up.

    A pilot cannot choose the unit, since it may miss the few points at which `f` is not small.
    """
    step = 2.0 ** (2 * (jnp.finfo(dtype).maxexp // 3))
    return np.array([step, 1, 1 / step], dtype)


def centre_of(pilot: jax.Array) -> jax.Array:
    """The mean along the last axis. That of a constant is exact."""
    return pilot[..., 0] + ((pilot - pilot[..., :1]) / pilot.shape[-1]).sum(axis=-1)


def moments_of(
    numbers: jax.Array, products: Callable[[jax.Array], tuple[Any, Any, Any]]
) -> Moments:
    """One point's terms. `products` makes the last three from the numbers along a last axis."""
    # Kept apart, an undefined entry does not reach the other entries' gradients.
    finite = jnp.isfinite(numbers).all(axis=-1)
    return Moments(~finite, *products(_in_each_unit(jnp.where(finite[..., None], numbers, 0))))


def _in_each_unit(x: jax.Array) -> jax.Array:
    """`x` in each unit, along a new first axis. In a unit that is too small it is cut off."""
    scaled = x[None] * np.expand_dims(1 / units(x.dtype), tuple(range(1, x.ndim + 1)))
    limit = float(jnp.finfo(x.dtype).max) ** 0.5 / 16
    return jnp.where(jnp.abs(scaled) < limit, scaled, 0)


def shares_of(moments: Moments) -> Shares:
    """The shares, from the moments in the largest unit in which they do not underflow."""
    each = units(moments.mean.dtype)
    sizes = lax.stop_gradient(jnp.maximum(moments.square, moments.parts.max(axis=-1)))
    large, plain, _ = sizes >= each[-1]
    unit = jnp.where(large, each[0], jnp.where(plain, each[1], each[2]))

    def like(x: jax.Array, other: jax.Array) -> jax.Array:
        return jnp.expand_dims(x, range(x.ndim, other.ndim))

    def chosen(x: jax.Array) -> jax.Array:
        return jnp.where(like(large, x[0]), x[0], jnp.where(like(plain, x[0]), x[1], x[2]))

    def in_own_unit(x: jax.Array, unscaled: jax.Array) -> jax.Array:
        # In reverse mode the square of a unit is out of range, so use none where that is as good.
        x = x * like(unit, x) * like(unit, x)
        return jnp.where(jnp.abs(unscaled - x) < 16 * jnp.finfo(x.dtype).eps * x, unscaled, x)

    mean, square, parts = map(chosen, moments[1:])
    variance = square - mean**2
    # The derivative of a quotient squares the divisor, so that is brought to 1 first.
    divisor = jnp.where(variance == 0, 1, variance)[..., None]
    fixed = lax.stop_gradient(divisor)
    found = (
        parts / fixed / (divisor / fixed),
        in_own_unit(parts, moments.parts[1]),
        in_own_unit(variance, moments.square[1] - moments.mean[1] ** 2),
    )
    return Shares(*(jnp.where(like(moments.undefined, x) > 0, jnp.nan, x) for x in found))
