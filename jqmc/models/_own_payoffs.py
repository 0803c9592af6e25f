"""A user's payoff as a traced program, whose parameters are leaves and whose jumps can be read."""

import dataclasses
from typing import Any

import jax

from jqmc._continuity import Continuity, continuity
from jqmc._jax import Graph, trace
from jqmc._known import names
from jqmc._pytree import pytree, static
from jqmc.models._payoffs import Barrier, Digital

_KINKED = names("""
    abs clamp cummax cummin max min reduce_max reduce_min reduce_window_max reduce_window_min
    scatter-max scatter-min sort
""")


@pytree
class OwnPayoff:
    """`constants` are all the arrays that the function held or closed over."""

    constants: list[Any]
    graph: Graph = static()
    structure: Any = static()

    def __call__(self, prices: jax.Array) -> Any:
        return self.structure.unflatten(self.graph.run([prices, *self.constants]))

    @property
    def may_jump(self) -> bool:
        return max(continuity(self.graph)) >= Continuity.UNKNOWN

    @property
    def has_kinks(self) -> bool:
        return self.may_jump or any(step.name in _KINKED for _, step in self.graph.walk())


def with_traced_core(payoff: Any, prices: jax.Array) -> Any:
    """The payoff, with the user's function inside it traced on prices like these."""
    if isinstance(payoff, Digital | Barrier):
        return dataclasses.replace(payoff, payoff=with_traced_core(payoff.payoff, prices))
    graph, constants, structure = trace(lambda x: payoff(x), prices)
    return OwnPayoff(constants, graph, structure)
