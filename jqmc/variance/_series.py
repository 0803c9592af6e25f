"""A sum of a traced number of terms, with derivatives in either mode and of any order."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import push_forward, replaced
from jqmc._jax import hoist, moving
from jqmc._linearity import inspect_derivative

# (the values that it closed over, k) -> a list of pytrees of float arrays
_Term = Callable[[list[Any], jax.Array], list[Any]]


def sum_up_to(term: Callable[[jax.Array], Any], last: jax.Array) -> Any:
    """term(0) + ... + term(last), for int32 indices. `term` may close over traced values.

    Such a loop has no reverse mode, so under differentiation it adds up the terms' Jacobians.
    """
    function, inputs = hoist(lambda k: [term(k)], jnp.int32(0))
    return _sums(function, inputs, last)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sums(term: _Term, inputs: list[Any], last: jax.Array) -> list[Any]:
    def add(k: jax.Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, term(inputs, k))

    return lax.fori_loop(jnp.int32(1), last + 1, add, term(inputs, jnp.int32(0)))


def _sums_jvp(term: _Term, primals: Any, tangents: Any) -> Any:
    changes = {i: tangents[0][i] for i in moving(tangents[0])}
    *items, jacobians = _sums(functools.partial(_with_jacobian, term, list(changes)), *primals)

    def change(value: jax.Array, jacobian: list[jax.Array]) -> jax.Array:
        if not changes:
            return jnp.zeros_like(value)
        return push_forward(jacobian, changes.values()).astype(value.dtype)

    return items, jax.tree.map(change, items, jacobians)


_sums.defjvp(_sums_jvp, symbolic_zeros=True)


def _with_jacobian(term: _Term, positions: list[int], inputs: list[Any], k: jax.Array) -> list[Any]:
    """The term's items, and after them their Jacobian in the inputs at `positions`."""

    def twice(some: list[Any]) -> tuple[list[Any], list[Any]]:
        items = term(replaced(inputs, positions, some), k)
        return items, items

    some = [inputs[i] for i in positions]
    if not some:
        items = term(inputs, k)
        return [*items, jax.tree.map(lambda _: [], items)]
    outputs = jax.tree.leaves(jax.eval_shape(term, inputs, k))
    derivative = inspect_derivative(term, (inputs, k), positions)
    wide = sum(map(jnp.size, some)) > sum(output.size for output in outputs)
    real = not any(output.dtype.kind == "c" for output in outputs)
    backward = real and (derivative.only_reverse or (wide and not derivative.only_forward))
    jacobian, items = (jax.jacrev if backward else jax.jacfwd)(twice, has_aux=True)(some)
    return [*items, jacobian]
