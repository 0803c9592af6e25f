"""Randomized points in one call."""

import jax
from jax.typing import ArrayLike, DTypeLike

from jqmc._checks import check_key
from jqmc._keys import as_threefry
from jqmc.pointsets._base import PointSet
from jqmc.pointsets._points import check_request, read_block
from jqmc.randomize._default import Randomization, check_randomization


def sample(
    key: jax.Array,
    ps: PointSet,
    n: int | None = None,
    *,
    start: ArrayLike = 0,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """Randomized points of shape (n, dim): `points(randomize(key, ps), n, start=start)`.

    Each point is uniform and lies strictly inside the unit cube. Float64 points carry 52 random
    bits; the float32 points for the same key are those points rounded to 23 bits.

    Args:
        key: A PRNG key, typed or legacy.
        ps: The point set.
        n: The number of points. For a set of one size it defaults to all from `start` on.
        start: The index of the first point; see `points`.
        randomize: A function from `jqmc.randomize`; by default the one that suits the set best.
        dtype: float32 or float64; by default JAX's default float.

    Examples:
        >>> import jax, jqmc
        >>> u = jqmc.sample(jax.random.key(0), jqmc.sobol(3), 8)
        >>> u.shape, (u < 0.5).sum(axis=0).tolist()
        ((8, 3), [4, 4, 4])
    """
    key = as_threefry(check_key(key))
    start, request = check_request(ps, n, start, dtype)
    return read_block(ps, start, check_randomization(randomize), key, request=request)
