"""A simulator that takes a `jax.random` key, as an integrand."""

from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jqmc._checks import as_float, check_callable, warn
from jqmc._jax import varying_axes
from jqmc.adapters._program import frozen, make_program
from jqmc.estimators._misuse import host_random_state

_PROGRAMS_KEPT = 16


class KeyedIntegrand:
    """What `from_random` returns: call it as `f(u, *args)`, or print it to see its draws.

    Attributes:
        dim: The number of coordinates that it reads.
    """

    def __init__(self, dim: int, call: Callable[..., Any], description: str) -> None:
        # The programs stay inside `call`, where an estimator does not look for changes.
        self.dim, self._call, self._description = dim, call, description

    def __call__(self, u: jax.Array, *args: Any) -> Any:
        u = as_float("u", u)
        if u.ndim != 1 or len(u) < self.dim:
            raise ValueError(
                f"This simulator needs one point of {self.dim} coordinates, got shape {u.shape}. "
                "Use a point set of dimension f.dim, such as jqmc.sobol(f.dim)."
            )
        return self._call(u.astype(jnp.float32) if u.dtype.itemsize < 4 else u, args)

    def __repr__(self) -> str:
        return self._description


def from_random(simulate: Callable[..., Any], *args: Any) -> KeyedIntegrand:
    """Turn `simulate(key, *args)` into an integrand `f(u, *args)` with the same law.

    For `u` uniform on the cube of dimension `f.dim`, `f(u, *args)` is distributed as
    `simulate(key, *args)` is for a random key. Each number that the simulator draws gets a
    coordinate, in the order of drawing, and a key that is used twice gives the same numbers twice.
    A draw that cannot have fixed coordinates, as in a rejection loop or under a key that depends
    on data, stays pseudo-random and is seeded from three more coordinates. Printing `f` shows
    which is which.

    `f` is differentiable in `args` as `simulate` is, and in `u` through its continuous draws.
    `f.dim` is from 1 to 21,201, so that `sobol(f.dim)` exists.

    Args:
        simulate: A function that JAX can trace, of a key, typed or legacy, and `args`. It returns
            any pytree of arrays. Keys that it closes over or finds in `args` stay as they are.
        *args: The arguments that `f(u)` uses when it is given none. Others of the same shapes and
            types need no new trace; other shapes do, and must not need more coordinates.

    Examples:
        >>> import jax, jqmc
        >>> def simulate(key, scale):
        ...     return ((scale * jax.random.normal(key, (3,))) ** 2).sum()
        >>> f = jqmc.from_random(simulate, 2.0)
        >>> f.dim
        3
        >>> round(float(jqmc.estimate(jax.random.key(0), f, jqmc.sobol(f.dim), 4096).value), 1)
        12.0
    """
    check_callable("simulate", simulate, "simulate(key, *args)")
    name = getattr(simulate, "__name__", type(simulate).__name__)
    own_leaves, own_structure = jax.tree.flatten(args)
    own_leaves = frozen(own_leaves)
    host_state = host_random_state()
    first = make_program(simulate, own_structure, own_leaves, frozenset())
    if host_random_state() != host_state:
        warn(
            f"{name} draws from np.random or random. That happens once, while it is traced, so "
            "those draws are not averaged and the error bar leaves them out. Draw from the key.",
            UserWarning,
        )
    later: deque[Any] = deque(maxlen=_PROGRAMS_KEPT)

    def call(u: jax.Array, given: tuple[Any, ...]) -> Any:
        axes = varying_axes(u)
        if not given and not axes:
            return first(u, own_leaves)
        leaves, structure = jax.tree.flatten(given) if given else (own_leaves, own_structure)
        fitting = (each for each in (first, *later) if each.fits(structure, leaves, axes))
        if (program := next(fitting, None)) is None:
            program = make_program(simulate, structure, leaves, axes)
            later.append(program)
        if program.dim > first.dim:
            raise ValueError(
                f"With these arguments {name} needs {program.dim} coordinates, and with those "
                f"given to from_random it needed {first.dim}. Call from_random with these."
            )
        return program(u, leaves)

    return KeyedIntegrand(first.dim, call, f"from_random({name}), dim={first.dim}\n{first.listing}")
