"""Every use of the parts of JAX that change between releases: jaxprs, primitives and their rules.

The rest of the package sees a traced program as a `Graph`, and adds to JAX by subclassing
`Operation`. `make check` keeps these imports out of all other files.
"""

import abc
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import JaxprEqn, Literal, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir, partial_eval

Tracer = jax.core.Tracer

# Before JAX 0.12, reverse mode of `scan` replaces each `custom_jvp` call in the body by the
# function itself, so that a second derivative does not see the rule.
SCAN_DROPS_CUSTOM_RULES = jax.__version_info__ < (0, 12)


def moving(tangents: Sequence[Any]) -> list[int]:
    """The positions of the tangents that are not known to be zero."""
    return [
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero | ad.Zero) and tangent.dtype != jax.dtypes.float0
    ]


def varying_axes(*trees: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` over which any of these arrays differs."""
    types = map(jax.typeof, jax.tree.leaves(trees))
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def vary_over(axes: frozenset[str], x: jax.Array) -> jax.Array:
    """`x`, typed as differing over these axes too. A loop's state must be so from its start."""
    missing = axes - varying_axes(x)
    return lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x


def is_array_type(kind: Any) -> bool:
    """Whether this type from a `Graph` is an array's, and not that of a mutable reference, say."""
    return isinstance(kind, jax.core.ShapedArray)


class Step(NamedTuple):
    """One operation of a `Graph`. Its inputs and outputs are slot numbers."""

    equation: JaxprEqn
    inputs: list[int]
    outputs: list[int]
    calls: tuple[JaxprEqn, ...] = ()  # the `jit` calls that it was taken out of, outermost first

    @property
    def name(self) -> str:
        name = self.equation.primitive.name
        if self.equation.primitive is _operation_p:
            return self.params["operation"].name
        if name == "custom_vmap_call":
            file = self.params["call"].jaxpr.debug_info.func_filename or ""
            return "jqmc_custom_vmap" if file.startswith(os.path.dirname(__file__)) else name
        return name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def effects(self) -> frozenset[Any]:
        return frozenset(self.equation.effects)

    def bodies(self) -> list["Graph"]:
        """The programs inside this step: a loop's body, a branch, a function with a rule."""
        closed = [each for each in self.params.values() if hasattr(each, "consts")]
        return [Graph(each) for each in closed or jaxprs_in_params(self.params)]

    def scan_parts(self) -> tuple[int, int]:
        """How many of the inputs of a `scan` are constant, and how many then are carried."""
        if "num_consts" in self.params:
            return self.params["num_consts"], self.params["num_carry"]
        constant, carried, _ = self.params["ft_in"].unpack()  # from JAX 0.12
        return len(constant), len(carried)

    def subscript_site(self) -> tuple[str, int] | None:
        """The file and line of the expression `x[...]` that made this step, if one did."""
        inside, callee = os.path.dirname(jax.__file__) + os.sep, ""
        for frame in getattr(self.equation.source_info.traceback, "frames", ()):
            if not frame.file_name.startswith(inside):
                subscript = callee.endswith("array_methods.py")
                return (frame.file_name, frame.line_num) if subscript else None
            callee = frame.file_name
        return None

    def is_inside(self, function: str) -> bool:
        """Whether the step comes from a jitted function of this name."""
        return any(call.params["name"] == function for call in self.calls)

    def stacks(self) -> Iterator[list[tuple[str, int, str]]]:
        """The Python stacks that made each of its `calls`, and then the step itself.

        A stack lists (file, line, function), innermost first. Inside a `jit` call it is that of
        the first time that the function was traced.
        """
        for equation in (*self.calls, self.equation):
            frames = getattr(equation.source_info.traceback, "frames", ())
            yield [(frame.file_name, frame.line_num, frame.function_name) for frame in frames]

    def apply(self, *values: Any) -> list[Any]:
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            result = primitive.bind(*values, **primitive.get_bind_params(self.params))
        return list(result) if primitive.multiple_results else [result]


class Graph:
    """A traced program as a list of steps, with inner `jit` calls written out and no dead code.

    Attributes:
        types: The type of each value. A value's index here is its slot.
        inputs: The slots of the arguments.
        constants: The values of the slots that are known already.
        steps: The operations, in order.
        outputs: The slots of the results.
    """

    def __init__(self, jaxpr: Any, *, constants_are_inputs: bool = False) -> None:
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        open_ended = constants_are_inputs or not hasattr(jaxpr, "consts")
        variables = [*inner.invars, *(inner.constvars if open_ended else ())]
        self.inputs = [self._new_slot(variable.aval) for variable in variables]
        steps: list[Step] = []
        self.outputs = self._inline(jaxpr, dict(zip(variables, self.inputs, strict=True)), steps)
        live = set(self.outputs)
        self.steps: list[Step] = []
        for step in reversed(steps):
            if step.effects or live.intersection(step.outputs):
                live.update(step.inputs)
                self.steps.append(step)
        self.steps.reverse()

    def run(self, inputs: Sequence[Any], apply: Callable[..., list[Any]] = Step.apply) -> list[Any]:
        """Evaluate the program, each step as `apply(step, *its inputs)`."""
        values = self.evaluate(self.steps, dict(zip(self.inputs, inputs, strict=True)), apply)
        return [values[slot] for slot in self.outputs]

    def evaluate(
        self,
        steps: Sequence[Step],
        given: dict[int, Any],
        apply: Callable[..., list[Any]] = Step.apply,
    ) -> dict[int, Any]:
        """The values of all slots after some of the steps, from the `given` ones."""
        values = {**self.constants, **given}
        for step in steps:
            results = apply(step, *(values[slot] for slot in step.inputs))
            values.update(zip(step.outputs, results, strict=True))
        return values

    def close(self, values: Sequence[Any]) -> "Graph":
        """Turn the last inputs into constants. The values must not be tracers."""
        kept = len(self.inputs) - len(values)
        self.constants.update(zip(self.inputs[kept:], values, strict=True))
        del self.inputs[kept:]
        return self

    def walk(self, steps: Sequence[Step] | None = None) -> Iterator[tuple["Graph", Step]]:
        """These steps, by default all, and those inside them, each with its own graph."""
        for step in self.steps if steps is None else steps:
            yield self, step
            for body in step.bodies():
                yield from body.walk()

    def _new_slot(self, kind: Any) -> int:
        self.types.append(kind)
        return len(self.types) - 1

    def _constant(self, kind: Any, value: Any) -> int:
        slot = self._new_slot(kind)
        self.constants[slot] = value
        return slot

    def _inline(
        self, closed: Any, slots: dict[Any, int], steps: list[Step], calls: tuple[Any, ...] = ()
    ) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False):
            if variable not in slots:
                slots[variable] = self._constant(variable.aval, value)

        def slot(atom: Any) -> int:
            return self._constant(atom.aval, atom.val) if isinstance(atom, Literal) else slots[atom]

        for equation in jaxpr.eqns:
            operands = [slot(atom) for atom in equation.invars]
            if equation.primitive.name == "jit":
                inner = equation.params["jaxpr"]
                given = dict(zip(inner.jaxpr.invars, operands, strict=True))
                results = self._inline(inner, given, steps, (*calls, equation))
            else:
                results = [self._new_slot(variable.aval) for variable in equation.outvars]
                steps.append(Step(equation, operands, results, calls))
            slots.update(zip(equation.outvars, results, strict=True))
        return [slot(atom) for atom in jaxpr.outvars]


def trace(function: Callable[..., Any], *args: Any) -> tuple[Graph, list[Any], Any]:
    """Trace `function` on arguments like these, which may be mere types.

    Returns the graph, the values that the function closed over, and its output's structure. The
    graph takes the leaves of `args` and then those values. It holds no tracer, so it may be kept.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(like, args))
    return Graph(closed, constants_are_inputs=True), list(closed.consts), jax.tree.structure(shapes)


def trace_pruned(function: Callable[..., Any], *args: Any) -> tuple[Graph, list[Any], Any]:
    """Like `trace`, and without the dead code inside scans and branches, or their dead state."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(like, args))
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), True)
    return Graph(jaxpr, constants_are_inputs=True), list(closed.consts), jax.tree.structure(shapes)


def zero_tangent(x: Any) -> Any:
    """What a `custom_jvp` rule with symbolic zeros returns for a result that does not move."""
    return zero_from_primal(x, symbolic_zeros=True)


def like(x: Any) -> Any:
    """A stand-in for an array or for a type, to trace a function on."""
    kind: Any = x if isinstance(x, jax.core.AbstractValue) else jax.typeof(x)
    return jax.ShapeDtypeStruct(
        kind.shape,
        kind.dtype,
        weak_type=kind.weak_type,
        sharding=None if kind.sharding.mesh.empty else kind.sharding,
        manual_axis_type=kind.manual_axis_type if kind.manual_axis_type.varying else None,
    )


def hoist(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` as `pure(constants, *args)`, which closes over no tracer, and those constants."""
    graph, constants, structure = trace(function, *args)

    def pure(constants: Sequence[Any], *args: Any) -> Any:
        return structure.unflatten(graph.run([*jax.tree.leaves(args), *constants]))

    return pure, constants


class Recording(NamedTuple):
    """What a function did with its one argument.

    Attributes:
        graph: Its program. The first outputs are the arrays that the `findings` are about.
        findings: What the inspection of subscripts returned, where that was not empty.
        replay: Runs the very program that was traced, and returns what the function returned.
    """

    graph: Graph
    findings: list[Any]
    replay: Callable[[jax.Array], Any]


def record(function: Callable[[Any], Any], x: Any, inspect: Callable[[Any, Any], Any]) -> Recording:
    """Trace `function` on an array like `x`, calling `inspect(shape, index)` at each `y[index]`.

    `jax.numpy` clamps a slice in Python, so that the program no longer shows its bounds. To see
    them, the tracers of this one trace are given a subclass. Those of an inner `jit`, loop or
    `vmap` belong to another trace, and are not seen.
    """
    findings: list[Any] = []
    untraced: dict[int, Any] = {}
    structures: list[Any] = []

    def watched(x: Any) -> list[Any]:
        arrays = []

        def listen(array: Any, index: Any) -> None:
            if found := inspect(array.shape, index):
                arrays.append(array)
                findings.append(found)

        own = x._trace
        own.__class__, x.__class__ = _watching_classes(own.__class__, x.__class__)
        _LISTENERS[id(own)] = listen
        try:
            leaves, structure = jax.tree.flatten(function(x))
        finally:
            del _LISTENERS[id(own)]
        structures.append(structure)
        untraced.update((i, y) for i, y in enumerate(leaves) if not isinstance(y, Tracer))
        return arrays + [y for y in leaves if isinstance(y, Tracer)]

    closed = jax.make_jaxpr(watched)(like(x))

    def replay(x: jax.Array) -> Any:
        leaves = list(jaxpr_as_fun(closed)(x))[len(findings) :]
        for position, leaf in untraced.items():
            leaves.insert(position, leaf)
        return structures[0].unflatten(leaves)

    return Recording(Graph(closed), findings, replay)


_LISTENERS: dict[int, Callable[[Any, Any], None]] = {}  # for the traces now under `record`


@functools.cache
def _watching_classes(trace_class: Any, tracer_class: Any) -> tuple[type, type]:
    def getitem(self: Any, index: Any) -> Any:
        result = tracer_class.__getitem__(self, index)
        if listen := _LISTENERS.get(id(self._trace)):
            listen(self, index)
        return result

    def var_to_tracer(self: Any, *args: Any, **kwargs: Any) -> Any:
        tracer = trace_class.var_to_tracer(self, *args, **kwargs)
        if is_array_type(tracer.aval):
            tracer.__class__ = watching_tracer
        return tracer

    def subclass(base: Any, **methods: Any) -> type:
        return type(base)(base.__name__, (base,), {"__slots__": (), **methods})

    watching_tracer = subclass(tracer_class, __getitem__=getitem)
    return subclass(trace_class, var_to_tracer=var_to_tracer), watching_tracer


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
        return list(_operation_p.bind(*args, operation=self, x64=jax.enable_x64.value))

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


_operation_p = Primitive("jqmc")
_operation_p.multiple_results = True
_operation_p.def_impl(_expand)
_operation_p.def_effectful_abstract_eval(
    lambda *_, operation, x64: (list(operation.types), operation.effects)
)
ad.primitive_jvps[_operation_p] = _jvp
ad.primitive_transposes[_operation_p] = _transpose
batching.primitive_batchers[_operation_p] = _batch
mlir.register_lowering(_operation_p, mlir.lower_fun(_expand, multiple_results=True))
