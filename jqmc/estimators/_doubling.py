"""The loop that doubles the points of one or more runs until a rule is satisfied."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._arrays import jvp_in
from jqmc._checks import check_int, is_traced
from jqmc._engine import replicate_means
from jqmc._jax import hoist, moving, vary_over, varying_axes
from jqmc._progress import Progress
from jqmc.dist._rules import with_jvp
from jqmc.estimators._result import Estimate, summarize
from jqmc.estimators._run import Run, check_between, per_output
from jqmc.pointsets._base import PointSet, check_point_set

MAX_N = 2**30  # n is returned as an int32


class Look(NamedTuple):
    """What a rule sees. Rows are runs, and columns the entries of the flattened output."""

    n: jax.Array  # (runs,); 0 for one that has not started
    values: jax.Array
    errors: jax.Array  # cautious standard errors; infinite until a run has doubled once
    tolerance: jax.Array  # (entries,), for the sum of the runs


# (look, controls) -> (for each run whether to double it, a pytree to report at the end).
Rule = Callable[[Look, Any], tuple[jax.Array, Any]]


def check_tolerances(atol: Any, rtol: Any) -> tuple[Any, Any]:
    leaves = jax.tree.leaves((atol, rtol))
    if not any(is_traced(leaf) or np.any(leaf) for leaf in leaves):
        raise ValueError("atol and rtol are both zero, which cannot be met. Pass atol or rtol.")

    def checked(name: str, tolerance: Any) -> Any:
        return jax.tree.map(lambda x: check_between(name, x, 0, math.inf, closed=True), tolerance)

    return checked("atol", atol), checked("rtol", rtol)


def check_limit(ps: PointSet, initial_n: int, max_n: int, replicates: int) -> int:
    """The largest n that doubling reaches within `max_n` and the point set."""
    check_int("replicates", replicates, low=2)
    ps, first = check_point_set(ps), check_int("initial_n", initial_n)
    if ps._one_size and (ps.size <= first or ps._imbalance(first, 0) is not None):
        raise ValueError(
            f"ps must be a sequence that can be extended, such as jqmc.sobol(dim); {ps} is meant "
            "to be used whole. Use jqmc.estimate for it."
        )
    limit = min(check_int("max_n", max_n, high=MAX_N), ps.size)
    if limit < 2 * first:
        raise ValueError(
            f"max_n={max_n} and the size of {ps} must both be at least twice initial_n={first}."
        )
    return first << ((limit // first).bit_length() - 1)


def double_until(
    rule: Rule, controls: Any, runs: Sequence[Run], limits: Sequence[int], atol: Any, rtol: Any
) -> tuple[list[Estimate], jax.Array, Any]:
    """Double the runs that `rule` picks, until it picks none or one that is at its limit.

    Returns each run's estimate (whose own `n` means nothing), their n, and the rule's report.
    """
    levels = [_Level(run, limit) for run, limit in zip(runs, limits, strict=True)]
    shapes = [jax.tree.map(jnp.shape, level.output) for level in levels]
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(f"Every integrand must return the same shapes, got {shapes}.")
    tolerances = _flat("atol", atol, levels[0].output), _flat("rtol", rtol, levels[0].output)
    found, n, report = _loop(rule, levels, *lax.stop_gradient((tolerances, controls)))
    results = [
        level.summary((level.differentiable(means, n[k]), sizes))
        for k, (level, (means, sizes)) in enumerate(zip(levels, found, strict=True))
    ]
    return results, n, report


class _Level:
    """A run that grows by stretches of its first n points."""

    def __init__(self, run: Run, limit: int) -> None:
        self.run, self.limit = run, limit
        self.sample = run.sample._replace(ps=run.ps._first(limit))
        point = vary_over(varying_axes(run.key, run.ps), jnp.zeros(run.ps.dim, run.dtype))
        self.function, self.parameters = hoist(run.output, point)
        self.fixed = [
            lax.stop_gradient(x) if isinstance(x, jax.Array) else x for x in self.parameters
        ]
        self.output = jax.eval_shape(lambda: self.function(self.parameters, point))

    def means(self, parameters: Any, first: Any, count: Any) -> tuple[Any, Any]:
        """Each replicate's means of f and |f| over `count` stretches from number `first` on."""
        sample = self.sample._replace(first=first, count=count)
        f = functools.partial(self.function, parameters)
        return replicate_means(f, sample, self.run.options)

    def extend(self, old: Any, n: jax.Array, grown: jax.Array) -> Any:
        """The means over `grown` points, from those over n. They are twice as many, or n is 0."""
        new = self.means(self.fixed, n // self.run.n, (grown - n) // self.run.n)
        return jax.tree.map(
            lambda x, y: jnp.where(grown == n, x, jnp.where(n == 0, y, x / 2 + y / 2)), old, new
        )

    def differentiable(self, means: Any, n: jax.Array) -> Any:
        """`means`, with the derivatives of a run on n points, which takes place only for them."""
        rerun, inputs = hoist(lambda: self.means(self.parameters, 0, n // self.run.n)[0])

        def rule(primals: Any, tangents: Any) -> Any:
            inputs, changes = primals[1], tangents[1]
            return attach(*primals), jvp_in(moving(changes), lambda *x: rerun(x), inputs, changes)[
                1
            ]

        @with_jvp(rule, symbolic_zeros=True)
        def attach(means: Any, inputs: Any) -> Any:
            return means

        return attach(means, inputs)

    def summary(self, means_and_sizes: tuple[Any, Any]) -> Estimate:
        return summarize(means_and_sizes[0], self.run.n, self.run.dtype, means_and_sizes[1])


def _flat(name: str, tolerance: Any, output: Any) -> jax.Array:
    def spread(value: Any, leaf: Any) -> jax.Array:
        try:
            return jnp.broadcast_to(value, leaf.shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must broadcast to the output's shape {leaf.shape}, "
                f"got shape {jnp.shape(value)}."
            ) from None

    return _entries(jax.tree.map(spread, per_output(name, tolerance, output), output))


def _entries(tree: Any) -> jax.Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def _loop(
    rule: Rule, levels: list[_Level], tolerances: Any, controls: Any
) -> tuple[list[Any], jax.Array, Any]:
    atol, rtol = tolerances
    chunk, most = np.array([(level.run.n, level.limit) for level in levels], np.int32).T
    rounds = sum(int(count).bit_length() for count in most // chunk)
    bar = Progress(rounds + 1, "doubling") if levels[0].run.options.progress else None

    def statistics(means: list[Any]) -> tuple[jax.Array, jax.Array]:
        results = list(map(_Level.summary, levels, means))
        values = jnp.stack([_entries(result.value) for result in results])
        return values, jnp.stack([_entries(result.stderr) for result in results])

    def decide(n: jax.Array, values: jax.Array, errors: jax.Array) -> tuple[jax.Array, Any]:
        tolerance = jnp.maximum(atol, rtol * jnp.abs(values.sum(axis=0)))
        chosen, report = rule(Look(n, values, errors, tolerance), controls)
        stuck = (chosen & (n >= most)).any() | ~jnp.isfinite(values).all()
        return chosen & ~(stuck | jnp.isnan(tolerance).any()), report

    def step(state: Any) -> Any:
        done, means, n, stderr, errors, (chosen, _) = state
        grown = jnp.where(chosen, jnp.maximum(2 * n, chunk), n)
        means = list(map(_Level.extend, levels, means, n, grown))
        values, new_stderr = statistics(means)
        # Stopping at the first small error bar would favour those that are small by chance, so
        # one doubling is believed to halve the error at most.
        cautious = jnp.maximum(new_stderr, jnp.where((n == 0)[:, None], jnp.inf, stderr / 2))
        errors = jnp.where(chosen[:, None], cautious, errors)
        if bar is not None:
            bar.report(done + 1, after=values)
        return done + 1, means, grown, new_stderr, errors, decide(grown, values, errors)

    def nothing_yet(level: _Level) -> tuple[Any, Any]:
        rows = (level.run.replicates,)
        means = jax.tree.map(lambda x: jnp.zeros(rows + x.shape, x.dtype), level.output)
        return means, jax.tree.map(jnp.real, means)

    means, n = list(map(nothing_yet, levels)), jnp.zeros(len(levels), jnp.int32)
    values, stderr = _zeros(jax.eval_shape(statistics, means))
    errors = jnp.full_like(stderr, jnp.inf)
    # The first round is not left to `decide`, so that a NaN tolerance still yields an estimate.
    first = rule(Look(n, values, errors, jnp.maximum(atol, rtol * stderr[0])), controls)
    state = (jnp.int32(0), means, n, stderr, errors, first)
    axes = varying_axes(tolerances, controls, [(x.sample.keys, x.parameters) for x in levels])
    state = jax.tree.map(functools.partial(vary_over, axes), state)
    _, means, n, _, _, (_, report) = lax.while_loop(lambda s: s[-1][0].any(), step, state)
    if bar is not None:
        bar.report(jnp.int32(bar.total), after=n)
    return means, n, report


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
