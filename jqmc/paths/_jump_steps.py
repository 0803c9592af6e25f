"""The steps of Merton's and the variance gamma process, which are normal given a random clock.

Each function takes one path's d uniforms for the clock, or its counts, and d normals. It returns
the mean, the deviation and the standard normal of each step's log return, for a martingale price.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jqmc.dist._arguments import nan_unless
from jqmc.dist._gamma_beta import gamma_offset
from jqmc.dist._odds import infinite_shape
from jqmc.dist._odds_quantile import offset_quantile
from jqmc.paths._bisection import Pair, bridge_normals, descend, halves
from jqmc.paths._brownian import motion
from jqmc.paths._constructions import gaps, safe_sqrt
from jqmc.paths._long import running_sum

Triple = tuple[jax.Array, jax.Array, jax.Array]


def merton_steps(
    counts: jax.Array,
    z: jax.Array,
    times: Any,
    method: str,
    *,
    volatility: jax.Array,
    intensity: jax.Array,
    jump_mean: jax.Array,
    jump_volatility: jax.Array,
) -> Triple:
    def deviation(lengths: Any, jumps: jax.Array) -> jax.Array:
        lengths = jnp.asarray(lengths, z.dtype)
        variance = volatility**2 * lengths + jump_volatility**2 * jumps
        # Where the variance is 0, the linear form has the root's one-sided partial derivatives.
        linear = volatility * safe_sqrt(lengths, jnp) + jump_volatility * jnp.sqrt(jumps)
        return jnp.where(variance > 0, safe_sqrt(variance, jnp), linear)

    trend = -(volatility**2) / 2 - intensity * jnp.expm1(jump_mean + jump_volatility**2 / 2)
    means = trend * jnp.asarray(gaps(times), z.dtype) + jump_mean * counts
    deviations = deviation(gaps(times), counts)
    if method == "sequential" or len(times) == 1:
        return means, deviations, z

    lengths = halves(times)
    sides = list(map(deviation, lengths, halves(running_sum(counts))))
    variance = sides[0] ** 2 + sides[1] ** 2
    whole = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    by_time = (safe_sqrt(jnp.asarray(x / (lengths[0] + lengths[1]), z.dtype), jnp) for x in lengths)
    roots = (jnp.where(variance > 0, x / whole, y) for x, y in zip(sides, by_time, strict=True))
    return means, deviations, bridge_normals(_for_bridge(z, times, method), *roots)


def variance_gamma_steps(
    u: jax.Array,
    z: jax.Array,
    times: Any,
    method: str,
    *,
    sigma: jax.Array,
    nu: jax.Array,
    theta: jax.Array,
) -> Triple:
    # The clock is kept in logarithms: a short step's increment underflows, and its root's
    # derivative would then be infinite.
    lengths = jnp.asarray(gaps(times), z.dtype)
    if method == "sequential" or len(times) == 1:
        log_clock = _log_gammas(u, lengths, nu)
    else:
        log_clock, log_shares = _gamma_bridge(u, times, nu)
        z = bridge_normals(_for_bridge(z, times, method), *(jnp.exp(x / 2) for x in log_shares))
    means = gamma_correction(sigma, nu, theta) * lengths + theta * jnp.exp(log_clock)
    return means, sigma * jnp.exp(log_clock / 2), z


def gamma_margin(sigma: Any, nu: Any, theta: Any) -> Any:
    """The variance gamma price has a mean only where this is positive."""
    return 1 - nu * (theta + sigma**2 / 2)


def gamma_correction(sigma: jax.Array, nu: jax.Array, theta: jax.Array) -> jax.Array:
    """log(gamma_margin) / nu, the drift that makes a martingale, with sound derivatives in nu."""
    growth = theta + sigma**2 / 2
    near = jnp.abs(nu * growth) < 0.05
    small, large = jnp.where(near, nu * growth, 0), jnp.where(near, 0.5, nu * growth)
    series = jnp.zeros_like(small)
    for k in range(14, 0, -1):
        series = 1 / k + small * series
    return nan_unless(growth * jnp.where(near, -series, jnp.log1p(-large) / large), large < 1)


def _for_bridge(z: jax.Array, times: Any, method: str) -> jax.Array:
    """The normals from which the bridge makes the Brownian path that `method` makes from `z`."""
    if method == "bridge":
        return z
    path, (before, after) = motion(z, times, None, method), halves(times)
    before, after, end = (jnp.asarray(x, z.dtype) for x in (before, after, times[-1]))
    (left, right), share = halves(path), before / (before + after)
    variance = jnp.where(share > 0, share * after, 1)
    return jnp.append(path[-1], left - share * (left + right)) / jnp.sqrt(jnp.append(end, variance))


def _log_gammas(u: jax.Array, lengths: jax.Array, nu: jax.Array) -> jax.Array:
    """The logarithms of gamma variables with means `lengths` and scale `nu`."""
    positive = jnp.where(lengths == 0, 1, lengths)
    logs = gamma_offset(u, positive / nu) + jnp.log(positive + nu)
    return jnp.where(lengths == 0, -jnp.inf, logs)


def _gamma_bridge(u: jax.Array, times: Any, nu: jax.Array) -> tuple[jax.Array, Pair]:
    """The logarithms of each step's clock, and of the two sides' shares at each bisection."""
    before, after = (jnp.asarray(x, u.dtype) for x in halves(times))
    end, empty = jnp.asarray(times[-1:], u.dtype), before == 0
    before = jnp.where(empty, after, before)
    # The total is a beta variable with an infinite second shape, so one solver is compiled for all.
    a, b = jnp.append(end, before) / nu, jnp.append(infinite_shape(end), after / nu)
    offsets = offset_quantile(u, 1 - u, a, b)
    log_odds = offsets[1:] + jnp.log((before + nu) / (after + nu))
    left = jnp.where(empty, -jnp.inf, -jax.nn.softplus(-log_odds))
    right = jnp.where(empty, 0, -jax.nn.softplus(log_odds))

    def split(logs: jax.Array, rows: slice) -> Pair:
        return logs + left[rows], logs + right[rows]

    return descend(offsets[0] + jnp.log(end[0] + nu), len(times), split), (left, right)
