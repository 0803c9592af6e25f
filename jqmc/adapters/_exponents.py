"""Running a program so that its products of exponentials neither overflow nor underflow.

Far out on an infinite range, exp(x) * pdf(x) is ∞ × 0. To call that 0 would hide true NaNs, and the
mass of exp(0.99 x) * exp(-x). So exponentials and powers are also followed as factor × exp(log),
and where two of them meet in a product or a quotient, their logs are added first. Every other step
stays as it is.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._checks import is_traced
from jqmc._jax import Graph, Step, is_array_type, trace
from jqmc._known import names

_MOVES = names("broadcast_in_dim convert_element_type reshape rev slice squeeze transpose")
_GROWING = names("cosh exp expm1 sinh")
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2}
_ARITHMETIC = names("abs add div integer_pow max min mul neg reduce_prod reduce_sum select_n sub")
_FOLLOWED = _MOVES | _ARITHMETIC | set(_POWERS)
_PURE = {4: 20.0, 8: 40.0}  # by the bytes in a float: beyond this, cosh x is exp(x) / 2


class _Scaled(NamedTuple):
    """factor × exp(log). Both have the shape of the value."""

    factor: jax.Array
    log: jax.Array

    def value(self) -> jax.Array:
        half = jnp.exp(self.log / 2)  # the whole may be out of range where the value is not
        return self.factor * half * half


def with_exponents_added(f: Callable[[jax.Array], Any], x: jax.Array) -> Any:
    """f(x), which returns arrays. A concrete x gets a plain call, since f may rely on its value."""
    if not is_traced(x):
        return f(x)
    graph, closed_over, structure = trace(f, x)
    values = {**graph.constants, **dict(zip(graph.inputs, [x, *closed_over], strict=True))}
    scaled: dict[int, _Scaled] = {}
    zeros, needed = _literal_zeros(graph), _needed_forms(graph)

    def form(slot: int) -> _Scaled:
        if slot in scaled:
            return scaled[slot]
        value = jnp.asarray(values[slot], graph.types[slot].dtype)
        return _Scaled(value, jnp.full_like(value, _least_log(value) if slot in zeros else 0))

    for step in graph.steps:
        operands = [values[slot] for slot in step.inputs]
        if needed.keys() & step.outputs:
            (slot,) = step.outputs
            scaled[slot] = _follow(step, operands, form)
            if needed[slot]:
                values[slot] = scaled[slot].value()
                continue
        values.update(zip(step.outputs, step.apply(*operands), strict=True))
    return structure.unflatten([values[slot] for slot in graph.outputs])


def _literal_zeros(graph: Graph) -> set[int]:
    """As in `sum` and `where`. Unlike a 0 that was computed, these cannot have underflowed."""
    literals = {slot: x for slot, x in graph.constants.items() if not isinstance(x, jax.Array)}
    zeros = {slot for slot, x in literals.items() if not np.asarray(x).any()}
    for step in graph.steps:
        if step.name in _MOVES and step.inputs[0] in zeros:
            zeros.update(step.outputs)
    return zeros


def _needed_forms(graph: Graph) -> dict[int, bool]:
    """The slots to follow, and for each whether two scaled values meet in it."""
    meets: dict[int, bool] = {}
    for step in graph.steps:
        kinds = [graph.types[slot] for slot in step.outputs]
        if not kinds or not all(
            is_array_type(x) and x.dtype in (np.float32, np.float64) for x in kinds
        ):
            continue
        count = sum(slot in meets for slot in step.inputs)
        if (count and step.name in _FOLLOWED) or _may_overflow(step, kinds):
            meets[step.outputs[0]] = count == 2 and step.name in ("mul", "div")
    needed = {slot for slot, meet in meets.items() if meet}
    for step in reversed(graph.steps):
        if needed.intersection(step.outputs) and step.name not in _GROWING:
            needed.update(meets.keys() & step.inputs)
    return {slot: meets[slot] for slot in needed}


def _may_overflow(step: Step, kinds: list[Any]) -> bool:
    if step.name == "integer_pow":  # of a square, as far out as 1 / epsilon
        info = np.finfo(kinds[0].dtype)
        return 2 * step.params["y"] * info.nmant > info.maxexp
    return step.name in _GROWING or step.name == "pow"


def _follow(step: Step, operands: list[Any], form: Callable[[int], _Scaled]) -> _Scaled:
    """The scaled form of the step's result. Scales that are merely chosen have no derivative."""
    name = step.name

    def apply(*values: Any) -> jax.Array:
        return step.apply(*values)[0]

    if name == "exp":
        x = jnp.asarray(operands[0])
        return _Scaled(jnp.ones_like(x), jnp.maximum(x, _least_log(x)))
    if name in _GROWING:
        x = jnp.asarray(operands[0])
        size = lax.stop_gradient(x if name == "expm1" else jnp.abs(x))
        log = jnp.maximum(size - _PURE[size.dtype.itemsize], 0)
        return _Scaled(apply(jnp.where(x < 0, x + log, x - log)), log)
    if name == "select_n":
        cases = zip(*map(form, step.inputs[1:]), strict=True)
        return _Scaled(*(apply(operands[0], *each) for each in cases))

    a = form(step.inputs[0])
    if name in _MOVES:
        return _Scaled(apply(a.factor), apply(a.log))
    if name in ("abs", "neg"):
        return _Scaled(apply(a.factor), a.log)
    if name in ("pow", "integer_pow", *_POWERS):
        power = operands[1] if name == "pow" else _POWERS.get(name) or step.params["y"]
        a = _fit_for_power(a, power)
        return _Scaled(*jnp.broadcast_arrays(apply(a.factor, *operands[1:]), a.log * power))
    if name == "reduce_prod":
        axes = step.params["axes"]
        a = _fit_for_power(a, math.prod(a.log.shape[axis] for axis in axes))
        return _Scaled(apply(a.factor), a.log.sum(axes))
    if name == "reduce_sum":
        axes = step.params["axes"]
        top = lax.stop_gradient(a.log).max(axes, keepdims=True, initial=_least_log(a.log))
        return _Scaled(apply(a.factor * jnp.exp(a.log - top)), top.squeeze(axes))

    b = form(step.inputs[1])
    if name in ("mul", "div"):
        a, b = _fit_for_product(a), _fit_for_product(b)
        return _Scaled(apply(a.factor, b.factor), a.log + b.log if name == "mul" else a.log - b.log)
    top = lax.stop_gradient(jnp.maximum(a.log, b.log))
    x, y = (each.factor * jnp.exp(each.log - top) for each in (a, b))
    if name in ("add", "sub"):
        return _Scaled(apply(x, y), top)
    first = (x > y if name == "max" else x < y) | jnp.isnan(x)
    return _Scaled(*(jnp.where(first, *pair) for pair in zip(a, b, strict=True)))


def _least_log(x: Any) -> float:
    """Stands for the log of 0, and stays finite in a sum or a multiple."""
    return -float(jnp.finfo(x.dtype).max) / 1024


def _limit(x: jax.Array) -> float:
    return 2.0 ** (jnp.finfo(x.dtype).maxexp // 3)


def _fit_for_product(x: _Scaled) -> _Scaled:
    """The same value, with a factor whose square is in range."""
    size, limit = jnp.abs(lax.stop_gradient(x.factor)), _limit(x.factor)
    large, small = size > limit, size < 1 / limit
    factor = x.factor * jnp.where(large, limit**-2, jnp.where(small, limit**2, 1))
    shift = 2 * math.log(limit)
    return _Scaled(factor, x.log + jnp.where(large, shift, jnp.where(small, -shift, 0)))


def _fit_for_power(x: _Scaled, power: Any) -> _Scaled:
    """The same value, with a factor whose power is in range."""
    size = jnp.abs(lax.stop_gradient(x.factor))
    log = jnp.log(size)
    moved = jnp.isfinite(log) & (jnp.abs(log * power) > math.log(_limit(size)))
    return _Scaled(x.factor / jnp.where(moved, size, 1), x.log + jnp.where(moved, log, 0))
