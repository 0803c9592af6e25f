"""The quantile of the normal law restricted to an interval.

Far from the mean, or close to a bound, the standardized quantile z has too few digits to tell how
far the result is from that bound. So those distances are solved for themselves.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jqmc.dist._arguments import aligned, in_unit_interval, nan_unless, positive
from jqmc.dist._normal import standard_normal
from jqmc.dist._normal_slices import slice_integrals
from jqmc.dist._rules import with_jvp

# A bound this many deviations past the peak is as good as infinite, and never nearest to a result.
_REACH = 100
_FAR = 3
_MOST_STEPS = 20


class _Law(NamedTuple):
    """The problem in standard deviations, mirrored if need be so that a + b ≥ 0."""

    sign: jax.Array
    p: jax.Array  # the probability below the result
    q: jax.Array  # and above it
    a: jax.Array
    b: jax.Array
    width: jax.Array
    peak: jax.Array  # where the density is highest: a or 0


class _Place(NamedTuple):
    """A point z by its distances, each of which keeps its own digits."""

    from_a: jax.Array
    to_b: jax.Array
    from_peak: jax.Array


def truncated_normal(
    u: ArrayLike, low: ArrayLike, high: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> jax.Array:
    """The quantile of the normal law N(loc, scale²), given that it falls in [low, high].

    The bounds are in the units of the result, not in standard deviations. Either may be infinite.
    The result is measured from the nearest of `low`, `high` and `loc`, so it and its derivatives
    keep their digits however narrow or far out the interval is. It needs low < high and scale > 0.
    Arguments broadcast.

    Examples:
        >>> import math, jqmc
        >>> round(float(jqmc.dist.truncated_normal(0.5, 50, math.inf)), 3)
        50.014
    """
    return _truncated_normal(*aligned(u=u, low=low, high=high, loc=loc, scale=scale))


@jax.jit
def _truncated_normal(
    u: jax.Array, low: jax.Array, high: jax.Array, loc: jax.Array, scale: jax.Array
) -> jax.Array:
    ends = (u == 0) | (u == 1)
    x, _ = _quantile(jnp.where(ends, 0.5, u), low, high, loc, scale)
    x = jnp.where(ends, jnp.where(u == 0, low, high), x)
    return nan_unless(x, in_unit_interval(u), low < high, positive(scale), jnp.isfinite(loc))


def _quantile_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (_, low, high, _, scale), (du, dlow, dhigh, dloc, dscale) = primals, tangents
    (x, place), law = _quantile(*primals), _standardized(*primals)
    z, lower = law.peak + place.from_peak, _uses_lower_side(law, place)
    span, *moments = _side(law, place, lower)
    _, *overall = _whole(law)
    by_u = span / jnp.where(lower, law.p, law.q)
    by_a = jnp.exp(jnp.log(law.q) + place.from_a * (z + law.a) / 2)
    by_b = jnp.exp(jnp.log(law.p) - place.to_b * (z + law.b) / 2)
    # A parameter moves the quantile by the covariance of its score with being above the quantile.
    by_loc, by_scale = (
        jnp.where(lower, span, -span) * (whole - part)
        for whole, part in zip(overall, moments, strict=True)
    )

    dlow, dhigh = jnp.where(jnp.isinf(low), 0, dlow), jnp.where(jnp.isinf(high), 0, dhigh)
    da, db = jnp.where(law.sign > 0, dlow, -dhigh), jnp.where(law.sign > 0, dhigh, -dlow)
    dloc, pushed = law.sign * dloc, law.sign * scale * by_u * du + by_scale * dscale

    def relative_to(origin: jax.Array, distance: jax.Array) -> jax.Array:
        moved = by_a * (da - origin) + by_b * (db - origin) + by_loc * (dloc - origin)
        return (moved + pushed - distance * dscale) / scale

    dx = law.sign * (by_a * da + by_b * db + by_loc * dloc + pushed)
    dpeak = jnp.where(law.a >= 0, da, dloc)
    return (x, place), (
        dx,
        _Place(
            relative_to(da, place.from_a),
            -relative_to(db, -place.to_b),
            relative_to(dpeak, place.from_peak),
        ),
    )


@with_jvp(_quantile_jvp)
def _quantile(
    u: jax.Array, low: jax.Array, high: jax.Array, loc: jax.Array, scale: jax.Array
) -> tuple[jax.Array, _Place]:
    law = _standardized(u, low, high, loc, scale)
    place = from_a, to_b, from_peak = _solve(law)
    at_a, at_b = jnp.where(law.sign > 0, low, high), jnp.where(law.sign > 0, high, low)
    central = (law.a < 0) & (jnp.abs(from_peak) < jnp.minimum(from_a, to_b))
    origin = jnp.where(central, loc, jnp.where(to_b < from_a, at_b, at_a))
    distance = jnp.where(central, from_peak, jnp.where(to_b < from_a, -to_b, from_a))
    return jnp.clip(origin + law.sign * scale * distance, low, high), place


def _standardized(
    u: jax.Array, low: jax.Array, high: jax.Array, loc: jax.Array, scale: jax.Array
) -> _Law:
    def in_deviations(length: jax.Array, least: Any, most: Any) -> jax.Array:
        # Finite stand-ins for what is out of reach keep NaN out of the derivatives.
        ratio = lax.stop_gradient(length / scale)
        inside = (ratio > least) & (ratio < most)
        return jnp.where(inside, jnp.where(inside, length, 0) / scale, jnp.clip(ratio, least, most))

    mirrored, farthest = high - loc < loc - low, float(jnp.finfo(u.dtype).max) / (8 * _REACH)
    a = in_deviations(jnp.where(mirrored, loc - high, low - loc), -_REACH, farthest)
    b = in_deviations(jnp.where(mirrored, loc - low, high - loc), -_REACH, _REACH)
    width = jnp.where(a >= 0, in_deviations(high - low, 0, _REACH), b - a)
    p, q = jnp.where(mirrored, 1 - u, u), jnp.where(mirrored, u, 1 - u)
    sign = jnp.where(mirrored, -1, 1).astype(u.dtype)
    return _Law(sign, p, q, a, jnp.where(a >= 0, a + width, b), width, jnp.where(a >= 0, a, 0))


def _solve(law: _Law) -> _Place:
    """Newton's method for the log of one side's mass, in the log of that side's length."""
    eps, (mass, _, _) = float(jnp.finfo(law.a.dtype).eps), _whole(law)
    guess = _guess(law)
    lower = _uses_lower_side(law, guess)
    wanted = jnp.where(lower, law.p, law.q)

    def improve(state: Any) -> Any:
        count, place, active = state
        span = _side(law, place, lower)[0]
        length = jnp.where(lower, place.from_a, place.to_b)
        fall = place.from_peak * (law.peak + place.from_peak / 2)
        # Two halves of the fall, since the density itself may underflow.
        half = jnp.exp(-fall / 2)
        excess = jnp.log(span / mass * half * (half / wanted))
        stretch = jnp.where(active & jnp.isfinite(excess), -excess * (span / length), 0)
        move = jnp.where(lower, length, -length) * jnp.expm1(stretch)
        longest = length * jnp.exp(jnp.maximum(stretch, 0))
        length *= jnp.exp(stretch)
        place = _Place(
            jnp.where(lower, length, place.from_a + move),
            jnp.where(lower, place.to_b - move, length),
            jnp.where(lower & (law.a >= 0), length, place.from_peak + move),
        )
        # The error left is the square of the last, times the density's change over a short side.
        bend = jnp.minimum(longest * (jnp.abs(law.peak + place.from_peak) + 2 * longest), 1)
        return count + 1, place, (stretch != 0) & (excess * excess * bend > eps)

    _, place, _ = lax.while_loop(
        lambda state: state[2].any() & (state[0] < _MOST_STEPS),
        improve,
        (0, guess, guess.from_a > 0),
    )
    # Around the mean the guess is exact, and has more digits than a mass can give.
    exact = (law.a < 0) & (jnp.abs(guess.from_peak) < 0.5)
    return place._replace(from_peak=jnp.where(exact, guess.from_peak, place.from_peak))


def _guess(law: _Law) -> _Place:
    """From Φ(z) = q Φ(a) + p Φ(b); far out, from a law whose hazard rises with slope 1."""
    _, p, q, a, b, width, peak = law
    info, root = jnp.finfo(a.dtype), math.sqrt(0.5)
    central = q * lax.erf(root * a) + p * lax.erf(root * b)
    tail = jnp.where(
        central < 0,
        q * lax.erfc(-root * a) + p * lax.erfc(-root * b),
        q * lax.erfc(root * a) + p * lax.erfc(root * b),
    )
    outer = -jnp.sign(central) * standard_normal(jnp.maximum(tail / 2, info.tiny))
    z = jnp.where(jnp.abs(central) < 0.5, lax.erf_inv(central) / root, outer)

    hazard = a + 1 / (a + 2 / a)
    fall = width * (hazard + width / 2)
    depth = jnp.where(p < 0.5, -jnp.log1p(p * jnp.expm1(-fall)), -jnp.log(q + p * jnp.exp(-fall)))
    far = 2 * (depth / hazard) / (1 + jnp.sqrt(1 + 2 * (depth / hazard) / hazard))

    from_peak = jnp.where(a < _FAR, z - peak, far)
    least = jnp.maximum(info.eps * jnp.minimum(width, 1 / (1 + peak)), info.tiny)
    from_a = jnp.clip(from_peak + (peak - a), least, width)
    to_b = jnp.maximum(jnp.where(a >= 0, width - from_a, b - z), least)
    return _Place(from_a, to_b, jnp.where(a >= 0, from_a, z))


def _uses_lower_side(law: _Law, place: _Place) -> jax.Array:
    """Of the two sides of z, one with at most 3/4 of the mass and no tall peak inside."""
    return (law.p < 0.25) | ((law.a < 0) & (place.from_peak < 0))


def _side(law: _Law, place: _Place, lower: jax.Array) -> tuple[jax.Array, ...]:
    """One side's mass over the density at z, and its means of Z - peak and Z² - peak²."""
    # Each side is summed from its higher end.
    upward = lower & ((law.a >= 0) | (place.from_peak > 0))
    start = jnp.where(upward, law.a - law.peak, place.from_peak)
    start = jnp.where(upward & (law.a >= 0), 0, start)
    direction = jnp.where(lower & ~upward, -1, 1).astype(start.dtype)
    length = jnp.where(lower, place.from_a, place.to_b)
    size, mass, *sums = slice_integrals(law.peak, start, direction, length, unrolled=True)
    rise = jnp.where(upward, place.from_a * (law.a + place.from_a / 2), 0)
    return size * mass * jnp.exp(rise), *(total / mass for total in sums)


def _whole(law: _Law) -> tuple[jax.Array, ...]:
    """The interval's mass over the density at the peak, and its means as in `_side`."""
    zero, tail = jnp.zeros_like(law.a), law.a >= 0
    size, *above = slice_integrals(law.peak, zero, zero + 1, jnp.where(tail, law.width, law.b))
    other, *below = slice_integrals(zero, zero, zero - 1, jnp.where(tail, 0, -law.a))
    unit = lax.stop_gradient(size)
    mass, *sums = (size / unit * x + other / unit * y for x, y in zip(above, below, strict=True))
    return unit * mass, *(total / mass for total in sums)
