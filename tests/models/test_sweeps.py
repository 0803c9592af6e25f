"""The models' exact means, over their whole ranges."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import special

from jqmc import models
from tests.units import DTYPE, EPS


def log_uniform(rng, low, high, shape):
    return np.exp(rng.uniform(np.log(low), np.log(high), shape)).astype(DTYPE).astype(float)


@pytest.mark.x64
def test_keister_in_every_dimension():
    for dim in range(1, 1001):
        exact = mpmath.pi ** (dim / 2) * mpmath.hyp1f1(dim / 2, 0.5, -0.25)
        assert models.keister(dim)._exact() == pytest.approx(float(exact), rel=1e-12), dim


def corner_peak(a):
    with mpmath.workdps(60):
        a = list(map(mpmath.mpf, a))
        corners = ((-1) ** sum(s) / (1 + mpmath.fdot(a, s)) for s in np.ndindex(2, 2, 2))
        return float(sum(corners) / 6 / mpmath.fprod(a))


@pytest.mark.slow
@pytest.mark.x32
def test_genz_means():
    rng = np.random.default_rng(0)
    a, w = log_uniform(rng, 1e-6, 30, (200, 3)), rng.random((200, 3)).astype(DTYPE).astype(float)
    turn = 2 * np.pi * w[:, 0]
    expected = {
        "oscillatory": (np.exp(1j * turn) * (np.expm1(1j * a) / (1j * a)).prod(1)).real,
        "product_peak": (a * (np.arctan(a * w) + np.arctan(a - a * w))).prod(1),
        "corner_peak": list(map(corner_peak, a)),
        "gaussian": (np.pi**0.5 / 2 / a * (special.erf(a * w) + special.erf(a - a * w))).prod(1),
        "continuous": (-(np.expm1(-a * w) + np.expm1(a * w - a)) / a).prod(1),
        "discontinuous": (np.expm1(a * np.where([1, 1, 0], w, 1)) / a).prod(1),
    }
    for family, exact in expected.items():
        model = models.genz(family, 3, difficulty=a[0], shift=w[0])
        found = jax.jit(jax.vmap(model.exact))({"difficulty": a, "shift": w})
        atol = 100 * EPS * (family == "oscillatory")
        np.testing.assert_allclose(found, exact, rtol=100 * EPS, atol=atol, err_msg=family)
    for dim in (30, 500):
        a = log_uniform(rng, 1e-6, 1, 20) / dim**1.5
        found = jax.jit(jax.vmap(models.genz("corner_peak", dim).exact))({"difficulty": a})
        exact = np.exp(-np.log1p(np.outer(a, np.arange(1, dim + 1))).sum(1))
        np.testing.assert_allclose(found, exact, rtol=10 * dim * EPS)


def test_black_scholes_calls():
    rng = np.random.default_rng(0)
    ranges = {"strike": (20, 500), "volatility": (1e-3, 3), "maturity": (1e-3, 30)}
    params = {name: log_uniform(rng, *ends, 2000) for name, ends in ranges.items()}
    strike, volatility, maturity = params.values()
    market = models.black_scholes(s0=100, rate=0.03, volatility=0.2)
    found = jax.jit(jax.vmap(models.option(models.european(100), market).exact))(params)
    deviation, cost = volatility * np.sqrt(maturity), strike * np.exp(-0.03 * maturity)
    d = np.log(100 / cost) / deviation + deviation / 2
    exact = 100 * special.ndtr(d) - cost * special.ndtr(d - deviation)
    assert (abs(found - exact) < 4 * EPS * (100 + strike)).all()
