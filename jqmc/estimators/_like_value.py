"""An Estimate in a notebook: it converts, indexes, scales and shifts as its value does."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import is_traced
from jqmc.estimators._printing import Printed
from jqmc.estimators._signs import Signs, along_replicates
from jqmc.estimators._statistics import detached, jit_unless_numpy, namespace

if TYPE_CHECKING:
    from jqmc.estimators._result import Estimate

_NUMBERS = (int, float, complex, np.number, np.bool_, np.ndarray, jax.Array)


class Fields(NamedTuple):
    """Those of an Estimate that follow its value."""

    value: Any
    stderr: Any
    replicates: Any
    signs: Any


class LikeItsValue:
    """The operators of `Estimate`."""

    value: Any
    stderr: Any
    __array_priority__ = 200  # so that a NumPy number on the left does not drop the error bar

    def _own_fields(self) -> Fields:
        raise NotImplementedError

    def _derived(self, fields: Fields, *, index: Any = (), factor: Any = 1) -> "Estimate":
        """An Estimate with these fields, got by this index or factor, and with the same caveats."""
        raise NotImplementedError

    def __float__(self) -> float:
        return float(self._number())

    def __complex__(self) -> complex:
        return complex(self._number())

    def _number(self) -> Any:
        if not _is_array(self.value) or np.ndim(self.value):
            raise TypeError(
                f"Only a scalar Estimate is a number, got shapes {self._shapes()}. "
                "Index it, or use .value."
            )
        return self.value if is_traced(self.value) else np.asarray(self.value).item()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if dtype is not None and np.dtype(dtype) == object:  # a table of results holds them whole
            holder = np.empty((), object)
            holder[()] = self
            return holder
        array = np.array(self.value, copy=copy)
        if array.dtype == object:
            raise TypeError(f"This Estimate is no single array: {self._shapes()}. Index it first.")
        return array if dtype is None else array.astype(dtype, copy=False)

    def _shapes(self) -> Any:
        return jax.tree.map(np.shape, self.value)

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        return repr(jax.tree.map(functools.partial(Printed, spec=spec), self.value, self.stderr))

    def __bool__(self) -> bool:
        return True  # as any object is, whatever its length

    def __len__(self) -> int:
        if _is_array(self.value) and not np.ndim(self.value):
            raise TypeError("A scalar Estimate has no parts.")
        return len(self.value)

    def __iter__(self) -> Iterator[Any]:
        if isinstance(self.value, Mapping):
            return iter(self.value)
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> "Estimate":
        fields = self._own_fields()
        if _is_array(self.value):
            index = _checked_index(index, np.shape(self.value))
            return self._derived(_entries(fields, index), index=index)
        by_name = isinstance(index, str) and not isinstance(self.value, Mapping)
        if by_name and index not in _field_names(self.value):
            raise KeyError(f"The value has no part {index!r}: {self._shapes()}.")
        pick: Any = getattr if by_name else operator.getitem
        return self._derived(Fields(*(pick(field, index) for field in fields)))

    def __mul__(self, factor: Any) -> "Estimate":
        return self._changed(_times, factor, factor)

    def __truediv__(self, divisor: Any) -> "Estimate":
        with np.errstate(all="ignore"):
            inverse = namespace(divisor).divide(1, divisor) if _is_array(divisor) else None
        return self._changed(_over, divisor, inverse)

    def __add__(self, shift: Any) -> "Estimate":
        return self._changed(_plus, shift)

    def __sub__(self, shift: Any) -> "Estimate":
        return self._changed(_minus, shift)

    def __rsub__(self, minuend: Any) -> "Estimate":
        return (-self).__add__(minuend)

    def __neg__(self) -> "Estimate":
        return self * -1

    __rmul__ = __mul__
    __radd__ = __add__

    def _changed(self, change: Callable[..., Fields], number: Any, factor: Any = 1) -> "Estimate":
        if isinstance(number, LikeItsValue):
            raise TypeError(
                "Two Estimates do not combine, since their errors may be correlated. Return the "
                "combination from one integrand, or use jqmc.estimate_function."
            )
        if not _is_array(number):
            return NotImplemented

        def of_one_array(*arrays: Any) -> Fields:
            own = number
            if namespace(*arrays) is np and isinstance(own, jax.Array) and not is_traced(own):
                own = np.asarray(own)  # NumPy's float64 must not be rounded to JAX's float32
            return change(Fields(*arrays), float(own) if isinstance(own, int) else own)

        with np.errstate(all="ignore"):
            changed = jax.tree.map(of_one_array, *self._own_fields())
        fields = unzipped(self.value, changed)
        return self._derived(Fields(*fields), factor=factor)


def unzipped(like: Any, tuples: Any) -> Any:
    """A tuple of pytrees, from a pytree `like` this one with a tuple in place of each leaf."""
    structure: Any = jax.tree.structure(like)
    return tuple(map(structure.unflatten, zip(*structure.flatten_up_to(tuples), strict=True)))


def _is_array(x: Any) -> bool:
    return isinstance(x, _NUMBERS)


def _field_names(node: Any) -> list[str]:
    if dataclasses.is_dataclass(node):
        return [field.name for field in dataclasses.fields(node)]
    return list(getattr(node, "_fields", ()))


def _checked_index(index: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """`index` as a tuple. NumPy tries it first, since JAX would clamp one that is out of range."""
    parts = index if isinstance(index, tuple) else (index,)
    parts = tuple(
        np.asarray(x) if isinstance(x, list | jax.Array) and not is_traced(x) else x for x in parts
    )
    if any(isinstance(x, str) for x in parts):
        raise KeyError(f"The value is an array of shape {shape}, and has no part {index!r}.")
    if not any(map(is_traced, parts)):
        np.broadcast_to(False, shape)[parts]
    return parts


def _entries(fields: Fields, index: tuple[Any, ...]) -> Fields:
    rest = () if any(x is Ellipsis for x in index) else (Ellipsis,)

    def picked(x: Any, *whole: slice) -> Any:
        if any(map(is_traced, index)):
            return jnp.asarray(x).at[*index, *rest, *whole].get(mode="fill", fill_value=np.nan)
        return (x if isinstance(x, jax.Array) else np.asarray(x))[*index, *rest, *whole]

    stacks = (picked(x, slice(None)) for x in _replicates_last(fields))
    replicates, signs = (namespace(x).moveaxis(x, -1, 0) for x in stacks)
    return Fields(picked(fields.value), picked(fields.stderr), replicates, signs)


@jit_unless_numpy
def _replicates_last(fields: Fields) -> list[Any]:
    def moved(axis: int, *stacks: Any) -> list[Any]:
        return [namespace(x).moveaxis(x, axis, -1) for x in stacks]

    return along_replicates(moved, fields.value, fields.replicates, fields.signs)


def _mapped(operation: Callable[..., Any], scales: bool, fields: Fields, number: Any) -> Fields:
    """The fields of one array after `operation(x, number)`, which scales or shifts."""
    xp, before = namespace(*fields, number), np.shape(fields.value)
    shape = np.broadcast_shapes(before, np.shape(number))
    number = xp.broadcast_to(number, shape) if np.ndim(number) else number

    def wide(x: Any) -> Any:
        return xp.broadcast_to(x, shape)

    def distance(x: Any) -> Any:
        return operation(wide(x), abs(number)) if scales else wide(x)

    value, stderr = operation(wide(fields.value), number), distance(fields.stderr)
    size, epsilon = detached(abs(value)), float(jnp.finfo(value.dtype).eps)
    if not scales:  # a large shift rounds the value
        stderr = xp.where(stderr < epsilon / 2 * size, epsilon / 2 * size, stderr)

    def stacks(axis: int, replicates: Any, stacked: Any) -> list[Any]:
        values, added = xp.moveaxis(replicates, axis, 0), len(shape) - len(before)
        values = values.reshape(len(values), *[1] * added, *before)
        values = operation(values, number[None] if np.ndim(number) else number)
        signs = Signs.of(xp.moveaxis(stacked, axis, 0))
        signs = signs._replace(seen=wide(signs.seen), rounding=signs.rounding_in(stacked.dtype))
        signs = signs.scaled(distance)
        flips = xp.real(number) < 0 if scales else False
        signs = signs._replace(
            seen=signs.seen.astype(signs.size.dtype),
            size=xp.maximum(signs.size, size),
            above=xp.where(flips, signs.below, signs.above),
            below=xp.where(flips, signs.above, signs.below),
        )
        # A batch from `vmap` keeps its layout.
        return [
            xp.moveaxis(x, 0, 0 if added else axis) for x in (values, detached(signs.stacked()))
        ]

    return Fields(
        value, stderr, *along_replicates(stacks, fields.value, fields.replicates, fields.signs)
    )


_times = jit_unless_numpy(functools.partial(_mapped, operator.mul, True))
_over = jit_unless_numpy(functools.partial(_mapped, operator.truediv, True))
_plus = jit_unless_numpy(functools.partial(_mapped, operator.add, False))
_minus = jit_unless_numpy(functools.partial(_mapped, operator.sub, False))
