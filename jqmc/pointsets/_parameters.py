"""Primes, and checks on the integers that define a point set."""

import math
from typing import Any

import jax
import numpy as np

from jqmc._checks import check_int, check_key, is_traced

# A digit of a net is a sum of products of digits, which must fit in uint32.
MAX_BASE = 32749
# A set that may be a sequence is taken whole by default only if it has at most this many points.
MAX_DEFAULT_N = 2**24


def first_primes(count: int) -> list[int]:
    limit = 16 + int(count * (math.log(count + 2) + math.log(math.log(count + 2))))  # Rosser
    prime = np.ones(limit, bool)
    prime[:2] = False
    for factor in range(2, math.isqrt(limit) + 1):
        prime[factor * factor :: factor] = False
    return np.flatnonzero(prime)[:count].tolist()


def is_prime(number: int) -> bool:
    return number > 1 and all(number % factor for factor in range(2, math.isqrt(number) + 1))


def floor_log(number: int, base: int) -> int:
    """The largest k with base^k <= number."""
    k, power = 0, base
    while power <= number:
        k, power = k + 1, power * base
    return k


def check_base(base: Any) -> int:
    base = check_int("base", base, low=2, high=MAX_BASE)
    if not is_prime(base):
        raise ValueError(f"base must be a prime, got {base}.")
    return base


def check_known(name: str, values: Any) -> None:
    if any(map(is_traced, jax.tree.leaves(values))):
        raise TypeError(
            f"{name} must be known at trace time, but is traced. Make the point set outside "
            "jit, and pass the set as an argument."
        )


def host_generator(key: jax.Array) -> np.random.Generator:
    """NumPy's generator, seeded with a key, for a search that runs on the host."""
    # Inside jit, even reading a constant key would be traced.
    with jax.ensure_compile_time_eval():
        words = jax.random.key_data(check_key(key))
    if is_traced(words):
        raise TypeError(
            "key must be known at trace time, but is traced. This search runs on the host: call "
            "it outside jit and vmap, and pass its points in."
        )
    return np.random.default_rng(np.asarray(words).ravel())


def check_integers(name: str, values: Any, low: int = 0, high: int | None = None) -> list[int]:
    """Return a sequence that is not empty as Python integers from `low` to `high`."""
    check_known(name, values)
    array = np.asarray(values, dtype=object)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a sequence of one or more integers, got {values!r}.")
    return [check_int(f"{name}[{j}]", value, low, high) for j, value in enumerate(array)]


def whole_imbalance(size: int, n: int) -> str | None:
    """The balance rule of sets that are uniform only as a whole."""
    return None if n == size else f"Use all {size} points, or make a set of {n}."
