import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc.paths import brownian, euler, gbm, milstein

TIMES = np.array([0.2, 0.3, 0.7])
Z = np.random.default_rng(0).normal(size=6)


@pytest.mark.x32
@pytest.mark.parametrize(("scheme", "order"), [(euler, 0.5), (milstein, 1.0)])
def test_strong_order_on_correlated_gbm(scheme, order):
    sigma, s0 = jnp.array([0.8, 0.5]), np.array([1.0, 2.0])
    terms = {"drift": lambda t, x: 0.1 * x, "diffusion": lambda t, x: sigma * x}

    def error(z):
        times = np.linspace(0, 1, z.shape[-1] // 2 + 1)[1:]
        exact = gbm(z, times, s0=s0, drift=0.1, volatility=sigma, correlation=0.6)
        return jnp.abs(scheme(z, times, x0=s0, correlation=0.6, **terms) - exact)[..., -1].mean()

    # With the bridge, the first normals give the same path on a coarser grid.
    z = np.random.default_rng(1).normal(size=(2000, 256))
    coarse, fine = jax.jit(lambda z: (error(z[:, :16]), error(z)))(z)
    assert np.log(coarse / fine) / np.log(16) == pytest.approx(order, abs=0.1)


@pytest.mark.x64
@pytest.mark.parametrize("method", ["bridge", "pca", "sequential"])
def test_steps_with_a_matrix_diffusion_match_the_formula(method):
    def diffusion(t, x):
        return jnp.array([[x[0] * x[1], t], [x[2], x[0]], [1.0, x[1] ** 2]])

    def slopes(x):  # [component, motion, derivative]
        return np.array(
            [[[x[1], x[0], 0], [0, 0, 0]], [[0, 0, 1], [1, 0, 0]], [[0, 0, 0], [0, 2 * x[1], 0]]]
        )

    rho, x0 = np.array([[1, -0.4], [-0.4, 1]]), np.array([0.5, -0.3, 0.8])
    shared = {"times": TIMES, "correlation": rho, "method": method}
    terms = {"x0": x0, "drift": lambda t, x: t - x, "diffusion": diffusion, **shared}
    w, *paths = jax.jit(lambda z: [brownian(z, **shared), euler(z, **terms), milstein(z, **terms)])(
        Z
    )
    for corrected, path in enumerate(paths):
        x, t = x0, 0
        for j, dw in enumerate(np.diff(np.array(w), prepend=0).T):
            dt, b = TIMES[j] - t, np.array(diffusion(t, x))
            term = np.einsum("ilk,kj,jl->i", slopes(x), b, np.outer(dw, dw) - rho * dt) / 2
            x, t = x + (t - x) * dt + b @ dw + corrected * term, TIMES[j]
            np.testing.assert_allclose(np.array(path)[:, j], x, rtol=1e-10)


@pytest.mark.x32
def test_a_diagonal_diffusion_equals_its_matrix():
    def diagonal(t, x):
        return jnp.sin(x[::-1]) + x

    def solve(diffusion, **options):
        return milstein(Z, TIMES, x0=[1, 2], drift=lambda t, x: 1, diffusion=diffusion, **options)

    results = jax.jit(
        lambda: [solve(diagonal), solve(lambda t, x: jnp.diag(diagonal(t, x)), correlation=0)]
    )()
    np.testing.assert_allclose(*results, rtol=1e-5)


@pytest.mark.x32
@pytest.mark.slow
def test_sensitivities_of_a_long_scheme_match_its_exact_moment():
    steps = 100

    def square(u, p):
        terms = {"drift": lambda t, x: p["mu"] * x, "diffusion": lambda t, x: p["sigma"] * x}
        times = np.arange(1, steps + 1) / steps
        return euler(jqmc.dist.normal(u), times, x0=p["x0"], **terms)[-1] ** 2

    def exact(p):
        return p["x0"] ** 2 * ((1 + p["mu"] / steps) ** 2 + p["sigma"] ** 2 / steps) ** steps

    params = {"x0": 1.5, "mu": 0.2, "sigma": 0.3}
    results = jqmc.sensitivities(jax.random.key(0), square, jqmc.sobol(steps), 1024, params=params)
    expected = jax.tree.leaves(jax.jit(jax.value_and_grad(exact))(params))
    values = np.array(jax.tree.leaves([result.value for result in results]))
    errors = np.array(jax.tree.leaves([result.stderr for result in results]))
    assert (np.abs(values - expected) < 5 * errors).all()
    assert (errors < 0.01 * values).all()


@pytest.mark.x32
def test_bad_traced_times_give_nan():
    terms = {"x0": 0, "drift": lambda t, x: 1, "diffusion": lambda t, x: 1}
    assert np.isnan(jax.jit(lambda times: euler(Z[:3], times, **terms))(TIMES[::-1])).all()


@pytest.mark.x32
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"drift": 0.1}, TypeError, r"drift must be a function drift\(t, x\)"),
        ({"drift": lambda t, x: jnp.eye(2)}, ValueError, "drift must return"),
        ({"diffusion": lambda t, x: jnp.ones(3)}, ValueError, r"\(2, m\) for m motions"),
        ({"diffusion": lambda t, x: jnp.ones((2, 3))}, ValueError, "dimension 9"),
        ({"x0": np.eye(2)}, ValueError, "x0 must be a scalar or"),
        ({"correlation": np.eye(3)}, ValueError, r"shape \(2, 2\)"),
        ({"method": "euler"}, ValueError, "method must be one of"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    good = {"x0": [1, 2], "drift": lambda t, x: x, "diffusion": lambda t, x: x}
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda: euler(Z, TIMES, **(good | changes)))
