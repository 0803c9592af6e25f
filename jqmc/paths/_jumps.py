"""Prices that jump: Merton's jump diffusion and the variance gamma process, sampled exactly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jqmc._checks import as_float, check_choice, is_traced
from jqmc.dist._arguments import nan_unless
from jqmc.paths._checks import check_normals, check_scalar, check_times, host_or_traced
from jqmc.paths._constructions import MATRICES
from jqmc.paths._jump_steps import Triple, gamma_margin, merton_steps, variance_gamma_steps
from jqmc.paths._long import running_sum
from jqmc.paths._poisson import MOST_JUMPS, step_counts, unweighted, weighted_counts


def merton(
    z: ArrayLike,
    times: ArrayLike,
    *,
    s0: ArrayLike,
    drift: ArrayLike,
    volatility: ArrayLike,
    intensity: ArrayLike,
    jump_mean: ArrayLike,
    jump_volatility: ArrayLike,
    method: str = "bridge",
    weighted: bool = False,
) -> Any:
    """Merton's (1976) jump diffusion: geometric Brownian motion times lognormal jumps.

    log S(t) = log s0 + (drift - volatility² / 2 - intensity k) t + volatility W(t) + Σ Jᵢ, over the
    jumps up to t of a Poisson process. The Jᵢ are normal, and k = E exp(J) - 1, so that
    E S(t) = s0 exp(drift t). All parameters are scalars.

    Args:
        z: Standard normals of shape (..., 2 d), in pairs: one for a count and one for the price.
        times: As for `brownian`.
        s0: The value at time 0.
        drift: The growth rate of the mean.
        volatility: That of the diffusion, not negative.
        intensity: The mean number of jumps in unit time, not negative; at most 10⁶ in all.
        jump_mean: The mean of a jump J of the logarithm.
        jump_volatility: The standard deviation of J, not negative.
        method: "bridge" fixes the total count and the last price with the first pair, and then
            bisects, splitting each count binomially. "pca" does the same with the counts, and
            takes principal components for the prices. "sequential" gives pair j to step j.
        weighted: Counts have no derivative, so differentiating a plain path in `intensity` or
            `times` warns. If true, a weight is returned too: the mean of weight * g(path) is that
            of g under the process, and has unbiased derivatives in these as well. Always apply the
            weight: where jumps are rare, such paths hold more of them.

    Returns:
        The path, of shape (..., d), with the dtype of `z`; if `weighted`, the pair (path, weight).

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> def path(z):
        ...     return jqmc.paths.merton(z, [1.0], s0=100, drift=0, volatility=0, intensity=1,
        ...                              jump_mean=-0.5, jump_volatility=0)
        >>> round(float(jax.jit(path)(jnp.zeros(2))[0]), 1)  # the median count is 1
        89.9
    """
    given = {"volatility": volatility, "intensity": intensity, "jump_volatility": jump_volatility}
    z, times = _check_pairs(z, times, method)
    law = {name: _not_negative(name, value, z.dtype) for name, value in given.items()}
    law["jump_mean"] = check_scalar("jump_mean", jump_mean, z.dtype)
    s0, drift = check_scalar("s0", s0, z.dtype), check_scalar("drift", drift, z.dtype)
    _check_expected_jumps(intensity, times[-1])
    valid = [law[name] >= 0 for name in given]
    expected = law["intensity"] * jnp.asarray(times[-1], z.dtype)

    def one_path(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, weight = _uniforms(z[::2]), jnp.ones((), z.dtype)
        if weighted:
            counts, weight = weighted_counts(u, times, expected, method)
        else:
            counts = unweighted(step_counts(u, times, expected, method), expected)
        steps = merton_steps(counts, z[1::2], times, method, **law)
        return nan_unless(prices(steps, times, s0, drift), *valid), nan_unless(weight, *valid)

    path, weight = _over_batch(one_path, z)
    return (path, weight) if weighted else path


def variance_gamma(
    z: ArrayLike,
    times: ArrayLike,
    *,
    s0: ArrayLike,
    drift: ArrayLike,
    sigma: ArrayLike,
    nu: ArrayLike,
    theta: ArrayLike,
    method: str = "bridge",
) -> jax.Array:
    """The variance gamma price of Madan, Carr and Chang (1998): Brownian motion on a gamma clock.

    log S(t) = log s0 + (drift + ω) t + theta G(t) + sigma W(G(t)). The clock G has independent
    gamma increments, with mean t and variance nu t. So that E S(t) = s0 exp(drift t),
    ω = log(1 - theta nu - sigma² nu / 2) / nu, whose argument must be positive. All parameters are
    scalars, and the path is differentiable in each.

    Args:
        z: Standard normals of shape (..., 2 d), in pairs: one for the clock and one for the price.
        times: As for `brownian`.
        s0: The value at time 0.
        drift: The growth rate of the mean.
        sigma: The volatility on the clock, not negative.
        nu: The clock's variance in unit time, positive. Small values approach `gbm`.
        theta: The drift on the clock, which skews the returns.
        method: "bridge" fixes the last time's clock and price with the first pair, and then
            bisects both, the clock by beta variables. "pca" does the same with the clock, and
            takes principal components for the prices. "sequential" gives pair j to step j.

    Returns:
        The path, of shape (..., d), with the dtype of `z`.

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> def path(z):
        ...     return jqmc.paths.variance_gamma(z, [1], s0=100, drift=0, sigma=0.2, nu=1,
        ...                                      theta=-0.02)
        >>> round(float(jax.jit(path)(jnp.zeros(2))[0]), 2)  # the median clock is log 2
        98.62
    """
    z, times = _check_pairs(z, times, method)
    law = {
        "sigma": _not_negative("sigma", sigma, z.dtype),
        "nu": check_scalar("nu", nu, z.dtype),
        "theta": check_scalar("theta", theta, z.dtype),
    }
    s0, drift = check_scalar("s0", s0, z.dtype), check_scalar("drift", drift, z.dtype)
    if not is_traced(known := host_or_traced("nu", nu)) and not 0 < known < np.inf:
        raise ValueError(f"nu must be finite and positive, got {nu}. For nu = 0 use paths.gbm.")
    check_martingale(sigma, nu, theta)
    valid = [law["sigma"] >= 0, law["nu"] > 0, gamma_margin(**law) > 0]

    def one_path(z: jax.Array) -> jax.Array:
        steps = variance_gamma_steps(_uniforms(z[::2]), z[1::2], times, method, **law)
        return nan_unless(prices(steps, times, s0, drift), *valid)

    return _over_batch(one_path, z)


def prices(steps: Triple, times: Any, s0: jax.Array, drift: jax.Array) -> jax.Array:
    means, deviations, normals = steps
    trend = drift * jnp.asarray(times, means.dtype)
    return s0 * jnp.exp(trend + running_sum(means + deviations * normals))


def check_martingale(sigma: Any, nu: Any, theta: Any) -> None:
    if not any(map(is_traced, (sigma, nu, theta))):
        margin = gamma_margin(float(sigma), float(nu), float(theta))
        if not margin > 0:
            raise ValueError(
                f"The variance gamma price has no mean unless 1 - theta nu - sigma² nu / 2 is "
                f"positive, but it is {margin:.4g} for sigma={sigma}, nu={nu} and theta={theta}."
            )


def _check_expected_jumps(intensity: Any, end: Any) -> None:
    if not (is_traced(intensity) or is_traced(end)) and float(intensity) * end > MOST_JUMPS:
        raise ValueError(
            f"intensity * times[-1] must be at most {MOST_JUMPS:g}, got {intensity} * {end}."
        )


def _check_pairs(z: Any, times: Any, method: str) -> tuple[jax.Array, Any]:
    check_choice("method", method, MATRICES)
    z, times = as_float("z", z), check_times(times)
    check_normals(z, times, 2, "One of each pair drives the jumps.")
    return z, times


def _not_negative(name: str, value: Any, dtype: Any) -> jax.Array:
    array = check_scalar(name, value, dtype)
    if not is_traced(value) and not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}.")
    return array


def _uniforms(z: jax.Array) -> jax.Array:
    limits = jnp.finfo(z.dtype)
    return jnp.clip(ndtr(z), limits.tiny, 1 - limits.epsneg)


def _over_batch(one_path: Callable[[jax.Array], Any], z: jax.Array) -> Any:
    for _ in z.shape[:-1]:
        one_path = jax.vmap(one_path)
    return one_path(z)
