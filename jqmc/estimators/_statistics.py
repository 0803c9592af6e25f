"""The mean and the standard error of one array of replicates.

NumPy arrays are kept in NumPy, which has float64 even where JAX has not.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._arrays import finite_or_zero


def namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def jit_unless_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """Step by step, JAX would take seconds to compile these small functions."""
    compiled = jax.jit(function)

    def call(*args: Any) -> Any:
        return (function if namespace(*jax.tree.leaves(args)) is np else compiled)(*args)

    return call


def detached(x: Any) -> Any:
    return lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def quotient(x: Any, y: Any) -> Any:
    """x / y, or 0 where y is not positive."""
    xp = namespace(x, y)
    return xp.where(y > 0, x / xp.where(y > 0, y, 1), 0)


def mean_of(values: Any) -> Any:
    rough = values.mean(axis=0)
    if namespace(values) is np:
        return np.asarray(rough + np.nan_to_num((values - rough).mean(axis=0), posinf=0, neginf=0))
    return rough + finite_or_zero(lax.stop_gradient((values - rough[None]).mean(axis=0)))


def skewness(values: Any) -> Any:
    """The sample skewness of real replicates, with the usual correction for their number."""
    xp, count = namespace(values), len(values)
    deviations = values - values[:1]  # exact where they are close, as their mean is not
    deviations = deviations - deviations.mean(axis=0, keepdims=True)
    z = quotient(deviations, xp.abs(deviations).max(axis=0, keepdims=True))
    correction = (count * (count - 1)) ** 0.5 / max(count - 2, 1)
    return correction * quotient((z**3).mean(axis=0), (z**2).mean(axis=0) ** 1.5)


class Unit:
    """A power of two near `size`. Measured in it, errors and their squares stay in range."""

    def __init__(self, size: Any) -> None:
        self.xp, self.dtype = namespace(size), size.dtype
        self.info = jnp.finfo(size.dtype if size.dtype.itemsize >= 4 else np.float32)
        size = detached(size).astype(self.info.dtype)
        exponent = (size.view(f"int{self.info.bits}") >> self.info.nmant) + self.info.minexp - 1
        self.exponent = self.xp.clip(exponent, self.info.minexp, -self.info.minexp)

    def measure(self, x: Any) -> Any:
        """x in this unit. It may have further leading axes."""
        wide = np.promote_types(x.dtype, self.info.dtype) if x.dtype.itemsize >= 4 else np.float32
        inverse = self._power(-self.exponent).astype(wide)
        return x.astype(wide) * inverse[(None,) * (x.ndim - inverse.ndim)]

    def restore(self, x: Any) -> Any:
        return (x * self._power(self.exponent)).astype(self.dtype)

    def restore_error(self, x: Any) -> Any:
        """`restore` for x ≥ 0, even where the result is subnormal, which XLA would make zero."""
        if self.xp is np or self.dtype != self.info.dtype:
            return self.restore(x)
        shift = jnp.minimum(self.exponent - self.info.minexp + self.info.nmant, -self.info.minexp)
        steps = lax.stop_gradient(x) * self._power(shift)
        subnormal = (steps > 0) & (steps < 2.0**self.info.nmant)
        bits = jnp.ceil(jnp.where(subnormal, steps, 0)).astype(shift.dtype)
        return jnp.where(subnormal, bits.view(self.dtype), self.restore(x))

    def _power(self, exponent: Any) -> Any:
        return ((exponent + 1 - self.info.minexp) << self.info.nmant).view(self.info.dtype)


def squared(x: Any) -> Any:
    return (x * x.conj()).real


def error_of_mean(mean_square: Any, count: int) -> Any:
    """The standard error, from the mean of the replicates' squared deviations."""
    xp = namespace(mean_square)
    if count == 1:
        # That there is no error bar is no fault for jax_debug_nans to stop at.
        return xp.full_like(mean_square, xp.inf if jax.debug_nans.value else xp.nan)
    equal = mean_square == 0  # where the root has no derivative
    return xp.where(equal, 0, xp.sqrt(xp.where(equal, 1, mean_square) * (1 / (count - 1))))


def standard_error(values: Any, mean: Any) -> Any:
    unit = Unit(abs(values).max(axis=0))
    squares = squared(unit.measure(values) - unit.measure(mean)[None])
    return unit.restore(error_of_mean(squares.mean(axis=0), len(values)))
