"""Functions of an option's value other than its mean need its own derivative at each point."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jqmc
from jqmc import models
from jqmc.models import barrier, digital, european, option

KEY = jax.random.key(0)
STOCK = models.black_scholes(s0=100, rate=0.05, volatility=0.3)
HESTON = models.heston(s0=100, rate=0, v0=0.05, kappa=2, theta=0.04, sigma=0.5, rho=-0.6, steps=2)
MERTON = models.merton(
    s0=100, rate=0, volatility=0.2, intensity=2, jump_mean=-0.1, jump_volatility=0.2
)
VARIANCE_GAMMA = models.variance_gamma(s0=100, rate=0, sigma=0.2, nu=0.3, theta=-0.1)
ESTIMATORS = {
    "quantile": functools.partial(jqmc.estimate_quantile, probability=0.9),
    "cvar": functools.partial(jqmc.estimate_cvar, probability=0.9),
    "cdf": functools.partial(jqmc.estimate_cdf, at=5.0, bandwidth=1.0),
    "density": functools.partial(jqmc.estimate_density, at=5.0, bandwidth=1.0),
    "log": jqmc.estimate_log,
}


@pytest.mark.x64
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (option(barrier(european(60), lower=50), STOCK), "strike"),
        (option(european(60), MERTON), "volatility"),
        pytest.param(option(european(60), HESTON), "sigma", marks=pytest.mark.slow),
        pytest.param(option(european(60), VARIANCE_GAMMA), "theta", marks=pytest.mark.slow),
    ],
)
def test_an_unbiased_slope_of_the_value_itself_is_kept(model, name):
    u, x = np.linspace(0.8, 0.3, model.dim), model.params[name]
    both = jax.jit(lambda x: jax.jvp(lambda x: model(u, {name: x}), [x], [1.0]))
    np.testing.assert_allclose(both(x)[1], (both(x + 1e-5)[0] - both(x - 1e-5)[0]) / 2e-5, 1e-6)


@pytest.mark.x32
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_law_of_a_value_that_jumps_has_no_sound_derivative(name):
    model = jax.jit(option(barrier(european(100), upper=130), STOCK).__call__)
    jax.eval_shape(model, np.zeros(1, np.float32), {"s0": 100.0})  # a trace that must not be reused

    def value(s0):
        return ESTIMATORS[name](KEY, model, jqmc.sobol(1), 16, args=({"s0": s0},)).value

    with pytest.warns(jqmc.GradientWarning, match="more than the mean.* in s0 misses the jump"):
        jax.eval_shape(lambda s0: jax.jvp(value, [s0], [s0]), 100.0)


@pytest.mark.slow
@pytest.mark.x32
def test_a_quantile_of_a_call_is_linear_in_the_spot():
    model = option(european(100), STOCK)

    def quantile(s0):
        return ESTIMATORS["quantile"](KEY, model.replace(s0=s0), jqmc.sobol(1), 2**8).value

    delta, gamma = jax.jit(lambda s0: jax.jvp(jax.jacfwd(quantile), [s0], [1.0]))(100.0)
    np.testing.assert_allclose(delta, np.exp(0.3 * stats.norm.ppf(0.9) - 0.045), rtol=0.01)
    assert abs(gamma) < 1e-3  # the price's is 0.0126


@pytest.mark.slow
@pytest.mark.x32
def test_a_mean_inside_a_quantile_keeps_its_greeks():
    model = option(digital(european(100)), STOCK)

    def loss(u, s0):
        return jqmc.estimate(KEY, model.replace(s0=s0 + u[0]), jqmc.sobol(1), 1, replicates=2).value

    def value(s0):
        return ESTIMATORS["cdf"](KEY, loss, jqmc.sobol(1), 2, args=(s0,)).value

    with np.testing.assert_no_warnings():
        jax.eval_shape(lambda s0: jax.jvp(value, [s0], [s0]), 100.0)


@pytest.mark.slow
@pytest.mark.x32
def test_a_singular_correlation_spoils_no_other_sensitivity():
    pair = models.black_scholes(s0=[100, 100], rate=0.05, volatility=0.3, correlation=1)
    model = option(models.basket(100), pair)
    few = {name: model.params[name] for name in ("s0", "volatility", "correlation")}  # forward mode
    _, found = jqmc.sensitivities(KEY, model, jqmc.sobol(2), 2**8, params=few)
    d = 0.05 / 0.3 + 0.15
    np.testing.assert_allclose(found.value["s0"], stats.norm.cdf(d) / 2, rtol=0.01)
    np.testing.assert_allclose(found.value["volatility"], 100 * stats.norm.pdf(d), rtol=0.01)
    assert np.isnan(found.value["correlation"])
