"""The one primitive that the package adds to JAX."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jqmc._jax._types import moving


class Operation(abc.ABC):
    """A function from arrays to a list of arrays that JAX sees as one step, with its own rules.

    `jax.custom_jvp` is not enough for the block loop: it cannot tell forward from reverse mode,
    does not learn of an enclosing `vmap`, and is dropped inside `scan`. An operation must not
    hold tracers, because it is expanded only when the program is compiled.
    """

    name: str
    types: Sequence[Any]  # of the results
    effects: frozenset[Any] = frozenset()

    @abc.abstractmethod
    def expand(self, *args: Any) -> list[Any]:
        """The results, in ordinary JAX."""

    @abc.abstractmethod
    def jvp(self, args: Sequence[Any], tangents: dict[int, Any]) -> tuple[list[Any], list[Any]]:
        """The results and their tangents (None for zero), given those of some arguments."""

    @abc.abstractmethod
    def batch(self, args: Sequence[Any], axes: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The results for arguments that `vmap` maps along these axes, and the results' axes."""

    def transpose(self, args: Sequence[Any], cotangents: dict[int, Any]) -> dict[int, Any]:
        """The cotangents of the arguments given as None, in which the operation is linear."""
        raise TypeError(f"{self.name} is not linear, so it has no transpose.")

    def __call__(self, *args: Any) -> list[Any]:
        # A derivative reads the same keys again, on purpose: tell jax_debug_key_reuse so.
        args = tuple(jax.random.clone(x) if _is_key(x) else x for x in args)
        return list(operation_p.bind(*args, operation=self, x64=jax.enable_x64.value))

    def in_the_open(self, *args: Any) -> list[Any]:
        """The expansion itself, for all to see into, with the operation's rule for derivatives."""

        def rule(primals: Any, tangents: Any) -> Any:
            results, changes = self.jvp(primals, {i: tangents[i] for i in moving(tangents)})
            pairs = zip(results, changes, strict=True)
            return results, [
                zero_from_primal(x) if change is None else change for x, change in pairs
            ]

        function = jax.custom_jvp(self.expand)
        function.defjvp(rule, symbolic_zeros=True)
        return function(*args)

    def __repr__(self) -> str:
        return self.name


def _is_key(x: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)


def _in_its_precision(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Rules run late, when a `jax.enable_x64` block around the user's call may have ended."""

    def wrapped(*args: Any, operation: Operation, x64: bool) -> Any:
        with jax.enable_x64(x64):
            return rule(*args, operation=operation)

    return wrapped


@_in_its_precision
def _batch(args: Any, axes: Any, *, operation: Operation) -> Any:
    return operation.batch(args, axes)


@_in_its_precision
def _expand(*args: Any, operation: Operation) -> list[Any]:
    return operation.expand(*args)


@_in_its_precision
def _jvp(primals: Any, tangents: Any, *, operation: Operation) -> Any:
    given = {i: tangents[i] for i in moving(tangents)}
    if given:
        results, changes = operation.jvp(primals, given)
    else:
        results, changes = operation(*primals), [None] * len(operation.types)
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change
        for result, change in zip(results, changes, strict=True)
    ]


@_in_its_precision
def _transpose(cotangents: Any, *args: Any, operation: Operation) -> list[Any]:
    given = {i: cotangents[i] for i in moving(cotangents)}
    known = [None if ad.is_undefined_primal(x) else x for x in args]
    found = operation.transpose(known, given) if given else {}
    return [found.get(i) for i in range(len(args))]


operation_p = Primitive("jqmc")
operation_p.multiple_results = True
operation_p.def_impl(_expand)
operation_p.def_effectful_abstract_eval(
    lambda *_, operation, x64: (list(operation.types), operation.effects)
)
ad.primitive_jvps[operation_p] = _jvp
ad.primitive_transposes[operation_p] = _transpose
batching.primitive_batchers[operation_p] = _batch
mlir.register_lowering(operation_p, mlir.lower_fun(_expand, multiple_results=True))
