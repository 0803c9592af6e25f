"""The probability that a normal vector falls in a box."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jqmc._arrays import finite_or_zero
from jqmc._checks import is_traced
from jqmc._compile import jit_with_functions
from jqmc._engine import Survey, over_mesh
from jqmc.dist._arguments import nan_unless, same_dtype
from jqmc.dist._repair import tolerance
from jqmc.estimators._functions import function_of_means
from jqmc.estimators._log import LogEstimate, log_of_mean
from jqmc.estimators._normal_error import allow_for_corners, count_roundings
from jqmc.estimators._normal_order import (
    Box,
    choose_order,
    differentiable_factor,
    endless,
    matmul,
    square_root,
)
from jqmc.estimators._normal_periodic import periodized, suits_a_lattice
from jqmc.estimators._normal_singular import with_honest_derivatives
from jqmc.estimators._normal_tilt import minimax_forces
from jqmc.estimators._normal_walk import dimension, log_weight, plan_walk, weight
from jqmc.estimators._result import Estimate, summarize
from jqmc.estimators._run import Run, make_run
from jqmc.pointsets import lattice, sobol
from jqmc.randomize._sample import sample

_PILOT = 16
_MISSED = 30.0  # a pilot whose log weights lie this far below the largest has missed the mass
# On longer blocks XLA spreads each small step over threads, which costs more than the step.
_CPU_BLOCK = 256
_CORNER_POINTS = 2**12  # at most


def normal_probability(
    key: jax.Array,
    low: ArrayLike,
    high: ArrayLike,
    covariance: ArrayLike,
    n: int,
    *,
    log: bool = False,
    replicates: int = 16,
    **options: Any,
) -> Estimate:
    """Estimate P(low ≤ X ≤ high) for X ~ N(0, covariance), without bias, with an error bar.

    It is Genz's (1992) separation of variables, with the variables reordered and with Botev's
    (2017) minimax tilting, so a tiny probability keeps its relative accuracy. The points are
    scrambled Sobol' points or, for up to 6 variables, a shifted lattice. The result is
    differentiable in the bounds and the covariance, and has their dtype.
    If the covariance is singular or nearly so, second derivatives may be NaN. For a mean other
    than 0, subtract it from the bounds; for several problems, use `jax.vmap`.

    Args:
        key: A PRNG key, typed or legacy.
        low: A number or shape (d,). Entries may be infinite.
        high: Likewise. If any is below its `low`, the box is empty and the probability is 0.
        covariance: Shape (d, d). It may be singular, and its variances may differ by any factor.
            Its correlations must be symmetric and positive semidefinite to half their digits;
            otherwise it is refused, or gives NaN if traced.
        n: The number of points in each replicate, a power of two.
        log: Whether to estimate the logarithm, which does not underflow. It is low by about
            stderr² / 2, and -inf for a probability of 0.
        replicates: The number of independent randomizations.
        **options: `block_size`, `mesh` and `progress`, as in `estimate`.

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> covariance = (jnp.eye(3) + 1) / 2
        >>> result = jqmc.normal_probability(jax.random.key(0), 0, jnp.inf, covariance, 1024)
        >>> round(float(result.value), 3)
        0.25
    """
    _refuse_known_faults(low, high, covariance)
    low, high, covariance = same_dtype(low=low, high=high, covariance=covariance)
    ps, dtype = sobol(dimension(len(covariance))), covariance.dtype
    if options.get("block_size") is None and jax.default_backend() == "cpu":
        options["block_size"] = _CPU_BLOCK
    run = make_run(key, weight, ps, n, (), replicates, None, dtype, options)
    if periodic := suits_a_lattice(len(covariance), run.n):
        run = dataclasses.replace(run, ps=lattice(ps.dim))
    return _normal_probability(run, low, high, covariance, log=bool(log), periodic=periodic)


def _refuse_known_faults(low: Any, high: Any, covariance: Any) -> None:
    def array(x: Any) -> Any:  # NumPy's if it can be, since under `jit` JAX's would be traced
        return jnp.asarray(x) if any(map(is_traced, jax.tree.leaves(x))) else np.asarray(x)

    matrix = array(covariance)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(
            f"covariance must be a square matrix, got shape {matrix.shape}. "
            "Write [[variance]] for one variable, and use jax.vmap for several matrices."
        )
    for name, bound in (("low", array(low)), ("high", array(high))):
        if bound.shape not in ((), (1,), matrix.shape[:1]):
            raise ValueError(
                f"{name} must be a number or have shape {matrix.shape[:1]}, like a row of the "
                f"covariance; got shape {bound.shape}. Use jax.vmap for several boxes."
            )
        if not is_traced(bound) and np.isnan(bound).any():
            raise ValueError(f"{name} must not hold NaN, got {bound}. For no bound write ±inf.")
    if not is_traced(matrix) and matrix.dtype.kind != "c" and (fault := _fault_of(matrix)):
        raise ValueError(f"covariance must be {fault}")


def _fault_of(matrix: np.ndarray) -> str | None:
    single = matrix.dtype == np.float32 or not jax.config.read("jax_enable_x64")
    allowed = float(np.finfo(np.float32 if single else np.float64).eps) ** 0.5
    matrix = matrix.astype(np.float64)
    variances = np.diagonal(matrix)
    if not np.isfinite(matrix).all():
        return "finite, but holds NaN or infinity."
    if variances.min() < 0:
        return f"positive semidefinite, but has the variance {variances.min():.3g}."
    if matrix[variances == 0].any() or matrix[:, variances == 0].any():
        return "positive semidefinite, but a variable of variance 0 covaries with another."
    unit = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = matrix / unit[:, None] / unit[None, :]
    if (gap := np.abs(correlation - correlation.T).max()) > 2 * allowed:
        return f"symmetric, but a correlation and its transpose differ by {gap:.3g}."
    try:
        np.linalg.cholesky(correlation + allowed * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(correlation)[0]
        return f"positive semidefinite, but its correlations have the eigenvalue {least:.3g}."
    return None


@jit_with_functions
@over_mesh
def _normal_probability(
    run: Run, low: jax.Array, high: jax.Array, covariance: jax.Array, *, log: bool, periodic: bool
) -> Estimate:
    # The units, the order and the tilt have no derivative: any fixed choice is unbiased.
    variances = jnp.diagonal(lax.stop_gradient(covariance))
    constant = variances == 0
    unit = jnp.sqrt(jnp.where(constant, 1, variances))
    # XLA would merge two divisions into one by a product, which may leave the range.
    correlation = lax.optimization_barrier(covariance / unit[:, None]) / unit[None, :]
    symmetric = (correlation + correlation.T) / 2
    root = square_root(lax.stop_gradient(symmetric))
    allowed = jnp.where(constant[:, None] | constant[None, :], 0, tolerance(covariance))
    valid = (jnp.abs(matmul(root, root.T) - correlation) <= allowed).all()
    valid &= ~(jnp.isnan(low).any() | jnp.isnan(high).any())

    low, high = (jnp.broadcast_to(x, unit.shape) for x in (low, high))
    box, idle, empty = _standard_box(low, high, unit, constant)
    order = choose_order(root, lax.stop_gradient(box), idle)
    box = Box(*(x[order.rows] for x in box))
    active = jnp.where(idle[:, None] | idle[None, :], 0, symmetric)[order.rows][:, order.rows]
    factor, left_out = differentiable_factor(active, order.factor)
    forces, top = minimax_forces(order, lax.stop_gradient(box))
    walk = plan_walk(order, factor, box, forces)

    seen = run.pilot(functools.partial(log_weight, lax.stop_gradient(walk)), _PILOT).max()
    reference = finite_or_zero(jnp.where(seen > top - _MISSED, seen, top))
    integrand = functools.partial(weight, walk, reference)
    means, survey = run.means(functools.partial(periodized, integrand) if periodic else integrand)
    if periodic:  # the range is the Jacobian's, and replicates agree to rounding by right
        survey = Survey(survey.size)
    count = min(1 << (run.evaluations.bit_length() - 1), _CORNER_POINTS)
    spare = sample(run.spare_key, sobol(run.ps.dim), count, dtype=run.dtype)
    means = with_honest_derivatives(means, left_out, order, box, reference, spare)

    roundings = count_roundings(order, lax.stop_gradient(box), forces, walk.tilt, reference)
    survey = dataclasses.replace(survey, size=survey.size * roundings)
    means, survey = jax.tree.map(lambda x: jnp.where(empty, 0, x), (means, survey))
    means = nan_unless(means, valid)
    result = (_log_estimate if log else _plain_estimate)(run, means, survey, reference)
    largest = jnp.exp(reference - lax.stop_gradient(result.value) if log else reference)
    return allow_for_corners(result, order, jnp.where(empty, 0, largest), periodic)


def _standard_box(
    low: jax.Array, high: jax.Array, unit: jax.Array, constant: jax.Array
) -> tuple[Box, jax.Array, jax.Array]:
    """The box in these units, the variables that it does not restrict, and whether it is empty."""
    end = endless(unit.dtype)
    a, b = low / unit, high / unit
    excluded = jnp.where(constant, (low > 0) | (high < 0), ~(low < high) | (a >= end) | (b <= -end))
    ignored = constant | excluded
    has_low, has_high = ~ignored & (a > -end), ~ignored & (b < end)
    a, b = jnp.where(has_low, a, -end), jnp.where(has_high, b, end)
    width = jnp.where(has_low & has_high, (high - low) / unit, b - a)
    return Box(a, b, width), ~has_low & ~has_high, excluded.any()


def _plain_estimate(run: Run, means: jax.Array, survey: Any, reference: jax.Array) -> Estimate:
    half = jnp.exp(reference / 2)  # the whole may underflow where the probability does not
    means, survey = jax.tree.map(
        lambda x: lax.optimization_barrier(x * half) * half, (means, survey)
    )
    return summarize(means, run.n, run.dtype, survey)


def _log_estimate(run: Run, means: jax.Array, survey: Any, reference: jax.Array) -> Estimate:
    def logarithm(mean: jax.Array) -> jax.Array:
        return log_of_mean(mean, jnp.where(mean == 0, -jnp.inf, reference))

    result = function_of_means(run.spare_key, logarithm, means, run.n, run.dtype, survey)
    return LogEstimate(**vars(result))
