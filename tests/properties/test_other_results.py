"""Changes of unit, origin and order in the results that are no plain estimate of the output."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jqmc
from jqmc import chains, optimize, variance
from jqmc.dist import normal
from tests.properties.changes import (
    EPS,
    EXTREME,
    KEY,
    OFFSET,
    THETA,
    Change,
    compiled,
    model,
    on_points,
    pair,
    random_units,
    slow_in,
)

UNITS = [1e15, 1e-15, *10 ** np.random.default_rng(0).uniform(-15, 15, 4)]
# These change no rounding, so even a sort or a comparison must come out the same.
EXACT_UNITS = [2.0**50, 2.0**-50, 2.0**17]


def slow(test):
    for mark in slow_in("x32"):
        test = mark(test)
    return test


def close(got, wanted, rtol=1e-3, atol=0.0):
    for x, y in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(x, y, rtol=rtol, atol=atol, equal_nan=False)


def test_a_log_mean_follows_offsets_and_ignores_degenerate_neighbours():
    @compiled
    def run(change, theta):
        def value(theta):
            result = on_points(jqmc.estimate_log, change.integrand, theta)
            return result.value, result

        slope, result = jax.jacrev(value, has_aux=True)(theta)
        return result.value - change.offset, result.stderr, slope * change.parameter_unit[None]

    plain = run(Change(), THETA)
    close(run(Change(offset=OFFSET * np.array([1, -1, 0])), THETA), plain, 0.01, 4 * EPS * OFFSET)
    for unit in random_units(np.random.default_rng(0), 2):
        close(run(Change(parameter_unit=unit), THETA * unit), plain)
    order = np.array([2, 0, 1])
    close(run(Change(order=order), THETA), [x[order] for x in plain])
    for level in (0, 1e15, -np.inf, np.inf, np.nan):
        change = Change(unit=np.array([1.0, 0, 1]), offset=np.array([0, level, 0]))
        close([x[::2] for x in run(change, THETA)], [x[::2] for x in plain])


@slow
def test_log_weights_of_any_size_and_a_product_whose_factors_are_out_of_range():
    @compiled
    def run(offset, unit):
        def proposal(u):
            return u, offset + u[0]

        def f(x):
            return unit * x[0]

        ratio, plain = (
            on_points(variance.estimate_weighted, f, proposal=proposal, normalize=normalize)
            for normalize in (True, False)
        )
        term = variance.importance_sampling(f, proposal)(jnp.array([0.5]))
        return (*pair(ratio), ratio.log_normalizer.value), [plain.value, term]

    for offset in (0.0, 1e3, -1e5, 1e7, 1e15, -1e15, 1e19):
        # At the larger ones, rounding has erased the weights.
        value, stderr, log_normalizer = run(offset, 1.0)[0]
        assert abs(value - 1 / (np.e - 1)) < 4 * stderr
        close(log_normalizer, offset + np.log(np.e - 1), 4 * EPS, 1e-3)
    beyond = 1.2 * np.log(float(jnp.finfo(jnp.result_type(float)).max))
    for sign in (1, -1):
        exact = np.exp(sign * (beyond - np.log(EXTREME)))
        close(run(sign * beyond, EXTREME**-sign)[1], [exact, exact * np.exp(0.5) / 2], 2e-3)


@slow
def test_the_variance_of_sobol_indices_and_an_event_that_their_pilot_misses():
    @compiled
    def run(unit, a):
        def variance_of(a):
            def f(u):
                return unit * jnp.stack([a * u[0] + 2 * u[1], u[0] > 1 - 2**-10])

            result = jqmc.sobol_indices(KEY, f, jqmc.sobol(4), 1024)
            return result.variance.value[0], [pair(result.first_order), pair(result.total)]

        return jax.value_and_grad(variance_of, has_aux=True)(a)

    for unit in (*UNITS, 1e10, 1e-10, 1e-19, 3e17, 1e18, EXTREME, 1 / EXTREME):
        (whole, indices), slope = run(unit, 1.0)
        for value, stderr in indices:
            assert np.all(abs(value[0] - np.array([0.2, 0.8])) < 5 * stderr[0])
            close(value[1], np.array([1, 0]), 0, 0.01)
            assert np.all(stderr < np.array([[1e-3], [0.1]]))
        if unit in UNITS:
            close([whole / unit**2, slope / unit**2], [5 / 12, 1 / 6], 5e-3)


@slow
def test_convergence_rates_and_factors_have_no_unit():
    @compiled
    def run(change):
        options = {"args": (THETA,), "replicates": 16}
        study = jqmc.convergence(KEY, change.integrand, jqmc.sobol(2), [4, 32], **options)
        return study.vrf.T, study.rate, study.rate_stderr

    plain = run(Change())
    for unit in (*random_units(np.random.default_rng(0), 3), np.array([EXTREME, 1 / EXTREME, 1])):
        close(run(Change(unit=unit)), plain, 0.01)
    close(run(Change(offset=np.array([30.0, 0, -30]))), plain, 0.05)
    for level in (0, np.nan, -np.inf):
        change = Change(unit=np.array([1.0, 0, 1]), offset=np.array([0, level, 0]))
        close([x[::2] for x in run(change)], [x[::2] for x in plain])


@slow
def test_binned_densities_and_their_squared_error():
    @compiled
    def run(unit, offset):
        def f(u):
            return unit * jnp.stack([u.sum(), jnp.maximum(u.sum(), 1.5)]) + offset

        options = {"at": unit * jnp.linspace(1.6, 1.9, 4) + offset, "origin": offset}
        result = on_points(jqmc.estimate_density, f, method="polygon", **options)
        return [x * unit for x in (result.value, result.stderr, result.integrated_squared_error())]

    plain = run(1.0, 0.0)
    close(plain[0], np.tile(2 - np.linspace(1.6, 1.9, 4), (2, 1)), 0, 0.15)
    for unit in (*UNITS, EXTREME, 1 / EXTREME):
        close(run(unit, 0.0), plain)
    close(run(1.0, OFFSET), plain, 0.05)


@slow
def test_check_gradient_gives_the_same_verdicts():
    @compiled
    def run(change):
        def f(u, written):
            theta = change.meant(written)
            return change.output(model(u, theta) + jnp.array([0, 0, u[1] < theta[0]]))

        params = change.written(jnp.asarray(THETA))
        return variance.check_gradient(KEY, f, jqmc.sobol(2), 1024, params=params).agrees

    verdicts, rng = np.array([[True, True], [True, True], [False, True]]), np.random.default_rng(0)
    for unit, parameter_unit in zip(random_units(rng, 3), random_units(rng, 2), strict=True):
        assert (run(Change(unit=unit, parameter_unit=parameter_unit)) == verdicts).all()
    swapped = Change(order=np.array([2, 1, 0]), parameter_order=np.array([1, 0]))
    assert (run(swapped) == verdicts[::-1, ::-1]).all()
    assert (run(Change(offset=np.array([0, np.nan, 0])))[::2] == verdicts[::2]).all()


@slow
def test_optimal_allocation_and_active_subspaces_have_no_unit():
    @compiled
    def run(unit, offset, neighbour):
        def f(u):
            return unit * jnp.exp(5 * u[0] + u[1]) + offset

        options = {"edges": [0, 0.5, 1], "allocation": "optimal"}
        strata = on_points(variance.estimate_stratified, lambda u: (f(u), neighbour), **options)
        return strata.counts, variance.active_subspace(KEY, f, jqmc.sobol(2), 16)

    plain = run(1.0, 0.0, 0.0)
    assert plain[0][1] > 3 * plain[0][0]
    for unit in (*UNITS, EXTREME, 1 / EXTREME):
        close(run(unit, 0.0, 0.0), plain)
    for neighbour in (0.0, np.nan, -np.inf):
        close(run(1.0, OFFSET, neighbour), plain)


@pytest.mark.parametrize(
    "sort", [chains.batch_sort, chains.split_sort, chains.hilbert_sort, chains.hilbert_batch_sort]
)
def test_sorts_ignore_the_unit_and_origin_of_each_coordinate(sort):
    rng, order = np.random.default_rng(0), compiled(sort().order)
    states = np.stack([rng.permutation(64), rng.permutation(64)], axis=1) / 64
    for unit in EXACT_UNITS:
        assert (order(states * [unit, 1 / unit]) == order(states)).all()
    assert (order(states + np.array([0, round(OFFSET)])) == order(states)).mean() > 0.9


@slow
def test_chains_filters_and_splitting_in_any_unit_of_the_state():
    @compiled
    def run(unit, offset):
        walk = chains.Chain(0.0, lambda x, u, j: x + unit * normal(u[0]), 1, 3)
        filtered = chains.particle_filter(KEY, walk, lambda x, j: offset - (x / unit) ** 2, 32)
        rare = chains.splitting(KEY, walk, lambda x: x, 32, levels=unit * jnp.array([1, 2]))
        sampler = chains.metropolis(lambda x: offset - (x / unit) ** 2, 0.0, 3, scale=unit)
        _, slope = chains.sensitivities(
            KEY, lambda p: (walk, lambda x: jnp.sin(x / p)), 32, params=unit
        )
        return (
            filtered.log_likelihood.value - 3 * offset,
            filtered.effective_size.value,
            [x / unit for x in (filtered.means.value, filtered.means.stderr)],
            [rare.value, rare.stderr, slope.value * unit, slope.stderr * unit],
            chains.simulate(KEY, sampler, 32) / unit,
        )

    plain = run(1.0, 0.0)
    for unit in EXACT_UNITS:
        close(run(unit, 0.0), plain, atol=1e-6)
    close(run(1.0, -OFFSET), plain, 0.01, 2e-3)
    # Here rounding has erased the observations, so the weights are equal, and still add up to 1.
    close(run(1.0, -1e25)[1], np.full(3, 32))


@slow
def test_searches_in_any_unit():
    @compiled
    def run(unit, parameter_unit):
        def loss(u, x):
            return unit * (x / parameter_unit - u[0]) ** 2

        rate, ps = 0.2 * parameter_unit * (parameter_unit / unit), jqmc.sobol(1)
        options = {"params": parameter_unit, "optimizer": optax.sgd(rate), "steps": 5}
        solution = optimize.minimize(KEY, loss, ps, 16, **options)
        gaussian = optimize.fit_gaussian(KEY, lambda z: unit * (z[0] > 1), ps, 32, steps=5)
        vegas = optimize.fit_vegas(KEY, lambda u: unit * u[0] ** 4, ps, 32, steps=5, bins=4)
        fitted = gaussian.shift, gaussian.scale, vegas.edges
        return solution.params / parameter_unit, solution.losses / unit, fitted

    plain = run(1.0, 1.0)
    for unit in UNITS:
        close(run(unit, 1.0), plain)
        close(run(1.0, unit), plain)
