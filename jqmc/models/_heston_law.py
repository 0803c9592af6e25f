"""The law of Heston's log return: its parameters, its moments and where they are finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Law(NamedTuple):
    """Heston's parameters with the maturity as the unit of time.

    In that unit no product overflows, whatever the user's.
    """

    v0: jax.Array
    kappa: jax.Array
    theta: jax.Array
    sigma: jax.Array
    rho: jax.Array

    @property
    def own_share(self) -> jax.Array:
        """1 - rho², the share of the price's variance that does not move the variance."""
        return (1 - self.rho) * (1 + self.rho)

    def mean_variance(self) -> jax.Array:
        """The mean of the variance's integral."""
        rise = mean_rise(self.kappa)
        return self.v0 * (1 - rise) + self.theta * rise

    def log_moment(self, s: jax.Array) -> jax.Array:
        """log E (S / forward)^s for complex s, continued to the whole upper half plane.

        This form stays on the principal branch, and cancels neither as sigma nor as time shrinks.
        """
        product, (beta, discriminant) = s * (s - 1), self._riccati(s)
        d = jnp.sqrt(discriminant)
        # A root of the Riccati equation, in whichever of its two forms does not cancel.
        aligned = (beta * d.conj()).real >= 0
        root = jnp.where(aligned, product, beta - d) / jnp.where(aligned, beta + d, self.sigma**2)
        rise, decay = _rise_and_decay(d)
        y = self.sigma**2 * root * decay / 2
        level = root * (rise + decay * _log_shortfall(y))
        return self.kappa * self.theta * level + self.v0 * product * decay / (2 + 2 * y)

    def has_moment(self, s: jax.Array) -> jax.Array:
        """Whether E S^s is finite, for real s outside [0, 1]."""
        beta, discriminant = self._riccati(s)
        d = jnp.sqrt(jnp.abs(discriminant))
        settles = (beta >= 0) | (-beta * jnp.tanh(d / 2) < d)
        return jnp.where(discriminant >= 0, settles, d / 2 < jnp.arctan2(d, -beta))

    def _riccati(self, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """beta, and beta² - sigma² s (s - 1) with the squares that cancel at rho = ±1 taken out."""
        scaled, linear = self.sigma * s, self.sigma - 2 * self.kappa * self.rho
        discriminant = self.kappa**2 + scaled * (linear - self.own_share * scaled)
        return self.kappa - self.rho * scaled, discriminant


def mean_rise(x: jax.Array) -> jax.Array:
    """1 - (1 - exp(-x)) / x, the mean of 1 - exp(-x u) over (0, 1)."""
    return _rise_and_decay(x)[0]


def _rise_and_decay(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`mean_rise` and its complement, each to full relative accuracy, for real or complex x."""
    near = jnp.abs(x) < 0.25
    small, large = jnp.where(near, x, 0), jnp.where(near, 1, x)
    series = jnp.ones_like(x)
    for k in range(12 if _is_double(x) else 7, 2, -1):
        series = 1 - small * (1 / k) * series
    rise, decay = small * series / 2, (1 - jnp.exp(-large)) / large
    return jnp.where(near, rise, 1 - decay), jnp.where(near, 1 - rise, decay)


def _log_shortfall(y: jax.Array) -> jax.Array:
    """1 - log(1 + y) / y, by the series of artanh near 0."""
    near = jnp.abs(y) < 0.25
    small, large = jnp.where(near, y, 0), jnp.where(near, 1, y)
    t, series = small / (2 + small), jnp.zeros_like(y)
    for k in range(19 if _is_double(y) else 9, 1, -2):
        series = 1 / k + t * t * series
    return jnp.where(near, t - (1 - t) * t * t * series, 1 - jnp.log(1 + large) / large)


def _is_double(x: jax.Array) -> bool:
    return jnp.finfo(x.dtype).bits == 64
