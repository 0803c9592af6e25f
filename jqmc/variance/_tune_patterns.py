"""Reading a traced program: its constants, and where it takes a normal quantile."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.scipy.special import ndtri

from jqmc._checks import is_traced
from jqmc._jax import Graph, Step, trace
from jqmc.dist._normal import standard_normal

RETYPING = ("pvary", "reshard")  # steps that `shard_map` adds, and that change no value
_LARGEST_CONSTANT = 32  # entries; enough for the coefficients of a quantile
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "nextafter": np.nextafter,
    "convert_element_type": np.asarray,
    "broadcast_in_dim": np.asarray,
}


def constant(value: Any) -> np.ndarray | None:
    """A small array of numbers that is known at trace time, on the host; otherwise None."""
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray | np.number | int | float):
        return None
    if np.size(value) > _LARGEST_CONSTANT or not isinstance(jax.typeof(value).dtype, np.dtype):
        return None
    return np.asarray(value)


class Reading:
    """One graph, given the values of those inputs that are constant.

    Attributes:
        known: The values of constant slots. One number stands for an array that it fills.
        maker: The step that computes each slot.
    """

    def __init__(self, graph: Graph, inputs: Sequence[np.ndarray | None]) -> None:
        self.graph = graph
        given = [*zip(graph.inputs, inputs, strict=False)]
        given += [(slot, constant(value)) for slot, value in graph.constants.items()]
        self.known = {slot: value for slot, value in given if value is not None}
        self.maker = {slot: step for step in graph.steps for slot in step.outputs}
        for step in graph.steps:
            if step.name in RETYPING and step.inputs[0] in self.known:
                self.known[step.outputs[0]] = self.known[step.inputs[0]]
            elif step.name in _FOLDED and all(self.number(x) is not None for x in step.inputs):
                with np.errstate(all="ignore"):
                    value = _FOLDED[step.name](*(self.known[x].reshape(()) for x in step.inputs))
                    (result,) = step.outputs
                    self.known[result] = np.asarray(value).astype(graph.types[result].dtype)

    def origin(self, slot: int) -> int:
        """The slot itself, or the one that `shard_map` made it from by a mere change of type."""
        step = self.maker.get(slot)
        return self.origin(step.inputs[0]) if step is not None and step.name in RETYPING else slot

    def number(self, slot: int) -> float | None:
        """The real number that fills this slot, if one is known to."""
        value = self.known.get(slot)
        if value is None or value.size != 1 or value.dtype.kind not in "fiu":
            return None
        return float(value.item())

    def quantile_argument(self, step: Step) -> int | None:
        """The slot p, if this step ends a copy of `dist.normal(p)` or of JAX's `ndtri(p)`."""
        kind = self.graph.types[step.outputs[0]] if len(step.outputs) == 1 else None
        if kind is None or getattr(kind, "dtype", None) not in (np.float32, np.float64):
            return None
        for pattern in _quantiles(kind.dtype, jax.enable_x64.value):
            pairs: dict[int, int] = {}
            if _matches(pattern, pattern.graph.outputs[0], self, step.outputs[0], pairs):
                argument = pairs[pattern.graph.inputs[0]]
                return argument if self.graph.types[argument].shape == kind.shape else None
        return None


@functools.cache
def _quantiles(dtype: np.dtype, _x64: bool) -> list[Reading]:
    traces = (trace(each, np.zeros(2, dtype)) for each in (standard_normal, ndtri))
    return [Reading(graph, [None, *map(constant, values)]) for graph, values, _ in traces]


def _matches(
    pattern: Reading, wanted: int, code: Reading, slot: int, pairs: dict[int, int]
) -> bool:
    """Whether two slots come from the same operations on the same constants, whatever the shapes.

    `pairs` collects the slot of `code` that stands for each slot of the pattern.
    """
    if wanted in pattern.known:
        found = code.known.get(slot)
        return found is not None and np.array_equal(
            pattern.known[wanted].ravel(), found.ravel(), equal_nan=True
        )
    if wanted in pairs:
        return code.origin(pairs[wanted]) == code.origin(slot)
    pairs[wanted] = slot
    if wanted not in pattern.maker:
        return True
    slot = code.origin(slot)
    model, step = pattern.maker[wanted], code.maker.get(slot)
    return (
        step is not None
        and (model.name, len(model.inputs)) == (step.name, len(step.inputs))
        and model.outputs.index(wanted) == step.outputs.index(slot)
        and model.params.get("y") == step.params.get("y")  # the exponent of integer_pow
        and all(
            _matches(pattern, one, code, other, pairs)
            for one, other in zip(model.inputs, step.inputs, strict=True)
        )
        and _same_bodies(model.bodies(), step.bodies())
    )


def _same_bodies(models: list[Graph], bodies: list[Graph]) -> bool:
    def same(model: Graph, body: Graph) -> bool:
        if (len(model.inputs), len(model.outputs)) != (len(body.inputs), len(body.outputs)):
            return False
        pattern, code = Reading(model, []), Reading(body, [])
        pairs = dict(zip(model.inputs, body.inputs, strict=True))
        ends = zip(model.outputs, body.outputs, strict=True)
        return all(_matches(pattern, one, code, other, pairs) for one, other in ends)

    return len(models) == len(bodies) and all(map(same, models, bodies))
