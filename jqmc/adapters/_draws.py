"""Finding the draws in a traced program, and making each one from coordinates instead.

Every draw of `jax.random` starts with a `random_bits` step. A known chain of steps after it makes
a uniform, a normal or a bounded integer, and the end of that chain is what gets replaced. Bits
that are used in any other way are replaced as bits.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._checks import is_traced
from jqmc._jax import Graph, Step
from jqmc.adapters._fine_grid import round_finely
from jqmc.adapters._key_tree import Reason
from jqmc.dist._normal import standard_normal

# A float32 coordinate has 23 random digits, and folding or reflecting it may cost one.
TRUSTED_DIGITS = 22
_FEW_VALUES = 32  # an integer with so few values is read off its coordinate alone
_FINE_DIGITS = 23  # those of a float32 uniform
# These are finite at 0, and with mode="high" they fill each cell from a second uniform.
_EXPECT_ZERO = ("_bernoulli", "_gumbel")
_ON_CONSTANTS = ("broadcast_in_dim", "convert_element_type", "pvary", "sub")

# For each enclosing loop: the turn and the number of turns, or None if they are not counted.
Turn = tuple[tuple[int, int] | None, ...]


@dataclasses.dataclass(eq=False)
class Draw:
    """A place in the program that draws, and the keys that it was seen to draw from.

    Attributes:
        sources: Its `random_bits` steps. An integer has two.
        end: The step whose result is replaced.
        result: That result's type.
        digits: The binary digits of a uniform.
        context: The loops, branches and calls around it.
        in_rule: Whether it runs only for a derivative.
        nodes: For each turn, the nodes of the keys, with a first axis for the sources.
        spans: For each turn, an integer's number of values, if known.
        times: For each turn, its place among all draws of the program.
        reason: Why it stays pseudo-random, if it does.
        foreign: Whether it was also seen with a key that is not the simulator's.
    """

    kind: Literal["uniform", "normal", "integer", "bits"]
    sources: list[Step]
    end: Step
    result: Any
    digits: int = 0
    context: tuple[Step, ...] = ()
    in_rule: bool = False
    nodes: dict[Turn, np.ndarray] = dataclasses.field(default_factory=dict)
    spans: dict[Turn, np.ndarray | None] = dataclasses.field(default_factory=dict)
    times: dict[Turn, int] = dataclasses.field(default_factory=dict)
    reason: Reason | None = None
    foreign: bool = False

    @property
    def width(self) -> int:
        return self.sources[0].params["bit_width"]

    @property
    def size(self) -> int:
        """The numbers drawn from each key."""
        return math.prod(self.sources[0].params["shape"])

    @property
    def widest_span(self) -> int:
        """Beyond this, `randint` is measurably not uniform, and is left as it is."""
        return 2 ** (self.width // 2)

    @property
    def needs_low_digits(self) -> bool:
        """Whether a coordinate has too few digits, so that pseudo-random ones must follow."""
        if self.kind == "integer":
            spans = self.spans.values()
            return not all(x is not None and np.all((x > 0) & (x <= _FEW_VALUES)) for x in spans)
        return self.kind == "bits" and self.width > TRUSTED_DIGITS

    def prepare(self, u: jax.Array) -> jax.Array:
        """The work on the coordinates that can be done for all turns at once."""
        if self.kind == "uniform":
            return self._uniform(u).astype(self.result.dtype)
        if self.kind == "normal":
            # JAX's normals are finite, so ours are too, even at an unrandomized point. A clip,
            # unlike a comparison, is read as continuous whatever made the point.
            info = jnp.finfo(u.dtype)
            inside = jnp.clip(u, float(info.tiny), 1 - float(info.epsneg))
            return standard_normal(inside).astype(self.result.dtype)
        return lax.stop_gradient(u)

    def finish(self, prepared: jax.Array, operands: Sequence[Any]) -> jax.Array:
        """What replaces the result of the `end` step, which has these operands."""
        if self.kind in ("uniform", "normal"):
            return prepared
        dtype, (original, *_) = self.result.dtype, self.end.apply(*operands)
        if self.kind == "bits":
            rest = max(self.width - TRUSTED_DIGITS, 0)
            high = leading_digits(prepared, self.width - rest).astype(dtype)
            return (high << rest) | (original & dtype.type(2**rest - 1)) if rest else high
        span = jnp.broadcast_to(operands[1], self.result.shape)
        scaled = (prepared * span.astype(prepared.dtype)).astype(jnp.int32).astype(dtype)
        direct = jnp.minimum(scaled, span - 1)
        if not self.needs_low_digits:
            return direct
        # With `original` uniform below `span`, this sum is uniform below span * 2^digits.
        digits = min(TRUSTED_DIGITS, self.width // 2)
        exact = (leading_digits(prepared, digits).astype(dtype) * span + original) >> digits
        is_wide = (span == 0) | (span > self.widest_span)  # 0 stands for the whole type
        return jnp.where(is_wide, original, jnp.where(span <= _FEW_VALUES, direct, exact))

    def _uniform(self, u: jax.Array) -> jax.Array:
        """`u` on JAX's grid, whose distance from 1 keeps the samplers inside their ranges."""
        cells = 2.0 ** min(self.digits, jnp.finfo(u.dtype).nmant + 1)
        if self.digits < _FINE_DIGITS:  # its steps and its 0 are part of the law
            fixed = lax.stop_gradient(u)
            return jnp.minimum(jnp.floor(fixed * cells), cells - 1) / cells + (u - fixed)
        # Enough stratified points are sure to reach the first cell, and log(0) would ruin the mean.
        keeps_zero = any(map(self.sources[0].is_inside, _EXPECT_ZERO))
        return round_finely(u, cells, 0.0 if keeps_zero else 0.5)


def leading_digits(u: jax.Array, count: int) -> jax.Array:
    """The first `count` binary digits of each coordinate, as a uint32."""
    return jnp.minimum(u * 2.0**count, 2.0**count - 1).astype(jnp.int32).astype(jnp.uint32)


def is_source(step: Step) -> bool:
    return step.name == "random_bits" and len(step.outputs) == 1


def find_draws(graph: Graph) -> Iterator[Draw]:
    """The draws among the graph's own steps."""
    sources = list(filter(is_source, graph.steps))
    if not sources:
        return
    chains, taken = _Chains(graph), set[int]()
    for source in sources:
        if id(source) not in taken:
            draw = chains.integer(source) or chains.real(source)
            draw = draw or Draw("bits", [source], source, chains.result(source))
            taken.update(map(id, draw.sources))
            yield draw


class _Chains:
    """Follows a result through steps that are each its only reader, and keep its shape."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.makers = {slot: step for step in graph.steps for slot in step.outputs}
        self.readers: dict[int, list[Step]] = defaultdict(list)
        for step in graph.steps:
            for slot in step.inputs:
                self.readers[slot].append(step)

    def result(self, step: Step) -> Any:
        return self.graph.types[step.outputs[0]]

    def real(self, source: Step) -> Draw | None:
        widened = self._next(source, "convert_element_type") or source
        shift = self._next(widened, "shift_right_logical")
        if shift is None or (dropped := self._number(shift.inputs[1])) is None:
            return None
        width, carrier = source.params["bit_width"], self.result(shift).dtype
        digits = width - int(dropped)
        if carrier.kind != "u" or 8 * carrier.itemsize < width or digits < 1:
            return None
        end = self._from_mantissa(shift, digits) or self._from_integer(shift, digits)
        if end is None:
            return None
        if normal := self._normal(end):
            return Draw("normal", [source], normal, self.result(normal))
        return Draw("uniform", [source], end, self.result(end), digits)

    def integer(self, high: Step) -> Draw | None:
        """(high % span * multiplier + low % span) % span, as `jax.random.randint` has it."""
        if not high.is_inside("_randint") or high.params["bit_width"] < 32:
            return None
        total = self._next(self._next(self._next(high, "rem"), "mul"), "add")
        if total is None or (end := self._next(total, "rem")) is None:
            return None
        remainder = self.makers.get(total.inputs[1])
        low = self.makers.get(remainder.inputs[0]) if remainder else None
        if low is None or not is_source(low) or self._next(self._next(low, "rem"), "add") != total:
            return None
        return Draw("integer", [high, low], end, self.result(end))

    def _from_mantissa(self, shift: Step, digits: int) -> Step | None:
        """The digits become those of a float in [1, 2), from which 1 is taken."""
        marked = self._next(shift, "or")
        end = self._next(self._next(marked, "bitcast_convert_type"), "sub", 1)
        if marked is None or end is None or not self._holds(end, digits):
            return None
        dtype = self.result(end).dtype
        one = np.ones((), dtype).view(self.result(shift).dtype)
        return end if digits == jnp.finfo(dtype).nmant and self._has(marked, one) else None

    def _from_integer(self, shift: Step, digits: int) -> Step | None:
        end = self._next(self._next(shift, "convert_element_type"), "mul", 2.0**-digits)
        return end if end and self._holds(end, digits) else None

    def _normal(self, uniform: Step) -> Step | None:
        dtype = self.result(uniform).dtype
        if dtype not in (np.float32, np.float64):
            return None
        low = np.nextafter(dtype.type(-1), dtype.type(0))
        moved = self._next(self._next(uniform, "mul", 1 - low), "add", low)
        inverse = self._next(self._next(moved, "max", low), "erf_inv")
        return self._next(inverse, "mul", dtype.type(math.sqrt(2)))

    def _holds(self, step: Step, digits: int) -> bool:
        dtype = self.result(step).dtype
        return jnp.issubdtype(dtype, jnp.floating) and digits <= jnp.finfo(dtype).nmant + 1

    def _next(self, step: Step | None, name: str, operand: Any = None) -> Step | None:
        """The only reader of the step's result, if it has this name and this other operand."""
        if step is None:
            return None
        slot = step.outputs[0]
        if len(self.readers[slot]) != 1 or slot in self.graph.outputs:
            return None
        (reader,) = self.readers[slot]
        if reader.name not in (name, "reshape"):
            return None
        if self.result(reader).shape != self.result(step).shape:
            return None
        if reader.name == "reshape":  # to the shape that it has
            return None if reader.params["dimensions"] else self._next(reader, name, operand)
        in_order = reader.inputs[0] == slot or name in ("add", "max", "mul", "or")
        return reader if in_order and (operand is None or self._has(reader, operand)) else None

    def _has(self, step: Step, operand: Any) -> bool:
        numbers = (self._number(slot) for slot in step.inputs)
        return any(number is not None and number == operand for number in numbers)

    def _number(self, slot: int) -> Any:
        """The one number that fills a slot, if it is plainly a constant."""
        dtype = self.graph.types[slot].dtype
        if slot in self.graph.constants:
            value = self.graph.constants[slot]
            is_number = not is_traced(value) and np.size(value) == 1
            return np.asarray(value, dtype).reshape(()) if is_number else None
        step = self.makers.get(slot)
        if step is None or step.name not in _ON_CONSTANTS:
            return None
        numbers = [self._number(each) for each in step.inputs]
        if any(number is None for number in numbers):
            return None
        return np.asarray(np.subtract(*numbers) if step.name == "sub" else numbers[0]).astype(dtype)
