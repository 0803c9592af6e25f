"""What every model promises."""

import pickle

import chex
import jax
import numpy as np
import pytest

import jqmc
from jqmc import models

STOCK = models.black_scholes(s0=100, rate=0.05, volatility=0.3, dividend=0.01)
PAIR = models.black_scholes(s0=[90, 110], rate=0.05, volatility=[0.2, 0.4], correlation=0.3)
HESTON = models.heston(
    s0=100, rate=0.02, v0=0.05, kappa=1, theta=0.04, sigma=0.9, rho=-0.6, steps=4
)
NETWORK = models.activity_network(
    [(0, 1), (1, 2), (0, 2), (1, 2)], [1, 2, 3, 2], laws=["normal", "lognormal"] * 2
)
WITH_FORMULA = {
    "asian": models.option(models.asian(80, geometric=True), STOCK, dates=3, method="pca"),
    "lookback": models.option(models.lookback(put=True), STOCK, dates=4),
    "basket": models.option(models.basket(60, weights=[0.4, 0.6], geometric=True), PAIR),
    "heston": models.option(models.european(70), HESTON),
    "cash flow": models.discounted_cash_flow(),
    "feynman-kac": models.caflisch_feynman_kac(x=0.3, steps=4),
    "corner peak": models.genz("corner_peak", 2, difficulty=[1, 2]),
    "ishigami": models.ishigami(),
}
SMOOTH = {**WITH_FORMULA, "network": NETWORK, "conditional": NETWORK.conditional(3.5)}
ALL = {
    **SMOOTH,
    **{f: models.genz(f, 3) for f in ("oscillatory", "product_peak", "gaussian", "discontinuous")},
    "barrier": models.option(
        models.barrier(models.digital(models.lookback(90)), upper=150), STOCK, dates=2
    ),
    "digital": models.option(models.digital(models.european(90)), HESTON),
    "own payoff": models.option(lambda prices: prices.max() > 100, PAIR, dates=2),
    "exceedance": NETWORK.exceedance([3, 4]),
    "control": models.discounted_cash_flow().control,
    "continuous": models.genz("continuous", 2),
    "keister": models.keister(2),
    "rejection": models.rejection_integral(),
}


def point(model):
    return np.random.default_rng(0).uniform(0.1, 0.9, model.dim)


@pytest.mark.x64
@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.slow
def test_gradients_match_finite_differences(name):
    model = SMOOTH[name]
    start = {key: np.array(value) for key, value in model.params.items()}

    @jax.jit
    @jax.value_and_grad
    def total(params):
        # Heston's other slopes are those of a smoother integrand, and right only in the mean.
        own = ("s0", "rate", "dividend", "strike") if name == "heston" else params
        sample = model(point(model), {key: params[key] for key in own})
        return sample + (model.exact(params) if name in WITH_FORMULA else 0)

    for key, slopes in total(start)[1].items():
        for step in 1e-6 * np.eye(slopes.size).reshape(-1, *slopes.shape):
            low, high = (float(total(start | {key: start[key] + h})[0]) for h in (-step, step))
            assert np.vdot(slopes, step) == pytest.approx((high - low) / 2, rel=1e-5, abs=1e-13)


@pytest.mark.x64
@pytest.mark.parametrize("name", ALL)
def test_models_pass_through_jit_and_keep_float32_under_strict_promotion(name):
    model = ALL[name]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        value = jax.eval_shape(lambda model, u: model(u), model, np.float32(point(model)))
        if name in WITH_FORMULA:
            assert jax.eval_shape(model.exact).dtype == np.float64
    assert value.dtype == np.float32


@pytest.mark.x32
def test_new_values_and_rebuilt_models_do_not_trace_again():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def last(prices):
        return prices[-1]

    for s0 in (100, 50.0):
        market = models.black_scholes(s0=s0, rate=0.05, volatility=0.1)
        result = jqmc.estimate(jax.random.key(0), models.option(last, market), jqmc.sobol(1), 256)
        assert abs(result.value - s0) < 5 * result.stderr


@pytest.mark.x32
def test_vmap_over_parameters_gives_nan_outside_their_domain():
    model = models.option(models.digital(models.european(1)), STOCK)

    @jax.jit
    @jax.vmap
    def values(s0):
        built = model.replace(s0=s0)
        return built([0.5]), model([0.5], {"s0": s0}), built.exact()

    for value in values(np.array([100, -1, np.nan])):
        np.testing.assert_allclose(value, [np.exp(-0.05), np.nan, np.nan], rtol=1e-6)


@pytest.mark.x32
def test_a_model_is_a_value():
    model = ALL["asian"]
    changed = pickle.loads(pickle.dumps(model.replace(strike=90, maturity=2)))
    assert changed.params == model.params | {"strike": 90, "maturity": 2}
    assert model.params["strike"] == 80
    assert "volatility=0.3" in repr(changed)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: m(np.zeros(4)), ValueError, r"u must have shape \(3,\)"),
        (lambda m: m(np.zeros((5, 3))), ValueError, r"u must have shape \(3,\)"),
        (lambda m: m(np.zeros(3), 0.5), TypeError, "params must be a dict"),
        (lambda m: m(np.zeros(3), {"vol": 1}), ValueError, "no parameter 'vol'"),
        (lambda m: m.replace(rate=[0.1, 0.2]), ValueError, "rate must be a scalar"),
        (lambda m: m.replace(strike=[1, 2]), ValueError, "strike must keep its shape"),
        (lambda m: m.replace(strike=None), TypeError, "strike must be a real"),
        (lambda m: m.replace(rate="0.1"), TypeError, "rate must be a real"),
        (lambda m: m.exact({"volatility": -1}), ValueError, "volatility must be finite and not"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(ALL["asian"])
