"""Heston's `exact()`, against QuantLib and against quadrature along another contour."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

from jqmc.models import _heston_fourier, black_scholes, digital, european, heston, option
from jqmc.models._heston_law import Law
from tests.units import DTYPE, EPS, assert_scales

NAMES = ("v0", "kappa", "theta", "sigma", "rho", "maturity", "strike")
WILD = (0.04, 0.5, 0.04, 1, -0.9, 1, 100)
DOUBLE = EPS < 1e-10


def contract(case, wrap=lambda payoff: payoff, put=False, **market):
    *law, maturity, strike = case
    market = {"s0": 100, "rate": 0} | dict(zip(NAMES, law, strict=False)) | market
    return option(wrap(european(strike, put=put)), heston(**market), maturity=maturity)


def random_cases(count):
    """Over the documented range, with numbers that float32 holds."""
    rng = np.random.default_rng(0)

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    def often(chance):
        return rng.random(count) < chance

    v0, kappa, theta = between(1e-5, 2) * often(0.95), between(1e-3, 50), between(1e-4, 2)
    sigma, maturity = between(1e-3, 10), between(1e-4, 50)
    extreme = rng.choice([-1, 1], count) * (1 - between(1e-6, 0.1) * often(0.7))
    rho = np.where(often(0.6), rng.uniform(-1, 1, count), extreme)
    variance = theta * maturity - (v0 - theta) * np.expm1(-kappa * maturity) / kappa
    spread = np.where(often(0.6), 2 * np.sqrt(variance), between(0.01, 2))
    strike = 100 * np.exp(np.clip(spread * rng.normal(size=count), -5, 5) * often(0.95))
    cases = np.stack([v0, kappa, theta, sigma, rho, maturity, strike], 1)
    return cases.astype(np.float32).astype(float)


def by_quadrature(case):
    """A call's price, delta, gamma and digital, by the textbook transform in long doubles."""
    v0, kappa, theta, sigma, rho, maturity, strike = map(np.longdouble, case)
    k = np.log(100 / strike)
    far = k - rho * (v0 + kappa * theta * maturity) / sigma
    for count, angle in [(1500, 0.3 * (far * k >= 0)), (4000, 0.05), (30000, 0)]:
        y, lean = np.arange(count, dtype=k.dtype) * 40 / count, 1j * np.sign(far) * angle
        s = 0.5 + 0.3j * (np.sinh(y + lean) - np.sinh(lean))
        weights = 0.3 * np.cosh(y + lean) * np.where(y > 0, 40, 20) / count / np.pi
        b, product = kappa - rho * sigma * s, sigma**2 * s * (s - 1)
        d = np.sqrt(kappa**2 + sigma * s * (sigma - 2 * kappa * rho - sigma * (1 - rho**2) * s))
        with np.errstate(all="ignore"):
            g, e = product / (b + d) ** 2, np.exp(-d * maturity)
            level = g * (b + d) * maturity - 2 * np.log((1 - g * e) / (1 - g))
            exponent = kappa * theta * level + v0 * g * (b + d) * (1 - e) / (1 - g * e)
            terms = weights * np.exp(s * k + exponent / sigma**2)
            factors = [strike / s / (s - 1), strike / 100 / (s - 1), strike / 1e4 + 0 * s, 1 / s]
            rows = (terms * np.array(factors)).real
            whole, half = rows.sum(1), 2 * rows[:, ::2].sum(1)
            decays = abs(terms[-1]) < 1e-14 and abs(terms).max() < 1e7
            if decays and np.allclose(whole, half, 1e-7, 1e-7):
                return (whole + np.array([100, 1, 0, 0])).astype(float)
    raise AssertionError(f"No reference for {case}.")


def by_quantlib(case):
    """Rescaled to one year, since QuantLib's maturities are whole days."""
    *per_time, rho, maturity, strike = case
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    model = ql.HestonModel(ql.HestonProcess(flat, flat, spot, *np.array(per_time) * maturity, rho))
    call = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + 365)
    )
    rule = ql.AnalyticHestonEngine.AngledContour, ql.FourierIntegration.expSinh(1e-12)
    call.setPricingEngine(ql.AnalyticHestonEngine(model, *rule))
    return call.NPV()


@jax.jit
def price_delta_gamma_digital(case):
    def price_and_slopes(s0):
        return jax.value_and_grad(lambda x: contract((*case[:6], x[1]), s0=x[0]).exact())(
            jnp.stack([s0, case[6]])
        )

    (price, slopes), (_, bends) = jax.jvp(price_and_slopes, [DTYPE.type(100)], [DTYPE.type(1)])
    return jnp.stack([price, slopes[0], bends[0], -slopes[1]])


def assert_right(cases):
    found = np.array([price_delta_gamma_digital(np.array(case, DTYPE)) for case in cases], float)
    expected, strikes = np.array([by_quadrature(case) for case in cases]), np.array(cases)[:, 6]
    scales = np.stack(np.broadcast_arrays(100 + strikes, 1, 0.01 + abs(expected[:, 2]), 1), 1)
    errors = (abs(found - expected) / scales).max(0)
    np.testing.assert_array_less(
        errors, [1e-13, 1e-10, 1e-9, 1e-10] if DOUBLE else [2e-7, 1e-5, 1e-3, 1e-5]
    )
    return found


def test_hard_cases():
    short = (0.01, 0.5, 0.01, 2, -0.9, 8 / 360, 60)
    found = assert_right(
        [
            short,
            (*short[:6], 100),
            (0, 0.5, 0.01, 2, -1, 0.01, 99),
            (0.04, 0.1, 0.04, 3, 1, 30, 500),
            (1, 20, 1, 0.01, 0.3, 40, 1),
        ]
    )
    np.testing.assert_allclose(found[0], [40, 1, 0, 1], atol=1e-5)


@pytest.mark.slow
def test_a_sweep_against_quadrature():
    assert_right(random_cases(400))


@pytest.mark.x64
@pytest.mark.slow
def test_prices_and_slopes_against_quantlib():
    low = np.array([0.01, 0.2, 0.01, 0.1, -0.95, 0.05, 70])
    cases = np.random.default_rng(0).uniform(low, [0.3, 10, 0.3, 3, 0.95, 10, 140], (30, 7))
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda case: contract(case).exact())))(cases)
    for case, price, slopes in zip(cases, *found, strict=True):
        assert price == pytest.approx(by_quantlib(case), abs=1e-8)
        bumps = [by_quantlib(case + h) - by_quantlib(case - h) for h in 1e-5 * np.eye(7)]
        np.testing.assert_allclose(slopes, np.array(bumps) / 2e-5, rtol=1e-5, atol=1e-4)


@pytest.mark.x32
@pytest.mark.slow
def test_calls_and_puts_become_black_scholes_as_sigma_vanishes():
    strikes, carry = np.array([-5, 0, 30, 95, 140, 900.0]), {"rate": 0.03, "dividend": 0.01}
    market = black_scholes(s0=100, volatility=0.3, **carry)
    for put, wrap in [(False, digital), (True, lambda payoff: payoff)]:
        still = contract((0.09, 1, 0.09, 1e-12, -0.5, 2, strikes), wrap, put, **carry)
        lognormal = option(wrap(european(strikes, put=put)), market, maturity=2)
        np.testing.assert_allclose(still.reference, lognormal.reference, rtol=1e-4, atol=1e-12)


@pytest.mark.x32
@pytest.mark.slow
def test_a_digital_and_its_slopes_in_any_unit():
    model = contract((*WILD[:6], [80, 105]), digital)
    assert_scales(lambda **p: model.exact(p), 0, s0=(100, 1), strike=([80, 105], 1))


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("rule", [{"nodes": 16}, {"farthest": 30.0}])
def test_a_rule_that_has_not_converged_gives_nan(monkeypatch, rule):
    monkeypatch.setitem(_heston_fourier._RULES, 64, _heston_fourier._RULES[64]._replace(**rule))
    law, money = Law(*jnp.array(WILD[:5])), jnp.array(100.0)
    assert np.isnan(jax.jit(lambda: _heston_fourier.european_mean(law, money, money, 1))())
