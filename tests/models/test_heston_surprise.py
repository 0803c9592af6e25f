"""One step of Heston's variance, integrated over its normal on a fine grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jqmc.models._heston_surprise import any_surprise, draw_with_score, mild_surprise

pytestmark = pytest.mark.x64

Z = np.linspace(-8, 8, 100_001)
WEIGHTS = stats.norm.pdf(Z) * (Z[1] - Z[0])


@pytest.mark.parametrize(
    ("make", "variances"),
    [(mild_surprise, [1e-12, 0.3, 1]), (any_surprise, [1e-12, 0.3, 1, 1.2, 1.9, 2, 5, 400])],
)
def test_moments_and_the_martingale_correction(make, variances):
    @jax.jit
    def moments(spread):
        surprise = make(spread)
        z, dead = surprise.skip_atom(Z)
        factor = surprise.factor(z, dead)
        slopes = (jnp.array(-2.0), 0.3 / jnp.maximum(spread, 1))
        tilts = [WEIGHTS @ jnp.exp(surprise.tilt(slope, z, dead)) for slope in slopes]
        return WEIGHTS @ factor, WEIGHTS @ ((factor - 1) / spread) ** 2, *tilts

    for psi in variances:
        np.testing.assert_allclose(moments(np.sqrt(psi)), 1, rtol=1e-6)


def test_the_factor_is_continuous_in_its_variance():
    def factors(psi):
        surprise = any_surprise(jnp.sqrt(psi))
        return surprise.factor(*surprise.skip_atom(jnp.linspace(-3, 3, 25)))

    assert np.abs(np.diff(jax.jit(jax.vmap(factors))(np.arange(0.5, 3, 1e-4)), axis=0)).max() < 1e-3


@pytest.mark.slow
def test_two_derivatives_are_unbiased_at_any_scored_share():
    def mean(x, share):
        surprise = any_surprise(x[0])
        z, dead, ratio = draw_with_score(surprise, x[1], Z, share)
        return WEIGHTS @ (ratio * jnp.cos(1 + x[1] * surprise.factor(z, dead) / 4))

    value = jax.jit(mean)
    along = np.array([0.6, -0.8])

    @jax.jit
    def derivatives(x, share):
        return jax.jvp(lambda x: jax.jvp(lambda x: mean(x, share), [x], [along])[1], [x], [along])

    for spread in (0.5, 1.2, 1.6, 4):
        x = np.array([spread, 1.0])
        low, middle, high = (value(x + h * along, 0.0) for h in (-2e-3, 0, 2e-3))
        expected = (high - low) / 4e-3, (high - 2 * middle + low) / 4e-6
        for share in (0, 0.4, 1.0):
            np.testing.assert_allclose(derivatives(x, float(share)), expected, atol=3e-4)
