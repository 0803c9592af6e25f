"""Collecting the blocks' terms. Sums are compensated, so their error does not grow with n."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import finite_or_zero, stored, sum_axes
from jqmc._engine._task import Arrays, Role

_LARGE = 2**16


class Total(NamedTuple):
    """A result of the loop, so far."""

    value: jax.Array
    error: Any  # what rounding has taken from a sum; None for other results


def start(zeros: jax.Array, role: Role) -> Total:
    if role is Role.LARGEST:
        return Total(zeros - jnp.inf, None)
    return Total(zeros, zeros if role.is_summed else None)


def ready(terms: Arrays) -> Arrays:
    """Large terms are read three times, so have them computed just once."""
    large = {id(x): stored(x) for x in terms if x.size >= _LARGE and x.shape[-1] > 1}
    return [large.get(id(x), x) for x in terms]


def collect(total: Total, term: jax.Array, role: Role, offset: Any) -> Total:
    """Take in the term of the block that starts at point `offset`."""
    if role is Role.POINT:
        return Total(lax.dynamic_update_slice_in_dim(total.value, term, offset, -1), None)
    if role is Role.LARGEST:
        return Total(jnp.maximum(total.value, term.max(axis=-1)), None)
    if role is Role.SIZE:
        return Total(total.value + _sum(jnp.abs(lax.stop_gradient(term))), None)
    # Kahan's step: what one addition rounds away joins the next term.
    owed = _accurate_sum(term) + total.error
    value = total.value + owed
    return Total(value, finite_or_zero(lax.stop_gradient(owed - (value - total.value))))


def _sum(x: jax.Array) -> jax.Array:
    if (
        x.size >= _LARGE
    ):  # XLA's library reads an array once, with cheap steps such as `abs` fused in
        return x.sum(axis=-1)
    return sum_axes(x, (x.ndim - 1,))


def _accurate_sum(x: jax.Array) -> jax.Array:
    """A second pass, over the deviations from the mean, removes the first one's rounding."""
    lanes = x.shape[-1]
    if lanes == 1:
        return x[..., 0]
    mean = lax.stop_gradient(finite_or_zero(_sum(x) / lanes))
    return mean * lanes + _sum(x - mean[..., None])
