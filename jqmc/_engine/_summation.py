"""Collecting the blocks' terms. Sums are compensated, so their error does not grow with n."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import finite_or_zero
from jqmc._engine._survey import Place, add_to_tally, empty_tally
from jqmc._engine._task import Role

_FEW_TERMS = 2  # whose sum is as exact without compensation


class Total(NamedTuple):
    """A result of the loop, so far."""

    value: jax.Array
    error: Any  # what rounding has taken from a sum; None for other results


def start(zeros: jax.Array, role: Role, terms: float) -> Total:
    """The total before the first of this many terms."""
    if role is Role.LARGEST:
        return Total(zeros - jnp.inf, None)
    if role.is_tally:
        return Total(empty_tally(zeros), None)
    return Total(zeros, zeros if role.is_summed and terms > _FEW_TERMS else None)


def collect(total: Total, term: jax.Array, role: Role, place: Place) -> Total:
    """Take in the term of one block."""
    if role is Role.POINT:
        return Total(lax.dynamic_update_slice_in_dim(total.value, term, place.offset, -1), None)
    if role is Role.LARGEST:
        return Total(jnp.maximum(total.value, term.max(axis=-1)), None)
    if role.is_tally:
        return Total(add_to_tally(total.value, term, place, role is Role.CENSUS), None)
    block_sum = _in_pairs(place.piece_sums(term))
    if total.error is None:
        return Total(total.value + block_sum, None)
    # Kahan's step: what one addition rounds away joins the next term.
    owed = block_sum + total.error
    value = total.value + owed
    return Total(value, finite_or_zero(lax.stop_gradient(owed - (value - total.value))))


def _in_pairs(x: jax.Array) -> jax.Array:
    """The sum along a last axis of 2^m numbers."""
    while x.shape[-1] > 1:
        half = x.shape[-1] // 2
        x = x[..., :half] + x[..., half:]
    return x[..., 0]
