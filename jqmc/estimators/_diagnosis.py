"""Saying in words what an error bar shows signs of."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jqmc._arrays import as_real
from jqmc._checks import is_traced
from jqmc.estimators._signs import Signs, arranged
from jqmc.estimators._statistics import quotient, skewness, standard_error

_ADVICE = {
    "Not finite": "f gave NaN or an infinity. Find the point with jax_debug_nans.",
    "Too few replicates": "with fewer than 8 the error bar is itself rough, and with 1 there is "
    "none. Use 16.",
    "Nothing seen": "f was constant on every point. If it is not constant everywhere, a rare event "
    "was missed and the error bar says nothing: use importance sampling, or many more points.",
    "Infinite variance": "a few points carry the result, as they do when the variance of f is "
    "infinite or lies far out in a tail. No interval is then to be trusted: use importance "
    "sampling with a wider proposal, or a control variate that grows like f.",
    "Ties": "the replicates take very few values, or a jump of f could lie unseen between the "
    'points. Use interval(method="guarded"), or integrate the jump out with variance.preintegrate. '
    "A continuous f in jax.numpy is taken as such if it has no comparison: use jnp.maximum.",
    "Skew": "the replicates, or the extremes of f, reach further on one side, where Student's "
    'interval is too short. Use interval(method="guarded"), more replicates, or a control variate.',
    "Rounding": "the error bar is at the rounding error of the dtype, so more points will not "
    "help. Use float64, or subtract a large offset from f.",
}
_FEW_REPLICATES = 8
_NAMED_ENTRIES = 5


def diagnose(value: Any, stderr: Any, replicates: Any, signs: Any, n: Any) -> list[str]:
    """A line for each finding."""
    if any(map(is_traced, jax.tree.leaves((value, stderr, replicates, signs, n)))):
        raise TypeError("diagnose needs concrete numbers. Return the Estimate from jit first.")
    places: dict[str, list[str]] = {name: [] for name in _ADVICE}
    counts = dict.fromkeys(_ADVICE, 0)
    arrays = zip(*map(jax.tree.leaves, (stderr, replicates, signs)), strict=True)
    for (path, leaf), rest in zip(jax.tree.leaves_with_path(value), arrays, strict=True):
        with np.errstate(all="ignore"):
            findings = list(_findings(np.max(n), np.asarray(leaf), *map(np.asarray, rest)))
        for name, found in findings:
            label = jax.tree_util.keystr(path)
            counts[name] += int(found.sum())
            if found.size and found.all():
                places[name].append(label)
            else:
                places[name] += [f"{label}{i.tolist()}" for i in np.argwhere(found)[:99]]
    entries = sum(map(np.size, jax.tree.leaves(value)))

    def line(name: str) -> str:
        named = ", ".join(places[name][:_NAMED_ENTRIES])
        more = f" and others, {counts[name]} in all" if places[name][_NAMED_ENTRIES:] else ""
        return f"{name}{'' if counts[name] == entries else f' in {named}{more}'}: {_ADVICE[name]}"

    return [line(name) for name in _ADVICE if counts[name]]


def _findings(
    n: int, value: Any, stderr: Any, replicates: Any, stacked: Any
) -> Iterator[tuple[str, Any]]:
    """For each finding, the entries that have it. Some rule out the later ones."""
    values, signs = arranged(value, replicates, stacked)
    values, signs = as_real(values.astype(np.complex128)), Signs(*np.array(signs, float))
    count, rounding = len(values), signs.rounding_in((stderr * 1.0).dtype)
    error = standard_error(values, values.mean(axis=0))
    left = np.isfinite(value)
    yield "Not finite", ~left
    yield "Too few replicates", left & (count < _FEW_REPLICATES)
    equal = (values == values[:1]).all(axis=0) | (error <= rounding)
    constant = equal & (signs.spread == 0) & ((signs.seen > 0) | (value == 0))
    yield "Nothing seen", left & constant
    left = left & ~constant & (count > 1)

    tail, skew = quotient(np.maximum(signs.above, signs.below), signs.spread), skewness(values)
    # An error above plain Monte Carlo's on the bulk of f must come from its tail.
    heavy = (tail > 0.5) & (np.abs(skew) > 1) & (error * (count * float(n)) ** 0.5 > signs.bulk)
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    distinct = 1 + (gaps > 8 * rounding).sum(axis=0)
    rare = (distinct <= count // 2) & ~equal  # most replicates saw nothing, or the same
    yield "Infinite variance", left & heavy & ~rare
    at_rounding = stderr <= 2 * rounding
    allowed_for = (stderr > 1.5 * error) & (stderr > 1.5 * signs.jump / count) & (signs.jump > 0)
    few_values = (distinct <= max(1, count // 4)) & ((signs.jump > 0) | (signs.seen == 0))
    yield "Ties", left & ~at_rounding & ((signs.jump / count > error) | few_values) & ~allowed_for
    # Replicates under a linear scramble have rare large errors on both sides, which do no harm.
    skewed = np.abs(skew) > 3 * (6 / (count + 3)) ** 0.5
    lopsided = np.abs(signs.above - signs.below) > 0.35 * signs.spread
    bounded = (signs.spread > 0) & (tail < 0.25) & ~rare
    yield "Skew", left & ~equal & ((skewed & ~bounded) | lopsided)
    yield "Rounding", left & at_rounding
