"""The checked arguments of an estimator, and the ways to evaluate an integrand with them."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jqmc._arrays import as_summable
from jqmc._checks import as_float, check_callable, check_dtype, check_int, check_key, is_traced
from jqmc._engine import Options, Sample, check_options, map_blocks, replicate_means
from jqmc._host import calls_host, show_args
from jqmc._jax import Graph, trace
from jqmc._keys import as_threefry, replicate_keys
from jqmc._pointwise import pointwise
from jqmc._pytree import pytree, static
from jqmc.estimators._misuse import call_integrand
from jqmc.estimators._result import Estimate, summarize
from jqmc.pointsets._base import PointSet, check_count
from jqmc.pointsets._iid import iid
from jqmc.randomize._default import Randomization, check_randomization
from jqmc.randomize._sample import sample

Integrand = Callable[[jax.Array], Any]


@pytree
class Run:
    """An integrand and its replicates: those that `estimate` takes for the same key."""

    key: Any  # None for a run on `ps` as it stands
    f: Callable[..., Any]
    ps: PointSet
    args: tuple[Any, ...]
    randomize: Randomization | None
    replicates: int = static()
    n: int = static()
    dtype: np.dtype = static()
    options: Options = static()
    reads_values: bool = static()  # whether the result depends on more than the mean of f

    @property
    def keys(self) -> jax.Array:
        # Several passes may go over the same points on purpose: tell jax_debug_key_reuse so.
        return replicate_keys(jax.random.clone(self.key), self.replicates)

    @property
    def spare_key(self) -> jax.Array:
        """A key that is independent of every replicate."""
        return jax.random.fold_in(as_threefry(jax.random.clone(self.key)), np.uint32(2**32 - 1))

    @property
    def evaluations(self) -> int:
        return self.replicates * self.n

    @property
    def sample(self) -> Sample:
        keys = None if self.key is None else self.keys
        return Sample(self.ps, self.n, self.dtype, keys, self.randomize)

    @property
    def named(self) -> dict[str, Any]:
        """The user's values, as a message calls them."""
        return {"args": self.args, "f": self.f}

    @property
    def calls_host(self) -> bool:
        """Whether the integrand is a black box."""
        return calls_host(self.traced())

    def traced(self) -> Graph:
        with warnings.catch_warnings(action="ignore"):  # the run itself will give them
            return trace(self.output, jax.ShapeDtypeStruct((self.ps.dim,), self.dtype))[0]

    def call(self, u: jax.Array, *leading: Any) -> Any:
        """The user's integrand at one point, with these arguments before its `args`."""
        with pointwise(self.reads_values):
            return call_integrand(self.f, u, *leading, *self.args)

    def reading_values(self) -> "Run":
        """The run for an estimator of more than a mean, which needs each value's own derivative."""
        return dataclasses.replace(self, reads_values=True)

    def output(self, u: jax.Array) -> Any:
        """The user's integrand at one point, as float arrays."""
        return as_summable(self.call(u), self.dtype)

    def means(self, g: Integrand) -> tuple[Any, Any]:
        """Each replicate's means of g, and their surveys, which `summarize` takes."""
        return replicate_means(g, self.sample, self.options, self.named)

    def mean_for(self, key: jax.Array, g: Integrand) -> tuple[Any, Any]:
        """Like `means`, for the one replicate with this key."""
        one = Sample(self.ps, self.n, self.dtype, key[None], self.randomize)
        return jax.tree.map(lambda x: x[0], replicate_means(g, one, self.options, self.named))

    def estimate(self, g: Integrand) -> Estimate:
        means, surveys = self.means(g)
        return summarize(means, self.n, self.dtype, surveys)

    def pilot(self, g: Integrand, size: int) -> Any:
        """Values of g at a few independent points, along a last axis, with no derivative."""
        size = min(size, max(self.evaluations, 2))
        u = sample(self.spare_key, iid(self.ps.dim), size, dtype=self.dtype)
        return lax.stop_gradient(jax.vmap(g, out_axes=-1)(u))

    def values(self, g: Integrand) -> Any:
        """Every value of g, with the two last axes (replicates, n)."""
        values = map_blocks(g, self.sample, self.options, "all", self.named)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), values)

    def maxima(self, g: Integrand) -> Any:
        """Each replicate's largest value of each entry of g, with no derivative."""
        return map_blocks(g, self.sample, self.options, "largest")


def make_run(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None,
    args: tuple[Any, ...],
    replicates: int,
    randomize: Randomization | None,
    dtype: DTypeLike | None,
    options: dict[str, Any],
) -> Run:
    """Check the arguments that the estimators share with `estimate`. Call it outside jit."""
    key, randomize = check_key(key), check_randomization(randomize)
    plain = make_plain_run(f, ps, n, args, dtype, options)
    replicates = check_int("replicates", replicates)
    return dataclasses.replace(plain, key=key, randomize=randomize, replicates=replicates)


def make_plain_run(
    f: Callable[..., Any],
    ps: PointSet,
    n: int | None,
    args: tuple[Any, ...],
    dtype: DTypeLike | None,
    options: dict[str, Any],
) -> Run:
    """Like `make_run`, for one replicate on `ps` as it stands."""
    check_callable("f", f, "f(u, *args)")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {args!r}. For one argument write args=(x,).")
    if unknown := options.keys() - {"block_size", "mesh", "progress"}:
        raise TypeError(
            f"Unexpected keyword argument {min(unknown)!r}. "
            "The further options are block_size, mesh and progress."
        )
    checked = check_options(**options)
    show_args(f, tuple(args))
    n, dtype = check_count(ps, n), check_dtype(dtype)
    return Run(None, f, ps, tuple(args), None, 1, n, dtype, checked, reads_values=False)


def per_output(name: str, value: Any, output: Any) -> Any:
    """`value` with the structure of `output`, given that or one array for all its leaves."""
    structure: Any = jax.tree.structure(output)
    if structure == jax.tree.structure(value):
        return value
    try:
        if jax.tree_util.treedef_is_leaf(structure) or not isinstance(value, tuple | list | dict):
            return structure.unflatten([jnp.asarray(value)] * structure.num_leaves)
        return structure.unflatten(map(jnp.asarray, structure.flatten_up_to(value)))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a number, an array or a pytree of them like {structure}; "
            f"got {value!r}."
        ) from error


def check_between(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> Any:
    """Return `value` as a float array. Outside the interval it is refused, or NaN if traced."""

    def inside(x: Any) -> Any:
        return (low <= x) & (x <= high) if closed else (low < x) & (x < high)

    if not any(map(is_traced, jax.tree.leaves(value))):
        if not np.all(inside(np.asarray(value))):
            interval = f"[{low}, {high}]" if closed else f"({low}, {high})"
            raise ValueError(f"{name} must lie in {interval}, got {value}.")
        return as_float(name, value)
    value = as_float(name, value)
    return jnp.where(inside(value), value, jnp.nan)
