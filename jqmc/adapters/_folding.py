"""Running a step at trace time, on known integers or on the tags of keys.

Floats are never folded: the compiled program could round them differently. The common steps run
in NumPy, which compiles nothing and is quick enough to repeat for each turn of a loop.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jqmc._checks import is_traced
from jqmc._jax import Step, is_array_type
from jqmc._known import ELEMENTWISE

_LARGEST = 2**18  # entries in an array that is worth knowing

# These return their operands.
COPIES = frozenset(
    {"copy", "device_put", "name", "optimization_barrier", "pvary", "random_clone", "reshard"}
    | {"sharding_constraint", "stop_gradient"}
)

# These only move entries about. Each names the operands that say where, as a slice.
_NONE = slice(0)
MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice"), _NONE),
    **dict.fromkeys(("split", "squeeze", "stack", "tile", "transpose", "unstack"), _NONE),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "select_n": slice(1),
}

_ARITHMETIC = ELEMENTWISE | {"cumsum", "iota", "reduce_and", "reduce_or", "reduce_sum"}
_ARITHMETIC |= {"bitcast_convert_type", "reduce_max", "reduce_min"}

_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "and": np.bitwise_and,
    "convert_element_type": np.asarray,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "not": np.invert,
    "or": np.bitwise_or,
    "sign": np.sign,
    "sub": np.subtract,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}


def is_foldable(kind: Any) -> bool:
    """Whether this type is that of a small array of integers or booleans."""
    whole = is_array_type(kind) and isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biu"
    return whole and math.prod(kind.shape) <= _LARGEST


def known_value(value: Any, kind: Any) -> np.ndarray | None:
    return np.asarray(value, kind.dtype) if is_foldable(kind) and not is_traced(value) else None


def moves_entries(step: Step) -> bool:
    # Which of two writes to one place wins is not defined.
    return step.name in MOVES and (step.name != "scatter" or step.params["unique_indices"])


def fold(step: Step, operands: Sequence[np.ndarray], kinds: Sequence[Any]) -> list[Any]:
    """The results, of these types, of a step on known integers; or None for each."""
    if step.name in COPIES:
        return list(operands)
    if not (all(map(is_foldable, kinds)) and (step.name in _ARITHMETIC or moves_entries(step))):
        return [None] * len(kinds)
    results = evaluate(step, operands, kinds[0].shape)
    return [np.asarray(x).astype(kind.dtype) for x, kind in zip(results, kinds, strict=True)]


def move_tags(step: Step, operands: Sequence[np.ndarray], shape: Any, blank: int) -> list[Any]:
    """The results of one of the `MOVES`. An entry that comes from no operand is `blank`."""
    if step.name == "gather":
        options = {name: step.params[name] for name in ("dimension_numbers", "slice_sizes", "mode")}
        with jax.ensure_compile_time_eval():
            return [np.asarray(lax.gather(operands[0], operands[1], fill_value=blank, **options))]
    return [np.asarray(x) for x in evaluate(step, operands, shape)]


def evaluate(step: Step, operands: Sequence[np.ndarray], shape: tuple[int, ...]) -> Sequence[Any]:
    name, params = step.name, step.params
    if name in _UFUNCS:
        with np.errstate(over="ignore"):
            return [np.broadcast_to(_UFUNCS[name](*operands), shape)]
    if name == "iota":
        return [np.indices(shape)[params["dimension"]]]
    x = operands[0]
    if name == "rem" and np.all(operands[1] > 0):
        return [np.fmod(x, operands[1])]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [x.reshape(shape)]
    if name == "slice":
        strides = params["strides"] or (1,) * x.ndim
        return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "unstack":
        return list(np.moveaxis(x, params["axis"], 0))
    if name == "broadcast_in_dim" and _is_sorted(kept := params["broadcast_dimensions"]):
        new = [axis for axis in range(len(shape)) if axis not in kept]
        return [np.broadcast_to(np.expand_dims(x, new), shape)]
    with jax.ensure_compile_time_eval():
        return step.apply(*operands)


def _is_sorted(axes: Sequence[int]) -> bool:
    return list(axes) == sorted(axes)
