"""The triangular square root of a covariance matrix that may be singular."""

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.dist._factors import factor_change, units
from jqmc.dist._rules import with_jvp


def _cholesky_factor_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    factor, unit = cholesky_factor(*primals), units(*primals)
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    shares = jnp.tril(jnp.ones_like(factor)) - identity / 2
    return factor, factor_change(factor / unit, unit, identity, shares, *tangents)


@with_jvp(_cholesky_factor_jvp)
def cholesky_factor(covariance: jax.Array) -> jax.Array:
    """A lower triangular L with L Lᵀ = covariance.

    A variable that the earlier ones determine gets a column of zeros; LAPACK would give up there.
    """
    size = len(covariance)
    rows, noise = jnp.arange(size), 2 * size * jnp.finfo(covariance.dtype).eps

    def add_column(j: jax.Array, factor: jax.Array) -> jax.Array:
        left = covariance[:, j] - jnp.matmul(factor, factor[j], precision="highest")
        free = left[j] > noise * covariance[j, j]
        return factor.at[:, j].set(jnp.where(free & (rows >= j), left / jnp.sqrt(left[j]), 0))

    return lax.fori_loop(0, size, add_column, jnp.zeros_like(covariance))
