"""Telling whether the user's objects have changed since a program was traced from them."""

import enum
import functools
import hashlib
import inspect
import logging
import struct
import types
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jqmc._checks import is_traced

_VALUES = (type(None), bool, int, str, bytes, range, types.EllipsisType)
# As under `jit`, what a function, a class or a module refers to is not followed. A logger leads
# to every other logger and to open files, and has no bearing on a result.
_NOT_FOLLOWED = (types.FunctionType, type, types.ModuleType, enum.Enum, np.ufunc, logging.Logger)
_POINTER_SIZE = struct.calcsize("P")


class Snapshot(NamedTuple):
    """What some objects held at one moment. It keeps none of the user's objects alive."""

    contents: list[Any]
    can_change: bool


def take_snapshot(objects: Iterable[Any]) -> Snapshot | None:
    """Record all that `objects` hold, at any depth; None if that is a tracer or cannot be read."""
    contents: list[Any] = []
    # Holding each object until the end keeps its id from passing to another.
    visited: dict[int, tuple[int, Any]] = {}
    pending = list(objects)
    try:
        while pending:
            item = pending.pop()
            if is_traced(item):
                return None
            if (token := _constant_token(item)) is not None:
                contents.append(token)
            elif isinstance(item, jax.tree_util.PyTreeDef):
                pending += _static_fields(item)
            elif isinstance(item, tuple) and not type(item).__dictoffset__:
                contents.append((weakref.ref(type(item)), len(item)))
                pending += item
            elif id(item) in visited:
                contents.append(("visited", visited[id(item)][0]))
            else:
                visited[id(item)] = (len(visited), item)
                parts = _parts(item)
                contents.append((weakref.ref(type(item)), len(parts)))
                pending += parts
    except Exception:  # each type that cannot be read refuses in its own way
        return None
    return Snapshot(contents, can_change=bool(visited))


def _constant_token(item: Any) -> Any:
    """Something to compare in place of an item that does not change; None for other items."""
    kind = type(item)
    if kind in _VALUES or isinstance(item, np.dtype):
        return kind, item
    if kind in (float, complex):
        return kind, repr(item)  # NaN equals itself, and -0.0 differs from 0.0
    if kind is object or (kind is types.BuiltinFunctionType and inspect.ismodule(item.__self__)):
        return kind, item
    if isinstance(item, (jax.Array, *_NOT_FOLLOWED)) or _is_jax_constant(item):
        try:
            # The id comes first, so that two arrays are never compared entry by entry.
            return id(item), weakref.ref(item)
        except TypeError:
            return id(item), item
    return None


def _is_jax_constant(item: Any) -> bool:
    """Whether this is a jitted function, a mesh, a device or the like."""
    return (
        str(type(item).__module__).partition(".")[0] in ("jax", "jaxlib")
        and not isinstance(item, jax.tree_util.PyTreeDef | np.ndarray | int | float | complex)
        # A Partial, and the box that it puts around a functools.partial, hold the user's objects.
        and not hasattr(item, "keywords")
        and jax.tree_util.all_leaves([item])
    )


def _parts(item: Any) -> list[Any]:
    """Everything that `item` holds directly."""
    kind = type(item)
    if kind is list:
        return list(item)
    if kind in (dict, types.MappingProxyType):
        return _keys_and_values(item)
    if kind is types.MethodType:
        return [item.__func__, item.__self__]
    if kind is types.BuiltinFunctionType:
        return [item.__qualname__, item.__self__]
    parts = _keys_and_values(vars(item)) if kind.__dictoffset__ else []
    if isinstance(item, np.ndarray | np.generic):
        return [*parts, item.dtype, item.shape, _entries(np.asarray(item))]
    if isinstance(item, functools.partial):
        return [*parts, item.func, item.args, item.keywords]
    if not isinstance(item, dict) and not jax.tree_util.all_leaves([item]):
        # A node says what it consists of. Its slots may hold more, such as the current trace.
        children, structure = jax.tree.flatten(item, is_leaf=lambda node: node is not item)
        return [*parts, structure, *children]
    slots = list(_slots(kind))
    for slot in slots:
        try:
            parts += [slot.__name__, slot.__get__(item)]
        except AttributeError:  # not yet assigned
            continue
    return parts + _pickled_parts(item) if _has_native_state(kind, len(slots)) else parts


def _static_fields(structure: Any) -> list[Any]:
    """The class and the static data of a tree's root, and the structures of its children."""
    node, children = structure.node_data(), structure.children()
    if node is not None and node[0] is dict:  # its keys come as a list, which could change
        node = (dict, tuple(node[1]))
    return [node, *children, len(children)]


def _keys_and_values(mapping: Any) -> list[Any]:
    return [part for pair in mapping.items() for part in pair]


def _entries(array: np.ndarray) -> Any:
    if array.dtype.hasobject:
        return array.tolist()
    return hashlib.sha256(array.tobytes()).digest()


def _slots(kind: type) -> Iterator[types.MemberDescriptorType]:
    for base in kind.__mro__:
        if "__slots__" in vars(base):
            yield from (x for x in vars(base).values() if isinstance(x, types.MemberDescriptorType))


def _has_native_state(kind: type, slots: int) -> bool:
    """Whether instances are larger than their attributes explain, as those of a C type are."""
    pointers = slots + (kind.__dictoffset__ > 0) + (kind.__weakrefoffset__ > 0)
    explained = object.__basicsize__ + pointers * _POINTER_SIZE
    return kind.__itemsize__ > 0 or kind.__basicsize__ > explained


def _pickled_parts(item: Any) -> list[Any]:
    """What a set, a deque, a date or another C type would hand to `pickle`."""
    recipe = item.__reduce_ex__(4)
    if isinstance(recipe, str):  # the name of a global, such as a cached function
        return [recipe, id(item)]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]
