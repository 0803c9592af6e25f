"""Bridges of any kind: a total is split between two halves of the steps, and so on down.

The bisections come in the order of `bisections`, which is that of the Brownian bridge.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc.paths._constructions import bisections

Pair = tuple[jax.Array, jax.Array]


def descend(total: jax.Array, steps: int, split: Callable[[jax.Array, slice], Pair]) -> jax.Array:
    """Each step's part of a scalar. `split(parts, rows)` makes the bisections `rows` of a level."""
    parts, edges = total[None], np.array([0, steps])
    while len(parts) < steps:
        wide, done = np.flatnonzero(np.diff(edges) > 1), len(parts) - 1
        middles, rows = (edges[wide] + edges[wide + 1]) // 2, slice(done, done + len(wide))
        if len(wide) == len(parts):
            parts = jnp.stack(split(parts, rows), axis=1).ravel()
        else:
            single = np.flatnonzero(np.diff(edges) == 1)
            order = np.argsort(np.concatenate([edges[single], edges[wide], middles]))
            parts = jnp.concatenate([parts[single], *split(parts[wide], rows)])[order]
        edges = np.union1d(edges, middles)
    return parts


def halves(running: Any) -> tuple[Any, Any]:
    """What a running total of shape (d,), from 0, gains on the two sides of each bisection."""
    xp = np if isinstance(running, np.ndarray) else jnp
    nodes = xp.concatenate([xp.zeros(1, running.dtype), running])
    left, middle, right = bisections(len(running)).T
    return nodes[middle] - nodes[left], nodes[right] - nodes[middle]


def bridge_normals(z: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """The standardized increments of a Brownian bridge that runs on a clock of its own.

    `left` and `right` are the roots of the two sides' shares of the clock at each bisection. Each
    bisection is a rotation, so a side whose clock stands still gets a standard normal too.
    """

    def rotate(whole: jax.Array, rows: slice) -> Pair:
        a, b, fresh = left[rows], right[rows], z[1:][rows]
        return a * whole + b * fresh, b * whole - a * fresh

    return descend(z[0], len(z), rotate)
