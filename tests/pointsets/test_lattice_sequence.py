"""The shipped lattice sequence: its quality, its late coordinates, and its permanence."""

import hashlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc.construct._orbits import lattice_orbits
from scripts import build_lattice_table

VECTOR = jqmc.lattice(4096).vector.astype(np.int64)


def p2(vector, n, weights):
    x = np.outer(np.arange(n), vector) % n / n
    return np.prod(1 + weights * 2 * math.pi**2 * (x * x - x + 1 / 6), axis=1).mean() - 1


def test_the_vector_never_changes():
    assert VECTOR[:4].tolist() == [1, 1231427, 825131, 86921]
    assert hashlib.sha256(VECTOR.astype("<u4").tobytes()).hexdigest()[:16] == "608ba3578a9bdfa7"


@pytest.mark.x64
def test_the_script_continues_the_vector():
    orbits = lattice_orbits(2**22)
    rotations = [int(np.argmax(orbits.candidates == z)) for z in VECTOR[:12]]
    search = build_lattice_table.Search(orbits, rotations[:8])
    for _ in range(4):
        search.step()
    assert search.chosen == rotations


def test_points_are_in_radical_inverse_order():
    ps, start = jqmc.lattice(5), 2**22 - 4
    reversed_bits = [int(f"{i:022b}"[::-1], 2) for i in range(start, start + 4)]
    expected = np.outer(reversed_bits, VECTOR[:5]) % 2**22 / 2**22
    assert (ps.dim, ps.size) == (5, 2**22)
    np.testing.assert_array_equal(jqmc.points(ps, 4, start=start), expected)


@pytest.mark.x32
@pytest.mark.parametrize(("m", "limit"), [(10, 6.4e-3), (14, 2.8e-4), (16, 9.3e-5)])
def test_as_good_as_kuo(m, limit):
    """The limits are the figures of F. Y. Kuo's lattice-33002-1024-1048576.9125, rounded up."""
    assert p2(VECTOR[:32], 2**m, 1 / np.arange(1, 33) ** 2) <= limit


@pytest.mark.x64
@pytest.mark.parametrize(("m", "kuo"), [(10, 680), (16, 23_000)])
@pytest.mark.slow
def test_variance_reduction_on_the_asian_call(m, kuo):
    times, replicates = np.arange(1, 13) / 12, 64

    def asian(u):
        z = jqmc.dist.normal(u)
        s = jqmc.paths.gbm(z, times, s0=100.0, drift=0.05, volatility=0.5, method="pca")
        return math.exp(-0.05) * jnp.maximum(s.mean() - 100.0, 0.0)

    ps = jqmc.baker(jqmc.lattice(12))
    result = jqmc.estimate(jax.random.key(0), asian, ps, 2**m, replicates=replicates)
    assert abs(result.value - 13.122) < 4.5 * result.stderr + 1e-5
    # A variance from 64 replicates has a relative error of about 18%.
    assert 516 / (2**m * replicates * result.stderr**2) > kuo / 2


def test_no_two_coordinates_lie_on_a_line_while_that_is_possible():
    assert (VECTOR % 2 == 1).all()
    for m in range(8, 23):
        leading = VECTOR[: 2**m // 4] % 2**m
        assert len(np.unique(np.minimum(leading, 2**m - leading))) == len(leading)


@pytest.mark.x32
@pytest.mark.parametrize(("m", "shortest"), [(8, 3), (16, 12), (20, 223)])
def test_no_two_neighbours_lie_on_few_lines(m, shortest):
    """No dual vector of a pair at most 8 apart has |h1 h2| below `shortest`."""
    products = [(a, b) for a in range(1, shortest) for b in range(1, (shortest - 1) // a + 1)]
    a, b = np.array(products).T[:, :, None]
    for gap in range(1, 9):
        for sign in (1, -1):
            assert ((a * VECTOR[:-gap] + sign * b * VECTOR[gap:]) % 2**m).all()


@pytest.mark.x32
def test_late_runs_are_as_good_as_the_first():
    first, *late = (p2(VECTOR[j : j + 12], 2**12, 0.1) for j in range(0, 4085, 43))
    assert np.mean(late) < 1.25 * first


def test_too_many_coordinates():
    with pytest.raises(ValueError, match="dim must be from 1 to 4096"):
        jqmc.lattice(4097)
