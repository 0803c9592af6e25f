"""An option: any payoff on any dynamics, as one model."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc._checks import check_choice, check_int, is_traced, warn
from jqmc._pytree import pytree, static
from jqmc.chains._functions import as_node
from jqmc.models._barrier_formulas import barrier_price, extreme_price
from jqmc.models._black_scholes import BlackScholes, black_scholes
from jqmc.models._contract import Contract, surprises
from jqmc.models._dynamics import Dynamics
from jqmc.models._greeks import with_greeks
from jqmc.models._market import Market, present_value
from jqmc.models._model import NONNEGATIVE, POSITIVE, Model, Params
from jqmc.models._own_payoffs import with_traced_core
from jqmc.models._payoffs import asian, digital
from jqmc.paths._checks import host_or_traced
from jqmc.paths._constructions import MATRICES, gaps


@pytree
class Option(Model):
    payoff: Any
    dynamics: Dynamics
    maturity: Any
    payment_delay: Any
    dates: tuple[float, ...] = static()
    method: str = static()

    _DOMAINS: ClassVar = {"maturity": POSITIVE, "payment_delay": NONNEGATIVE}

    def _unused(self) -> Iterable[str]:
        return ["payment_delay"] if self.payment_delay is None else []

    @property
    def dim(self) -> int:
        dates = self._grid()
        return self.dynamics._dim(dates) + Contract.of(self.payoff).extra_uniforms(len(dates))

    def prices(self, u: ArrayLike, params: Params = None) -> jax.Array:
        """The prices that the payoff sees at `u`, of shape (dates,) or (assets, dates)."""
        return self._at(lambda option, point: option._market().prices(point), u, params)

    def replace(self, **params: ArrayLike) -> Self:
        """A copy with new values, of the same shapes, for some of the parameters."""
        return super().replace(**params)._announced(besides=self._surprises())

    def _surprises(self) -> list[str]:
        return surprises(Contract.of(self.payoff), self.dynamics.s0, self.dates)

    def _announced(self, besides: Iterable[str] = ()) -> Self:
        for message in sorted(set(self._surprises()).difference(besides)):
            warn(message, UserWarning)
        return self

    def _check_together(self) -> None:
        super()._check_together()
        contract, dynamics = Contract.of(self.payoff), self.dynamics
        for barrier in contract.barriers:
            barrier.check_assets(dynamics._assets)
        if not contract.is_continuous:
            return
        if not isinstance(dynamics, BlackScholes) or dynamics._assets:
            raise ValueError(
                "continuous=True needs black_scholes with one asset: for other dynamics the "
                "Brownian bridge would be biased. Leave it out, and pass option more dates."
            )
        if contract.has_continuous_extreme and contract.barriers:
            raise ValueError("A continuous lookback cannot have a barrier. Watch it at dates.")
        if dynamics.knots is not None and contract.needs_dates:
            raise ValueError(
                "With curves, continuous=True steps from knot to knot, so the payoff must be a "
                "european or its digital, and every barrier continuous. Else watch at the dates."
            )

    def _pieces(self) -> int:
        """The number of the curves' pieces if the path steps through them, and otherwise 0."""
        # A bridge is exact only while the drift and the volatility stay the same.
        knots = getattr(self.dynamics, "knots", None)
        return len(knots) if knots and Contract.of(self.payoff).is_continuous else 0

    def _grid(self) -> np.ndarray:
        return np.arange(1.0, self._pieces() + 1) if self._pieces() else np.array(self.dates)

    def _market(self) -> Market:
        dynamics: Any = self.dynamics
        delay, maturity = self.payment_delay, self.maturity
        discount = dynamics._discount(maturity if delay is None else maturity + delay)
        if self._pieces():
            dynamics, maturity = dynamics._by_piece(maturity), jnp.ones_like(maturity)
        return Market(dynamics, self._grid(), maturity, self.method, discount)

    def _plain(self, u: jax.Array) -> Any:
        return present_value(Contract.of(self.payoff), self.payoff, self._market(), u)

    def _integrand(self, u: jax.Array) -> Any:
        is_own = Contract.of(self.payoff).is_own
        if not any(map(is_traced, jax.tree.leaves((u, self)))):
            value = self._plain(u)
            if not any(map(is_traced, jax.tree.leaves(value))):  # a payoff may close over a tracer
                return value
        if not is_own:
            return with_greeks(self, u)
        prices = jnp.broadcast_to(u[0], (*self.dynamics._assets, len(self.dates)))
        try:
            traced = with_traced_core(self.payoff, prices)
        except jax.errors.ConcretizationTypeError:
            return self._plain(u)  # Python's `if` works under a bare `grad`, at a single point
        return with_greeks(dataclasses.replace(self, payoff=traced), u)

    def _exact(self) -> jax.Array:
        contract, market = Contract.of(self.payoff), self._market()
        core = contract.core
        if contract.is_own or (contract.digital and core.strike is None):
            return super()._exact()
        if contract.barriers:
            price = None if self._pieces() else barrier_price(contract, market)
            return super()._exact() if price is None else price
        if not contract.digital:
            return self._price(core, market)
        # A digital is the slope, in the strike, of the option that it is made from.
        against = jnp.full_like(core.strike, -core.sign)
        return jax.jvp(
            lambda strike: self._price(core._with({"strike": strike}), market),
            [core.strike],
            [against],
        )[1]

    def _price(self, payoff: Any, market: Market) -> jax.Array:
        if not Contract.of(payoff).has_continuous_extreme:
            expected = self.dynamics._expected(payoff, market.dates, self.maturity)
        else:
            expected = None if self._pieces() else extreme_price(payoff, market)
        return super()._exact() if expected is None else market.discounted(expected)

    def _tabulated(self) -> Iterator[tuple[Model, float]]:
        # L'Ecuyer's Asian calls, computed with scrambled Sobol' points.
        market, call = black_scholes(s0=100, rate=0.05, volatility=0.5), asian(100)
        table = [(call, 2, 17.09576), (call, 12, 13.12200), (digital(call), 12, 0.441981)]
        for payoff, dates, price in table:
            yield option(payoff, market, dates=dates, method=self.method), price


def option(
    payoff: Any,
    dynamics: Dynamics,
    *,
    maturity: ArrayLike = 1.0,
    dates: int | ArrayLike = 1,
    method: str = "bridge",
    payment_delay: ArrayLike | None = None,
) -> Option:
    """The discounted payoff exp(-rate maturity) payoff(prices), whose mean is the option's price.

    Its derivatives have the Greeks as their means: first derivatives in every parameter, and second
    ones that involve `s0`. Where the value jumps or has a kink, they come from a smoother integrand
    with the same mean, so they are not the slopes of the value at one point, and do not suit a
    nonlinear function of it, such as its square. One that cannot be made right gives a
    `jqmc.GradientWarning`.

    Args:
        payoff: From `european`, `asian`, `basket`, `lookback`, `digital` or `barrier`; or any
            function of the prices, which have shape (dates,) or (assets, dates).
        dynamics: From `black_scholes`, `heston`, `merton` or `variance_gamma`.
        maturity: The time of the last date. Changing it moves all the dates.
        dates: The number of equally spaced dates; or the dates as increasing fractions of the
            maturity, the last being 1. The price at time 0 counts only if 0 is among them.
        method: As for `jqmc.paths.brownian`.
        payment_delay: The time from the maturity to the payment, by default none.

    Returns:
        A `Model` with the parameters of the payoff and of the dynamics, and `maturity`. Its method
        `prices(u, params=None)` gives the path. `exact()` covers European options; under
        Black-Scholes also geometric Asians and geometric baskets; without curves, floating
        lookbacks on equally spaced dates, continuous lookbacks, and Europeans with continuous
        barriers; and the digitals of all these that have a strike.

    Examples:
        >>> import jax, jqmc
        >>> from jqmc import models
        >>> market = models.black_scholes(s0=100, rate=0.05, volatility=0.5)
        >>> call = models.option(models.asian(100), market, dates=12, method="pca")
        >>> result = jqmc.estimate(jax.random.key(0), call, jqmc.sobol(call.dim), 2**12)
        >>> round(float(result.value), 1), call.reference
        (13.1, 13.122)
    """
    if not isinstance(dynamics, Dynamics):
        raise TypeError(
            "dynamics must come from black_scholes, heston, merton or variance_gamma, got "
            f"{dynamics!r}."
        )
    payoff = as_node("payoff", payoff, "payoff(prices)")
    method = check_choice("method", method, MATRICES)
    model = Option(payoff, dynamics, maturity, payment_delay, _check_dates(dates), method)
    return model._checked()._announced()


def _check_dates(dates: Any) -> tuple[float, ...]:
    fractions = host_or_traced("dates", dates)
    if is_traced(fractions):
        raise TypeError(
            "dates must be known at trace time, but are traced. Pass an integer or a NumPy array; "
            "maturity may be traced."
        )
    if fractions.ndim == 0:
        count = check_int("dates", dates)
        fractions = np.arange(1, count + 1) / count
    is_vector = fractions.ndim == 1 and fractions.size > 0
    if not (
        is_vector
        and fractions[0] >= 0
        and (gaps(fractions)[1:] > 0).all()
        and abs(fractions[-1] - 1) < 1e-6
    ):
        raise ValueError(
            f"dates must be a count, or increasing fractions of the maturity from 0 to 1 that end "
            f"with 1; got {dates}. Divide times by the last one, and pass that as maturity. "
            "For a later payment, pass payment_delay."
        )
    return tuple((fractions / fractions[-1]).tolist())
