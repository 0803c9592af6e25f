import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jqmc
from jqmc.pointsets._fields import _successors, prime_power

KEY, ALPHA = jax.random.key(0), 1e-6
slow = pytest.mark.slow


def slices(key, ps):
    """From the digits, since a float32 can round across the edge of a slice."""
    words = jax.jit(lambda key: jqmc.randomize.default(key, ps)._words(None, np.uint32(0), ps.size))
    high, low = (np.asarray(half).T for half in words(key))
    return ((high * 2.0**-32 + low * 2.0**-64) * ps.size).astype(int)


@pytest.mark.x32
@pytest.mark.parametrize(
    "q", [2, 9, *(pytest.param(q, marks=slow) for q in (3, 4, 7, 8, 25, 27, 31, 32))]
)
def test_every_axis_and_every_pair_is_stratified(q):
    cells, every = slices(KEY, jqmc.latin_hypercube(q + 1, q * q, strength=2)), np.arange(q * q)
    assert (np.sort(cells, axis=0) == every[:, None]).all()
    for first, second in itertools.combinations(cells.T // q, 2):
        assert (np.sort(first * q + second) == every).all()


@pytest.mark.x32
def test_the_tables_are_those_of_fields():
    for q in filter(prime_power, [*range(2, 300), 2**15, 3**9, 211**2, 46337]):
        table, zero, x = _successors(q).astype(int), q - 1, np.arange(q - 1)
        assert (np.sort(table) == np.arange(q)).all()
        # 1 + 1 / x = (1 + x) / x, and adding 1 comes round after p steps.
        assert (table[-x % zero] == np.where(table[x] == zero, zero, (table[x] - x) % zero)).all()
        moved = np.arange(q)
        for _ in range(prime_power(q)[0] if q < 46337 else 0):
            moved = table[moved]
        assert (moved == np.arange(q)).all()


@pytest.mark.x64
@slow
def test_two_points_lie_as_in_tangs_construction():
    q, keys = 3, jax.random.split(KEY, 20000)
    u = jax.vmap(lambda key: jqmc.sample(key, jqmc.latin_hypercube(3, 9, strength=2)))(keys)
    cells = (np.asarray(u) * 9).astype(int)
    a, b, c, d = np.indices((9,) * 4)
    same = a // q == c // q, b // q == d // q
    # The other point is in any of the 8 other cells of the grid, and in another slice of each axis.
    chance = np.where(same[0], (a != c) / 2, 1 / 3) * np.where(same[1], (b != d) / 2, 1 / 3)
    chance = (chance * ~(same[0] & same[1]) / (8 * 81)).ravel()
    for other, axes in [(1, [0, 1]), (3, [0, 2]), (8, [1, 2])]:
        found = np.concatenate([cells[:, 0, axes], cells[:, other, axes]], axis=1)
        counts = np.bincount(np.ravel_multi_index(found.T, (9,) * 4), minlength=9**4)
        assert not counts[chance == 0].any()
        assert stats.chisquare(counts[chance > 0], chance[chance > 0] * len(keys)).pvalue > ALPHA


@pytest.mark.x32
@pytest.mark.parametrize(
    ("dim", "n", "advice"),
    [
        (3, 100, "n=81 or n=121"),
        (3, 50, "n=49 or n=64"),
        (7, 25, "n=49"),
        (12, 120, "n=121"),
        (1, 1, "n=4"),
        (2, 2**31, f"n={46337**2}"),
    ],
)
def test_an_error_names_the_nearest_sizes(dim, n, advice):
    with pytest.raises(ValueError, match=rf"Use {advice}\.$"):
        jqmc.latin_hypercube(dim, n, strength=2)


@pytest.mark.x32
def test_other_strengths_and_too_many_coordinates_are_refused():
    with pytest.raises(ValueError, match="strength must be from 1 to 2"):
        jqmc.latin_hypercube(2, 8, strength=3)
    with pytest.raises(ValueError, match="dim must be from 1 to 46338"):
        jqmc.latin_hypercube(50000, 4, strength=2)
