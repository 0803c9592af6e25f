"""The accuracies that the docs state, each over its whole range at random."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jqmc
from jqmc import dist
from tests.dist import references
from tests.dist.test_gamma_beta import student
from tests.properties.changes import slow_in
from tests.units import DTYPE, EPS, FACTORS

X64 = jax.config.jax_enable_x64
RTOL = 1e-10 if X64 else 1e-4
slow = pytest.mark.slow
slow32, slow64 = slow_in("x32"), slow_in("x64")


def log_uniform(rng, low, high, shape):
    return np.exp(rng.uniform(np.log(low), np.log(high), shape)).astype(DTYPE).astype(float)


def uniforms(rng, shape):
    """From both tails, the middle and the median's neighbourhood."""
    tail = log_uniform(rng, 1e-12, 0.5, shape)
    kinds = [tail, 1 - tail, rng.random(shape), 0.5 + tail * rng.uniform(-1, 1, shape)]
    u = np.choose(rng.integers(4, size=shape), kinds).clip(1e-12, 1 - EPS / 2)
    return u.astype(DTYPE).astype(float)


def assert_close(found, expected, rtol):
    info = np.finfo(DTYPE)
    normal = (abs(expected) > 4 * info.tiny) & (abs(expected) < min(float(info.max) / 4, 1e150))
    np.testing.assert_allclose(np.asarray(found)[normal], expected[normal], rtol=rtol)


def test_normal_and_weibull():
    rng = np.random.default_rng(0)
    u = np.concatenate([log_uniform(rng, np.finfo(DTYPE).tiny, 0.5, 10**5), uniforms(rng, 10**5)])
    assert_close(dist.normal(u), special.ndtri(u), 1e-13 if X64 else 6e-7)
    u, shape = u[10**5 :], log_uniform(rng, 0.05, 1e4, 10**5)
    assert_close(dist.weibull(u, shape), (-np.log1p(-u)) ** (1 / shape), RTOL)


@pytest.mark.parametrize(
    "columns", [pytest.param(1, marks=slow32), pytest.param(256, marks=slow64)]
)
@pytest.mark.parametrize(
    ("law", "exact", "count"),
    [
        (dist.gamma, special.gammaincinv, 1),
        (dist.beta, special.betaincinv, 2),
        (dist.student_t, student, 1),
    ],
)
def test_shapes_shared_or_not(law, exact, count, columns):
    rng = np.random.default_rng(0)
    u, shapes = uniforms(rng, (100, 256)), log_uniform(rng, 0.05, 1e4, (count, 100, columns))
    assert_close(law(u, *shapes), exact(*shapes, u), RTOL)


@pytest.mark.parametrize(
    ("name", "columns"),
    [("gamma", 1), pytest.param("gamma", 256, marks=slow32), pytest.param("beta", 1, marks=slow64)],
)
def test_small_shapes_and_their_derivatives(name, columns):
    rng = np.random.default_rng(0)
    shapes, others = log_uniform(rng, 1e-8, 0.05, (24, 1)), log_uniform(rng, 20, 1e4, (24, 1))
    u = uniforms(rng, (24, 256))
    # All of the law's mean lies within a few shapes of u = 1.
    u[:, :3] = (1 - np.clip(shapes * log_uniform(rng, 1e-3, 10, (24, 3)), EPS / 2, 1)).astype(DTYPE)
    more = [others] if name == "beta" else []
    given = np.broadcast_to(shapes, (24, columns))

    def law(a):
        return getattr(dist, name)(u, a, *more, log=True)

    found = np.stack(jax.jit(lambda a: jax.jvp(law, (a,), (a,)))(given), axis=-1)
    for i, j in np.ndindex(24, 5):
        arguments = u[i, j], shapes[i, 0], *(x[i, 0] for x in more), found[i, j, 0]
        expected = getattr(references, f"log_{name}")(*arguments)
        sizes = abs(expected) + np.array([1, 0])
        assert (abs(found[i, j] - expected) <= RTOL * sizes).all(), arguments


@slow
@pytest.mark.x32
def test_beta_with_two_small_shapes_finds_its_centre():
    rng = np.random.default_rng(0)
    a, b = log_uniform(rng, 1e-6, 0.05, (2, 100, 256))
    u = (b / (a + b) + np.minimum(a, b) * rng.uniform(-1, 1, a.shape) * 0.1).astype(DTYPE)
    error = abs(dist.beta(u, a, b) / special.betaincinv(a, b, u.astype(float)) - 1)
    assert (error < 10 * EPS / np.minimum(a, b)).all()


@jax.jit
def truncated_and_slopes(cases):
    """From u, low, high, loc and scale, shape (5, 200): one compilation serves two tests."""
    x, slopes = jax.vmap(jax.value_and_grad(dist.truncated_normal, range(5)))(*cases)
    return jnp.stack([x, *slopes])


def test_truncated_normal_in_any_unit_at_any_origin_and_beside_degenerate_entries():
    low, loc = np.resize([0, -1, 0], 200), np.resize([1, 9, -2e3], 200)
    cases = np.array([np.linspace(0.01, 0.99, 200), low, 2 + 0 * low, loc, 1.5 + 0 * low], DTYPE)

    def run(cases):
        return np.asarray(truncated_and_slopes(cases.astype(DTYPE)), float)

    expected = run(cases)
    assert np.isfinite(expected).all()
    for c in FACTORS:
        found = run(cases * np.c_[[1, c, c, c, c]]) / np.c_[[c, c, 1, 1, 1, 1]]
        np.testing.assert_allclose(found, expected, rtol=300 * EPS, atol=30 * EPS)
    for offset in (2**-6 / EPS, -(2**-9) / EPS, 1000):
        found = run(cases + offset * np.c_[[0, 1, 1, 1, 0]])
        np.testing.assert_allclose(found[0] - offset, expected[0], atol=2 * EPS * abs(offset))
        np.testing.assert_allclose(found[1:], expected[1:], rtol=300 * EPS)
    cases[4, :4] = np.nan, 0, 1e-30, 1e30
    np.testing.assert_allclose(run(cases)[:, 4:], expected[:, 4:], rtol=10 * EPS)


def test_truncated_normal_and_its_derivatives_at_any_distance_and_width():
    rng, count = np.random.default_rng(0), 200
    scale = log_uniform(rng, 1e-6, 1e6, count)
    distance, width = (
        np.where(rng.random(count) < 0.5, log_uniform(rng, 0.1, 20, count), wide)
        for wide in (log_uniform(rng, 1e-8, 1e8, count), log_uniform(rng, 1e-10, 1e3, count))
    )
    # One bound is 0, so that the result shows every digit of its distance from that bound.
    far = np.where(rng.random(count) < 0.2, np.inf, width * scale) * rng.choice([-1, 1], count)
    loc = rng.choice([-1, 1], count) * distance * scale
    cases = np.array(
        [uniforms(rng, count), np.minimum(far, 0), np.maximum(far, 0), loc, scale], DTYPE
    )
    cases[:, :2] = np.transpose([[0.3, 0, 1, -2, 1e-3], [0.3, 0, 1, -2, 1e-4]])
    found = np.asarray(truncated_and_slopes(cases))
    x, slopes, rtol = found[0], found[1:].T, 1e-12 if X64 else 1e-4
    exact = np.array([references.truncated_normal(*case) for case in zip(*cases, x, strict=True)])
    assert (abs(x - exact[:, 0]) <= rtol * np.maximum(abs(exact[:, 0]), exact[:, 1])).all()
    allowed = rtol * abs(exact[:, 2:]) + 1e-30
    allowed[:, 4] += 10 * EPS * exact[:, 5]  # the slope in the scale passes through zero
    assert (abs(slopes - exact[:, 2:]) <= allowed).all()
    np.testing.assert_allclose([x[0], slopes[1, 4]], [1.783e-7, 3.567e-5], rtol=1e-3)


@slow
@pytest.mark.x64
def test_truncated_normal_second_derivatives_far_out_and_at_the_joins():
    # Far out; narrow; mirrored; symmetric; with a bound at the mean; with no bounds.
    cases = [[0.3, 0, 1, -2, 1e-3], [0.7, 1, 1.01, 0, 1], [0.1, -3, 1, 2, 0.5], [0.5, -1, 1, 0, 1]]
    cases = np.array([*cases, [0.2, 0, np.inf, 0, 1], [0.9, -np.inf, np.inf, 1, 2]])
    hessians = jax.jit(jax.vmap(jax.hessian(lambda v: dist.truncated_normal(*v))))(cases)
    for case, hessian in zip(cases, hessians, strict=True):
        start, steps = case[1] if case[1] > -np.inf else 0, 1e-5 * case[4] * np.eye(5)
        up, down = (
            np.array([references.truncated_normal(*(case + step), start)[2:] for step in side])
            for side in (steps, -steps)
        )
        rounding = 4 * EPS * (1 + abs(up).max()) / steps.max()
        differences = (up - down) / (2 * steps.max())
        np.testing.assert_allclose(hessian, differences, rtol=1e-4, atol=rounding)


@slow
@pytest.mark.x64
def test_a_variance_gamma_path_has_its_gradient_though_the_quantile_underflows():
    def square(u, nu):
        time = dist.gamma(u[:252], 1 / 252 / nu, nu)
        return (-0.1 * time + 0.2 * jnp.sqrt(time) * dist.normal(u[252:])).sum() ** 2

    # The mean is σ² + θ² (1 + ν).
    value, slope = jqmc.sensitivities(jax.random.key(0), square, jqmc.sobol(504), 2**10, params=0.5)
    assert abs(value.value - 0.055) < 4 * value.stderr
    assert abs(slope.value - 0.01) < 4 * slope.stderr < 0.008


@pytest.mark.parametrize(
    "law",
    [
        dist.weibull,
        lambda u, shape: dist.lognormal(u, 0, 1 / shape),
        pytest.param(lambda u, a: dist.dirichlet(jnp.array([u, 0.9]), a)[0], marks=slow),
    ],
)
@pytest.mark.x32
def test_the_root_of_a_quantile_that_underflows_has_a_gradient(law):
    assert jax.jit(jax.value_and_grad(lambda shape: jnp.sqrt(law(1e-3, shape))))(1e-3) == (0, 0)


@slow
@pytest.mark.x32
def test_a_large_scale_saves_a_gamma_quantile_from_underflow():
    u = uniforms(np.random.default_rng(0), (100, 256))
    shapes = np.geomspace(0.05, 0.3, 100, dtype=DTYPE)[:, None].astype(float)
    found = dist.gamma(u, shapes, np.float32(1e15))
    assert_close(found, special.gammaincinv(shapes, u) * 1e15, RTOL)


@slow
@pytest.mark.x64
def test_counts_up_to_their_limit():
    rng = np.random.default_rng(0)
    u, p = rng.uniform(0.01, 0.99, 64), rng.uniform(0.1, 0.9, 64)
    n = np.round(np.geomspace(1e8, 2.0**52, 64))
    for counts, law in [
        (dist.poisson(u, n), stats.poisson(n)),
        (dist.binomial(u, n, p), stats.binom(n, p)),
    ]:
        counts, slack = np.asarray(counts), np.round(4 * EPS * n)
        assert (law.cdf(counts + slack) >= u).all() and (law.cdf(counts - 1 - slack) < u).all()
