"""Intervals of a standard normal t, and where simple functions of t are positive."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.dist._arguments import nan_unless
from jqmc.dist._normal import standard_normal

FAR = 30.0  # stands for infinity, which would put NaN into derivatives
_NEWTON_STEPS = 10


def cdf(z: jax.Array) -> jax.Array:
    return lax.erfc(z * -math.sqrt(0.5)) / 2


class Span(NamedTuple):
    """The values of t from `low` to `high`. It is empty unless low < high."""

    low: jax.Array
    high: jax.Array

    @staticmethod
    def whole(dtype: Any) -> "Span":
        return Span(jnp.asarray(-FAR, dtype), jnp.asarray(FAR, dtype))

    def meet(self, other: "Span") -> "Span":
        return Span(jnp.maximum(self.low, other.low), jnp.minimum(self.high, other.high))

    def all(self, axis: int | None = None) -> "Span":
        return Span(self.low.max(axis), self.high.min(axis))

    def any(self) -> "Span":
        """The union of half-lines that all point one way."""
        return Span(self.low.min(), self.high.max())

    def chance(self, mean: Any = 0.0) -> jax.Array:
        """That of the span, if t has this mean."""
        low, high = self.low - mean, self.high - mean
        side = jnp.where(low > 0, -1.0, 1.0)  # subtract the small tails
        return jnp.where(low >= high, 0, side * (cdf(side * high) - cdf(side * low)))

    def draw(self, normal: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The span's chance, and the t inside it that has the rank of `normal`."""
        chance = self.chance()
        # Further out, second derivatives of the quantile overflow.
        dead = chance < float(jnp.finfo(chance.dtype).tiny) ** 0.25
        below = cdf(self.low) + cdf(normal) * chance
        above = cdf(-self.high) + cdf(-normal) * chance
        tail = jnp.where(dead, 0.5, jnp.where(below < above, below, above))
        t = jnp.where(below < above, 1.0, -1.0) * standard_normal(tail)
        return jnp.where(dead, 0, chance), jnp.where(dead, normal, t)


def positive(offset: jax.Array, slope: jax.Array) -> Span:
    """Where each entry of offset + slope * t is positive."""
    crosses = jnp.abs(offset) < FAR * jnp.abs(slope)
    root = -jnp.where(crosses, offset, 0) / jnp.where(crosses, slope, 1)
    end = jnp.where(crosses | (offset > 0), FAR, -FAR)
    return Span(
        jnp.where(crosses & (slope > 0), root, -end), jnp.where(crosses & (slope < 0), root, end)
    )


def log_ratio(level: Any, s0: jax.Array) -> jax.Array:
    """log(level / s0), but finite: a level that no price can reach is merely very far."""
    usable = (level > 0) & (level < jnp.inf)
    return jnp.where(usable, jnp.log(jnp.where(usable, level, s0) / s0), (level > 0) * 2e4 - 1e4)


class Exponentials(NamedTuple):
    """The function Σ size exp(base + load t), for vectors of one length."""

    size: jax.Array
    base: jax.Array
    load: jax.Array

    def at(self, t: jax.Array) -> jax.Array:
        return (self.size * jnp.exp(self.base + self.load * t)).sum()

    def integral(self, span: Span, mean: Any) -> jax.Array:
        """Its integral over the span against the normal law with this mean."""
        means = self.size * jnp.exp(self.base + self.load * (mean + self.load / 2))
        return (means * span.chance(mean + self.load)).sum()

    def beyond(self, strike: jax.Array, sign: int) -> Span:
        """Where sign * (function - strike) is positive. Several terms must all rise with t."""
        if len(self.size) == 1:
            offset = self.base[0] - log_ratio(strike, self.size[0])
            return positive(sign * offset, sign * self.load[0])
        fixed, fixed_strike = lax.stop_gradient((self, strike))
        far = jnp.asarray(FAR, strike.dtype)
        starts_above, ends_above = (fixed._gap(t, fixed_strike)[0] for t in (-far, far))
        crosses = (starts_above < 0) & (ends_above > 0)
        t = jnp.where(crosses, fixed._search(fixed_strike), 0)
        # Each Newton step from the root doubles the number of derivatives that are right.
        for _ in range(2):
            gap, slope = self._gap(t, strike)
            t -= jnp.where(crosses, gap, 0) / jnp.where(crosses, slope, 1)
        found = ~crosses | (jnp.abs(gap) <= 1e-3 * slope + 8 * jnp.finfo(t.dtype).eps)
        t = nan_unless(t, found, (self.size * self.load >= 0).all())
        margin = sign * jnp.where(sign > 0, starts_above, ends_above)
        throughout = (margin >= 0) & (sign * (starts_above + ends_above) > 0)
        end = jnp.where(throughout, -sign * far, sign * far)
        root = t + jnp.where(crosses, 0, end)
        return Span(root, far) if sign > 0 else Span(-far, root)

    def _gap(self, t: jax.Array, strike: jax.Array) -> tuple[jax.Array, jax.Array]:
        """log(gains / costs) of function - strike, which is nearly linear in t, and its slope."""
        size, load = jnp.append(self.size, -strike), jnp.append(self.load, 0)
        logs = jnp.append(self.base, 0) + load * t
        unit = lax.stop_gradient(jnp.abs(size).max())
        top = lax.stop_gradient(jnp.where(size == 0, -jnp.inf, logs).max())
        terms = size / jnp.where(unit > 0, unit, 1) * jnp.exp(jnp.minimum(logs - top, FAR))
        gains, costs = jnp.where(size > 0, terms, 0), jnp.where(size > 0, 0, -terms)
        # A floor under both sums leaves their crossing where it is.
        floor = float(jnp.finfo(t.dtype).tiny) ** 0.2
        gain, cost = gains.sum() + floor, costs.sum() + floor
        return jnp.log(gain / cost), (gains * load).sum() / gain - (costs * load).sum() / cost

    def _search(self, strike: jax.Array) -> jax.Array:
        """Newton's method, which bisects where a step would leave the bracket."""

        def step(state: Any, _: None) -> tuple[Any, None]:
            t, low, high = state
            gap, slope = self._gap(t, strike)
            low, high = jnp.where(gap < 0, t, low), jnp.where(gap > 0, t, high)
            new = t - gap / slope
            return (jnp.where((low <= new) & (new <= high), new, (low + high) / 2), low, high), None

        zero = jnp.zeros_like(self.at(strike * 0) - strike)  # varies across devices as they do
        return lax.scan(step, (zero, zero - FAR, zero + FAR), length=_NEWTON_STEPS)[0][0]
