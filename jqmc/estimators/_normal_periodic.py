"""A periodic weight, for normal probabilities in few dimensions.

Sidi's (1993) change of variables u = t - sin(2πt) / 2π makes the weight smooth and periodic, and a
lattice then converges much faster than a net. But its Jacobian multiplies the mean square by 1.5
in each dimension, so that pays only with enough points.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jqmc.dist._polynomials import horner
from jqmc.estimators._normal_slice import once
from jqmc.pointsets import lattice

_FEWEST_POINTS = {1: 32, 2: 256, 3: 256, 4: 512, 5: 4096}  # by the dimension of the lattice
_TERMS = {4: 8, 8: 14}  # of the sine's series on [0, π], by the bytes in a float


def suits_a_lattice(variables: int, n: int) -> bool:
    if variables - 1 not in _FEWEST_POINTS:
        return False
    return _FEWEST_POINTS[variables - 1] <= n <= lattice(1).size and n & (n - 1) == 0


def periodized(f: Callable[[jax.Array], jax.Array], t: jax.Array) -> jax.Array:
    """A periodic function of t, with the same mean as f."""
    # The series do not cancel near the faces, and XLA's own sine is slow.
    near, terms = jnp.minimum(t, 1 - t), range(_TERMS[t.dtype.itemsize])
    square = (2 * math.pi * near) ** 2
    edge = near * square * horner([(-1) ** k / math.factorial(2 * k + 3) for k in terms], square)
    slope = square * horner([(-1) ** k / math.factorial(2 * k + 2) for k in terms], square)
    edge = jnp.maximum(edge, jnp.finfo(t.dtype).epsneg)  # as far from a face as any point is
    return f(once(jnp.where(t < 0.5, edge, 1 - edge), t)) * slope.prod()
