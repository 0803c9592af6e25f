import itertools

import jax
import numpy as np
import pytest
from scipy.stats import qmc

from jqmc.construct import latin_hypercube
from jqmc.construct._latin import _KERNELS, _Group

pytestmark = pytest.mark.x32  # it runs on the host

KEY = jax.random.key(0)
METHODS = {"centered": "CD", "wraparound": "WD", "mixture": "MD"}
every_kind = pytest.mark.parametrize("kind", METHODS)


def midpoints(n):
    return (np.arange(n) + 0.5) / n


@every_kind
@pytest.mark.parametrize(("dim", "n"), [(1, 5), (3, 1), (2, 2), (4, 49), (3, 200), (40, 7)])
def test_the_design_is_latin(dim, n, kind):
    x = latin_hypercube(KEY, dim, n, kind=kind, effort=0.2)
    reach = 0.25 / n + 1e-15 if n < 2 * dim and kind != "wraparound" else 0
    assert x.shape == (n, dim) and np.abs(np.sort(x.T) - midpoints(n)).max() <= reach


@every_kind
def test_a_small_search_finds_the_best_design(kind):
    grid, method = midpoints(6), METHODS[kind]
    designs = (np.stack([grid, order], axis=1) for order in itertools.permutations(grid))
    least = min(qmc.discrepancy(x, method=method) for x in designs)
    found = latin_hypercube(KEY, 2, 6, kind=kind, effort=5)
    np.testing.assert_allclose(qmc.discrepancy(found, method=method), least, rtol=1e-10)


@every_kind
def test_a_group_makes_the_best_trade_and_keeps_its_terms(kind):
    rng, members = np.random.default_rng(0), np.array([7, 0, 3, 11, 5, 9])
    design = np.stack([rng.permutation(midpoints(12)) for _ in range(3)])
    group = _Group(design, members, _KERNELS[kind])

    def after(axis, i, j):
        x = design.T.copy()
        x[[i, j], axis] = x[[j, i], axis]
        return qmc.discrepancy(x, method=METHODS[kind])

    for axis in (0, 1, 2, 0):
        least = min(after(axis, i, j) for i in members for j in members)
        group.trade_along(axis, 1)
        np.testing.assert_allclose(after(0, 0, 0), least, rtol=1e-10)
    for axis in range(3):
        before = after(0, 0, 0)
        group.slide_along(axis)
        assert after(0, 0, 0) < before


@pytest.mark.parametrize(
    ("dim", "n"),
    [
        (2, 10),
        (5, 30),
        (50, 10),
        *(pytest.param(*size, marks=pytest.mark.slow) for size in [(3, 300), (20, 100), (200, 20)]),
    ],
)
def test_it_is_at_least_as_good_as_scipys(dim, n):
    theirs = qmc.LatinHypercube(dim, optimization="random-cd", rng=0).random(n)
    assert qmc.discrepancy(latin_hypercube(KEY, dim, n)) <= qmc.discrepancy(theirs)


def test_the_key_decides():
    first, again, other = (latin_hypercube(jax.random.key(k), 3, 60, effort=0.1) for k in (0, 0, 1))
    assert (first == again).all() and (np.unique(first, axis=0) != np.unique(other, axis=0)).any()


def test_bad_input():
    with pytest.raises(ValueError, match="kind"):
        latin_hypercube(KEY, 2, 8, kind="star")
    with pytest.raises(ValueError, match="effort"):
        latin_hypercube(KEY, 2, 8, effort=0)
    with pytest.raises(ValueError, match="n must be from 1 to 4096"):
        latin_hypercube(KEY, 1024, 5000)
    with pytest.raises(TypeError, match="key must be known"):
        jax.jit(lambda key: latin_hypercube(key, 2, 8))(KEY)
