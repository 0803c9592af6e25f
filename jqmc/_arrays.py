"""Small array functions that several packages share."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_MANY_ROWS = 8


def as_summable(output: Any, dtype: np.dtype) -> Any:
    """An integrand's output. Booleans, integers and short floats average as floats of `dtype`."""

    def convert(leaf: Any) -> jax.Array:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(f"f must return arrays or numbers, but returned {leaf!r}.")
        leaf = jnp.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.inexact) and leaf.dtype.itemsize >= 4:
            return leaf.astype(leaf.dtype)
        return leaf.astype(dtype)

    if not jax.tree.leaves(output):
        raise TypeError(f"f must return at least one array, but returned {output!r}.")
    return jax.tree.map(convert, output)


def sum_axes(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """`x.sum(axes)` as a product with ones.

    XLA's CPU backend hands a large reduction, with all that feeds it, to a library that is
    several times slower than its own loops.
    """
    ones = jnp.ones([x.shape[axis] for axis in axes], x.dtype)
    own = tuple(range(len(axes)))
    if axes[-1] == x.ndim - 1:
        return lax.dot_general(x, ones, ((axes, own), ((), ())), precision="highest")
    return lax.dot_general(ones, x, ((own, axes), ((), ())), precision="highest")


def finite_or_zero(correction: jax.Array) -> jax.Array:
    """An infinite sum makes its correction NaN, and should stay infinite."""
    return jnp.where(jnp.isfinite(correction), correction, 0)


def as_real(x: Any) -> Any:
    """A real number that varies as `x` does, for rough measures of a complex one."""
    return x.real + x.imag if jnp.iscomplexobj(x) else x


def replaced(values: Sequence[Any], positions: Sequence[int], new: Sequence[Any]) -> list[Any]:
    """A copy of `values` with `new` at these positions."""
    changes = dict(zip(positions, new, strict=True))
    return [changes.get(i, value) for i, value in enumerate(values)]


def jvp_in(
    positions: Sequence[int], function: Callable[..., Any], primals: Any, tangents: Any
) -> Any:
    """`jax.jvp` in some of the arguments, so that no work is spent on the others."""
    return jax.jvp(
        lambda *some: function(*replaced(primals, positions, some)),
        [primals[i] for i in positions],
        [tangents[i] for i in positions],
    )


def push_forward(jacobians: Sequence[jax.Array], tangents: Iterable[jax.Array]) -> jax.Array:
    """One output's tangent, from its Jacobian in each input, with that input's axes last."""
    products = (
        jnp.tensordot(jacobian, tangent.astype(jacobian.dtype), tangent.ndim, precision="highest")
        for jacobian, tangent in zip(jacobians, map(jnp.asarray, tangents), strict=True)
    )
    return functools.reduce(jnp.add, products)


def stored(x: jax.Array) -> jax.Array:
    """`x`, computed once into memory. XLA does not fuse across a loop, even one that never turns.

    The CPU backend drops an `optimization_barrier` before it fuses.
    """
    never = lax.optimization_barrier(jnp.zeros((), bool))
    return lax.while_loop(lambda s: s[0], lambda s: (~s[0], s[1] + s[1]), (never, x))[1]


def sum_last_axis(x: jax.Array) -> jax.Array:
    """`x.sum(-1)` to a rounding or two, however long the axis is."""
    lanes = x.shape[-1]
    if lanes == 1 or (x.size >= 2**14 and x.size >= _MANY_ROWS * lanes):
        return x.sum(axis=-1)  # XLA adds up many long rows as trees, but not one, nor short ones
    # A second pass, over the deviations from the mean, removes the first one's rounding.
    mean = lax.stop_gradient(finite_or_zero(sum_axes(x, (x.ndim - 1,)) / lanes))
    return mean * lanes + sum_axes(x - mean[..., None], (x.ndim - 1,))
