"""Rotating the normal inputs so that the leading ones carry the variance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike

from jqmc import dist
from jqmc._checks import as_float, check_callable, is_traced
from jqmc._compile import jit_with_functions
from jqmc._pytree import pytree
from jqmc.dist._arguments import nan_unless
from jqmc.estimators._functions import check_real
from jqmc.estimators._misuse import call_wrapped
from jqmc.estimators._run import Run, make_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization
from jqmc.variance._crossing import to_uniform


@pytree
class ActiveSubspace:
    """The result of `active_subspace`, which lists its attributes."""

    rotation: jax.Array
    shares: jax.Array

    def lattice_weights(self, *, rotated: bool = True) -> jax.Array:
        """Product weights for `construct.lattice`: each coordinate's share to the power 2/3.

        They add up to 1. With `rotated=False` they are for the integrand as it was given.
        """
        shares = self.shares
        if not rotated:
            shares = jnp.einsum("...ij,...j->...i", self.rotation**2, shares, precision="highest")
        weights = shares ** (2 / 3)
        return weights / weights.sum(axis=-1, keepdims=True)


def active_subspace(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    normals: bool = False,
    args: tuple[Any, ...] = (),
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> ActiveSubspace:
    """Find, from a pilot of gradients, the directions in which an integrand varies most.

    They are the eigenvectors of E[∇f ∇fᵀ], with the gradient taken in z = normal(u) and summed
    over the entries of the output. All n gradients are stored; a few times `dim` is enough.
    A jump has no gradient, so for a digital payoff pass its threshold. If every gradient is zero,
    or one is not finite, it raises `ValueError`, or gives NaN under a transformation. Use another
    key for the estimate itself. The other arguments are those of `estimate`.

    Args:
        normals: Whether `f` takes the standard normals z in place of the uniforms.

    Returns:
        A result with no derivative. `rotation` is the matrix for `rotate`: its columns are the
        directions, the most important first, each pointing where `f` rises on average. `shares`
        holds their shares of E|∇f|². `lattice_weights(rotated=True)` turns those into `weights`
        for `construct.lattice`; pass `rotated=False` to use `f` without the rotation.

    Examples:
        >>> import jax, jqmc
        >>> found = jqmc.variance.active_subspace(
        ...     jax.random.key(0), lambda z: 3 * z[0] + 4 * z[1], jqmc.iid(2), 16, normals=True)
        >>> [round(x, 3) for x in found.rotation[:, 0].tolist()], round(float(found.shares[0]), 3)
        ([0.6, 0.8], 1.0)
    """
    run = make_run(key, _of_normals(f, normals), ps, n, args, 1, randomize, dtype, options)
    found = _active_subspace(run)
    if not is_traced(found.shares) and jnp.isnan(found.shares).any():
        raise ValueError(
            "The gradient of f is zero at every pilot point, or not finite at one. For a payoff "
            "that jumps or is rarely positive, pass the smooth quantity that it depends on."
        )
    return found


@jit_with_functions
def _active_subspace(run: Run) -> ActiveSubspace:
    jacobian = jax.jacrev(lambda z: ravel_pytree(check_real(run.output(z)))[0])
    gradients = run.values(lambda u: lax.stop_gradient(jacobian(dist.normal(u)).T))
    gradients = gradients.reshape(run.ps.dim, -1)
    gradients /= jnp.abs(gradients).max()  # their squares might leave the range of float32
    moments = jnp.matmul(gradients, gradients.T, precision="highest")
    values, vectors = (x[..., ::-1] for x in jnp.linalg.eigh(moments))
    slopes = jnp.matmul(gradients.sum(axis=1), vectors, precision="highest")
    signs = jnp.where(slopes < 0, -1.0, 1.0)
    values, valid = jnp.maximum(values, 0), jnp.isfinite(moments).all()
    return ActiveSubspace(
        nan_unless(vectors * signs[None], valid), nan_unless(values / values.sum(), valid)
    )


def rotate(
    f: Callable[..., Any], rotation: ArrayLike, *, normals: bool = False
) -> Callable[..., Any]:
    """The integrand that runs `f` on the normals z = rotation @ normal(u). It has the same mean.

    Args:
        f: The integrand `f(u, *args)`, which then gets the uniforms Φ(z).
        rotation: An orthogonal matrix of shape (dim, dim), such as that of `active_subspace`. A
            traced one that is not orthogonal gives NaN.
        normals: Whether `f` takes z itself, which saves the way to uniforms and back. The result
            takes uniforms in either case.

    Examples:
        >>> import jax, jqmc
        >>> f = jqmc.variance.rotate(lambda u: u[0], [[0, 1], [1, 0]])
        >>> round(float(jax.jit(f)(jax.numpy.array([0.1, 0.7]))), 4)
        0.7
    """
    matrix = as_float("rotation", rotation)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"rotation must be a square matrix, got shape {matrix.shape}.")
    checked, error = _orthogonal_or_nan(matrix)
    if not is_traced(checked) and jnp.isnan(checked).any():
        raise ValueError(
            f"rotation must be orthogonal, but QᵀQ is off the identity by {float(error):.1e}. "
            "Any other matrix would change the mean."
        )
    return Partial(_rotated, _of_normals(f, normals), checked)


@jax.jit
def _orthogonal_or_nan(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    product = jnp.matmul(matrix.T, matrix, precision="highest")
    error = jnp.abs(product - jnp.eye(len(matrix), dtype=matrix.dtype)).max()
    return nan_unless(matrix, error <= float(jnp.finfo(matrix.dtype).eps) ** 0.5), error


def _rotated(f: Callable[..., Any], rotation: jax.Array, u: jax.Array, *args: Any) -> Any:
    if u.shape != rotation.shape[1:]:
        raise ValueError(
            f"rotation has shape {rotation.shape}, but the point has shape {u.shape}. "
            f"Use a point set of dimension {len(rotation)}."
        )
    z = jnp.matmul(rotation.astype(u.dtype), dist.normal(u), precision="highest")
    return call_wrapped(f, z, *args)


def _of_normals(f: Callable[..., Any], normals: bool) -> Callable[..., Any]:
    check_callable("f", f, "f(u, *args)")
    return f if normals else Partial(_through_uniforms, f)


def _through_uniforms(f: Callable[..., Any], z: jax.Array, *args: Any) -> Any:
    return f(to_uniform(z), *args)
