"""What holds for every model: units of money and of time, order, and degenerate entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc import models
from jqmc.models import gas
from tests.properties.changes import slow_in
from tests.units import DTYPE, EPS, assert_scales

pytestmark = pytest.mark.slow

U = jnp.asarray(np.random.default_rng(0).random((8, 16)), DTYPE)
MARKET = models.black_scholes(s0=100, rate=0.05, volatility=0.3, dividend=0.01)
PAIR = models.black_scholes(s0=[100, 90], rate=0.05, volatility=[0.2, 0.3], correlation=0.4)
HESTON = models.heston(
    s0=100, rate=0.02, v0=0.04, kappa=2, theta=0.05, sigma=0.4, rho=-0.7, steps=4
)
NETWORK = models.activity_network(
    [(0, 1), (1, 2), (0, 2)], [1, 2, 3], laws=["exponential", "normal", "lognormal"]
)
MONEY = {"s0": 1, "strike": 1, "lower": 1}
TIME = {"maturity": 1, "volatility": -0.5}
TIME |= dict.fromkeys(["rate", "dividend", "v0", "kappa", "theta", "sigma"], -1)
DURATION = {"means": 1, "deadline": 1}

# A model, the power of the unit in its result, and the powers in its parameters.
CASES = {
    "european": (models.option(models.european([80, 100]), MARKET), 1, MONEY),
    "asian": (models.option(models.asian(90, geometric=True), MARKET, dates=3), 1, MONEY),
    "asian in time": (models.option(models.asian(90), MARKET, dates=3), 0, TIME),
    "lookback": (
        models.option(models.barrier(models.lookback(), lower=70), MARKET, dates=3),
        1,
        MONEY,
    ),
    "digital": (models.option(models.digital(models.european(100)), MARKET), 0, MONEY),
    "basket": (
        models.option(models.basket(5, weights=[1, -1]), PAIR),
        0,
        {"s0": [0, 1], "weights": [0, -1]},
    ),
    "heston in time": (models.option(models.european(80), HESTON), 0, TIME),
    "network": (NETWORK, 1, DURATION),
    "exceedance": (NETWORK.exceedance(3.5), 0, DURATION),
    "conditional": (NETWORK.conditional([2.0, 5.0]), 0, DURATION),
}


# Squares of a unit of time leave the range of float32 first, and so do the network's ratios.
IN_FLOAT32 = {"asian in time", "heston in time", "conditional"}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=slow_in("x32" if x in IN_FLOAT32 else "x64")) for x in CASES]
)
def test_a_change_of_unit(name):
    model, power, powers = CASES[name]
    params = {name: (value, powers.get(name, 0)) for name, value in model.params.items()}
    roundings = 1000 if name == "asian" else 300  # a geometric mean rounds the log of the unit
    u = U[:, : model.dim]
    assert_scales(lambda **p: jax.vmap(lambda u: model(u, p))(u), power, roundings, **params)


@pytest.mark.parametrize(
    "name",
    [pytest.param("european", marks=slow_in("x32")), pytest.param("asian", marks=slow_in("x64"))],
)
def test_black_scholes_formulas_in_any_unit(name):
    model, power, powers = CASES[name]
    params = {name: (value, powers.get(name, 0)) for name, value in model.params.items()}
    assert_scales(lambda **p: model.exact(p), power, **params)


@pytest.mark.x32
def test_feynman_kac_in_any_unit_of_length():
    def values(x, time, size):
        model = models.feynman_kac(
            lambda x: x.sum(), lambda t, x: jnp.cos(x[0] / size) / time, x=x, time=time, steps=8
        )
        return jax.vmap(model)(U)

    assert_scales(values, 0.5, x=([1, 2], 0.5), time=(0.7, 1), size=(2, 0.5))


def along(pair):
    chain, payoff = pair
    return jax.vmap(chain.integrand(payoff))(U[:, : chain.total_dim])


@pytest.mark.x32
def test_chains_in_any_unit():
    assert_scales(
        lambda **p: along(models.queue_chain(8, **p)), 1, arrival_rate=(2, -1), service_rate=(1, -1)
    )
    assert_scales(lambda **p: along(models.asian_chain(**p)), 1, s0=(100, 1), strike=(90, 1))
    assert_scales(
        lambda **p: along(models.asian_chain(strike=80, **p)),
        0,
        times=([0.5, 1, 2], 1),
        rate=(0.05, -1),
        volatility=(0.2, -0.5),
    )


@pytest.mark.x32
@pytest.mark.parametrize("scheme", ["bird", "nanbu_babovsky", "time_relaxed"])
def test_a_gas_in_any_unit_of_speed(scheme):
    points = {"ps": jqmc.sobol(4)} if scheme == "nanbu_babovsky" else {}

    @jax.jit
    def run(c):
        start = gas.maxwellian(jax.random.key(0), jqmc.sobol(4), 64, temperature=c * c)
        end = gas.simulate(
            jax.random.key(1),
            start,
            dt=0.05 / c,
            steps=2,
            knudsen=0.5,
            cells=2,
            scheme=scheme,
            **points,
        )
        return end.particles.velocity / c, gas.moments(end.particles, 2).temperature / (c * c)

    for c in (2.0**-50, 2.0**50):  # powers of two, so that the same particles collide
        for found, expected in zip(run(c), run(1.0), strict=True):
            np.testing.assert_allclose(found, expected, rtol=0, atol=100 * EPS)


@pytest.mark.x64
def test_the_order_of_arcs_assets_and_coordinates_does_not_matter():
    order = [2, 0, 1]
    arcs, means, laws = ([x[j] for j in order] for x in (NETWORK.arcs, NETWORK.means, NETWORK.laws))
    shuffled = models.activity_network(arcs, means, laws=laws)
    np.testing.assert_allclose(
        jax.vmap(shuffled)(U[:, np.array(order)]), jax.vmap(NETWORK)(U[:, :3]), rtol=10 * EPS
    )
    swapped = PAIR.replace(s0=[90, 100], volatility=[0.3, 0.2])
    first, second = (
        models.option(models.basket(90, weights=weights, geometric=True), market).reference
        for weights, market in [([0.3, 0.7], PAIR), ([0.7, 0.3], swapped)]
    )
    np.testing.assert_allclose(first, second, rtol=300 * EPS)
    a, w = np.array([0.5, 2, 7]), np.array([0.1, 0.6, 0.9])
    for family in ["product_peak", "corner_peak", "gaussian", "continuous"]:
        one, other = (
            models.genz(family, 3, difficulty=a[i], shift=w[i]) for i in ([0, 1, 2], order)
        )
        np.testing.assert_allclose(one.reference, other.reference, rtol=100 * EPS)
        np.testing.assert_allclose(one(U[0, :3]), other(U[0, np.array(order)]), rtol=100 * EPS)


@pytest.mark.x32
def test_a_degenerate_arc_or_strike_leaves_the_others_alone():
    late = models.activity_network([(0, 1)] * 3, [2, 0, 0], laws=NETWORK.laws).conditional(3.0)
    both = jax.jit(jax.value_and_grad(lambda means: late(U[0, :1], {"means": means})))
    for small in (0, 1e-15, 1e-30):
        value, gradient = both(np.array([2.0, small, small]))
        np.testing.assert_allclose(
            [value, *gradient], np.exp(-1.5) * np.array([1, 0.75, 0, 0]), 10 * EPS
        )
    calls = models.option(models.european([100, 0, -1e15, 1e15]), MARKET)
    alone = models.option(models.european(100), MARKET)
    np.testing.assert_allclose(calls.reference[0], alone.reference, rtol=100 * EPS)
