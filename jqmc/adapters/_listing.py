"""The table that shows which draws got which coordinates."""

import os
import sysconfig
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from jqmc._jax import Step
from jqmc.adapters._allocation import Allocation
from jqmc.adapters._blocks import Block
from jqmc.adapters._key_tree import Reason

_JAX = os.path.dirname(jax.__file__) + os.sep
_SAMPLERS = os.path.join(_JAX, "_src", "random")
_LIBRARIES = (
    _JAX,
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    *(sysconfig.get_path(name) + os.sep for name in ("purelib", "stdlib")),
)
_MOST_RUNS = 4  # of coordinates, to show for one draw

_WHY = {
    Reason.DATA: "its key depends on data",
    Reason.LOOP: "a loop of unknown length",
    Reason.OPERATION: "its key passes through an operation that is not followed",
    Reason.TOO_MANY: "too many numbers",
    Reason.SHARED: "it may share its key with another kind of draw",
    Reason.MIXED: "its keys or its turns are not all of one kind",
    Reason.WIDE: "too wide a range",
}


def list_draws(
    root: Block, allocation: Allocation, opaque: Iterable[tuple[Sequence[Step], Reason]]
) -> str:
    """One line for each call of a sampler, and one for the seed."""
    placed: dict[tuple[str, str], list[np.ndarray]] = {}
    shown = np.zeros(allocation.count, bool)
    for draw, table in sorted(allocation.tables.items(), key=lambda x: (x[1].min(), x[0].in_rule)):
        if draw.in_rule and shown[table].all():
            continue
        shown[table] = True
        placed.setdefault(_origin((*draw.context, draw.sources[0])), []).append(table.ravel())
    rows = [(_runs(np.concatenate(tables)), *origin, "") for origin, tables in placed.items()]
    left = [
        ((*d.context, d.sources[0]), d.reason) for d in root.all_draws() if d.reason and d.nodes
    ]
    reasons: dict[tuple[str, str], Reason] = {}
    for steps, reason in [*left, *opaque]:
        reasons.setdefault(_origin(steps), reason)
    rows += [("none", *origin, f"pseudo-random: {_WHY[why]}") for origin, why in reasons.items()]
    if allocation.seeded:
        seed = _runs(np.arange(allocation.count, allocation.dim))
        rows.append((seed, "seed", "", "of the pseudo-random bits"))
    if not rows:
        return "  It draws nothing from its key."
    rows.insert(0, ("coordinates", "draw", "where", ""))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _origin(steps: Sequence[Step]) -> tuple[str, str]:
    """The function of `jax.random` that made the last of these nested steps, and who called it."""
    name = steps[-1].name
    frames: list[tuple[str, int, str]] = []
    for stack in (stack for step in steps for stack in step.stacks()):
        frames = stack + frames  # JAX may end a stack where the trace of a body began
        ours = next((i for i, frame in enumerate(stack) if not frame[0].startswith(_JAX)), None)
        if samplers := [frame[2] for frame in stack[:ours] if frame[0].startswith(_SAMPLERS)]:
            name = samplers[-1].lstrip("_")
            break
    outside = [frame for frame in frames if not frame[0].startswith(_JAX)]
    callers = [frame for frame in outside if not frame[0].startswith(_LIBRARIES)] or outside
    return name, f"{os.path.basename(callers[0][0])}:{callers[0][1]}" if callers else ""


def _runs(coordinates: np.ndarray) -> str:
    ordered = np.unique(coordinates)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    texts = [str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
    if len(texts) > _MOST_RUNS:
        return f"{texts[0]}, {texts[1]}, ..., {texts[-1]} ({len(ordered)} in all)"
    return ", ".join(texts)
