"""Integers, the log-uniform law, and one correlation for all pairs."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jqmc import dist
from jqmc._continuity import Continuity, continuity
from jqmc._jax import trace
from tests.units import DTYPE, EPS

BITS = np.finfo(DTYPE).nmant
integers = jax.jit(dist.integers)


@pytest.mark.x32
@pytest.mark.parametrize("count", [3, 10, 1000, 5_000_001, 2**23 - 1, 2**23])
def test_integers_share_all_float32_uniforms_evenly(count):
    u = (np.arange(2**23, dtype=np.float32) + 0.5) / 2**23
    values = np.asarray(integers(u, -7, count - 7)).astype(np.int32) + 7
    shares = np.bincount(values)
    assert len(shares) == count and (np.diff(values) >= 0).all()
    assert (shares.min(), shares.max()) == (2**23 // count, -(-(2**23) // count))


def test_integers_against_exact_arithmetic():
    rng = np.random.default_rng(0)
    cells, count = rng.integers(2**BITS, size=2000), (2 ** rng.uniform(0, BITS, 2000)).astype(int)
    low = rng.integers(-(2 ** (BITS + 1)), 2**BITS, size=2000)
    found = np.asarray(integers(((cells + 0.5) / 2**BITS).astype(DTYPE), low, low + count))
    for cell, n, k in zip(cells.tolist(), count.tolist(), found.astype(int) - low, strict=True):
        assert (4 * cell + 2) * n >> BITS + 2 <= k <= (4 * cell + 3) * n >> BITS + 2


def test_a_regular_grid_is_divided_in_proportion():
    count, k = np.tril_indices(300, -1)
    np.testing.assert_array_equal(integers((k / count).astype(DTYPE), 0, count), k)
    assert dist.integers(np.nextafter(*np.array([0.5, 0], DTYPE)), 0, 2) == 0


def test_integers_at_the_ends_of_u_and_of_the_floats():
    top = 2 ** (BITS + 1)
    low, high = np.array([[-3, 5, top - 3, -top, 0], [4, 6, top, 2 - top, top // 2]])
    for law in (dist.integers, integers):
        ends = law(np.array([[0], [1]], DTYPE), low, high)
        np.testing.assert_array_equal(ends, np.array([low, high - 1], DTYPE), strict=True)


def test_integers_that_would_be_skipped_are_refused():
    top = 2 ** (BITS + 1)
    for low, high, message in [
        (0, top // 2 + 1, "would be skipped"),
        (top - 3, top + 1, "high is"),
        (-top - 1, 3 - top, "low is"),
    ]:
        with pytest.raises(ValueError, match=message):
            dist.integers(0.5, low, high)
        assert np.isnan(integers(0.5, low, high))
    for high in (2**70, np.array([5, 2**62 + 5]), np.inf):
        with pytest.raises(ValueError, match="high is"):
            dist.integers(0.5, 0, high)


@pytest.mark.x64
def test_wide_bounds_do_not_make_a_uniform_finer():
    for u, high in [(np.float32(0.5), 2**23 + 1), (np.float16(0.5), 2000)]:
        with pytest.raises(ValueError, match=f"a {u.dtype} uniform"):
            dist.integers(u, np.float64(0), np.float64(high))
        assert np.isnan(integers(u, np.float64(0), np.float64(high)))
    assert float(dist.integers(np.float32(0.5), np.float64(2**40), 2**40 + 6)) == 2**40 + 3


def test_invalid_arguments_give_nan():
    u = np.array([-0.1, 1.1, np.nan, 0.5, 0.5, 0.5, 0.5, 0.5])
    low, high = [1, 1, 1, 3, np.nan, 1, 0.5, 2], [2, 2, 2, 2, 2, 2.5, 2.5, 2]
    assert np.isnan(dist.integers(u, np.array(low), np.array(high))).all()
    low, high = [1, 1, 1, 3, np.nan, 0, -2, 1], [2, 2, 2, 2, 2, 1, -1, np.inf]
    assert np.isnan(dist.log_uniform(u, np.array(low), np.array(high))).all()


def test_a_bound_that_only_rounds_to_a_whole_number_gives_nan():
    assert np.isnan(dist.integers(np.float32(0.5), 2**23 + 0.5, 2**23 + 8))


def test_only_integers_count_as_jumping():
    graph = trace(lambda u: (dist.integers(u, 1, 4), dist.log_uniform(u, 1, 4)), jnp.ones(1))[0]
    assert continuity(graph) == [Continuity.UNKNOWN, Continuity.CONTINUOUS]
    assert jax.grad(dist.integers, (0, 1))(0.3, 1.0, 4.0) == (0, 0)


def random_bounds(count):
    rng, info = np.random.default_rng(0), np.finfo(DTYPE)
    low, high = np.sort(2 ** rng.uniform(info.minexp + 30, info.maxexp - 30, (2, count)), axis=0)
    high[::2] = low[::2] * (1 + EPS * 2 ** rng.uniform(-2, BITS + 3, count // 2))
    low[:2], high[:2] = (1e-30, info.tiny), (1e30, info.max)
    return np.array([rng.random(count), low, high], DTYPE)


def test_log_uniform_and_its_derivatives_against_mpmath():
    u, low, high = random_bounds(400)
    both = jax.jit(jax.vmap(jax.value_and_grad(dist.log_uniform, (0, 1, 2))))
    found, info = np.array(jax.tree.leaves(both(u, low, high))).T, np.finfo(DTYPE)
    with mpmath.workdps(40):
        for row, *arguments in zip(found, u, low, high, strict=True):
            t, a, b = (mpmath.mpf(float(x)) for x in arguments)
            x, span = a * (b / a) ** t, mpmath.log(b / a)
            for got, exact in zip(row, [x, x * span, x * (1 - t) / a, x * t / b], strict=True):
                if float(info.tiny) / EPS < exact < float(info.max) * EPS:
                    assert abs(float(got) / exact - 1) < (6 + span) * EPS, arguments


def test_log_uniform_meets_its_bounds_and_stays_within_them():
    _, low, high = random_bounds(400)
    x = np.asarray(jax.jit(dist.log_uniform)(np.linspace(0, 1, 101)[:, None], low, high))
    assert (x[0] == low).all() and (x[-1] == high).all() and ((low <= x) & (x <= high)).all()


def test_log_uniform_has_second_derivatives_even_at_equal_bounds():
    points = np.array([[0.3, 2, 2], [0.5, 1, 9], [1, 2, 3], [0, 2, 3]], DTYPE)
    ours, plain = (
        jax.jit(jax.vmap(jax.hessian(f)))(points)
        for f in (lambda p: dist.log_uniform(*p), lambda p: p[1] * (p[2] / p[1]) ** p[0])
    )
    np.testing.assert_allclose(ours, plain, rtol=50 * EPS, atol=50 * EPS)


RHO = np.array([0.4, 0, -0.3, -0.6, 1.1, np.nan], DTYPE)  # the last three are invalid
U = np.array([[0.2, 0.7, 0.9, 0.4], [0.6, 0.1, 0.5, 0.8]], DTYPE)


def matrix(rho):
    return rho * (1 - np.eye(3)) + np.eye(3)


@pytest.mark.x32
def test_a_scalar_correlation_is_that_of_every_pair():
    def copula(given):
        return dist.gaussian_copula(U[:, :3], given)

    ours, expected = (
        np.array(jax.jit(jax.vmap(lambda r, f=f: jax.jvp(f, (r,), (jnp.ones_like(r),))))(RHO))
        for f in (copula, lambda r: copula(matrix(r)))
    )
    np.testing.assert_allclose(ours, expected, atol=10 * EPS)
    assert np.isfinite(ours[:, :3]).all() and np.isnan(ours[0, 3:]).all()


@pytest.mark.x64
@pytest.mark.slow
def test_a_t_copula_takes_a_scalar_correlation():
    ours, expected = (
        np.array([dist.t_copula(U, form(r), 4.0, method="cholesky") for r in RHO])
        for form in (np.asarray, matrix)
    )
    np.testing.assert_allclose(ours, expected, atol=10 * EPS)
    assert np.isfinite(ours[:3]).all() and np.isnan(ours[3:]).all()


def test_a_scalar_correlation_needs_uniforms_for_a_component():
    with pytest.raises(ValueError, match="last axis of 2 or more"):
        dist.t_copula(jnp.ones(1) / 2, 0.5, 4)
    with pytest.raises(ValueError, match="last axis of 1 or more"):
        dist.gaussian_copula(0.5, 0.5)
