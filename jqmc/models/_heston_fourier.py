"""European prices under Heston's model, as an integral along a contour chosen for each strike.

With k = log(forward / strike), the integral of strike exp(s k) E (S / forward)^s / (2πi s (s - 1))
upwards through the real axis is the call if it passes right of both poles, the put if left of
both, and the call less the forward between them. All other singularities are real too.

The contour crosses the axis where the integrand is least, so that little cancels (Lord and Kahl).
It then leans to the side on which oscillation turns into decay (Andersen and Lake). It is a
hyperbola with nodes equally spaced in its angle, for which the midpoint rule converges
geometrically, and spans many scales. The contour is held fixed under differentiation, which by
Cauchy's theorem changes nothing.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc.dist._rules import with_jvp
from jqmc.models._heston_law import Law

# Halfway between upright and π / 4, beyond which a normal law's transform grows.
_LEAN = math.pi / 8
# The width of the hyperbola's tip and its least distance from a moment's explosion, as a share of
# its distance from the nearer pole.
_CLEARANCE = 0.25
_CROSSINGS, _PROBES = 96, 32


class _Rule(NamedTuple):
    nodes: int
    farthest: float  # the largest |s|, well short of overflow
    tolerance: float  # for a rule of half as many nodes, whose error is about the root of ours


_RULES = {32: _Rule(128, 1e12, 3e-3), 64: _Rule(320, 1e18, 1e-6)}


class _Integral(NamedTuple):
    """One strike's nodes s, with ds / π and log E (S / forward)^s at each, and the residues."""

    s: jax.Array
    weights: jax.Array
    log_moments: jax.Array
    shares: jax.Array
    cash: jax.Array


def european_mean(law: Law, forward: jax.Array, strike: jax.Array, sign: int) -> jax.Array:
    """E max(sign (S - strike), 0) for strikes of any shape; NaN where the rule is not converged."""
    with jax.numpy_dtype_promotion("standard"):
        fixed = lax.stop_gradient(law)
        crossings = _crossings(fixed)

        def one(strike: jax.Array) -> jax.Array:
            k = lax.stop_gradient(_log_moneyness(forward, strike))
            tip, s, weights = _contour(fixed, k, *crossings)
            log_moments = law.log_moment(s)
            trusted = _is_converged(s, weights, s * k + lax.stop_gradient(log_moments))
            weights = jnp.where(strike > 0, jnp.where(trusted, weights, jnp.nan), 0)
            tip = jnp.where(strike > 0, tip, -1)
            shares, cash = ((tip < pole).astype(k.dtype) - (sign < 0) for pole in (1, 0))
            return _price(forward, strike, _Integral(s, weights, log_moments, shares, cash))

        return jnp.vectorize(one)(strike)


def _log_moneyness(forward: jax.Array, strike: jax.Array) -> jax.Array:
    # Derivatives of a quotient hold powers of its terms, which overflow unless these are near 1.
    strike = jnp.where(strike > 0, strike, forward)
    unit = lax.stop_gradient(strike)
    near = jnp.abs(forward - strike) < unit / 2
    gap = jnp.where(near, forward - strike, 0) / unit
    scaled = strike / unit
    return jnp.where(near, jnp.log1p(gap / scaled), jnp.log(forward / unit) - jnp.log(scaled))


def _crossings(law: Law) -> tuple[jax.Array, jax.Array]:
    """Real s, and the log of the integrand there at the money; infinite where s will not do."""
    dtype = law.v0.dtype
    nearest, farthest = 0.05, 10 + 200 * lax.rsqrt(law.mean_variance())
    distances = nearest * (farthest / nearest) ** jnp.linspace(0, 1, _CROSSINGS, dtype=dtype)
    between = jnp.linspace(0.1, 0.9, 9, dtype=dtype)
    beyond = (1 + _CLEARANCE) * distances
    s = jnp.concatenate([between, -distances, 1 + distances])
    finite = jnp.concatenate([between > 0, law.has_moment(jnp.concatenate([-beyond, 1 + beyond]))])
    # Halfway between the integrands of the price and of gamma, which has no poles.
    heights = law.log_moment(s + 0j).real - jnp.log(jnp.abs(s * (s - 1))) / 2
    return s, jnp.where(finite & jnp.isfinite(heights), heights, jnp.inf)


def _contour(law: Law, k: jax.Array, crossings: jax.Array, heights: jax.Array) -> Any:
    """The tip, and the nodes and weights of the upper half; the lower is its mirror image."""
    rule, tip = _RULES[jnp.finfo(k.dtype).bits], crossings[jnp.argmin(heights + crossings * k)]
    width = _CLEARANCE * jnp.minimum(jnp.abs(tip), jnp.abs(tip - 1))
    # Far out, the integrand turns like exp(s (k - rho (v0 + kappa theta) / sigma)).
    lean = jnp.where(k * law.sigma > law.rho * (law.v0 + law.kappa * law.theta), -1, 1)
    across, up = lean * width * math.sin(_LEAN), width * math.cos(_LEAN)

    def curve(length: jax.Array, fractions: np.ndarray) -> tuple[jax.Array, jax.Array]:
        y = length * jnp.asarray(fractions, k.dtype)
        sinh, cosh = jnp.sinh(y), jnp.cosh(y)
        s = lax.complex(tip + across * (cosh - 1), up * sinh)
        return s, lax.complex(up * cosh, -across * sinh)  # ds / (i dy)

    longest, probes = jnp.log(rule.farthest / width), (np.arange(1, _PROBES + 1) / _PROBES) ** 1.5
    s, speed = curve(longest, probes)
    sizes = (s * k + law.log_moment(s)).real + jnp.log(jnp.abs(speed))
    matters = sizes > sizes[0] + math.log(jnp.finfo(k.dtype).eps) - 2
    ends = jnp.asarray(np.append(probes[1:], 1), k.dtype)
    length = longest * jnp.where(matters, ends, ends[0]).max()
    s, speed = curve(length, (np.arange(rule.nodes) + 0.5) / rule.nodes)
    return tip, s, speed * length / (rule.nodes * math.pi)


def _is_converged(s: jax.Array, weights: jax.Array, exponents: jax.Array) -> jax.Array:
    """Whether the sums for the price and for gamma, the two extremes, have settled."""
    limits = jnp.finfo(s.dtype)
    density = weights * jnp.exp(exponents)
    terms = jnp.stack([density, density / (s * (s - 1))])
    # Over the whole contour, this is the difference between the rules of even and of odd nodes.
    halves = jnp.abs(terms.imag[:, ::2].sum(1) - terms.imag[:, 1::2].sum(1))
    sizes, tolerance = jnp.abs(terms), _RULES[limits.bits].tolerance
    scale = sizes.sum(1) + limits.eps**2
    settled = (halves <= tolerance * scale) & (sizes[:, -1] <= 100 * limits.eps * scale)
    return settled.all() & (scale[1] < 1e30)


def _terms(forward: jax.Array, strike: jax.Array, integral: _Integral) -> jax.Array:
    s = integral.s
    exponents = s * _log_moneyness(forward, strike) + integral.log_moments
    return integral.weights * jnp.exp(exponents) / (s * (s - 1))


def _price_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The slopes in the forward and the strike are integrals of their own, free of the unit of
    # money. So a digital, which is one of them, has derivatives in any unit.
    (forward, strike, integral), (d_forward, d_strike, d_integral) = primals, tangents
    with jax.numpy_dtype_promotion("standard"):
        terms, s = _terms(forward, strike, integral), integral.s
        delta = integral.shares + (terms * s).real.sum() * jnp.exp(-_log_moneyness(forward, strike))
        digital = integral.cash + (terms * (s - 1)).real.sum()
        rest = strike * (terms * d_integral.log_moments).real.sum()
    return _price(*primals), delta * d_forward - digital * d_strike + rest


@with_jvp(_price_jvp)
def _price(forward: jax.Array, strike: jax.Array, integral: _Integral) -> jax.Array:
    with jax.numpy_dtype_promotion("standard"):
        residues = integral.shares * forward - integral.cash * strike
        return residues + strike * _terms(forward, strike, integral).real.sum()
