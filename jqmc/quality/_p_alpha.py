"""The figure of merit of a lattice rule."""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jqmc._checks import check_dtype, check_int, is_traced
from jqmc.pointsets._base import PointSet, tile_length
from jqmc.pointsets._lattice import Lattice
from jqmc.quality._double import Double, pairwise_sum
from jqmc.quality._structure import check_size, check_weights, underlying

_TILE_VALUES = 2**18
# The Bernoulli polynomials in q = x (1 - x), with the sign that makes them positive at 0.
_BERNOULLI = {
    2: lambda q: Fraction(1, 6) - q,
    4: lambda q: Fraction(1, 30) - q * q,
    6: lambda q: Fraction(1, 42) - q * q * (q + 0.5),
}


def p_alpha(ps: PointSet, n: int | None = None, *, weights: ArrayLike, alpha: int = 2) -> jax.Array:
    """The figure of merit P_α of a rank-1 lattice with product weights γ; smaller is better.

        P_α = Σ_h Π_{j: h_j ≠ 0} γ_j / |h_j|^α,  over the vectors h ≠ 0 of the dual lattice,

    so P_2 = -1 + (1/n) Σ_i Π_j (1 + γ_j 2π² B_2(x_ij)). It is the squared worst-case error in
    the Korobov space, and is differentiable in the weights. It takes time n dim.

    The sum is carried in pairs of floats. If even they cannot resolve it to 1%, as below about
    3e-12 Σ γ_j with x64 off, the call raises an error, or gives NaN under a transformation.

    Args:
        ps: A lattice. It may be shifted, which changes nothing, or projected.
        n: The lattice's size, which may be left out, or any power of two for a lattice sequence.
        weights: One weight γ_j >= 0 for each coordinate, or one number for all.
        alpha: The smoothness: 2, 4 or 6.

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.quality.p_alpha(jqmc.rank1_lattice([1, 55], 89), weights=1.0)), 4)
        0.016
    """
    lattice = underlying(ps)
    if not isinstance(lattice, Lattice):
        raise TypeError(
            f"ps must be a lattice such as jqmc.lattice(dim), without a wrapper; got {ps}."
        )
    n = check_size(ps, n)
    if advice := lattice._imbalance(n, 0):
        raise ValueError(f"The first n={n} points of {ps} are not a lattice. {advice}")
    if check_int("alpha", alpha) not in _BERNOULLI:
        raise ValueError(f"alpha must be 2, 4 or 6, got {alpha}.")
    dtype = check_dtype(None)
    gamma = jnp.asarray(check_weights("weights", weights, ps.dim), dtype)
    value = _p_alpha(dataclasses.replace(lattice, shift=None), gamma, n, int(alpha))
    if not is_traced(value) and np.isnan(value):
        fix = "float64 is needed: set JAX_ENABLE_X64=1" if dtype == np.float32 else "lower alpha"
        raise ValueError(
            f"P_{alpha} of {ps} at n={n} is too small or too large for {dtype} to resolve. "
            f"If the weights are not too large, {fix}."
        )
    return value


@functools.partial(jax.jit, static_argnums=(2, 3))
def _p_alpha(lattice: Lattice, weights: jax.Array, n: int, alpha: int) -> jax.Array:
    value = _derivative(n, alpha, lattice, weights, jnp.zeros(lattice.dim, bool))
    return value * jnp.where(jnp.all(weights >= 0), 1, jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(
    n: int, alpha: int, lattice: Lattice, weights: jax.Array, taken: jax.Array
) -> jax.Array:
    """P_α, differentiated once in each weight that is `taken`: its factor 1 + γω becomes ω."""
    dtype, length = weights.dtype, tile_length(lattice, n, max(64, _TILE_VALUES // lattice.dim))
    slopes = jnp.where(taken, 1, weights) * ((2 * math.pi) ** alpha / math.factorial(alpha))
    tables, zero = lattice._tables(length), Double.of(jnp.zeros(length, dtype))

    # The product is held as constant + excess, so that small weights lose no digits.
    def multiply(product: Any, coordinate: Any) -> tuple[Any, None]:
        (constant, excess), (words, slope, drop) = product, coordinate
        x = Double.of_uint32(words.high, dtype, 2.0**-32)
        x += Double.of_uint32(words.low, dtype, 2.0**-64)
        term = _BERNOULLI[alpha](x * (1 - x)) * slope * (excess + constant)
        constant, excess = jax.tree.map(lambda part: jnp.where(drop, 0, part), product)
        return (constant, excess + term), None

    def add_tile(sums: Any, tile: jax.Array) -> tuple[Any, None]:
        coordinates = (lattice._words(tables, tile, length), slopes, taken)
        (_, excess), _ = lax.scan(multiply, (jnp.ones((), dtype), zero), coordinates)
        inside = tile * length + jnp.arange(length, dtype=jnp.uint32) <= np.uint32(n - 1)
        excess = jax.tree.map(lambda part: jnp.where(inside, part, 0), excess)
        return (sums[0] + excess, sums[1] + jnp.abs(excess.high)), None

    tiles = jnp.arange(-(-n // length), dtype=jnp.uint32)
    (totals, magnitudes), _ = lax.scan(add_tile, (zero, zero.high), tiles)
    total = pairwise_sum(totals).high
    # The points themselves have 64 digits, unless they are dyadic and so exact.
    precision = max(float(np.finfo(dtype).eps) ** 2, 2.0**-60 if n & (n - 1) else 0)
    return jnp.where(total >= 128 * precision * magnitudes.sum(), total / float(n), jnp.nan)


@_derivative.defjvp
def _derivative_jvp(n: int, alpha: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The derivatives cancel as badly as the value, so they are summed in the same way.
    lattice, weights, taken = primals
    coordinates = jnp.arange(lattice.dim)
    gradient = lax.map(
        lambda j: _derivative(n, alpha, lattice, weights, taken | (coordinates == j)), coordinates
    )
    change = jnp.sum(jnp.where(taken, 0, gradient) * tangents[1])
    return _derivative(n, alpha, *primals), change
