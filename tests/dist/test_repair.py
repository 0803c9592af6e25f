"""Covariances with variances of pure rounding, as a Gaussian process has where it is observed."""

import jax
import numpy as np
import pytest

from tests.dist.test_properties import CORRELATION, METHODS, factor
from tests.units import DTYPE, EPS

SIZE = 8


def posteriors(rng, count):
    """At three observed points, two close to them and three others, with errors of rounding."""
    for _ in range(count):
        seen = np.array([0, 2, 4]) + rng.random(3)
        near = seen[:2] + EPS ** rng.uniform(0.3, 0.7, 2)
        x = np.concatenate([seen, rng.permutation([*seen, *near, *rng.uniform(5, 9, 3)])])
        k = np.exp(-(np.subtract.outer(x, x) ** 2) / 2).astype(DTYPE)
        posterior = k[3:, 3:] - k[3:, :3] @ np.linalg.solve(k[:3, :3], k[:3, 3:])
        yield posterior + rng.choice([0, 1, 30]) * EPS * rng.normal(size=posterior.shape)


def beside_unequal_scales(rng, deviations, variance):
    """Three sound variables, a constant, and four variables of rounding."""
    noise = EPS * rng.normal(size=(SIZE, SIZE))
    matrix = noise + noise.T
    np.fill_diagonal(matrix, variance)
    matrix[:3, :3], matrix[3], matrix[:, 3] = CORRELATION * np.outer(deviations, deviations), 0, 0
    return matrix


@pytest.mark.parametrize("method", METHODS)
def test_variances_of_pure_rounding(method):
    @jax.jit
    @jax.vmap
    def product_and_slope(covariance):
        # The slope is that in a factor common to all entries.
        a, slope = jax.jvp(lambda c: factor(c, method), (covariance,), (covariance,))
        return a @ a.T, slope @ a.T + a @ slope.T, slope

    rng = np.random.default_rng(0)
    processes = np.array([c * 10 ** rng.uniform(-20, 20) for c in posteriors(rng, 200)])
    unequal = np.array(
        [
            beside_unequal_scales(rng, [1, 1, large], variance)
            for large in (1, 1e4, 1e15)
            for variance in (EPS, -EPS, 0, EPS**2)
        ]
    )
    invalid = [beside_unequal_scales(rng, [1, 1, 1], variance) for variance in (-0.01, np.nan)]
    stack = np.concatenate([processes, unequal, invalid])
    *products, slope = map(np.asarray, product_and_slope(stack))
    # A far larger slope could still be unbiased, but would drown a gradient in noise.
    assert (abs(slope[:200]).max(axis=(1, 2)) < 10 * processes.max(axis=(1, 2)) ** 0.5).all()
    for found in products:
        error = abs(found - stack)
        worst = error[:200].max(axis=(1, 2)) / processes.max(axis=(1, 2))
        assert worst.max() < EPS**0.5 and np.median(worst) < 300 * EPS
        sizes = np.sqrt(np.diagonal(unequal, axis1=1, axis2=2).clip(1))[..., None]
        assert (error[200:-2] < max(100 * EPS, 1e-13) * sizes * sizes.mT).all()
        assert (found[200:-2, 3] == 0).all() and np.isnan(found[-2:]).all()
