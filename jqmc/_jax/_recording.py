"""Tracing a function while watching its subscripts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import jaxpr_as_fun

from jqmc._jax._graph import Graph
from jqmc._jax._types import Tracer, is_array_type, like


class Recording(NamedTuple):
    """What a function did with its one argument.

    Attributes:
        graph: Its program. The first outputs are the arrays that the `findings` are about.
        findings: What the inspection of subscripts returned, where that was not empty.
        replay: Runs the very program that was traced, and returns what the function returned.
    """

    graph: Graph
    findings: list[Any]
    replay: Callable[[jax.Array], Any]


def record(function: Callable[[Any], Any], x: Any, inspect: Callable[[Any, Any], Any]) -> Recording:
    """Trace `function` on an array like `x`, calling `inspect(shape, index)` at each `y[index]`.

    `jax.numpy` clamps a slice in Python, so that the program no longer shows its bounds. To see
    them, the tracers of this one trace are given a subclass. Those of an inner `jit`, loop or
    `vmap` belong to another trace, and are not seen.
    """
    findings: list[Any] = []
    untraced: dict[int, Any] = {}
    structures: list[Any] = []

    def watched(x: Any) -> list[Any]:
        arrays = []

        def listen(array: Any, index: Any) -> None:
            if found := inspect(array.shape, index):
                arrays.append(array)
                findings.append(found)

        own = x._trace
        own.__class__, x.__class__ = _watching_classes(own.__class__, x.__class__)
        _LISTENERS[id(own)] = listen
        try:
            leaves, structure = jax.tree.flatten(function(x))
        finally:
            del _LISTENERS[id(own)]
        structures.append(structure)
        untraced.update((i, y) for i, y in enumerate(leaves) if not isinstance(y, Tracer))
        return arrays + [y for y in leaves if isinstance(y, Tracer)]

    closed = jax.make_jaxpr(watched)(like(x))

    def replay(x: jax.Array) -> Any:
        leaves = list(jaxpr_as_fun(closed)(x))[len(findings) :]
        for position, leaf in untraced.items():
            leaves.insert(position, leaf)
        return structures[0].unflatten(leaves)

    return Recording(Graph(closed), findings, replay)


_LISTENERS: dict[int, Callable[[Any, Any], None]] = {}  # for the traces now under `record`


@functools.cache
def _watching_classes(trace_class: Any, tracer_class: Any) -> tuple[type, type]:
    def getitem(self: Any, index: Any) -> Any:
        result = tracer_class.__getitem__(self, index)
        if listen := _LISTENERS.get(id(self._trace)):
            listen(self, index)
        return result

    def var_to_tracer(self: Any, *args: Any, **kwargs: Any) -> Any:
        tracer = trace_class.var_to_tracer(self, *args, **kwargs)
        if is_array_type(tracer.aval):
            tracer.__class__ = watching_tracer
        return tracer

    def subclass(base: Any, **methods: Any) -> type:
        return type(base)(base.__name__, (base,), {"__slots__": (), **methods})

    watching_tracer = subclass(tracer_class, __getitem__=getitem)
    return subclass(trace_class, var_to_tracer=var_to_tracer), watching_tracer
