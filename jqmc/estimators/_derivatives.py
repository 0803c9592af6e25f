"""Derivatives that JAX lacks: of a jump, and in reverse through a loop of unknown length."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from jqmc._compile import without_consts
from jqmc._jax import moving
from jqmc.dist._rules import with_jvp

# uint32 index -> a list of pytrees of float arrays.
Term = Callable[[jax.Array], list[Any]]
# (terms, controls) -> (a weighted sum of each term over some indices, anything else).
Loop = Callable[[list[Term], Any], tuple[list[list[Any]], Any]]


def _smooth_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return with_derivative_of(*primals), tangents[1]


@with_jvp(_smooth_jvp)
def with_derivative_of(rough: jax.Array, smooth: jax.Array) -> jax.Array:
    """The value of `rough` with the derivatives of `smooth`, of the same shape and dtype."""
    return rough


def adaptive_sums(loop: Loop, terms: Sequence[Term], controls: Any) -> tuple[list[Any], Any]:
    """Run a `while_loop` that adds up `terms`, so that it has derivatives of every mode and order.

    Each term maps an index to a pytree, and may close over traced values; `loop` may not, and
    gets its own in `controls`. It sees each term return a list, and must decide from the first
    item alone and add up all items alike: under differentiation the others are Jacobians. The
    derivative is thus that of the sum with its indices and weights held fixed.
    """
    functions, inputs = zip(*map(_hoisted, terms), strict=True)
    sums, rest = _sums(loop, functions, list(inputs), lax.stop_gradient(controls))
    return [items[0] for items in sums], rest


def _hoisted(term: Callable[[jax.Array], Any]) -> tuple[Callable[..., list[Any]], list[Any]]:
    """A term as a function of the index and of the values that it closed over, and those."""
    closed, shapes = jax.make_jaxpr(term, return_shape=True)(jnp.uint32(0))
    jaxpr, structure = without_consts(closed), jax.tree.structure(shapes)

    def function(inputs: list[Any], index: jax.Array) -> list[Any]:
        return [jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, inputs, index))]

    return function, list(closed.consts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sums(loop: Loop, functions: Any, inputs: list[list[Any]], controls: Any) -> Any:
    return loop(list(map(functools.partial, functions, inputs)), controls)


def _sums_jvp(loop: Loop, functions: Any, primals: Any, tangents: Any) -> Any:
    changed = [{i: own[i] for i in moving(own)} for own in tangents[0]]
    extended = tuple(
        functools.partial(_with_jacobian, function, list(own))
        for function, own in zip(functions, changed, strict=True)
    )
    sums, rest = _sums(loop, extended, *primals)

    def change(own: dict[int, Any], value: jax.Array, jacobian: dict[int, Any]) -> jax.Array:
        parts = (jnp.tensordot(jacobian[i], t, t.ndim, precision="highest") for i, t in own.items())
        return sum(parts, jnp.zeros_like(value)).astype(value.dtype)

    changes = [
        jax.tree.map(functools.partial(change, own), items[:-1], items[-1])
        for own, items in zip(changed, sums, strict=True)
    ]
    return ([items[:-1] for items in sums], rest), (changes, zero_from_primal(rest))


_sums.defjvp(_sums_jvp, symbolic_zeros=True)


def _with_jacobian(
    function: Callable[..., list[Any]], positions: list[int], inputs: list[Any], index: jax.Array
) -> list[Any]:
    """The function's items, and after them their Jacobian in the moving inputs."""

    def twice(moved: dict[int, Any]) -> tuple[list[Any], list[Any]]:
        items = function([moved.get(i, value) for i, value in enumerate(inputs)], index)
        return items, items

    moved = {i: inputs[i] for i in positions}
    if not moved:
        items = function(inputs, index)
        return [*items, jax.tree.map(lambda _: {}, items)]
    outputs = jax.tree.leaves(jax.eval_shape(function, inputs, index))
    wide = sum(map(jnp.size, moved.values())) > sum(output.size for output in outputs)
    backward = wide and not any(output.dtype.kind == "c" for output in outputs)
    try:
        jacobian, items = (jax.jacrev if backward else jax.jacfwd)(twice, has_aux=True)(moved)
    except ValueError as error:
        if not backward or "while_loop" not in str(error):
            raise
        jacobian, items = jax.jacfwd(twice, has_aux=True)(moved)  # the only mode that such f has
    return [*items, jacobian]
