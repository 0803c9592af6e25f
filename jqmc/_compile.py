"""Tracing and compiling kernels that take the user's functions as arguments."""

import functools
import math
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jqmc._settings import find_modules, find_settings
from jqmc._snapshot import Snapshot, take_snapshot

F = TypeVar("F", bound=Callable[..., Any])

_TRACEABLE = (jax.Array, np.ndarray, np.number, np.bool_, bool, int, float, complex)
_COMPARED_BY_VALUE = (str, bytes, np.dtype)
_SIGNATURES_KEPT = 256
_SETTINGS_KEPT = 32  # for each signature


def jit_with_functions(kernel: F) -> F:
    """Compile `kernel`, tracing the arrays and numbers among its positional arguments' leaves.

    The other leaves (functions, strings, objects), the settings of modules and all keyword
    arguments are static. A second call with the same functions and new numbers does not trace
    again, unless a static object has changed in the meantime.
    """
    signatures: OrderedDict[Any, _Signature] = OrderedDict()

    @functools.wraps(kernel)
    def call(*args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        static = {i: x for i, x in enumerate(leaves) if not isinstance(x, _TRACEABLE)}
        key = (structure, *static, *map(_identity, static.values()), *options.items())
        key += (jax.debug_nans.value,)  # kernels read it, and JAX does not trace again for it
        signature = signatures.pop(key, None)
        if signature is None:
            signature = _Signature(
                kernel, options, structure, static, lambda _: signatures.pop(key, None)
            )
        try:
            return signature.run(structure, leaves, static)
        finally:
            # The key holds the static fields of nodes, where a tracer must not be left behind.
            if signature.programs:
                signatures[key] = signature
                if len(signatures) > _SIGNATURES_KEPT:
                    signatures.popitem(last=False)

    return cast(F, call)


def _owner(leaf: Any) -> Any:
    """`obj.method` is a new object at each access, so what lasts is `obj`."""
    return leaf.__self__ if type(leaf) is types.MethodType else leaf


def _identity(leaf: Any) -> Any:
    """What stands for a static leaf in a cache key, without keeping it alive."""
    if type(leaf) is types.MethodType:
        return leaf.__func__, id(leaf.__self__)
    return leaf if isinstance(leaf, _COMPARED_BY_VALUE) else id(leaf)


class _Program:
    """The compiled kernel, and the state of the static objects that it was traced from."""

    def __init__(self, kernel: Callable[..., Any], options: dict[str, Any]) -> None:
        self.snapshot: Snapshot | None = None
        # The static leaves are lent for the length of a call, so that the program holds none.
        self.lent = lent = threading.local()

        def program(traced: list[Any]) -> Any:
            structure, static = lent.arguments
            lent.traced = True
            leaves = [static.get(i, leaf) for i, leaf in enumerate(traced)]
            return kernel(*structure.unflatten(leaves), **options)

        program.__name__ = kernel.__name__
        self.jitted = jax.jit(program)

    def run(self, structure: Any, leaves: list[Any], static: dict[int, Any]) -> tuple[Any, bool]:
        """The result, and whether the kernel had to be traced for it."""
        self.lent.arguments, self.lent.traced = (structure, static), False
        try:
            result = self.jitted([None if i in static else x for i, x in enumerate(leaves)])
        finally:
            self.lent.arguments = None
        return result, self.lent.traced


class _Signature:
    """The programs for one tree structure, one set of static leaves and one set of options."""

    def __init__(
        self,
        kernel: Callable[..., Any],
        options: dict[str, Any],
        structure: Any,
        static: dict[int, Any],
        forget: Callable[[Any], Any],
    ) -> None:
        self.new_program = functools.partial(_Program, kernel, options)
        self.programs: OrderedDict[Any, _Program] = OrderedDict()  # by the modules' settings
        self.modules = find_modules(structure)
        self.last_choice: tuple[int, ...] | None = None
        # Most calls bring only plain functions, and need no snapshot.
        self.watches_structure = _can_change(structure)
        self.watched = {i for i, leaf in static.items() if _can_change(leaf)}
        # A closure made inside `grad` holds tracers, and its program is of no use once it is gone.
        self.evictions = []
        for i, leaf in static.items():
            try:
                self.evictions.append(weakref.ref(_owner(leaf), forget))
            except TypeError:
                if _identity(leaf) is not leaf:  # its id may pass to another object unnoticed
                    self.watched.add(i)

    def run(self, structure: Any, leaves: list[Any], static: dict[int, Any]) -> Any:
        if not self.modules:
            return self._run_with(structure, leaves, static, ())
        failures = []
        for positions in self._choices_of_settings(leaves):
            try:
                result = self._run_with(structure, leaves, static, positions)
            except jax.errors.JaxRuntimeError:
                raise
            except Exception as error:
                failures.append((len(positions), error))
                continue
            self.last_choice = positions
            return result
        raise max(failures, key=lambda failure: failure[0])[1]

    def _choices_of_settings(self, leaves: list[Any]) -> list[tuple[int, ...]]:
        """The sets of positions to hold static, in the order to try them.

        A module's code may need a Python value, to branch on, or an array, as in `n.astype(...)`.
        Bools are traced if they can be, since `~flag` runs on both and means something else.
        """
        settings = tuple(i for each in self.modules for i in find_settings(each, leaves))
        sizes = tuple(i for i in settings if type(leaves[i]) is int or math.isinf(leaves[i]))
        choices = list(dict.fromkeys([sizes, settings, ()]))
        return sorted(choices, key=lambda choice: choice != self.last_choice)

    def _run_with(
        self, structure: Any, leaves: list[Any], static: dict[int, Any], positions: tuple[int, ...]
    ) -> Any:
        if self.programs and not (self.modules or self.watched or self.watches_structure):
            (only,) = self.programs.values()
            return only.run(structure, leaves, static)[0]
        settings = {i: leaves[i] for i in positions}
        key = repr(settings)  # 1, 1.0 and True are equal, but trace differently
        watched = [leaves[i] for i in self.watched]
        if self.watches_structure:
            watched.append(structure)
        program = self.programs.pop(key, None)
        if program is None or (watched and program.snapshot != take_snapshot(watched)):
            program = self.new_program()
        result, traced = program.run(structure, leaves, static | settings)
        if traced:
            # Taken afterwards, since an object may fill a cache or count calls as it is traced.
            program.snapshot = take_snapshot(watched)
        if program.snapshot is not None:
            self.programs[key] = program
            if len(self.programs) > _SETTINGS_KEPT:
                self.programs.popitem(last=False)
        return result


def _can_change(item: Any) -> bool:
    snapshot = take_snapshot([item])
    return snapshot is None or snapshot.can_change
