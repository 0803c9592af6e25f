"""Estimators in two halves, for simulators that run elsewhere: a design, and its analysis."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jqmc._arrays import as_summable
from jqmc._checks import is_traced
from jqmc._compile import jit_with_functions
from jqmc._continuity import Continuity
from jqmc.estimators._functions import check_real
from jqmc.estimators._indices import SobolIndices, stored_indices
from jqmc.estimators._inputs import Groups, Inputs, check_sobol_inputs
from jqmc.estimators._outputs import Narrowed, is_too_wide, narrowed, read_outputs
from jqmc.estimators._result import Estimate, summarize, unzipped
from jqmc.estimators._run import Run, make_run
from jqmc.estimators._signs import Signs
from jqmc.estimators._standard_error import floored_error
from jqmc.estimators._statistics import mean_of
from jqmc.estimators._stored import stored_means
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization


def mean_design(
    key: jax.Array,
    ps: PointSet,
    n: int | None = None,
    *,
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """The points at which `estimate` would evaluate `f`, for `analyze_mean` to finish later.

    The arguments are those of `estimate`.

    Returns:
        Uniforms of shape (replicates * n, dim): a row for each run, replicate by replicate.

    Examples:
        >>> import jax, jqmc
        >>> jqmc.mean_design(jax.random.key(0), jqmc.sobol(3), 64).shape
        (1024, 3)
    """
    return _design(make_run(key, _point, ps, n, (), replicates, randomize, dtype, {}), inputs=None)


def analyze_mean(
    key: jax.Array,
    outputs: Any,
    ps: PointSet,
    n: int | None = None,
    *,
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """What `estimate` gives, from the outputs at the rows of `mean_design`.

    Pass the arguments that made the design; JAX's x64 setting may differ. With x64 off, float64
    outputs give a result in NumPy's float64.

    Args:
        outputs: A result for each row, in order: an array or a pandas series with the rows
            first, a list of the runs' results, or a dict, tuple or data frame of such columns.
            A wrong length, or a NaN, infinite or missing result, raises `ValueError` that names
            the rows. Traced outputs give NaN instead.

    Examples:
        >>> import jax, jqmc
        >>> key, ps = jax.random.key(0), jqmc.sobol(2)
        >>> outputs = [x * y for x, y in jqmc.mean_design(key, ps, 64).tolist()]
        >>> round(float(jqmc.analyze_mean(key, outputs, ps, 64).value), 2)
        0.25
    """
    run = make_run(key, _point, ps, n, (), replicates, randomize, dtype, {})
    columns = read_outputs(outputs, run.evaluations, f"{run.replicates} replicates of n={run.n}")

    def of_one_array(x: Any) -> tuple[Any, ...]:
        held = narrowed(x)
        if is_too_wide(x):
            # Concrete even under jit, since the result does not depend on the key.
            with jax.ensure_compile_time_eval():
                signs = _mean(dataclasses.replace(run, key=None), held.values).signs
            return _widened(x.reshape(run.replicates, run.n, *x.shape[1:]), held, signs)
        found = _mean(run, x)
        return found.value, found.stderr, found.replicates, found.signs

    value, stderr, means, signs = unzipped(columns, jax.tree.map(of_one_array, columns))
    return Estimate(value, stderr, means, run.n, signs=signs)


def sobol_design(
    key: jax.Array,
    ps: PointSet,
    n: int | None = None,
    *,
    groups: Groups | None = None,
    second_order: bool = False,
    names: Iterable[str] | None = None,
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """The points at which `sobol_indices` would evaluate `f`, for `analyze_sobol` to finish later.

    The arguments are those of `sobol_indices`, so `ps` has dimension 2d. `names` is only checked.

    Returns:
        Uniforms of shape (replicates * n * runs, d), a row for each run. For k inputs, each point
        has k + 2 consecutive runs: a, b and each aⱼ. With `second_order`, each bⱼ follows.

    Examples:
        >>> import jax, jqmc
        >>> jqmc.sobol_design(jax.random.key(0), jqmc.sobol(6), 64).shape
        (5120, 3)
    """
    run = make_run(key, _point, ps, n, (), replicates, randomize, dtype, {})
    return _design(run, inputs=check_sobol_inputs(ps, groups, second_order, names)[0])


def analyze_sobol(
    key: jax.Array,
    outputs: Any,
    ps: PointSet,
    n: int | None = None,
    *,
    groups: Groups | None = None,
    second_order: bool = False,
    names: Iterable[str] | None = None,
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
) -> SobolIndices:
    """What `sobol_indices` gives, from the outputs at the rows of `sobol_design`.

    Pass the arguments that made the design; JAX's x64 setting may differ. With x64 off, float64
    outputs are centred before they are rounded, and their `variance` is in NumPy's float64.

    Args:
        outputs: A result for each row, as for `analyze_mean`.

    Examples:
        >>> import jax, jqmc
        >>> key, ps = jax.random.key(0), jqmc.sobol(4)
        >>> outputs = [1e9 + x + 2 * y for x, y in jqmc.sobol_design(key, ps, 64).tolist()]
        >>> [round(x, 2) for x in jqmc.analyze_sobol(key, outputs, ps, 64).total.value.tolist()]
        [0.2, 0.8]
    """
    run = make_run(key, _point, ps, n, (), replicates, randomize, dtype, {})
    inputs, checked = check_sobol_inputs(ps, groups, second_order, names)
    reason = (
        f"{run.replicates} replicates of n={run.n} points, each with {inputs.runs} runs for "
        f"{inputs.count} inputs and second_order={inputs.second_order}"
    )
    columns = check_real(read_outputs(outputs, run.evaluations * inputs.runs, reason))
    held = jax.tree.map(narrowed, columns)
    found = _indices(run, jax.tree.map(lambda _, x: x.values, columns, held), inputs=inputs)

    def restored(x: Any, own: Narrowed, *parts: Any) -> tuple[Any, ...]:
        if not is_too_wide(x):
            return parts

        def scaled(part: Any) -> Any:
            return part * np.broadcast_to(own.unit**2, part.shape)

        *numbers, signs = map(_on_host, parts)
        return *map(scaled, numbers), Signs.of(signs).scaled(scaled).stacked()

    old = found.variance
    parts = jax.tree.map(restored, columns, held, old.value, old.stderr, old.replicates, old.signs)
    value, stderr, each, signs = unzipped(columns, parts)
    variance = dataclasses.replace(old, value=value, stderr=stderr, replicates=each, signs=signs)
    return dataclasses.replace(found, variance=variance, names=checked)


def _point(u: jax.Array) -> jax.Array:
    return u


@jit_with_functions
def _design(run: Run, *, inputs: Inputs | None) -> jax.Array:
    points = run.values(_point).reshape(run.ps.dim, -1).T
    return points if inputs is None else jax.vmap(inputs.design)(points).reshape(-1, inputs.dim)


def _table(run: Run, rows: jax.Array, *runs: int) -> jax.Array:
    """The rows with the last axes (*runs, replicates, n)."""
    x = as_summable(rows, run.dtype).reshape(run.replicates, run.n, *runs, *rows.shape[1:])
    return jnp.moveaxis(x, range(2 + len(runs)), (-2, -1, -3)[: 2 + len(runs)])


@jit_with_functions
def _mean(run: Run, rows: jax.Array) -> Estimate:
    kind = Continuity.INDICATOR if rows.dtype == bool else Continuity.UNKNOWN
    means, survey = stored_means(run, _point, _table(run, rows), kind)
    return summarize(means, run.n, run.dtype, survey)


@jit_with_functions
def _indices(run: Run, columns: Any, *, inputs: Inputs) -> SobolIndices:
    stored = jax.tree.map(lambda rows: _table(run, rows, inputs.runs), columns)
    return stored_indices(run, inputs, stored, [Continuity.UNKNOWN] * len(jax.tree.leaves(stored)))


def _widened(x: np.ndarray, held: Narrowed, signs: Any) -> tuple[Any, ...]:
    """The parts of an Estimate in the precision of `x`, with the signs of its narrowed values."""
    means, size = held.origin + (x - held.origin).mean(axis=1), np.abs(x).mean(axis=(0, 1))
    own = Signs.of(_on_host(signs)).scaled(lambda each: each * np.asarray(held.unit))
    own = own._replace(size=size)
    value = mean_of(means)
    with np.errstate(all="ignore"):
        stderr, own = floored_error(means, value, own)
    return value, stderr, means, own.stacked()


def _on_host(x: Any) -> Any:
    """`x` in float64, if it is at hand."""
    return x if is_traced(x) else np.asarray(x, np.float64)
