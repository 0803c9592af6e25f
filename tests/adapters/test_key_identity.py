"""Two numbers are equal under `from_random` exactly when they are equal in the simulator."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.random import fold_in, split

import jqmc
from tests.adapters.keyed_programs import make_program, quick_jit

KEY, OTHER = random.key(0), random.key(99)
DATA = jnp.array([[0, 1, 2], [1, 0, 0], [2, 2, 1]])
SEEDS = range(*map(int, os.environ.get("JQMC_SEEDS", "6:8").split(":")))


def uniform(key, shape=()):
    return random.uniform(key, shape, jnp.float32)


def equalities(function, sources):
    """For each row of the data, which outputs are equal for all of these keys or points."""

    def flat(source, data):
        return jnp.concatenate([x.ravel() for x in jax.tree.leaves(function(source, data))])

    x = np.asarray(quick_jit(jax.vmap(jax.vmap(flat, (None, 0)), (0, None)))(sources, DATA))
    return (x[..., None] == x[..., None, :]).all(0), (x == x[0]).all(0)


def assert_same_sharing(simulate):
    f = jqmc.from_random(simulate, DATA[0])
    points = np.random.default_rng(0).random((3, f.dim))
    ours, theirs = equalities(f, points), equalities(simulate, split(KEY, 3))
    np.testing.assert_array_equal(ours[0], theirs[0], err_msg=str(f))
    np.testing.assert_array_equal(ours[1], theirs[1], err_msg=str(f))  # the constant outputs
    return f


def chain(key, _):
    key, subkey = split(key)
    return key, uniform(subkey)


def counted(key, stop):
    def turn(state):
        i, key, rows = state
        key, x = chain(key, None)
        return i + 1, key, rows.at[i].set(x)

    return lax.while_loop(lambda s: s[0] < stop, turn, (0, key, jnp.zeros(3, jnp.float32)))[2]


def by_counter(key, stop):
    rows = jnp.zeros(3, jnp.float32)
    return lax.fori_loop(0, stop, lambda i, x: x.at[i].set(uniform(fold_in(key, i))), rows)


def skipping(key, i):
    return lax.cond(i % 2 == 0, lambda: chain(key, None), lambda: (key, jnp.float32(0)))


def swapping(keys, _):
    return keys[::-1], lax.map(uniform, keys[0][None])


# Each with its dimension, which counts 3 for the seed.
CASES = {
    "one key twice": (lambda k, d: (uniform(k), uniform(k)), 1),
    "three shapes": (lambda k, d: (uniform(k), uniform(k, (2, 3)), uniform(k, (4,))), 6),
    "split is fold_in": (lambda k, d: (uniform(split(k, 5)[3]), uniform(fold_in(k, 3))), 1),
    "two splits": (lambda k, d: [jax.vmap(uniform)(split(k, n)) for n in (2, 3)], 3),
    "parent and child": (lambda k, d: (uniform(k), uniform(split(k)[0])), 2),
    "carried": (lambda k, d: (lax.scan(chain, k, length=4)[1], uniform(split(k)[1])), 4),
    "constant in a scan": (lambda k, d: lax.map(lambda _: uniform(k), jnp.arange(4)), 1),
    "repeating": (lambda k, d: lax.map(lambda i: uniform(fold_in(k, i % 2)), jnp.arange(5)), 2),
    "some turns": (lambda k, d: lax.scan(skipping, k, jnp.arange(5))[1], 3),
    "loop counter": (lambda k, d: (by_counter(k, 3), uniform(split(k)[1])), 3),
    "counted while": (lambda k, d: (counted(k, 3), uniform(split(k)[1])), 3),
    "unequal whiles": (lambda k, d: lax.map(lambda i: counted(k, i), jnp.arange(4)), 3),
    "empty scan": (lambda k, d: uniform(lax.scan(chain, k, length=0)[0]), 1),
    "while on data": (lambda k, d: (counted(k, d[0] + 1), uniform(split(k)[1])), 3),
    "bound from data": (lambda k, d: (by_counter(k, d[0]), uniform(split(k)[0])), 3),
    "folded data": (lambda k, d: (uniform(fold_in(k, d[0])), uniform(split(k)[1]), uniform(k)), 4),
    "indexed by data": (lambda k, d: [uniform(split(k, 4)[i]) for i in (d[0], 1)], 3),
    "indexed apart": (lambda k, d: (uniform(split(k, 4)[:3][d[0]]), uniform(fold_in(k, 3))), 4),
    "chosen by data": (lambda k, d: (uniform(jnp.where(d[0], k, OTHER)), uniform(k)), 3),
    "switch": (
        lambda k, d: lax.switch(d[0], [uniform, lambda k: uniform(split(k)[0]), uniform], k),
        2,
    ),
    "swapped with a fixed key": (
        lambda k, d: (lax.scan(swapping, (k, OTHER), length=3)[1], uniform(k), uniform(OTHER)),
        3,
    ),
    "beside a fixed key": (lambda k, d: (jax.vmap(uniform)(jnp.stack([k, OTHER])), uniform(k)), 3),
    "words added to": (
        lambda k, d: (uniform(random.wrap_key_data(random.key_data(k) + np.uint32(0))), uniform(k)),
        3,
    ),
    "words exchanged": (
        lambda k, d: (uniform(random.wrap_key_data(random.key_data(k)[::-1])), uniform(k)),
        3,
    ),
    "words are bits": (
        lambda k, d: (random.bits(k, (), "uint32"), jnp.bitwise_xor(*random.key_data(split(k)[0]))),
        3,
    ),
    "seeded by a draw": (lambda k, d: uniform(random.key(random.bits(k, (), "uint32"))), 4),
}


@pytest.mark.x32
@pytest.mark.parametrize("name", CASES)
def test_sharing_and_dimension(name):
    simulate, dim = CASES[name]
    assert assert_same_sharing(simulate).dim == dim


@pytest.mark.x64
def test_wide_bits_are_the_words_of_children():
    def simulate(key, _):
        bits = random.bits(key, (), "uint64")
        child = random.wrap_key_data(jnp.stack([bits >> 32, bits]).astype(jnp.uint32))
        return uniform(child), uniform(split(key)[0])

    assert_same_sharing(simulate)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("name", "dim"), [("three shapes", 3), ("split is fold_in", 3), ("carried", 4)]
)
def test_the_older_threefry(name, dim):
    with jax.threefry_partitionable(False):
        assert assert_same_sharing(CASES[name][0]).dim == dim


@pytest.mark.x64
def test_a_scan_too_long_to_follow_keeps_its_law():
    def simulate(key, _):
        first, second = split(key)

        def turn(key, _):
            key, x = chain(key, None)
            return key, (x, uniform(second))

        xs, ys = lax.scan(turn, first, length=40_000)[1]
        return xs[:2], ys[:2], chain(first, None)[1], uniform(second)

    assert assert_same_sharing(simulate).dim == 4


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_random_programs(seed):
    assert_same_sharing(make_program(seed))
