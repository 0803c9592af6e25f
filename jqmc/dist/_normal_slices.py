"""The mass and moments of a slice of the normal density, as Gauss sums of positive terms.

A difference of distribution functions would cancel in a narrow slice and underflow in a far one.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc.dist._rules import with_derivative_of

# By the bytes in a float: the Gauss nodes, and the fall of the log density that they cover.
_RULES = {4: (14, 22.0), 8: (26, 44.0)}


def slice_integrals(
    peak: jax.Array,
    start: jax.Array,
    direction: jax.Array,
    length: jax.Array,
    unrolled: bool = False,
) -> tuple[jax.Array, ...]:
    """Integrals over a slice that leads from Z = peak + start to lower densities.

    Returns the part of `length` that holds any mass, and the averages over it of 1, Z - peak and
    Z² - peak², each times the density over that at the start. An `unrolled` sum runs faster and
    compiles more slowly, which suits one for each point.
    """
    count, most = _RULES[length.dtype.itemsize]
    slope = direction * (peak + start)
    reach = lax.stop_gradient(2 * most / (slope + jnp.hypot(slope, math.sqrt(2 * most))))
    size = jnp.where(length < reach, length, reach)

    def terms(node: Any, weight: Any) -> tuple[jax.Array, ...]:
        t = size * node
        density, offset = weight * jnp.exp(-t * (slope + t / 2)), start + direction * t
        return density, density * offset, density * (offset * (2 * peak + offset))

    rule = [x.astype(size.dtype) for x in _gauss_rule(count)]
    sums = [term.sum(axis=0) for term in jax.vmap(terms)(*map(jnp.asarray, rule))]
    if not unrolled:
        return size, *sums
    # The derivatives of unrolled sums would take far too long to compile.
    columns = zip(*map(terms, *rule), strict=True)
    quick = (lax.stop_gradient(functools.reduce(jnp.add, column)) for column in columns)
    return size, *map(with_derivative_of, quick, sums)


@functools.cache
def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
