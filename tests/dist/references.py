"""Quantiles and their derivatives in mpmath, for the sweeps."""

import mpmath
import numpy as np


def _beyond(z):
    """1 - Φ(z). mpmath's own overflows at the stand-ins for infinity."""
    return mpmath.ncdf(-z) if abs(z) < mpmath.inf else mpmath.mpf(z < 0)


def truncated_normal(u, low, high, loc, scale, start):
    """The quantile, its distance from the nearest of low, high and loc, and its five slopes."""
    with mpmath.workdps(120):
        u, low, high, loc, scale, start = map(
            mpmath.mpf, map(float, (u, low, high, loc, scale, start))
        )
        a, b, z = ((x - loc) / scale for x in (low, high, start))
        sign = -1 if a + b < 0 else 1
        at_a, at_b = _beyond(sign * a), _beyond(sign * b)
        level = (1 - u) * at_a + u * at_b
        for _ in range(200):
            tail = _beyond(sign * z)
            step = sign * mpmath.log(tail / level) * tail / mpmath.npdf(z)
            z += step
            if abs(step) < 1e-80:
                break
        else:
            raise ArithmeticError("no root")
        x, density = loc + scale * z, mpmath.npdf(z)
        a, b = max(a, -mpmath.mpf(1e25)), min(b, mpmath.mpf(1e25))
        by_low, by_high = (1 - u) * mpmath.npdf(a) / density, u * mpmath.npdf(b) / density
        by_u, by_scale = scale * abs(at_a - at_b) / density, z - a * by_low - b * by_high
        distance = min(abs(x - origin) for origin in (low, high, loc))
        return np.array([x, distance, by_u, by_low, by_high, 1 - by_low - by_high, by_scale], float)


def _log_root(log_probability, u, start):
    """The y at which log_probability(y, 1) = log u, and dy / d log(its second argument)."""
    y, h = mpmath.mpf(float(start)), mpmath.mpf(10) ** -20
    for _ in range(50):
        value = log_probability(y, 1)
        slope = (log_probability(y + h, 1) - value) / h
        step = (mpmath.log(float(u)) - value) / slope
        if abs(step) < 1e-17 * (1 + abs(y)):
            return y, (value - log_probability(y, 1 + h)) / h / slope
        y += step
    raise ArithmeticError("no root")


def log_gamma(u, shape, start):
    """The logarithm of the gamma quantile, and its derivative in the logarithm of the shape."""

    def log_probability(y, factor):
        a, x = mpmath.mpf(float(shape)) * factor, mpmath.exp(y)
        series = mpmath.hyp1f1(1, a + 1, x, maxterms=10**6)
        return a * y - x - mpmath.loggamma(a + 1) + mpmath.log(series)

    with mpmath.workdps(70):
        return np.array(_log_root(log_probability, u, start), float)


def log_beta(u, a, b, start):
    """The logarithm of a beta quantile below 1/2, and its derivative in the logarithm of a."""

    def log_probability(y, factor):
        p, q, x = mpmath.mpf(float(a)) * factor, mpmath.mpf(float(b)), mpmath.exp(y)
        series = mpmath.hyp2f1(p + q, 1, p + 1, x, maxterms=10**6)
        return p * y + q * mpmath.log1p(-x) + mpmath.log(series / (p * mpmath.beta(p, q)))

    with mpmath.workdps(70):
        return np.array(_log_root(log_probability, u, start), float)
