"""A small model under changes of unit, origin and order, and the laws that results must obey.

A change is traced, so each estimator compiles once. It acts on three outputs and two parameters.
"""

import functools
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc

KEY = jax.random.key(0)
X64 = jax.config.jax_enable_x64
EPS = 2.0**-52 if X64 else 2.0**-23
OFFSET = 1e9 if X64 else 300.0  # leaves some digits of the model's own
EXTREME = 1e200 if X64 else 1e28  # its square is out of range
THETA = np.array([0.5, 1.25])


def slow_in(precision):
    """Marks for a slow case. It runs in this precision, or with JQMC_PRECISIONS=both in each."""
    both = os.environ.get("JQMC_PRECISIONS") == "both"
    return [pytest.mark.slow, *([] if both else [getattr(pytest.mark, precision)])]


class Change(NamedTuple):
    unit: np.ndarray = np.ones(3)
    offset: np.ndarray = np.zeros(3)
    order: np.ndarray = np.arange(3)
    parameter_unit: np.ndarray = np.ones(2)
    parameter_offset: np.ndarray = np.zeros(2)
    parameter_order: np.ndarray = np.arange(2)

    def output(self, x):
        return self.unit * x[self.order] + self.offset

    def written(self, theta):
        """The parameters as the user now writes them."""
        return self.parameter_unit * theta[self.parameter_order] + self.parameter_offset

    def meant(self, written):
        return ((written - self.parameter_offset) / self.parameter_unit)[self.parameter_order]

    def integrand(self, u, written):
        return self.output(model(u, self.meant(written)))


def model(u, theta):
    a, b = theta
    return jnp.stack([jnp.exp(a * u[0]) + b * u[1], a * u[1] ** 2 + b * u[0], a * b * u[0] - u[1]])


class Case(NamedTuple):
    """`run(change, written)` returns a value and its error, each with a first axis of outputs."""

    run: Callable
    degree: int = 1  # the power of the unit that the result has
    follows_offset: bool = True
    noise: float = 1.0  # how much the estimator magnifies the rounding of an output


@functools.cache
def _quickest_compiler():
    plain = {"xla_backend_optimization_level": 0}
    older = plain | {"xla_cpu_use_fusion_emitters": False}  # takes half as long, where XLA has it
    try:
        jax.jit(jnp.negative, compiler_options=older)(1.0)
    except jax.errors.JaxRuntimeError:
        return plain
    return older


def compiled(function):
    """Nearly all the time here goes to compiling, so little is asked of the compiler."""
    return jax.jit(function, compiler_options=_quickest_compiler())


@functools.cache
def _compiled(case):
    def results(change, written):
        def value(written):
            pair = case.run(change, written)
            return pair[0], pair

        gradient, (values, errors) = jax.jacrev(value, has_aux=True)(written)
        return values, errors, gradient

    return compiled(results)


def results(case, change):
    """Values, errors and gradients in float64, with axes (outputs, entries[, parameters])."""
    value, error, gradient = (
        np.asarray(x, float) for x in _compiled(case)(change, change.written(THETA))
    )
    return value.reshape(3, -1), error.reshape(3, -1), gradient.reshape(3, -1, 2)


def check(case, change, outputs=slice(None), rounding=EPS):
    """Undo the change in the results, which must then be those without it."""
    value, error, gradient = results(case, change)
    with np.errstate(all="ignore"):
        unit = (change.unit**case.degree)[:, None]
        value = (value - case.follows_offset * change.offset[:, None]) / unit
        error, gradient = error / unit, gradient / unit[..., None] * change.parameter_unit
    value, error, gradient = (x[outputs] for x in (value, error, gradient))
    plain, plain_error, slope = (x[change.order][outputs] for x in results(case, Change()))
    slope, slack = slope[..., change.parameter_order], 16 * rounding * case.noise
    assert np.isfinite(plain).all() and np.isfinite(slope).all() and slope.any()
    assert np.all(abs(value - plain) <= slack * (1 + abs(plain))), (change, value, plain)
    assert np.all(abs(error - plain_error) <= 0.01 * plain_error + slack), (change, error)
    assert np.all(abs(gradient - slope) <= 8 * slack * (1 + abs(slope))), (change, gradient, slope)


def random_units(rng, size, decades=15):
    """Both ends of the range, then units from all over it."""
    ends = [np.resize([decades, -decades], size), np.resize([-decades, decades], size)]
    return 10.0 ** np.vstack([*ends, rng.uniform(-decades, decades, (6, size))])


def output_units(case):
    for unit in random_units(np.random.default_rng(1), 3):
        check(case, Change(unit=unit))


def extreme_units(case):
    extreme = EXTREME ** (1 / max(abs(case.degree), 1))
    check(case, Change(unit=np.array([extreme, 1 / extreme, 1])))


def output_offsets(case):
    for offset in OFFSET * np.random.default_rng(2).uniform(-1, 1, (4, 3)):
        check(case, Change(offset=offset.round()), rounding=EPS * OFFSET)
        check(case, Change(offset=offset.round() * [1, 0, 0]), slice(1, None))


def parameter_units(case):
    for unit in random_units(np.random.default_rng(3), 2):
        check(case, Change(parameter_unit=unit))
        check(case, Change(parameter_unit=np.array([unit[0], 1])))


def parameter_offsets(case):
    check(case, Change(parameter_offset=np.array([OFFSET, 0])))
    check(case, Change(parameter_offset=np.array([0, -OFFSET])))


def permutations(case):
    check(case, Change(order=np.array([2, 0, 1]), parameter_order=np.array([1, 0])))
    check(case, Change(order=np.array([1, 0, 2])))


def constant_neighbours(case):
    for level in (0.0, 0.1, -1e15):
        change = Change(unit=np.array([1.0, 0, 1]), offset=np.array([0, level, 0]))
        check(case, change, slice(None, None, 2))


def undefined_neighbours(case):
    for level in (-np.inf, np.inf, np.nan):
        change = Change(offset=np.array([0, level, 0]))
        check(case, change, slice(None, None, 2))
    assert np.isnan(results(case, change)[0][1]).all()


LAWS = [
    output_units,
    extreme_units,
    output_offsets,
    parameter_units,
    parameter_offsets,
    permutations,
    constant_neighbours,
    undefined_neighbours,
]


def pair(estimate):
    return estimate.value, estimate.stderr


def on_points(estimator, f, *args, dim=2, **options):
    return estimator(KEY, f, jqmc.sobol(dim), 64, args=args, replicates=8, **options)
