"""What every quantile function does with its arguments."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jqmc._checks import as_float


def same_dtype(**named: ArrayLike) -> list[jax.Array]:
    """The arguments as arrays of one dtype, float32 or float64."""
    arrays = [as_float(name, value) for name, value in named.items()]
    dtype = jnp.result_type(*arrays)
    return [array.astype(dtype if dtype.itemsize >= 4 else jnp.float32) for array in arrays]


def aligned(**named: ArrayLike) -> list[jax.Array]:
    """The arguments with one dtype and one rank. They keep their sizes, so shared work is small."""
    arrays = same_dtype(**named)
    rank = len(common_shape({name: x.shape for name, x in zip(named, arrays, strict=True)}))
    return [jax.lax.broadcast_to_rank(array, rank) for array in arrays]


def aligned_vectors(u: ArrayLike, **named: ArrayLike) -> list[jax.Array]:
    """`aligned`, for a law whose components must not share a uniform by broadcasting."""
    size, arrays = last_axis("u", as_float("u", u)), aligned(u=u, **named)
    for name, array in zip(named, arrays[1:], strict=True):
        if array.shape[-1] > size:
            raise ValueError(
                f"u must have one uniform for each of the {array.shape[-1]} components of {name}, "
                f"but its last axis has {size}."
            )
    return arrays


def common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"These shapes must broadcast together, but do not: {listed}.") from None


def last_axis(name: str, array: jax.Array) -> int:
    """The length of an argument that must be a vector, or a stack of vectors."""
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"{name} must have a last axis of 1 or more, got shape {array.shape}.")
    return array.shape[-1]


def in_unit_interval(u: jax.Array) -> jax.Array:
    return (u >= 0) & (u <= 1)


def positive(x: jax.Array) -> jax.Array:
    return (x > 0) & (x < jnp.inf)


def still_if_underflowed(x: jax.Array, nonzero: jax.Array) -> jax.Array:
    """`x`, but a constant 0 where it is truly `nonzero` and has underflowed.

    Reverse mode then drops the infinite slope of a later root, which would give 0 * inf. The least
    float in place of 0 would serve forward mode too, but make log x plausible and wrong.
    """
    return jnp.where((x == 0) & nonzero, 0, x)


def nan_unless(value: jax.Array, *conditions: jax.Array) -> jax.Array:
    """NaN where a condition fails. It is a product, so that the derivatives are NaN there too."""
    valid = functools.reduce(jnp.logical_and, conditions)
    # The NaN is made from the value, since XLA's CPU backend compiles the float32 exp of a
    # constant NaN to an arbitrary number. The 1 keeps this product from becoming a choice too.
    endless = (lax.stop_gradient(value) + 1) * jnp.inf
    factor = jnp.where(valid, 1, endless - endless)
    # XLA turns a product with a converted boolean into a choice, in which 0 * NaN is 0.
    return value * factor - (factor - 1)
