"""Three ways to sum a polynomial. Coefficients come lowest first."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def horner(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """As one chain, which takes the fewest operations."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def even_and_odd(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """As two of Horner's chains in x². That takes fewer registers than `estrin`."""
    square = x * x
    return horner(coefficients[::2], square) + horner(coefficients[1::2], square) * x


def estrin(coefficients: Sequence[ArrayLike], x: jax.Array) -> jax.Array:
    """As a tree: a long chain of Horner's stalls the CPU."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])
