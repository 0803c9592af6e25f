"""Stratified sampling with unequal strata."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike, DTypeLike

from jqmc._checks import as_float, check_choice, check_int, is_traced
from jqmc._compile import jit_with_functions
from jqmc._engine import Survey, over_mesh
from jqmc._keys import split_key
from jqmc._pytree import pytree
from jqmc.estimators._result import Estimate, summarize
from jqmc.estimators._run import Run, check_between, make_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

_BATCHES_PER_STRATUM = 8
_PILOT_REPLICATES = 16
# A pilot may miss a stratum's variance, so each gets this share of the average as well.
_CAUTION = 0.05


@pytree
class StratifiedEstimate(Estimate):
    """The result of `estimate_stratified`, which lists its attributes."""

    counts: jax.Array


def estimate_stratified(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    edges: ArrayLike | Sequence[Any],
    allocation: str | ArrayLike | Sequence[float] = "proportional",
    batches: int | None = None,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> StratifiedEstimate:
    """Estimate a mean as the sum over strata of their volume times their own mean. Unbiased.

    A replicate has `batches` batches of n points. Each batch is an independent randomization of
    `ps` squeezed into one stratum, and every stratum gets at least one. The other arguments, and
    the `options` (`block_size`, `mesh`, `progress`), are those of `estimate`.

    Args:
        n: The number of points in a batch.
        edges: Numbers that increase from 0 to 1 and cut the first coordinate; or a list of such
            arrays for the leading coordinates, whose grid of boxes is the strata.
        allocation: "proportional" to the volume; "optimal" (Neyman's), proportional to the volume
            times the standard deviation of a batch, from an independent pilot of 16 batches in
            each stratum, with the variances of all outputs added; or weights in the shape of the
            grid.
        batches: The number of batches in a replicate; by default 8 for each stratum.

    Returns:
        An `Estimate` whose `n` is n * batches, and which also holds `counts`, the number of
        batches in each stratum.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.variance.estimate_stratified(
        ...     jax.random.key(0), lambda u: u[0] > 0.75, jqmc.iid(1), 4, edges=[0, 0.75, 1])
        >>> float(result.value), result.counts.tolist()
        (0.25, [12, 4])
    """
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    grid = _check_edges(edges, ps.dim)
    shape = tuple(len(cuts) - 1 for cuts in grid)
    strata = math.prod(shape)
    batches = _BATCHES_PER_STRATUM * strata if batches is None else batches
    batches = check_int("batches", batches, low=strata)
    if isinstance(allocation, str):
        check_choice("allocation", allocation, ("proportional", "optimal"))
    else:
        allocation = check_between("allocation", allocation, 0, math.inf, closed=True)
        if np.shape(allocation) != shape:
            raise ValueError(
                f"allocation must have the strata's shape {shape}, got {np.shape(allocation)}."
            )
    return _estimate_stratified(run, grid, allocation, batches=batches)


def _check_edges(edges: Any, dim: int) -> list[jax.Array]:
    nested = isinstance(edges, Sequence) and len(edges) > 0 and jnp.ndim(jnp.asarray(edges[0])) > 0
    grid = list(edges) if nested or jnp.asarray(edges).ndim == 2 else [edges]
    if len(grid) > dim:
        raise ValueError(f"edges cuts {len(grid)} coordinates, but ps has only {dim}.")
    for cuts in grid:
        traced = any(map(is_traced, jax.tree.leaves(cuts)))
        array = jnp.asarray(cuts) if traced else np.asarray(cuts)
        if array.ndim != 1 or len(array) < 2 or not (traced or _is_partition(array)):
            raise ValueError(f"edges must increase from 0 to 1, such as [0, 0.9, 1]; got {cuts}.")
    return [as_float("edges", cuts) for cuts in grid]


def _is_partition(cuts: Any) -> Any:
    return (cuts[0] == 0) & (cuts[-1] == 1) & (cuts[1:] > cuts[:-1]).all()


@jit_with_functions
@over_mesh
def _estimate_stratified(
    run: Run, grid: list[jax.Array], allocation: Any, *, batches: int
) -> StratifiedEstimate:
    dtype, shape = run.dtype, tuple(len(cuts) - 1 for cuts in grid)
    # Any strata give the same mean, so they have no derivative.
    grid = [lax.stop_gradient(cuts).astype(dtype) for cuts in grid]
    lower = _boxes([cuts[:-1] for cuts in grid], run.ps.dim, 0)
    widths = _boxes([jnp.diff(cuts) for cuts in grid], run.ps.dim, 1)
    volumes, limits = widths.prod(axis=1), jnp.finfo(dtype)

    def batch(key: jax.Array, stratum: jax.Array, replicates: int) -> tuple[Any, Any]:
        def inside(u: jax.Array) -> Any:
            u = lower[stratum] + widths[stratum] * u
            return run.output(jnp.clip(u, limits.tiny, 1 - limits.epsneg))

        return dataclasses.replace(run, key=key, replicates=replicates).means(inside)

    def deviation(item: tuple[jax.Array, jax.Array]) -> jax.Array:
        means, _ = batch(item[0], item[1], _PILOT_REPLICATES)
        errors = ravel_pytree(summarize(means, run.n, dtype).stderr)[0]
        errors = jnp.where(jnp.isfinite(errors), errors, 0)  # an undefined entry has no say
        unit = jnp.where(errors.max() > 0, errors.max(), 1)  # keeps the squares in range
        return (unit * jnp.linalg.norm(errors / unit)).astype(dtype)

    if not isinstance(allocation, str):
        weights = allocation.astype(dtype).ravel()
    elif allocation == "proportional":
        weights = volumes
    else:
        pilot = jax.random.split(run.spare_key, len(volumes)), jnp.arange(len(volumes))
        deviations = lax.map(lambda item: lax.stop_gradient(deviation(item)), pilot)
        average = (volumes * deviations).sum()
        weights = volumes * jnp.where(average > 0, deviations + _CAUTION * average, 1)

    counts = _apportion(lax.stop_gradient(weights), batches)
    strata = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=batches)
    each = lax.map(
        lambda item: batch(item[0], item[1], run.replicates),
        (split_key(run.key, batches), strata),
    )
    valid = jnp.array([*map(_is_partition, grid), ~jnp.isnan(weights).any()]).all()
    shares = jnp.where(valid, volumes / counts.astype(dtype), jnp.nan)[strata]
    means, surveys = jax.tree.map(lambda x: jnp.tensordot(shares, x, 1, precision="highest"), each)

    def over_all_strata(_: jax.Array, survey: Survey, own: Survey) -> Survey:
        return dataclasses.replace(survey, low=own.low.min(axis=0), high=own.high.max(axis=0))

    surveys = jax.tree.map(over_all_strata, means, surveys, each[1])
    # The heaviest point weighs as much as one in this many.
    result = summarize(means, run.n / lax.stop_gradient(shares).max(), dtype, surveys)
    result = dataclasses.replace(result, n=run.n * batches)
    return StratifiedEstimate(**vars(result), counts=counts.reshape(shape))


def _boxes(sides: list[jax.Array], dim: int, rest: float) -> jax.Array:
    """Every combination of the leading coordinates' values, filled up to `dim` with `rest`."""
    leading = jnp.stack(jnp.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, len(sides))
    return jnp.pad(leading, ((0, 0), (0, dim - len(sides))), constant_values=rest)


def _apportion(weights: jax.Array, total: int) -> jax.Array:
    """Positive counts with this total that minimize Σ weights² / counts: greed is exact here."""

    def give_one(_: jax.Array, counts: jax.Array) -> jax.Array:
        have = counts.astype(weights.dtype)
        return counts.at[jnp.argmax(weights / jnp.sqrt(have * (have + 1)))].add(1)

    return lax.fori_loop(len(weights), total, give_one, jnp.ones(len(weights), jnp.int32))
