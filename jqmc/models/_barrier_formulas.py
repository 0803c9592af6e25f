"""Black-Scholes prices of barriers and extremes that are watched at all times, by reflection."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import roots_sh_legendre

from jqmc.dist._arguments import nan_unless
from jqmc.models._bridge import Walls, arrival, reflected_tail, room
from jqmc.models._contract import Contract, walls_of
from jqmc.models._dynamics import black
from jqmc.models._market import Market, usual_promotion
from jqmc.models._payoffs import European, Lookback
from jqmc.models._spans import log_ratio
from jqmc.variance._crossing import normal_cdf

_TIME_NODES = 256
_SLOPE_NODES = 8


@usual_promotion()
def barrier_price(contract: Contract, market: Market) -> jax.Array | None:
    """That of a European payoff inside continuous barriers; None for any other contract."""
    if not isinstance(contract.core, European) or contract.has_discrete_barrier:
        return None
    core, s0, rebated = contract.core, market.dynamics.s0, contract.rebated
    growth, variance = market.dynamics._totals(market.maturity)
    mean, start = growth - variance / 2, jnp.zeros_like(core.strike)
    level, value = log_ratio(core.strike, s0), jnp.zeros_like(start)
    for sign, barriers in contract.terms():
        walls = walls_of(barriers, s0)
        low, high = room(walls)
        # Where the strike is at a barrier, the barrier is taken for the nearer one.
        if core.put:
            money = Walls(low, jnp.where(level < high, level, high))
        else:
            money = Walls(jnp.where(level > low, level, low), high)
        amount = arrival(walls, start, money, mean, variance)
        if not contract.digital:
            stock = s0 * jnp.exp(growth) * arrival(walls, start, money, mean + variance, variance)
            amount = core.sign * (stock - core.strike * amount)
        value += sign * market.discount * amount
    if rebated is not None:
        walls = walls_of([rebated], s0)
        if rebated.knock_in:
            unit = market.discount * arrival(walls, 0 * s0, room(walls), mean, variance)
        else:
            unit = _paid_at_hit(walls, mean, variance, market.dynamics.rate * market.maturity)
        value += rebated.rebate * unit
    return nan_unless(value, *(barrier.ordered() for barrier in contract.barriers))


def _paid_at_hit(walls: Walls, mean: jax.Array, variance: jax.Array, interest: Any) -> jax.Array:
    """As `paid_at_hit`, by quadrature. The closed form turns complex for some negative rates."""
    nodes, weights = _gauss_rule(_TIME_NODES, mean.dtype)
    times = jnp.append(nodes**2, 1)  # most nodes go where a near barrier is hit
    weights = jnp.append(2 * nodes * weights * interest, 1) * jnp.exp(-interest * times)
    hit = 1 - arrival(walls, 0 * times, room(walls), mean * times, variance * times)
    # With no volatility the hit has a time of its own, which no rule resolves.
    wall, certain = jnp.where(mean > 0, *room(walls)[::-1]), (variance == 0) & (hit[-1] == 1)
    time = jnp.where(certain, wall, 0) / jnp.where(certain & (mean != 0), mean, 1)
    value = jnp.where(certain, jnp.exp(-interest * time), (weights * hit).sum())
    return jnp.where(walls.contain(0 * mean), value, 1)


@usual_promotion()
def extreme_price(payoff: Lookback, market: Market) -> jax.Array:
    """The undiscounted mean of a continuous lookback."""
    s0, (growth, variance) = market.dynamics.s0, market.dynamics._totals(market.maturity)
    if payoff.strike is None:
        gap = s0 * _beyond(-payoff.sign, jnp.ones_like(s0), growth, variance)
        return payoff.sign * s0 * jnp.expm1(growth) + gap
    certain = payoff.sign * (s0 - payoff.strike) >= 0
    ratio = jnp.where(certain, 1, payoff.strike / s0)
    further = jnp.vectorize(lambda x: _beyond(payoff.sign, x, growth, variance))(ratio)
    return jnp.where(certain, payoff.sign * (s0 - payoff.strike), 0) + s0 * further


def _beyond(sign: int, ratio: jax.Array, growth: jax.Array, variance: jax.Array) -> jax.Array:
    """How far the extreme of S / s0 passes `ratio` on average, for a ratio on its side of 1.

    That is ∫ exp(h) P(the extreme passes h) dh. The chance is that of ending past h, which gives
    Black's formula, plus exp(2 mean h / variance) times that of the mirror image.
    """
    european = black(jnp.exp(growth), variance, ratio, sign)
    random = (variance > 0) & (ratio > 0)
    variance, ratio = jnp.where(random, variance, 1), jnp.where(random, ratio, 1)
    mean, deviation, level = growth - variance / 2, jnp.sqrt(variance), jnp.log(ratio)
    power, score = 2 * growth / variance, -sign * (mean + level) / deviation

    # The image's part is f(power) / power, which is 0 / 0 if the rate equals the dividend.
    small = jnp.abs(power) * (deviation + jnp.abs(mean) + jnp.abs(level)) < 0.5
    image = ratio * reflected_tail(2 * sign * level, sign * level, sign * mean, variance)
    whole = jnp.exp(growth) * normal_cdf(score + sign * power * deviation) - image
    nodes, weights = _gauss_rule(_SLOPE_NODES, mean.dtype)
    p = jnp.where(small, power, 0) * nodes
    moved = score + sign * p * deviation
    density = sign * deviation * jnp.exp(-(moved**2) / 2) / np.sqrt(2 * np.pi).item()
    slopes = jnp.exp(p * (p * variance / 2 - mean)) * (
        (p * variance - mean) * normal_cdf(moved) + density
    )
    slopes -= level * jnp.exp(p * level) * normal_cdf(score)
    mirrored = jnp.where(small, (weights * slopes).sum(), whole / jnp.where(small, 1, power))
    return european + jnp.where(random, sign * mirrored, 0)


def _gauss_rule(count: int, dtype: Any) -> tuple[jax.Array, jax.Array]:
    nodes, weights = _nodes_and_weights(count)
    return jnp.asarray(nodes, dtype), jnp.asarray(weights, dtype)


_nodes_and_weights = functools.cache(roots_sh_legendre)
