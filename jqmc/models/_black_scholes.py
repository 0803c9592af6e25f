"""The Black-Scholes model, with constant parameters or curves, and its closed forms at dates."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc import dist, paths
from jqmc._checks import is_traced
from jqmc._pytree import pytree, static
from jqmc.dist._cholesky import cholesky_factor
from jqmc.models._dynamics import Dynamics, black
from jqmc.models._model import CORRELATION, NONNEGATIVE, POSITIVE, REAL
from jqmc.models._payoffs import Asian, Basket, European, Lookback, Struck
from jqmc.models._steps import Steps
from jqmc.paths._brownian import independent_motions, mixing, standardized, step_normals
from jqmc.paths._checks import check_correlation
from jqmc.paths._constructions import safe_sqrt
from jqmc.paths._curves import check_knots, step_correlations, step_deviations, step_integrals

_CURVES = ("rate", "dividend", "volatility")


@pytree
class BlackScholes(Dynamics):
    volatility: Any
    correlation: Any
    knots: tuple[float, ...] | None = static()

    _LOGNORMAL: ClassVar = True
    _DOMAINS: ClassVar = {
        "s0": POSITIVE.up_to(1),
        "rate": REAL.up_to(2),
        "dividend": REAL.up_to(2),
        "volatility": NONNEGATIVE.up_to(2),
        "correlation": CORRELATION.up_to(2),
    }

    def _unused(self) -> Iterable[str]:
        return ["correlation"] if self.correlation is None else []

    @property
    def _assets(self) -> tuple[int, ...]:
        if self.correlation is None:
            return ()
        shapes = map(np.shape, (self.s0, self.dividend, self.volatility, self.correlation))
        return max(shape[:1] for shape in shapes)

    def _check_together(self) -> None:
        shapes = {name: np.shape(value) for name, value in self.params.items()}
        for name in _CURVES:
            self._check_curve(name, shapes[name])
        sizes = {
            shape[:1]
            for name, shape in shapes.items()
            if shape and not (name in _CURVES and self._is_one_curve(name, shape))
        }
        if len(sizes) > 1:
            advice = " A curve that all assets share has shape (1, knots)." if self.knots else ""
            raise ValueError(
                f"The parameters must agree on the number of assets, got {shapes}.{advice}"
            )
        if bool(sizes) == (self.correlation is None):
            raise ValueError(
                "Several assets need a correlation, and a correlation needs several assets; got "
                f"shapes {shapes}. Give s0 shape (assets,), and correlation=0 for independent ones."
            )
        if self._assets:
            check_correlation(self.correlation, *self._assets)

    def _is_one_curve(self, name: str, shape: tuple[int, ...]) -> bool:
        alone = self.correlation is None and np.ndim(self.s0) == 0
        return name == "rate" or (alone and len(shape) == 1) or (len(shape), shape[0]) == (2, 1)

    def _check_curve(self, name: str, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 and not (shape and self._is_one_curve(name, shape)):
            return
        if self.knots is None:
            assets = name != "rate" and self.correlation is None
            raise ValueError(
                f"{name} must be a scalar{'' if name == 'rate' else ' for each asset'} unless it "
                f"is a curve, got shape {shape}. For a curve, pass black_scholes the {shape[-1]} "
                "times at which its values end, as knots."
                + (" Several assets need a correlation, 0 for independent ones." if assets else "")
            )
        if shape[-1] != len(self.knots):
            raise ValueError(
                f"A curve must have one value for each of the {len(self.knots)} knots, but {name} "
                f"has shape {shape}."
            )
        if len(shape) == 2 and (shape[0] > 1 if name == "rate" else not self._assets):
            raise ValueError(
                f"{name} must be one curve, of shape {shape[1:]}, got shape {shape}. Several "
                "assets need a correlation, and share the rate."
            )

    def _curve(self, name: str) -> jax.Array:
        """A parameter with its pieces on the last axis, after the assets' if there are several."""
        value = getattr(self, name)
        if name == "rate" or not self._assets:
            return value.reshape((1, -1) if self._assets else -1)
        return value if value.ndim == 2 else value.reshape(-1, 1)

    def _knots(self, unit: Any) -> Any:
        return None if self.knots is None else jnp.asarray(self.knots, self.rate.dtype) / unit

    def _by_piece(self, maturity: jax.Array) -> "BlackScholes":
        """The same prices up to the maturity, on a clock that gives each piece one step of 1."""
        assert self.knots is not None
        inner = self.knots[:-1]
        starts, ends = (jnp.asarray(x, maturity.dtype) for x in ((0, *inner), (*inner, np.inf)))
        lengths = jnp.where(
            maturity > starts, jnp.where(maturity > ends, ends, maturity) - starts, 0
        )
        return dataclasses.replace(
            self,
            rate=self._curve("rate") * lengths,
            dividend=self._curve("dividend") * lengths,
            volatility=self._curve("volatility") * safe_sqrt(lengths, jnp),
            knots=None,
        )

    def _discount(self, time: Any) -> jax.Array:
        if self.rate.ndim == 0:
            return super()._discount(time)
        return jnp.exp(-self._interest(np.ones(1), time)[0])

    def _interest(self, dates: np.ndarray, maturity: Any) -> jax.Array:
        return step_integrals(self.rate.reshape(-1) * maturity, dates, self._knots(maturity))

    def _dim(self, dates: np.ndarray) -> int:
        return len(dates) * max(self._assets, default=1)

    def _prices(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> jax.Array:
        # Time is measured in maturities, so that the construction's matrix is a constant.
        def given(curve: jax.Array) -> jax.Array:
            return curve if curve.shape[-1] > 1 else curve.reshape(-1 if curve.size > 1 else ())

        return paths.gbm(
            dist.normal(u),
            dates,
            s0=self.s0,
            drift=given(self._curve("rate") - self._curve("dividend")) * maturity,
            volatility=given(self._curve("volatility")) * jnp.sqrt(maturity),
            correlation=self.correlation,
            knots=self._knots(maturity),
            method=method,
        )

    def _moments(self, dates: np.ndarray, maturity: Any) -> tuple[jax.Array, jax.Array]:
        """The mean and the deviation of each step's log return, of shape (*assets, dates)."""
        rate, dividend, volatility = map(self._curve, _CURVES)
        knots, shape = self._knots(maturity), (*self._assets, len(dates))
        mean = step_integrals((rate - dividend - volatility**2 / 2) * maturity, dates, knots)
        deviation = step_deviations(volatility * jnp.sqrt(maturity), dates, knots)
        return jnp.broadcast_to(mean, shape), jnp.broadcast_to(deviation, shape)

    def _correlations(self, dates: np.ndarray, maturity: Any) -> tuple[Any, Any]:
        """One matrix for all steps or one for each, and 1, or NaN if the correlation is invalid."""
        matrix, validity = check_correlation(self.correlation, *self._assets)
        volatility = self._curve("volatility")
        if 1 in volatility.shape:
            return matrix[None], validity
        return step_correlations(matrix, volatility, dates, self._knots(maturity)), validity

    def _is_singular(self) -> jax.Array:
        """Whether some assets determine another. Its own noise then has no finite slope."""
        matrix = jnp.asarray(check_correlation(self.correlation, *self._assets)[0])
        return (jnp.diagonal(cholesky_factor(matrix)) == 0).any()

    def _steps(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> Steps:
        z, one = dist.normal(u), jnp.ones((), u.dtype)
        mean, deviation = self._moments(dates, maturity)
        if not self._assets:
            return Steps(mean, deviation, step_normals(z, dates, method), one)
        matrices, validity = self._correlations(dates, maturity)
        factors = mixing(matrices[0])[None] if len(matrices) == 1 else jax.lax.map(mixing, matrices)
        normals = standardized(independent_motions(z, dates, method), dates)
        return Steps(mean, deviation, normals, one, (factors * validity).astype(u.dtype))

    def _expected(self, payoff: Struck, dates: np.ndarray, maturity: Any) -> jax.Array | None:
        if self._assets:
            if not (isinstance(payoff, Basket) and payoff.geometric):
                return None
            mean, deviation = (x[:, 0] for x in self._moments(np.ones(1), maturity))
            shares = payoff.shares(self._assets, mean.dtype)
            matrices, validity = self._correlations(np.ones(1), maturity)
            exposures = shares * deviation
            variance = (jnp.outer(exposures, exposures) * matrices[0]).sum()
            forward = jnp.exp((shares * (jnp.log(self.s0) + mean)).sum() + variance / 2) * validity
        elif isinstance(payoff, European) or (isinstance(payoff, Asian) and len(dates) == 1):
            growth, variance = self._totals(maturity)
            forward = self.s0 * jnp.exp(growth)
        elif isinstance(payoff, Asian) and payoff.geometric:
            mean, deviation = self._moments(dates, maturity)
            # The share of the dates that each step reaches.
            later = jnp.asarray(np.arange(len(dates), 0, -1) / len(dates), mean.dtype)
            variance = ((later * deviation) ** 2).sum()
            forward = self.s0 * jnp.exp((later * mean).sum() + variance / 2)
        elif isinstance(payoff, Lookback) and payoff.strike is None and self.knots is None:
            return self._floating_lookback(payoff.sign, dates, *self._totals(maturity))
        else:
            return None
        return black(forward, variance, payoff.strike, payoff.sign)

    def _totals(self, maturity: Any) -> tuple[jax.Array, jax.Array]:
        """One asset's log forward over its spot, and the variance of its log price."""
        rate, dividend, volatility = map(self._curve, _CURVES)
        growth, variance = (
            step_integrals(curve * maturity, np.ones(1), self._knots(maturity))[0]
            for curve in (rate - dividend, volatility**2)
        )
        return growth, variance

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
    knots: ArrayLike | None = None,
) -> Dynamics:
    """Dynamics for `option`: dS = (rate - dividend) S dt + volatility S dW, sampled exactly.

    Given `knots`, each of `rate`, `volatility` and `dividend` may be a piecewise constant curve of
    shape (K,). The derivative in a curve has that shape too: it holds the bucketed Greeks.

    Args:
        s0: The price at time 0.
        rate: The continuously compounded interest rate; in a curve, the forward rate.
        volatility: The volatility; in a curve, the instantaneous one.
        dividend: The continuous dividend yield.
        correlation: For several assets, their correlation matrix, or one correlation for all
            pairs. Then `s0`, `volatility` and `dividend` may have shape (assets,), and curves of
            the last two have shape (assets, K), or (1, K) if the assets share one.
        knots: The K increasing times at which the curves' values end, in the unit of the
            maturity and known at trace time. The last value holds for ever.

    Examples:
        >>> from jqmc import models
        >>> market = models.black_scholes(s0=100, rate=0.05, volatility=0.2)
        >>> round(models.option(models.european(100), market).reference, 2)
        10.45
        >>> curved = models.black_scholes(s0=100, rate=0.05, volatility=[0.1, 0.3], knots=[0.5, 1])
        >>> round(models.option(models.european(100), curved).reference, 2)
        11.34
    """
    if knots is not None:
        times = check_knots(knots)
        if is_traced(times):
            raise TypeError(
                "knots must be known at trace time, but are traced. Pass a NumPy array."
            )
        knots = tuple(times.tolist())  # type: ignore[assignment]
    return BlackScholes(s0, rate, dividend, volatility, correlation, knots)._checked()  # type: ignore[arg-type]
