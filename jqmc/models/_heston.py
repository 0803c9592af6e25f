"""Heston's stochastic volatility: a scheme for paths, and European prices as an integral."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from scipy.special import roots_sh_legendre

from jqmc import dist
from jqmc._checks import check_int
from jqmc._pytree import pytree, static
from jqmc.models._dynamics import Dynamics, black
from jqmc.models._model import CORRELATION, NONNEGATIVE, POSITIVE, REAL
from jqmc.models._payoffs import European, Struck
from jqmc.models._steps import Steps
from jqmc.paths._brownian import increments, independent_motions
from jqmc.paths._constructions import gaps, safe_sqrt
from jqmc.paths._processes import mean_decay

# Above this ratio of the next variance's own variance to its squared mean, Andersen's scheme
# draws it from an exponential law with an atom at 0, not as the square of a normal.
_SWITCH = 1.5
_FOURIER_NODES = 512
_PER_TIME = ("rate", "dividend", "v0", "kappa", "theta", "sigma")


@pytree
class Heston(Dynamics):
    v0: Any
    kappa: Any
    theta: Any
    sigma: Any
    rho: Any
    steps: int = static()

    _DOMAINS: ClassVar = {
        "s0": POSITIVE,
        "rate": REAL,
        "dividend": REAL,
        "v0": NONNEGATIVE,
        "kappa": POSITIVE,
        "theta": POSITIVE,
        "sigma": POSITIVE,
        "rho": CORRELATION,
    }

    def _counts(self, dates: np.ndarray) -> np.ndarray:
        """The number of steps that lead up to each date."""
        return np.where(dates > 0, np.ceil(gaps(dates) * self.steps - 1e-3).clip(1), 0).astype(int)

    def _dim(self, dates: np.ndarray) -> int:
        return 2 * int(self._counts(dates).sum())

    def _prices(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> jax.Array:
        means, variances, normals, _ = self._moments(u, dates, maturity, method)
        logs = jnp.cumsum(means + safe_sqrt(variances, jnp) * normals)
        return self.s0 * jnp.exp(jnp.pad(logs, (1, 0))[np.cumsum(self._counts(dates))])

    def _steps(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> Steps:
        means, variances, normals, widths = self._moments(u, dates, maturity, method)
        owners = np.repeat(np.arange(len(dates)), self._counts(dates))
        member = np.arange(len(dates))[:, None] == owners
        shares = np.sqrt(member * widths / gaps(dates)[owners])
        member, shares = (jnp.asarray(x, u.dtype) for x in (member, shares))
        deviation = safe_sqrt(member @ variances, jnp)
        return Steps(member @ means, deviation, shares @ normals, jnp.ones((), u.dtype))

    def _moments(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> Any:
        z, counts = dist.normal(u), self._counts(dates)
        widths = np.repeat(gaps(dates) / counts.clip(1), counts)
        motions = independent_motions(z, np.cumsum(widths), method)
        normals = increments(motions) * jnp.asarray(widths[None, :] ** -0.5, z.dtype)
        # With time measured in maturities, no product overflows in the user's unit of time.
        model = dataclasses.replace(self, **{x: getattr(self, x) * maturity for x in _PER_TIME})
        dt = jnp.asarray(widths, z.dtype)
        inputs = (dt, mean_decay(model.kappa * dt), normals[1])
        _, (means, variances) = lax.scan(model._step, model.v0, inputs)
        return means, variances, normals[0], widths

    def _step(self, v: jax.Array, inputs: tuple[Any, ...]) -> tuple[jax.Array, Any]:
        dt, decay, z_variance = inputs
        reverted = self.kappa * dt * decay  # 1 - exp(-kappa dt)
        mean = v + (self.theta - v) * reverted
        variance = self.sigma**2 * dt * decay * (v * (1 - reverted) + self.theta * reverted / 2)
        surprise = mean * _relative_surprise(variance / mean**2, z_variance)

        # The trapezoid rule is applied to the surprise alone, so nothing grows as sigma shrinks.
        integral = dt * (self.theta + (v - self.theta) * decay + surprise / 2)
        shared = self.rho / self.sigma * (1 + self.kappa * dt / 2) * surprise
        drift = (self.rate - self.dividend) * dt - integral / 2 + shared
        return jnp.maximum(mean + surprise, 0), (drift, (1 - self.rho**2) * integral)

    def _expected(self, payoff: Struck, dates: np.ndarray, maturity: Any) -> jax.Array | None:
        if not isinstance(payoff, European):
            return None
        # Lewis's integral, taken for the difference from Black-Scholes at the mean variance:
        # that removes its poles, and serves calls and puts alike.
        forward = self.s0 * jnp.exp((self.rate - self.dividend) * maturity)
        decay = mean_decay(self.kappa * maturity)
        variance = maturity * (self.theta + (self.v0 - self.theta) * decay)
        u, weights = self._frequencies(variance, maturity)
        modulus, phase = self._log_characteristic(u, maturity)
        alpha = u**2 + 0.25

        def correction(strike: jax.Array) -> jax.Array:
            positive = jnp.where(strike > 0, strike, forward)
            angle = u * jnp.log(forward / positive)
            gap = jnp.exp(-variance * alpha / 2) * jnp.cos(angle)
            gap -= jnp.exp(modulus) * jnp.cos(angle + phase)
            integral = (weights * gap / alpha).sum()
            return jnp.where(strike > 0, jnp.sqrt(forward * positive) / np.pi * integral, 0)

        lognormal = black(forward, variance, payoff.strike, payoff.sign)
        return lognormal + jnp.vectorize(correction)(payoff.strike)

    def _frequencies(self, variance: jax.Array, maturity: Any) -> tuple[jax.Array, jax.Array]:
        """A Gauss rule that reaches past both the normal and the exponential decay."""
        tail = jnp.sqrt(jnp.maximum(1 - self.rho**2, 0.01)) / self.sigma
        tail *= self.v0 + self.kappa * self.theta * maturity
        limit = lax.stop_gradient(jnp.maximum(10 / jnp.sqrt(variance), 20 / tail))
        nodes, weights = (jnp.asarray(x, limit.dtype) for x in _gauss_rule())
        return limit * nodes**2, 2 * limit * nodes * weights

    def _log_characteristic(self, u: jax.Array, maturity: Any) -> tuple[jax.Array, jax.Array]:
        """log E (S / forward)^(iu + 1/2), in the form that stays on the principal branch."""
        with jax.numpy_dtype_promotion("standard"):
            alpha, beta = u**2 + 0.25, self.kappa - self.rho * self.sigma * (1j * u + 0.5)
            d = jnp.sqrt(beta**2 + self.sigma**2 * alpha)
            root, settled = -alpha / (beta + d), -jnp.expm1(-d * maturity)
            y = self.sigma**2 * root * settled / (2 * d)
            slope = -alpha * settled / (2 * d * (1 + y))
            level = root * maturity - 2 * jnp.log1p(y) / self.sigma**2
            value = self.kappa * self.theta * level + self.v0 * slope
        return value.real, value.imag


@functools.cache
def _gauss_rule() -> tuple[np.ndarray, np.ndarray]:
    return roots_sh_legendre(_FOURIER_NODES)


def _relative_surprise(ratio: jax.Array, z: jax.Array) -> jax.Array:
    """A function of the normal `z` with mean 0 and variance `ratio` that is at least -1."""
    low, high = jnp.minimum(ratio, _SWITCH), jnp.maximum(ratio, _SWITCH)
    root = jnp.sqrt(1 - low / 2)
    a = low / 2 / (1 + root)
    squared = 2 * jnp.sqrt(a * root) * z + a * (z**2 - 1)
    scale, tail = (high + 1) / 2, lax.erfc(jnp.minimum(z, 8) * math.sqrt(0.5)) / 2
    exponential = scale * jnp.maximum(-jnp.log(scale * tail), 0) - 1
    return jnp.where(ratio <= _SWITCH, squared, exponential)


def heston(
    *,
    s0: ArrayLike,
    rate: ArrayLike,
    v0: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    dividend: ArrayLike = 0.0,
    steps: int = 32,
) -> Dynamics:
    """Dynamics for `option`: Heston's model of one asset with a random variance v.

    dS = (rate - dividend) S dt + √v S dW and dv = kappa (theta - v) dt + sigma √v dB, where W and
    B have correlation rho. Paths use Andersen's quadratic-exponential scheme, which has a
    time-step bias; `exact()` of a European option or its digital has none.

    Args:
        s0: The price at time 0.
        rate: The continuously compounded interest rate.
        v0: The variance at time 0.
        kappa: The variance's rate of return to its mean, positive.
        theta: Its long-run mean, positive.
        sigma: Its volatility, positive. While sigma² ≤ 3 kappa theta, paths are smooth in the
            parameters. Beyond that they jump where the scheme switches between two laws of equal
            mean and variance, and pathwise gradients miss those jumps.
        rho: The correlation.
        dividend: The continuous dividend yield.
        steps: No step is longer than maturity / steps, and one ends at each of the option's
            dates. Each takes two uniforms.

    Examples:
        >>> from jqmc import models
        >>> market = models.heston(
        ...     s0=100, rate=0, v0=0.04, kappa=0.5, theta=0.04, sigma=1, rho=-0.9)
        >>> call = models.option(models.european(100), market, maturity=10)
        >>> call.dim, round(call.reference, 2)
        (64, 13.08)
    """
    steps = check_int("steps", steps)
    return Heston(s0, rate, dividend, v0, kappa, theta, sigma, rho, steps)._checked()
