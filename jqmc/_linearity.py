"""What a function's derivative is made of, which decides the ways that it may be computed."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from jqmc._arrays import replaced
from jqmc._jax import Graph, Step, is_array_type, trace
from jqmc._known import LINEAR, LINEAR_WITHOUT_TRANSPOSE


class Derivative(NamedTuple):
    """Facts about a derivative. The defaults allow no shortcut."""

    linear: bool = False  # made of known linear operations, so that either mode may stand for both
    only_forward: bool = False  # linear, but reverse mode does not exist, as for a `while_loop`
    only_reverse: bool = False  # forward mode does not exist, as for a `custom_vjp`
    selects: bool = False  # drops values, and with them a NaN that only one mode would keep
    float16: bool = False  # passes through float16, in which 1 / n underflows


def inspect_derivative(
    function: Callable[..., Any], types: Sequence[Any], positions: Sequence[int]
) -> Derivative:
    """Trace the derivative of `function(*arguments)` in the leaves at `positions`, and read it."""
    leaves, structure = jax.tree.flatten(types)

    def of_some(arguments: Any, *some: Any) -> Any:
        return function(*jax.tree.unflatten(structure, replaced(arguments, positions, some)))

    def push_forward(tangents: Any, arguments: Any) -> Any:
        some = (arguments[i] for i in positions)
        return jax.linearize(functools.partial(of_some, arguments), *some)[1](*tangents)

    def pull_back(arguments: Any) -> Any:
        some = (arguments[i] for i in positions)
        results, pull = jax.vjp(functools.partial(of_some, arguments), *some)
        return pull(results)

    linear = _try_tracing(push_forward, [leaves[i] for i in positions], leaves)
    if linear is None:
        return Derivative()
    found = list(_dependent_steps(linear, set(linear.inputs[: len(positions)])))
    names = {step.name for _, step in found}
    types_read = [owner.types[slot] for owner, step in found for slot in step.inputs]
    inner = {each.name for owner, step in found for _, each in owner.walk([step])}
    known, custom = names <= LINEAR, "custom_lin" in inner
    suspect = not (known or custom) and names <= LINEAR | LINEAR_WITHOUT_TRANSPOSE
    return Derivative(
        linear=known,
        only_forward=suspect and _try_tracing(pull_back, leaves) is None,
        only_reverse=custom,
        selects=bool(names & {"select_n", "cond"}),
        float16=any(is_array_type(kind) and kind.dtype == "float16" for kind in types_read),
    )


def _try_tracing(function: Callable[..., Any], *types: Any) -> Graph | None:
    """None if JAX cannot do it. Should the caller need it too, JAX will then tell them why."""
    try:
        return trace(function, *types)[0]
    except Exception:
        return None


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
