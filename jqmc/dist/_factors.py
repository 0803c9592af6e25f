"""What the square roots of a covariance matrix share: units, a check, and the derivative.

Everything is measured in each variable's own standard deviation, so that a large variable's
rounding never reaches a small one.
"""

import jax
import jax.numpy as jnp
from jax import lax


def deviations(covariance: jax.Array) -> jax.Array:
    """The standard deviations, as constants. A negative variance gives NaN."""
    return jnp.sqrt(jnp.diagonal(lax.stop_gradient(covariance)))


def units(covariance: jax.Array) -> jax.Array:
    """A column of the standard deviations, with 1 for a variable that is constant."""
    sizes = deviations(covariance)
    return jnp.where(sizes > 0, sizes, 1)[:, None]


def reproduces(factor: jax.Array, covariance: jax.Array, tolerance: float) -> jax.Array:
    """Whether A Aᵀ has every correlation right. A matrix that is no covariance has no such A."""
    unit, sizes = units(covariance), deviations(covariance)
    scaled = lax.stop_gradient(factor) / unit
    error = jnp.matmul(scaled, scaled.T, precision="highest") - covariance / (unit * unit.T)
    return (jnp.abs(error) <= tolerance * jnp.sign(jnp.outer(sizes, sizes))).all()


def factor_change(
    scaled: jax.Array, unit: jax.Array, spare: jax.Array, shares: jax.Array, change: jax.Array
) -> jax.Array:
    """A change of A = unit * scaled that changes A Aᵀ by `change`: A (shares * A⁻¹ change A⁻ᵀ).

    That holds for any `shares` that add up to 1 with their transpose. It is written in terms of A
    alone, so it holds for higher derivatives too. Columns of `spare` stand in for the zero columns
    of `scaled`.
    """
    live = (scaled != 0).any(axis=0, keepdims=True)
    basis = jnp.where(live, scaled, spare)
    inverse = jnp.linalg.inv(basis)
    change = change / (unit * unit.T)
    with jax.default_matmul_precision("highest"):
        whitened = inverse @ ((change + change.T) / 2) @ inverse.T
        return unit * (basis @ jnp.where(live, shares * whitened, 0))
