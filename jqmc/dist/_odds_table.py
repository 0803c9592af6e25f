"""Piecewise polynomial fits of functions of the depth into a tail, log(side's mass / tail's mass).

The pieces grow geometrically with the depth, and reach the smallest normal float.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc.dist._normal import fitted_log
from jqmc.dist._rules import with_jvp
from jqmc.dist._sharing import table_numbers

_PIECES = 32
_TERMS = {4: 6, 8: 11}  # by the bytes in a float


class Table(NamedTuple):
    """One function, on both sides. Leading axes are those of the parameters."""

    grid: jax.Array  # (..., 2, 3): the level at depth 0, and the two scales of the pieces
    coefficients: jax.Array  # (..., 2, pieces, terms), of Chebyshev polynomials


def fit(
    functions: Callable[[jax.Array], Sequence[jax.Array]], masses: jax.Array, tops: jax.Array
) -> list[Table]:
    """Tabulate `functions(level)`, from the levels `tops` down.

    `masses` and `tops` have shape (..., 2); levels have two more axes.
    """
    dtype, terms = masses.dtype, _TERMS[masses.dtype.itemsize]
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    positions = np.arange(_PIECES)[:, None] + (1 + np.cos(angles)) / 2
    transform = 2 / terms * np.cos(np.outer(angles, np.arange(1, terms)))

    # The first pieces must resolve the bend of the density at zero, and the singularity where
    # the tail, continued across zero, holds all the mass.
    unit = jnp.minimum(jnp.log1p(masses[..., ::-1] / masses), 1 / jnp.maximum(masses, 1))
    growth = jnp.log1p((1 - math.log(jnp.finfo(dtype).tiny)) / unit) / _PIECES
    grid = jnp.stack([tops, 1 / unit, 1 / growth], axis=-1)

    top, unit, growth = (x[..., None, None] for x in (grid[..., 0], unit, growth))
    stretch = jnp.expm1(
        growth * jnp.broadcast_to(positions.astype(dtype), (*top.shape[:-2], *positions.shape))
    )

    def table(values: jax.Array) -> Table:
        # With their linear growth divided out, the values hardly feel an error in the position.
        values = values / (1 + stretch)
        mean = values.mean(axis=-1, keepdims=True)
        rest = jnp.tensordot(values - mean, transform.astype(dtype), 1, precision="highest")
        return Table(grid, jnp.concatenate([mean, rest], axis=-1))

    return [table(values) for values in functions(top - unit * stretch)]


def evaluate(table: Table, level: jax.Array, side: jax.Array) -> jax.Array:
    top, per_unit, per_growth = (
        jnp.where(side > 0, table.grid[..., 1, i], table.grid[..., 0, i]) for i in range(3)
    )
    size = 1 + jnp.maximum(top - level, 0) * per_unit
    position = quick_log(size) * per_growth
    piece = jnp.minimum(jnp.floor(position), _PIECES - 1)
    t = 2 * (position - piece) - 1

    *leading, _, _, terms = table.coefficients.shape
    row = (2 * table_numbers(tuple(leading)) + (side > 0).astype(jnp.int32)) * _PIECES
    start = (row + piece.astype(jnp.int32)) * terms
    flat = table.coefficients.ravel()

    def coefficient(k: int) -> jax.Array:
        return flat.at[start + k].get(mode="clip", wrap_negative_indices=False)

    later, last = coefficient(terms - 1), jnp.zeros_like(t)
    for k in range(terms - 2, 0, -1):  # Clenshaw's recurrence
        later, last = coefficient(k) - last + 2 * t * later, later
    return size * (coefficient(0) + (t * later - last))


def _quick_log_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return quick_log(*primals), tangents[0] / primals[0]


@with_jvp(_quick_log_jvp)
def quick_log(x: jax.Array) -> jax.Array:
    """The logarithm of a positive normal float. Unlike XLA's, it lets a loop be vectorized."""
    return fitted_log(x)
