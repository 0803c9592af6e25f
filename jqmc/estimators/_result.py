"""The result of an estimator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._arrays import finite_or_zero
from jqmc._checks import check_int, is_traced, warn
from jqmc._pytree import pytree, static
from jqmc.estimators._printing import Printed

_BATCHED = "A batch of Estimates must be merged under jax.vmap."


@pytree
class Estimate:
    """A mean over independent replicates, with its error bar. A pytree.

    It prints as value ± standard error, the error to two digits.

    Attributes:
        value: The mean of the replicates, with the structure of the integrand's output.
        stderr: Their sample standard deviation over the root of their number, but at least the
            rounding error of the dtype. NaN for a single replicate (under `jax_debug_nans`,
            infinite).
        replicates: Each replicate's own estimate, along a leading axis.
        n: The number of points in one replicate.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.estimate(jax.random.key(0), lambda u: u[0] * u[1], jqmc.sobol(2), 256)
        >>> low, high = result.interval(0.999)
        >>> bool(low < 0.25 < high), result.replicates.shape, result.n
        (True, (16,), 256)
    """

    value: Any
    stderr: Any
    replicates: Any
    n: int = static()

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Student's interval, value ∓ t * stderr, with replicates - 1 degrees of freedom.

        Args:
            level: The confidence, in (0, 1); known at trace time.

        Returns:
            The lower and upper ends, each with the structure of `value`.
        """
        factor = student_factor(level, self._count())
        return (
            jax.tree.map(lambda value, error: value - factor * error, self.value, self.stderr),
            jax.tree.map(lambda value, error: value + factor * error, self.value, self.stderr),
        )

    def merge(self, *others: "Estimate") -> "Estimate":
        """Pool the replicates of runs that differ only in their keys and their replicate counts.

        The keys must be independent, such as `jax.random.fold_in(key, run)`. Runs that begin with
        the same replicates get a warning, since their pooled error bar would be too small.
        Only means at a fixed n merge, not quantiles, functions of means or adaptive runs. The
        result is a plain Estimate, without the further attributes of some estimators' results.

        Examples:
            >>> import jax, jqmc
            >>> def run(seed):
            ...     return jqmc.estimate(jax.random.key(seed), jax.numpy.prod, jqmc.sobol(2), 64)
            >>> run(0).merge(run(1), run(2)).replicates.shape
            (48,)
        """
        runs = (self, *others)
        _check_mergeable(runs)
        pooled = jax.tree.map(lambda *parts: jnp.concatenate(parts), *(r.replicates for r in runs))
        merged = Estimate.from_replicates(pooled, self.n)
        stderr = merged.stderr
        for run in runs:
            stderr = jax.tree.map(_keep_floor, stderr, run.stderr, run.replicates)
        valid = ~jnp.array([_mixed_up(run) for run in runs]).any()  # checked above, unless traced
        value, stderr = jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), (merged.value, stderr))
        return Estimate(value, stderr, pooled, self.n)

    @staticmethod
    def from_replicates(replicates: Any, n: int) -> "Estimate":
        """Make an Estimate from saved or user-made replicates, of `n` points each.

        Args:
            replicates: A pytree of arrays whose leading axis runs over independent replicates.
            n: The number of points in one replicate.

        Examples:
            >>> import numpy as np, jqmc
            >>> jqmc.Estimate.from_replicates(np.array([1.0, 2.0, 3.0]), 64)
            2.00 ± 0.58
        """
        arrays = jax.tree.map(lambda x: jnp.asarray(x) * 1.0, replicates)
        leading = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
        if len(leading) != 1 or leading & {(), (0,)}:
            raise ValueError(
                "replicates must be arrays that share a leading axis of replicates, got shapes "
                f"{jax.tree.map(jnp.shape, arrays)}."
            )
        return summarize(arrays, check_int("n", n), np.dtype(float))

    def _count(self) -> int:
        """The number of replicates, even where `vmap` has put other axes before theirs."""
        value, replicates = jax.tree.leaves(self.value)[0], jax.tree.leaves(self.replicates)[0]
        for have, kept in zip(np.shape(replicates), (*np.shape(value), None), strict=True):
            if have != kept:
                return have
        raise AssertionError("replicates has one axis more than value")

    def __repr__(self) -> str:
        leaves = jax.tree.leaves((self.value, self.stderr))
        if not all(isinstance(x, jax.Array | np.ndarray) and not is_traced(x) for x in leaves):
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r}, n={self.n})"
        return repr(jax.tree.map(Printed, self.value, self.stderr))


@pytree
class WholeEstimate(Estimate):
    """An `Estimate` that is no plain mean at a fixed n, and so does not merge.

    Pooling would shrink its error bar, but not the bias that each run has on its own.
    """


def _check_mergeable(runs: tuple[Estimate, ...]) -> None:
    def layout(run: Estimate) -> Any:
        return jax.tree.map(lambda leaf: np.shape(leaf)[1:], run.replicates)

    first = runs[0]
    for run in runs:
        if not isinstance(run, Estimate):
            raise TypeError(f"merge takes Estimates, got {run!r}. For a list, write merge(*runs).")
        if isinstance(run, WholeEstimate):
            raise TypeError(
                "Only means at a fixed n merge: a quantile, a function of means or an adaptive "
                "run would keep its bias. Merge the means, or repeat the run with more replicates."
            )
        if run.n != first.n or layout(run) != layout(first):
            raise ValueError(
                f"Only runs with one n and one output shape merge, got n={first.n} with shapes "
                f"{layout(first)}, and n={run.n} with shapes {layout(run)}."
            )
        if np.shape(jax.tree.leaves(run.replicates)[0])[0] != run._count():
            raise ValueError(_BATCHED)
    leaves = [jax.tree.leaves(run.replicates) for run in runs]
    if any(map(is_traced, jax.tree.leaves(leaves))):
        return
    if any(map(_mixed_up, runs)):
        raise ValueError(_BATCHED)
    shortest = min(run._count() for run in runs)
    starts = [[np.asarray(leaf)[:shortest] for leaf in run] for run in leaves]
    varied = [run for run in starts if any((leaf != leaf[:1]).any() for leaf in run)]
    if len({b"".join(leaf.tobytes() for leaf in run) for run in varied}) < len(varied):
        warn(
            "Two of the merged runs begin with the same replicates. If they share a key, the "
            "error bar is too small: give each run its own, with jax.random.fold_in.",
            UserWarning,
        )


def _mixed_up(run: Estimate) -> jax.Array:
    """Whether the leading axis is a batch of the replicates' length: its mean is not the value."""

    def differs(values: jax.Array, value: jax.Array) -> jax.Array:
        values = jnp.asarray(values)
        rounding = 64 * jnp.finfo(values.dtype).eps * jnp.abs(values).max(axis=0)
        return (jnp.abs(_mean(values) - value) > rounding).any()

    return jnp.array(jax.tree.leaves(jax.tree.map(differs, run.replicates, run.value))).any()


def _keep_floor(pooled: jax.Array, stderr: jax.Array, values: jax.Array) -> jax.Array:
    """An error bar wider than its replicates' spread is rounding, which pooling cannot shrink."""
    values = jnp.asarray(values)
    rounding = stderr > 1.001 * _standard_error(values, _mean(values))
    return jnp.where(rounding, jnp.maximum(pooled, stderr), pooled)


def student_factor(level: float, replicates: int) -> float:
    """The half-width of a two-sided Student interval, in standard errors."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(replicates - 1, (1 + check_level(level)) / 2))


def check_level(level: float) -> float:
    if is_traced(level):
        raise TypeError(f"level must be known at trace time, got {level}. Pass a Python float.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level}.")
    return float(level)


def summarize(replicates: Any, n: int, dtype: np.dtype, sizes: Any = None) -> Estimate:
    """Make an Estimate from replicates along the leading axis.

    `dtype` is that of the points. `sizes` holds each replicate's mean of |f|, which sets the
    rounding error where the terms cancel; by default the replicates' own sizes stand in.
    """
    value = jax.tree.map(_mean, replicates)
    sizes = jax.tree.map(jnp.abs, replicates) if sizes is None else sizes

    def stderr(values: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
        epsilon = float(max(jnp.finfo(dtype).eps, jnp.finfo(values.dtype).eps))
        return jnp.maximum(_standard_error(values, mean), epsilon * size.real.mean(axis=0))

    return Estimate(value, jax.tree.map(stderr, replicates, value, sizes), replicates, n)


def _mean(values: jax.Array) -> jax.Array:
    rough = values.mean(axis=0)
    correction = lax.stop_gradient((values - rough[None]).mean(axis=0))
    return rough + finite_or_zero(correction)


def _standard_error(values: jax.Array, mean: jax.Array) -> jax.Array:
    count = len(values)
    if count == 1:
        # That there is no error bar is no fault for jax_debug_nans to stop at.
        return jnp.full_like(mean.real, jnp.inf if jax.debug_nans.value else jnp.nan)
    deviations = jnp.abs(values - mean[None])
    # Scaling keeps the squares of very small or large deviations in range.
    scale = lax.stop_gradient(deviations.max(axis=0))
    squares = jnp.square(deviations / jnp.where(scale == 0, 1, scale)[None]).sum(axis=0)
    return scale * jnp.sqrt(jnp.where(scale == 0, 1, squares) / (count * (count - 1)))
