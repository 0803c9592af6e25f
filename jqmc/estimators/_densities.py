"""The CDF and the density of an integrand's output. Each estimator is the mean of a kernel."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jqmc._arrays import as_summable
from jqmc._checks import as_float, check_choice
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._pytree import pytree
from jqmc.dist._rules import with_derivative_of
from jqmc.estimators._functions import check_real
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Run, check_between, make_run, per_output
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

_PILOT = 1024
_SHIFTS = 16
# The bandwidth c σ N^e that is best for N independent normal values, as (c, e), and the standard
# deviation of the estimator's kernel in bandwidths. The rules are Scott's.
_RULES = {
    "histogram": (3.49, -1 / 3, 0.41),
    "polygon": (2.15, -1 / 5, 0.5),
    "ash": (2.576, -1 / 5, 0.41),
    "kernel": (1.06, -1 / 5, 1.0),
}


def estimate_cdf(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    at: ArrayLike,
    bandwidth: ArrayLike | None = None,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Estimate:
    """Estimate P[f ≤ at] without bias, for each entry of the output of `f`.

    An indicator has no derivative, so derivatives are those of the CDF smoothed by a Gaussian
    kernel, with a bias of the order of bandwidth². The other arguments, and the `options`
    (`block_size`, `mesh`, `progress`), are those of `estimate`.

    Args:
        at: A number or an array. Its axes follow the output's in the result.
        bandwidth: The kernel's standard deviation, for derivatives only; by default as in
            `estimate_density`.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.estimate_cdf(jax.random.key(0), lambda u: u[0] ** 2, jqmc.sobol(1), 256,
        ...                            at=0.25)
        >>> float(result.value)
        0.5
    """
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    return _smoothed(run, as_float("at", at), _check_bandwidth(bandwidth), 0.0, method="cdf")


@pytree
class DensityEstimate(Estimate):
    """An `Estimate` of a density on the grid `at`."""

    at: jax.Array

    def integrated_squared_error(self, exact: Any = None) -> Any:
        """The integral of (value - exact)² over the grid, by the trapezoid rule.

        Args:
            exact: The true density on the grid, or a function of the grid for it. Without it
                the result is the integral of stderr², which leaves out the smoothing bias.
        """
        if self.at.ndim != 1 or len(self.at) < 2:
            raise ValueError(f"at must be a grid of two or more points, got shape {self.at.shape}.")
        errors = self.stderr
        if exact is not None:
            exact = per_output("exact", exact(self.at) if callable(exact) else exact, self.value)
            errors = jax.tree.map(lambda x, y: x - jnp.broadcast_to(y, x.shape), self.value, exact)
        order = jnp.argsort(self.at)
        return jax.tree.map(lambda x: jnp.trapezoid(x[..., order] ** 2, self.at[order]), errors)


def estimate_density(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None = None,
    *,
    at: ArrayLike,
    method: str = "kernel",
    bandwidth: ArrayLike | None = None,
    origin: ArrayLike = 0.0,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> DensityEstimate:
    """Estimate the density of each entry of the output of `f`, at the points `at`.

    The error bar leaves out the bias of smoothing; the conditional method has none. The binned
    methods take their derivatives from a Gaussian kernel as wide as theirs. The other arguments,
    and the `options` (`block_size`, `mesh`, `progress`), are those of `estimate`.

    Args:
        at: A number or an array. Its axes follow the output's in the result.
        method: "kernel" (Gaussian); "histogram"; "polygon", which joins the histogram's bin
            centres; "ash", the average of 16 shifted histograms; or "conditional". For the last,
            `f(u, x, *args)` must return P[X ≤ x | u], continuous in the number x, and its
            derivative in x is averaged.
        bandwidth: The width of a bin, or the kernel's standard deviation. The default is the best
            for n * replicates independent normal values with the spread of a pilot sample. RQMC
            often does better with less.
        origin: An edge of a bin. Bins are closed on the left.

    Returns:
        An `Estimate` that also holds `at` and has the method
        `integrated_squared_error(exact=None)`: the integral over the grid of (value - exact)²,
        or without `exact` that of stderr².

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.estimate_density(jax.random.key(0), lambda u: u[0] ** 0.5, jqmc.sobol(1),
        ...                                1024, at=[0.25, 0.75], method="histogram", bandwidth=0.5)
        >>> result.value.tolist()
        [0.5, 1.5]
    """
    check_choice("method", method, [*_RULES, "conditional"])
    run, at = (
        make_run(key, f, ps, n, args, replicates, randomize, dtype, options),
        as_float("at", at),
    )
    if method != "conditional":
        bandwidth, origin = _check_bandwidth(bandwidth), as_float("origin", origin)
        result = _smoothed(run, at, bandwidth, origin, method=method)
    elif bandwidth is not None:
        raise ValueError(f"method='conditional' takes no bandwidth, got {bandwidth}.")
    else:
        result = _conditional(run, at)
    return DensityEstimate(**vars(result), at=at)


def _check_bandwidth(bandwidth: Any) -> jax.Array | None:
    if bandwidth is None:
        return None
    bandwidth = check_between("bandwidth", bandwidth, 0, math.inf)
    if bandwidth.ndim:
        raise ValueError(f"bandwidth must be one number, got shape {bandwidth.shape}.")
    return bandwidth


@jit_with_functions
@over_mesh
def _conditional(run: Run, at: jax.Array) -> Estimate:
    def densities(u: jax.Array) -> Any:
        def cdf(x: jax.Array) -> Any:
            output = run.call(u, x)
            if any(jnp.result_type(leaf).kind in "biu" for leaf in jax.tree.leaves(output)):
                raise TypeError(
                    "With method='conditional', f must return a CDF that is continuous in x, but "
                    "it returned booleans or integers. Integrate one variable out."
                )
            return as_summable(output, u.dtype)

        def slope(x: jax.Array) -> Any:
            return jax.jvp(cdf, (x,), (jnp.ones_like(x),))[1]

        slopes = jax.vmap(slope, out_axes=-1)(at.astype(u.dtype).ravel())
        return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + at.shape), slopes)

    return run.estimate(densities)


@jit_with_functions
@over_mesh
def _smoothed(run: Run, at: jax.Array, bandwidth: Any, origin: Any, *, method: str) -> Estimate:
    def terms(x: jax.Array, width: jax.Array) -> jax.Array:
        def one(x: jax.Array, width: jax.Array) -> jax.Array:
            points = at.astype(x.dtype)
            term = _kernel(method, x, points, width.astype(x.dtype), jnp.asarray(origin, x.dtype))
            return jnp.where(jnp.isnan(x) | jnp.isnan(points), jnp.nan, term)

        each = jax.vmap(one)(x.ravel(), jnp.broadcast_to(width, x.shape).ravel())
        return each.reshape(x.shape + at.shape)

    if bandwidth is None:
        constant, exponent, _ = _RULES["kernel" if method == "cdf" else method]
        factor = constant * run.evaluations**exponent
        pilot = check_real(run.pilot(run.output, _PILOT))
        bandwidth = jax.tree.map(lambda x: factor * _spread(x), pilot)

    def integrand(u: jax.Array) -> Any:
        output = check_real(run.output(u))
        return jax.tree.map(terms, output, per_output("bandwidth", bandwidth, output))

    return run.estimate(integrand)


def _spread(x: jax.Array) -> jax.Array:
    """A standard deviation along the last axis that heavy tails do not inflate. Never zero."""
    low, high = jnp.quantile(x, jnp.array([0.25, 0.75], x.dtype), axis=-1, method="nearest")
    deviation = x.std(axis=-1)
    spread = jnp.fmin(deviation, jnp.where(high > low, (high - low) / 1.349, jnp.inf))
    limits = jnp.finfo(x.dtype)
    return jnp.maximum(spread, jnp.maximum(limits.eps * jnp.abs(low), limits.tiny**0.25))


def _kernel(
    method: str, x: jax.Array, at: jax.Array, width: jax.Array, origin: jax.Array
) -> jax.Array:
    """What one value x adds to the estimate."""
    deviation = width * _RULES.get(method, _RULES["kernel"])[2]
    # Far out the kernel is zero, and an infinite distance would make its derivative NaN.
    distance = jnp.clip(at - x, -40 * deviation, 40 * deviation) / deviation
    if method == "cdf":
        return with_derivative_of((x <= at).astype(x.dtype), lax.erf(distance / math.sqrt(2)) / 2)
    gaussian = jnp.exp(-(distance**2) / 2) / (deviation * math.sqrt(2 * math.pi))
    if method == "kernel":
        return gaussian
    cells = _SHIFTS if method == "ash" else 1
    own, wanted = jnp.floor((x - origin) / width * cells), (at - origin) / width * cells
    wanted = wanted - 0.5 if method == "polygon" else jnp.floor(wanted)
    return with_derivative_of(jnp.maximum(1 - jnp.abs(own - wanted) / cells, 0) / width, gaussian)
