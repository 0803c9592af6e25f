"""How far a confidence interval reaches. docs/error-bars.md gives the reasons and the coverage."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jqmc._checks import is_traced
from jqmc.estimators._signs import Signs, arranged
from jqmc.estimators._statistics import (
    detached,
    jit_unless_numpy,
    namespace,
    quotient,
    skewness,
)

# A run that misses the long tail also underrates its skew, so the textbook's term is too small.
# These multiples, and the cap, were chosen on the families of scripts/measure_coverage.py.
_SKEW_WEIGHT, _SKEW_WEIGHT_IF_F_IS_UNKNOWN = 1.5, 3.5
_TAIL_WEIGHT, _MOST_FOR_A_TAIL = 0.6, 0.5
_MOST_CANCELLED = 3


class Confidence(NamedTuple):
    """A level, as an interval needs it. Both may be traced."""

    factor: Any  # Student's
    unseen: Any  # an event that happens this often on average is missed with probability 1 - level

    @classmethod
    def at(cls, level: float, replicates: int) -> "Confidence":
        return cls(student_factor(level, replicates), -math.log1p(-level))


def student_factor(level: float, replicates: int) -> float:
    """The half-width of a two-sided Student interval, in standard errors."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(replicates - 1, (1 + check_level(level)) / 2))


def check_level(level: float) -> float:
    if is_traced(level):
        raise TypeError(f"level must be known at trace time, got {level}. Pass a Python float.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level}.")
    return float(level)


@jit_unless_numpy
def guarded_ends(
    value: Any, stderr: Any, replicates: Any, signs: Any, level: Confidence
) -> tuple[Any, Any]:
    """The guarded interval of one array of an Estimate, or of a batch of them."""
    values, signs = arranged(value, replicates, signs)
    stderr = namespace(values, stderr).asarray(stderr * 1.0)
    below, above = guarded_reach(values, stderr, signs, level)
    return value - below, value + above


def guarded_reach(values: Any, stderr: Any, signs: Signs, level: Confidence) -> tuple[Any, Any]:
    """How far the guarded interval reaches below and above the mean of these replicates."""
    xp, values, count = namespace(values, stderr, signs.size), detached(values), len(values)
    factor, unseen = (xp.asarray(x, stderr.dtype) for x in level)
    tails = quotient(signs.below, signs.spread), quotient(signs.above, signs.spread)
    if jnp.iscomplexobj(values):  # no side is the upper one
        skew = xp.maximum(xp.abs(skewness(values.real)), xp.abs(skewness(values.imag)))
        skews, tails = (skew, skew), (xp.maximum(*tails),) * 2
    else:
        skew = skewness(values)
        skews = xp.maximum(-skew, 0), xp.maximum(skew, 0)
    # The first term of the Cornish-Fisher expansion of Student's statistic.
    shift = (2 * factor**2 + 1) / (6 * math.sqrt(count))
    shift = xp.where(signs.seen > 0, _SKEW_WEIGHT * shift, _SKEW_WEIGHT_IF_F_IS_UNKNOWN * shift)
    floor = xp.maximum(factor * signs.look_back / math.sqrt(count), unseen * signs.jump / count)
    # A small mean of a widely spread f is often a difference, with the rounding of its terms.
    size = signs.size + xp.minimum(signs.spread, _MOST_CANCELLED * signs.size)
    rounding = signs._replace(size=size).rounding_in(stderr.dtype)
    rounding = xp.maximum(rounding, float(jnp.finfo(stderr.dtype).tiny))  # XLA drops subnormals
    floor = xp.maximum(floor, xp.where(signs.size > 0, factor * rounding, 0))

    # A tail matters as far as its extremes move a replicate, which among many independent points
    # they hardly do.
    influence = xp.minimum(quotient(3 * signs.sway, detached(stderr) * math.sqrt(count)), 1)

    def reach(skew: Any, tail: Any) -> Any:
        longer = 1 + influence * xp.minimum(_TAIL_WEIGHT * tail, _MOST_FOR_A_TAIL)
        return xp.maximum(stderr * (factor * longer + shift * skew), floor)

    below, above = map(reach, skews, tails)
    return below, above
