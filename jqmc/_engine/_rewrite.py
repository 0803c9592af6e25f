"""Faster forms of some operations for XLA's CPU backend.

A block's program is rewritten last, after all differentiation, so only its values matter.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import sum_axes
from jqmc._engine._task import Arrays, Task
from jqmc._jax import Step, trace

_FOLDS = {"reduce_max": lax.max, "reduce_min": lax.min, "reduce_prod": lax.mul}


def rewritten(task: Task) -> Task:
    if not task.options.cpu:
        return task

    def terms(u: jax.Array, inputs: Arrays, group: int) -> Arrays:
        graph, constants, _ = trace(lambda u, inputs: task.terms(u, inputs, group), u, inputs)
        return graph.run([u, *inputs, *constants], _apply)

    faster = dataclasses.replace(task, terms=terms)
    vars(faster)["trial"] = task.trial
    return faster


def _apply(step: Step, *values: Any) -> list[Any]:
    if step.name in ("reduce_sum", *_FOLDS) and jnp.issubdtype(values[0].dtype, jnp.floating):
        axes = tuple(step.params["axes"])
        plain = not any(jax.typeof(values[0]).sharding.spec)
        if plain and math.prod(values[0].shape[axis] for axis in axes) > 1:
            return [_reduce(step.name, values[0], axes)]
    return step.apply(*values)


def _reduce(name: str, x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    if name == "reduce_sum":
        return sum_axes(x, axes)
    x = jnp.moveaxis(x, axes, range(len(axes)))
    x = x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])
    while len(x) > 1:
        half = len(x) // 2
        folded = _FOLDS[name](x[:half], x[half : 2 * half])
        x = jnp.concatenate([folded, x[-1:]]) if len(x) % 2 else folded
    return x[0]
