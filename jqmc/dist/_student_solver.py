"""Student's quantile point by point, at a cost that does not grow with the degrees of freedom.

As in `_odds`, b is df / 2, the odds are t² / df, and the offset is y = log(odds (b + 1) / 1.5).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jqmc.dist._iterative import in_chunks
from jqmc.dist._normal import standard_normal
from jqmc.dist._polynomials import estrin
from jqmc.dist._tails import Tail, continued_fraction, quotient, refine


class _Lengths(NamedTuple):
    """How many terms reach rounding, for every b."""

    series: int
    fraction: int
    fraction_from: float  # t² / 2 for a large b; the fraction converges slowly near 0


_LENGTHS = {4: _Lengths(16, 10, 1.5), 8: _Lengths(33, 21, 5.0)}  # by the bytes in a float

# log(√z Γ(z + 1/2) / Γ(z + 1)) in odd powers of 1 / z, and the z from which that is exact.
_STIRLING = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224)
_STIRLING_FROM = {4: 3, 8: 12}


@in_chunks
def solve_student(p: jax.Array, q: jax.Array, _: jax.Array, b: jax.Array) -> jax.Array:
    """The offset at which |t| has probability p below it and q above."""
    constant = _tail_constant(b)
    return refine(lambda y: _tail(y, b, constant), p, q, _guess(p, q, b, constant), q > 0)


def _guess(p: jax.Array, q: jax.Array, b: jax.Array, constant: jax.Array) -> jax.Array:
    """The largest of three offsets: for a flat density, a nearly normal one, and a power law."""
    flat = 2 * jnp.log(p / (2 * b * constant) * jnp.sqrt((b + 1) / 1.5))
    nearly_normal = standard_normal(q / 2) ** 2 / (2 * b - jnp.minimum(b, 1) ** 2 / 2)
    log1p_odds = jnp.maximum(
        jnp.where(nearly_normal < jnp.inf, nearly_normal, 0), jnp.log(constant / q) / b
    )
    return jnp.maximum(flat, log1p_odds + jnp.log(-jnp.expm1(-log1p_odds) * (b + 1) / 1.5))


def _tail(y: jax.Array, b: jax.Array, constant: jax.Array) -> Tail:
    """The centre by its hypergeometric series, or the tails by Gauss's continued fraction.

    All terms of both are positive. They are in units of b + 1, so that nothing overflows.
    """
    lengths, unit = _LENGTHS[b.dtype.itemsize], 1 / (b + 1)
    near = jnp.minimum(y, math.log(jnp.finfo(y.dtype).max) - 2)
    scaled_odds = 1.5 * jnp.exp(near)
    odds = scaled_odds * unit
    x, inverse = odds / (1 + odds), 1 / scaled_odds
    upper = odds * (b + 1.5 * lengths.fraction_from) > lengths.fraction_from

    total, excess = jnp.ones_like(x), (b - 1) * x
    for k in reversed(range(lengths.series)):
        total = 1 + (x + excess * (1 / (k + 1.5))) * total

    def numerator(k: float) -> jax.Array:
        return (k / 2 * inverse) * (1 + (k / 2 - 1.5) * unit)

    *wholes, last = (1 + k * unit for k in range(lengths.fraction))
    # Ending it as if its terms went on unchanged saves a third of them.
    rest = last / 2 + jnp.sqrt(last * last / 4 + numerator(lengths.fraction + 0.5))
    top, bottom = continued_fraction(
        [*wholes, rest], [numerator(k) for k in range(2, lengths.fraction + 1)]
    )
    outer = b * x * (top + inverse / 2 * bottom)
    hazard = quotient(jnp.where(upper, outer, 0.5), jnp.where(upper, top, total))
    log1p_odds = jnp.log1p(odds) + (y - near)
    log_probability = jnp.log(b / hazard * constant * jnp.sqrt(x)) - b * log1p_odds
    return Tail(upper, log_probability, hazard, (1 - x) / 2 - b * x, (b + 0.5) * x * (x - 1))


def _tail_constant(b: jax.Array) -> jax.Array:
    """Γ(b + 1/2) / (√π Γ(b + 1)): far out, the two tails hold this times odds^-b."""
    shift = _STIRLING_FROM[b.dtype.itemsize]
    z = b + shift
    constant = jnp.exp(estrin(_STIRLING, 1 / (z * z)) / z) / jnp.sqrt(math.pi * z)
    for k in range(shift):
        constant += constant * 0.5 / (b + (k + 0.5))
    return constant
