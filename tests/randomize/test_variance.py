"""Variances: their rates, and their agreement with plain implementations and closed forms."""

import functools
import math

import jax
import numpy as np
import pytest
from scipy import stats

import jqmc
from jqmc.randomize import digital_shift, linear_scramble, owen, permute_digits

Z = 4.5  # standard errors


def samples(ps, n, keys, randomize=None):
    draw = functools.partial(jqmc.sample, ps=ps, n=n, randomize=randomize)
    return np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(5), keys)), float)


def smooth(u):
    """The product of x e^x over the coordinates, less its integral."""
    return (u * np.exp(u)).prod(axis=-1) - 1


def jump(u):
    return (u[..., 0] + u[..., 1] < 0.9) - 0.9**2 / 2


def squared_errors(f, u):
    return f(u).mean(axis=1) ** 2


def slope(runs):
    """Of the log variance against log n, for a sample (keys, n, dim) of each size."""
    variances = [squared_errors(smooth, u).mean() for u in runs]
    return np.polyfit(np.log([u.shape[1] for u in runs]), np.log(variances), 1)[0]


def assert_same_mean(ours, reference):
    error = math.hypot(stats.sem(ours), stats.sem(reference))
    assert error < 0.05 * reference.mean()  # or the comparison would say little
    assert abs(ours.mean() - reference.mean()) < Z * error


def plain_scramble(points, bases, depth, count, nested):
    """A stored uniform permutation for every node of the tree of digits, or for every level."""
    rng, result = np.random.default_rng(0), np.zeros((count, *points.shape))
    for j, base in enumerate(bases):
        cells = np.round(points[:, j] * base**depth).astype(int)
        for k in range(1, depth + 1):
            prefix, digit = np.divmod(cells // base ** (depth - k), base)
            nodes, node = np.unique(prefix * nested, return_inverse=True)
            permutations = rng.random((count, len(nodes), base)).argsort(axis=2)
            result[:, :, j] += permutations[:, node, digit] / base**k
        result[:, :, j] += rng.random((count, len(points) if nested else 1)) / base**depth
    return result


@pytest.mark.x64
@pytest.mark.parametrize(("base", "sizes"), [(2, (2**4, 2**8, 2**12)), (3, (3**2, 3**4, 3**6))])
def test_owen_in_one_dimension_has_the_variance_of_strata(base, sizes):
    # One independent point in each of n cells: the integral of f'^2, over 12 n^3.
    u = samples(jqmc.faure(1, base=base), sizes[-1], 400, owen)
    assert slope([u[:, :n] for n in sizes]) == pytest.approx(-3, abs=0.1)
    ratios = squared_errors(smooth, u) * 12 * sizes[-1] ** 3 / ((5 * math.e**2 - 1) / 4)
    assert abs(ratios.mean() - 1) < Z * stats.sem(ratios)


@pytest.mark.x64
def test_owen_falls_like_n_to_the_minus_three():
    u = samples(jqmc.sobol(2), 2**13, 128, owen)
    # The factor log n takes 0.15 off the slope.
    assert slope([u[:, : 2**m] for m in range(7, 14)]) == pytest.approx(-2.85, abs=0.15)


@pytest.mark.x64
@pytest.mark.parametrize(("base", "powers"), [(2, range(4, 11)), (3, range(2, 7))])
def test_order_two_interlacing_falls_like_n_to_the_minus_five(base, powers):
    u = samples(jqmc.interlace(jqmc.faure(2, base=base), 2), base ** powers[-1], 128, owen)
    assert slope([u[:, : base**m] for m in powers]) == pytest.approx(-4.8, abs=0.3)


@pytest.mark.x64
def test_interlacing_scrambled_matrices_interlaces_the_scrambled_points():
    def interlaced(key):
        net = linear_scramble(key, jqmc.sobol(2))
        whole = linear_scramble(key, jqmc.interlace(jqmc.sobol(2), 2))
        return jqmc.points(net, 16), jqmc.points(whole, 16)

    parts, merged = (np.asarray(u) for u in jax.jit(interlaced)(jax.random.key(0)))
    for pair, (u,) in zip(parts, merged, strict=True):
        first, second = (f"{int(x * 2**26):026b}" for x in pair)
        assert f"{int(u * 2**52):052b}" == "".join(map(str.__add__, first, second))


@pytest.mark.parametrize(
    ("dim", "sides", "antithetic"),
    [
        pytest.param(2, (8, 64), False, marks=pytest.mark.x32),
        pytest.param(3, (4, 16), False, marks=pytest.mark.x32),
        pytest.param(2, (8, 32), True, marks=pytest.mark.x64),
    ],
)
def test_strata_fall_at_their_rate(dim, sides, antithetic):
    runs = [samples(jqmc.stratified((m,) * dim, antithetic=antithetic), None, 400) for m in sides]
    assert slope(runs) == pytest.approx(-1 - (4 if antithetic else 2) / dim, abs=0.12)


@pytest.mark.x64
def test_the_bakers_map_doubles_the_order_of_a_lattice():
    lattices = [jqmc.rank1_lattice([1, a], n) for a, n in ((55, 89), (987, 1597))]
    assert slope([samples(jqmc.baker(ps), None, 200) for ps in lattices]) < -3.6


@pytest.mark.x32
@pytest.mark.parametrize(
    ("ps", "n", "bases", "depth", "randomize"),
    [
        (jqmc.sobol(3), 128, (2, 2, 2), 7, owen),
        (jqmc.faure(2, base=5), 25, (5, 5), 2, owen),
        (jqmc.halton(3), 16, (2, 3, 5), 4, owen),
        (jqmc.halton(4), 16, (2, 3, 5, 7), 4, permute_digits),
        (jqmc.faure(3), 9, (3, 3, 3), 2, permute_digits),
    ],
    ids=["sobol", "faure", "halton", "halton-permuted", "faure-permuted"],
)
@pytest.mark.slow
def test_variance_agrees_with_stored_permutations(ps, n, bases, depth, randomize):
    points = np.asarray(jqmc.points(ps, n), float)
    reference = plain_scramble(points, bases, depth, 5000, nested=randomize is owen)
    ours = samples(ps, n, 5000, randomize)
    for f in (smooth, jump):
        assert_same_mean(squared_errors(f, ours), squared_errors(f, reference))


@pytest.mark.x32
def test_the_linear_scramble_has_the_variance_of_owens_in_an_odd_base():
    points = np.asarray(jqmc.points(jqmc.faure(3), 9), float)
    reference = plain_scramble(points, (3, 3, 3), 2, 20_000, nested=True)
    ours = samples(jqmc.faure(3), 9, 20_000, linear_scramble)
    assert_same_mean(squared_errors(smooth, ours), squared_errors(smooth, reference))


@pytest.mark.x32
def test_latin_hypercube_variance_agrees_with_stored_permutations():
    rng, shape = np.random.default_rng(0), (4000, 100, 3)
    reference = (rng.random(shape).argsort(axis=1) + rng.random(shape)) / 100
    ours = samples(jqmc.latin_hypercube(3, 100), None, 4000)
    for f in (smooth, jump):
        assert_same_mean(squared_errors(f, ours), squared_errors(f, reference))


@pytest.mark.parametrize(
    ("ps", "n", "cells", "randomize", "orders"),
    [
        pytest.param(jqmc.sobol(1), 8, 8, owen, 2**7, marks=pytest.mark.x32),
        pytest.param(jqmc.project(jqmc.halton(3), [2]), 5, 5, None, 120, marks=pytest.mark.x32),
        pytest.param(jqmc.faure(1, base=5), 5, 5, digital_shift, 5, marks=pytest.mark.x64),
        pytest.param(jqmc.latin_hypercube(1, 5), 5, 5, None, 120, marks=pytest.mark.x64),
    ],
    ids=["owen", "permute_digits", "digital_shift", "latin_hypercube"],
)
def test_every_order_of_the_cells_occurs(ps, n, cells, randomize, orders):
    found = (samples(ps, n, 6000, randomize)[:, :, 0] * cells).astype(int)
    counts = np.unique(found, axis=0, return_counts=True)[1]
    assert len(counts) == orders and stats.chisquare(counts).pvalue > 1e-6
