"""The Euler and Milstein schemes for an Itô equation dX = a(t, X) dt + b(t, X) dW."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jqmc._arrays import finite_or_zero
from jqmc._checks import as_float, check_callable, check_choice
from jqmc.paths._brownian import increments, independent_motions, motion
from jqmc.paths._checks import check_correlation, check_normals, check_times
from jqmc.paths._constructions import MATRICES, gaps

Coefficient = Callable[[jax.Array, jax.Array], ArrayLike]


def euler(
    z: ArrayLike,
    times: ArrayLike,
    *,
    x0: ArrayLike,
    drift: Coefficient,
    diffusion: Coefficient,
    correlation: ArrayLike | None = None,
    method: str = "bridge",
) -> jax.Array:
    """The Euler scheme for dX = drift(t, X) dt + diffusion(t, X) dW, with one step for each time.

    It has strong order 1/2 and weak order 1, and is differentiable in `x0`, in the times and in
    whatever the two functions close over.

    Args:
        z: Standard normals of shape (..., m * d), for m Brownian motions.
        times: As for `brownian`.
        x0: The state at time 0, a scalar or of shape (k,).
        drift: A function (t, x) whose result has the shape of the state, or is a scalar.
        diffusion: A function (t, x). A result like the drift's gives each component a motion of
            its own; a matrix of shape (k, m) mixes m motions.
        correlation: That of the motions, as for `brownian`; by default they are independent.
        method: As for `brownian`.

    Returns:
        The states at `times`, of shape (..., d) or (..., k, d), with the dtype of `z`.

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> jqmc.paths.euler(jnp.ones(2), [1, 2], x0=1, drift=lambda t, x: x,
        ...                  diffusion=lambda t, x: 0.5, method="sequential").tolist()
        [2.5, 5.5]
    """
    return _solve(z, times, x0, drift, diffusion, correlation, method, corrected=False)


def milstein(
    z: ArrayLike,
    times: ArrayLike,
    *,
    x0: ArrayLike,
    drift: Coefficient,
    diffusion: Coefficient,
    correlation: ArrayLike | None = None,
    method: str = "bridge",
) -> jax.Array:
    """The Milstein scheme: `euler`, with the same arguments, plus b b' (ΔW² - Δt) / 2 at each step.

    The derivative of the diffusion b is taken automatically. With several motions the term is
    Σ bⱼ·∇bₗ (ΔWⱼ ΔWₗ - ρⱼₗ Δt) / 2 over the columns of b, without Lévy areas. The strong order is
    therefore 1 where the noise commutes (one motion, or each component's diffusion depending on
    that component alone), and 1/2 otherwise.

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> jqmc.paths.milstein(jnp.array([2.0]), [1], x0=1, drift=lambda t, x: 0,
        ...                     diffusion=lambda t, x: x).tolist()
        [4.5]
    """
    return _solve(z, times, x0, drift, diffusion, correlation, method, corrected=True)


def _solve(
    z: Any,
    times: Any,
    x0: Any,
    drift: Coefficient,
    diffusion: Coefficient,
    correlation: Any,
    method: str,
    *,
    corrected: bool,
) -> jax.Array:
    check_choice("method", method, MATRICES)
    z, times = as_float("z", z), check_times(times)
    x0 = as_float("x0", x0).astype(z.dtype)
    if x0.ndim > 1 or x0.size == 0:
        raise ValueError(f"x0 must be a scalar or of shape (k,), got shape {x0.shape}.")
    a, b = _on_vectors("drift", drift, x0), _on_vectors("diffusion", diffusion, x0)
    dt, state = jnp.asarray(gaps(times), z.dtype), x0.reshape(-1)
    starts = jnp.concatenate([jnp.zeros(1, z.dtype), jnp.asarray(times[:-1], z.dtype)])

    motions = jax.eval_shape(b, starts[0], state).shape[-1]
    reason = f"The state of shape {x0.shape} and its diffusion take {motions} motions."
    check_normals(z, times, motions, reason if motions > 1 else "")
    if correlation is None:
        rho, paths = jnp.eye(motions), independent_motions(z, times, method)
    else:
        rho, paths = (
            check_correlation(correlation, motions)[0],
            motion(z, times, correlation, method),
        )

    def step(carry: Any, inputs: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
        (x, lost), (t, dt, dw) = carry, inputs
        spread = b(t, x)
        change = a(t, x) * dt + _apply(spread, dw)
        if corrected:
            products = jnp.outer(dw, dw) - rho.astype(dt.dtype) * dt
            change += _milstein_term(lambda x: b(t, x), x, spread, products)
        # What rounding takes from one step goes to the next, or small steps would never add up.
        change += lost
        moved = x + change
        return (moved, lax.stop_gradient(finite_or_zero(change - (moved - x)))), moved

    def solve_one(dw: jax.Array) -> jax.Array:
        _, path = lax.scan(step, (state, jnp.zeros_like(state)), (starts, dt, dw.T))
        return path.T.reshape(*x0.shape, len(times))

    for _ in z.shape[:-1]:
        solve_one = jax.vmap(solve_one)
    return solve_one(increments(paths))


def _on_vectors(name: str, function: Coefficient, x0: jax.Array) -> Callable[..., jax.Array]:
    """`function` for a state of shape (k,), with a checked result of shape (k,) or (k, m)."""
    check_callable(name, function, f"{name}(t, x)")

    def checked(t: jax.Array, x: jax.Array) -> jax.Array:
        value = as_float(name, function(t, x.reshape(x0.shape))).astype(x.dtype)
        if value.shape in ((), x0.shape):
            return jnp.broadcast_to(value, x.shape)
        if name == "diffusion" and value.ndim == 2 and value.shape[:1] == x0.shape:
            return value
        matrix = f", or ({x0.size}, m) for m motions" if name == "diffusion" and x0.ndim else ""
        raise ValueError(
            f"{name} must return the state's shape {x0.shape}{matrix}; got shape {value.shape}."
        )

    return checked


def _apply(diffusion: jax.Array, dw: jax.Array) -> jax.Array:
    return diffusion * dw if diffusion.ndim == 1 else (diffusion * dw[None, :]).sum(axis=1)


def _milstein_term(b: Any, x: jax.Array, spread: jax.Array, products: jax.Array) -> jax.Array:
    # Column l of b is differentiated along the direction Σⱼ bⱼ productsⱼₗ.
    slopes = jax.vmap(lambda row: jax.jvp(b, (x,), (_apply(spread, row),))[1])(products)
    own = jnp.diagonal(slopes) if spread.ndim == 1 else jnp.trace(slopes, axis1=0, axis2=2)
    return own / 2
