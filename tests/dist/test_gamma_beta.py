"""Gamma, beta and Student quantiles, from tables and point by point."""

import chex
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

import jqmc
from jqmc import dist

DTYPE = jnp.zeros(()).dtype
RTOL = 1e-10 if jax.config.jax_enable_x64 else 1e-4
TAIL = np.logspace(-12, -0.31, 100)
U = np.concatenate([TAIL, 1 - TAIL, np.linspace(0.01, 0.99, 99), [0.5 - 1e-7, 0.5 + 1e-4]])
U = np.concatenate([U[U.astype(DTYPE) < 1], [0, 1, -0.1, 1.1, np.nan]]).astype(DTYPE)
SHAPES = np.array([0.05, 0.11, 0.5, 1, 2, 4, 25.3, 600, 1e4, 0, -1, np.nan], DTYPE)
GRID = (np.arange(256) + 0.5) / 256


def student(df, u):
    """Near the median SciPy's `stdtrit` has only absolute accuracy."""
    x = special.betaincinv(0.5, df / 2, np.abs(2 * u - 1))
    with np.errstate(divide="ignore"):
        central = np.sign(u - 0.5) * np.sqrt(df * x / (1 - x))
    outer = np.where(u == 0, -np.inf, special.stdtrit(df, u))
    return np.where(np.abs(u - 0.5) < 1e-3, central, outer)


LAWS = {
    "gamma": (dist.gamma, special.gammaincinv, [SHAPES[:, None]]),
    "beta": (dist.beta, special.betaincinv, [SHAPES[:, None, None], SHAPES[:, None]]),
    "student_t": (dist.student_t, student, [SHAPES[:, None]]),
}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", LAWS)
def test_accuracy_ends_and_invalid_input(name, shared):
    law, exact, params = LAWS[name]
    with np.errstate(all="ignore"):
        expected = exact(*(p.astype(float) for p in params), U.astype(float))
        for p in params:
            expected = np.where(p > 0, expected, np.nan)
    if not shared:
        params = [np.broadcast_to(p, expected.shape) for p in params]
    values, info = np.asarray(law(U, *params), float), np.finfo(DTYPE)

    # Outside the normal floats, only the side matters. SciPy's Student quantile stops at 1e150.
    def clipped(x):
        size = np.clip(np.abs(x), 4 * float(info.tiny), min(float(info.max) / 4, 1e150))
        return np.where(expected < 0, -1, 1) * size

    np.testing.assert_allclose(clipped(values), clipped(expected), rtol=RTOL)
    assert not (np.sign(values) * np.sign(expected) < 0).any()


@pytest.mark.parametrize("name", ["gamma", "student_t"])
def test_a_shape_for_each_point_is_accurate_where_the_methods_meet(name):
    law, exact, _ = LAWS[name]
    rng, size = np.random.default_rng(0), (len(SHAPES), len(U))
    for _ in range(8):
        shapes = (0.05 * 2e5 ** rng.random(size)).astype(DTYPE)
        u = special.ndtr(rng.uniform(-5, 5, len(U))).astype(DTYPE)
        expected = exact(shapes.astype(float), u.astype(float))
        usable = (np.abs(expected) > 1e-36) & (np.abs(expected) < 1e36)
        np.testing.assert_allclose(np.asarray(law(u, shapes))[usable], expected[usable], rtol=RTOL)


@pytest.mark.x64
def test_far_tails_and_huge_shapes_match_mpmath():
    # SciPy loses digits here. Each error in the probability is turned into one in log x.
    u = np.array([6.6e-209, 1.9e-243, 1e-300, 1e-300, 1.6e-6, 1 - 2.0**-53])
    shapes = np.array([2.05, 3.27, 29.9, 5e3, 1e6, 100.0])
    cases = np.stack([u, shapes, dist.gamma(u, shapes), dist.student_t(u, shapes)], axis=1)
    with mpmath.workdps(40):
        for p, a, x, t in (map(mpmath.mpf, case) for case in cases):
            density = mpmath.exp(a * mpmath.log(x) - x - mpmath.loggamma(a))
            below = density / a * mpmath.hyp1f1(1, a + 1, x, maxterms=10**6)
            assert abs(below - p) < 1e-12 * density
            rest = a / (a + t * t)
            density = rest ** (a / 2) * mpmath.sqrt(1 - rest) / mpmath.beta(a / 2, 0.5)
            beyond = mpmath.betainc(a / 2, 0.5, 0, rest, regularized=True) / 2
            assert abs(beyond - min(p, 1 - p)) < 1e-12 * density


@pytest.mark.x64
@pytest.mark.parametrize("name", ["gamma", "student_t"])
def test_gradient_with_a_shape_for_each_point_matches_differences(name):
    law, exact, _ = LAWS[name]
    shapes = np.random.default_rng(0).permutation(np.geomspace(0.05, 1e4, len(GRID)))
    slopes = jax.jit(jax.vmap(jax.grad(law, (0, 1))))(GRID, shapes)
    values, step = exact(shapes, GRID), np.array([[1 + 1e-7], [1 - 1e-7]])
    moved = exact(shapes, GRID * step), exact(shapes * step, GRID)
    for slope, argument, (up, down) in zip(slopes, (GRID, shapes), moved, strict=True):
        difference = (up - down) / 2e-7
        error = np.abs(slope * argument - difference)
        assert (error <= 1e-5 * np.abs(difference) + 1e-6 * np.abs(values)).all()


@pytest.mark.x64
def test_extreme_shapes_and_tails_agree_between_table_and_solver():
    shapes = np.logspace(-4, 7, len(SHAPES))
    u, a, b = np.logspace(-307, -1e-15, len(U)), shapes[:, None, None], shapes[:, None]
    table = dist.beta(u, a, b)
    solved = dist.beta(u, *(np.broadcast_to(p, table.shape) for p in (a, b)))
    np.testing.assert_allclose(table, solved, rtol=1e-9, atol=1e-300, equal_nan=False)


@pytest.mark.x32
def test_infinite_degrees_of_freedom_give_the_normal_law():
    values = dist.student_t(U, np.full((len(SHAPES), 1), np.inf, DTYPE))[0]
    np.testing.assert_allclose(values, special.ndtri(U.astype(float)), rtol=1e-5)


@pytest.mark.x64
def test_beta_gradient_from_tables_matches_differences():
    # A whole shape ends the continued fraction early, but not its derivative.
    a, b = np.array([[0.05, 0.5, 1, 2, 40, 3000], [0.3, 0.5, 1, 3, 0.2, 1e4]])[..., None]
    each = jax.vmap(jax.vmap(jax.grad(dist.beta, (0, 1, 2)), (0, None, None)), (None, 0, 0))
    slopes = jax.jit(each)(GRID, a[:, 0], b[:, 0])
    for i, slope in enumerate(slopes):

        def moved(factor, i=i):
            u, p, q = (x * factor if j == i else x for j, x in enumerate((GRID, a, b)))
            return special.betaincinv(p, q, u)

        difference = (moved(1 + 1e-7) - moved(1 - 1e-7)) / 2e-7
        error = np.abs(slope * (GRID, a, b)[i] - difference)
        assert (error <= 1e-6 * np.abs(difference) + 1e-7 * moved(1)).all()


@pytest.mark.x64
def test_student_second_derivatives_inside_scan():
    u = np.array([0.5, 0.001, 0.4, 0.93])

    def total(v):
        def add(total, u):
            return total + (1 + dist.student_t(u + v[0], v[1])) ** 2, None

        return jax.lax.scan(add, 0.0, u)[0]

    def exact(v):
        return ((1 + student(v[1], u + v[0])) ** 2).sum()

    def slopes(f, v):
        return np.array([(f(v + e) - f(v - e)) / (2 * e.sum()) for e in np.diag([1e-6, 1e-3])])

    v = np.array([0.0, 4.0])
    expected = slopes(lambda v: slopes(exact, v), v)
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(v), expected, rtol=1e-4)


@pytest.mark.x32
def test_gamma_gradient_inside_estimate():
    # Eight parameters take the estimator's backward mode. E[X²] = shape (shape + 1).
    def moment(weights):
        def square(u):
            return dist.gamma(u[0], weights.sum()) ** 2

        return jqmc.estimate(jax.random.key(0), square, jqmc.sobol(1), 2**14, replicates=2).value

    chex.clear_trace_counter()
    gradient = jax.jit(jax.grad(chex.assert_max_traces(moment, n=1)))
    for shape in (3.0, 40.0):
        np.testing.assert_allclose(gradient(np.full(8, shape / 8, DTYPE)), 2 * shape + 1, rtol=1e-3)


@pytest.mark.x64
def test_a_shape_for_each_point_takes_no_table_for_each():
    u = np.random.default_rng(0).random(2**14)
    shapes = np.geomspace(0.05, 1e4, len(u))
    program = jax.jit(jax.vmap(dist.chi_squared)).lower(u, 2 * shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 32 * u.nbytes
    np.testing.assert_allclose(
        program(u, 2 * shapes), 2 * special.gammaincinv(shapes, u), rtol=RTOL
    )


@pytest.mark.x32
def test_a_shape_for_each_point_inside_estimate():
    def mixed(u):
        return dist.gamma(u[0], 1 + 2 * u[1])

    def mean(key):
        return jqmc.estimate(key, mixed, jqmc.sobol(2), 2**12, replicates=8)

    program = jax.jit(mean).lower(jax.random.key(0)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**19
    result = program(jax.random.key(0))
    assert abs(result.value - 2) < 6 * result.stderr < 0.01
