"""Derivatives of the models that are no options, where a jump could spoil them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jqmc
from jqmc import models

# A lognormal arc, and then three in parallel.
FORK = models.activity_network(
    [(0, 1), (1, 2), (1, 2), (1, 2)],
    [2, 1, 1, 1],
    laws=["lognormal", "exponential", "normal", "normal"],
    variation=[0.5, 1, 1, 1],
)
RACE = models.activity_network([(0, 1), (1, 2), (0, 2)], [1, 1, 2])
FORKS = {
    "atoms": ([2, 0.5, 1, 2], [0.5, 1, 1, 2]),
    "a mean of 0 beside atoms": ([2, 0, 1, 2], [0.5, 1, 2, 2]),
    "a tiny mean": ([2, 1e-5, 1, 2], [0.5, 1, 2, 2]),
    "an arc that hardly varies": ([2, 0.5, 1, 0.5], [0.5, 1, 1e-4, 1]),
}


def fork_exceedance(x):
    means, variation, deadline = x[:4], x[4:8], x[8]
    spread = np.sqrt(np.log1p(variation[0] ** 2))

    def in_time(slack):
        z = np.log((deadline - slack) / means[0]) / spread + spread / 2
        density = np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * spread * (deadline - slack))
        first = -np.expm1(-slack / means[1]) if means[1] else 1
        return density * first * special.ndtr((slack / means[2:] - 1) / variation[2:]).prod()

    steep = [*(means[1] * np.array([1, 8, 40])), *means[2] * (1 + variation[2] * np.r_[-8, 0, 8])]
    points = [x for x in steep if 0 < x < deadline]
    return 1 - integrate.quad(in_time, 0, deadline, points=points, epsabs=1e-13, epsrel=1e-13)[0]


def mean_gradient(model):
    """A function from parameters to the mean and standard error of the flattened gradient."""
    u = np.stack([stats.qmc.Sobol(model.dim, seed=i).random(1024) for i in range(16)])
    gradient = jax.vmap(jax.grad(lambda params, u: model(u, params)), (None, 0))
    u, run = u.reshape(-1, model.dim).clip(1e-7, 1 - 1e-7), jax.jit(gradient)

    def at(params):
        slopes = run(params, u)
        means = np.column_stack([slopes[x] for x in params]).reshape(16, 1024, -1).mean(1)
        return means.mean(0), means.std(0, ddof=1) / 4

    return at


def trace_second_derivative(model, inner, outer):
    def slope(x):
        params = model.params | {outer: x}

        def value(change):
            return model(np.full(model.dim, 0.5), params | {inner: params[inner] + change})

        return jax.grad(value)(0.0)

    jax.eval_shape(jax.jacfwd(slope), model.params[outer])


@pytest.mark.x32
@pytest.mark.parametrize(
    "model",
    [
        FORK.exceedance(3),
        *(
            pytest.param(FORK.conditional(3, cut=x), marks=pytest.mark.slow)
            for x in ([1, 2, 3], [0])
        ),
    ],
)
def test_the_chance_to_be_late_has_unbiased_derivatives(model):
    gradient = mean_gradient(model)
    for name, (means, variation) in FORKS.items():
        x = np.array([*means, *variation, 3.0])
        value, error = gradient({"means": x[:4], "variation": x[4:8], "deadline": x[8]})
        bumps = np.array([fork_exceedance(x + h) for h in 1e-7 * np.eye(9)])
        exact = (bumps - fork_exceedance(x)) / 1e-7
        assert (abs(value - exact) < 5 * error + 2e-5).all(), (name, value, exact)
        assert (error < 2e-3).all(), name


@pytest.mark.x32
def test_tied_arcs_of_mean_zero_each_lengthen_the_project():
    network = models.activity_network([(0, 1), (0, 1), (1, 2)], [0, 0, 1])
    u = np.array([0.2, 0.5, 0.7])
    slopes = jax.jit(jax.grad(lambda means: network(u, {"means": means})))(network.means)
    np.testing.assert_allclose(slopes, -np.log1p(-u), rtol=1e-6)


@pytest.mark.x32
def test_a_normal_arc_can_meet_a_deadline_of_zero():
    network = models.activity_network([(0, 1)], [2], laws="normal", variation=1)
    late = jax.jit(network.conditional(0))(np.array([0.5]))
    np.testing.assert_allclose(late, special.ndtr(1), rtol=1e-6)


SMOOTH = ["oscillatory", "product_peak", "corner_peak", "gaussian", "continuous"]


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize(
    "model",
    [
        *(models.genz(name, 2, difficulty=[1, 3], shift=[0, 0.7]) for name in SMOOTH),
        models.discounted_cash_flow(volatility=0.4),
        models.discounted_cash_flow(volatility=0.4).control,
        models.caflisch_feynman_kac(x=0.4, steps=16),
        models.ishigami(),
    ],
)
def test_the_other_models_have_the_derivatives_of_their_formulas(model):
    value, error = mean_gradient(model)(model.params)
    exact = jax.jit(jax.grad(model.exact))(model.params)
    exact = np.concatenate([np.ravel(exact[name]) for name in model.params])
    np.testing.assert_array_less(abs(value - exact), 5 * error + 1e-5)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (RACE, "means"),
        (RACE.exceedance(3), "deadline"),
        (RACE.conditional(3), "deadline"),
        (models.genz("continuous", 2), "shift"),
    ],
)
def test_second_derivatives_that_miss_a_kink_warn(model, name):
    with pytest.warns(jqmc.GradientWarning, match="Second derivatives"):
        trace_second_derivative(model, name, name)


@pytest.mark.x32
def test_second_derivatives_that_meet_no_kink_do_not_warn():
    trace_second_derivative(models.genz("continuous", 2), "shift", "difficulty")
    parallel = models.activity_network([(0, 1), (0, 1)], [1, 2])
    trace_second_derivative(parallel.conditional(3), "means", "means")


@pytest.mark.x32
@pytest.mark.parametrize("model", [RACE, RACE.conditional(3), models.genz("discontinuous", 2)])
def test_a_jitted_function_can_map_over_numpy_arrays(model):
    u, params = np.full((2, model.dim), 0.5), {k: np.array([x, x]) for k, x in model.params.items()}
    assert jax.eval_shape(lambda: jax.vmap(model)(u, params)).shape == (2,)


@pytest.mark.x32
def test_genz_discontinuous_keeps_its_own_slope_in_the_difficulty():
    model, u = models.genz("discontinuous", 1), (np.arange(256)[:, None] + 0.5) / 256

    def values(a, w):
        return jax.vmap(lambda u: model(u, {"difficulty": a, "shift": w}))(u)

    @jax.jit
    def derivatives(x):
        return jax.jacfwd(values)(*x), jax.hessian(lambda x: values(*x).mean())(x)

    slopes, hessian = derivatives(np.array([2, 0.5]))
    np.testing.assert_allclose(slopes, (u * np.exp(2 * u) * (u < 0.5)).ravel(), atol=1e-6)
    # The mean is expm1(a w) / a.
    np.testing.assert_allclose(
        hessian, np.e * np.array([[1 / 8 - 0.25 / np.e, 0.5], [0.5, 2]]), 1e-4
    )


@pytest.mark.x32
@pytest.mark.parametrize("dim", [1, 3])
def test_genz_discontinuous_follows_its_jump(dim):
    model = models.genz("discontinuous", dim, difficulty=np.ones(dim), shift=np.ones(dim))
    gradient = mean_gradient(model)
    for shift in ([0.3, 0.8, 0.5], [0, 1, 0]):
        a, w = np.array([2, 0.5, 1])[:dim], np.array(shift, float)[:dim]
        ends = np.where(np.arange(dim) < 2, w, 1)
        factors, growth = np.expm1(a * ends) / a, np.exp(a * ends)
        others = np.array([np.delete(factors, i).prod() for i in range(dim)])
        exact = [(ends * growth - factors) / a * others, growth * others * (np.arange(dim) < 2)]
        value, error = gradient({"difficulty": a, "shift": w})
        np.testing.assert_array_less(abs(value - np.ravel(exact)), 5 * error + 1e-5)
        np.testing.assert_array_less(error, 2e-3)


@pytest.mark.x32
def test_feynman_kac_warns_of_a_jump():
    def slope(initial, potential):
        model = models.feynman_kac(initial, potential, x=0.1, time=1, steps=2)
        jax.eval_shape(jax.grad(lambda x: model(np.full(2, 0.5), {"x": x})), 0.1)

    slope(jnp.abs, lambda t, x: jnp.minimum(x, t))
    for parts in [(lambda x: x * (x > 1), lambda t, x: x), (jnp.cos, lambda t, x: jnp.sign(x))]:
        with pytest.warns(jqmc.GradientWarning, match="may jump"):
            slope(*parts)
    slope(jnp.cos, lambda t, x: x * (t > 0.5))  # x does not move this jump
    with pytest.warns(jqmc.GradientWarning, match="may jump"):
        model = models.feynman_kac(jnp.cos, lambda t, x: x * (t > 0.5), x=0, time=1, steps=2)
        jax.eval_shape(jax.grad(lambda time: model(np.full(2, 0.5), {"time": time})), 1.0)


@pytest.mark.x32
def test_feynman_kac_warns_of_a_jump_that_its_function_moves():
    def value(height, level):
        def initial(x):
            return height * x * level * (x > level)

        return models.feynman_kac(initial, lambda t, x: 0.0, x=0, time=1, steps=1)([0.5])

    jax.eval_shape(jax.grad(value, 0), 1.0, 1.0)
    with pytest.warns(jqmc.GradientWarning, match="may jump"):
        jax.eval_shape(jax.grad(value, 1), 1.0, 1.0)


@pytest.mark.x32
def test_feynman_kac_takes_an_initial_value_that_cannot_be_traced():
    def value(initial, x, rate):
        return models.feynman_kac(initial, lambda t, x: rate, x=x, time=1, steps=1)([0.5])

    assert jax.grad(value, 2)(np.square, 2.0, 0.0) == pytest.approx(4)
    with pytest.warns(jqmc.GradientWarning, match="may jump"):
        assert jax.grad(value, 1)(lambda x: x if x > 0 else 0.0, 2.0, 0.0) == 1
