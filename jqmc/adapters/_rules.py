"""Functions with a derivative rule of their own, when they are given a key.

The rule may draw from the key again, and must then get the numbers that the function got. So the
rule is traced in advance, and its draws are followed like any others.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jqmc._checks import is_traced
from jqmc._jax import Graph, Step, moving, trace_pruned, zero_tangent
from jqmc.adapters._blocks import is_inexact

_HIGHEST_ORDER = 3  # a rule may call its own function, so tracing rules of rules never ends

# (the draws made from coordinates, the graph's inputs) -> its outputs
Replay = Callable[[list[Any], Sequence[Any]], list[Any]]


def function_and_rules(step: Step, kinds: Sequence[Any], order: int) -> list[Graph]:
    """The function's graph and those of its rule; or none, if the rule cannot be traced now.

    Each takes the step's inputs. That of a `custom_jvp` takes their tangents too, and returns the
    results and theirs. A `custom_vjp` has one graph for the results, and one that takes their
    cotangents too and returns those of the inputs. Only floats have either.
    """
    function = Graph(step.params["call_jaxpr"])
    if order == _HIGHEST_ORDER:
        return [function]
    # A rule is traced as if all its floats moved. One that asks which do, around a loop, is a
    # solver's adjoint: it would be slow to trace, and then slow to run.
    if step.params["symbolic_zeros"] and any(each.name == "while" for _, each in function.walk()):
        return []
    free, results = _free(step, kinds), [function.types[slot] for slot in function.outputs]
    floats = _floats(results)

    def of_free(inputs: list[Any], *values: Any) -> tuple[list[Any], list[Any]]:
        outputs = step.apply(*_replace(inputs, free, values))
        return [outputs[i] for i in floats], outputs

    def forward(inputs: list[Any], tangents: list[Any]) -> list[Any]:
        call, primals = functools.partial(of_free, inputs), [inputs[i] for i in free]
        _, changes, outputs = jax.jvp(call, primals, tangents, has_aux=True)
        return [*outputs, *changes]

    def pull(inputs: list[Any]) -> Any:
        return jax.vjp(functools.partial(of_free, inputs), *(inputs[i] for i in free), has_aux=True)

    try:
        if step.name == "custom_jvp_call":
            rules = [trace_pruned(forward, list(kinds), [kinds[i] for i in free])]
        else:
            cotangents = [results[i] for i in floats]
            rules = [
                trace_pruned(lambda inputs: pull(inputs)[2], list(kinds)),
                trace_pruned(lambda inputs, back: pull(inputs)[1](back), list(kinds), cotangents),
            ]
    except Exception:  # the user's rule may refuse in any way, and need never be called
        return []
    if any(is_traced(value) for _, closed_over, _ in rules for value in closed_over):
        return []
    return [function, *(graph.close(closed_over) for graph, closed_over, _ in rules)]


def call_with_rule(
    step: Step, replays: Sequence[Replay], draws: list[Any], inputs: Sequence[Any]
) -> list[Any]:
    """The step's results. The rule differentiates them in the inputs, and JAX in `draws`."""
    build = _with_jvp if step.name == "custom_jvp_call" else _with_vjp
    return build(_free(step, list(map(jax.typeof, inputs))), *replays)(draws, list(inputs))


def _with_jvp(free: list[int], plain: Replay, forward: Replay | None = None) -> Any:
    function = jax.custom_jvp(lambda draws, inputs: plain(draws, inputs))

    def rule(primals: Any, tangents: Any) -> Any:
        (draws, inputs), parts = primals, []
        if moved := set(moving(tangents[1])).intersection(free):
            changes = [tangents[1][i] if i in moved else jnp.zeros_like(inputs[i]) for i in free]
            both = (forward or _refuse)(draws, [*inputs, *changes])
            count = len(both) - len(_floats(both)) // 2
            results = both[:count]
            parts.append(both[count:])
        else:
            results = function(draws, inputs)
        if drawn := moving(tangents[0]):
            call, values = _in_draws(plain, draws, drawn, inputs)
            parts.append(jax.jvp(call, values, [tangents[0][i] for i in drawn])[1])
        totals = [functools.reduce(jnp.add, each) for each in zip(*parts, strict=True)]
        zeros = list(map(zero_tangent, results))
        return results, _replace(zeros, _floats(results), totals) if parts else zeros

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _with_vjp(
    free: list[int], plain: Replay, forward: Replay | None = None, backward: Replay | None = None
) -> Any:
    function = jax.custom_vjp(lambda draws, inputs: plain(draws, inputs))

    def ahead(*marked: Any) -> Any:
        draws, inputs = ([each.value for each in group] for group in marked)
        # The keys of a dict are static, so these say what moves when the way back is traced.
        drawn, moved = (
            {i: None for i in _floats([each.value for each in group]) if group[i].perturbed}
            for group in marked
        )
        if moved.keys() - free:
            raise TypeError(
                "A custom_vjp function closes over a value that is being differentiated. "
                "Pass that value as an argument of the function."
            )
        return (forward or _refuse)(draws, inputs), (draws, inputs, drawn, moved)

    def back(saved: Any, cotangents: Any) -> Any:
        draws, inputs, drawn, moved = saved
        given = moving(cotangents)
        dense = [
            cotangents[i] if i in given else jnp.zeros(cotangents[i].shape, cotangents[i].dtype)
            for i in _floats(cotangents)
        ]
        of_draws, of_inputs = [None] * len(draws), [None] * len(inputs)
        if moved:
            of_inputs = _replace(of_inputs, free, (backward or _refuse)(draws, [*inputs, *dense]))
        if drawn:
            call, values = _in_draws(plain, draws, list(drawn), inputs)
            of_draws = _replace(of_draws, list(drawn), jax.vjp(call, *values)[1](dense))
        return of_draws, of_inputs

    function.defvjp(ahead, back, symbolic_zeros=True)
    return function


def _in_draws(plain: Replay, draws: list[Any], drawn: list[int], inputs: Any) -> tuple[Any, Any]:
    """The float results as a function of some of the draws, and the values of those."""

    def call(*values: Any) -> list[Any]:
        return list(filter(is_inexact, plain(_replace(draws, drawn, values), inputs)))

    return call, [draws[i] for i in drawn]


def _refuse(*_: Any) -> Any:
    raise NotImplementedError(
        f"from_random has derivatives up to order {_HIGHEST_ORDER} through a custom_jvp or "
        "custom_vjp function that takes a key. Draw outside that function, and pass it the numbers."
    )


def _free(step: Step, kinds: Sequence[Any]) -> list[int]:
    """The inputs that the rule differentiates: the floats that were not merely closed over."""
    return [i for i in _floats(kinds) if i >= step.params["num_consts"]]


def _floats(kinds: Sequence[Any]) -> list[int]:
    return [i for i, kind in enumerate(kinds) if is_inexact(kind)]


def _replace(items: Sequence[Any], positions: Sequence[int], values: Sequence[Any]) -> list[Any]:
    new = dict(zip(positions, values, strict=True))
    return [new.get(i, item) for i, item in enumerate(items)]
