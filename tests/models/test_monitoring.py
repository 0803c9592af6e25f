"""Continuous barriers and extremes against QuantLib; curves; conventions and refusals."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

from jqmc.models import (
    asian,
    barrier,
    basket,
    black_scholes,
    digital,
    european,
    heston,
    lookback,
    option,
)
from tests.models.option_references import chosen, simulated, uniforms

STOCK = black_scholes(s0=100, rate=0.08, dividend=0.04, volatility=0.25)
PAIR = black_scholes(s0=[100, 90], rate=0.05, volatility=0.3, correlation=0.4)
CURVED = black_scholes(
    s0=100, rate=[0.02, 0.09, 0.05], dividend=0.01, volatility=[0.4, 0.15, 0.3], knots=[0.3, 0.8, 2]
)
HESTON = heston(s0=100, rate=0, v0=0.04, kappa=1, theta=0.04, sigma=0.3, rho=0)
CALL, PUT = ql.Option.Call, ql.Option.Put


def struck(kind, p):
    return ql.PlainVanillaPayoff(kind, p["strike"])


def single(style, level, kind):
    def build(p, end):
        return ql.BarrierOption(style, p[level], p["rebate"], struck(kind, p), end)

    return build, ql.AnalyticBarrierEngine


def watched(payoff, **options):
    return barrier(payoff, continuous=True, **options)


# A payoff, and QuantLib's instrument and engine for it.
CASES = {
    "down-and-out call": (
        watched(european(100), lower=85, rebate=3),
        *single(ql.Barrier.DownOut, "lower", CALL),
    ),
    "up-and-in put": (
        watched(european(100, put=True), upper=115, rebate=3, knock_in=True),
        *single(ql.Barrier.UpIn, "upper", PUT),
    ),
    "double knock-out call": (
        watched(european(100), lower=80, upper=130),
        lambda p, end: ql.DoubleBarrierOption(
            ql.DoubleBarrier.KnockOut, p["lower"], p["upper"], 0, struck(CALL, p), end
        ),
        lambda process: ql.AnalyticDoubleBarrierEngine(process, 20),
    ),
    "fixed lookback put": (
        lookback(100, put=True, continuous=True),
        lambda p, end: ql.ContinuousFixedLookbackOption(p["s0"], struck(PUT, p), end),
        ql.AnalyticContinuousFixedLookbackEngine,
    ),
    "floating lookback put": (
        lookback(put=True, continuous=True),
        lambda p, end: ql.ContinuousFloatingLookbackOption(
            p["s0"], ql.FloatingTypePayoff(PUT), end
        ),
        ql.AnalyticContinuousFloatingLookbackEngine,
    ),
}


def quantlib_price(name, p):
    """Time is rescaled to make the maturity 360 days, so that it can be moved by a little."""
    today, days, years = ql.Settings.instance().evaluationDate, ql.Actual360(), p["maturity"]
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, p[x] * years, days))
        for x in ("dividend", "rate")
    )
    flat = ql.BlackConstantVol(today, ql.NullCalendar(), p["volatility"] * years**0.5, days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(p["s0"])),
        dividend,
        rate,
        ql.BlackVolTermStructureHandle(flat),
    )
    _, build, engine = CASES[name]
    instrument = build(p, ql.EuropeanExercise(today + 360))
    instrument.setPricingEngine(engine(process))
    return instrument.NPV()


def quantlib_greeks(name, p):
    def moved(key, h):
        return quantlib_price(name, p | {key: p[key] + h})

    price = quantlib_price(name, p)
    slopes = {key: (moved(key, 1e-5) - moved(key, -1e-5)) / 2e-5 for key in p}
    gamma = (moved("s0", 0.01) - 2 * price + moved("s0", -0.01)) / 1e-4
    return slopes | {"price": price, "gamma": gamma}


def random_parameters(model, count):
    # QuantLib's formula for two barriers is wrong for a strike outside them.
    ranges = {"s0": (90, 110), "strike": (85, 115), "lower": (60, 85), "upper": (116, 160)}
    ranges |= {"rate": (0, 0.1), "dividend": (0, 0.1), "volatility": (0.05, 0.6)}
    ranges |= {"maturity": (0.05, 3), "rebate": (0, 5)}
    rng = np.random.default_rng(0)
    return [{key: rng.uniform(*ranges[key]) for key in model.params} for _ in range(count)]


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("name", chosen(CASES, "double knock-out call", "fixed lookback put"))
def test_formulas_and_their_slopes_against_quantlib(name):
    model = option(CASES[name][0], STOCK)
    exact = jax.jit(jax.value_and_grad(model.exact))
    for params in random_parameters(model, 100):
        (price, slopes), expected = exact(params), quantlib_greeks(name, params)
        np.testing.assert_allclose(price, expected["price"], atol=1e-9, rtol=0)
        for key, slope in slopes.items():
            np.testing.assert_allclose(slope, expected[key], atol=1e-5, rtol=1e-5, err_msg=key)


@pytest.mark.slow
@pytest.mark.x32
@pytest.mark.parametrize("name", chosen(CASES, "down-and-out call"))
def test_simulated_greeks_against_quantlib(name):
    model = option(CASES[name][0], STOCK, dates=3)
    run = simulated(model, 2**10)
    for params in random_parameters(model, 10):
        expected = quantlib_greeks(name, params)
        for key, (value, error) in run(params).items():
            size = abs(expected[key]) + 1 / max(params.get(key, 1), 1) / (1 + 99 * (key == "gamma"))
            assert abs(value - expected[key]) < 5 * error + 1e-3 * size, (key, params)
            assert error < 0.1 * size, (key, params)


@pytest.mark.x32
@pytest.mark.parametrize("dates", [1, pytest.param([0, 0.1, 0.7, 1], marks=pytest.mark.slow)])
def test_haugs_rebate_on_any_dates(dates):
    model = option(watched(european(100), lower=95, rebate=3), STOCK, maturity=0.5, dates=dates)
    values = jax.jit(jax.vmap(model, (0, None)))
    means = np.reshape(values(uniforms(model.dim, 2**11), {"s0": 100.0}), (16, -1)).mean(1)
    assert abs(means.mean() - 6.7924) < 5 * means.std(ddof=1) / 4 + 5e-5 < 0.05
    np.testing.assert_allclose(values(uniforms(model.dim, 2**11), {"s0": 94.0}), 3)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("name", chosen(["limits"]))
def test_formulas_where_the_usual_ones_fail(name):
    floating = jax.jit(option(lookback(put=True, continuous=True), STOCK).exact)
    params = {"s0": 100.0, "dividend": 0.04, "volatility": 0.25, "maturity": 1.0}
    sides = [
        quantlib_price("floating lookback put", params | {"rate": r}) for r in (0.0399, 0.0401)
    ]
    np.testing.assert_allclose(floating(params | {"rate": 0.04}), np.mean(sides), rtol=1e-7)

    exact = jax.jit(option(watched(european(1e9), lower=90, rebate=1), STOCK).exact)
    # A negative rate, against the density of the time of the hit.
    t, level = (np.arange(10**5) + 0.5) / 10**5, np.log(0.9)
    density = -level / t * stats.norm.pdf(level, -0.02 * t, 0.2 * t**0.5)
    found = exact({"rate": -0.05, "dividend": -0.05, "volatility": 0.2})
    np.testing.assert_allclose(found, (density * np.exp(0.05 * t)).mean(), rtol=1e-8)
    for volatility in (0.0, 1e-3):
        found = exact({"rate": 0.1, "dividend": 0.3, "volatility": volatility})
        np.testing.assert_allclose(found, 0.9**0.5, rtol=1e-5)


@pytest.mark.x64
def test_bucketed_greeks_of_a_formula():
    model = option(european(100), CURVED, maturity=1.5, payment_delay=1)
    lengths, volatility = np.array([0.3, 0.5, 0.7]), CURVED.volatility
    deviation, growth = (lengths @ volatility**2) ** 0.5, lengths @ CURVED.rate - 0.015
    d, discount = growth / deviation + deviation / 2, np.exp(-growth - 0.015 - 0.05)
    stock = 100 * np.exp(growth) * discount
    call = stock * stats.norm.cdf(d) - 100 * discount * stats.norm.cdf(d - deviation)
    price, slopes = jax.jit(jax.value_and_grad(model.exact))(model.params)
    np.testing.assert_allclose(price, call, rtol=1e-12)
    vega = stock * stats.norm.pdf(d) * lengths * volatility / deviation
    np.testing.assert_allclose(slopes["volatility"], vega, rtol=1e-10)
    rho = stock * stats.norm.cdf(d) * lengths - call * (lengths + np.array([0, 0, 1]))
    np.testing.assert_allclose(slopes["rate"], rho, rtol=1e-10)


def with_curves():
    curves = {"rate": [0.02, 0.06], "volatility": [[0.4, 0.1], [0.1, 0.3]], "knots": [0.7, 1]}
    pair = black_scholes(s0=[100, 90], dividend=[[0.01, 0.03]], correlation=0.7, **curves)
    # Where all three move in step, a change of clock makes them constant.
    speed = np.array([2, 0.5, 0.7])
    curves = {"rate": 0.08 * speed, "dividend": 0.04 * speed, "volatility": 0.25 * speed**0.5}
    in_step = black_scholes(s0=100, knots=[0.3, 0.8, 2], **curves)
    return {
        "asian": option(digital(asian(100, geometric=True)), CURVED, dates=4),
        "basket": option(digital(basket(95, geometric=True)), pair, dates=2),
        "barrier": option(CASES["down-and-out call"][0], in_step, maturity=0.7),
    }


@pytest.mark.slow
@pytest.mark.x32
@pytest.mark.parametrize("name", chosen(["asian", "basket", "barrier"], "asian"))
def test_simulated_greeks_with_curves(name):
    model = with_curves()[name]
    found = simulated(model, 2**10)(model.params)
    if name == "barrier":
        flat = option(model.payoff, STOCK, maturity=0.3 * 2 + 0.4 * 0.5)
        expected = quantlib_greeks("down-and-out call", flat.params)
        expected = {key: expected[key] for key in ("price", "gamma", "s0", "lower", "rebate")} | {
            "maturity": expected["maturity"] * 0.5
        }
    else:
        price, slopes = jax.jit(jax.value_and_grad(model.exact))(model.params)
        expected = slopes | {"price": price}
    for key, right in expected.items():
        (value, error), size = found[key], np.abs(right).max()
        np.testing.assert_array_less(abs(value - right), 5 * error + 1e-4 * size, key)
        np.testing.assert_array_less(error, 0.03 * size, key)


@pytest.mark.x32
def test_conventions_that_surprise_are_named():
    with pytest.warns(UserWarning, match="lookback takes its extreme over the option's dates"):
        option(lookback(), STOCK)
    for payoff, market in [(european(100), STOCK), (basket(100), PAIR)]:
        with pytest.warns(UserWarning, match="already at or past a barrier"):
            option(barrier(payoff, lower=100), market, dates=4)
    with pytest.warns(UserWarning, match="already at or past a barrier"):
        option(barrier(european(100), upper=120, knock_in=True), STOCK).replace(s0=125)
    option(barrier(basket(100), lower=[95, 85]), PAIR)
    option(barrier(european(100), lower=105), STOCK, dates=[0, 1])
    option(watched(european(100), lower=105), STOCK)
    option(lookback(continuous=True), STOCK)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: option(lookback(continuous=True), HESTON), "bridge would be biased"),
        (lambda: option(watched(basket(1), lower=1), PAIR), "bridge would be biased"),
        (lambda: option(watched(asian(1), lower=1), CURVED, dates=2), "knot to knot"),
        (lambda: option(barrier(lookback(continuous=True), lower=1), STOCK), "cannot have a"),
        (lambda: watched(european(1), lower=1)([2.0]), "no function of the prices"),
        (lambda: lookback(continuous=True)([2.0]), "no function of the prices"),
        (lambda: digital(barrier(european(1), lower=1, rebate=1)), "outermost"),
        (lambda: option(barrier(european(1), lower=[1, 2]), STOCK), "lower must be a scalar;"),
        (lambda: option(barrier(basket(1), upper=[1, 2, 3]), PAIR), r"shape \(2,\) for a barrier"),
        (lambda: barrier(basket(1), lower=[1, 3], upper=2), "lower must be below upper"),
        (lambda: option(european(1), STOCK, payment_delay=-1), "payment_delay must be"),
        (lambda: black_scholes(s0=1, rate=0, volatility=[1, 2]), "For a curve.*as knots"),
        (lambda: black_scholes(s0=1, rate=[0, 0], volatility=1, knots=[1]), "each of the 1 knots"),
        (lambda: black_scholes(s0=1, rate=0, volatility=1, knots=[0, 1]), "knots must be positive"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(make)
