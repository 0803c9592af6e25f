import functools

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import jqmc
from jqmc import models
from tests.models import jump_references as known

MERTON = models.merton(
    s0=100,
    rate=0.08,
    volatility=0.25 * 0.75**0.5,
    intensity=1,
    jump_mean=-(0.125**2) / 2,
    jump_volatility=0.125,
)
GAMMA = models.variance_gamma(s0=6000, rate=0.05, sigma=0.2, nu=0.05, theta=-0.5)
PUT = models.european(100, put=True)
FAMILIES = {
    "merton": (MERTON, known.merton_cases, known.merton_put),
    "gamma": (GAMMA, known.gamma_cases, known.gamma_put),
}


def simulator(function, dim, n):
    """From function(params, u), one that gives its mean and standard error over 16 replicates."""
    u = np.concatenate([stats.qmc.Sobol(dim, seed=i).random(n) for i in range(16)])
    u, run = u.clip(2**-24, 1 - 2**-24), jax.jit(jax.vmap(function, (None, 0)))

    def at(params):
        params = {name: np.float64(x) for name, x in params.items()}
        means = jax.tree.map(lambda x: np.float64(x).reshape(16, n).mean(1), run(params, u))
        return jax.tree.map(np.mean, means), jax.tree.map(stats.sem, means)

    return at


@pytest.mark.x64
def test_published_prices():
    merton = models.option(models.european(100), MERTON, maturity=0.5)
    assert merton.reference == pytest.approx(8.9542, abs=1e-4)
    gamma = models.option(models.european(6000), GAMMA)
    assert gamma.reference == pytest.approx(687.2032, abs=2e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_formulas_over_random_parameters(family):
    market, cases, reference = FAMILIES[family]
    params = cases(np.random.default_rng(0), 24)
    payoffs = [PUT, models.digital(PUT), models.european(100)]
    put, digital, call = jax.jit(
        jax.vmap(lambda p: [models.option(payoff, market).exact(p) for payoff in payoffs])
    )(params)
    expected = [reference(**row) for row in known.rows(params)]
    atol = 1e-9 if jax.config.jax_enable_x64 else 1e-4
    np.testing.assert_allclose(np.transpose([put, digital]), expected, rtol=0, atol=atol)
    asset, cash = (np.exp(-params[x] * params["maturity"]) for x in ("dividend", "rate"))
    forward = params["s0"] * asset - params["strike"] * cash
    np.testing.assert_allclose(call - put, forward, rtol=0, atol=atol)


@pytest.mark.x64
def test_formulas_against_quantlib():
    today, days = ql.Date(1, 1, 2024), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (0.05, 0.02)
    )
    spot, strikes = ql.QuoteHandle(ql.SimpleQuote(100)), [80, 100, 125]
    # Bates's model is Merton's if its variance stays still.
    bates = ql.BatesProcess(rate, dividend, spot, 0.04, 1, 0.04, 1e-4, 0, 3, -0.1, 0.15)
    gamma = ql.VarianceGammaProcess(spot, dividend, rate, 0.15, 0.3, -0.2)
    common = {"s0": 100, "rate": 0.05, "dividend": 0.02}
    jumps = {"intensity": 3, "jump_mean": -0.1, "jump_volatility": 0.15}
    for engine, market in [
        (ql.BatesEngine(ql.BatesModel(bates)), models.merton(volatility=0.2, **jumps, **common)),
        (
            ql.VarianceGammaEngine(gamma),
            models.variance_gamma(sigma=0.15, nu=0.3, theta=-0.2, **common),
        ),
    ]:
        ours = models.option(models.european([0, *strikes]), market, maturity=2).reference
        assert ours[0] == pytest.approx(100 * np.exp(-0.04))
        for strike, price in zip(strikes, ours[1:], strict=True):
            call = ql.PlainVanillaPayoff(ql.Option.Call, strike)
            option = ql.VanillaOption(call, ql.EuropeanExercise(today + 720))
            option.setPricingEngine(engine)
            assert price == pytest.approx(option.NPV(), abs=1e-4)


def with_gamma(price):
    """From price(params, *rest), its value, its gradient and its second derivative in s0."""

    def all_three(params, *rest):
        delta = jax.grad(lambda s0: price(params | {"s0": s0}, *rest))
        value, slopes = jax.value_and_grad(price)(params, *rest)
        return slopes | {"price": value, "gamma": jax.jvp(delta, [params["s0"]], [1.0])[1]}

    return all_three


@pytest.mark.slow
@pytest.mark.x32
@pytest.mark.parametrize("family", FAMILIES)
def test_prices_and_greeks_over_random_parameters(family):
    market, cases, _ = FAMILIES[family]
    model = models.option(PUT, market)
    simulate = simulator(with_gamma(lambda params, u: model(u, params)), 2, 1024)
    formula = jax.jit(with_gamma(model.exact))
    for params in known.rows(cases(np.random.default_rng(1), 24)):
        (values, errors), exact = simulate(params), formula(params)
        for name, value in values.items():
            # The floor is what events too rare for the sample can hold.
            floor = 2e-3 * (1 + abs(exact[name]))
            assert abs(value - exact[name]) < 5 * errors[name] + floor, (name, params)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize(
    ("market", "exponent", "changes"),
    [
        (MERTON, known.merton_exponent, [{"intensity": x} for x in (0, 0.01, 20)]),
        (GAMMA, known.gamma_exponent, [{"nu": x, "theta": -0.1} for x in (0.01, 0.5)]),
    ],
    ids=list(FAMILIES),
)
def test_barrier_greeks_against_backward_induction(market, exponent, changes):
    payoff = models.barrier(models.european(100), upper=130)
    model = models.option(payoff, market.replace(s0=100), dates=12)
    simulate = simulator(jax.grad(lambda params, u: model(u, params)), model.dim, 1024)
    for change in changes:
        params = model.params | change
        exact = known.slopes(functools.partial(known.up_and_out_call, exponent, 12), params, 2e-3)
        values, errors = simulate(params)
        for name, value in values.items():
            assert abs(value - exact[name]) <= 5 * errors[name] + 2e-3 * abs(exact[name]), name


@pytest.mark.slow
@pytest.mark.x64
def test_parameters_outside_their_domains():
    with pytest.raises(ValueError, match="has no mean unless"):
        models.variance_gamma(s0=1, rate=0, sigma=1, nu=2, theta=0)
    with pytest.raises(ValueError, match="has no mean unless"):
        models.option(PUT, GAMMA).replace(theta=20)
    with pytest.raises(ValueError, match="intensity must be finite and not negative"):
        MERTON.replace(intensity=-1)
    gamma, merton = (jax.jit(models.option(PUT, market).exact) for market in (GAMMA, MERTON))
    assert all(np.isnan(gamma({"sigma": 1.0, "nu": nu, "theta": 0.0})) for nu in (2.0, 3.0))
    assert np.isnan(merton({"intensity": 1e5}))


@pytest.mark.slow
@pytest.mark.x32
def test_a_digital_has_no_delta_where_the_clock_drowns_the_noise():
    market = models.variance_gamma(s0=100, rate=0.05, sigma=0.2, nu=0.2, theta=-0.3)
    model = models.option(models.digital(PUT), market)
    delta = jax.grad(lambda s0, params, u: model(u, params | {"s0": s0}))
    simulate = simulator(functools.partial(delta, 100.0), 2, 1024)
    params = model.params | {"sigma": 0.002}
    exact = known.slopes(lambda s0: known.gamma_put(**params | {"s0": s0})[1], {"s0": 100}, 1e-4)
    value, error = simulate({"sigma": 0.002})
    assert abs(value - exact["s0"]) < 5 * error < 1e-3
    assert np.isnan(simulate({"sigma": 1e-6})[0])  # and not 0 ± 0


@pytest.mark.x32
def test_only_the_prices_of_a_merton_option_lack_a_derivative():
    model, u = models.option(PUT, MERTON, dates=2), np.full(4, 0.5)
    jax.eval_shape(jax.grad(lambda params: model(u, params)), model.params)
    with pytest.warns(jqmc.GradientWarning, match="number of jumps"):
        jax.eval_shape(jax.grad(lambda x: model.prices(u, {"intensity": x})[-1]), 1.0)
