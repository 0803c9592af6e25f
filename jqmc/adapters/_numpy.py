"""A NumPy function or an external simulator as an integrand."""

import functools
import math
import traceback
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import as_float, check_callable, is_traced
from jqmc._host import HostCall, black_box_of

_ARRAYS = (jax.Array, np.ndarray, np.number, np.bool_, bool, int, float, complex)


def from_numpy(f: Callable[..., Any], *, vectorized: bool = False) -> Callable[..., Any]:
    """Make an integrand of a function that JAX cannot trace: NumPy, SciPy or another program.

    It serves every estimator that needs no derivative, also under `jit` and `vmap`. `f` runs once
    on each point that the estimator uses, and once more, at the centre of the cube, to learn the
    shapes of its output. `estimate_to_tolerance` starts from 64 points for it.

    An exception in `f` ends the run. It arrives as a `jax.errors.JaxRuntimeError` that quotes it
    and the point. Differentiating raises `TypeError`.

    Args:
        f: `f(u, *args)` takes a float64 NumPy array of shape (dim,), and returns a number, an
            array or a pytree of them, always of the same shapes. The arrays and numbers in `args`
            arrive as NumPy's. The results are rounded to the dtype of the points.
        vectorized: Whether `f` takes a block of shape (m, dim), and returns arrays with a first
            axis of m. The estimator's `block_size` limits m.

    Returns:
        The integrand `g(u, *args)`.

    Examples:
        >>> import jax, jqmc, scipy.special
        >>> f = jqmc.from_numpy(lambda u: scipy.special.ellipe(u[:, 0]), vectorized=True)
        >>> round(float(jqmc.estimate(jax.random.key(0), f, jqmc.sobol(1), 256).value), 3)
        1.333
    """
    check_callable("f", f, "f(u, *args)")
    return _as_integrand(_BlackBox(f, bool(vectorized), 0.5))


def probed_at(point: np.ndarray, integrand: Callable[..., Any]) -> Callable[..., Any]:
    """An integrand of `from_numpy` anew, which learns its shapes at this point.

    A wrapper that copied its attributes, as `functools.wraps` does, is returned as it is.
    """
    box = black_box_of(integrand)
    if box.integrand() is not integrand:
        return integrand
    return _as_integrand(_BlackBox(box.f, box.vectorized, point))


def _as_integrand(box: "_BlackBox") -> Callable[..., Any]:
    def integrand(u: jax.Array, *args: Any) -> Any:
        u = as_float("u", u)
        if u.ndim != 1:
            raise ValueError(
                f"u must be one point of shape (dim,), got {u.shape}. Use jax.vmap for several."
            )
        leaves, structure = jax.tree.flatten(args)
        places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, _ARRAYS)]
        layout = box.layout(len(u), args)
        others = [None if i in places else leaf for i, leaf in enumerate(leaves)]

        def arguments(arrays: list[Any]) -> Any:
            given = dict(zip(places, arrays, strict=True))
            return jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(others)])

        wide = np.promote_types(u.dtype, np.float32)
        types = [
            jax.ShapeDtypeStruct(x.shape, np.promote_types(wide, x.dtype))
            for x in jax.tree.leaves(layout)
        ]
        call = HostCall(functools.partial(_on_batch, box, layout, types, arguments), types)
        results = call.run(u, *(jnp.asarray(leaves[i]) for i in places))
        return jax.tree.unflatten(jax.tree.structure(layout), results)

    integrand._black_box = box  # type: ignore[attr-defined]
    box.integrand = weakref.ref(integrand)
    return integrand


class _BlackBox:
    """The user's function, and what is known of its output."""

    integrand: "weakref.ref[Callable[..., Any]]"

    def __init__(self, f: Callable[..., Any], vectorized: bool, probe: Any) -> None:
        self.f, self.vectorized, self.probe = f, vectorized, probe
        self.layouts: dict[Any, Any] = {}
        self.objects: dict[int, Any] = {}  # kept, so that no other takes an id that is in a key
        self.last_args: Any = None

    def see_args(self, args: Any) -> None:
        """An estimator shows its `args` before it traces them, for the call that learns shapes."""
        self.last_args = None if any(map(is_traced, jax.tree.leaves(args))) else args

    def layout(self, dim: int, args: Any) -> Any:
        """The output for one point, with shapes and the narrowest float type for arrays."""
        leaves, structure = jax.tree.flatten(args)
        known = self._known_values(leaves, structure)
        # A whole number may set the length of the output, as a number of steps does.
        key = (dim, structure, *(_outline(*each) for each in zip(leaves, known, strict=True)))
        if key not in self.layouts:
            values = [
                np.ones(np.shape(leaf), leaf.dtype) if is_traced(value) else value
                for leaf, value in zip(leaves, known, strict=True)
            ]
            stand_ins = jax.tree.unflatten(structure, map(_numpy, values))
            try:
                output = self.call(np.full((1, dim), self.probe), stand_ins)
            except Exception as error:
                if any(map(is_traced, known)):
                    error.add_note(
                        "That call was to learn the output's shape, with 1 in place of each traced "
                        "argument. Call the integrand once outside jit, on arguments that f takes."
                    )
                raise
            self.objects |= {id(leaf): leaf for leaf in leaves if not isinstance(leaf, _ARRAYS)}
            self.layouts[key] = jax.tree.map(_kind, output)
            self.layouts.setdefault((dim, structure, *map(_outline, leaves)), self.layouts[key])
        return self.layouts[key]

    def _known_values(self, leaves: list[Any], structure: Any) -> list[Any]:
        last, last_structure = jax.tree.flatten(self.last_args)
        alike = structure == last_structure and all(
            _outline(x) == _outline(y) for x, y in zip(leaves, last, strict=True)
        )
        return last if alike and any(map(is_traced, leaves)) else leaves

    def call(self, points: np.ndarray, args: Any) -> Any:
        """The outputs at these points, along a first axis."""
        if self.vectorized:
            return self._call_on_block(points, args)
        first, *rest = outputs = [self._call_on(u, args) for u in points]
        for u, output in zip(points[1:], rest, strict=True):
            _check_shapes(output, jax.tree.map(np.shape, first), u)
        return jax.tree.map(lambda *rows: np.stack(rows), *outputs)

    def _call_on(self, u: np.ndarray, args: Any) -> Any:
        try:
            return _as_arrays(self.f(u.copy(), *args))
        except Exception as error:
            error.add_note(f"f raised this at u = {u.tolist()}" + f", args = {args}" * bool(args))
            raise

    def _call_on_block(self, points: np.ndarray, args: Any) -> Any:
        try:
            output = _as_arrays(self.f(points.copy(), *args))
        except Exception as error:
            place = f"on a block of {len(points)} points, and halving it found no single one"
            if (u := self._culprit(points, args)) is not None:
                place = f"at u = {u.tolist()}"
            error.add_note(f"f raised this {place}" + f", args = {args}" * bool(args))
            raise
        if any(leaf.shape[:1] != points.shape[:1] for leaf in jax.tree.leaves(output)):
            raise ValueError(
                f"With vectorized=True, f must return a row for each point. For u of shape "
                f"{points.shape} it returned shapes {jax.tree.map(np.shape, output)}."
            )
        return output

    def _culprit(self, points: np.ndarray, args: Any) -> np.ndarray | None:
        """A point of a failing block that fails alone, found by halving."""
        if len(points) == 1:
            return points[0]
        for half in np.array_split(points, 2):
            try:
                self.f(half.copy(), *args)
            except Exception:
                return self._culprit(half, args)
        return None


def _on_batch(
    box: _BlackBox, layout: Any, types: list[Any], arguments: Any, depth: int, *arrays: Any
) -> list[np.ndarray]:
    """Call `f` once for each set of arguments, on all the points that go with it."""
    u, *given = map(np.asarray, arrays)
    varied = np.broadcast_shapes((1,) * depth, *(x.shape[:depth] for x in given))
    batch = np.broadcast_shapes(varied, u.shape[:depth])
    u = np.broadcast_to(u.astype(np.float64), (*batch, u.shape[-1]))
    given = [np.broadcast_to(x, varied + x.shape[depth:]) for x in given]
    results = [np.empty(batch + x.shape, x.dtype) for x in types]
    for index in np.ndindex(varied) if math.prod(batch) else ():
        where = tuple(slice(None) if n == 1 else i for i, n in zip(index, varied, strict=True))
        points = u[where].reshape(-1, u.shape[-1])
        try:
            output = box.call(points, arguments([_numpy(x[index]) for x in given]))
        except Exception as error:  # JAX passes on a message, but not the notes that name the point
            raise RuntimeError("".join(traceback.format_exception(error))) from None
        first = jax.tree.map(lambda rows: rows[0], output)
        _check_shapes(first, jax.tree.map(lambda x: x.shape, layout), points[0])
        for result, rows in zip(results, jax.tree.leaves(output), strict=True):
            if np.iscomplexobj(rows) and not np.iscomplexobj(result):
                row = np.iscomplex(rows).reshape(len(rows), -1).any(axis=1).argmax()
                raise TypeError(
                    f"f returned complex numbers at u = {points[row].tolist()}, but real ones at "
                    "the cube's centre."
                )
            result[where] = rows.reshape(result[where].shape)
    return results


def _as_arrays(output: Any) -> Any:
    def array(leaf: Any) -> np.ndarray:
        # A copy, since a simulator may write its next result into the same buffer.
        x = np.array(leaf)
        if x.dtype.kind not in "biufc":
            raise TypeError(f"f must return numbers or arrays of them, but returned {leaf!r}.")
        return x

    def is_array(node: Any) -> bool:
        return node is None or (isinstance(node, list) and all(map(np.isscalar, node)))

    return jax.tree.map(array, output, is_leaf=is_array)


def _check_shapes(output: Any, shapes: Any, u: np.ndarray) -> None:
    if (own := jax.tree.map(np.shape, output)) != shapes:
        raise ValueError(
            f"f must always return the same shapes, but gave {own} at u = {u.tolist()}, and "
            f"{shapes} before. If an argument sets them, call from_numpy anew when it changes."
        )


def _kind(rows: np.ndarray) -> jax.ShapeDtypeStruct:
    # Not the dtype seen: `max(x, 0)` is an integer at one point and a float at the next.
    return jax.ShapeDtypeStruct(rows.shape[1:], np.complex64 if np.iscomplexobj(rows) else "f4")


def _outline(leaf: Any, value: Any = None) -> Any:
    if not isinstance(leaf, _ARRAYS):
        return leaf if isinstance(leaf, str | bytes) else id(leaf)
    return np.shape(leaf), value if type(value) is int else None


def _numpy(leaf: Any) -> Any:
    """A NumPy array of the callee's own, or a scalar for one without axes."""
    return np.array(leaf)[()] if isinstance(leaf, _ARRAYS) else leaf
