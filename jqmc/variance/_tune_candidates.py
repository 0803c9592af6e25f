"""The integrands that `tune` tries, from a survey of the one that it is given."""

import math

import numpy as np
from scipy.special import ndtri

from jqmc.randomize._methods import owen
from jqmc.variance._tune_directions import (
    Survey,
    fitted_directions,
    gradient_directions,
    total_effects,
)
from jqmc.variance._tune_pilot import Candidate, Pilot, refuse_unless_finite
from jqmc.variance._tune_plan import (
    FARTHEST,
    LARGEST_WEIGHT,
    Plan,
    largest_normal,
    leading_column,
    least_scale,
    rotation_to,
)

_MOST_OUTPUTS = 16  # that guide the directions; all of them judge the candidates
_FEW_HITS = 1 / 64  # of the points
_SURVEY_SCALE = 2.5
_ENOUGH_MASS = 1 / 32  # the effective share of a survey's points
_MOST_APPROACHES = 3
_LARGEST_SHIFT = 7.0
_SECOND_SCALE = 1.25


def propose(pilot: Pilot) -> list[Candidate]:
    """Rotations, each with several ways to move its leading normals, and a new order.

    The list is empty if `f` was constant wherever it was tried.
    """
    surveyor = _Surveyor(pilot)
    rough = surveyor.explore()
    if rough is None:
        return []
    survey, trend = surveyor.follow(rough)
    picked = surveyor.pick(survey)
    few = len(picked.x) // 2
    effects = total_effects(
        surveyor.values, picked.x[:few], 2 * picked.weight[:few], surveyor.normals(few)
    )
    ranking = np.argsort(-effects, kind="stable")
    bases = {"reordered": np.eye(pilot.dim)[:, ranking]}
    if pilot.dim > 1:
        found = gradient_directions(surveyor.values, picked, effects)
        found["trend"] = trend
        bases |= {f"rotated along its {name}": basis for name, basis in found.items()}
    in_order = bool((ranking == np.arange(pilot.dim)).all())
    candidates = [] if in_order else [Candidate("reordered", order=np.argsort(ranking))]
    for method, directions in bases.items():
        left, right = rotation_to(directions)
        t = survey.x @ leading_column(left, right)
        centre = float(survey.mass @ t)
        moves = _moves(centre, float(np.sqrt(survey.mass @ (t - centre) ** 2)), pilot.dim)
        if method == "reordered":
            method, moves = "reweighted" if in_order else "reordered and reweighted", moves[1:]
        candidates += [
            Candidate(method, plan=Plan(*move, left, right, surveyor.within_uniforms))
            for move in moves
        ]
    return candidates


def _moves(centre: float, spread: float, dim: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Shifts and scales of the two leading normals, given where the mass lies along the first."""
    moves = [(0.0, 1.0, 1.0), (0.0, 1.25, 1.0), (0.0, 1.6, 1.0), (0.0, 1.5, _SECOND_SCALE)]
    if spread > 2:  # in both tails
        moves.append((0.0, round(min(math.hypot(centre, spread), _LARGEST_SHIFT), 1), 1.0))
    if abs(centre) > 0.25:
        shift = round(min(max(centre, -_LARGEST_SHIFT), _LARGEST_SHIFT), 2)
        least = least_scale(shift, LARGEST_WEIGHT / _SECOND_SCALE)
        moves += [
            (shift, least, 1.0),
            (shift, least + 0.3, 1.0),
            (shift, least + 0.15, _SECOND_SCALE),
        ]
    return [(np.array([shift, 0.0])[:dim], np.array(scales)[:dim]) for shift, *scales in moves]


class _Surveyor:
    """Samples of `f` as a function of normals, for those outputs that vary."""

    def __init__(self, pilot: Pilot) -> None:
        self.pilot = pilot
        self.entries, self.spread = np.arange(len(pilot.median)), np.ones(len(pilot.median))
        # A model that maps its normals back to uniforms, say, fails beyond their range.
        far = np.clip(self.normals(4 * pilot.dim + 64), -3, 3)
        turn = np.arange(len(far))
        far[turn, turn // 2 % pilot.dim] = FARTHEST * (-1) ** turn
        self.within_uniforms = not np.isfinite(pilot.on_normals(far)).all()
        self.limit = largest_normal(self.within_uniforms, pilot.dtype)

    def normals(self, count: int) -> np.ndarray:
        return self.pilot.rng.standard_normal((count, self.pilot.dim))

    def values(self, x: np.ndarray) -> np.ndarray:
        x, size = np.clip(x, -self.limit, self.limit), self.pilot.block
        blocks = (self.pilot.on_normals(x[i : i + size]) for i in range(0, len(x), size))
        return np.concatenate([block[:, self.entries] for block in blocks]) / self.spread

    def explore(self) -> Survey | None:
        """A first sample, as wide as it takes to see `f` leave its median. It has no weights."""
        blocks = list(self.pilot.net(owen))
        z, found = ndtri(np.concatenate(blocks, dtype=float)), None
        for scale in (1, 2, 3, 5):
            y = self.values(scale * z)
            if scale == 1 and not np.isfinite(y).all():
                for u in blocks:
                    refuse_unless_finite(self.pilot.on_uniforms(u), u)
            y = np.nan_to_num(y, posinf=0, neginf=0)
            # Going through uniforms and back may round a constant differently.
            hits = (np.abs(y) > 16 * self.pilot.resolution).mean(axis=0)
            if hits.any():
                found = scale * z, y, np.flatnonzero(hits)
            if hits.max() >= _FEW_HITS:
                break
        if found is None:
            return None
        x, y, varying = found
        self.entries = varying[:: -(-len(varying) // _MOST_OUTPUTS)]
        self.spread = np.ones(len(self.entries))
        return self._scaled(x, np.ones(len(x)), y[:, self.entries])

    def follow(self, rough: Survey) -> tuple[Survey, np.ndarray]:
        """A weighted sample that reaches far along the trend, and the directions fitted to it."""
        first = fitted_directions(rough)[:, 0]
        survey = self._along(first, 0, _SURVEY_SCALE) or rough
        trend = fitted_directions(survey, first)
        for _ in range(_MOST_APPROACHES):
            if (survey.mass**2).sum() * len(survey.x) * _ENOUGH_MASS < 1:
                break
            # A few points carry the mean. Sample around them, and fit with no regard to weights.
            distance = np.sqrt(survey.mass @ (survey.x @ trend[:, 0]) ** 2)
            survey = self._along(trend[:, 0], distance, 1) or survey
            trend = fitted_directions(survey._replace(weight=np.ones(len(survey.x))), trend[:, 0])
        return survey, trend

    def _along(self, direction: np.ndarray, distance: float, scale: float) -> Survey | None:
        """A sample that is ±`distance` + `scale` z along one direction; None if it sees nothing."""
        z = ndtri(np.concatenate(list(self.pilot.net(owen)), dtype=float))
        t = scale * (z @ direction) + self.pilot.rng.choice([-distance, distance], len(z))
        x = z + np.outer(t - z @ direction, direction)
        proposal = np.logaddexp(*(-(((t - c) / scale) ** 2) / 2 for c in (-distance, distance)))
        weight = 2 * scale * np.exp(-(t**2) / 2 - proposal)
        return self._scaled(x, weight, np.nan_to_num(self.values(x), posinf=0, neginf=0))

    def _scaled(self, x: np.ndarray, weight: np.ndarray, y: np.ndarray) -> Survey | None:
        """Measure each output by its own spread from now on, so that units do not count."""
        spread = np.sqrt(weight @ y**2 / weight.sum())
        if not spread.any() or not np.isfinite(spread).all():
            return None
        spread = np.where(spread > 0, spread, 1)
        self.spread = self.spread * spread
        return Survey(x, weight, y / spread)

    def pick(self, survey: Survey) -> Survey:
        """A few points for differences, half of them from where `f` is large."""
        count = min(max(8 * self.pilot.n // self.pilot.dim, 16), self.pilot.n // 8)
        plain = survey.weight / survey.weight.sum()
        chance = (plain + survey.mass) / 2
        rows = self.pilot.rng.choice(len(chance), count, p=chance)
        return Survey(survey.x[rows], plain[rows] / chance[rows] / count, survey.y[rows])
