"""For estimators that pass over their points twice: a run that evaluates a black box once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import as_real, as_summable, sum_last_axis
from jqmc._engine import Survey, map_blocks, map_replicates
from jqmc._pytree import pytree
from jqmc.estimators._run import Integrand, Run


@pytree
class Recorded(Run):
    """A run whose values are stored. Its integrands get such a value in place of the point."""

    table: Any  # every output, with the two last axes (replicates, n)

    def output(self, u: Any) -> Any:
        return u

    def values(self, g: Integrand) -> Any:
        each = jax.vmap(lambda x: as_summable(g(x), self.dtype), -1, -1)
        return jax.vmap(each, -2, -2)(self.table)

    def means(self, g: Integrand) -> tuple[Any, Any]:
        def survey(x: jax.Array) -> Survey:
            low, high = as_real(x).min(axis=-1), as_real(x).max(axis=-1)
            return Survey(jnp.abs(x).mean(axis=-1), low, high).on(self.ps)

        values = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), self.values(g))
        means = jax.tree.map(lambda x: sum_last_axis(x) / self.n, values)
        return means, jax.tree.map(survey, lax.stop_gradient(values))

    def maxima(self, g: Integrand) -> Any:
        values = lax.stop_gradient(self.values(g))
        return jax.tree.map(lambda x: jnp.moveaxis(x.max(axis=-1), -1, 0), values)

    def pilot(self, g: Integrand, size: int) -> Any:
        return jax.tree.map(lambda x: lax.stop_gradient(x[..., 0, :size]), self.values(g))


def recorded(run: Run) -> Recorded:
    if run.options.mesh is None:
        return Recorded(**vars(run), table=run.values(run.output))

    # `run.values` would have every device evaluate every point.
    def one_replicate(key: jax.Array) -> Any:
        return map_blocks(run.output, run.sample._replace(keys=key[None]), run.options, "all")

    rows = map_replicates(one_replicate, run.keys, run.options._replace(progress=False))
    return Recorded(**vars(run), table=jax.tree.map(lambda x: jnp.moveaxis(x[:, 0], 0, -2), rows))


def recorded_if_costly(run: Run) -> Run:
    return recorded(run) if run.calls_host else run
