"""Argument checks shared by the whole package. Each error names the argument and the fix."""

import operator
import os
import sys
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jqmc._jax import Tracer


class BalanceWarning(UserWarning):
    """The requested block of points lacks the set's balance, so it converges more slowly.

    Examples:
        >>> import warnings, jqmc
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", jqmc.BalanceWarning)
        ...     jqmc.points(jqmc.sobol(2), 1000).shape
        (1000, 2)
    """


class GradientWarning(UserWarning):
    """A derivative misses a jump of the integrand, so it is wrong whatever its error bar says.

    Examples:
        >>> import warnings, jax, jqmc
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = jqmc.sensitivities(
        ...         jax.random.key(0), lambda u, p: u[0] < p, jqmc.iid(1), 8, params=0.5)
        >>> print(caught[0].message)
        A derivative of f is 0 by construction: it depends on params only through a comparison ...
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep inside jqmc and JAX the cause was found."""
    inside = tuple(os.path.dirname(file) + os.sep for file in (__file__, jax.__file__))
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)


def check_int(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return `value` as a Python integer from `low` to `high`, known at trace time."""
    if is_traced(value):
        raise TypeError(
            f"{name} must be known at trace time, but is traced: {value}. "
            "Pass a Python integer, or name it in jit's static_argnames."
        )
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    try:
        number = operator.index(value)
    except TypeError:
        hint = f" Write {int(value)}." if isinstance(value, float) and value.is_integer() else ""
        raise TypeError(f"{name} must be an integer, got {value!r}.{hint}") from None
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {allowed}, got {number}.")
    return number


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_callable(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, got {value!r}.")


def check_key(key: Any) -> jax.Array:
    """Return one typed PRNG key, given a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        typed = key
    elif dtype == np.uint32 and key.ndim >= 1 and key.shape[-1] in (2, 4):
        typed = jax.random.wrap_key_data(key)
    else:
        raise TypeError(
            f"key must be a JAX PRNG key, got {key!r}. It comes first: pass jax.random.key(seed)."
        )
    if typed.shape != ():
        raise ValueError(
            f"key must be a single key, got keys of shape {typed.shape}. Use jax.vmap for several."
        )
    return typed


def check_dtype(dtype: DTypeLike | None) -> np.dtype:
    """Return float32 or float64; None stands for JAX's default float."""
    default = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if dtype is None or dtype is float:
        return default
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        raise TypeError(f"dtype must be float32 or float64, got {dtype!r}.") from None
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {chosen}.")
    if chosen.itemsize > default.itemsize:
        raise ValueError(
            "dtype=float64 needs JAX's 64-bit mode. Set JAX_ENABLE_X64=1, or call "
            "jax.config.update('jax_enable_x64', True) at the start of the program."
        )
    return chosen


def as_float(name: str, value: ArrayLike) -> jax.Array:
    """Return `value` as a real floating array. Python numbers stay weakly typed."""
    array = jnp.asarray(float(value) if isinstance(value, int) else value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, got dtype {array.dtype}.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
