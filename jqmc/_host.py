"""A step of a JAX program that runs on the host and has no derivative."""

import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jqmc._jax import Graph, Operation, vary_over, varying_axes


class HostCall(Operation):
    """Calls `function(depth, *arrays)` on concrete arrays, for a list of arrays of these shapes.

    Each `vmap` adds 1 to the depth and a first axis to every array, of length 1 if not mapped.
    """

    name = "jqmc_host_call"

    def __init__(self, function: Callable[..., Any], shapes: Sequence[Any], depth: int = 0) -> None:
        self.function, self.shapes, self.depth = function, shapes, depth

    def run(self, *args: Any) -> list[Any]:
        axes = varying_axes(args)

        def typed() -> list[Any]:
            return [vary_over(axes, jnp.zeros(x.shape, x.dtype)) for x in self.shapes]

        self.types = jax.make_jaxpr(typed)().out_avals
        return self(*args)

    def expand(self, *args: Any) -> list[Any]:
        found = jax.pure_callback(lambda *x: self.function(self.depth, *x), self.shapes, *args)
        return [vary_over(varying_axes(args), x) for x in found]

    def jvp(self, args: Sequence[Any], tangents: dict[int, Any]) -> Any:
        raise TypeError(
            "A function wrapped by jqmc.from_numpy has no derivative, since JAX cannot see into "
            "it. Rewrite it in jax.numpy, or have it return a finite difference or its own "
            "derivative as a further output. jax.lax.stop_gradient holds an argument fixed."
        )

    def batch(self, args: Sequence[Any], axes: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        args = [
            jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(args, axes, strict=True)
        ]
        size = next(len(x) for x, axis in zip(args, axes, strict=True) if axis is not None)
        shapes = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in self.shapes]
        return HostCall(self.function, shapes, self.depth + 1).run(*args), [0] * len(shapes)


def calls_host(graph: Graph) -> bool:
    """Whether the program runs a black box, whose every evaluation is taken to be costly."""
    return any(step.name == HostCall.name for _, step in graph.walk())


def black_box_of(f: Any) -> Any:
    """What `from_numpy` knows of the function behind `f`, or None if `f` is not from there."""
    return getattr(f, "_black_box", None) if isinstance(f, types.FunctionType) else None


def show_args(f: Any, args: tuple[Any, ...]) -> None:
    """If `f` is from `from_numpy`, let it learn its output's shapes with these, before a trace."""
    if (box := black_box_of(f)) is not None:
        box.see_args(args)
