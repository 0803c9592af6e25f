"""The logarithm of a mean, from the logarithm of its integrand."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc.estimators._functions import check_real, delta_method
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Integrand, Run, make_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization


def estimate_log(
    key: jax.Array,
    log_f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Estimate:
    """Estimate log E[exp(log_f)], such as a log evidence, without overflow or underflow.

    A first pass over the points finds the largest value, and a second averages the exponentials
    relative to it. exp(value) is unbiased; the value itself is low by about stderr² / 2. A
    standard error above 0.3 or so means that a few points carry the mean, and is not to be
    trusted. The arguments are those of `estimate`.

    Args:
        log_f: The logarithm of the integrand: any pytree of real arrays, which may hold -inf.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.estimate_log(jax.random.key(0), lambda u: 1000 + u[0], jqmc.sobol(1), 256)
        >>> round(float(result.value), 2)
        1000.54
    """
    return _estimate_log(make_run(key, log_f, ps, n, args, replicates, randomize, dtype, options))


@jit_with_functions
@over_mesh
def _estimate_log(run: Run) -> Estimate:
    shift = log_scale(run, run.output)
    return delta_method(
        run,
        lambda u: jax.tree.map(lambda x, top: jnp.exp(x - top), run.output(u), shift),
        lambda means: jax.tree.map(lambda mean, top: jnp.log(mean) + top, means, shift),
    )


def log_scale(run: Run, log_g: Integrand) -> Any:
    """What to subtract from `log_g` so that its largest exponential over the run is 1."""
    largest = run.maximum(lambda u: check_real(log_g(u)))
    return jax.tree.map(lambda top: jnp.where(jnp.isfinite(top), top, 0), largest)
