"""The search for a Latin hypercube of low discrepancy.

Trading two values of one coordinate keeps a design Latin. For a group of points, one matrix
product gives the exact effect of every such trade on n² times the squared discrepancy, which is
Σ_ij K(x_i, x_j) - 2n Σ_i ∫ K(x_i, y) dy, plus a constant.
"""

import itertools
import math
import numbers
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from tqdm.auto import tqdm

from jqmc._checks import check_choice, check_int
from jqmc.pointsets._binary_net import BinaryNet
from jqmc.pointsets._nets import net_columns
from jqmc.pointsets._parameters import host_generator
from jqmc.pointsets._sobol import sobol

_MAX_DIM, _MAX_POINTS, _MAX_VALUES = 2**10, 2**16, 2**22  # 1.875^dim must not overflow
_GROUP = 48
_TRADES_PER_VISIT = 256  # so that with many coordinates the first groups leave work for the rest
_NOISE = 1e-13  # of a trade's gain, relative to the sums that it is the difference of
# Work is counted, not timed, so that a key gives one result. The unit is the search for one trade.
_KERNEL_VALUES_PER_UNIT = 4000


class _Kernel(NamedTuple):
    """One coordinate's factor of K: own(x) + own(y) - slope |x - y| + curve (x - y)²."""

    centre: float  # own(x) = centre + tilt |x - 1/2|
    tilt: float
    slope: float
    curve: float

    def own(self, x: np.ndarray) -> np.ndarray:
        return self.centre + self.tilt * np.abs(x - 0.5)

    def pairs(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = np.abs(x[:, None] - y)
        values *= self.curve * values - self.slope if self.curve else -self.slope
        values += self.own(x)[:, None]
        values += self.own(y)
        return values

    def integral(self, x: np.ndarray) -> np.ndarray:
        constant = self.centre + self.tilt / 4 - self.slope / 2 + self.curve / 3
        return self.own(x) + x * (1 - x) * (self.slope - self.curve) + constant


_KERNELS = {
    "centered": _Kernel(0.5, 0.5, 0.5, 0),
    "wraparound": _Kernel(0.75, 0, 1, 1),
    "mixture": _Kernel(0.9375, -0.25, 0.75, 0.5),
}


def latin_hypercube(
    key: jax.Array,
    dim: int,
    n: int,
    *,
    kind: str = "centered",
    effort: float = 1.0,
    progress: bool = False,
) -> np.ndarray:
    """Search for a Latin hypercube of low discrepancy, by trading values within coordinates.

    Each coordinate takes the midpoint of each of its n slices once. If n < 2 dim (8 dim from 32
    coordinates on), and `kind` is not "wraparound", the values then move by up to a quarter of a
    slice. The points are a design, not uniform draws: to estimate, use `jqmc.from_points`.

    Args:
        key: A PRNG key, typed or legacy, and not traced.
        dim: The number of coordinates, at most 1024.
        n: The number of points, at most 2^16, and n dim at most 2^22.
        kind: "centered", "wraparound" or "mixture", as in `quality.discrepancy`. A shift leaves
            the wraparound discrepancy as it is.
        effort: How long to search, as a multiple of the default.
        progress: Whether to show a progress bar.

    Returns:
        A NumPy float64 array of shape (n, dim).

    Examples:
        >>> import jax, jqmc
        >>> x = jqmc.construct.latin_hypercube(jax.random.key(0), 2, 4)
        >>> x.shape, sorted(x[:, 1].tolist())
        ((4, 2), [0.125, 0.375, 0.625, 0.875])
    """
    rng, dim = host_generator(key), check_int("dim", dim, high=_MAX_DIM)
    n = check_int("n", n, high=min(_MAX_POINTS, _MAX_VALUES // dim))
    kernel = _KERNELS[check_choice("kind", kind, _KERNELS)]
    budget = math.ceil(_check_effort(effort) * _default_work(dim, n))
    design = _start(rng, dim, n)
    if dim > 1 and n > 1:
        with tqdm(total=budget, unit="step", disable=not progress) as bar:
            design = _search(rng, design, kernel, budget, bar)
        # Here trades gain less than the luck of where in its slice a value lies.
        if n < (2 if dim < 32 else 8) * dim and kernel.tilt:
            for members in _groups(rng, n):
                group = _Group(design, members, kernel)
                for axis in range(dim):
                    group.slide_along(axis)
    return design.T[rng.permutation(n)]


def _check_effort(effort: Any) -> float:
    if isinstance(effort, bool) or not isinstance(effort, numbers.Real):
        raise TypeError(f"effort must be a Python number, got {effort!r}.")
    if not 0 < float(effort) < math.inf:
        raise ValueError(f"effort must be positive and finite, got {effort}.")
    return float(effort)


def _default_work(dim: int, n: int) -> float:
    per_value = 4 if n >= dim else 0.5  # with fewer points, sliding gains more than trading
    return min(100 + per_value * n * dim, 2000 + n * dim, 8000 + n * dim / 3)


def _start(rng: np.random.Generator, dim: int, n: int) -> np.ndarray:
    """A Latin design of shape (dim, n), with the ranks of digitally shifted Sobol' points."""
    order: np.ndarray
    if n <= _GROUP or n < 2 * dim:  # so few Sobol' points have coordinates that nearly agree
        order = rng.random((dim, n))
    else:
        columns, _, rows = net_columns(cast(BinaryNet, sobol(dim)))
        order = rng.integers(2**rows, size=(dim, 1), dtype=np.uint64)
        for k in range((n - 1).bit_length()):
            order = np.concatenate([order, order ^ columns[:, k, None].astype(np.uint64)], axis=1)
    return (order[:, :n].argsort(axis=1).argsort(axis=1) + 0.5) / n


def _groups(rng: np.random.Generator, n: int) -> list[np.ndarray]:
    return np.array_split(rng.permutation(n), -(-n // _GROUP))


def _search(
    rng: np.random.Generator, design: np.ndarray, kernel: _Kernel, budget: int, bar: Any
) -> np.ndarray:
    """Descend. A design small enough to be one group is shaken whenever no trade helps."""
    (dim, n), spent = design.shape, 0
    best, least = design, math.inf
    groups = itertools.chain.from_iterable(_groups(rng, n) for _ in itertools.count())
    while spent < budget:
        group = _Group(design, next(groups), kernel)
        trades = [
            group.trade_along(axis, max(1, _TRADES_PER_VISIT // dim))
            for axis in rng.permutation(dim)
        ]
        work = sum(trades) + dim * (4 + 2 * group.products.size // _KERNEL_VALUES_PER_UNIT)
        bar.update(min(work, budget - spent))
        spent += work
        if n <= _GROUP and (spent >= budget or not any(trades)):
            if group.merit() <= least:
                best, least = design, group.merit()
            design = best.copy()
            for axis in rng.integers(dim, size=2):
                chosen = rng.permutation(n)[:3]
                design[axis, chosen] = design[axis, np.roll(chosen, 1)]
    return best


class _Group:
    """Some points of a design, which trade values in place, and their terms of the discrepancy."""

    def __init__(self, design: np.ndarray, members: np.ndarray, kernel: _Kernel) -> None:
        self.design, self.members, self.kernel = design, members, kernel
        self.integrals = 2 * design.shape[1] * kernel.integral(design[:, members]).prod(axis=0)
        self.products = np.ones((len(members), design.shape[1]))
        for values in design:
            self.products *= kernel.pairs(values[members], values)

    def merit(self) -> float:
        """n² times the squared discrepancy, less a constant, if the group is the whole design."""
        return float(self.products.sum() - self.integrals.sum())

    def trade_along(self, axis: int, most: int) -> int:
        """Make the best trade in this coordinate, up to `most` times; return how many helped."""
        members, values = self.members, self.design[axis]
        own = values[members]
        factors, integrals = self.kernel.pairs(own, values), self.kernel.integral(own)
        # What the other coordinates contribute stays the same through all these trades.
        others, other_integrals = self.products / factors, self.integrals / integrals
        weights, inner = others[:, members], factors[:, members]
        # alone[i, j] holds the terms of member i, were it to take value j, but for those that it
        # shares with other members.
        alone = 2 * (others @ factors.T - weights @ inner)
        alone += np.outer(weights.diagonal(), inner.diagonal())
        alone -= np.outer(other_integrals, integrals)
        np.fill_diagonal(weights, 0)
        noise = _NOISE * self.products.sum(axis=1).max()
        order, trades = _best_trades(alone, 2 * weights, inner, most, noise)
        if trades:
            values[members] = own[order]
            factors[:, members] = inner[:, order]
            self.products = others * factors[order]
            self.integrals = other_integrals * integrals[order]
        return trades

    def slide_along(self, axis: int) -> None:
        """Move the members from their midpoints, by a Newton step of at most a quarter slice."""
        (_, tilt, slope, curve), values = self.kernel, self.design[axis]
        own = values[self.members]
        others = self.products / self.kernel.pairs(own, values)
        other_integrals = self.integrals / self.kernel.integral(own)
        gaps, side, total = own[:, None] - values, np.sign(own - 0.5), others.sum(axis=1)
        first = 2 * (others * (2 * curve * gaps - slope * np.sign(gaps))).sum(axis=1)
        first += tilt * side * (2 * total - other_integrals)
        first -= other_integrals * (1 - 2 * own) * (slope - curve)
        second = 2 * other_integrals * (slope - curve) + 4 * curve * total
        reach = np.abs(side) / (4 * len(values))  # the kernel has a kink at 1/2
        own = values[self.members] = own - np.clip(first / second, -reach, reach)
        self.products = others * self.kernel.pairs(own, values)
        self.integrals = other_integrals * self.kernel.integral(own)


def _best_trades(
    alone: np.ndarray, weights: np.ndarray, inner: np.ndarray, most: int, noise: float
) -> tuple[np.ndarray, int]:
    """An order p that lowers Σ_i alone[i, p_i] + Σ_{i<j} weights[i, j] inner[p_i, p_j]."""
    order = np.arange(len(alone))
    for trades in range(most):
        shared = inner.take(order, axis=0).take(order, axis=1)
        moved = alone.take(order, axis=1) + weights @ shared
        # The term that i and j share does not change when they trade.
        moved -= moved.diagonal()[:, None] + weights * (shared.diagonal() - shared)
        changes = moved + moved.T
        i, j = divmod(int(changes.argmin()), len(order))
        if changes[i, j] >= -noise:
            return order, trades
        order[i], order[j] = order[j], order[i]
    return order, most
