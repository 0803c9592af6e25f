"""What a function's derivative is made of, which decides the ways that it may be computed."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from jqmc import _known
from jqmc._arrays import replaced
from jqmc._jax import Graph, Step, is_array_type, trace


class Derivative(NamedTuple):
    """Facts about a derivative. One that is not known has the value that allows no shortcut."""

    forward: bool  # forward mode may exist
    reverse: bool  # reverse mode may exist
    linear: bool  # known to be linear in the cotangent, which a `custom_vjp` rule need not be
    modes_agree: bool  # known to be finite in forward mode wherever it is in reverse mode
    float16: bool  # passes through float16, in which 1 / n underflows
    opaque: bool = False  # could not be looked into


def inspect_derivative(
    function: Callable[..., Any], types: Sequence[Any], positions: Sequence[int], graph: Graph
) -> Derivative:
    """Trace the derivative of `function(*arguments)` in the leaves at `positions`, and read it.

    `graph` holds the steps of the function itself.
    """
    # JAX 0.10 cannot linearize its new style of `custom_vjp` outside of `grad`.
    if any(step.name == "call_hi_primitive" for _, step in graph.walk()):
        return Derivative(True, True, False, False, False, opaque=True)
    leaves, structure = jax.tree.flatten(types)

    def push_forward(tangents: Any, arguments: Any) -> Any:
        def of_some(*some: Any) -> Any:
            return function(*jax.tree.unflatten(structure, replaced(arguments, positions, some)))

        return jax.linearize(of_some, *(arguments[i] for i in positions))[1](*tangents)

    linear = trace(push_forward, [leaves[i] for i in positions], leaves)[0]
    found = list(_dependent_steps(linear, set(linear.inputs[: len(positions)])))
    names = {step.name for _, step in found}
    types_read = [owner.types[slot] for owner, step in found for slot in step.inputs]
    return Derivative(
        forward=not names & _known.NO_FORWARD_MODE,
        reverse=not names & _known.NO_REVERSE_MODE,
        linear=names <= _known.LINEAR_IN_THE_COTANGENT,
        modes_agree=names <= _known.KEEP_EVERY_COTANGENT,
        float16=any(is_array_type(kind) and kind.dtype == "float16" for kind in types_read),
    )


def _dependent_steps(graph: Graph, dependent: set[int]) -> Iterator[tuple[Graph, Step]]:
    """The steps that may read what stands in these slots, directly or not, at any depth."""
    for step in graph.steps:
        if not dependent.intersection(step.inputs):
            continue
        yield graph, step
        written = (slot for slot in step.inputs if not is_array_type(graph.types[slot]))
        reads = [slot in dependent for slot in step.inputs]
        dependent.update(step.outputs, written)
        if step.name == "scan":
            constant, carried = step.scan_parts()
            reads[constant : constant + carried] = [True] * carried
        if step.name in ("scan", "cond", "remat2"):
            for body in step.bodies():
                own = zip(body.inputs, reads[step.name == "cond" :], strict=False)
                yield from _dependent_steps(body, {slot for slot, read in own if read})
