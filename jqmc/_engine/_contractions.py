"""Sums of outer products, computed as matrix products.

Derivatives are full of them: the Jacobian of 200 payoffs in 49 volatilities is, for each point, the
200 slopes in the price times the price's 49 derivatives. Summed over the points as a matrix
product, that array is never made.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._jax import Graph, Step, is_array_type
from jqmc._known import ELEMENTWISE

_DEEPEST = 24  # steps to look back through
_LEAST_SAVING = 4  # each factor must be this many times smaller than their product

Values = Callable[[int], Any]  # from a slot to its value
Plan = Callable[[Values], Any]


class Contractions:
    """Knows along which axes each result of some steps only repeats itself."""

    def __init__(self, graph: Graph, steps: Sequence[Step]) -> None:
        self.graph = graph
        self.made_by = {step.outputs[0]: step for step in steps if len(step.outputs) == 1}
        self.readers = collections.Counter(slot for step in steps for slot in step.inputs)
        self.varying: dict[int, frozenset[int]] = {}
        for slot, step in self.made_by.items():
            if step.name in ELEMENTWISE:
                self.varying[slot] = frozenset().union(*map(self._axes, step.inputs))
            elif (places := self._places(slot)) is not None:
                self.varying[slot] = frozenset(places[axis] for axis in self._axes(step.inputs[0]))

    def plan(self, slot: int, axes: tuple[int, ...]) -> Plan | None:
        """A function that sums the slot over `axes`, and keeps them with length 1; or None."""
        return self._search(slot, axes, 0, True)

    def _search(self, slot: int, axes: tuple[int, ...], depth: int, whole: bool) -> Plan | None:
        """`plan`. In a mere part of a sum, only an outer product counts as a find."""
        if slot not in self.made_by or depth > _DEEPEST or not self._axes(slot).issuperset(axes):
            return None
        found = self._look_inside(slot, axes, depth + 1, whole)
        if found is None and whole:
            found = self._small_sum(slot, slot, axes)
        if found is None:
            return None
        return lambda value: jnp.broadcast_to(found(value), self._summed_shape(slot, axes))

    def _look_inside(
        self, slot: int, axes: tuple[int, ...], depth: int, whole: bool
    ) -> Plan | None:
        step = self.made_by[slot]
        if (places := self._places(slot)) is not None:
            source = {place: axis for axis, place in places.items()}
            inner = self._search(step.inputs[0], tuple(source[axis] for axis in axes), depth, whole)
            summed = self._summed_shape(slot, axes)
            return None if inner is None else lambda value: _placed(inner(value), places, summed)
        if step.name in ("neg", "add", "add_any", "sub"):
            return self._part_by_part(step, axes, depth)
        if step.name not in ("mul", "div"):
            return None
        for body, factor in [step.inputs, step.inputs[::-1]][: 1 + (step.name == "mul")]:
            if self._axes(factor).isdisjoint(axes):
                plan = self._search(body, axes, depth, whole)
                return plan and functools.partial(self._scaled, step.name, plan, factor)
        left, right = step.inputs
        sizes = [self._size(each) * _LEAST_SAVING for each in step.inputs]
        shared = self._axes(left) & self._axes(right)
        if step.name == "mul" and max(sizes) <= self._size(slot) and shared.issuperset(axes):
            return lambda value: self._product(slot, axes, value)
        return None

    def _part_by_part(self, step: Step, axes: tuple[int, ...], depth: int) -> Plan | None:
        """The sum of a sum, if one part is an outer product.

        Two plain arrays stay together: their difference may be exact where that of their sums
        would not be.
        """
        # Through values that are read twice, the number of paths could double at every step.
        if any(
            self.readers[part] > 1 and self._size(part) == self._size(step.outputs[0])
            for part in step.inputs
        ):
            return None
        found = [self._search(part, axes, depth, False) for part in step.inputs]
        if not any(found):
            return None
        parts = [
            plan or self._small_sum(part, step.outputs[0], axes)
            for plan, part in zip(found, step.inputs, strict=True)
        ]
        return (lambda value: step.apply(*(f(value) for f in parts))[0]) if all(parts) else None

    def _scaled(self, name: str, plan: Plan, factor: int, value: Values) -> jax.Array:
        scale = jnp.multiply if name == "mul" else jnp.divide
        return scale(plan(value), self._compact(factor, value))

    def _small_sum(self, part: int, slot: int, axes: tuple[int, ...]) -> Any:
        """Like `plan`, for the slot or a part of it that mostly repeats itself."""
        small = self._size(part) * _LEAST_SAVING <= math.prod(self._shape(slot))
        if not (small and self._axes(part).issuperset(axes)):
            return None
        summed = self._summed_shape(slot, axes)
        return lambda value: jnp.broadcast_to(
            self._compact(part, value).sum(axes, keepdims=True), summed
        )

    def _product(self, slot: int, axes: tuple[int, ...], value: Values) -> jax.Array:
        operands: list[Any] = []
        for factor in self.made_by[slot].inputs:
            own = sorted(self._axes(factor))
            shape = [self._shape(slot)[axis] for axis in own]
            operands += [self._compact(factor, value).reshape(shape), own]
        kept = sorted(self._axes(slot) - set(axes))
        summed = self._summed_shape(slot, axes)
        product = jnp.einsum(*operands, kept, precision="highest")
        return lax.broadcast_in_dim(product, summed, kept)

    def _compact(self, slot: int, value: Values, depth: int = 0) -> Any:
        """The slot's value, with length 1 along the axes on which it repeats itself."""
        varying, step = self._axes(slot), self.made_by.get(slot)
        shape = tuple(n if axis in varying else 1 for axis, n in enumerate(self._shape(slot)))
        if step is None or shape == self._shape(slot):
            return value(slot)
        if depth > _DEEPEST // 3:  # each level may branch
            return lax.slice(value(slot), (0,) * len(shape), shape)
        inputs = [self._compact(each, value, depth + 1) for each in step.inputs]
        if (places := self._places(slot)) is not None:
            return _placed(inputs[0], places, shape)
        return step.apply(*(jnp.broadcast_to(x, shape) for x in inputs))[0]

    def _places(self, slot: int) -> dict[int, int] | None:
        """If the slot only moves or repeats an array: where each of that one's long axes goes."""
        step = self.made_by[slot]
        if step.name not in ("broadcast_in_dim", "transpose", "squeeze", "reshape"):
            return None
        before, after = self._long_axes(step.inputs[0]), self._long_axes(slot)
        if step.name == "broadcast_in_dim":
            return {axis: step.params["broadcast_dimensions"][axis] for axis in before}
        if step.name == "transpose":
            return {axis: step.params["permutation"].index(axis) for axis in before}
        same = list(before.values()) == list(after.values())
        plain = step.name == "squeeze" or step.params["dimensions"] is None
        return dict(zip(before, after, strict=True)) if same and plain else None

    def _shape(self, slot: int) -> tuple[int, ...]:
        kind = self.graph.types[slot]
        return kind.shape if is_array_type(kind) else ()

    def _summed_shape(self, slot: int, axes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(1 if axis in axes else n for axis, n in enumerate(self._shape(slot)))

    def _long_axes(self, slot: int) -> dict[int, int]:
        return {axis: length for axis, length in enumerate(self._shape(slot)) if length != 1}

    def _axes(self, slot: int) -> frozenset[int]:
        """Those along which the slot may vary."""
        return self.varying[slot] if slot in self.varying else frozenset(self._long_axes(slot))

    def _size(self, slot: int) -> int:
        return math.prod(self._shape(slot)[axis] for axis in self._axes(slot))


def _placed(x: jax.Array, places: dict[int, int], shape: tuple[int, ...]) -> jax.Array:
    """Move the axes of `x` to their `places`, drop its others, and repeat it to fill `shape`."""
    order = sorted(places, key=lambda axis: places[axis])
    others = [axis for axis in range(jnp.ndim(x)) if axis not in places]
    moved = jnp.transpose(x, order + others).reshape([x.shape[axis] for axis in order])
    return lax.broadcast_in_dim(moved, shape, sorted(places.values()))
