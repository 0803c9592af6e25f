"""Problems are padded with unbounded variables to one size, so that one program serves them all."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import jqmc
from jqmc.estimators._normal_periodic import _FEWEST_POINTS, periodized
from jqmc.estimators._normal_slice import Slice

KEY, INF, SIZE, N = jax.random.key(0), math.inf, 12, 512
X64 = jax.config.jax_enable_x64
EPS = float(np.finfo(np.float64 if X64 else np.float32).eps)


def padded(low, high, covariance):
    size = len(covariance)
    low, high = (
        np.concatenate([np.broadcast_to(x, size), np.full(SIZE - size, end)])
        for x, end in [(low, -INF), (high, INF)]
    )
    return low, high, linalg.block_diag(covariance, np.eye(SIZE - size))


@functools.partial(jax.jit, static_argnames="log")
def compiled(key, low, high, covariance, log=False):
    return jqmc.normal_probability(key, low, high, covariance, N, log=log)


def probability(*problem, key=KEY, **options):
    return compiled(key, *padded(*problem), **options)


def assert_near(result, exact, relative):
    assert abs(float(result.value) - exact) <= 5 * float(result.stderr) <= 5 * relative * abs(exact)


def log_mass(low, high):
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    top = special.log_ndtr(high)
    with np.errstate(divide="ignore"):
        return top + np.log(-np.expm1(special.log_ndtr(low) - top))


def one_factor(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def log_one_factor(low, high, loadings, reach=12):
    """Given the factor the variables are independent, which leaves a smooth integral over it."""
    z, step = np.linspace(-reach, reach, 4001, retstep=True)
    mean, sd = np.outer(z, loadings), np.sqrt(1 - loadings**2)
    logs = log_mass((low - mean) / sd, (high - mean) / sd).sum(axis=1) + stats.norm.logpdf(z)
    return special.logsumexp(logs) + math.log(step)


def polygon(low, high, rows):
    """The probability that rows @ z is in the box, for z in the plane."""
    t, step = np.linspace(-9, 9, 200_001, retstep=True)
    ends = [(x - np.outer(t, rows[:, 0])) / rows[:, 1] for x in (low, high)]
    masses = special.ndtr(np.maximum(*ends).min(1)) - special.ndtr(np.minimum(*ends).max(1))
    return np.maximum(masses, 0) @ stats.norm.pdf(t) * step


def random_box(rng, size, shift=0.0):
    low = rng.normal(shift - 1, 0.7, size)
    high, kind = low + rng.uniform(0.5, 4, size), rng.integers(3, size=size)
    return np.where(kind == 0, -INF, low), np.where(kind == 1, INF, high)


def test_a_slice_against_scipy():
    starts = [-39, -6, -1, -0.1, 0, 0.3, 2, 7, 10.9, 11.1, 20, 35.9, 36.1, 100]
    grid = np.meshgrid(starts, [2**-8, 2**-6, 0.125, 0.25, 1, 5, 60], [2**-20, 0.25, 1 - 2**-10])
    low, width, u = (np.asarray(jnp.asarray(x.ravel()), float) for x in grid)
    draw = jax.jit(lambda low, width, u: Slice.between(low, low + width, width).draw(u))
    log, z = draw(low, width, u)
    exact = log_mass(low, low + width)
    np.testing.assert_allclose(log, exact, rtol=max(8 * EPS, 1e-13), atol=max(16 * EPS, 1e-13))
    error = abs(z - stats.truncnorm.ppf(u, low, low + width)) / (1 + abs(low))
    assert error.max() < (1e-8 if X64 else 2e-5)


def test_closed_forms():
    assert_near(probability(0, INF, (np.eye(SIZE) + 1) / 2), 1 / (SIZE + 1), 1e-3)
    assert_near(probability(-1, 4, [[4.0]]), special.ndtr(2) - special.ndtr(-0.5), 10 * EPS)
    for rho in (-0.999, -0.6, 0.3, 0.99, 1 - 2**-14, 1 - 2**-18):
        exact = 0.25 + math.asin(rho) / (2 * math.pi)
        assert_near(probability(-INF, 0, [[1, rho], [rho, 1]]), exact, 1e-3)


@pytest.mark.x64
@pytest.mark.parametrize("sign", [1, -1])
def test_a_sliver_between_near_duplicates_is_not_missed(sign):
    rho = sign * (1 - 1e-12)
    exact = 0.25 + math.asin(rho) / (2 * math.pi)
    assert_near(probability(-INF, 0, [[1, rho], [rho, 1]]), exact, 1e-8 if sign > 0 else 1e-3)


def test_tiny_probabilities_keep_their_digits():
    loadings = np.full(SIZE, 0.75)
    for low in (3, 9.25, 27.5)[: 2 + X64]:  # the last of each precision is near its least float
        exact = math.exp(log_one_factor(low, INF, loadings, 50))
        assert_near(probability(low, INF, one_factor(loadings)), exact, 3e-3)
    width, covariance = 2.0**-20, one_factor(loadings[:4])
    exact = stats.multivariate_normal(cov=covariance).pdf(np.full(4, 1 + width / 2)) * width**4
    np.testing.assert_allclose(probability(1, 1 + width, covariance).value, exact, rtol=2e-5)


def test_units_do_not_matter():
    unit = np.array([1e-18, 1, 1e18, 3e-5]) ** (8 if X64 else 1)
    loadings, (low, high) = np.array([0.9, -0.5, 0.7, 0.2]), random_box(np.random.default_rng(0), 4)
    result = probability(low * unit, high * unit, one_factor(loadings) * np.outer(unit, unit))
    assert_near(result, math.exp(log_one_factor(low, high, loadings)), 1e-3)


def test_singular_covariances():
    rows = np.array([1, -2, 1, 0.0])
    result = probability([-1, -3, -2, 0], [2, 1, 1, 0], np.outer(rows, rows))
    assert_near(result, special.ndtr(1) - special.ndtr(-0.5), 10 * EPS)
    assert_near(probability(-1, 1, np.zeros((SIZE, SIZE))), 1, 10 * EPS)
    rng = np.random.default_rng(1)
    for size in (3, 5, 12):
        rows = rng.normal(size=(size, 2))
        rows[-1] = rows[0] if size > 3 else rows[-1]
        low, high = -rng.uniform(0.2, 3, size), rng.uniform(0.2, 3, size)
        assert_near(probability(low, high, rows @ rows.T), polygon(low, high, rows), 1e-3)
    # A far corner, in which the variable that is left over binds.
    rows, low = np.array([[0.28, 0.96], [0.96, -0.28], [-0.6, -0.8]]), np.array([3, 3, -4.2])
    assert_near(probability(low, INF, rows @ rows.T), polygon(low, INF, rows), 3e-2)


def test_tails_of_nearly_singular_covariances():
    # Near duplicates that must differ by six times their noise.
    rho = 1 - 2.0 ** (-24 if X64 else -14)
    sd = math.sqrt(1 - rho**2)
    x, step = np.linspace(0, 4 * sd, 4001, retstep=True)
    exact = np.trapezoid(stats.norm.pdf(x) * special.ndtr(-6 - rho * x / sd), dx=step)
    assert_near(probability([0, -INF], [INF, -6 * sd], [[1, rho], [rho, 1]]), exact, 1e-2)
    # A smooth process, singular by rounding. It is nearly a line, so its ends nearly decide.
    t = np.linspace(0, 1, SIZE)
    covariance = np.exp(-((t[:, None] - t) ** 2) / 18)
    ends = math.exp(log_one_factor(4, INF, np.full(2, covariance[0, -1] ** 0.5)))
    result = probability(4, INF, covariance)
    assert 0.95 * ends < result.value < ends + 5 * result.stderr and result.stderr < 0.01 * ends


@pytest.mark.x64
def test_a_plane_with_a_little_noise_and_two_close_rows():
    # Once the noise between the close rows is drawn, the others have next to none left.
    angles = np.array([1.2, 1.204, 0.3, -0.9, 2.2])
    rows = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    low, high = np.array([-0.3, -0.25, 0.5, -INF, -0.95]), np.array([0.1, INF, INF, 0.9, INF])
    result = probability(low, high, rows @ rows.T + 1e-12 * np.eye(5))
    assert_near(result, polygon(low, high, rows), 3e-3)


@pytest.mark.x64
def test_a_corner_that_no_point_meets_is_allowed_for():
    # The second variable falls short of its bound only if its own noise is below -4.5.
    rho = 1 - 1e-4
    sd = math.sqrt(1 - rho**2)
    x, step = np.linspace(0, 4 * sd, 4001, retstep=True)
    corner = np.trapezoid(stats.norm.pdf(x) * special.ndtr(-4.5 - rho * x / sd), dx=step)
    result = probability([0, -4.5 * sd], INF, [[1, rho], [rho, 1]])
    assert_near(result, 0.5 - corner, 1e-3)
    # A bound that is sharp, but not enough to move to the first variable.
    rho, edge = 0.99, 0.65
    low, high = probability([0, -edge], INF, [[1, rho], [rho, 1]]).interval(method="guarded")
    exact = math.exp(log_one_factor(np.array([0, -edge]), INF, np.full(2, rho**0.5)))
    assert low < exact < high and high - low > 0.5 / (16 * N)


def test_the_lattices_integrate_the_periodic_jacobian_exactly():
    for dim, n in _FEWEST_POINTS.items():
        waves = np.array(list(itertools.product([-1, 0, 1], repeat=dim)))
        phases = waves @ np.asarray(jqmc.lattice(dim).vector, np.int64) % n
        assert (phases == 0).sum() == 1
    t = np.linspace(2**-10, 1 - 2**-10, 1023)[:, None]
    found = jax.jit(jax.vmap(functools.partial(periodized, jnp.sum)))(t)
    angle = 2 * math.pi * t[:, 0]
    exact = (angle - np.sin(angle)) / (2 * math.pi) * (1 - np.cos(angle))
    np.testing.assert_allclose(found, exact, atol=16 * EPS)


@pytest.mark.slow
def test_few_variables_converge_fast_with_honest_error_bars():
    rng = np.random.default_rng(3)
    for trial in range(40):
        loadings, box = rng.uniform(-0.95, 0.95, 3), random_box(rng, 3)
        result = compiled(jax.random.key(trial), *box, one_factor(loadings))
        assert_near(result, math.exp(log_one_factor(*box, loadings)), 1e-6 if X64 else 3e-5)
    # The rounding of 1 - rho² is the same in every replicate.
    for rho in (-0.99, -0.998, -0.9985):
        covariance = np.asarray(jnp.array([[1, rho, 0], [rho, 1, 0], [0, 0, 1]]), float)
        result = compiled(KEY, np.zeros(3), np.full(3, INF), covariance)
        assert_near(result, math.acos(-covariance[0, 1]) / (4 * math.pi), 3e-4)


def test_empty_boxes():
    for problem in [
        ([0, 1], [1, 1], np.eye(2)),
        ([1, 1], [0, 0], np.eye(2)),
        ([0, INF], INF, np.eye(2)),
        ([0, 0.1], 1, np.diag([1.0, 0])),
        ([0, 2], [1, 3], np.ones((2, 2))),
    ]:
        result = probability(*problem)
        assert result.value == 0 and result.stderr == 0


FAULTS = {
    "symmetric": [[1, 0.5], [0.1, 1]],
    "eigenvalue": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]],
    "eigenvalue -1": [[1e-12, 2], [2, 1e12]],
    "the variance -1": [[1, 0], [0, -1]],
    "variance 0": [[1, 1e-6], [1e-6, 0]],
    "finite": [[1, 0], [0, math.nan]],
}


def test_bad_input_is_refused_or_gives_nan():
    for message, covariance in FAULTS.items():
        with pytest.raises(ValueError, match=message):
            jqmc.normal_probability(KEY, 0, 1, covariance, N)
        assert jnp.isnan(probability(0, 1, covariance).value)
    assert jnp.isnan(probability([0, math.nan], 1, np.eye(2)).value)
    for message, problem in {
        "square": (0, 1, np.ones(2)),
        "high must be a number": (0, np.ones(3), np.eye(2)),
        "low must not hold NaN": (math.nan, 1, np.eye(2)),
    }.items():
        with pytest.raises(ValueError, match=message):
            jqmc.normal_probability(KEY, *problem, N)


@pytest.mark.slow
def test_intervals_cover():
    rng, hits = np.random.default_rng(2), []
    for trial in range(200):
        size = rng.integers(2, SIZE + 1)
        loadings, box = rng.uniform(-0.98, 0.98, size), random_box(rng, size, rng.uniform(0, 1.5))
        exact = math.exp(log_one_factor(*box, loadings))
        if exact > 1e-30:
            result = probability(*box, one_factor(loadings), key=jax.random.key(trial))
            ends = [result.interval(method=method) for method in ("student", "guarded")]
            hits.append([low <= exact <= high for low, high in ends])
    assert np.mean(hits, axis=0).min() > 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(hits))


@pytest.mark.slow
@pytest.mark.x32
def test_logarithms_under_vmap():
    loadings, lows = np.full(4, 0.75), np.array([0.0, 15, 60])
    batch = jax.vmap(functools.partial(jqmc.normal_probability, n=N, log=True), (None, 0, 0, 0))
    covariances = np.stack([one_factor(loadings)] * 4)
    result = batch(KEY, np.append(lows, 1), np.array([INF, INF, INF, 0]), covariances)
    exact = [log_one_factor(low, INF, loadings, 100) for low in lows]
    assert np.all(abs(result.value[:3] - np.array(exact)) < 5 * result.stderr[:3])
    assert result.stderr[:3].max() < 3e-3 and result.value[3] == -INF


@jax.jit
@functools.partial(jax.grad, argnums=(0, 1, 2))
def gradient(low, high, covariance):
    return jqmc.normal_probability(KEY, low, high, covariance, 4096).value


def differences(function, x, step=1e-4):
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([function(x + m) - function(x - m) for m in moves], x.shape) / (2 * step)


@pytest.mark.slow
def test_gradients():
    low, high = np.array([-INF, -1, 0.2, -INF]), np.array([0.5, 1, INF, INF])
    loadings = np.array([0.8, -0.6, 0.7, 0.5])
    by_low, by_high, by_covariance = gradient(low, high, one_factor(loadings))
    exact = differences(lambda x: math.exp(log_one_factor(x, high, loadings)), low)
    np.testing.assert_allclose(by_low, exact, rtol=1e-3)
    exact = differences(lambda x: math.exp(log_one_factor(low, x, loadings)), high)
    np.testing.assert_allclose(by_high, exact, rtol=1e-3)
    np.testing.assert_allclose(by_covariance, by_covariance.T, rtol=1e-6)
    exact = differences(lambda x: math.exp(log_one_factor(low, high, x)), loadings)
    apart = by_covariance - np.diag(np.diag(by_covariance))
    np.testing.assert_allclose(2 * apart @ loadings, exact, atol=1e-4)

    # Plackett's identity in an orthant holds at any rank, also for changes that raise it.
    for rows in ([[1, 0], [0, 1], [0.6, -0.8]], [[1, 0, 0], [0.9999, 0.01414, 0], [0, 0.6, 0.8]]):
        covariance = linalg.block_diag(np.inner(rows, rows), 0)
        found = gradient(np.zeros(4), np.full(4, INF), covariance)[2]
        i, j = np.triu_indices(3, 1)
        exact = 1 / (8 * math.pi * np.sqrt(1 - covariance[i, j] ** 2))
        np.testing.assert_allclose(found[i, j], exact, rtol=1e-2)

    # Duplicates, of which each has one bound that counts, and which a change pulls apart.
    rows = np.array([[0.6, 0.8], [0.6, 0.8], [-0.5, 1], [1, 0.4]])
    low, high = np.array([-0.3, -2, -1, -1]), np.array([2, 0.4, 1.5, 0.8])
    by_low, _, by_covariance = gradient(low, high, rows @ rows.T)
    exact = differences(lambda x: polygon(x, high, rows), low)
    np.testing.assert_allclose(by_low, exact, atol=5e-4)
    exact = differences(lambda x: polygon(low, high, x), rows)
    np.testing.assert_allclose(2 * by_covariance @ rows, exact, atol=1e-3)

    # At a correlation of 1 an orthant's slope is infinite.
    assert jnp.isnan(gradient(np.zeros(4), np.full(4, INF), np.ones((4, 4)))[2]).any()


@pytest.mark.slow
@pytest.mark.x64
def test_second_derivatives_are_right_or_nan():
    @jax.jit
    @jax.hessian
    def hessian(x):
        covariance = jnp.eye(2) + x[2] * (1 - jnp.eye(2))
        return jqmc.normal_probability(KEY, -INF, x[:2], covariance, 2048).value

    x = np.array([0.3, -0.2, 0.6])
    exact = differences(
        lambda x: stats.multivariate_normal.pdf(x[:2], cov=[[1, x[2]], [x[2], 1]]), x
    )
    found = hessian(x)
    np.testing.assert_allclose(found[2], exact, atol=1e-3)
    density = stats.multivariate_normal.pdf(x[:2], cov=[[1, 0.6], [0.6, 1]])
    np.testing.assert_allclose(found[0, 1], density, rtol=1e-3)
    assert jnp.isnan(hessian(np.array([0.3, 0.3, 1 - 1e-6]))[0, 1])


@pytest.mark.slow
@pytest.mark.x32
def test_the_gradient_of_a_batch_of_mixed_ranks():
    rows = np.array([[1, 0], [0, 1], [0.6, -0.8]])
    covariances = np.stack([(np.eye(3) + 1) / 2, rows @ rows.T])
    batch = jax.vmap(lambda x: jqmc.normal_probability(KEY, 0, INF, x, N).value)
    found = jax.jit(jax.grad(lambda x: batch(x).sum()))(covariances)
    i, j = np.triu_indices(3, 1)
    exact = 1 / (8 * math.pi * np.sqrt(1 - covariances[:, i, j] ** 2))
    np.testing.assert_allclose(found[:, i, j], exact, rtol=1e-2)
