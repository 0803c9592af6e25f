"""The Asian call of L'Ecuyer's introduction to RQMC: s0 = K = 100, r = 0.05, σ = 0.5, T = 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jqmc

KEY = jax.random.key(0)
# For two dates these come from quadrature; the slides print a sampled variance of 934.
PRICE, VARIANCE = {2: 17.09576, 12: 13.12200}, {2: 935.2, 12: 516}
MARKET = {"s0": 100.0, "drift": 0.05, "volatility": 0.5}


def path(u, market, method):
    times = np.arange(1, len(u) + 1) / len(u)
    return jqmc.paths.gbm(jqmc.dist.normal(u), times, **market, method=method)


def asian(u, method):
    payoff = jnp.exp(-0.05) * jnp.maximum(path(u, MARKET, method).mean() - 100, 0)
    return payoff, payoff**2, payoff == 0


@pytest.mark.parametrize(
    ("dates", "method", "log_n", "published"),
    [
        pytest.param(2, "sequential", 10, 563, marks=pytest.mark.x32),
        pytest.param(2, "sequential", 16, 25_330, marks=pytest.mark.x64),
        pytest.param(2, "sequential", 20, 360_000, marks=pytest.mark.x64),
        pytest.param(12, "sequential", 10, 88, marks=pytest.mark.x64),
        pytest.param(12, "sequential", 16, 317, marks=pytest.mark.x32),
        pytest.param(12, "sequential", 20, 579, marks=pytest.mark.x32),
        pytest.param(12, "pca", 10, 600, marks=pytest.mark.x32),
        pytest.param(12, "pca", 16, 24_000, marks=pytest.mark.x64),
    ],
)
@pytest.mark.slow
def test_price_and_variance_reduction(dates, method, log_n, published):
    replicates = {10: 1024, 16: 128, 20: 32}[log_n]
    result = jqmc.estimate(
        KEY, asian, jqmc.sobol(dates), 2**log_n, args=(method,), replicates=replicates
    )
    (price, square, zero), stderr = result.value, result.stderr
    assert abs(price - PRICE[dates]) < 4 * stderr[0] + 1e-5
    assert abs(square - price**2 - VARIANCE[dates]) < 4 * stderr[1] + 1
    if dates == 12:
        assert abs(zero - 0.5354) < 4 * stderr[2] + 5e-5
    # Variances under a linear scramble are heavy-tailed: ours and the published one may each be
    # off by a factor of two.
    factor = VARIANCE[dates] / (2**log_n * replicates * stderr[0] ** 2)
    assert published / 3 < factor < published * 3


@pytest.mark.slow
def test_plain_monte_carlo_has_the_textbook_variance():
    result = jqmc.estimate(KEY, asian, jqmc.iid(12), 256, args=("bridge",), replicates=1024)
    assert abs(result.value[0] - PRICE[12]) < 4 * result.stderr[0]
    variance = 256 * 1024 * result.stderr[0] ** 2
    assert abs(variance / VARIANCE[12] - 1) < 4 * np.sqrt(2 / 1023)


@pytest.mark.slow
def test_greeks_of_the_geometric_average():
    times = np.arange(1, 13) / 12

    def payoff(u, market):
        average = jnp.exp(jnp.log(path(u, market, "bridge")).mean())
        return jnp.exp(-market["drift"]) * jnp.maximum(average - 100, 0)

    def closed_form(market):
        s0, rate, sigma = market["s0"], market["drift"], market["volatility"]
        mean = jnp.log(s0 / 100) + (rate - sigma**2 / 2) * times.mean()
        spread = sigma * np.sqrt(np.minimum.outer(times, times).mean())
        above = jnp.exp(mean + spread**2 / 2) * norm.cdf(mean / spread + spread)
        return 100 * jnp.exp(-rate) * (above - norm.cdf(mean / spread))

    price, greeks = jqmc.sensitivities(KEY, payoff, jqmc.sobol(12), 2**13, params=MARKET)
    exact_price, exact = jax.jit(jax.value_and_grad(closed_form))(MARKET)
    assert abs(price.value - exact_price) < 5 * price.stderr
    for name in MARKET:
        assert abs(greeks.value[name] - exact[name]) < 5 * greeks.stderr[name] < 0.01 * exact[name]
