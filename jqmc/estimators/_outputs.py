"""Reading the outputs of runs that were made elsewhere."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import is_traced

_NAMED_STRETCHES = 8


def read_outputs(outputs: Any, rows: int, reason: str) -> Any:
    """A pytree of finite arrays with a first axis of `rows`, in NumPy unless they are traced.

    `reason` says why the design has so many rows.
    """
    columns = _columns(outputs)
    leaves = jax.tree.leaves_with_path(columns)
    if not leaves:
        raise ValueError(f"outputs must hold a result for each of {rows} rows, got {outputs!r}.")
    faults = []
    for path, x in leaves:
        name = f"outputs{jax.tree_util.keystr(path)}"
        _check_length(name, x.shape, rows, reason)
        if not is_traced(x):
            failed = np.flatnonzero(~np.isfinite(x).all(axis=tuple(range(1, x.ndim))))
            if len(failed):
                faults.append(f"{name} is NaN, infinite or missing in {_named(failed)}")
    if faults:
        raise ValueError(
            f"{'; '.join(faults[:3])}{'; and so on' * (len(faults) > 3)}. Rows count from 0. Run "
            "those rows of the design again: leaving them out would bias the result."
        )
    return columns


def _columns(outputs: Any) -> Any:
    """A list holds the runs' results; a dict, a tuple or a data frame holds columns."""
    if hasattr(outputs, "columns") and hasattr(outputs, "to_numpy"):
        if len(set(outputs.columns)) < len(outputs.columns):
            raise ValueError(f"The columns of outputs must differ, got {list(outputs.columns)}.")
        return {str(name): _as_array(outputs[name]) for name in outputs.columns}
    if isinstance(outputs, Mapping):
        return {name: _columns(column) for name, column in outputs.items()}
    if isinstance(outputs, tuple) and not all(x is None or np.isscalar(x) for x in outputs):
        make = getattr(outputs, "_make", tuple)
        return make(map(_columns, outputs))
    if isinstance(outputs, list | tuple):
        return _from_rows(list(outputs))
    if outputs is None or jax.tree_util.all_leaves([outputs]):
        return _as_array(outputs)
    return jax.tree.map(_as_array, outputs)


def _from_rows(rows: list[Any]) -> Any:
    """The columns of results that are numbers, arrays or pytrees, with None for a failed run."""
    if any(map(is_traced, jax.tree.leaves(rows))):
        return jax.tree.map(lambda *x: _as_array(jnp.stack(x)), *rows)
    if all(row is None or np.isscalar(row) for row in rows):
        return _as_array(rows)

    def is_array(node: Any) -> bool:
        return node is None or isinstance(node, list)

    def has_failed(row: Any) -> bool:
        return row is None or (isinstance(row, float) and not np.isfinite(row))

    first = next(k for k, row in enumerate(rows) if not has_failed(row))
    blank = jax.tree.map(lambda x: np.full(np.shape(x), np.nan), rows[first], is_leaf=is_array)
    arrays = [
        blank if has_failed(row) else jax.tree.map(_as_array, row, is_leaf=is_array) for row in rows
    ]
    shapes = [jax.tree.map(np.shape, row) for row in arrays]
    if odd := [k for k, shape in enumerate(shapes) if shape != shapes[first]]:
        raise ValueError(
            f"outputs must have one shape in all rows, but row {first} has {shapes[first]}, unlike "
            f"{_named(np.array(odd))}. Rows count from 0."
        )
    return jax.tree.map(lambda *x: np.stack(x), *arrays)


def _as_array(column: Any) -> Any:
    if is_traced(column):
        return column
    if hasattr(column, "isna") and column.isna().any():  # pandas has missing values of its own
        column = column.astype(object).where(column.notna(), np.nan)
    if np.ma.is_masked(column):
        column = (column * 1.0).filled(np.nan)
    array = np.asarray(column)
    if array.dtype.kind in "OSU":
        objects = np.asarray(column, object)
        if array.ndim == 1 and any(np.ndim(x) for x in objects):
            return _from_rows(list(objects))
        wrong = np.vectorize(_is_no_number, otypes=[bool])(np.atleast_1d(objects))
        if wrong.any():
            rows = np.unique(np.nonzero(wrong)[0])
            raise TypeError(
                f"outputs must hold numbers, but has {objects.flat[wrong.argmax()]!r} or the like "
                f"in {_named(rows)}. Rows count from 0."
            )
        return objects.astype(float)
    if array.dtype.kind in "mM":
        raise TypeError(f"outputs must hold numbers, got dtype {array.dtype}.")
    kept = array.dtype.kind == "b" or (array.dtype.kind in "fc" and array.dtype.itemsize >= 4)
    return array if kept else array.astype(float)


def _is_no_number(x: Any) -> bool:
    return x is not None and (isinstance(x, str | bytes) or not hasattr(x, "__float__"))


def _check_length(name: str, shape: tuple[int, ...], rows: int, reason: str) -> None:
    if shape[:1] == (rows,):
        return
    if rows in shape or not shape:
        fault = f"has shape {shape}. Its first axis must run over the rows"
    elif shape[0] < rows:
        fault = f"has {shape[0]}. If none was skipped, it lacks {_stretch(shape[0], rows - 1)}"
    else:
        fault = f"has {shape[0]}. The design lacks {_stretch(rows, shape[0] - 1)}"
    raise ValueError(
        f"The design has {rows} rows ({reason}), but {name} {fault}. Pass a result for each row, "
        "in order, and the arguments that made the design."
    )


def _stretch(first: int, last: int) -> str:
    return f"row {first}" if first == last else f"rows {first} to {last}"


def _named(rows: np.ndarray) -> str:
    """Rising row numbers, briefly."""
    if len(rows) == 1:
        return f"row {rows[0]}"
    stretches = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    named = [
        f"{x[0]} to {x[-1]}" if len(x) > 1 else str(x[0]) for x in stretches[:_NAMED_STRETCHES]
    ]
    more = f", ..., {rows[-1]}" if len(stretches) > _NAMED_STRETCHES else ""
    return f"{len(rows)} rows: {', '.join(named)}{more}"


class Narrowed(NamedTuple):
    """An array as `origin + unit * values`, where JAX can hold the values without harm."""

    values: Any
    origin: Any = 0.0
    unit: Any = 1.0


def is_too_wide(x: Any) -> bool:
    """Whether JAX would round this array, as it does float64 with x64 off."""
    return bool(x.dtype != jax.dtypes.canonicalize_dtype(x.dtype))


def narrowed(x: Any) -> Narrowed:
    """Centre and scale each entry of rows that JAX would round."""
    if not is_too_wide(x):
        return Narrowed(x)
    origin = x[0] + (x - x[0]).mean(axis=0)
    unit = np.ldexp(1.0, np.frexp(np.abs(x - origin).max(axis=0))[1])
    values = ((x - origin) / unit).astype(jax.dtypes.canonicalize_dtype(x.dtype))
    return Narrowed(values, origin, unit)
