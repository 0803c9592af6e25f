"""An option's dynamics on its grid of times, and what a contract pays along one path of them."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc.dist._arguments import nan_unless
from jqmc.models._bridge import extreme, paid_at_hit, survival
from jqmc.models._contract import Contract, walls_of
from jqmc.models._model import indicator
from jqmc.models._payoffs import Barrier, Lookback, pay
from jqmc.models._steps import Steps


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default rules for mixing ranks and dtypes, whatever the user has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class Market(NamedTuple):
    """`discount` is the factor for the payment, which may come after the last date."""

    dynamics: Any
    dates: np.ndarray
    maturity: Any
    method: str
    discount: jax.Array

    def split(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The uniforms of the dynamics, and those for what happens between the dates."""
        count = self.dynamics._dim(self.dates)
        return (u if count == len(u) else u[:count]), u[count:]

    def prices(self, u: jax.Array) -> jax.Array:
        return self.dynamics._prices(self.split(u)[0], self.dates, self.maturity, self.method)

    def steps(self, u: jax.Array) -> Steps:
        return self.dynamics._steps(self.split(u)[0], self.dates, self.maturity, self.method)

    def interest(self) -> jax.Array:
        """The integral of the rate over each step."""
        return self.dynamics._interest(self.dates, self.maturity)

    def moments(self) -> tuple[jax.Array, jax.Array]:
        """The mean and the variance of each step's log return, under Black-Scholes."""
        mean, deviation = self.dynamics._moments(self.dates, self.maturity)
        return mean, deviation**2

    def discounted(self, amounts: Any) -> Any:
        factor = self.discount
        return jax.tree.map(lambda amount: factor * jnp.asarray(amount, factor.dtype), amounts)


def present_value(contract: Contract, payoff: Any, market: Market, u: jax.Array) -> Any:
    """What the path at `u` pays, discounted. Between the dates a hit counts by its chance."""
    prices = market.prices(u)
    if not contract.is_continuous and contract.rebated is None:
        return market.discounted(pay(payoff, prices))
    with usual_promotion():
        return _watched_value(contract, market, prices, market.split(u)[1])


def _watched_value(contract: Contract, market: Market, prices: jax.Array, extra: Any) -> Any:
    s0, rebated = market.dynamics.s0, contract.rebated
    amount = core_amount(contract.core, market, prices, extra)
    amount = indicator(jnp.asarray(amount, prices.dtype)) if contract.digital else amount

    def alive(barriers: list[Barrier]) -> Any:
        chance: Any = 1.0
        for barrier in barriers:
            chance *= 1.0 if barrier.continuous else indicator(barrier.margins(prices).min())
        if watched := [barrier for barrier in barriers if barrier.continuous]:
            chance *= survival(
                walls_of(watched, s0), jnp.log(prices / s0), market.moments()[1]
            ).prod()
        return chance

    value = market.discounted(amount * sum(sign * alive(x) for sign, x in contract.terms()))
    if rebated is not None and rebated.knock_in:
        value += rebated.rebate * market.discount * alive([rebated])
    elif rebated is not None and rebated.continuous:
        value += rebated.rebate * continuous_hit(rebated, market, jnp.log(prices / s0), extra)
    elif rebated is not None:
        value += rebated.rebate * hit_at_a_date(
            market, jnp.cumprod(indicator(rebated.margins(prices)))
        )
    value += 0 * prices.min()  # a price of NaN must not pass for a hit
    return nan_unless(value, jnp.array(True), *(x.ordered() for x in contract.barriers))


def core_amount(core: Any, market: Market, prices: jax.Array, extra: jax.Array) -> Any:
    if not (isinstance(core, Lookback) and core.continuous):
        return pay(core, prices)
    s0, sign = market.dynamics.s0, -core.sign if core.strike is None else core.sign
    furthest = s0 * jnp.exp(extreme(sign, jnp.log(prices / s0), market.moments()[1], extra))
    if core.strike is None:
        return core.sign * (prices[-1] - furthest)
    return jnp.maximum(core.sign * (furthest - core.strike), 0)


def continuous_hit(barrier: Barrier, market: Market, logs: jax.Array, extra: jax.Array) -> Any:
    """The value of 1 paid when a continuous barrier is hit."""
    walls = walls_of([barrier], market.dynamics.s0)
    return paid_at_hit(walls, logs, *market.moments(), market.interest(), extra[0])


def hit_at_a_date(market: Market, alive: jax.Array) -> jax.Array:
    """The value of 1 paid at the first date outside, given the chance to outlast each date."""
    hits = jnp.append(1, alive[:-1]) - alive
    return (hits * jnp.exp(-jnp.cumsum(market.interest()))).sum()
