"""Which Python numbers in a pytree are the settings of a module, and so cannot be traced.

A container or a record holds data, and its numbers are traced. A module, such as a layer of a
network, also holds numbers that its Python code branches on or uses as sizes, and nothing marks
them as static. Its settings are:

- its bools;
- its integers, except in a field that is declared as a float or an array;
- its floats, if it also holds a bool or if they are infinite. Dropout needs no key if it can see
  that its rate is 0, and max pooling has a gradient only if it can see that it starts from -inf.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike

_FLOAT_ANNOTATIONS = (float, jax.Array, ArrayLike, "float", "jax.Array", "Array", "ArrayLike")


class Module(NamedTuple):
    """Where a module's own leaves are, among those of the whole tree."""

    leaves: list[int]
    declared_floats: set[int]
    is_part: bool  # of another module


def find_modules(structure: Any) -> list[Module]:
    """The modules in a tree with this structure."""
    modules: list[Module] = []

    def visit(node: Any, first: int, owner: Module | None, inside_module: bool) -> None:
        if node.node_data() is None:
            if owner is not None:
                owner.leaves.append(first)
            return
        kind = node.node_data()[0]
        if _is_module(kind):
            owner = Module([], set(_declared_floats(node, first)), inside_module)
            modules.append(owner)
        elif not issubclass(kind, tuple | list | dict):
            owner = None
        for child in node.children():
            visit(child, first, owner, inside_module or owner is not None)
            first += child.num_leaves

    visit(structure, 0, None, False)
    return modules


def find_settings(module: Module, leaves: Sequence[Any]) -> list[int]:
    """The positions of the module's settings in `leaves`."""
    has_switch = any(type(leaves[i]) is bool for i in module.leaves)

    def is_setting(i: int) -> bool:
        kind = type(leaves[i])
        if kind is float or (kind is int and i in module.declared_floats):
            return has_switch or math.isinf(leaves[i])
        return kind in (bool, int)

    return list(filter(is_setting, module.leaves))


def _is_module(kind: type) -> bool:
    """Whether nodes of this class can be called, or a framework builds it with a metaclass."""
    if issubclass(kind, tuple | list | dict | functools.partial):
        return False
    if kind.__module__.startswith("jqmc."):  # our own classes mark what is static
        return False
    has_call = any("__call__" in vars(base) for base in kind.__mro__)
    return has_call or type(kind) not in (type, abc.ABCMeta)


def _declared_floats(node: Any, first: int) -> Iterator[int]:
    """The positions of the fields like `spot: float`, where 100 stands for 100.0."""
    kind = node.node_data()[0]
    if not dataclasses.is_dataclass(kind):
        return
    fields = [field for field in dataclasses.fields(kind) if not field.metadata.get("static")]
    if len(fields) != len(node.children()):  # it has its own way to flatten
        return
    for field, child in zip(fields, node.children(), strict=True):
        if field.type in _FLOAT_ANNOTATIONS:
            yield from range(first, first + child.num_leaves)
        first += child.num_leaves
