"""Following the simulator's key through its program, to learn which keys each draw sees.

Only the steps on a list are followed. A key that meets any other step is lost, with all that
descend from it: their draws keep running on real keys, and so keep their joint law.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jqmc._jax import Graph, Step
from jqmc.adapters._blocks import SKIPPED, Block
from jqmc.adapters._draws import Draw, Turn, is_source
from jqmc.adapters._folding import COPIES, MOVES, fold, move_tags, moves_entries
from jqmc.adapters._key_tree import (
    FOREIGN,
    Keys,
    KeyTree,
    Reason,
    Value,
    filled,
    holds_keys,
    tags_of,
)
from jqmc.adapters._rules import function_and_rules

_MOST_TURNS = 2**15  # of nested loops together; longer ones are not followed turn by turn
_REJECTIONS = ("random_gamma", "random_poisson")  # these only split their key and draw


class Tracker:
    """Visits blocks, and notes in each `Draw` what it saw.

    Attributes:
        opaque: The steps that draw out of sight, each with its context and the reason.
    """

    def __init__(self) -> None:
        self.tree = KeyTree()
        self.opaque: dict[int, tuple[tuple[Step, ...], Reason]] = {}
        self._clock = itertools.count()
        self._inside: dict[str, Callable[..., list[Value] | None]] = {
            "cond": self._cond,
            "custom_jvp_call": self._custom,
            "custom_vjp_call": self._custom,
            "remat2": self._checkpoint,
            "scan": self._scan,
            "while": self._while,
        }

    def visit(self, block: Block, inputs: Sequence[Value], turn: Turn = ()) -> list[Value]:
        values = block.known | dict(zip(block.graph.inputs, inputs, strict=True))
        for step in block.steps:
            if draw := block.draws.get(id(step)):
                self._note(draw, block, values, turn)
            elif not is_source(step):
                operands = [values.get(slot) for slot in step.inputs]
                results = self._step(block, step, operands, turn)
                values.update(zip(step.outputs, results, strict=True))
        return [values.get(slot) for slot in block.graph.outputs]

    def expose(self, values: Sequence[Value]) -> None:
        """These values go where anything may be done with them."""
        for value in values:
            if isinstance(value, Keys) and np.any(value.tags != FOREIGN):
                self.tree.lose(value.tags, Reason.OPERATION)
                self.tree.words_read = True

    def _note(self, draw: Draw, block: Block, values: dict[int, Any], turn: Turn) -> None:
        slots = [source.inputs[0] for source in draw.sources]
        shape = draw.result.shape[: draw.result.ndim - len(draw.sources[0].params["shape"])]
        tags = np.stack([tags_of(values.get(slot), shape) for slot in slots])
        if tags.size == 0 or draw.size == 0:
            return
        if np.all(tags == FOREIGN):
            draw.foreign = True
            return
        self.tree.note_use(tags, (draw.width, draw.size))
        if (lowest := int(tags.min())) < 0:
            draw.reason = Reason.MIXED if lowest == FOREIGN else Reason(lowest)
            tags = tags[tags >= 0]
        # A loop whose turns are not counted is visited until it settles: its last visit holds.
        if turn in draw.nodes and draw.reason:
            tags = np.append(tags, 2 * draw.nodes[turn])
        draw.nodes[turn], draw.times[turn] = tags // 2, next(self._clock)
        if draw.kind == "integer":
            span = values.get(draw.end.inputs[1])
            draw.spans[turn] = span if isinstance(span, np.ndarray) else None

    def _step(self, block: Block, step: Step, operands: list[Any], turn: Turn) -> list[Value]:
        kinds = block.types(step.outputs)
        if not any(isinstance(x, Keys) for x in operands):
            if step.name in self._inside:
                block.ways(step)[SKIPPED] = []
            is_known = all(x is not None for x in operands)
            return fold(step, operands, kinds) if is_known else [None] * len(kinds)
        if step.name in COPIES:
            return operands
        if step.name in self._inside:
            results = self._inside[step.name](block, step, operands, turn)
        elif moves_entries(step):
            results = self._move(block, step, operands)
        else:
            results = self._derive(step, operands, kinds[0]) if kinds else None
        return self._give_up(block, step, operands) if results is None else results

    def _give_up(self, block: Block, step: Step, operands: list[Any]) -> list[Value]:
        reason = Reason.LOOP if step.name in (*_REJECTIONS, "while") else Reason.OPERATION
        if step.name in _REJECTIONS and not any(isinstance(x, Keys) for x in operands[1:]):
            self.tree.lose(operands[0].tags, reason)
        else:
            self.expose(operands)
        if id(step) not in self.opaque:
            names = {inner.name for _, inner in block.graph.walk([step])}
            if names & {"random_bits", *_REJECTIONS}:
                self.opaque[id(step)] = (*block.context, step), reason
        kinds = block.types(step.outputs)
        return [None if step.name in _REJECTIONS else _lost(kind, reason) for kind in kinds]

    def _derive(self, step: Step, operands: list[Any], kind: Any) -> list[Value] | None:
        """The steps that make keys from keys."""
        if not isinstance(operands[0], Keys):
            return None
        tags = operands[0].tags
        if step.name == "random_split":
            tags = self.tree.split(tags, step.params["shape"])
        elif step.name == "random_fold_in" and isinstance(operands[1], np.ndarray):
            tags = self.tree.fold_in(tags, operands[1])
        elif step.name == "random_fold_in" and operands[1] is None:
            self.tree.note_use(tags, "fold_in")
            tags = np.broadcast_to(self.tree.lose_children(tags, Reason.DATA), kind.shape)
        elif step.name == "random_unwrap" and kind.shape[-1] == 2:
            tags = np.stack([tags, tags + (tags >= 0)], axis=-1)
        elif step.name == "random_wrap" and step.params["impl"].name == "threefry2x32":
            first, second = tags[..., 0], tags[..., 1]
            if not np.all(
                np.where(first < 0, second < 0, (first % 2 == 0) & (second == first + 1))
            ):
                return None
            tags = np.where(first < 0, np.minimum(first, second), first)
        elif step.name != "convert_element_type" or kind.dtype != np.uint32:
            return None
        return [Keys(tags)]

    def _move(self, block: Block, step: Step, operands: list[Any]) -> list[Value] | None:
        where = range(len(operands))[MOVES[step.name]]
        if any(isinstance(operands[i], Keys) for i in where):
            return None
        kinds = block.types(step.outputs)
        if all(operands[i] is not None for i in where):
            pairs = enumerate(zip(operands, block.types(step.inputs), strict=True))
            arrays = [x if i in where else tags_of(x, kind.shape) for i, (x, kind) in pairs]
            return [Keys(x) for x in move_tags(step, arrays, kinds[0].shape, FOREIGN)]
        if step.name == "select_n":
            return self._either([[case] for case in operands[1:]], Reason.DATA)
        for operand in operands:
            self._lose(operand, Reason.DATA)
        return [_lost(kind, Reason.DATA) for kind in kinds]

    def _lose(self, value: Value, reason: Reason) -> Value:
        return Keys(self.tree.lose(value.tags, reason)) if isinstance(value, Keys) else None

    def _either(self, cases: Sequence[Sequence[Value]], reason: Reason) -> list[Value]:
        """What is known of some values, if they may come from any of these cases."""

        def join(a: Value, b: Value) -> Value:
            if not (keys := [x for x in (a, b) if isinstance(x, Keys)]):
                return a if _same(a, b) else None
            first, second = (tags_of(x, keys[0].tags.shape) for x in (a, b))
            differ, tags = first != second, np.array(first)
            self.tree.lose(second[differ], reason)
            tags[differ] = self.tree.lose(first[differ], reason)
            return Keys(tags)

        return [functools.reduce(join, each) for each in zip(*cases, strict=True)]

    def _checkpoint(self, block: Block, step: Step, operands: list[Any], turn: Turn) -> list[Value]:
        return self.visit(block.enter(step, step.bodies)[0], operands, turn)

    def _cond(self, block: Block, step: Step, operands: list[Any], turn: Turn) -> Any:
        index, *given = operands
        if step.params.get("branches_platforms") is not None:
            return None
        branches = block.enter(step, lambda: list(map(Graph, step.params["branches"])))
        if index is not None and 0 <= index < len(branches):
            return self.visit(branches[int(index)], given, turn)
        return self._either([self.visit(each, given, turn) for each in branches], Reason.DATA)

    def _custom(self, block: Block, step: Step, operands: list[Any], turn: Turn) -> Any:
        graphs = functools.partial(function_and_rules, step, block.types(step.inputs), block.order)
        cases = []
        for inner in block.enter(step, graphs):
            tangents = [None] * (len(inner.graph.inputs) - len(operands))
            cases.append(self.visit(inner, [*operands, *tangents], turn)[: len(step.outputs)])
        # The function and the first graph of its rule both give the results.
        return self._either(cases[:2], Reason.OPERATION) if cases else None

    def _scan(self, block: Block, step: Step, operands: list[Any], turn: Turn) -> list[Value]:
        (constant, carried), length = step.scan_parts(), step.params["length"]
        fixed, rows = operands[:constant], operands[constant + carried :]
        state, kinds = operands[constant : constant + carried], block.types(step.outputs[carried:])
        if length > _turns_left(turn):
            (body,) = block.enter(step, step.bodies)
            rows = [_row(self._lose(x, Reason.TOO_MANY), 0) for x in rows]
            state, stacked = self._settle(body, fixed, state, rows, turn, Reason.TOO_MANY)
            lost = [self._lose(x, Reason.TOO_MANY) for x in stacked]
            return state + [
                x and _lost(k, Reason.TOO_MANY) for x, k in zip(lost, kinds, strict=True)
            ]
        (body,) = block.enter(step, step.bodies, length)
        made: list[list[Value]] = [[]] * length
        for i in reversed(range(length)) if step.params["reverse"] else range(length):
            given = [*fixed, *state, *(_row(x, i) for x in rows)]
            results = self.visit(body, given, (*turn, (i, length)))
            state, made[i] = results[:carried], results[carried:]
        return state + [_stack([each[k] for each in made], kind) for k, kind in enumerate(kinds)]

    def _while(self, block: Block, step: Step, operands: list[Any], turn: Turn) -> Any:
        if step.params["cond_jaxpr"].out_avals[0].shape:  # under `vmap`, each lane stops apart
            return None
        for_test, fixed, state = while_parts(step, operands)

        def graphs() -> list[Graph]:
            return [Graph(step.params["body_jaxpr"]), Graph(step.params["cond_jaxpr"])]

        is_steady = len(block.ways(step)) < 2 and None not in block.ways(step)
        length = _count_turns(step, graphs(), operands, _turns_left(turn)) if is_steady else None
        body, test = block.enter(step, graphs, length)
        if length is None:
            state, _ = self._settle(body, fixed, state, [], turn, Reason.LOOP)
            self.visit(test, [*for_test, *state], (*turn, None))
        for i in range(length or 0):
            state = self.visit(body, [*fixed, *state], (*turn, (i, length or 0)))
        return state

    def _settle(
        self, body: Block, fixed: Any, state: list[Value], rows: Any, turn: Turn, reason: Reason
    ) -> tuple[list[Value], list[Value]]:
        """What holds of a loop's state at every turn, and of the body's further results."""
        while True:
            results = self.visit(body, [*fixed, *state, *rows], (*turn, None))
            joined = self._either([state, results[: len(state)]], reason)
            if all(map(_same, state, joined)):
                return state, results[len(state) :]
            state = joined


def while_parts(step: Step, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants of a `while` step's test, those of its body, and its state."""
    first = step.params["cond_nconsts"]
    second = first + step.params["body_nconsts"]
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def _count_turns(step: Step, graphs: list[Graph], operands: list[Any], most: int) -> int | None:
    """The turns of a `while` step, if known integers alone decide them."""
    if any(each.effects for each in graphs[1].steps):
        return None
    tracker, (body, test) = Tracker(), map(Block, graphs)
    integers = [None if isinstance(x, Keys) else x for x in operands]
    for_test, fixed, state = while_parts(step, integers)
    for count in range(most + 1):
        (goes_on,) = tracker.visit(test, [*for_test, *state])
        if goes_on is None:
            break
        if not goes_on:
            return count
        state = tracker.visit(body, [*fixed, *state])
    return None


def _turns_left(turn: Turn) -> int:
    return _MOST_TURNS // math.prod(each[1] for each in turn if each)


def _lost(kind: Any, reason: Reason) -> Value:
    return Keys(filled(reason, kind.shape)) if holds_keys(kind) else None


def _same(a: Value, b: Value) -> bool:
    if isinstance(a, Keys) and isinstance(b, Keys):
        return np.array_equal(a.tags, b.tags)
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    return a is None and b is None


def _row(value: Value, i: int) -> Value:
    if isinstance(value, Keys):
        return Keys(value.tags[i, ...])
    return None if value is None else value[i, ...]


def _stack(rows: list[Any], kind: Any) -> Value:
    if any(isinstance(row, Keys) for row in rows):
        return Keys(np.stack([tags_of(row, kind.shape[1:]) for row in rows]))
    return np.stack(rows) if rows and all(row is not None for row in rows) else None
