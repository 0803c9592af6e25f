"""Keys that give the same numbers under `jax.vmap` as one at a time.

JAX's `rbg` and `unsafe_rbg` keys do not: a batch of them draws all its bits from the first key,
and `unsafe_rbg` splits that way too. So the library draws only from keys that it derives here.
"""

import functools

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap


def as_threefry(key: jax.Array) -> jax.Array:
    """One typed key as a Threefry key, JAX's default kind. Any other kind is hashed whole."""
    if _is_threefry(key):
        return key
    words = jax.random.key_data(key).ravel()
    seed = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, words[2:], seed)


def replicate_keys(key: jax.Array, count: int) -> jax.Array:
    """The keys that `sample` draws from when it is given those of `jax.random.split`."""
    keys = split_key(key, count)
    return keys if _is_threefry(key) else jax.vmap(as_threefry)(keys)


def split_key(key: jax.Array, count: int) -> jax.Array:
    """What `jax.random.split(key, count)` gives outside `vmap`."""
    if _is_threefry(key):
        return jax.random.split(key, count)
    kind = jax.random.key_impl(key)

    @sequential_vmap
    def split(words: jax.Array) -> jax.Array:
        key = jax.random.wrap_key_data(words, impl=kind)
        return jax.random.key_data(jax.random.split(key, count))

    return jax.random.wrap_key_data(split(jax.random.key_data(key)), impl=kind)


def _is_threefry(key: jax.Array) -> bool:
    return jax.random.key_impl(key) == "threefry2x32"
