import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jqmc
from jqmc.optimize import minimize

KEY = jax.random.key(0)


def squared_gap(u, x):
    return (x - u[0]) ** 2


@pytest.mark.x32
def test_fresh_points_find_the_optimum_that_no_single_sample_has():
    # With the rate 1 / (2 (i + 1)), x is the running mean of the points.
    optimizer = optax.sgd(lambda i: 0.5 / (i + 1))

    @chex.assert_max_traces(1)
    def run(key, state, x):
        options = {"params": x, "optimizer": optimizer, "steps": 200, "state": state}
        return minimize(key, squared_gap, jqmc.iid(1), 1, **options)

    run, start = jax.jit(run), jnp.zeros(())
    first = run(KEY, optimizer.init(start), start)
    second = run(jax.random.key(1), first.state, first.params)
    assert abs(second.params - 0.5) < 4 / np.sqrt(12 * 400)
    assert optax.tree.get(second.state, "count") == 400
    assert abs(second.losses.mean() - 1 / 12) < 4 * second.losses.std() / np.sqrt(200)


@pytest.mark.x32
def test_a_function_of_a_mean_has_no_plug_in_bias():
    # E[2 u x] = x. The plug-in gradient would settle at x = 6/7 with these two points a step.
    def fit(key):
        return minimize(
            key,
            lambda u, x: {"mean": 2 * u[0] * x},
            jqmc.iid(1),
            1,
            params=0,
            function=lambda m: (m["mean"] - 1) ** 2,
            optimizer=optax.sgd(lambda i: 0.5 / (i + 1)),
            steps=200,
        ).params

    fits = jax.jit(jax.vmap(fit))(jax.random.split(KEY, 32))
    assert abs(fits.mean() - 1) < 4 * fits.std() / np.sqrt(32) < 0.05


@pytest.mark.x64
def test_a_projected_solution_is_differentiable_in_the_problem():
    def solve(target):
        return minimize(
            KEY,
            lambda u, x, target: ((x - target * 2 * u) ** 2).sum(),
            jqmc.antithetic(jqmc.iid(2)),
            2,
            params=jnp.zeros(2),
            args=(target,),
            optimizer=optax.sgd(0.25),
            steps=40,
            constrain=lambda x: x + (1 - x.sum()) / 2,
        ).params[0]

    value, slope = jax.jit(jax.value_and_grad(solve))(jnp.array([3.0, 1.0]))
    np.testing.assert_allclose([value, *slope], [1.5, 0.5, -0.5], atol=1e-9)


@pytest.mark.x64
def test_a_line_search_and_a_progress_bar(capsys):
    options = {"params": 3.0, "optimizer": optax.lbfgs(), "steps": 4, "progress": True}
    solution = minimize(KEY, squared_gap, jqmc.iid(1), 1024, **options)
    assert abs(solution.params - 0.5) < 0.1
    jax.effects_barrier()
    assert "4/4" in capsys.readouterr().err


@pytest.mark.x32
@pytest.mark.slow
def test_calibration_recovers_hestons_parameters():
    known = {"v0": 0.04, "sigma": 0.3, "rho": -0.6}
    market = jqmc.models.heston(s0=1, rate=0, kappa=2, theta=0.06, steps=4, **known)
    calls = jqmc.models.option(jqmc.models.european([0.8, 0.9, 1, 1.1, 1.25]), market, maturity=0.5)
    ps = jqmc.sobol(calls.dim)
    quotes = jqmc.estimate(jax.random.key(1), calls, ps, 2**12).value
    start = {"v0": 0.08, "sigma": 0.15, "rho": -0.2}
    solution = minimize(
        KEY,
        lambda u, x: calls(u, {name: start[name] * jnp.exp(x[name]) for name in x}),
        ps,
        512,
        params=dict.fromkeys(start, 0.0),
        function=lambda prices: ((prices - quotes) ** 2).sum(),
        constrain=lambda x: x | {"rho": jnp.minimum(x["rho"], 1.5)},
        optimizer=optax.adam(optax.cosine_decay_schedule(0.1, 400), b2=0.95, eps=1e-12),
        steps=400,
    )
    for name, value in known.items():
        assert start[name] * np.exp(solution.params[name]) == pytest.approx(value, rel=0.1)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("bad", "error", "words"),
    [
        ({"optimizer": optax.adam}, TypeError, "optimizer must be"),
        ({"optimizer": None}, TypeError, "optimizer must be"),
        ({"steps": 0}, ValueError, "steps"),
        ({"params": np.zeros(2)}, TypeError, "f must return one real number"),
        ({"function": lambda m: m > 0}, TypeError, "function must return one real number"),
        ({"constrain": lambda x: (x, x)}, ValueError, "constrain must keep"),
    ],
)
def test_bad_input(bad, error, words):
    options = {"params": 0.0, "optimizer": optax.sgd(0.1), "steps": 1} | bad
    with pytest.raises(error, match=words):
        minimize(KEY, squared_gap, jqmc.iid(1), 2, **options)
