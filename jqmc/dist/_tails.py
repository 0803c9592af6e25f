"""What the gamma and Student solvers share: fractions of fixed length, and steps to a root.

A fixed number of terms, summed from the last, compiles to one vectorized kernel. A loop that adds
terms until they are small takes several kernels for each term.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

# Four steps are enough, unless a shape is so small that rounding keeps moving the root.
_MOST_STEPS = 10


class Tail(NamedTuple):
    """One tail of a log-concave density, at some y."""

    upper: jax.Array  # which tail it is
    log_probability: jax.Array
    hazard: jax.Array  # the density over the tail's probability
    score: jax.Array  # the slope of the log density
    score_slope: jax.Array


def refine(
    tail: Callable[[jax.Array], Tail], p: jax.Array, q: jax.Array, y: jax.Array, wanted: jax.Array
) -> jax.Array:
    """Where `wanted`, move the guess y until the probability is p below it and q above."""
    eps = float(jnp.finfo(y.dtype).eps)
    log_p, log_q = jnp.log(p), jnp.log(q)

    def improve(state: Any) -> Any:
        count, y, active = state
        upper, log_probability, hazard, score, score_slope = tail(y)
        slope = jnp.where(upper, -hazard, hazard)
        newton = (jnp.where(upper, log_q, log_p) - log_probability) / slope
        # Go to the root of the exponential that osculates the logarithm of the tail. Unlike a
        # parabola, it follows both a power law and a tail that falls doubly exponentially.
        rate = score - slope
        bend = jnp.maximum(rate * newton, -0.9)
        change = newton * jnp.where(jnp.abs(bend) > eps, jnp.log1p(bend) / bend, 1)
        # Allowing for the change in its rate saves a step.
        change *= 1 - jnp.clip((score_slope - slope * rate) * change**2 / 6, -0.1, 0.1)
        # The error left is then of the order of the step's fourth power.
        large = jnp.abs(change) > 2 * eps**0.25 + 16 * eps * jnp.abs(y)
        return count + 1, jnp.where(active, y + change, y), active & large

    def unfinished(state: Any) -> jax.Array:
        return state[2].any() & (state[0] < _MOST_STEPS)

    return lax.while_loop(unfinished, improve, (0, y, wanted & jnp.isfinite(y)))[1]


def quotient(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """top / bottom. XLA would turn a later division by it upside down, and sum both again."""
    return lax.optimization_barrier(top / bottom)


def continued_fraction(
    wholes: Sequence[jax.Array], numerators: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """w[0] + n[0] / (w[1] + n[1] / (... w[-1])), as a numerator and a denominator."""
    top, bottom = wholes[-1], jnp.ones_like(wholes[-1])
    for whole, numerator in zip(wholes[-2::-1], numerators[::-1], strict=True):
        top, bottom = whole * top + numerator * bottom, top
    return top, bottom
