"""Every kind of key gives the same numbers under vmap as one key at a time."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc import chains, randomize
from jqmc._jax import trace
from jqmc._keys import as_threefry, replicate_keys
from jqmc.models import gas

pytestmark = pytest.mark.x32

WALK = chains.Chain(0.0, lambda x, u, j: x + u[0], dim=1, steps=2)


def collide(key):
    start = gas.maxwellian(jax.random.key(0), jqmc.iid(3), 8)
    return gas.simulate(key, start, dt=0.1, steps=1, knudsen=0.5).particles.velocity


DRAWS = {
    "sample": lambda key: jqmc.sample(key, jqmc.sobol(2), 4),
    "padded": lambda key: jqmc.points(randomize.shift(key, jqmc.pad(jqmc.lattice(1), 2)), 4),
    "own": lambda key: jqmc.sample(
        key, jqmc.iid(1), 4, randomize=lambda key, ps: randomize.shift(jax.random.split(key)[1], ps)
    ),
}
SIMULATIONS = {
    "chains": lambda key: chains.estimate(key, WALK, jnp.sin, 4),
    "estimate": lambda key: jqmc.estimate_function(key, jnp.sum, jqmc.iid(1), 4, function=jnp.exp),
    "paths": lambda key: chains.simulate(key, WALK, 4),
    "gas": collide,
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_does_not_depend_on_the_other_keys_of_a_batch(name):
    draw = jax.jit(jax.vmap(DRAWS[name]))
    keys = jax.random.split(jax.random.key(1, impl="unsafe_rbg"))
    chex.assert_trees_all_equal(draw(keys), draw(keys[::-1])[::-1])


@pytest.mark.parametrize("name", SIMULATIONS)
def test_simulations_draw_from_threefry_keys_alone(name):
    graph, _, _ = trace(SIMULATIONS[name], jax.random.key(1, impl="unsafe_rbg"))
    draws = ("random_bits", "random_fold_in")
    kinds = {g.types[step.inputs[0]].dtype for g, step in graph.walk() if step.name in draws}
    assert kinds == {jax.random.key(0).dtype}


@pytest.mark.parametrize(
    "run",
    [
        lambda key, ps: jqmc.estimate(key, jnp.sum, ps, 4),
        lambda key, ps: jqmc.convergence(key, jnp.sum, ps, [2, 4]),
        lambda key, ps: jqmc.estimate_multilevel(key, [jnp.sum] * 2, [ps] * 2, atol=1.0),
        lambda key, ps: jqmc.variance.estimate_stratified(key, jnp.sum, ps, 4, edges=[0, 0.5, 1]),
    ],
)
def test_estimators_split_a_batch_of_keys_one_by_one(run):
    keys = jax.random.split(jax.random.key(1, impl="unsafe_rbg"), 7)
    graph, _, _ = trace(jax.vmap(lambda key: run(key, jqmc.iid(1))), keys)
    split = [g.types[step.inputs[0]] for g, step in graph.walk() if step.name == "random_split"]
    assert {each.shape for each in split if each.dtype == keys.dtype} == {()}


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_replicates_have_the_keys_that_a_user_would_split(kind):
    keys = jax.random.split(jax.random.key(1, impl=kind))
    found = jax.jit(jax.vmap(lambda key: replicate_keys(key, 3)))(keys)
    assert found[1, 2] == jax.jit(as_threefry)(jax.random.split(keys[1], 3)[2])


def test_every_word_of_a_key_counts_and_threefry_keys_are_left_alone():
    keys = jax.random.wrap_key_data(np.eye(5, 4, dtype=np.uint32), impl="rbg")
    assert len(np.unique(jax.random.key_data(jax.jit(jax.vmap(as_threefry))(keys)), axis=0)) == 5
    key = jax.random.key(1)
    assert as_threefry(key) is key
    assert (replicate_keys(key, 3) == jax.random.split(key, 3)).all()
