"""Faster or safer forms of some operations, for XLA's CPU backend.

A block's program is rewritten last, after all differentiation, so only its values matter. Each
form gives the same values up to rounding and the order of a sum's terms, and loses no NaN.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import stored
from jqmc._engine._contractions import Contractions
from jqmc._engine._reductions import (
    CUMULATIVE,
    accumulate_rows,
    add_up,
    has_long_rows,
    multiply_rows,
)
from jqmc._engine._scans import run_scan, split_body
from jqmc._engine._task import Arrays, Task
from jqmc._jax import Graph, Step, is_array_type, trace

_CALLS = ("custom_jvp_call", "custom_vjp_call", "remat2")
_REWRITTEN = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "eq", *CUMULATIVE}


def rewritten(task: Task) -> Task:
    """The task with its block rewritten, unless it is for an accelerator or is sharded."""
    graph = task.trial
    if not task.options.cpu or any(is_array_type(x) and any(x.sharding.spec) for x in graph.types):
        return task

    def terms(u: jax.Array, inputs: Arrays, group: int) -> Arrays:
        def summed(u: jax.Array, inputs: Arrays) -> Arrays:
            return task.add_up_lanes(task.terms(u, inputs, group))

        graph, constants, _ = trace(summed, u, inputs)
        return run_rewritten(graph, [u, *inputs, *constants])

    faster = dataclasses.replace(task, terms=terms)
    sums = [step for step in graph.steps if step.name == "reduce_sum"]
    contractions = Contractions(graph, graph.steps)
    if not any(contractions.plan(step.inputs[0], _axes(step)) for step in sums):
        vars(faster)["trial"] = graph  # its arrays are as wide as before: spare tracing it again
    return faster


def _axes(step: Step) -> tuple[int, ...]:
    return tuple(step.params["axes"])


def run_rewritten(graph: Graph, inputs: Sequence[Any]) -> Arrays:
    """`graph.run(inputs)`, with each step in its better form."""
    values = _evaluate(graph, graph.steps, dict(zip(graph.inputs, inputs, strict=True)))
    return [values[slot] for slot in graph.outputs]


def _evaluate(graph: Graph, steps: Sequence[Step], given: dict[int, Any]) -> dict[int, Any]:
    values, contractions = graph.constants | given, Contractions(graph, steps)

    def apply(step: Step) -> list[Any]:
        name, operands = step.name, [values[slot] for slot in step.inputs]
        if name in _CALLS and _has_work(step):
            return run_rewritten(step.bodies()[0], operands)
        if name == "scan" and (_has_work(step) or split_body(step)[0]):
            return run_scan(step, operands, _evaluate)
        if name not in _REWRITTEN or not jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating):
            return step.apply(*operands)
        x = operands[0]
        if name == "eq":
            return [_is_the_extreme(step, contractions.made_by, values)]
        axes = (step.params["axis"],) if name in CUMULATIVE else _axes(step)
        if math.prod(x.shape[axis] for axis in axes) < 2:
            return step.apply(x)
        if name == "reduce_sum":
            plan = contractions.plan(step.inputs[0], axes)
            return [add_up(x, axes) if plan is None else lax.squeeze(plan(values.get), axes)]
        if name == "reduce_prod" or name in CUMULATIVE:
            if not has_long_rows(x, max(axes)):
                return step.apply(x)
            if name == "reduce_prod":
                return [multiply_rows(x, axes)]
            return [accumulate_rows(name, x, axes[0], step.params["reverse"])]
        # The derivative of a maximum looks for the entries that equal it. XLA would compute them
        # once more for that, with other rounding, and find none.
        values[step.inputs[0]] = x = stored(x)
        return step.apply(x)

    for step in steps:
        values.update(zip(step.outputs, apply(step), strict=True))
    return values


def _has_work(step: Step) -> bool:
    return any(inner.name in _REWRITTEN for body in step.bodies() for _, inner in body.walk())


def _is_the_extreme(step: Step, made_by: dict[int, Step], values: dict[int, Any]) -> jax.Array:
    """`x == max(x, y)`, of which the derivative of `max` is made, as `x >= y`.

    That does not rely on `x` being rounded alike wherever XLA computes it.
    """
    x, result = step.inputs
    source = made_by.get(result)
    if source is None or source.name not in ("max", "min") or x not in source.inputs:
        return step.apply(values[x], values[result])[0]
    other = source.inputs[source.inputs[0] == x]
    found = (lax.ge if source.name == "max" else lax.le)(values[x], values[other])
    return jnp.broadcast_to(found, jnp.shape(values[result]))
