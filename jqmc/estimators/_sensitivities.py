"""A mean and its gradient, each with an error bar."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jqmc._compile import jit_with_functions
from jqmc._engine import means_and_jacobians, over_mesh
from jqmc._parameters import Parameters, check_params
from jqmc.estimators._result import Estimate, summarize
from jqmc.estimators._run import Run, make_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization


def sensitivities(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    params: Any,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> tuple[Estimate, Estimate]:
    """Estimate E[f(u, params, *args)] and its pathwise gradient E[∂f/∂params], on the same points.

    The gradient is unbiased where `f` is Lipschitz in `params`; it misses jumps, such as a
    digital payoff's. The arguments not listed here are those of `estimate`.

    Args:
        params: A pytree of real numbers or float arrays, such as an Equinox or Flax module.
            Its other leaves are held fixed, and have None in the gradient.
        args: Further arguments of `f`, which are not differentiated.

    Returns:
        The estimate of the mean and that of its gradient, in which every component has its own
        standard error. For a scalar `f` the gradient has the structure of `params`; otherwise
        that of `jax.jacobian`: the output's structure outside, that of `params` inside.

    Examples:
        >>> import jax, jqmc
        >>> def line(u, p):
        ...     return p["slope"] * u[0] + p["level"]
        >>> params = {"slope": 2.0, "level": 1.0}
        >>> _, gradient = jqmc.sensitivities(jax.random.key(0), line, jqmc.sobol(1), 1024,
        ...                                  params=params)
        >>> {name: round(float(value), 3) for name, value in gradient.value.items()}
        {'level': 1.0, 'slope': 0.5}
    """
    options = {"block_size": block_size, "mesh": mesh, "progress": progress}
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    return sensitivities_of_run(run, check_params(params))


@jit_with_functions
@over_mesh
def sensitivities_of_run(run: Run, params: Parameters) -> tuple[Estimate, Estimate]:
    means, surveys = means_and_jacobians(
        lambda u, free: run.call(u, params.whole(free)), params.free, run.sample, run.options
    )
    value, gradient = (
        summarize(mean, run.n, run.dtype, seen) for mean, seen in zip(means, surveys, strict=True)
    )
    return value, gradient
