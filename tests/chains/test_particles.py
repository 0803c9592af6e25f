"""The particle filter, splitting and the Metropolis chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import stats

import jqmc
from jqmc import chains
from jqmc.chains import Chain

KEY = jax.random.key(7)
SEEN = np.random.default_rng(0).normal(size=(12, 2)) * 1.3
MATRIX = np.array([[0.7, 0.2], [-0.1, 0.6]])


def kalman(matrix):
    """The log-likelihood and filtered means of X' = A X + noise, Y = X + noise; X_0 is noise."""
    identity = np.eye(len(matrix))
    mean, covariance, total, means = np.zeros(len(matrix)), identity, 0.0, []
    for y in SEEN[:, : len(matrix)]:
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + identity
        total += stats.multivariate_normal(mean, covariance + identity).logpdf(y)
        gain = covariance @ np.linalg.inv(covariance + identity)
        mean, covariance = mean + gain @ (y - mean), covariance - gain @ covariance
        means.append(mean)
    return total, np.array(means)


def bootstrap_log_likelihood(rng, n):
    x, total = rng.normal(size=(n, 2)), 0.0
    for y in SEEN:
        x = x @ MATRIX.T + rng.normal(size=(n, 2))
        weights = np.exp(-((x - y) ** 2).sum(axis=1) / 2) / (2 * np.pi)
        total += np.log(weights.mean())
        x = np.repeat(x, rng.multinomial(n, weights / weights.sum()), axis=0)
    return total


def run_filter(matrix, n):
    def log_weight(x, j):
        return norm.logpdf(jnp.asarray(SEEN)[j, : len(x)], x).sum()

    def step(x, u, j):
        return matrix @ x + jqmc.dist.normal(u)

    chain = Chain(jqmc.dist.normal, step, len(matrix), len(SEEN))
    return chains.particle_filter(KEY, chain, log_weight, n, replicates=64)


@pytest.mark.x64
@pytest.mark.slow
def test_filter_agrees_with_kalman_and_beats_the_bootstrap_filter():
    exact, means = kalman(MATRIX)
    result, rng = run_filter(MATRIX, 2**10), np.random.default_rng(0)
    assert abs(result.log_likelihood.value - exact) < 4 * result.log_likelihood.stderr
    assert (abs(result.means.value - means) < 5 * result.means.stderr).all()
    bootstrap = [bootstrap_log_likelihood(rng, 2**10) for _ in range(64)]
    assert np.var(bootstrap) / np.var(np.asarray(result.log_likelihood.replicates)) > 15
    assert ((result.effective_size.value > 1) & (result.effective_size.value < 2**10)).all()


@pytest.mark.x64
def test_gradient_of_the_filter_is_the_score():
    def log_likelihoods(a):
        return run_filter(a * np.eye(1), 256).log_likelihood.replicates

    scores = np.asarray(jax.jit(jax.jacfwd(log_likelihoods))(0.7))
    exact = (kalman(np.array([[0.70001]]))[0] - kalman(np.array([[0.69999]]))[0]) / 2e-5
    assert abs(scores.mean() - exact) < 4 * stats.sem(scores) < 0.2 * abs(exact)


@pytest.mark.x32
@pytest.mark.slow
def test_filter_with_weights_of_zero():
    def log_weight(limit, x, j):
        return jnp.where(x < limit, 0, -jnp.inf)

    def run(limit):
        walk = Chain(0.0, lambda x, u, j: x + u[0], 1, 3)
        return chains.particle_filter(KEY, walk, Partial(log_weight, limit), 256)

    result = run(1.0)  # three uniforms lie in the simplex
    assert abs(result.log_likelihood.value - np.log(1 / 6)) < 5 * result.log_likelihood.stderr
    assert (
        abs(result.means.value - np.array([1 / 2, 2 / 3, 3 / 4])) < 5 * result.means.stderr
    ).all()
    assert run(-1.0).log_likelihood.value == -np.inf


def bet(up, x, u, j):
    return x + jnp.where(u[0] < up, 1, -1)


def is_ruined(x):
    return x == 0


@pytest.mark.x64
@pytest.mark.slow
def test_splitting_recovers_the_gamblers_chance_of_one_in_a_billion():
    def run(up):
        gambler = Chain(1, Partial(bet, up), 1, 10_000, stop=is_ruined)
        return chains.splitting(KEY, gambler, abs, 256, levels=np.arange(2, 31), every_level=True)

    result, exact = run(1 / 3), 1 / (2.0 ** np.arange(2, 31) - 1)
    assert (abs(result.value - exact) < 5 * result.stderr).all()
    assert result.stderr[-1] < 0.03 * exact[-1] < 3e-11
    assert (run(0.0).value == 0).all()


@pytest.mark.x32
def test_splitting_keeps_each_chains_own_clock():
    def run(start):
        # Steps 0 to 3 add 0.75 to their uniforms, whose sum passes 3 with the chance 1 / 24.
        chain = Chain(start, lambda x, u, j: x + u[0] + j / 8, 1, 4)
        return chains.splitting(KEY, chain, lambda x: x, 256, levels=jnp.array([1, 2, 3.75]))

    results = jax.jit(jax.vmap(run))(jnp.array([0.0, np.nan]))
    assert abs(results.value[0] - 1 / 24) < 4 * results.stderr[0] < 0.3 / 24
    assert np.isnan(results.value[1])


@pytest.mark.x32
def test_metropolis_reaches_its_target_from_outside_the_support():
    def log_density(state):  # an exponential law, and a normal one around it
        rate, x = state["rate"], state["x"][0]
        return jnp.where(rate > 0, -rate - (x - rate) ** 2 / 2, -jnp.inf)

    def init(u):
        return {"rate": u[0] - 0.05, "x": u[1:]}

    scale = np.array([[1.2, 0], [1.2, 1.5]])
    chain = chains.metropolis(log_density, init, 200, scale=scale, init_dim=2)
    sort = chains.scalar_sort(by=lambda state: state["rate"])

    def moments(state):
        return jnp.stack([state["rate"], state["x"][0] ** 2]) * (state["rate"] > 0)

    result = chains.estimate(KEY, chain, moments, 256, sort=sort)
    assert chain.dim == 3
    assert (abs(result.value - np.array([1, 3])) < 5 * result.stderr).all()


@pytest.mark.x32
def test_metropolis_step():
    chain = chains.metropolis(lambda x: jnp.log(x), np.ones(4, int), 1, scale=0.5, per_chain=True)
    u = stats.norm.cdf([-1, -1, -3]), [0.49, 0.51, 0.5]
    moved = jax.jit(jax.vmap(lambda u: chain.step(jnp.ones(()), u, 0)))(np.transpose(u))
    np.testing.assert_allclose(moved, [0.5, 1, np.nan], rtol=1e-5)


WALK = Chain(1, Partial(bet, 0.5), 1, 3)
STOPPED = Chain(1, Partial(bet, 0.5), 1, 3, stop=is_ruined)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: chains.particle_filter(KEY, STOPPED, max, 4), ValueError, "no stop"),
        (lambda: chains.particle_filter(KEY, WALK, lambda *a: a, 4), ValueError, "one scalar"),
        (
            lambda: chains.particle_filter(KEY, WALK, max, 4, point_set=jqmc.sobol(3)),
            ValueError,
            "dimension 2, got 3",
        ),
        (lambda: chains.splitting(KEY, WALK, abs, 4, levels=[2, 2]), ValueError, "rise"),
        (lambda: chains.splitting(KEY, WALK, abs, 4, levels=[np.nan]), ValueError, "rise"),
        (lambda: chains.splitting(KEY, WALK, abs, 4, levels=3), ValueError, "vector"),
        (lambda: chains.metropolis(abs, abs, 3), TypeError, "init_dim is needed"),
        (lambda: chains.metropolis(abs, np.ones(2), 3, scale=np.ones(3)), ValueError, r"\(2, 2\)"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
