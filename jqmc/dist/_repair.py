"""A covariance matrix in place of one that rounding has left slightly indefinite.

A variance that is what remains of a subtraction is no unit to measure errors in: its correlations
can be anything. So variances below a floor are measured in that floor. The floor is the lowest
that serves, so that a large variable's rounding still does not reach the small ones above it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_FLOOR_RATIO = 256


def tolerance(matrix: jax.Array) -> float:
    """The relative error that passes for rounding: half the digits."""
    return float(jnp.finfo(matrix.dtype).eps) ** 0.5


def is_semidefinite(matrix: jax.Array) -> jax.Array:
    """Whether it is a covariance in each variable's own unit, with some tolerance to spare."""
    matrix = lax.stop_gradient(matrix)
    varying = jnp.diagonal(matrix) > 0
    constants_fit = (jnp.outer(varying, varying) | (matrix == 0)).all()
    _, error = _reflected(matrix, jnp.where(varying, jnp.diagonal(matrix), 1))
    return constants_fit & (error <= tolerance(matrix) / 2)


def repaired_unless(sound: jax.Array, matrix: jax.Array, margin: float) -> jax.Array:
    """`matrix`, or a covariance near it if one lies within `tolerance` of its largest entry.

    That covariance has the derivatives of `matrix`, and `margin` roundings added to its diagonal.
    """
    fixed = lax.stop_gradient(matrix)
    chosen = lax.cond(sound, lambda: fixed, lambda: _repaired(fixed, ~sound, margin))
    return chosen + (matrix - fixed)


def _repaired(matrix: jax.Array, needed: jax.Array, margin: float) -> jax.Array:
    variances, info = jnp.diagonal(matrix), jnp.finfo(matrix.dtype)
    least = jnp.where(variances > 0, variances, jnp.inf).min()
    # A variable that is exactly constant stays so.
    varying = (matrix != 0).any(axis=0)

    def lower_floor(state: Any) -> Any:
        best, floor, _ = state
        squares = jnp.maximum(variances, floor)
        mended, error = _reflected(matrix, squares)
        mended += jnp.diag(margin * info.eps * squares)
        fits = error <= tolerance(matrix)
        best = jnp.where(fits, jnp.where(jnp.outer(varying, varying), mended, 0), best)
        return best, floor / _FLOOR_RATIO, fits & (floor > least)

    # Under `vmap` this runs for sound matrices too, and `needed` spares them the loop.
    start = (matrix, jnp.abs(matrix).max(), needed)
    return lax.while_loop(lambda state: state[2], lower_floor, start)[0]


def _reflected(matrix: jax.Array, squares: jax.Array) -> tuple[jax.Array, jax.Array]:
    """In the units with these squares: a covariance close by, and the error of the nearest one.

    Negative eigenvalues change sign. Setting them to 0 would leave pivots far below the rounding
    of a tangent, which the factor's derivative divides by them.
    """
    unit = jnp.outer(jnp.sqrt(squares), jnp.sqrt(squares))
    scaled = matrix / unit
    values, axes = jnp.linalg.eigh(scaled)
    reflected = jnp.matmul(axes * jnp.abs(values)[None, :], axes.T, precision="highest")
    nearest = reflected / 2 + (scaled + scaled.T) / 4
    return unit * reflected, jnp.abs(nearest - scaled).max()
