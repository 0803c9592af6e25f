"""Dynamics with jumps: Merton's jump diffusion and the variance gamma model."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc import dist
from jqmc._pytree import pytree
from jqmc.models._dynamics import Dynamics
from jqmc.models._jump_formulas import gamma_chance, merton_chance
from jqmc.models._model import NONNEGATIVE, POSITIVE, REAL
from jqmc.models._payoffs import European, Struck
from jqmc.models._steps import Steps
from jqmc.paths._constructions import gaps
from jqmc.paths._jump_steps import (
    Triple,
    gamma_correction,
    gamma_margin,
    merton_steps,
    variance_gamma_steps,
)
from jqmc.paths._jumps import check_martingale, prices
from jqmc.paths._poisson import step_counts, unweighted, weighted_counts


@pytree
class Jumps(Dynamics):
    """Each date takes two uniforms: one for the jumps or the clock, and one for the price.

    Time is measured in maturities, so that the shares of the bridges are constants.
    """

    def _dim(self, dates: np.ndarray) -> int:
        return 2 * len(dates)

    def _growth(self, maturity: Any) -> jax.Array:
        return (self.rate - self.dividend) * maturity

    def _with_growth(
        self, steps: Triple, weight: jax.Array, dates: np.ndarray, maturity: Any
    ) -> Steps:
        means, deviations, normals = steps
        means += self._growth(maturity) * jnp.asarray(gaps(dates), means.dtype)
        return Steps(means, deviations, normals, weight)

    def _chance(self, margin: jax.Array, sign: int, maturity: Any, *, tilted: bool) -> jax.Array:
        """P[sign (margin + log(S / forward)) > 0]; if `tilted`, with paths weighted by S."""
        raise NotImplementedError

    def _expected(self, payoff: Struck, dates: np.ndarray, maturity: Any) -> jax.Array | None:
        if not isinstance(payoff, European):
            return None
        growth, sign = self._growth(maturity), payoff.sign
        forward = self.s0 * jnp.exp(growth)

        def expected(strike: jax.Array) -> jax.Array:
            margin = jnp.log(self.s0 / jnp.where(strike > 0, strike, self.s0)) + growth
            share, cash = (self._chance(margin, sign, maturity, tilted=x) for x in (True, False))
            certain = max(sign, 0) * (forward - strike) + 0 * share  # which keeps a NaN
            return jnp.where(strike > 0, sign * (forward * share - strike * cash), certain)

        return jnp.vectorize(expected)(payoff.strike)


@pytree
class Merton(Jumps):
    volatility: Any
    intensity: Any
    jump_mean: Any
    jump_volatility: Any

    _WEIGHTED: ClassVar = True
    _DOMAINS: ClassVar = {
        "s0": POSITIVE,
        "rate": REAL,
        "dividend": REAL,
        "volatility": NONNEGATIVE,
        "intensity": NONNEGATIVE,
        "jump_mean": REAL,
        "jump_volatility": NONNEGATIVE,
    }

    def _prices(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> jax.Array:
        expected = self.intensity * maturity
        counts = unweighted(step_counts(u[::2], dates, expected, method), expected)
        steps = self._given(counts, u, dates, maturity, method)
        return prices(steps, dates, self.s0, self._growth(maturity))

    def _steps(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> Steps:
        counts, weight = weighted_counts(u[::2], dates, self.intensity * maturity, method)
        steps = self._given(counts, u, dates, maturity, method)
        return self._with_growth(steps, weight, dates, maturity)

    def _given(
        self, counts: jax.Array, u: jax.Array, dates: np.ndarray, maturity: Any, method: str
    ) -> Triple:
        return merton_steps(
            counts,
            dist.normal(u[1::2]),
            dates,
            method,
            volatility=self.volatility * jnp.sqrt(maturity),
            intensity=self.intensity * maturity,
            jump_mean=self.jump_mean,
            jump_volatility=self.jump_volatility,
        )

    def _chance(self, margin: jax.Array, sign: int, maturity: Any, *, tilted: bool) -> jax.Array:
        variance, expected = self.volatility**2 * maturity, self.intensity * maturity
        mean, jump_variance = self.jump_mean, self.jump_volatility**2
        log_growth = mean + jump_variance / 2
        margin -= variance / 2 + expected * jnp.expm1(log_growth)
        if tilted:
            margin, mean = margin + variance, mean + jump_variance
            expected *= jnp.exp(log_growth)
        return merton_chance(margin, sign, variance, expected, mean, jump_variance)


@pytree
class VarianceGamma(Jumps):
    sigma: Any
    nu: Any
    theta: Any

    _DOMAINS: ClassVar = {
        "s0": POSITIVE,
        "rate": REAL,
        "dividend": REAL,
        "sigma": POSITIVE,
        "nu": POSITIVE,
        "theta": REAL,
    }

    def _check_together(self) -> None:
        check_martingale(self.sigma, self.nu, self.theta)

    def _has_normal_part(self) -> Any:
        # With less, a smoothed jump is a spike that most samples miss, and their error bar with it.
        return self.sigma >= jnp.abs(self.theta) * jnp.sqrt(self.nu) / 100

    def _prices(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> jax.Array:
        steps = self._on_clock(u, dates, maturity, method)
        return prices(steps, dates, self.s0, self._growth(maturity))

    def _steps(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> Steps:
        steps = self._on_clock(u, dates, maturity, method)
        return self._with_growth(steps, jnp.ones((), u.dtype), dates, maturity)

    def _on_clock(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> Triple:
        return variance_gamma_steps(
            u[::2], dist.normal(u[1::2]), dates, method, **self._law(maturity)
        )

    def _law(self, maturity: Any) -> dict[str, jax.Array]:
        return {
            "sigma": self.sigma * jnp.sqrt(maturity),
            "nu": self.nu / maturity,
            "theta": self.theta * maturity,
        }

    def _chance(self, margin: jax.Array, sign: int, maturity: Any, *, tilted: bool) -> jax.Array:
        law = self._law(maturity)
        slope, deviation = law["theta"], law["sigma"]
        if tilted:  # the clock runs faster, and the motion gains a drift
            room = gamma_margin(**law)
            slope, deviation = (slope + deviation**2) / room, deviation / jnp.sqrt(room)
        return gamma_chance(margin + gamma_correction(**law), sign, slope, deviation, 1 / law["nu"])


def merton(
    *,
    s0: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    intensity: ArrayLike,
    jump_mean: ArrayLike,
    jump_volatility: ArrayLike,
    dividend: ArrayLike = 0.0,
) -> Dynamics:
    """Dynamics for `option`: `jqmc.paths.merton` with the drift rate - dividend, sampled exactly.

    Each date takes two uniforms. `exact()` covers European options and their digitals, while at
    most 10⁴ jumps are expected. The Greeks include that in the intensity, also where it is 0.

    Args:
        s0: The price at time 0.
        rate: The continuously compounded interest rate.
        volatility: The volatility of the diffusion.
        intensity: The mean number of jumps in unit time.
        jump_mean: The mean of a jump of the log price, which is normal.
        jump_volatility: Its standard deviation.
        dividend: The continuous dividend yield.

    Examples:
        >>> from jqmc import models
        >>> market = models.merton(s0=100, rate=0.08, volatility=0.25 * 0.75**0.5, intensity=1,
        ...                        jump_mean=-0.125**2 / 2, jump_volatility=0.125)
        >>> round(models.option(models.european(100), market, maturity=0.5).reference, 3)
        8.954
    """
    return Merton(s0, rate, dividend, volatility, intensity, jump_mean, jump_volatility)._checked()


def variance_gamma(
    *,
    s0: ArrayLike,
    rate: ArrayLike,
    sigma: ArrayLike,
    nu: ArrayLike,
    theta: ArrayLike,
    dividend: ArrayLike = 0.0,
) -> Dynamics:
    """Dynamics for `option`: `jqmc.paths.variance_gamma` with the drift rate - dividend.

    It is sampled exactly, with two uniforms for each date. `exact()` covers European options and
    their digitals. The price has a mean only if nu (theta + sigma² / 2) < 1; anything else is
    refused. It has a variance, which a call's error bar needs, only if 2 nu (theta + sigma²) < 1.

    Args:
        s0: The price at time 0.
        rate: The continuously compounded interest rate.
        sigma: The volatility on the gamma clock, positive. Below |theta| √nu / 100, gammas and the
            Greeks of digitals and barriers are NaN.
        nu: The clock's variance in unit time, positive.
        theta: The drift on the clock, which skews the returns.
        dividend: The continuous dividend yield.

    Examples:
        >>> from jqmc import models
        >>> market = models.variance_gamma(s0=6000, rate=0.05, sigma=0.2, nu=0.05, theta=-0.5)
        >>> round(models.option(models.european(6000), market).reference, 1)
        687.2
    """
    return VarianceGamma(s0, rate, dividend, sigma, nu, theta)._checked()
