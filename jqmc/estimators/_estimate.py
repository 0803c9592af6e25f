"""The mean of an integrand, with and without randomization."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Run, make_plain_run, make_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization


def estimate(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the mean of `f(u, *args)` over the unit cube, without bias, with an error bar.

    Replicate r averages `f` over `sample(jax.random.split(key, replicates)[r], ps, n)`. The
    points are never stored, so memory does not grow with `n`, under `grad` either. The result is
    differentiable in `args` and in whatever `f` closes over.

    Args:
        key: A PRNG key, typed or legacy.
        f: The integrand. It takes one point of shape (dim,) and returns any pytree of arrays;
            booleans and integers average as floats. Like a jitted function, it is traced once.
        ps: The point set.
        n: The number of points in each replicate; may be left out for a set of one size.
        args: Further arguments of `f`. Their arrays and numbers are traced.
        replicates: The number of independent randomizations.
        randomize: A function from `jqmc.randomize`; by default the one that suits the set best.
        dtype: That of the points, float32 or float64; by default JAX's default float.
        block_size: The most points to evaluate at once. It changes speed and memory, and the
            result only by rounding.
        mesh: Devices to spread the work over. It changes the result only by rounding.
        progress: Whether to show a progress bar.

    Examples:
        >>> import jax, jqmc
        >>> def power(u, p):
        ...     return (u**p).sum()
        >>> result = jqmc.estimate(jax.random.key(0), power, jqmc.sobol(3), 1024, args=(2.0,))
        >>> round(float(result.value), 3)
        1.0
    """
    options = {"block_size": block_size, "mesh": mesh, "progress": progress}
    return estimate_run(make_run(key, f, ps, n, args, replicates, randomize, dtype, options))


@jit_with_functions
@over_mesh
def estimate_run(run: Run) -> Estimate:
    return run.estimate(run.output)


def integrate(
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    dtype: DTypeLike | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Any:
    """The plain average of `f(u, *args)` over `points(ps, n)`, with no error bar.

    Unrandomized sets hold the origin, where a normal quantile is infinite: randomize `ps` first
    for such integrands. The arguments are those of `estimate`.

    Returns:
        A pytree with the structure of the output of `f`.

    Examples:
        >>> import jqmc
        >>> float(jqmc.integrate(lambda u: u[0], jqmc.sobol(1), 4))
        0.375
    """
    options = {"block_size": block_size, "mesh": mesh, "progress": progress}
    return _integrate(make_plain_run(f, ps, n, args, dtype, options))


@jit_with_functions
@over_mesh
def _integrate(run: Run) -> Any:
    return jax.tree.map(lambda mean: mean[0], run.means(run.output)[0])
