"""A rough count of the work in a traced program. A clock would make `tune` unrepeatable."""

import math
from collections.abc import Callable
from typing import Any

from jqmc._host import HostCall
from jqmc._jax import Graph, Step, trace
from jqmc._known import ELEMENTWISE
from jqmc._staging import Staged

# In additions, for each entry.
_PRICES = {
    **dict.fromkeys(ELEMENTWISE, 20.0),
    **dict.fromkeys(["abs", "add", "and", "max", "min", "mul", "neg", "not", "or", "sub"], 1.0),
    **dict.fromkeys(["eq", "ge", "gt", "le", "lt", "ne", "select_n", "square", "xor"], 1.0),
    **dict.fromkeys(["convert_element_type", "shift_left", "shift_right_logical"], 1.0),
    **dict.fromkeys(["div", "integer_pow", "rsqrt", "sqrt"], 4.0),
    **dict.fromkeys(["erf_inv", "erfc", "random_bits", "random_fold_in", "random_split"], 60.0),
    **dict.fromkeys(["bitcast_convert_type", "broadcast_in_dim", "reshape"], 0.0),
    **dict.fromkeys(["dynamic_slice", "slice", "squeeze", "stop_gradient"], 0.0),
}
_MULTIPLY_ADD = 0.5  # inside a matrix product
_COORDINATE = 10.0  # making one
_CALLBACK = 2000.0
_BLACK_BOX = 1e6  # taken to cost more than any rotation
_TURNS_OF_WHILE = 10


def cost_of_point(g: Callable[[Any], Any], point: Any) -> float:
    """The work for one point. What does not depend on it is done once, and is left out."""
    graph = trace(g, point)[0]
    steps = Staged(graph).point_steps
    return _COORDINATE * point.size + sum(_cost(graph, step) for step in steps)


def _cost(graph: Graph, step: Step) -> float:
    if bodies := step.bodies():
        turns = _TURNS_OF_WHILE if step.name == "while" else step.params.get("length", 1)
        return turns * sum(_cost(body, inner) for body in bodies for inner in body.steps)
    shapes = [getattr(graph.types[slot], "shape", ()) for slot in step.inputs + step.outputs]
    if step.name == "dot_general":
        (contracted, _), _ = step.params["dimension_numbers"]
        return _MULTIPLY_ADD * math.prod(shapes[-1]) * math.prod(shapes[0][i] for i in contracted)
    if step.name == HostCall.name:
        return _BLACK_BOX
    if step.name.endswith("callback"):
        return _CALLBACK
    return _PRICES.get(step.name, 1.0) * max(map(math.prod, shapes), default=0)
