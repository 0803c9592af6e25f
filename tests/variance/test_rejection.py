import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc.variance import acceptance_rejection, russian_roulette

KEY = jax.random.key(0)


@pytest.mark.x64
@pytest.mark.slow
def test_smoothing_restores_the_rate_of_qmc_on_caflischs_problem():
    model = jqmc.models.rejection_integral()
    plain, smooth = (
        acceptance_rejection(model.function, model.density, smoothing=width) for width in (0, 0.2)
    )
    study = jqmc.convergence(
        KEY, lambda u: jnp.stack([plain(u), smooth(u)]), jqmc.sobol(8), [2**8, 2**15], mc_variance=1
    )
    assert np.all(abs(study.value - 0.75172923) < 4 * np.sqrt(study.variance / 64))
    # In four coordinates a jump gives n^(-1-1/4), and a kink n^(-1-3/4).
    np.testing.assert_allclose(study.rate, [-1.25, -1.75], atol=0.2)
    assert study.variance[1, 1] < study.variance[1, 0] / 10


@pytest.mark.x32
def test_the_weight_averages_to_the_probability_even_near_zero_and_one():
    p = jnp.array([0.0, 0.01, 0.3, 0.95, 1.0, -0.1, 1.1, jnp.nan])
    y = (jnp.arange(1000) + 0.5) / 1000

    def mean(p, smoothing):
        f = acceptance_rejection(lambda x, p: 3.0, lambda x, p: p, smoothing=smoothing)
        return jax.vmap(lambda y: f(jnp.stack([0.5, y]), p))(y).mean()

    both = jax.vmap(jax.vmap(jax.value_and_grad(mean), (0, None)), (None, 0))
    values, slopes = np.array(jax.jit(both)(p, jnp.array([0.0, 0.2])))
    np.testing.assert_allclose(values[:, :5], np.tile(3 * p[:5], (2, 1)), atol=1e-5)
    np.testing.assert_allclose(slopes[:, 1:5], 3, rtol=1e-5)
    assert np.isnan(values[:, 5:]).all()


@pytest.mark.x64
def test_roulette_sums_a_series_without_bias_and_has_derivatives():
    def term(x, k, a):  # Σ (a x)^k = 1 / (1 - a x)
        return (a * x[0]) ** k

    f = russian_roulette(term, 0.7)
    value, slope = jqmc.sensitivities(KEY, f, jqmc.sobol(2), 1024, params=0.5)
    assert abs(value.value - 2 * np.log(2)) < 4 * value.stderr < 0.01
    assert abs(slope.value - (4 - 4 * np.log(2))) < 4 * slope.stderr < 0.05


@pytest.mark.x64
def test_roulette_at_one_point_is_the_reweighted_partial_sum():
    def total(a, y, survival=0.5):
        return russian_roulette(lambda x, k: (a[0] + k) ** 3 * a[1], survival)(y[None])

    a, y = jnp.array([1.0, 1.0]), jnp.array([0.0, 0.6, 0.8, 1.0])
    each = jax.jit(jax.vmap(total, (None, 0)))(a, y)
    np.testing.assert_allclose(each[:3], [1, 1 + 16, 1 + 16 + 108])
    assert np.isfinite(each[3])
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(a, y[1]), [[30, 27], [27, 0]])
    assert np.isnan(jax.jit(total)(a, y[1], 1.0))


@pytest.mark.x32
def test_bad_input():
    with pytest.raises(ValueError, match="survival must lie in"):
        russian_roulette(jnp.add, 1.0)
    with pytest.raises(ValueError, match="smoothing must lie in"):
        acceptance_rejection(jnp.sum, jnp.prod, smoothing=-0.1)
    with pytest.raises(ValueError, match="one coordinate more"):
        acceptance_rejection(jnp.sum, jnp.prod)(jnp.zeros(1))
    with pytest.raises(ValueError, match="probability must be one number"):
        acceptance_rejection(jnp.sum, jnp.sin)(jnp.zeros(3))


@pytest.mark.x32
def test_the_gradient_at_a_probability_of_zero():
    f = jqmc.variance.acceptance_rejection(lambda x, p: 1 + x[0], lambda x, p: p)
    value, slope = jqmc.sensitivities(jax.random.key(0), f, jqmc.sobol(2), 256, params=0.0)
    assert value.value == 0
    assert abs(slope.value - 1.5) < 5 * slope.stderr
