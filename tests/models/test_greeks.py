"""Every kind of payoff's Greeks against differences of NumPy means, at random parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jqmc
from jqmc._continuity import Continuity, continuity
from jqmc._jax import trace
from jqmc.models import (
    asian,
    barrier,
    basket,
    black_scholes,
    digital,
    european,
    lookback,
    option,
)
from tests.models import option_references
from tests.models.option_references import chosen, simulated

STOCK = black_scholes(s0=100, rate=0.05, volatility=0.3, dividend=0.02)
PAIR = black_scholes(s0=[100, 90], rate=0.05, volatility=[0.3, 0.4], correlation=0.4)
TWO, SPOT_TOO = [0.4, 1], [0, 0.4, 1]


def call(x, p):
    return np.maximum(x - p["strike"], 0)


def above(s, p):
    return (s > np.reshape(p["lower"], (-1, 1, 1))).all((0, 1))


def below(s, p):
    return (s < np.reshape(p["upper"], (-1, 1, 1))).all((0, 1))


def rebate_at_hit(s, p):
    early = p["rebate"] * np.exp(p["rate"] * p["maturity"] * (1 - TWO[0]))
    return np.where(s[0] <= p["lower"], early, ~above(s, p) * p["rebate"])


# A payoff, its market and dates, and the same payoff in NumPy.
CASES = {
    "asian": (asian(95), STOCK, SPOT_TOO, lambda s, p: call(s.mean(0), p)),
    "digital asian put": (
        digital(asian(105, put=True)),
        STOCK,
        TWO,
        lambda s, p: s.mean(0) < p["strike"],
    ),
    "spread": (
        basket(5, weights=[1, -0.9]),
        PAIR,
        [1],
        lambda s, p: call(p["weights"] @ s[:, -1], p),
    ),
    "lookback": (lookback(115), STOCK, SPOT_TOO, lambda s, p: call(s.max(0), p)),
    "digital lookback put": (
        digital(lookback(85, put=True)),
        STOCK,
        TWO,
        lambda s, p: s.min(0) < p["strike"],
    ),
    "knock-in inside a knock-out": (
        barrier(barrier(european(90), upper=125, knock_in=True), lower=85, rebate=4),
        STOCK,
        TWO,
        lambda s, p: call(s[-1], p) * above(s, p) * ~below(s, p) + rebate_at_hit(s, p),
    ),
    "double barrier on an asian": (
        barrier(asian(90), lower=80, upper=135, rebate=4, knock_in=True),
        STOCK,
        SPOT_TOO,
        lambda s, p: np.where(above(s, p) & below(s, p), p["rebate"], call(s.mean(0), p)),
    ),
    "barrier on a floating lookback": (
        barrier(lookback(put=True), lower=80, rebate=4),
        STOCK,
        SPOT_TOO,
        lambda s, p: (s.max(0) - s[-1]) * above(s, p) + rebate_at_hit(s[1:], p),
    ),
    "digital of a barrier on each asset": (
        digital(barrier(basket(95), lower=[80, 65])),
        PAIR,
        TWO,
        lambda s, p: (s[:, -1].mean(0) > p["strike"]) * above(s, p),
    ),
    "own worst-of put": (
        lambda s: jnp.maximum(95 - s[:, -1].min(), 0),
        PAIR,
        TWO,
        lambda s, p: np.maximum(95 - s[:, -1].min(0), 0),
    ),
    "barrier on an own payoff": (
        barrier(lambda s: jnp.abs(s.max() - 105), upper=140),
        STOCK,
        TWO,
        lambda s, p: abs(s.max(0) - 105) * below(s, p),
    ),
}


@pytest.mark.slow
@pytest.mark.x32
@pytest.mark.parametrize("name", chosen(CASES, "lookback", "barrier on an own payoff"))
def test_every_first_derivative_and_gamma(name):
    payoff, market, dates, formula = CASES[name]
    model, rng = option(payoff, market, dates=dates), np.random.default_rng(0)
    run, spread = (
        simulated(model),
        {"volatility": 0.3, "maturity": 0.4, "correlation": 1, "rate": 1},
    )
    for _ in range(2):
        params = {
            key: x * (1 + spread.get(key, 0.04) * rng.uniform(-1, 1, np.shape(x)))
            for key, x in model.params.items()
        }
        found, expected = run(params), option_references.greeks(formula, params, dates)
        # Each Greek is measured against what a move of one deviation does to the price.
        units = {key: np.maximum(np.abs(x), 1) * 0.3 for key, x in params.items()}
        units |= {"price": 1, "gamma": np.multiply.outer(units["s0"], units["s0"])}
        for key, (value, error) in found.items():
            size = np.abs(expected[key]) + expected["price"] / units[key]
            slack = (0.04 if key == "gamma" else 0.01) * size
            np.testing.assert_array_less(abs(value - expected[key]), 5 * error + slack, key)
            np.testing.assert_array_less(error, slack, key)


@pytest.mark.slow
@pytest.mark.x32
def test_an_up_and_out_call_against_backward_induction():
    market = black_scholes(s0=100, rate=0.08, dividend=0.04, volatility=0.25)
    model = option(barrier(european(100), upper=130), market, dates=50)
    names = ("s0", "volatility", "upper")
    start, steps = np.array([100, 0.25, 130]), np.diag([0.1, 1e-3, 0.1])

    def both(u):
        def first(x):
            return (jax.grad(lambda x: model(u, dict(zip(names, x, strict=True))))(x),) * 2

        return jax.jacfwd(first, has_aux=True)(start)

    def price(x):
        changed = model.params | dict(zip(names, x, strict=True))
        return option_references.up_and_out_call(**changed, dates=50)

    def slopes(f, x):
        return np.array([(f(x + h) - f(x - h)) / (2 * h.sum()) for h in steps])

    expected = slopes(lambda x: slopes(price, x), start), slopes(price, start)
    np.testing.assert_allclose(expected[1][:2], [0.0089, -17.126], rtol=5e-3)
    samples = jax.jit(jax.vmap(both))(option_references.uniforms(50, 2**10))
    for sample, right in zip(samples, expected, strict=True):
        means = np.reshape(sample, (16, -1, *right.shape)).mean(1)
        error = means.std(0, ddof=1) / 4
        np.testing.assert_array_less(abs(means.mean(0) - right), 5 * error)
        np.testing.assert_array_less(np.diagonal(np.atleast_2d(error / abs(right))), 0.15)


@pytest.mark.x32
def test_a_digital_through_an_estimator_and_a_pytree():
    model = option(digital(european([90.0, 110.0])), STOCK, payment_delay=0.5)

    def price(model):
        return jqmc.estimate(jax.random.key(0), model, jqmc.sobol(1), 16).value.sum()

    slopes = jax.jit(jax.grad(price))(model).params
    d = (np.log(100 / np.array([90, 110])) - 0.015) / 0.3
    density = np.exp(-0.075) * stats.norm.pdf(d)
    np.testing.assert_allclose(slopes["s0"], density.sum() / 30, rtol=1e-5)
    np.testing.assert_allclose(slopes["strike"], -density / 0.3 / [90, 110], rtol=1e-5)
    delay = -0.05 * np.exp(-0.075) * stats.norm.cdf(d).sum()
    np.testing.assert_allclose(slopes["payment_delay"], delay, rtol=1e-5)


@pytest.mark.x32
def test_a_continuous_payoff_keeps_its_slope_at_each_point():
    """Quantiles and other functions of the payoff rely on that."""
    model, u = option(asian(80), STOCK, dates=3), np.array([0.6, 0.3, 0.7])
    value, delta = jax.jit(jax.value_and_grad(lambda s0: model(u, {"s0": s0})))(100.0)
    np.testing.assert_allclose(delta, (value + 80 * np.exp(-0.05)) / 100, rtol=1e-5)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("payoff", "jumps"),
    [
        (digital(european(100)), True),
        (barrier(european(100), lower=90, rebate=1), True),
        (asian(100), False),
        (barrier(european(100), lower=90, rebate=1, continuous=True), False),
        (lookback(continuous=True), False),
    ],
)
def test_the_guarded_interval_can_tell_which_values_jump(payoff, jumps):
    model = option(payoff, STOCK, dates=2)
    (kind,) = continuity(trace(model, jnp.zeros(model.dim))[0])
    assert (kind >= Continuity.UNKNOWN) == jumps


@pytest.mark.x32
@pytest.mark.parametrize(
    ("payoff", "names", "dates", "message"),
    [
        (digital(lambda s: s[-1] - 100), ["s0"], 2, "digital of your own.*preintegrate"),
        (lambda s: s[-1] > 100, ["volatility"], 2, "may jump.*preintegrate"),
        (lookback(), ["volatility"] * 2, 2, "among volatility miss a kink"),
        (lambda s: s.max(), ["s0"] * 2, [0, 1], "Leave 0 out"),
    ],
)
def test_a_derivative_that_cannot_be_made_right_warns(payoff, names, dates, message):
    model = option(payoff, STOCK, dates=dates)

    def value(params):
        return model(jnp.full(2, 0.5), params)

    params = {name: STOCK.params[name] for name in names}
    jax.eval_shape(value, params)
    with pytest.warns(jqmc.GradientWarning, match=message):
        jax.eval_shape((jax.grad if len(names) == 1 else jax.hessian)(value), params)


@pytest.mark.x32
def test_the_warning_reaches_the_caller_of_an_estimator():
    model = option(digital(lambda s: s[-1] - 100), STOCK)

    def delta():
        return jqmc.sensitivities(jax.random.key(0), model, jqmc.sobol(1), 16, params={"s0": 100.0})

    with pytest.warns(jqmc.GradientWarning, match="digital of your own"):
        jax.eval_shape(delta)


@pytest.mark.x64
def test_derivatives_keep_float32_under_strict_promotion():
    watched = barrier(european([90, 100]), lower=80, upper=130, rebate=1, continuous=True)
    model = option(watched, STOCK, dates=2)
    u, s0 = np.full(model.dim, 0.5, np.float32), np.float32(100)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.jacfwd(lambda s0: model(u, {"s0": s0})), s0).dtype == np.float32


@pytest.mark.slow
@pytest.mark.x32
def test_a_barrier_on_a_payoff_that_closes_over_its_parameter():
    def price(strike):
        model = option(barrier(lambda s: jnp.maximum(s[-1] - strike, 0), upper=130), STOCK)
        return jqmc.estimate(jax.random.key(0), model, jqmc.sobol(1), 2**12).value

    chance = np.diff(stats.norm.cdf((np.log([1, 1.3]) + 0.015) / 0.3))
    np.testing.assert_allclose(jax.jit(jax.grad(price))(100.0), -np.exp(-0.05) * chance, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.x32
def test_degenerate_markets_leak_no_nan():
    model = option(barrier(asian(90), lower=80, upper=150), STOCK, dates=SPOT_TOO)
    run, sure = simulated(model, 2**8), 100 * np.exp(0.03 * np.array(SPOT_TOO)).mean()
    open_ended = model.params | {"lower": 0.0, "upper": np.inf}
    forwards = [
        model.params | {"volatility": 0.0},
        model.params | {"volatility": 1e-4},
        open_ended | {"strike": 0.0},
        open_ended | {"strike": -10.0, "lower": 1e-30, "upper": 1e30},
    ]
    for params in forwards:
        found = run(params)
        assert np.isfinite(list(found.values())).all()
        for name, right in {"s0": sure / 100, "strike": -1, "upper": 0, "lower": 0}.items():
            assert abs(found[name][0] - np.exp(-0.05) * right) < 5 * found[name][1] + 1e-4
    for dead in ({"s0": 70.0}, {"strike": 1e6}, {"rate": 30.0}):
        np.testing.assert_allclose(list(run(model.params | dead).values()), 0, atol=1e-12)
    assert np.isnan(list(run(model.params | {"lower": 200.0}).values())).all()


@pytest.mark.slow
@pytest.mark.x32
@pytest.mark.parametrize("name", chosen(["two roots"]))
def test_a_basket_of_perfectly_correlated_assets(name):
    model = option(digital(basket(5, weights=[1, -1])), PAIR)
    run = simulated(model, 2**4)
    z = stats.norm.ppf((np.arange(2**21) + 0.5) / 2**21)
    for correlation, weights, strike in [(1, [1, -1], 9), (-1, [1, 1], 200), (1, [1, 1], 200)]:
        changes = {"correlation": correlation, "weights": weights, "strike": strike}
        found = run(model.params | {key: np.array(x, float) for key, x in changes.items()})
        growth = np.exp(0.05 - np.array([[0.045], [0.08]]) + np.outer([0.3, 0.4 * correlation], z))
        low, middle, high = (
            np.exp(-0.05) * (np.multiply(weights, [s0, 90]) @ growth > strike).mean()
            for s0 in (99.9, 100, 100.1)
        )
        np.testing.assert_allclose(found["s0"][0][0], (high - low) / 0.2, rtol=0.01)
        np.testing.assert_allclose(
            found["gamma"][0][0, 0], (high - 2 * middle + low) * 100, 0.03, 2e-4
        )
        assert np.isnan(found["correlation"][0])


@pytest.mark.x64
def test_a_first_step_too_short_to_meet_a_kink_gives_no_gamma():
    model = option(
        lambda s: jnp.maximum(s[-1] - 100, 0) + jnp.abs(s[0] - 50), STOCK, dates=[1e-12, 1]
    )
    gamma = jax.jit(jax.hessian(lambda s0: model(jnp.array([0.3, 0.6]), {"s0": s0})))
    assert np.isnan(gamma(100.0))
