"""Geometric Brownian motion of one asset or several, with constant parameters or with curves."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jqmc._checks import as_float, check_choice
from jqmc.paths._brownian import independent_motions, mixing, motion, standardized
from jqmc.paths._checks import (
    check_correlation,
    check_normals,
    check_square,
    check_times,
    count_motions,
    host_or_traced,
)
from jqmc.paths._constructions import MATRICES, spoiled
from jqmc.paths._curves import (
    aim_at_end,
    check_knots,
    step_correlations,
    step_deviations,
    step_integrals,
)
from jqmc.paths._long import running_sum

Shapes = dict[str, tuple[int, ...]]


def gbm(
    z: ArrayLike,
    times: ArrayLike,
    *,
    s0: ArrayLike,
    drift: ArrayLike,
    volatility: ArrayLike,
    correlation: ArrayLike | None = None,
    knots: ArrayLike | None = None,
    method: str = "bridge",
) -> jax.Array:
    """Geometric Brownian motion, dS = drift S dt + volatility S dW, with no time-step bias.

    For one asset, `drift` and `volatility` are scalars, or piecewise constant curves of shape (K,).
    Given a correlation there are m assets. Each parameter is then a scalar or has shape (m,), and
    a curve has shape (m, K), or (1, K) if the assets share it.

    Args:
        z: As for `brownian`.
        times: As for `brownian`.
        s0: The value at time 0.
        drift: The growth rate of the mean.
        volatility: The instantaneous volatility. A negative one gives NaN.
        correlation: As for `brownian`.
        knots: The K increasing times at which the curves' values end; the last value holds for
            ever. By default they are `times`, so a curve has one value for each step.
        method: As for `brownian`.

    Returns:
        The path, of shape (..., d), or (..., m, d) given a correlation, with the dtype of `z`.

    Examples:
        >>> import jax.numpy as jnp, jqmc
        >>> jqmc.paths.gbm(jnp.zeros(2), [1, 2], s0=100, drift=0.125, volatility=0.5).tolist()
        [100.0, 100.0]
        >>> path = jqmc.paths.gbm(jnp.zeros(2), [1, 2], s0=1, drift=0, volatility=[1, 2])
        >>> jnp.log(path).round(2).tolist()
        [-0.5, -2.5]
    """
    check_choice("method", method, MATRICES)
    z, times = as_float("z", z), check_times(times)
    knots = None if knots is None else check_knots(knots)
    given = {"s0": s0, "drift": drift, "volatility": volatility}
    arrays = {name: as_float(name, value).astype(z.dtype) for name, value in given.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    if correlation is None:
        _check_one_asset(shapes, z, times, knots)
    else:
        _check_assets(shapes, z, times, knots, correlation)
        arrays = {name: x[:, None] if x.ndim == 1 else x for name, x in arrays.items()}
    s0, drift, volatility = (jnp.atleast_1d(array) for array in arrays.values())

    with jax.numpy_rank_promotion("allow"):
        # NaN goes outside exp, which can lose a constant one.
        s0 *= jnp.where((volatility >= 0).all(-1, keepdims=True), 1.0, jnp.nan)
        s0 += 0 if knots is None else spoiled(knots, z.dtype)
        growth = drift - volatility**2 / 2
        if growth.shape[-1] == 1:
            trend = growth * jnp.asarray(times, z.dtype)
        else:
            trend = jnp.cumsum(step_integrals(growth, times, knots), axis=-1)
        if volatility.shape[-1] == 1:
            noise = volatility * motion(z, times, correlation, method)
        else:
            noise = _curved_noise(z, times, volatility, correlation, knots, method)
        return s0 * jnp.exp(jnp.broadcast_to(trend, noise.shape) + noise)


def _curved_noise(
    z: jax.Array, times: Any, volatility: jax.Array, correlation: Any, knots: Any, method: str
) -> jax.Array:
    """The integral of the volatility against the motion."""
    deviations = step_deviations(volatility, times, knots)
    # One correlation serves all steps unless the assets' own curves change inside a step.
    if correlation is None or knots is None or len(volatility) == 1:
        normals = standardized(motion(z, times, correlation, method), times)
    else:
        matrix, validity = check_correlation(correlation, len(volatility))
        factors = jax.lax.map(mixing, step_correlations(matrix, volatility, times, knots))
        independent = standardized(independent_motions(z, times, method), times)
        aimed = _aimed(independent, times, deviations, method)
        factors *= jnp.asarray(validity, z.dtype)
        mixed = jnp.einsum("tij,...jt->...it", factors, aimed, precision="highest")
        return running_sum(deviations * mixed)
    return running_sum(deviations * _aimed(normals, times, deviations, method))


def _aimed(normals: jax.Array, times: Any, deviations: jax.Array, method: str) -> jax.Array:
    if method == "sequential":
        return normals
    # All motions must turn alike to keep their correlations, so they follow the mean curve.
    return aim_at_end(normals, times, deviations.reshape(-1, len(times)).mean(0))


def _check_one_asset(shapes: Shapes, z: jax.Array, times: Any, knots: Any) -> None:
    for name, shape in shapes.items():
        meant_assets = shape and shape[0] > 1 and z.shape[-1:] == (shape[0] * len(times),)
        if meant_assets or (name == "s0" and shape):
            raise ValueError(
                f"{name} must be a scalar{'' if name == 's0' else ' or a curve'} for one asset, "
                f"got shape {shape}. For several assets pass a correlation, 0 for independent ones."
            )
        if shape not in ((), (_pieces(times, knots),)):
            raise ValueError(
                f"{name} must be a scalar or a curve of shape ({_pieces(times, knots)},), got "
                f"shape {shape}. {_curve_advice(times, knots)}"
            )
    check_normals(z, times, 1)


def _check_assets(shapes: Shapes, z: jax.Array, times: Any, knots: Any, correlation: Any) -> None:
    pieces = _pieces(times, knots)
    if len(shapes["s0"]) > 1:
        raise ValueError(f"s0 must be a scalar or of shape (assets,), got shape {shapes['s0']}.")
    for name, shape in shapes.items():
        if shape[1:] not in ((), (pieces,)):
            raise ValueError(
                f"{name} must be a scalar, of shape (assets,), or curves of shape (assets, "
                f"{pieces}); got shape {shape}. {_curve_advice(times, knots)}"
            )
    square = host_or_traced("correlation", correlation).shape
    check_square(square, max(square[:1], default=0))
    sized = {"correlation": square} if square else {}
    sized |= {name: shape for name, shape in shapes.items() if shape not in ((), (1, pieces))}
    if not sized:
        count_motions(z, times, correlation)
        return
    assets = next(iter(sized.values()))[0]
    source = f"{next(iter(sized))} gives {assets} assets"
    advice = ""
    if pieces > 1 and (pieces,) in (shapes["drift"], shapes["volatility"]):
        advice = f" A vector has one value for each asset; a shared curve has shape (1, {pieces})."
    for name, shape in sized.items():
        if shape[0] != assets:
            raise ValueError(
                f"{name} must be a scalar or of shape {(assets, *shape[1:])}, since {source}; "
                f"got shape {shape}.{advice}"
            )
    check_normals(z, times, assets, f"The shape of {source}.{advice}")


def _pieces(times: Any, knots: Any) -> int:
    return len(times if knots is None else knots)


def _curve_advice(times: Any, knots: Any) -> str:
    if knots is not None:
        return f"A curve has one value for each of the {len(knots)} knots."
    return (
        f"A curve has one value for each of the {len(times)} steps; "
        "if it changes at other times, pass those as knots."
    )
