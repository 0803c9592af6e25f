import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jqmc

KEY = jax.random.key(0)
GRID = np.linspace(-4, 4, 41) + 0.013
METHODS = ("histogram", "polygon", "ash", "kernel")


def normal(u, mean=0.0):
    return mean + jqmc.dist.normal(u).sum() / np.sqrt(len(u))


@pytest.mark.x64
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_each_method_agrees_with_numpy_or_scipy(method):
    width, origin = 0.5, 0.1
    options = {"at": GRID, "method": method, "bandwidth": width, "origin": origin, "replicates": 1}
    result = jqmc.estimate_density(KEY, lambda u: 6 * u[0] - 3, jqmc.iid(1), 200, **options)
    x = 6 * np.array(jqmc.sample(jax.random.split(KEY, 1)[0], jqmc.iid(1), 200))[:, 0] - 3

    def histogram(shift):
        heights, edges = np.histogram(
            x, origin + width * (np.arange(-12, 12) + shift), density=True
        )
        return heights, edges, heights[np.searchsorted(edges, GRID) - 1]

    heights, edges, steps = histogram(0)
    expected = {
        "histogram": steps,
        "polygon": np.interp(GRID, edges[:-1] + width / 2, heights),
        "ash": np.mean([histogram(k / 16)[2] for k in range(16)], axis=0),
        "kernel": stats.gaussian_kde(x, width / x.std(ddof=1))(GRID),
    }
    np.testing.assert_allclose(result.value, expected[method], atol=1e-12)


@pytest.mark.x32
@pytest.mark.slow
def test_default_bandwidths_and_the_integrated_squared_error():
    def conditional(u, x):  # given the first of the two normals
        return jax.scipy.special.ndtr(np.sqrt(2) * x - jqmc.dist.normal(u[0]))

    def error(f, method):
        result = jqmc.estimate_density(KEY, f, jqmc.iid(2), 1024, at=GRID, method=method)
        return result, result.integrated_squared_error(stats.norm.pdf)

    # Scott's asymptotic errors for normal data are 0.43 N^(-2/3) and 0.33 N^(-4/5).
    assert 1 / 3 < error(normal, "histogram")[1] / (0.43 * 2 ** (-28 / 3)) < 3
    assert 1 / 3 < error(normal, "kernel")[1] / (0.33 * 2 ** (-56 / 5)) < 3
    result, squared = error(conditional, "conditional")
    variance = (1 - 1 / np.sqrt(2)) / np.sqrt(2 * np.pi) / 2**14
    assert squared < 8 * variance
    assert 1 / 2 < result.integrated_squared_error() / variance < 2


@pytest.mark.x32
def test_the_cdf_is_unbiased_and_has_a_gradient():
    at = np.array([[-1.0, 0.5], [np.inf, np.nan]])

    def cdf(mean):
        def f(u):
            return {"x": normal(u, mean), "constant": 0.5, "broken": jnp.log(u[0] - 0.5)}

        result = jqmc.estimate_cdf(KEY, f, jqmc.iid(2), 4096, at=at)
        return result.value, result

    slope, result = jax.jit(jax.jacfwd(cdf, has_aux=True))(0.0)
    assert np.all(abs(result.value["x"][0] - ndtr(at[0])) < 4 * result.stderr["x"][0])
    np.testing.assert_allclose(slope["x"][0], -stats.norm.pdf(at[0]), atol=0.015)
    np.testing.assert_array_equal(result.value["constant"], [[0, 1], [1, np.nan]])
    assert slope["x"][1, 0] == 0 and np.isnan(result.value["broken"]).all()


@pytest.mark.x64
def test_a_histogram_has_a_gradient():
    def height(mean):
        options = {"at": 1.0, "method": "histogram", "bandwidth": 0.3, "args": (mean,)}
        return jqmc.estimate_density(KEY, normal, jqmc.sobol(1), 1024, **options).value

    np.testing.assert_allclose(jax.jit(jax.grad(height))(0.0), stats.norm.pdf(1), rtol=0.03)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kde"}, "method must be one of"),
        ({"bandwidth": 0}, "bandwidth must lie in"),
        ({"bandwidth": [1, 2]}, "bandwidth must be one number"),
        ({"method": "conditional", "bandwidth": 1}, "takes no bandwidth"),
        ({"method": "conditional"}, "continuous in x"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jqmc.estimate_density(KEY, lambda u, x: u[0] < x, jqmc.iid(1), 4, at=0.5, **options)
