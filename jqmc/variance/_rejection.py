"""Acceptance-rejection and Russian roulette: integrands in which one more uniform decides."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jqmc._arrays import as_summable
from jqmc._checks import as_float, check_callable
from jqmc.dist._arguments import nan_unless
from jqmc.dist._rules import with_derivative_of
from jqmc.estimators._misuse import call_wrapped
from jqmc.estimators._run import check_between
from jqmc.variance._importance import weighted
from jqmc.variance._series import sum_up_to


def acceptance_rejection(
    f: Callable[..., Any], probability: Callable[..., ArrayLike], *, smoothing: ArrayLike = 0.0
) -> Callable[..., Any]:
    """An integrand of one more coordinate, y = u[-1], that keeps f(x) where y < probability(x).

    Its mean is the integral of f * probability, with x = u[:-1]. For the mean of `f` over the
    accepted points, let `f` also return 1 and take the ratio with `estimate_function`.
    Derivatives are unbiased, with or without smoothing.

    Args:
        f: A function `f(x, *args)`.
        probability: A function of the same arguments: one number in [0, 1], or the result is NaN.
        smoothing: The half-width ε of a ramp in y that replaces the jump, which restores the rate
            of QMC (Moskowitz and Caflisch, 1996). It narrows to min(ε, p, 1 - p), so that the
            mean does not change.

    Examples:
        >>> import jax, jqmc
        >>> f = jqmc.variance.acceptance_rejection(lambda x: x[0], lambda x: x[0], smoothing=0.2)
        >>> round(float(jqmc.estimate(jax.random.key(0), f, jqmc.sobol(2), 1024).value), 2)
        0.33
    """
    check_callable("f", f, "f(x, *args)")
    check_callable("probability", probability, "probability(x, *args)")
    smoothing = _one_number("smoothing", check_between("smoothing", smoothing, 0, 1, closed=True))
    return Partial(_accepted, f, probability, smoothing)


def _one_number(name: str, value: jax.Array) -> jax.Array:
    if value.ndim:
        raise ValueError(f"{name} must be one number, got shape {value.shape}.")
    return value


def _accepted(
    f: Callable[..., Any], probability: Any, smoothing: jax.Array, u: jax.Array, *args: Any
) -> Any:
    if len(u) < 2:
        raise ValueError("ps needs one coordinate more than f takes, to decide on; got dim=1.")
    x, y = u[:-1], u[-1]
    p = _one_number("probability", as_float("probability", call_wrapped(probability, x, *args)))
    width = jnp.minimum(jnp.asarray(smoothing, p.dtype), jnp.minimum(p, 1 - p))
    ramp = jnp.clip(0.5 + (p - y) / (2 * width), 0, 1)
    weight = jnp.where(width > 0, ramp, y < p)
    # The weight's mean over y is p, so the derivative of p is that of the mean, with less noise.
    weight = nan_unless(with_derivative_of(weight, p.astype(weight.dtype)), width >= 0)
    return weighted(as_summable(call_wrapped(f, x, *args), u.dtype), weight, p == 0)


def russian_roulette(term: Callable[..., Any], survival: ArrayLike) -> Callable[..., Any]:
    """An integrand whose mean is the infinite sum of E[term(x, k, *args)] over k = 0, 1, ...

    The last coordinate picks the number M with P[M ≥ k] = survival^k, and the integrand is the
    sum of term(u[:-1], k, *args) / survival^k up to k = M. If the terms shrink like λ^k, take
    `survival` between λ and 1; below λ² the variance is infinite. Terms with survival^k under
    the dtype's precision (2^-24 or 2^-53) are never reached. A block of points takes as long as
    its longest sum.

    Args:
        term: A function of the other coordinates, which may be none, and of a traced int32 k.
        survival: The probability of going on after each term, in (0, 1).

    Examples:
        >>> import jax, jqmc
        >>> f = jqmc.variance.russian_roulette(lambda x, k: 0.5**k, 0.7)
        >>> round(float(jqmc.estimate(jax.random.key(0), f, jqmc.sobol(1), 1024).value), 2)
        2.0
    """
    check_callable("term", term, "term(x, k, *args)")
    return Partial(
        _roulette, term, _one_number("survival", check_between("survival", survival, 0, 1))
    )


def _roulette(term: Callable[..., Any], survival: jax.Array, u: jax.Array, *args: Any) -> Any:
    # Any survival gives the same mean, so it has no derivative.
    log_survival = jnp.log(lax.stop_gradient(jnp.asarray(survival, u.dtype)))
    tail = jnp.maximum(1 - u[-1], jnp.finfo(u.dtype).epsneg)
    last = jnp.nan_to_num(jnp.log(tail) / log_survival, posinf=0, neginf=0).astype(jnp.int32)

    def weighted_term(k: jax.Array) -> Any:
        weight = jnp.exp(-log_survival * k.astype(u.dtype))
        value = as_summable(call_wrapped(term, u[:-1], k, *args), u.dtype)
        return jax.tree.map(lambda a: a * weight, value)

    return sum_up_to(weighted_term, last)
