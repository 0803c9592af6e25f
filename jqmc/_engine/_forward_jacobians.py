"""Differentiating in a few parameters, by a forward pass for each, in the same run as the value.

The loop sums Jacobians, and a tangent is linear in the finished sum. That serves either mode in
one pass over the points, whatever the number of outputs, and gives reverse mode to a
`while_loop`. Forward and reverse mode put NaN in different places, so if a sum is not
finite, a second loop, which is otherwise idle, computes it again in the caller's mode.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import jvp_in, push_forward, replaced
from jqmc._engine._integrand import Integrand
from jqmc._engine._points import Seeds
from jqmc._engine._task import Arrays
from jqmc._jax import Operation, like, trace, varying_axes
from jqmc._linearity import Derivative, inspect_derivative

FEW_PARAMETERS = 6
_FEW_FOR_A_NETWORK = 2
_LARGE_MATRIX = 2**10


def checked_sums(
    integrand: Integrand, parameters: Sequence[Any], seeds: Seeds, *, covered: bool = False
) -> tuple[Arrays, jax.Array]:
    """`integrand.sums`, differentiated by this strategy where it suits, and whether all are finite.

    Under differentiation the flag speaks for the derivatives too. So when a Hessian is not finite
    in forward mode, it is the first derivative's idle loop that takes over, and both orders are in
    the caller's modes. `covered` says that there is such a loop, and no other is needed.
    """
    args = [*parameters, *jax.tree.leaves(seeds)]
    operation = _Sums(integrand, jax.tree.structure(seeds), covered, (), args)
    *sums, finite = (
        operation(*args) if integrand.effects.contained else operation.in_the_open(*args)
    )
    return sums, finite


class _Sums(Operation):
    """`checked_sums` as a step of a JAX program, under a `vmap` for each item of `batches`."""

    name = "jqmc_sums"

    def __init__(
        self, integrand: Integrand, seed_structure: Any, covered: bool, batches: Any, args: Any
    ) -> None:
        self.integrand, self.seed_structure = integrand, seed_structure
        self.covered, self.batches = covered, batches
        function: Callable[..., Any] = self._sums
        for axes in batches:
            function = jax.vmap(function, axes)
        graph, constants, _ = trace(function, *args)
        self._graph = graph.close(constants)
        self.types = [graph.types[slot] for slot in graph.outputs]
        self.effects = frozenset().union(*(step.effects for step in graph.steps))

    def expand(self, *args: Any) -> Arrays:
        return self._graph.run(args)

    def batch(self, args: Sequence[Any], axes: Sequence[Any]) -> tuple[Arrays, list[Any]]:
        batches = (*self.batches, tuple(axes))
        results = _Sums(self.integrand, self.seed_structure, self.covered, batches, args)(*args)
        return results, [0] * len(results)

    def jvp(self, args: Sequence[Any], tangents: dict[int, Any]) -> tuple[Arrays, list[Any]]:
        positions, count = list(tangents), self.integrand.outputs
        derivative = self._forward_derivative(positions)
        if derivative is None:
            results, changes = jvp_in(positions, self.expand, args, tangents)
        else:
            rule = functools.partial(self._by_jacobians, positions, derivative)
            for axes in self.batches:
                rule = jax.vmap(rule, (axes, [axes[i] for i in positions]))
            results, changes = rule(tuple(args), list(tangents.values()))
        return results, [*changes[:count], *[None] * (len(results) - count)]

    def transpose(self, args: Sequence[Any], cotangents: dict[int, Any]) -> dict[int, Any]:
        positions = [i for i, x in enumerate(args) if x is None]

        def linear(*some: Any) -> Arrays:
            results = self.expand(*replaced(args, positions, some))
            return [results[k] for k in cotangents]

        zeros = (jnp.zeros_like(like(self._graph.types[self._graph.inputs[i]])) for i in positions)
        found = jax.vjp(linear, *zeros)[1](list(cotangents.values()))
        return dict(zip(positions, found, strict=True))

    def _split(self, args: Sequence[Any]) -> tuple[list[Any], Seeds]:
        count = len(self.integrand.program.parameters)
        return list(args[:count]), self.seed_structure.unflatten(args[count:])

    def _sums(self, *args: Any) -> Arrays:
        results = self.integrand.sums(*self._split(args))
        return [*results, all_finite(results[: self.integrand.outputs])]

    def _forward_derivative(self, positions: list[int]) -> Derivative | None:
        """Facts about the derivative in these parameters, if this strategy suits it."""
        types = [self.integrand.types[1 + i] for i in positions]
        count = sum(kind.size for kind in types)
        few = count <= (_FEW_FOR_A_NETWORK if _is_a_network(self.integrand) else FEW_PARAMETERS)
        # An open loop of unknown length has no reverse mode of its own.
        needed = self.integrand.runs_open and self._split(self._graph.inputs)[1].count is not None
        derivative = forward_derivative(self.integrand, positions) if few or needed else None
        if derivative is None or needed or not self.integrand.runs_open:
            return derivative
        # Nor can an open loop be left idle, so the modes must not be at odds.
        return None if derivative.selects and derivative.linear else derivative

    def _by_jacobians(
        self, positions: list[int], derivative: Derivative, args: Any, tangents: Arrays
    ) -> tuple[Arrays, Arrays]:
        (parameters, seeds), integrand = self._split(args), self.integrand
        count, check = integrand.outputs, needs_check(integrand, derivative) and not self.covered
        extended = with_jacobians(integrand, positions)
        found, finite = checked_sums(extended, parameters, seeds, covered=check or self.covered)
        results = [*found[:count], *found[extended.outputs :], finite]
        jacobians = found[count : extended.outputs]
        if not check:
            return results, _push_forward(jacobians, tangents)

        # Each route gets zeros where it is not used, or its NaN would leak into the other.
        usable = everywhere(finite)
        fast = _push_forward([jnp.where(usable, x, 0) for x in jacobians], tangents)
        spare = {i: jnp.where(usable, 0, x) for i, x in zip(positions, tangents, strict=True)}

        def again(*parameters: Any) -> Arrays:
            return integrand.sums(parameters, unless(usable, seeds), silent=True)[:count]

        slow = jvp_in(positions, again, parameters, spare)[1]
        return results, [jnp.where(usable, x, y) for x, y in zip(fast, slow, strict=True)]


def _is_a_network(integrand: Integrand) -> bool:
    """Whether one output comes from large matrices, by steps that reverse mode is safe on.

    A backward pass then costs one more product with each matrix, and a forward pass as much.
    """
    graph = integrand.program.graph
    steps = integrand.program.point_steps
    read = (
        graph.types[slot] for step in steps if step.name == "dot_general" for slot in step.inputs
    )
    return (
        sum(graph.types[slot].size for slot in graph.outputs) == 1
        and any(kind.size >= _LARGE_MATRIX for kind in read)
        and not any(step.name in ("select_n", "cond", "while", "scan") for step in steps)
    )


def forward_derivative(integrand: Integrand, positions: list[int]) -> Derivative | None:
    """Facts about the derivative in these parameters, or None if it has no forward Jacobian."""
    types = [integrand.types[1 + i] for i in positions]
    if not all(jnp.issubdtype(kind.dtype, jnp.floating) for kind in types):
        return None
    derivative = inspect_derivative(integrand, integrand.types, [1 + i for i in positions])
    return derivative if derivative.linear or derivative.only_forward else None


def needs_check(integrand: Integrand, derivative: Derivative) -> bool:
    """Whether reverse mode can be held in reserve."""
    return not derivative.only_forward and not integrand.runs_open


def with_jacobians(integrand: Integrand, positions: list[int]) -> Integrand:
    """The integrand with, after its outputs, their Jacobians in each of these parameters."""

    def extended(u: jax.Array, *parameters: Any) -> Arrays:
        inputs = [parameters[i] for i in positions]
        results, linear = jax.linearize(
            lambda *some: integrand(u, *replaced(parameters, positions, some)), *inputs
        )
        zeros = [jnp.zeros_like(value) for value in inputs]
        for i, zero in enumerate(zeros):
            # Differentiating the linear map in one input drops the work that only others need.
            def of_one(change: jax.Array, i: int = i) -> Arrays:
                return linear(*replaced(zeros, [i], [change]))

            if zero.ndim == 0:
                results = results + jax.jvp(of_one, (zero,), (jnp.ones_like(zero),))[1]
            elif any(step.effects for step in integrand.program.point_steps):
                # `jacfwd` cannot batch what the linear map writes to a mutable array.
                basis = jnp.eye(zero.size, dtype=zero.dtype).reshape(zero.size, *zero.shape)
                columns = (jnp.moveaxis(x, 0, -1) for x in lax.map(of_one, basis))
                results = results + [x.reshape(x.shape[:-1] + zero.shape) for x in columns]
            else:
                results = results + jax.jacfwd(of_one)(zero)
        return results

    def extended_together(u: jax.Array, *parameters: Any) -> Arrays:
        def twice(some: Arrays) -> tuple[Arrays, Arrays]:
            return (integrand(u, *replaced(parameters, positions, some)),) * 2

        rows, results = jax.jacfwd(twice, has_aux=True)([parameters[i] for i in positions])
        return results + [row[i] for i in range(len(positions)) for row in rows]

    # Linearizing a `scan` would store all its turns, and run it again for each input.
    names = {step.name for step in integrand.program.point_steps}
    same = len({integrand.types[1 + i].dtype for i in positions}) == 1
    plain = not any(step.effects for step in integrand.program.point_steps)
    together = "scan" in names and "while" not in names and same and plain
    graph, constants, _ = trace(
        extended_together if together else extended, *map(like, integrand.types)
    )
    return integrand.with_graph(graph.close(constants))


def all_finite(arrays: Arrays) -> jax.Array:
    return functools.reduce(jnp.logical_and, (jnp.isfinite(x).all() for x in arrays))


def everywhere(flag: jax.Array) -> jax.Array:
    """Inside the user's `shard_map` all devices must take one route, since it may exchange sums."""
    axes = tuple(sorted(varying_axes(flag)))
    return lax.pmin(flag.astype(jnp.int32), axes) > 0 if axes else flag


def unless(flag: jax.Array, seeds: Seeds) -> Seeds:
    """Seeds for a loop that does nothing if `flag` is set."""
    count = jnp.uint32(1) if seeds.count is None else seeds.count
    return seeds._replace(count=jnp.where(flag, jnp.uint32(0), count))


def _push_forward(jacobians: Arrays, tangents: Arrays) -> Arrays:
    count = len(jacobians) // len(tangents)
    return [push_forward(jacobians[k::count], tangents) for k in range(count)]
