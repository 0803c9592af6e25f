"""The loop that doubles the points of one or more runs until a rule is satisfied."""

import dataclasses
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
from jqmc._continuity import Continuity
from jqmc._engine import replicate_means
from jqmc._jax import hoist, moving, vary_over, varying_axes
from jqmc._progress import Progress
from jqmc.dist._rules import with_jvp
from jqmc.estimators._intervals import Confidence, guarded_reach
from jqmc.estimators._result import Estimate, summarize
from jqmc.estimators._run import Run, check_between, per_output
from jqmc.estimators._signs import Signs, added_signs
from jqmc.estimators._standard_error import each_survey
from jqmc.pointsets._base import PointSet, check_point_set

MAX_N = 2**30  # n is returned as an int32


class Look(NamedTuple):
    """What a rule sees. Rows are runs, and columns the entries of the flattened output."""

    n: jax.Array  # (runs,); 0 for one that has not started
    values: jax.Array
    errors: jax.Array  # cautious half-widths; infinite until a run has doubled once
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
    rule: Rule,
    controls: Any,
    runs: Sequence[Run],
    limits: Sequence[int],
    tolerances: tuple[Any, Any],
    confidence: Confidence,
) -> tuple[list[Estimate], jax.Array, Any, jax.Array]:
    """Double the runs that `rule` picks, until it picks none or one that is at its limit.

    Returns each run's estimate (whose own `n` means nothing), their n, the rule's report, and
    whether their error bars mean anything: the values are finite, and f was seen to vary.
    """
    levels = [_Level(run, limit) for run, limit in zip(runs, limits, strict=True)]
    shapes = [jax.tree.map(jnp.shape, level.output) for level in levels]
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(f"Every integrand must return the same shapes, got {shapes}.")
    flat = tuple(map(_flat, ("atol", "rtol"), tolerances, [levels[0].output] * 2))
    found, n, report = _loop(rule, levels, *lax.stop_gradient((flat, controls, confidence)))
    attached = [
        (level.differentiable(means, n[k]), surveys)
        for k, (level, (means, surveys)) in enumerate(zip(levels, found, strict=True))
    ]
    results = _summaries(levels, attached, n)
    finite = jnp.isfinite(_entries([result.value for result in results])).all()
    return results, n, report, finite & _saw_something(results, found)


def _saw_something(results: list[Estimate], found: list[Any]) -> jax.Array:
    """False if f was constant on every point, although it could take any other value elsewhere."""
    kinds = {survey.continuity for _, surveys in found for survey in each_survey(surveys)}
    signs = map(Signs.of, jax.tree.leaves([each.signs for each in results]))
    return _entries([(x.spread > 0) | (x.seen == 0) for x in signs]).any() | (
        kinds <= {Continuity.FIXED, Continuity.INDICATOR}
    )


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
        """Each replicate's means and surveys over `count` stretches from number `first` on."""
        sample = self.sample._replace(first=first, count=count)
        f = functools.partial(self.function, parameters)
        return replicate_means(f, sample, self.run.options, self.run.named)

    def nothing_yet(self) -> Any:
        return _zeros(jax.eval_shape(lambda: self.means(self.fixed, 0, 0)))

    def extend(self, old: Any, n: jax.Array, grown: jax.Array) -> Any:
        """The results over `grown` points, from those over n. They are twice as many, or n is 0."""
        new = self.means(self.fixed, n // self.run.n, (grown - n) // self.run.n)
        means = jax.tree.map(lambda x, y: x / 2 + y / 2, old[0], new[0])
        both = means, jax.tree.map(lambda _, x, y: x.followed_by(y), means, old[1], new[1])
        return jax.tree.map(
            lambda x, y, z: jnp.where(grown == n, x, jnp.where(n == 0, y, z)), old, new, both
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


def _summaries(levels: list[_Level], found: list[Any], n: jax.Array) -> list[Estimate]:
    """Each run's estimate. One that has not started is a known 0."""
    results = []
    coarser: list[jax.Array] = []
    for level, (means, surveys), count in zip(levels, found, n, strict=True):
        result = summarize(means, jnp.maximum(count, 1), level.run.dtype, surveys)
        signs = [Signs.of(x) for x in jax.tree.leaves(result.signs)]
        spreads = [own.spread for own in signs]
        for k, survey in enumerate(each_survey(surveys) if coarser else ()):
            # A correction that may jump and has not yet done so could jump as far as the last.
            spreads[k] = jnp.where(spreads[k] == 0, coarser[k], spreads[k])
            if survey.continuity >= Continuity.UNKNOWN:
                jump = spreads[k] / jnp.maximum(count, 1).astype(spreads[k].dtype)
                signs[k] = signs[k]._replace(jump=jnp.maximum(signs[k].jump, jump))
        stacked = [
            own.scaled(functools.partial(jnp.where, count == 0, 0)).stacked() for own in signs
        ]
        signs = jax.tree.unflatten(jax.tree.structure(means), stacked)
        results.append(dataclasses.replace(result, signs=signs))
        coarser = spreads
    return results


def _half_widths(results: list[Estimate], confidence: Confidence) -> tuple[jax.Array, jax.Array]:
    """The flattened values of each run, and how far their guarded intervals reach."""

    def reach(values: jax.Array, stderr: jax.Array, signs: jax.Array) -> jax.Array:
        return jnp.maximum(*guarded_reach(values, stderr, Signs.of(signs), confidence))

    reaches = [_entries(jax.tree.map(reach, x.replicates, x.stderr, x.signs)) for x in results]
    return jnp.stack([_entries(x.value) for x in results]), jnp.stack(reaches)


def summed(results: Sequence[Estimate]) -> Estimate:
    """The estimate of the sum of independent runs."""

    def over_runs(field: str, combine: Callable[[Any], Any]) -> Any:
        return jax.tree.map(lambda *each: combine(each), *(getattr(x, field) for x in results))

    return Estimate(
        over_runs("value", sum),
        over_runs("stderr", root_of_squares),
        over_runs("replicates", sum),
        results[0].n,
        signs=over_runs("signs", lambda each: added_signs(list(map(Signs.of, each))).stacked()),
    )


def root_of_squares(terms: Any) -> jax.Array:
    """The root of the sum of their squares, which must not underflow."""
    return functools.reduce(jnp.hypot, terms)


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
    rule: Rule, levels: list[_Level], tolerances: Any, controls: Any, confidence: Confidence
) -> tuple[list[Any], jax.Array, Any]:
    atol, rtol = tolerances
    chunk, most = np.array([(level.run.n, level.limit) for level in levels], np.int32).T
    rounds = sum(int(count).bit_length() for count in most // chunk)
    bar = Progress(rounds + 1, "doubling") if levels[0].run.options.progress else None

    def decide(n: jax.Array, values: jax.Array, errors: jax.Array) -> tuple[jax.Array, Any]:
        tolerance = jnp.maximum(atol, rtol * jnp.abs(values.sum(axis=0)))
        # An entry that is not finite stays so, and must neither end nor prolong the others' run.
        finite = jnp.isfinite(values).all(axis=0)
        values, errors = (jnp.where(finite[None], x, 0) for x in (values, errors))
        tolerance = jnp.where(finite, tolerance, jnp.inf)
        chosen, report = rule(Look(n, values, errors, tolerance), controls)
        stuck = (chosen & (n >= most)).any() | jnp.isnan(tolerance).any()
        return chosen & ~stuck, report

    def step(state: Any) -> Any:
        done, means, n, reach, errors, (chosen, _) = state
        grown = jnp.where(chosen, jnp.maximum(2 * n, chunk), n)
        means = list(map(_Level.extend, levels, means, n, grown))
        results = _summaries(levels, means, grown)
        values, new_reach = _half_widths(results, confidence)
        # Stopping at the first small error bar would favour those that are small by chance, so
        # one doubling is believed to halve the error at most.
        cautious = jnp.maximum(new_reach, jnp.where((n == 0)[:, None], jnp.inf, reach / 2))
        # A run with a value that is not finite has failed, and need not double for caution's sake.
        cautious = jnp.where(jnp.isfinite(values).all() | (n > 0)[:, None], cautious, new_reach)
        errors = jnp.where(chosen[:, None], cautious, errors)
        if bar is not None:
            bar.report(done + 1, after=values)
        # The sum is less skewed than its terms, and it is the sum's interval that must be short.
        share = jnp.ones_like(errors[0])
        if len(levels) > 1:
            (together,) = _half_widths([summed(results)], confidence)[1]
            share = jnp.where(together > 0, together / root_of_squares(new_reach), share)
        return (
            done + 1,
            means,
            grown,
            new_reach,
            errors,
            decide(grown, values, errors * share[None]),
        )

    means, n = list(map(_Level.nothing_yet, levels)), jnp.zeros(len(levels), jnp.int32)
    values = jnp.stack([_entries(_zeros(level.output)) for level in levels])
    reach = jnp.zeros_like(values.real)
    errors = jnp.full_like(reach, jnp.inf)
    # The first round is not left to `decide`, so that a NaN tolerance still yields an estimate.
    first = rule(Look(n, values, errors, jnp.maximum(atol, rtol * reach[0])), controls)
    state = (jnp.int32(0), means, n, reach, errors, first)
    axes = varying_axes(
        tolerances, controls, confidence, [(x.sample.keys, x.parameters) for x in levels]
    )
    state = jax.tree.map(functools.partial(vary_over, axes), state)
    _, means, n, _, _, (_, report) = lax.while_loop(lambda s: s[-1][0].any(), step, state)
    if bar is not None:
        bar.report(jnp.int32(bar.total), after=n)
    return means, n, report


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
