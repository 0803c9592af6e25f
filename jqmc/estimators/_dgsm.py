"""Derivative-based global sensitivity measures."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jqmc import dist
from jqmc._compile import jit_with_functions
from jqmc._continuity import Continuity, continuity
from jqmc._engine import over_mesh
from jqmc._host import calls_host
from jqmc._pytree import pytree, static
from jqmc.estimators._functions import check_real, delta_method, unzip
from jqmc.estimators._inputs import Groups, Inputs, check_inputs
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Run, make_run
from jqmc.estimators._shares import Moments, centre_of, moments_of, shares_of
from jqmc.estimators._table import Column, table
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

_PILOT = 16
# The bound over the weighted one is 0.6 to 1.1 where the slope is spread over the whole interval.
_CARRIED_BY_THE_ENDS = 10


@pytree
class DerivativeMeasures:
    """The result of `dgsm`, which lists its attributes. A pytree; prints as a table."""

    nu: Estimate
    bound: Estimate
    weighted_bound: Estimate
    variance: Estimate
    names: tuple[str, ...] = static(default=())

    def __repr__(self) -> str:
        columns = {"nu": self.nu, "bound": self.bound, "weighted bound": self.weighted_bound}
        return table(self, self.names, columns, {"variance": self.variance}, remark=_remark)


def _remark(columns: dict[str, Column]) -> str:
    if np.any(columns["bound"][0] > _CARRIED_BY_THE_ENDS * columns["weighted bound"][0]):
        return (
            "Where the bound is far above the weighted bound, nu comes from the ends of (0, 1). "
            "For an unbounded law it is infinite: read the weighted bound."
        )
    return ""


def dgsm(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    groups: Groups | None = None,
    names: Iterable[str] | None = None,
    continuous: bool = False,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> DerivativeMeasures:
    """Screen the inputs of `f`: bound all total Sobol' indices, at one gradient for each point.

    With V the variance of `f` and z = normal(u), Poincaré's inequality gives two upper bounds on
    the total index of coordinate j: E[(∂f/∂uⱼ)²] / (π² V) and E[(∂f/∂zⱼ)²] / V. An input with a
    small bound does not matter; one with a large bound may not matter either. A constant gives
    0 ± 0. The other arguments are those of `sobol_indices`.

    Args:
        f: A continuous integrand that JAX can differentiate in reverse mode, with a pass for each
            entry of its output. The bounds are false if it jumps, or hides a path from the
            gradient with `stop_gradient`.
        ps: A point set with as many coordinates as `f`.
        continuous: An `f` whose program may jump, since it compares, rounds or draws from a
            discrete law, raises `ValueError`. Pass True if you know that its pieces meet.

    Returns:
        A pytree that prints as a table. It holds the `names`, and these `Estimate`s, the first
        three with a last axis of inputs: `nu`, E[(∂f/∂uⱼ)²], summed over a group; `bound`, the
        first bound; `weighted_bound`, the second; and `variance`. For an input with an unbounded
        law, such as `dist.normal(u[j])`, the first two are infinite and their estimates grow
        with `n`: read `weighted_bound`.

    Examples:
        >>> import jax, jqmc
        >>> found = jqmc.dgsm(jax.random.key(0), lambda u: u[0] + 2 * u[1], jqmc.sobol(3), 256)
        >>> found.nu.value.tolist(), [round(x, 2) for x in found.bound.value.tolist()]
        ([1.0, 4.0, 0.0], [0.24, 0.97, 0.0])
    """
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    inputs, checked = check_inputs(ps.dim, groups, names)
    found = _dgsm(run.reading_values(), inputs=inputs, continuous=bool(continuous))
    return dataclasses.replace(found, names=checked)


@jit_with_functions
@over_mesh
def _dgsm(run: Run, *, inputs: Inputs, continuous: bool) -> DerivativeMeasures:
    _check_integrand(run, continuous)
    pilot = check_real(run.pilot(run.output, _PILOT))
    centres, structure = jax.tree.flatten(jax.tree.map(centre_of, pilot))

    def by_input(squares: jax.Array) -> jax.Array:
        if inputs.groups == tuple((j,) for j in range(inputs.dim)):
            return squares
        return jnp.matmul(squares, inputs.members.T.astype(squares.dtype), precision="highest")

    def output_twice(u: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
        leaves = jax.tree.leaves(run.output(u))
        return leaves, leaves

    def terms(u: jax.Array) -> list[Moments]:
        squared_density = jnp.exp(-(dist.normal(u) ** 2)) / (2 * math.pi)

        def products(numbers: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            value, squares = numbers[..., 0], numbers[..., 1:] ** 2
            weights = jnp.broadcast_to(squared_density.astype(squares.dtype), squares.shape)
            parts = [by_input(squares), by_input(weights * squares)]
            return value, value**2, jnp.concatenate(parts, axis=-1)

        def of_one_array(value: jax.Array, centre: jax.Array, slopes: jax.Array) -> Moments:
            numbers = [(value - centre)[..., None], slopes.astype(value.dtype)]
            return moments_of(jnp.concatenate(numbers, axis=-1), products)

        slopes, values = jax.jacrev(output_twice, has_aux=True)(u)
        return list(map(of_one_array, values, centres, slopes))

    def of_one_array(moments: Moments) -> tuple[jax.Array, ...]:
        shares, parts, variance = shares_of(moments)
        plain, weighted = jnp.split(shares, 2, axis=-1)
        return parts[..., : inputs.count], plain / math.pi**2, weighted, variance

    def measures(means: list[Moments]) -> tuple[Any, ...]:
        parts = zip(*map(of_one_array, means), strict=True)
        return tuple(jax.tree.unflatten(structure, part) for part in parts)

    nu, bound, weighted, variance = unzip(delta_method(run, terms, measures))
    return DerivativeMeasures(nu, bound, weighted, variance)


def _check_integrand(run: Run, continuous: bool) -> None:
    graph = run.traced()
    if calls_host(graph):
        raise TypeError(
            "dgsm needs the gradient of f, and a function wrapped by jqmc.from_numpy has none. "
            "Use sobol_indices, with groups to keep the cost down."
        )
    if not continuous and max(continuity(graph)) >= Continuity.UNKNOWN:
        raise ValueError(
            "f may jump: it compares or rounds its inputs, draws from a discrete law, or uses an "
            "operation that is not known to be continuous. A gradient does not see a jump, so the "
            "bounds could call an important input idle. Use sobol_indices; or, if f is continuous "
            "all the same, pass continuous=True."
        )
