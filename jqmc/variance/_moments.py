"""Moment matching."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jqmc import dist
from jqmc._checks import as_float, check_callable
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc.estimators._result import Estimate, summarize
from jqmc.estimators._run import Run, check_between, make_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization


def estimate_matched(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    transform: Callable[[jax.Array], jax.Array] = dist.normal,
    mean: ArrayLike = 0.0,
    std: ArrayLike | None = 1.0,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Estimate:
    """Estimate E[f(x)], moving each replicate's draws so that their moments are exact.

    Each coordinate of x = transform(u) becomes mean + (x - m) std / s, where m and s are its
    mean and standard deviation (with divisor n) in that replicate. The draws then depend on one
    another, so the estimate has a bias of the order of 1 / n. More replicates do not shrink it,
    and the error bar leaves it out: keep n well above `replicates`. Draws may leave their
    support. The other arguments, and the `options` (`block_size`, `mesh`, `progress`), are those
    of `estimate`.

    Args:
        f: A function `f(x, *args)`.
        transform: From a point to an array of draws; by default standard normals.
        mean: The exact mean of the draws, a number or an array.
        std: Their exact standard deviation, or None to match the mean alone.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.variance.estimate_matched(jax.random.key(0), lambda z: (1 + z[0]) ** 2,
        ...                                         jqmc.iid(1), 64)
        >>> round(float(result.value), 4)
        2.0
    """
    check_callable("transform", transform, "transform(u)")
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    if run.n < 2:
        raise ValueError(f"n must be at least 2 to match moments, got {run.n}.")
    std = None if std is None else check_between("std", std, 0, math.inf)
    return _estimate_matched(run, transform, as_float("mean", mean), std)


@jit_with_functions
@over_mesh
def _estimate_matched(run: Run, transform: Any, mean: jax.Array, std: Any) -> Estimate:
    def like(name: str, moment: jax.Array, x: jax.Array) -> jax.Array:
        if moment.shape not in ((), x.shape):
            raise ValueError(
                f"{name} must be a number or have the draws' shape {x.shape}, "
                f"got shape {moment.shape}."
            )
        return moment.astype(x.dtype)

    def unit(x: jax.Array) -> Any:
        return 1 if std is None else lax.stop_gradient(like("std", std, x))

    def deviation(u: jax.Array) -> jax.Array:
        """In units of `std`, so that its powers are in range."""
        x = as_float("transform(u)", transform(u))
        return (x - like("mean", mean, x)) / unit(x)

    def one_replicate(key: jax.Array) -> Any:
        first, second = run.mean_for(key, lambda u: (deviation(u), deviation(u) ** 2))[0]
        scale = 1 if std is None else like("std", std, first) * lax.rsqrt(second - first**2)
        centre = like("mean", mean, first)
        return run.mean_for(key, lambda u: run.output(centre + (deviation(u) - first) * scale))

    means, sizes = lax.map(one_replicate, run.keys)
    return summarize(means, run.n, run.dtype, sizes)
