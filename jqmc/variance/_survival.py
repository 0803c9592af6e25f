"""Integrating a barrier's jump away at each step of a path."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import as_summable
from jqmc._checks import as_float, check_callable, check_int
from jqmc._pytree import pytree, static
from jqmc.variance._crossing import Interval, inserted, inside_cube, normal_cdf, positive_interval
from jqmc.variance._importance import weighted


def one_step_survival(
    init: Any,
    step: Callable[..., Any],
    threshold: Callable[..., Any],
    payoff: Callable[..., Any] | None = None,
    *,
    steps: int,
    axis: int = 0,
    rebate: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """An integrand for E[payoff(last state) 1[threshold > 0 after every step]], with no jump.

    Each step is drawn given that it survives, and the payoff is weighted by the chances of that
    (Glasserman and Staum's method). Those come from the root search of `preintegrate`, so any
    step will do. Pathwise derivatives are unbiased; second derivatives need a payoff with no
    kink, so make a strike one more threshold at the last step. The integrand takes `steps * k`
    uniforms, of which each step gets the next k.

    Args:
        init: The first state, any pytree of arrays; or a function `init(*args)` for it. It is
            not tested against the threshold.
        step: A function `step(state, u, j, *args)` that returns the next state, for `u` of shape
            (k,) and j from 0.
        threshold: A function `threshold(state, j, *args)` of the state after step j. It returns
            a number that is monotone in that step's `u[axis]`, or several, as for two barriers.
            An infinite one sets no limit.
        payoff: A function `payoff(state, *args)` that returns any pytree. By default 1.
        steps: The number of steps.
        axis: Which of a step's uniforms is drawn conditionally.
        rebate: A function `rebate(state, j, *args)` for what a path gets instead if step j knocks
            it out, with the structure and shapes of `payoff`. It does its own discounting. The
            state is the one after that step, drawn given that it is out. Each side of two
            barriers is drawn apart, so the rebate may differ between them; on one side it must
            not jump.

    Examples:
        >>> import jax, jqmc
        >>> stays_positive = jqmc.variance.one_step_survival(
        ...     0.0, lambda x, u, j: x + jqmc.dist.normal(u[0]), lambda x, j: x, steps=2)
        >>> round(float(jax.jit(stays_positive)(jax.numpy.array([0.5, 0.9]))), 3)  # 1/2 × 3/4
        0.375
    """
    check_callable("step", step, "step(state, u, j, *args)")
    check_callable("threshold", threshold, "threshold(state, j, *args)")
    if payoff is not None:
        check_callable("payoff", payoff, "payoff(state, *args)")
    if rebate is not None:
        check_callable("rebate", rebate, "rebate(state, j, *args)")
    steps, axis = check_int("steps", steps), check_int("axis", axis, low=0)
    return Surviving(init, step, threshold, payoff, rebate, steps, axis)


@pytree
class Surviving:
    init: Any
    step: Any
    threshold: Any
    payoff: Any
    rebate: Any
    steps: int = static()
    axis: int = static()

    def __call__(self, u: jax.Array, *args: Any) -> Any:
        u = as_float("u", u)
        if u.ndim != 1 or len(u) % self.steps or len(u) // self.steps <= self.axis:
            raise ValueError(
                f"u must have shape (steps * k,) with steps={self.steps} and k above "
                f"axis={self.axis}, got {u.shape}."
            )

        def advance(state: Any, inputs: Any) -> tuple[Any, Any]:
            own, j = inputs
            others, free = jnp.delete(own, self.axis), own[self.axis]

            def moved(t: jax.Array) -> Any:
                return self.step(state, inserted(others, self.axis, t), j, *args)

            interval = positive_interval(lambda t: self.threshold(moved(t), j, *args), free)
            surviving = inside_cube(normal_cdf(interval.low) + free * interval.chance)
            exits = [
                (chance, as_summable(self.rebate(moved(t), j, *args), u.dtype))
                for chance, t in ([] if self.rebate is None else _exits(interval, free))
            ]
            return moved(jnp.where(interval.empty, free, surviving)), (interval.chance, exits)

        first = self.init(*args) if callable(self.init) else self.init
        inputs = (u.reshape(self.steps, -1), jnp.arange(self.steps))
        last, (chances, exits) = lax.scan(advance, first, inputs)
        weight = jnp.where((chances == 0).any(), 0, chances.prod())  # a dead path may go on to NaN
        total = weight
        if self.payoff is not None:
            total = weighted(as_summable(self.payoff(last, *args), u.dtype), weight, weight == 0)
        for chance, paid in exits:
            total = _added(total, _expected(paid, chance, chances))
        return total


def _exits(interval: Interval, free: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """Below and above the interval: the chance, and the uniform `free` moved to that side."""
    high = jnp.where(interval.empty, interval.low, interval.high)
    below, above = normal_cdf(interval.low), normal_cdf(-high)
    lower, upper = inside_cube(free * below), inside_cube(1 - (1 - free) * above)
    # A side that does not exist borrows the other's draw, at which the rebate is defined.
    return [
        (below, jnp.where(below == 0, upper, lower)),
        (above, jnp.where(above == 0, lower, upper)),
    ]


def _expected(paid: Any, exits: jax.Array, survivals: jax.Array) -> Any:
    """The sum over the steps of what is paid, times the chance of leaving just then."""
    earlier = jnp.append(jnp.ones_like(survivals[0]), survivals[:-1])
    dead = lax.cummax((earlier == 0).astype(earlier.dtype)) > 0
    weights = jnp.where(dead, 0, jnp.cumprod(jnp.where(dead, 1, earlier)) * exits)
    terms = jax.vmap(weighted)(paid, weights, weights == 0)
    return jax.tree.map(lambda x: x.sum(axis=0), terms)


def _added(payoff: Any, rebate: Any) -> Any:
    shapes = [jax.tree.map(jnp.shape, x) for x in (payoff, rebate)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"rebate must return the structure and shapes of payoff, {shapes[0]}; got {shapes[1]}."
        )
    return jax.tree.map(jnp.add, payoff, rebate)
