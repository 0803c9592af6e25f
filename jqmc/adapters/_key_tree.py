"""The keys that descend from a simulator's key, and which of them could not be followed.

With JAX's default generator, `split(key, n)[i]` and `fold_in(key, i)` are the same key: the hash
of `key` and `i`. Entry `i` of a draw from `key`, of whatever shape, is made of that hash too. So
the keys form a tree, and two draws share numbers exactly when they share a node.
"""

import enum
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_MOST_NODES = 2**18
FOREIGN = -1  # the tag of an entry that holds nothing of the simulator's key


class Reason(enum.IntEnum):
    """Why a draw stays pseudo-random. It is also the tag of a key that is no longer followed."""

    DATA = -2
    LOOP = -3
    OPERATION = -4
    TOO_MANY = -5
    SHARED = -6
    MIXED = -7
    WIDE = -8


class Keys(NamedTuple):
    """An array that holds keys of the tree, or their words.

    Each entry has a tag: twice its node, plus 1 for the second word of a legacy key; or a negative
    number, which is `FOREIGN` or a `Reason`.
    """

    tags: np.ndarray


# What is known of an array before the program runs: its keys, its integers, or nothing.
Value = Keys | np.ndarray | None


def tags_of(value: Value, shape: tuple[int, ...]) -> np.ndarray:
    return value.tags if isinstance(value, Keys) else filled(FOREIGN, shape)


def filled(tag: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.int32(tag), shape)


def holds_keys(kind: Any) -> bool:
    """Whether arrays of this type can be keys, typed or legacy."""
    dtype = getattr(kind, "dtype", None)
    return dtype is not None and (
        jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32
    )


class KeyTree:
    """Node 0 is the simulator's key. A parent has a lower number than its children.

    Attributes:
        words_read: Whether the words of a lost key may be used as numbers.
    """

    def __init__(self) -> None:
        self.words_read = False
        self._parents = [-1]
        self._children: dict[tuple[int, int], int] = {}
        self._lost: set[int] = set()
        self._lost_below: set[int] = set()
        self._partitionable = jax.threefry_partitionable.value
        self._uses: dict[int, Hashable] = {}

    @property
    def any_lost(self) -> bool:
        return bool(self._lost or self._lost_below)

    def split(self, tags: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        count = int(np.prod(shape))
        self.note_use(tags, ("split", count))
        parents = np.broadcast_to(tags[..., None], (*tags.shape, count))
        labels = np.broadcast_to(np.arange(count), parents.shape)
        return self._derive(parents, labels).reshape(*tags.shape, *shape)

    def fold_in(self, tags: np.ndarray, data: np.ndarray) -> np.ndarray:
        self.note_use(tags, "fold_in")
        return self._derive(*np.broadcast_arrays(tags, data))

    def note_use(self, tags: np.ndarray, use: Hashable) -> None:
        """Without `jax_threefry_partitionable`, unlike uses of one key overlap in other ways."""
        if not self._partitionable:
            self._lost.update(n for n in _nodes(tags) if self._uses.setdefault(n, use) != use)

    def lose(self, tags: np.ndarray, reason: Reason) -> np.ndarray:
        """Give up on these keys and all that descend from them. Returns their new tags."""
        self._lost.update(_nodes(tags))
        return np.where(tags < FOREIGN, tags, np.int32(reason))

    def lose_children(self, tags: np.ndarray, reason: Reason) -> np.ndarray:
        """The tags of children of these keys, when it is not known which children."""
        self._lost_below.update(_nodes(tags))
        return np.where(tags < 0, tags, np.int32(reason))

    def lose_if_parents(self, tags: np.ndarray) -> None:
        self._lost.update(set(self._parents).intersection(_nodes(tags)))

    def exposed(self) -> np.ndarray:
        """For each node, whether code that was not followed may see the numbers drawn from it."""
        exposed: list[bool] = []
        for node, parent in enumerate(self._parents):
            inherited = parent >= 0 and (exposed[parent] or parent in self._lost_below)
            exposed.append(inherited or node in self._lost)
        if self.words_read:  # the words of a key are the bits of a draw from its parent
            for node in self._lost_below.union(self._parents[n] for n in self._lost if n):
                exposed[node] = True
        return np.array(exposed)

    def _derive(self, parents: np.ndarray, labels: np.ndarray) -> np.ndarray:
        if len(self._parents) + parents.size > _MOST_NODES:
            return self.lose_children(parents, Reason.TOO_MANY)
        pairs = zip(parents.ravel().tolist(), labels.ravel().tolist(), strict=True)
        tags = [tag if tag < 0 else 2 * self._child(tag // 2, label) for tag, label in pairs]
        return np.array(tags, np.int32).reshape(parents.shape)

    def _child(self, parent: int, label: int) -> int:
        node = self._children.setdefault((parent, label), len(self._parents))
        if node == len(self._parents):
            self._parents.append(parent)
        return node


def _nodes(tags: np.ndarray) -> Sequence[int]:
    return np.unique(tags[tags >= 0] // 2).tolist()
