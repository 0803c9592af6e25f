"""Latin hypercubes of strength 1 or 2. Those of strength 2 rest on an orthogonal array."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import check_int
from jqmc._pytree import pytree
from jqmc.pointsets._arithmetic import add_modulo, below, column
from jqmc.pointsets._base import MAX_DIM, PointSet
from jqmc.pointsets._fields import field_product, field_sum, prime_power
from jqmc.pointsets._strata import MAX_CELLS, LatinHypercube, Shuffle
from jqmc.pointsets._words import Words, threefry

_MAX_LEVELS = 46337  # the largest prime power whose square is at most MAX_CELLS


def latin_hypercube(dim: int, n: int, *, strength: int = 1) -> PointSet:
    """A Latin hypercube: n points, of which one falls in each of the n slices of every axis.

    The slices are matched by keyed shuffles, so any block can be made on its own. Use all n
    points. There are no points without a key: use `sample` or `estimate`.

    Args:
        dim: The number of coordinates, at most 2^24.
        n: The number of points, at most 2^31.
        strength: With 2, every pair of axes also has one point in each cell of a q × q grid
            (Tang, 1993), which removes most of the variance that comes from pairs of
            coordinates. It needs n = q² for a prime or a power of a prime q, and dim ≤ q + 1.

    Examples:
        >>> import jax, jqmc
        >>> u = jqmc.sample(jax.random.key(0), jqmc.latin_hypercube(2, 4))
        >>> sorted(int(4 * x) for x in u[:, 1])
        [0, 1, 2, 3]
        >>> u = jqmc.sample(jax.random.key(0), jqmc.latin_hypercube(3, 4, strength=2))
        >>> sorted((2 * u[:, 1:]).astype(int).tolist())
        [[0, 0], [0, 1], [1, 0], [1, 1]]
    """
    dim, n = check_int("dim", dim, high=MAX_DIM), check_int("n", n, high=MAX_CELLS)
    if check_int("strength", strength, high=2) == 1:
        return LatinHypercube(None, None, dim, n)
    _check_orthogonal(check_int("dim", dim, high=_MAX_LEVELS + 1), n)
    return OrthogonalHypercube(None, None, dim, n)


def _check_orthogonal(dim: int, n: int) -> None:
    root, fewest = math.isqrt(n), dim - 1
    if root**2 == n and root >= fewest and prime_power(root):
        return
    sides = range(root, fewest - 1, -1), range(max(root + 1, fewest), _MAX_LEVELS + 1)
    nearest = (next(filter(prime_power, side), None) for side in sides)
    raise ValueError(
        "strength=2 needs n = q² for a prime or a power of a prime q, and dim ≤ q + 1; "
        f"got n={n} and dim={dim}. Use {' or '.join(f'n={q * q}' for q in nearest if q)}."
    )


class ArrayShuffles(NamedTuple):
    """The keys that turn an orthogonal array into a random Latin hypercube."""

    rows: Shuffle  # one, of the n points. Without it two such sets would share their strata
    digits: Shuffle  # 2 dim, of q values: each axis's levels, then its places within a level
    seed: Words  # two scalars, which turn the places of each level on their own


@pytree
class OrthogonalHypercube(LatinHypercube):
    """Point (a, b) of the plane over a field of q elements has the levels a, b, and a + c b for
    each nonzero c. Any two levels determine the point. A level is a run of q slices, and the q
    points that share it take one each.
    """

    @property
    def levels(self) -> int:
        return math.isqrt(self.n)

    def _slices(self, shuffle: ArrayShuffles, index: jax.Array) -> jax.Array:
        q = np.uint32(self.levels)
        row = shuffle.rows.apply(index, self.n)
        a, b = row // q, row % q
        axis = column(jnp.arange(self.dim, dtype=jnp.uint32))
        mixed = field_sum(a, field_product(b, axis - 2, self.levels), self.levels)
        level = jnp.where(axis == 0, a, jnp.where(axis == 1, b, mixed))
        place = jnp.where(axis == 0, b, a)
        digits = shuffle.digits.apply(jnp.concatenate([level, place]), self.levels)
        level, place = digits[: self.dim], digits[self.dim :]
        # Any two points now lie as they would if each level had a shuffle of its own.
        turn = below(threefry(shuffle.seed, Words(axis, level)), q)
        return level * q + add_modulo(place, turn, q)
