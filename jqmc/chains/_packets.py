"""Sorting each packet of consecutive chains on its own."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jqmc.chains._argsort import FEW_KEYS, argsort, from_zero, group, monotone_bits, put, take

# A network's cost for each value grows with the packet, and the room for its key shrinks.
_LARGEST_NETWORK = 2**11
# Packets that go through the network side by side: enough for SIMD, few enough for the cache.
_LANES = 64
_LAST = np.uint32(2**32 - 1)


@functools.partial(jax.jit, static_argnames="size")
def sort_packets(column: jax.Array, order: jax.Array, size: int) -> jax.Array:
    """Rearrange each run of `size` entries of `order` so that `column` rises along it."""
    values = take(column, order)
    if size <= _LARGEST_NETWORK:
        return take(order, _argsort_small_packets(values, size))
    rising = argsort(values, passes=2)
    places = group(lax.div(rising, np.int32(size)), size, -(-len(order) // size))
    return put(take(order, rising), places)


def _argsort_small_packets(values: jax.Array, size: int) -> jax.Array:
    """Sort words that hold a value's leading bits within its packet, and then its row there."""
    n, row_bits = len(values), (size - 1).bit_length()
    packets = -(-n // size)
    lanes = min(packets, _LANES)
    blocks = -(-packets // lanes)
    keys = jnp.pad(monotone_bits(values), (0, blocks * lanes * size - n), mode="edge")
    keys = keys.reshape(blocks, lanes, size)
    starts = size * jnp.arange(blocks * lanes, dtype=jnp.int32).reshape(blocks, 1, lanes)
    rows = jnp.arange(size, dtype=jnp.int32)[:, None]

    def sort_block(keys: jax.Array, starts: jax.Array, sort: Callable[..., jax.Array]) -> jax.Array:
        keys, bits = from_zero(keys.T)
        spare = jnp.maximum(bits - (32 - row_bits), 0).astype(keys.dtype)
        words = ((keys >> spare[None]).astype(jnp.uint32) << row_bits) | rows.astype(jnp.uint32)
        words = sort(jnp.where(starts + rows < n, words, _LAST))
        return (starts + (words & (2**row_bits - 1)).astype(jnp.int32)).T

    def natively(keys: jax.Array, starts: jax.Array) -> jax.Array:
        sort = functools.partial(lax.sort, dimension=0, is_stable=False)
        return jax.vmap(functools.partial(sort_block, sort=sort))(keys, starts)

    def by_network(keys: jax.Array, starts: jax.Array) -> jax.Array:
        return lax.map(lambda block: sort_block(block[0], block[1], _bitonic_sort), (keys, starts))

    if n <= FEW_KEYS:
        return natively(keys, starts).ravel()[:n]
    return lax.platform_dependent(keys, starts, cpu=by_network, default=natively).ravel()[:n]


@sequential_vmap  # batched, its conditions would be selections
def _bitonic_sort(words: jax.Array) -> jax.Array:
    """Batcher's network down each column. In each stage, row i meets row i XOR a mask."""
    size, levels = len(words), (len(words) - 1).bit_length()
    words = jnp.pad(words, ((0, 2**levels - size), (0, 0)), constant_values=_LAST)
    masks = [
        mask
        for level in range(levels)
        for mask in (2 ** (level + 1) - 1, *(2**bit for bit in reversed(range(level))))
    ]

    # The last stage may be repeated, which changes nothing.
    pairs = np.array(masks + masks[-1:] * (len(masks) % 2), np.int32).reshape(-1, 2)

    def stage(which: int, words: jax.Array, turn: jax.Array) -> jax.Array:
        rows = jnp.arange(len(words), dtype=jnp.int32)
        partners = rows ^ jnp.asarray(pairs[:, which])[turn]
        others = words.at[partners].get(mode="promise_in_bounds", wrap_negative_indices=False)
        upper = (rows > partners)[:, None]
        return jnp.where(upper, jnp.maximum(words, others), jnp.minimum(words, others))

    def two_stages(turn: jax.Array, words: jax.Array) -> jax.Array:
        # A stage cannot work in place, so one to a turn would cost a copy; the second of two
        # writes back to the loop's array. The condition always holds. It keeps XLA from fusing
        # the two into one kernel, which would not be vectorized.
        for which in range(2):
            words = lax.cond(turn < turns, functools.partial(stage, which), _never, words, turn)
        return words

    # Chains that start from one state are in order already.
    turns = jnp.where((words[:-1] <= words[1:]).all(), np.int32(0), np.int32(len(pairs)))
    return lax.fori_loop(np.int32(0), turns, two_stages, words)[:size]


def _never(words: jax.Array, turn: jax.Array) -> jax.Array:
    """Not the identity, for which XLA would copy the words in both branches."""
    return ~words[::-1]
