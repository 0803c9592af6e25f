"""One-step survival in closed form: a twin with no kink, for a European payoff inside barriers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc.dist._arguments import nan_unless
from jqmc.models._contract import Contract, walls_of
from jqmc.models._legs import Leg
from jqmc.models._line import Line
from jqmc.models._market import Market, hit_at_a_date
from jqmc.models._payoffs import Barrier, European
from jqmc.models._steps import Steps


def suits_survivors(contract: Contract, market: Market) -> bool:
    """Each step must smooth its own date, which a random deviation near 0 would not."""
    dated = contract.has_discrete_barrier and not contract.is_continuous
    return dated and isinstance(contract.core, European) and market.dynamics._LOGNORMAL


def surviving_value(contract: Contract, market: Market, steps: Steps) -> jax.Array:
    """Each step is drawn given that it survives, and the last is integrated against the payoff."""
    s0, rebated, value = market.dynamics.s0[None], contract.rebated, jnp.zeros((), steps.mean.dtype)
    for sign, barriers in contract.terms():
        if barriers:
            before, last = _up_to_last_step(barriers, s0, steps)
        else:
            variance = (steps.deviation**2).sum()
            deviation = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
            before, last = jnp.ones(1, s0.dtype), _one_step(s0, steps.mean.sum(), deviation, 0.0)
        leg = Leg(market, last, steps.normal[:0], 2).within(barriers)
        value += sign * market.discount * before[-1] * leg.amount(contract)
    if rebated is not None:
        if len(contract.barriers) > 1:
            before, last = _up_to_last_step([rebated], s0, steps)
        end = before[-1] * Leg(market, last, steps.normal[:0], 2).within([rebated]).chance()
        at_hit = hit_at_a_date(market, jnp.append(before[1:], end))
        value += rebated.rebate * (market.discount * end if rebated.knock_in else at_hit)
    moves = steps.deviation > 0
    return nan_unless(value, (moves | np.equal(market.dates, 0)).all() | ~moves.any())


def _one_step(s0: jax.Array, base: Any, load: Any, normal: Any) -> Line:
    return Line(s0, jnp.reshape(base, (1, 1)), jnp.reshape(load, (1, 1)), normal)


def _up_to_last_step(barriers: list[Barrier], s0: jax.Array, steps: Steps) -> tuple[Any, Line]:
    """The chance to be alive before each step, and the line of the last."""
    walls = walls_of(barriers, s0)

    def advance(state: Any, step: Any) -> tuple[Any, jax.Array]:
        (log, alive), (mean, deviation, normal) = state, step
        chance, t = _one_step(s0, log + mean, deviation, normal).inside(walls).all().draw(normal)
        return (log + mean + deviation * t, alive * chance), alive

    each, zero = (steps.mean, steps.deviation, steps.normal), jnp.zeros_like(steps.normal[0])
    (log, alive), before = lax.scan(advance, (zero, zero + 1), [x[:-1] for x in each])
    last = _one_step(s0, log + steps.mean[-1], steps.deviation[-1], steps.normal[-1])
    return jnp.append(before, alive), last
