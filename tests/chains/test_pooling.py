"""How the particle filter pools its replicates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import logsumexp

import jqmc
from jqmc import chains
from jqmc.chains._pooling import pool_likelihoods

KEY = jax.random.key(0)


def boxed(key, slope, replicates=16):
    """Few of 8 uniform particles fall in the box, and in some replicates none."""

    def log_weight(x, j):
        return jnp.where((x < 0.1) | (j > 0), slope * x, -jnp.inf)

    chain = chains.Chain(0.0, lambda x, u, j: u[0], 1, 2)
    return chains.particle_filter(key, chain, log_weight, 8, replicates=replicates)


@pytest.mark.slow
def test_lost_replicates_count_for_zero_in_values_and_gradients():
    def values(slope):
        result = boxed(KEY, slope, 256)
        return jnp.append(result.means.value, result.log_likelihood.value), result

    slopes, result = jax.jit(jax.jacrev(values, has_aux=True))(0.0)
    likelihood, means, _ = result
    logs = np.asarray(likelihood.replicates, float)
    assert 20 < np.sum(logs == -np.inf) < 100
    np.testing.assert_allclose(likelihood.value, logsumexp(logs) - np.log(256), rtol=1e-6)
    np.testing.assert_allclose(
        means.value[1], np.average(means.replicates[:, 1], weights=np.exp(logs)), rtol=1e-5
    )
    assert abs(likelihood.value - np.log(0.1)) < 4 * likelihood.stderr < 0.2
    assert np.all(abs(means.value - np.array([0.05, 0.5])) < 4 * means.stderr)
    np.testing.assert_allclose(slopes, [0.01 / 12, 1 / 12, 0.55], atol=0.01)
    assert all(np.isfinite(x.interval(method="guarded")).all() for x in result)
    assert "Not finite" not in likelihood.diagnose()


@pytest.mark.x32
@pytest.mark.slow
def test_filters_merge_by_their_likelihoods():
    run = jax.jit(boxed)
    first, second = run(KEY, 1.0), run(jax.random.key(1), 1.0)
    likelihood = first.log_likelihood.merge(second.log_likelihood)
    each = np.array([first.log_likelihood.value, second.log_likelihood.value])
    np.testing.assert_allclose(likelihood.value, logsumexp(each) - np.log(2), rtol=1e-5)
    wanted = np.average([first.means.value[1], second.means.value[1]], weights=np.exp(each))
    np.testing.assert_allclose(first.means.merge(second.means).value[1], wanted, rtol=1e-5)
    with pytest.raises(TypeError, match="same result"):
        first.log_likelihood.merge(second.means)
    with pytest.warns(UserWarning, match="same replicates"):
        first.means.merge(first.means)


@pytest.mark.x64
def test_the_error_bar_covers_lognormal_likelihoods_of_any_spread():
    pool = jax.jit(jax.vmap(lambda logs: pool_likelihoods(logs, 1, logs.dtype).interval()))
    for spread in (0.01, 0.5, 1, 1.6, 3, 6):
        low, high = pool(np.random.default_rng(0).normal(-(spread**2) / 2, spread, (4000, 16)))
        assert 0.9 < np.mean((low < 0) & (high > 0)) < 0.99


@pytest.mark.x32
def test_the_guarded_interval_ignores_an_offset_and_diagnose_names_a_collapse():
    pool = jax.jit(lambda logs: pool_likelihoods(logs, 32, logs.dtype))
    widths = [np.ptp(pool(np.full(16, x)).interval(method="guarded")) for x in (-1.0, -1000.0)]
    np.testing.assert_allclose(*widths, rtol=0.05)
    (finding,) = pool(-100.0 * np.arange(16)).diagnose().splitlines()
    assert finding.startswith("Infinite variance") and finding.endswith("more particles.")
    lost = pool(np.full(16, -np.inf))
    assert lost.value == -np.inf and np.isnan(lost.stderr) and "Not finite" in lost.diagnose()


@pytest.mark.x32
@pytest.mark.slow
def test_noisy_filters_agree_with_kalman():
    seen = np.random.default_rng(0).normal(size=(50, 3)) * 1.3
    mean, spread, exact, means = np.zeros(3), 0.0, 0.0, []
    for y in seen:
        mean, spread = 0.7 * mean, 0.49 * spread + 1
        exact += stats.norm.logpdf(y, mean, np.sqrt(spread + 0.25)).sum()
        gain = spread / (spread + 0.25)
        mean, spread = mean + gain * (y - mean), (1 - gain) * spread
        means.append(mean)

    def log_weight(x, j):
        return norm.logpdf(jnp.asarray(seen)[j], x, 0.5).sum()

    chain = chains.Chain(np.zeros(3), lambda x, u, j: 0.7 * x + jqmc.dist.normal(u), 3, 50)
    likelihood, filtered, _ = chains.particle_filter(KEY, chain, log_weight, 1024, replicates=128)
    assert abs(likelihood.value - exact) < 3 * likelihood.stderr
    assert exact - likelihood.replicates.mean() > 4 * stats.sem(likelihood.replicates)
    assert np.mean(abs(filtered.value - np.array(means)) < 2 * filtered.stderr) > 0.85
