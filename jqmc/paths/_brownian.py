"""Brownian motions, one or several, independent or correlated."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc._checks import as_float, check_choice, is_traced
from jqmc.dist._cholesky import cholesky_factor
from jqmc.dist._factors import reproduces
from jqmc.dist._principal import principal_factor
from jqmc.paths._checks import check_correlation, check_times, count_motions
from jqmc.paths._constructions import MATRICES, dense_path, gaps, path_matrix
from jqmc.paths._long import bridge_path, sequential_path


def brownian(
    z: ArrayLike, times: ArrayLike, *, correlation: ArrayLike | None = None, method: str = "bridge"
) -> jax.Array:
    """Standard Brownian motion at `times`, started from 0 at time 0: W = A z.

    Every method gives Cov(W_i, W_j) = min(t_i, t_j). They differ in how much of the variance
    the first normals carry, which is what quasi-Monte Carlo gains from.

    Args:
        z: Standard normals of shape (..., d), or (..., m * d) for m motions.
        times: Strictly increasing times of shape (d,), none negative. Traced times that are not
            give NaN. The path is differentiable in them.
        correlation: For m motions, their correlation matrix of shape (m, m), which may be
            singular, or one correlation for all pairs. A traced one that is invalid gives NaN.
        method: "bridge" fixes the last time first and then bisects; "pca" orders the normals by
            the variance they carry; "sequential" gives normal j to step j. With m motions,
            "bridge" and "sequential" take m normals at a time. They cost O(d), and "pca" O(d²).

    Returns:
        The path, of shape (..., d), or (..., m, d) given a correlation, with the dtype of `z`.

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> jqmc.paths.brownian(jnp.array([1.0, 0.0]), jnp.array([2.0, 4.0])).tolist()
        [1.0, 2.0]
        >>> jqmc.paths.brownian(jnp.zeros(6), [1, 2, 3], correlation=0.5).shape
        (2, 3)
    """
    check_choice("method", method, MATRICES)
    return motion(as_float("z", z), check_times(times), correlation, method)


def motion(z: jax.Array, times: Any, correlation: Any, method: str) -> jax.Array:
    """`brownian` for checked times and method."""
    motions = count_motions(z, times, correlation)
    if motions is None:
        return _construct(z, times, method)
    matrix, validity = check_correlation(correlation, motions)
    if method == "pca":
        factor = principal_factor(jnp.asarray(matrix))
        z = z[..., _variance_ranks(path_matrix(times, method), factor)]
    else:
        factor = mixing(matrix)
    factor = (factor * validity).astype(z.dtype)
    paths = independent_motions(z, times, method)
    return jnp.moveaxis(jnp.tensordot(factor, paths, (1, -2), precision="highest"), 0, -2)


def mixing(matrix: Any) -> jax.Array:
    """The Cholesky factor; or the principal one, if a tiny pivot has magnified the rounding."""
    correlation = jnp.asarray(matrix)
    # The second factor is slow to compile, so it is left out where no pivot can be tiny.
    if len(matrix) <= 2 or (not is_traced(matrix) and np.linalg.eigvalsh(matrix)[0] > 1e-3):
        return cholesky_factor(correlation)
    tolerance = 16 * len(correlation) * float(jnp.finfo(correlation.dtype).eps)
    sound = reproduces(cholesky_factor(jax.lax.stop_gradient(correlation)), correlation, tolerance)
    return jax.lax.cond(sound, cholesky_factor, principal_factor, correlation)


def independent_motions(z: jax.Array, times: Any, method: str) -> jax.Array:
    """(..., d * m) -> (..., m, d). Normals are dealt in turn, so each motion gets early ones."""
    dealt = z.reshape(*z.shape[:-1], len(times), z.shape[-1] // len(times))
    return _construct(jnp.swapaxes(dealt, -1, -2), times, method)


def increments(path: jax.Array) -> jax.Array:
    return jnp.diff(path, prepend=jnp.zeros_like(path[..., :1]))


def standardized(path: jax.Array, times: Any) -> jax.Array:
    """A Brownian path's increments over their deviations; 0 for a first time of 0."""
    lengths = jnp.asarray(gaps(times), path.dtype)
    with jax.numpy_rank_promotion("allow"):
        return increments(path) / jnp.sqrt(jnp.where(lengths > 0, lengths, 1))


def step_normals(z: jax.Array, times: Any, method: str) -> jax.Array:
    """One motion's standardized increments, of shape (..., d)."""
    return z if method == "sequential" else standardized(_construct(z, times, method), times)


def _variance_ranks(in_time: Any, across: jax.Array) -> jax.Array:
    """Where each pair of a component in time and one across motions ranks by its variance."""
    variances = jnp.outer(jnp.asarray((in_time**2).sum(0), across.dtype), (across**2).sum(0))
    return jnp.argsort(jnp.argsort(-jax.lax.stop_gradient(variances).ravel()))


def _construct(z: jax.Array, times: Any, method: str) -> jax.Array:
    if method == "bridge":
        return bridge_path(z, times)
    if method == "sequential":
        return sequential_path(z, times)
    return dense_path(z, times, method)
