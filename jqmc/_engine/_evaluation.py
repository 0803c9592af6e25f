"""Evaluating an integrand on a block of points, which lie along the last axis.

The general route is `jax.vmap` of the whole integrand. That moves the point axis to the front at
the first operation that mixes in a shared value, after which loops run over the short coordinate
axis and vectorize badly. So a program made of known operations alone is batched step by step,
with the point axis last throughout.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._jax import Step, vary_over, varying_axes
from jqmc._known import ELEMENTWISE, batches_step_by_step
from jqmc._staging import Staged


def evaluate_block(program: Staged, u: jax.Array, shared: Sequence[Any], silent: bool) -> list[Any]:
    """The outputs at the points `u` of shape (dim, n), each with a last axis of n.

    `silent` leaves out the steps that only print.
    """
    if batches_step_by_step(program):
        outputs = _points_last(program, u, shared)
    else:
        apply = _apply_silently if silent else Step.apply
        one_point = functools.partial(program.finish, shared=shared, apply=apply)
        outputs = jax.vmap(one_point, in_axes=-1, out_axes=-1)(u)
    return [vary_over(varying_axes(u), output) for output in outputs]


def _apply_silently(step: Step, *values: Any) -> list[Any]:
    return [] if step.name in ("debug_print", "debug_callback") else step.apply(*values)


def _points_last(program: Staged, u: jax.Array, shared: Sequence[Any]) -> list[Any]:
    count, types = u.shape[-1], program.graph.types

    def spread(value: Any, shape: tuple[int, ...], varies: bool) -> jax.Array:
        axes = (*range(jnp.ndim(value) - 1), len(shape)) if varies else range(jnp.ndim(value))
        return lax.broadcast_in_dim(value, (*shape, count), tuple(axes))

    def apply(step: Step, *values: Any) -> list[Any]:
        pairs = [(x, slot in program.varying) for x, slot in zip(values, step.inputs, strict=True)]
        if step.name in ELEMENTWISE:
            shape = types[step.outputs[0]].shape
            return step.apply(*(spread(x, shape, varies) for x, varies in pairs))
        in_axes = [jnp.ndim(x) - 1 if varies else None for x, varies in pairs]
        return jax.vmap(step.apply, in_axes=in_axes, out_axes=-1)(*values)

    outputs = program.finish(u, shared, apply)
    return [
        spread(value, types[slot].shape, slot in program.varying)
        for slot, value in zip(program.graph.outputs, outputs, strict=True)
    ]
