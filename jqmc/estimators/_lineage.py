"""Which arrays of a traced integrand hold the point's coordinates, and which indices are fixed."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jqmc._jax import Graph, Step, Tracer

# These can return the shape that they were given without keeping each entry in its place.
_MIXING = frozenset(
    {"conv_general_dilated", "custom_linear_solve", "dot_general", "fft", "gather", "rev"}
    | {"reshape", "scan", "sort", "top_k", "triangular_solve", "while"}
)

# What JAX does to an index on its way to a read. Running it in NumPy compiles nothing.
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": np.asarray,
}
_LARGEST_INDEX_ARRAY = 2**16


class Span(NamedTuple):
    """An array has one entry along `axis` for each coordinate from `first` to the point's last.

    It is `entrywise` if each entry comes from its own coordinate, as in `normal(u)`, and not from
    all of them, as in `matrix @ u`.
    """

    axis: int
    first: int = 0
    entrywise: bool = True


class Lineage:
    """What is known of the slots of one graph.

    Attributes:
        spans: For the arrays that run along the point.
        fixed: The values of the integers and booleans that are known at trace time.
    """

    def __init__(self, graph: Graph, spans: dict[int, Span], fixed: dict[int, Any]) -> None:
        self.graph, self.spans, self.fixed = graph, spans, fixed
        for slot, value in graph.constants.items():
            if self._may_be_index(slot) and not isinstance(value, Tracer):
                fixed[slot] = np.asarray(value)
        for step in graph.steps:
            if all(slot in fixed for slot in step.inputs):
                self._compute(step)
            for source in step.inputs:
                for result in step.outputs if source in spans else ():
                    span = self._follow(step, source, result)
                    if span and (span.entrywise or result not in spans):
                        spans[result] = span

    def shape(self, slot: int) -> tuple[int, ...]:
        return getattr(self.graph.types[slot], "shape", ())

    def reads(self) -> Iterator[tuple["Lineage", Step]]:
        """The steps, at any depth, whose first input runs along the point."""
        for step in self.graph.steps:
            if step.inputs and step.inputs[0] in self.spans:
                yield self, step
            if any(slot in self.spans for slot in step.inputs):
                for inner in self._inside(step):
                    yield from inner.reads()

    def _inside(self, step: Step) -> Iterator["Lineage"]:
        given, unchanging = step.inputs, len(step.inputs)
        bodies = [Graph(step.params["body_jaxpr"])] if step.name == "while" else step.bodies()
        if step.name == "cond":
            given = given[1:]
        elif step.name == "while":
            given, unchanging = given[step.params["cond_nconsts"] :], step.params["body_nconsts"]
        elif step.name == "scan":
            unchanging = step.scan_parts()[0]
        for body in bodies:
            if len(body.inputs) != len(given):
                continue
            spans, fixed = {}, {}
            for position, (outer, inner) in enumerate(zip(given, body.inputs, strict=True)):
                lost = len(self.shape(outer)) - len(getattr(body.types[inner], "shape", ()))
                span = self.spans.get(outer)
                if span and span.axis >= lost >= 0:  # a scan takes away the first axis
                    spans[inner] = span._replace(axis=span.axis - lost)
                if outer in self.fixed and position < unchanging:
                    fixed[inner] = self.fixed[outer]
            yield Lineage(body, spans, fixed)

    def _follow(self, step: Step, source: int, result: int) -> Span | None:
        span, before, after = self.spans[source], self.shape(source), self.shape(result)
        axis, length, params = span.axis, before[span.axis], step.params
        if step.name == "slice":
            start = params["start_indices"][axis]
            is_tail = start + after[axis] == length
            return span._replace(first=span.first + start) if is_tail else None
        if step.name == "broadcast_in_dim":
            axis = params["broadcast_dimensions"][axis]
        elif step.name == "transpose":
            axis = params["permutation"].index(axis)
        elif step.name == "stack":
            axis += params["axis"] <= axis
        elif step.name == "squeeze" and axis not in params["dimensions"]:
            axis -= sum(gone < axis for gone in params["dimensions"])
        elif step.name in _MIXING or len(after) != len(before):
            if span.first or after[-1:] != (length,):
                return None
            return Span(len(after) - 1, entrywise=False)
        return span._replace(axis=axis) if after[axis] == length else None

    def _may_be_index(self, slot: int) -> bool:
        dtype = getattr(self.graph.types[slot], "dtype", None)
        whole = isinstance(dtype, np.dtype) and jnp.isdtype(dtype, ("integral", "bool"))
        return whole and math.prod(self.shape(slot)) <= _LARGEST_INDEX_ARRAY

    def _compute(self, step: Step) -> None:
        if len(step.outputs) != 1 or not self._may_be_index(step.outputs[0]):
            return
        values, shape = [self.fixed[slot] for slot in step.inputs], self.shape(step.outputs[0])
        if step.name in _INDEX_ARITHMETIC:
            with np.errstate(over="ignore"):
                value = _INDEX_ARITHMETIC[step.name](*values)
        elif step.name == "iota":
            value = np.indices(shape)[step.params["dimension"]]
        elif step.name == "broadcast_in_dim":
            kept = step.params["broadcast_dimensions"]
            value = np.expand_dims(values[0], [i for i in range(len(shape)) if i not in kept])
        else:
            return
        dtype = self.graph.types[step.outputs[0]].dtype
        self.fixed[step.outputs[0]] = np.broadcast_to(value, shape).astype(dtype)
