"""A traced simulator as a tree of blocks: its own steps, and the programs inside them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp

from jqmc._jax import Graph, Step
from jqmc.adapters._draws import Draw, find_draws
from jqmc.adapters._folding import is_foldable, known_value
from jqmc.adapters._key_tree import holds_keys

SKIPPED = "skipped"  # the way of a step that was given no key of the simulator's


class Block:
    """One graph in one place. A function that is called twice makes two blocks.

    Attributes:
        context: The steps that it stands inside, outermost first.
        order: How many derivative rules it stands inside.
        draws: Its own draws, by the id of the step that ends each.
        steps: Those that can bear on a key.
        known: The integers among its constants, by slot.
    """

    def __init__(self, graph: Graph, context: tuple[Step, ...] = (), order: int = 0) -> None:
        self.graph, self.context, self.order = graph, context, order
        self.draws = {id(draw.end): draw for draw in find_draws(graph)}
        for draw in self.draws.values():
            draw.context, draw.in_rule = context, order > 0
        self.steps = self._steps_that_matter()
        self.known = {
            slot: known_value(x, graph.types[slot]) for slot, x in graph.constants.items()
        }
        self._inner: dict[int, dict[Hashable, list[Block]]] = {}

    def types(self, slots: Sequence[int]) -> list[Any]:
        return [self.graph.types[slot] for slot in slots]

    def ways(self, step: Step) -> dict[Hashable, list["Block"]]:
        """The blocks inside a step, for each way in which it was followed.

        A loop's way is its number of turns, or None if they are not counted. Only a step that
        always went the same way can be given coordinates.
        """
        return self._inner.setdefault(id(step), {})

    def enter(
        self, step: Step, graphs: Callable[[], Sequence[Graph]], way: Hashable = None
    ) -> list["Block"]:
        """The blocks inside a step. After a function with a rule come those of its derivative."""
        ways, has_rule = self.ways(step), step.name.startswith("custom_")
        if way not in ways:
            ways[way] = [
                Block(graph, (*self.context, step), self.order + (has_rule and i > 0))
                for i, graph in enumerate(graphs())
            ]
        return ways[way]

    def all_draws(self) -> Iterator[Draw]:
        yield from self.draws.values()
        for ways in self._inner.values():
            yield from _draws_in(ways)

    def draws_inside(self, step: Step) -> Iterator[Draw]:
        return _draws_in(self._inner.get(id(step), {}))

    def unsteady_draws(self) -> Iterator[Draw]:
        """Those inside a step that went more than one way."""
        for ways in self._inner.values():
            if len(ways) > 1:
                yield from _draws_in(ways)
            else:
                for blocks in ways.values():
                    for block in blocks:
                        yield from block.unsteady_draws()

    def _steps_that_matter(self) -> list[Step]:
        """The draws, all that may touch a key, and the integer arithmetic that they read."""
        needed, steps = set(self.graph.outputs), []
        for step in reversed(self.graph.steps):
            wanted = self.types(list(needed.intersection(step.outputs)))
            has_keys = any(map(holds_keys, self.types(step.inputs)))
            if id(step) in self.draws or has_keys or any(map(is_foldable, wanted)):
                needed.update(step.inputs)
                steps.append(step)
        return steps[::-1]


def is_inexact(kind: Any) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact)


def _draws_in(ways: dict[Hashable, list[Block]]) -> Iterator[Draw]:
    return (draw for blocks in ways.values() for block in blocks for draw in block.all_draws())
