"""Where functions that are monotone in one uniform are positive.

The search runs on the uniform's normal score z. Models built on normals are nearly linear in
it, and the chance of a tail keeps its digits there.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtri

from jqmc import dist
from jqmc._compile import without_consts
from jqmc._jax import moving
from jqmc.dist._arguments import nan_unless
from jqmc.dist._iterative import partial_derivative
from jqmc.dist._rules import jvp_in, with_jvp
from jqmc.estimators._staging import Program, Step

_OPEN_END = 40.0  # stands for infinity, which would put NaN into derivatives
_MAX_STEPS = 256  # at worst, every second step halves the bracket or the step


class Interval(NamedTuple):
    """The normal scores from `low` to `high`. It is empty unless low < high."""

    low: jax.Array
    high: jax.Array

    @property
    def empty(self) -> jax.Array:
        return self.low >= self.high

    @property
    def chance(self) -> jax.Array:
        side = jnp.where(self.low > 0, -1.0, 1.0)  # subtract the small tails
        chance = side * (normal_cdf(side * self.high) - normal_cdf(side * self.low))
        return jnp.where(self.empty, 0, chance)


def normal_cdf(z: jax.Array) -> jax.Array:
    return lax.erfc(z * -math.sqrt(0.5)) / 2


def inside_cube(u: jax.Array) -> jax.Array:
    """Clip to the range of randomized points, on which every integrand is defined."""
    edge = float(jnp.finfo(u.dtype).epsneg)
    return jnp.where(u < edge, edge, jnp.where(u > 1 - edge, 1 - edge, u))


def to_uniform(z: jax.Array) -> jax.Array:
    return inside_cube(normal_cdf(z))


def reach(dtype: np.dtype) -> float:
    """The largest normal score of a randomized point."""
    return -float(ndtri(float(jnp.finfo(dtype).epsneg)))


def positive_interval(threshold: Callable[[jax.Array], Any], dtype: np.dtype) -> Interval:
    """The scores of the uniforms t at which every entry of threshold(t) is positive.

    Its ends are differentiable in what `threshold` closes over.
    """
    # Inside `shard_map`, the search's state must vary across devices wherever the threshold does.
    zero = jnp.zeros_like(_margins(threshold(jnp.full((), 0.5, dtype)), dtype)[0])
    closed = jax.make_jaxpr(lambda t: _margins(threshold(t), dtype))(zero)
    jaxpr = without_consts(closed)
    # Whatever does not depend on t is computed once, before the search.
    program = Program(lambda t, *rest: jax.core.eval_jaxpr(jaxpr, rest, t), zero, closed.consts)
    shared = program.prepare(closed.consts)

    def margins(z: jax.Array, *shared: Any) -> jax.Array:
        return program.finish(to_uniform(z), shared, Step.__call__)[0]

    def margin(z: jax.Array, chosen: jax.Array, *shared: Any) -> jax.Array:
        return jnp.where(chosen, margins(z, *shared), 0).sum()

    def one_entry(chosen: jax.Array, samples: jax.Array) -> Interval:
        left, middle, right = samples > 0
        crosses = left != right
        root = _root(margin, zero, crosses, right, chosen, *shared)
        low = jnp.where(left, -_OPEN_END, jnp.where(right, root, _OPEN_END))
        high = jnp.where(right, _OPEN_END, jnp.where(left, root, -_OPEN_END))
        valid = (crosses | (middle == left)) & ~jnp.isnan(samples).any()
        return Interval(nan_unless(low, valid), nan_unless(high, valid))

    scores = zero + jnp.array([-1, 0, 1], dtype) * reach(dtype)
    samples = jax.vmap(lambda z: margins(z, *lax.stop_gradient(shared)), out_axes=1)(scores)
    if len(samples) == 1:
        return one_entry(jnp.ones(1, bool), samples[0])
    each = jax.vmap(one_entry)(jnp.eye(len(samples), dtype=bool), samples)
    return Interval(
        functools.reduce(jnp.maximum, each.low), functools.reduce(jnp.minimum, each.high)
    )


def _margins(value: Any, dtype: np.dtype) -> jax.Array:
    array = jnp.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.floating) or array.size == 0:
        raise TypeError(
            f"threshold must return real floats, got dtype {array.dtype} and shape {array.shape}. "
            "Return the margin a - b in place of the comparison a > b."
        )
    return array.astype(dtype).ravel()


def _root(margin: Callable[..., jax.Array], *operands: Any) -> jax.Array:
    """The root of margin(z, *rest), for the operands (start, crosses, rising, *rest)."""

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        z, crosses, rest, changes = root(*primals), primals[1], primals[3:], tangents[3:]
        _, rise = jvp_in(moving(changes), functools.partial(margin, z), rest, changes)
        return z, -rise / jnp.where(crosses, partial_derivative(margin, 0)(z, *rest), 1)

    @with_jvp(rule, symbolic_zeros=True)
    def root(start: jax.Array, crosses: jax.Array, rising: jax.Array, *rest: Any) -> jax.Array:
        return _search(lambda z: margin(z, *rest), start, crosses, rising)

    return root(*operands)


class _Search(NamedTuple):
    z: jax.Array
    low: jax.Array
    high: jax.Array
    last_move: jax.Array
    earlier_move: jax.Array
    active: jax.Array


def _search(
    margin: Callable[[jax.Array], jax.Array],
    start: jax.Array,
    crosses: jax.Array,
    rising: jax.Array,
) -> jax.Array:
    """Newton's method, which gives way to bisection if it leaves the bracket or slows down."""
    tolerance = float(jnp.finfo(start.dtype).eps) ** (2 / 3)

    def improve(carry: tuple[int, _Search]) -> tuple[int, _Search]:
        count, old = carry
        value, slope = jax.jvp(margin, (old.z,), (jnp.ones_like(old.z),))
        # Uniforms near 1 are sparse. Stepping from the one that was used resolves the gaps.
        used = dist.normal(to_uniform(old.z))
        beyond = (value > 0) == rising
        low = jnp.where(beyond, old.low, jnp.maximum(old.low, used))
        high = jnp.where(beyond, jnp.minimum(old.high, used), old.high)
        newton = used - value / jnp.where(jnp.isinf(slope), jnp.nan, slope)
        move = jnp.abs(newton - old.z)
        converged = move <= tolerance
        trusted = (low <= newton) & (newton <= high) & (2 * move <= old.earlier_move)
        z = jnp.where(converged | trusted, newton, (low + high) / 2)
        z = jnp.where(jnp.isnan(value), jnp.nan, z)
        move = jnp.abs(z - old.z)  # 0 once bisection finds no uniform inside the bracket
        return count + 1, _Search(z, low, high, move, old.last_move, ~converged & (move > 0))

    end = start + reach(start.dtype)
    first = (0, _Search(start, -end, end, 2 * end, 2 * end, crosses))
    return lax.while_loop(lambda s: s[1].active & (s[0] < _MAX_STEPS), improve, first)[1].z
