"""Checks of times, correlations and parameters: an error if they are known, NaN if traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc._checks import as_float, is_traced
from jqmc.paths._constructions import namespace

# A correlation matrix estimated in float32 is symmetric and semidefinite to about this much.
_SLACK = 1e-5


def host_or_traced(name: str, value: Any) -> Any:
    """A float64 NumPy array if `value` is known at trace time, or else a traced float array."""
    if any(map(is_traced, jax.tree.leaves(value))):
        return as_float(name, value)
    array = np.asarray(value)
    if not (array.dtype.kind in "iu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must be a real number or array, got {value!r}.")
    return array.astype(np.float64)


def check_times(times: Any, name: str = "times") -> Any:
    """Return float64 NumPy times if they are known; otherwise traced ones, NaN if invalid."""
    times = host_or_traced(name, times)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"{name} must have shape (d,) with d at least 1, got shape {times.shape}.")
    valid = (times[0] >= 0) & (times[1:] > times[:-1]).all() & (times[-1] < np.inf)
    if is_traced(times):
        return times * jnp.where(valid, 1.0, jnp.nan)
    if not valid:
        raise ValueError(f"{name} must be finite, strictly increasing and not negative: {times}.")
    return times


def check_normals(z: jax.Array, times: Any, motions: int, reason: str = "") -> None:
    """`reason` is a sentence that says where the number of motions comes from."""
    if z.shape[-1:] != (motions * len(times),):
        each = "one normal" if motions == 1 else f"{motions} normals"
        raise ValueError(
            f"z must have {each} for each of the {len(times)} times on its last axis, got shape "
            f"{z.shape}. Use a point set of dimension {motions * len(times)}. {reason}".strip()
        )


def count_motions(z: jax.Array, times: Any, correlation: Any) -> int | None:
    """The number of motions that `z` drives, or None for one without an axis of its own."""
    if correlation is None:
        check_normals(z, times, 1)
        return None
    shape = host_or_traced("correlation", correlation).shape
    if shape:
        check_square(shape, shape[0])
        check_normals(z, times, shape[0], f"The correlation is that of {shape[0]} motions.")
        return shape[0]
    motions, spare = divmod(sum(z.shape[-1:]), len(times))
    if spare or not motions:
        raise ValueError(
            f"z must have one normal for each motion and each of the {len(times)} times on its "
            f"last axis, got shape {z.shape}. Use a point set of dimension motions * {len(times)}."
        )
    return motions


def check_square(shape: tuple[int, ...], motions: int) -> None:
    if shape not in ((), (motions, motions)):
        raise ValueError(
            f"correlation must be a scalar or of shape ({motions}, {motions}), got shape {shape}."
        )


def check_correlation(correlation: Any, motions: int) -> tuple[Any, Any]:
    """Return the matrix, in NumPy if known, and 1, or NaN if a traced one is invalid."""
    given = host_or_traced("correlation", correlation)
    check_square(given.shape, motions)
    xp, diagonal = namespace(given), np.eye(motions, dtype=bool)
    matrix = given if given.ndim else xp.where(diagonal, 1, given)
    fixed = jax.lax.stop_gradient(matrix) if is_traced(matrix) else matrix
    bounded = xp.where(abs(fixed) <= 2, fixed, 2)  # NaN would stop NumPy's eigenvalue routine
    valid = (abs(bounded - xp.where(diagonal, 1, bounded.T)) <= _SLACK).all()
    valid &= xp.linalg.eigvalsh(bounded)[0] >= -_SLACK * motions
    if not is_traced(valid) and not valid:
        raise ValueError(
            f"correlation must give a symmetric, positive semidefinite matrix with ones on its "
            f"diagonal, for {motions} motions; got {given}."
        )
    return (matrix + matrix.T) / 2, jnp.where(valid, 1.0, jnp.nan)


def check_scalar(name: str, value: ArrayLike, dtype: Any) -> jax.Array:
    array = as_float(name, value).astype(dtype)
    if array.shape != ():
        raise ValueError(
            f"{name} must be a scalar, got shape {array.shape}. Use jax.vmap for several values."
        )
    return array
