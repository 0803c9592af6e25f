"""Faster or safer forms of some operations, for XLA's CPU backend.

A block's program is rewritten last, after all differentiation, so only its values matter. Each
form gives the same values up to rounding, NaN and infinity included.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import stored, sum_axes, sum_last_axis
from jqmc._engine._contractions import Contractions
from jqmc._engine._scans import run_scan, split_body
from jqmc._engine._task import Arrays, Task
from jqmc._jax import Graph, Step, is_array_type, trace

_CUMULATIVE = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}
_CALLS = ("custom_jvp_call", "custom_vjp_call", "remat2")
_REWRITTEN = {
    "reduce_sum",
    "reduce_prod",
    "reduce_max",
    "reduce_min",
    "eq",
    *_CUMULATIVE,
}
_LONGEST_PRODUCT = 2**10  # a product adds in sequence, so its rounding grows with the length
_MOST_UNROLLED = 32
_WORTH_STORING = 2**13
_SHORTEST_ROW = 64  # a loop over shorter rows spends its time on starting each turn


def rewritten(task: Task) -> Task:
    graph = task.trial
    if not task.options.cpu or any(is_array_type(x) and any(x.sharding.spec) for x in graph.types):
        return task

    def terms(u: jax.Array, inputs: Arrays, group: int) -> Arrays:
        def summed(u: jax.Array, inputs: Arrays) -> Arrays:
            return task.add_up_lanes(task.terms(u, inputs, group))

        graph, constants, _ = trace(summed, u, inputs)
        return _run(graph, [u, *inputs, *constants])

    faster = dataclasses.replace(task, terms=terms)
    sums = [step for step in graph.steps if step.name == "reduce_sum"]
    contractions = Contractions(graph)
    if not any(contractions.plan(step.inputs[0], _axes(step)) for step in sums):
        vars(faster)["trial"] = graph  # its arrays are as wide as before: spare tracing it again
    return faster


def _axes(step: Step) -> tuple[int, ...]:
    return tuple(step.params["axes"])


def _run(graph: Graph, inputs: Sequence[Any]) -> Arrays:
    values = _evaluate(graph, graph.steps, dict(zip(graph.inputs, inputs, strict=True)))
    return [values[slot] for slot in graph.outputs]


def _evaluate(graph: Graph, steps: Sequence[Step], given: dict[int, Any]) -> dict[int, Any]:
    values, contractions = graph.constants | given, Contractions(graph)

    def apply(step: Step) -> list[Any]:
        name, operands = step.name, [values[slot] for slot in step.inputs]
        if name in _CALLS and _has_work(step):
            return _run(step.bodies()[0], operands)
        if name == "scan" and (_has_work(step) or split_body(step)[0]):
            return run_scan(step, operands, _evaluate)
        if name not in _REWRITTEN or not jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating):
            return step.apply(*operands)
        x = operands[0]
        if name == "eq":
            return [_is_the_extreme(step, contractions.made_by, values)]
        if name in _CUMULATIVE:
            return [_row_by_row(step, x)]
        if math.prod(x.shape[axis] for axis in _axes(step)) < 2:
            return step.apply(x)
        if name == "reduce_sum":
            plan = contractions.plan(step.inputs[0], _axes(step))
            return [
                _sum(x, _axes(step)) if plan is None else lax.squeeze(plan(values.get), _axes(step))
            ]
        if name == "reduce_prod":
            in_rows = (
                math.prod(x.shape[max(_axes(step)) + 1 :]) >= _SHORTEST_ROW
                and x.dtype.itemsize >= 4
            )
            return [_product(x, _axes(step))] if in_rows else step.apply(x)
        # The derivative of a maximum looks for the entries that equal it. XLA would compute them
        # once more for that, with other rounding, and find none.
        values[step.inputs[0]] = x = stored(x)
        return step.apply(x)

    for step in steps:
        values.update(zip(step.outputs, apply(step), strict=True))
    return values


def _has_work(step: Step) -> bool:
    return any(inner.name in _REWRITTEN for body in step.bodies() for _, inner in body.walk())


def _sum(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    summed = [axis in axes for axis, length in enumerate(x.shape) if length > 1]
    count = math.prod(x.shape[axis] for axis in axes)
    if summed == sorted(summed, reverse=True) and count <= _LONGEST_PRODUCT:  # the leading axes
        return sum_axes(x, axes)
    if count == x.size and count > _LONGEST_PRODUCT and x.dtype.itemsize >= 4:
        kept = [length for axis, length in enumerate(x.shape) if axis not in axes]
        return sum_last_axis(x.ravel()).reshape(kept)
    # XLA's library for reductions would take over the steps before it, and run them slowly.
    return (stored(x) if x.size >= _WORTH_STORING else x).sum(axes)


def _product(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Whole rows at a time. XLA's own loop would run down one column after another."""
    count = math.prod(x.shape[axis] for axis in axes)
    rows = jnp.moveaxis(x, axes, range(len(axes)))
    rows = rows.reshape(count, *rows.shape[len(axes) :])
    if count <= _MOST_UNROLLED:
        return functools.reduce(lax.mul, list(rows))
    first = jnp.ones_like(rows[0])
    return lax.scan(lambda total, row: (total * row, None), first, rows, unroll=8)[0]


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


def _row_by_row(step: Step, x: jax.Array) -> jax.Array:
    """A cumulative operation as a loop in place. XLA's own is five to ten times slower."""
    axis, combine = step.params["axis"], _CUMULATIVE[step.name]
    rows = x.shape[axis]
    if rows < 2 or math.prod(x.shape[axis + 1 :]) < _SHORTEST_ROW or x.dtype.itemsize < 4:
        return step.apply(x)[0]

    def turn(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        place = rows - 1 - k if step.params["reverse"] else k
        total = combine(
            state[0], lax.dynamic_index_in_dim(state[1], place, axis, allow_negative_indices=False)
        )
        return total, lax.dynamic_update_index_in_dim(
            state[1], total, place, axis, allow_negative_indices=False
        )

    neutral = {"cumsum": -0.0, "cumprod": 1, "cummax": -jnp.inf, "cummin": jnp.inf}[step.name]
    first = jnp.full_like(lax.index_in_dim(x, 0, axis), neutral)
    return lax.fori_loop(0, rows, turn, (first, x))[1]
