"""Running a simulator's program again, with draws made from coordinates.

All draws are prepared first, outside every loop, and a scan is handed its rows. That is how such
an integrand is written by hand, so the engine finds nothing unusual in it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._jax import Step, vary_over, varying_axes
from jqmc.adapters._allocation import SEED_COORDINATES, Allocation
from jqmc.adapters._blocks import Block
from jqmc.adapters._draws import TRUSTED_DIGITS, Draw, leading_digits
from jqmc.adapters._rules import call_with_rule
from jqmc.adapters._tracking import while_parts

Prepared = dict[Draw, jax.Array]


def run_on_point(root: Block, allocation: Allocation, u: jax.Array, inputs: Any) -> list[Any]:
    """The program's outputs. The steps that only served replaced draws are left as dead code."""
    prepared = {draw: draw.prepare(_take(u, table)) for draw, table in allocation.tables.items()}
    if allocation.seeded:
        words = _seed(lax.slice_in_dim(u, allocation.count, allocation.count + SEED_COORDINATES))
    else:
        words = jnp.zeros(2, jnp.uint32)
    return _replay(root, prepared, [as_key(words, varying_axes(u)), *inputs])


def as_key(words: Any, axes: frozenset[str]) -> jax.Array:
    return jax.random.wrap_key_data(vary_over(axes, words), impl="threefry2x32")


def _seed(u: jax.Array) -> jax.Array:
    """The 64 bits of a key, from three coordinates that nothing else uses."""
    first, second, third = leading_digits(lax.stop_gradient(u), TRUSTED_DIGITS)
    spare = 32 - TRUSTED_DIGITS
    fill = [third >> (TRUSTED_DIGITS - spare), third & (2**spare - 1)]
    return jnp.stack([(first << spare) | fill[0], (second << spare) | fill[1]])


def _take(u: jax.Array, table: np.ndarray) -> jax.Array:
    """`u[table]`, as a slice where it is one."""
    flat = table.ravel()
    stride = int(flat[1] - flat[0]) if flat.size > 1 else 1
    if stride > 0 and np.all(np.diff(flat) == stride):
        return lax.slice_in_dim(u, int(flat[0]), int(flat[-1]) + 1, stride).reshape(table.shape)
    return u.at[table].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _replay(block: Block, prepared: Prepared, inputs: Sequence[Any]) -> list[Any]:
    def apply(step: Step, *operands: Any) -> list[Any]:
        draw = block.draws.get(id(step))
        if draw in prepared:
            return [draw.finish(prepared[draw], operands)]
        if own := {each: prepared[each] for each in block.draws_inside(step) if each in prepared}:
            ((length, blocks),) = block.ways(step).items()
            return list(_REBUILD[step.name](step, blocks, own, operands, length))
        return step.apply(*operands)

    return block.graph.run(inputs, apply)


def _loop(
    body: Block, prepared: Prepared, parts: Sequence[Any], is_counted: bool, **options: Any
) -> list[Any]:
    fixed, first, rows = map(list, parts)
    varying = [draw for draw in prepared if is_counted and len(prepared[draw]) > 1]
    steady = {d: x[0] if is_counted else x for d, x in prepared.items() if d not in varying}

    def turn(state: list[Any], row: Any) -> tuple[list[Any], list[Any]]:
        drawn = steady | dict(zip(varying, row[0], strict=True))
        results = _replay(body, drawn, [*fixed, *state, *row[1]])
        return results[: len(state)], results[len(state) :]

    last, stacked = lax.scan(turn, first, ([prepared[draw] for draw in varying], rows), **options)
    return [*last, *stacked]


def _scan(step: Step, blocks: Any, prepared: Prepared, operands: Any, length: Any) -> list[Any]:
    constant, carried = step.scan_parts()
    parts = operands[:constant], operands[constant:][:carried], operands[constant + carried :]
    options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    return _loop(blocks[0], prepared, parts, length is not None, **options)


def _while(step: Step, blocks: Any, prepared: Prepared, operands: Any, length: Any) -> list[Any]:
    (body, test), (for_test, fixed, first) = blocks, while_parts(step, operands)
    if length is not None:
        return _loop(body, prepared, (fixed, first, []), True, length=length)
    return lax.while_loop(
        lambda state: _replay(test, prepared, [*for_test, *state])[0],
        lambda state: _replay(body, prepared, [*fixed, *state]),
        first,
    )


def _cond(step: Step, blocks: Any, prepared: Prepared, operands: Any, _: Any) -> list[Any]:
    branches = [functools.partial(_replay, block, prepared) for block in blocks]
    return lax.switch(operands[0], branches, list(operands[1:]))


def _checkpoint(step: Step, blocks: Any, prepared: Prepared, operands: Any, _: Any) -> list[Any]:
    options = {"policy": step.params["policy"], "prevent_cse": bool(step.params["prevent_cse"])}
    return jax.checkpoint(lambda *inputs: _replay(blocks[0], prepared, inputs), **options)(
        *operands
    )


def _custom(step: Step, blocks: Any, prepared: Prepared, operands: Any, _: Any) -> list[Any]:
    draws = list(prepared)  # a rule runs later, and must not hold the tracers of now

    def replay(block: Block, values: list[Any], inputs: Sequence[Any]) -> list[Any]:
        return _replay(block, dict(zip(draws, values, strict=True)), inputs)

    replays = [functools.partial(replay, block) for block in blocks]
    return call_with_rule(step, replays, list(prepared.values()), operands)


_REBUILD = {
    "cond": _cond,
    "custom_jvp_call": _custom,
    "custom_vjp_call": _custom,
    "remat2": _checkpoint,
    "scan": _scan,
    "while": _while,
}
