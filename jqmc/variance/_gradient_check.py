"""Testing a pathwise gradient against finite differences."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from jqmc._checks import GradientWarning, check_int, is_traced
from jqmc._compile import jit_with_functions
from jqmc._parameters import Parameters, check_params
from jqmc._pytree import pytree
from jqmc.estimators._intervals import check_level, student_factor
from jqmc.estimators._printing import Printed
from jqmc.estimators._result import Estimate, summarize
from jqmc.estimators._run import Run, check_between, make_run, per_output
from jqmc.estimators._sensitivities import sensitivities_of_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

_RELATIVE_STEP = 0.02
_ROUNDINGS = 32  # of a mean, which its replicates may share and so not show

_PASSED = "The pathwise gradient agrees with finite differences."
_MISSED = (
    "The pathwise gradient misses a jump, or a derivative rule is wrong. Remove the jump with "
    "preintegrate or one_step_survival, or use likelihood_ratio."
)
_NOT_FINITE = (
    "Some values or derivatives are not finite. If params ± step leaves the domain of f, "
    "pass a smaller step."
)


@pytree
class GradientCheck:
    """The result of `check_gradient`, which lists its attributes."""

    pathwise: Estimate
    finite_difference: Estimate
    missed: Estimate
    agrees: Any
    passed: jax.Array

    def __bool__(self) -> bool:
        return bool(self.passed)

    def __repr__(self) -> str:
        if is_traced(self.passed) or getattr(self.passed, "shape", None) != ():
            return f"GradientCheck(passed={self.passed!r})"
        estimates = (self.pathwise, self.finite_difference, self.missed)
        columns = [jax.tree.leaves(jax.tree.map(Printed, e.value, e.stderr)) for e in estimates]
        rows = [["", "pathwise", "finite difference", "missed", ""]]
        for (path, agrees), *leaves in zip(
            jax.tree.leaves_with_path(self.agrees), *columns, strict=True
        ):
            for index, fine in np.ndenumerate(np.asarray(agrees)):
                name = jax.tree_util.keystr(path) + (str(list(index)) if index else "")
                cells = [repr(Printed(x.value[index], x.error[index])) for x in leaves]
                rows.append([name, *cells, "ok" if fine else "DIFFERS"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        finite = all(np.isfinite(leaf.value).all() for leaf in columns[-1])
        return "\n".join([*lines, _PASSED if self.passed else _MISSED if finite else _NOT_FINITE])


def check_gradient(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    params: Any,
    step: Any = None,
    level: float = 0.999,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> GradientCheck:
    """Test whether the pathwise gradient of E[f(u, params, *args)] misses a jump.

    It moves each number in `params` by ± `step`, on the same points. Unless `f` jumps, the central
    difference equals the mean of the gradient over that range, taken here by Simpson's rule. An
    entry differs if the gap exceeds its Student interval plus bounds for curvature and rounding.
    A jump that fewer than about 30 points cross goes unseen: raise `n` or `step`. For p numbers
    it costs 2p + 1 runs of `sensitivities`, whose arguments it shares.

    Args:
        step: The absolute step: one number, or a pytree like `params`. By default 2% of each
            parameter, and 0.02 for one that is 0.
        level: The confidence for all entries together, so that a false alarm has a chance of at
            most about 1 - level.

    Returns:
        A result that prints as a table with a verdict, and is true if it `passed`. It holds the
        `Estimate`s `pathwise`, `finite_difference` and `missed` (the gap), and `agrees`, a
        boolean for each entry; all have the structure of the gradient.

    Examples:
        >>> import jax, jqmc
        >>> check = jqmc.variance.check_gradient(
        ...     jax.random.key(0), lambda u, p: u[0] < p, jqmc.iid(1), 2**14, params=0.5)
        >>> bool(check), float(check.pathwise.value), round(float(check.missed.value), 1)
        (False, 0.0, 1.0)
    """
    check_int("replicates", replicates, low=2)
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    params = check_params(params)
    if step is not None:
        step = per_output("step", params.free_part(step), params.free)
        step = jax.tree.map(_check_step, step, params.free)
    return _check_gradient(run, params, step, level=check_level(level))


def _check_step(step: Any, parameter: Any) -> jax.Array:
    if jnp.shape(step) not in ((), jnp.shape(parameter)):
        raise ValueError(
            f"step must be a number or have its parameter's shape {jnp.shape(parameter)}, "
            f"got shape {jnp.shape(step)}."
        )
    return jnp.broadcast_to(check_between("step", step, 0, math.inf), jnp.shape(parameter))


@jit_with_functions
def _check_gradient(run: Run, params: Parameters, step: Any, *, level: float) -> GradientCheck:
    centre, unravel = ravel_pytree(params.free)
    if step is None:
        steps = _RELATIVE_STEP * jnp.where(centre == 0, 1, jnp.abs(centre))
    else:
        steps = ravel_pytree(step)[0].astype(centre.dtype)

    def of_flat(u: jax.Array, flat: jax.Array, *args: Any) -> Any:
        return run.f(u, params.whole(unravel(flat)), *args)

    def replicates_at(move: jax.Array) -> tuple[Any, Any]:
        moved = check_params(centre + move)
        with warnings.catch_warnings(action="ignore", category=GradientWarning):  # it is measured
            value, gradient = sensitivities_of_run(dataclasses.replace(run, f=of_flat), moved)
        return value.replicates, gradient.replicates

    moves = jnp.concatenate([jnp.zeros_like(centre)[None], jnp.diag(steps), -jnp.diag(steps)])
    values, gradients = lax.map(replicates_at, moves)
    entries = sum(leaf[0, 0].size for leaf in jax.tree.leaves(gradients))
    factor = student_factor(1 - (1 - level) / entries, run.replicates)
    floats = (run.dtype, *map(jnp.result_type, jax.tree.leaves((params.free, values))))
    epsilon = max(float(jnp.finfo(dtype).eps) for dtype in floats)

    def compare(value: jax.Array, gradient: jax.Array) -> tuple[Any, ...]:
        """Each array here has the axes (replicates, *output, parameters)."""
        up, down = (jnp.moveaxis(side, 0, -1) for side in jnp.split(value[1:], 2))
        above, below = (jnp.diagonal(side, 0, 0, -1) for side in jnp.split(gradient[1:], 2))
        step, size = (lax.broadcast_to_rank(x, up.ndim) for x in (steps, jnp.abs(centre)))
        pathwise, difference = gradient[0], (up - down) / (2 * step)
        bend = above - 2 * pathwise + below
        missed = difference - (pathwise + bend / 6)
        gap = summarize(missed, run.n, run.dtype)
        rounding = (jnp.abs(up) + jnp.abs(pathwise) * size) * (_ROUNDINGS * epsilon / (2 * step))
        allowed = factor * gap.stderr + jnp.abs(bend.mean(axis=0)) / 2 + rounding.mean(axis=0)
        return pathwise, difference, missed, jnp.abs(gap.value) <= allowed

    compared = jax.tree.map(compare, values, gradients)
    *parts, agrees = jax.tree.map(
        functools.partial(_like_params, params.free),
        jax.tree.transpose(jax.tree.structure(values), None, compared),
    )
    pathwise, difference, missed = (summarize(x, run.n, run.dtype) for x in parts)
    passed = jnp.stack([leaf.all() for leaf in jax.tree.leaves(agrees)]).all()
    return GradientCheck(pathwise, difference, missed, agrees, passed)


def _like_params(params: Any, x: jax.Array) -> Any:
    """Split the last axis of `x` into the leaves of `params`."""
    leaves = jax.tree.leaves(params)
    parts = lax.split(x, [jnp.size(leaf) for leaf in leaves], x.ndim - 1)
    return jax.tree.map(
        lambda part, leaf: part.reshape(x.shape[:-1] + jnp.shape(leaf)),
        jax.tree.unflatten(jax.tree.structure(params), parts),
        params,
    )
