"""A path as a function of one normal t, with all the normals at right angles to it held fixed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc.dist._arguments import nan_unless
from jqmc.models._bridge import Walls
from jqmc.models._spans import Span, positive
from jqmc.models._steps import Steps
from jqmc.paths._long import running_sum

# A first step with a smaller share of the deviation is refused. Hardly any path would lie within
# that of a kink, and in float32 the paths' second difference would sink below their rounding.
_LEAST_FIRST_STEP = 8e-5


class Line(NamedTuple):
    """Prices anchor * exp(base + load * t), of shape (assets, dates).

    t is normal with mean `tilt` and variance 1. `normal` is a draw of it for a tilt of 0.
    """

    anchor: jax.Array
    base: jax.Array
    load: jax.Array
    normal: jax.Array
    tilt: Any = 0.0

    def inside(self, walls: Walls) -> Span:
        """For each asset and date, where the price lies between the walls."""
        span = Span.whole(self.base.dtype)
        for wall, side in zip(walls, (1, -1), strict=True):
            if wall is not None:
                offset = self.base - jnp.reshape(wall, (-1, 1))
                span = span.meet(positive(side * offset, side * self.load))
        return span

    def sample(self, span: Span | None, function: Callable[[jax.Array], Any]) -> Any:
        """An estimate of the mean of function(t) 1[t in span]; None stands for all t."""
        chance, t = (1.0, self.normal) if span is None else span.draw(self.normal)
        weight = chance * jnp.exp(self.tilt * (t - self.tilt / 2))
        return jax.tree.map(lambda x: weight * x, function(t))


def as_rows(steps: Steps) -> Steps:
    """The steps with an axis for the assets, even if there is one."""
    mean, deviation, normal = map(jnp.atleast_2d, (steps.mean, steps.deviation, steps.normal))
    return steps._replace(mean=mean, deviation=deviation, normal=normal)


def direction(steps: Steps, reach: Any, signs: jax.Array) -> jax.Array:
    """A unit vector among the normals, which moves each asset the way of its sign.

    `reach` says how much each step's return matters. None moves each date in proportion to its
    own deviation, which suits levels that may be crossed at any date.
    """
    size = steps.deviation.mean(0)
    unit = lax.stop_gradient(size.max())
    size = jnp.where(unit > 0, size / jnp.where(unit > 0, unit, 1), 0)
    if reach is None:
        variance = running_sum(size**2)
        reach = lax.rsqrt(variance + variance[-1] / 1000 + (unit == 0))
    vector = (size * jnp.asarray(reach, size.dtype))[None] * _across_assets(steps.mixing, signs)
    square = (vector**2).sum()
    return vector * lax.rsqrt(jnp.where(square > 0, square, 1))


def _across_assets(mixing: jax.Array | None, signs: jax.Array) -> Any:
    """For each step, the normals that move each asset by its sign, of shape (assets, dates)."""
    if mixing is None:
        return 1.0

    def solve(factor: jax.Array) -> jax.Array:
        ridge = 16 * jnp.finfo(factor.dtype).eps * jnp.eye(len(signs), dtype=factor.dtype)
        matrix = jnp.matmul(factor, factor.T, precision="highest")
        normals = jnp.linalg.solve(matrix + ridge, signs) @ factor
        # A singular correlation may rule that move out. One that moves every asset will do then.
        uneven = jnp.asarray(np.exp(-np.arange(len(signs)) / len(signs)), factor.dtype) @ factor
        return jnp.where((signs * (factor @ normals) > 0.5).all(), normals, uneven)

    return jax.vmap(solve, out_axes=1)(lax.stop_gradient(mixing))


def _noise(steps: Steps, normals: jax.Array) -> jax.Array:
    if steps.mixing is not None and len(steps.mixing) == 1:
        normals = jnp.matmul(steps.mixing[0], normals, precision="highest")
    elif steps.mixing is not None:
        normals = jnp.einsum("tij,jt->it", steps.mixing, normals, precision="highest")
    return running_sum(steps.deviation * normals)


def line_along(steps: Steps, vector: jax.Array, s0: jax.Array) -> Line:
    t, load = (vector * steps.normal).sum(), _noise(steps, vector)
    return Line(s0, running_sum(steps.mean) + _noise(steps, steps.normal) - t * load, load, t)


def by_first_step(
    function: Callable[[Line], Any], steps: Steps, vector: jax.Array, s0: jax.Array, first: int
) -> Any:
    """function(line), with s0 moving the law of the first step that takes time, and not the path.

    No kink then moves with s0, so its derivatives are right to every order. Their score has the
    size of 1 / deviation, but most of its noise cancels among three paths: the given one, its
    mirror image in that step, and the one halfway. What is left is that of a bump by a deviation.
    """
    deviation, total = steps.deviation[:, first], jnp.sqrt((steps.deviation**2).sum(1))
    still = (total == 0).all()  # then the path has no kink to meet, and may move with s0
    anchor = jnp.where(still, s0, lax.stop_gradient(s0))
    change = jnp.log(s0 / anchor)
    shift = change / jnp.where(still, 1, deviation)
    sound = (deviation > _LEAST_FIRST_STEP * total).all()
    if steps.mixing is not None:
        factor = steps.mixing[min(first, len(steps.mixing) - 1)]
        shift = jnp.linalg.solve(factor, shift)
    shift = nan_unless(shift, still | sound)

    line = line_along(steps, vector, anchor)
    if first:
        line = line._replace(base=line.base.at[:, 0].add(change))
    tilt = (shift * vector[:, first]).sum()
    # The part of the normals that the shift sees, apart from t.
    later = np.arange(vector.shape[1]) != first
    rest, onward = jnp.where(later, steps.normal, 0), jnp.where(later, vector, 0)
    square = (onward**2).sum()
    rest -= onward * (onward * rest).sum() / jnp.where(square > 0, square, 1)
    local = steps.normal - line.normal * vector - rest
    move, score = _noise(steps, local), (shift * local[:, first]).sum()

    def at(turn: jax.Array) -> Any:
        return function(line._replace(base=line.base + (turn - 1) * move, tilt=tilt))

    def combine(values: jax.Array) -> jax.Array:
        up, down = (jnp.exp(x - ((shift**2).sum() - tilt**2) / 2) for x in (score, -score))
        return values[0] + (up * (values[1] - values[0]) + down * (values[2] - values[0])) / 2

    return jax.tree.map(combine, jax.vmap(at)(jnp.array([0, 1, -1], s0.dtype)))
