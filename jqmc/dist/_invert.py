"""The quantile of a law given by its distribution function."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jqmc._checks import check_callable
from jqmc._compile import jit_with_functions
from jqmc._compile import without_consts
from jqmc.dist._arguments import aligned, common_shape, in_unit_interval, nan_unless
from jqmc.dist._iterative import partial_derivative
from jqmc._jax import moving
from jqmc.dist._rules import jvp_in, with_jvp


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
    x = _root(lambda x: cdf(x, *args) - target, *lax.stop_gradient((low, high)))
    x = jnp.where(ends, jnp.where(u == 0, low, high), x)
    return nan_unless(x, in_unit_interval(u), low <= high)


def _root(function: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array) -> jax.Array:
    """The root of a rising function, differentiable in what the function closes over."""
    closed = jax.make_jaxpr(function)(low)
    jaxpr = without_consts(closed)

    def excess(x: jax.Array, *constants: Any) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, constants, x)[0]

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        x, constants, changes = root(*primals), primals[2:], tangents[2:]
        _, rise = jvp_in(moving(changes), functools.partial(excess, x), constants, changes)
        return x, -rise / partial_derivative(excess, 0)(x, *constants)

    @with_jvp(rule, symbolic_zeros=True)
    def root(low: jax.Array, high: jax.Array, *constants: Any) -> jax.Array:
        return _bisect(lambda x: excess(x, *constants), low, high)

    return root(low, high, *closed.consts)


def _bisect(excess: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array) -> jax.Array:
    """Bisection on the floats' ranks, so that small roots get every digit too."""
    integer = np.dtype(f"i{low.dtype.itemsize}")
    largest = jnp.finfo(low.dtype).max

    def flip(bits: jax.Array) -> jax.Array:
        """Between sign and magnitude, and two's complement."""
        return jnp.where(bits < 0, np.iinfo(integer).min - bits, bits)

    def rank(x: jax.Array) -> jax.Array:
        return flip(lax.bitcast_convert_type(x, integer))

    def value(rank: jax.Array) -> jax.Array:
        return lax.bitcast_convert_type(flip(rank), low.dtype)

    def unfinished(state: Any) -> jax.Array:
        below, above, failed = state
        return (below + 1 < above) & ~failed

    def halve(state: Any) -> Any:
        below, above, failed = state
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        # Move away from zero by doubling: a formula may well overflow at 1e150.
        leftmost = rank(2 * jnp.minimum(value(above), 0) - 1)
        rightmost = rank(2 * jnp.maximum(value(below), 0) + 1)
        middle = jnp.clip(jnp.clip(middle, leftmost, rightmost), first, last)
        error, active = excess(value(middle)), unfinished(state)
        return (
            jnp.where(active & (error < 0), middle, below),
            jnp.where(active & (error >= 0), middle, above),
            failed | (active & jnp.isnan(error)),
        )

    first, last = rank(jnp.maximum(low, -largest)), rank(jnp.minimum(high, largest))
    # The loop's state must vary across devices wherever the function does.
    zero = jnp.zeros_like(excess(jnp.clip(jnp.ones_like(low), low, high)), integer)
    start = (first - 1 + zero, last + 1 + zero, ~(low <= high) | (zero != 0))
    _, above, failed = lax.while_loop(lambda state: unfinished(state).any(), halve, start)
    return jnp.where(failed | (above > last), jnp.nan, value(above))
