"""Frozen dataclasses that pass through JAX's transformations."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that belongs to the tree's structure. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree node.

    Unflattening bypasses the constructor, so `__post_init__` never sees a placeholder. The
    class is part of the structure, so two classes with the same fields never compare equal.
    """
    inherits_repr = cls.__repr__ is not object.__repr__
    fields = dataclasses.fields(
        dataclasses.dataclass(frozen=True, eq=False, repr=not inherits_repr)(cls)  # type: ignore[arg-type]
    )
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if not field.metadata.get("static")]
    keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        structure = (cls.__qualname__, *(getattr(node, name) for name in fixed))
        return [getattr(node, name) for name in leaves], structure

    def flatten_with_keys(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> T:
        node = object.__new__(cls)
        node.__dict__.update(zip([*fixed, *leaves], [*structure[1:], *children], strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
