"""The inputs of a sensitivity analysis: their coordinates, their names, and the runs they need."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import check_int
from jqmc.pointsets._base import PointSet, check_point_set

Groups = Iterable[Iterable[int]] | Mapping[str, Iterable[int]]


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What gets an index: each of the `dim` coordinates of f, or each group of them."""

    dim: int
    groups: tuple[tuple[int, ...], ...]
    second_order: bool = False

    @property
    def count(self) -> int:
        return len(self.groups)

    @property
    def members(self) -> np.ndarray:
        """Booleans of shape (count, dim)."""
        members = np.zeros((self.count, self.dim), bool)
        for row, group in zip(members, self.groups, strict=True):
            row[list(group)] = True
        return members

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two inputs of each second-order index that is wanted."""
        first, second = np.triu_indices(self.count if self.second_order else 0, 1)
        return first, second

    @property
    def runs(self) -> int:
        """How many evaluations a point costs."""
        return 2 + self.count * (1 + self.second_order)

    def mixed(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The runs a, b, each aⱼ and perhaps each bⱼ, from arrays with a first axis of `dim`."""
        none = np.zeros((1, self.dim), bool)
        from_b = np.vstack([none, ~none, self.members, ~self.members])[: self.runs]
        return jnp.where(from_b.reshape(from_b.shape + (1,) * (a.ndim - 1)), b[None], a[None])

    def design(self, u: jax.Array) -> jax.Array:
        """The runs of one point, of shape (runs, dim)."""
        return self.mixed(u[: self.dim], u[self.dim :])

    def changes(self, values: jax.Array) -> jax.Array:
        """f(aⱼ) - f(a) and perhaps f(bⱼ) - f(b), from the runs' values along a last axis."""
        split = 2 + self.count
        both = values[..., 2:split] - values[..., :1], values[..., split:] - values[..., 1:2]
        return jnp.concatenate(both, axis=-1)


def check_sobol_inputs(
    ps: PointSet, groups: Any, second_order: Any, names: Any
) -> tuple[Inputs, tuple[str, ...]]:
    if check_point_set(ps).dim % 2:
        raise ValueError(
            f"ps must have twice as many coordinates as f takes, got dim={ps.dim}. "
            f"For {ps.dim} inputs use a set of dimension {2 * ps.dim}."
        )
    if not isinstance(second_order, bool | np.bool_):
        raise TypeError(f"second_order must be True or False at trace time, got {second_order!r}.")
    inputs, names = check_inputs(ps.dim // 2, groups, names, f" (half of ps.dim={ps.dim})")
    if second_order and (shared := _repeated(j for group in inputs.groups for j in group)):
        raise ValueError(
            f"second_order needs groups that do not overlap, but coordinate {shared[0]} is in "
            "several. Merge those groups, or take it out of all but one."
        )
    return dataclasses.replace(inputs, second_order=bool(second_order)), names


def check_inputs(
    dim: int, groups: Any, names: Any, origin: str = ""
) -> tuple[Inputs, tuple[str, ...]]:
    """The inputs and their names. `origin` tells the user where `dim` comes from."""
    extent, each = f"f has {dim} coordinates{origin}", "group"
    if isinstance(groups, Mapping):
        if names is not None:
            raise ValueError("The keys of groups are the names already. Leave out names.")
        names, groups = list(groups), list(groups.values())
    if groups is None:
        groups, each = [[j] for j in range(dim)], f"coordinate, and {extent}"
    listed = _as_list("groups", groups, "a list of lists of coordinates, such as [[0, 1], [2]]")
    if not listed:
        raise ValueError("groups must not be empty. Pass None for an index of each coordinate.")
    checked = tuple(_check_group(k, group, dim, extent) for k, group in enumerate(listed))
    if twice := _repeated(checked):
        raise ValueError(f"groups lists the group {list(twice[0])} twice.")
    if names is None:
        names = [_default_name(group) for group in checked]
    names = tuple(map(str, _as_list("names", names, "a list of strings")))
    if len(names) != len(checked):
        raise ValueError(
            f"names must have {len(checked)} entries, one for each {each}; got {len(names)}."
        )
    if same := _repeated(names):
        raise ValueError(f"names must all differ, but {same[0]!r} is there more than once.")
    return Inputs(dim, checked), names


def _check_group(k: int, group: Any, dim: int, extent: str) -> tuple[int, ...]:
    name = f"group {k} of groups"
    if isinstance(group, set | frozenset):
        group = list(group)
    listed = _as_list(name, group, "a list of coordinates, as in groups=[[0, 1], [2]]")
    coordinates = [check_int(f"A coordinate in {name}", j, 0) for j in listed]
    if not coordinates:
        raise ValueError(f"{name} is empty. Give it a coordinate, or leave it out.")
    if max(coordinates) >= dim:
        raise ValueError(f"{name} has coordinate {max(coordinates)}, counted from 0, but {extent}.")
    if twice := _repeated(coordinates):
        raise ValueError(f"{name} lists coordinate {twice[0]} twice.")
    return tuple(sorted(coordinates))


def _as_list(name: str, value: Any, wanted: str) -> list[Any]:
    # A set has no order, so the indices would not be known to belong to their names.
    ordered = isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset)
    if not ordered or getattr(value, "ndim", 1) == 0:
        raise TypeError(f"{name} must be {wanted}; got {value!r}.")
    return list(value)


def _repeated(items: Iterable[Any]) -> list[Any]:
    return [item for item, count in Counter(items).items() if count > 1]


def _default_name(group: tuple[int, ...]) -> str:
    if len(group) > 2 and group[-1] - group[0] == len(group) - 1:
        return f"u[{group[0]}:{group[-1] + 1}]"
    return f"u[{','.join(map(str, group))}]"
