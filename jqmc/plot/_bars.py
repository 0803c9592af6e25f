"""Sensitivity indices as bars."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jqmc._checks import is_traced
from jqmc.estimators._dgsm import DerivativeMeasures
from jqmc.estimators._indices import SobolIndices
from jqmc.estimators._table import printable
from jqmc.plot._axes import get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_INPUTS = 30


def indices(
    result: SobolIndices | DerivativeMeasures,
    *,
    output: Any = (),
    level: float = 0.95,
    method: str = "student",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each input's first-order and total index as bars, with their confidence intervals.

    For a result of `dgsm` it draws the smaller of the two bounds. Of more than 30 inputs it draws
    the 30 with the largest total index or bound, the largest first.

    Args:
        result: A result of `sobol_indices`, `analyze_sobol` or `dgsm`.
        output: Which entry to draw, if `f` returns several: a key, an index, or a tuple of them
            that leads to it, such as `("flow", 2)`.
        level: The confidence of the intervals.
        method: That of `Estimate.interval`.
        ax: The axes to draw on.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.dgsm(jax.random.key(0), lambda u: u[0] + 2 * u[1], jqmc.sobol(2), 64,
        ...                    names=["rain", "wind"])
        >>> [label.get_text() for label in jqmc.plot.indices(result).get_yticklabels()]
        ['rain', 'wind']
    """
    if not isinstance(result, SobolIndices | DerivativeMeasures):
        raise TypeError(f"result must come from sobol_indices, analyze_sobol or dgsm: {result!r}.")
    if any(map(is_traced, jax.tree.leaves(result))):
        raise TypeError("result is traced, and cannot be drawn. Plot outside jit, vmap and grad.")

    def bars(estimate: Any) -> np.ndarray:
        parts = estimate.value, *estimate.interval(level, method=method)
        return np.stack([_entry(part, output) for part in parts])

    if isinstance(result, SobolIndices):
        series = {"first order": bars(result.first_order), "total": bars(result.total)}
    else:
        plain, weighted = bars(result.bound), bars(result.weighted_bound)
        series = {"bound on the total": np.where(plain[0] < weighted[0], plain, weighted)}
    count, title = len(result.names), "share of the variance"
    shown = np.arange(count)
    if count > _MOST_INPUTS:
        shown = np.argsort(-list(series.values())[-1][0], kind="stable")[:_MOST_INPUTS]
        title += f" (the {_MOST_INPUTS} largest of {count} inputs)"

    ax, rows, height = get_axes(ax), np.arange(len(shown)), 0.8 / len(series)
    for k, (label, numbers) in enumerate(series.items()):
        value, low, high = numbers[:, shown]
        places = rows - 0.4 + (k + 0.5) * height
        ax.barh(places, value, height, label=label)
        ax.hlines(places, low, high, color="black", linewidth=1.2)
    ax.axvline(0, color="0.3", linewidth=0.6)
    ax.set_yticks(rows, [printable(result.names[j]) for j in shown], parse_math=False, usetex=False)
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel=title)
    ax.legend()
    return ax


def _entry(tree: Any, output: Any) -> np.ndarray:
    """The inputs' numbers for one entry of the output."""
    found = tree
    try:
        for step in output if isinstance(output, tuple) else (output,):
            if isinstance(found, jax.Array | np.ndarray):
                found = np.asarray(found)  # JAX would clamp an index that is out of range
                if found.ndim == 1:
                    raise IndexError(step)
            named = isinstance(step, str) and not isinstance(found, Mapping)
            found = getattr(found, step) if named else found[step]
    except (AttributeError, LookupError, TypeError):
        found = None
    leaves = jax.tree.leaves(found)
    if len(leaves) != 1 or np.prod(np.shape(leaves[0])[:-1]) != 1 or not np.ndim(leaves[0]):
        shapes = jax.tree.map(lambda x: x.shape[:-1], tree)
        raise ValueError(
            f"output must pick one entry of an output of shape {shapes}, got {output!r}. "
            "Pass a key, an index, or a tuple of them."
        )
    return np.asarray(leaves[0], np.float64).ravel()
