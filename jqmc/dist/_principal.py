"""The principal-component square root of a covariance matrix.

Eigenvalues carry errors as large as the rounding of the largest, which can exceed a small variance
many times. So the correlations are factored first, and that root is then turned onto the principal
axes. A rotation keeps every variable's law, however accurate the axes are.
"""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.dist._factors import deviations, factor_change, units
from jqmc.dist._rules import with_jvp

_LARGEST_PROJECTION = 16


def orientation(columns: Any, xp: ModuleType = jnp) -> Any:
    """A row of signs. That of an axis is arbitrary: these make its last sizeable entry positive."""
    sizeable = xp.abs(columns) > 1e-3 * xp.abs(columns).max(axis=0, keepdims=True)
    last = len(columns) - 1 - xp.argmax(sizeable[::-1], axis=0)
    return xp.sign(xp.take_along_axis(columns, last[None, :], axis=0))


def _principal_factor_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    factor, unit = principal_factor(*primals), units(*primals)
    scaled, lengths = factor / unit, _column_lengths(factor)
    # The axes serve only where the factor has no column, and need no derivative there.
    _, axes = _correlation_axes(lax.stop_gradient(primals[0]))
    spare = _perpendicular(axes, scaled, unit, lengths)
    return factor, factor_change(scaled, unit, spare, _shares(scaled, lengths), *tangents)


@with_jvp(_principal_factor_jvp)
def principal_factor(covariance: jax.Array) -> jax.Array:
    """A with A Aᵀ = covariance and orthogonal columns, the longest first."""
    sizes = deviations(covariance)
    variances, axes = _correlation_axes(covariance)
    root = sizes[:, None] * (axes * jnp.sqrt(variances)[None, :])
    done = (sizes == sizes[0]).all() | ~jnp.isfinite(root).all()
    factor = lax.cond(done, lambda root, *_: root, _turned, root, sizes, variances > 0)
    return factor * orientation(factor)


def _correlation_axes(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The correlations' eigenvalues, largest first and 0 if mere rounding, and their vectors."""
    unit = units(covariance)
    variances, axes = jnp.linalg.eigh(covariance / (unit * unit.T))
    noise = 2 * math.sqrt(len(axes)) * float(jnp.finfo(axes.dtype).eps)
    return jnp.where(variances < noise, 0, variances)[::-1], axes[:, ::-1]


def _turned(root: jax.Array, sizes: jax.Array, live: jax.Array) -> jax.Array:
    """`root` times the rotation that makes its columns orthogonal. Its zero columns stay last."""
    # Under `vmap` this runs for invalid matrices too, and LAPACK's SVD may not return from those.
    root = jnp.where(jnp.isfinite(root), root, 0)
    # In a triangle whose rows fall in size, the short axes keep their digits too.
    order = jnp.argsort(-sizes)
    triangle = jnp.linalg.qr(root[order].T, mode="r").T
    square = jnp.linalg.qr(triangle, mode="r")
    # Zero columns must not mix with short ones, so they pass for the longest of all.
    apart = jnp.diag(jnp.where(live, 0, 2 * len(root) * jnp.abs(square).max()))
    rotation = jnp.roll(jnp.linalg.svd(square + apart)[2].T, live.sum(), axis=1)
    turned = jnp.matmul(triangle, rotation, precision="highest")
    return jnp.where(live[None, :], turned, 0)[jnp.argsort(order)]


def _column_lengths(factor: jax.Array) -> jax.Array:
    """A row of norms, found without squaring a very large or very small number."""
    largest = lax.stop_gradient(jnp.abs(factor).max(axis=0, keepdims=True))
    ratios = jnp.where(largest > 0, factor / jnp.where(largest > 0, largest, 1), 1)
    return largest * jnp.sqrt((ratios * ratios).sum(axis=0, keepdims=True))


def _shares(scaled: jax.Array, lengths: jax.Array) -> jax.Array:
    """The shares for `factor_change` that keep the columns orthogonal.

    Where two lengths tie, the axes have no derivative. The factor then moves without turning in
    their plane, which still gives the covariance its right change.
    """
    eps = float(jnp.finfo(scaled.dtype).eps)
    longer = lax.stop_gradient(jnp.maximum(lengths, lengths.T))
    own = jnp.where(longer > 0, lengths / jnp.where(longer > 0, longer, 1), 1)
    gaps = (own - own.T) * (own + own.T)
    # Rounding blurs a length the more, the less of the correlations its column carries.
    carried = (scaled * scaled).sum(axis=0, keepdims=True)
    blur = 8 * eps * carried.max() * own**2 / jnp.where(carried > 0, carried, 1)
    apart = jnp.abs(gaps) > jnp.maximum(jnp.maximum(blur, blur.T), math.sqrt(eps))
    return jnp.where(apart, own**2 / jnp.where(apart, gaps, 1), own / (own + own.T))


def _perpendicular(
    axes: jax.Array, scaled: jax.Array, unit: jax.Array, lengths: jax.Array
) -> jax.Array:
    """`axes` less their parts along the factor's columns, at right angles in the user's units."""
    inverse = (1 / lax.stop_gradient(jnp.where(lengths > 0, lengths, 1))).T
    directions, sizes = (unit * scaled).T * inverse, jnp.where(lengths > 0, lengths, 1).T * inverse
    with jax.default_matmul_precision("highest"):
        parts = directions @ (unit * axes) * inverse / sizes**2
        # Any parts give the covariance its right change. Large ones are magnified rounding.
        reach = jnp.abs(parts) * jnp.abs(scaled).max(axis=0)[:, None]
        return axes - scaled @ jnp.where(reach < _LARGEST_PROJECTION, parts, 0)


def _eigenvectors_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    axes = eigenvectors(*primals)
    with jax.default_matmul_precision("highest"):
        values = (axes * (primals[0] @ axes)).sum(axis=0, keepdims=True)
        gaps = values - values.T
        apart = jnp.abs(gaps) > 8 * jnp.finfo(gaps.dtype).eps * values.max()
        inverse = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
        change = axes.T @ tangents[0] @ axes
        return axes, axes @ ((change + change.T) / 2 * inverse)


@with_jvp(_eigenvectors_jvp)
def eigenvectors(matrix: jax.Array) -> jax.Array:
    """Those of a symmetric matrix, the largest value's first. Tied ones do not turn."""
    return jnp.linalg.eigh(matrix)[1][:, ::-1]
