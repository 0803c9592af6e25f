"""How operations that rearrange axes act on arrays with a further, last axis of points.

JAX's own batching rules for these move the points to the front, and XLA often fails to undo the
transposes. Each rule takes the step's parameters and its operands, all of which have the axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

Params = dict[str, Any]


def _reshape(params: Params, x: jax.Array) -> jax.Array:
    if params["dimensions"] is not None:
        x = lax.transpose(x, (*params["dimensions"], x.ndim - 1))
    return lax.reshape(x, (*params["new_sizes"], x.shape[-1]))


def _broadcast(params: Params, x: jax.Array) -> jax.Array:
    shape = params["shape"]
    axes = (*params["broadcast_dimensions"], len(shape))
    return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), axes)


def _slice(params: Params, x: jax.Array) -> jax.Array:
    strides = params["strides"] and (*params["strides"], 1)
    return lax.slice(
        x, (*params["start_indices"], 0), (*params["limit_indices"], x.shape[-1]), strides
    )


def _concatenate(params: Params, *arrays: jax.Array) -> jax.Array:
    return lax.concatenate(arrays, params["dimension"])


def _stack(params: Params, *arrays: jax.Array) -> jax.Array:
    return jnp.stack(arrays, params["axis"])


LAYOUT_RULES: dict[str, Callable[..., Any]] = {
    "reshape": _reshape,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda params, x: lax.squeeze(x, params["dimensions"]),
    "transpose": lambda params, x: lax.transpose(x, (*params["permutation"], x.ndim - 1)),
    "concatenate": _concatenate,
    "stack": _stack,
}

# These name their axes from the front, so they apply to the longer arrays as they are.
IGNORE_A_LAST_AXIS = frozenset(
    """
    argmax argmin cumlogsumexp cummax cummin cumprod cumsum optimization_barrier reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum reduce_xor rev split unstack
    """.split()  # noqa: SIM905
)


def product(params: Params, left: Any, right: Any, left_varies: bool, right_varies: bool) -> Any:
    """`dot_general`. The operand with the points goes second, which leaves them last."""
    (left_summed, right_summed), (left_batch, right_batch) = params["dimension_numbers"]
    options = {name: params[name] for name in ("precision", "preferred_element_type")}
    if not left_varies:
        return lax.dot_general(left, right, params["dimension_numbers"], **options)
    batch = len(left_batch)
    if right_varies:
        paired = (*left_batch, left.ndim - 1), (*right_batch, right.ndim - 1)
        result = lax.dot_general(left, right, ((left_summed, right_summed), paired), **options)
        return jnp.moveaxis(result, batch, -1)
    numbers = (right_summed, left_summed), (right_batch, left_batch)
    result = lax.dot_general(right, left, numbers, **options)
    right_end = jnp.ndim(right) - len(right_summed)
    order = (*range(batch), *range(right_end, result.ndim - 1), *range(batch, right_end))
    return lax.transpose(result, (*order, result.ndim - 1))
