"""The accuracy of `preintegrate` with a payoff, and its test of monotonicity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jqmc
from jqmc.dist import normal
from jqmc.variance import one_step_survival, preintegrate

KEY = jax.random.key(0)
X64 = jax.config.jax_enable_x64
# The table in docs/gradients.md: the furthest root, the largest σ, and the relative error.
STATED = {
    False: [(3, 1, 1e-5), (4.5, 1, 1e-4), (4.5, 2, 2e-3), (5, 1, 5e-3)],
    True: [(4.5, 1, 1e-9), (4.5, 2, 3e-8), (7, 2, 3e-5)],
}[X64]


@pytest.mark.slow
def test_lognormal_payoffs_are_as_accurate_as_stated():
    f = preintegrate(
        lambda u, root, sigma, side: side * normal(u[0]) - root,
        lambda u, root, sigma, side: jnp.exp(sigma * side * normal(u[0])),
    )
    run, rng = jax.jit(jax.vmap(jax.value_and_grad(f, 1))), np.random.default_rng(0)
    for furthest, widest, error in STATED:
        ranges = [(-9, furthest), (-widest, widest)]
        root, sigma = (rng.uniform(*r, 4000).astype(np.float32).astype(float) for r in ranges)
        root[0], sigma[0] = min(furthest, 4), 1
        value, slope = run(rng.random((4000, 1)), root, sigma, rng.choice([-1.0, 1.0], 4000))
        exact = np.exp(sigma**2 / 2) * ndtr(sigma - root)
        np.testing.assert_allclose(value, exact, rtol=error)
        gap = abs(slope + np.exp(sigma * root) * stats.norm.pdf(root))
        assert np.all((gap < 20 * error * exact) | (root < (-8 if X64 else -5)))


@pytest.mark.x64
def test_the_error_of_the_rule_is_in_the_error_bar():
    def payoff(u):
        waves = jnp.sin(np.pi * np.array([2, 4, 20, 100]) * u[0]) ** 2
        return jnp.append(waves, jnp.array([abs(u[0] - 0.75), jnp.sqrt(u.sum() - 0.5)]))

    f = preintegrate(lambda u: u.sum() - 0.5, payoff)
    result = jqmc.estimate(KEY, f, jqmc.sobol(1), 1024)
    exact = np.array([*[0.4375] * 4, 23 / 96, 4 / 15 * (1.5**2.5 - 2 * 0.5**2.5)])
    assert np.all(abs(result.value - exact) < 4 * result.stderr)
    assert result.stderr[0] < 1e-6 and np.all(result.stderr < 2e-3)


def test_a_second_change_of_sign_gives_nan_and_a_mere_turn_does_not():
    def threshold(u, centre, depth):
        return (normal(u[0]) - centre) ** 2 - depth

    def both(centre, depth):
        walk = one_step_survival(
            0.0, lambda x, u, j, *_: u[0], lambda x, j, *args: threshold([x], *args), steps=1
        )
        return preintegrate(threshold)(np.zeros(0), centre, depth), walk(
            jnp.array([0.3]), centre, depth
        )

    run, rng = jax.jit(jax.vmap(both)), np.random.default_rng(0)
    centre, depth = (
        np.append(1.5, rng.uniform(-4, 4, 999)),
        np.append(1, 10 ** rng.uniform(-5, 0, 999)),
    )
    assert np.isnan(run(centre, depth)).all()
    assert np.all(np.array(run(centre, -depth)) == 1)


@pytest.mark.x32
def test_a_narrow_breach_between_the_samples_is_met_by_some_point():
    def threshold(u):
        return jnp.where(abs(u[0] - 0.8) < 0.002, -1, u[0] - 0.2)

    assert np.isnan(jqmc.estimate(KEY, preintegrate(threshold), jqmc.sobol(1), 256).value)


@pytest.mark.x32
@pytest.mark.slow
def test_second_derivatives_in_any_unit_of_the_threshold_and_in_a_sparse_tail():
    def chance(root, unit, steepness, u):
        return preintegrate(lambda u: unit * jnp.expm1(steepness * (normal(u[0]) - root)))(u)

    cases = [(root, unit, 1) for root in (-4.4, 0.5, 4.4) for unit in (1e-28, 1, 1e28)]
    root, unit, steepness = np.repeat([*cases, (2.5, 1, 30), (3.5, 1, 30)], 8, axis=0).T
    u = np.random.default_rng(0).random((len(root), 1))
    bend = jax.jit(jax.vmap(jax.hessian(chance)))(root, unit, steepness, u)
    np.testing.assert_allclose(bend, root * stats.norm.pdf(root), rtol=1e-3)


@pytest.mark.x32
def test_a_point_of_half_precision_is_widened():
    f = preintegrate(lambda u: u.sum() - 0.5, lambda u: u[0])
    assert jax.eval_shape(f, jnp.zeros(1, jnp.float16)).dtype == jnp.float32
