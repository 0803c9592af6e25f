import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc

KEY = jax.random.key(0)


@pytest.mark.x32
@pytest.mark.slow
def test_ishigamis_indices_also_beside_a_large_mean_and_a_constant():
    model = jqmc.models.ishigami()

    def f(u):
        return {"both": model(u) + jnp.array([0.0, 1e4]), "constant": 0.1}

    result = jqmc.sobol_indices(KEY, f, jqmc.sobol(6), 4096)
    for estimate, exact, precision in [
        (result.first_order, [[0.313905, 0.442411, 0]], 0.003),
        (result.total, [[0.557589, 0.442411, 0.243684]], 0.003),
        (result.mean_dimension, [1.243684], 0.005),
        (result.variance, [13.844588], 0.03),
    ]:
        assert np.all(abs(estimate.value["both"] - np.array(exact)) < 4 * estimate.stderr["both"])
        assert np.all(estimate.stderr["both"] < precision)
        assert not any(np.any(end["constant"]) for end in estimate.interval())


@pytest.mark.x64
def test_the_gradient_of_an_index():
    def share(a):  # a² / (1 + a²)
        result = jqmc.sobol_indices(KEY, lambda u: a * u[0] + u[1], jqmc.sobol(4), 1024)
        return result.first_order.value[0]

    np.testing.assert_allclose(jax.jit(jax.grad(share))(2.0), 4 / 25, atol=1e-3)


@pytest.mark.x32
def test_an_odd_dimension_is_refused():
    with pytest.raises(ValueError, match="use a set of dimension 6"):
        jqmc.sobol_indices(KEY, jnp.sum, jqmc.sobol(3), 16)
