"""Stochastic gradient descent on an expectation, or on a function of expectations."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jqmc._checks import check_callable
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._parameters import Parameters, check_params
from jqmc._pytree import pytree
from jqmc.estimators._run import Run, make_run
from jqmc.optimize._descent import Optimizer, check_loop, descend, iterate
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization


@pytree
class Solution:
    """The result of `minimize`, which lists its attributes."""

    params: Any
    losses: jax.Array
    state: Any

    def __repr__(self) -> str:
        return f"Solution(params={self.params!r})"


def minimize(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    params: Any,
    optimizer: Optimizer,
    steps: int,
    function: Callable[[Any], Any] | None = None,
    constrain: Callable[[Any], Any] | None = None,
    state: Any = None,
    args: tuple[Any, ...] = (),
    replicates: int | None = None,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    progress: bool = False,
    **options: Any,
) -> Solution:
    """Minimize E[f(u, params, *args)], or a function of it, with an Optax optimizer.

    Step i follows the pathwise gradient of an estimate with the key `fold_in(key, i)`, so every
    step sees fresh points. The whole loop is one compiled program. The arguments not listed here,
    and the `options` (`block_size`, `mesh`), are those of `estimate`.

    Args:
        params: Where to start: a pytree of real numbers or float arrays, such as an Equinox or
            Flax module. Other leaves are held fixed; `optimizer` and `constrain` see None there.
        optimizer: Any Optax optimizer. A line search stays on the step's own points.
        steps: The number of steps.
        function: A differentiable function from the mean of `f`, which may then be any pytree,
            to the loss. A jackknife over the replicates removes the leading bias: for a quadratic
            function, such as a least-squares fit, the loss and its gradient are unbiased.
        constrain: A function that maps `params` into the feasible set, such as one from
            `optax.projections`. It is applied at the start and after every step.
        state: The `state` of an earlier solution, to go on from it. Use a new key.
        replicates: For each step; by default 1, or 2 with a `function`.
        progress: Whether to show a bar that counts the steps.

    Returns:
        A pytree with the final `params`, the optimizer's `state`, and `losses` of shape (steps,):
        the estimate before each step. An unbiased estimate of a square may be negative.

    Examples:
        >>> import jax, jqmc, optax
        >>> solution = jqmc.optimize.minimize(
        ...     jax.random.key(0), lambda u, x: (x - u[0]) ** 2, jqmc.sobol(1), 64,
        ...     params=0.0, optimizer=optax.sgd(0.1), steps=50)
        >>> round(float(solution.params), 2), round(1 / float(solution.losses[-1]))
        (0.5, 12)
    """
    loop = check_loop(optimizer, steps, progress, optional=False)
    if function is not None:
        check_callable("function", function, "of the mean of f")
    if constrain is not None:
        check_callable("constrain", constrain, "constrain(params)")
    if replicates is None:
        replicates = 1 if function is None else 2
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    params = check_params(params)
    solution = _minimize(run, params, optimizer, state, function, constrain, **loop)
    # The fixed leaves may be functions, which a compiled program cannot return.
    return dataclasses.replace(solution, params=params.whole(solution.params))


@jit_with_functions
def _minimize(
    run: Run,
    params: Parameters,
    optimizer: Optimizer,
    state: Any,
    function: Callable[[Any], Any] | None,
    constrain: Callable[[Any], Any] | None,
    *,
    steps: int,
    progress: bool,
) -> Solution:
    def feasible(free: Any) -> Any:
        # `constrain` may change a module in place, so all that is needed of it is read first.
        structure: Any
        leaves, structure = jax.tree.flatten(free)
        shapes = jax.tree.map(jnp.shape, free)
        moved = free if constrain is None else constrain(free)
        if structure != jax.tree.structure(moved) or any(
            jnp.shape(new) != jnp.shape(old)
            for new, old in zip(jax.tree.leaves(moved), leaves, strict=True)
        ):
            raise ValueError(
                f"constrain must keep the shapes {shapes} of params, "
                f"got {jax.tree.map(jnp.shape, moved)}."
            )
        return structure.unflatten(
            jnp.asarray(new, jnp.result_type(old))
            for new, old in zip(jax.tree.leaves(moved), leaves, strict=True)
        )

    def step(carry: Any, index: jax.Array) -> tuple[Any, jax.Array]:
        fresh = dataclasses.replace(run, key=jax.random.fold_in(run.key, index))

        def loss(free: Any) -> jax.Array:
            return _jackknife(function, _means(fresh, params, free), run.replicates)

        free, state, value = descend(optimizer, loss, *carry)
        return (feasible(free), state), value

    free = feasible(params.free)
    first = (free, optimizer.init(free) if state is None else state)
    (free, state), losses = iterate(step, first, steps, progress)
    return Solution(free, losses, state)


@over_mesh
def _means(run: Run, params: Parameters, free: Any) -> Any:
    return run.means(lambda u: run.call(u, params.whole(free)))[0]


def _jackknife(function: Callable[[Any], Any] | None, means: Any, count: int) -> jax.Array:
    """function(E[f]) from the replicates' means, without the bias of order 1 / count."""
    centre = jax.tree.map(lambda x: x.mean(axis=0), means)
    value = centre if function is None else function(centre)
    if not isinstance(value, jax.Array) or value.shape or value.dtype.kind != "f":
        got = jax.tree.map(jax.typeof, value)
        raise TypeError(
            f"f must return one real number, got {got}. Or pass a function of its mean."
            if function is None
            else f"function must return one real number, got {got}."
        )
    if function is None or count == 1:
        return value
    others = jax.tree.map(lambda x, m: m[None] + (m[None] - x) / (count - 1), means, centre)
    return value + (count - 1) * (value - jax.vmap(function)(others).mean())
