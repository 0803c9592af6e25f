"""Randomizations that only fill in a set's own fields. Each draws its random bits in one call."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jqmc.pointsets._arithmetic import below
from jqmc.pointsets._given import GivenPoints
from jqmc.pointsets._halton import Halton
from jqmc.pointsets._hypercube import ArrayShuffles, OrthogonalHypercube
from jqmc.pointsets._iid import Independent
from jqmc.pointsets._kronecker import Kronecker
from jqmc.pointsets._lattice import Lattice
from jqmc.pointsets._prime_net import PrimeNet, max_rows
from jqmc.pointsets._strata import LatinHypercube, Shuffle, Stratified
from jqmc.pointsets._words import Words, random_words

Shifted = Lattice | Kronecker | GivenPoints


def shift_modulo_one(key: jax.Array, ps: Shifted) -> Shifted:
    return dataclasses.replace(ps, shift=random_words(key, (ps.dim,)))


def draw_independent(key: jax.Array, ps: Independent) -> Independent:
    return dataclasses.replace(ps, seed=random_words(key, ()))


def draw_strata(key: jax.Array, ps: Stratified) -> Stratified:
    noise = random_words(key, (ps.dim + 1,))
    turns = below(noise.map(lambda half: half[1:]), np.array(ps.shape, np.uint32))
    return dataclasses.replace(ps, seed=noise.map(lambda half: half[0]), turns=turns)


def draw_hypercube(key: jax.Array, ps: LatinHypercube) -> LatinHypercube:
    noise = random_words(key, (_shuffle_rows(ps.n) + 1, ps.dim))
    shuffle = _shuffle(noise.map(lambda half: half[:-1]), ps.n)
    return dataclasses.replace(ps, seed=noise.map(lambda half: half[-1, 0]), shuffle=shuffle)


def draw_orthogonal_hypercube(key: jax.Array, ps: OrthogonalHypercube) -> OrthogonalHypercube:
    noise = random_words(key, (_shuffle_rows(ps.n) + 1, 2 * ps.dim + 1))
    shuffles = ArrayShuffles(
        rows=_shuffle(noise.map(lambda half: half[:-1, :1]), ps.n),
        digits=_shuffle(noise.map(lambda half: half[:-1, 1:]), ps.levels),
        seed=noise.map(lambda half: half[-1, 1]),
    )
    return dataclasses.replace(ps, seed=noise.map(lambda half: half[-1, 0]), shuffle=shuffles)


def _shuffle_rows(n: int) -> int:
    """The random words in one coordinate's shuffle: a turn, and a pivot and a coin for a round."""
    # After r rounds two points stay related in two coordinates with probability 4^-r, which
    # changes the variance by a fraction of about n / 4^r.
    return 1 + 2 * 4 * (3 + n.bit_length() // 10)


def _shuffle(noise: Words, count: int) -> Shuffle:
    rounds = len(noise.high) // 2
    cells = below(noise.map(lambda half: half[: rounds + 1]), np.uint32(count))
    return Shuffle(cells[1:], noise.map(lambda half: half[rounds + 1 :]), cells[0])


def seed_halton(key: jax.Array, ps: Halton, *, permuted: bool) -> Halton:
    seeds = random_words(key, (len(ps.radix.weights.high) + 1, ps.dim))
    return dataclasses.replace(ps, seeds=seeds, permuted=permuted)


def shift_prime_net(key: jax.Array, net: PrimeNet) -> PrimeNet:
    rows = max_rows(net.base) + 1
    matrices = jnp.pad(net.matrices, ((0, 0), (0, rows - net.matrices.shape[1]), (0, 0)))
    shift = below(random_words(key, (net.dim, rows)), np.uint32(net.base))
    return dataclasses.replace(net, matrices=matrices, shift=shift)


def scramble_prime_net(key: jax.Array, net: PrimeNet) -> PrimeNet:
    base, rows, given = np.uint32(net.base), max_rows(net.base) + 1, net.matrices.shape[1]
    # The last column is the shift. Diagonal entries are drawn from 1 to base - 1.
    diagonal, free = np.zeros((2, 1, rows, given + 1), np.uint32)
    diagonal[0, :, :-1], free[0, :, :-1] = np.eye(rows, given), np.tri(rows, given)
    free[0, :, -1] = 1
    noise = random_words(key, (net.dim, rows, given + 1))
    drawn = (below(noise, base - diagonal) + diagonal) * free
    products = drawn[:, :, :-1, None] * net.matrices[:, None, :, :] % base
    matrices = products.sum(axis=2, dtype=jnp.uint32) % base
    return dataclasses.replace(net, matrices=matrices, shift=drawn[:, :, -1])
