"""What holds for every process: units of time and of the state, origins, order, degeneracy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jqmc import paths
from tests.properties.changes import slow_in
from tests.units import DTYPE, EPS, assert_scales, assert_shifts

RNG = np.random.default_rng(0)
Z = RNG.normal(size=210).astype(DTYPE)
TIMES = np.array([0.25, 0.5, 1.25, 1.5])
CORRELATION = np.array([[1, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1]])
SECOND = np.array([0, 1, 0])
METHODS = ["bridge", "pca", "sequential"]
slow32, slow64 = slow_in("x32"), slow_in("x64")


@pytest.mark.parametrize(
    ("method", "steps"),
    [(method, 4) for method in METHODS]
    + [pytest.param(method, 70, marks=slow64) for method in ("bridge", "sequential")],
)
def test_brownian_motion_in_any_unit_of_time(method, steps):
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, steps))
    assert_scales(
        lambda times: paths.brownian(Z[:steps], times, method=method), 0.5, 2000, times=(times, 1)
    )


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_each_step_keeps_its_variance_beside_far_longer_ones(method, traced):
    def matrix(times):
        return paths.brownian(jnp.eye(8), times, method=method).T

    matrix = jax.jit(matrix) if traced else matrix
    for times in (np.geomspace(1e-15, 1e15, 8), 2**-4 / EPS + np.arange(8), np.arange(8.0)):
        a = np.asarray(matrix(times), float)
        covariance, deviations = np.minimum.outer(times, times), np.sqrt(times)
        assert (abs(a @ a.T - covariance) <= 30 * EPS * np.outer(deviations, deviations)).all()
        # A step is known only as well as the path's own rounding allows.
        error = abs(np.linalg.norm(np.diff(a, axis=0), axis=1) - np.sqrt(np.diff(times)))
        assert (error <= 30 * EPS * deviations[1:]).all()


@pytest.mark.x32
def test_singular_correlations_are_reproduced_and_may_come_in_any_order():
    roots = np.random.default_rng(0).normal(size=(400, 8, 4))
    roots[:, 1] = roots[:, 0] + 10 ** np.linspace(-4, 0, 400)[:, None] * roots[:, 1]
    roots /= np.linalg.norm(roots, axis=2, keepdims=True)
    correlations = np.concatenate([roots @ roots.mT, (roots @ roots.mT)[:, ::-1, ::-1]])
    ends = jax.jit(jax.vmap(lambda c: paths.brownian(jnp.eye(8), [1], correlation=c)[..., 0]))
    a = np.asarray(ends(correlations), float)
    np.testing.assert_allclose(a.mT @ a, correlations, rtol=0, atol=200 * EPS)


@pytest.mark.x32
def test_a_known_correlation_gets_a_second_factor_only_if_nearly_singular():
    def program(correlation):
        return str(jax.make_jaxpr(lambda z: paths.brownian(z, [1], correlation=correlation))(Z[:3]))

    assert "cond[" in program(1.0) and "cond[" not in program(CORRELATION)


def gbm(times, **params):
    return paths.gbm(Z[:12], times, correlation=CORRELATION, **params)


def ornstein_uhlenbeck(times, **params):
    return paths.ornstein_uhlenbeck(Z[:4], times, **params)


def milstein(times, x0, rate, noise):
    drift, diffusion = (lambda t, x: rate * x), (lambda t, x: noise * x)
    return paths.milstein(Z[:12], times, x0=x0, drift=drift, diffusion=diffusion)


def euler(times, x0, rate, noise):
    drift, diffusion = (lambda t, x: rate), (lambda t, x: noise)
    return paths.euler(Z[:12], times, x0=x0, drift=drift, diffusion=diffusion)


# A process, and each parameter with its powers of the units of time and of the state.
PROCESSES = [
    (gbm, {"s0": ([1, 2, 3], 0, SECOND), "drift": (0.1, -1, 0), "volatility": (0.3, -0.5, 0)}),
    (milstein, {"x0": ([1, 2, 3], 0, SECOND), "rate": (0.1, -1, 0), "noise": (0.3, -0.5, 0)}),
    (
        euler,
        {
            "x0": ([1, 2, 3], 0, SECOND),
            "rate": ([1, 1, 2], -1, SECOND),
            "noise": ([1, 3, 2], -0.5, SECOND),
        },
    ),
    (
        ornstein_uhlenbeck,
        {
            "x0": (1, 0, 1),
            "reversion": (0.15, -1, 0),
            "mean": (2, 0, 1),
            "volatility": (1, -0.5, 1),
        },
    ),
]


@pytest.mark.parametrize("unit", ["state", pytest.param("time", marks=slow32)])
@pytest.mark.parametrize(("process", "params"), PROCESSES, ids=[p.__name__ for p, _ in PROCESSES])
def test_a_change_of_unit(process, params, unit):
    if unit == "time":
        powers = {name: (value, k) for name, (value, k, _) in params.items()}
        assert_scales(process, 0, times=(TIMES, 1), **powers)
    else:
        powers = {name: (value, k) for name, (value, _, k) in params.items()}
        power = 1 if process is ornstein_uhlenbeck else SECOND[:, None]
        assert_scales(lambda **p: process(TIMES, **p), power, **powers)


LONG = np.arange(1, 201) / 200


def test_an_offset_in_the_state_of_ornstein_uhlenbeck():
    assert_shifts(
        lambda **p: paths.ornstein_uhlenbeck(Z[:200], LONG, **p),
        {"x0": 1.0, "mean": 2.0},
        {"reversion": 0.5, "volatility": 0.01},
    )


def test_steps_below_the_rounding_of_the_state_add_up():
    def path(x0, rate):
        return paths.euler(
            Z[:200], LONG, x0=x0, drift=lambda t, x: rate, diffusion=lambda t, x: 0.01
        )

    assert_shifts(path, {"x0": 1.0}, {"rate": 0.75})


@pytest.mark.x32
def test_a_degenerate_asset_leaves_the_others_alone():
    @jax.jit
    def first_and_last(volatility, s0):
        def ends(volatility):
            return gbm(TIMES, s0=s0, drift=0.1, volatility=volatility)[::2, -1]

        return ends(volatility), jax.jacrev(ends)(volatility)[:, ::2]

    expected = first_and_last(np.array([0.2, 0.3, 0.4]), np.ones(3))
    for volatility, s0 in [(0, 1), (-1, 1), (0.3, 0), (np.nan, 1), (0.3, np.inf), (1e15, 1)]:
        found = first_and_last(np.array([0.2, volatility, 0.4]), np.array([1.0, s0, 1]))
        for x, y in zip(found, expected, strict=True):
            np.testing.assert_allclose(x, y, rtol=10 * EPS, equal_nan=False)
