"""The moments behind Sobol' indices, with a fitted surrogate as their control variate.

Independent replicates give an honest error bar, but lose accuracy against one point set of the
same total size. Cutting one set into replicates would hide the error that the pieces share.
Instead the same formulas are applied to a surrogate, where their error is known and is taken off.

Each replicate's surrogate is fitted to the following replicates, going round less than half of
the circle. Of any two replicates, one is then unknown to the other's fit, so their errors are
uncorrelated and their spread is still the error.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._engine import Survey, map_blocks
from jqmc.estimators._inputs import Inputs
from jqmc.estimators._run import Integrand, Run
from jqmc.estimators._shares import Moments, moments_of, units
from jqmc.estimators._surrogate import MOST_TERMS, Basis, Surrogate

_FEWEST_REPLICATES, _MOST_FITS = 8, 16
_MOST_ENTRIES = 128
_PILOT_RUNS = 2048  # of each replicate
_CENTRING_POINTS = 64
_CLEAR_GAIN = 8
_ROUNDINGS = 4  # that the surrogate's sums and its exact moments add to those of f


def terms(inputs: Inputs, values: jax.Array, centre: jax.Array) -> Moments:
    """The terms of one point, from the values of its runs along a last axis."""
    numbers = [values[..., :2] - centre[..., None], inputs.changes(values)]
    return moments_of(jnp.concatenate(numbers, axis=-1), functools.partial(_products, inputs))


def _products(inputs: Inputs, numbers: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    a, b = numbers[..., 0], numbers[..., 1]
    at_a, at_b = jnp.split(numbers[..., 2:], [inputs.count], axis=-1)
    if inputs.second_order:
        j, k = inputs.pairs
        pairs = (at_a[..., j] * at_b[..., k] + at_a[..., k] * at_b[..., j]) / 2
        parts = [-at_a * at_b / 2, (at_a**2 + at_b**2) / 4, pairs]
    else:
        parts = [b[..., None] * at_a, at_a**2 / 2]
    return (a + b) / 2, (a**2 + b**2) / 2, jnp.concatenate(parts, axis=-1)


class Pilot(NamedTuple):
    """The first points of the first replicates. They centre f, and the surrogates fit them."""

    replicates: int
    n: int
    basis: Basis | None  # None for no surrogate

    @classmethod
    def plan(cls, run: Run, inputs: Inputs, entries: int) -> "Pilot":
        fits = min(run.replicates, _MOST_FITS)
        n = min(run.n, 1 << (max(_PILOT_RUNS // inputs.runs, 16).bit_length() - 1))
        fitted = fits >= _FEWEST_REPLICATES and 0 < entries <= _MOST_ENTRIES
        if fitted and inputs.runs <= 2 * MOST_TERMS:
            # The runs of a point repeat its coordinates, so many of them do not add as much.
            runs = (fits - 1) // 2 * n * min(inputs.runs, 2 * inputs.dim + 2)
            if basis := Basis.for_runs(inputs, runs):
                return cls(fits, n, basis)
        n = min(run.n, _CENTRING_POINTS)
        return cls(min(run.replicates, _CENTRING_POINTS // n), n, None)

    def places(self, run: Run) -> np.ndarray:
        """Which points of a replicate. The first ones of a grid would lie in a corner."""
        if not run.ps._one_size or self.n == run.n:
            return np.arange(self.n)
        golden = np.arange(self.n) * (5**0.5 - 1) / 2 % 1
        return (golden * run.n).astype(np.int64)

    def points(self, run: Run) -> jax.Array:
        """Of shape (replicates, n, dim)."""
        places = self.places(run)
        first = run.sample._replace(keys=run.keys[: self.replicates], n=int(places.max()) + 1)
        points = map_blocks(lambda u: u, first, run.options, "all")
        return jnp.moveaxis(points[..., places], -1, 1)


def controlled(
    run: Run,
    pilot: Pilot,
    centred: list[jax.Array],
    means: list[Moments],
    surveys: list[Moments],
) -> tuple[list[Moments], list[Moments]]:
    """The replicates' means and their surveys, less the errors that their surrogates show.

    `centred` has the pilot's values of each output array, with the last axes (replicates, n, runs).
    """
    if pilot.basis is None:
        return means, surveys
    scales, scaled = zip(*map(_normalized, centred), strict=True)
    values = jnp.concatenate([x.reshape(-1, *x.shape[-3:]).astype(run.dtype) for x in scaled])
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        # This is 1, but it has the derivative that the scales lack: the fit depends on its unit.
        unit = _root_mean_square(values)
        fits = _fits(pilot.basis, pilot.points(run), values / unit)
        errors, pieces = _errors(run, pilot.basis, fits)
        found = errors * _for_each_moment(unit[:, 0, 0], errors), pieces
        results, start = [], 0
        for scale, own, survey in zip(scales, means, surveys, strict=True):
            share = functools.partial(_entries_like, scale, start)
            results.append(_corrected(own, survey, scale, *jax.tree.map(share, found)))
            start += scale.size
    return [each[0] for each in results], [each[1] for each in results]


def is_explained(plain: jax.Array, corrected: jax.Array, survey: Survey) -> jax.Array:
    """Whether these replicates of a moment differed, and the surrogates took most of that off."""
    rounding = jnp.finfo(plain.dtype).eps * survey.size.max(axis=0)
    return jnp.ptp(plain, axis=0) > _CLEAR_GAIN * jnp.maximum(jnp.ptp(corrected, axis=0), rounding)


def _normalized(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each entry's typical size, and its values in that unit. An undefined entry counts as 0."""
    values = jnp.where(jnp.isfinite(values).all(axis=(-3, -2, -1), keepdims=True), values, 0)
    scale = lax.stop_gradient(jnp.abs(values).max(axis=(-3, -2, -1), keepdims=True))
    scale = jnp.where(scale > 0, scale, 1)
    values = values / scale
    rest = lax.stop_gradient(_root_mean_square(values))
    return (scale * rest)[..., 0, 0, 0], values / rest


def _root_mean_square(values: jax.Array) -> jax.Array:
    """Over the last three axes, which are kept; 1 in place of 0."""
    square = (values**2).mean(axis=(-3, -2, -1), keepdims=True)
    return jnp.sqrt(jnp.where(square > 0, square, 1))


def _for_each_moment(unit: jax.Array, errors: jax.Array) -> jax.Array:
    """The unit of the mean, and then its square, along the last axis of the errors."""
    return jnp.where(np.arange(errors.shape[-1]) > 0, unit**2, unit)


def _entries_like(scale: jax.Array, start: int, x: jax.Array) -> jax.Array:
    """One output array's share of axis 1, with an axis for the units before it."""
    own = x[:, start : start + scale.size].astype(scale.dtype)
    return own.reshape(len(x), 1, *scale.shape, *x.shape[2:])


def _fits(basis: Basis, points: jax.Array, values: jax.Array) -> Surrogate:
    """A surrogate for each of the pilot's replicates and each entry, along two first axes."""
    count = len(points)
    polynomials = jax.vmap(jax.vmap(basis.polynomials))(points)
    regressors = jax.vmap(jax.vmap(basis.regressors))(polynomials)
    grams = jnp.einsum("rpij,rpik->rjk", regressors, regressors)

    @jax.checkpoint
    def fit(others: jax.Array) -> Surrogate:
        def pooled(x: jax.Array) -> jax.Array:
            return x[others].reshape(-1, *x.shape[2:])

        shared = pooled(polynomials), pooled(regressors), grams[others].sum(axis=0)
        return jax.vmap(lambda own: basis.fit(*shared, pooled(own)))(values)

    return lax.map(fit, (np.arange(count)[:, None] + np.arange(1, (count + 1) // 2)) % count)


def _errors(run: Run, basis: Basis, fits: Surrogate) -> tuple[Any, Any]:
    """By how much each replicate, and each of its parts, misses its surrogate's moments.

    The last axis of the first holds the mean, the square and the parts of `Moments`.
    """
    inputs = basis.inputs
    quiet = dataclasses.replace(run, options=run.options._replace(mesh=None, progress=False))

    def integrand(surrogates: Surrogate) -> Integrand:
        def products(u: jax.Array) -> jax.Array:
            values = jax.vmap(basis.values, (0, None))(surrogates, u)
            mean, square, parts = _products(
                inputs, jnp.hstack([values[:, :2], inputs.changes(values)])
            )
            return jnp.column_stack([mean, square, parts])

        return products

    def one_replicate(each: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        key, number = each
        own = jax.tree.map(lambda x: x[number], fits)
        variance, parts = jax.vmap(basis.variances)(own)
        exact = jnp.column_stack([own.constant, variance + own.constant**2, parts])
        found, survey = quiet.mean_for(key, integrand(own))
        pieces = None if survey.parts is None else survey.parts - exact[..., None]
        return found - exact, lax.stop_gradient(pieces)

    return lax.map(one_replicate, (run.keys, np.arange(run.replicates) % len(fits.constant)))


def _corrected(
    means: Moments, surveys: Moments, scale: jax.Array, errors: jax.Array, pieces: Any
) -> tuple[Moments, Moments]:
    """Take the errors, which are in the unit `scale`, off the moments of one output array."""
    each = units(scale.dtype)
    ratio = scale / np.expand_dims(each, tuple(range(1, scale.ndim + 1)))
    usable = (ratio > each[2] ** 0.7) & (ratio < each[0] ** 0.7)  # in any unit that is chosen
    ratio = jnp.where(usable, ratio, 1)[..., None]

    # How much of the errors to take off is found by regression, so a poor fit does no harm.
    own = jnp.concatenate([means.square[..., None], means.parts], axis=-1)
    limit = 1e6 * ratio**2
    own = jnp.clip(own - own.mean(axis=0), -limit, limit) * ratio**-2
    shown = errors[..., 1:] - errors[..., 1:].mean(axis=0)
    slope = (own * shown).sum(axis=(0, -1)) / ((shown**2).sum(axis=(0, -1)) + 1e-16)
    weight = jnp.where(usable, jnp.clip(slope, 0, 1), 0)[..., None]
    weight = weight * _for_each_moment(ratio, errors)

    def changed(mean: jax.Array, survey: Survey, column: Any) -> tuple[jax.Array, Survey]:
        parts = survey.parts
        if parts is not None:
            parts = parts - lax.stop_gradient(weight[..., None] * pieces)[..., column, :]
        survey = dataclasses.replace(survey, size=(1 + _ROUNDINGS) * survey.size, parts=parts)
        return mean - (weight * errors)[..., column], survey

    found = list(map(changed, means[1:], surveys[1:], (0, 1, slice(2, None))))
    return (
        Moments(means.undefined, *(mean for mean, _ in found)),
        Moments(surveys.undefined, *(survey for _, survey in found)),
    )
