"""What holds for every measure and search: units, order, and coordinates of no weight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc import construct, quality
from tests.units import DTYPE, EPS, assert_scales

POINTS = np.random.default_rng(0).random((20, 3)).astype(DTYPE)
ORDER = [2, 0, 1]


@pytest.mark.parametrize("distance", [quality.kolmogorov_smirnov, quality.cramer_von_mises])
def test_a_sample_in_any_unit(distance):
    assert_scales(
        lambda x, scale: distance(x, lambda x: -jnp.expm1(-x / scale)),
        0,
        x=(3 * POINTS[:, 0], 1),
        scale=(2, 1),
    )


@pytest.mark.slow
@pytest.mark.x64
def test_variation_follows_each_outputs_unit_and_ignores_its_origin():
    def f(u, size, offset):
        return size * jnp.sin(3 * u[0] * u[1]) + offset

    def bound(size):
        return quality.koksma_hlawka_bound(f, POINTS[:, :2], args=(size, 1e15), nodes=16)

    assert_scales(bound, [0, 1], size=([1, 2], [0, 1]))
    size, offset = np.array([1, 1, 0, np.nan]), np.array([0, 1e15, 1, 1])
    found = quality.hardy_krause_variation(f, 2, args=(size, offset), nodes=16)
    swapped = quality.hardy_krause_variation(lambda u: f(u[::-1], 1, 0), 2, nodes=16)
    np.testing.assert_allclose(found, [swapped, swapped, 0, np.nan], rtol=30 * EPS)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("kind", ["centered", "wraparound", "mixture", "l2_star", "l2", "star"])
def test_discrepancy_ignores_the_order_of_points_and_coordinates(kind):
    both = jax.jit(jax.value_and_grad(lambda x: quality.discrepancy(x, kind)))
    (value, gradient), (other, other_gradient) = both(POINTS), both(POINTS[::-1, ORDER])
    np.testing.assert_allclose(other, value, rtol=2000 * EPS)
    np.testing.assert_allclose(other_gradient, gradient[::-1, ORDER], rtol=0, atol=200 * EPS)


@pytest.mark.slow
@pytest.mark.x64
def test_p_alpha_with_weights_of_any_size_and_in_any_order():
    vector, n = np.array([1, 27, 40]), 101
    x = np.arange(n)[:, None] * vector % n / n
    kernel = 2 * np.pi**2 * (x * x - x + 1 / 6)
    both = jax.jit(jax.value_and_grad(lambda w, ps: quality.p_alpha(ps, weights=w)))
    single = np.pi**2 / 3 / n**2
    pairs, triple = (kernel.T @ kernel / n) * (1 - np.eye(3)), kernel.prod(axis=1).mean()
    for w in np.array([[1e-15] * 3, [1, 1e-15, 0.5], [1, 1e15, 0.5], [1, 0, 0.5], [0, 0, 0]]):
        value = single * w.sum() + w @ pairs @ w / 2 + triple * w.prod()
        gradient = single + pairs @ w + triple * np.roll(w, 1) * np.roll(w, 2)
        for order in ([0, 1, 2], ORDER):
            found = both(w[order], jqmc.rank1_lattice(vector[order], n))
            np.testing.assert_allclose(
                np.hstack(found), [value, *gradient[order]], 1e-12 + 30 * EPS
            )


@pytest.mark.x32
def test_t_values_follow_a_permutation():
    net, order = jqmc.sobol(5), [3, 0, 4, 2, 1]
    shuffled, table = jqmc.project(net, order), np.asarray(quality.pairwise_t_values(net, 256))
    assert quality.t_value(shuffled, 256) == quality.t_value(net, 256)
    np.testing.assert_array_equal(quality.pairwise_t_values(shuffled, 256), table[order][:, order])


@pytest.mark.x32
@pytest.mark.parametrize(
    "search",
    [
        lambda **weights: construct.lattice(6, 251, **weights),
        lambda **weights: construct.lattice(6, 512, min_n=32, **weights),
        lambda **weights: construct.korobov(6, 250, **weights),
        lambda **weights: construct.polynomial_lattice(6, 256, **weights),
    ],
)
def test_searches_see_only_the_ratios_of_the_projections_weights(search):
    weights, orders = 1 / np.arange(1, 7) ** 2, np.array([1, 0.5, 0.1])

    def points(weights, orders):
        return np.asarray(jqmc.points(search(weights=weights, order_weights=orders)))

    expected = points(weights, orders)
    if len(expected) != 512:  # only pairs count once the weights are small enough
        np.testing.assert_array_equal(points(1e-15 * weights, None), points(weights, [1e15, 1]))
    for c in (1e-15, 1e15):
        np.testing.assert_array_equal(points(weights, c * orders), expected)
        np.testing.assert_array_equal(points(c * weights, orders / c ** np.arange(1, 4)), expected)
        # Single coordinates are equally good whatever is chosen, so their weight changes nothing.
        if len(expected) != 512:  # but a sequence weighs its sizes by their whole merits
            np.testing.assert_array_equal(points(weights, orders * [c, 1, 1]), expected)
