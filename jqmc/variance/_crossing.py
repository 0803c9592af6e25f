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
from jax.scipy.special import logit
from scipy.special import ndtr, ndtri

from jqmc import dist
from jqmc._jax import trace
from jqmc._staging import Staged
from jqmc.dist._arguments import nan_unless
from jqmc.dist._roots import find_root, newton
from jqmc.dist._rules import with_jvp

_OPEN_END = 40.0  # stands for infinity, which would put NaN into derivatives
_CELLS = 10  # in each of which a threshold is sampled, to see a second change of sign
_DIP_STEPS = 20  # of a golden-section search, which shrink its bracket 15,000 times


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


def inserted(u: jax.Array, axis: int, t: jax.Array) -> jax.Array:
    return jnp.concatenate([u[:axis], t[None], u[axis:]])


def to_uniform(z: jax.Array) -> jax.Array:
    return inside_cube(normal_cdf(z))


def reach(dtype: np.dtype) -> float:
    """The largest normal score of a randomized point."""
    return -float(ndtri(float(jnp.finfo(dtype).epsneg)))


def positive_interval(threshold: Callable[[jax.Array], Any], shift: jax.Array) -> Interval:
    """The scores of the uniforms t at which every entry of threshold(t) is positive.

    Its ends are differentiable in what `threshold` closes over. They are NaN if an entry is seen
    to change sign twice. `shift` is a uniform that moves the samples taken to see that, so that
    among many points any place gets its turn.
    """
    dtype = shift.dtype
    # Inside `shard_map`, the search's state must vary across devices wherever the threshold does.
    zero = jnp.zeros_like(_margins(threshold(jnp.full((), 0.5, dtype)), dtype)[0])
    graph, constants, _ = trace(lambda t: _margins(threshold(t), dtype), zero)
    # Whatever does not depend on t is computed once, before the search.
    staged = Staged(graph)
    shared = staged.prepare(constants)
    # Uniforms near 1 are sparse. Stepping from the one that was used resolves the gaps.
    search = functools.partial(newton, radius=reach(dtype), snap=_snapped)

    def margins(z: jax.Array, *shared: Any) -> jax.Array:
        return staged.finish(_nearest_uniform(z), shared)[0]

    def margin(z: jax.Array, chosen: jax.Array, unit: jax.Array, *shared: Any) -> jax.Array:
        return jnp.where(chosen, margins(z, *shared), 0).sum() / unit

    def one_entry(chosen: jax.Array, samples: jax.Array) -> Interval:
        positive = samples > 0
        left, right, changes = positive[0], positive[-1], positive[1:] != positive[:-1]
        crosses = left != right
        # Higher derivatives take powers of the slope, which must be in range in any unit. A steep
        # threshold is far larger on one side of its root, so the smaller side limits the unit.
        sizes = jnp.abs(samples)
        less, more = jnp.minimum(sizes[1:], sizes[:-1]), jnp.maximum(sizes[1:], sizes[:-1])
        unit = jnp.where(changes, jnp.where(less > 0, jnp.minimum(more, 1e3 * less), more), 0).max()
        unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)
        root = find_root(margin, (chosen, unit, *shared), search, (zero, right, crosses), crosses)
        low = jnp.where(left, -_OPEN_END, jnp.where(right, root, _OPEN_END))
        high = jnp.where(right, _OPEN_END, jnp.where(left, root, -_OPEN_END))
        dips = _dips_through_zero(
            lambda t: jnp.where(chosen, staged.finish(t, fixed)[0], 0).sum(), places, samples
        )
        valid = (changes.sum() <= 1) & ~dips & ~jnp.isnan(samples).any()
        return Interval(nan_unless(low, valid), nan_unless(high, valid))

    fixed, places = lax.stop_gradient(shared), zero + _sample_places(lax.stop_gradient(shift))
    samples = jax.vmap(lambda t: staged.finish(t, fixed)[0], out_axes=1)(places)
    if len(samples) == 1:
        return one_entry(jnp.ones(1, bool), samples[0])
    each = jax.vmap(one_entry)(jnp.eye(len(samples), dtype=bool), samples)
    return Interval(
        functools.reduce(jnp.maximum, each.low), functools.reduce(jnp.minimum, each.high)
    )


def _nearest_uniform_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    t = _nearest_uniform(*primals)
    return t, tangents[0] * jnp.exp(-(dist.normal(t) ** 2) / 2) / math.sqrt(2 * math.pi)


@with_jvp(_nearest_uniform_jvp)
def _nearest_uniform(z: jax.Array) -> jax.Array:
    """`to_uniform`, with the slope at the float that it gives. Near 1 that differs by percents."""
    return to_uniform(z)


def _snapped(z: jax.Array) -> jax.Array:
    return dist.normal(to_uniform(z))


def _sample_places(shift: jax.Array) -> jax.Array:
    """Both ends of the range of uniforms, and one in each cell. Central cells span fewer scores."""
    t = np.linspace(-1, 1, _CELLS + 1)
    edges = ndtr(reach(shift.dtype) * t * (0.3 + 0.7 * t * t))
    starts = np.concatenate([[0], edges[:-1], [1]]).astype(shift.dtype)
    return inside_cube(starts + shift * np.pad(np.diff(edges), 1).astype(shift.dtype))


def _dips_through_zero(
    margin: Callable[[jax.Array], jax.Array], places: jax.Array, samples: jax.Array
) -> jax.Array:
    """Whether margin(t) changes sign near the samples' closest turn towards 0.

    A monotone function has no such turn, and costs nothing here.
    """
    size, positive = jnp.abs(samples), samples > 0
    turns = (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])
    turns &= (positive[1:-1] == positive[:-2]) & (positive[1:-1] == positive[2:])
    turns &= (size[1:-1] < size[2:]) | (size[1:-1] < jnp.append(size[3:], size[-1]))  # no plateau
    closest = jnp.argmin(jnp.where(turns, size[1:-1], jnp.inf))
    at_turn = jnp.arange(len(turns)) == closest

    def pick(x: jax.Array) -> jax.Array:
        return jnp.where(at_turn, x, 0).sum()

    side = (at_turn & positive[1:-1]).any()
    # The logistic scale suits the tails as the normal one does, and is cheaper.
    bracket = [logit(pick(x)) for x in (places[:-2], places[1:-1], places[2:])]

    def narrow(state: Any) -> Any:
        count, (low, best, high), least, _ = state
        rightwards = high - best > best - low
        x = best + 0.382 * (jnp.where(rightwards, high, low) - best)
        value = margin(inside_cube(jax.nn.sigmoid(x)))
        size = jnp.abs(value)
        better = size < least
        end, from_left = jnp.where(better, best, x), better == rightwards
        low, high = jnp.where(from_left, end, low), jnp.where(from_left, high, end)
        crossed = jnp.where(side, value < 0, value > 0)
        return count + 1, [low, jnp.where(better, x, best), high], jnp.fmin(size, least), crossed

    first = (jnp.where(turns.any(), 0, _DIP_STEPS), bracket, pick(size[1:-1]), side & ~side)
    return lax.while_loop(lambda s: (s[0] < _DIP_STEPS) & ~s[3], narrow, first)[3]


def _margins(value: Any, dtype: np.dtype) -> jax.Array:
    array = jnp.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.floating) or array.size == 0:
        raise TypeError(
            f"threshold must return real floats, got dtype {array.dtype} and shape {array.shape}. "
            "Return the margin a - b in place of the comparison a > b."
        )
    return array.astype(dtype).ravel()
