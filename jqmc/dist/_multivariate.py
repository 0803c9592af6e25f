"""Laws of random vectors. The last axis of `u` holds the uniforms of one draw."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jqmc._checks import check_choice
from jqmc.dist._arguments import (
    aligned,
    aligned_vectors,
    common_shape,
    last_axis,
    nan_unless,
    positive,
    same_dtype,
    still_if_underflowed,
)
from jqmc.dist._cholesky import cholesky_factor
from jqmc.dist._factors import reproduces
from jqmc.dist._gamma_beta import gamma_offset, student_cdf
from jqmc.dist._normal import standard_normal
from jqmc.dist._principal import principal_factor
from jqmc.dist._repair import is_semidefinite, repaired_unless, tolerance

_METHODS = ("pca", "cholesky")


def multivariate_normal(
    u: ArrayLike, mean: ArrayLike, covariance: ArrayLike, *, method: str = "pca"
) -> jax.Array:
    """A normal vector, mean + A Φ⁻¹(u), where A Aᵀ = covariance.

    Args:
        u: Shape (..., d).
        mean: Broadcasts against `u`.
        covariance: Shape (d, d), or a stack whose leading axes broadcast against those of `u`.
            It may be singular, and its variances may differ by any factor. One that is not
            symmetric and positive semidefinite, to half the digits of its largest entry, gives NaN.
        method: "pca" gives the first uniforms the most variance, which suits QMC. With "cholesky",
            component k depends on the first k uniforms only.

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> x = jqmc.dist.multivariate_normal(jnp.array([0.975, 0.5]), 0, jnp.ones((2, 2)))
        >>> [round(float(each), 2) for each in x]
        [1.96, 1.96]
    """
    u, mean, covariance = same_dtype(u=u, mean=mean, covariance=covariance)
    _check_matrix("covariance", covariance, u, method)
    if mean.shape[-1:] not in [(), (1,), u.shape[-1:]]:
        raise ValueError(f"mean must have a last axis of {u.shape[-1]}, got shape {mean.shape}.")
    mean, noise = aligned(mean=mean, u=_correlated(u, covariance, method))
    return mean + noise


def gaussian_copula(u: ArrayLike, correlation: ArrayLike, *, method: str = "pca") -> jax.Array:
    """Dependent uniforms, Φ(z) for a normal vector z with unit variances and this correlation.

    They lie strictly inside (0, 1), ready for any quantile function. Shapes and `method` are as
    in `multivariate_normal`. A diagonal entry other than 1 gives NaN. A scalar is the correlation
    of every pair of the d components, and gives NaN unless it lies in [-1 / (d - 1), 1].

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> v = jqmc.dist.gaussian_copula(jnp.array([0.9, 0.5]), 0.6, method="cholesky")
        >>> [round(float(each), 3) for each in v]
        [0.9, 0.779]
    """
    u, correlation = same_dtype(u=u, correlation=correlation)
    correlation = _correlation_matrix(correlation, u, method)
    return _gaussian_copula(u, correlation, method)


def t_copula(
    u: ArrayLike, correlation: ArrayLike, df: ArrayLike, *, method: str = "pca"
) -> jax.Array:
    """Dependent uniforms whose extremes come together: T(z / √(χ² / df)), T being Student's CDF.

    Args:
        u: Shape (..., d + 1). The first d make z as in `gaussian_copula`; the last makes χ².
        correlation: As in `gaussian_copula`.
        df: Positive, finite degrees of freedom; broadcasts against the leading axes of `u`.
        method: As in `multivariate_normal`.

    Returns:
        Shape (..., d), strictly inside (0, 1).

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> v = jqmc.dist.t_copula(jnp.array([0.9, 0.5, 0.1]), jnp.eye(2), 4, method="cholesky")
        >>> [round(float(each), 3) for each in v]
        [0.966, 0.5]
    """
    u, correlation, df = same_dtype(u=u, correlation=correlation, df=df)
    correlation = _correlation_matrix(correlation, u, method, extra=1)
    leading = {"the leading axes of u": u.shape[:-1], "of correlation": correlation.shape[:-2]}
    common_shape({**leading, "df": df.shape})
    return _t_copula(u, correlation, df, method)


def dirichlet(u: ArrayLike, concentration: ArrayLike, *, log: bool = False) -> jax.Array:
    """Shares that add up to 1: independent gamma quantiles over their sum.

    `u` has shape (..., k), and the positive `concentration` broadcasts against it. The sum is
    taken in logarithms, so concentrations too small for the gamma quantiles themselves work.
    A share can still underflow to 0; `log=True` gives the shares' logarithms, which do not.

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> x = jqmc.dist.dirichlet(jnp.array([0.5, 0.875]), jnp.array([1, 1]))
        >>> [round(float(each), 3) for each in x]
        [0.25, 0.75]
    """
    return _dirichlet(*aligned_vectors(u, concentration=concentration), bool(log))


def _correlation_matrix(given: jax.Array, u: jax.Array, method: str, extra: int = 0) -> jax.Array:
    if given.ndim == 0:
        size = last_axis("u", u) - extra
        if size == 0:
            raise ValueError(f"u must have a last axis of 2 or more, got shape {u.shape}.")
        given = jnp.where(jnp.eye(size, dtype=bool), 1, given)
    _check_matrix("correlation", given, u, method, extra)
    return given


def _check_matrix(name: str, matrix: jax.Array, u: jax.Array, method: str, extra: int = 0) -> None:
    check_choice("method", method, _METHODS)
    size = last_axis(name, matrix)
    if matrix.shape[-2:] != (size, size):
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}.")
    if u.shape[-1:] != (size + extra,):
        raise ValueError(
            f"u must have a last axis of {size + extra} for a {name} of shape {matrix.shape}, "
            f"got shape {u.shape}."
        )
    common_shape({"the leading axes of u": u.shape[:-1], f"of {name}": matrix.shape[:-2]})


@functools.partial(jax.jit, static_argnums=2)
def _correlated(u: jax.Array, covariance: jax.Array, method: str) -> jax.Array:
    def checked_factor(matrix: jax.Array) -> jax.Array:
        if method == "pca":
            matrix = repaired_unless(is_semidefinite(matrix), matrix, margin=1)
            factor = principal_factor(matrix)
        else:
            trial = cholesky_factor(lax.stop_gradient(matrix))
            sound = reproduces(trial, matrix, tolerance(matrix))
            # This margin lifts every pivot above what the factorization takes for rounding.
            matrix = repaired_unless(sound, matrix, margin=4 * len(matrix))
            factor = cholesky_factor(matrix)
        return nan_unless(factor, reproduces(factor, matrix, tolerance(matrix)))

    factor = jnp.vectorize(checked_factor, signature="(d,d)->(d,d)")(covariance)
    with jax.numpy_rank_promotion("allow"):
        return jnp.einsum("...ij,...j->...i", factor, standard_normal(u), precision="highest")


def _unit_normals(u: jax.Array, correlation: jax.Array, method: str) -> jax.Array:
    error = jnp.abs(jnp.diagonal(correlation, axis1=-2, axis2=-1) - 1).max(axis=-1)
    valid = error[..., None, None] <= tolerance(correlation)
    return _correlated(u, nan_unless(correlation, valid), method)


@functools.partial(jax.jit, static_argnums=2)
def _gaussian_copula(u: jax.Array, correlation: jax.Array, method: str) -> jax.Array:
    return _strictly_inside(lax.erfc(-_unit_normals(u, correlation, method) / math.sqrt(2)) / 2)


@functools.partial(jax.jit, static_argnums=3)
def _t_copula(u: jax.Array, correlation: jax.Array, df: jax.Array, method: str) -> jax.Array:
    z = _unit_normals(u[..., :-1], correlation, method)
    z, last, df = aligned(z=z, u=u[..., -1:], df=df[..., None])
    shape = df / 2
    log_scale = -(gamma_offset(last, shape) + jnp.log1p(1 / shape)) / 2
    return _strictly_inside(student_cdf(z, log_scale, df))


def _strictly_inside(v: jax.Array) -> jax.Array:
    info = jnp.finfo(v.dtype)
    return jnp.clip(v, info.tiny, 1 - info.epsneg)


@functools.partial(jax.jit, static_argnums=2)
def _dirichlet(u: jax.Array, concentration: jax.Array, log: bool) -> jax.Array:
    logarithms = gamma_offset(u, concentration) + jnp.log1p(concentration)
    if log:
        shares = jax.nn.log_softmax(logarithms, axis=-1)
    else:
        shares = still_if_underflowed(jax.nn.softmax(logarithms, axis=-1), u > 0)
    return nan_unless(shares, positive(concentration))
