"""Where functions that are monotone in one uniform are positive.

The search runs on the uniform's normal score z. Models built on normals are nearly linear in
it, and the chance of a tail keeps its digits there.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtri

from jqmc import dist
from jqmc._jax import trace
from jqmc._staging import Staged
from jqmc.dist._arguments import nan_unless
from jqmc.dist._roots import find_root, newton

_OPEN_END = 40.0  # stands for infinity, which would put NaN into derivatives


class Interval(NamedTuple):
    """The normal scores from `low` to `high`. It is empty unless low < high."""

    low: jax.Array
    high: jax.Array

    @property
    def empty(self) -> jax.Array:
        return self.low >= self.high

    @property
    def chance(self) -> jax.Array:
        side = jnp.where(self.low > 0, -1.0, 1.0)  # subtract the small tails
        chance = side * (normal_cdf(side * self.high) - normal_cdf(side * self.low))
        return jnp.where(self.empty, 0, chance)


def normal_cdf(z: jax.Array) -> jax.Array:
    return lax.erfc(z * -math.sqrt(0.5)) / 2


def inside_cube(u: jax.Array) -> jax.Array:
    """Clip to the range of randomized points, on which every integrand is defined."""
    edge = float(jnp.finfo(u.dtype).epsneg)
    return jnp.where(u < edge, edge, jnp.where(u > 1 - edge, 1 - edge, u))


def to_uniform(z: jax.Array) -> jax.Array:
    return inside_cube(normal_cdf(z))


def reach(dtype: np.dtype) -> float:
    """The largest normal score of a randomized point."""
    return -float(ndtri(float(jnp.finfo(dtype).epsneg)))


def positive_interval(threshold: Callable[[jax.Array], Any], dtype: np.dtype) -> Interval:
    """The scores of the uniforms t at which every entry of threshold(t) is positive.

    Its ends are differentiable in what `threshold` closes over.
    """
    # Inside `shard_map`, the search's state must vary across devices wherever the threshold does.
    zero = jnp.zeros_like(_margins(threshold(jnp.full((), 0.5, dtype)), dtype)[0])
    graph, constants, _ = trace(lambda t: _margins(threshold(t), dtype), zero)
    # Whatever does not depend on t is computed once, before the search.
    staged = Staged(graph)
    shared = staged.prepare(constants)
    # Uniforms near 1 are sparse. Stepping from the one that was used resolves the gaps.
    search = functools.partial(
        newton, radius=reach(dtype), snap=lambda z: dist.normal(to_uniform(z))
    )

    def margins(z: jax.Array, *shared: Any) -> jax.Array:
        return staged.finish(to_uniform(z), shared)[0]

    def margin(z: jax.Array, chosen: jax.Array, *shared: Any) -> jax.Array:
        return jnp.where(chosen, margins(z, *shared), 0).sum()

    def one_entry(chosen: jax.Array, samples: jax.Array) -> Interval:
        left, middle, right = samples > 0
        crosses = left != right
        root = find_root(margin, (chosen, *shared), search, (zero, right, crosses), crosses)
        low = jnp.where(left, -_OPEN_END, jnp.where(right, root, _OPEN_END))
        high = jnp.where(right, _OPEN_END, jnp.where(left, root, -_OPEN_END))
        valid = (crosses | (middle == left)) & ~jnp.isnan(samples).any()
        return Interval(nan_unless(low, valid), nan_unless(high, valid))

    scores = zero + jnp.array([-1, 0, 1], dtype) * reach(dtype)
    samples = jax.vmap(lambda z: margins(z, *lax.stop_gradient(shared)), out_axes=1)(scores)
    if len(samples) == 1:
        return one_entry(jnp.ones(1, bool), samples[0])
    each = jax.vmap(one_entry)(jnp.eye(len(samples), dtype=bool), samples)
    return Interval(
        functools.reduce(jnp.maximum, each.low), functools.reduce(jnp.minimum, each.high)
    )


def _margins(value: Any, dtype: np.dtype) -> jax.Array:
    array = jnp.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.floating) or array.size == 0:
        raise TypeError(
            f"threshold must return real floats, got dtype {array.dtype} and shape {array.shape}. "
            "Return the margin a - b in place of the comparison a > b."
        )
    return array.astype(dtype).ravel()
