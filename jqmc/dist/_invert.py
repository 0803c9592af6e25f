"""The quantile of a law given by its distribution function."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jqmc._checks import check_callable
from jqmc._compile import jit_with_functions
from jqmc._jax import hoist
from jqmc.dist._arguments import aligned, common_shape, in_unit_interval, nan_unless
from jqmc.dist._roots import bisect, find_root


def invert(
    u: ArrayLike,
    cdf: Callable[..., jax.Array],
    *,
    args: tuple[Any, ...] = (),
    low: ArrayLike = -math.inf,
    high: ArrayLike = math.inf,
) -> jax.Array:
    """The least x in [low, high] with cdf(x, *args) ≥ u, to the last bit.

    It bisects, calling `cdf` about as many times as a float has bits. Derivatives of every order,
    in `u`, `args` and whatever `cdf` closes over, are implicit: dx = (du - ∂F/∂θ dθ) / F'(x). They
    need a positive density at x.

    Args:
        u: Uniforms. At 0 and 1 the result is `low` and `high`.
        cdf: A nondecreasing function that acts on each entry of an array separately. Its result
            may broadcast against its parameters. If it gives NaN, or never reaches `u`, the
            result is NaN.
        args: Further arguments of `cdf`.
        low: The lower end of the support; `cdf` is not called below it.
        high: The upper end of the support; `cdf` is not called above it.

    Examples:
        >>> import jax, jqmc
        >>> def median(power):
        ...     return jqmc.dist.invert(0.5, lambda x: x**power, low=0, high=1)
        >>> round(float(median(2.0)), 4), round(float(jax.grad(median)(2.0)), 4)
        (0.7071, 0.1225)
    """
    check_callable("cdf", cdf, "cdf(x, *args)")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, got {args!r}. For one argument write (value,).")
    return _invert(cdf, args, *aligned(u=u, low=low, high=high))


@jit_with_functions
def _invert(
    cdf: Callable[..., jax.Array], args: Any, u: jax.Array, low: jax.Array, high: jax.Array
) -> jax.Array:
    given = jnp.broadcast_shapes(u.shape, low.shape, high.shape)
    result = jax.eval_shape(lambda x: jnp.asarray(cdf(x, *args)), jnp.zeros(given, u.dtype))
    shape = common_shape({"u": given, "the result of cdf": result.shape})
    if result.shape != shape:
        raise ValueError(f"cdf must act on each entry, but turned {given} into {result.shape}.")
    dtype = jnp.promote_types(u.dtype, result.dtype) if result.dtype.kind == "f" else u.dtype
    u, low, high = (jnp.broadcast_to(x, shape).astype(dtype) for x in (u, low, high))

    ends = (u == 0) | (u == 1)
    target = jnp.where(ends, 0.5, u)
    excess, constants = hoist(lambda x: cdf(x, *args) - target, low)
    x = find_root(lambda x, *constants: excess(constants, x), constants, bisect, (low, high))
    x = jnp.where(ends, jnp.where(u == 0, low, high), x)
    return nan_unless(x, in_unit_interval(u), low <= high)
