"""The standard normal law on an interval: its log mass and a draw, however narrow or far out.

`dist.truncated_normal` iterates for the last digit of a distance. This runs once for each point
and variable, needs only absolute accuracy in the draw, and so is one pass with no loop.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc.dist._normal import _fit, fitted_log
from jqmc.dist._polynomials import even_and_odd
from jqmc.dist._rules import with_jvp

REACH = 40.0  # a bound this far past the peak is as good as infinite
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_PIVOT = 5.0  # Mills' ratio is a polynomial in (x - _PIVOT) / (x + _PIVOT)


class _Limits(NamedTuple):
    degree: int  # of that polynomial
    narrow: float  # below this width, a difference of tails has fewer digits than a series
    far: float  # beyond this bound, a share of the tail may underflow


_LIMITS = {4: _Limits(10, 0.25, 11.0), 8: _Limits(22, 0.01, 36.0)}  # by the bytes in a float


class Slice(NamedTuple):
    """An interval, mirrored if need be so that `start` is its end nearer to 0."""

    mirrored: jax.Array
    start: jax.Array
    width: jax.Array

    @classmethod
    def between(cls, low: jax.Array, high: jax.Array, width: jax.Array) -> "Slice":
        """All three are finite. The positive `width` has digits that high - low may have lost."""
        mirrored = low + high < 0
        start = jnp.where(mirrored, -high, low)
        start = jnp.where(start > -REACH, start, -REACH)
        return cls(mirrored, start, jnp.where(width < 2 * REACH, width, 2 * REACH))

    def draw(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log of the mass, and the quantile at u."""
        log_mass, z, _ = _solve(self.start, self.width, jnp.where(self.mirrored, 1 - u, u))
        return log_mass, jnp.where(self.mirrored, -z, z)

    def moments(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The log of the mass, the mean, and roughly the variance."""
        _, a, width = self
        log_mass, _, hazard = _solve(a, width, jnp.full_like(a, 0.5))
        mean = _mean(a, width, hazard)
        variance = 1 + (a - mean) * mean - width * (hazard - mean)
        # Where that cancels, the law is close to an exponential or a uniform one.
        limit = 1 / (jnp.maximum(a, 0) ** 2 + 6 + 12 / jnp.maximum(width, 1e-9) ** 2)
        variance = jnp.where((a > 6) | (width < 0.2), limit, jnp.clip(variance, 1e-4, 1))
        return log_mass, jnp.where(self.mirrored, -mean, mean), variance


def once(x: jax.Array, u: jax.Array) -> jax.Array:
    """`x`, given any u ≥ 0. XLA repeats cheap steps for each use, unless they end in a division."""
    return x / jnp.minimum(u + 1, 1)


def _mean(a: jax.Array, width: jax.Array, hazard: jax.Array) -> jax.Array:
    return -hazard * jnp.expm1(-width * (a + width / 2))


def _solve_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (a, width, u), (da, dwidth, _) = primals, tangents  # the points are never differentiated
    _, z, hazard = result = _solve(*primals)
    b = a + width
    dlog = hazard * jnp.exp(-width * (a + width / 2)) * dwidth - _mean(a, width, hazard) * da
    by_a, by_b = (1 - u) * jnp.exp((z - a) * (z + a) / 2), u * jnp.exp((z - b) * (z + b) / 2)
    return result, (dlog, (by_a + by_b) * da + by_b * dwidth, -hazard * (a * da + dlog))


@with_jvp(_solve_jvp)
def _solve(a: jax.Array, width: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For [a, a + width]: the log mass, the quantile at u, and the density at a over the mass."""
    limits, tiny = _LIMITS[a.dtype.itemsize], float(jnp.finfo(a.dtype).tiny)
    b, central, peak, bell = a + width, a < 0, jnp.maximum(a, 0), jnp.exp(-a * a / 2)
    # Densities and masses are in units of the density at the peak, so that none underflows.
    at_a = jnp.where(central, bell, 1)
    at_b = jnp.exp(-jnp.where(central, b, width) * (b + peak) / 2)
    past_a, past_b = _tail(jnp.abs(a), at_a), _tail(jnp.abs(b), at_b)
    mass = jnp.where(central, _ROOT_TWO_PI - past_a, past_a) - past_b

    def correction(x: jax.Array) -> jax.Array:  # Euler and Maclaurin's, to the trapezoid
        step = x * width
        return step * (1 / 12 - (step * step - 3 * width * width) * (1 / 720))

    series = width * (at_a * (0.5 - correction(a)) + at_b * (0.5 + correction(b)))
    narrow = width * jnp.maximum(b, 1) < limits.narrow
    mass = once(jnp.maximum(jnp.where(narrow, series, mass), 4 * tiny), u)

    below, above = past_a + u * mass, past_b + (1 - u) * mass
    left, far = central & (below < above), a > limits.far
    tail = jnp.where(left, below, above) * jnp.where(central, 1, bell) * (1 / _ROOT_TWO_PI)
    # One logarithm serves both ways: the fit of `dist.normal`, and the parabola below.
    share = jnp.where(far, above / past_a, 4 * tail * (1 - tail))
    depth = -fitted_log(jnp.clip(share, tiny, 1))
    fit = _fit(a)
    z = (1 - 2 * tail) * even_and_odd(fit.numerator, depth) / even_and_odd(fit.denominator, depth)
    # Far out the hazard is a straight line, so the log of the tail is a parabola.
    square = past_a * past_a
    bend = 2 * depth * square * (1 - square + 4 * square * square)
    z = jnp.where(far, a + 2 * depth * past_a / (1 + jnp.sqrt(1 + bend)), jnp.where(left, -z, z))
    log_mass = fitted_log(mass * (1 / _ROOT_TWO_PI)) - peak * peak / 2
    return log_mass, jnp.clip(z, a, b), at_a / mass


def _tail(x: jax.Array, density: jax.Array) -> jax.Array:
    """The normal tail beyond x ≥ 0, given the density there in any unit."""
    coefficients = _mills_polynomial(_LIMITS[x.dtype.itemsize].degree)
    return density * even_and_odd(coefficients, (x - _PIVOT) / (x + _PIVOT)) / (x + _PIVOT)


@functools.cache
def _mills_polynomial(degree: int) -> tuple[float, ...]:
    from scipy.special import erfcx  # slow to import

    chebyshev = np.polynomial.chebyshev
    t = chebyshev.chebpts1(16 * degree)  # many, to average out their rounding
    x = _PIVOT * (1 + t) / (1 - t)
    values = (x + _PIVOT) * erfcx(x / math.sqrt(2)) * _ROOT_TWO_PI / 2
    series = chebyshev.chebfit(t, values, degree)
    series += chebyshev.chebfit(t, values - chebyshev.chebval(t, series), degree)
    return tuple(map(float, chebyshev.cheb2poly(series)))
