"""Finding reads past the end of a point, which JAX would silently clamp."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jqmc._jax import Recording, Step
from jqmc.estimators._lineage import Lineage, Span

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Small, because the time to trace some integrands grows fast with the dimension.
_WIDENINGS = (6, 12)

Site = tuple[str, int]  # a file and a line


class Overshoot(NamedTuple):
    """A read past the end."""

    last: int  # the furthest position that it names
    in_part: bool = False  # a slice that also holds real coordinates, and so may be meant


def slices_past_end(shape: tuple[int, ...], index: Any) -> dict[int, Overshoot]:
    """The axes whose slices in `array[index]` overshoot."""
    parts = [part for part in (index if isinstance(index, tuple) else (index,)) if part is not None]
    found, axis = {}, 0
    for part in parts:
        if isinstance(part, slice) and axis < len(shape):
            last = _last_named(part, shape[axis])
            if last >= shape[axis]:
                found[axis] = Overshoot(last, len(range(shape[axis])[part]) > 0)
        axis += len(shape) - len(parts) + 1 if part is Ellipsis else 1
    return found


def _last_named(part: slice, length: int) -> int:
    bounds = (part.start, part.stop, part.step)
    if not all(x is None or isinstance(x, int | np.integer) for x in bounds):
        return -1
    if (part.step or 1) < 0:
        return int(part.start or 0)
    named = range(part.indices(length)[0], part.stop or 0, part.step or 1)
    return named[-1] if named else -1


def missing_coordinate(
    recording: Recording, dim: int, record_at: Callable[[int], Recording | None]
) -> Overshoot | None:
    """The worst read past the end of a point of this dimension, if one is found.

    `record_at` traces the integrand for another dimension, or returns None if it does not fit.
    """
    lineage, found_here = _lineage(recording), []
    for slot, overshoots in zip(recording.graph.outputs, recording.findings, strict=False):
        span = lineage.spans.get(slot)
        if span and span.entrywise and span.axis in overshoots:
            last, in_part = overshoots[span.axis]
            found_here.append(Overshoot(span.first + last, in_part))
    reads = list(lineage.reads())
    for owner, step in reads:
        if (coordinate := _fixed_index_outside(owner, step)) is not None:
            return Overshoot(coordinate)
    if found_here:
        return min(found_here, key=lambda overshoot: overshoot.in_part)

    # In an inner trace, u[1:4] on two coordinates looks like u[1:]. Longer points tell them apart.
    suspects = {(site, start) for site, start, _ in _unseen_slices(reads, dim)}
    stops: set[int] = set()
    for attempt, extra in enumerate(_WIDENINGS):
        wider = record_at(dim + extra) if suspects else None
        if wider is None:
            return None
        slices = _unseen_slices(_lineage(wider).reads(), dim)
        found = {stop for site, start, stop in slices if (site, min(start, dim)) in suspects}
        stops = stops & found if attempt else {x for x in found if dim < x < dim + extra}
        if not stops:
            return None
    return Overshoot(max(stops) - 1, all(start < dim for _, start in suspects))


def _lineage(recording: Recording) -> Lineage:
    return Lineage(recording.graph, {recording.graph.inputs[0]: Span(axis=0)}, {})


def _fixed_index_outside(owner: Lineage, step: Step) -> int | None:
    span = owner.spans[step.inputs[0]]
    if step.name == "dynamic_slice":
        starts = owner.fixed.get(step.inputs[1 + span.axis])
    elif step.name == "gather" and step.inputs[1] in owner.fixed:
        axes = step.params["dimension_numbers"].start_index_map
        if span.axis not in axes or _handles_overshoot(owner, step, span.axis):
            return None
        starts = owner.fixed[step.inputs[1]][..., axes.index(span.axis)]
    else:
        return None
    if starts is None or starts.size == 0:
        return None
    length = owner.shape(step.inputs[0])[span.axis]
    last = int(starts.max()) + step.params["slice_sizes"][span.axis] - 1
    if last >= length:
        return span.first + last
    # JAX has added the length to a negative index already.
    return int(starts.min()) - length if starts.min() < 0 and not span.first else None


def _handles_overshoot(owner: Lineage, gather: Step, axis: int) -> bool:
    """Whether the user chose a `mode` for indices out of range, or masks what they give."""
    mode = gather.params["mode"]
    # `vmap` turns u[i] into a gather that clips. Unlike the user's own, it keeps the axis.
    keeps_axis = axis not in gather.params["dimension_numbers"].collapsed_slice_dims
    if mode != (lax.GatherScatterMode.CLIP if keeps_axis else mode.PROMISE_IN_BOUNDS):
        return True
    users = _users(owner, gather)
    return bool(users) and all(s.name == "select_n" and s.inputs[0] in owner.fixed for s in users)


def _unseen_slices(
    reads: Iterable[tuple[Lineage, Step]], dim: int
) -> Iterator[tuple[Site, int, int]]:
    """The user's slices up to `dim` or beyond that `record` did not see, with their bounds."""
    for owner, step in reads:
        span = owner.spans[step.inputs[0]]
        if step.name != "slice" or not span.entrywise:
            continue
        start = span.first + step.params["start_indices"][span.axis]
        stop = span.first + step.params["limit_indices"][span.axis]
        site = step.subscript_site() if stop >= dim else None
        if site is None or site[0].startswith(_PACKAGE):  # as is that of a slice that was seen
            continue
        users = _users(owner, step) if stop - start == 1 else []
        if not (users and all(user.name == "squeeze" for user in users)):  # that is u[i]
            yield site, start, stop


def _users(owner: Lineage, step: Step) -> list[Step]:
    return [other for other in owner.graph.steps if step.outputs[0] in other.inputs]
