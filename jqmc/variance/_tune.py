"""Choosing a change of variables for an integrand by measuring several."""

import dataclasses
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jqmc._checks import check_callable, check_int, check_key
from jqmc.variance._tune_candidates import propose
from jqmc.variance._tune_contest import AS_IT_IS, Contest
from jqmc.variance._tune_cost import cost_of_point
from jqmc.variance._tune_pilot import Candidate, Pilot
from jqmc.variance._tune_plan import Tuned

_MOST_COORDINATES = 2048


def tune(
    key: jax.Array, f: Callable[..., Any], dim: int, *, args: tuple[Any, ...] = (), n: int = 2**14
) -> Tuned:
    """An integrand with the mean of `f` and the least variance for its cost that a pilot finds.

    It tries `f` on reordered coordinates, and on the normals Q y. Here Q is a rotation, and y is
    normal(u) with up to two leading entries widened or shifted, which a weight of at most 16 makes
    up for. It keeps `f` as it is unless a candidate proves at least twice as good on new points,
    with no entry of the output twice as bad. It needs no derivative of `f`.

    The result has the mean of `f` for all `args`, and so the same derivatives of the mean. It keeps
    nothing else, such as quantiles. `tune` itself decides in Python, so under `jit`, `vmap` or
    `grad` it raises `TypeError`. Its result works under all of them.

    Args:
        key: The pilot's key, which fixes the result. Use another for the estimate.
        f: The integrand `f(u, *args)`, of uniforms. It may return any pytree.
        dim: The number of its coordinates, at most 2048.
        args: Typical further arguments of `f`. The result takes such arguments too.
        n: The number of Sobol' points in a replicate for which to tune: a power of 2 from 2^8 to
            2^20. The pilot takes up to about 190 n evaluations, and 50 `dim` more.

    Returns:
        An integrand. Printing it shows the choice. It has the attributes `dim`, `gain` (the
        variance of `f` over its own, as measured at `n`) and `cost` (its work for a point over
        that of `f`, by a count of operations).

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> def call(u, strike):
        ...     return jnp.maximum(jnp.exp(jqmc.dist.normal(u).mean()) - strike, 0)
        >>> tuned = jqmc.variance.tune(jax.random.key(0), call, 4, args=(1.0,), n=1024)
        >>> bool(tuned.gain > 100)
        True
        >>> result = jqmc.estimate(jax.random.key(1), tuned, jqmc.sobol(4), 1024, args=(1.2,))
        >>> round(float(result.value), 3)
        0.198
    """
    key, dim = check_key(key), check_int("dim", dim, high=_MOST_COORDINATES)
    check_callable("f", f, "f(u, *args)")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {args!r}. For one argument write args=(x,).")
    n = check_int("n", n, 2**8, 2**20)
    if n & (n - 1):
        raise ValueError(f"n must be a power of 2, got {n}.")
    pilot = Pilot(key, f, dim, tuple(args), n)
    cost = _relative_costs(pilot)
    with np.errstate(all="ignore"):  # a candidate that overflows just loses
        candidate, gain = Contest(pilot, cost).run(propose(pilot))
    return _integrand(pilot, candidate, gain, cost(candidate))


def _relative_costs(pilot: Pilot) -> Callable[[Candidate], float]:
    """A candidate's work for a point, over that of `f`. All plans take about the same."""
    known: dict[tuple[bool, bool], float] = {}

    def work(candidate: Candidate) -> float:
        kind = (candidate.order is None, candidate.plan is None)
        if kind not in known:
            g, point = _integrand(pilot, candidate, 1, 1), np.zeros(pilot.dim, pilot.dtype)
            known[kind] = cost_of_point(lambda u: g(u, *pilot.args), point)
        return known[kind]

    return lambda candidate: work(candidate) / work(AS_IT_IS)


def _integrand(pilot: Pilot, candidate: Candidate, gain: float, cost: float) -> Tuned:
    (method, order, plan), baseline = candidate, None
    if plan is not None:
        moved = plan.scale != 1
        plan = dataclasses.replace(plan, shift=plan.shift[moved], scale=plan.scale[moved])
        baseline = pilot.baseline_as_output() if moved.any() else None
    # Inside a Partial, a plain function lets the result pass through jit as an argument.
    f = Partial(pilot.f) if isinstance(pilot.f, types.FunctionType) else pilot.f
    order, plan, baseline, *figures = jax.device_put(
        (order, plan, baseline, np.float64(gain), np.float64(cost))
    )
    return Tuned(f, order, plan, baseline, figures[0], figures[1], pilot.dim, pilot.n, method)
