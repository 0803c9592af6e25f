"""Time steps for Heston's model that keep the forward exact and have unbiased derivatives.

A step draws one surprise ξ ≥ -1 of mean 0. With m and J the exact conditional means of the next
variance and of the variance's integral, and G a part of J,

    next variance = m (1 + ξ),    integral = J + G ξ,    ∫ √v dB = (m + kappa G) ξ / sigma,

where the third follows from the others by the equation of the variance. The variance of ξ is the
one that gives ∫ √v dB its exact variance J, so a step may be much longer than 1 / kappa. G = J / 2
also matches the third cumulant of a long run of steps. With any G ≥ J / 2 the price has a finite
mean over every step, which Andersen's martingale correction needs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.models._heston_law import Law, mean_rise
from jqmc.models._heston_surprise import any_surprise, draw_with_score, mild_surprise

# Variance that flows in during a short step is more uncertain than variance that was there, so more
# than half of its integral moves with ξ. This extra share gave the least bias over a sweep.
_INFLOW = 0.3
# Pathwise derivatives have a bounded variance only if 4 kappa theta / sigma² exceeds √8 - 2. Their
# fourth moment, on which error bars rest, needs 0.93.
_TAME_DIMENSION = 0.93


class Path(NamedTuple):
    """Given the variance's path: each step's mean log return, less the carry, and its ∫ v dt.

    `weight` is 1. Its derivative is the score of what the other two leave out.
    """

    means: jax.Array
    integrals: jax.Array
    weight: jax.Array


class _Affine(NamedTuple):
    """A function of the variance at the start of a step."""

    level: jax.Array
    slope: jax.Array

    def __call__(self, v: jax.Array) -> jax.Array:
        return self.level + self.slope * v


class _Step(NamedTuple):
    """What is known of a step in advance."""

    mean: _Affine  # m
    integral: _Affine  # J
    exposed: _Affine  # G
    reach: _Affine  # m + kappa G
    length: jax.Array
    time_left: jax.Array


@functools.partial(jax.jit, static_argnames="scored")
def simulate(law: Law, widths: jax.Array, z: jax.Array, *, scored: bool) -> Path:
    """The path for steps of these widths, each with one standard normal.

    Without `scored`, derivatives are pathwise: still unbiased, but with no useful error bar where
    the variance keeps returning to 0.
    """
    steps = _plan(law, widths)

    def run(mild: bool) -> Path:
        once = functools.partial(_advance, law, mild, scored and not mild)
        # Reverse mode is three times as fast if it repeats a step than if it stores one.
        advance = jax.checkpoint(once, prevent_cse=False)
        start = (law.v0, jnp.ones_like(law.v0))
        (_, weight), (means, integrals) = lax.scan(advance, start, (steps, z))
        return Path(means, integrals, weight)

    # Within Feller's condition no step has an atom, which saves half of the work.
    is_mild = (_widest_spread(*lax.stop_gradient((law, steps))) <= 1).all()
    return lax.cond(is_mild, lambda: run(True), lambda: run(False))


def _plan(law: Law, widths: jax.Array) -> _Step:
    x = law.kappa * widths
    rise = mean_rise(x)
    decay = jnp.where(x < 1, 1 - rise, -jnp.expm1(-x) / jnp.maximum(x, 0.5))
    mean = _Affine(law.theta * x * decay, jnp.exp(-x))
    integral = _Affine(law.theta * widths * rise, widths * decay)
    exposed = _Affine(integral.level * (0.5 + _INFLOW * decay), integral.slope / 2)
    reach = _Affine(*(m + law.kappa * g for m, g in zip(mean, exposed, strict=True)))
    time_left = jnp.pad(jnp.cumsum(widths[:0:-1])[::-1], (0, 1))
    return _Step(mean, integral, exposed, reach, widths, time_left)


def _spread(law: Law, step: _Step, v: jax.Array) -> jax.Array:
    """The standard deviation of ξ."""
    return law.sigma * jnp.sqrt(step.integral(v)) / step.reach(v)


def _widest_spread(law: Law, step: _Step) -> jax.Array:
    peak = step.reach.level / step.reach.slope - 2 * step.integral.level / step.integral.slope
    return _spread(law, step, jnp.maximum(peak, 0))


def _advance(law: Law, mild: bool, scored: bool, state: Any, inputs: Any) -> Any:
    (v, weight), (step, z) = state, inputs
    mean, integral, exposed = step.mean(v), step.integral(v), step.exposed(v)
    surprise = (mild_surprise if mild else any_surprise)(_spread(law, step, v))
    if scored:
        share = _scored_share(*lax.stop_gradient((law, step, v)))
        # In units of sigma², the variance's law depends on fewer parameters, so less is scored.
        unit = jnp.where(share > 0, law.sigma, 1)
        z, dead, ratio = draw_with_score(surprise, mean / unit / unit, z, share)
        weight *= ratio
    else:
        z, dead = surprise.skip_atom(z)
    factor = surprise.factor(z, dead)

    # rho ∫ √v dB - rho² integral / 2 is linear in ξ, and its exponential is to have mean 1.
    slope = law.rho * jnp.sqrt(integral) - law.rho**2 * exposed * surprise.spread / 2
    drawn = integral - exposed + exposed * factor
    drift = surprise.tilt(slope, z, dead) - law.own_share * drawn / 2
    return (mean * factor, weight), (drift, drawn)


def _scored_share(law: Law, step: _Step, v: jax.Array) -> jax.Array:
    """How much of the next variance's derivative to move into the score.

    Near 0 a step can multiply a pathwise derivative many times over, while a score is noisy at
    every step. So the share is enough to stop that growth: it rises with the spread of this step,
    with that of a step from 0, and with the chance of coming back to 0 in the time left. Any
    share is unbiased; these powers were among the least noisy that hold the growth.
    """
    dimension = 2 / _spread(law, step, jnp.zeros_like(v)) ** 2  # 4 kappa theta / sigma², if short
    roughness = jnp.maximum(1 - dimension / _TAME_DIMENSION, 1e-3)
    returns = jnp.exp(-(v / law.sigma / law.sigma + step.length) / step.time_left)
    nearness = -jnp.expm1(-2 * _spread(law, step, v) ** 2 / roughness**3)
    share = roughness**4 * step.mean.slope * returns * nearness
    return jnp.where(share > 1e-6, share, 0)
