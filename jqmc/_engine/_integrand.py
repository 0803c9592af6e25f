"""A traced integrand, and the task that sums it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jqmc._continuity import Continuity, continuity
from jqmc._engine._callers_mode import Loop
from jqmc._engine._evaluation import evaluate_block
from jqmc._engine._open_loop import run_open
from jqmc._engine._options import Options
from jqmc._engine._points import PointMaker, Seeds
from jqmc._engine._task import Arrays, Role, Task
from jqmc._jax import Graph, like
from jqmc._known import Effects
from jqmc._staging import Staged


@dataclasses.dataclass(frozen=True, eq=False)
class Integrand:
    """A function `(u, *parameters) -> float arrays`, with the points to take it on. No tracers."""

    program: Staged
    points: PointMaker
    options: Options
    role: Role = Role.REPLICATE  # of each output
    surveyed: int = 0  # this many outputs also get a tally, after the rest

    def __call__(self, u: jax.Array, *parameters: Any) -> Arrays:
        return self.program.graph.run([u, *parameters])

    @property
    def types(self) -> list[Any]:
        """Those of the point and of the parameters."""
        return [self.program.graph.types[slot] for slot in self.program.graph.inputs]

    @property
    def outputs(self) -> int:
        return len(self.program.graph.outputs)

    @functools.cached_property
    def effects(self) -> Effects:
        return Effects(self.program.graph)

    @functools.cached_property
    def continuity(self) -> list[Continuity]:
        return continuity(self.program.graph)

    def _tally_role(self, output: int) -> Role:
        # A jump may be rare, and only the first points of a sequence stand for the others.
        jumps = self.continuity[output] is Continuity.UNKNOWN
        return Role.CENSUS if jumps or self.points.outline._one_size else Role.SURVEY

    @property
    def runs_open(self) -> bool:
        return not (self.effects.contained and self.effects.repeatable)

    def with_graph(self, graph: Graph) -> "Integrand":
        return dataclasses.replace(self, program=Staged(graph))

    def sums(self, parameters: Sequence[Any], seeds: Seeds, *, silent: bool = False) -> Arrays:
        """The results for each replicate, which are differentiated in the caller's mode."""
        return self.sums_from(self.program.prepare(parameters), seeds, silent=silent)

    def sums_from(self, shared: Sequence[Any], seeds: Seeds, *, silent: bool = False) -> Arrays:
        """`sums`, given the results of the work that needs no point."""
        if self.runs_open:
            # Mutable arrays cannot be inputs of a task, but an open loop may close over them.
            terms = functools.partial(self._terms, False, shared)
            task = self._task(terms, terms, (), seeds)
            return run_open(task, (), seeds, self.effects.repeatable)
        terms, silent_terms = (functools.partial(self._terms, each, ()) for each in (silent, True))
        return Loop(self._task(terms, silent_terms, shared, seeds)).run(shared, seeds)

    def _task(self, terms: Any, silent_terms: Any, inputs: Sequence[Any], seeds: Seeds) -> Task:
        return Task(
            self.points,
            self.options,
            terms,
            silent_terms,
            jax.tree.map(like, seeds),
            tuple(map(like, inputs)),
            (Role.SHARED,) * len(inputs),
            (self.role,) * self.outputs + tuple(map(self._tally_role, range(self.surveyed))),
            self.effects.visible,
        )

    def _terms(
        self, silent: bool, closed_over: Sequence[Any], u: jax.Array, inputs: Arrays, group: int
    ) -> Arrays:
        def by_replicate(x: jax.Array) -> jax.Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], group, x.shape[-1] // group), -2, 0)

        values = evaluate_block(self.program, u, [*closed_over, *inputs], silent)
        terms = list(map(by_replicate, values))
        return terms + terms[: self.surveyed]
