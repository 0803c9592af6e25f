"""The chance that a price with jumps ends past a strike, as a mixture of normal laws.

In each function `margin` is the log price's distance above the strike without its random part, and
`sign` is +1 for the chance of ending above and -1 for below. The weights are positive and add up
to 1, so nothing cancels, and float32 serves.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from scipy.special import roots_sh_legendre

from jqmc.dist._arguments import nan_unless
from jqmc.paths._poisson import count_ratio, least_count, sampled_mean

# This many terms cover a Poisson law up to this mean.
_TERMS, _LARGEST_MEAN = 2048, 12_000

# The gamma mixture's panels end where the density has fallen as a normal one does at these points,
_DEPTHS = np.arange(1, 10.0)
# at these distances below the end of a small shape's long, nearly flat stretch,
_SHOULDER = np.array([0, 1.5, 3, 6, 10, 16, 24, 32])
# and where the normal distribution function has these arguments, of either sign.
_ARGUMENTS = np.concatenate([8.0 ** -np.arange(1, 10), [0, 0.4, 1, 2, 3, 4.5, 6, 8.5]])
_NODES = 8


def merton_chance(
    margin: jax.Array,
    sign: int,
    variance: jax.Array,
    expected: jax.Array,
    jump_mean: jax.Array,
    jump_variance: jax.Array,
) -> jax.Array:
    """P[sign (margin + X) > 0] for a centred normal plus a Poisson number of normal jumps."""
    mean = sampled_mean(expected)
    counts = least_count(mean, mean) + jnp.arange(_TERMS, dtype=mean.dtype)
    sampled = jnp.cumprod(jnp.append(jnp.ones(1, mean.dtype), mean / counts[1:]))
    weights = sampled / sampled.sum() * count_ratio(counts, expected)
    distance, variance = sign * (margin + counts * jump_mean), variance + counts * jump_variance
    random = ndtr(_bounded(distance * lax.rsqrt(jnp.where(variance > 0, variance, 1))))
    chances = jnp.where(variance > 0, random, (distance > 0).astype(mean.dtype))
    return nan_unless(_mixture(weights / weights.sum(), chances), expected <= _LARGEST_MEAN)


def gamma_chance(
    margin: jax.Array, sign: int, slope: jax.Array, deviation: jax.Array, shape: jax.Array
) -> jax.Array:
    """P[sign (margin + slope G + deviation √G Z) > 0] for a gamma G of mean 1 and a normal Z."""
    alpha, beta = sign * margin / deviation, sign * slope / deviation
    edges = _panels(*lax.stop_gradient((alpha, beta, shape)))
    nodes, weights = (jnp.asarray(x, edges.dtype) for x in roots_sh_legendre(_NODES))
    widths = jnp.diff(edges)
    y = (edges[:-1, None] + jnp.outer(widths, nodes)).ravel()
    # The nodes follow the width of the law, or the derivative in a large shape would cancel.
    y *= jnp.sqrt((1 + lax.stop_gradient(shape)) / (1 + shape))
    weights = jnp.outer(widths, weights).ravel() * jnp.exp(-shape * _exp_remainder(y))
    root = jnp.exp(jnp.maximum(y / 2, math.log(_least(y))))
    return _mixture(weights / weights.sum(), ndtr(_bounded(alpha / root + beta * root)))


def _panels(alpha: jax.Array, beta: jax.Array, shape: jax.Array) -> jax.Array:
    """The ends of panels in y = log G, on each of which both factors of the integrand are mild."""
    depths, shoulder, arguments = (
        jnp.asarray(x, shape.dtype) for x in (_DEPTHS, _SHOULDER, _ARGUMENTS)
    )
    reach = depths / jnp.sqrt(shape) + depths**2 / (2 * shape)
    alpha, beta = (jnp.maximum(jnp.abs(x), _least(x)) for x in (alpha, beta))
    roots = (arguments + jnp.sqrt(arguments**2 + 4 * alpha * beta)) / 2
    of_density = [-reach, jnp.log1p(reach), jnp.log1p(1 / shape) - shoulder]
    of_normal = [2 * jnp.log(alpha / roots), 2 * jnp.log(roots / beta)]
    edges = jnp.sort(jnp.concatenate(of_density + of_normal))
    return jnp.clip(edges, -reach[-1], jnp.log1p(reach[-1]))


def _least(like: jax.Array) -> float:
    """A root of G that is far below rounding, and whose third inverse power does not overflow."""
    return float(jnp.finfo(like.dtype).eps) ** 1.25


def _exp_remainder(y: jax.Array) -> jax.Array:
    """exp(y) - 1 - y, to a relative error."""
    near = jnp.abs(y) < 0.5
    small, series = jnp.where(near, y, 0), jnp.ones_like(y)
    for k in range(16, 2, -1):
        series = 1 + small / k * series
    return jnp.where(near, small**2 / 2 * series, jnp.exp(y) - 1 - y)


def _bounded(x: jax.Array) -> jax.Array:
    """Beyond these bounds `ndtr` is 0 or 1, and its higher derivatives would be 0 * inf."""
    return jnp.clip(x, -40, 40)


def _mixture(weights: jax.Array, chances: jax.Array) -> jax.Array:
    """The weighted mean, about a fixed centre so that its derivatives keep their digits."""
    centre = lax.stop_gradient((weights * chances).sum())
    return centre + (weights * (chances - centre)).sum()
