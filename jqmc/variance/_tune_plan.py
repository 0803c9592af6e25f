"""The changes of variables that `tune` chooses from, and the integrand that it returns."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc import dist
from jqmc._arrays import as_summable
from jqmc._checks import as_float, is_traced
from jqmc._pytree import pytree, static
from jqmc.estimators._misuse import call_wrapped
from jqmc.variance._crossing import reach
from jqmc.variance._importance import gaussian_proposal
from jqmc.variance._tune_normals import call_on_normals

# No normal is passed on beyond this. The chance of that is 4e-33, and exp(7 z) still fits float32.
FARTHEST = 12.0
LARGEST_WEIGHT = 16.0
_MOST_DENSE = 64  # coordinates
_REFLECTIONS = 32


@pytree
class Plan:
    """A way to the normals x = Q y, where y is z = normal(u) with its leading entries moved.

    Attributes:
        shift, scale: y = shift + scale z, for as many entries as these have.
        left, right: Q = I + left @ right, or Q = left if `right` is None.
        within_uniforms: Whether x must stay in the range that uniforms can express.
    """

    shift: Any
    scale: Any
    left: Any
    right: Any
    within_uniforms: bool = static()

    def draw(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The normals for `f`, and their weight."""
        y, count = dist.normal(u), len(self.shift)
        log_weight = jnp.zeros((), u.dtype)
        if count:
            moved, log_weight = gaussian_proposal(self.shift, self.scale, u[:count])
            y = jnp.concatenate([moved, y[count:]])
        if self.right is None:
            x = _product(self.left, y)
        else:
            x = y + _product(self.left, _product(self.right, y))
        limit = largest_normal(self.within_uniforms, u.dtype)
        return jnp.clip(x, -limit, limit), jnp.exp(log_weight)


def largest_normal(within_uniforms: bool, dtype: np.dtype) -> float:
    return reach(dtype) if within_uniforms else FARTHEST


def _product(matrix: Any, vector: jax.Array) -> jax.Array:
    return jnp.matmul(jnp.asarray(matrix, vector.dtype), vector, precision="highest")


def rotation_to(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """`left` and `right` of an orthogonal Q whose first columns are these, made orthonormal.

    In many dimensions only the first few count, and Q is a product of as many reflections. That
    costs a multiple of dim for each point, and not dim².
    """
    dim = len(directions)
    dense = dim <= _MOST_DENSE
    count = dim if dense else _REFLECTIONS
    columns = np.linalg.qr(directions[:, :count], mode="complete")[0][:, :count]
    if dense:
        return columns, None
    left, right = np.zeros((dim, count)), np.zeros((count, dim))
    for j, column in enumerate(columns.T):
        mirror = column + right.T @ (left.T @ column)
        mirror[j] += math.copysign(1, mirror[j])
        mirror /= np.linalg.norm(mirror)
        left[:, j], right[j] = -2 * (mirror + left @ (right @ mirror)), mirror
    return left, right


def leading_column(left: np.ndarray, right: np.ndarray | None) -> np.ndarray:
    return left[:, 0] if right is None else np.eye(len(left), 1)[:, 0] + left @ right[:, 0]


def least_scale(shift: float, largest_weight: float) -> float:
    """The scale, from 1.1 up, at which the weight, at most s exp(shift² / (2 s² - 2)), is bounded.

    A bounded weight keeps the variance finite whatever becomes of `f` when its arguments change.
    It also means that the normals reach as far on the side that the shift turns away from.
    """
    scales = np.arange(1.1, 8, 0.05)
    bounded = np.log(scales) + shift**2 / (2 * scales**2 - 2) <= math.log(largest_weight)
    return float(scales[np.flatnonzero(bounded)[0]])


@pytree
class Tuned:
    """The result of `tune`, which lists its attributes."""

    _f: Callable[..., Any]
    _order: Any  # the coordinate that each one of f's is taken from, or None
    _plan: Plan | None
    _baseline: Any  # the part of the output that is not weighted, or None
    gain: Any
    cost: Any
    dim: int = static()
    _n: int = static()
    _method: str = static()

    def __call__(self, u: jax.Array, *args: Any) -> Any:
        u = as_float("u", u)
        if u.shape != (self.dim,):
            raise ValueError(
                f"This integrand was tuned for dim={self.dim}, but the point has shape {u.shape}. "
                f"Use a point set of dimension {self.dim}."
            )
        if self._plan is None:
            return call_wrapped(self._f, u if self._order is None else u[self._order], *args)
        x, weight = self._plan.draw(u)
        output = call_on_normals(self._f, x, args)
        if not len(self._plan.shift):
            return output
        output = as_summable(output, u.dtype)
        if _layout(output) != _layout(self._baseline):  # none, or one for other arguments
            return jax.tree.map(lambda y: y * weight.astype(y.real.dtype), output)

        # The weight has mean 1, so any constant may stay outside it.
        def around(y: jax.Array, baseline: Any) -> jax.Array:
            baseline = jnp.asarray(baseline, y.dtype)
            return baseline + (y - baseline) * weight.astype(y.real.dtype)

        return jax.tree.map(around, output, self._baseline)

    def __repr__(self) -> str:
        lines = [f"Tuned integrand, dim={self.dim}: {self._method}"]
        if is_traced(self.gain) or not isinstance(self.gain, jax.Array | np.ndarray | float):
            return lines[0]
        if self._plan is not None:
            moves = zip(self._plan.shift.tolist(), self._plan.scale.tolist(), strict=True)
            for j, (shift, scale) in enumerate(moves):
                shifted = f", shifted by {abs(shift):.2f}" if shift else ""
                lines.append(f"  normal {j}: {scale:.3g} times wider{shifted}")
        gain, cost = (float(f"{float(x):.2g}") for x in (self.gain, self.cost))
        lines.append(
            f"  gain {gain:,.12g} in variance on {self._n:,} Sobol' points, "
            f"at about {cost:g} times the cost"
        )
        return "\n".join(lines)


def _layout(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(jnp.shape(x), jnp.iscomplexobj(x)) for x in leaves]
