"""The points of a run, made one block at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._arrays import stored
from jqmc._jax import hoist, like, vary_over, varying_axes
from jqmc.pointsets._base import PointSet


class Sample(NamedTuple):
    """Which points to take: for each key, the first `n` of `randomize(key, ps)`.

    A run whose length is found as it goes takes `count` stretches of `n` points instead, from
    stretch number `first` on. Those two may be traced.
    """

    ps: PointSet
    n: int
    dtype: np.dtype
    keys: jax.Array | None = None  # Threefry keys. None takes `ps` as it stands, as one replicate
    randomize: Callable[[jax.Array, PointSet], PointSet] | None = None
    first: Any = None
    count: Any = None


class Seeds(NamedTuple):
    """The arrays that a `PointMaker` makes its points from. They have no derivative."""

    keys: Any  # the keys' raw data, a row for each replicate
    ps: Any
    constants: Any  # what the randomization closes over
    first: Any
    count: Any  # None for one stretch. 0 turns the loop off at run time
    device: Any = None  # this device's number in the mesh, if the run is spread over one


@dataclasses.dataclass(frozen=True)
class PointMaker:
    """What is known about the points at trace time, and the functions that make them."""

    outline: PointSet  # the set with types in place of its arrays
    n: int
    dtype: np.dtype
    replicates: int
    randomize: Callable[..., PointSet]  # (constants, a key's data, ps)
    members: int = 1
    batches: tuple[Seeds, ...] = ()  # the `in_axes` of each `vmap` over the seeds, inmost first

    @property
    def bytes_per_point(self) -> int:
        return self.outline.dim * self.dtype.itemsize

    def prepare(self, seeds: Seeds, number: Any, group: int, length: int, store: bool) -> Any:
        """Randomize the replicates of group `number`, and make the tables that tiles share.

        Unless a loop over tiles lies between, XLA would make the tables again wherever they are
        read. `store` prevents that.
        """

        def one(seeds: Seeds, key: jax.Array) -> Any:
            own = self.randomize(seeds.constants, key, seeds.ps)
            tables = own._tables(length)
            return own, jax.tree.map(stored, tables) if store else tables

        def several(seeds: Seeds) -> Any:
            keys = lax.dynamic_slice_in_dim(seeds.keys, number * group, group)
            each = functools.partial(one, seeds)
            if group == 1:  # not mapped: the reshape would cost XLA its best fusion
                return each(keys[0]), seeds.first
            return jax.vmap(each)(keys), seeds.first

        return self._batched(several)(seeds)

    def block(
        self, prepared: Any, stretch: Any, tile: Any, group: int, length: int, size: int
    ) -> jax.Array:
        """`size` points of each replicate, from this tile of a stretch on: (dim, group * size)."""

        def one(own: PointSet, tables: Any, first: Any) -> jax.Array:
            start = np.uint32(0) if first is None else (first + stretch) * np.uint32(self.n)
            aligned = first is None or self.n % length == 0
            number, count = start // np.uint32(length) + tile, -(-size // length) + (not aligned)
            if count == 1:
                return own._tile(tables, number, length, self.dtype)[:, :size]
            numbers = number + jnp.arange(count, dtype=jnp.uint32)
            tiles = jax.vmap(lambda k: own._tile(tables, k, length, self.dtype), out_axes=1)(
                numbers
            )
            skipped = 0 if aligned else (start % np.uint32(length)).astype(jnp.int32)
            return lax.dynamic_slice_in_dim(tiles.reshape(own.dim, -1), skipped, size, axis=1)

        def several(prepared: Any) -> jax.Array:
            (own, tables), first = prepared
            if group == 1:
                return one(own, tables, first)
            each = jax.vmap(one, (0, 0, None), 1)(own, tables, first)
            return each.reshape(self.outline.dim, group * size)

        for _ in self.batches:
            several = jax.vmap(several)
        return several(prepared)

    def stand_in(self, seeds: Seeds, size: int) -> jax.Array:
        """An array with the type of a block of one replicate, which is quick to trace."""
        shape, axes = (self.outline.dim, size), varying_axes(seeds)
        return self._batched(lambda _: vary_over(axes, jnp.zeros(shape, self.dtype)))(seeds)

    def _batched(self, function: Callable[[Seeds], Any]) -> Callable[[Seeds], Any]:
        for axes in self.batches:
            function = jax.vmap(function, (axes._replace(count=None),))
        return function


def split_sample(sample: Sample) -> tuple[PointMaker, Seeds]:
    """The part of a sample that is known at trace time, and its arrays."""
    ps, keys = sample.ps._first(sample.n) if sample.first is None else sample.ps, sample.keys
    data = jnp.zeros((1, 2), jnp.uint32) if keys is None else jax.random.key_data(keys)

    def randomize(row: jax.Array, ps: PointSet) -> PointSet:
        if sample.randomize is None:
            return ps
        return sample.randomize(jax.random.wrap_key_data(row, impl="threefry2x32"), ps)

    pure, constants = hoist(randomize, jax.eval_shape(lambda rows: rows[0], data), ps)
    first, count = (x if x is None else jnp.uint32(x) for x in (sample.first, sample.count))
    maker = PointMaker(jax.tree.map(like, ps), sample.n, sample.dtype, len(data), pure)
    return maker, lax.stop_gradient(Seeds(data, ps, constants, first, count))
