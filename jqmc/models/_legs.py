"""The mean of a core payoff along a line of paths, inside some barriers."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc.dist._arguments import nan_unless
from jqmc.models._bridge import Walls, survival
from jqmc.models._contract import Contract, walls_of
from jqmc.models._line import Line
from jqmc.models._market import Market, core_amount
from jqmc.models._model import indicator
from jqmc.models._payoffs import Asian, Barrier, Basket, European, Lookback
from jqmc.models._spans import Exponentials, Span, log_ratio, positive


class Leg(NamedTuple):
    """Means along a line, over the t in `span` and the paths that stay between `walls`."""

    market: Market
    line: Line
    extra: jax.Array
    order: int
    span: Span | None = None
    walls: Walls | None = None

    def where(self, span: Span) -> "Leg":
        return self._replace(span=span if self.span is None else self.span.meet(span))

    def within(self, barriers: list[Barrier]) -> "Leg":
        leg, line = self, self.line
        if dated := [barrier for barrier in barriers if not barrier.continuous]:
            leg = leg.where(line.inside(walls_of(dated, line.anchor)).all())
        if watched := [barrier for barrier in barriers if barrier.continuous]:
            leg = leg.between(walls_of(watched, self.market.dynamics.s0))
        return leg

    def between(self, walls: Walls) -> "Leg":
        # At an earlier date both steps' chances vanish at a wall, so their product has no kink.
        change = jnp.log(self.market.dynamics.s0 / self.line.anchor[0])
        moved = Walls(*(None if wall is None else wall + change for wall in walls))
        last = self.line._replace(base=self.line.base[:, -1:], load=self.line.load[:, -1:])
        return self.where(last.inside(moved).all())._replace(walls=walls)

    def _logs(self, t: Any) -> jax.Array:
        """The log prices of the only asset, over the spot."""
        line = self.line
        return line.base[0] + line.load[0] * t + jnp.log(line.anchor[0] / self.market.dynamics.s0)

    def mean(self, function: Callable[[jax.Array], Any]) -> Any:
        def survived(t: jax.Array) -> Any:
            if self.walls is None:
                return function(t)
            return (
                function(t) * survival(self.walls, self._logs(t), self.market.moments()[1]).prod()
            )

        return self.line.sample(self.span, survived)

    def chance(self) -> Any:
        if self.walls is not None:
            return self.mean(lambda t: 1.0)
        return 1.0 if self.span is None else self.span.chance(self.line.tilt)

    def amount(self, contract: Contract) -> Any:
        core, digital = contract.core, contract.digital
        if contract.is_own:
            return self._drawn(core, digital)
        if isinstance(core, Basket) and contract.barriers and not digital:
            return self._drawn(core)  # this needs no root, so any correlation will do

        def at(strike: Any) -> jax.Array:
            single = dataclasses.replace(core, strike=strike)
            if not isinstance(single, Lookback):
                return self._struck(single, digital)
            return self._passes(single) if digital else self._lookback(single)

        return jax.vmap(at)(core.strike) if np.ndim(core.strike) else at(core.strike)

    def _drawn(self, core: Any, digital: bool = False, start: Any = None) -> Any:
        """The core's mean from one draw of t. `start` replaces the price at a date of 0."""

        def amount(t: jax.Array) -> Any:
            prices = self.line.anchor[:, None] * jnp.exp(self.line.base + self.line.load * t)
            prices = prices if start is None else prices.at[:, 0].set(start)
            prices = prices if self.market.dynamics._assets else prices[0]
            found = core_amount(core, self.market, prices, self.extra)
            found = jax.tree.map(lambda x: jnp.asarray(x, t.dtype), found)
            return indicator(found) if digital else found

        return self.mean(amount)

    def _struck(self, core: Any, digital: bool) -> jax.Array:
        underlying = _underlying(core, self.line)

        def over(part: Span) -> jax.Array:
            money = underlying.beyond(core.strike, core.sign, part)
            leg = self.where(money)
            assert leg.span is not None
            if digital:
                found = leg.chance()
            elif self.walls is not None:
                found = core.sign * leg.mean(lambda t: underlying.at(t) - core.strike)
            else:
                worth = underlying.integral(leg.span, self.line.tilt)
                found = core.sign * (worth - core.strike * leg.chance())
            return nan_unless(found, money.low < jnp.inf)

        if isinstance(core, Basket) and len(underlying.size) > 1:
            return jax.vmap(over)(underlying.halves(core.strike)).sum()
        return over(Span.whole(self.line.base.dtype))

    def _passes(self, core: Lookback) -> jax.Array:
        """The chance that a lookback pays."""
        sign, base, load = core.sign, self.line.base[0], self.line.load[0]
        if core.continuous and core.strike is None:
            return lax.stop_gradient(indicator(self._drawn(core)))  # 1, given any volatility
        if core.strike is None:
            return self.where(
                positive(sign * (base[-1] - base), sign * (load[-1] - load)).any()
            ).chance()
        level = log_ratio(core.strike, self.line.anchor[0])
        if core.continuous:
            return 1 - self.between(Walls(None, level) if sign > 0 else Walls(level, None)).chance()
        return self.where(positive(sign * (base - level), sign * load).any()).chance()

    def _lookback(self, core: Lookback) -> jax.Array:
        """At order 2, the strike and a price at date 0 are tied to the anchor, like the path.

        A level's way from there to its place adds that distance times the slope in it halfway,
        which is right to second order. The slope is a chance, whose own derivative is unbiased.
        """
        if self.order == 1:
            return self._drawn(core)
        anchor, spot, sign = self.line.anchor[0], self.market.dynamics.s0, core.sign
        tied = None if core.strike is None else anchor * lax.stop_gradient(core.strike / anchor)
        counts_spot = self.market.dates[0] == 0 and not core.continuous
        value = self._drawn(
            dataclasses.replace(core, strike=tied), start=anchor if counts_spot else None
        )
        if tied is not None:
            halfway = dataclasses.replace(core, strike=(core.strike + tied) / 2)
            value -= sign * (core.strike - tied) * self._passes(halfway)
        if counts_spot:
            side = -sign if tied is None else sign
            level = jnp.log((spot + anchor) / 2 / anchor)
            base, load = self.line.base[0, 1:], self.line.load[0, 1:]
            is_extreme = self.where(positive(side * (level - base), -side * load).all()).chance()
            pays = True if tied is None else sign * (anchor - tied) > 0
            value += side * (spot - anchor) * jnp.where(pays, is_extreme, 0)
        return value


def _underlying(core: Any, line: Line) -> Exponentials:
    """What the strike is compared with, as a function of t."""
    anchor, base, load = line.anchor, line.base, line.load
    if isinstance(core, European):
        return Exponentials(anchor, base[:, -1], load[:, -1])
    if isinstance(core, Asian):
        if core.geometric:
            return Exponentials(anchor, base.mean(1), load.mean(1))
        return Exponentials(jnp.full_like(base[0], anchor[0] / base.shape[1]), base[0], load[0])
    shares = core.shares(anchor.shape, anchor.dtype)
    if not core.geometric:
        return Exponentials(shares * anchor, base[:, -1], load[:, -1])
    size, base, load = (
        (shares * x).sum()[None] for x in (jnp.log(anchor), base[:, -1], load[:, -1])
    )
    return Exponentials(jnp.exp(size), base, load)
