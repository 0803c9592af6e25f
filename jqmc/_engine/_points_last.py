"""Batching a known program step by step, with the point axis last throughout.

`jax.vmap` moves the point axis to the front at the first operation that mixes in a shared value.
Loops then run over the short coordinate axis, and vectorize badly.

Here a value that differs between points has one axis more than its type says. Any other is shared.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import jvp_in
from jqmc._engine._layout_rules import IGNORE_A_LAST_AXIS, LAYOUT_RULES, product
from jqmc._jax import Graph, Step, moving, trace
from jqmc._known import ELEMENTWISE, batches_step_by_step

_TAKE_A_SCALAR = frozenset(
    {
        "add",
        "sub",
        "mul",
        "div",
        "max",
        "min",
        "and",
        "or",
        "xor",
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
    }
)


def run_points_last(
    graph: Graph, steps: Sequence[Step], given: dict[int, Any], count: int
) -> list[Any]:
    """The graph's outputs after these steps, each with a last axis of `count` points."""
    outputs = _run(graph, steps, given, count)
    return [_spread(x, kind, count) for x, kind in zip(outputs, _output_types(graph), strict=True)]


def _run(graph: Graph, steps: Sequence[Step], given: dict[int, Any], count: int) -> list[Any]:
    def apply(step: Step, *values: Any) -> list[Any]:
        types = [graph.types[slot] for slot in step.inputs]
        results = [graph.types[slot] for slot in step.outputs]
        if not any(map(_varies, values, types)):
            return step.apply(*values)
        if step.name in ELEMENTWISE:
            # Most operations take a shared scalar as it is, which halves the program to trace.
            scalars = step.name in _TAKE_A_SCALAR
            operands = (
                x if scalars and jnp.ndim(x) == 0 else _spread(x, kind, count, results[0])
                for x, kind in zip(values, types, strict=True)
            )
            return step.apply(*operands)
        if step.name in LAYOUT_RULES or step.name in IGNORE_A_LAST_AXIS:
            full = [_spread(x, kind, count) for x, kind in zip(values, types, strict=True)]
            rule = LAYOUT_RULES.get(step.name)
            return step.apply(*full) if rule is None else [rule(step.params, *full)]
        if step.name == "dot_general":
            return [product(step.params, *values, *map(_varies, values, types))]
        if step.name == "scan":
            return _scan(step, values, count)
        floats = all(jnp.issubdtype(kind.dtype, jnp.floating) for kind in results)
        if step.name == "custom_jvp_call" and floats:
            return _with_its_rule(step, types, count)(*values)
        return _by_vmap(step.apply, values, types, in_front=bool(step.bodies()))

    values = graph.evaluate(steps, given, apply)
    return [values[slot] for slot in graph.outputs]


def _call(graph: Graph, values: Sequence[Any], count: int) -> list[Any]:
    return _run(graph, graph.steps, dict(zip(graph.inputs, values, strict=True)), count)


def _output_types(graph: Graph) -> list[Any]:
    return [graph.types[slot] for slot in graph.outputs]


def _varies(value: Any, kind: Any) -> bool:
    return jnp.ndim(value) > kind.ndim


def _spread(value: Any, kind: Any, count: int, like: Any = None) -> jax.Array:
    """The value for each of `count` points, broadcast to the shape of `like` if that is given."""
    shape = (kind if like is None else like).shape
    if jnp.shape(value) == (*shape, count):
        return value
    axes = (*range(kind.ndim), len(shape)) if _varies(value, kind) else tuple(range(kind.ndim))
    return lax.broadcast_in_dim(value, (*shape, count), axes)


def _by_vmap(
    function: Callable[..., Any], values: Sequence[Any], types: Sequence[Any], in_front: bool
) -> list[Any]:
    """JAX's own batching. Whole programs get the points `in_front`, as they would under `vmap`.

    JAX can confuse the axes of a `custom_jvp` function and its rule if they come out different.
    """
    axes = [kind.ndim if _varies(x, kind) else None for x, kind in zip(values, types, strict=True)]
    if in_front:
        values = [
            x if axis is None else jnp.moveaxis(x, -1, 0)
            for x, axis in zip(values, axes, strict=True)
        ]
        axes = [None if axis is None else 0 for axis in axes]
    return jax.vmap(function, in_axes=axes, out_axes=-1)(*values)


def _scan(step: Step, values: Sequence[Any], count: int) -> list[Any]:
    (body,), (constant, carried) = step.bodies(), step.scan_parts()
    constants, first = values[:constant], values[constant : constant + carried]
    types = [body.types[slot] for slot in body.inputs]
    varies = _varying_inputs(body, values, constant, carried)

    def as_carried(carry: Sequence[Any]) -> list[Any]:
        own = zip(carry, types[constant:], varies[constant:], strict=False)
        return [_spread(x, kind, count) if each else x for x, kind, each in own]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _call(body, [*constants, *carry, *row], count)
        return as_carried(results[:carried]), results[carried:]

    options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(turn, as_carried(first), list(values[constant + carried :]), **options)
    return [*last, *stacked]


def _varying_inputs(body: Graph, values: Sequence[Any], constant: int, carried: int) -> list[bool]:
    """Which inputs of a scan's body differ between points at some turn. A counter never does."""
    varies = [
        jnp.ndim(x) - (i >= constant + carried) > body.types[slot].ndim
        for i, (x, slot) in enumerate(zip(values, body.inputs, strict=True))
    ]
    while True:
        slots = {slot for slot, each in zip(body.inputs, varies, strict=True) if each}
        for step in body.steps:
            if slots.intersection(step.inputs):
                slots.update(step.outputs)
        new = [k for k in range(carried) if body.outputs[k] in slots and not varies[constant + k]]
        if not new:
            return varies
        for k in new:
            varies[constant + k] = True


def _with_its_rule(step: Step, types: Sequence[Any], count: int) -> Callable[..., Any]:
    """A `custom_jvp` call for a block. Its rule is traced for one point, and batched likewise."""
    (body,) = step.bodies()

    def for_all_points(graph: Graph, values: Sequence[Any]) -> list[Any]:
        if not batches_step_by_step(graph, graph.steps):
            own = [graph.types[slot] for slot in graph.inputs]
            return _by_vmap(lambda *inputs: graph.run(inputs), values, own, in_front=True)
        given = dict(zip(graph.inputs, values, strict=True))
        return run_points_last(graph, graph.steps, given, count)

    @jax.custom_jvp
    def function(*values: Any) -> list[Any]:
        return for_all_points(body, values)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> Any:
        positions = moving(tangents)

        def one_point(primals: Any, some: Any) -> Any:
            return jvp_in(positions, step.apply, primals, dict(zip(positions, some, strict=True)))

        graph, constants, structure = trace(one_point, types, [types[i] for i in positions])
        values = [*primals, *(tangents[i] for i in positions), *constants]
        return structure.unflatten(for_all_points(graph, values))

    return function
