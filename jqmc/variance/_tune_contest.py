"""Measuring the candidates of `tune`, and choosing one in a way that noise does not fool.

The measurements use Owen's scramble. It has the variance of the default linear scramble, but errors
close to normal, where a few linear scrambles can miss the variance by orders of magnitude.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jqmc.randomize._methods import linear_scramble, owen
from jqmc.variance._tune_pilot import PARTS, Candidate, Measurement, Pilot

AS_IT_IS = Candidate("f as it is")
_ROUNDS = ((8, 4), (4, 4), (2, 8))  # candidates that go on, and further nets for each
_REPLICATES = 16
_LEAST_GAIN = 2.0  # a smaller one could be chance
_BIAS_OVER_MOVE = 4.0  # a heavy tail holds several times what one more float cuts off


class Verdict(NamedTuple):
    candidate: Candidate
    gain: float = 1.0


def untuned(reason: str) -> Verdict:
    return Verdict(Candidate(f"{AS_IT_IS.method}; {reason}"))


class Contest:
    """Candidates against `f` as it is. `cost` gives one's work for a point, over that of `f`."""

    def __init__(self, pilot: Pilot, cost: Callable[[Candidate], float]) -> None:
        self.pilot, self.cost = pilot, cost
        self.square = np.zeros_like(pilot.median)  # the mean square of f is at least this

    def run(self, candidates: list[Candidate]) -> Verdict:
        if not candidates:
            return untuned("it was constant at every pilot point")
        measured = self.pilot.measure([AS_IT_IS, *candidates], 1)
        scores = self._scores(candidates, measured, self.pilot.n // PARTS)
        # A gain shows less on these smaller nets, so a near miss goes on.
        field = [candidates[i] for i in np.argsort(scores, kind="stable") if scores[i] <= 2]
        reason = "nothing else proved twice as good"
        while field and (verdict := self._confirmed(best := self._winner(field))):
            gain, variance = verdict
            if self._rounding_shows(best, variance):
                reason = f"{self.pilot.dtype} uniforms are too coarse for its tails"
            elif self._fails_far_out(best):
                reason = "it is not finite far out in its tails"
            else:
                return Verdict(best, gain)
            field = [each for each in field if _boldness(each) < _boldness(best)]
        return untuned(reason)

    def _winner(self, field: list[Candidate]) -> Candidate:
        """Halve the field again and again, and spend the points on those that are left."""
        earlier: list[Measurement] = []
        for count, nets in _ROUNDS:
            field = field[:count]
            if len(field) == 1:
                break
            measured = self.pilot.measure([AS_IT_IS, *field], nets)
            if earlier:
                measured = list(map(Measurement.join, measured, earlier))
            ranking = np.argsort(self._scores(field, measured, self.pilot.n), kind="stable")
            field, earlier = [field[i] for i in ranking], [measured[i] for i in (0, *ranking + 1)]
        return field[0]

    def _confirmed(self, candidate: Candidate) -> tuple[float, np.ndarray] | None:
        """The gain and the variances on new nets, where luck in the rounds does not carry over."""
        pair = [AS_IT_IS, candidate]
        plain, tuned = self._variances(self.pilot.measure(pair, _REPLICATES), self.pilot.n)
        ratios = self._ratios(plain, tuned)
        pays = ratios.mean() * max(self.cost(candidate), 1) <= 1 / _LEAST_GAIN
        if not (pays and ratios.max() <= _LEAST_GAIN):
            return None
        # For a smooth f, most linear scrambles do far better than their variance suggests.
        linear = self.pilot.measure(pair, _REPLICATES // 2, linear_scramble)
        holds = self._ratios(*self._variances(linear, self.pilot.n)).mean() <= 1
        return (1 / ratios.mean(), tuned) if holds else None

    def _scores(self, field: list[Candidate], measured: list[Measurement], size: int) -> np.ndarray:
        """Variance times cost, over that of `f`, which was measured first."""
        plain, *others = self._variances(measured, size)
        ratios = [self._ratios(plain, variance).mean() for variance in others]
        return np.multiply(ratios, [self.cost(each) for each in field])

    def _variances(self, measured: list[Measurement], size: int) -> list[np.ndarray]:
        """Each candidate's variance for each entry of the output; NaN if it was not finite.

        One that misses where `f` is large looks precise. But all estimate the same mean square,
        and what it lacks of that lies where it has no points, so it counts as in Monte Carlo.
        """
        for _, squares in measured:
            error = squares.std(axis=0, ddof=1) / np.sqrt(len(squares))
            self.square = np.fmax(self.square, squares.mean(axis=0) - 3 * error)
        most = np.nan_to_num([each.squares.mean(axis=0) for each in measured], posinf=0).max(axis=0)
        variances = []
        for means, squares in measured:
            seen = squares.mean(axis=0)
            known = np.where((seen == 0) & (self.square == 0), most, self.square)
            missed = np.where(seen < known / 2, known - seen, 0)
            variances.append(means.var(axis=0, ddof=1) + missed / size)
        return variances

    def _ratios(self, plain: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The ratios of variances, which have no unit, for the entries that are not exact."""
        floor = self.pilot.resolution**2 + np.finfo(float).tiny
        inexact = ~((plain <= floor) & (other <= floor))
        return ((other + floor) / (plain + floor))[inexact] if inexact.any() else np.ones(1)

    def _rounding_shows(self, candidate: Candidate, variance: np.ndarray) -> bool:
        """Whether rounding, or the cut-off tails, could move the mean by a standard error.

        Floats near 1 are sparse, and end there, and normals are clipped too. `f` as it is has no
        less of that bias, but a candidate that dwells in the tail could have a smaller error bar.
        """
        if candidate.plan is None:
            return False
        pilot = self.pilot
        floats = np.array([0, 1, 64])  # too few points would cross a jump in the shorter move
        blocks = [[pilot.averages(candidate, u, k)[0] for k in floats] for u in pilot.net(owen)]
        means = np.mean(blocks, axis=0)
        allowed = np.sqrt(variance / _REPLICATES) / _BIAS_OVER_MOVE + 4 * pilot.resolution
        return not (np.abs(means[1:] - means[0]) / floats[1:, None] <= allowed).all()

    def _fails_far_out(self, candidate: Candidate) -> bool:
        """Whether a widened normal, at the ends of its range, makes `f` infinite or NaN."""
        if not _boldness(candidate) > 1:
            return False
        u = np.array(next(self.pilot.net(owen)))
        edge = np.finfo(u.dtype).epsneg
        for j in range(min(2, self.pilot.dim)):
            u[2 * j :: 4, j], u[2 * j + 1 :: 4, j] = edge, 1 - edge
        return not np.isfinite(self.pilot.averages(candidate, u)[0]).all()


def _boldness(candidate: Candidate) -> int:
    """0 for a new order, 1 for a rotation, 2 if it widens a normal, 3 if it shifts one."""
    plan = candidate.plan
    return 0 if plan is None else 1 + bool((plan.scale != 1).any()) + bool(plan.shift.any())
