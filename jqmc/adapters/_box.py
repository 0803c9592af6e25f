"""A function on a box as an integrand.

It is called here, apart from the maps, whose comparisons `_continuity.py` takes to be smooth.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc._arrays import as_summable
from jqmc._checks import as_float, check_callable, is_traced
from jqmc._host import black_box_of
from jqmc._pytree import pytree, static
from jqmc.adapters._box_maps import to_any_box, to_finite_box
from jqmc.adapters._exponents import with_exponents_added
from jqmc.adapters._numpy import probed_at
from jqmc.estimators._misuse import call_wrapped


@pytree
class BoxIntegrand:
    """What `over_box` returns. It is a pytree, so new bounds need no new trace."""

    f: Callable[..., Any]
    low: jax.Array
    high: jax.Array
    dim: int | None = static()
    known_finite: bool = static()

    def __call__(self, u: jax.Array, *args: Any) -> Any:
        u = as_float("u", u)
        if u.ndim != 1:
            raise ValueError(
                f"u must be one point of shape (dim,), got {u.shape}. Use jax.vmap for several."
            )
        if self.dim not in (None, len(u)):
            raise ValueError(
                f"This box has {self.dim} coordinates, but the point has {len(u)}. "
                "Use a point set of dimension f.dim, such as jqmc.sobol(f.dim)."
            )
        u = u.astype(jnp.promote_types(u.dtype, jnp.float32))
        low, high = (jnp.broadcast_to(x, u.shape).astype(u.dtype) for x in (self.low, self.high))
        x, volume = (to_finite_box if self.known_finite else to_any_box)(u, low, high)

        def at(x: jax.Array) -> Any:
            return as_summable(call_wrapped(self.f, x, *args), u.dtype)

        values = at(x) if self.known_finite else with_exponents_added(at, x)
        return jax.tree.map(volume.times, values)


def over_box(f: Callable[..., Any], low: ArrayLike, high: ArrayLike) -> Any:
    """Make the integrand whose mean over the unit cube is the integral of `f` from low to high.

    Each coordinate's range may be finite, a half line or the whole line, and each reversed one
    changes the sign. The integral is differentiable in the bounds, with derivative 0 in an
    infinite one. A half line is x = bound ± u / (1 - u), and the whole line is
    x = 1.5 t / (1 - t²) with t = 2 u - 1. These suit tails that fall like 1 / x² or faster, and
    mass within about 10 of the finite bound or of 0: shift and scale x to bring it there.
    Products of exponentials, such as `exp(x) * pdf(x)`, may be written as they are.

    Args:
        f: `f(x, *args)` takes one point of shape (dim,), and returns any pytree of arrays.
        low: A number, which serves every coordinate, or shape (dim,).
        high: Likewise.

    Returns:
        The integrand `g(u, *args)`. Its `dim` is the length of the bounds, or None if both are
        numbers, and then the point set decides.

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> g = jqmc.over_box(lambda x: x[0] * jnp.exp(-x[1]), 0, [2, jnp.inf])
        >>> round(float(jqmc.estimate(jax.random.key(0), g, jqmc.sobol(g.dim), 1024).value), 3)
        2.0
    """
    check_callable("f", f, "f(x, *args)")
    a, b = _bound("low", low), _bound("high", high)
    if len(lengths := {len(x) for x in (a, b) if x.ndim}) > 1:
        raise ValueError(f"low and high must have the same length, got {len(a)} and {len(b)}.")
    known = not (is_traced(a) or is_traced(b))
    finite = known and bool(np.isfinite(a).all() and np.isfinite(b).all())
    integrand = BoxIntegrand(f, a, b, lengths.pop() if lengths else None, finite)
    return integrand if black_box_of(f) is None else _around_black_box(integrand, known)


def _bound(name: str, value: Any) -> jax.Array:
    traced = any(map(is_traced, jax.tree.leaves(value)))
    if not traced and np.asarray(value).dtype.kind not in "biufcV":
        raise TypeError(f"{name} must hold numbers, got {value!r}. For no bound write ±jnp.inf.")
    with jax.ensure_compile_time_eval():  # under `jit`, a known bound stays known
        bound = as_float(name, value)
    if bound.ndim > 1 or not bound.size:
        raise ValueError(
            f"{name} must be a number or a vector, got shape {bound.shape}. "
            "Use jax.vmap for several boxes."
        )
    if not is_traced(bound) and np.isnan(bound).any():
        raise ValueError(f"{name} must not hold NaN, got {value}. For no bound write ±jnp.inf.")
    return bound


def _around_black_box(integrand: BoxIntegrand, known: bool) -> Callable[..., Any]:
    """`from_numpy` learns its shapes at x = 1/2, with the estimator's `args` if it is shown them.

    The function may not be defined there, so that call moves into the box.
    """
    if known:
        bounds = np.asarray(integrand.low, float), np.asarray(integrand.high, float)
        low, high = np.minimum(*bounds), np.maximum(*bounds)
        start = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high - 2, 0))
        inner = (start + np.where(np.isfinite(high), high, start + 2)) / 2
        integrand = dataclasses.replace(integrand, f=probed_at(inner, integrand.f))

    def function(u: jax.Array, *args: Any) -> Any:
        return integrand(u, *args)

    vars(function).update(vars(integrand.f), dim=integrand.dim)
    return function
