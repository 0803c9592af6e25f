"""The L2 discrepancies, against SciPy, their definitions and closed forms."""

import functools
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jqmc
from jqmc.quality import discrepancy

RTOL = 1e-9 if jax.config.jax_enable_x64 else 1e-6
SCIPY = {"centered": "CD", "wraparound": "WD", "mixture": "MD", "l2_star": "L2-star"}


def sobol(n, dim):
    """Scrambled points that both precisions hold exactly."""
    points = qmc.Sobol(dim, seed=0).random_base2((n - 1).bit_length())[:n]
    return points.astype(np.float32).astype(float)


def reference(x, kind):
    if kind == "l2":  # Morokoff and Caflisch (1994)
        pairs = np.prod(np.minimum(x[:, None], x) * (1 - np.maximum(x[:, None], x)), axis=2)
        singles = np.prod(x * (1 - x) / 2, axis=1)
        return math.sqrt(pairs.mean() - 2 * singles.mean() + 12.0 ** -x.shape[1])
    value = qmc.discrepancy(x, method=SCIPY[kind])
    return value if kind == "l2_star" else math.sqrt(value)  # SciPy squares the other three


@pytest.mark.parametrize(
    "kind",
    [
        "centered",
        pytest.param("wraparound", marks=pytest.mark.x64),
        pytest.param("mixture", marks=pytest.mark.x64),
        pytest.param("l2_star", marks=pytest.mark.x32),
        pytest.param("l2", marks=pytest.mark.x32),
    ],
)
@pytest.mark.slow
def test_agrees_with_reference(kind):
    x = sobol(300, 3)  # two whole tiles and a part of one
    np.testing.assert_allclose(discrepancy(x, kind), reference(x, kind), rtol=RTOL)


@pytest.mark.x32
@pytest.mark.parametrize(("kind", "dim"), [("l2", 47), ("mixture", 94)])
def test_most_coordinates_that_float32_takes(kind, dim):
    x = sobol(16, dim)
    np.testing.assert_allclose(discrepancy(x, kind), reference(x, kind), rtol=RTOL)
    vertices = np.round(x)
    np.testing.assert_allclose(discrepancy(vertices, kind), reference(vertices, kind), rtol=RTOL)


@pytest.mark.x32
def test_midpoints_where_the_terms_cancel_in_8_digits():
    n = 3000
    x = ((np.arange(n) + 0.5) / n).astype(np.float32).astype(float)
    exact = math.sqrt(1 / (12 * n * n) + np.mean((x - (np.arange(n) + 0.5) / n) ** 2))
    np.testing.assert_allclose(discrepancy(x[:, None]), exact, rtol=1e-5)


@pytest.mark.x64
@pytest.mark.parametrize("kind", ["centered", "l2_star"])
def test_single_point_gives_the_root(kind):
    np.testing.assert_allclose(discrepancy([[0.5]], kind), math.sqrt(1 / 12), rtol=RTOL)


@pytest.mark.x64
def test_float32_points_are_summed_in_float64_when_it_is_on():
    x = sobol(300, 3)
    assert discrepancy(x.astype(np.float32)) == discrepancy(x)


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4.5 * values.std() / math.sqrt(len(values))


@pytest.mark.x32
def test_l2_is_an_integral_over_ordered_corners():
    x = np.random.default_rng(0).random((300, 3))
    corners = np.sort(np.random.default_rng(1).random((2, 20_000, 1, 3)), axis=0)
    share = np.all((corners[0] <= x) & (x < corners[1]), axis=2).mean(axis=1)
    local = share - np.prod(corners[1] - corners[0], axis=(1, 2))
    assert_mean(local**2 / 2**3, float(discrepancy(x, "l2")) ** 2)


@pytest.mark.x32
def test_wozniakowski_identity():
    """The mean squared error on Brownian sheets, pinned where a coordinate is 1, is (T*)²."""
    rng, side, sheets = np.random.default_rng(2), 16, 4000
    cells = rng.integers(side, size=(300, 3))
    noise = rng.standard_normal((sheets, side, side, side), np.float32) * side**-1.5
    sheet = noise[:, ::-1, ::-1, ::-1].cumsum(1).cumsum(2).cumsum(3)[:, ::-1, ::-1, ::-1]
    average = sheet[:, *cells.T].mean(axis=1)
    # The integral is ∫ xyz dW: a part that the cells' noise fixes, and an independent rest.
    middle = (np.arange(side) + 0.5) / side
    rest = math.sqrt(3.0**-3 - np.mean(middle**2) ** 3) * rng.standard_normal(sheets)
    integral = noise @ middle @ middle @ middle + rest
    assert_mean((average - integral) ** 2, float(discrepancy(cells / side, "l2_star")) ** 2)


def finite_differences(function, x, step=1e-6):
    steps = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in steps])


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("centered", marks=pytest.mark.x32),
        pytest.param("l2", marks=pytest.mark.x64),
    ],
)
def test_gradient_under_jit_and_vmap_without_retracing(kind):
    chex.clear_trace_counter()
    one = chex.assert_max_traces(lambda x: discrepancy(x, kind), n=1)
    compiled, x = jax.jit(jax.vmap(jax.value_and_grad(one))), sobol(12, 2).reshape(2, 6, 2)
    x[0, 0] = 0.5, 0.0
    x[1, 1] = x[1, 0]
    values, gradients = compiled(x)
    np.testing.assert_allclose(values, [reference(block, kind) for block in x], rtol=RTOL)
    assert np.isfinite(gradients).all()
    expected = finite_differences(lambda y: reference(y, kind), x[1])
    np.testing.assert_allclose(gradients[1].ravel(), expected, atol=1e-6)
    x[0, 3, 1] = 1.5
    values, gradients = compiled(x)
    assert np.isnan(values[0]) and np.isnan(gradients[0]).all() and np.isfinite(values[1])


@pytest.mark.x64
def test_hessian():
    x = sobol(3, 2)
    gradient = functools.partial(finite_differences, lambda y: reference(y, "mixture"), step=1e-4)
    hessian = jax.jit(jax.hessian(lambda y: discrepancy(y, "mixture")))(x)
    expected = finite_differences(gradient, x, 1e-4)
    np.testing.assert_allclose(hessian.reshape(6, 6), expected, atol=1e-5)


@pytest.mark.x64
def test_memory_is_linear_in_n():
    n, dim = 2**15, 4
    program = jax.jit(jax.value_and_grad(discrepancy)).lower(jnp.zeros((n, dim))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 30 * 8 * n * dim


@pytest.mark.x32
@pytest.mark.parametrize(("shape", "kind"), [((2**16 + 1, 1), "centered"), ((4, 48), "l2")])
def test_says_when_float64_is_needed(shape, kind):
    with pytest.raises(ValueError, match="float64 is needed"):
        jax.eval_shape(lambda x: discrepancy(x, kind), np.zeros(shape))


@pytest.mark.parametrize(
    ("points", "kind", "error", "message"),
    [
        ([[0.5]], "CD", ValueError, "kind must be one of"),
        ([0.5, 0.2], "l2", ValueError, r"shape \(n, dim\)"),
        (np.zeros((0, 2)), "l2", ValueError, "at least 1"),
        ([[0.5, 1.25]], "l2", ValueError, "one value is 1.25"),
        ([[np.nan]], "star", ValueError, "one value is nan"),
        ([[1j]], "l2", TypeError, "must be real"),
        (jqmc.sobol(2), "l2", TypeError, r"jqmc.points\(ps, n\)"),
        (np.zeros((1024, 5)), "star", ValueError, "star_discrepancy_bounds"),
    ],
)
def test_bad_input(points, kind, error, message):
    with pytest.raises(error, match=message):
        discrepancy(points, kind)
