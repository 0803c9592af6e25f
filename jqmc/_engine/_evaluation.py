"""Evaluating an integrand on a block of points.

The general route is `jax.vmap` of the whole integrand. A program made of known operations alone
takes the faster route of `_points_last.py`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from jqmc._engine._points_last import run_points_last
from jqmc._jax import Step, vary_over, varying_axes
from jqmc._known import PRINTS, batches_step_by_step
from jqmc._staging import Staged


def evaluate_block(program: Staged, u: jax.Array, shared: Sequence[Any], silent: bool) -> list[Any]:
    """The outputs at the points `u` of shape (dim, n), each with a last axis of n.

    `silent` leaves out the steps that only print.
    """
    if batches_step_by_step(program.graph, program.point_steps):
        given = {program.point: u, **dict(zip(program.shared, shared, strict=True))}
        outputs = run_points_last(program.graph, program.point_steps, given, u.shape[-1])
    else:
        apply = _apply_silently if silent else Step.apply
        one_point = functools.partial(program.finish, shared=shared, apply=apply)
        outputs = jax.vmap(one_point, out_axes=-1)(u.T)
    return [vary_over(varying_axes(u), output) for output in outputs]


def _apply_silently(step: Step, *values: Any) -> list[Any]:
    return [] if step.name in PRINTS else step.apply(*values)
