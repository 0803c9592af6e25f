"""Collecting the blocks' terms. Sums are compensated, so their error does not grow with n."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import finite_or_zero, sum_last_axis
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
    return Total(zeros, zeros if role.is_summed and terms > _FEW_TERMS else None)


def collect(total: Total, term: jax.Array, role: Role, offset: Any) -> Total:
    """Take in the term of the block that starts at point `offset`."""
    if role is Role.POINT:
        return Total(lax.dynamic_update_slice_in_dim(total.value, term, offset, -1), None)
    if role is Role.LARGEST:
        return Total(jnp.maximum(total.value, term.max(axis=-1)), None)
    if role is Role.SIZE:
        return Total(total.value + jnp.abs(lax.stop_gradient(term)).sum(axis=-1), None)
    if total.error is None:
        return Total(total.value + sum_last_axis(term), None)
    # Kahan's step: what one addition rounds away joins the next term.
    owed = sum_last_axis(term) + total.error
    value = total.value + owed
    return Total(value, finite_or_zero(lax.stop_gradient(owed - (value - total.value))))
