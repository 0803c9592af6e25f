"""Risk-neutral dynamics of prices, and the Black-Scholes model with its closed forms."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jqmc import dist, paths
from jqmc._pytree import pytree
from jqmc.models._model import CORRELATION, NONNEGATIVE, POSITIVE, REAL, Parametric
from jqmc.models._payoffs import Asian, Basket, European, Lookback, Struck
from jqmc.models._steps import Steps
from jqmc.paths._checks import check_correlation
from jqmc.paths._constructions import gaps


@pytree
class Dynamics(Parametric):
    """Dates reach these methods as known fractions of the maturity, which may be traced."""

    s0: Any
    rate: Any
    dividend: Any

    def _dim(self, dates: np.ndarray) -> int:
        raise NotImplementedError

    def _prices(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> jax.Array:
        raise NotImplementedError

    def _steps(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> Steps:
        raise NotImplementedError

    def _expected(self, payoff: Struck, dates: np.ndarray, maturity: Any) -> jax.Array | None:
        """The undiscounted mean of the payoff, or None if there is no formula."""
        raise NotImplementedError


def black(forward: Any, variance: Any, strike: Any, sign: int) -> jax.Array:
    """E max(sign (S - strike), 0) for a lognormal S with this mean and this variance of log S."""
    random = (variance > 0) & (strike > 0)
    deviation = jnp.sqrt(jnp.where(random, variance, 1))
    d = jnp.log(forward / jnp.where(random, strike, 1)) / deviation + deviation / 2
    value = sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))
    return jnp.where(random, value, jnp.maximum(sign * (forward - strike), 0))


@pytree
class BlackScholes(Dynamics):
    volatility: Any
    correlation: Any

    _DOMAINS: ClassVar = {
        "s0": POSITIVE.up_to(1),
        "rate": REAL,
        "dividend": REAL.up_to(1),
        "volatility": NONNEGATIVE.up_to(1),
        "correlation": CORRELATION.up_to(2),
    }

    def _unused(self) -> Iterable[str]:
        return ["correlation"] if self.correlation is None else []

    @property
    def _assets(self) -> tuple[int, ...]:
        """() for one asset, or else (assets,)."""
        given = (self.s0, self.dividend, self.volatility, self.correlation)
        return max(np.shape(value)[:1] for value in given)

    def _check_together(self) -> None:
        shapes = {name: np.shape(value) for name, value in self.params.items()}
        if any(shape[:1] not in ((), self._assets) for shape in shapes.values()):
            raise ValueError(f"The parameters must agree on the number of assets, got {shapes}.")
        if bool(self._assets) == (self.correlation is None):
            raise ValueError(
                "Several assets need a correlation, and a correlation needs several assets; got "
                f"shapes {shapes}. Give s0 shape (assets,), and correlation=0 for independent ones."
            )
        if self._assets:
            check_correlation(self.correlation, *self._assets)

    def _dim(self, dates: np.ndarray) -> int:
        return len(dates) * max(self._assets, default=1)

    def _prices(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> jax.Array:
        # Time is measured in maturities, so that the construction's matrix is a constant.
        return paths.gbm(
            dist.normal(u),
            dates,
            s0=self.s0,
            drift=(self.rate - self.dividend) * maturity,
            volatility=self.volatility * jnp.sqrt(maturity),
            correlation=self.correlation,
            method=method,
        )

    def _expected(self, payoff: Struck, dates: np.ndarray, maturity: Any) -> jax.Array | None:
        growth, variance = (self.rate - self.dividend) * maturity, self.volatility**2 * maturity
        trend = growth - variance / 2
        if self._assets:
            if not (isinstance(payoff, Basket) and payoff.geometric):
                return None
            shares = payoff.shares(self._assets, trend.dtype)
            matrix, validity = check_correlation(self.correlation, len(shares))
            exposures = shares * self.volatility * jnp.sqrt(maturity)
            variance = (jnp.outer(exposures, exposures) * matrix).sum()
            forward = jnp.exp((shares * (jnp.log(self.s0) + trend)).sum() + variance / 2) * validity
        elif isinstance(payoff, European):
            forward = self.s0 * jnp.exp(growth)
        elif isinstance(payoff, Asian) and (payoff.geometric or len(dates) == 1):
            later = np.arange(len(dates), 0, -1) / len(dates)  # the share of dates a step reaches
            variance *= float(gaps(dates) @ later**2)
            forward = self.s0 * jnp.exp(trend * float(dates.mean()) + variance / 2)
        elif isinstance(payoff, Lookback) and payoff.strike is None:
            return self._floating_lookback(payoff.sign, dates, growth, variance)
        else:
            return None
        return black(forward, variance, payoff.strike, payoff.sign)

    def _floating_lookback(self, sign: int, dates: np.ndarray, growth: Any, variance: Any) -> Any:
        # Spitzer's identity, for equal steps: the mean aₖ of the extreme growth within k steps
        # obeys k aₖ = Σ bⱼ aₖ₋ⱼ, where bⱼ is the mean of the extreme of 1 and the growth over j.
        if not np.allclose(dates, np.linspace(dates[0], 1, len(dates)), rtol=0, atol=1e-7):
            return None
        spans = jnp.asarray(dates - dates[0], growth.dtype)
        b = 1 - sign * black(jnp.exp(growth * spans), variance * spans, 1.0, -sign)

        def step(latest_first: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
            a = (b[1:] * latest_first[:-1]).sum() / k
            return jnp.roll(latest_first, 1).at[0].set(a), None

        start = jnp.zeros_like(b).at[0].set(1)
        a, _ = jax.lax.scan(step, start, jnp.arange(1, len(dates), dtype=b.dtype))
        return sign * self.s0 * (jnp.exp(growth) - jnp.exp(growth * float(dates[0])) * a[0])


def black_scholes(
    *,
    s0: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    dividend: ArrayLike = 0.0,
    correlation: ArrayLike | None = None,
) -> Dynamics:
    """Dynamics for `option`: dS = (rate - dividend) S dt + volatility S dW, sampled exactly.

    Args:
        s0: The price at time 0.
        rate: The continuously compounded interest rate, a scalar.
        volatility: The volatility.
        dividend: The continuous dividend yield.
        correlation: For several assets, their correlation matrix, or one correlation for all
            pairs. Then `s0`, `volatility` and `dividend` may have shape (assets,).

    Examples:
        >>> from jqmc import models
        >>> market = models.black_scholes(s0=100, rate=0.05, volatility=0.2)
        >>> round(models.option(models.european(100), market).reference, 2)
        10.45
    """
    return BlackScholes(s0, rate, dividend, volatility, correlation)._checked()
