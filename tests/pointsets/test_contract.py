"""What every point set promises, under every randomization that fits it.

Each pairing is compiled once, into a program that serves all its tests.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jqmc
from jqmc.pointsets._words import Words

KEYS = 512
ALPHA = 1e-6  # of each statistical check
Z = stats.norm.isf(ALPHA / 2)
DIGITAL = ("linear_scramble", "owen", "digital_shift", "permute_digits")
HALTON = ("permute_digits", "owen", "digital_shift")
NAMES = ("shift", *DIGITAL)


class Case(NamedTuple):
    make: Callable
    n: int
    fits: tuple[str, ...]  # the default first
    grids: tuple[tuple[int, ...], ...] = ()  # whose cells all hold the same number of points
    run: tuple[str, ...] | None = None  # where a wrapper needs no run with every randomization


def axes(dim, n):
    return tuple(tuple(n if i == j else 1 for i in range(dim)) for j in range(dim))


def boxes(base, dim, m):
    shapes = itertools.product(range(m + 1), repeat=dim)
    return tuple(tuple(base**k for k in shape) for shape in shapes if sum(shape) == m)


def ternary_net():
    return jqmc.digital_net([np.eye(3, dtype=int), np.eye(3, dtype=int)[::-1]], base=3)


LINEAR, OWEN, SHIFT = ("linear_scramble",), ("owen",), ("shift",)
CASES = {
    "sobol": Case(lambda: jqmc.sobol(2), 32, DIGITAL, boxes(2, 2, 5)),
    "niederreiter": Case(lambda: jqmc.niederreiter(3), 32, DIGITAL, boxes(2, 3, 4), LINEAR),
    "faure": Case(lambda: jqmc.faure(3), 27, DIGITAL, boxes(3, 3, 3)),
    "faure-7": Case(lambda: jqmc.faure(2, base=7), 49, DIGITAL, boxes(7, 2, 2), OWEN),
    "digital_net": Case(ternary_net, 27, DIGITAL, boxes(3, 2, 3), LINEAR),
    "polynomial": Case(lambda: jqmc.polynomial_lattice([1, 9], 37), 32, DIGITAL, axes(2, 32), OWEN),
    "halton": Case(lambda: jqmc.halton(3), 60, HALTON, ((4, 3, 5),)),
    "hammersley": Case(
        lambda: jqmc.hammersley(3, 36), 36, HALTON, ((36, 1, 1), (6, 2, 3)), HALTON[:1]
    ),
    "hammersley-2": Case(lambda: jqmc.hammersley(2, 32), 32, DIGITAL, boxes(2, 2, 5), LINEAR),
    "kronecker": Case(lambda: jqmc.kronecker(3), 30, SHIFT),
    "korobov": Case(lambda: jqmc.korobov(3, 31, 12), 31, SHIFT, axes(3, 31)),
    "rank1_lattice": Case(lambda: jqmc.rank1_lattice([1, 7], 32), 32, SHIFT, axes(2, 32)),
    "lattice": Case(lambda: jqmc.lattice(3), 32, SHIFT, axes(3, 32)),
    "iid": Case(lambda: jqmc.iid(3), 30, NAMES, (), SHIFT),
    "latin_hypercube": Case(lambda: jqmc.latin_hypercube(3, 30), 30, ("default",), axes(3, 30)),
    "strength-2": Case(
        lambda: jqmc.latin_hypercube(3, 25, strength=2),
        25,
        ("default",),
        (*axes(3, 25), (5, 5, 1), (5, 1, 5), (1, 5, 5)),
    ),
    "from_points": Case(lambda: jqmc.from_points(np.linspace(0, 1, 60).reshape(30, 2)), 30, SHIFT),
    "stratified": Case(lambda: jqmc.stratified((3, 2, 5)), 30, ("default",), ((3, 2, 5),)),
    "paired": Case(lambda: jqmc.stratified((5, 3), antithetic=True), 30, ("default",), ((5, 3),)),
    "baker": Case(lambda: jqmc.baker(jqmc.korobov(2, 32, 7)), 32, SHIFT, axes(2, 16)),
    "antithetic": Case(lambda: jqmc.antithetic(jqmc.sobol(2)), 32, DIGITAL, boxes(2, 2, 4), OWEN),
    "pad": Case(lambda: jqmc.pad(jqmc.sobol(1), 3), 32, DIGITAL, ((32, 1, 1),), LINEAR),
    "project": Case(
        lambda: jqmc.project(jqmc.latin_hypercube(5, 30), [4, 1]), 30, ("default",), axes(2, 30)
    ),
    "centered": Case(lambda: jqmc.centered(jqmc.korobov(2, 31, 12)), 31, SHIFT, axes(2, 31)),
    "interlace": Case(
        lambda: jqmc.interlace(jqmc.sobol(4), 2), 32, DIGITAL, ((32, 1), (2, 2)), LINEAR + OWEN
    ),
    "interlace-5": Case(
        lambda: jqmc.interlace(jqmc.faure(4), 2), 25, DIGITAL, boxes(5, 2, 2), LINEAR + OWEN
    ),
}
PAIRS = [(name, method) for name, case in CASES.items() for method in case.run or case.fits]
NEED_A_KEY = {"iid", "latin_hypercube", "strength-2", "pad", "project"}
START, BLOCK = 13, 11

every_set = pytest.mark.parametrize("name", CASES)
# The digits are the same in both modes, so most pairings run in only one of them.
every_pairing = pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(*pair, marks=[(pytest.mark.x64, pytest.mark.x32)[k % 2]] if k % 12 else [])
        for k, pair in enumerate(PAIRS)
    ],
)


class Drawn(NamedTuple):
    whole: np.ndarray  # (KEYS, n, dim)
    single: np.ndarray  # the same in float32
    blocks: np.ndarray  # (2, BLOCK, dim), for the first key: inside the set, and over its end


@functools.cache
def drawn(name, method):
    case, randomize = CASES[name], getattr(jqmc.randomize, method)
    ps = case.make()

    @jax.jit
    def program(keys, ps, starts):
        sets = jax.vmap(randomize, (0, None))(keys, ps)
        whole, single = (
            jax.vmap(functools.partial(jqmc.points, n=case.n, dtype=dtype))(sets)
            for dtype in (None, jnp.float32)
        )
        first = jax.tree.map(lambda leaf: leaf[0], sets)
        return whole, single, jax.vmap(lambda k: jqmc.points(first, BLOCK, start=k))(starts)

    starts = np.array([START, ps.size - 2], np.uint32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jqmc.BalanceWarning)
        arrays = program(jax.random.split(jax.random.key(3), KEYS), ps, starts)
    return Drawn(*map(np.asarray, arrays))


@every_pairing
@pytest.mark.slow
def test_points_lie_strictly_inside(name, method):
    u = drawn(name, method).whole
    assert u.shape == (KEYS, CASES[name].n, CASES[name].make().dim)
    assert u.min() > 0 and u.max() < 1


@every_pairing
@pytest.mark.slow
def test_each_point_is_uniform(name, method):
    for u in drawn(name, method).whole[:, [0, 1, -1]].swapaxes(0, 1).astype(float):
        assert stats.kstest(u, "uniform", axis=0).pvalue.min() > ALPHA
        cells = (u[:, 0] * 4).astype(int) * 4 + (u[:, 1] * 4).astype(int)
        assert stats.chisquare(np.bincount(cells, minlength=16)).pvalue > ALPHA


@every_pairing
def test_last_digits_are_random(name, method):
    u = drawn(name, method).whole[:, 0, 0]
    cells = np.ldexp(u, np.finfo(u.dtype).nmant).astype(np.int64)
    assert stats.chisquare(np.bincount(cells % 8, minlength=8)).pvalue > ALPHA


@every_pairing
def test_estimates_are_unbiased(name, method):
    u = drawn(name, method).whole.astype(float)
    smooth = np.exp(u.sum(axis=2)) - (math.e - 1) ** u.shape[2]
    jump = (u[..., 0] + u[..., 1] < 0.9) - 0.9**2 / 2
    for errors in (smooth.mean(axis=1), jump.mean(axis=1)):
        assert abs(errors.mean()) < Z * stats.sem(errors)


@every_pairing
def test_keys_are_independent(name, method):
    u = drawn(name, method).whole[:, 1].astype(float)
    assert len(np.unique(u, axis=0)) == KEYS
    products = 12 * (u[::2, :, None] - 0.5) * (u[1::2, None, :] - 0.5)
    assert np.abs(products.mean(axis=0)).max() < Z / math.sqrt(KEYS / 2)


@every_pairing
def test_strata_are_kept(name, method):
    u = drawn(name, method).whole.astype(float)
    for grid in CASES[name].grids:
        # Rounding may carry a point over an edge that is not a binary fraction.
        slack = np.array([2.0**-24 * k * (k & (k - 1) > 0) for k in grid])
        clear = (np.abs(u * grid - np.round(u * grid)) > slack).all(axis=(1, 2))
        cells = np.ravel_multi_index(np.moveaxis((u[clear] * grid).astype(int), 2, 0), grid)
        even = np.arange(u.shape[1]) * math.prod(grid) // u.shape[1]
        assert clear.mean() > 0.95 and (np.sort(cells, axis=1) == even).all(), grid


@every_pairing
def test_blocks_agree_and_end_in_nan(name, method):
    whole, _, (inside, end) = drawn(name, method)
    np.testing.assert_array_equal(inside, whole[0, START : START + BLOCK])
    assert ((end[:2] > 0) & (end[:2] < 1)).all() and np.isnan(end[2:]).all()


@every_pairing
def test_float32_points_are_the_same_points_rounded(name, method):
    whole, single, _ = drawn(name, method)
    assert single.dtype == np.float32
    np.testing.assert_array_equal(single, (np.floor(whole.astype(float) * 2**23) + 0.5) / 2**23)


@every_set
def test_other_pairings_are_refused_naming_those_that_fit(name):
    ps, fits = CASES[name].make(), CASES[name].fits
    for method in NAMES:
        apply = functools.partial(getattr(jqmc.randomize, method), jax.random.key(0), ps)
        if method in fits:
            assert jax.eval_shape(apply)._randomized
            continue
        with pytest.raises(ValueError, match=f"{method} does not fit") as error:
            apply()
        assert all(f"jqmc.randomize.{other}" in str(error.value) for other in fits)


@pytest.mark.x64
@every_set
def test_no_dtype_or_rank_is_promoted_silently(name):
    case = CASES[name]
    ps = case.make()
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        calls = [
            functools.partial(jqmc.sample, jax.random.key(0), randomize=getattr(jqmc.randomize, m))
            for m in case.run or case.fits
        ]
        for call in calls + [jqmc.points] * (name not in NEED_A_KEY):
            u = jax.eval_shape(functools.partial(call, n=case.n), ps)
            assert (u.shape, u.dtype) == ((case.n, ps.dim), jnp.zeros(()).dtype)


@pytest.mark.x32
@every_set
def test_the_default_is_the_first_that_fits(name):
    ps, best = CASES[name].make(), getattr(jqmc.randomize, CASES[name].fits[0])
    chosen, expected = (
        jax.make_jaxpr(f, return_shape=True)(jax.random.key(0), ps)
        for f in (jqmc.randomize.default, best)
    )
    assert str(chosen[0]) == str(expected[0])
    chex.assert_trees_all_equal_structs(chosen[1], expected[1])


@every_set
def test_requests_past_the_end_are_refused(name):
    ps = CASES[name].make()
    with pytest.raises(ValueError, match="pass the end"):
        jqmc.sample(jax.random.key(0), ps, 4, start=ps.size - 2)


@pytest.mark.parametrize("name", sorted(NEED_A_KEY))
def test_random_sets_have_no_points_without_a_key(name):
    with pytest.raises(ValueError, match="without a key"):
        jqmc.points(CASES[name].make(), CASES[name].n)


@pytest.mark.parametrize(
    ("name", "n", "start"),
    [
        ("sobol", 1000, 0),
        ("sobol", 1024, 1),
        ("lattice", 1000, 0),
        ("faure", 32, 0),
        ("faure", 27, 9),
        ("korobov", 16, 0),
        ("polynomial", 16, 0),
        ("hammersley", 16, 0),
        ("hammersley-2", 16, 0),
        ("latin_hypercube", 16, 0),
        ("strength-2", 16, 0),
        ("from_points", 16, 0),
        ("stratified", 16, 0),
        ("antithetic", 1, 0),
        ("antithetic", 24, 0),
        ("pad", 24, 0),
        ("centered", 16, 0),
    ],
)
def test_a_block_without_balance_warns_once(name, n, start):
    ps = CASES[name].make()
    with pytest.warns(jqmc.BalanceWarning) as caught:
        jax.eval_shape(lambda: jqmc.sample(jax.random.key(0), ps, n, start=start))
    assert len(caught) == 1


@pytest.mark.x32
@pytest.mark.parametrize(
    ("name", "n", "start"),
    [("sobol", 1024, 1024), ("faure", 27, 54), ("halton", 1000, 7), ("antithetic", 32, 64)],
)
def test_a_balanced_block_does_not_warn(name, n, start):
    ps = CASES[name].make()
    u = jax.eval_shape(lambda: jqmc.sample(jax.random.key(0), ps, n, start=start))
    assert u.shape == (n, ps.dim)


@pytest.mark.filterwarnings("ignore::jqmc.BalanceWarning")
@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.x32) for name in ("halton", "antithetic", "paired")),
        *(pytest.param(name, marks=pytest.mark.x64) for name in ("faure", "latin_hypercube")),
        pytest.param("from_points", marks=pytest.mark.x32),
        pytest.param("strength-2", marks=pytest.mark.x64),
    ],
)
@pytest.mark.slow
def test_the_block_loop_and_a_single_point_see_the_sampled_points(name):
    ps, n, traces = CASES[name].make(), CASES[name].n, []

    def f(u, scale):
        return jnp.exp(scale * u.sum())

    @jax.jit
    def program(key, ps, scale):
        def estimate(scale):
            return jqmc.estimate(
                key, f, ps, n, args=(scale,), replicates=2, block_size=8
            ).replicates

        traces.append(None)
        first = jax.random.split(key)[0]
        samples = jqmc.sample(first, ps, n), jqmc.sample(first, ps, 1)
        return *jax.jvp(estimate, (scale,), (1.0,)), *samples

    program(jax.random.key(0), ps, 1.0)
    means, slopes, u, one = map(np.asarray, program(jax.random.key(1), CASES[name].make(), 0.5))
    assert len(traces) == 1
    np.testing.assert_array_equal(one, u[:1])
    total = u.sum(axis=1)
    expected = np.exp(total / 2).mean(), (total * np.exp(total / 2)).mean()
    np.testing.assert_allclose((means[0], slopes[0]), expected, rtol=50 * np.finfo(u.dtype).eps)


@pytest.mark.parametrize("word", [0, 2**32 - 1])
@pytest.mark.parametrize("wrap", [jqmc.baker, jqmc.antithetic])
def test_extreme_words_stay_inside_through_wrappers(wrap, word):
    shift = Words(*np.full((2, 1), word, np.uint32))
    ps = jqmc.rank1_lattice([1], 2)
    u = jqmc.points(wrap(type(ps)(**{**vars(ps), "shift": shift})))
    slope = jax.jit(jax.vmap(jax.grad(jqmc.dist.normal)))(u[:, 0])
    assert u.min() > 0 and u.max() < 1 and np.isfinite(slope).all()
