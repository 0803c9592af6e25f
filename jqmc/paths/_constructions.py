"""Matrices A with A Aᵀ = min(t_i, t_j), so that A z is a Brownian path.

Each takes `xp`, which is NumPy for times known at trace time and `jax.numpy` for traced ones.
"""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import is_traced
from jqmc.dist._principal import eigenvectors, orientation


def safe_sqrt(x: Any, xp: ModuleType) -> Any:
    """A root whose derivative at 0 is 0, so that a first time of 0 spoils no gradient."""
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1)), 0)


def gaps(times: Any) -> Any:
    xp = namespace(times)
    return xp.diff(times, prepend=xp.zeros(1, times.dtype))


def step_deviations(times: Any, xp: ModuleType) -> Any:
    return safe_sqrt(gaps(times), xp)


def sequential_matrix(times: Any, xp: ModuleType) -> Any:
    return xp.tri(len(times), dtype=times.dtype) * step_deviations(times, xp)[None, :]


def bisections(steps: int) -> np.ndarray:
    """Rows (left, middle, right) in the bridge's order; node 0 is time 0, node j is times[j-1]."""
    levels, intervals = [], np.array([[0, steps]], np.int32)
    while len(intervals):
        left, right = intervals[intervals[:, 1] - intervals[:, 0] > 1].T
        levels.append(np.stack([left, (left + right) // 2, right], axis=1))
        intervals = levels[-1][:, [0, 1, 1, 2]].reshape(-1, 2)
    return np.concatenate(levels)


def tents(nodes: Any, node: np.ndarray, rows: np.ndarray, xp: ModuleType) -> Any:
    """What a unit normal in each of the bisections `rows` adds to the path at `node`.

    `nodes` holds the times, from 0. The shapes are (..., i, 1), (..., 1, j, 3) -> (..., i, j).
    """
    left, middle, right = np.moveaxis(rows, -1, 0)
    t, before, after = nodes[node], nodes[middle] - nodes[left], nodes[right] - nodes[middle]
    rising = (t - nodes[left]) / xp.where(before > 0, before, 1)
    shapes = xp.where(node <= middle, rising, (nodes[right] - t) / after)
    heights = safe_sqrt(before * (after / (before + after)), xp)
    return xp.where((left < node) & (node < right), shapes * heights, 0)


def bridge_matrix(times: Any, xp: ModuleType) -> Any:
    # The first normal draws a line to the end point; each later one adds a tent over an interval.
    steps = len(times)
    nodes = xp.concatenate([xp.zeros(1, times.dtype), times])
    line = times[:, None] / xp.sqrt(xp.where(times[-1] > 0, times[-1], 1))
    node = np.arange(1, steps + 1)[:, None]
    return xp.concatenate([line, tents(nodes, node, bisections(steps)[None], xp)], axis=1)


def pca_matrix(times: Any, xp: ModuleType) -> Any:
    # A rotation of the steps leaves each its own variance, however short it is. Factoring the
    # covariance would lose those that are below the rounding of the last time.
    steps, index = step_deviations(times, xp), np.arange(len(times))
    last = jax.lax.stop_gradient(times[-1]) if xp is jnp else times[-1]
    sizes = steps / xp.sqrt(xp.where(last > 0, last, 1))
    shared_times = (len(times) - np.maximum(index[:, None], index[None, :])).astype(times.dtype)
    gram = xp.outer(sizes, sizes) * shared_times
    rotation = eigenvectors(gram) if xp is jnp else np.linalg.eigh(gram)[1][:, ::-1]
    matrix = xp.cumsum(steps[:, None] * rotation, axis=0)
    return matrix * orientation(matrix, xp)


MATRICES = {"bridge": bridge_matrix, "pca": pca_matrix, "sequential": sequential_matrix}


def namespace(array: Any) -> ModuleType:
    return jnp if is_traced(array) else np


def path_matrix(times: Any, method: str) -> Any:
    if is_traced(times):
        return MATRICES[method](times, jnp)
    return _known_matrix(method, times.tobytes())


@functools.lru_cache(maxsize=4)
def _known_matrix(method: str, times: bytes) -> np.ndarray:
    return MATRICES[method](np.frombuffer(times), np)


def spoiled(times: Any, dtype: Any) -> jax.Array:
    """0, or NaN if the times are invalid."""
    return jnp.asarray(0 * times[0], dtype)


def dense_path(z: jax.Array, times: Any, method: str) -> jax.Array:
    matrix = jnp.asarray(path_matrix(times, method), z.dtype) + spoiled(times, z.dtype)
    # With the matrix on the left, the block loop's point axis stays last.
    return jnp.moveaxis(jnp.tensordot(matrix, z, (1, -1), precision="highest"), 0, -1)
