"""Heston's simulation: the forward, the time-step bias and the derivatives."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jqmc
from jqmc._continuity import Continuity, continuity
from jqmc._jax import trace
from jqmc.models import barrier, digital, european, heston, option
from tests.models.test_heston_formula import by_quadrature, by_quantlib

NAMES = ("v0", "kappa", "theta", "sigma", "rho", "maturity")
CALM = (0.05, 2, 0.04, 0.3, -0.7, 1)
WILD = (0.04, 0.5, 0.04, 1, -0.9, 1)
FAST = (0.19, 15.66, 0.0746, 3.36, -0.51, 10)
KEY = jax.random.key(0)


def named(case):
    return dict(zip(NAMES, map(float, case), strict=True))


def contract(payoff, steps=32, dates=1, **market):
    market = {"s0": 100, "rate": 0} | dict(zip(NAMES[:5], CALM, strict=False)) | market
    return option(payoff, heston(steps=steps, **market), dates=dates)


def simulation(model, n):
    points = jqmc.sobol(model.dim)
    return jax.jit(lambda p: jqmc.estimate(KEY, lambda u: model(u, p), points, n))


def replicate_slopes(model, n):
    """Each replicate's gradient, from one backward pass: the engine's own route is tested apart."""

    def one(key, params):
        u = jqmc.sample(key, jqmc.sobol(model.dim), n)
        return jax.grad(lambda p: jax.vmap(lambda u: model(u, p))(u).mean())(params)

    slopes = jax.jit(lambda p: jax.lax.map(lambda key: one(key, p), jax.random.split(KEY, 16)))
    return lambda params: {name: np.array(x, float) for name, x in slopes(params).items()}


def assert_near(replicates, expected, bias=0.0):
    assert abs(replicates.mean() - expected) < 4.5 * stats.sem(replicates) + bias


def exact_slopes(case, price=by_quantlib):
    case = np.array([*case, 100])
    slopes = [(price(case + h) - price(case - h)) / 2e-5 for h in 1e-5 * np.eye(7)[:6]]
    return named(slopes)


@pytest.mark.x32
def test_prices_at_the_default_steps():
    run = simulation(contract(european([0, 100])), 2**12)
    for case, bias in [(FAST, 0.1), (CALM, 0.01), (WILD, 0.01), ((*WILD[:5], 10), 0.05)]:
        forwards, calls = np.array(run(named(case)).replicates, float).T
        assert_near(forwards, 100)
        assert_near(calls, by_quantlib((*case, 100)), bias)


@pytest.mark.x64
def test_slopes_at_a_point_are_the_value_s_own_while_nothing_is_scored():
    model = contract(lambda prices: prices.prod(), steps=4, dates=2)
    u = jax.random.uniform(KEY, (16, model.dim))

    @jax.jit
    def along(case, direction):
        def values(case):
            return jax.vmap(lambda u: model(u, dict(zip(NAMES, case, strict=True))))(u)

        return jax.jvp(values, [case], [direction])

    # The second case has sigma² = 3.8 kappa theta, and so an atom. The last two have no slope in
    # rho, which must not spread to the others in forward mode.
    for case in [CALM, (0.01, 1, 0.04, 0.39, 0.5, 2), (*CALM[:4], -1, 1), (*CALM[:4], 1, 1)]:
        case = np.array(case, float)
        for name, direction in zip(NAMES, np.eye(6), strict=True):
            slopes = along(case, direction)[1]
            if name == "rho" and abs(case[4]) == 1:
                assert not np.isfinite(slopes).any()
                continue
            low, high = (along(case + h * direction, direction)[0] for h in (-1e-7, 1e-7))
            np.testing.assert_allclose(slopes, (high - low) / 2e-7, rtol=1e-5, atol=1e-3)


@pytest.mark.x64
def test_a_path_is_continuous_in_the_uniforms_and_has_their_slopes():
    model = contract(european(0), steps=2, dates=[0, 1], sigma=1.0)
    u, direction = np.array([0.3, 0.6, 0.8, 0.9]), np.array([1, -2, 0.5, 1])
    assert continuity(trace(lambda u: model(u), jax.numpy.array(u))[0]) == [Continuity.CONTINUOUS]
    both = jax.jit(jax.value_and_grad(lambda u: model(u)))
    low, high = (both(u + h * direction)[0] for h in (-1e-6, 1e-6))
    np.testing.assert_allclose(both(u)[1] @ direction, (high - low) / 2e-6, rtol=1e-6)


@pytest.mark.x64
@pytest.mark.slow
def test_the_forward_of_one_long_step_by_quadrature():
    # Andersen's own scheme has no finite mean in the last three cases.
    z = np.linspace(-8, 8, 4001)
    x, w = np.polynomial.hermite_e.hermegauss(15)
    u = stats.norm.cdf(np.stack(np.meshgrid(x, z, indexing="ij"), -1).reshape(-1, 2))
    weights = np.outer(w / w.sum(), stats.norm.pdf(z) * 0.004).ravel()
    model = contract(european(0), steps=1, rate=0.05, dividend=0.02)
    forward = jax.jit(lambda p: weights @ jax.vmap(lambda u: model(u, p))(jax.numpy.array(u)))
    rising = [(0.04, 2, 0.04, 1, 0.9, 2), (0.2, 1, 0.1, 2, 1, 2), (0, 2, 0.04, 3, 0.7, 1)]
    for case in [CALM, WILD, FAST, (0.04, 1, 0.04, 1e-9, 0.5, 3), *rising]:
        assert forward(named(case)) == pytest.approx(100 * np.exp(-0.02 * case[5]), rel=1e-4)


@pytest.mark.x32
@pytest.mark.slow
def test_the_forward_at_uneven_dates():
    model = contract(lambda prices: prices, dates=[0, 0.3, 1], rate=0.03, dividend=0.01)
    assert model.dim == 2 * (10 + 23)
    result = simulation(model, 2**10)(named(WILD))
    expected = 100 * np.exp(0.02 * np.array([0, 0.3, 1]) - 0.03)
    np.testing.assert_array_less(abs(result.value - expected), 4.5 * result.stderr + 1e-4)


@pytest.mark.x32
@pytest.mark.slow
def test_slopes_with_many_steps_match_the_formula_and_are_quiet():
    slopes = replicate_slopes(contract(european(100), steps=252), 2**10)
    for case in (CALM, (0.04, 1.6, 0.04, 0.8, -0.7, 1), (0.04, 0.1, 0.04, 2, 0.3, 1), WILD):
        found = slopes(named(case))
        for name, expected in exact_slopes(case).items():
            assert_near(found[name], expected, 2e-3 * abs(expected))
    # Without the score, the last two cases have errors several times as large, and wrong.
    assert stats.sem(found["v0"]) < 0.5
    assert stats.sem(found["theta"]) < 0.9

    # The price has no noise of its own, so only the slope in rho is lost.
    found = slopes(named((*WILD[:4], -1, 1)))
    assert not np.isfinite(found["rho"]).any()
    low, high = (by_quadrature((0.04 + h, *WILD[1:4], -1, 1, 100))[0] for h in (-1e-4, 1e-4))
    assert_near(found["v0"], (high - low) / 2e-4)


@pytest.mark.x64
@pytest.mark.slow
def test_slopes_with_few_steps_match_bumps_of_a_payoff_that_jumps():
    model = contract(barrier(digital(european(98)), upper=115), steps=4, dates=2)
    slopes, run = replicate_slopes(model, 2**11), simulation(model, 2**14)
    for case in (WILD, (0.02, 1, 0.04, 0.35, 0.5, 2)):
        params = named(case)
        for name, found in slopes(params).items():
            h = 0.02 * params[name]
            low, high = (run(params | {name: params[name] + x}).replicates for x in (-h, h))
            bumps = np.array(high - low) / (2 * h)
            assert_near(found - bumps, 0, 0.01 * abs(bumps.mean()))


@pytest.mark.x32
@pytest.mark.slow
def test_gamma_needs_noise_of_the_price_s_own():
    model = contract(european(100), steps=16)

    @functools.partial(jax.vmap, in_axes=(0, None))
    def gammas(u, params):
        return jax.hessian(lambda s0: model(u, params | {"s0": s0}))(100.0)

    u, gammas = np.random.default_rng(0).uniform(1e-6, 1 - 1e-6, (2**15, 32)), jax.jit(gammas)
    assert_near(np.array(gammas(u, named(WILD))), by_quadrature((*WILD, 100))[2], 1e-3)
    assert np.isnan(gammas(u, named((*WILD[:4], -0.999999, 1)))).all()
