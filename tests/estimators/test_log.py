import jax
import jax.numpy as jnp
import numpy as np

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
