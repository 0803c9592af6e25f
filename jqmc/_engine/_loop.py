"""The one loop: over groups of replicates, over stretches of n points, and over their blocks."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._engine._blocks import choose_blocks
from jqmc._engine._points import Seeds
from jqmc._engine._summation import Total, collect, start
from jqmc._engine._survey import Place
from jqmc._engine._task import Arrays, Role, Task
from jqmc._jax import like, vary_over, varying_axes
from jqmc._progress import Progress


def run_loop(
    task: Task, inputs: Sequence[Any], seeds: Seeds, wrap: Callable[[Any], Any] = lambda f: f
) -> Arrays:
    """The task's results. `wrap` decorates the function that makes and evaluates one block."""
    points, roles = task.points, task.output_roles
    length, whole, rest, group = choose_blocks(task)
    groups, shared = points.replicates // group, [role is Role.SHARED for role in roles]
    first_tile, last_tile = _own_tiles(whole, seeds.device, points.members)
    blocks = whole // points.members + bool(rest and points.members == 1)
    bar = Progress(groups * max(blocks, 1), "block") if reports_progress(task, seeds) else None

    one_stretch = seeds.first is None
    turns = whole + bool(rest) if one_stretch else math.inf

    def zeros(k: int) -> jax.Array:
        return vary_over(varying_axes(seeds), jnp.zeros_like(like(task.output_types[k])))

    def empty(k: int) -> Total:
        return start(
            zeros(k) if shared[k] else zeros(k)[:group],
            roles[k],
            turns * (groups if shared[k] else 1),
        )

    def one_group(pooled: dict[int, Total], number: Any) -> tuple[Any, Any]:
        prepared = points.prepare(
            seeds, number, group, length, store=whole < 2 and task.options.cpu
        )
        own = [
            x if role is Role.SHARED else lax.dynamic_slice_in_dim(x, number * group, group)
            for x, role in zip(inputs, task.input_roles, strict=True)
        ]

        def terms(size: int, stretch: Any, tile: Any) -> Arrays:
            parts = [
                lax.dynamic_slice_in_dim(x, tile * np.uint32(length), size, -1)
                if role is Role.POINT
                else x
                for x, role in zip(own, task.input_roles, strict=True)
            ]
            u = points.block(prepared, stretch, tile, group, length, size)
            # XLA would merge the constant that ends a point's making with one that f adds to it.
            return task.terms(lax.optimization_barrier(u), parts, group)

        def add_block(size: int, stretch: Any, tile: Any, totals: list[Total]) -> list[Total]:
            values = wrap(functools.partial(terms, size))(stretch, tile)
            if bar is not None:
                done = jnp.minimum(tile - first_tile + 1, max(blocks, 1)).astype(jnp.int32)
                first_device = True if seeds.device is None else seeds.device == 0
                bar.report(number * max(blocks, 1) + done, after=values, when=first_device)
            place = Place(points, length, tile, stretch, None if one_stretch else seeds.count)
            return [collect(*each, place) for each in zip(totals, values, roles, strict=True)]

        def add_stretch(stretch: Any, totals: list[Total]) -> list[Total]:
            step = functools.partial(add_block, length, stretch)
            totals = _repeat(first_tile, last_tile, step, totals)
            if not rest:
                return totals
            # The last block has its own size, so that f never sees a spare point.
            last = functools.partial(add_block, rest, stretch, jnp.uint32(whole))
            if points.members == 1:
                return last(totals)
            return lax.cond(seeds.device % points.members == 0, last, lambda x: x, totals)

        totals = [pooled[k] if shared[k] else empty(k) for k in range(len(roles))]
        totals = _repeat(0, 1 if one_stretch else seeds.count, add_stretch, totals)
        rows = {k: total.value for k, total in enumerate(totals) if not shared[k]}
        return {k: totals[k] for k in pooled}, rows

    def all_groups() -> Arrays:
        pooled = {k: empty(k) for k in range(len(roles)) if shared[k]}
        if groups == 1:
            pooled, rows = one_group(pooled, jnp.int32(0))
        else:
            pooled, rows = lax.scan(one_group, pooled, jnp.arange(groups, dtype=jnp.int32))
            rows = {k: x.reshape(points.replicates, *x.shape[2:]) for k, x in rows.items()}
        return [pooled[k].value if shared[k] else rows[k] for k in range(len(roles))]

    if seeds.count is None:
        return all_groups()
    # Out of a loop of no turns, XLA would lift what all turns share, and run it.
    return lax.cond(seeds.count > 0, all_groups, lambda: list(map(zeros, range(len(roles)))))


def reports_progress(task: Task, seeds: Seeds) -> bool:
    return task.options.progress and seeds.count is None


def _own_tiles(tiles: int, device: Any, members: int) -> tuple[Any, Any]:
    """The first of this device's tiles, and one past the last. Later members take the odd ones."""
    if members == 1:
        return 0, tiles
    each, odd = divmod(tiles, members)
    place = device % members

    def edge(place: jax.Array) -> jax.Array:
        extra = jnp.maximum(place - (members - odd), 0).astype(jnp.uint32)
        return place.astype(jnp.uint32) * np.uint32(each) + extra

    return edge(place), edge(place + 1)


def _repeat(first: Any, last: Any, step: Callable[[Any, Any], Any], state: Any) -> Any:
    """`lax.fori_loop` on a uint32 counter, with no loop for less than two turns."""
    if isinstance(last, int) and last - first < 2:
        return step(jnp.uint32(first), state) if last > first else state
    first, last = (np.uint32(x) if isinstance(x, int) else x for x in (first, last))
    return lax.fori_loop(first, last, step, state)
