"""Every estimator against every law of `changes.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc import chains, variance
from jqmc.dist import normal
from tests.properties.changes import KEY, LAWS, Case, model, on_points, pair, slow_in

PLACES = np.array([1.71, 0.83, -0.21])  # inside the range of each output
CASES = {}


def case(marks=(), **laws):
    def register(run):
        CASES[run.__name__] = Case(run, **laws), marks
        return run

    return register


slow32, slow64 = slow_in("x32"), slow_in("x64")
invariant = {"degree": 0, "follows_offset": False}


@case()
def estimate(change, theta):
    return pair(on_points(jqmc.estimate, change.integrand, theta))


@case(slow64)
def integrate(change, theta):
    return jqmc.integrate(change.integrand, jqmc.sobol(2), 64, args=(theta,)), jnp.zeros(3)


@case(slow64, follows_offset=False)
def sensitivities(change, theta):
    def f(u, stretch):
        return without_offset(change)(u, theta) * stretch**2

    return pair(on_points(jqmc.sensitivities, f, params=1.0)[1])


def stopping_rule(change):
    """The model's first output sets n, which takes several doublings."""
    atol = jnp.array([4e-3, 1, 1])[change.order] * jnp.where(change.unit > 0, change.unit, 1e30)
    return {"atol": atol, "initial_n": 4, "max_n": 1024}


@case(slow64)
def to_tolerance(change, theta):
    options = {"args": (theta,), **stopping_rule(change)}
    return pair(jqmc.estimate_to_tolerance(KEY, change.integrand, jqmc.sobol(2), **options))


@case(slow64)
def multilevel(change, theta):
    def correction(u, theta):
        return change.unit * model(u, change.meant(theta))[change.order] / 2

    options = {"args": (theta,), "decay": None, **stopping_rule(change)}
    levels = [change.integrand, correction]
    return pair(jqmc.estimate_multilevel(KEY, levels, [jqmc.sobol(2)] * 2, **options))


@case(slow64)
def function(change, theta):
    def f(u, theta):
        return change.integrand(u, theta) * u[0], u[0]

    return pair(on_points(jqmc.estimate_function, f, theta, function=lambda m: m[0] / m[1]))


@case(slow64, noise=10)
def quantile(change, theta):
    return pair(on_points(jqmc.estimate_quantile, change.integrand, theta, probability=[0.3, 0.8]))


@case(slow64, noise=10)
def cvar(change, theta):
    return pair(on_points(jqmc.estimate_cvar, change.integrand, theta, probability=0.8))


def at_own_place(estimator, change, theta, **options):
    at = change.output(jnp.asarray(PLACES))
    return jax.tree.map(
        jnp.diagonal, pair(on_points(estimator, change.integrand, theta, at=at, **options))
    )


@case(**invariant, noise=10)
def cdf(change, theta):
    return at_own_place(jqmc.estimate_cdf, change, theta)


@case(slow32, degree=-1, follows_offset=False, noise=100)
def density(change, theta):
    return at_own_place(jqmc.estimate_density, change, theta)


@case(slow32, **invariant, noise=4)
def indices(change, theta):
    result = on_points(jqmc.sobol_indices, change.integrand, theta, dim=4)
    return jax.tree.map(lambda *x: jnp.hstack(x), pair(result.first_order), pair(result.total))


def proposal(u, tilt):
    return u, tilt * u[0]


@case()
def weighted(change, theta):
    def tilted(u, theta):
        return proposal(u, tilt=change.meant(theta)[0])

    return pair(on_points(variance.estimate_weighted, change.integrand, theta, proposal=tilted))


def without_offset(change):
    """For methods whose noise depends on the origin. An offset that is not finite stays."""
    return change._replace(
        offset=jnp.where(jnp.isfinite(change.offset), 0, change.offset)
    ).integrand


@case(slow64, follows_offset=False)
def shifted_and_rotated(change, theta):
    def of_normals(z, theta):
        return without_offset(change)(jax.nn.sigmoid(z), theta)

    f = variance.mean_shift(of_normals, change.meant(theta) / 2)
    return pair(on_points(jqmc.estimate, variance.rotate(f, [[0.6, 0.8], [-0.8, 0.6]]), theta))


@case(slow64, follows_offset=False)
def rejection_and_roulette(change, theta):
    def term(x, k, theta):
        return without_offset(change)(x, theta) * 0.5**k

    f = variance.acceptance_rejection(
        variance.russian_roulette(term, 0.7),
        lambda x, theta: change.meant(theta)[0] * x[0],
        smoothing=0.1,
    )
    return pair(on_points(jqmc.estimate, f, theta, dim=4))


@case(slow64)
def likelihood_ratio(change, theta):
    def f(u, theta):
        p = change.meant(theta)[0]
        return change.integrand(u, theta), jnp.log(jnp.where(u[0] < p, p, 1 - p))

    baseline = change.output(jnp.asarray(PLACES))
    return pair(on_points(jqmc.estimate, variance.likelihood_ratio(f, baseline=baseline), theta))


@case(slow32, noise=10)
def control_variates(change, theta):
    def control(u, theta):  # the controls' own units change with the parameters'
        return change.parameter_unit * (u**2)[change.parameter_order]

    b = variance.control_coefficients(
        KEY, change.integrand, control, jqmc.iid(2), 4, args=(theta,), replicates=32
    )
    f = variance.control_variates(
        change.integrand, control, change.parameter_unit / 3, coefficient=b
    )
    return pair(on_points(jqmc.estimate, f, theta))


@case(slow32)
def matched(change, theta):
    unit = change.parameter_unit  # the draws' own units change with the parameters'

    def f(x, theta):
        return change.integrand(x / unit, theta)

    moments = {"transform": lambda u: unit * u, "mean": unit / 2, "std": unit / 12**0.5}
    return pair(on_points(variance.estimate_matched, f, theta, **moments))


@case(slow64)
def stratified(change, theta):
    return pair(on_points(variance.estimate_stratified, change.integrand, theta, edges=[0, 0.3, 1]))


@case(slow32, follows_offset=False, noise=4)
def preintegrated(change, theta):
    def threshold(u, theta):  # its own unit changes with the first output's
        return change.unit[0] * (normal(u).sum() - change.meant(theta)[0])

    f = variance.preintegrate(threshold, without_offset(change))
    return pair(on_points(jqmc.estimate, f, theta, dim=1))


@case(slow64, follows_offset=False, noise=4)
def survival(change, theta):
    f = variance.one_step_survival(
        0.0,
        lambda x, u, j, theta: x + normal(u[0]),
        lambda x, j, theta: change.unit[0] * (x + change.meant(theta)[0]),
        lambda x, theta: without_offset(change)(jnp.tanh(x * jnp.array([1, 2])), theta),
        steps=2,
    )
    return pair(on_points(jqmc.estimate, f, theta))


def walk(theta):
    return chains.Chain(0.0, lambda x, u, j: theta[0] * x + u[0], 1, 3)


def payoff(change, theta):
    return lambda x: change.integrand(jnp.stack([x, x**2]) / 2, theta)


@case(slow64)
def chain(change, theta):
    return pair(chains.estimate(KEY, walk(change.meant(theta)), payoff(change, theta), 32))


@case()
def filtered_means(change, theta):
    def log_weight(x, j):
        return -change.meant(theta)[1] * (x - 1) ** 2

    chain, options = walk(change.meant(theta)), {"payoff": payoff(change, theta), "replicates": 4}
    means = chains.particle_filter(KEY, chain, log_weight, 32, **options).means
    return means.value.T, means.stderr.T


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("name", [pytest.param(name, marks=CASES[name][1]) for name in CASES])
def test_law(name, law):
    law(CASES[name][0])
