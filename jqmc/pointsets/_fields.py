"""Finite fields of any prime power order q.

An element is written as its logarithm, from 0 to q - 2, and zero as q - 1. A product is then a
sum, and a sum takes one look into a table of log(1 + x), Zech's logarithm.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc.pointsets._arithmetic import add_modulo, read_only
from jqmc.pointsets._parameters import floor_log


def prime_power(number: int) -> tuple[int, int] | None:
    """The prime p and the exponent k for which p^k is this number, if there are any."""
    if number < 2:
        return None
    prime = next((p for p in range(2, math.isqrt(number) + 1) if number % p == 0), number)
    exponent = floor_log(number, prime)
    return (prime, exponent) if prime**exponent == number else None


def field_product(a: Any, b: Any, order: int) -> jax.Array:
    zero = np.uint32(order - 1)
    return jnp.where((a == zero) | (b == zero), zero, add_modulo(a, b, zero))


def field_sum(a: jax.Array, b: jax.Array, order: int) -> jax.Array:
    """a + b = a (1 + b / a)."""
    zero = np.uint32(order - 1)
    quotient = field_product(b, jnp.where(a == 0, a, zero - a), order)
    factor = jnp.take(_successors(order), quotient, mode="clip")
    return jnp.where(a == zero, b, field_product(a, factor, order))


@functools.lru_cache(maxsize=16)
def _successors(order: int) -> np.ndarray:
    """1 + x for each element x."""
    factors = prime_power(order)
    assert factors is not None
    prime, degree = factors
    # Here a polynomial over the integers modulo the prime is written as its value at the prime.
    candidates = (_powers(rest, prime, degree) for rest in range(1, order) if rest % prime)
    powers = next(each for each in candidates if not (each[1:] == 1).any())
    elements = np.append(powers, 0)
    logarithms = np.argsort(elements)
    return read_only(logarithms[elements - elements % prime + (elements + 1) % prime], np.uint32)


def _powers(rest: int, prime: int, degree: int) -> np.ndarray:
    """The first prime^degree - 1 powers of z, given that z^degree is the polynomial `rest`.

    If they do not come back to 1, they are all the nonzero elements of a field.
    """
    places, count = prime ** np.arange(degree), prime**degree - 1
    step = np.eye(degree, k=1, dtype=np.int64)  # multiplies a row of coefficients by z
    step[-1] = rest // places % prime
    rows = np.eye(1, degree, dtype=np.int64)
    while len(rows) < count:
        rows, step = np.concatenate([rows, rows @ step % prime]), step @ step % prime
    return rows[:count] @ places
