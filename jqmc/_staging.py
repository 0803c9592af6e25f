"""Splitting a function into the work that needs its first argument and the work that does not.

A factorization or a fitted table that depends on the parameters alone is then computed once for
an estimate. XLA would leave much of it inside the block loop. It is also what `vmap` does: a
`custom_vjp` rule on the parameters alone runs once, on the cotangent of all points together.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jqmc._jax import Graph, Step


class Staged:
    """A traced function `(point, *parameters) -> outputs`, in two stages.

    Attributes:
        varying: The slots whose values depend on the point.
        shared_steps: What `prepare` runs, once for all points.
        point_steps: What `finish` runs. Steps with effects are among them.
        shared: The slots that pass from the first stage to the second.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.point, *self.parameters = graph.inputs
        self.varying = {self.point}
        self.shared_steps: list[Step] = []
        self.point_steps: list[Step] = []
        for step in graph.steps:
            if step.effects or self.varying.intersection(step.inputs):
                self.varying.update(step.outputs)
                self.point_steps.append(step)
            else:
                self.shared_steps.append(step)
        read = {slot for step in self.point_steps for slot in step.inputs} | set(graph.outputs)
        self.shared = sorted(read - self.varying - set(graph.constants))

    def prepare(self, parameters: Sequence[Any]) -> list[Any]:
        """Run the steps that do not need the point; return the values of the `shared` slots."""
        given = dict(zip(self.parameters, parameters, strict=True))
        values = self.graph.evaluate(self.shared_steps, given)
        return [values[slot] for slot in self.shared]

    def finish(
        self, point: Any, shared: Sequence[Any], apply: Callable[..., list[Any]] = Step.apply
    ) -> list[Any]:
        """Run the remaining steps, each as `apply(step, *its inputs)`."""
        given = {self.point: point, **dict(zip(self.shared, shared, strict=True))}
        values = self.graph.evaluate(self.point_steps, given, apply)
        return [values[slot] for slot in self.graph.outputs]
