"""Tracers, the types of arrays, and tangents that are known to be zero."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.interpreters import ad

Tracer = jax.core.Tracer

# Before JAX 0.12, reverse mode of `scan` replaces each `custom_jvp` call in the body by the
# function itself, so that a second derivative does not see the rule.
SCAN_DROPS_CUSTOM_RULES = jax.__version_info__ < (0, 12)


def moving(tangents: Sequence[Any]) -> list[int]:
    """The positions of the tangents that are not known to be zero."""
    return [
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero | ad.Zero)
        and jax.typeof(tangent).dtype != jax.dtypes.float0
    ]


def varying_axes(*trees: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` over which any of these arrays differs."""
    types = map(jax.typeof, jax.tree.leaves(trees))
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def vary_over(axes: frozenset[str], x: jax.Array) -> jax.Array:
    """`x`, typed as differing over these axes too. A loop's state must be so from its start."""
    missing = axes - varying_axes(x)
    return lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x


def is_array_type(kind: Any) -> bool:
    """Whether this type from a `Graph` is an array's, and not that of a mutable reference, say."""
    return isinstance(kind, jax.core.ShapedArray)


def zero_tangent(x: Any) -> Any:
    """What a `custom_jvp` rule with symbolic zeros returns for a result that does not move."""
    return zero_from_primal(x, symbolic_zeros=True)


def like(x: Any) -> Any:
    """A stand-in for an array or for a type, to trace a function on."""
    kind: Any = x if isinstance(x, jax.core.AbstractValue) else jax.typeof(x)
    return jax.ShapeDtypeStruct(
        kind.shape,
        kind.dtype,
        weak_type=kind.weak_type,
        sharding=None if kind.sharding.mesh.empty else kind.sharding,
        manual_axis_type=kind.manual_axis_type if kind.manual_axis_type.varying else None,
    )
