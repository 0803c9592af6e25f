"""The least error of an index whose terms are products of two rare things.

For a rare event, f(b) Δⱼ is large only where both runs meet the event. A run may see many events
and no such coincidence. Its replicates then agree on about 0, whatever the index is.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jqmc._arrays import finite_or_zero
from jqmc.estimators._inputs import Inputs
from jqmc.estimators._shares import Moments

# Unless both factors are rare, the peak of one meets a typical value of the other somewhere.
_SHORT_OF_TYPICAL = 4


def unseen_coincidence(inputs: Inputs, means: Moments, surveys: Moments, points: int) -> Moments:
    """The pooled moments, whose parts are what one coincidence would add where none was seen."""
    pooled = Moments(*(lax.stop_gradient(x).mean(axis=0) for x in means))
    if surveys.parts.high is None:
        return pooled._replace(parts=jnp.zeros_like(pooled.parts))
    count, (j, k) = inputs.count, inputs.pairs

    def factors(square: jax.Array, parts: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The sizes of each part's two factors. A total has none, being a square."""
        value = jnp.sqrt(finite_or_zero(square))[..., None]
        change = jnp.sqrt(2 * finite_or_zero(parts[..., count : 2 * count]))
        other = change if inputs.second_order else jnp.broadcast_to(2**0.5 * value, change.shape)
        none = jnp.zeros_like(change)
        return (
            jnp.concatenate([change, none, change[..., j]], axis=-1),
            jnp.concatenate([other, none, change[..., k]], axis=-1),
        )

    x, y = factors(surveys.square.high.max(axis=0), surveys.parts.high.max(axis=0))
    typical_x, typical_y = factors(pooled.square, pooled.parts)
    largest = jnp.maximum(surveys.parts.high, -surveys.parts.low).max(axis=0)
    unseen = _SHORT_OF_TYPICAL * largest < jnp.minimum(x * typical_y, y * typical_x)
    return pooled._replace(parts=lax.stop_gradient(jnp.where(unseen, x * y / float(points), 0)))
