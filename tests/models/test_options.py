import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jqmc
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

STOCK = black_scholes(s0=100, rate=0.05, volatility=0.3, dividend=0.02)
PAIR = black_scholes(s0=[110, 100], rate=0.05, volatility=[0.2, 0.4], correlation=0.3)
CALM = {"v0": 0.05, "kappa": 2, "theta": 0.04, "sigma": 0.4, "rho": -0.7}


def estimate(payoffs, dynamics, n=2**12, **options):
    model = option(lambda prices: jnp.hstack([pay(prices) for pay in payoffs]), dynamics, **options)
    return jqmc.estimate(jax.random.key(0), model, jqmc.sobol(model.dim), n)


def exact(payoffs, dynamics, **options):
    return np.hstack(jax.jit(lambda: [option(p, dynamics, **options).exact() for p in payoffs])())


def assert_covers(result, expected, precision, bias=0.0):
    value, error = np.array(result.value), np.array(result.stderr)
    np.testing.assert_array_less(np.abs(value - expected), 5 * error + bias)
    np.testing.assert_array_less(error, precision * np.abs(expected))


@pytest.mark.x32
@pytest.mark.slow
def test_lecuyer_asian_calls():
    market = black_scholes(s0=100, rate=0.05, volatility=0.5)
    call, binary = asian(100), digital(asian(100))
    square = [call, binary, lambda s: call(s) ** 2 * float(np.exp(-0.05))]
    twelve = estimate(square, market, 2**14, dates=12, method="pca")
    assert_covers(twelve, [13.12200, 0.441981, 516 + 13.122**2], 1e-3, [5e-6, 5e-7, 0.5])
    assert 1 - twelve.value[1] * np.exp(0.05) == pytest.approx(0.5354, abs=1e-3)
    two = estimate(square[::2], market, 2**14, dates=2, method="sequential")
    assert_covers(two, [17.09576, 935.2 + 17.09576**2], 3e-3, [5e-6, 0.5])
    assert option(call, market, dates=2).reference == 17.09576
    assert option(binary, market, dates=12).reference == 0.441981
    assert option(call, market, dates=12).replace(strike=101).reference is None
    assert option(asian(100, put=True), market, dates=12).reference is None


@pytest.mark.x64
def test_black_scholes_formula_and_greeks():
    d = (np.log(100 / 90) + (0.03 + 0.045) * 2) / (0.3 * 2**0.5)
    stock, cash = np.exp(-0.04) * stats.norm.cdf(d), np.exp(-0.1) * stats.norm.cdf(d - 0.3 * 2**0.5)
    call = 100 * stock - 90 * cash
    payoffs = [european([90, 0]), european(90, put=True), digital(european(90)), asian(90)]
    put = call - 100 * np.exp(-0.04) + 90 * np.exp(-0.1)
    expected = [call, 100 * np.exp(-0.04), put, cash, call]
    np.testing.assert_allclose(exact(payoffs, STOCK, maturity=2), expected, rtol=1e-12)

    model = option(european(90), STOCK, maturity=2)
    gamma = jax.jit(jax.hessian(lambda s0: model.exact({"s0": s0})))(100.0)
    assert gamma == pytest.approx(np.exp(-0.04) * stats.norm.pdf(d) / (30 * 2**0.5))
    assert model.replace(volatility=0).reference == pytest.approx(call - put)


@pytest.mark.x32
@pytest.mark.slow
def test_every_greek_of_a_geometric_asian():
    model = option(asian(95, geometric=True), STOCK, maturity=1.5, dates=[0.1, 0.7, 1])
    key, params = jax.random.key(0), model.params
    _, greeks = jqmc.sensitivities(key, model, jqmc.sobol(model.dim), 2**12, params=params)
    for name, expected in jax.jit(jax.grad(model.exact))(params).items():
        assert abs(greeks.value[name] - expected) < 5 * greeks.stderr[name] < 0.01 * abs(expected)


@pytest.mark.x32
@pytest.mark.parametrize(("dates", "put"), [(6, False), (np.linspace(0, 1, 5), True)])
@pytest.mark.slow
def test_simulation_matches_every_formula(dates, put):
    struck = [european([90, 115], put=put), asian(105, put=put, geometric=True)]
    payoffs = [*struck, *map(digital, struck), lookback(put=put)]
    options = {"maturity": 1.5, "dates": dates}
    assert_covers(estimate(payoffs, STOCK, **options), exact(payoffs, STOCK, **options), 3e-3)


@pytest.mark.x32
@pytest.mark.slow
def test_barriers_and_lookbacks_on_two_dates_against_quadrature():
    def next_price(s):
        return stats.lognorm(0.3 * 0.5**0.5, scale=s * np.exp(-0.015 / 2))

    def expected(first_price_to_payoff, low, high):
        return np.exp(-0.05) * next_price(100).expect(first_price_to_payoff, lb=low, ub=high)

    def call(s, strike):  # undiscounted, half a year before maturity
        d = (np.log(s / strike) + 0.075 / 2) / (0.3 * 0.5**0.5)
        return s * np.exp(0.015) * stats.norm.cdf(d) - strike * stats.norm.cdf(d - 0.3 * 0.5**0.5)

    def low_put(s):  # max(100 - min(s, next), 0), through put-call parity
        return 100 - s * np.exp(0.015) + call(s, min(s, 100))

    cases = [
        (barrier(european(100), lower=95), expected(lambda s: call(s, 100), 95, 900)),
        (barrier(european(100), lower=95, knock_in=True), expected(lambda s: call(s, 100), 1, 95)),
        (
            barrier(lambda prices: 1.0, lower=80, upper=130),
            expected(lambda s: next_price(s).cdf(130) - next_price(s).cdf(80), 80, 130),
        ),
        (lookback(100), expected(lambda s: max(s - 100, 0) + call(s, max(s, 100)), 1, 900)),
        (lookback(100, put=True), expected(low_put, 1, 900)),
    ]
    payoffs, prices = zip(*cases, strict=True)
    assert_covers(estimate(payoffs, STOCK, dates=2), prices, 1e-2)


@pytest.mark.x64
def test_baskets_against_margrabe_and_the_geometric_formula():
    sigma = np.sqrt(0.04 + 0.16 - 2 * 0.3 * 0.08)
    d = np.log(1.1) / sigma + sigma / 2
    margrabe = 110 * stats.norm.cdf(d) - 100 * stats.norm.cdf(d - sigma)
    geometric = [
        basket(100, geometric=True),
        basket(90, weights=[0.3, 0.7], geometric=True, put=True),
    ]
    result = estimate(
        [basket(0, weights=[1, -1]), basket(0), *geometric], PAIR, dates=2, method="pca"
    )
    assert_covers(result, [margrabe, 105, *exact(geometric, PAIR)], 1e-3)


@pytest.mark.x32
def test_jumps_do_not_hide_nan():
    for payoff in (digital(european(1)), barrier(lambda prices: 1.0, upper=5)):
        assert np.isnan(jax.jit(payoff)(np.array([1, np.nan])))
    crossed = jax.jit(lambda lower: barrier(european(1), lower=lower, upper=5)(np.array([3.0])))
    assert np.isnan(crossed(6.0))


@pytest.mark.x32
@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: option(asian(1), STOCK, dates=0), ValueError, "dates must be at least 1"),
        (lambda: option(asian(1), STOCK, dates=12.0), TypeError, "dates must be an integer"),
        (lambda: option(asian(1), STOCK, dates=[1, 2]), ValueError, "fractions of the maturity"),
        (lambda: option(asian(1), STOCK, dates=[0.5, 0.2, 1]), ValueError, "increasing"),
        (lambda: option(asian(1), STOCK, dates=jnp.ones(1)), TypeError, "known at trace time"),
        (lambda: option(asian(1), STOCK, maturity=0), ValueError, "maturity must be"),
        (lambda: option(STOCK, asian(1)), TypeError, "dynamics must come from"),
        (lambda: option(100, STOCK), TypeError, "payoff must be a function"),
        (lambda: option(asian(1), STOCK, dates=3).exact(), NotImplementedError, "no formula"),
        (lambda: option(lookback(), STOCK, dates=[0.1, 0.2, 1]).exact(), NotImplementedError, "no"),
        (
            lambda: option(digital(lookback()), STOCK, dates=2).exact(),
            NotImplementedError,
            "no formula",
        ),
        (lambda: option(asian(1), PAIR)([0.5, 0.5]), ValueError, "prices of one asset"),
        (lambda: option(basket(1), STOCK)([0.5]), ValueError, "basket needs several assets"),
        (lambda: option(basket(1, weights=[1]), PAIR)([0.5, 0.5]), ValueError, "weights must"),
        (lambda: barrier(european(1)), ValueError, "lower, upper or both"),
        (lambda: barrier(european(1), lower=2, upper=1), ValueError, "lower must be below upper"),
        (lambda: barrier(barrier(asian(1), lower=1), lower=2), ValueError, "named 'lower'"),
        (lambda: black_scholes(s0=[1, 2], rate=0, volatility=1), ValueError, "need a correlation"),
        (lambda: black_scholes(s0=1, rate=0, volatility=1, correlation=0), ValueError, "several"),
        (lambda: black_scholes(s0=[1, 2], rate=0, volatility=[1] * 3), ValueError, "must agree"),
        (
            lambda: black_scholes(s0=[1] * 3, rate=0, volatility=1, correlation=-0.9),
            ValueError,
            "semidefinite",
        ),
        (lambda: heston(s0=1, rate=0, **(CALM | {"rho": 1.5})), ValueError, "rho must be from -1"),
    ],
)
def test_bad_input_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(make)
