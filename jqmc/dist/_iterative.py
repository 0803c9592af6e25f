"""Support for elementwise functions that loop until they converge."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import jvp_in
from jqmc._jax import moving
from jqmc.dist._rules import with_jvp

Elementwise = Callable[..., jax.Array]

# A chunk's state stays in the CPU's cache, and its loop waits only for its own slowest value.
_CHUNK = 2048


def in_chunks(function: Elementwise) -> Elementwise:
    """Let a function of equally long vectors take arrays that broadcast."""

    @jax.jit
    @functools.wraps(function)
    def chunked(*arrays: jax.Array) -> jax.Array:
        shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
        size = math.prod(shape)
        vectors = [jnp.broadcast_to(array, shape).ravel() for array in arrays]
        if size <= 2 * _CHUNK or jax.default_backend() != "cpu":
            return function(*vectors).reshape(shape)
        padded = [jnp.pad(vector, (0, -size % _CHUNK), mode="edge") for vector in vectors]
        chunks = [vector.reshape(-1, _CHUNK) for vector in padded]
        return lax.map(lambda chunk: function(*chunk), chunks).ravel()[:size].reshape(shape)

    return chunked


def reversible(function: Elementwise) -> Elementwise:
    """`in_chunks`, with derivatives of every order in both modes, though `function` has a loop.

    Each partial derivative is found in forward mode, and is itself such a function.
    """

    @functools.cache
    def derivative(*positions: int) -> Elementwise:
        def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            def slope(i: int) -> jax.Array:
                return derivative(*sorted([*positions, i]))(*primals)

            return chain_rule(derivative(*positions)(*primals), slope, tangents)

        chunked = in_chunks(functools.reduce(partial_derivative, positions, function))
        return with_jvp(rule, symbolic_zeros=True)(lambda *arrays: chunked(*arrays))

    return derivative()


def partial_derivative(function: Elementwise, position: int) -> Elementwise:
    def derivative(*arrays: jax.Array) -> jax.Array:
        return jvp_in([position], function, arrays, {position: jnp.ones_like(arrays[position])})[1]

    return derivative


def chain_rule(
    value: jax.Array, slope: Callable[[int], jax.Array], tangents: Sequence[Any]
) -> tuple[jax.Array, jax.Array]:
    """The result of a derivative rule. `slope(i)` is asked for only if argument i moves."""
    return value, sum((slope(i) * tangents[i] for i in moving(tangents)), jnp.zeros_like(value))


def without_derivative(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give `function` the derivative zero, and make it one opaque step of a traced program."""
    hidden = jax.custom_jvp(lambda *args: function(*args))

    @hidden.defjvp
    def rule(primals: Any, _: Any) -> Any:
        value = hidden(*primals)
        return value, jax.tree.map(jnp.zeros_like, value)

    return lambda *args: hidden(*lax.stop_gradient(args))
