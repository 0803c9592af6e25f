"""Calling the user's integrand, and saying what is wrong with one that is misused.

All of it happens at trace time, and leaves the integrand's program as it is.
"""

import contextvars
import inspect
import pickle
import random
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jqmc._checks import is_traced, warn
from jqmc._jax import Graph, Recording, record
from jqmc._staging import Staged
from jqmc.estimators._coordinates import missing_coordinate, slices_past_end

_CHECKING = contextvars.ContextVar("checking an integrand", default=False)
_EXPLAINED = "_explained_by_jqmc"  # marks an error, so that an enclosing check adds nothing
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_MAY_BE_A_MISFIT = (AssertionError, IndexError, TypeError, ValueError)
_BATCH = 37  # a prime, which is unlikely to fit the integrand's own arrays by chance

_USE_JAX = (
    "The point and the numbers in args are traced, so NumPy, math, float() and Python's `if` "
    "cannot read them. Use jnp.exp for np.exp or math.exp, and jnp.where for `if`; or wrap other "
    "code in jqmc.from_numpy. Close over an integer that sets a size or a number of steps, "
    "instead of passing it in args."
)
_DROP_THE_BATCH = (
    "This f seems written for a batch of points, but jqmc vectorizes it. Write u[0] for u[:, 0], "
    "u.sum() for u.sum(axis=1) and len(u) for u.shape[1], or pass lambda u: f(u[None])[0]."
)
_DROP_THE_KEY = (
    "This f seems to want a random key, but gets none. Pass jqmc.from_random(f, *args) in its "
    "place, or make each draw from a coordinate: jqmc.dist.normal(u[0]) for jax.random.normal(key)."
)


def call_integrand(f: Callable[..., Any], u: Any, *args: Any) -> Any:
    """`f(u, *args)` for one traced point, with checks. Only a suspect `f` is traced again."""

    def call(point: Any) -> Any:
        # A module that updates its own state may do so only under the trace that built it.
        return f(point, *jax.tree.map(lambda leaf: leaf, args))

    if not is_traced(u) or u.ndim != 1:
        return call(u)

    def record_on(point: Any) -> Recording:
        token = _CHECKING.set(True)
        try:
            return record(call, point, slices_past_end)
        finally:
            _CHECKING.reset(token)

    def attempt(shape: tuple[int, ...], dtype: Any = u.dtype) -> Recording | Exception:
        with warnings.catch_warnings(action="ignore"):
            try:
                return record_on(jax.ShapeDtypeStruct(shape, dtype))
            except Exception as error:
                return error

    def record_at(dim: int) -> Recording | None:
        outcome = attempt((dim,))
        return None if isinstance(outcome, Exception) else outcome

    host_state = host_random_state()
    try:
        recording = record_on(u)
    except Exception as error:
        if not hasattr(error, _EXPLAINED) and (fix := _fix(error, f, len(u), args, attempt)):
            _explain(
                error,
                f"jqmc calls f(u, *args), where u is one point of shape (dim,) = {u.shape} that "
                f"holds uniforms, and f must be written in jax.numpy. {fix}",
            )
        raise
    if (overshoot := missing_coordinate(recording, len(u), record_at)) is not None:
        message = (
            f"f reads coordinate {overshoot.last}, counted from 0, but ps has only dim={len(u)} to "
            "give it. Use a point set with more coordinates"
        )
        if not overshoot.in_part:
            refusal = ValueError(f"{message}.")
            setattr(refusal, _EXPLAINED, True)
            raise refusal
        warn(
            f"{message}, or end the slice at len(u) if it is meant to come out short.", UserWarning
        )
    outputs = recording.graph.outputs[len(recording.findings) :]
    if _returns_fixed_draws(recording.graph, outputs, host_random_state() != host_state):
        warn(
            "f returns a value that comes from a random key or generator and not from the point u. "
            "Every point sees the same draws, so they are not averaged and the error bar leaves "
            "them out. Draw from the key that jqmc.from_random passes to simulate(key, *args), or "
            "make each draw from a coordinate, as in jqmc.dist.normal(u[0]).",
            UserWarning,
        )
    return recording.replay(u)


def call_wrapped(f: Callable[..., Any], x: Any, *args: Any) -> Any:
    """`f(x, *args)`, for a wrapper that gives `f` a point of its own making.

    Outside an estimator it is a plain call, since there `f` may rely on concrete values.
    """
    return call_integrand(f, x, *args) if _CHECKING.get() else f(x, *args)


def _fix(
    error: Exception, f: Callable[..., Any], dim: int, args: Any, attempt: Callable[..., Any]
) -> str | None:
    """The advice for an error in `f`, found by trying what else `f` would accept."""
    if isinstance(error, _NEEDS_VALUES):
        return _USE_JAX
    if not isinstance(error, _MAY_BE_A_MISFIT):
        return None
    if isinstance(error, TypeError) and (names := _parameters_unless_they_fit(f, args)) is not None:
        if any("key" in name or "rng" in name for name in names):
            return _DROP_THE_KEY
        return f"This f takes ({', '.join(names)}), and is given {len(args)} more than u."
    on_batch = attempt((_BATCH, dim))
    if isinstance(on_batch, _NEEDS_VALUES):
        return f"{_DROP_THE_BATCH} {_USE_JAX}"
    if not isinstance(on_batch, Exception):
        return _DROP_THE_BATCH
    on_key = attempt((), jax.eval_shape(jax.random.key, 0).dtype)
    return None if isinstance(on_key, Exception) else _DROP_THE_KEY


def _parameters_unless_they_fit(f: Callable[..., Any], args: Any) -> list[str] | None:
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(None, *args)
    except TypeError:
        return list(signature.parameters)
    return None


def _explain(error: Exception, advice: str) -> None:
    """Add to the message in place, which keeps the error's type and traceback."""
    setattr(error, _EXPLAINED, True)
    if len(error.args) <= 1 and all(isinstance(each, str) for each in error.args):
        error.args = ("\n\n".join([*error.args, advice]),)
    if advice not in str(error):
        error.add_note(advice)


def host_random_state() -> Any:
    """What changes when something draws from `np.random` or `random`."""
    state: Any = np.random.get_state(legacy=False)
    return pickle.dumps(state), random.getstate()


def _returns_fixed_draws(graph: Graph, outputs: list[int], drew_on_host: bool) -> bool:
    """Whether an output depends on a key, or on such a draw, and not on the point.

    One that depends on both may be meant so: a fixed random projection, or a fixed dropout mask.
    """
    needed = set(outputs) - Staged(graph).varying
    if drew_on_host and needed == set(outputs):
        return True
    steps = []
    for step in reversed(graph.steps):
        if needed.intersection(step.outputs):
            needed.update(step.inputs)
            steps.append(step)
    kinds = (owner.types[slot] for owner, step in graph.walk(steps) for slot in step.inputs)
    return any(
        hasattr(kind, "dtype") and jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key)
        for kind in kinds
    )
