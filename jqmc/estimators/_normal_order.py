"""The order in which a normal vector's variables are drawn, and its triangular factor.

Genz and Bretz (2009) take next the variable that is least likely to meet its bounds. Such pivots
can be tiny, which would ruin a Cholesky factorization of a singular matrix. So a root is found
first, with the largest pivots, and is then rotated into the chosen order.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jqmc.dist._rules import with_jvp
from jqmc.estimators._normal_slice import Slice

# A variable whose own noise is less than this share of what the last pivot moves it by would make
# the integrand a near jump, which the points could miss. It joins that pivot instead.
_STEEP = 0.05
_LEAST_PIVOT = 1e-3  # as a share of the largest variance that is left

matmul = functools.partial(jnp.matmul, precision="highest")


class Box(NamedTuple):
    """Bounds in standard deviations, with ±`endless` in place of infinity."""

    low: jax.Array
    high: jax.Array
    width: jax.Array  # positive


class Order(NamedTuple):
    """The variables in the order of drawing. A pivot and those that follow it form a group.

    The bounds of a whole group restrict the pivot's normal. The others' own normals, where they
    have any, are drawn freely before it.
    """

    rows: jax.Array  # the permutation
    factor: jax.Array  # lower triangular, with a zero column for a variable that others determine
    is_pivot: jax.Array
    is_idle: jax.Array  # unbounded or constant; these come last, with rows of zeros

    @property
    def pivots(self) -> jax.Array:
        """The position of each variable's pivot."""
        return lax.cummax(jnp.where(self.is_pivot, jnp.arange(len(self.rows)), 0))

    @property
    def is_determined(self) -> jax.Array:
        return (jnp.diagonal(self.factor) == 0) & ~self.is_idle

    @property
    def cosines(self) -> jax.Array:
        """Each variable's correlation with its pivot."""
        return (self.factor * self.factor[self.pivots]).sum(axis=1)

    @property
    def has_kinks(self) -> jax.Array:
        """Whether it depends on the point which variable bounds a pivot. A multiple makes none."""
        cosine = self.cosines
        parallel = self.is_determined & (1 - cosine**2 <= 2 * noise(cosine, len(cosine)))
        return (~self.is_pivot & ~self.is_idle & ~parallel).any()


def endless(dtype: Any) -> float:
    """Stands for infinity. Its square over a small variance is still finite."""
    return 1e12 if dtype.itemsize == 4 else 1e100


def noise(x: jax.Array, steps: Any) -> jax.Array:
    """The share of a variance that may be mere rounding, after so many eliminations."""
    return 4 * jnp.finfo(x.dtype).eps * jnp.sqrt(jnp.asarray(steps + 1, x.dtype))


def square_root(correlation: jax.Array) -> jax.Array:
    """A with A Aᵀ = correlation, if there is one, and a zero column for each rank it lacks."""

    def add_column(k: jax.Array, state: Any) -> Any:
        columns, left = state
        row, least = jnp.argmax(left), noise(left, k)
        column = correlation[row] - matmul(columns[:, row], columns)
        most = jnp.where(left > -jnp.inf, jnp.sqrt(jnp.maximum(left, 0) + least), 0)
        column = jnp.clip(column * lax.rsqrt(jnp.maximum(left[row], least)), -most, most)
        column = jnp.where(left[row] > least, column, 0)
        return columns.at[k].set(column), (left - column**2).at[row].set(-jnp.inf)

    start = jnp.zeros_like(correlation), jnp.diagonal(correlation)
    return lax.fori_loop(0, len(correlation), add_column, start)[0].T


class _Progress(NamedTuple):
    rest: jax.Array  # the part of each row of the root that no column has taken yet
    mean: jax.Array  # of each variable, with the pivots so far at their truncated means
    waiting: jax.Array
    steep: jax.Array  # with less variance left than this, a variable joins the last pivot
    pull: jax.Array  # that pivot's column, in absolute value


def choose_order(root: jax.Array, box: Box, idle: jax.Array) -> Order:
    """Gram and Schmidt's process on the rows of the root, the most restrictive first."""
    size = len(root)

    def take_row(state: _Progress, k: jax.Array) -> tuple[_Progress, Any]:
        rest, mean, waiting, steep, pull = state
        variance = matmul(rest * rest, jnp.ones(size, root.dtype))
        least, joins = noise(root, k), variance < steep
        active, determined = waiting & ~idle, variance <= least
        sd = jnp.sqrt(jnp.maximum(variance, least))
        slices = Slice.between((box.low - mean) / sd, (box.high - mean) / sd, box.width / sd)
        log_mass, means, variances = slices.moments()

        large = variance >= _LEAST_PIVOT * jnp.where(active, variance, 0).max()
        cases = [~waiting, idle, determined, joins, large]
        urgency = jnp.select(cases, [0, 1, 5, 4, 3], 2)
        preference = jnp.where(joins, variance, -log_mass)
        row = jnp.argmax(jnp.where(urgency == urgency.max(), preference, -jnp.inf))
        own = active[row] & ~determined[row]
        direction = jnp.where(own, rest[row] / sd[row], 0)
        column = jnp.where(active, matmul(rest, direction), 0)
        waiting = waiting.at[row].set(False)

        # A free normal must not use up another variable, and leave that one steeper still.
        left = variance - column**2
        harms = waiting & active & ~joins & (jnp.maximum(left, pull**2) < variance[row])
        is_pivot = own & (~joins[row] | (harms & (left < _STEEP**2 * variance)).any())
        moved = jnp.minimum(jnp.abs(column) * jnp.sqrt(variances[row]), box.width)
        return _Progress(
            rest - jnp.outer(column, direction),
            mean + jnp.where(is_pivot, column * means[row], 0),
            waiting,
            jnp.where(is_pivot, (_STEEP * moved) ** 2, steep),
            jnp.where(is_pivot, jnp.abs(column), pull),
        ), (row, column, is_pivot)

    zeros = jnp.zeros_like(box.low)
    start = _Progress(jnp.where(idle[:, None], 0, root), zeros, jnp.ones_like(idle), zeros, zeros)
    _, (rows, columns, is_pivot) = lax.scan(take_row, start, jnp.arange(size))
    return Order(rows, columns.T[rows], is_pivot, idle[rows])


def _factor_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    factor, _ = result = differentiable_factor(*primals)
    live, identity = jnp.diagonal(primals[1]) != 0, jnp.eye(len(factor), dtype=factor.dtype)
    basis = jnp.where(live[None, :], factor, identity)
    whitened = solve_triangular(basis, tangents[0], lower=True)
    whitened = solve_triangular(basis, whitened.T, lower=True)
    shares = jnp.where(live[None, :], jnp.tri(len(factor), dtype=factor.dtype) - identity / 2, 0)
    change = matmul(basis, shares * whitened)
    covered = matmul(change, factor.T)
    return result, (change, tangents[0] - covered - covered.T)


@with_jvp(_factor_jvp)
def differentiable_factor(correlation: jax.Array, factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The known triangular `factor` as a function of the correlation, and what it leaves out.

    That is 0, but a change may give a determined variable a noise that the zero columns cannot.
    """
    # Not a constant: `vmap` must batch a function and its derivative rule alike.
    return factor, 0 * factor
