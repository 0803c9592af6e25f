"""Smooth functions of means: ratios and variances."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jqmc._arrays import as_real, as_summable, finite_or_zero
from jqmc._checks import check_callable
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._jax import hoist
from jqmc.estimators._result import Estimate, WholeEstimate, summarize
from jqmc.estimators._run import Integrand, Run, make_run
from jqmc.estimators._signs import Signs, carried_signs
from jqmc.estimators._standard_error import each_survey, floored_error, looked_back
from jqmc.estimators._statistics import mean_of, quotient
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization


def estimate_function(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    function: Callable[[Any], Any],
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Estimate:
    """Estimate function(E[f]), such as a ratio of two means, by the delta method.

    The value is `function` of the mean over all replicates, so its bias is of the order of that
    mean's variance. The `replicates` of the result are the function's linearization at each
    replicate; the error bar is too small where its derivative vanishes. The other arguments,
    and the `options` (`block_size`, `mesh`, `progress`), are those of `estimate`.

    Args:
        function: A differentiable function from the output of `f` to any pytree of arrays.

    Examples:
        >>> import jax, jqmc
        >>> ratio = jqmc.estimate_function(jax.random.key(0), lambda u: (u[0] ** 2, u[0]),
        ...                                jqmc.sobol(1), 1024, function=lambda m: m[0] / m[1])
        >>> round(float(ratio.value), 3)
        0.667
    """
    check_callable("function", function, "of the mean of f")
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    return _estimate_function(run, function)


@jit_with_functions
@over_mesh
def _estimate_function(run: Run, function: Callable[[Any], Any]) -> Estimate:
    return delta_method(run, run.output, function)


def delta_method(run: Run, g: Integrand, function: Callable[[Any], Any]) -> Estimate:
    """The estimate of function(E[g])."""
    means, surveys = run.means(g)
    return function_of_means(run.spare_key, function, means, run.n, run.dtype, surveys)


def function_of_means(
    key: jax.Array,
    function: Callable[[Any], Any],
    means: Any,
    n: int,
    dtype: Any,
    surveys: Any,
    explained: Any = None,
) -> Estimate:
    """The estimate of `function` at the mean of these replicates. The key must be a spare one.

    `explained` marks the means whose replicates agree thanks to a control variate, not by luck.
    """
    inner = summarize(means, n, dtype, surveys)
    pure, constants = hoist(lambda mean: as_summable(function(mean), dtype), inner.value)

    def linear(direction: Any) -> Any:
        return jax.jvp(functools.partial(pure, constants), (inner.value,), (direction,))[1]

    value = pure(constants, inner.value)
    changes = jax.vmap(linear)(jax.tree.map(lambda x, mean: x - mean[None], means, inner.value))
    replicates = jax.tree.map(lambda x, change: x[None] + change, value, changes)

    def fixed(direction: Any) -> Any:
        return lax.stop_gradient(linear(direction))

    signs = carried_signs(key, fixed, inner.value, inner.signs)
    survey = each_survey(surveys)[0]
    parts = None
    if survey.parts is not None and not any(map(jnp.iscomplexobj, jax.tree.leaves(means))):
        errors = jax.tree.map(lambda x, s: s.parts - x[None, ..., None], inner.value, surveys)
        parts = jax.vmap(jax.vmap(fixed, -1, -1))(errors)

    epsilon = float(jnp.finfo(dtype).eps)

    def completed(x: jax.Array, stacked: jax.Array, errors: Any = None) -> jax.Array:
        own = Signs.of(stacked)
        size = jnp.maximum(own.size, jnp.abs(x))
        own = own._replace(size=size, rounding=epsilon * size)
        if errors is not None:
            own = own._replace(look_back=looked_back(as_real(errors), own.size, survey.rate))
        return lax.stop_gradient(own.stacked())

    signs = jax.tree.map(completed, value, signs, *([] if parts is None else [parts]))

    # The signs add up as if the means could move apart. That bound suits an interval, but where
    # the function cancels a jump that they share, a standard error should not count it.
    # Jumps that divide their ranges in different shares are not the same one, so a second
    # direction weights each by its share, 2 * bulk / spread, and does not cancel then.
    def moves(mean: jax.Array, stacked: jax.Array) -> jax.Array:
        own = Signs.of(stacked)
        return jnp.stack([own.jump, 2 * own.jump * quotient(own.bulk, own.spread)]).astype(
            mean.dtype
        )

    jumps = jax.tree.map(moves, inner.value, inner.signs)
    if explained is not None:
        jumps = jax.tree.map(lambda x, mark: jnp.where(mark[None], 0, x), jumps, explained)
    shared = jax.vmap(fixed)(jumps)

    def error(values: jax.Array, stacked: jax.Array, jumps: jax.Array) -> jax.Array:
        own = Signs.of(stacked)._replace(jump=finite_or_zero(jnp.abs(jumps).max(axis=0)))
        return floored_error(values, mean_of(values), own)[0]

    stderr = jax.tree.map(error, replicates, signs, shared)
    return WholeEstimate(value, stderr, replicates, n, signs=signs)


def check_real(output: Any) -> Any:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(output))):
        raise TypeError(
            "This estimator needs real values, but the integrand returned complex ones."
        )
    return output


def unzip(result: Estimate) -> list[Estimate]:
    """The estimate of a tuple as one estimate for each item."""
    parts = zip(result.value, result.stderr, result.replicates, result.signs, strict=True)
    return [
        dataclasses.replace(result, value=value, stderr=stderr, replicates=replicates, signs=signs)
        for value, stderr, replicates, signs in parts
    ]
