"""A simulator, traced for one kind of arguments and turned into a function of a point."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jqmc._compile import _TRACEABLE as TRACEABLE
from jqmc._jax import like, trace_pruned
from jqmc._settings import find_modules, find_settings
from jqmc._snapshot import take_snapshot
from jqmc.adapters._allocation import allocate
from jqmc.adapters._blocks import Block
from jqmc.adapters._folding import known_value
from jqmc.adapters._key_tree import Keys
from jqmc.adapters._listing import list_draws
from jqmc.adapters._replay import as_key, run_on_point
from jqmc.adapters._tracking import Tracker


class Program:
    """`simulate` for arguments like these leaves, of which the `static` ones are not traced.

    Under `shard_map`, its key differs over the same `axes` as the point does.

    Attributes:
        dim: The coordinates that it reads.
        listing: Which draws got them.
    """

    def __init__(
        self,
        simulate: Callable[..., Any],
        structure: Any,
        leaves: Sequence[Any],
        axes: frozenset[str],
        static: set[int],
        legacy: bool,
    ) -> None:
        self._structure, self._static = structure, {i: leaves[i] for i in static}
        self._types = list(map(like, self._traced(leaves)))
        self._partitionable, self._axes = jax.threefry_partitionable.value, axes

        def call(key: jax.Array, traced: list[Any]) -> Any:
            values = iter(traced)
            args = (leaf if i in static else next(values) for i, leaf in enumerate(leaves))
            return simulate(jax.random.key_data(key) if legacy else key, *structure.unflatten(args))

        key = as_key(np.zeros(2, np.uint32), axes)
        self._graph, closed_over, self._output = trace_pruned(call, key, self._types)
        self._closed_over = frozen(closed_over)
        self._snapshot = take_snapshot([structure, *self._static.values()])

    def follow_keys(self) -> "Program":
        """Find the draws and give them coordinates."""
        root, tracker = Block(self._graph), Tracker()
        kinds = root.types(self._graph.inputs[1 + len(self._types) :])
        known = map(known_value, self._closed_over, kinds)
        inputs = [Keys(np.zeros((), np.int32)), *[None] * len(self._types), *known]
        tracker.expose(tracker.visit(root, inputs))
        allocation = allocate(root, tracker.tree)
        self.dim = allocation.dim
        self.listing = list_draws(root, allocation, tracker.opaque.values())

        def from_random(u: jax.Array, inputs: list[Any]) -> list[Any]:
            graph, constants, _ = trace_pruned(
                lambda u, inputs: run_on_point(root, allocation, u, inputs), u, inputs
            )
            return graph.run([u, *inputs, *constants])

        self._run = jax.jit(from_random)
        return self

    def fits(self, structure: Any, leaves: Sequence[Any], axes: frozenset[str]) -> bool:
        """Whether it was traced for arguments like these, whose objects are as they were."""
        return (
            structure == self._structure
            and axes == self._axes
            and jax.threefry_partitionable.value == self._partitionable
            and all(_is_same(leaves[i], leaf) for i, leaf in self._static.items())
            and all(isinstance(leaf, TRACEABLE) for leaf in self._traced(leaves))
            and list(map(like, self._traced(leaves))) == self._types
            and self._snapshot is not None
            and self._snapshot == take_snapshot([structure, *(leaves[i] for i in self._static)])
        )

    def __call__(self, u: jax.Array, leaves: Sequence[Any]) -> Any:
        return self._output.unflatten(self._run(u, [*self._traced(leaves), *self._closed_over]))

    def _traced(self, leaves: Sequence[Any]) -> list[Any]:
        return [leaf for i, leaf in enumerate(leaves) if i not in self._static]


def make_program(
    simulate: Callable[..., Any], structure: Any, leaves: Sequence[Any], axes: frozenset[str]
) -> Program:
    """Trace as many leaves as `simulate` allows, with a typed key if it takes one."""
    errors = []
    for legacy in (False, True):
        for static in _choices_of_static(structure, leaves):
            try:
                program = Program(simulate, structure, leaves, axes, static, legacy)
            except Exception as error:
                errors.append((not legacy, len(static), error))
            else:
                return program.follow_keys()
    raise max(errors, key=lambda failure: failure[:2])[2]


def frozen(leaves: Sequence[Any]) -> list[Any]:
    """The leaves, with copies of NumPy arrays: a later write would reach only some programs."""
    return [np.array(x) if isinstance(x, np.ndarray) and x.ndim else x for x in leaves]


def _choices_of_static(structure: Any, leaves: Sequence[Any]) -> Iterator[set[int]]:
    """Those of `jit_with_functions`, and then every plain integer, which may set a size."""
    objects = {i for i, leaf in enumerate(leaves) if not isinstance(leaf, TRACEABLE)}
    settings = [i for module in find_modules(structure) for i in find_settings(module, leaves)]
    sizes = [i for i in settings if type(leaves[i]) is int or math.isinf(leaves[i])]
    integers = [i for i, leaf in enumerate(leaves) if isinstance(leaf, int | np.integer)]
    choices: list[list[int]] = [sizes, settings, [], [*settings, *integers]]
    return (objects | choice for choice in dict.fromkeys(map(frozenset, choices)))


def _is_same(leaf: Any, other: Any) -> bool:
    by_value = isinstance(leaf, int | float | str | bytes | np.dtype | np.integer)
    return leaf is other or (by_value and type(leaf) is type(other) and leaf == other)
