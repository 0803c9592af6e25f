"""What a run saw besides its means, and how that passes to pooled and derived results."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._arrays import finite_or_zero
from jqmc.estimators._statistics import namespace, quotient

_DIRECTIONS = 8
_CARRIED = 7  # the kinds of distance that `carried_signs` moves


class Signs(NamedTuple):
    """For each entry of an output, a flag and distances in the output's own unit.

    An `Estimate` holds them stacked along a first axis, as it does its replicates, so that
    whatever picks from or batches the one does the same to the other.
    """

    seen: Any  # positive if the values of f were seen; else those from spread to sway are 0
    size: Any  # the mean of |f|
    rounding: Any  # the rounding error, where it is more than the epsilon of the dtype times size
    spread: Any  # the range of f within a replicate, on average
    bulk: Any  # about the distance of a typical value of f from the mean, or more
    above: Any  # how far a replicate's largest value lies below that of all, on average
    below: Any  # the same for their least values
    sway: Any  # how far those extremes move their replicate: the larger of the two, over n
    jump: Any  # what one point may do to its replicate by lying across a jump
    look_back: Any  # the least standard deviation of a replicate that fewer points allow

    @classmethod
    def of(cls, stacked: Any) -> "Signs":
        return cls(*abs(stacked))  # a map over the Estimate's leaves may have negated them

    @classmethod
    def of_size(cls, size: Any, epsilon: float = 0) -> "Signs":
        """Where nothing is known but the rounding error."""
        zeros = namespace(size).zeros_like(size)
        rounding = epsilon * size if epsilon else zeros  # the size may be infinite
        return cls(zeros, size, rounding, *[zeros] * (len(cls._fields) - 3))

    def stacked(self) -> Any:
        return namespace(*self).stack(self)

    def scaled(self, change: Callable[[Any], Any]) -> "Signs":
        return Signs(self.seen, *map(change, self[1:]))

    def rounding_in(self, dtype: np.dtype) -> Any:
        epsilon = float(jnp.finfo(dtype).eps)
        return namespace(self.size).maximum(self.rounding, epsilon * self.size)


def arranged(value: Any, replicates: Any, signs: Any) -> tuple[Any, Signs]:
    """The replicates along a first axis, and their signs, even after `vmap` has added axes."""

    def moved(axis: int, *stacks: Any) -> list[Any]:
        return [namespace(value, replicates).moveaxis(x, axis, 0) for x in stacks]

    values, stacked = along_replicates(moved, value, replicates, signs)
    return values, Signs.of(stacked)


def along_replicates(
    function: Callable[[int, Any, Any], list[Any]], value: Any, replicates: Any, signs: Any
) -> list[Any]:
    """`function(axis, replicates, signs)` for the axis along which those two are stacked.

    Signs that do not fit the value, as after `dataclasses.replace`, count as none.
    """
    xp, shape = namespace(replicates, value), np.shape(replicates)
    axes = [k for k in range(len(shape)) if shape[:k] + shape[k + 1 :] == np.shape(value)]
    fitting = [k for k in axes if np.shape(signs) == (*shape[:k], FIELDS, *shape[k + 1 :])]

    def at(axis: int) -> list[Any]:
        if fitting:
            return function(axis, replicates, signs)
        none = Signs.of_size(abs(xp.asarray(value) * 1.0)).stacked()
        return function(axis, replicates, xp.moveaxis(none, 0, axis))

    def misfit(axis: int) -> Any:
        gap = xp.abs(xp.mean(replicates, axis=axis) - value)
        return xp.nansum(quotient(gap, xp.abs(replicates).max(axis=axis)))

    first, *others = fitting or axes
    best = at(first)
    if others:  # axes of one length: the right one averages to the value
        least = misfit(first)
        for axis in others:
            found, own = at(axis), misfit(axis)
            best = [
                xp.where(own < least, x, y) if x.shape == y.shape else y
                for x, y in zip(found, best, strict=True)
            ]
            least = xp.minimum(least, own)
    return best


FIELDS = len(Signs._fields)


def pooled_signs(parts: Sequence[Signs], counts: Sequence[int]) -> Signs:
    """The signs of runs with these numbers of replicates, taken together."""
    xp = namespace(*(part.size for part in parts))
    shares = [count / sum(counts) for count in counts]
    mean = Signs.of(sum(x.stacked() * share for x, share in zip(parts, shares, strict=True)))
    # Runs of a few replicates cannot tell how the extremes of f differ, and so know no tail.
    seen = functools.reduce(xp.minimum, (part.seen for part in parts))
    few = (max(counts) < 4) & (mean.spread > 0)
    jump = functools.reduce(xp.maximum, (part.jump for part in parts))
    return mean._replace(seen=xp.where(few, 0, seen), jump=jump)


def added_signs(terms: Sequence[Signs]) -> Signs:
    """The signs of a sum of independent estimates."""
    return Signs.of(sum(term.stacked() for term in terms))._replace(
        seen=functools.reduce(jnp.minimum, (term.seen for term in terms)),
        sway=functools.reduce(jnp.maximum, (term.sway for term in terms)),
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
        unseen = jnp.where(x.seen > 0, 0, x.size)
        distances = jnp.stack([unseen, x.size, x.spread, x.bulk, x.above + x.below, x.sway, x.jump])
        # Not mere signs, which would now and then cancel two equal distances in every direction.
        weights = jax.random.uniform(key, (_DIRECTIONS, 1, *x.size.shape), x.size.dtype, -1, 1)
        moves = weights / jnp.abs(weights).mean(axis=0, keepdims=True) * distances[None]
        moves = moves.reshape(_DIRECTIONS * _CARRIED, *x.size.shape)
        moves = jnp.concatenate([moves, (x.above - x.below)[None]])
        return finite_or_zero(moves).astype(mean.dtype)

    def gathered(moves: jax.Array) -> jax.Array:
        moves = finite_or_zero(moves)
        distances = (
            jnp.abs(moves[:-1]).reshape(_DIRECTIONS, _CARRIED, *moves.shape[1:]).mean(axis=0)
        )
        (unseen, size, spread, bulk, ends, sway, jump), lean = distances, moves[-1].real
        above, zeros = jnp.clip((ends + lean) / 2, 0, ends), jnp.zeros_like(size)
        seen = (unseen == 0).astype(size.dtype)
        return Signs(
            seen, size, zeros, spread, bulk, above, ends - above, sway, jump, zeros
        ).stacked()

    keys = jax.random.split(key, len(leaves))
    moves = list(map(directions, keys, leaves, jax.tree.leaves(means)))
    return jax.tree.map(gathered, jax.vmap(linear)(jax.tree.unflatten(structure, moves)))
