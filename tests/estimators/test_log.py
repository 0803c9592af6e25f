import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc


def test_steep_logarithms_beside_an_entry_that_is_always_minus_infinity():
    def run(key, s):
        def log_f(u):
            return jnp.stack([-s * (1.1 + u[0]), -jnp.inf])

        result = jqmc.estimate_log(key, log_f, jqmc.sobol(1), 1024)
        return result.value[0], result

    rng, decades = np.random.default_rng(0), 200 if jax.config.jax_enable_x64 else 30
    s = np.concatenate([np.repeat([1e10, 1e19], 20), 10 ** rng.uniform(1, decades, 160)])
    keys = jax.random.split(jax.random.key(0), len(s))
    slope, result = jax.jit(jax.vmap(jax.grad(run, 1, has_aux=True)))(keys, s)
    exact = -1.1 * s + np.log(-np.expm1(-s) / s)
    np.testing.assert_allclose(result.value[:, 0], exact, rtol=1e-3)
    np.testing.assert_allclose(slope, -1.1 - 1 / s, rtol=1e-3)
    assert np.all(result.value[:, 1] == -np.inf)
    # One point carries these means, and the error bar still has the size of the error.
    low, high = result.interval()
    assert np.mean((low[:, 0] < exact) & (exact < high[:, 0])) > 0.85
    assert np.all(result.stderr[:, 0] < 1e-3 * s)
    assert result.diagnose().startswith("Infinite variance in")


@pytest.mark.x32
def test_diagnose_tells_a_collapse_from_a_smooth_mean_and_from_rounding():
    @jax.jit
    def run(s, offset):
        return jqmc.estimate_log(jax.random.key(0), lambda u: offset - s * u[0], jqmc.sobol(1), 256)

    assert np.ptp(run(1.0, 0.0).interval(method="guarded")) < 5e-4  # a jump would take 1.5e-3
    assert "Infinite" not in run(1.0, 1e8).diagnose()
    for s in (1e5, 1e10):
        (finding,) = run(s, -s).diagnose().splitlines()
        assert finding.startswith("Infinite variance: a few points")


@pytest.mark.x32
@pytest.mark.slow
def test_weights_that_one_point_carries_leave_an_error_bar():
    def proposal(u, s):
        z = jqmc.dist.normal(u)
        return z, -s * (z**2).sum()

    def run(key, s):
        return jqmc.variance.estimate_weighted(
            key, lambda z, s: z[0] ** 2, jqmc.iid(6), 64, proposal=proposal, args=(s,), replicates=8
        )

    run, s = jax.jit(run), np.array([0.1, *np.geomspace(10, 1e4, 40)])
    results = list(map(run, jax.random.split(jax.random.key(0), len(s)), s))
    value, stderr = np.array([(result.value, result.stderr) for result in results]).T
    assert np.mean(abs(value - 1 / (1 + 2 * s)) < 3 * stderr) > 0.9 and stderr[0] < 0.1
    assert "Infinite" not in results[0].diagnose()
    assert results[-1].diagnose().startswith("Infinite variance: a few points")
