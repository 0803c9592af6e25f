"""Deciding which draws get coordinates, and which coordinates.

Draws that share a key form a group. A group gets coordinates as a whole or not at all, so that no
number is made from a coordinate in one place and from the seed in another.
"""

import dataclasses
import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from jqmc.adapters._blocks import Block
from jqmc.adapters._draws import Draw, Turn
from jqmc.adapters._key_tree import KeyTree, Reason
from jqmc.pointsets._sobol import _MAX_DIM as SOBOL_DIM

SEED_COORDINATES = 3
_LARGEST_TABLE = 2**20  # a draw that repeats its keys has more entries than coordinates


@dataclasses.dataclass(frozen=True)
class Allocation:
    """The coordinates of a simulator.

    Attributes:
        tables: For each draw that has them, the coordinate of each of its numbers. There is a
            first axis for each counted loop around it, of length 1 if all turns are alike.
        count: The coordinates that draws have. Those of the seed come next.
        seeded: Whether anything needs a real key.
    """

    tables: dict[Draw, np.ndarray]
    count: int
    seeded: bool

    @property
    def dim(self) -> int:
        return max(self.count + SEED_COORDINATES * self.seeded, 1)


def allocate(root: Block, tree: KeyTree) -> Allocation:
    """Number the draws in the order in which they run, but raw bits last. Sets their `reason`."""
    draws = [draw for draw in root.all_draws() if draw.nodes]
    for draw in root.unsteady_draws():
        draw.reason = draw.reason or Reason.MIXED
    for draw in draws:
        draw.reason = draw.reason or _own_reason(draw)
        if draw.kind == "bits" and draw.width == 64:  # these are the very words of its children
            tree.lose_if_parents(2 * _all_nodes(draw))
    exposed, room = tree.exposed(), SOBOL_DIM - SEED_COORDINATES
    draws.sort(key=lambda draw: (draw.kind == "bits", min(draw.times.values())))
    for group in _groups(draws):
        reason = None
        if any(draw.reason or exposed[_all_nodes(draw)].any() for draw in group):
            reason = Reason.SHARED
        elif (needed := _needed(group)) > room:
            reason = Reason.TOO_MANY
        elif not _read_alike(group):
            reason = Reason.SHARED
        else:
            room -= needed
        for draw in group:
            draw.reason = draw.reason or reason
    kept = [draw for draw in draws if not draw.reason]
    coordinates, count = _number(kept)
    seeded = tree.any_lost or any(draw.reason or draw.needs_low_digits for draw in draws)
    return Allocation({draw: _table(draw, coordinates) for draw in kept}, count, seeded)


def _own_reason(draw: Draw) -> Reason | None:
    if draw.foreign:
        return Reason.MIXED
    if draw.spans and all(
        x is not None and np.all((x == 0) | (x > draw.widest_span)) for x in draw.spans.values()
    ):
        return Reason.WIDE
    return Reason.TOO_MANY if _key_table(draw).size * draw.size > _LARGEST_TABLE else None


def _all_nodes(draw: Draw) -> np.ndarray:
    return np.unique(np.concatenate([nodes.ravel() for nodes in draw.nodes.values()]))


def _groups(draws: Sequence[Draw]) -> list[list[Draw]]:
    leaders = list(range(len(draws)))

    def leader(i: int) -> int:
        while leaders[i] != i:
            i = leaders[i]
        return i

    first_user: dict[int, int] = {}
    for i, draw in enumerate(draws):
        users = {first_user.setdefault(node, i) for node in _all_nodes(draw).tolist()}
        joined = {leader(user) for user in users | {i}}
        for each in joined:
            leaders[each] = min(joined)
    groups: dict[int, list[Draw]] = {}
    for i, draw in enumerate(draws):
        groups.setdefault(leader(i), []).append(draw)
    return list(groups.values())


def _needed(group: Sequence[Draw]) -> int:
    sizes: dict[int, int] = {}
    for draw in sorted(group, key=lambda draw: draw.size):
        for nodes in draw.nodes.values():
            sizes.update(dict.fromkeys(nodes[0].ravel().tolist(), draw.size))
    return sum(sizes.values())


def _read_alike(group: Sequence[Draw]) -> bool:
    """Whether all who share a key turn its bits into numbers in the same way.

    A uniform and a normal of one width both grow with the leading bits. Another width takes other
    bits, and integers of two ranges are related through their remainders.
    """
    seen: dict[int, Hashable] = {}
    for draw in group:
        for turn in draw.nodes:
            if draw.kind == "integer" and None in turn and draw.spans[turn] is None:
                return False  # its range may change from turn to turn
            if any(seen.setdefault(node, way) != way for node, way in _readings(draw, turn)):
                return False
    return True


def _readings(draw: Draw, turn: Turn) -> Iterator[tuple[int, Hashable]]:
    nodes = draw.nodes[turn].reshape(len(draw.sources), -1).tolist()
    if draw.kind != "integer":
        yield from ((node, (draw.kind == "bits", draw.width)) for node in nodes[0])
        return
    span = draw.spans[turn]
    rows = None if span is None else np.broadcast_to(span, draw.result.shape).reshape(-1, draw.size)
    for i, pair in enumerate(zip(*nodes, strict=True)):
        if rows is None:
            spans: Hashable = object()  # equal to no other
        else:
            spans = int(rows[i, 0]) if np.all(rows[i] == rows[i, 0]) else rows[i].tobytes()
        yield from ((node, (pair, draw.width, spans)) for node in pair)


def _number(draws: Sequence[Draw]) -> tuple[dict[int, list[int]], int]:
    """The coordinates of each key's numbers, and how many there are in all."""
    visits = [(draw, turn) for draw in draws for turn in draw.nodes]
    visits.sort(key=lambda visit: (visit[0].kind == "bits", visit[0].times[visit[1]]))
    coordinates: dict[int, list[int]] = {}
    count = 0
    for draw, turn in visits:
        for node in draw.nodes[turn][0].ravel().tolist():
            own = coordinates.setdefault(node, [])
            more = max(draw.size - len(own), 0)
            own += range(count, count + more)
            count += more
    return coordinates, count


def _key_table(draw: Draw) -> np.ndarray:
    """The draw's nodes at all turns. A turn that takes another branch repeats the first."""
    turn, nodes = next(iter(draw.nodes.items()))
    lengths = [each[1] for each in turn if each]
    table = np.broadcast_to(nodes[0], (*lengths, *nodes.shape[1:])).copy()
    for turn, nodes in draw.nodes.items():
        table[tuple(each[0] for each in turn if each)] = nodes[0]
    for axis in range(len(lengths)):
        if np.all(table == (first := table.take([0], axis))):
            table = first
    return table


def _table(draw: Draw, coordinates: dict[int, list[int]]) -> np.ndarray:
    keys, shape = _key_table(draw), draw.sources[0].params["shape"]
    rows = [coordinates[node][: math.prod(shape)] for node in keys.ravel().tolist()]
    return np.array(rows, np.int32).reshape((*keys.shape, *shape))
