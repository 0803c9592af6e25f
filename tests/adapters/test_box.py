import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jqmc

KEY, INF = jax.random.key(0), math.inf
INFO = np.finfo(np.float64 if jax.config.jax_enable_x64 else np.float32)


def densities(x):
    return {
        "normal": jnp.exp(-x @ x / 2) / (2 * math.pi) ** (len(x) / 2),
        "laplace": jnp.exp(-jnp.abs(x).sum()) / 2 ** len(x),
        "cauchy": (1 / (math.pi * (1 + x * x))).prod(),
    }


@pytest.mark.x64
def test_every_kind_of_range_with_traced_bounds_and_their_derivatives():
    ends = [-INF, -1.0, 0.5, INF]
    low = np.array([[a, -INF, 0.3] for a in ends for _ in ends])
    high = np.array([[b, INF, INF] for _ in ends for b in ends])

    def integral(low, high):
        result = jqmc.estimate(KEY, jqmc.over_box(densities, low, high), jqmc.sobol(3), 2048)
        return result.value, result

    slopes, result = jax.jit(jax.vmap(jax.jacrev(integral, (0, 1), has_aux=True)))(low, high)
    for name, law in dict(normal=stats.norm, laplace=stats.laplace, cauchy=stats.cauchy).items():
        masses = law.cdf(high) - law.cdf(low)
        assert np.all(abs(result.value[name] - masses.prod(axis=1)) <= 5 * result.stderr[name])
        assert result.stderr[name].max() < 3e-4  # a tenth of Monte Carlo's
        others = np.stack([np.delete(masses, k, 1).prod(axis=1) for k in range(3)], axis=1)
        for slope, bound, sign in zip(slopes[name], (low, high), (-1, 1), strict=True):
            np.testing.assert_allclose(slope, sign * law.pdf(bound) * others, atol=1e-3)
            assert not np.asarray(slope)[np.isinf(bound)].any()


def test_the_volume_may_lie_outside_the_range_of_the_dtype():
    big = float(INFO.max) ** 0.25

    @jax.jit
    def at_centre(widths, height):
        return jqmc.over_box(lambda x: height, 0, widths)(jnp.full(600, 0.5))

    def widths(*some):
        return np.concatenate([some, np.ones(600 - len(some))])

    np.testing.assert_allclose(at_centre(np.repeat([big, 1 / big], 300), 1.0), 1, rtol=1e-4)
    np.testing.assert_allclose(at_centre(widths(*[big] * 6), big**-3), big**3, rtol=1e-5)
    np.testing.assert_allclose(at_centre(widths(*[1 / big] * 6), big**3), big**-3, rtol=1e-5)
    assert at_centre(widths(*[big] * 30), 0.0) == 0
    assert at_centre(widths(*[big] * 30), big**-3) == INF


def test_far_tails_and_the_faces_of_the_cube_give_no_nan():
    g = jqmc.over_box(lambda x, a: x[0] ** 4 * jnp.exp(-a * x @ x), -INF, INF)
    edge = float(INFO.epsneg)
    u = jnp.array([[0.0], [edge], [1 - edge], [1.0]]) * jnp.ones((1, 40))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(g, 1), (0, None)))(u, 1.0)
    assert not values.any() and not slopes.any()


def products(x, a):
    x, growth, pdf = x[0], jnp.exp(a * x[0]), norm.pdf(x[0])
    mixture = sum(w * norm.pdf(x, m) for w, m in [(0.25, -1), (0.75, 1)])
    return jnp.stack([
        growth * pdf,
        jnp.maximum(growth - 1, 0) * pdf,
        jnp.where(x < 1, pdf, 0) * growth,
        jnp.cosh(a * x) * pdf,
        jnp.expm1(a * x) * pdf,
        growth * mixture,
        growth * norm.pdf(x, jnp.array([-1, 1])).mean(),
        a * growth / (1 + growth) ** 2,
        x**22 * pdf / special.factorial2(21),
        jnp.abs(x) ** (20 * a) * pdf / special.factorial2(19),
        jnp.minimum(growth, 1) * pdf,
    ])  # fmt: skip


def exact_products(a):
    mean, cdf = math.exp(a * a / 2), special.ndtr
    moment = 2 ** (10 * a) * special.gamma(10 * a + 0.5) / math.sqrt(math.pi)
    return np.array([
        mean, mean * cdf(a) - 0.5, mean * cdf(1 - a), mean, mean - 1,
        mean * (0.25 * math.exp(-a) + 0.75 * math.exp(a)), mean * math.cosh(a), 1, 1,
        moment / special.factorial2(19), mean * cdf(-a) + 0.5,
    ])  # fmt: skip


def test_products_of_exponentials_do_not_overflow():
    g = jqmc.over_box(products, -INF, INF)
    middles = (jnp.arange(8192)[:, None] + 0.5) / 8192
    edges = jnp.array([[INFO.epsneg], [1 - INFO.epsneg]])
    both = jax.vmap(lambda u: (g(u, 1.0), jax.jacrev(g, 1)(u, 1.0)))
    values, slopes = np.asarray(jax.jit(both)(jnp.concatenate([edges, middles])))
    assert not values[:2].any() and not slopes[:2].any()
    np.testing.assert_allclose(values[2:].mean(axis=0), exact_products(1), rtol=5e-4)
    exact = (exact_products(1 + 1e-6) - exact_products(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes[2:].mean(axis=0), exact, rtol=5e-4, atol=5e-4)


def test_far_mass_and_true_nans_are_kept():
    def f(x):
        small = float(INFO.tiny) ** 0.6 * jnp.exp(-0.6 * math.log(INFO.tiny) + 0 * x)
        return (
            jnp.exp(x) * jnp.exp(-x) * small * small / (1 + x) ** 2,
            jnp.exp(x) * jnp.sqrt(100 - x) * norm.pdf(x),
            jnp.maximum(jnp.exp(x) * jnp.sqrt(100 - x), 0) * norm.pdf(x),
            jnp.exp(2 * x) * jnp.exp(-x),
        )

    u = jnp.array([[0.5], [1 - 2**-12]])
    flat, root, clipped, divergent = jax.jit(jax.vmap(jqmc.over_box(f, 0, INF)))(u)
    np.testing.assert_allclose(flat, 1, rtol=1e-3)
    assert root[0] > 0 and jnp.isnan(root[1]) and jnp.isnan(clipped[1]) and divergent[1] == INF


@pytest.mark.x64
def test_unrandomized_points():
    found = jqmc.integrate(jqmc.over_box(densities, -INF, INF), jqmc.sobol(1), 256)
    np.testing.assert_allclose(list(found.values()), 1, atol=1e-4)


def test_a_pole_at_a_bound_is_not_hit():
    def pole(x):
        return (x[0] - 100) ** -0.25

    near_the_end = jax.jit(lambda high: jqmc.over_box(pole, 100, high)(jnp.array([INFO.eps])))
    assert jnp.isfinite(near_the_end(101.0))
    assert near_the_end(100.0) == 0


@pytest.mark.x32
def test_new_bounds_need_no_new_trace_and_only_a_jump_gets_the_floor():
    traces = []

    def f(x):
        traces.append(None)
        return jnp.exp(-x[0]), jnp.floor(x[0]) * jnp.exp(-x[0])

    for low in (0.0, 0.5):
        result = jqmc.estimate(KEY, jqmc.over_box(f, low, INF), jqmc.sobol(1), 256)
    assert len(traces) == 1
    below, above = result.interval(method="guarded")
    assert below[0] < math.exp(-0.5) < above[0] < below[0] + 6e-4
    assert above[1] - below[1] > 1e-3


@pytest.mark.x32
def test_a_black_box_sees_only_its_box_and_its_arguments():
    def f(x, shift):
        assert 2 <= x[0] <= 3 and shift == 2
        return math.sqrt(x[0] - shift)

    g = jqmc.over_box(jqmc.from_numpy(f), [2], 3)
    result = jqmc.estimate(KEY, g, jqmc.sobol(g.dim), 64, args=(2.0,))
    assert abs(result.value - 2 / 3) < 5 * result.stderr


@pytest.mark.x32
def test_a_wrapper_of_a_black_box_is_not_passed_over():
    one = jqmc.from_numpy(lambda x: 1.0)
    for wrapper in functools.wraps(one)(lambda x: 3 * one(x)), jqmc.over_box(one, 0, 3):
        assert jqmc.over_box(wrapper, 0, 0.5)(jnp.ones(1) / 2) == 1.5


@pytest.mark.slow
def test_other_estimators_and_second_derivatives():
    g = jqmc.over_box(lambda x, rate: jnp.exp(-rate * x.sum()), 0, INF)
    _, slope = jqmc.sensitivities(KEY, g, jqmc.sobol(2), 1024, params=2.0)
    assert abs(slope.value + 0.25) < 5 * slope.stderr
    result = jqmc.estimate_to_tolerance(KEY, g, jqmc.sobol(2), atol=1e-4, args=(2.0,))
    assert abs(result.value - 0.25) < 1e-4

    def integral(high):
        g = jqmc.over_box(lambda x: jnp.exp(x[0] - x[1]), [1, 0], [high, INF])
        return jqmc.estimate(KEY, g, jqmc.sobol(2), 1024).value

    np.testing.assert_allclose(jax.hessian(integral)(1.0), math.e, rtol=1e-3)


@pytest.mark.x32
def test_bad_input():
    assert jqmc.over_box(jnp.sum, 0, 1).dim is None
    assert jnp.isnan(jax.jit(lambda b: jqmc.over_box(len, b, INF)(jnp.ones(1) / 2))(math.nan))
    for low, high, message in [
        ([0, 0], [1, 1, 1], "same length"),
        ([[0]], 1, "number or a vector"),
        (0, math.nan, "high must not hold NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            jqmc.over_box(jnp.sum, low, high)
    with pytest.raises(TypeError, match="low must hold numbers"):
        jqmc.over_box(jnp.sum, None, 1)
    with pytest.raises(ValueError, match="box has 2 coordinates"):
        jqmc.estimate(KEY, jqmc.over_box(jnp.sum, 0, [1, 2]), jqmc.sobol(3), 8)
