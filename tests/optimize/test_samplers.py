import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jqmc
from jqmc.optimize import fit_gaussian, fit_vegas
from jqmc.variance import importance_sampling

KEY, FRESH = jax.random.key(0), jax.random.key(1)


def variance_if_unbiased(f, proposal, dim, exact, args=()):
    """The variance for one independent point, so that all the gain is the sampler's."""
    g = importance_sampling(f, proposal)
    result = jqmc.estimate(FRESH, g, jqmc.iid(dim), 1024, args=args, replicates=64)
    assert abs(result.value - exact) < 4 * result.stderr
    return 64 * 1024 * float(result.stderr) ** 2


def beyond(z, level):
    return z.sum() / len(z) ** 0.5 > level


@pytest.mark.x32
@pytest.mark.slow
def test_a_gaussian_finds_a_chance_of_one_in_a_million_from_nothing():
    chance, proposal = (
        stats.norm.sf(4.75),
        fit_gaussian(KEY, beyond, jqmc.iid(8), 512, args=(4.75,)),
    )
    assert np.isinf(proposal.losses[0])
    assert chance / variance_if_unbiased(beyond, proposal, 8, chance, (4.75,)) > 1000


@pytest.mark.x64
def test_a_gaussian_reaches_the_zero_variance_sampler_and_keeps_its_floor():
    def peak(z):  # times the normal density, it is N(1.6, 0.2) and N(0, 1)
        return -jnp.exp(-2 * (z[0] - 2) ** 2)

    def fit(floor):
        return fit_gaussian(KEY, peak, jqmc.iid(2), 256, min_scale=floor)

    fits = jax.jit(jax.vmap(fit))(np.array([0.1, 0.75]))
    np.testing.assert_allclose(fits.shift[0], [1.6, 0], atol=0.05)
    np.testing.assert_allclose(fits.scale, [[0.2**0.5, 1], [0.75, 1]], atol=0.05)


def peak_or_corner(u, corner):
    return jnp.where(corner, (u > 0.9).all(), jax.scipy.stats.norm.pdf(u, 0.3, 0.02).prod())


@pytest.mark.parametrize(
    ("corner", "exact", "plain"), [(False, 1, (0.04 * np.pi**0.5) ** -3), (True, 1e-3, 1e-3)]
)
@pytest.mark.x64
@pytest.mark.slow
def test_vegas_on_a_peak_and_on_a_corner_whose_rim_it_must_keep(corner, exact, plain):
    proposal = fit_vegas(KEY, peak_or_corner, jqmc.iid(3), 1024, args=(corner,))
    assert np.all(np.diff(proposal.edges) > 0)
    assert np.all(np.asarray(proposal.edges)[:, [0, -1]] == [0, 1])
    assert plain / variance_if_unbiased(peak_or_corner, proposal, 3, exact, (corner,)) > 300


@pytest.mark.x32
def test_a_fit_that_fails_says_why_or_gives_nan():
    def constant(x, value):
        return value + 0 * x[0]

    def fit(value):
        return fit_gaussian(KEY, constant, jqmc.iid(1), 4, steps=2, args=(value,))

    with pytest.raises(ValueError, match="zero at every point"):
        fit(0.0)
    with pytest.raises(ValueError, match="not finite"):
        fit(np.inf)
    assert np.isnan(jax.jit(fit)(0.0).shift).all()


@pytest.mark.x32
@pytest.mark.parametrize(
    ("fit", "bad"),
    [
        (fit_gaussian, {"shift": np.zeros(3)}),
        (fit_gaussian, {"min_scale": 0}),
        (fit_vegas, {"bins": 1}),
    ],
)
def test_bad_input(fit, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        fit(KEY, jnp.sum, jqmc.iid(2), 4, **bad)
