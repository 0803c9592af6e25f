"""Sobol' sensitivity indices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._pytree import pytree
from jqmc.estimators._functions import check_real, delta_method, unzip
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Run, make_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

_PILOT = 64


@pytree
class SobolIndices:
    """The result of `sobol_indices`, which lists its attributes. A pytree."""

    first_order: Estimate
    total: Estimate
    mean_dimension: Estimate
    variance: Estimate


def sobol_indices(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> SobolIndices:
    """Estimate the share of the variance of `f` that each of its d coordinates explains.

    The halves a and b of a point are two inputs, and aⱼ is a with coordinate j from b. Over the
    variance, the first-order index is E[f(b) (f(aⱼ) - f(a))] (Saltelli and others, 2010) and the
    total index E[(f(aⱼ) - f(a))²] / 2 (Jansen, 1999), so a point costs d + 2 evaluations. A
    constant has indices of 0 ± 0. The other arguments, and the `options` (`block_size`, `mesh`,
    `progress`), are those of `estimate`.

    Args:
        f: An integrand of d coordinates.
        ps: A point set of dimension 2d.

    Returns:
        A pytree of four `Estimate`s: `first_order` and `total`, with a last axis of d after the
        output's; `mean_dimension`, the sum of the total indices; and `variance`.

    Examples:
        >>> import jax, jqmc
        >>> indices = jqmc.sobol_indices(jax.random.key(0), lambda u: u[0] + 2 * u[1],
        ...                              jqmc.sobol(4), 1024)
        >>> [round(index, 2) for index in indices.first_order.value.tolist()]
        [0.2, 0.8]
    """
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    if ps.dim % 2:
        raise ValueError(
            f"ps must have twice as many coordinates as f takes, got dim={ps.dim}. "
            f"For {ps.dim} inputs use a set of dimension {2 * ps.dim}."
        )
    return _sobol_indices(run)


@jit_with_functions
@over_mesh
def _sobol_indices(run: Run) -> SobolIndices:
    dim = run.ps.dim // 2
    # Centring keeps a large mean out of the variance of the first-order indices.
    pilot = check_real(run.pilot(lambda u: run.output(u[:dim]), _PILOT))
    centres, structure = jax.tree.flatten(jax.tree.map(lambda x: x.mean(axis=-1), pilot))

    def products(values: jax.Array, centre: jax.Array) -> tuple[jax.Array, ...]:
        changes = values[..., 2:] - values[..., :1]
        a, b = values[..., 0] - centre, values[..., 1] - centre
        return (a + b) / 2, (a**2 + b**2) / 2, b[..., None] * changes, changes**2 / 2

    def terms(u: jax.Array) -> Any:
        from_b = np.vstack([np.zeros(dim, bool), np.ones(dim, bool), np.eye(dim, dtype=bool)])
        inputs = jnp.where(from_b, u[None, dim:], u[None, :dim])
        values = jax.tree.leaves(jax.vmap(run.output, out_axes=-1)(inputs))
        return list(map(products, values, centres))

    def indices(means: Any) -> tuple[Any, ...]:
        parts = zip(*(_shares(*each) for each in means), strict=True)
        return tuple(jax.tree.unflatten(structure, part) for part in parts)

    return SobolIndices(*unzip(delta_method(run, terms, indices)))


def _shares(
    mean: jax.Array, square: jax.Array, first: jax.Array, total: jax.Array
) -> tuple[jax.Array, ...]:
    constant = (total == 0).all(axis=-1)
    variance = jnp.where(constant, 0, square - mean**2)
    divisor = jnp.where(constant, 1, variance)[..., None]
    return first / divisor, total / divisor, (total / divisor).sum(axis=-1), variance
