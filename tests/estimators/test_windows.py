"""The default kernel of `estimate_cdf` and `estimate_density`, where one bandwidth fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jqmc
from jqmc.dist import normal

KEY = jax.random.key(0)
pdf = stats.norm.pdf


@pytest.mark.x32
def test_the_gradient_of_a_cdf_in_a_tail_beside_an_atom_and_on_it():
    def cdf(m, key):
        def f(u):
            return jnp.maximum(m + normal(u[0]) - 3.5, 0)

        return jqmc.estimate_cdf(key, f, jqmc.sobol(1), 2**14, at=[0.1, 0.0, -1.0]).value

    slopes = jax.jit(jax.jacrev(cdf))
    found = np.array([slopes(0.0, key) for key in jax.random.split(KEY, 12)])
    assert np.all(abs(found[:, 0] / -pdf(3.6) - 1) < 0.4) and not found[:, 2].any()
    assert np.all(abs(found[:, :2].mean(0) + pdf([3.6, 3.5])) < 4 * stats.sem(found[:, :2]))


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("n", [1024, 2**16])
def test_lognormal_laws_are_as_accurate_as_stated(n):
    def both(sigma, at):
        def cdf(sigma, at):
            options = {"at": at, "args": (sigma,)}
            return jqmc.estimate_cdf(KEY, lognormal, jqmc.sobol(1), n, **options).value

        return jax.grad(cdf, (0, 1))(sigma, at)

    def lognormal(u, sigma):
        return jnp.exp(sigma * normal(u[0]))

    run, rng = jax.jit(both), np.random.default_rng(0)
    count = 60 if n == 1024 else 4
    draws = zip(rng.uniform(0.01, 2, count), rng.uniform(-2, 2, count), strict=True)
    for sigma, z in [(2.0, np.log(0.2) / 2), *draws]:
        at = np.exp(sigma * z)
        slope, density = run(sigma, at)
        assert abs(slope + z * pdf(z) / sigma) < 0.04 * pdf(z) / sigma * max(abs(z), 1)
        np.testing.assert_allclose(density, pdf(z) / (sigma * at), rtol=0.04)


@pytest.mark.x32
def test_a_density_at_an_edge_beside_an_atom_and_of_a_discrete_law():
    def f(u):
        return jnp.stack([u[0], jnp.maximum(u[0], 0.99), jnp.floor(3 * u[0])])

    result = jqmc.estimate_density(KEY, f, jqmc.sobol(1), 4096, at=[0.005, 0.995, 1.001])
    np.testing.assert_allclose(result.value, [[1, 1, 0], [0, 1, 0], [0, 0, 0]], atol=0.03)
