"""The user's `params`, split into the floats to differentiate and the leaves to hold fixed."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._pytree import pytree, static
from jqmc._settings import find_modules, find_settings

_SWITCHES = ("inference", "deterministic")  # as Equinox and Flax name them


@pytree
class Parameters:
    """`params` in two parts.

    Attributes:
        free: The tree with None in place of every fixed leaf. Gradients have this structure.
        fixed: The fixed leaves by position, apart from the Python numbers.
        numbers: The positions and values of those, which stay known at trace time.
        structure: That of the whole tree.
    """

    free: Any
    fixed: dict[int, Any]
    numbers: tuple[tuple[int, Any], ...] = static()
    structure: Any = static()

    def whole(self, free: Any) -> Any:
        """The user's tree with these values for its free leaves.

        Call it right where the user's function is called. A module that updates its own state,
        such as a count of random draws, may do so only under the trace in which it was built.
        """
        fixed, values = self.fixed | dict(self.numbers), iter(jax.tree.leaves(free))
        return self.structure.unflatten(
            fixed[i] if i in fixed else next(values) for i in range(self.structure.num_leaves)
        )

    def free_part(self, tree: Any) -> Any:
        """Put None at the fixed leaves of a tree like `params`. Other trees stay as they are."""
        leaves, structure = jax.tree.flatten(tree)
        if structure != self.structure:
            return tree
        fixed = self.fixed | dict(self.numbers)
        return self.structure.unflatten(None if i in fixed else x for i, x in enumerate(leaves))


def check_params(params: Any) -> Parameters:
    """Split `params`. A bare Python integer, such as a spot of 100, counts as a float."""
    structure: Any
    named, structure = jax.tree.flatten_with_path(params)
    if not named:
        raise ValueError(f"params must hold at least one number, got {params!r}.")
    leaves = [leaf for _, leaf in named]
    free = [_as_float(path, leaf) for path, leaf in named]
    for module in find_modules(structure):
        # A Python float may be a setting: the -inf that max pooling starts from, or the rate of a
        # dropout layer, which is known by its switch. A flag of the user's own freezes nothing.
        switched = any(getattr(named[i][0][-1], "name", "") in _SWITCHES for i in module.leaves)
        settings = [
            i
            for i in (find_settings(module, leaves) if module.is_part else [])
            if switched or math.isinf(leaves[i])
        ]
        integers = [i for i in module.leaves if _is_plain_integer(leaves[i])]
        for i in {*settings, *(set(integers) - module.declared_floats)}:
            free[i] = None
    if all(leaf is None for leaf in free):
        path, leaf = named[0]
        raise TypeError(
            f"params holds nothing to differentiate: params{jax.tree_util.keystr(path)} must be a "
            f"real float, got {leaf!r}. Pass floats or float arrays, alone or in a pytree."
        )
    fixed = {i: leaf for i, leaf in enumerate(leaves) if free[i] is None}
    numbers = tuple((i, fixed.pop(i)) for i in list(fixed) if type(fixed[i]) in (bool, int, float))
    return Parameters(structure.unflatten(free), fixed, numbers, structure)


def _as_float(path: Any, leaf: Any) -> Any:
    """The leaf as something to differentiate, or None."""
    if isinstance(leaf, int | float):
        return None if isinstance(leaf, bool) else float(leaf)
    if _is_plain_integer(leaf):
        return leaf * 1.0
    if isinstance(leaf, complex) or _has_dtype(leaf, jnp.complexfloating):
        raise TypeError(
            f"params{jax.tree_util.keystr(path)} must be a real float, got {leaf!r}. "
            "Pass its real and imaginary parts, or pass it in args."
        )
    return leaf if _has_dtype(leaf, jnp.floating) else None


def _is_plain_integer(leaf: Any) -> bool:
    """Whether this is a Python integer, or what `jit` makes of one."""
    if isinstance(leaf, jax.Array):
        return _has_dtype(leaf, jnp.integer) and jax.typeof(leaf).weak_type
    return isinstance(leaf, int) and not isinstance(leaf, bool)


def _has_dtype(leaf: Any, kind: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and jnp.issubdtype(
        leaf.dtype, kind
    )
