"""Payments on being knocked out, against backward induction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import roots_legendre
from scipy.stats import norm

import jqmc
from jqmc.variance import one_step_survival

STEPS, LOW = 3, -1.0
PARAMS = {"start": 0.2, "scale": 0.7, "high": 1.2}


def by_induction(start, scale, high):
    """A walk pays x² if it stays inside, j + 1 on leaving below, and its place on leaving above."""
    nodes, weights = roots_legendre(60)
    grid, weights = LOW + (high - LOW) * (nodes + 1) / 2, weights * (high - LOW) / 2
    value = grid**2
    for j in reversed(range(STEPS)):
        x = grid if j else np.array([start])
        z = (high - x) / scale
        paid = (j + 1) * norm.cdf(LOW, x, scale) + x * norm.sf(z) + scale * norm.pdf(z)
        value = paid + norm.pdf(grid, x[:, None], scale) @ (weights * value)
    return value[0]


def walk(payoff=lambda x, p: x**2, rebate=lambda x, j, p: jnp.where(x < 0, j + 1.0, x), sign=1):
    return one_step_survival(
        lambda p: p["start"],
        lambda x, u, j, p: x + sign * p["scale"] * jqmc.dist.normal(u[0]),
        lambda x, j, p: jnp.array([x - LOW, p["high"] - x]),
        payoff,
        steps=STEPS,
        rebate=rebate,
    )


@pytest.mark.parametrize(
    "sign",
    [
        pytest.param(1, marks=pytest.mark.x64),
        pytest.param(-1, marks=[pytest.mark.x32, pytest.mark.slow]),
    ],
)
def test_each_side_pays_its_own_with_right_derivatives(sign):
    f = walk(sign=sign)
    for params in (PARAMS, {"start": 3.0, "scale": 0.3, "high": 0.5}):
        value, slopes = jqmc.sensitivities(jax.random.key(0), f, jqmc.sobol(3), 256, params=params)
        assert abs(value.value - by_induction(**params)) < 5 * value.stderr + 1e-5
        for name, x in params.items():
            up, down = (by_induction(**params | {name: x + h}) for h in (1e-5, -1e-5))
            assert abs(slopes.value[name] - (up - down) / 2e-5) < 5 * slopes.stderr[name] + 1e-4


@pytest.mark.x64
def test_a_path_is_paid_once_even_where_nothing_or_everything_survives():
    f = jax.jit(walk(None, lambda x, j, p: 1))
    for high in (1.2, -3.0, -50.0, np.inf):
        assert f(jnp.array([0.1, 0.9, 0.5]), PARAMS | {"high": high}) == pytest.approx(1)


@pytest.mark.x32
def test_a_rebate_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="rebate must return the structure"):
        jax.eval_shape(walk(rebate=lambda x, j, p: jnp.ones(2)), jnp.zeros(3), PARAMS)
    with pytest.raises(TypeError, match="rebate"):
        walk(rebate=3.0)
