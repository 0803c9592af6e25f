"""An option: any payoff on any dynamics, as one model."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc._checks import check_choice, check_int, is_traced
from jqmc._pytree import pytree, static
from jqmc.chains._functions import as_node
from jqmc.models._dynamics import Dynamics, black_scholes
from jqmc.models._model import POSITIVE, Model, Params
from jqmc.models._payoffs import Digital, Struck, asian, digital, pay
from jqmc.paths._checks import host_or_traced
from jqmc.paths._constructions import MATRICES, gaps


@pytree
class Option(Model):
    payoff: Any
    dynamics: Dynamics
    maturity: Any
    dates: tuple[float, ...] = static()
    method: str = static()

    _DOMAINS: ClassVar = {"maturity": POSITIVE}

    @property
    def dim(self) -> int:
        return self.dynamics._dim(np.array(self.dates))

    def prices(self, u: ArrayLike, params: Params = None) -> jax.Array:
        """The prices that the payoff sees at `u`, of shape (dates,) or (assets, dates)."""
        return self._at(Option._prices, u, params)

    def _prices(self, u: jax.Array) -> jax.Array:
        return self.dynamics._prices(u, np.array(self.dates), self.maturity, self.method)

    def _discount(self, amounts: Any) -> Any:
        factor = jnp.exp(-self.dynamics.rate * self.maturity)
        return jax.tree.map(lambda amount: factor * jnp.asarray(amount, factor.dtype), amounts)

    def _integrand(self, u: jax.Array) -> Any:
        return self._discount(pay(self.payoff, self._prices(u)))

    def _exact(self) -> jax.Array:
        if not isinstance(self.payoff, Digital):
            return self._price(self.payoff)
        inner = self.payoff.payoff
        if not isinstance(inner, Struck) or inner.strike is None:
            return super()._exact()
        # A digital is the slope, in the strike, of the option that it is made from.
        against = jnp.full_like(inner.strike, -inner.sign)
        return jax.jvp(
            lambda strike: self._price(inner._with({"strike": strike})), [inner.strike], [against]
        )[1]

    def _price(self, payoff: Any) -> jax.Array:
        if isinstance(payoff, Struck):
            expected = self.dynamics._expected(payoff, np.array(self.dates), self.maturity)
            if expected is not None:
                return self._discount(expected)
        return super()._exact()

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
) -> Option:
    """The discounted payoff exp(-rate maturity) payoff(prices), whose mean is the option's price.

    Args:
        payoff: From `european`, `asian`, `basket`, `lookback`, `digital` or `barrier`; or any
            function of the prices, which have shape (dates,) or (assets, dates).
        dynamics: From `black_scholes` or `heston`.
        maturity: The time of payment and of the last date. Changing it moves all the dates.
        dates: The number of equally spaced dates; or the dates as increasing fractions of the
            maturity, the last being 1. The price at time 0 counts only if 0 is among them.
        method: As for `jqmc.paths.brownian`.

    Returns:
        A `Model` with the parameters of the payoff and of the dynamics, and `maturity`. Its method
        `prices(u, params=None)` gives the path. `exact()` covers European options; under
        Black-Scholes also geometric Asians, geometric baskets and floating lookbacks on equally
        spaced dates; and the digitals of all these that have a strike.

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
        raise TypeError(f"dynamics must come from black_scholes or heston, got {dynamics!r}.")
    payoff = as_node("payoff", payoff, "payoff(prices)")
    method = check_choice("method", method, MATRICES)
    return Option(payoff, dynamics, maturity, _check_dates(dates), method)._checked()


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
            f"with 1; got {dates}. Divide times by the last one, and pass that as maturity."
        )
    return tuple((fractions / fractions[-1]).tolist())
