"""Reading from a traced program which of its outputs are continuous in the point.

No sample shows a jump that falls between its points, but the program does: it takes a comparison,
a rounding or some operation that is not known to be continuous.
"""

import enum
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jqmc._jax import Graph, Step, is_array_type

_REARRANGING = frozenset(
    "broadcast_in_dim copy reshape rev slice split squeeze transpose unstack".split()  # noqa: SIM905
)
# Continuous where they are finite, given that their integer and boolean operands stay the same.
_CONTINUOUS = _REARRANGING | frozenset(
    """
    abs acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e cbrt cholesky clamp
    complex concatenate conj conv_general_dilated convert_element_type cos cosh cumlogsumexp cummax
    cummin cumprod cumsum custom_linear_solve digamma div dot_general dynamic_slice
    dynamic_update_slice erf erf_inv erfc exp exp2 expm1 fft gather igamma igammac imag integer_pow
    lgamma log log1p logistic max min mul name neg optimization_barrier pad polygamma pow pvary real
    reduce_max reduce_min reduce_prod reduce_sum reduce_window_max reduce_window_min
    reduce_window_sum regularized_incomplete_beta rsqrt scatter scatter-add scatter-max scatter-min
    scatter-mul scatter-sub select_n sin sinh sort sqrt square stack stop_gradient sub tan tanh tile
    triangular_solve zeta
    """.split()  # noqa: SIM905
)
# A function that was given a derivative is taken at its word, whatever formulas it is made of.
_WITH_A_RULE = frozenset(("custom_jvp_call", "jqmc_lasting", "jqmc_custom_vmap"))
_COMPARISONS = frozenset(("lt", "le", "gt", "ge", "eq", "ne"))


class Continuity(enum.IntEnum):
    """How a value depends on the point."""

    FIXED = enum.auto()  # not at all
    COORDINATES = enum.auto()  # it holds some of them
    CONTINUOUS = enum.auto()
    UNKNOWN = enum.auto()  # it may jump
    INDICATOR = enum.auto()  # an output that is 0 or 1


def continuity(graph: Graph) -> list[Continuity]:
    """How each output depends on the graph's first input."""
    kinds = _follow(graph, [Continuity.COORDINATES])
    conversions = (step for step in graph.steps if step.name == "convert_element_type")
    booleans = {
        step.outputs[0] for step in conversions if graph.types[step.inputs[0]].dtype == bool
    }
    return [
        Continuity.INDICATOR if kind is Continuity.UNKNOWN and slot in booleans else kind
        for kind, slot in zip(kinds, graph.outputs, strict=True)
    ]


def _follow(graph: Graph, inputs: Sequence[Continuity]) -> list[Continuity]:
    kinds = dict(zip(graph.inputs, inputs, strict=False))
    for step in graph.steps:
        operands = [kinds.get(slot, Continuity.FIXED) for slot in step.inputs]
        kinds.update(zip(step.outputs, _results(graph, step, operands), strict=True))
    return [kinds.get(slot, Continuity.FIXED) for slot in graph.outputs]


def _results(graph: Graph, step: Step, operands: list[Continuity]) -> list[Continuity]:
    name, worst, count = step.name, max(operands, default=Continuity.FIXED), len(step.outputs)
    if step.effects and not step.bodies():
        return [Continuity.UNKNOWN] * count
    if (worst is Continuity.FIXED and not step.effects) or _is_a_check(graph, step, operands):
        return [Continuity.FIXED] * count
    if name == "remat2":
        return _follow(step.bodies()[0], operands)
    if name == "cond" and operands[0] is Continuity.FIXED:
        branches = (_follow(Graph(branch), operands[1:]) for branch in step.params["branches"])
        return [max(each) for each in zip(*branches, strict=True)]
    if name == "scan":
        return _through_scan(step, operands)
    if name in _REARRANGING:
        return [worst] * count
    known = name in _CONTINUOUS or name in _WITH_A_RULE

    def kind(slot: int) -> Continuity:
        array = graph.types[slot]
        smooth = known and is_array_type(array) and jnp.issubdtype(array.dtype, jnp.inexact)
        return max(worst, Continuity.CONTINUOUS) if smooth else Continuity.UNKNOWN

    return list(map(kind, step.outputs))


def _is_a_check(graph: Graph, step: Step, operands: list[Continuity]) -> bool:
    """Whether the step asks if a number is finite, or if a coordinate lies in the unit interval."""
    if step.name == "is_finite":
        return True
    if step.name not in _COMPARISONS:
        return False
    if step.inputs[0] == step.inputs[1]:
        return True
    bounds = [graph.constants[slot] for slot in step.inputs if slot in graph.constants]
    if Continuity.COORDINATES not in operands or not bounds or np.ndim(bounds[0]):
        return False
    return not 0 < np.asarray(bounds[0]) < 1


def _through_scan(step: Step, operands: list[Continuity]) -> list[Continuity]:
    (body,), (first, carried) = step.bodies(), step.scan_parts()
    while True:
        results, state = _follow(body, operands), operands[first : first + carried]
        widened = list(map(max, state, results))
        if widened == state:
            return state + results[carried:]
        operands = [*operands[:first], *widened, *operands[first + carried :]]
