"""The accuracies that the docs state, against exact arithmetic and plain formulas."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy.stats import qmc

import jqmc
from jqmc import quality
from tests.units import DTYPE, EPS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("n", "multiplier", "floor"),
    [
        pytest.param(1597, 987, 3e-12, marks=pytest.mark.x32),
        pytest.param(17711, 10946, 2e-16, marks=pytest.mark.x64),
    ],
)
def test_p_alpha_is_right_above_its_floor_and_never_wrong_below(n, multiplier, floor):
    k = (np.outer([1, multiplier], np.arange(n)) % n).astype(object)
    kernel = (n**4 - 30 * (k * (n - k)) ** 2) * Fraction(1, 30 * n**4)
    single, pair = float(kernel[0].sum() / n), float(kernel.prod(axis=0).sum() / n)
    weights = (10 ** np.random.default_rng(0).uniform(-4, 0.5, (50, 2))).astype(DTYPE)
    slopes = weights.astype(float) * (2 * math.pi) ** 4 / 24
    exact = single * slopes.sum(axis=1) + pair * slopes.prod(axis=1)
    ps = jqmc.rank1_lattice([1, multiplier], n)
    found = np.asarray(jax.lax.map(lambda w: quality.p_alpha(ps, weights=w, alpha=4), weights))
    refused = np.isnan(found)
    assert 0 < refused.sum() < 50 and (exact < floor * weights.sum(axis=1))[refused].all()
    np.testing.assert_allclose(found[~refused], exact[~refused], rtol=0.01)


@pytest.mark.x32
def test_star_bounds_enclose_the_value_as_closely_as_stated():
    def star(x):
        edges = [np.append(np.unique(column), 1) for column in x.T]
        share = np.zeros([len(each) + 1 for each in edges])
        np.add.at(share, tuple(map(np.searchsorted, edges, x.T, ["right"] * 3)), 1 / len(x))
        share, volume = share.cumsum(0).cumsum(1).cumsum(2), math.prod(np.ix_(*edges))
        return max((share[1:, 1:, 1:] - volume).max(), (volume - share[:-1, :-1, :-1]).max())

    random = np.random.default_rng(0).random((3, 64, 3))
    nets = [qmc.Sobol(3, rng=seed).random(64) for seed in range(3)]
    sets = np.concatenate([random, nets, random**4, np.round(5 * random) / 5]).astype(DTYPE)
    low, high = jax.lax.map(lambda x: quality.star_discrepancy_bounds(x, cells=16**3), sets)
    exact = np.array([star(x.astype(float)) for x in sets])
    assert (low <= exact + EPS).all() and (exact <= high).all() and (high < exact + 3 / 15).all()


@pytest.mark.x32
def test_the_gradient_of_a_discrepancy():
    n, slope = 1024, jax.jit(jax.grad(quality.discrepancy))
    lattice = (np.outer(np.arange(n), [1, 433]) / n + [0.3, 0.6]) % 1
    for points in np.array([lattice, qmc.Sobol(2, rng=0).random(n)], DTYPE):
        c = points.astype(float) - 0.5
        a, b = c[:, None], c[None]
        pairs, singles = 1 + (abs(a) + abs(b) - abs(a - b)) / 2, 1 + (abs(c) - c * c) / 2
        value = np.sqrt((13 / 12) ** 2 - 2 * singles.prod(1).mean() + pairs.prod(2).mean())
        by_pairs = (pairs[..., ::-1] * (np.sign(a) - np.sign(a - b)) / 2).mean(axis=1)
        exact = (by_pairs - singles[:, ::-1] * (np.sign(c) / 2 - c)) / n / value
        assert abs(slope(points) - exact).max() < 3 * n * EPS * abs(exact).max()
