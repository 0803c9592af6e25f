"""Finding, from values alone, the directions in which an integrand of normals varies.

No derivative is asked of the integrand, so black boxes, while loops and NaN gradients need no care.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_STEP = 2.0**-6
_BINS = 64
_REFINEMENTS = 8
_CURVED_DIRECTIONS = 32
_ROWS_FOR_AN_AXIS = 6

Values = Callable[[np.ndarray], np.ndarray]  # from rows of normals to rows of outputs


class Survey(NamedTuple):
    """Rows of normals `x`, their weights, and the outputs `y`, each scaled to variance 1."""

    x: np.ndarray
    weight: np.ndarray
    y: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        """Each point's share of E|y|: the density that importance sampling would want."""
        mass = self.weight * np.abs(self.y).mean(axis=1)
        return mass / mass.sum()


def total_effects(
    values: Values, x: np.ndarray, weight: np.ndarray, other: np.ndarray
) -> np.ndarray:
    """The mean square change when one coordinate is taken from `other`. It sees jumps too."""
    changes = _changes(values, x, other)
    return np.einsum("m,mde->d", weight, changes**2) / 2


def gradient_directions(
    values: Values, survey: Survey, effects: np.ndarray
) -> dict[str, np.ndarray]:
    """Bases from difference quotients, by name; none if `f` is flat between its jumps.

    The directions are columns, the most important first. Coordinates on which `f` does not depend
    smoothly stay unmixed, and are ranked among the others by their total `effects`.
    """
    x, weight, y = survey
    ahead = _changes(values, x, x + _STEP) / _STEP
    behind = _changes(values, x, x - _STEP) / -_STEP
    # A step across a jump or through noise gives a huge quotient on one side.
    agree = np.abs(ahead - behind) <= np.abs(ahead + behind) / 2
    gradients = np.where(agree, ahead + behind, 0) / 2
    smooth = (gradients != 0).sum(axis=(0, 2)) > (~agree).sum(axis=(0, 2))
    if smooth.sum() < 2:
        return {}
    # From here on a row is one output at one point, where its gradient is not zero.
    gradients = gradients[:, smooth].swapaxes(1, 2)
    lengths = np.linalg.norm(gradients, axis=2)
    rows = np.nonzero(lengths > 0)
    gradients, lengths, x, weight = gradients[rows], lengths[rows], x[rows[0]], weight[rows[0]]
    strengths, principal = _principal(gradients, weight)
    importance = effects.copy()
    importance[smooth] = strengths

    def among_all(directions: np.ndarray) -> np.ndarray:
        basis = np.eye(len(effects))
        basis[np.ix_(smooth, smooth)] = directions
        return basis[:, np.argsort(-importance, kind="stable")]

    # A payoff's kink is where it leaves its median. |y| / |∇y| is the distance from there.
    near = weight * np.exp(-np.abs(y[rows]) / lengths)
    curved = _level_set_axes(x[:, smooth], gradients / lengths[:, None], near)
    return {"gradients": among_all(principal), "curvature": among_all(curved)}


def _principal(rows: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of E[g gᵀ], the largest first."""
    strengths, directions = np.linalg.eigh(rows.T @ (weight[:, None] * rows))
    return strengths[::-1], directions[:, ::-1]


def _level_set_axes(x: np.ndarray, unit_gradients: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The usual normal θ of a level set, then the axes of its curvature.

    If f is a function of θ·x + xᵀHx / 2, these are the eigenvectors of H, and along them that sum
    has no cross terms. E[∇f ∇fᵀ] shows only H², which cannot tell an eigenvalue from its negative.
    Noise that is scaled by other noise, as under stochastic volatility, gives just such pairs.
    """
    basis = _principal(unit_gradients, weight)[1].copy()
    count = min(len(basis), 1 + len(x) // _ROWS_FOR_AN_AXIS)
    x, slopes = x @ basis[:, :count], unit_gradients @ basis[:, :count]
    root = np.sqrt(weight)[:, None]
    design = np.column_stack([x, np.ones(len(x))]) * slopes[:, :1]
    hessian = np.linalg.lstsq(design * root, slopes[:, 1:] * root, rcond=None)[0][1:count]
    strengths, axes = np.linalg.eigh(hessian + hessian.T)
    basis[:, 1:count] = basis[:, 1:count] @ axes[:, np.argsort(-np.abs(strengths), kind="stable")]
    return basis


def _changes(values: Values, x: np.ndarray, other: np.ndarray) -> np.ndarray:
    """f(x with coordinate j from other) - f(x), with axes (point, j, output); 0 if not finite."""
    dim, parts = x.shape[1], []
    count = max(1, 2**22 // dim**2)
    for start in range(0, len(x), count):
        here, there = x[start : start + count, None], other[start : start + count, None]
        rows = np.where(np.eye(dim + 1, dim, dtype=bool), there, here)
        y = values(rows.reshape(-1, dim)).reshape(len(rows), dim + 1, -1)
        parts.append(y[:, :-1] - y[:, -1:])
    return np.nan_to_num(np.concatenate(parts), posinf=0, neginf=0)


def fitted_directions(survey: Survey, start: np.ndarray | None = None) -> np.ndarray:
    """The direction θ for which y is closest to a function of θ·x, then those of curvature.

    The search begins from the linear trend, from the strongest curvature, or from `start`.
    """
    x, weight = survey.x, survey.weight / survey.weight.sum()
    centred = survey.y - weight @ survey.y
    trends, _, mixes = np.linalg.svd(x.T @ (weight[:, None] * centred), full_matrices=False)
    y = centred @ mixes[0]
    starts = [trends[:, 0], _curvatures(x, weight * y)[:, 0] if start is None else start]
    best = min((_fit(x, weight, y, each) for each in starts), key=lambda fit: fit.error)
    for _ in range(_REFINEMENTS):
        # Gauss-Newton, in which the other coordinates count as independent standard normals.
        step = x.T @ (weight * best.residual * best.slope) / (weight @ best.slope**2 + 1e-300)
        step -= best.direction * (best.direction @ step)
        trials = (_fit(x, weight, y, best.direction + size * step) for size in (1, 0.3))
        better = next((fit for fit in trials if fit.error < best.error), None)
        if better is None:
            break
        best = better
    across = x - np.outer(x @ best.direction, best.direction)
    curved = _curvatures(across, weight * best.residual)[:, : x.shape[1] - 1]
    return np.column_stack([best.direction, curved[:, :_CURVED_DIRECTIONS]])


class _Fit(NamedTuple):
    direction: np.ndarray
    residual: np.ndarray
    slope: np.ndarray
    error: float


def _fit(x: np.ndarray, weight: np.ndarray, y: np.ndarray, direction: np.ndarray) -> _Fit:
    """A broken line through the means of y in bins along the direction."""
    direction = direction / np.linalg.norm(direction)
    t = x @ direction
    count = min(_BINS, len(t) // 32)
    bins = np.minimum((t - t.min()) / np.ptp(t) * count, count - 1).astype(int)
    total = np.bincount(bins, weight)
    knots, levels = (np.bincount(bins, weight * v)[total > 0] / total[total > 0] for v in (t, y))
    residual = y - np.interp(t, knots, levels)
    slope = np.interp(t, knots, np.gradient(levels, knots))
    return _Fit(direction, residual, slope, float(weight @ residual**2))


def _curvatures(x: np.ndarray, signed_weight: np.ndarray) -> np.ndarray:
    """The eigenvectors of E[y x xᵀ], for y of mean 0. By Stein's identity that is E[∇²y]."""
    strengths, directions = np.linalg.eigh(x.T @ (signed_weight[:, None] * x))
    return directions[:, np.argsort(-np.abs(strengths), kind="stable")]
