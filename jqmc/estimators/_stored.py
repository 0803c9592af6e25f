"""Replicates' means and surveys from values that are at hand, as the block loop would give them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import as_real, as_summable, sum_last_axis
from jqmc._continuity import Continuity
from jqmc._engine import Survey
from jqmc.estimators._result import unzipped
from jqmc.estimators._run import Run


def stored_means(
    run: Run, g: Callable[[Any], Any], table: jax.Array, continuity: Continuity
) -> tuple[Any, Any]:
    """Like `Run.means`, for a g of the values in a table with the last axes (replicates, n)."""
    ps, n = run.ps._first(run.n), run.n
    count = Survey.count_parts(ps, n)

    def summary(x: jax.Array) -> tuple[jax.Array, Survey]:
        real, parts = as_real(x), None
        if count:
            parts = real.reshape(*x.shape[:-1], count, n // count).mean(axis=-1)
        size, low, high = jnp.abs(x).mean(axis=-1), real.min(axis=-1), real.max(axis=-1)
        survey = Survey(size, low, high, parts, continuity, ps._fastest_rate).on(ps)
        return sum_last_axis(x) / n, lax.stop_gradient(survey)

    def one_replicate(values: jax.Array) -> tuple[Any, Any]:
        terms = jax.vmap(lambda x: as_summable(g(x), run.dtype), -1, -1)(values)
        return unzipped(terms, jax.tree.map(summary, terms))

    return lax.map(one_replicate, jnp.moveaxis(table, -2, 0))
