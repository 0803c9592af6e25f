"""Multilevel Monte Carlo and multilevel RQMC."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike, DTypeLike

from jqmc._arrays import finite_or_zero
from jqmc._checks import check_choice, check_key
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._keys import split_key
from jqmc._pytree import pytree, static
from jqmc.estimators._doubling import (
    Look,
    check_limit,
    check_tolerances,
    double_until,
    root_of_squares,
    summed,
)
from jqmc.estimators._intervals import Confidence
from jqmc.estimators._run import Run, check_between, make_run
from jqmc.estimators._statistics import quotient
from jqmc.estimators._tolerance import AdaptiveEstimate
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

_FIRST_LEVELS = 3
# Bounds on a fitted ratio of successive corrections. The least is Euler's, so that a lucky fit
# cannot end a run early. Corrections that are lost in their noise get that of a hitting time.
_FASTEST, _SLOWEST_IN_NOISE, _SLOWEST = 0.5, 0.5**0.5, 0.99


@pytree
class MultilevelEstimate(AdaptiveEstimate):
    """The result of `estimate_multilevel`, which lists its attributes."""

    bias: Any
    cost: jax.Array
    corrections: Any


def estimate_multilevel(
    key: jax.Array,
    f: Sequence[Callable[..., Any]],
    ps: Sequence[PointSet],
    *,
    atol: Any = 0.0,
    rtol: Any = 0.0,
    level: float = 0.95,
    decay: float | Literal["fit"] | None = "fit",
    costs: ArrayLike | Sequence[float] | None = None,
    max_n: int = 2**24,
    initial_n: int | Sequence[int] | None = None,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> MultilevelEstimate:
    """Estimate the limit of E[P₀] + E[P₁ - P₀] + E[P₂ - P₁] + ... to a tolerance.

    This follows Giles and Waterhouse (2009). Starting from three levels, it doubles the n of the
    level that removes most variance for its cost, and adds a level when the bias takes more than
    half of the tolerance, until the guarded half-width plus bias is below
    max(atol, rtol * |value|). With `iid` point sets it is multilevel Monte Carlo. Every level
    given is compiled, used or not. Derivatives and the arguments not listed here are as in
    `estimate_to_tolerance`.

    Args:
        f: One integrand for each level: P₀, then P₁ - P₀ with both computed from the same
            point, and so on.
        ps: One sequence for each level.
        level: The confidence.
        decay: The factor by which the mean correction shrinks from one level to the next: 2 for
            an Euler scheme whose step halves. The bias is estimated from it and from the last
            two corrections. "fit" reads it from the last three, up to 2. A number is taken
            unless they clearly shrink more slowly. None uses every level and takes the finest as
            exact.
        costs: The cost of one point on each level; by default its dimension.
        initial_n: The first n, for all levels or for each. By default 1024 on the coarsest,
            halving down to 32.

    Returns:
        An `Estimate` that also holds `converged`, false if `max_n` or the levels ran out; the
        estimated `bias`, which `stderr` and `interval` leave out; the total `cost`; and along a
        leading axis for the level, `n` (0 if unused) and the mean `corrections`.

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> def rounded(u, k):  # u[0] to k binary digits
        ...     return jnp.floor(u[0] * 2**k) / 2**k
        >>> f = [lambda u, k=k: rounded(u, k + 1) - rounded(u, k) for k in range(2)]
        >>> result = jqmc.estimate_multilevel(jax.random.key(0), f, [jqmc.iid(1)] * 2, atol=0.2)
        >>> bool(result.converged), round(float(result.value + result.bias), 1)
        (True, 0.5)
    """
    if not (isinstance(f, Sequence) and isinstance(ps, Sequence)):
        raise TypeError(
            f"f and ps must be lists with an integrand and a point set for each level, "
            f"got {f!r} and {ps!r}."
        )
    count = len(f)
    if count < (1 if decay is None else 2):
        raise ValueError(f"f must hold at least two levels to estimate the bias, got {count}.")
    if initial_n is None:
        initial_n = [max(1024 >> index, 32) for index in range(count)]
    sizes: Any = initial_n if np.ndim(initial_n) else [initial_n] * count
    _check_length("ps", len(ps), count)
    _check_length("initial_n", len(sizes), count)
    limits = tuple(
        check_limit(own, size, max_n, replicates) for own, size in zip(ps, sizes, strict=True)
    )
    runs = [
        make_run(own_key, own_f, own_ps, size, args, replicates, randomize, dtype, options)
        for own_key, own_f, own_ps, size in zip(
            split_key(check_key(key), count), f, ps, sizes, strict=True
        )
    ]
    costs = check_between("costs", [own.dim for own in ps] if costs is None else costs, 0, math.inf)
    _check_length("costs", costs.size, count)
    fit = isinstance(decay, str) and bool(check_choice("decay", decay, ["fit"]))
    if decay is not None:
        decay = check_between("decay", 1 / _FASTEST if fit else decay, 1, math.inf)
    controls = _Controls(Confidence.at(level, runs[0].replicates), costs.ravel(), decay, fit)
    tolerances = check_tolerances(atol, rtol)
    return _estimate_multilevel(runs[0], runs[1:], tolerances, controls, limits=limits)


@pytree
class _Controls:
    confidence: Confidence
    costs: jax.Array
    decay: Any  # the most that is believed; None if the finest level is exact
    fit: bool = static()


def _check_length(name: str, length: int, count: int) -> None:
    if length != count:
        raise ValueError(f"{name} must have an item for each of the {count} levels, got {length}.")


@jit_with_functions
@over_mesh
def _estimate_multilevel(
    coarsest: Run,
    finer: list[Run],
    tolerances: Any,
    controls: _Controls,
    *,
    limits: tuple[int, ...],
) -> MultilevelEstimate:
    runs = [coarsest, *finer]
    results, n, (met, bias), seen = double_until(
        _rule, controls, runs, limits, tolerances, controls.confidence
    )
    corrections = jax.tree.map(lambda *each: jnp.stack(each), *(x.value for x in results))
    total = summed(results)
    return MultilevelEstimate(
        **{**vars(total), "n": n},
        converged=met & seen,
        bias=ravel_pytree(total.stderr)[1](bias),
        cost=runs[0].replicates * (n.astype(controls.costs.dtype) * controls.costs).sum(),
        corrections=corrections,
    )


def _bias(values: jax.Array, errors: jax.Array, used: jax.Array, controls: _Controls) -> jax.Array:
    """The sum of the corrections past the `used` levels, were they to shrink as the last did."""
    # The last three corrections, finest first, with their standard errors. Level 0 is none.
    levels = used - 1 - jnp.arange(3, dtype=used.dtype)
    sizes, noise = (
        jnp.where((levels > 0)[:, None], x[jnp.maximum(levels, 0)], 0)
        for x in (jnp.abs(values), finite_or_zero(errors) / controls.confidence.factor)
    )
    later, later_noise = (x[0] + jnp.where(used > 3, x[1], 0) for x in (sizes, noise))
    earlier, earlier_noise = (x[1] + x[2] for x in (sizes, noise))
    ratio = quotient(later - 2 * later_noise, earlier + 2 * earlier_noise)  # the least it can be
    if controls.fit:
        likely = quotient(later + later_noise, earlier)
        likely = jnp.where((earlier == 0) & (later > 0) & (used > 2), 1, likely)
        # The finest pair has a say too, since the decay often slows as it nears its limit.
        likely = jnp.maximum(likely, quotient(sizes[0] - noise[0], sizes[1] + noise[1]))
        clear = later > 3 * later_noise
        ratio = jnp.where(clear, likely, jnp.minimum(likely, _SLOWEST_IN_NOISE))
    ratio = jnp.maximum(jnp.minimum(ratio, _SLOWEST), 1 / controls.decay)
    # One correction may be small by accident, so the one before it has a say.
    return (jnp.maximum(sizes[0], sizes[1] * ratio) * ratio / (1 - ratio)).astype(errors.dtype)


def _rule(look: Look, controls: _Controls) -> tuple[jax.Array, Any]:
    costs, tolerance, exact = controls.costs, look.tolerance, controls.decay is None
    levels = jnp.arange(len(look.n))
    used = jnp.maximum((look.n > 0).sum(), len(levels) if exact else _FIRST_LEVELS)
    used = jnp.minimum(used, len(levels))
    errors = jnp.where((levels < used)[:, None], look.errors, 0)
    half_width = root_of_squares(errors)
    bias = jnp.zeros_like(half_width) if exact else _bias(look.values, errors, used, controls)

    unmet = ~(half_width + bias < tolerance)
    # The corrections are known well enough to show that the bias is too large.
    too_coarse = unmet & (bias > tolerance / 2) & (half_width < jnp.maximum(tolerance, bias) / 2)
    refine = too_coarse.any() & (used < len(levels))
    hopeful = unmet & ~(too_coarse & (bias >= tolerance))
    worst = jnp.argmax(jnp.where(hopeful, half_width + bias - tolerance, -jnp.inf))
    gains = errors[:, worst] / jnp.sqrt(jnp.maximum(look.n, 1).astype(costs.dtype) * costs)
    chosen = jnp.where(refine, levels == used, hopeful.any() & (levels == jnp.argmax(gains)))
    unknown = jnp.isinf(errors).any(axis=1)
    return jnp.where(unknown.any(), unknown, chosen), (~unmet.any(), bias)
