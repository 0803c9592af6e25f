"""The change of variables from the unit cube to a box, and its Jacobian.

An infinite range is reached as 1 / u. That is the slowest growth under which a Cauchy tail gives a
bounded integrand. Faster growth would waste points on Gaussian tails, and overflow inside f.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_SPREAD = 1.5  # on the whole line: near the best for both the standard normal and Cauchy laws
_RUN = 32  # a product of so many mantissas is in range


class Volume(NamedTuple):
    """mantissa * 2^exponent, which may lie outside the range of a float."""

    mantissa: jax.Array
    exponent: jax.Array
    stretched: Any  # whether a range is infinite

    def times(self, value: jax.Array) -> jax.Array:
        info = jnp.finfo(self.mantissa.dtype)
        # An empty box holds nothing, even at a pole. And where f has underflowed in a far tail,
        # reverse mode must not hand it an infinite cotangent.
        far = self.stretched & (self.exponent > info.maxexp * 3 // 4)
        nothing = ((self.mantissa == 0) & ~jnp.isfinite(value)) | (far & (value == 0))
        value = jnp.where(nothing, 0, value)
        factor, left = self.mantissa, self.exponent
        for _ in range(3):  # enough to take the least float past the largest
            part = jnp.clip(left, info.minexp, -info.minexp)
            # The barrier keeps XLA from multiplying the factors first.
            value *= lax.optimization_barrier(factor * _power_of_two(part, info))
            factor, left = jnp.ones_like(factor), left - part
        return value


def to_finite_box(u: jax.Array, low: jax.Array, high: jax.Array) -> tuple[jax.Array, Volume]:
    x, half = _between(u, low, high)
    return _off_the_ends(x, u, low, high), _product(half, len(u), False)


def to_any_box(u: jax.Array, low: jax.Array, high: jax.Array) -> tuple[jax.Array, Volume]:
    """Which bounds are infinite is found at run time."""
    no_low, no_high = jnp.isinf(low), jnp.isinf(high)
    sign = jnp.where(low == high, 0, jnp.where(low < high, 1, -1)).astype(u.dtype)
    a, b = jnp.where(no_low, 0, low), jnp.where(no_high, 0, high)
    finite, half = _between(u, a, b)

    # The cube's own faces would map to infinity, so a far point stands in for the limit there.
    info = jnp.finfo(u.dtype)
    p, q = (
        jnp.where(x == 0, float(info.eps) ** (2 / 3), jnp.maximum(x, info.epsneg / 2))
        for x in (u, 1 - u)
    )
    # u = 0 is the finite end of a half line, whichever that is.
    ray = a + b + jnp.sign(lax.stop_gradient(jnp.where(no_high, high, low))) * (u / q)
    t, gap = p - q, 4 * p * q
    line, slope = _SPREAD * t / gap, _SPREAD * (1 + t * t) / (gap * gap)

    whole, stretched = no_low & no_high & (low != high), no_low | no_high
    x = jnp.where(whole, line, jnp.where(stretched, ray, finite))
    half = jnp.where(stretched, sign * jnp.where(whole, slope, 0.5 / (q * q)), half)
    half = jnp.where(jnp.isnan(a + b), jnp.nan, half)
    return _off_the_ends(x, u, low, high), _product(half, len(u), stretched.any())


def _between(u: jax.Array, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The point, measured from the nearer end, and half the length, which cannot overflow."""
    half = high / 2 - low / 2
    return jnp.where(u < 0.5, low + 2 * u * half, high - 2 * (1 - u) * half), half


def _off_the_ends(x: jax.Array, u: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Undo the rounding of an inner point onto a bound, where f may have a pole."""
    fixed, low, high = lax.stop_gradient((x, low, high))
    inner = jnp.where(fixed == low, jnp.nextafter(low, high), jnp.nextafter(high, low))
    rounded = ((fixed == low) | (fixed == high)) & (u > 0) & (u < 1)
    return x + jnp.where(rounded, inner - fixed, 0)


def _product(halves: jax.Array, doublings: int, stretched: Any) -> Volume:
    mantissas, exponent = _split(halves, doublings)
    while len(mantissas) > 1:
        run = min(len(mantissas), _RUN)
        padded = jnp.pad(mantissas, (0, -len(mantissas) % run), constant_values=1)
        mantissas, exponent = _split(padded.reshape(run, -1).prod(axis=0), exponent)
    return Volume(mantissas[0], exponent, stretched)


def _split(x: jax.Array, exponent: Any) -> tuple[jax.Array, jax.Array]:
    """Move the powers of two from these factors into the exponent."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(x)), f"int{info.bits}")
    own = jnp.clip((bits >> info.nmant) + info.minexp - 1, info.minexp, -info.minexp)
    own = jnp.where(x == 0, 0, own)
    return x * _power_of_two(-own, info), exponent + own.sum(dtype=own.dtype)


def _power_of_two(exponent: jax.Array, info: Any) -> jax.Array:
    return lax.bitcast_convert_type((exponent + 1 - info.minexp) << info.nmant, info.dtype)
