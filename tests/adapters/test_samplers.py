"""Every sampler of `jax.random` has the law under `from_random` that it has with a key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import stats

import jqmc
from tests.adapters.keyed_programs import quick_jit

KEY, N = random.key(0), 2**14
LEVEL = 1e-5  # of each test; there are about 300
P = np.array([0.2, 0.5, 0.3], np.float32)

BY_INVERSION = {
    "bernoulli": lambda k: random.bernoulli(k, 0.3, (2,)),
    "bernoulli high": lambda k: random.bernoulli(k, 0.3, mode="high"),
    "categorical": lambda k: random.categorical(k, np.log(P)),
    "categorical distinct": lambda k: random.categorical(k, np.log(P), shape=(2,), replace=False),
    "cauchy": random.cauchy,
    "choice": lambda k: random.choice(k, 7, (2,)),
    "choice weighted": lambda k: random.choice(k, 3, p=P),
    "double_sided_maxwell": lambda k: random.double_sided_maxwell(k, 1.0, 2.0),
    "exponential": random.exponential,
    "geometric": lambda k: random.geometric(k, 0.2),
    "gumbel": random.gumbel,
    "gumbel high": lambda k: random.gumbel(k, mode="high"),
    "laplace": random.laplace,
    "logistic": random.logistic,
    "lognormal": lambda k: random.lognormal(k, 0.5),
    "maxwell": random.maxwell,
    "multivariate_normal": lambda k: random.multivariate_normal(k, P, np.eye(3) + 0.5),
    "normal": lambda k: random.normal(k, (2,)),
    "normal complex": lambda k: random.normal(k, (), complex).imag,
    "normal float32": lambda k: random.normal(k, (), jnp.float32),
    "normal bfloat16": lambda k: random.normal(k, (), jnp.bfloat16),
    "orthogonal": lambda k: random.orthogonal(k, 2),
    "pareto": lambda k: random.pareto(k, 3.0),
    "rademacher": lambda k: random.rademacher(k, (2,)),
    "randint": lambda k: random.randint(k, (2,), -2, jnp.array([4, 9])),
    "rayleigh": lambda k: random.rayleigh(k, 2.0),
    "triangular": lambda k: random.triangular(k, 0.0, 1.0, 3.0),
    "truncated_normal": lambda k: random.truncated_normal(k, -1.0, 2.0),
    "uniform": lambda k: random.uniform(k, (2,), minval=-1.0, maxval=3.0),
    "uniform float16": lambda k: random.uniform(k, (), jnp.float16),
    "wald": lambda k: random.wald(k, 2.0),
    "weibull_min": lambda k: random.weibull_min(k, 2.0, 1.5),
}
WITH_A_SEED = {
    "ball": lambda k: random.ball(k, 2),
    "beta": lambda k: random.beta(k, 0.5, 2.0),
    "binomial": lambda k: random.binomial(k, jnp.array([8.0, 200.0]), 0.3),
    "bits": lambda k: random.bits(k) // jnp.array([1, 2**8, 2**24], "uint32") % 256,
    "chisquare": lambda k: random.chisquare(k, 3.0),
    "choice distinct": lambda k: random.choice(k, 5, (2,), replace=False),
    "dirichlet": lambda k: random.dirichlet(k, 4 * P),
    "f": lambda k: random.f(k, 3.0, 7.0),
    "gamma": lambda k: random.gamma(k, jnp.array([0.3, 4.0])),
    "generalized_normal": lambda k: random.generalized_normal(k, 1.5),
    "loggamma": lambda k: random.loggamma(k, 0.1),
    "multinomial": lambda k: random.multinomial(k, 10.0, P),
    "permutation": lambda k: random.permutation(k, 3),
    "poisson": lambda k: random.poisson(k, jnp.array([2.0, 40.0])),
    "randint wide": lambda k: random.randint(k, (2,), 0, jnp.array([1000, 3 * 2**29]), "int32"),
    "t": lambda k: random.t(k, 4.0),
}
ONE_KEY = {
    "uniform and normal": lambda k: [random.uniform(k), random.normal(k), random.exponential(k)],
    "two widths": lambda k: [random.uniform(k, (), dtype) for dtype in (float, jnp.float16)],
    "two ranges": lambda k: [random.randint(k, (), 0, 2), random.randint(k, (), 0, 4)],
    "one range": lambda k: [random.randint(k, (), 0, 100), random.randint(k, (2,), 0, 100)[0]],
    "bits and uniform": lambda k: [random.bits(k) // 2**20, random.uniform(k)],
    "integer and its parts": lambda k: [
        random.randint(k, (), 0, 4),
        random.bits(random.split(k)[1]) % 4,
    ],
    "gamma and its parts": lambda k: [
        random.gamma(k, 0.05),
        random.uniform(random.split(random.split(k, 1)[0])[1]),
    ],
    "seed and coordinates": lambda k: [
        random.uniform(random.fold_in(k, 0)),
        random.poisson(random.fold_in(k, 1), 3.0),
    ],
}
QUICK = {"normal", "randint", "randint wide", "bits", "uniform and normal", "two ranges"}


def cases(samplers):
    """Each runs with x64 on in the slow tier, and a few with x64 off in the fast one."""
    slow = [pytest.param(name, marks=[pytest.mark.slow, pytest.mark.x64]) for name in samplers]
    quick = QUICK.intersection(samplers)
    return slow + [pytest.param(name, marks=pytest.mark.x32) for name in sorted(quick)]


def assert_same_law(sampler):
    """Compare each output, and the sum and difference of the ranks of the first two."""

    def simulate(key):
        return jnp.concatenate([x.ravel().astype(float) for x in jax.tree.leaves(sampler(key))])

    f = jqmc.from_random(simulate)
    ours = quick_jit(jax.vmap(f))(np.random.default_rng(0).random((N, f.dim)))
    both = np.concatenate([ours, quick_jit(jax.vmap(simulate))(random.split(KEY, N))])
    assert np.isfinite(both).all()
    ranks = stats.rankdata(both.astype(np.float32), axis=0).T
    pairs = [ranks[0] + ranks[1], ranks[0] - ranks[1]] if len(ranks) > 1 else []
    for column in (*ranks, *pairs):
        assert stats.ks_2samp(column[:N], column[N:], method="asymp").pvalue > LEVEL, f
    return f


def test_no_sampler_is_left_out():
    covered = {name.split()[0] for name in BY_INVERSION | WITH_A_SEED}
    plumbing = {"clone", "fold_in", "split", "random_gamma_p"}
    public = {name for name in dir(random) if name[0] != "_" and "key" not in name.lower()}
    assert public - plumbing == covered


@pytest.mark.parametrize("name", cases(BY_INVERSION))
def test_samplers_that_need_coordinates_alone(name):
    assert "pseudo-random" not in str(assert_same_law(BY_INVERSION[name]))


@pytest.mark.parametrize("name", cases(WITH_A_SEED))
def test_samplers_that_need_a_seed(name):
    assert "seed" in str(assert_same_law(WITH_A_SEED[name]))


@pytest.mark.parametrize("name", cases(ONE_KEY))
def test_the_joint_law_of_unlike_draws(name):
    assert_same_law(ONE_KEY[name])


def stratified(n, dim):
    """Random points, with one in each of n equal parts of the first coordinate."""
    u = np.random.default_rng(0).random((n, dim))
    u[:, 0] = (np.arange(n) + np.floor(64 * u[:, 0]) / 64) / n  # exact in float32
    return u


@pytest.mark.parametrize("span", [6, 32, 33, 1000, 2**16])
def test_integers_are_stratified(span):
    f = jqmc.from_random(lambda key: random.randint(key, (), 0, span))
    u = stratified(2**16, f.dim)
    counts = np.bincount(quick_jit(jax.vmap(f))(u), minlength=span)
    assert len(counts) == span
    assert np.abs(counts - 2**16 / span).max() < 2


@pytest.mark.x32
def test_a_range_that_is_only_known_later():
    f = jqmc.from_random(lambda key, n: random.randint(key, (), 0, n, "int32"), 6)
    u = stratified(N, f.dim)
    draw = quick_jit(jax.vmap(f, (0, None)))
    assert np.ptp(np.bincount(draw(u, 10))) <= 3
    assert np.all(draw(u, 0) == 0)
    # The last digits of a large integer are no coordinate's.
    assert stats.chisquare(np.bincount(draw(u, 2**30) % 64)).pvalue > LEVEL


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_the_corners_of_the_cube_give_finite_draws(dtype):
    def simulate(key):
        samplers = (random.uniform, random.normal, random.exponential, random.gumbel)
        drawn = [sampler(key, (), dtype) for sampler in samplers]
        return jnp.stack([*drawn, jnp.log(drawn[0]), random.rayleigh(key, 1.0, (), dtype)])

    low, high = np.asarray(quick_jit(jax.vmap(jqmc.from_random(simulate)))(np.array([[0.0], [1]])))
    assert low[0] == jnp.finfo(low.dtype).eps / 2
    assert high[0] == 1 - jnp.finfo(high.dtype).eps
    assert np.isfinite([low, high]).all()


def test_a_normal_is_accurate_in_both_tails():
    info = np.finfo(jnp.result_type(float))
    u = np.array([1e-30, info.epsneg, 0.5 + info.eps, 1 - info.epsneg], info.dtype)
    z = quick_jit(jqmc.from_random(lambda key: random.normal(key, (4,))))(u)
    np.testing.assert_allclose(z, stats.norm.ppf(u.astype(float)), rtol=max(5 * info.eps, 1e-13))
    assert z[1] == -z[3]


@pytest.mark.x32
def test_a_second_uniform_refines_the_first():
    # Below 2^-23, the event needs the first uniform to be exactly 0.
    def simulate(key):
        return random.bernoulli(key, 2.0**-25, mode="high"), random.gumbel(key, mode="high")

    u = np.array([[2.0**-24, 0.2], [2.0**-24, 0.3]])
    event, gumbel = quick_jit(jax.vmap(jqmc.from_random(simulate)))(u)
    assert event.tolist() == [True, False]
    np.testing.assert_allclose(gumbel, -np.log(2.0**-23 * u[:, 1]), rtol=1e-6)


@pytest.mark.x32
def test_the_seed_has_64_bits():
    f = jqmc.from_random(random.key_data)
    u = np.random.default_rng(0).random((N, f.dim), np.float32)
    bits = np.unpackbits(np.asarray(quick_jit(jax.vmap(f))(u)).view(np.uint8), axis=1) * 2.0 - 1
    moments = np.c_[bits, np.ones(N)].T @ np.c_[bits, np.ones(N)] / N
    assert np.abs(moments - np.eye(65)).max() < 5.5 / N**0.5
