"""Intervals of a standard normal t, and where simple functions of t are positive."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc.dist._arguments import nan_unless
from jqmc.dist._normal import standard_normal
from jqmc.variance._crossing import normal_cdf

FAR = 30.0  # stands for infinity, which would put NaN into derivatives
_NEWTON_STEPS = 10
_BISECTIONS = 16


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
        return jnp.where(low >= high, 0, side * (normal_cdf(side * high) - normal_cdf(side * low)))

    def draw(self, normal: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The span's chance, and the t inside it that has the rank of `normal`."""
        chance = self.chance()
        # Further out, second derivatives of the quantile overflow.
        dead = chance < float(jnp.finfo(chance.dtype).tiny) ** 0.25
        below = normal_cdf(self.low) + normal_cdf(normal) * chance
        above = normal_cdf(-self.high) + normal_cdf(-normal) * chance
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

    def halves(self, strike: jax.Array) -> Span:
        """Two spans that fill the line, in each of which the strike is met once at most.

        Its terms all rise with t unless the correlation is singular. If they do not, but one term
        stands against all the others, their gap has a single turn. Any other case gives NaN.
        """
        (fixed, strike), far = lax.stop_gradient((self, strike)), jnp.asarray(FAR, strike.dtype)
        sizes = jnp.append(fixed.size, -strike)
        convex, concave = (sizes < 0).sum() <= 1, (sizes > 0).sum() <= 1

        def bisect(t: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
            return jnp.where((fixed._gap(t, strike)[1] > 0) == convex, t - step, t + step), None

        steps = jnp.asarray(FAR / 2.0 ** np.arange(1, _BISECTIONS + 1), strike.dtype)
        turn = lax.scan(bisect, fixed._zero(strike), steps)[0]
        rising = (fixed.size * fixed.load >= 0).all()
        turn = nan_unless(jnp.where(rising, far, turn), rising | convex | concave)
        return Span(jnp.stack([-far, turn]), jnp.stack([turn, far]))

    def beyond(self, strike: jax.Array, sign: int, within: Span) -> Span:
        """Where sign * (function - strike) is positive, in a span that holds one root at most."""
        if len(self.size) == 1:
            offset = self.base[0] - log_ratio(strike, self.size[0])
            return positive(sign * offset, sign * self.load[0])
        fixed, level = lax.stop_gradient((self, strike))
        left, right = jax.vmap(lambda t: sign * fixed._gap(t, level)[0] > 0)(jnp.stack(within))
        crosses = left != right
        t = jnp.where(crosses, fixed._search(level, within, right == (sign > 0)), 0)
        # Each Newton step from the root doubles the number of derivatives that are right.
        for _ in range(2):
            gap, slope = self._gap(t, strike)
            t -= jnp.where(crosses, gap, 0) / jnp.where(crosses, slope, 1)
        found = jnp.abs(gap) <= 1e-3 * jnp.abs(slope) + 8 * jnp.finfo(t.dtype).eps
        t = nan_unless(t, (found | ~crosses) & (within.low <= within.high))
        return Span(jnp.where(left, within.low + 0 * t, t), jnp.where(right, within.high, t))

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

    def _zero(self, strike: jax.Array) -> jax.Array:
        """A start for a loop, which varies across devices wherever the function does."""
        return jnp.zeros_like(self.at(strike * 0) - strike)

    def _search(self, strike: jax.Array, within: Span, rising: jax.Array) -> jax.Array:
        """Newton's method, which bisects where a step would leave the bracket."""

        def step(state: Any, _: None) -> tuple[Any, None]:
            t, low, high = state
            gap, slope = self._gap(t, strike)
            short = (gap < 0) == rising
            low, high = jnp.where(short, t, low), jnp.where(short, high, t)
            new = t - gap / slope
            # Rounding may put a step from the root itself just outside.
            inside = (low - 1e-3 <= new) & (new <= high + 1e-3)
            return (jnp.where(inside, new, (low + high) / 2), low, high), None

        low, high = (self._zero(strike) + end for end in within)
        return lax.scan(step, ((low + high) / 2, low, high), length=_NEWTON_STEPS)[0][0]
