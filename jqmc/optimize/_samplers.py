"""Importance samplers that are fitted by descending their variance.

Each step draws from the current sampler and holds the draws fixed. The second moment under other
parameters is then a reweighted mean, so the integrand needs no derivative, and may jump.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from jax.typing import ArrayLike, DTypeLike

from jqmc._checks import as_float, check_int, is_traced
from jqmc._compile import jit_with_functions
from jqmc._pytree import pytree
from jqmc.dist._arguments import nan_unless
from jqmc.estimators._run import Run, check_between, make_run
from jqmc.optimize._descent import Optimizer, check_loop, descend, iterate, or_adam
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization
from jqmc.variance._importance import gaussian_proposal

_RATE = 0.1
_WIDEST_SEARCH = 8.0  # the scale up to which a Gaussian that finds nothing is widened
_GRADING = 3.0  # the ratio of neighbouring bins' widths above which the wider is narrowed
_MAX_BINS = 4096


@pytree
class GaussianProposal:
    """The result of `fit_gaussian`."""

    shift: jax.Array
    scale: jax.Array
    losses: jax.Array

    def __call__(self, u: jax.Array, *_: Any) -> tuple[jax.Array, jax.Array]:
        return gaussian_proposal(self.shift, self.scale, u)

    def __repr__(self) -> str:
        return f"GaussianProposal(shift={self.shift}, scale={self.scale})"


@pytree
class VegasProposal:
    """The result of `fit_vegas`."""

    edges: jax.Array
    losses: jax.Array

    def __call__(self, u: jax.Array, *_: Any) -> tuple[jax.Array, jax.Array]:
        if u.shape != self.edges.shape[:1]:
            raise ValueError(f"u must have the fitted shape {self.edges.shape[:1]}, got {u.shape}.")
        return _stretch(self.edges.astype(u.dtype), u)[:2]

    def __repr__(self) -> str:
        return f"VegasProposal(edges={self.edges})"


Fitted = TypeVar("Fitted", GaussianProposal, VegasProposal)


def fit_gaussian(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    optimizer: Optimizer | None = None,
    steps: int = 300,
    shift: ArrayLike = 0.0,
    min_scale: ArrayLike = 0.75,
    args: tuple[Any, ...] = (),
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    progress: bool = False,
) -> GaussianProposal:
    """Fit the shift and scale of `variance.mean_shift`, to minimize log E[(f × weight)²].

    While `f` is zero at all n points of a step, the sampler widens, so it finds a rare event by
    itself. It settles on one region: of an event with several far apart, it may miss the others.
    If it never finds anything, or `f` is not finite, it raises `ValueError`, or gives NaN under
    a transformation. The other arguments are those of `minimize`.

    Args:
        f: A function `f(z, *args)` of standard normals. For a pytree, the variances add up.
        optimizer: For the shift and the log scale; by default Adam, its rate decaying from 0.1.
        shift: Where to start: a number, or one for each coordinate.
        min_scale: The least scale. Below 1/√2 the weights have infinite variance, so
            lower it only for an `f` that itself decays like a narrow Gaussian.

    Returns:
        A proposal for `variance.importance_sampling`, with no derivative. It holds `shift` and
        `scale`, of shape (dim,), and `losses`, which are infinite for steps that found nothing.
        An estimate with another key is unbiased, however good the fit.

    Examples:
        >>> import jax, jqmc
        >>> def event(z):
        ...     return z[0] > 5
        >>> proposal = jqmc.optimize.fit_gaussian(jax.random.key(0), event, jqmc.iid(1), 256)
        >>> round(proposal.shift.item())
        5
        >>> f = jqmc.variance.importance_sampling(event, proposal)  # ready for estimate
    """
    loop = check_loop(optimizer, steps, progress)
    run = make_run(key, f, ps, n, args, 1, randomize, dtype, {})
    shift = as_float("shift", shift)
    min_scale = check_between("min_scale", min_scale, 0, math.inf)
    for name, value in (("shift", shift), ("min_scale", min_scale)):
        if jnp.shape(value) not in ((), (ps.dim,)):
            raise ValueError(
                f"{name} must be a number or have shape ({ps.dim},), got {jnp.shape(value)}."
            )
    return _found(_fit_gaussian(run, optimizer, shift, min_scale, **loop))


@jit_with_functions
def _fit_gaussian(
    run: Run, optimizer: Any, shift: Any, min_scale: Any, *, steps: int, progress: bool
) -> GaussianProposal:
    optimizer = or_adam(optimizer, _RATE, steps)
    shift, floor = (
        jnp.full(run.ps.dim, lax.stop_gradient(x), run.dtype) for x in (shift, jnp.log(min_scale))
    )

    def log_density(params: Any, x: jax.Array) -> jax.Array:
        return norm.logpdf(x, params[0][None], jnp.exp(params[1])[None]).sum(axis=1)

    def step(carry: Any, index: jax.Array) -> tuple[Any, jax.Array]:
        old = carry[0]
        x, log_weights = jax.vmap(gaussian_proposal, (None, None, 0))(
            old[0], jnp.exp(old[1]), _points(run, index)
        )
        squares, drawn = _log_squares(run, x, log_weights), log_density(old, x)

        def loss(params: Any) -> jax.Array:
            narrowness = -jnp.minimum(params[1], math.log(_WIDEST_SEARCH)).sum()
            return _log_moment(squares, drawn - log_density(params, x), narrowness)

        (shift, log_scale), state, value = descend(optimizer, loss, *carry)
        return ((shift, jnp.maximum(log_scale, floor)), state), value

    params = (shift, jnp.maximum(floor, 0))
    ((shift, log_scale), _), losses = iterate(
        step, (params, optimizer.init(params)), steps, progress
    )
    return GaussianProposal(_if_fitted(shift, losses), jnp.exp(log_scale), losses)


def fit_vegas(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    optimizer: Optimizer | None = None,
    steps: int = 300,
    bins: int = 64,
    args: tuple[Any, ...] = (),
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    progress: bool = False,
) -> VegasProposal:
    """Fit a separable map of the cube, in the manner of VEGAS, to minimize log E[(f × weight)²].

    Each coordinate is cut into `bins` equally likely bins. A step changes their log probabilities
    and then moves the edges to make them equally likely again. Widths change gradually from bin to
    bin, so that the rim of a peak is still sampled. It suits peaks and corners, not diagonal
    ridges, and the first steps must see some of `f`. Failure and the other arguments are as for
    `fit_gaussian`.

    Args:
        f: The integrand `f(u, *args)`.
        optimizer: For the log probabilities; by default Adam, its rate decaying from 0.1.
        bins: For each coordinate. With a power of two, the weight jumps only between the strata
            of a Sobol' set. Use 8 or more points for each.

    Returns:
        A proposal for `variance.importance_sampling`, with no derivative. It holds `edges`, of
        shape (dim, bins + 1), and `losses`. An estimate with another key is unbiased.

    Examples:
        >>> import jax, jqmc
        >>> def peak(u):
        ...     return jax.scipy.stats.norm.pdf(u, 0.3, 0.02).prod()
        >>> proposal = jqmc.optimize.fit_vegas(jax.random.key(0), peak, jqmc.iid(1), 512)
        >>> round(proposal.edges.tolist()[0][32], 1)  # the median draw
        0.3
        >>> f = jqmc.variance.importance_sampling(peak, proposal)  # ready for estimate
    """
    loop = check_loop(optimizer, steps, progress)
    run = make_run(key, f, ps, n, args, 1, randomize, dtype, {})
    return _found(_fit_vegas(run, optimizer, bins=check_int("bins", bins, 2, _MAX_BINS), **loop))


@jit_with_functions
def _fit_vegas(run: Run, optimizer: Any, *, bins: int, steps: int, progress: bool) -> VegasProposal:
    optimizer = or_adam(optimizer, _RATE, steps)
    even = jnp.zeros((run.ps.dim, bins), run.dtype)

    def step(carry: Any, index: jax.Array) -> tuple[Any, jax.Array]:
        edges, state = carry
        x, log_weights, chosen = jax.vmap(_stretch, (None, 0))(edges, _points(run, index))
        squares = _log_squares(run, x, log_weights)

        def loss(logits: jax.Array) -> jax.Array:
            gains = jax.nn.log_softmax(logits) + math.log(bins)
            return _log_moment(squares, -jnp.take_along_axis(gains, chosen.T, 1).sum(axis=0), 0.0)

        logits, state, value = descend(optimizer, loss, even, state)
        return (jax.vmap(_rebin)(edges, logits), state), value

    edges = jnp.tile(jnp.linspace(0, 1, bins + 1, dtype=even.dtype), (len(even), 1))
    (edges, _), losses = iterate(step, (edges, optimizer.init(even)), steps, progress)
    return VegasProposal(_if_fitted(edges, losses), losses)


def _stretch(edges: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The image of a point, its log weight, and its bin in each coordinate."""
    bins, rows, info = edges.shape[1] - 1, jnp.arange(len(u)), jnp.finfo(u.dtype)
    chosen = jnp.minimum((u * bins).astype(jnp.int32), bins - 1)
    low = edges[rows, chosen]
    width = edges[rows, chosen + 1] - low
    x = low + width * (u * bins - chosen.astype(u.dtype))
    return jnp.clip(x, info.tiny, 1 - info.epsneg), jnp.log(width * bins).sum(), chosen


def _rebin(edges: jax.Array, logits: jax.Array) -> jax.Array:
    """The edges of equally likely bins, if the present ones had these log probabilities."""
    bins, widths = len(logits), jnp.diff(edges)
    # Without grading, one wide bin creeps over the rim of a peak, where it is too rarely drawn
    # to be corrected, and the estimate misses that mass while its error bar looks fine.
    padded = jnp.pad(widths, 1, mode="edge")
    excess = widths / (_GRADING * jnp.minimum(padded[:-2], padded[2:]))
    chances = jax.nn.softmax(logits + jnp.log(jnp.maximum(excess, 1)))
    levels = jnp.linspace(0, 1, bins + 1, dtype=edges.dtype)
    moved = jnp.interp(levels, jnp.cumulative_sum(chances, include_initial=True), edges)
    blend = 4 * bins * jnp.finfo(edges.dtype).eps  # no bin shrinks to nothing
    return (moved + blend * (levels - moved)).at[0].set(0).at[-1].set(1)


def _points(run: Run, index: jax.Array) -> jax.Array:
    fresh = dataclasses.replace(run, key=jax.random.fold_in(run.key, index))
    return fresh.values(lambda u: u)[:, 0].T


def _log_squares(run: Run, x: jax.Array, log_weights: jax.Array) -> jax.Array:
    """log (|f| × weight)² at each draw."""
    sizes = jnp.abs(lax.stop_gradient(jax.vmap(lambda x: ravel_pytree(run.output(x))[0])(x)))
    squares = jax.nn.logsumexp(2 * jnp.log(sizes), axis=1).astype(x.dtype) + 2 * log_weights
    return nan_unless(squares, jnp.isfinite(sizes).all())


def _log_moment(squares: jax.Array, log_ratios: jax.Array, otherwise: Any) -> jax.Array:
    """The log of the reweighted mean square. If all are 0: inf, with the slope of `otherwise`."""
    nothing = (squares == -jnp.inf).all()
    total = jax.nn.logsumexp(jnp.where(nothing, 0, squares) + log_ratios)
    return jnp.where(nothing, jnp.inf + otherwise, total - math.log(len(squares)))


def _if_fitted(value: jax.Array, losses: jax.Array) -> jax.Array:
    return nan_unless(value, jnp.isfinite(losses).any(), ~jnp.isnan(losses).any())


def _found(proposal: Fitted) -> Fitted:
    if not is_traced(losses := proposal.losses):
        if jnp.isnan(losses).any():
            raise ValueError(
                f"The loss is NaN from step {int(jnp.isnan(losses).argmax())} on: f is not finite "
                "at a point that was drawn, or the optimizer's rate is too high."
            )
        if jnp.isinf(losses).all():
            raise ValueError(
                "f was zero at every point that was drawn. Raise n or steps, or give fit_gaussian "
                "a shift nearer to where f is not zero."
            )
    return proposal
