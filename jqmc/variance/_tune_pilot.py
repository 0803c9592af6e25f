"""Evaluating an integrand for `tune`. It is compiled twice, whatever the number of candidates."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from jqmc._arrays import as_summable
from jqmc._checks import check_dtype, is_traced
from jqmc._compile import jit_with_functions
from jqmc._host import show_args
from jqmc._keys import as_threefry
from jqmc.estimators._misuse import call_integrand
from jqmc.pointsets._sobol import sobol
from jqmc.randomize._default import Randomization
from jqmc.randomize._methods import owen
from jqmc.randomize._sample import sample
from jqmc.variance._tune_normals import call_on_normals
from jqmc.variance._tune_plan import Plan, largest_normal

PARTS = 8  # of a net; each is a smaller net
_LARGEST_BLOCK = 2048
_NOT_TRACEABLE = (
    "tune decides in Python which integrand to build, so it cannot run under jit, vmap or grad. "
    "Call it beforehand, with typical values in args. Its result works under all of them."
)


class Candidate(NamedTuple):
    """An integrand to try: `f` on reordered uniforms, on the normals of a plan, or as it is."""

    method: str
    order: np.ndarray | None = None
    plan: Plan | None = None


class Measurement(NamedTuple):
    """A candidate's means, and its mean squares about the median, by net and output entry."""

    means: np.ndarray
    squares: np.ndarray

    def join(self, other: "Measurement") -> "Measurement":
        return Measurement(*map(np.vstack, zip(self, other, strict=True)))


class Pilot:
    """An integrand whose values come to the host as rows of real numbers.

    Attributes:
        median, unit: Each entry is given as (value - median) / unit.
        baseline: In those terms, what stays outside a weight.
        resolution: In those terms, the rounding of each entry's mean.
    """

    def __init__(self, key: Any, f: Callable[..., Any], dim: int, args: Any, n: int) -> None:
        if any(map(is_traced, jax.tree.leaves((key, f, args)))):
            raise TypeError(_NOT_TRACEABLE)
        show_args(f, args)
        self.f, self.dim, self.args, self.n, self.dtype = f, dim, args, n, check_dtype(None)
        self.block = min(n // PARTS, _LARGEST_BLOCK)
        self.rng = np.random.default_rng(_to_host(_seed(as_threefry(key))))
        self.points = sobol(dim)
        u = next(self.net(owen))
        self.example = jax.tree.map(_to_host, _on_uniforms(f, u, args))
        rows = _as_rows(self.example)
        refuse_unless_finite(rows, u)
        self.median = np.quantile(rows, 0.5, axis=0, method="lower")
        largest = np.abs(rows - self.median).max(axis=0)
        self.unit = np.where(largest > 0, largest, np.where(self.median, np.abs(self.median), 1))
        # A median that is small beside the spread stays inside: it would soon be out of date.
        offset = np.abs(self.median) / self.unit > 3 * ((rows - self.median) / self.unit).std(
            axis=0
        )
        self.baseline = np.where(offset, 0, -self.median / self.unit)
        rounding = max(float(np.finfo(x.dtype).eps) for x in jax.tree.leaves(self.example))
        self.resolution = rounding / 4 * (np.abs(rows) / self.unit).mean(axis=0)

    def net(self, randomize: Randomization) -> Iterator[jax.Array]:
        """The blocks of a new scramble of n Sobol' points."""
        seed = self.rng.integers(2**32, size=2, dtype=np.uint32)
        for start in range(0, self.n, self.block):
            yield _block(seed, self.points, np.uint32(start), randomize, self.block, self.dtype)

    def on_uniforms(self, u: Any) -> np.ndarray:
        return self._standard(_on_uniforms(self.f, u, self.args))

    def on_normals(self, x: Any, inwards: float = 0.0) -> np.ndarray:
        """The values at any number of rows of normals."""
        x, parts = np.asarray(x, self.dtype), []
        for start in range(0, len(x), self.block):
            rows = x[start : start + self.block]
            full = rows if len(rows) == self.block else np.resize(rows, (self.block, self.dim))
            output = _on_normals(self.f, full, self.args, self.dtype.type(inwards))
            parts.append(self._standard(output)[: len(rows)])
        return np.concatenate(parts)

    def measure(
        self, candidates: Sequence[Candidate], nets: int, randomize: Randomization = owen
    ) -> list[Measurement]:
        """Run the candidates on the same new nets. One net counts as its `PARTS` parts."""
        blocks = (u for _ in range(nets) for u in self.net(randomize))
        sums = np.array([[self.averages(each, u) for each in candidates] for u in blocks])
        sums = sums.reshape(PARTS if nets == 1 else nets, -1, *sums.shape[1:]).mean(axis=1)
        return [Measurement(x[:, 0], x[:, 1]) for x in sums.swapaxes(0, 1)]

    def averages(self, candidate: Candidate, u: Any, floats: int = 0) -> np.ndarray:
        """Over one block, the candidate's mean and an estimate of the mean square of `f`.

        For a plan, the uniforms that `f` reads can be moved so many `floats` inwards. That cuts
        off 1 + `floats` times as much of their tails, and the normals are cut off likewise.
        """
        if candidate.plan is None:
            order = slice(None) if candidate.order is None else candidate.order
            values, weight = self.on_uniforms(np.asarray(u)[:, order]), np.ones((len(u), 1))
            if candidate.order is None:
                refuse_unless_finite(values, u)
        else:
            x, weights = draw(candidate.plan, u)
            if floats:
                tail = ndtr(-largest_normal(candidate.plan.within_uniforms, self.dtype))
                limit = -ndtri(tail * (1 + floats))
                x = np.clip(np.asarray(x), -limit, limit)
            inwards = floats * float(np.finfo(self.dtype).epsneg)
            values, weight = self.on_normals(x, inwards), np.asarray(weights, float)[:, None]
        weighted = weight * values
        mean = weighted.mean(axis=0) + self.baseline * (1 - weight.mean())
        return np.stack([mean, (weighted * values).mean(axis=0)])

    def baseline_as_output(self) -> Any:
        """The baseline with the structure of the output; None if it is zero."""
        flat = np.where(self.baseline == 0, self.median, 0)
        if not flat.any():
            return None
        leaves = jax.tree.leaves(self.example)
        structure: Any = jax.tree.structure(self.example)
        parts = np.split(flat, np.cumsum([_as_rows(x[:1]).size for x in leaves])[:-1])
        return structure.unflatten(
            jnp.asarray(part.astype(x.real.dtype).view(x.dtype).reshape(x.shape[1:]))
            for part, x in zip(parts, leaves, strict=True)
        )

    def _standard(self, output: Any) -> np.ndarray:
        return (_as_rows(output) - self.median) / self.unit


def refuse_unless_finite(values: np.ndarray, u: Any) -> None:
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values).all(axis=1))[0]
        raise ValueError(
            f"f is not finite at the point u = {np.asarray(u)[row]}, so it has no mean to keep. "
            "Check f and args."
        )


def _to_host(x: Any) -> np.ndarray:
    if is_traced(x):  # an enclosing jit, or a value that f closes over
        raise TypeError(_NOT_TRACEABLE)
    return np.asarray(x)


def _as_rows(output: Any) -> np.ndarray:
    """One row for each point. A complex entry takes two places."""
    leaves = (np.ascontiguousarray(x).reshape(len(x), -1) for x in jax.tree.leaves(output))
    return np.concatenate([x.view(x.real.dtype) for x in leaves], axis=1, dtype=float)


@jax.jit
def _seed(key: jax.Array) -> jax.Array:
    return jax.random.key_data(key)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _block(seed: Any, ps: Any, start: Any, randomize: Any, size: int, dtype: Any) -> jax.Array:
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return sample(key, ps, size, start=start, randomize=randomize, dtype=dtype)


@jax.jit
def draw(plan: Plan, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(plan.draw)(u)


@jit_with_functions
def _on_uniforms(f: Callable[..., Any], u: jax.Array, args: Any) -> Any:
    return jax.vmap(lambda point: as_summable(call_integrand(f, point, *args), u.dtype))(u)


@jit_with_functions
def _on_normals(f: Callable[..., Any], x: Any, args: Any, inwards: Any) -> Any:
    return jax.vmap(lambda z: as_summable(call_on_normals(f, z, args, inwards), x.dtype))(x)
