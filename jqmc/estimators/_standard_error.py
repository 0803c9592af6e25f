"""The standard error and the signs of one array of replicates, from what the loop surveyed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._arrays import as_real, finite_or_zero
from jqmc._continuity import Continuity
from jqmc._engine import Survey
from jqmc.estimators._signs import Signs
from jqmc.estimators._statistics import Unit, detached, error_of_mean, namespace, squared

_TIED_ROUNDINGS = 2
_TAIL_LENGTHS = 2.5


def each_survey(surveys: Any) -> list[Survey]:
    return jax.tree.leaves(surveys, is_leaf=lambda node: isinstance(node, Survey))


def read_survey(
    values: Any, mean: Any, survey: Survey, n: Any, dtype: np.dtype
) -> tuple[Any, Signs]:
    """The standard error and the signs of replicates of n points of this dtype.

    n is a float, and may be traced.
    """
    count, kind = len(values), survey.continuity
    size = detached(namespace(values).maximum(survey.size.real, abs(values)))
    epsilon = max(float(jnp.finfo(dtype).eps), float(jnp.finfo(values.dtype).eps))
    if survey.low is None:
        equal = (values == values[:1]).all(axis=0)
        jump = _guessed_jump(equal, detached(mean), n)
        return floored_error(
            values, mean, Signs.of_size(size.mean(axis=0), epsilon)._replace(jump=jump)
        )

    # Every reduction costs a kernel to compile, so several arrays share one.
    largest, top, bottom = _reduce(lax.max, -np.inf, [size, survey.high, -survey.low])
    unit = Unit(jnp.ones_like(largest) if kind is Continuity.INDICATOR else largest)
    high, low, top, bottom = map(unit.measure, (survey.high, survey.low, top, -bottom))
    centre = detached(unit.measure(as_real(mean)))
    variance = squared(unit.measure(values) - unit.measure(mean)[None]).mean(axis=0)
    columns = [unit.measure(size), high - low, top[None] - high, low - bottom[None]]
    if survey.parts is not None:
        errors = [unit.measure(x) - centre[None] for x in jnp.unstack(survey.parts, axis=-1)]
        columns += _squares_at_best(errors, survey.rate)
    size, spread, above, below, *looks = (x * (1 / count) for x in _reduce(lax.add, 0, columns))

    rounding, whole = epsilon * size, top - bottom
    tied = _agree(variance, rounding, count)
    # Where the surveyed points were all alike, a mean that differs shows that f varies after all.
    # If the replicates are tied, as few as one point in each may make that difference.
    off = jnp.abs(centre - top)
    later = (whole == 0) & (off > _TIED_ROUNDINGS * rounding)
    seen = jnp.isfinite(whole) & (tied | ~later)
    spread, whole = (jnp.where(later, off * n, x) for x in (spread, whole))
    bulk = jnp.minimum(size, jnp.minimum(top - above - centre, centre - bottom - below))
    if kind is Continuity.INDICATOR:
        spread, jump = jnp.minimum(spread, 1), jnp.ones_like(whole)
    elif kind is Continuity.UNKNOWN:
        # The part of the range in which the extremes differ is a tail, which the replicates show.
        steady = jnp.clip(whole - _TAIL_LENGTHS * (above + below), 4 * bulk, whole)
        jump = jnp.where(seen, steady, _guessed_jump(detached(variance) == 0, centre, 1))
    else:
        # A continuous function that is flat at both ends of its range may be as steep as a jump.
        # If it rises rarely, only some replicates show the second end, but they agree.
        flat = [x <= rounding for x in (above, below)]
        steep = (flat[0] & flat[1] & (count > 1)) | ((flat[0] | flat[1]) & tied)
        jump = jnp.where(seen & steep, whole, 0)
    if survey.ties is not None:
        jump *= survey.ties[0].astype(jump.dtype)
    look_back = finite_or_zero(jnp.sqrt(functools.reduce(jnp.maximum, looks, jnp.zeros_like(size))))
    sway = jnp.maximum(above, below) / n
    ranges = (jnp.where(seen, x, 0) for x in (spread, jnp.maximum(bulk, 0), above, below, sway))
    signs = Signs._make([seen.astype(unit.dtype), size, rounding, *ranges, jump / n, look_back])
    return _floored(variance, signs, unit, count, n**-survey.rate)


def _reduce(combine: Callable[..., Any], start: float, arrays: list[jax.Array]) -> Any:
    starts, arrays = [np.array(start, x.dtype) for x in arrays], lax.stop_gradient(arrays)
    return lax.reduce(arrays, starts, lambda x, y: list(map(combine, x, y)), (0,))


def _agree(variance: Any, rounding: Any, count: int) -> Any:
    return (detached(variance) <= (_TIED_ROUNDINGS * rounding) ** 2 * count) & (count > 1)


def _guessed_jump(equal: Any, mean: Any, n: Any) -> Any:
    """Where f was not seen, equal replicates may hide a jump of about their own size.

    If they are a whole number of points out of n, that is taken for the jump of an indicator.
    """
    xp, size = namespace(mean), abs(mean)
    counted = (size > 0) & (size < 1) & (size * n == xp.round(size * n))
    return xp.where(equal, xp.where(counted, 1, 2 * size) / n, 0)


def _squares_at_best(errors: list[jax.Array], rate: float) -> list[jax.Array]:
    """A replicate's squared error, had it fallen as n^-rate from each size of its parts."""
    squares = []
    while len(errors) > 1:
        squares.append(sum(map(squared, errors)) * len(errors) ** (-1 - 2 * rate))
        errors = [(x + y) / 2 for x, y in zip(errors[::2], errors[1::2], strict=True)]
    return squares


def looked_back(errors: jax.Array, size: jax.Array, rate: float) -> jax.Array:
    """`Signs.look_back`, from the errors of the replicates' parts along a last axis."""
    unit = Unit(size)
    squares = _squares_at_best(list(map(unit.measure, jnp.unstack(errors, axis=-1))), rate)
    return finite_or_zero(unit.restore(jnp.sqrt(jnp.stack(squares).mean(axis=1).max(axis=0))))


def floored_error(values: Any, mean: Any, signs: Signs) -> tuple[Any, Signs]:
    """The standard error of replicates whose signs are known already, and those signs."""
    unit = Unit(namespace(values).maximum(signs.size, abs(values).max(axis=0)))
    variance = squared(unit.measure(values) - unit.measure(mean)[None]).mean(axis=0)
    return _floored(variance, signs.scaled(unit.measure), unit, len(values), 0)[0], signs


def _floored(variance: Any, signs: Signs, unit: Unit, count: int, gain: Any) -> tuple[Any, Signs]:
    """The standard error and the signs, from numbers in this unit.

    Replicates that agree to rounding, though f varies, agree by luck. They get the error of one
    point across a jump, or that of a straight line, which the set integrates with this `gain`.
    """
    xp, error, rounding = unit.xp, error_of_mean(variance, count), signs.rounding_in(unit.dtype)
    tied = _agree(variance, rounding, count) & (signs.spread > 0)
    look_back = xp.maximum(signs.look_back, xp.where(tied, signs.spread * (gain / 12**0.5), 0))
    floor = xp.where(tied, xp.maximum(signs.jump * (1 / count), look_back * count**-0.5), 0)
    stderr = unit.restore_error(xp.maximum(error, xp.maximum(rounding, floor)))
    return stderr, signs._replace(look_back=look_back).scaled(unit.restore)
