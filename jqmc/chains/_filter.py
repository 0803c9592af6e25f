"""The sequential quasi-Monte Carlo particle filter."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jqmc._checks import check_key
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc.chains._argsort import take
from jqmc.chains._chain import Chain, Payoff, as_floats, check_chain, next_state
from jqmc.chains._ensemble import Ensemble, Method, Request, check_method
from jqmc.chains._functions import as_leaves, as_node, check_scalar, over_chains
from jqmc.chains._sorts import Sort, hilbert_sort
from jqmc.chains._steps import Replication, average, check_replication, keep, scan_steps
from jqmc.estimators._result import Estimate, summarize
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization


class Filtered(NamedTuple):
    """The result of `particle_filter`.

    Attributes:
        log_likelihood: The log of E[exp Σ_j log_weight(X_(j+1), j)]. The exponential of each
            replicate is unbiased, so their mean is too low by about half their variance.
        means: The weighted mean of the payoff after each step, along a leading axis.
        effective_size: (Σ w)² / Σ w² after each step, from 1 to n.

    Examples:
        >>> import jqmc
        >>> jqmc.chains.Filtered._fields
        ('log_likelihood', 'means', 'effective_size')
    """

    log_likelihood: Estimate
    means: Estimate
    effective_size: Estimate


def particle_filter(
    key: jax.Array,
    chain: Chain,
    log_weight: Callable[[Any, jax.Array], Any],
    n: int,
    *,
    point_set: PointSet | None = None,
    sort: Sort | None = None,
    randomize: Randomization | None = None,
    replicates: int = 16,
    payoff: Payoff = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Filtered:
    """Filter a hidden chain by sequential quasi-Monte Carlo (Gerber and Chopin, 2015).

    At each step the particles are sorted, a point's first coordinate picks an ancestor by
    inverting their weights in that order, and its other coordinates drive the step. Gradients
    take the resampling into account (Ścibior and Wood, 2021), so that of the log-likelihood
    converges to the score. The arguments not listed here are those of `estimate`.

    Args:
        chain: The hidden chain, without `stop`.
        log_weight: `log_weight(state, j)` is the log density of observation j, given the state
            that step j reaches. If it is -inf for every particle, so is the log-likelihood.
        point_set: A set of dimension 1 + `chain.dim`; by default Sobol' points. Independent
            points give the bootstrap filter.
        sort: By default `hilbert_sort()`, which for a scalar state is `scalar_sort()`.
        payoff: `payoff(state)`, whose filtered means are wanted; by default the state itself.

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> walk = jqmc.chains.Chain(0.0, lambda x, u, j: x + jqmc.dist.normal(u[0]), 1, 2)
        >>> seen = jnp.array([1.0, 0.5])
        >>> def log_weight(x, j):
        ...     return jax.scipy.stats.norm.logpdf(seen[j], x)
        >>> result = jqmc.chains.particle_filter(jax.random.key(0), walk, log_weight, 256)
        >>> round(float(result.log_likelihood.value), 1)
        -2.9
    """
    key = check_key(key)
    if check_chain(chain).stop is not None:
        raise ValueError("chain must have no stop: a filter weighs every particle at every step.")
    log_weight = as_node("log_weight", log_weight, "(state, j) -> scalar")
    payoff = as_node("payoff", payoff, "(state) -> value", optional=True)
    method, request = check_method(n, point_set, sort, randomize, dtype, hilbert_sort)
    runs = check_replication(replicates, mesh, progress)
    chain, log_weight, payoff = as_leaves((chain, log_weight, payoff))
    return _filter(runs, key, chain, log_weight, payoff, method, request=request)


@jit_with_functions
@over_mesh
def _filter(
    runs: Replication,
    key: jax.Array,
    chain: Chain,
    log_weight: Callable[[Any, jax.Array], Any],
    payoff: Payoff,
    method: Method,
    *,
    request: Request,
) -> Filtered:
    ensemble, n, dtype = Ensemble(chain, method, request, matched=1), request.n, request.dtype

    def move(state: Any, u: jax.Array, j: jax.Array) -> tuple[Any, jax.Array, Any]:
        state = next_state(chain, state, u, j)
        weight = check_scalar("log_weight", log_weight(state, j)).astype(dtype)
        return state, weight, as_floats(state if payoff is None else payoff(state), dtype)

    def one_replicate(key: jax.Array) -> tuple[Any, ...]:
        def step(carry: tuple[Any, jax.Array], j: jax.Array) -> tuple[Any, Any]:
            states, logs = carry
            points = ensemble.points(jax.random.fold_in(key, j))
            ancestors = keep(resample(jnp.exp(logs), ensemble.order(states), points[0]))
            states, logs = jax.tree.map(lambda leaf: take(leaf, ancestors), carry)
            # Zero, but with the derivative of the chance that this ancestor was picked.
            inherited = jnp.where(jnp.isfinite(logs), logs - lax.stop_gradient(logs), 0)
            states, fresh, values = over_chains(move, j)(states, points[1:])

            logs = inherited + fresh
            total = jax.nn.logsumexp(logs)
            weights = jnp.exp(logs - total)
            means = jax.tree.map(
                lambda x: average(
                    jnp.where(jnp.broadcast_to(weights == 0, x.shape), 0, x), weights
                ),
                values,
            )
            logs = jnp.where(jnp.isfinite(total), logs - total, 0)
            size = 1 / jnp.dot(weights, weights, precision="highest")
            return (states, logs), (total - math.log(n), means, size)

        carry = ensemble.start(key), jnp.zeros(n, dtype)
        _, (increments, means, sizes) = scan_steps(step, carry, chain.steps, n)
        return increments.sum(), means, sizes

    parts = runs.run(one_replicate, key, n * chain.steps)
    return Filtered(*(summarize(part, n, dtype) for part in parts))


def resample(weights: jax.Array, order: jax.Array, u: jax.Array) -> jax.Array:
    """The chain at each quantile `u` of the weights, taken in the given order."""
    cumulative = jnp.cumsum(take(lax.stop_gradient(weights), order))
    places = jnp.searchsorted(cumulative, u * cumulative[-1])
    return take(order, jnp.minimum(places, len(order) - 1))
