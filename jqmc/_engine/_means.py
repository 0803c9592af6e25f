"""The engine's entries: trace the integrand, pick a route, spread it over devices, and divide."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import as_summable, replaced
from jqmc._continuity import Continuity, continuity
from jqmc._engine import _forward_jacobians as forward
from jqmc._engine._devices import on_first_device, spread_replicates, working_mesh
from jqmc._engine._integrand import Integrand
from jqmc._engine._options import Options
from jqmc._engine._points import Sample, Seeds, split_sample
from jqmc._engine._survey import Survey, in_own_row, read_tally, tally_of_sum, with_extremes_of
from jqmc._engine._task import Arrays, Role
from jqmc._engine._zero_derivatives import Suspects
from jqmc._jax import like, trace, vary_over, varying_axes
from jqmc._staging import Staged

# Reverse mode yields no value for a single point. To see how far the derivative may jump, it is
# taken point by point at this many points of each replicate, unless it has very many entries.
_PROBED_POINTS = 16
_MOST_PROBED_ENTRIES = 2**12


class _Found(NamedTuple):
    """The results for each replicate. After the outputs come their Jacobians, input by input."""

    sums: Arrays
    tallies: Arrays
    kinds: list[Continuity]


def replicate_means(
    f: Callable[[jax.Array], Any], sample: Sample, options: Options, named: Any = None
) -> tuple[Any, Any]:
    """The means of f(u) over the sample, with a leading axis for the replicates.

    `f` may close over traced values. The second result has a `Survey` in place of each mean.
    A warning about such a value calls it by its path in the dict `named`.
    """
    integrand, parameters, seeds, structure = _trace(f, sample, options)
    count = integrand.outputs

    def sums(integrand: Integrand, seeds: Seeds) -> _Found:
        if not integrand.effects.takes_arrays or _pools_cotangents(integrand):
            found = _general_sums(integrand, parameters, seeds)
        else:
            found = forward.checked_sums(integrand, parameters, seeds)[0]
        return _Found(found[:count], found[count:], integrand.continuity)

    means, surveys = _spread(sums, dataclasses.replace(integrand, surveyed=count), seeds)
    means = Suspects(integrand.program.graph, parameters, structure, named).watch(means, parameters)
    return structure.unflatten(means), structure.unflatten(surveys)


def means_and_jacobians(
    f: Callable[[jax.Array, Any], Any], params: Any, sample: Sample, options: Options
) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
    """Like `replicate_means`, for the pair of f(u, params) and its Jacobian in `params`.

    No caller's mode applies here, so the cheaper one goes first. Where the derivative drops
    values, as that of `relu` does, reverse mode stands in for a forward pass that gives NaN.
    """
    integrand, parameters, seeds, outer = _trace(f, sample, options, params)
    inner: Any = jax.tree.structure(params)
    positions, count = list(range(inner.num_leaves)), integrand.outputs
    graph = integrand.program.graph
    Suspects(graph, parameters, outer, {"params": params}).report([i + 1 for i in positions])
    outputs = [graph.types[slot] for slot in graph.outputs]
    inputs = sum(kind.size for kind in integrand.types[1 : 1 + len(positions)])
    real = all(jnp.issubdtype(kind.dtype, jnp.floating) for kind in outputs)
    cheaper = inputs <= max(forward.FEW_PARAMETERS, sum(kind.size for kind in outputs))
    derivative = None
    if integrand.effects.takes_arrays:
        derivative = forward.forward_derivative(integrand, positions)

    def sums(integrand: Integrand, seeds: Seeds) -> _Found:
        if derivative is None or (real and not cheaper and not derivative.only_forward):
            found = _reverse_jacobians(integrand, parameters, positions, seeds)
            return _probed(found, integrand, parameters, positions, seeds) if real else found
        found = _forward_jacobians(integrand, parameters, positions, seeds)
        # The pass for one entry of an array multiplies the others' infinite slopes by zero.
        may_differ = derivative.selects or inputs > len(positions)
        may_differ |= any(step.name == "scan" for step in integrand.program.point_steps)
        if not (real and may_differ and forward.needs_check(integrand, derivative)):
            return found
        jacobians = found.sums[count:]
        idle = forward.unless(forward.everywhere(forward.all_finite(jacobians)), seeds)
        other = _reverse_jacobians(integrand, parameters, positions, idle, silent=True)
        for k, finite in enumerate(map(jnp.isfinite, jacobians), count):
            found.sums[k] = jnp.where(finite, found.sums[k], other.sums[k])
            found.tallies[k] = jnp.where(finite[..., None], found.tallies[k], other.tallies[k])
        return found

    def structured(found: list[Any]) -> tuple[Any, Any]:
        by_output = [inner.unflatten(found[count + k :: count]) for k in range(count)]
        return outer.unflatten(found[:count]), outer.unflatten(by_output)

    means, surveys = _spread(sums, dataclasses.replace(integrand, surveyed=count), seeds)
    return structured(means), structured(surveys)


def map_blocks(
    f: Callable[[jax.Array], Any],
    sample: Sample,
    options: Options,
    keep: Literal["all", "largest"],
    named: Any = None,
) -> Any:
    """For what is no sum: "all" values of f(u), or the "largest", which has no derivative.

    The replicates lie along a first axis, and all values along a last one. No mesh is used.
    """
    quiet = options._replace(progress=False)
    integrand, parameters, seeds, structure = _trace(f, sample, quiet)
    role = Role.POINT if keep == "all" else Role.LARGEST
    if role is Role.LARGEST:
        parameters = lax.stop_gradient(parameters)
    found = dataclasses.replace(integrand, role=role).sums(parameters, seeds)
    found = Suspects(integrand.program.graph, parameters, structure, named).watch(found, parameters)
    return structure.unflatten(_nan_if_invalid(found, seeds))


def _trace(
    f: Callable[..., Any], sample: Sample, options: Options, *args: Any
) -> tuple[Integrand, Arrays, Seeds, Any]:
    """`f(u, *args)` as an integrand, its parameters (`args` first), seeds, and output structure."""
    points, seeds = split_sample(sample)
    shape, axes = (sample.ps.dim,), varying_axes(seeds)
    point = jax.eval_shape(lambda: vary_over(axes, jnp.zeros(shape, sample.dtype)))
    graph, closed_over, structure = trace(
        lambda *inputs: as_summable(f(*inputs), sample.dtype), like(point), *args
    )
    parameters = [*jax.tree.leaves(args), *closed_over]
    return Integrand(Staged(graph), points, options), parameters, seeds, structure


def _spread(
    sums: Callable[[Integrand, Seeds], _Found], whole: Integrand, seeds: Seeds
) -> tuple[Arrays, list[Survey]]:
    """Means and surveys from each device's `sums`."""
    kinds: list[Continuity] = []

    def share(replicates: int, members: int, own: Seeds) -> tuple[Arrays, Arrays]:
        points = dataclasses.replace(whole.points, replicates=replicates, members=members)
        totals, tallies, kinds[:] = sums(dataclasses.replace(whole, points=points), own)
        return totals, [in_own_row(tally, points, own) for tally in tallies]

    # An open loop needs a number of turns that is known at trace time, so it is not spread.
    mesh = None if whole.runs_open else working_mesh(whole.options)
    if mesh is None:
        totals, tallies = share(whole.points.replicates, 1, seeds)
    else:
        totals, tallies = spread_replicates(share, seeds, mesh, together=_pools_cotangents(whole))

    def count(x: jax.Array) -> Any:
        stretches = 1 if seeds.count is None else jnp.maximum(seeds.count, 1).astype(x.dtype)
        return float(whole.points.n) * stretches

    rate = whole.points.outline._fastest_rate
    surveys = [
        read_tally(x, count(x), kind, rate).on(seeds.ps)
        for x, kind in zip(tallies, kinds, strict=True)
    ]
    return _nan_if_invalid([x / count(x) for x in totals], seeds), surveys


def _nan_if_invalid(results: Arrays, seeds: Seeds) -> Arrays:
    """The points of an invalid set are NaN, which an integrand that only compares them hides."""
    if (valid := seeds.ps._valid) is None:
        return results
    return [x * jnp.where(valid, 1, jnp.nan).astype(x.dtype) for x in results]


def _pools_cotangents(integrand: Integrand) -> bool:
    """Whether a `custom_vjp` rule on the parameters alone must see all devices' cotangents."""
    program = integrand.program
    names = {step.name for _, step in program.graph.walk(program.shared_steps)}
    spread = working_mesh(integrand.options) is not None and not integrand.runs_open
    return spread and bool(names & {"custom_vjp_call", "call_hi_primitive"})


def _general_sums(
    integrand: Integrand, parameters: Arrays, seeds: Seeds, *, silent: bool = False
) -> Arrays:
    if not _pools_cotangents(integrand):
        return integrand.sums(parameters, seeds, silent=silent)
    shared = on_first_device(integrand.program.prepare, parameters, integrand.options.mesh)
    return integrand.sums_from(shared, seeds, silent=silent)


def _forward_jacobians(
    integrand: Integrand, parameters: Arrays, positions: list[int], seeds: Seeds
) -> _Found:
    extended = forward.with_jacobians(integrand, positions)
    total = extended.outputs
    extended = dataclasses.replace(extended, surveyed=total)
    found, _ = forward.checked_sums(extended, parameters, seeds)
    return _Found(found[:total], found[total:], extended.continuity)


def _reverse_jacobians(
    integrand: Integrand,
    parameters: Arrays,
    positions: list[int],
    seeds: Seeds,
    *,
    silent: bool = False,
) -> _Found:
    """`jacrev` of one replicate at a time."""
    points = dataclasses.replace(integrand.points, replicates=1)
    quiet = integrand.options._replace(progress=False)
    one, count = dataclasses.replace(integrand, points=points, options=quiet), integrand.outputs
    n, rest = float(points.n), parameters[len(positions) :]

    def of_one_replicate(key: jax.Array) -> tuple[Arrays, Arrays]:
        def sums(moved: Arrays) -> Arrays:
            own = seeds._replace(keys=key[None])
            return [x[0] for x in _general_sums(one, [*moved, *rest], own, silent=silent)]

        # A pass for each leaf, so that none takes up the NaN of another. Rules see the cotangent
        # of a mean.
        moved = parameters[: len(positions)]
        rows, found = jax.jacrev(lambda x: ([sums(x)[0] / n], sums(x)), has_aux=True)(moved)
        for k in range(1, count):
            rows.append(jax.jacrev(lambda x, k=k: sums(x)[k] / n)(moved))
        jacobians = [n * as_summable(row[i], points.dtype) for i in positions for row in rows]
        return found[:count] + jacobians, found[count:]

    totals, tallies = lax.map(of_one_replicate, seeds.keys)
    tallies += [tally_of_sum(jacobian, points) for jacobian in totals[count:]]
    kinds = integrand.continuity
    return _Found(totals, tallies, kinds + [Continuity.UNKNOWN] * (len(totals) - count))


def _probed(
    found: _Found, integrand: Integrand, parameters: Arrays, positions: list[int], seeds: Seeds
) -> _Found:
    """`found`, with the extremes of the Jacobians among the first few points."""
    count, points = integrand.outputs, integrand.points
    entries = sum(x.size for x in found.sums[count:]) // points.replicates
    if entries > _MOST_PROBED_ENTRIES or points.n < 2 * _PROBED_POINTS or integrand.runs_open:
        return found

    def jacobians(u: jax.Array, *parameters: Any) -> Arrays:
        def output(some: Arrays, k: int) -> jax.Array:
            return integrand(u, *replaced(parameters, positions, some))[k]

        rows = [jax.jacrev(output)([parameters[i] for i in positions], k) for k in range(count)]
        return [as_summable(row[i], points.dtype) for i in positions for row in rows]

    graph, constants, _ = trace(jacobians, *map(like, integrand.types))
    kinds = continuity(graph)
    if max(kinds) >= Continuity.UNKNOWN:
        few = dataclasses.replace(points, n=_PROBED_POINTS)
        quiet = integrand.options._replace(progress=False)
        probe = Integrand(Staged(graph.close(constants)), few, quiet, surveyed=len(kinds))
        tallies = probe.sums(lax.stop_gradient(parameters), seeds, silent=True)[len(kinds) :]
        found.tallies[count:] = map(with_extremes_of, found.tallies[count:], tallies)
    return found._replace(kinds=found.kinds[:count] + kinds)
