"""Differentiating by a backward pass for each output, block by block.

It has two uses. The gradient of one number can be summed beside its value, which spares reverse
mode its second pass over the points. And it gives a tangent where forward mode has none.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jqmc._arrays import push_forward, replaced
from jqmc._engine._task import Arrays, Role, Task, Terms
from jqmc._linearity import Derivative

# Each replicate keeps its own gradient. Several may hold this many numbers in all.
_MOST_KEPT = 2**16
# Long replicates may keep more, since a second pass over them costs more than that.
_LONG, _MOST_KEPT_IF_LONG = 256, 2**24
# Up to this many outputs, a tangent that is NaN in forward mode is tried in reverse mode too.
_FEW_OUTPUTS = 4


def saves_a_pass(task: Task, positions: list[int], derivative: Derivative) -> bool:
    """Whether `with_gradients` is known to give what a second pass would, and is worth it."""
    replicates, types = task.points.replicates, [task.input_types[i] for i in positions]
    results = zip(task.output_types, task.output_roles, strict=True)
    moving = [(kind, role) for kind, role in results if role.has_derivative]
    most = _MOST_KEPT_IF_LONG if task.points.n >= _LONG else _MOST_KEPT
    return (
        derivative.linear
        and [(math.prod(kind.shape), role) for kind, role in moving]
        == [(replicates, Role.REPLICATE)]
        and all(task.input_roles[i] is Role.SHARED for i in positions)
        and all(kind.dtype in ("float32", "float64") for kind in [*types, moving[0][0]])
        and not derivative.float16
        and (replicates == 1 or replicates * sum(kind.size for kind in types) <= most)
    )


def with_gradients(task: Task, positions: list[int]) -> Task:
    """The task, with each replicate's gradient in the inputs at `positions` after its results."""
    result = next(k for k, role in enumerate(task.output_roles) if role.has_derivative)

    def one_replicate(base: Terms, u: jax.Array, inputs: Arrays) -> Arrays:
        def function(*some: jax.Array) -> tuple[jax.Array, Arrays]:
            terms = base(u, replaced(inputs, positions, some), 1)
            return terms[result], terms

        value, pull, terms = jax.vjp(function, *(inputs[i] for i in positions), has_aux=True)
        return terms + [gradient[None, ..., None] for gradient in pull(jnp.ones_like(value))]

    def terms(base: Terms, u: jax.Array, inputs: Arrays, group: int) -> Arrays:
        if group == 1:
            return one_replicate(base, u, inputs)
        axes = [None if role is Role.SHARED else 0 for role in task.input_roles]
        inputs = [x if axis is None else x[:, None] for x, axis in zip(inputs, axes, strict=True)]
        each = jax.vmap(functools.partial(one_replicate, base), (u.ndim - 1, axes))
        return [term[:, 0] for term in each(u.reshape(*u.shape[:-1], group, -1), inputs)]

    roles = (*task.output_roles, *[Role.REPLICATE] * len(positions))
    silent = functools.partial(terms, task.silent_terms)
    return task.derived(
        functools.partial(terms, task.terms), silent_terms=silent, output_roles=roles
    )


def pull_back(gradients: Arrays, cotangent: jax.Array) -> Arrays:
    """The inputs' cotangents, from the `gradients` of each replicate and its cotangent."""
    weights = cotangent.reshape(len(cotangent))
    return [jnp.tensordot(weights.astype(x.dtype), x, 1, precision="highest") for x in gradients]


def where_forward_fails(
    tangent: Task, loop: Any, positions: list[int], derivative: Derivative
) -> Task:
    """The task of a loop's tangent, by backward passes where forward mode has none or gives NaN.

    `vmap` gives no number there, so this cannot disagree with it.
    """
    base, count = loop.task, len(loop.task.input_roles)
    results = [k for k, role in enumerate(base.output_roles) if role.has_derivative]
    types = [*(loop.types[k] for k in results), *(base.input_types[i] for i in positions)]
    real = all(jnp.issubdtype(kind.dtype, jnp.floating) for kind in types)
    if not real or derivative.only_forward or Role.POINT in tangent.output_roles:
        return tangent

    def terms(u: jax.Array, inputs: Arrays, group: int) -> Arrays:
        def sums(some: Sequence[jax.Array]) -> Arrays:
            found = base.silent_terms(u, replaced(inputs[:count], positions, some), group)
            return [found[k].sum(axis=-1, keepdims=True) for k in results]

        some, changes = [inputs[i] for i in positions], inputs[count : count + len(positions)]
        return [
            push_forward(row, changes).astype(kind.dtype)
            for row, kind in zip(_jacobian(sums, some), types, strict=False)
        ]

    by_rows = dataclasses.replace(tangent, terms=terms, silent_terms=terms, most_replicates=1)
    if derivative.only_reverse:
        return by_rows
    outputs = sum(math.prod(loop.types[k].shape) for k in results) // base.points.replicates
    if derivative.linear and derivative.selects and outputs <= _FEW_OUTPUTS:
        return dataclasses.replace(tangent, rescue=by_rows)
    return tangent


def _jacobian(function: Any, inputs: Arrays) -> list[Arrays]:
    """`jax.jacrev`, but no output's pass visits the steps that only the others need."""
    count = len(jax.eval_shape(function, inputs))
    return [jax.jacrev(lambda x, k=k: function(x)[k])(inputs) for k in range(count)]
