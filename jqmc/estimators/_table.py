"""Sensitivity measures as a table, with a row for each input."""

import dataclasses
import itertools
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jqmc._checks import is_traced
from jqmc.estimators._printing import Printed
from jqmc.estimators._result import Estimate

_MOST_INPUTS, _MOST_PAIRS, _MOST_TABLES = 30, 10, 6

Column = tuple[np.ndarray, np.ndarray]  # values and standard errors


def table(
    result: Any,
    names: Sequence[str],
    columns: dict[str, Estimate],
    footer: dict[str, Estimate],
    *,
    pairs: Estimate | None = None,
    remark: Callable[[dict[str, Column]], str] | None = None,
) -> str:
    """A table for each entry of the output. Of many inputs, the last column picks the largest."""
    if not _has_numbers(result, names, columns):
        fields = (f"{x.name}={getattr(result, x.name)!r}" for x in dataclasses.fields(result))
        return f"{type(result).__name__}({', '.join(fields)})"
    labels = list(map(printable, names))
    leaves = jax.tree.leaves_with_path(next(iter(columns.values())).value)
    entries = (
        (jax.tree_util.keystr(path), k, index)
        for k, (path, x) in enumerate(leaves)
        for index in np.ndindex(x.shape[:-1])
    )

    def one_table(path: str, k: int, index: tuple[int, ...]) -> str:
        def entry(estimate: Estimate) -> Column:
            value, error = (jax.tree.leaves(x)[k] for x in (estimate.value, estimate.stderr))
            return np.asarray(value)[index], np.asarray(error)[index]

        own = {title: entry(x) for title, x in columns.items()}
        place = path + (str(list(index)) if index else "")
        lines = [f"output{place}"] * bool(place) + _rows("input", labels, own, _MOST_INPUTS)
        if pairs is not None and len(labels) > 1:
            upper = np.triu_indices(len(labels), 1)
            both = [f"{labels[j]} × {labels[k]}" for j, k in zip(*upper, strict=True)]
            value, error = entry(pairs)
            lines += _rows(
                "pair", both, {"second order": (value[upper], error[upper])}, _MOST_PAIRS
            )
        lines.append(", ".join(f"{title} {Printed(*entry(x))!r}" for title, x in footer.items()))
        return "\n".join(filter(None, [*lines, remark and remark(own)]))

    tables = list(itertools.starmap(one_table, itertools.islice(entries, _MOST_TABLES)))
    if more := sum(x.size // len(names) for _, x in leaves) - len(tables):
        tables.append(f"... and {more} more entries of the output")
    return "\n\n".join(tables) or "An output with no entries."


def printable(name: str) -> str:
    """`name` on one line, with control characters spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def _has_numbers(result: Any, names: Sequence[str], columns: dict[str, Estimate]) -> bool:
    """Not so if the result is traced, or a map over its leaves has replaced them."""
    leaves = jax.tree.leaves(result)
    arrays = all(isinstance(x, jax.Array | np.ndarray | np.floating) for x in leaves)
    if not leaves or not arrays or any(map(is_traced, leaves)):
        return False
    values = jax.tree.leaves([column.value for column in columns.values()])
    return all(x.shape[-1:] == (len(names),) for x in values)


def _rows(kind: str, labels: list[str], columns: dict[str, Column], most: int) -> list[str]:
    shown, rest = np.arange(len(labels)), []
    if len(labels) > most:
        title, (sizes, _) = list(columns.items())[-1]
        shown = np.argsort(-sizes, kind="stable")[:most]
        rest = [f"... and {len(labels) - most} more, none with a larger {title}"]
    cells = [[kind, *columns]]
    cells += [[labels[j], *(repr(Printed(x[j], e[j])) for x, e in columns.values())] for j in shown]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def line(row: list[str]) -> str:
        padded = (x + " " * (width - _width(x)) for x, width in zip(row, widths, strict=True))
        return "   ".join(padded).rstrip()

    return [*map(line, cells), *rest]


def _width(text: str) -> int:
    """How many cells of a terminal the text takes."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
