"""Integrating a jump away: over one coordinate, or at each step of a path."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import as_summable
from jqmc._checks import as_float, check_callable, check_int
from jqmc._pytree import pytree, static
from jqmc.estimators._misuse import call_wrapped
from jqmc.variance._crossing import inside_cube, normal_cdf, positive_interval
from jqmc.variance._importance import weighted
from jqmc.variance._quadrature import conditional_mean, hashed_uniform

_MAX_NODES = 1024


def preintegrate(
    threshold: Callable[..., Any],
    payoff: Callable[..., Any] | None = None,
    *,
    axis: int = 0,
    nodes: int = 32,
) -> Callable[..., Any]:
    """The integrand ∫ payoff(u) 1[threshold(u) > 0] du[axis], of the other dim - 1 coordinates.

    It has the same mean and no jump, so RQMC converges faster, and its pathwise derivatives are
    unbiased: to second order too, if `threshold` and `payoff` are smooth. The root is found by a
    safeguarded Newton search and differentiated implicitly. A root beyond the range of randomized
    points (a chance of 6e-8 in float32, 1e-16 in float64) counts as none.

    Args:
        threshold: A function `threshold(u, *args)` that returns a real number. It must rise or
            fall with `u[axis]`, and its slope at the root must not be 0. If it returns several,
            each must be monotone and all must be positive, as for a corridor. One that is seen
            to change sign twice gives NaN. The test takes 12 samples, which move from point to
            point, and follows their closest turn towards 0.
        payoff: A function `payoff(u, *args)` that returns any pytree, and is smooth in `u[axis]`
            where the threshold is positive. By default 1.
        axis: The coordinate to integrate over. Choose the one that moves the threshold most.
        nodes: The size of the rule for `payoff`. Float64 takes twice as many, and the far tails
            12 more. The rule is shifted by a hash of the other coordinates, so from 16 nodes on
            its error is noise, which an error bar includes. For exp(z) on z > a, with a up to
            4.5, the default's relative error is below 1e-4 in float32 and 1e-9 in float64.

    Examples:
        >>> import jax, jqmc
        >>> below = jqmc.variance.preintegrate(lambda u, level: level - u.sum())
        >>> chance_and_slope = jax.jit(jax.value_and_grad(below, 1))
        >>> [round(float(x), 3) for x in chance_and_slope(jax.numpy.array([0.5]), 0.8)]
        [0.3, 1.0]
    """
    check_callable("threshold", threshold, "threshold(u, *args)")
    if payoff is not None:
        check_callable("payoff", payoff, "payoff(u, *args)")
    axis, nodes = check_int("axis", axis, low=0), check_int("nodes", nodes, high=_MAX_NODES)
    return Preintegrated(threshold, payoff, axis, nodes)


@pytree
class Preintegrated:
    threshold: Any
    payoff: Any
    axis: int = static()
    nodes: int = static()

    def __call__(self, u: jax.Array, *args: Any) -> Any:
        u = as_float("u", u)
        if u.ndim != 1 or len(u) < self.axis:
            raise ValueError(
                f"u must have shape (dim - 1,) with axis={self.axis} below dim, got {u.shape}."
            )

        u = u.astype(jnp.float32) if u.dtype.itemsize < 4 else u  # too coarse for the rule

        def at(t: jax.Array, function: Any) -> Any:
            return call_wrapped(function, _inserted(u, self.axis, t), *args)

        shift = hashed_uniform(u)
        interval = positive_interval(lambda t: at(t, self.threshold), shift)
        if self.payoff is None:
            return interval.chance
        mean = conditional_mean(
            lambda t: as_summable(at(t, self.payoff), u.dtype), interval, self.nodes, shift
        )
        return weighted(mean, interval.chance, interval.empty)


def _inserted(u: jax.Array, axis: int, t: jax.Array) -> jax.Array:
    return jnp.concatenate([u[:axis], t[None], u[axis:]])


def one_step_survival(
    init: Any,
    step: Callable[..., Any],
    threshold: Callable[..., Any],
    payoff: Callable[..., Any] | None = None,
    *,
    steps: int,
    axis: int = 0,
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
    steps, axis = check_int("steps", steps), check_int("axis", axis, low=0)
    return Surviving(init, step, threshold, payoff, steps, axis)


@pytree
class Surviving:
    init: Any
    step: Any
    threshold: Any
    payoff: Any
    steps: int = static()
    axis: int = static()

    def __call__(self, u: jax.Array, *args: Any) -> Any:
        u = as_float("u", u)
        if u.ndim != 1 or len(u) % self.steps or len(u) // self.steps <= self.axis:
            raise ValueError(
                f"u must have shape (steps * k,) with steps={self.steps} and k above "
                f"axis={self.axis}, got {u.shape}."
            )

        def advance(state: Any, inputs: Any) -> tuple[Any, jax.Array]:
            own, j = inputs
            others, free = jnp.delete(own, self.axis), own[self.axis]

            def moved(t: jax.Array) -> Any:
                return self.step(state, _inserted(others, self.axis, t), j, *args)

            interval = positive_interval(lambda t: self.threshold(moved(t), j, *args), free)
            surviving = inside_cube(normal_cdf(interval.low) + free * interval.chance)
            return moved(jnp.where(interval.empty, free, surviving)), interval.chance

        first = self.init(*args) if callable(self.init) else self.init
        inputs = (u.reshape(self.steps, -1), jnp.arange(self.steps))
        last, chances = lax.scan(advance, first, inputs)
        weight = jnp.where((chances == 0).any(), 0, chances.prod())  # a dead path may go on to NaN
        if self.payoff is None:
            return weight
        return weighted(as_summable(self.payoff(last, *args), u.dtype), weight, weight == 0)
