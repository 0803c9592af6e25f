"""The Ornstein-Uhlenbeck process, sampled exactly."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jqmc._checks import as_float, check_choice
from jqmc.paths._brownian import increments, motion
from jqmc.paths._checks import check_scalar, check_times
from jqmc.paths._constructions import MATRICES, gaps


def ornstein_uhlenbeck(
    z: ArrayLike,
    times: ArrayLike,
    *,
    x0: ArrayLike,
    reversion: ArrayLike,
    mean: ArrayLike,
    volatility: ArrayLike,
    method: str = "bridge",
) -> jax.Array:
    """The solution of dX = reversion (mean - X) dt + volatility dW, with no time-step bias.

    Each step is drawn from its exact normal law, using the standardized increment of
    `brownian(z, times, method=method)`.

    Args:
        z: Standard normals of shape (..., d).
        times: As for `brownian`.
        x0: The value at time 0, a scalar.
        reversion: The rate of return to the mean, a scalar; 0 gives Brownian motion.
        mean: The long-run mean, a scalar.
        volatility: A scalar; a negative one gives NaN.
        method: As for `brownian`.

    Returns:
        The path, with the shape and dtype of `z`.

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> x = jqmc.paths.ornstein_uhlenbeck(
        ...     jnp.zeros(2), [1, 2], x0=1, reversion=jnp.log(2), mean=0, volatility=0.3)
        >>> [round(value, 4) for value in x.tolist()]
        [0.5, 0.25]
    """
    check_choice("method", method, MATRICES)
    z, times = as_float("z", z), check_times(times)
    given = {"x0": x0, "reversion": reversion, "mean": mean, "volatility": volatility}
    x0, reversion, mean, volatility = (
        check_scalar(name, value, z.dtype) for name, value in given.items()
    )
    decays = reversion * jnp.asarray(gaps(times), z.dtype)
    scales = volatility * jnp.where(volatility >= 0, 1.0, jnp.nan)
    scales *= jnp.sqrt(mean_decay(2 * decays))

    # The noise is added up apart from the mean path, whose rounding could swallow a step.
    def step(x: jax.Array, inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        pull, scale, noise = inputs
        x += scale * noise - pull * x
        return x, x

    noise = jnp.moveaxis(increments(motion(z, times, None, method)), -1, 0)
    _, path = lax.scan(step, jnp.zeros_like(noise[0]), (-jnp.expm1(-decays), scales, noise))
    decay, distance = reversion * jnp.asarray(times, z.dtype), x0 - mean
    trend = jnp.where(
        decay < 1, x0 + distance * jnp.expm1(-decay), mean + distance * jnp.exp(-decay)
    )
    return jnp.broadcast_to(trend, z.shape) + jnp.moveaxis(path, 0, -1)


def mean_decay(x: jax.Array) -> jax.Array:
    """(1 - exp(-x)) / x, the mean of exp(-x u) over (0, 1), with sound derivatives near 0."""
    near = jnp.abs(x) < 0.1
    small, large = jnp.where(near, x, 0), jnp.where(near, 1, x)
    series = jnp.ones_like(x)
    for k in range(10, 1, -1):
        series = 1 - small / k * series
    return jnp.where(near, series, -jnp.expm1(-large) / large)
