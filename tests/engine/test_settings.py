"""The contract under JAX's debugging and strictness settings, and for every kind of key."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jqmc

pytestmark = pytest.mark.x32

PS, N = jqmc.sobol(3), 64


def plain(key, f, params, replicates, randomize=None):
    def one(key):
        u = jqmc.sample(key, PS, N, randomize=randomize)
        return jax.vmap(f, (0, None))(u, params).astype(float).mean(0)

    return jnp.stack([one(key) for key in jax.random.split(key, replicates)])


def kinked(u, p):
    return jax.nn.relu(jnp.sin(p).sum() * u[0] - u[1])


def agree_under(setting, f, params, replicates=2, rtol=1e-5):
    def ours(params):
        options = {"replicates": replicates, "block_size": 16}
        return jqmc.estimate(jax.random.key(0), f, PS, N, args=(params,), **options).value

    expected = jax.jit(
        jax.value_and_grad(lambda p: plain(jax.random.key(0), f, p, replicates).mean())
    )
    with setting:
        found = jax.value_and_grad(ours)(params)
    chex.assert_trees_all_equal_dtypes(found, expected(params))
    as_floats = jax.tree.map(lambda x: np.asarray(x, float), (found, expected(params)))
    chex.assert_trees_all_close(*as_floats, rtol=rtol)


@pytest.mark.parametrize("size", [1, 8])
def test_debug_nans_with_one_replicate(size):
    agree_under(jax.debug_nans(True), kinked, jnp.ones(size), replicates=1)


def test_debug_nans_lets_an_estimate_of_one_replicate_return():
    def f(u):
        return jax.scipy.stats.norm.cdf(jqmc.dist.normal(u[0]))

    assert np.isnan(jqmc.estimate(jax.random.key(0), f, PS, N, replicates=1).stderr)
    with jax.debug_nans(True):
        result = jqmc.estimate(jax.random.key(0), f, PS, N, replicates=1)
        assert abs(result.value - 0.5) < 1 / N
    assert result.stderr == np.inf


@pytest.mark.parametrize("size", [1, 8])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_strict_promotion_with_short_floats(size, dtype):
    def f(u, w):
        return jax.nn.relu(u[0].astype(dtype) * w).sum()

    agree_under(jax.numpy_dtype_promotion("strict"), f, jnp.ones(size, dtype), rtol=0.03)


@pytest.mark.parametrize("size", [1, 8])
def test_key_reuse_checks(size):
    def f(u, p):
        return kinked(u, p) * jax.random.uniform(jax.random.fold_in(jax.random.key(1), u[2] > 0.5))

    agree_under(jax.debug_key_reuse(True), f, jnp.ones(size))


def line(u, p):
    return p * u[0]


def walk(x, u, j):
    return x + u[0]


CHAIN = jqmc.chains.Chain(0.0, walk, dim=1, steps=2)
CALLS = {
    "sample": lambda key: jqmc.sample(key, jqmc.pad(jqmc.halton(2), 3), 4),
    "sensitivities": lambda key: jqmc.sensitivities(key, kinked, PS, N, params=jnp.ones(8)),
    "log": lambda key: jqmc.estimate_log(key, jnp.sum, PS, N),
    "cdf": lambda key: jqmc.estimate_cdf(key, jnp.sum, PS, N, at=1.0),
    "indices": lambda key: jqmc.sobol_indices(key, jnp.sum, jqmc.sobol(4), N),
    "tolerance": lambda key: jqmc.estimate_to_tolerance(key, jnp.sum, PS, atol=1, initial_n=N),
    "convergence": lambda key: jqmc.convergence(key, jnp.sum, PS, [16, 32], replicates=4),
    "matched": lambda key: jqmc.variance.estimate_matched(key, jnp.sum, PS, N),
    "stratified": lambda key: jqmc.variance.estimate_stratified(
        key, jnp.sum, PS, N, edges=[0, 0.5, 1], allocation="optimal"
    ),
    "check": lambda key: jqmc.variance.check_gradient(key, line, PS, N, params=1.0),
    "minimize": lambda key: jqmc.optimize.minimize(
        key, line, PS, N, params=1.0, optimizer=optax.sgd(0.1), steps=2
    ),
    "chains": lambda key: jqmc.chains.estimate(key, CHAIN, jnp.square, N, replicates=2),
    "filter": lambda key: jqmc.chains.particle_filter(key, CHAIN, lambda x, j: -x, N, replicates=2),
    "splitting": lambda key: jqmc.chains.splitting(
        key, CHAIN, abs, N, levels=[0.5, 1], replicates=2
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_every_estimator_passes_the_key_reuse_checks(name):
    results = []
    for setting in (jax.debug_key_reuse(True), contextlib.nullcontext()):
        with setting:
            results.append(CALLS[name](jax.random.key(0)))
    chex.assert_trees_all_close(*results, rtol=1e-5, atol=1e-6)


def shift_by_own_draw(key, ps):
    seed = jax.random.bits(key, (2,), jnp.uint32)
    return jqmc.randomize.digital_shift(jax.random.wrap_key_data(seed), ps)


@pytest.mark.parametrize("randomize", [None, shift_by_own_draw])
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key_give_the_points_of_sample(kind, randomize):
    key = jax.random.key(0, impl=kind)
    expected = plain(key, kinked, 1.0, 4, randomize)
    for block_size in (None, 16):
        options = {"replicates": 4, "randomize": randomize, "block_size": block_size}
        result = jqmc.estimate(key, kinked, PS, N, args=(1.0,), **options)
        np.testing.assert_allclose(result.replicates, expected, rtol=1e-5)
