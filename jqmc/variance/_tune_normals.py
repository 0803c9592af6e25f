"""Running a function of uniforms on normals, without the way to uniforms and back.

The function gets u = Φ(z). Its traced program is run step by step, and each array that still holds
entries of u is accompanied by the same entries of z. Where the program takes the normal quantile
of such an array, it gets z itself: at no cost, and however far out z lies. A step that is not
listed here sees the uniforms alone, so what is not recognized costs speed and range, no more.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtri

from jqmc._jax import Graph, Step, hoist, trace
from jqmc.estimators._misuse import call_wrapped
from jqmc.variance._crossing import to_uniform
from jqmc.variance._tune_patterns import RETYPING, Reading, constant

# Steps that only move entries about, and which of their inputs hold the entries.
_MOVES = {
    **dict.fromkeys(["broadcast_in_dim", "copy", "dynamic_slice", "gather", "reshape"], slice(1)),
    **dict.fromkeys(["rev", "slice", "split", "squeeze", "transpose", "unstack"], slice(1)),
    **dict.fromkeys(["concatenate", "stack"], slice(None)),
    **dict.fromkeys(["convert_element_type", *RETYPING], slice(1)),
    "select_n": slice(1, None),
}
_COMPARISONS = {"ge": operator.ge, "gt": operator.gt, "le": operator.le, "lt": operator.lt}


class Score(NamedTuple):
    """An array equals `slope` Φ(z) + `offset`."""

    z: Any
    slope: float = 1.0
    offset: float = 0.0


class Value(NamedTuple):
    """An array of the program, and what else is known of it."""

    array: Any
    score: Score | None = None
    known: np.ndarray | None = None


def call_on_normals(f: Callable[..., Any], z: jax.Array, args: Any, inwards: Any = None) -> Any:
    """`f(Φ(z), *args)`. `inwards` moves the uniforms that `f` does read that far towards 1/2."""
    u = to_uniform(z)
    if inwards is not None:
        u += inwards * (1 - 2 * u)
    graph, closed_over, structure = trace(lambda point: call_wrapped(f, point, *args), u)
    inputs = [Value(u, Score(z)), *(Value(x, known=constant(x)) for x in closed_over)]
    return structure.unflatten(_run(graph, inputs))


def _run(graph: Graph, inputs: Sequence[Value]) -> list[Any]:
    reading = Reading(graph, [each.known for each in inputs])
    given = dict(zip(graph.inputs, inputs, strict=True))
    arrays = graph.constants | {slot: each.array for slot, each in given.items()}
    scores = {slot: each.score for slot, each in given.items() if each.score is not None}
    settled: dict[int, bool] = {}  # conditions that come out the same at every randomized point
    for step in graph.steps:
        operands = [Value(arrays[x], scores.get(x), reading.known.get(x)) for x in step.inputs]
        scored = any(each.score for each in operands)
        if (normal := _cancelled(step, reading, scores)) is not None:
            results = [normal]
        elif scored and step.name in _CONTROL_FLOW:
            results = _CONTROL_FLOW[step.name](step, operands)
        else:
            results = step.apply(*(each.array for each in operands))
            if step.name == "select_n" and step.inputs[0] in settled:
                chosen = operands[1 + settled[step.inputs[0]]].score
                scores.update({step.outputs[0]: chosen} if chosen else {})
            elif scored and step.name in _COMPARISONS:
                settled.update(zip(step.outputs, _outcome(step, operands, reading), strict=False))
            elif scored:
                scores.update(zip(step.outputs, _follow(step, operands, reading), strict=False))
        arrays.update(zip(step.outputs, results, strict=True))
    return [arrays[slot] for slot in graph.outputs]


def _cancelled(step: Step, reading: Reading, scores: dict[int, Score]) -> jax.Array | None:
    """The step's result, if that is a normal quantile of uniforms whose normals are at hand."""
    is_erf_inv = step.name == "erf_inv"
    slot = step.inputs[0] if is_erf_inv else reading.quantile_argument(step)
    if slot is None or slot not in scores:
        return None
    z, slope, offset = scores[slot]
    if is_erf_inv:  # erf⁻¹(y) = Φ⁻¹((y + 1) / 2) / √2
        z, slope, offset = z * math.sqrt(0.5), slope / 2, (offset + 1) / 2
    tolerance = float(jnp.finfo(z.dtype).eps)  # jax.random keeps one float away from -1
    if max(abs(slope - 1), abs(offset)) <= tolerance:
        return z
    return -z if max(abs(slope + 1), abs(offset - 1)) <= tolerance else None


def _outcome(step: Step, operands: list[Value], reading: Reading) -> list[bool]:
    """The result of a guard such as `u <= 0`, or an empty list if it depends on the point."""
    side = int(operands[0].score is None)
    score, number = operands[side].score, reading.number(step.inputs[1 - side])
    if score is None or number is None:
        return []
    edge, compare = float(jnp.finfo(score.z.dtype).epsneg), _COMPARISONS[step.name]
    ends = (score.slope * u + score.offset for u in (edge, 1 - edge))
    low, high = (compare(number, x) if side else compare(x, number) for x in ends)
    return [low] if low == high else []


def _follow(step: Step, operands: list[Value], reading: Reading) -> list[Score]:
    """The scores of a step's results, or an empty list if they have none."""
    kinds = [reading.graph.types[slot] for slot in step.outputs]
    if any(getattr(kind, "dtype", None) not in (np.float32, np.float64) for kind in kinds):
        return []
    if step.name in _MOVES:
        return _moved(step, operands)
    if step.name == "neg":
        return [Score(z, -a, -b) for z, a, b in filter(None, [operands[0].score])]
    if step.name not in ("add", "sub", "mul", "max", "min"):
        return []
    side = int(operands[0].score is None)
    score, number = operands[side].score, reading.number(step.inputs[1 - side])
    if score is None or number is None or not math.isfinite(number):
        return []
    z, slope, offset = jnp.broadcast_to(score.z, kinds[0].shape), score.slope, score.offset
    if step.name == "add":
        return [Score(z, slope, offset + number)]
    if step.name == "sub":
        return [Score(z, -slope, number - offset) if side else Score(z, slope, offset - number)]
    if step.name == "mul":
        return [Score(z, slope * number, offset * number)] if slope * number else []
    level, from_below = (number - offset) / slope, (step.name == "max") == (slope > 0)
    tail = level if from_below else 1 - level
    if tail <= float(jnp.finfo(z.dtype).epsneg):  # a guard that no randomized point sets off
        return [Score(z, slope, offset)]
    clip = jnp.maximum if from_below else jnp.minimum
    return [Score(clip(z, float(ndtri(level))), slope, offset)] if tail < 1 else []


def _moved(step: Step, operands: list[Value]) -> list[Score]:
    entries, inputs = _MOVES[step.name], [each.array for each in operands]
    scores = [each.score for each in operands[entries] if each.score]
    fill = step.params.get("fill_value")
    if len(scores) < len(inputs[entries]) or not (fill is None or math.isnan(fill)):
        return []
    if len({each[1:] for each in scores}) != 1:
        return []
    inputs[entries] = [each.z for each in scores]
    return [scores[0]._replace(z=z) for z in step.apply(*inputs)]


def _without_dead_code(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`. A loop would otherwise hold on to uniforms that it no longer reads."""
    pure, closed_over = hoist(function, *args)
    return pure(closed_over, *args)


def _scan(step: Step, operands: list[Value]) -> list[Any]:
    (body,), (fixed, carried) = step.bodies(), step.scan_parts()
    start, scanned = operands[fixed : fixed + carried], operands[fixed + carried :]
    columns = {(i, "array"): each.array for i, each in enumerate(scanned)}
    columns |= {(i, "z"): each.score.z for i, each in enumerate(scanned) if each.score}

    def whole_turn(state: list[Any], row: dict[Any, Any]) -> list[Any]:
        taken = [
            Value(row[i, "array"], each.score and each.score._replace(z=row[i, "z"]))
            for i, each in enumerate(scanned)
        ]
        return _run(body, [*operands[:fixed], *map(Value, state), *taken])

    # Trace one turn first, to learn which columns it still reads.
    kinds = [body.types[slot] for slot in body.inputs[fixed:]]
    row_kinds = {name: kinds[carried + name[0]] for name in columns}
    graph, closed_over, _ = trace(whole_turn, kinds[:carried], row_kinds)
    read = {slot for each in graph.steps for slot in each.inputs}.union(graph.outputs)
    slots = dict(zip(sorted(columns), graph.inputs[carried:], strict=False))

    def turn(state: list[Any], row: dict[Any, Any]) -> tuple[list[Any], list[Any]]:
        results = graph.run([*state, *map(row.get, slots), *closed_over])
        return results[:carried], results[carried:]

    kept = {name: column for name, column in columns.items() if slots[name] in read}
    options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(turn, [each.array for each in start], kept, **options)
    return [*last, *stacked]


def _closed(graph: Graph, fixed: list[Value]) -> Callable[[list[Any]], list[Any]]:
    """The graph as a function of the inputs that follow the `fixed` ones."""
    return lambda rest: _without_dead_code(lambda x: _run(graph, [*fixed, *map(Value, x)]), rest)


def _while(step: Step, operands: list[Value]) -> list[Any]:
    first = step.params["cond_nconsts"]
    second = first + step.params["body_nconsts"]
    test = _closed(Graph(step.params["cond_jaxpr"]), operands[:first])
    turn = _closed(Graph(step.params["body_jaxpr"]), operands[first:second])
    return lax.while_loop(lambda x: test(x)[0], turn, [each.array for each in operands[second:]])


def _cond(step: Step, operands: list[Value]) -> list[Any]:
    branches = [_closed(Graph(each), operands[1:]) for each in step.params["branches"]]
    if step.params.get("branches_platforms") is not None:  # the compiler chooses among these
        return step.apply(*(each.array for each in operands))
    return list(lax.switch(operands[0].array, branches, []))


_CONTROL_FLOW = {"scan": _scan, "while": _while, "cond": _cond}
