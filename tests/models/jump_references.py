"""Prices under Merton's and the variance gamma model by SciPy, and random parameters for them."""

import numpy as np
from scipy import integrate, special, stats


def log_uniform(rng, low, high, count):
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def _market(rng, count):
    return {
        "s0": rng.uniform(80, 120, count),
        "strike": rng.uniform(70, 140, count),
        "rate": rng.uniform(-0.02, 0.1, count),
        "dividend": rng.uniform(0, 0.05, count),
        "maturity": log_uniform(rng, 0.02, 10, count),
    }


def _rounded(params):
    return {name: x.astype(np.float32).astype(float) for name, x in params.items()}


def merton_cases(rng, count, most=1000):
    intensity = log_uniform(rng, 1e-3, most, count) * (np.arange(count) % 8 > 0)
    size = 1 / np.sqrt(1 + intensity)  # many jumps are small ones
    law = {
        "volatility": log_uniform(rng, 0.02, 0.6, count),
        "intensity": intensity,
        "jump_mean": rng.uniform(-0.4, 0.2, count) * size,
        "jump_volatility": rng.uniform(0, 0.3, count) * size * (np.arange(count) % 7 != 1),
    }
    return _rounded(_market(rng, count) | law)


def gamma_cases(rng, count, least_nu=1e-4):
    law = {
        "sigma": log_uniform(rng, 0.02, 0.5, count),
        "nu": log_uniform(rng, least_nu, 2, count),
        "theta": rng.uniform(-0.5, 0.2, count),
    }
    return _rounded(_market(rng, count) | law)


def _lognormal(log_forward, variance, strike):
    """The put and its digital, which are bounded, for each mean and variance."""
    deviation = np.sqrt(np.maximum(variance, 1e-300))
    d = (np.log(strike) - log_forward) / deviation + deviation / 2
    share = np.exp(log_forward + special.log_ndtr(d - deviation))
    return np.array([strike * special.ndtr(d) - share, special.ndtr(d)])


def merton_put(
    s0, strike, rate, dividend, maturity, volatility, intensity, jump_mean, jump_volatility
):
    n, growth = np.arange(20_000), jump_mean + jump_volatility**2 / 2
    logs = np.log(s0) + (rate - dividend - intensity * np.expm1(growth)) * maturity + n * growth
    puts = _lognormal(logs, volatility**2 * maturity + n * jump_volatility**2, strike)
    return np.exp(-rate * maturity) * puts @ stats.poisson.pmf(n, intensity * maturity)


def gamma_put(s0, strike, rate, dividend, maturity, sigma, nu, theta):
    growth = theta + sigma**2 / 2
    start = np.log(s0) + (rate - dividend + np.log1p(-nu * growth) / nu) * maturity

    def given(u):
        clock = nu * special.gammaincinv(maturity / nu, u)
        return _lognormal(start + growth * clock, sigma**2 * clock, strike)

    ends = 10.0 ** -np.arange(1, 13)
    mean = integrate.quad_vec(given, 0, 1 - 1e-15, epsabs=1e-11, points=[*ends, *(1 - ends)])[0]
    return np.exp(-rate * maturity) * mean


def rows(params):
    return [dict(zip(params, row, strict=True)) for row in zip(*params.values(), strict=True)]


def merton_exponent(w, volatility, intensity, jump_mean, jump_volatility):
    jump = np.exp(1j * w * jump_mean - (w * jump_volatility) ** 2 / 2)
    return intensity * (jump - 1) - (w * volatility) ** 2 / 2


def gamma_exponent(w, sigma, nu, theta):
    return -np.log(1 - 1j * w * theta * nu + (w * sigma) ** 2 * nu / 2) / nu


def up_and_out_call(exponent, dates, *, s0, strike, upper, rate, dividend, maturity, **law):
    """By backward induction on a grid that moves with the drift, each step a Fourier product."""
    size, width, dt = 2**14, 8, maturity / dates
    x, w = (np.arange(size) / size - 0.5) * width, 2 * np.pi * np.fft.rfftfreq(size, width / size)
    drift = rate - dividend - exponent(-1j, **law).real
    value = np.maximum(s0 * np.exp(x + drift * maturity) - strike, 0)
    step = np.exp(dt * (exponent(w, **law) - rate))
    for date in range(dates, 0, -1):
        inside = np.clip((np.log(upper / s0) - drift * date * dt - x) * size / width + 0.5, 0, 1)
        value = np.fft.irfft(np.fft.rfft(value * inside) * step)
    return value[size // 2]


def slopes(price, params, step):
    """Second-order differences from one side, which serve at the edge of a domain too."""
    here = price(**params)

    def slope(name):
        h = step * max(abs(params[name]), 0.1)
        near, far = (price(**params | {name: params[name] + k * h}) for k in (1, 2))
        return (4 * near - far - 3 * here) / (2 * h)

    return {name: slope(name) for name in params}
