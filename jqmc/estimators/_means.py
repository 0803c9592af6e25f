"""Replicate means of an integrand, differentiated inside the block loop.

The derivative of a mean is the mean of the derivatives, so the loop adds up Jacobians as it goes
and stores nothing for a backward pass. The tangent is then linear in the finished Jacobian, which
gives both modes and every order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._jax import moving as moving_positions
from jqmc.estimators._integrand import Arrays, Flat, flatten_integrand, point_type
from jqmc.estimators._loop import Kernel, Source, block_means, zero_that_needs
from jqmc.estimators._modes import only_forward_mode, suits_backward_mode, suits_forward_mode
from jqmc.estimators._plan import Plan
from jqmc.estimators._staging import Program
from jqmc.estimators._vectorize import evaluate_block


def replicate_means(
    f: Callable[[jax.Array], Any], source: Source, randomize: Any, plan: Plan
) -> tuple[Any, Any]:
    """The means of f(u) and of |f(u)| over `plan.n` points, with a leading replicate axis.

    `f` may close over traced values. The second result has no derivative.
    """
    flat, parameters, structure, source = _flatten(f, source, plan)
    means, sizes = _means(flat, randomize, plan, source, parameters)
    return structure.unflatten(means), structure.unflatten(sizes)


def means_and_jacobians(
    f: Callable[[jax.Array, Any], Any], params: Any, source: Source, randomize: Any, plan: Plan
) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
    """Like `replicate_means`, for the pair of f(u, params) and its Jacobian in `params`."""
    inner: Any
    leaves, inner = jax.tree.flatten(params)
    flat, closed_over, outer, source = _flatten(f, source, plan, params)
    parameters = closed_over + leaves
    moving = list(range(len(closed_over), len(parameters)))
    program = _stage(flat, plan, source, parameters)
    count = len(program.outputs)

    if suits_forward_mode(program, leaves) or only_forward_mode(program, leaves):
        extended = functools.partial(_with_forward_jacobians, flat, moving)
        means, sizes = _means(extended, randomize, plan, source, parameters)
    else:

        def one_replicate(key: jax.Array) -> Arrays:
            def mean(*moved: jax.Array) -> tuple[Arrays, Arrays]:
                own = source._replace(keys=key[None])
                values, _ = _means(flat, randomize, plan, own, [*closed_over, *moved])
                return ([value[0] for value in values],) * 2

            rows, values = jax.jacrev(mean, range(len(leaves)), has_aux=True)(*leaves)
            return values + [row[i] for i in range(len(leaves)) for row in rows]

        means = lax.map(one_replicate, source.keys)
        sizes = [jnp.abs(mean) for mean in means]

    def structured(arrays: Arrays) -> tuple[Any, Any]:
        jacobians = [inner.unflatten(arrays[count + k :: count]) for k in range(count)]
        return outer.unflatten(arrays[:count]), outer.unflatten(jacobians)

    return structured(means), structured(sizes)


def _flatten(
    f: Callable[..., Any], source: Source, plan: Plan, *args: Any
) -> tuple[Flat, Arrays, Any, Source]:
    """`flatten_integrand`, and the source anchored to all that f reads."""
    trace = functools.partial(flatten_integrand, f, source.ps.dim, plan.dtype, *args)
    first = zero_that_needs((source, args))
    flattened = trace(anchor=first)
    anchor = zero_that_needs((first, flattened[1]))
    if jax.typeof(anchor) != jax.typeof(first):  # f closes over a value that varies in a shard_map
        flattened = trace(anchor=anchor)
    return *flattened, source._replace(anchor=anchor)


def _stage(flat: Flat, plan: Plan, source: Source, parameters: Arrays) -> Program:
    program = Program(flat, point_type(source.anchor, source.ps.dim, plan.dtype), parameters)
    program.check_coordinates()
    return program


def _terms(
    program: Program, plan: Plan, shared: Arrays, u: jax.Array, mask: Any, group: int
) -> Arrays:
    values = evaluate_block(program, u, shared, plan.cpu)
    if mask is None:
        return values
    return [jnp.where(jnp.broadcast_to(mask, value.shape), value, 0) for value in values]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _means(
    flat: Flat, randomize: Any, plan: Plan, source: Source, parameters: Arrays
) -> tuple[Arrays, Arrays]:
    program = _stage(flat, plan, source, parameters)
    return _plain_means(program, randomize, plan, source, program.prepare(parameters))


def _means_jvp(flat: Flat, randomize: Any, plan: Plan, primals: Any, tangents: Any) -> Any:
    (source, parameters), (_, tangents) = primals, tangents
    moving = moving_positions(tangents)
    program = _stage(flat, plan, source, parameters)
    if suits_forward_mode(program, [parameters[i] for i in moving]):
        extended = functools.partial(_with_forward_jacobians, flat, moving)
        means, sizes = _means(extended, randomize, plan, source, parameters)
        return _apply_jacobians(means, sizes, len(program.outputs), [tangents[i] for i in moving])

    def by_blocks(*moved: jax.Array) -> tuple[Arrays, Arrays]:
        shared = program.prepare(_replace(parameters, moving, moved))
        if suits_backward_mode(program):
            return _shared_means(program, randomize, plan, source, shared)
        return _plain_means(program, randomize, plan, source, shared)

    return jax.jvp(by_blocks, [parameters[i] for i in moving], [tangents[i] for i in moving])


_means.defjvp(_means_jvp, symbolic_zeros=True)


def _with_forward_jacobians(
    flat: Flat, moving: list[int], u: jax.Array, *parameters: Any
) -> Arrays:
    """The outputs, then their Jacobians (output axes, then input axes) for each moving input."""
    inputs = [parameters[i] for i in moving]
    results, linear = jax.linearize(
        lambda *moved: flat(u, *_replace(parameters, moving, moved)), *inputs
    )
    zeros = [jnp.zeros_like(value) for value in inputs]
    for i, zero in enumerate(zeros):
        # Differentiating the linear map in one input drops the work that only the others need.
        def of_one(change: jax.Array, i: int = i) -> Arrays:
            return linear(*_replace(zeros, [i], [change]))

        if zero.ndim == 0:
            results = results + jax.jvp(of_one, (zero,), (jnp.ones_like(zero),))[1]
        else:
            results = results + jax.jacfwd(of_one)(zero)
    return results


def _plain_means(
    program: Program, randomize: Any, plan: Plan, source: Source, shared: Arrays
) -> tuple[Arrays, Arrays]:
    kernel = Kernel(functools.partial(_terms, program, plan, shared), program.width)
    return block_means(kernel, source, randomize, plan)


_shared_means = jax.custom_jvp(_plain_means, nondiff_argnums=(0, 1, 2))


def _shared_means_jvp(
    program: Program, randomize: Any, plan: Plan, primals: Any, tangents: Any
) -> Any:
    (source, shared), (_, tangents) = primals, tangents
    moving = moving_positions(tangents)

    def one_replicate(u: jax.Array, mask: Any) -> Arrays:
        def terms(*moved: jax.Array) -> Arrays:
            return _terms(program, plan, _replace(shared, moving, moved), u, mask, 1)

        values, pull_back = jax.vjp(terms, *(shared[i] for i in moving))
        rows = []
        for k, value in enumerate(values):
            for index in np.ndindex(value.shape[:-1]):
                seed = [jnp.zeros_like(other) for other in values]
                seed[k] = seed[k].at[index].set(1)
                rows.append(pull_back(seed))
        jacobians = []
        for column, i in enumerate(moving):
            remaining = (row[column] for row in rows)
            for value in values:
                own = [next(remaining) for _ in np.ndindex(value.shape[:-1])]
                jacobians.append(
                    jnp.array(own).reshape(*value.shape[:-1], *jnp.shape(shared[i]), 1)
                )
        return values + jacobians

    def kernel(u: jax.Array, mask: Any, group: int) -> Arrays:
        if group == 1:
            return one_replicate(u, mask)
        u, mask = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], group, -1), (u, mask))
        terms = jax.vmap(one_replicate, in_axes=(1, 0), out_axes=-2)(u, mask)
        return [term.reshape(*term.shape[:-2], group * term.shape[-1]) for term in terms]

    means, sizes = block_means(Kernel(kernel, program.width), source, randomize, plan)
    return _apply_jacobians(means, sizes, len(program.outputs), [tangents[i] for i in moving])


_shared_means.defjvp(_shared_means_jvp, symbolic_zeros=True)


def _apply_jacobians(means: Arrays, sizes: Arrays, outputs: int, tangents: Arrays) -> Any:
    """Split the outputs from the Jacobians that follow them, and push the tangents through."""
    changes = [jnp.zeros_like(mean) for mean in means[:outputs]]
    for i, tangent in enumerate(tangents, start=1):
        for k, jacobian in enumerate(means[i * outputs : (i + 1) * outputs]):
            change = jnp.tensordot(jacobian, tangent, jnp.ndim(tangent), precision="highest")
            changes[k] += change.astype(changes[k].dtype)
    sizes = lax.stop_gradient(sizes[:outputs])
    return (means[:outputs], sizes), (changes, [jnp.zeros_like(size) for size in sizes])


def _replace(values: Sequence[Any], positions: Sequence[int], new: Sequence[Any]) -> Arrays:
    replaced = dict(zip(positions, new, strict=True))
    return [replaced.get(i, value) for i, value in enumerate(values)]
