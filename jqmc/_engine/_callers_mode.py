"""The general way to differentiate the loop: block by block, in the caller's own mode.

The derivative of a sum is the sum of the derivatives, so a tangent or a cotangent of the loop is
one more run of the same loop. Each block is differentiated by JAX, with the caller's tangent or
cotangent, so the result is that of `vmap` by construction. A backward pass computes each block
again, and stores nothing. It applies to every integrand that may be run twice.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import replaced
from jqmc._engine import _backward_jacobians as backward
from jqmc._engine._loop import reports_progress, run_loop
from jqmc._engine._points import Seeds
from jqmc._engine._rewrite import rewritten
from jqmc._engine._task import Arrays, Role, Task
from jqmc._jax import Operation, like
from jqmc._linearity import Derivative, inspect_derivative
from jqmc._progress import progress_effects

# A block's cotangents are scaled to add up to 1, and each must still be a normal float16.
_FLOAT16_POINTS = 2**10


class Loop(Operation):
    """A task as a step of a JAX program. Its arguments are the inputs, then the seeds' leaves."""

    name = "jqmc_loop"

    def __init__(self, task: Task, types: Sequence[Any] | None = None) -> None:
        self.task = task
        self.types = task.output_types if types is None else types
        reports = reports_progress(task, task.seed_types)
        self.effects = task.effects | (progress_effects() if reports else frozenset())

    def run(self, inputs: Sequence[Any], seeds: Seeds) -> Arrays:
        return self(*inputs, *jax.tree.leaves(seeds))

    def split(self, args: Sequence[Any]) -> tuple[list[Any], Seeds]:
        count = len(self.task.input_roles)
        seeds = jax.tree.unflatten(jax.tree.structure(self.task.seed_types), args[count:])
        return list(args[:count]), seeds

    def expand(self, *args: Any) -> Arrays:
        (inputs, seeds), rescue = self.split(args), self.task.rescue
        results = run_loop(rewritten(self.task), inputs, seeds)
        if rescue is None:
            return results

        def mended() -> Arrays:
            pairs = zip(results, run_loop(rescue, inputs, seeds), strict=True)
            return [jnp.where(jnp.isnan(own), other, own) for own, other in pairs]

        failed = jnp.array([jnp.isnan(result).any() for result in results]).any()
        return lax.cond(failed, mended, lambda: results)

    def jvp(self, args: Sequence[Any], tangents: dict[int, Any]) -> tuple[Arrays, list[Any]]:
        (inputs, seeds), task, positions = self.split(args), self.task, list(tangents)
        derivative = _inspect(task, positions)
        if backward.saves_a_pass(task, positions, derivative):
            found = Loop(backward.with_gradients(task, positions)).run(inputs, seeds)
            results, gradients = found[: len(self.types)], found[len(self.types) :]
        else:
            results, gradients = self(*args), []
        tangent = _Tangent(self, positions, derivative, gradients)
        changes = iter(tangent.run([*inputs, *tangents.values(), *gradients], seeds))
        return results, [next(changes) if r.has_derivative else None for r in task.output_roles]

    def transpose(self, args: Sequence[Any], cotangents: dict[int, Any]) -> dict[int, Any]:
        # The pullback of a linear function is the same everywhere, so zeros will do.
        inputs, seeds = self.split(args)
        positions = [i for i, x in enumerate(inputs) if x is None]
        zeros = [jnp.zeros_like(self.task.input_types[i]) for i in positions]
        inputs = replaced(inputs, positions, zeros)
        return _pull_back(self.task, inputs, seeds, positions, cotangents, rescale=False)

    def batch(self, args: Sequence[Any], axes: Sequence[Any]) -> tuple[Arrays, list[Any]]:
        mapped = self.split([axis is not None for axis in axes])
        if mapped[1].count:  # each member of the batch has its own number of blocks
            return _one_at_a_time(self, args, axes), [0] * len(self.types)
        places = [role.batch_axis for role in self.task.input_roles]
        places += [0] * (len(args) - len(places))
        inputs, seeds = self.split(
            [
                x if axis is None else jnp.moveaxis(x, axis, place)
                for x, axis, place in zip(args, axes, places, strict=True)
            ]
        )
        results = Loop(self.task.batched(inputs, seeds, mapped)).run(inputs, seeds)
        return results, [role.batch_axis for role in self.task.output_roles]


class _Tangent(Loop):
    """The tangents of a loop's results. Only if this step is transposed is the mode reverse.

    Its inputs are the loop's, the tangents of those at `positions`, and any `gradients` that the
    first pass found. Forward mode does not read these, so the compiler drops them.
    """

    name = "jqmc_loop_tangent"

    def __init__(
        self, loop: Loop, positions: list[int], derivative: Derivative, gradients: Arrays
    ) -> None:
        self.base, self.positions, self.derivative = loop.task, positions, derivative
        base, count = self.base, len(self.base.input_roles)
        self.results = [k for k, role in enumerate(base.output_roles) if role.has_derivative]

        def forward(u: jax.Array, inputs: Arrays, group: int) -> Arrays:
            function = _terms_of_some(base, u, inputs[:count], group, positions, self.results)
            tangents = inputs[count : count + len(positions)]
            return jax.jvp(function, [inputs[i] for i in positions], tangents)[1]

        extra = [(base.input_types[i], base.input_roles[i]) for i in positions]
        extra += [(gradient, Role.REPLICATE) for gradient in gradients]
        roles = tuple(base.output_roles[k] for k in self.results)
        task = backward.where_forward_fails(
            base.derived(forward, extra, output_roles=roles), loop, positions, derivative
        )
        super().__init__(task, [loop.types[k] for k in self.results])

    def transpose(self, args: Sequence[Any], cotangents: dict[int, Any]) -> dict[int, Any]:
        (inputs, seeds), count = self.split(args), len(self.base.input_roles)
        wanted = {i: count + j for j, i in enumerate(self.positions) if inputs[count + j] is None}
        if gradients := inputs[count + len(self.positions) :]:
            pulled = backward.pull_back(gradients, cotangents[0])
            found = dict(zip(self.positions, pulled, strict=True))
        else:
            own = {self.results[k]: cotangent for k, cotangent in cotangents.items()}
            rescale = self.derivative.float16 and self.derivative.linear
            found = _pull_back(self.base, inputs[:count], seeds, list(wanted), own, rescale)
        return {place: found[i] for i, place in wanted.items()}


def _inspect(task: Task, positions: list[int]) -> Derivative:
    def terms(*args: Any) -> Arrays:
        found = task.trial_terms(args[-1], args[:-1])
        return [x for x, role in zip(found, task.output_roles, strict=True) if role.has_derivative]

    return inspect_derivative(terms, (*task.input_types, task.seed_types), positions)


def _terms_of_some(
    task: Task, u: jax.Array, inputs: Arrays, group: int, positions: list[int], results: list[int]
) -> Any:
    """Some of a block's terms, as a function of some of its inputs."""

    def function(*some: jax.Array) -> Arrays:
        terms = task.silent_terms(u, replaced(inputs, positions, some), group)
        return [terms[k] for k in results]

    return function


def _pull_back(
    task: Task,
    inputs: Arrays,
    seeds: Seeds,
    positions: list[int],
    cotangents: dict[int, Any],
    rescale: bool,
) -> dict[int, Any]:
    """The cotangents of the inputs at `positions`, summed in at least single precision."""
    count, results, given = len(inputs), list(cotangents), list(cotangents.values())
    result_roles = [task.output_roles[k] for k in results]
    roles = tuple(task.input_roles[i] for i in positions)

    def terms(u: jax.Array, inputs: Arrays, group: int) -> Arrays:
        function = _terms_of_some(task, u, inputs[:count], group, positions, results)
        values, pull = jax.vjp(function, *(inputs[i] for i in positions))
        spread = [
            x if role is Role.POINT else jnp.broadcast_to(x[..., None], value.shape)
            for x, value, role in zip(inputs[count:], values, result_roles, strict=True)
        ]
        found = [x if x.dtype.itemsize >= 4 else x.astype(jnp.float32) for x in pull(spread)]
        return [x if r is Role.POINT else x[..., None] for x, r in zip(found, roles, strict=True)]

    most_points = task.most_points
    if rescale:
        largest = jnp.array([jnp.abs(x).max(initial=0).astype(float) for x in given]).max()
        # Only ever up, since a large cotangent may be the caller's own scaling of the loss.
        scale = jnp.minimum(jnp.where(largest > 0, largest, 1) * _FLOAT16_POINTS, 1)
        scale = jnp.ldexp(jnp.ones_like(scale), jnp.frexp(lax.stop_gradient(scale))[1] - 1)
        given = [x / scale.astype(x.dtype) for x in given]
        most_points = _FLOAT16_POINTS
    extra = list(zip(given, result_roles, strict=True))
    transposed = task.derived(terms, extra, output_roles=roles, most_points=most_points)
    found = Loop(transposed).run([*inputs, *given], seeds)
    return {
        i: (x * scale.astype(x.dtype) if rescale else x).astype(like(inputs[i]).dtype)
        for i, x in zip(positions, found, strict=True)
    }


def _one_at_a_time(operation: Operation, args: Sequence[Any], axes: Sequence[Any]) -> Arrays:
    positions = [i for i, axis in enumerate(axes) if axis is not None]
    rows = [jnp.moveaxis(args[i], axes[i], 0) for i in positions]
    return lax.map(lambda row: operation(*replaced(args, positions, row)), rows)
