"""The gamma, chi-squared, beta and Student laws: each is a function of a beta variable's odds."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jqmc.dist._arguments import (
    aligned,
    in_unit_interval,
    nan_unless,
    positive,
    still_if_underflowed,
)
from jqmc.dist._gamma_solver import solve_gamma
from jqmc.dist._odds import infinite_shape, log_odds_below
from jqmc.dist._odds_quantile import offset_quantile
from jqmc.dist._student_solver import solve_student


def gamma(u: ArrayLike, shape: ArrayLike, scale: ArrayLike = 1, *, log: bool = False) -> jax.Array:
    """The quantile of the law with density proportional to x^(shape - 1) exp(-x / scale).

    It needs shape > 0, and is differentiable in every argument. Arguments broadcast. It is fastest
    when many uniforms share a shape, so do not broadcast the shape yourself.

    At a small shape the quantile, about u^(1 / shape), can underflow to 0. `log=True` gives its
    logarithm, which does not.

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.dist.gamma(0.5, 3)), 3)
        2.674
        >>> round(float(jqmc.dist.gamma(0.5, 0.001, log=True)), 1)
        -693.7
    """
    return _gamma(*aligned(u=u, shape=shape, scale=scale), bool(log))


def chi_squared(u: ArrayLike, df: ArrayLike, *, log: bool = False) -> jax.Array:
    """The chi-squared quantile, `gamma(u, df / 2, 2, log=log)`, for any real df > 0.

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.dist.chi_squared(0.95, 1)), 3)
        3.841
    """
    u, df = aligned(u=u, df=df)
    return gamma(u, df / 2, 2, log=log)


def beta(u: ArrayLike, a: ArrayLike, b: ArrayLike, *, log: bool = False) -> jax.Array:
    """The quantile of the law on [0, 1] with density proportional to x^(a - 1) (1 - x)^(b - 1).

    It needs a, b > 0, and is differentiable in every argument. Arguments broadcast. It is fastest
    when many uniforms share their shapes. `log=True` gives log x, which keeps its digits where x
    underflows to 0 or rounds to 1.

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.dist.beta(0.25, 2, 1)), 4)
        0.5
    """
    return _beta(*aligned(u=u, a=a, b=b), bool(log))


def student_t(u: ArrayLike, df: ArrayLike) -> jax.Array:
    """The quantile of Student's t law, for any real df > 0; infinity gives the normal law.

    It is differentiable in both arguments, which broadcast. It is fastest when many uniforms share
    their degrees of freedom.

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.dist.student_t(0.975, 10)), 3)
        2.228
    """
    return _student_t(*aligned(u=u, df=df))


def gamma_offset(u: jax.Array, shape: jax.Array) -> jax.Array:
    """log(x / (shape + 1)) for the gamma quantile x. It stays finite where x underflows."""
    return offset_quantile(u, 1 - u, shape, infinite_shape(shape), solve_gamma)


@functools.partial(jax.jit, static_argnums=3)
def _gamma(u: jax.Array, shape: jax.Array, scale: jax.Array, log: bool) -> jax.Array:
    offset = gamma_offset(u, shape)
    if log:
        x = offset + (jnp.log1p(shape) + jnp.log(scale))
    else:
        root = jnp.exp(offset / 2)  # its square may underflow where a large scale would save it
        x = still_if_underflowed(scale * (shape + 1) * root * root, (u > 0) & (scale > 0))
    return nan_unless(x, in_unit_interval(u), positive(shape), scale >= 0)


@functools.partial(jax.jit, static_argnums=3)
def _beta(u: jax.Array, a: jax.Array, b: jax.Array, log: bool) -> jax.Array:
    log_odds = offset_quantile(u, 1 - u, a, b) + jnp.log((a + 1) / (b + 1))
    # Through the smaller of x and 1 - x, so that the derivatives keep their digits near 1.
    upper = log_odds > 0
    smaller_odds = jnp.where(upper, -log_odds, log_odds)
    if log:
        x = jnp.where(upper, 0, log_odds) - jnp.log1p(jnp.exp(smaller_odds))
    else:
        smaller = still_if_underflowed(lax.logistic(smaller_odds), (u > 0) & (u < 1))
        x = jnp.where(upper, 1 - smaller, smaller)
    return nan_unless(x, in_unit_interval(u), positive(a), positive(b))


@jax.jit
def _student_t(u: jax.Array, df: jax.Array) -> jax.Array:
    a, b, unit = _student_as_odds(df)
    signed, tail = 2 * u - 1, 2 * jnp.minimum(u, 1 - u)
    # Near the median t is linear in u. Written so, it has the right derivatives at the median.
    least = lax.stop_gradient(jnp.finfo(u.dtype).eps ** 0.5 * jnp.minimum(b, 1))
    linear = jnp.abs(signed) < least
    p, q = jnp.where(linear, least, jnp.abs(signed)), jnp.where(linear, 1 - least, tail)
    direction = jnp.where(linear, signed / least, jnp.sign(signed))
    root = jnp.exp(offset_quantile(p, q, a, b, solve_student) / 4)
    t = direction * unit * root * root  # the square alone may overflow
    return nan_unless(t, in_unit_interval(u), df > 0)


def student_cdf(z: jax.Array, log_scale: jax.Array, df: jax.Array) -> jax.Array:
    """Student's distribution function at z exp(log_scale), a product that might overflow."""
    a, b, unit = _student_as_odds(df)
    # As in the quantile, it is linear near the median.
    least = jnp.finfo(z.dtype).eps ** 0.5
    log_scale = log_scale - jnp.log(unit)
    linear = jnp.log(jnp.abs(z)) + log_scale < math.log(least)
    offset = 2 * (jnp.log(jnp.where(linear, 1, jnp.abs(z))) + log_scale)
    log_odds = log_odds_below(jnp.where(linear, 2 * math.log(least), offset), a, b)
    tail = lax.logistic(-log_odds) / 2
    share = jnp.where(linear, z, 0) * jnp.exp(jnp.where(linear, log_scale, 0)) / least
    middle = 0.5 + share * lax.logistic(log_odds) / 2
    return jnp.where(linear, middle, jnp.where(z < 0, tail, 1 - tail))


def _student_as_odds(df: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """t² / df is the odds of Beta(1/2, df / 2). Return those shapes, and |t| at offset zero."""
    b = jnp.minimum(df / 2, infinite_shape(df))
    return jnp.full((1,) * df.ndim, 0.5, df.dtype), b, jnp.sqrt(3 / (1 + 1 / b))
