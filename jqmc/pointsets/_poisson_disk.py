"""Poisson disk samples, by throwing darts at the boxes that may still have room for a point.

Darts are uniform on what is left, so the law is that of plain dart throwing, carried to its end.
The boxes are halved whenever most darts miss, and dropped once a single ball covers them.
"""

import math
import numbers
from typing import Any

import jax
import numpy as np

from jqmc._checks import check_int, is_traced
from jqmc.pointsets._parameters import host_generator

_MAX_DIM = 32
_FEW_HITS = 0.1  # the share of darts below which the boxes are halved
_BOXES_AT_LEAST, _BOXES_AT_MOST = 2**13, 2**22
_LAST_THROWS = 4  # once there are too many boxes to halve
_NARROWEST = 2.0**-48
_BATCH = 2**16


def poisson_disk(
    key: jax.Array, dim: int, radius: float, *, periodic: bool = False, max_n: int | None = None
) -> np.ndarray:
    """Random points in the unit cube, no two closer than `radius`, until no more fit.

    In up to three dimensions every place in the cube ends up within `radius` of a point; in more,
    small gaps may remain. The search runs on the host, so call it outside `jit`.

    The points are a design, not uniform draws: they crowd towards the faces, and their number is
    random. To estimate with them, use `from_points`.

    Args:
        key: A PRNG key, typed or legacy.
        dim: The number of coordinates, at most 32.
        radius: The least Euclidean distance between two points. One that gives more than
            2^(22 - dim) points is refused; from 9 dimensions on, the limit is 2^13.
        periodic: Whether distances wrap round the faces, so that a shift modulo 1 keeps them.
        max_n: Stop at this many points. The first points are spread over the whole cube.

    Returns:
        A NumPy float64 array of shape (n, dim), strictly inside the cube.

    Examples:
        >>> import jax, jqmc
        >>> from scipy.spatial.distance import pdist
        >>> x = jqmc.poisson_disk(jax.random.key(0), 2, 0.1)
        >>> 60 < len(x) < 90, bool(pdist(x).min() >= 0.1)
        (True, True)
    """
    rng, dim = host_generator(key), check_int("dim", dim, high=_MAX_DIM)
    radius, limit = _check_radius(radius), 2 ** max(13, 22 - dim)
    wanted = limit + 1 if max_n is None else min(check_int("max_n", max_n), limit + 1)
    # The balls round the points cover the cube, so there are at least 1 / volume of them.
    log_volume = dim * math.log(radius * math.sqrt(math.pi)) - math.lgamma(dim / 2 + 1)
    if wanted <= limit or -log_volume <= math.log(limit):
        points = _throw(rng, _Disks(dim, radius, bool(periodic)), wanted)
        if len(points) <= limit:
            return points
    raise ValueError(
        f"radius={radius} leaves room for more than {limit} points, the limit for dim={dim}. "
        "Use a larger radius, or a max_n within the limit."
    )


def _check_radius(radius: Any) -> float:
    if is_traced(radius):
        raise TypeError("radius must be known at trace time, but is traced. Pass a Python float.")
    value = np.asarray(radius)
    if value.shape or value.dtype == bool or not isinstance(value.item(), numbers.Real):
        raise TypeError(f"radius must be one real number, got {radius!r}.")
    if not 0 < value < math.inf:
        raise ValueError(f"radius must be positive and finite, got {radius}.")
    return float(value)


class _Disks:
    """The points so far, and the balls round them."""

    def __init__(self, dim: int, radius: float, periodic: bool) -> None:
        self.dim, self.periodic = dim, periodic
        self.radius = min(radius, dim + 1.0)  # as good as any larger, whose square may overflow
        self.points = np.empty((0, dim))
        self.tree = self._tree(self.points)

    def _tree(self, points: np.ndarray) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(points, balanced_tree=False, boxsize=1.0 if self.periodic else None)

    def are_free(self, darts: np.ndarray) -> np.ndarray:
        return np.isinf(self.tree.query(darts, distance_upper_bound=self.radius)[0])

    def add(self, darts: np.ndarray) -> None:
        """Take free darts in turn, leaving out each that lies too close to one already taken."""
        earlier, later = self._tree(darts).query_pairs(self.radius, output_type="ndarray").T
        taken = np.ones(len(darts), bool)
        while len(earlier):
            waiting = np.zeros(len(darts), bool)
            waiting[later] = True
            taken[later[~waiting[earlier]]] = False
            undecided = taken[earlier] & taken[later]
            earlier, later = earlier[undecided], later[undecided]
        self.points = np.concatenate([self.points, darts[taken]])
        self.tree = self._tree(self.points)

    def cover(self, centres: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Whether each box lies in the ball round the point that is nearest to its centre."""
        nearest = self.tree.query(centres, distance_upper_bound=self.radius)[1]
        gaps = np.abs(centres - self.points.take(nearest, axis=0, mode="clip"))
        if self.periodic:
            gaps = np.minimum(gaps, 1 - gaps)
        return ((gaps + sides / 2) ** 2).sum(axis=1) < self.radius**2


def _throw(rng: np.random.Generator, disks: _Disks, wanted: int) -> np.ndarray:
    """Add points until there are `wanted`, or no room is found."""
    centres, sides = np.full((1, disks.dim), 0.5), np.ones(disks.dim)
    # In many dimensions no ball covers a box, and more boxes would only cost more darts.
    throws_left, boxes_per_point = _LAST_THROWS, 64 if disks.dim <= 8 else 8
    while len(centres) and throws_left and sides.max() > _NARROWEST:
        # More darts than this would mostly collide with each other.
        room = max(32, len(disks.points) // 2)
        thrown = max(room, len(centres) // 2)
        boxes = np.sort(rng.integers(len(centres), size=thrown))  # neighbours are found faster
        free = []
        for start in range(0, thrown, _BATCH):
            darts = centres[boxes[start : start + _BATCH]]
            darts = np.clip(darts + (rng.random(darts.shape) - 0.5) * sides, 2.0**-53, 1 - 2.0**-53)
            free.append(darts[disks.are_free(darts)])
        hits = rng.permutation(np.concatenate(free))
        if len(hits):
            disks.add(hits[:room])
        if len(disks.points) >= wanted:
            break
        if len(hits) > _FEW_HITS * thrown:
            continue
        most = np.clip(boxes_per_point * len(disks.points), _BOXES_AT_LEAST, _BOXES_AT_MOST)
        if len(centres) <= most:
            centres, sides = _halved(centres, sides)
        else:
            throws_left -= 1
        if np.linalg.norm(sides) < 2 * disks.radius:
            parts = np.split(centres, range(_BATCH, len(centres), _BATCH))
            centres = np.concatenate([part[~disks.cover(part, sides)] for part in parts])
    return disks.points[:wanted]


def _halved(centres: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The boxes cut across their longest side."""
    step = np.where(np.arange(len(sides)) == sides.argmax(), sides / 4, 0)
    halves = np.stack([centres - step, centres + step], axis=1)
    return halves.reshape(-1, len(sides)), sides - 2 * step
