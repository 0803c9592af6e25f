import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jqmc

KEY = jax.random.key(0)


@pytest.mark.x64
def test_the_activity_networks_quantile():
    network = jqmc.models.elmaghraby_network()
    result = jqmc.estimate_quantile(KEY, network, jqmc.sobol(13), 2**15, probability=0.99)
    assert abs(result.value - 133.9) < 4 * result.stderr + 0.05  # the reference is rounded
    assert result.stderr < 0.3


@pytest.mark.x32
def test_the_value_is_the_order_statistic_for_every_entry():
    def f(u):
        x = u[0] - 0.5
        return jnp.stack([x, jnp.maximum(x, 0), jnp.where(x > 0.45, jnp.inf, x), jnp.log(x)])

    p, count = np.array([0.001, 0.07, 0.333, 0.9]), 4
    options = {"probability": p, "replicates": count, "block_size": 16}
    result = jqmc.estimate_quantile(KEY, f, jqmc.iid(1), 25, **options)
    u = jax.vmap(lambda key: jqmc.sample(key, jqmc.iid(1), 25))(jax.random.split(KEY, count))
    values = np.sort(jax.jit(jax.vmap(f))(u.reshape(-1, 1)), axis=0)
    np.testing.assert_array_equal(result.value[:3], values[[0, 6, 33, 89], :3].T)
    assert result.replicates.shape == (count, 4, 4)
    assert np.isnan(result.value[3]).all()
    assert np.isnan(result.stderr[:, 0]).all()  # no value lies beyond
    assert result.stderr[1, 1] == 0 and np.isfinite(result.stderr[0, 1:]).all()


@pytest.mark.x32
@pytest.mark.parametrize("estimator", [jqmc.estimate_quantile, jqmc.estimate_cvar])
def test_the_intervals_cover(estimator):
    def trial(key):
        def f(u):
            return jqmc.dist.normal(u).sum() / np.sqrt(2)

        return estimator(key, f, jqmc.sobol(2), 256, probability=0.9).interval()

    low, high = jax.jit(lambda keys: jax.lax.map(trial, keys))(jax.random.split(KEY, 400))
    q = stats.norm.ppf(0.9)
    exact = q if estimator is jqmc.estimate_quantile else stats.norm.pdf(q) / 0.1
    assert abs(np.mean((low < exact) & (exact < high)) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 400)


def mixture(u, a):
    """Normal with variance 1 + a². Its derivative varies among points of one value."""
    z = jqmc.dist.normal(u)
    return z[0] + a * z[1]


@pytest.mark.x64
@pytest.mark.slow
def test_the_quantiles_derivatives_are_consistent():
    def quantile(x):
        options = {"probability": x[1], "args": (x[0],)}
        return jqmc.estimate_quantile(KEY, mixture, jqmc.sobol(2), 2**15, **options).value

    def gradient(x):
        return (jax.grad(quantile)(x),) * 2

    hessian, slope = jax.jit(jax.jacfwd(gradient, has_aux=True))(jnp.array([1.0, 0.9]))
    z = stats.norm.ppf(0.9)
    np.testing.assert_allclose(slope, [z / np.sqrt(2), np.sqrt(2) / stats.norm.pdf(z)], rtol=0.015)
    np.testing.assert_allclose(hessian[0, 0], z / 2**1.5, atol=0.15)


@pytest.mark.x64
def test_the_cvar_and_its_gradient_with_and_without_an_atom():
    def cvar(a, p):
        def f(u):
            return jnp.stack([mixture(u, a), jnp.where(u[0] < 0.95, a, 10.0)])

        result = jqmc.estimate_cvar(KEY, f, jqmc.sobol(2), 4096, probability=p)
        return result.value, result

    run = jax.jit(jax.vmap(jax.jacrev(cvar, has_aux=True), (None, 0)))
    slope, result = run(1.0, jnp.array([0.9, 1.5]))
    tail = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert np.all(abs(result.value[0] - np.array([np.sqrt(2) * tail, 5.5])) < 4 * result.stderr[0])
    np.testing.assert_allclose(slope[0], [tail / np.sqrt(2), 0.5], rtol=0.01)
    assert np.isnan(result.value[1]).all()


@pytest.mark.x32
def test_bad_input():
    with pytest.raises(ValueError, match="probability must lie in"):
        jqmc.estimate_quantile(KEY, jnp.sum, jqmc.iid(1), 8, probability=99)
    with pytest.raises(ValueError, match="every value is stored"):
        jqmc.estimate_cvar(KEY, jnp.sum, jqmc.iid(1), 2**30, probability=0.5)
    with pytest.raises(TypeError, match="needs real values"):
        jqmc.estimate_quantile(KEY, lambda u: 1j * u, jqmc.iid(1), 8, probability=0.5)


@pytest.mark.x64
def test_a_quantile_is_known_to_no_better_than_two_gaps():
    """At the median of a uniform every replicate has the same count."""
    result = jqmc.estimate_quantile(KEY, lambda u: u[0], jqmc.sobol(1), 256, probability=0.5)
    np.testing.assert_allclose(result.stderr, 2 / 4096, rtol=0.05)
