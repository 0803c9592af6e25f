"""The search for a Korobov multiplier."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike
from tqdm.auto import tqdm

from jqmc import pointsets
from jqmc._checks import check_int
from jqmc.construct._orbits import MAX_DIM, MAX_POINTS, NOISE, lattice_kernel
from jqmc.construct._weights import Projections, Weights, search_weights
from jqmc.pointsets._base import PointSet
from jqmc.pointsets._parameters import check_integers

_MAX_EXHAUSTIVE = 2**17
_BATCH_VALUES = 2**14


def korobov(
    dim: int,
    n: int,
    *,
    weights: ArrayLike,
    order_weights: ArrayLike | None = None,
    candidates: ArrayLike | Sequence[int] | None = None,
    progress: bool = False,
) -> PointSet:
    """Search for the multiplier a whose lattice (1, a, a², ...) mod n has the smallest P_2.

    Each candidate takes time dim n, on the host and in float64. Ties go to the smallest. For a
    prime or a power of two, `lattice` is much faster and usually better.

    Args:
        dim: The number of coordinates, at most 2^20.
        n: Any number of points, at most 2^17, or 2^26 if `candidates` is given.
        weights: As in `lattice`.
        order_weights: As in `lattice`.
        candidates: The multipliers to try, from 1 to n - 1; by default all. Those that share a
            factor with n are left out.
        progress: Whether to show a progress bar.

    Returns:
        A lattice of n points. The multiplier is `vector[1]`.

    Examples:
        >>> import jqmc
        >>> jqmc.construct.korobov(2, 144, weights=1.0).vector.tolist()
        [1, 55]
    """
    dim, n = check_int("dim", dim, high=MAX_DIM), check_int("n", n, 2, MAX_POINTS)
    if candidates is not None:
        multipliers = np.unique(check_integers("candidates", candidates, 1, n - 1))
    elif n <= _MAX_EXHAUSTIVE:
        multipliers = np.arange(1, n // 2 + 1)  # n - a gives the mirror image
    else:
        raise ValueError(
            f"n={n} is too large to try every multiplier; the limit is {_MAX_EXHAUSTIVE}. "
            "Pass some as candidates, or use jqmc.construct.lattice."
        )
    multipliers = multipliers[np.gcd(multipliers, n) == 1]
    if not multipliers.size:
        raise ValueError(f"candidates must include one with no factor in common with n={n}.")
    checked = search_weights(dim, n, weights, order_weights)
    batch = max(1, _BATCH_VALUES // n)
    merits, noise = np.empty((2, len(multipliers)))
    kernel = lattice_kernel(np.arange(n // 2 + 1), n)
    with tqdm(total=len(multipliers), unit="multiplier", disable=not progress) as bar:
        for start in range(0, len(multipliers), batch):
            part = slice(start, start + batch)
            merits[part], noise[part] = _merits(multipliers[part], n, kernel, checked)
            bar.update(len(merits[part]))
    tied = merits <= merits.min() + noise[np.argmin(merits)]
    return pointsets.korobov(dim, n, multipliers[tied][0])


def _merits(
    multipliers: np.ndarray, n: int, kernel: np.ndarray, weights: Weights
) -> tuple[np.ndarray, np.ndarray]:
    """n P_2 / 2 for each multiplier, less what is the same for all, and the rounding in it."""
    # The next coordinate of point k is the present one of point a k, or of its mirror image.
    products = multipliers[:, None] * np.arange(len(kernel)) % n
    source = np.minimum(products, n - products) + len(kernel) * np.arange(len(multipliers))[:, None]
    values = np.tile(kernel, (len(multipliers), 1))
    projections = Projections(weights, values.shape)
    # Single coordinates are the same for all, and with small weights would swamp the rest.
    terms = np.zeros(values.shape)
    for weight in weights.product:
        terms += weight * values * projections.interactions()
        projections.add(values)
        values = values.take(source)
    terms = terms[:, 1 : (n + 1) // 2]
    return terms.sum(axis=1), NOISE * np.sqrt(n) * np.abs(terms).sum(axis=1) / n
