"""Rounding to the grid of a float32 or float64 uniform.

That is continuous up to rounding, and `_continuity` takes all of this file for continuous.
"""

import jax
import jax.numpy as jnp
from jax import lax


def round_finely(u: jax.Array, cells: float, least: float) -> jax.Array:
    """`u` as a whole number of cells, but at least `least` of them, with a derivative of 1."""
    fixed = lax.stop_gradient(u)
    return jnp.clip(jnp.floor(fixed * cells), least, cells - 1) / cells + (u - fixed)
