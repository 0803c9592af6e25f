"""Piecewise constant curves of drifts and volatilities, and what they give each step of a path.

A curve has one value for each knot on its last axis, or one for all times. Value k holds up to
knot k, and the last value for ever. Without knots, the times serve.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import is_traced
from jqmc.paths._checks import check_times
from jqmc.paths._constructions import gaps, safe_sqrt


def check_knots(knots: Any) -> Any:
    """As `check_times`. A knot at 0 would mean that the knots were taken for the pieces' starts."""
    knots = check_times(knots, "knots")
    if is_traced(knots):
        return knots * jnp.where(knots[0] > 0, 1.0, jnp.nan)
    if knots[0] == 0:
        raise ValueError(
            f"knots must be positive, since each is the time at which a value ends; got {knots}."
        )
    return knots


def step_integrals(curve: jax.Array, times: Any, knots: Any) -> jax.Array:
    """The curve's integral over each step, of shape (..., d)."""
    return _weighted(curve, times, knots, lambda lengths: lengths)


def step_deviations(volatility: jax.Array, times: Any, knots: Any) -> jax.Array:
    """The root of each step's variance, of shape (..., d)."""
    linear = _weighted(volatility, times, knots, lambda lengths: safe_sqrt(lengths, jnp))
    if _constant_in_steps(volatility, knots):
        return linear
    # Where the variance is 0, the linear form has the root's one-sided partial derivatives.
    variance = step_integrals(volatility**2, times, knots)
    return jnp.where(variance > 0, safe_sqrt(variance, jnp), linear)


def step_correlations(matrix: Any, volatility: jax.Array, times: Any, knots: Any) -> jax.Array:
    """The correlations (d, m, m) of the steps' log returns, for volatilities of shape (m, K).

    They are weaker than those of the motions if the volatilities change unlike within a step.
    """
    shared = jnp.moveaxis(step_integrals(volatility[:, None] * volatility, times, knots), -1, 0)
    variances = jnp.diagonal(shared, axis1=1, axis2=2)
    sizes = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    varies = (variances[:, :, None] > 0) & (variances[:, None] > 0)
    likeness = shared / sizes[:, :, None] / sizes[:, None]
    others = ~np.eye(len(volatility), dtype=bool)[None]
    return jnp.asarray(matrix, shared.dtype)[None] * jnp.where(varies & others, likeness, 1)


def aim_at_end(normals: jax.Array, times: Any, deviations: jax.Array) -> jax.Array:
    """Turn the steps' normals (..., d), so that Σ deviations * normals moves as W(T) did.

    A rotation keeps their law. This one leaves a flat curve's normals as they are.
    """

    def unit(x: jax.Array, otherwise: Any) -> jax.Array:
        square = (x**2).sum()
        return jnp.where(square > 0, x / jnp.sqrt(jnp.where(square > 0, square, 1)), otherwise)

    def along(direction: jax.Array) -> jax.Array:
        return jnp.tensordot(direction, normals, (0, -1), precision="highest")[..., None]

    old = unit(safe_sqrt(jnp.asarray(gaps(times), normals.dtype), jnp), 0)
    new = unit(deviations, old)
    between = (old + new) / jnp.sqrt(1 + (old * new).sum())
    return normals - along(between) * between + 2 * along(old) * new


def _constant_in_steps(curve: jax.Array, knots: Any) -> bool:
    return knots is None or curve.shape[-1:] in ((), (1,))


def _weighted(curve: jax.Array, times: Any, knots: Any, weight: Any) -> jax.Array:
    """For each step, the sum over the pieces of value * weight(the time that they share)."""
    if _constant_in_steps(curve, knots):
        with jax.numpy_rank_promotion("allow"):
            return curve * weight(jnp.asarray(gaps(times), curve.dtype))
    xp = jnp if is_traced(times) or is_traced(knots) else np
    if xp is jnp:
        times, knots = (jnp.asarray(x, curve.dtype) for x in (times, knots))
    nodes, inner = xp.concatenate([xp.zeros(1, times.dtype), times]), knots[:-1]
    starts, ends = xp.append(-np.inf, inner), xp.append(inner, np.inf)
    shared = xp.diff(xp.clip(nodes[:, None], starts[None], ends[None]), axis=0)
    return jnp.tensordot(
        curve, weight(jnp.asarray(shared, curve.dtype)), (-1, 1), precision="highest"
    )
