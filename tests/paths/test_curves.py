import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, qmc

from jqmc.paths import euler, gbm, ornstein_uhlenbeck

TIMES = np.array([0, 0.3, 0.5, 1.2, 2.0])
KNOTS = np.array([0.1, 0.5, 0.9, 1.5])
CORRELATION = np.array([[1, 0.8, -0.2], [0.8, 1, 0.3], [-0.2, 0.3, 1]])


def integrals(curve, knots):
    """From 0 to each time, by the midpoint rule on a grid that holds every knot and time."""
    middles = (np.arange(20) + 0.5) / 10
    values = curve[..., np.minimum(np.searchsorted(knots, middles), len(knots) - 1)]
    return values @ (middles[:, None] < TIMES) / 10


@pytest.mark.parametrize(
    ("method", "knots", "rows"),
    [
        ("bridge", None, None),
        ("pca", KNOTS, None),
        ("sequential", None, 3),
        ("pca", None, 3),
        ("bridge", KNOTS, 1),
        ("bridge", KNOTS, 3),
    ],
)
def test_curves_give_the_exact_law(method, knots, rows):
    ends, assets = TIMES if knots is None else knots, 3 if rows else 1
    drift, volatility = np.random.default_rng(0).uniform(0, 1, (2, rows or 1, len(ends)))
    volatility[0, 1] = 0
    size = assets * len(TIMES)

    @jax.jit
    def logs(drift, volatility, knots):
        z, correlation = np.eye(size + 1, size), CORRELATION if rows else None
        options = {"correlation": correlation, "knots": knots, "method": method}
        return jnp.log(gbm(z, TIMES, s0=1, drift=drift, volatility=volatility, **options))

    result = np.array(logs(*(x if rows else x[0] for x in (drift, volatility)), knots))
    result = result.reshape(size + 1, assets, -1)
    drift, volatility = (np.broadcast_to(x, (assets, len(ends))) for x in (drift, volatility))
    shared = integrals(volatility[:, None] * volatility, ends)
    shared *= CORRELATION[:assets, :assets, None]
    earlier = np.minimum.outer(*2 * [np.arange(len(TIMES))])
    factor, atol = result[:-1] - result[-1], 1e-12 if jax.config.jax_enable_x64 else 1e-5
    np.testing.assert_allclose(result[-1], integrals(drift - volatility**2 / 2, ends), atol=atol)
    covariance = np.einsum("nis,njt->ijst", factor, factor)
    np.testing.assert_allclose(covariance, shared[..., earlier], atol=atol)
    if method == "bridge" and rows != 3:
        np.testing.assert_allclose(factor[assets:, :, -1], 0, atol=atol)


@pytest.mark.x32
@pytest.mark.parametrize("method", ["bridge", "pca", "sequential"])
def test_a_flat_curve_is_the_constant_and_a_bad_one_is_nan(method):
    z = np.random.default_rng(1).normal(size=5)

    def path(volatility, knots=None):
        return gbm(z, TIMES, s0=2, drift=0.1, volatility=volatility, knots=knots, method=method)

    curves = np.array([[0.3, 0.3], [0, 0], [0.3, -0.1], [0.3, 0.3], [0.3, 0.3]])
    knots = np.array([[0.4, 1], [0.4, 1], [0.4, 1], [1, 0.4], [0, 1]])
    curved, flat = jax.jit(lambda *both: (jax.vmap(path)(*both), [path(0.3), path(0)]))(
        curves, knots
    )
    np.testing.assert_allclose(curved[:2], flat, rtol=1e-5)
    assert np.isnan(curved[2:]).all()


@pytest.mark.x32
@pytest.mark.parametrize(("times", "knots"), [([0.25, 0.5, 1], None), ([1], [0.25, 0.5, 1])])
def test_bucketed_greeks_of_a_call(times, knots):
    z = norm.ppf(qmc.Sobol(len(times), seed=0).random(2**14))

    def call(curves):
        return jnp.maximum(gbm(z, times, s0=1, knots=knots, **curves)[:, -1] - 1, 0).mean()

    curves = {"drift": np.array([0.1, 0, -0.05]), "volatility": np.array([0.4, 0, 0.2])}
    slopes = jax.jit(jax.grad(call))(curves)
    lengths = np.array([0.25, 0.25, 0.5])
    deviation = np.sqrt(curves["volatility"] ** 2 @ lengths)  # and the forward is 1
    vegas = norm.pdf(deviation / 2) * curves["volatility"] * lengths / deviation
    np.testing.assert_allclose(slopes["drift"], norm.cdf(deviation / 2) * lengths, atol=1e-3)
    np.testing.assert_allclose(slopes["volatility"], vegas, atol=1e-3)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("normals", "changes", "said", "unsaid"),
    [
        (4, {"volatility": np.ones(3)}, "volatility .* each of the 4 steps", "correlation"),
        (4, {"drift": np.ones((2, 4))}, r"drift .* shape \(4,\)", "correlation"),
        (4, {"drift": np.ones(4), "knots": [1, 2]}, "each of the 2 knots", "correlation"),
        (4, {"knots": [0, 1]}, "knots must be positive", "correlation"),
        (4, {"knots": [2, 1]}, "knots must be finite, strictly increasing", "correlation"),
        (12, {"volatility": np.ones(3)}, "pass a correlation", "knots"),
        (12, {"s0": np.ones(3)}, "pass a correlation", "dimension"),
        (4, {"s0": np.ones(3), "correlation": 0.5}, "z must .* dimension 12", "s0 must"),
        (8, {"drift": np.ones((3, 4)), "correlation": 0}, "z must .* dimension 12", "drift must"),
        (9, {"correlation": 0.5}, r"dimension motions \* 4", "2 normals"),
        (12, {"drift": np.ones(4), "correlation": np.eye(3)}, r"shape \(1, 4\)", "z must"),
        (12, {"drift": np.ones(4), "correlation": 0.5}, r"shape \(1, 4\)", "s0"),
        (12, {"drift": np.ones((3, 5)), "correlation": 0.5}, "each of the 4 steps", "z must"),
        (12, {"s0": np.ones(3), "drift": [0, 0], "correlation": 0}, "s0 gives 3 assets", "z must"),
        (12, {"s0": np.ones((3, 4)), "correlation": 0}, "s0 must", "curve"),
        (4, {"correlation": np.ones(3)}, "correlation must", "z must"),
    ],
)
def test_errors_name_the_cause(normals, changes, said, unsaid):
    given = {"s0": 1, "drift": 0, "volatility": 1} | changes
    with pytest.raises(ValueError, match=said) as error:
        jax.eval_shape(lambda: gbm(np.ones(normals), [1, 2, 3, 4], **given))
    assert unsaid not in str(error.value)


@pytest.mark.x32
def test_other_processes_name_the_cause():
    with pytest.raises(ValueError, match="volatility must be a scalar") as error:
        ornstein_uhlenbeck([0, 0], [1, 2], x0=0, reversion=1, mean=0, volatility=[1, 2])
    assert "correlation" not in str(error.value)
    with pytest.raises(ValueError, match=r"dimension 6.* take 3 motions"):
        euler([0, 0], [1, 2], x0=[0, 0, 0], drift=lambda t, x: x, diffusion=lambda t, x: x)
