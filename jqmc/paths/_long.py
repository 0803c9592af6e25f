"""The bridge and the sequential construction in O(d) operations and memory.

Both cut a long path into short spans. The spans' ends are a shorter path of the same kind, and
one batched product with small matrices fills in every span at once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc.paths._constructions import (
    bisections,
    dense_path,
    namespace,
    spoiled,
    step_deviations,
    tents,
)

# Up to this many steps, one matrix product is fastest.
_DENSE_STEPS = 64
_SPAN = 16


def sequential_path(z: jax.Array, times: Any) -> jax.Array:
    if len(times) <= _DENSE_STEPS:
        return dense_path(z, times, "sequential")
    deviations = jnp.asarray(step_deviations(times, namespace(times)), z.dtype)
    return running_sum(z * jnp.broadcast_to(deviations + spoiled(times, z.dtype), z.shape))


def running_sum(x: jax.Array) -> jax.Array:
    """`cumsum` along the last axis, which on the CPU takes half as long this way."""
    *batch, steps = x.shape
    width = steps if steps <= _DENSE_STEPS else _SPAN
    padded = jnp.pad(x, [(0, 0)] * len(batch) + [(0, -steps % width)])
    spans = padded.reshape(*batch, -(-steps // width), width)
    sums = jnp.tensordot(jnp.tri(width, dtype=x.dtype), spans, (1, -1), precision="highest")
    if steps > width:
        earlier = jnp.concatenate([jnp.zeros_like(sums[-1, ..., :1]), sums[-1, ..., :-1]], axis=-1)
        sums += running_sum(earlier)[None]
    return jnp.moveaxis(sums, 0, -1).reshape(padded.shape)[..., :steps]


def bridge_path(z: jax.Array, times: Any) -> jax.Array:
    steps = len(times)
    if steps <= _DENSE_STEPS:
        return dense_path(z, times, "bridge")
    spans = 1 << ((steps - 1) // _SPAN).bit_length()
    rows = bisections(steps)
    edges = np.sort(np.concatenate([[0, steps], rows[: spans - 1, 1]]))
    ends = bridge_path(z[..., :spans], times[edges[1:] - 1])

    # Each span's nodes, both ends included. A span that is one step short repeats its right end.
    first, last = edges[:-1, None], edges[1:, None]
    node = np.minimum(first + np.arange((last - first).max() + 1), last)
    normal = np.zeros(steps + 1, np.int32)
    normal[rows[:, 1]] = np.arange(1, steps)
    weights = _span_weights(times, node, rows[normal[node[:, 1:-1]] - 1])
    weights = jnp.asarray(weights, z.dtype) + spoiled(times, z.dtype)

    # A span reads the path at its ends, and at each node between them that node's normal. Two
    # gathers fuse into one loop; a concatenation would transpose the block loop's arrays.
    end = np.maximum(np.searchsorted(edges, node) - 1, 0)
    with jax.numpy_rank_promotion("allow"):
        inputs = jnp.where(np.isin(node, edges), ends[..., end], z[..., normal[node]])
    filled = _fill(weights, inputs)
    kept = np.flatnonzero(np.diff(node))
    return filled if filled.shape[-1] == steps else filled[..., kept]


def _span_weights(times: Any, node: np.ndarray, rows: np.ndarray) -> Any:
    """For each span, the matrix from (left end, normals, right end) to its nodes but the first."""
    xp = namespace(times)
    nodes = xp.concatenate([xp.zeros(1, times.dtype), times])
    t = nodes[node][:, :, None]
    along = (t[:, 1:] - t[:, :1]) / (t[:, -1:] - t[:, :1])
    inside = node[:, None, 1:-1] < node[:, None, -1:]
    bumps = xp.where(inside, tents(nodes, node[:, 1:, None], rows[:, None], xp), 0)
    from_left = xp.where(node[:, :1, None] > 0, 1 - along, 0)  # the path starts from 0
    return xp.concatenate([from_left, bumps, along], axis=-1)


def _fill(weights: jax.Array, inputs: jax.Array) -> jax.Array:
    """(spans, i, j) times (..., spans, j), flattened to (..., spans * i)."""
    axes = ((2,), (inputs.ndim - 1,)), ((0,), (inputs.ndim - 2,))
    product = jax.lax.dot_general(weights, inputs, axes, precision="highest")
    return jnp.moveaxis(product.reshape(len(product) * weights.shape[1], *inputs.shape[:-2]), 0, -1)
