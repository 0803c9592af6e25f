"""Sobol' sensitivity indices."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jqmc._compile import jit_with_functions
from jqmc._continuity import Continuity, continuity
from jqmc._engine import over_mesh
from jqmc._host import calls_host
from jqmc._pytree import pytree, static
from jqmc.estimators._coincidences import unseen_coincidence
from jqmc.estimators._functions import check_real, function_of_means, unzip
from jqmc.estimators._inputs import Groups, Inputs, check_sobol_inputs
from jqmc.estimators._pick_freeze import Pilot, controlled, is_explained, terms
from jqmc.estimators._recorded import recorded
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Run, make_run
from jqmc.estimators._shares import Moments, centre_of, shares_of
from jqmc.estimators._stored import stored_means
from jqmc.estimators._table import table
from jqmc.pointsets._base import PointSet
from jqmc.pointsets._iid import iid
from jqmc.randomize._default import Randomization

# A run of up to so many pilots is stored, since evaluating its pilot twice would be felt.
_STORED_PILOTS = 8


@pytree
class SobolIndices:
    """The result of `sobol_indices`, which lists its attributes. A pytree; prints as a table."""

    first_order: Estimate
    total: Estimate
    mean_dimension: Estimate
    variance: Estimate
    second_order: Estimate | None = None
    names: tuple[str, ...] = static(default=())

    def __repr__(self) -> str:
        columns = {"first order": self.first_order, "total": self.total}
        footer = {"variance": self.variance, "mean dimension": self.mean_dimension}
        return table(self, self.names, columns, footer, pairs=self.second_order)


def sobol_indices(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    groups: Groups | None = None,
    second_order: bool = False,
    names: Iterable[str] | None = None,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> SobolIndices:
    """Estimate the share of the variance of `f` that each of its k inputs explains.

    An input is one of the d coordinates, or a group of them. The halves a and b of a point are
    two settings of all, aⱼ is a with input j from b, and Δⱼ = f(aⱼ) - f(a). Over the variance, the
    first-order index is E[f(b) Δⱼ] (Saltelli and others, 2010) and the total index E[Δⱼ²] / 2
    (Jansen, 1999), so a point costs k + 2 evaluations. A polynomial fitted to other replicates
    serves as a control variate. A constant has indices of 0 ± 0. The other arguments, and the
    `options` (`block_size`, `mesh`, `progress`), are those of `estimate`.

    Args:
        f: An integrand of d coordinates.
        ps: A point set of dimension 2d.
        groups: Lists of coordinates, or a dict from names to such lists. A coordinate in no group
            still varies, as noise. Groups may overlap, except with `second_order`.
        second_order: Whether to estimate each pair's interaction, E[Δⱼ Δ'ₖ] over the variance,
            where Δ' is Δ with a and b exchanged. A point then costs 2k + 2 evaluations, which
            also sharpen the other indices.
        names: One for each input, for the table and the plot.

    Returns:
        A pytree that prints as a table. It holds the `names`, and these `Estimate`s:
        `first_order` and `total`, with a last axis of k after the output's; `mean_dimension`, the
        sum of the total indices; `variance`; and `second_order`, None unless asked for, with two
        last axes of k. That is symmetric with a zero diagonal, and leaves out the first orders.

    Examples:
        >>> import jax, jqmc
        >>> indices = jqmc.sobol_indices(jax.random.key(0), lambda u: u[0] + 2 * u[1],
        ...                              jqmc.sobol(4), 64, names=["rain", "wind"])
        >>> indices.names, [round(index, 2) for index in indices.first_order.value.tolist()]
        (('rain', 'wind'), [0.2, 0.8])
    """
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    inputs, checked = check_sobol_inputs(ps, groups, second_order, names)
    return dataclasses.replace(_sobol_indices(run.reading_values(), inputs=inputs), names=checked)


@jit_with_functions
@over_mesh
def _sobol_indices(run: Run, *, inputs: Inputs) -> SobolIndices:
    def every_run(u: jax.Array) -> Any:
        return check_real(jax.vmap(run.output, out_axes=-1)(inputs.design(u)))

    graph = dataclasses.replace(run, ps=iid(inputs.dim)).traced()
    pilot = Pilot.plan(run, inputs, sum(graph.types[slot].size for slot in graph.outputs))
    short = run.evaluations <= _STORED_PILOTS * pilot.replicates * pilot.n
    # The products of an indicator are no indicators.
    kinds = [min(kind, Continuity.UNKNOWN) for kind in continuity(graph)]
    if calls_host(graph) or (short and not run.options.progress):
        stored = recorded(dataclasses.replace(run, f=every_run, args=())).table
        return stored_indices(run, inputs, stored, kinds)

    def of_one_replicate(points: jax.Array) -> Any:
        size = run.options.block_size or pilot.n
        return jax.lax.map(every_run, points, batch_size=min(size, pilot.n))

    found, structure = jax.tree.flatten(jax.lax.map(of_one_replicate, pilot.points(run)))
    values = [jnp.moveaxis(x, (0, 1), (-3, -2)) for x in found]
    centres = list(map(_centre, values))

    def every_term(u: jax.Array) -> list[Moments]:
        return list(map(functools.partial(terms, inputs), jax.tree.leaves(every_run(u)), centres))

    means, surveys = run.means(every_term)
    # The comparisons in `terms` make no jump.
    surveys = [
        Moments(*(dataclasses.replace(survey, continuity=kind) for survey in each))
        for each, kind in zip(surveys, kinds, strict=True)
    ]
    return _indices(run, inputs, structure, pilot, values, means, surveys)


def stored_indices(run: Run, inputs: Inputs, stored: Any, kinds: list[Continuity]) -> SobolIndices:
    """The indices from all outputs, which have the last axes (runs, replicates, n)."""
    leaves, structure = jax.tree.flatten(stored)
    entries = sum(x.size for x in leaves) // (inputs.runs * run.evaluations)
    pilot = Pilot.plan(run, inputs, entries)
    values = [jnp.moveaxis(x[..., : pilot.replicates, pilot.places(run)], -3, -1) for x in leaves]
    found = [
        stored_means(run, functools.partial(terms, inputs, centre=_centre(some)), x, kind)
        for x, some, kind in zip(leaves, values, kinds, strict=True)
    ]
    means, surveys = map(list, zip(*found, strict=True))
    return _indices(run, inputs, structure, pilot, values, means, surveys)


def _centre(values: jax.Array) -> jax.Array:
    """Centring keeps a large mean out of the variance of the first-order indices."""
    *shape, replicates, n, _ = values.shape
    return centre_of(values[..., :2].reshape(*shape, 2 * replicates * n))


def _indices(
    run: Run,
    inputs: Inputs,
    structure: Any,
    pilot: Pilot,
    values: list[jax.Array],
    means: list[Moments],
    surveys: list[Moments],
) -> SobolIndices:
    """The result, from each output array's values at the pilot, and its replicates' moments."""
    count, (j, k) = inputs.count, inputs.pairs
    places = np.zeros((count, count), int)
    places[j, k] = places[k, j] = 1 + np.arange(len(j))

    def of_one_array(moments: Moments) -> list[jax.Array]:
        shares, _, variance = shares_of(moments)
        first, total, pairs = jnp.split(shares, [count, 2 * count], axis=-1)
        found = [first, total, total.sum(axis=-1), variance]
        if inputs.second_order:
            zero = jnp.zeros_like(first[..., :1])
            found.append(jnp.concatenate([zero, pairs], axis=-1)[..., places])
        return found

    def indices(means: list[Moments]) -> tuple[Any, ...]:
        return tuple(map(structure.unflatten, zip(*map(of_one_array, means), strict=True)))

    centred = [x - _centre(x)[..., None, None, None] for x in values]
    better, their_surveys = controlled(run, pilot, centred, means, surveys)
    explained = jax.tree.map(is_explained, means, better, surveys)
    found = function_of_means(
        run.spare_key, indices, better, run.n, run.dtype, their_surveys, explained
    )
    unseen = functools.partial(unseen_coincidence, inputs, points=run.evaluations)
    least = list(indices(list(map(unseen, means, surveys))))
    least[3] = found.stderr[3]  # the variance is no part
    stderr = jax.tree.map(lambda x, floor: jnp.where(floor > x, floor, x), found.stderr, (*least,))
    found = dataclasses.replace(found, stderr=stderr)
    return SobolIndices(*unzip(found))  # type: ignore[arg-type]
