"""What a Brownian motion with drift does between two dates: its extremes, and hitting a level.

Positions are log prices over the spot. A missing barrier is None.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc.variance._crossing import normal_cdf

# Between two barriers, reflections converge fast while the variance is below half the squared
# width, and sine waves above it. Three of either leave an error below 1e-15.
_TERMS = 3
_NEGLIGIBLE = 80.0  # exp(-80) is the least that float32 holds with room to spare


class Walls(NamedTuple):
    lower: Any
    upper: Any

    def contain(self, x: jax.Array) -> jax.Array:
        above = True if self.lower is None else x > self.lower
        return jnp.logical_and(above, True if self.upper is None else x < self.upper)

    @property
    def are_two(self) -> bool:
        return self.lower is not None and self.upper is not None

    def width(self) -> jax.Array:
        return jnp.where(self.upper > self.lower, self.upper - self.lower, 1)

    def images(self, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        """How far each reflection of `start` lies from it, along a new first axis, and its sign."""
        nearest = [
            (2 * (x - start), side) for x, side in zip(self, (-1, 1), strict=True) if x is not None
        ]
        images = [(offset, -1) for offset, _ in nearest]
        for k in range(1, _TERMS + 1) if self.are_two else ():
            for offset, side in nearest:
                shift = 2 * k * side * self.width()
                images += [(offset + shift, -1), (jnp.zeros_like(offset) + shift, 1)]
        offsets, signs = zip(*images, strict=True)
        return jnp.stack(offsets), jnp.asarray(signs, start.dtype).reshape(-1, *[1] * start.ndim)

    def waves(self, start: jax.Array, variance: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The frequencies of the killed motion's density in y - lower, and their amplitudes."""
        orders = np.pi * np.arange(1, _TERMS + 1).reshape(-1, *[1] * start.ndim)
        frequency = jnp.asarray(orders, start.dtype) / self.width()
        decay = jnp.exp(-(frequency**2) * variance / 2)
        return frequency, 2 / self.width() * decay * jnp.sin(frequency * (start - self.lower))


def starts(logs: jax.Array) -> jax.Array:
    """Where each step of a path begins."""
    return jnp.append(jnp.zeros_like(logs[:1]), logs[:-1])


def survival(walls: Walls, logs: jax.Array, variance: jax.Array) -> jax.Array:
    """For each step of a path, the chance that it stays between the walls, given its ends."""
    start = starts(logs)
    inside = walls.contain(start) & walls.contain(logs)
    random = inside & (variance > 0)
    variance, move = jnp.where(random, variance, 1), jnp.where(random, logs - start, 0)
    offsets, signs = walls.images(start)
    chance = 1 + (signs * _decay(offsets * (offsets - 2 * move) / 2, variance, random)).sum(0)
    if walls.are_two:
        narrow = random & (2 * variance > walls.width() ** 2)
        frequency, amplitude = walls.waves(start, variance)
        killed = (amplitude * jnp.sin(frequency * (logs - walls.lower))).sum(0)
        free = jnp.exp(-jnp.where(narrow, move**2, 0) / variance / 2) / jnp.sqrt(
            2 * np.pi * variance
        )
        chance = jnp.where(narrow, killed / free, chance)
    return jnp.where(inside, chance, 0)


def _decay(cost: jax.Array, variance: jax.Array, wanted: jax.Array) -> jax.Array:
    """exp(-cost / variance), or 0 where it is not wanted. Far tails keep finite derivatives."""
    wanted &= cost < _NEGLIGIBLE * variance
    return jnp.where(
        wanted, jnp.exp(-jnp.where(wanted, cost, 0) / jnp.where(wanted, variance, 1)), 0
    )


def extreme(sign: int, logs: jax.Array, variance: jax.Array, u: jax.Array) -> jax.Array:
    """The path's highest (sign 1) or lowest point at any time, from one uniform for each step."""
    start = starts(logs)
    square = (logs - start) ** 2 - 2 * variance * jnp.log(u)
    reach = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
    return sign * (sign * (start + logs) + reach).max() / 2


def reflected_tail(offset: jax.Array, end: jax.Array, mean: Any, variance: Any) -> jax.Array:
    """exp(mean offset / variance) Φ((end - offset - mean) / √variance), for offset ≥ 2 end.

    The first factor may overflow and the second underflow, though their product is below 1.
    """
    deviation = jnp.sqrt(variance)
    distance = offset + mean - end
    far = distance > 5 * deviation
    score = jnp.where(far, 0, distance) / deviation
    near = _decay(-mean * offset, variance, ~far) * normal_cdf(-score)
    # Laplace's continued fraction for the ratio of the normal tail to its density. Two terms for
    # each byte of the float reach its precision.
    inverse = deviation / jnp.where(far, distance, 1)
    fraction = jnp.ones_like(inverse)
    for k in range(2 * variance.dtype.itemsize, 0, -1):
        fraction = 1 + k * inverse**2 / fraction
    cost = ((end - mean) ** 2 + offset * (offset - 2 * end)) / 2
    return near + _decay(cost, variance, far) * inverse / fraction / math.sqrt(2 * math.pi)


def arrival(walls: Walls, start: Any, target: Walls, mean: Any, variance: Any) -> jax.Array:
    """The chance that a step from `start` stays between the walls and ends in `target`.

    The target has both ends, which lie between the walls.
    """
    start, mean, variance = jnp.broadcast_arrays(start, mean, variance)
    possible = walls.contain(start) & (target.lower < target.upper)
    certain = possible & target.contain(start + mean)
    random = possible & (variance > 0)
    variance = jnp.where(random, variance, 1)
    low, high = (jnp.where(random, x - start, 0) for x in target)
    low_score, high_score = (
        jnp.clip((x - mean) / jnp.sqrt(variance), -40, 40) for x in (low, high)
    )
    side = jnp.where(low_score > 0, -1.0, 1.0)
    chance = side * (normal_cdf(side * high_score) - normal_cdf(side * low_score))
    if walls.lower is not None or walls.upper is not None:
        offsets, signs = walls.images(start)
        offsets = jnp.where(random, offsets, 0)
        side = jnp.where(offsets < 0, -1.0, 1.0)
        ends = side * jnp.stack([low, high])[:, None]
        tails = reflected_tail(side * offsets, ends, side * mean, variance)
        chance += (signs * side * (tails[1] - tails[0])).sum(0)
    if walls.are_two:
        narrow = random & (2 * variance > walls.width() ** 2)
        frequency, amplitude = walls.waves(start, variance)
        tilt = jnp.where(narrow, mean, 0) / variance

        def integral(move: jax.Array) -> jax.Array:
            angle = frequency * (start + move - walls.lower)
            wave = (tilt * jnp.sin(angle) - frequency * jnp.cos(angle)) / (tilt**2 + frequency**2)
            return jnp.exp(tilt * (move - mean / 2)) * (amplitude * wave).sum(0)

        chance = jnp.where(narrow, integral(high) - integral(low), chance)
    return jnp.where(random, chance, certain.astype(chance.dtype))


def room(walls: Walls) -> Walls:
    """All that lies between the walls, as a target."""
    return Walls(
        -1e4 if walls.lower is None else walls.lower, 1e4 if walls.upper is None else walls.upper
    )


def paid_at_hit(
    walls: Walls, logs: jax.Array, mean: Any, variance: Any, interest: jax.Array, u: jax.Array
) -> jax.Array:
    """An estimate, from one more uniform, of E exp(-∫rate up to the first hit), or 0 for no hit.

    By parts that is D(T) P(hit by T) + ∫ rate D(t) P(hit by t) dt, with D the discount factor.
    The integrand is taken at the fraction `u` of each step.
    """
    start, paid = starts(logs), jnp.cumsum(interest)
    before = jnp.cumprod(jnp.append(1, survival(walls, logs, variance)[:-1]))
    # The fractions of all steps share one evaluation with the whole of the last that takes time.
    last = len(logs) - 1 - jnp.argmax(((variance > 0) | (mean != 0))[::-1])
    share = jnp.append(jnp.full_like(logs, u), 1)
    each = (start, before, mean, variance)
    start, before, mean, variance = (jnp.append(x, x[last]) for x in each)
    hit = 1 - before * arrival(walls, start, room(walls), share * mean, share * variance)
    weights = jnp.append(interest * jnp.exp(interest * (1 - u) - paid), jnp.exp(-paid[-1]))
    return jnp.where(walls.contain(start[0]), (weights * hit).sum(), 1)
