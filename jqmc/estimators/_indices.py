"""Sobol' sensitivity indices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._pytree import pytree
from jqmc.estimators._functions import check_real, delta_method, unzip
from jqmc.estimators._recorded import recorded
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Run, make_run
from jqmc.pointsets._base import PointSet
from jqmc.pointsets._iid import iid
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
    from_b = np.vstack([np.zeros(dim, bool), np.ones(dim, bool), np.eye(dim, dtype=bool)])
    one_input = run.output

    def every_input(u: jax.Array) -> Any:
        return jax.vmap(one_input, out_axes=-1)(jnp.where(from_b, u[None, dim:], u[None, :dim]))

    # Centring keeps a large mean out of the variance of the first-order indices.
    if dataclasses.replace(run, ps=iid(dim)).calls_host:
        run = recorded(dataclasses.replace(run, f=every_input, args=()))
        evaluate = run.output
        pilot = run.pilot(lambda values: jax.tree.map(lambda x: x[..., 0], values), _PILOT)
    else:
        evaluate, pilot = every_input, run.pilot(lambda u: one_input(u[:dim]), _PILOT)
    check_real(pilot)
    centres, structure = jax.tree.flatten(jax.tree.map(lambda x: x.mean(axis=-1), pilot))

    def products(values: jax.Array, centre: jax.Array) -> tuple[jax.Array, ...]:
        # Kept apart, an undefined entry does not reach the other entries' gradients.
        finite = jnp.isfinite(values).all(axis=-1) & jnp.isfinite(centre)
        pieces = [values[..., :2] - centre[..., None], values[..., 2:] - values[..., :1]]
        parts = _in_each_unit(jnp.where(finite[..., None], jnp.concatenate(pieces, axis=-1), 0))
        a, b, changes = parts[..., 0], parts[..., 1], parts[..., 2:]
        return ~finite, (a + b) / 2, (a**2 + b**2) / 2, b[..., None] * changes, changes**2 / 2

    def terms(u: jax.Array) -> Any:
        return list(map(products, jax.tree.leaves(evaluate(u)), centres))

    def indices(means: Any) -> tuple[Any, ...]:
        parts = zip(*(_shares(*each) for each in means), strict=True)
        return tuple(jax.tree.unflatten(structure, part) for part in parts)

    return SobolIndices(*unzip(delta_method(run, terms, indices)))


def _units(dtype: np.dtype) -> np.ndarray:
    """Three units, in one of which any float has a square that can be added up.

    A pilot cannot choose the unit, since it may miss the few points at which `f` is not small.
    """
    step = 2.0 ** (2 * (jnp.finfo(dtype).maxexp // 3))
    return np.array([step, 1, 1 / step], dtype)


def _in_each_unit(x: jax.Array) -> jax.Array:
    """`x` in each unit, along a new first axis. In a unit that is too small it is cut off."""
    scaled = x[None] * np.expand_dims(1 / _units(x.dtype), tuple(range(1, x.ndim + 1)))
    limit = float(jnp.finfo(x.dtype).max) ** 0.5 / 16
    return jnp.where(jnp.abs(scaled) < limit, scaled, 0)


def _shares(undefined: jax.Array, *moments: jax.Array) -> tuple[jax.Array, ...]:
    """The indices, from the moments in the largest unit in which they do not underflow."""
    units = _units(moments[0].dtype)
    sizes = lax.stop_gradient(jnp.maximum(moments[1], moments[3].max(axis=-1)))
    large, plain, _ = sizes >= units[-1]

    def chosen(x: jax.Array) -> jax.Array:
        first, second = (jnp.expand_dims(c, range(c.ndim, x.ndim - 1)) for c in (large, plain))
        return jnp.where(first, x[0], jnp.where(second, x[1], x[2]))

    mean, square, first, total = map(chosen, moments)
    unit = jnp.where(large, units[0], jnp.where(plain, units[1], units[2]))
    constant = (total == 0).all(axis=-1)
    variance = jnp.where(constant, 0, square - mean**2)
    # The derivative of a quotient squares the divisor, so that is brought to 1 first.
    divisor = jnp.where(constant, 1, variance)[..., None]
    fixed = lax.stop_gradient(divisor)
    first, total = (x / fixed / (divisor / fixed) for x in (first, total))
    # In reverse mode the square of a unit is out of range, so use none where that is as good.
    variance, unscaled = variance * unit * unit, moments[1][1] - moments[0][1] ** 2
    as_good = jnp.abs(unscaled - variance) < 16 * jnp.finfo(units.dtype).eps * variance
    variance = jnp.where(as_good, unscaled, variance)
    return tuple(
        jnp.where(jnp.expand_dims(undefined, range(undefined.ndim, x.ndim)) > 0, jnp.nan, x)
        for x in (first, total, total.sum(axis=-1), variance)
    )
