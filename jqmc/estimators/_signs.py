"""What a run saw besides its replicates' means, and the least standard error that this allows."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._arrays import as_real, finite_or_zero
from jqmc._continuity import Continuity
from jqmc._engine import Survey
from jqmc.estimators._statistics import Unit, detached, error_of_mean, namespace, squared

UNKNOWN = -1
_TIED_ROUNDINGS = 2
_RANDOM_SIGNS = 8


class Signs(NamedTuple):
    """For each entry of an output, numbers in its own unit. An `Estimate` holds them stacked."""

    size: Any  # the rounding error, over the epsilon of the dtype
    spread: Any  # the range of f within a replicate, on average; or UNKNOWN
    bulk: Any  # about the distance of a typical value of f from the mean, or more
    above: Any  # how far a replicate's largest value lies below that of all, on average
    below: Any  # the same for their least values
    jump: Any  # what one point may do to its replicate by lying across a jump
    look_back: Any  # the least standard deviation of a replicate that fewer points allow

    @classmethod
    def of(cls, stacked: Any) -> "Signs":
        return cls(*(stacked[..., k] for k in range(len(cls._fields))))

    def stacked(self) -> Any:
        return namespace(*self).stack(self, axis=-1)


def each_survey(surveys: Any) -> list[Survey]:
    return jax.tree.leaves(surveys, is_leaf=lambda node: isinstance(node, Survey))


def signs_of_size(size: Any) -> Signs:
    """The signs where nothing is known but the rounding error."""
    zeros = namespace(size).zeros_like(size)
    return Signs(size, zeros + UNKNOWN, zeros, zeros, zeros, zeros, zeros)


def read_survey(
    values: Any, mean: Any, survey: Survey, n: Any, dtype: np.dtype
) -> tuple[Any, Signs]:
    """The standard error and the signs of replicates of n points of this dtype.

    n is a float, and may be traced.
    """
    size = detached(survey.size).real
    coarser = max(float(jnp.finfo(dtype).eps) / float(jnp.finfo(values.dtype).eps), 1.0)
    if survey.low is None:
        signs = signs_of_size(size.mean(axis=0) * coarser)
        signs = signs._replace(jump=_guessed_jump(detached(values), survey, n))
        return floored_error(values, mean, signs)

    # Every reduction costs a kernel to compile, so several arrays share one.
    largest, top, bottom = _reduce(lax.max, -np.inf, [size, survey.high, -survey.low])
    unit = Unit(jnp.ones_like(largest) if survey.continuity is Continuity.INDICATOR else largest)
    high, low, top, bottom = map(unit.measure, (survey.high, survey.low, top, -bottom))
    centre = detached(unit.measure(as_real(mean)))
    variance = squared(unit.measure(values) - unit.measure(mean)[None]).mean(axis=0)
    columns = [unit.measure(size), high - low, top[None] - high, low - bottom[None]]
    if survey.parts is not None:
        errors = [unit.measure(x) - centre[None] for x in jnp.unstack(survey.parts, axis=-1)]
        columns += _squares_at_best(errors, survey.rate)
    size, spread, above, below, *looks = (
        x * (1 / len(values)) for x in _reduce(lax.add, 0, columns)
    )

    rounding, whole = float(jnp.finfo(values.dtype).eps) * coarser * size, top - bottom
    # Where the first points were all alike, a mean that differs shows that f varies after all.
    off, tied = jnp.abs(centre - top), detached(variance) <= rounding**2 * len(values)
    later = (whole == 0) & (off > _TIED_ROUNDINGS * rounding)
    known = jnp.isfinite(whole) & (tied | ~later)
    spread, whole = (jnp.where(later, off * n, x) for x in (spread, whole))
    if survey.continuity is Continuity.INDICATOR:
        whole = jnp.ones_like(whole)
    elif survey.continuity < Continuity.UNKNOWN:
        # A continuous function that is flat at both ends of its range may be as steep as a jump.
        whole = jnp.where(jnp.maximum(above, below) <= rounding, whole, 0)
    bulk = jnp.minimum(size, jnp.minimum(top - above - centre, centre - bottom - below))
    look_back = jnp.sqrt(functools.reduce(jnp.maximum, looks, jnp.zeros_like(size)))
    spread, bulk, above, below, jump = (
        jnp.where(known, x, 0) for x in (spread, bulk, above, below, whole * (1 / n))
    )
    if survey.continuity >= Continuity.UNKNOWN:  # as in `_guessed_jump`
        jump = jnp.where(~known & (detached(variance) == 0), 2 * jnp.abs(centre) * (1 / n), jump)
    signs = Signs(size * coarser, spread, bulk, above, below, jump, finite_or_zero(look_back))
    stderr, signs = _floored(variance, signs, unit, len(values), n**-survey.rate)
    return stderr, signs._replace(spread=jnp.where(known, signs.spread, UNKNOWN))


def _reduce(combine: Callable[..., Any], start: float, arrays: list[jax.Array]) -> Any:
    starts = [np.array(start, x.dtype) for x in arrays]
    return lax.reduce(
        lax.stop_gradient(arrays), starts, lambda x, y: list(map(combine, x, y)), (0,)
    )


def _guessed_jump(values: Any, survey: Survey, n: Any) -> Any:
    """Where f was not seen, equal replicates may hide a jump of about their own size.

    If they are a whole number of points out of n, that is taken for the jump of an indicator.
    """
    xp, first = namespace(values), abs(values[0])
    if survey.continuity < Continuity.UNKNOWN:
        return xp.zeros_like(first)
    counted = (first > 0) & (first < 1) & (first * n == xp.round(first * n))
    return xp.where((values == values[:1]).all(axis=0), xp.where(counted, 1, 2 * first) / n, 0)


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
    return _floored(variance, Signs(*map(unit.measure, signs)), unit, len(values), 0)[0], signs


def _floored(variance: Any, signs: Signs, unit: Unit, count: int, gain: Any) -> tuple[Any, Signs]:
    """The standard error and the signs, from numbers in this unit.

    Replicates that agree to rounding, though f varies, agree by luck. They get the error of one
    point across a jump, or that of a straight line, which the set integrates with this `gain`.
    """
    xp, error = unit.xp, error_of_mean(variance, count)
    rounding = float(jnp.finfo(unit.dtype).eps) * signs.size
    tied = (detached(variance) <= (_TIED_ROUNDINGS * rounding) ** 2 * count) & (signs.spread > 0)
    look_back = xp.maximum(signs.look_back, xp.where(tied, signs.spread * (gain / 12**0.5), 0))
    floor = xp.where(tied, xp.maximum(signs.jump * (1 / count), look_back * count**-0.5), 0)
    stderr = unit.restore_error(xp.maximum(error, xp.maximum(rounding, floor)))
    return stderr, Signs(*map(unit.restore, signs._replace(look_back=look_back)))


def pooled_signs(parts: Sequence[Signs], counts: Sequence[int]) -> Signs:
    """The signs of runs with these numbers of replicates, taken together."""
    xp = namespace(*(part.size for part in parts))
    shares = [count / sum(counts) for count in counts]
    mean = Signs.of(sum(x.stacked() * share for x, share in zip(parts, shares, strict=True)))
    # Runs that do not know f leave the word to those that saw it vary.
    spreads = xp.stack([part.spread for part in parts])
    unknown = xp.where(spreads.max(axis=0) > 0, spreads.max(axis=0), UNKNOWN)
    return mean._replace(spread=xp.where(spreads.min(axis=0) < 0, unknown, mean.spread))


def added_signs(terms: Sequence[Signs]) -> Signs:
    """The signs of a sum of independent estimates."""
    total = Signs.of(sum(term.stacked() for term in terms))
    return total._replace(
        jump=functools.reduce(jnp.maximum, (term.jump for term in terms)),
        look_back=functools.reduce(jnp.hypot, (term.look_back for term in terms)),
    )


def carried_signs(key: jax.Array, linear: Callable[[Any], Any], means: Any, stacked: Any) -> Any:
    """The stacked signs of `linear(means)`, from those of the means; `look_back` is left at 0.

    Each is a distance of unknown direction. Random directions carry it through the map without
    the Jacobian, which may be large.
    """
    leaves, structure = jax.tree.flatten(stacked)

    def directions(key: jax.Array, leaf: jax.Array, mean: jax.Array) -> jax.Array:
        x = Signs.of(leaf)
        distances = jnp.stack([x.size, jnp.maximum(x.spread, 0), x.bulk, x.above + x.below, x.jump])
        flips = jax.random.bits(key, (_RANDOM_SIGNS, 1, *x.size.shape), jnp.uint32) & 1
        flipped = jnp.where(flips, distances[None], -distances[None])
        flipped = flipped.reshape(_RANDOM_SIGNS * len(distances), *x.size.shape)
        moves = jnp.concatenate([flipped, (x.above - x.below)[None]])
        return finite_or_zero(moves).astype(mean.dtype)

    def gathered(moves: jax.Array) -> jax.Array:
        moves = finite_or_zero(moves)
        distances = jnp.abs(moves[:-1]).reshape(_RANDOM_SIGNS, 5, *moves.shape[1:]).mean(axis=0)
        (size, spread, bulk, ends, jump), lean = distances, moves[-1].real
        above = jnp.clip((ends + lean) / 2, 0, ends)
        return Signs(size, spread, bulk, above, ends - above, jump, 0 * jump).stacked()

    moves = list(
        map(directions, jax.random.split(key, len(leaves)), leaves, jax.tree.leaves(means))
    )
    return jax.tree.map(gathered, jax.vmap(linear)(jax.tree.unflatten(structure, moves)))
