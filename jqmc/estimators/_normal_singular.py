"""The derivatives of a normal probability that the walk's own would get wrong.

Where several variables bound one pivot, the weight has kinks, and its second derivatives miss
them. And no factor of the same rank follows a change that gives a determined variable noise of its
own. Plackett's (1954) identity supplies that part: the derivative in the covariance is half the
Hessian in the mean, which is a sum over the faces of the box and the corners where two meet.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import finite_or_zero
from jqmc._jax import moving
from jqmc.dist._rules import with_jvp
from jqmc.estimators._normal_order import Box, Order, choose_order, endless, matmul, noise
from jqmc.estimators._normal_tilt import minimax_forces
from jqmc.estimators._normal_walk import log_weight, plan_walk

_NEGLIGIBLE = 50.0  # a corner whose log density is this far below the log probability


def _one_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _one(*primals), tangents[0] * jnp.where(primals[1] > 0, jnp.nan, primals[1])


@with_jvp(_one_jvp)
def _one(x: jax.Array, flag: jax.Array) -> jax.Array:
    """1, whose derivative in x is NaN if the flag is 1, and 0 if it is 0."""
    return 1 + 0 * finite_or_zero(x)  # batched like its rule, as `differentiable_factor` is


def _once_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _once_differentiable(*primals), tangents[0] * _one(*primals)


@with_jvp(_once_jvp)
def _once_differentiable(x: jax.Array, flag: jax.Array) -> jax.Array:
    return x


def with_honest_derivatives(
    means: jax.Array, left_out: jax.Array, order: Order, box: Box, reference: Any, u: jax.Array
) -> jax.Array:
    """The replicates' `means`, relative to exp(reference), with right derivatives or NaN.

    `left_out` is from `differentiable_factor`, and `u` holds points for the corners' probabilities.
    """

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        if 0 not in moving(tangents):
            return missed(*primals), jnp.zeros_like(primals[1])
        _, mean, *problem = primals
        order = jax.tree.unflatten(structure, problem)[0]
        hessian = _hessian_in_mean(*jax.tree.unflatten(structure, lax.stop_gradient(problem)))
        singular = order.is_determined.any().astype(mean.dtype)
        return missed(*primals), (hessian * tangents[0]).sum() / 2 * _one(mean, singular)

    @with_jvp(rule, symbolic_zeros=True)
    def missed(left_out: jax.Array, mean: jax.Array, *problem: jax.Array) -> jax.Array:
        return 0 * finite_or_zero(mean)

    problem, structure = jax.tree.flatten(lax.stop_gradient((order, box, reference, u)))
    kinked = order.has_kinks.astype(means.dtype)
    return _once_differentiable(means, kinked) + missed(left_out, means.mean(), *problem)


def _hessian_in_mean(order: Order, box: Box, reference: jax.Array, u: jax.Array) -> jax.Array:
    """The rows and columns of the determined variables, over exp(reference). The rest is 0.

    Face k is the lower bound of variable k, or the upper one of k - size. A pair of equal faces
    stands for that face alone. With no determined variable the loop does not turn.
    """
    size, root = len(order.rows), order.factor
    correlation, faces = matmul(root, root.T), jnp.arange(2 * size)
    ends, wanted = jnp.concatenate([box.low, box.high]), jnp.tile(order.is_determined, 2)
    rho, alone = jnp.tile(correlation, (2, 2)), faces[:, None] == faces[None, :]
    x, y, variance = ends[:, None], ends[None, :], (1 - rho) * (1 + rho)
    meet = variance > 2 * noise(root, size)
    second = -((y - rho * x) ** 2 / variance + jnp.log(2 * math.pi * variance)) / 2
    log_density = jnp.where(alone, 0, second) - (x * x + math.log(2 * math.pi)) / 2 - reference
    needed = wanted[:, None] & (alone | meet) & (log_density > -_NEGLIGIBLE)
    needed &= ~wanted[None, :] | (faces[:, None] <= faces[None, :])
    (pairs,) = jnp.nonzero(needed.ravel(), size=needed.size)

    def add_pair(k: jax.Array, terms: jax.Array) -> jax.Array:
        i, j = jnp.divmod(pairs[k], 2 * size)
        log = _log_given(root, box, order.is_idle, (i % size, j % size), (ends[i], ends[j]), u)
        return terms.at[i, j].set(jnp.exp(log + log_density[i, j]))

    terms = lax.fori_loop(0, needed.sum(), add_pair, jnp.zeros_like(rho))
    outward = jnp.where(faces < size, -1, 1).astype(root.dtype)
    corners = jnp.where(alone, 0, terms + terms.T) * jnp.outer(outward, outward)
    corners = corners.reshape(2, size, 2, size).sum(axis=(0, 2))
    own = -(outward * ends * jnp.diagonal(terms)).reshape(2, size).sum(axis=0)
    diagonal = own - (correlation * corners).sum(axis=1)
    return corners + jnp.diag(jnp.where(order.is_determined, diagonal, 0))


def _log_given(
    root: jax.Array, box: Box, idle: jax.Array, rows: Any, values: Any, u: jax.Array
) -> jax.Array:
    """The log probability of the box, given the values of two variables, or twice of one."""
    mean, least = jnp.zeros_like(box.low), noise(root, len(root))
    for row, value in zip(rows, values, strict=True):
        scale = jnp.where(idle[row], 0, lax.rsqrt(jnp.square(root[row]).sum()))
        column = matmul(root, root[row]) * scale
        mean += column * (value - mean[row]) * scale
        root, idle = root - jnp.outer(column, root[row] * scale), idle.at[row].set(True)
    low, high = box.low - mean, box.high - mean

    # A third face through a corner cuts off half of it. With more of them, or two faces in one
    # place, the probability has no derivative.
    constant = ~idle & (jnp.square(root).sum(axis=1) <= least)
    margin, rounding = jnp.minimum(-low, high), 8 * least * (1 + jnp.abs(mean))
    ties = (constant & (jnp.abs(margin) <= rounding)).sum()
    share = jnp.where(ties > (rows[0] != rows[1]), jnp.nan, jnp.where(ties > 0, 0.5, 1))

    idle, end = idle | constant, endless(root.dtype)
    box = Box(*(jnp.where(idle, k * end, x) for k, x in [(-1, low), (1, high), (2, box.width)]))
    order = choose_order(root, box, idle)
    box = Box(*(x[order.rows] for x in box))
    walk = plan_walk(order, order.factor, box, minimax_forces(order, box)[0])
    log = jax.nn.logsumexp(jax.vmap(log_weight, (None, 0))(walk, u)) - math.log(len(u))
    outside = (constant & (margin < -rounding)).any() | (log == -jnp.inf)
    return jnp.where(outside, -jnp.inf, log + jnp.log(share).astype(log.dtype))
