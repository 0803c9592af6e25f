"""The engine's entries: trace the integrand, pick a route, spread it over devices, and divide."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import as_summable
from jqmc._engine import _forward_jacobians as forward
from jqmc._engine._devices import on_first_device, spread_replicates, working_mesh
from jqmc._engine._integrand import Integrand
from jqmc._engine._options import Options
from jqmc._engine._points import Sample, Seeds, split_sample
from jqmc._engine._task import Arrays, Role
from jqmc._jax import like, trace, vary_over, varying_axes
from jqmc._staging import Staged


class _Found(NamedTuple):
    """Sums for each replicate. The Jacobians of all outputs come input by input."""

    values: Arrays
    jacobians: Arrays
    sizes: Arrays
    jacobian_sizes: Arrays


def replicate_means(
    f: Callable[[jax.Array], Any], sample: Sample, options: Options
) -> tuple[Any, Any]:
    """The means of f(u) and of |f(u)| over the sample, with a leading axis for the replicates.

    `f` may close over traced values. The second result has no derivative.
    """
    integrand, parameters, seeds, structure = _trace(f, sample, options)
    count = integrand.outputs

    def sums(integrand: Integrand, seeds: Seeds) -> Arrays:
        if not integrand.effects.takes_arrays or _pools_cotangents(integrand):
            return _general_sums(integrand, parameters, seeds)
        return forward.checked_sums(integrand, parameters, seeds)[0]

    means = _spread(sums, dataclasses.replace(integrand, sized=count), seeds)
    return structure.unflatten(means[:count]), structure.unflatten(means[count:])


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
    outputs = [graph.types[slot] for slot in graph.outputs]
    inputs = sum(kind.size for kind in integrand.types[1 : 1 + len(positions)])
    real = all(jnp.issubdtype(kind.dtype, jnp.floating) for kind in outputs)
    cheaper = inputs <= max(forward.FEW_PARAMETERS, sum(kind.size for kind in outputs))
    derivative = None
    if integrand.effects.takes_arrays:
        derivative = forward.forward_derivative(integrand, positions)

    def sums(integrand: Integrand, seeds: Seeds) -> _Found:
        if derivative is None or (real and not cheaper and not derivative.only_forward):
            return _reverse_jacobians(integrand, parameters, positions, seeds)
        found = _forward_jacobians(integrand, parameters, positions, seeds)
        # The pass for one entry of an array multiplies the others' infinite slopes by zero.
        may_differ = derivative.selects or inputs > len(positions)
        may_differ |= any(step.name == "scan" for step in integrand.program.point_steps)
        if not (real and may_differ and forward.needs_check(integrand, derivative)):
            return found
        idle = forward.unless(forward.everywhere(forward.all_finite(found.jacobians)), seeds)
        other = _reverse_jacobians(integrand, parameters, positions, idle, silent=True)

        def mended(own: Arrays, others: Arrays) -> Arrays:
            return list(map(jnp.where, map(jnp.isfinite, found.jacobians), own, others))

        return found._replace(
            jacobians=mended(found.jacobians, other.jacobians),
            jacobian_sizes=mended(found.jacobian_sizes, other.jacobian_sizes),
        )

    def structured(values: Arrays, jacobians: Arrays) -> tuple[Any, Any]:
        by_output = [inner.unflatten(jacobians[k::count]) for k in range(count)]
        return outer.unflatten(values), outer.unflatten(by_output)

    means = _spread(sums, dataclasses.replace(integrand, sized=count), seeds)
    return structured(means.values, means.jacobians), structured(means.sizes, means.jacobian_sizes)


def map_blocks(
    f: Callable[[jax.Array], Any], sample: Sample, options: Options, keep: Literal["all", "largest"]
) -> Any:
    """For what is no sum: "all" values of f(u), or the "largest", which has no derivative.

    The replicates lie along a first axis, and all values along a last one. No mesh is used.
    """
    quiet = options._replace(progress=False)
    integrand, parameters, seeds, structure = _trace(f, sample, quiet)
    role = Role.POINT if keep == "all" else Role.LARGEST
    if role is Role.LARGEST:
        parameters = lax.stop_gradient(parameters)
    return structure.unflatten(dataclasses.replace(integrand, role=role).sums(parameters, seeds))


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


def _spread(sums: Callable[[Integrand, Seeds], Any], whole: Integrand, seeds: Seeds) -> Any:
    """Means from each device's `sums`."""

    def share(replicates: int, members: int, own: Seeds) -> Any:
        points = dataclasses.replace(whole.points, replicates=replicates, members=members)
        return sums(dataclasses.replace(whole, points=points), own)

    # An open loop needs a number of turns that is known at trace time, so it is not spread.
    mesh = None if whole.runs_open else working_mesh(whole.options)
    if mesh is None:
        totals = sums(whole, seeds)
    else:
        totals = spread_replicates(share, seeds, mesh, together=_pools_cotangents(whole))
    means = jax.tree.map(lambda total: total / float(whole.points.n), totals)
    if seeds.count is None:
        return means
    return jax.tree.map(lambda mean: mean / jnp.maximum(seeds.count, 1).astype(mean.dtype), means)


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
    count, total = integrand.outputs, extended.outputs
    found, _ = forward.checked_sums(dataclasses.replace(extended, sized=total), parameters, seeds)
    sums, sizes = found[:total], found[total:]
    return _Found(sums[:count], sums[count:], sizes[:count], sizes[count:])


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

    def of_one_replicate(key: jax.Array) -> _Found:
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
        return _Found(found[:count], jacobians, found[count:], list(map(jnp.abs, jacobians)))

    return lax.map(of_one_replicate, seeds.keys)
