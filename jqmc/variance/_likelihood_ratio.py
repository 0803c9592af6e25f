"""Derivatives through the density of a draw, where the draw itself has none."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jqmc._arrays import as_summable
from jqmc._checks import as_float, check_callable
from jqmc.dist._rules import with_jvp
from jqmc.estimators._run import per_output

_SIGNATURE = "f(u, *args) -> (output, log_density)"


def likelihood_ratio(f: Callable[..., Any], *, baseline: Any = 0.0) -> Callable[..., Any]:
    """An integrand with the value `output`, and derivatives that include the draws' own law.

    Its gradient is ∂output + (output - baseline) ∂log_density, and its higher derivatives are
    unbiased too. Draws that count in `log_density` must have no derivative: the discrete laws of
    `jqmc.dist` have none, and `jax.lax.stop_gradient` removes that of a continuous one. Any other
    draws are differentiated pathwise, as usual. The support must not move with the parameters.

    Args:
        f: A function `f(u, *args)` that returns the output, which may be any pytree, and one
            number: the log density or log probability of the draws that are held fixed.
        baseline: A guess of the mean, for each leaf of the output or for all. It changes no
            expectation, and a good one lowers the gradient's variance.

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> def coin(u, p):
        ...     heads = u[0] < p
        ...     return 3.0 * heads, jnp.log(jnp.where(heads, p, 1 - p))
        >>> slope = jax.jit(jax.grad(jqmc.variance.likelihood_ratio(coin), 1))
        >>> float(slope(jnp.array([0.1]), 0.25))  # a quarter of the time, so 3 on average
        12.0
    """
    check_callable("f", f, _SIGNATURE)
    return Partial(_scored, f, baseline)


def _scored(f: Callable[..., Any], baseline: Any, u: jax.Array, *args: Any) -> Any:
    pair = f(u, *args)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"f must be a function {_SIGNATURE}, but returned {pair!r}.")
    output, log_density = as_summable(pair[0], u.dtype), as_float("log_density", pair[1])
    if log_density.ndim:
        raise ValueError(
            f"f must return one log density, got shape {log_density.shape}. Sum it over the draws."
        )
    excess = jnp.expm1(_change(log_density))  # the likelihood ratio less 1

    def scored(x: jax.Array, centre: Any) -> jax.Array:
        if jnp.shape(centre) not in ((), x.shape):
            raise ValueError(
                f"baseline must be a number or have the output's shape {x.shape}, "
                f"got shape {jnp.shape(centre)}."
            )
        # Through the score, an entry that is not finite would spoil the others' gradients.
        deviation = jnp.where(jnp.isfinite(x), x - jnp.asarray(centre, x.dtype), 0)
        return x + deviation * excess.astype(x.dtype)

    return jax.tree.map(scored, output, per_output("baseline", baseline, output))


def _change_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _change(*primals), tangents[0]


@with_jvp(_change_jvp)
def _change(x: jax.Array) -> jax.Array:
    """x - stop_gradient(x), which a fused multiply-add could round to something other than 0."""
    return x * 0
