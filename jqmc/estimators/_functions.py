"""Smooth functions of means: ratios and variances."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jqmc._arrays import as_summable
from jqmc._checks import check_callable
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc.estimators._result import Estimate, WholeEstimate, summarize
from jqmc.estimators._run import Integrand, Run, make_run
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
    means, sizes = run.means(g)
    n, dtype = run.n, run.dtype
    centre = summarize(means, n, dtype).value

    def linear(direction: Any) -> tuple[Any, Any]:
        return jax.jvp(lambda mean: as_summable(function(mean), dtype), (centre,), (direction,))

    # Each mean is off by a rounding of its size. Random signs carry those errors through the
    # function without its Jacobian, which may be large.
    leaves, structure = jax.tree.flatten(sizes)
    keys = jax.random.split(run.spare_key, len(leaves))
    roundings = jax.tree.unflatten(
        structure,
        [
            jnp.where(jax.random.bits(key, size.shape, jnp.uint32) & 1, size, -size)
            for key, size in zip(keys, leaves, strict=True)
        ],
    )
    deviations = jax.tree.map(lambda each, mean: each - mean[None], means, centre)
    values, changes = jax.vmap(linear)(deviations)
    _, errors = jax.vmap(linear)(roundings)
    sizes = jax.tree.map(lambda x, error: jnp.maximum(jnp.abs(x), jnp.abs(error)), values, errors)
    result = summarize(jax.tree.map(jnp.add, values, changes), n, dtype, sizes)
    return WholeEstimate(jax.tree.map(lambda x: x[0], values), result.stderr, result.replicates, n)


def check_real(output: Any) -> Any:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(output))):
        raise TypeError(
            "This estimator needs real values, but the integrand returned complex ones."
        )
    return output


def unzip(result: Estimate) -> list[Estimate]:
    """The estimate of a tuple as one estimate for each item."""
    parts = zip(result.value, result.stderr, result.replicates, strict=True)
    return [
        dataclasses.replace(result, value=value, stderr=stderr, replicates=replicates)
        for value, stderr, replicates in parts
    ]
