"""Derivatives of a network's chance to miss a deadline, where its estimator jumps.

Write the arcs' normal scores as r + t (1, ..., 1) / √n, with t standard normal and independent of
r. Every path's length is convex in t, and rises wherever it is positive. So given r, a length
exceeds the deadline with chance Φ(-t*), which is continuous in all parameters. That needs no cut,
and holds for arcs of mean 0 and for normal arcs that are cut off.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc import dist
from jqmc.dist._arguments import nan_unless
from jqmc.models import _graph

_FAR = 8.0
_MOST_STEPS = 200
# An arc of a cut is narrow if its deviation is at most this share of that of the paths through it.
_NARROW = 0.03


def exceedance_term(model: Any, u: jax.Array) -> jax.Array:
    """A function with the first derivatives of P[T > deadline]."""
    network, fixed = model.network, lax.stop_gradient(model.network)
    _, durations = _line(u, range(network.dim))
    longest = network._longest

    def term(deadline: jax.Array) -> jax.Array:
        t, density = _crossing(lambda t: longest(durations(fixed, t)), lax.stop_gradient(deadline))
        lengths = durations(network, t)
        return density * (longest(lengths) + tie_term(longest, lengths, fixed.means) - deadline)

    return jnp.vectorize(term)(model.deadline)


def tie_term(longest: Callable[..., jax.Array], lengths: list[Any], means: jax.Array) -> jax.Array:
    """0, with the derivative that `longest(lengths)` lacks in the means that are 0.

    Paths can tie through arcs that take no time, and `maximum` then shares the derivative out. But
    such a mean can only grow, so it is due all of it.
    """
    stacked = jnp.stack(lengths)
    shares = jax.jacrev(lambda x: longest(list(x)))(lax.stop_gradient(stacked))
    with jax.numpy_rank_promotion("allow"):
        return (jnp.where((means == 0) & (shares > 0), 1 - shares, 0) * stacked).sum(-1)


def narrow_arcs(network: Any, cut: Sequence[int]) -> jax.Array:
    """The arcs of a cut whose distribution functions are too like a step to be differentiated."""
    deviations = lax.stop_gradient(network._deviations())
    variances = (deviations / jnp.where(deviations.any(), deviations.max(), 1)) ** 2
    return variances[np.array(cut)] <= _NARROW**2 * through(network.arcs, cut, list(variances))


def through(arcs: _graph.Arcs, cut: Sequence[int], lengths: Sequence[Any]) -> jax.Array:
    """The longest path through each arc of the cut, without that arc's own length."""
    before = _graph.distances(arcs, lengths, jnp.maximum)
    after = _graph.distances(_graph.reverse(arcs), lengths, jnp.maximum)
    zero = jnp.zeros_like(lengths[0])
    return jnp.stack([before.get(arcs[j][0], zero) + after.get(-arcs[j][1], zero) for j in cut])


def conditional_term(model: Any, u: jax.Array) -> jax.Array:
    """What the conditional estimator's pathwise first derivatives lack.

    That is the step at 0 in the distribution function of a normal arc of the cut, the whole rise
    of a narrow one, and the `tie_term`.
    """
    network, by_deadline = _lacking_slopes(*lax.stop_gradient((model, u)))
    pairs = zip(jax.tree.leaves(network), jax.tree.leaves(model.network), strict=True)
    parts = (jnp.tensordot(slopes, x, x.ndim, precision="highest") for slopes, x in pairs)
    return sum(parts, by_deadline * model.deadline)


@jax.jit
def _lacking_slopes(model: Any, u: jax.Array) -> Any:
    """They are found inside the branch, so that the many networks that lack nothing pay little."""

    def slopes(deadline: jax.Array) -> Any:
        one = dataclasses.replace(model, deadline=deadline)
        return jax.grad(_lacking, (0, 1))(model.network, deadline, one, u)

    every = jax.vmap(slopes) if model.deadline.ndim else slopes
    zeros = jax.tree.map(
        lambda x: jnp.zeros_like(u, shape=model.deadline.shape + x.shape), (model.network, u[0])
    )
    needed = (_masses(model.network, model.cut) > 0).any() | (model.network.means == 0).any()
    return lax.cond(needed, every, lambda _: zeros, model.deadline)


def _masses(network: Any, cut: Sequence[int]) -> jax.Array:
    """How much of each arc's law the pathwise derivative passes over."""
    return jnp.where(narrow_arcs(network, cut), 1, jnp.stack([network._atom(j) for j in cut]))


def _lacking(network: Any, deadline: jax.Array, model: Any, u: jax.Array) -> jax.Array:
    """A function of (network, deadline) with those slopes, at the values that `model` holds."""
    fixed, cut, outside = model.network, model.cut, model._outside()
    rests, places = functools.partial(through, fixed.arcs, cut), np.arange(len(cut))
    # A mean of 0 can only grow, which would make its path the longer one.
    ranks = jnp.where(fixed.means[np.array(cut)] == 0, places + len(cut), places)
    # The point's own t is integrated out, which frees it to draw a narrow arc's duration.
    spare, durations = _line(u, outside)
    drawn = network._from_normals(jnp.full(len(cut), spare), cut)
    owns = jnp.where(narrow_arcs(fixed, cut), jnp.stack([drawn[j] for j in cut]), 0)

    def step(i: jax.Array) -> jax.Array:
        own = lax.stop_gradient(owns[i])
        t, density = _crossing(lambda t: own + rests(durations(fixed, t))[i], model.deadline)
        lengths = durations(network, t)
        rest = rests(lengths)
        slacks = own + lax.stop_gradient(rest[i] - rest)
        in_time = 1 - jnp.stack([fixed._survival(j, slacks[k]) for k, j in enumerate(cut)])
        # Paths that reach the deadline together must count once, so the highest rank does.
        in_time = jnp.where((slacks == 0) & (ranks > ranks[i]), 0, in_time)
        length = owns[i] + rest[i] + tie_term(lambda x: rests(x)[i], lengths, fixed.means)
        return jnp.where(places == i, 1, in_time).prod() * density * (length - deadline)

    lengths = durations(network, spare)
    ties = model._late(lax.stop_gradient(rests(lengths)) + tie_term(rests, lengths, fixed.means))
    return (_masses(fixed, cut) * jax.vmap(step)(jnp.asarray(places))).sum() + ties


def _line(u: jax.Array, arcs: Sequence[int]) -> tuple[jax.Array, Callable[..., list[Any]]]:
    """The point's own t, and the durations as a function of (network, t)."""
    z, root = dist.normal(lax.stop_gradient(u)), math.sqrt(len(arcs))
    own = z.sum() / root
    return own, lambda network, t: network._from_normals(z + (t - own) / root, arcs)


def _crossing(length: Callable[..., jax.Array], deadline: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The t at which the length reaches the deadline, and the length's density there."""
    tolerance = float(jnp.finfo(deadline.dtype).eps) ** 0.7

    def with_slope(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, slope = jax.jvp(length, [t], [jnp.ones_like(t)])
        return value - deadline, slope

    # Newton's method on a convex function never passes the root, if it starts beyond it.
    def improve(state: Any) -> Any:
        count, t, _, last_slope = state
        excess, slope = with_slope(t)
        step = jnp.where(excess > 0, excess / slope, 0)
        return (
            count + 1,
            jnp.maximum(t - step, -_FAR),
            step,
            jnp.where(slope > 0, slope, last_slope),
        )

    def unsettled(state: Any) -> jax.Array:
        count, t, step, _ = state
        return (count < _MOST_STEPS) & (step > tolerance) & (t > -_FAR)

    zero = jnp.zeros_like(length(jnp.zeros_like(deadline)) - deadline)
    count, t, _, slope = lax.while_loop(unsettled, improve, (0, zero + _FAR, zero + 1, zero))
    crosses = (jnp.abs(t) < _FAR) & (slope > 0)
    density = jnp.exp(-(t**2) / 2) / (math.sqrt(2 * math.pi) * jnp.where(crosses, slope, 1))
    # A deadline of 0 is met at a kink, whose rising side is the one that counts.
    t = jnp.where(crosses, t + jnp.where(deadline == 0, tolerance, 0), 0)
    return t, nan_unless(jnp.where(crosses, density, 0), jnp.less(count, _MOST_STEPS))
