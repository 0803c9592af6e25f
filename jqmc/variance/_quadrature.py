"""The mean of a payoff over an interval of one uniform.

The rule is the trapezoid rule after a change of variable that flattens both ends, so it converges
exponentially for payoffs that are smooth in the uniform or in its normal score. Its grid is
shifted at random. The error that remains has mean zero, and so shows in an error bar.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._arrays import stored
from jqmc.dist._rules import with_derivative_of
from jqmc.variance._crossing import Interval, inside_cube, normal_cdf

_SPAN = {4: 7.5, 8: 9.0}  # the largest normal score of a node, by the bytes of a float
_STRETCH = 0.3  # the grid is closer at the centre, where the uniform moves fastest
# Within this many floats of 1, uniforms are too sparse for a node to land where it should, and
# past the last there are none. There, and as near to 0, a polynomial in the logarithm of the
# distance stands in.
_SPARSE = 2**10
# Where it is fitted, from the outer end inwards. Each leading part of the list is well spread.
_ANCHORS = (0.0, 1.0, 0.35, 0.65, 0.1, 0.9)
_IS_UPPER = np.array([[False], [True]])  # for arrays with a row for each tail


def conditional_mean(
    payoff: Callable[[jax.Array], Any], interval: Interval, nodes: int, shift: jax.Array
) -> Any:
    """The mean of payoff(t) for t uniform on `interval`. `shift` is an independent uniform."""
    # The ends as uniforms, from 0 and from 1. An empty interval gets the whole line's.
    ends = normal_cdf(jnp.stack([interval.low, -interval.high, interval.high, -interval.low]))
    ends = _once(jnp.where(interval.empty, jnp.array([0, 0, 1, 1], ends.dtype), ends))
    nodes *= shift.dtype.itemsize // 4  # twice the digits take twice the nodes
    places, weights = _rule(ends[:2], ends[2:], nodes, shift)

    def mean(x: jax.Array) -> jax.Array:
        finite = jnp.isfinite(x)
        # Kept apart, an undefined entry does not reach the other entries' gradients.
        undefined = lax.stop_gradient(jnp.where(finite, 0, x).sum(axis=0))
        each = jnp.expand_dims(weights, range(1, x.ndim)) * jnp.where(finite, x, 0)
        return each.sum(axis=0) + undefined

    return jax.tree.map(mean, jax.vmap(payoff)(places))


def _rule(
    near: jax.Array, far: jax.Array, nodes: int, shift: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Uniforms and weights. `near` and `far` are the interval's ends, as seen from 0 and from 1."""
    gap = _gap(shift.dtype)
    small, right, weights = _grid(nodes, lax.stop_gradient(shift))
    chance = jnp.where(far[0] < far[1], far[0] - near[0], far[1] - near[1])
    below = near[0] + chance * jnp.where(right, 1 - small, small)
    above = near[1] + chance * jnp.where(right, small, 1 - small)
    # Each node's distance from the nearer of 0 and 1, negative if that is 1.
    signed = _once(jnp.where(above < below, -above, below))
    upper = jnp.signbit(signed)
    tail = jnp.where(upper, -signed, signed)
    sparse = tail < _SPARSE * gap

    anchors, inside = _anchors(*lax.stop_gradient((near, far)))
    theirs = jnp.where(sparse[None] & (upper[None] == _IS_UPPER), weights[None], 0)
    logs = jnp.log(jnp.maximum(tail / gap, gap))
    fitted = _interpolation_weights(jnp.log(anchors / gap), logs, theirs)

    held = _clear_of_roots(near[0], far[0], chance)
    anchors = jnp.where(_IS_UPPER, 1 - anchors, anchors)
    anchors = jnp.where(inside[:, None], anchors, held(anchors))
    places = jnp.concatenate([held(jnp.where(upper, 1 - tail, tail)), anchors.ravel()])
    return _once(places), jnp.concatenate([jnp.where(sparse, 0, weights), fitted.ravel()])


def _once(x: jax.Array) -> jax.Array:
    """`x`, with its derivatives. Without this XLA compiles and runs its formula for each use."""
    return with_derivative_of(stored(lax.stop_gradient(x)), x)


def _gap(dtype: np.dtype) -> float:
    """Between neighbouring floats below 1."""
    return float(jnp.finfo(dtype).epsneg)


def _grid(nodes: int, shift: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A rule for the unit interval: distances from the nearer end, whether that is 1, weights."""
    # With few nodes, a shorter span balances the error of the ends against that of the spacing.
    span = min(_SPAN[shift.dtype.itemsize], math.sqrt(math.pi * nodes))
    t = (jnp.arange(nodes, dtype=shift.dtype) + shift) * (2 / nodes) - 1
    scores = span * t * (1 - _STRETCH + _STRETCH * t * t)
    weights = jnp.exp(-scores * scores / 2) * (1 - _STRETCH + 3 * _STRETCH * t * t)
    return normal_cdf(-jnp.abs(scores)), scores > 0, weights * (1 / weights.sum())


def _clear_of_roots(
    low: jax.Array, high: jax.Array, chance: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """A clip that keeps nodes from rounding across a root, where the payoff may be undefined."""
    eps = float(jnp.finfo(low.dtype).eps)

    def margin(end: jax.Array) -> jax.Array:
        # To move a share of the nodes costs about its square.
        share = eps**0.5 / 8 * jnp.minimum(chance, jnp.minimum(end, 1 - end))
        return lax.stop_gradient(jnp.where(end < 1, share + end * eps / 2, 0))

    # The bounds keep their derivatives, so that a node that is held moves with its root.
    least, most = low + margin(low), high - margin(high)
    bounds = jnp.where(least < most, jnp.stack([least, most]), (low + high) / 2)
    least, most = _once(inside_cube(bounds))
    return lambda t: jnp.where(t < least, least, jnp.where(t > most, most, t))


def _anchors(near: jax.Array, far: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each sparse tail, exact floats in the interval as distances from that tail's end.

    The second result says whether there are any. If not, all are the same.
    """
    gap = _gap(near.dtype)
    # In gaps, and a quarter of one clear of each root.
    least = jnp.ceil(near / gap + 0.25)
    most = jnp.minimum(jnp.floor(far / gap - 0.25), _SPARSE)
    inside, least = least <= most, jnp.minimum(least, _SPARSE)
    logs = jnp.outer(jnp.log(jnp.maximum(most / least, 1)), jnp.asarray(_ANCHORS, near.dtype))
    return stored(gap * jnp.round(least[:, None] * jnp.exp(logs))), inside


def _interpolation_weights(anchors: jax.Array, z: jax.Array, weights: jax.Array) -> jax.Array:
    """Weights at the anchors for Σ weights × p(z), with p the polynomial through the anchors.

    It is in Newton's form, and ends before the first repeated anchor. Each row is one tail.
    """
    count, moments = anchors.shape[1], []
    for k in range(count):
        moments.append(weights.sum(axis=1))
        weights *= z[None] - anchors[:, k, None]
    # Divided difference j has the coefficient 1 / Π (anchor k - anchor l), over l ≤ j but k.
    steps = anchors[:, :, None] - anchors[:, None] + np.eye(count, dtype=anchors.dtype)[None]
    products, reached = jnp.cumprod(steps, axis=2), np.tri(count, dtype=bool).T[None]
    usable = reached & ~(reached & (products == 0)).any(axis=1, keepdims=True)
    coefficients = stored(jnp.where(usable, 1 / jnp.where(usable, products, 1), 0))
    return (coefficients * jnp.stack(moments, axis=1)[:, None]).sum(axis=2)


def hashed_uniform(u: jax.Array) -> jax.Array:
    """A number in (0, 1) that is as good as independent of the point `u`; 1/2 if that is empty."""
    if not len(u):
        return jnp.full((), 0.5, u.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(u).astype(jnp.float32), jnp.uint32)
    odd = np.random.default_rng(0).integers(2**31, size=len(u), dtype=np.uint32) * 2 + 1
    word = ((bits ^ (bits >> 15)) * odd).sum(dtype=jnp.uint32)
    for factor in (0x9E3779B1, 0x85EBCA6B):
        word = (word ^ (word >> 15)) * np.uint32(factor)
    return stored(((word >> 9).astype(u.dtype) + 0.5) * 2.0**-23)
