"""What the dynamics of an option tell its Greeks."""

from typing import NamedTuple

import jax


class Steps(NamedTuple):
    """A path whose log return from each date to the next is mean + deviation * normal.

    The normals are standard, and independent of each other and of the other fields. `weight` has
    mean 1, and carries the likelihood ratio of any draws that have no derivative.

    With several assets, arrays have shape (assets, dates). A step's normals are then correlated by
    its matrix in `mixing`, of shape (dates, assets, assets), or by the only one.
    """

    mean: jax.Array
    deviation: jax.Array
    normal: jax.Array
    weight: jax.Array
    mixing: jax.Array | None = None
