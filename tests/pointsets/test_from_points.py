import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jqmc
from jqmc.pointsets._given import _to_fraction
from tests.units import DTYPE, EPS

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
A = RNG.random((10, 3))
# Ties and near ties of the rounding to float32, both ends, and every magnitude.
EDGES = [0, -0.0, 1, 1 - 2**-53, 1 - 2**-25, 2**-64, 2**-65, 2**-32, 2**-33, 2.0**-126, 1e-300]
TIES = [0.5 + k * 2**-25 + e for k in (1, 3) for e in (-(2**-53), 0, 2**-53)]
HARD = np.concatenate([EDGES, TIES, RNG.random(483) * 2.0 ** -RNG.integers(100, size=483)])
HARD = HARD.reshape(-1, 2)


@pytest.mark.parametrize("dtype", [DTYPE, np.float32])
def test_the_array_comes_back_exactly(dtype):
    back = jqmc.points(jqmc.from_points(HARD), dtype=dtype)
    np.testing.assert_array_equal(back, HARD.astype(dtype), strict=True)
    traced = jax.jit(lambda x: jqmc.points(jqmc.from_points(x), dtype=dtype))(HARD.astype(dtype))
    np.testing.assert_array_equal(traced, back)


def test_float64_digits_pass_through_jit_in_either_mode():
    words = jax.jit(lambda ps: _to_fraction(ps.bits))(jqmc.from_points(HARD))
    high, low = (np.asarray(half).T.ravel().tolist() for half in words)
    expected = [math.floor(Fraction(x) * 2**64) % 2**64 for x in HARD.ravel()]
    assert [(a << 32) + b for a, b in zip(high, low, strict=True)] == expected


def test_the_shift_moves_every_row_alike_and_stays_inside():
    u = np.asarray(jqmc.sample(KEY, jqmc.from_points(HARD)), float)
    moves = (u - HARD - (u - HARD)[0] + 0.5) % 1 - 0.5
    assert np.abs(moves).max() < 2 * EPS and u.min() > 0 and u.max() < 1


def test_the_set_keeps_its_own_copy():
    array = np.asfortranarray(A)
    ps = jqmc.from_points(array)
    array[:] = 0
    np.testing.assert_array_equal(jqmc.points(ps), A.astype(DTYPE))


@pytest.mark.parametrize(
    ("array", "error", "message"),
    [
        ([[0.5, np.nan]], ValueError, r"array\[0, 1\] is nan"),
        ([[0.5], [1 + 1e-12]], ValueError, r"array\[1, 0\] is 1.0000"),
        ([[-1e-300]], ValueError, "must lie in"),
        ([0.5, 0.2], ValueError, r"array\[:, None\]"),
        (np.zeros((2, 2, 2)), ValueError, "shape"),
        (np.zeros((0, 2)), ValueError, "at least 1"),
        ([[0.5j]], TypeError, "real"),
        (jqmc.sobol(2), TypeError, "jqmc.points"),
    ],
)
def test_bad_arrays_are_refused(array, error, message):
    with pytest.raises(error, match=message):
        jqmc.from_points(array)


def test_a_bad_traced_array_gives_nan_through_every_wrapper():
    @jax.jit
    @jax.vmap
    def read(array):
        ps = jqmc.from_points(array)
        wrapped = jqmc.antithetic(jqmc.baker(jqmc.pad(jqmc.project(ps, [2, 0]), 3)))
        return jqmc.points(jqmc.baker(ps)), jnp.exp(jqmc.sample(KEY, wrapped))

    arrays = np.stack([A] * 4)
    arrays[1:, 4, 1] = np.nan, 1.5, -0.1
    folded, sampled = map(np.asarray, read(arrays))
    np.testing.assert_allclose(folded[0], 1 - np.abs(2 * A - 1), atol=2 * EPS)
    assert np.isfinite(sampled[0]).all() and np.isnan(folded[1:]).all()
    assert np.isnan(sampled[1:]).all()


def mean(array, scale=1.0):
    return jqmc.estimate(KEY, lambda u: scale * u @ u, jqmc.from_points(array), replicates=2).value


def slope_in_a_scan(array):
    def total(scale):
        def step(x, _):
            return x * jqmc.points(jqmc.from_points(array)).sum(), None

        return jax.lax.scan(step, scale, length=2)[0]

    return jax.grad(total)(1.0)


@pytest.mark.parametrize(
    "derivative",
    [jax.grad(mean), jax.jacfwd(mean), jax.grad(jax.jit(mean)), jax.grad(slope_in_a_scan)],
)
def test_a_derivative_in_the_array_is_refused(derivative):
    with pytest.raises(TypeError, match="no derivative in its array"):
        jax.eval_shape(derivative, A)


def test_estimates_on_traced_arrays_have_other_derivatives_and_trace_once():
    traces = []

    @jax.jit
    def program(array):
        traces.append(None)
        return jax.value_and_grad(mean, 1)(array, 3.0)

    program(A / 2)
    u = [jqmc.sample(key, jqmc.from_points(A)) for key in jax.random.split(KEY)]
    expected = np.square(u).sum(axis=2).mean()
    np.testing.assert_allclose(program(A), [3 * expected, expected], rtol=20 * EPS)
    assert len(traces) == 1


@pytest.mark.x32
def test_misuse_names_the_fix(tmp_path):
    with pytest.raises(TypeError, match="from_points"):
        jqmc.sample(KEY, A)
    for ps in (jqmc.from_points(A), jqmc.latin_hypercube(2, 9, strength=2)):
        with pytest.raises(ValueError, match="lattice or a digital net"):
            jqmc.io.save(tmp_path / "set.txt", ps)


@pytest.mark.x64
@pytest.mark.slow
def test_a_measure_of_quality_sees_the_array():
    value = jqmc.quality.discrepancy(jqmc.points(jqmc.from_points(A)))
    np.testing.assert_allclose(value**2, qmc.discrepancy(A), rtol=1e-10)


@pytest.mark.x32
@pytest.mark.slow
@pytest.mark.parametrize("name", ["latin", "disk", "cluster", "strength 2"])
def test_guarded_intervals_cover(name):
    ps = {
        "latin": lambda: jqmc.from_points(jqmc.construct.latin_hypercube(KEY, 2, 64)),
        "disk": lambda: jqmc.from_points(jqmc.poisson_disk(KEY, 2, 0.1)),
        "cluster": lambda: jqmc.from_points(np.random.default_rng(1).random((64, 2)) / 3),
        "strength 2": lambda: jqmc.latin_hypercube(2, 64, strength=2),
    }[name]()

    def f(u, t):
        return jnp.stack([jnp.exp(u.sum()), jnp.abs(u[0] - t), u[0] < t, u.sum() < t])

    def covers(key, t):
        low, high = jqmc.estimate(key, f, ps, args=(t,)).interval(method="guarded")
        exact = jnp.stack([(math.e - 1) ** 2, 0.5 - t + t * t, t, t * t / 2])
        return (low <= exact) & (exact <= high)

    trials = 1000
    hits = jax.jit(jax.vmap(covers))(jax.random.split(KEY, trials), np.linspace(0.1, 0.9, trials))
    assert np.mean(hits, axis=0).min() > 0.95 - 3 * math.sqrt(0.95 * 0.05 / trials)


@pytest.mark.x32
def test_error_bars_allow_for_tied_rows_and_an_invalid_array():
    grid = np.stack(np.meshgrid(*[np.arange(16) / 16] * 2), axis=-1).reshape(-1, 2)

    def interval(key, array):
        result = jqmc.estimate(key, lambda u: u[0] < 0.502, jqmc.from_points(array))
        return result.interval(method="guarded")

    run, keys = jax.jit(jax.vmap(interval, (0, None))), jax.random.split(jax.random.key(0), 400)
    low, high = run(keys, grid)
    assert np.mean((low < 0.502) & (high > 0.502)) > 0.95 - 3 * 0.011
    assert np.isnan(run(keys, grid + 0.5)).all() and jqmc.from_points(grid)._ties == 16


@pytest.mark.x32
def test_stored_values_allow_for_tied_rows_too():
    ps = jqmc.from_points(np.stack(np.meshgrid(*[np.arange(16) / 16] * 2), axis=-1).reshape(-1, 2))
    box = jqmc.from_numpy(lambda u: np.where(u[:, 0] < 0.5 + 1e-4, 0.0, -50.0), vectorized=True)
    low, high = jqmc.estimate_log(KEY, box, ps).interval(method="guarded")
    assert high - low > 1 / 16 / 16  # a column of the grid, in one of the replicates
