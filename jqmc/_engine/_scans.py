"""Taking out of a `scan` the work that does not depend on its state.

A simulation often turns its uniforms into draws inside the step. Done for all steps at once
beforehand, that work is spread over the cores, and is not repeated for each part of the state.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax

from jqmc._jax import Graph, Step
from jqmc._known import ELEMENTWISE

_SIMPLE = ELEMENTWISE | {"slice", "squeeze", "reshape", "broadcast_in_dim", "unstack", "split"}
_SIMPLE |= {
    "custom_jvp_call",
    "bitcast_convert_type",
}  # as in `dist.normal`
_COSTLY = {
    "exp",
    "log",
    "log1p",
    "expm1",
    "pow",
    "div",
    "sqrt",
    "tanh",
    "erf_inv",
    "erfc",
    "sin",
    "cos",
}
_GROWTH = 2  # the rows that are prepared may be this many times as large as those given

# (graph, steps, given values) -> the values of all slots
Evaluate = Callable[[Graph, Sequence[Step], dict[int, Any]], dict[int, Any]]


def run_scan(step: Step, operands: Sequence[Any], evaluate: Evaluate) -> list[Any]:
    (body,), (constant, carried) = step.bodies(), step.scan_parts()
    given = list(zip(body.inputs, operands, strict=True))
    constants, rows = dict(given[:constant]), dict(given[constant + carried :])
    state = body.inputs[constant : constant + carried]
    early, late, passed = split_body(step)
    if passed:

        def prepare(row: dict[int, Any]) -> dict[int, Any]:
            values = evaluate(body, early, constants | row)
            return {slot: values[slot] for slot in passed}

        rows |= jax.vmap(prepare)(rows)

    def turn(carry: list[Any], row: dict[int, Any]) -> tuple[list[Any], list[Any]]:
        values = evaluate(body, late, constants | row | dict(zip(state, carry, strict=True)))
        results = [values[slot] for slot in body.outputs]
        return results[:carried], results[carried:]

    options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(turn, list(operands[constant : constant + carried]), rows, **options)
    return [*last, *stacked]


def split_body(scan: Step) -> tuple[list[Step], list[Step], list[int]]:
    """The steps to run beforehand, those to run at each turn, and the slots between them."""
    (body,), (constant, carried) = scan.bodies(), scan.scan_parts()
    waiting, from_rows = (
        set(body.inputs[constant : constant + carried]),
        set(body.inputs[constant + carried :]),
    )
    given = _size(body, from_rows)
    early, late = [], []
    for step in body.steps:
        simple = all(inner.name in _SIMPLE for _, inner in body.walk([step]))
        if from_rows.intersection(step.inputs):  # a row is repeated more cheaply at its own turn
            simple &= _size(body, step.outputs) <= max(_size(body, [slot]) for slot in step.inputs)
        if not simple or waiting.intersection(step.inputs):
            waiting.update(step.outputs)
            late.append(step)
        elif from_rows.intersection(step.inputs):
            from_rows.update(step.outputs)
            early.append(step)
        else:  # of the constants alone, which either side may need
            early.append(step)
            late.append(step)
    read = {slot for step in late for slot in step.inputs}.union(body.outputs)
    passed = sorted((read & from_rows) - set(body.inputs))
    moved = [step for step in early if step.outputs[0] in from_rows]
    costly = any(step.name in _COSTLY for _, step in body.walk(moved))
    if not costly or _size(body, passed) > _GROWTH * given:
        return [], body.steps, []
    return early, late, passed


def _size(graph: Graph, slots: Any) -> int:
    return sum(math.prod(graph.types[slot].shape) for slot in slots)
