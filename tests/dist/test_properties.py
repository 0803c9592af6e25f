"""What holds for every law: units, origins, the order of coordinates, and degenerate entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jqmc
from jqmc import dist
from tests.properties.changes import slow_in
from tests.units import DTYPE, EPS, FACTORS, assert_scales, assert_shifts

U = np.random.default_rng(0).random((4, 3)).astype(DTYPE)
CORRELATION = np.array([[1, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1]])
SECOND = np.array([0, 1, 0])
METHODS = ["pca", "cholesky"]
slow = pytest.mark.slow
slow32, slow64 = slow_in("x32"), slow_in("x64")


def logistic(u, loc, scale):
    return dist.invert(u, lambda x: jax.nn.sigmoid((x - loc) / scale))


def cholesky_normal(u, mean, covariance):
    return dist.multivariate_normal(u, mean, covariance, method="cholesky")


def factor(covariance, method):
    u = special.ndtr(np.eye(covariance.shape[-1])).astype(DTYPE)
    return dist.multivariate_normal(u, 0, covariance, method=method).T


# A law, the power of the unit in its result, and each parameter with its own power.
SCALES = [
    (dist.uniform, 1, {"low": (-1, 1), "high": (3, 1)}),
    (dist.triangular, 1, {"low": (-1, 1), "mode": (0.5, 1), "high": (3, 1)}),
    (dist.exponential, 1, {"scale": (2, 1)}),
    (dist.weibull, 1, {"shape": (0.7, 0), "scale": (2, 1)}),
    (dist.normal, 1, {"loc": (1, 1), "scale": (2, 1)}),
    (dist.categorical, 0, {"weights": ([1, 0, 2, 3], 1)}),
    (dist.box, SECOND, {"low": ([-1, 1, 0], SECOND), "high": ([1, 2, 3], SECOND)}),
    (dist.multivariate_normal, 1, {"mean": ([1, 2, 3], 1), "covariance": (CORRELATION, 2)}),
    (
        cholesky_normal,
        SECOND,
        {"mean": ([1, 2, 3], SECOND), "covariance": (CORRELATION, SECOND + SECOND[:, None])},
    ),
    (logistic, 1, {"loc": (1, 1), "scale": (2, 1)}),
]


@pytest.mark.parametrize(("law", "power", "params"), SCALES, ids=[x[0].__name__ for x in SCALES])
def test_a_change_of_unit(law, power, params):
    assert_scales(lambda **p: law(U, **p), power, **params)


@pytest.mark.parametrize(
    ("law", "moved", "fixed"),
    [
        (dist.uniform, {"low": -1.0, "high": 3.0}, {}),
        (dist.triangular, {"low": -1.0, "mode": 0.5, "high": 3.0}, {}),
        (dist.normal, {"loc": 1.0}, {"scale": 2.0}),
        (dist.box, {"low": [-1, 1, 0], "high": [1, 2, 3]}, {}),
        pytest.param(
            dist.multivariate_normal, {"mean": [1, 2, 3]}, {"covariance": CORRELATION}, marks=slow64
        ),
    ],
)
def test_a_change_of_origin(law, moved, fixed):
    assert_shifts(lambda **p: law(U, **p), moved, fixed)


def test_a_lognormal_changes_unit_through_its_location():
    assert_scales(
        lambda c, scale: dist.lognormal(U, jnp.log(c), scale), 1, c=(2, 1), scale=(0.5, 0)
    )


def random_covariances(rng, size, count, decades):
    """Covariances, changes that keep their rank, and deviations. Every second one is singular."""
    roots = rng.normal(size=(count, size, size + 3))
    for root in roots[::2]:
        root[:, rng.integers(1, size) :] = 0
    roots /= np.linalg.norm(roots, axis=2, keepdims=True)
    deviations = 10 ** (
        rng.uniform(-1, 1, (count, size, 1)) * rng.uniform(0, decades, (count, 1, 1))
    )
    roots *= deviations
    change = deviations * rng.normal(size=roots.shape) / np.sqrt(size) @ roots.mT
    return roots @ roots.mT, change + change.mT, deviations


@pytest.mark.parametrize(
    "size", [3, pytest.param(10, marks=slow64), pytest.param(40, marks=slow32)]
)
def test_each_variable_keeps_its_law_and_its_derivatives_in_any_units(size):
    covariance, change, deviations = random_covariances(np.random.default_rng(0), size, 200, 15)
    both = jax.vmap(lambda c, change: jax.jvp(lambda c: factor(c, "pca"), (c,), (change,)))
    a, slope = (np.asarray(x, float) for x in jax.jit(both)(covariance, change))
    units = deviations * deviations.mT
    assert np.abs((a @ a.mT - covariance) / units).max() < max(100 * EPS, 1e-13)
    error = np.abs((slope @ a.mT + a @ slope.mT - change) / units).max(axis=(1, 2))
    assert error[1::2].max() < 100 * size * EPS and error.max() < 1000 * size * EPS
    if size < 25:
        lengths = np.linalg.norm(a, axis=1, keepdims=True)
        axes = a / np.where(lengths > 0, lengths, 1)
        assert np.abs(np.triu(axes.mT @ axes, 1)).max() < 0.01
        assert (np.diff(lengths) <= 0).all()


def test_a_small_variable_beside_a_large_one_inside_estimate():
    def moments(u, deviations):
        x = dist.multivariate_normal(u, 0, CORRELATION * jnp.outer(deviations, deviations))
        return jnp.array([jax.lax.stop_gradient(x[0]) > 1, x[0] ** 2, x[0] * x[1]])

    for large in (1e4, 1e8, 1e15, 1e-15):
        value, slope = jqmc.sensitivities(
            jax.random.key(0), moments, jqmc.sobol(3), 2**12, params=jnp.array([1, 1, large])
        )
        assert (abs(value.value - np.array([special.ndtr(-1), 1, 0.5])) < 5 * value.stderr).all()
        error = abs(slope.value - np.array([[0, 0, 0], [2, 0, 0], [0.5, 0.5, 0]]))
        assert (error <= 5 * slope.stderr)[1:, :2].all() and slope.stderr[:, :2].max() < 0.01


@pytest.mark.x64
def test_the_factor_of_a_singular_covariance_moves_as_its_principal_axes_do():
    root, change = np.random.default_rng(0).normal(size=(2, 4, 2)) * [[1], [5], [0.2], [2]]

    def moved(t):
        return factor((root + t * change) @ (root + t * change).T, "pca")

    both = jax.jit(lambda t: jax.jvp(moved, (t,), (1.0,)))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_order_constants_and_invalid_entries_among_unequal_variances(method):
    deviations, order = np.array([1, 1e-8, 1e8]), [2, 0, 1]
    covariance = CORRELATION * np.outer(deviations, deviations)
    indefinite, lopsided, negative, tied = (covariance.copy() for _ in range(4))
    # Smaller faults than these could be the rounding of the largest entry.
    indefinite[0, 2] = indefinite[2, 0] = 1e15
    lopsided[0, 2], negative[1, 1], tied[2, 2] = 1e14, -1e14, 0
    constant = covariance * np.outer([0, 1, 1], [0, 1, 1])
    stack = [
        covariance,
        covariance[order][:, order],
        constant,
        indefinite,
        lopsided,
        negative,
        tied,
    ]
    a = np.asarray(jax.jit(jax.vmap(lambda c: factor(c, method)))(np.array(stack)), float)
    np.testing.assert_allclose((a @ a.mT)[:3], stack[:3], rtol=100 * EPS)
    assert np.isnan(a[3:]).all()
    if method == "pca":  # the same axes, up to their signs
        np.testing.assert_allclose(abs(a[1]), abs(a[0])[order], rtol=100 * EPS, atol=0)


# A law, a valid first parameter, and degenerate or invalid ones. Each has company in one call.
ENTRIES = [
    (dist.exponential, 2, [0, -1, np.inf]),
    (dist.normal, 2, [np.inf]),
    (dist.weibull, 2, [1e-30, 0, 1e30]),
    (lambda u, high: dist.triangular(u, 0, 0, high), 2, [0, -1, np.inf]),
    (dist.geometric, 0.3, [0, 1]),
    (lambda u, scale: logistic(u, 0, scale), 2, [0]),
    pytest.param(dist.student_t, 2, [0, 1e-30, np.inf], marks=slow),
    pytest.param(dist.poisson, 2, [0, -1, np.inf], marks=slow),
    pytest.param(lambda u, p: dist.binomial(u, 9, p), 0.3, [0, 1, 2], marks=slow),
]


@pytest.mark.x32
@pytest.mark.parametrize(("law", "valid", "others"), ENTRIES)
def test_a_degenerate_entry_leaves_the_others_alone(law, valid, others):
    mixed = np.array([valid, np.nan, *others], DTYPE)[:, None]

    @jax.jit
    def value_and_gradient(parameter):
        value, pull_back = jax.vjp(lambda p: law(U[:1], p), parameter)
        return value[0], pull_back(jnp.ones_like(value))[0][0]

    for found, alone in zip(
        *map(value_and_gradient, (mixed, np.full_like(mixed, valid))), strict=True
    ):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, alone, rtol=10 * EPS)


@slow
@pytest.mark.x32
def test_gamma_in_any_unit_and_beside_degenerate_shapes():
    @jax.jit
    def value_and_slopes(shape, scale):
        value, pull_back = jax.vjp(lambda *p: dist.gamma(U[:1], *p), shape, scale)
        return jnp.hstack([value, *pull_back(jnp.ones_like(value))])

    shapes, scales = np.array([[0.3], [2], [50], [2], [2]], DTYPE), np.full((5, 1), 2, DTYPE)
    expected = np.asarray(value_and_slopes(shapes, scales))
    assert np.isfinite(expected).all()
    for c in FACTORS.astype(DTYPE):
        found = value_and_slopes(shapes, c * scales) / np.array([c, c, c, c, 1])
        np.testing.assert_allclose(found, expected, rtol=300 * EPS)
    shapes[[0, 2, 3, 4], 0] = np.nan, 0, 1e-30, np.inf
    np.testing.assert_allclose(value_and_slopes(shapes, scales)[1], expected[1], rtol=10 * EPS)


@slow
@pytest.mark.x32
def test_the_root_of_beta_where_it_underflows_and_beside_degenerate_shapes():
    @jax.jit
    def value_and_slope(a):
        value, pull_back = jax.vjp(lambda a: jnp.sqrt(dist.beta(U[:1], a, 3)), a)
        return jnp.hstack([value, *pull_back(jnp.ones_like(value))])

    mixed = np.array([2, 1e-4, np.nan, 0, 1e-30, np.inf], DTYPE)[:, None]
    found, alone = value_and_slope(mixed), value_and_slope(np.full_like(mixed, 2))
    np.testing.assert_allclose(found[0], alone[0], rtol=10 * EPS, equal_nan=False)
    assert (found[1] == 0).all()


@slow
@pytest.mark.x32
def test_vector_laws_treat_their_coordinates_and_their_draws_alike():
    order, concentration = np.array([2, 0, 1]), np.array([1e-4, 0.5, 30], DTYPE)
    shares = jax.jit(lambda u, c: dist.dirichlet(u, c, log=True))
    logs = np.asarray(shares(U, concentration))
    np.testing.assert_allclose(shares(U[:, order], concentration[order]), logs[:, order], rtol=1e-5)
    gammas = special.gammaincinv(concentration[1:], U[:, 1:].astype(float))
    np.testing.assert_allclose(np.exp(logs[:, 1:]), gammas / gammas.sum(1)[:, None], rtol=1e-5)
    np.testing.assert_allclose(logs[:, 0], np.log(U[:, 0]) / 1e-4, rtol=0, atol=6)

    @jax.jit
    def draws(u):
        copulas = dist.gaussian_copula(u, CORRELATION), dist.t_copula(u, CORRELATION[:2, :2], 4)
        return jnp.hstack([*copulas, dist.sphere(u), dist.box_muller(u[:, :2])])

    spoiled = np.vstack([U[:2], [[0, 1, 0], [np.nan, 2, -1]]]).astype(DTYPE)
    np.testing.assert_allclose(draws(spoiled)[:2], draws(U)[:2], rtol=10 * EPS, equal_nan=False)
