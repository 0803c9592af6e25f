"""The result of an estimator."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import check_choice, check_int, is_traced
from jqmc._engine import Survey
from jqmc._pytree import pytree, static
from jqmc.estimators._diagnosis import diagnose
from jqmc.estimators._intervals import Confidence, guarded_ends
from jqmc.estimators._like_value import Fields, LikeItsValue, unzipped
from jqmc.estimators._merging import pool
from jqmc.estimators._printing import Printed, Text
from jqmc.estimators._signs import Signs
from jqmc.estimators._standard_error import floored_error, read_survey
from jqmc.estimators._statistics import mean_of, namespace


@pytree
class Estimate(LikeItsValue):
    """A mean over independent replicates, with its error bar. A pytree.

    It prints as value ± standard error, the error to two digits; a format such as `:.3f` applies
    to both. `float(result)` and `np.asarray(result)` give the value. `result["a"]`, `result[0]`,
    `100 * result` and `1 - result` are Estimates, with their own error bars.

    Attributes:
        value: The mean of the replicates, with the structure of the integrand's output.
        stderr: Their sample standard deviation over the root of their number, but at least the
            rounding error of the dtype, and more if they agree to rounding though f varies. NaN
            for a single replicate (under `jax_debug_nans`, infinite).
        replicates: Each replicate's own estimate, along a leading axis.
        n: The number of points in one replicate.
        signs: What the run saw of f besides its means, for the guarded interval and `diagnose`:
            arrays like `value` with one more first axis, to be saved beside the replicates.

    Examples:
        >>> import jax, jqmc
        >>> result = jqmc.estimate(jax.random.key(0), lambda u: u[0] * u[1], jqmc.sobol(2), 256)
        >>> low, high = result.interval(0.999, method="guarded")
        >>> bool(low < 0.25 < high), result.replicates.shape, result.n
        (True, (16,), 256)
        >>> f"{100 * (1 - result):.1f}"
        '75.0 ± 0.0'
    """

    value: Any
    stderr: Any
    replicates: Any
    n: int = static()
    signs: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        # One made by hand has the tree structure of any other, so that `lax.cond` takes both.
        if self.signs is None:
            self.__dict__["signs"] = jax.tree.map(_no_signs, self.stderr)

    def interval(self, level: float = 0.95, *, method: str = "student") -> tuple[Any, Any]:
        """A confidence interval for each entry of the value.

        Args:
            level: The confidence, in (0, 1); known at trace time.
            method: "student" gives value ∓ t * stderr, with replicates - 1 degrees of freedom.
                "guarded" gives an interval that contains it, and holds its level where that one
                does not. It reaches further on the side of a long tail, and allows for a jump
                of f that no replicate happened to show. Those allowances have no derivative.

        Returns:
            The lower and upper ends, each with the structure of `value`.

        Examples:
            >>> import jax, jqmc
            >>> step = jqmc.estimate(jax.random.key(0), lambda u: u[0] < 0.3751, jqmc.sobol(1), 256)
            >>> low, high = step.interval(method="guarded")
            >>> bool(low < 0.3751 < high)
            True
        """
        guarded = check_choice("method", method, ("student", "guarded")) == "guarded"
        confidence = Confidence.at(level, self._count())

        def ends(value: Any, stderr: Any, replicates: Any, signs: Any) -> tuple[Any, Any]:
            if guarded:
                return guarded_ends(value, stderr, replicates, signs, confidence)
            return value - confidence.factor * stderr, value + confidence.factor * stderr

        with np.errstate(all="ignore"):
            pairs = jax.tree.map(ends, self.value, self.stderr, self.replicates, self._signs)
        return unzipped(self.value, pairs)

    def diagnose(self) -> str:
        """Say in words what the error bar shows signs of, and what to do about it.

        The text has a line for each finding, which starts with its name: "Not converged", "Not
        finite", "Too few replicates", "Nothing seen", "Infinite variance", "Ties", "Skew" or
        "Rounding". Without any it starts with "No sign". These are signs and no proofs, and a
        bias leaves none. It needs concrete numbers, so call it outside `jit`.

        Examples:
            >>> import jax, jqmc
            >>> jqmc.estimate(jax.random.key(0), lambda u: u[0] < 1e-9, jqmc.iid(1), 64).diagnose()
            Nothing seen: f was constant on every point. ...
        """
        return Text("\n".join(self._findings()) or "No sign of trouble in this error bar.")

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
        for run in runs:
            if not isinstance(run, Estimate):
                raise TypeError(
                    f"merge takes Estimates, got {run!r}. For a list, write merge(*runs)."
                )
            if isinstance(run, WholeEstimate):
                raise TypeError(
                    "Only means at a fixed n merge: a quantile, a function of means or an adaptive "
                    "run would keep its bias. Merge the means, or repeat the run with more "
                    "replicates."
                )
        with np.errstate(all="ignore"):
            value, stderr, replicates, signs = pool(runs)
        return Estimate(value, stderr, replicates, self.n, signs=signs)

    @staticmethod
    def from_replicates(replicates: Any, n: int, *, signs: Any = None) -> "Estimate":
        """Make an Estimate from saved or user-made replicates, of `n` points each.

        With x64 off, float64 numbers stay in NumPy, and so do the result's arrays. Passing it
        into `jit` rounds them.

        Args:
            replicates: A pytree of arrays, or of lists of numbers, whose leading axis runs over
                independent replicates.
            n: The number of points in one replicate.
            signs: Those of the saved run. Without them the guarded interval cannot allow for a
                jump of f, unless all replicates are equal.

        Examples:
            >>> import jqmc
            >>> jqmc.Estimate.from_replicates([1.0, 2.0, 3.0], 64)
            2.00 ± 0.58
        """
        arrays = jax.tree.map(_as_floats, replicates, is_leaf=_is_list_of_numbers)
        leading = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
        if len(leading) != 1 or leading & {(), (0,)}:
            raise ValueError(
                "replicates must be arrays that share a leading axis of replicates, got shapes "
                f"{jax.tree.map(np.shape, arrays)}."
            )
        with np.errstate(all="ignore"):
            result = summarize(arrays, check_int("n", n), np.dtype(float))
            return result if signs is None else _with_signs(result, signs)

    @property
    def _signs(self) -> Any:
        """`signs`, or what stands for none if they do not fit, as in an old pickle."""
        structure: Any = jax.tree.structure(self.value)
        if structure == jax.tree.structure(self.signs):
            return self.signs
        return jax.tree.map(lambda _: 0.0, self.value)

    def _own_fields(self) -> Fields:
        return Fields(self.value, self.stderr, self.replicates, self._signs)

    def _derived(self, fields: Fields, *, index: Any = (), factor: Any = 1) -> "Estimate":
        kind = WholeEstimate if isinstance(self, WholeEstimate) else Estimate
        return kind(n=self.n, **fields._asdict())

    def _findings(self) -> list[str]:
        return diagnose(self.value, self.stderr, self.replicates, self._signs, self.n)

    def _count(self) -> int:
        """The number of replicates, even where `vmap` has put other axes before theirs."""
        value, replicates = jax.tree.leaves(self.value)[0], jax.tree.leaves(self.replicates)[0]
        for have, kept in zip(np.shape(replicates), (*np.shape(value), None), strict=True):
            if have != kept:
                return have
        raise AssertionError("replicates has one axis more than value")

    def __repr__(self) -> str:
        leaves = jax.tree.leaves((self.value, self.stderr))
        arrays = jax.Array | np.ndarray | np.floating
        if not all(isinstance(x, arrays) and not is_traced(x) for x in leaves):
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r}, n={self.n})"
        return repr(jax.tree.map(Printed, self.value, self.stderr))


@pytree
class WholeEstimate(Estimate):
    """An `Estimate` that is no plain mean at a fixed n, and so does not merge.

    Pooling would shrink its error bar, but not the bias that each run has on its own.
    """


def _no_signs(stderr: Any) -> Any:
    if not isinstance(stderr, jax.Array | np.ndarray | np.floating | float):
        return stderr  # a placeholder, such as an axis for `vmap`
    return Signs.of_size(namespace(stderr).zeros_like(stderr)).stacked()


def _is_list_of_numbers(node: Any) -> bool:
    def numbers(item: Any) -> bool:
        return _is_list_of_numbers(item) or (np.isscalar(item) or getattr(item, "ndim", 1) == 0)

    return isinstance(node, list | tuple) and bool(node) and all(map(numbers, node))


def _as_floats(x: Any) -> Any:
    """A float array: JAX's, unless that would round it."""
    if isinstance(x, jax.Array) or any(map(is_traced, jax.tree.leaves(x))):
        return jnp.asarray(x) * 1.0
    array = np.array(x)
    if array.dtype.kind in "OSU":
        raise TypeError(f"replicates must hold numbers, got {x!r}.")
    array = array.astype(float) if array.dtype.kind in "iu" else array
    narrowed = array.dtype != jax.dtypes.canonicalize_dtype(array.dtype)
    return array if narrowed else jnp.asarray(array) * 1.0


def summarize(replicates: Any, n: Any, dtype: np.dtype, surveys: Any = None) -> Estimate:
    """Make an Estimate from replicates along the leading axis, of n points of this dtype.

    `surveys` has for each array its `Survey`, or just each replicate's mean of |f|, which sets the
    rounding error where the terms cancel. By default the replicates' own sizes stand in.
    """

    def summary(values: Any, survey: Any) -> tuple[Any, Any, Any]:
        survey, mean = survey if isinstance(survey, Survey) else Survey(survey), mean_of(values)
        count = n.astype(mean.real.dtype) if isinstance(n, jax.Array) else float(n)
        stderr, signs = read_survey(values, mean, survey, count, dtype)
        return mean, stderr, signs.stacked()

    surveys = jax.tree.map(abs, replicates) if surveys is None else surveys
    value, stderr, signs = unzipped(replicates, jax.tree.map(summary, replicates, surveys))
    return Estimate(value, stderr, replicates, n, signs=signs)


def _with_signs(result: Estimate, signs: Any) -> Estimate:
    def summary(values: Any, mean: Any, saved: Any, own: Any) -> tuple[Any, Any]:
        if np.shape(saved) != own.shape:
            raise ValueError(
                f"signs must be those of the saved run, of shape {own.shape}; "
                f"got {np.shape(saved)}."
            )
        saved = Signs.of(namespace(own).asarray(saved, own.dtype))
        stderr, saved = floored_error(values, mean, saved)
        return stderr, saved.stacked()

    found = jax.tree.map(summary, result.replicates, result.value, signs, result.signs)
    stderr, signs = unzipped(result.value, found)
    return dataclasses.replace(result, stderr=stderr, signs=signs)
