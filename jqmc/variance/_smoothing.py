"""Integrating a jump away over one coordinate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jqmc._arrays import as_summable
from jqmc._checks import as_float, check_callable, check_int
from jqmc._pytree import pytree, static
from jqmc.estimators._misuse import call_wrapped
from jqmc.variance._crossing import inserted, positive_interval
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
            return call_wrapped(function, inserted(u, self.axis, t), *args)

        shift = hashed_uniform(u)
        interval = positive_interval(lambda t: at(t, self.threshold), shift)
        if self.payoff is None:
            return interval.chance
        mean = conditional_mean(
            lambda t: as_summable(at(t, self.payoff), u.dtype), interval, self.nodes, shift
        )
        return weighted(mean, interval.chance, interval.empty)
