"""Integrands with an option's mean, whose pathwise derivatives are unbiased where its own are not.

Along a line of paths, each barrier and each strike cuts off a half-line of t. The payoff is
integrated over what is left, in closed form or by one draw from it, so no jump remains. Ties
between the cuts, or within a running extreme, still leave kinks, which second derivatives miss.
For those `order` is 2, and the kinks are held still while the spot moves.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc.dist._arguments import nan_unless
from jqmc.models._contract import Contract, walls_of
from jqmc.models._legs import Leg
from jqmc.models._line import Line, as_rows, by_first_step, direction, line_along
from jqmc.models._market import Market, continuous_hit, hit_at_a_date, usual_promotion
from jqmc.models._payoffs import Asian, Basket, Lookback
from jqmc.models._spans import Span
from jqmc.models._steps import Steps
from jqmc.models._survivors import suits_survivors, surviving_value


def has_kinks(contract: Contract, market: Market) -> bool:
    """Whether the twin of order 2 has kinks that move with some parameter."""
    if suits_survivors(contract, market):
        return False
    if contract.has_continuous_extreme:
        return not contract.digital and (contract.core.strike is not None or len(market.dates) > 1)
    return isinstance(contract.core, Lookback) or _kinks_move_with_spot(contract)


def twin(contract: Contract, market: Market, u: jax.Array, order: int) -> Any:
    """An integrand with the option's mean at all parameters, for derivatives up to `order`."""
    with usual_promotion():
        steps = market.steps(u)
        value = _given_steps(contract, market, steps, market.split(u)[1], order)
        if market.dynamics._WEIGHTED:
            # The weight has mean 1, so any baseline may be taken from what it multiplies.
            median = jnp.full(u.shape, 0.5, u.dtype)
            baseline = lax.stop_gradient(
                _given_steps(contract, market, market.steps(median), u[:0], 1)
            )
            value = jax.tree.map(lambda x, base: base + steps.weight * (x - base), value, baseline)
        else:
            value = jax.tree.map(lambda x: steps.weight * x, value)
        return jax.tree.map(lambda x: x.astype(u.dtype), value)


def _given_steps(contract: Contract, market: Market, steps: Steps, extra: Any, order: int) -> Any:
    if order == 2 and suits_survivors(contract, market):
        return surviving_value(contract, market, steps)
    core, rows, rebated = contract.core, as_rows(steps), contract.rebated
    s0 = jnp.broadcast_to(market.dynamics.s0, rows.mean.shape[:1])
    vector = direction(rows, _reach(contract, len(market.dates)), _signs(core, s0))

    def along(line: Line) -> Any:
        return _value_along(contract, Leg(market, line, extra, order))

    line = line_along(rows, vector, s0)
    if order == 2 and _kinks_move_with_spot(contract):
        value = by_first_step(along, rows, vector, s0, int(market.dates[0] == 0))
    else:
        value = along(line)
    sound = [jnp.array(True)]
    if contract.is_continuous:
        # A step that drifts without noise can carry the path over a level.
        drifts = ((steps.deviation == 0) & (steps.mean != 0)).any()
        sound.append(~drifts | (steps.deviation == 0).all())
        if rebated is not None and rebated.continuous and not rebated.knock_in:
            hit = continuous_hit(rebated, market, (line.base + line.load * line.normal)[0], extra)
            value += rebated.rebate * nan_unless(hit, ~drifts | (hit == 0) | (hit == 1))
    if (order == 2 and not contract.is_smooth) or contract.digital or contract.barriers:
        sound.append(market.dynamics._has_normal_part())
    return jax.tree.map(lambda x: nan_unless(x, *sound), value)


def _kinks_move_with_spot(contract: Contract) -> bool:
    if isinstance(contract.core, Lookback) and not contract.core.continuous:
        return bool(contract.barriers) or (contract.digital and contract.core.strike is not None)
    return contract.has_discrete_barrier or (contract.is_own and not contract.is_smooth)


def _reach(contract: Contract, dates: int) -> Any:
    if contract.has_discrete_barrier or (
        isinstance(contract.core, Lookback) and contract.needs_dates
    ):
        return None
    return np.arange(dates, 0, -1) if isinstance(contract.core, Asian) else 1.0


def _signs(core: Any, s0: jax.Array) -> jax.Array:
    if isinstance(core, Basket) and core.weights is not None:
        return jnp.where(core.weights < 0, -1, 1).astype(s0.dtype)
    return jnp.ones_like(s0)


def _value_along(contract: Contract, leg: Leg) -> Any:
    market, rebated = leg.market, contract.rebated
    signs, terms = zip(*contract.terms(), strict=True)
    amounts = [leg.within(barriers).amount(contract) for barriers in terms]
    total = jax.tree.map(lambda *xs: sum(s * x for s, x in zip(signs, xs, strict=True)), *amounts)
    value = market.discounted(total)
    if rebated is not None and rebated.knock_in:
        value += rebated.rebate * market.discount * leg.within([rebated]).chance()
    elif rebated is not None and not rebated.continuous:
        each = leg.line.inside(walls_of([rebated], leg.line.anchor)).all(axis=0)
        alive = Span(lax.cummax(each.low), lax.cummin(each.high)).chance(leg.line.tilt)
        value += rebated.rebate * hit_at_a_date(market, alive)
    return value
