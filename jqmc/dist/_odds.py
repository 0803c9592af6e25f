"""The law of the log odds of a Beta(a, b) variable, from which many other laws follow.

The variable is the offset y = log(x / (1 - x)) - log((a + 1) / (b + 1)). Its density is
log-concave, so Newton-like steps on the logarithm of a tail converge from anywhere. Zero is where
the continued fractions of the two tails meet: their sum there is the normalizing constant, with
none of the cancellation of log-gamma functions. Masses are in units of the density at zero.

The upper tail is the lower tail of -y with a and b exchanged; `side` is -1 for the lower tail and
+1 for the upper.

On the side of a small shape a, y moves by 1 / a times any error in the logarithm of the tail.
There a series gives that logarithm to a relative error, in units of the side's own mass.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.dist._iterative import in_chunks, reversible

_MOST_TERMS = 2**17
_MOST_STEPS = 40
SMALL_SHAPE = 1 / 32


def infinite_shape(like: jax.Array) -> jax.Array:
    """A b so large that (a + 1) exp(y) has the gamma law of shape a, to within rounding."""
    return jnp.full((1,) * like.ndim, float(jnp.finfo(like.dtype).eps) ** -2, like.dtype)


def masses(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The masses below and above zero."""
    sides = jnp.array([-1, 1], a.dtype).reshape(2, *(1,) * a.ndim)
    below, above = 1 / hazard(jnp.zeros_like(sides), sides, a[None], b[None])
    return below, above


@reversible
def hazard(y: jax.Array, side: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """The density at y over the mass of the tail beyond it."""
    return _lower_hazard(*_as_lower_tail(y, side, a, b))


def log_tail(y: jax.Array, side: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """The logarithm of the mass beyond y, which must lie on that side of zero."""
    general = _log_density(y, a, b) - jnp.log(hazard(y, side, a, b))
    small = jnp.where(side > 0, b, a) < SMALL_SHAPE
    return jnp.where(small, _small_shape_tail(y, side, a, b), general)


def log_side(shape: jax.Array, mass: jax.Array) -> jax.Array:
    """`log_tail` at zero, on a side with this shape and mass."""
    return jnp.where(shape < SMALL_SHAPE, 0, jnp.log(mass))


def log_total(
    side: jax.Array, a: jax.Array, b: jax.Array, below: jax.Array, above: jax.Array
) -> jax.Array:
    """The logarithm of the whole mass, in the units that `log_tail` has on this side."""

    def seen_from(shape: jax.Array, own: jax.Array, other: jax.Array) -> jax.Array:
        unit = lax.stop_gradient(own)  # the derivative of a quotient squares its divisor
        excess = (other / unit) / (own / unit)
        return jnp.where(shape < SMALL_SHAPE, jnp.log1p(excess), jnp.log(below + above))

    return jnp.where(side > 0, seen_from(b, above, below), seen_from(a, below, above))


def log_odds_below(y: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """log(F / (1 - F)) for the distribution function F at a finite y."""
    side = jnp.where(y > 0, 1, -1).astype(y.dtype)
    log_probability = log_tail(y, side, a, b) - log_total(side, a, b, *masses(a, b))
    return side * (jnp.log(-jnp.expm1(log_probability)) - log_probability)


def solve(
    level: jax.Array, side: jax.Array, a: jax.Array, b: jax.Array, mass: jax.Array
) -> jax.Array:
    """The y at which `log_tail` equals `level`. `mass` is that of the whole side."""
    level, a, b = _as_lower_tail(-side * level, side, a, b)
    return -side * _solve_lower_tail(level, a, b, mass)


@jax.custom_jvp
def _reciprocal(x: jax.Array) -> jax.Array:
    """1 / x, whose derivative needs no further division: each one costs a compiled kernel."""
    return 1 / x


_reciprocal.defjvps(lambda change, value, _: -(value * change) * value)


def _as_lower_tail(y: jax.Array, side: jax.Array, a: jax.Array, b: jax.Array) -> list[jax.Array]:
    return [-side * y, jnp.where(side > 0, b, a), jnp.where(side > 0, a, b)]


def _log_density(y: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    # With the smaller shape first, the two terms do not cancel.
    y, a, b = _as_lower_tail(y, jnp.where(a > b, 1, -1).astype(y.dtype), a, b)
    limit = math.log(jnp.finfo(y.dtype).max) / 2 + 15
    near = jnp.where(y < limit, y, limit)
    return a * y - (a + b) * (jnp.log1p((a + 1) / (a + b + 2) * jnp.expm1(near)) + (y - near))


def _point(y: jax.Array, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For y ≤ 0: x, 1 - x, and one more than the slope of the log density, a (1 - x) - b x."""
    odds = (a + 1) * _reciprocal(b + 1) * jnp.exp(y)
    rest = _reciprocal(1 + odds)
    return odds * rest, rest, (2 * odds - (a + 1) * jnp.expm1(y)) * rest


def _lower_hazard(y: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """The continued fraction of DiDonato and Morris (ACM Algorithm 708), by Steed's method."""
    x, rest, lead = _point(y, a, b)
    tolerance = jnp.finfo(y.dtype).eps / 8

    def add_term(state: Any) -> Any:
        m, total, ratio, carried, bound = state
        scale = x * _reciprocal(a + (2 * m - 1))
        numerator = ((a + (m - 1)) * scale) * ((a + b + (m - 1)) * scale) * m  # times b - m
        share = (a + m) * (lead + m * (1 + rest)) * _reciprocal(a + (2 * m + 1))
        ratio = _reciprocal(m + share + (b - m) * (m * scale + numerator * ratio))
        change = carried * (numerator * ratio * (m - b))
        # At a whole b the fraction ends early but its derivative does not, hence a separate bound.
        bound = bound * (numerator * ratio * jnp.maximum(jnp.abs(m - b), 1))
        return m + 1, total + change, ratio, change * ratio, bound * ratio

    def unfinished(state: Any) -> jax.Array:
        _, total, ratio, _, bound = state
        return bound > tolerance * total * ratio

    first = a * lead * _reciprocal(a + 1)
    one = jnp.ones_like(first)
    state = lax.while_loop(
        lambda state: unfinished(state).any() & (state[0] < _MOST_TERMS),
        add_term,
        (jnp.ones((), y.dtype), first, 0 * one, -one, one),
    )
    return jnp.where(unfinished(state), jnp.nan, state[1])


@reversible
def _small_shape_tail(y: jax.Array, side: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return _lower_series(*_as_lower_tail(y, side, a, b))


def _lower_series(y: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """For a small a, the logarithm of the mass below y over that below zero; otherwise 0.

    The mass below x is proportional to x^a (1 + a Σ (1 - b)ₖ xᵏ / (k! (a + k))), and x < 0.51.
    """
    small = a < SMALL_SHAPE

    def series() -> jax.Array:
        edge = (a + 1) * _reciprocal(a + b + 2)
        log_ratio = y - jnp.log1p(edge * jnp.expm1(y))
        x = jnp.where(small, jnp.stack([edge * jnp.exp(log_ratio), edge]), 0)

        def add_term(_: Any, state: Any) -> Any:
            k, term, total = state
            term = term * ((k - b)[None] * x / k)
            return k + 1, term, total + term * _reciprocal(a + k)[None]

        start = (jnp.ones((), y.dtype), 1 + 0 * x, 0 * x)
        total = lax.fori_loop(0, jnp.finfo(y.dtype).nmant, add_term, start)[2]
        here, at_zero = jnp.log1p(a[None] * total)
        return a * log_ratio + (here - at_zero)

    return lax.cond(small.any(), series, lambda: jnp.zeros_like(y + a + b))


@in_chunks
def _solve_lower_tail(level: jax.Array, a: jax.Array, b: jax.Array, mass: jax.Array) -> jax.Array:
    eps = float(jnp.finfo(level.dtype).eps)
    # The steps converge cubically, so one this small leaves an error below rounding.
    small = eps ** (1 / 3) / 2 * jnp.minimum(mass, 1)
    floor, top = jnp.where(a < SMALL_SHAPE, a, 1), log_side(a, mass)
    level = jnp.minimum(level, top)  # rounding can ask for more than the side holds

    def step(y: jax.Array, excess: jax.Array, slope: jax.Array) -> jax.Array:
        """To the root of the parabola that osculates the logarithm of the tail."""
        bend = jnp.maximum(1 - (_point(y, a, b)[2] - 1) / slope, 0)
        return -2 * excess / (slope * (1 + jnp.sqrt(jnp.maximum(1 + 2 * excess * bend, 0))))

    def improve(state: Any) -> Any:
        count, y, active = state
        slope = _lower_hazard(y, a, b)
        general = _log_density(y, a, b) - jnp.log(slope)
        excess = jnp.where(a < SMALL_SHAPE, _lower_series(y, a, b), general) - level
        change = step(y, excess, slope)
        large = jnp.abs(change) > small + 16 * eps * (1 - y)
        unsettled = large & (jnp.abs(excess) > 16 * eps * (floor + jnp.abs(level)))
        return count + 1, jnp.where(active, jnp.minimum(y + change, 0), y), active & unsettled

    depth = top - level
    y = step(jnp.zeros_like(level), depth, 1 / mass)
    # Where the tail falls doubly exponentially the parabola goes much too far. The tail falls
    # faster than the density, so this iteration for the density's own fall never passes the root.
    bound = -jnp.log1p(jnp.expm1((depth - b * y) / (a + b)) * (a + b + 2) / (b + 1))
    _, y, active = lax.while_loop(
        lambda state: state[2].any() & (state[0] < _MOST_STEPS),
        improve,
        (0, jnp.maximum(y, bound), y == y),
    )
    return jnp.where(active, jnp.nan, y)
