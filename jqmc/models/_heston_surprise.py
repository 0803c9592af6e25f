"""The random factor by which Heston's variance misses its conditional mean over a step.

It has mean 1 and a given variance ψ, and is a multiple of (b + z)² for a normal z, as in Andersen's
quadratic-exponential scheme. No such square has ψ > 2. A switch to another law would make paths
jump as the parameters move, so from ψ = 1 on the square shares its probability with an atom at 0,
which grows out of z = -b. The factor then has a continuous derivative in z and in ψ.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jqmc import dist


class Surprise(NamedTuple):
    """A factor that is 0 with probability `atom`, and otherwise (centre + width z)² / `alive`.

    `spread` is √ψ. Where ψ is known to be at most 1, `atom` is None.
    """

    spread: jax.Array
    atom: jax.Array | None
    alive: jax.Array
    centre: jax.Array
    width_per_spread: jax.Array

    @property
    def width(self) -> jax.Array:
        return self.width_per_spread * self.spread

    def factor(self, z: jax.Array, dead: jax.Array | None) -> jax.Array:
        square = (self.centre + self.width * z) ** 2
        return square if dead is None else jnp.where(dead, 0, square / self.alive)

    def skip_atom(self, z: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """The square's normal, and whether the standard normal `z` falls on the atom instead."""
        if self.atom is None:
            return z, None
        side = jnp.where(self.centre + self.width * z > 0, 1, -1).astype(z.dtype)
        tail = lax.erfc(side * z * math.sqrt(0.5)) / 2
        # Where there is an atom, b < 1.6: it holds whatever the upper bound cuts off.
        outer = -side * dist.normal(jnp.clip(tail / self.alive, 1e-18, 0.99))
        dead = (self.atom > 0) & (side * (self.centre + self.width * outer) <= 0)
        return jnp.where(self.atom > 0, outer, z), dead

    def tilt(self, slope: jax.Array, z: jax.Array, dead: jax.Array | None) -> jax.Array:
        """slope * factor / spread, less the constant that gives its exponential the mean 1.

        That mean is finite for slope * spread ≤ 1. Nothing cancels as the spread vanishes.
        """
        slope = slope / self.alive
        linear = 2 * slope * self.width_per_spread * self.centre
        square = slope * self.width_per_spread * self.width
        cumulant = linear**2 / (2 - 4 * square) - jnp.log1p(-2 * square) / 2
        tilted = (linear + square * z) * z - cumulant
        if self.atom is None or dead is None:
            return tilted
        level = slope * self.centre**2 / jnp.maximum(self.spread, 0.5)
        lead = jnp.where(self.atom > 0, level + cumulant, 0)  # of the square over the atom
        return jnp.where(dead, 0, tilted + lead) - jnp.log1p(self.alive * jnp.expm1(lead))


def mild_surprise(spread: jax.Array) -> Surprise:
    """`any_surprise`, for a spread of at most 1."""
    return _matched(spread, None, 1 + 0 * spread, jnp.minimum(spread**2, 1.5), 1.0)


def any_surprise(spread: jax.Array) -> Surprise:
    # The square's own relative variance follows ψ up to 1, and levels off smoothly at 1.5.
    psi = spread**2
    excess = jnp.where(psi > 2, psi - 1.5, jnp.clip(psi - 1, 0, 1) ** 2 / 2)
    own = jnp.where(psi > 2, 1.5, psi - excess)
    part = jnp.where(psi > 1, own / jnp.maximum(psi, 0.5), 1)
    return _matched(spread, excess / (1 + psi), (1 + own) / (1 + psi), own, part)


def _matched(
    spread: jax.Array, atom: jax.Array | None, alive: jax.Array, own: jax.Array, part: ArrayLike
) -> Surprise:
    """With a square of mean 1 and variance `own`, which is `part` of spread²."""
    root = jnp.sqrt(1 - own / 2)
    return Surprise(spread, atom, alive, jnp.sqrt(root), jnp.sqrt(part / (2 + 2 * root)))


def draw_with_score(
    surprise: Surprise, size: jax.Array, z: jax.Array, share: jax.Array
) -> tuple[jax.Array, jax.Array | None, jax.Array]:
    """`skip_atom`, and a likelihood ratio of value 1 that takes over a `share` of its derivative.

    At share 0 the draw moves with the parameters. At share 1, size * factor stays where it is.
    First and second derivatives are unbiased at any share that is fixed before the draw.
    """
    assert surprise.atom is not None
    fixed, scored = lax.stop_gradient, share > 0
    moves = surprise.atom - fixed(surprise.atom), surprise.alive - fixed(surprise.alive)
    kept = 1 + share * moves[1] / fixed(surprise.alive)
    z, dead = surprise._replace(alive=surprise.alive / kept).skip_atom(z)
    assert dead is not None

    # The root of size * factor is normal, and z shifts and stretches to hold it in place.
    root = jnp.sqrt(jnp.where(scored, size, 1) / surprise.alive)
    mean, deviation = root * surprise.centre, root * jnp.where(scored, surprise.width, 1)
    z = jnp.where(dead, fixed(-mean / deviation), z)
    stretch = share * (fixed(deviation) - deviation) / deviation
    shift = stretch * z + share * (fixed(mean) - mean) / deviation
    ratio = (1 + stretch) * jnp.exp(-shift * (z + shift / 2))

    # The atom has the rest of the mass, which counts the square's weight where the two meet.
    gained = share * moves[0] + (1 - share) * moves[1] * (ratio - 1)
    on_atom = 1 + gained / fixed(jnp.where(dead, surprise.atom, 1))
    return z + shift, dead, jnp.where(dead, on_atom, kept * ratio)
