"""Reading from a traced program which outputs depend on a parameter through comparisons alone.

Such an output is a step function of the parameter at every point, so its derivative is 0, while
that of its mean is not. A comparison that does not involve the point is harmless.
"""

import dataclasses
import functools
import operator
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jqmc._continuity import DISCRETE_LAWS
from jqmc._jax import Graph, Step
from jqmc._known import names

_STEP_FUNCTIONS = names("""
    argmax argmin ceil eq eq_to floor ge gt le le_to lt lt_to ne random_poisson round sign top_k
""")
_FLAT = names("ceil floor round sign")  # they give floats that have no derivative
_REARRANGING = names("broadcast_in_dim convert_element_type copy reshape squeeze")
_JOINING = names("concatenate stack")
_WRITING = names("addupdate swap")  # to a mutable array, through which nothing is followed
_MOST_ENTRIES = 256  # a larger parameter is followed as a whole
_POINT = 1
_PACKAGE = os.path.dirname(__file__) + os.sep


class Finding(NamedTuple):
    """An output, or a part of one, that depends on an input through comparisons alone."""

    output: int
    input: int
    entry: tuple[int, ...] | None  # of the input; None for all of it
    step: Step  # the first such comparison


@dataclasses.dataclass(frozen=True)
class _Sources:
    """What a value depends on. Bit 0 is the point, and each other bit an entry of a parameter."""

    smooth: int = 0  # in a way that has a derivative
    jumps: int = 0  # through a comparison with something that moves with the point

    def __or__(self, other: "_Sources") -> "_Sources":
        return _Sources(self.smooth | other.smooth, self.jumps | other.jumps)

    def without_derivative(self) -> "_Sources":
        return _Sources(0, self.jumps | (self.smooth & _POINT))


def only_compared(graph: Graph, inputs: Sequence[int]) -> list[Finding]:
    """The findings for the inputs at these positions. The graph's first input is the point."""
    origins: list[tuple[int, tuple[int, ...] | None]] = [(0, None)]  # of each bit
    entries: dict[int, np.ndarray] = {}
    for position in inputs:
        shape = graph.types[graph.inputs[position]].shape
        apart = 1 < np.prod(shape) <= _MOST_ENTRIES
        own = list(np.ndindex(shape)) if apart else [None]
        bits = np.arange(len(origins), len(origins) + len(own))
        entries[graph.inputs[position]] = bits.reshape(shape) if apart else bits[0]
        origins += [(position, entry) for entry in own]
    reader = _Reader()
    given = [_from_bits(entries[x]) if x in entries else _Sources() for x in graph.inputs[1:]]
    found = reader.follow(graph, [_Sources(_POINT), *given], entries)
    makers = {slot: step for step in graph.steps for slot in step.outputs}
    findings = []
    for output, slot in enumerate(graph.outputs):
        parts = (found.get(part, _Sources()) for part in _parts(graph, slot, makers))
        lost = functools.reduce(operator.or_, (x.jumps & ~x.smooth for x in parts), 0) & ~_POINT
        findings += [
            Finding(output, *origins[bit], reader.first_comparison(bit))
            for bit in range(lost.bit_length())
            if lost >> bit & 1
        ]
    if findings and any(step.name in _WRITING for _, step in graph.walk()):
        return []
    return findings


def _from_bits(bits: np.ndarray) -> _Sources:
    return _Sources(sum(1 << int(bit) for bit in np.unique(bits)))


def _parts(graph: Graph, slot: int, makers: dict[int, Step]) -> set[int]:
    """The values that were stacked to make this one, as in `jnp.array([call, digital])`."""
    parts, seen, waiting = set(), {slot}, [slot]
    while waiting:
        step = makers.get(part := waiting.pop())
        if step is None or step.name not in _REARRANGING | _JOINING or _rounds(graph, step):
            parts.add(part)
        else:
            waiting += set(step.inputs) - seen
            seen.update(step.inputs)
    return parts


def _rounds(graph: Graph, step: Step) -> bool:
    return _is_float(graph.types[step.inputs[0]]) and not _is_float(graph.types[step.outputs[0]])


class _Reader:
    """Follows sources through a program and those inside it, and notes where they are compared."""

    def __init__(self) -> None:
        self.comparisons: list[tuple[int, Step]] = []

    def first_comparison(self, bit: int) -> Step:
        return next(step for bits, step in self.comparisons if bits >> bit & 1)

    def follow(
        self, graph: Graph, inputs: Sequence[_Sources], entries: dict[int, np.ndarray]
    ) -> dict[int, _Sources]:
        """The sources of every slot. `entries` has the bits of the slots that just copy inputs."""
        found = dict(zip(graph.inputs, inputs, strict=False))
        tests_for_nan = {step.outputs[0] for step in graph.steps if _tests_for_nan(step)}
        for step in graph.steps:
            if (picked := _picked(graph, step, entries)) is not None:
                entries.update(zip(step.outputs, picked, strict=True))
                results = list(map(_from_bits, picked))
            else:
                operands = [found.get(slot, _Sources()) for slot in step.inputs]
                if step.name == "select_n" and step.inputs[0] in tests_for_nan:
                    operands.pop()  # `heaviside` passes on a NaN, which gives it no derivative
                results = self._results(graph, step, operands)
            found.update(zip(step.outputs, results, strict=True))
        return found

    def _outputs(self, graph: Graph, inputs: Sequence[_Sources]) -> list[_Sources]:
        found = self.follow(graph, inputs, {})
        return [found.get(slot, _Sources()) for slot in graph.outputs]

    def _results(self, graph: Graph, step: Step, operands: list[_Sources]) -> list[_Sources]:
        name, together = step.name, functools.reduce(operator.or_, operands, _Sources())
        if together == _Sources():
            return [together] * len(step.outputs)
        if name in ("scan", "while", "cond", "remat2"):
            return self._through_bodies(step, operands)
        if name == "sort":
            order = functools.reduce(operator.or_, operands[: step.params["num_keys"]])
            return [own | self._compared(order, step) for own in operands]
        if name == "stop_gradient" and _file_of(step).startswith(DISCRETE_LAWS):
            # Such a law sets the derivative aside before it compares its parameter with the point.
            return [self._compared(together | _Sources(_POINT), step)]
        if name == "stop_gradient":  # the user means it; the point still has its density
            return [_Sources(together.smooth & _POINT, together.jumps & _POINT)]
        kinds = [graph.types[slot] for slot in step.outputs]
        flat = together.without_derivative()
        if _makes_uniforms(graph, step):
            together |= _Sources(together.jumps & _POINT)
        if _compares(graph, step):
            flat = self._compared(together, step)
        return [together if _is_float(x) and name not in _FLAT else flat for x in kinds]

    def _compared(self, operands: _Sources, step: Step) -> _Sources:
        if not operands.smooth & _POINT:
            return operands.without_derivative()
        self.comparisons.append((operands.smooth, step))
        return _Sources(0, operands.jumps | operands.smooth)

    def _through_bodies(self, step: Step, operands: list[_Sources]) -> list[_Sources]:
        if step.name == "remat2":
            return self._outputs(step.bodies()[0], operands)
        if step.name == "cond":
            each = (self._outputs(Graph(x), operands[1:]) for x in step.params["branches"])
            return [functools.reduce(operator.or_, x, operands[0]) for x in zip(*each, strict=True)]
        if step.name == "scan":
            (body,), (first, carried) = step.bodies(), step.scan_parts()
            before, after, test = operands[:first], operands[first + carried :], None
        else:
            body, test = Graph(step.params["body_jaxpr"]), Graph(step.params["cond_jaxpr"])
            tested, carried = step.params["cond_nconsts"], len(step.outputs)
            first = len(operands) - carried
            before, after = operands[tested:first], []
        state = operands[first : first + carried]
        while True:
            results = self._outputs(body, [*before, *state, *after])
            (ends,) = self._outputs(test, [*operands[:tested], *state]) if test else [_Sources()]
            widened = [old | new | ends for old, new in zip(state, results, strict=False)]
            if widened == state:
                return state + results[carried:]
            state = widened


def _picked(graph: Graph, step: Step, entries: dict[int, np.ndarray]) -> list[np.ndarray] | None:
    """The bits of the results, if the step takes known entries of a parameter."""
    bits, params = entries.get(step.inputs[0]) if step.inputs else None, step.params
    if bits is None or np.shape(bits) != graph.types[step.inputs[0]].shape:
        return None
    if step.name in _REARRANGING:
        result = graph.types[step.outputs[0]]
        transposes = step.name == "reshape" and params["dimensions"] is not None
        copies = _is_float(result) and result.size == bits.size and not transposes
        return [bits.reshape(result.shape)] if copies else None
    if step.name == "slice":
        strides = params["strides"] or [1] * bits.ndim
        return [bits[*map(slice, params["start_indices"], params["limit_indices"], strides)]]
    if step.name == "split":
        return np.split(bits, np.cumsum(params["sizes"])[:-1], params["axis"])
    if step.name == "unstack":
        return list(np.moveaxis(bits, params["axis"], 0))
    return None


def _compares(graph: Graph, step: Step) -> bool:
    if step.name == "call_hi_primitive":  # from JAX 0.12
        return type(step.params["_prim"]).__name__ == "SearchSorted"
    if step.name == "convert_element_type":
        return _rounds(graph, step)
    if step.name not in _STEP_FUNCTIONS:
        return False
    return not (_tests_for_nan(step) or _tests_for_inf(graph, step))


def _tests_for_nan(step: Step) -> bool:
    return step.name == "ne" and step.inputs[0] == step.inputs[1]


def _tests_for_inf(graph: Graph, step: Step) -> bool:
    known = (graph.constants.get(slot) for slot in step.inputs if not graph.types[slot].shape)
    return any(isinstance(x, float | np.number | np.ndarray) and np.isinf(x) for x in known)


def _is_float(kind: Any) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact)


def _makes_uniforms(graph: Graph, step: Step) -> bool:
    """Whether random bits become a float, which is as good as continuous."""
    if step.name not in ("bitcast_convert_type", "convert_element_type"):
        return step.name == "random_poisson"  # from JAX 0.12, it hides its uniforms
    from_bits = graph.types[step.inputs[0]].dtype in (np.uint32, np.uint64)
    to_float = _is_float(graph.types[step.outputs[0]])
    return from_bits and to_float and not _file_of(step).startswith(DISCRETE_LAWS)


def _file_of(step: Step) -> str:
    return step.origin(passing=_PACKAGE + "_arrays")[0]
