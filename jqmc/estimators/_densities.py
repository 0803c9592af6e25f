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
from jqmc.estimators._recorded import recorded_if_costly
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Run, check_between, make_run, per_output
from jqmc.estimators._windows import Window, sorted_pilot
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

_SHIFTS = 16
# The bandwidth c σ N^e that is best for N independent normal values, as (c, e), and the standard
# deviation of the estimator's kernel in bandwidths. The rules are Scott's.
_RULES = {
    "histogram": (3.49, -1 / 3, 0.41),
    "polygon": (2.15, -1 / 5, 0.5),
    "ash": (2.576, -1 / 5, 0.41),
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

    An indicator has no derivative, so derivatives are those of the CDF smoothed by the kernel of
    `estimate_density`, with a bias of the order of its width². They need a few dozen values on
    each side of `at`. The other arguments, and the `options` (`block_size`, `mesh`, `progress`),
    are those of `estimate`.

    Args:
        at: A number or an array. Its axes follow the output's in the result.
        bandwidth: For derivatives only: the standard deviation of a Gaussian kernel, in place of
            one whose width follows the sample.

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
        roots = jnp.sqrt(jnp.diff(lax.stop_gradient(self.at[order])) / 2)

        def integral(x: jax.Array) -> jax.Array:
            # The square of a density may be out of range where its integral is not.
            x, root = x[..., order], lax.broadcast_to_rank(roots, x.ndim)
            return ((x[..., 1:] * root) ** 2 + (x[..., :-1] * root) ** 2).sum(axis=-1)

        return jax.tree.map(integral, errors)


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
        method: "kernel"; "histogram"; "polygon", which joins the histogram's bin
            centres; "ash", the average of 16 shifted histograms; or "conditional". For the last,
            `f(u, x, *args)` must return P[X ≤ x | u], continuous in the number x, and its
            derivative in x is averaged.
        bandwidth: The width of a bin, or the standard deviation of a Gaussian kernel. By default
            bins are the best for n * replicates independent normal values with the spread of a
            pilot, and the kernel is a biweight whose width follows the values around each point
            of `at`, and which stops short of atoms. RQMC often does better with less.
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
    check_choice("method", method, [*_RULES, "kernel", "conditional"])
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
    def widths(ordered: jax.Array) -> Any:
        """For one entry of the output, the width of a bin or a window for each point."""
        if method in _RULES:
            constant, exponent, _ = _RULES[method]
            return constant * run.evaluations**exponent * _spread(ordered)
        points = at.astype(ordered.dtype).ravel()
        return jax.vmap(lambda point: Window.around(ordered, point, run.evaluations))(points)

    def one_entry(x: jax.Array, width: Any) -> jax.Array:
        points = at.astype(x.dtype).ravel()
        if not isinstance(width, Window):
            term = _kernel(method, x, points, width.astype(x.dtype), jnp.asarray(origin, x.dtype))
        elif method == "cdf":
            term = with_derivative_of((x <= points).astype(x.dtype), width.cdf(x, points))
        else:
            term = width.density(x, points)
        return jnp.where(jnp.isnan(x) | jnp.isnan(points), jnp.nan, term)

    run = run.reading_values()
    if bandwidth is None:
        run = recorded_if_costly(run)
        pilots = jax.tree.leaves(sorted_pilot(run))
        chosen = [jax.vmap(widths)(x.reshape(-1, x.shape[-1])) for x in pilots]

    def integrand(u: jax.Array) -> Any:
        leaves, structure = jax.tree.flatten(check_real(run.output(u)))
        own = chosen if bandwidth is None else [jnp.full(x.size, bandwidth) for x in leaves]
        terms = [
            jax.vmap(one_entry)(x.ravel(), width).reshape(x.shape + at.shape)
            for x, width in zip(leaves, own, strict=True)
        ]
        return jax.tree.unflatten(structure, terms)

    return run.estimate(integrand)


def _spread(ordered: jax.Array) -> jax.Array:
    """A standard deviation that heavy tails do not inflate, nor an atom shrink. Never zero."""
    size, limits = len(ordered), jnp.finfo(ordered.dtype)
    low, middle, high = (ordered[size * quarter // 4] for quarter in (1, 2, 3))
    gaps = jnp.where(jnp.isfinite(ordered - middle), jnp.abs(ordered - middle), 0)
    apart = gaps.sum() / jnp.maximum((gaps > 0).sum(), 1).astype(gaps.dtype)
    unit = jnp.where(apart > 0, apart, 1)  # keeps the squares in range
    deviation = unit * ((ordered - middle) / unit).std()
    spread = jnp.where(high > low, jnp.fmin(deviation, (high - low) / 1.349), apart)
    spread = jnp.fmax(spread, limits.eps * jnp.abs(middle))
    return jnp.where(jnp.isfinite(spread) & (spread > 0), spread, limits.tiny**0.25)


def _kernel(
    method: str, x: jax.Array, at: jax.Array, width: jax.Array, origin: jax.Array
) -> jax.Array:
    """What one value x adds to the estimate."""
    deviation = width * _RULES[method][2] if method in _RULES else width
    # Far out the kernel is zero, and an infinite distance would make its derivative NaN.
    near = jnp.abs(at - x) < 40 * deviation
    distance = jnp.where(near, jnp.where(near, at - x, 0) / deviation, 40)
    if method == "cdf":
        return with_derivative_of((x <= at).astype(x.dtype), lax.erf(distance / math.sqrt(2)) / 2)
    gaussian = jnp.exp(-(distance**2) / 2) / (deviation * math.sqrt(2 * math.pi))
    if method == "kernel":
        return gaussian
    cells = _SHIFTS if method == "ash" else 1
    own, wanted = jnp.floor((x - origin) / width * cells), (at - origin) / width * cells
    wanted = wanted - 0.5 if method == "polygon" else jnp.floor(wanted)
    return with_derivative_of(jnp.maximum(1 - jnp.abs(own - wanted) / cells, 0) / width, gaussian)
