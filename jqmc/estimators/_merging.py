"""Pooling the replicates of several runs, and refusing those that do not belong together."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import is_traced, warn
from jqmc.estimators._signs import FIELDS, Signs, pooled_signs
from jqmc.estimators._standard_error import floored_error
from jqmc.estimators._statistics import (
    detached,
    jit_unless_numpy,
    mean_of,
    namespace,
    standard_error,
)

_BATCHED = "A batch of Estimates must be merged under jax.vmap."


def pool(runs: Sequence[Any]) -> tuple[Any, Any, Any, Any]:
    """The value, standard error, replicates and signs of these Estimates together."""
    structure: Any = jax.tree.structure(runs[0].replicates)
    fields = [
        [jax.tree.leaves(x) for x in (r.value, r.stderr, r.replicates, r._signs)] for r in runs
    ]
    arrays = jax.tree.leaves(fields)
    traced = any(map(is_traced, arrays))
    # NumPy's float64 must not be rounded to JAX's float32.
    dtypes = [np.asarray(x).dtype for x in arrays if isinstance(x, np.ndarray | np.generic)]
    wide = any(dtype != jax.dtypes.canonicalize_dtype(dtype) for dtype in dtypes)
    xp = np if wide and not traced else jnp
    # For each leaf, each run's (value, stderr, replicates, signs).
    leaves = [
        [tuple(xp.asarray(field[k]) * 1.0 for field in run) for run in fields]
        for k in range(structure.num_leaves)
    ]
    _check_layout(runs)
    mixed_up = xp.stack([_mixed_up(run[2], run[0]) for leaf in leaves for run in leaf]).any()
    if not traced:
        if mixed_up:
            raise ValueError(_BATCHED)
        _warn_of_repeats([run[2] for run in fields])
    pooled = zip(*(_pool_leaf(leaf, ~mixed_up) for leaf in leaves), strict=True)
    value, stderr, replicates, signs = map(structure.unflatten, pooled)
    return value, stderr, replicates, signs


@jit_unless_numpy
def _pool_leaf(runs: list[Any], valid: Any) -> tuple[Any, ...]:
    _, errors, parts, _ = zip(*runs, strict=True)
    xp, each = namespace(*parts), [_signs_of(*run) for run in runs]
    values = xp.concatenate(parts) * 1.0
    value, signs = mean_of(values), pooled_signs(each, list(map(len, parts)))
    roundings = []
    for error, part, own in zip(errors, parts, each, strict=True):
        # Pooling cannot shrink rounding. In an Estimate made by hand, that is the excess of the
        # error bar over the replicates' spread.
        by_hand = (own.seen == 0) & (own.rounding == 0)
        excess = by_hand & (error > 1.001 * standard_error(part, mean_of(part)))
        roundings += [own.rounding_in(own.size.dtype), xp.where(excess, error, 0)]
    signs = signs._replace(rounding=detached(xp.stack(roundings).max(axis=0)))
    stderr, signs = floored_error(values, value, signs)
    return xp.where(valid, value, xp.nan), xp.where(valid, stderr, xp.nan), values, signs.stacked()


def _signs_of(value: Any, stderr: Any, replicates: Any, signs: Any) -> Signs:
    if signs.shape == (FIELDS, *value.shape):
        return Signs.of(signs)
    return Signs.of_size(detached(abs(value * 1.0)))


def _check_layout(runs: Sequence[Any]) -> None:
    def layout(run: Any) -> Any:
        return jax.tree.map(lambda leaf: np.shape(leaf)[1:], run.replicates)

    first = runs[0]
    for run in runs:
        if run.n != first.n or layout(run) != layout(first):
            raise ValueError(
                f"Only runs with one n and one output shape merge, got n={first.n} with shapes "
                f"{layout(first)}, and n={run.n} with shapes {layout(run)}."
            )
        if np.shape(jax.tree.leaves(run.replicates)[0])[0] != run._count():
            raise ValueError(_BATCHED)


def _warn_of_repeats(runs: list[list[Any]]) -> None:
    shortest = min(len(run[0]) for run in runs)
    starts = [[np.asarray(leaf)[:shortest] for leaf in run] for run in runs]
    varied = [run for run in starts if any((leaf != leaf[:1]).any() for leaf in run)]
    if len({b"".join(leaf.tobytes() for leaf in run) for run in varied}) < len(varied):
        warn(
            "Two of the merged runs begin with the same replicates. If they share a key, the "
            "error bar is too small: give each run its own, with jax.random.fold_in.",
            UserWarning,
        )


@jit_unless_numpy
def _mixed_up(values: Any, value: Any) -> Any:
    """Whether the leading axis is a batch of the replicates' length: its mean is not the value."""
    xp = namespace(values)
    rounding = 64 * jnp.finfo(values.dtype).eps * xp.abs(values).max(axis=0)
    return (xp.abs(mean_of(values) - value) > rounding).any()
