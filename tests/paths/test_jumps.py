import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jqmc
from jqmc.paths import gbm, merton, variance_gamma

TIMES = np.array([0, 0.1, 0.5, 0.6, 1.3, 1.5])
MERTON = {"volatility": 0.2, "intensity": 2.0, "jump_mean": -0.2, "jump_volatility": 0.3}
GAMMA = {"sigma": 0.3, "nu": 0.4, "theta": -0.3}
# Rows of frequencies, one for each step's log return.
FREQUENCIES = np.vstack([3 * np.eye(6)[1:], np.random.default_rng(0).normal(0, 2, (6, 6))])


def slow(*values):
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.x64])


def merton_exponent(w, volatility, intensity, jump_mean, jump_volatility):
    jump = jnp.exp(1j * w * jump_mean - (w * jump_volatility) ** 2 / 2)
    return intensity * (jump - 1) - (w * volatility) ** 2 / 2


def gamma_exponent(w, sigma, nu, theta):
    return -jnp.log(1 - 1j * w * theta * nu + (w * sigma) ** 2 * nu / 2) / nu


def waves(path):
    angles = FREQUENCIES @ jnp.diff(jnp.log(path), prepend=0)
    return jnp.append(jnp.stack([jnp.cos(angles), jnp.sin(angles)]), path[-1])


def mean_waves(exponent, law, times=TIMES):
    """By the Lévy-Khintchine formula, with the drift that makes the mean grow at the rate 0.1."""
    rates = exponent(FREQUENCIES, **law) + 1j * FREQUENCIES * (0.1 - exponent(-1j, **law))
    values = jnp.exp(rates @ jnp.diff(times, prepend=0))
    return jnp.append(jnp.stack([values.real, values.imag]), jnp.exp(0.1 * times[-1]))


def assert_slopes(f, exact, dim, cases, largest_error):
    """The mean Jacobian of f(z, x) in the vector x is that of exact(x)."""
    u = np.concatenate([stats.qmc.Sobol(dim, seed=i).random(512) for i in range(16)])
    slopes, truth = jax.jit(jax.vmap(jax.jacfwd(f, 1), (0, None))), jax.jit(jax.jacfwd(exact))
    for x in np.array(cases):
        means = np.float64(slopes(special.ndtri(u.clip(1e-9)), x))
        means = means.reshape(16, 512, *means.shape[1:]).mean(1)
        np.testing.assert_array_less(abs(means.mean(0) - truth(x)), 5 * stats.sem(means) + 1e-5)
        np.testing.assert_array_less(stats.sem(means), largest_error)


@pytest.mark.parametrize(
    ("process", "exponent", "law", "method"),
    [
        pytest.param(merton, merton_exponent, MERTON, "bridge", marks=pytest.mark.x32),
        slow(merton, merton_exponent, MERTON, "pca"),
        slow(merton, merton_exponent, MERTON, "sequential"),
        slow(variance_gamma, gamma_exponent, GAMMA, "bridge"),
        slow(variance_gamma, gamma_exponent, GAMMA, "pca"),
        slow(variance_gamma, gamma_exponent, GAMMA, "sequential"),
    ],
)
def test_the_steps_have_the_exact_joint_law(process, exponent, law, method):
    u = stats.qmc.Sobol(12, seed=0).random(2**14)
    path = jax.jit(lambda z: process(z, TIMES, s0=1, drift=0.1, method=method, **law))
    z = special.ndtri(u).astype(np.float32)
    paths = path(z)
    values = np.array(jax.jit(jax.vmap(waves))(paths))
    exact = jax.jit(lambda: mean_waves(exponent, law))()
    # Three errors of plain Monte Carlo, which these points beat.
    np.testing.assert_array_less(abs(values.mean(0) - exact), 3 * values.std(0) / 2**7)
    np.testing.assert_allclose(paths[:, 0], 1, atol=1e-6)
    if method == "bridge":
        z[:, 2:] = z[::-1, 2:]
        np.testing.assert_allclose(path(z)[:, -1], paths[:, -1], rtol=1e-5)


def test_counts_are_the_poisson_and_binomial_quantiles():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(400, 4)).astype(np.float32).astype(float)
    means, firsts = 10 ** rng.uniform(-2, 4, 400), special.expit(rng.normal(0, 3, 400))

    @jax.jit
    @jax.vmap
    def counts(z, mean, first):
        times, size = jnp.stack([first, 1]), 2.0**-8
        law = {"volatility": 0, "intensity": mean, "jump_mean": size, "jump_volatility": 0}
        return jnp.log(merton(z, times, s0=1, drift=mean * np.expm1(size), **law)) / size

    early, total = np.round(counts(z, means, firsts)).T
    np.testing.assert_array_equal(total, stats.poisson.ppf(special.ndtr(z[:, 0]), means))
    np.testing.assert_array_equal(early, stats.binom.ppf(special.ndtr(z[:, 2]), total, firsts))


@pytest.mark.x32
def test_merton_without_jumps_is_gbm_and_bad_traced_input_is_nan():
    z = np.random.default_rng(2).normal(size=12)
    bad = [("volatility", -1), ("intensity", -1), ("intensity", 1e7), ("jump_volatility", -1)]
    laws = [MERTON | {name: x} for name, x in [("intensity", 0), ("intensity", np.nan), *bad]]
    paths = jax.jit(jax.vmap(lambda law: merton(z, TIMES, s0=1, drift=0.1, **law)))(
        jax.tree.map(lambda *values: np.array(values, float), *laws)
    )
    plain = jax.jit(lambda: gbm(z[1::2], TIMES, s0=1, drift=0.1, volatility=0.2))()
    np.testing.assert_allclose(paths[0], plain, rtol=1e-5)
    assert np.isnan(paths[1:]).all()


@pytest.mark.slow
@pytest.mark.x64
def test_weighted_paths_have_unbiased_derivatives():
    def named(x):
        return dict(zip(MERTON, x[:4], strict=True)), jnp.asarray(TIMES).at[2].set(x[4])

    def weighted(z, x):
        law, times = named(x)
        path, weight = merton(z, times, s0=1, drift=0.1, weighted=True, **law)
        return weight * waves(path)

    cases = [[*(MERTON | {"intensity": x}).values(), 0.5] for x in (2, 0, 1e-4)]
    cases.append([0, *cases[0][1:]])  # no diffusion
    assert_slopes(weighted, lambda x: mean_waves(merton_exponent, *named(x)), 12, cases, 0.1)


@pytest.mark.x32
def test_second_derivative_in_the_intensity_at_zero():
    def square(intensity, z):
        law = MERTON | {"intensity": intensity, "volatility": 0, "jump_volatility": 0}
        drift = intensity * np.expm1(-0.2)
        path, weight = merton(z, [1.0], s0=1, drift=drift, weighted=True, **law)
        return weight * (jnp.log(path[0]) / 0.2) ** 2  # of the count: its mean is λ + λ²

    z = special.ndtri((np.arange(4096) + 0.5) / 4096)[:, None] * np.ones(2)
    both = jax.value_and_grad(jax.grad(lambda x: jax.vmap(square, (None, 0))(x, z).mean()))
    np.testing.assert_allclose(jax.jit(both)(0.0), [1, 2], rtol=0.01)


@pytest.mark.x32
def test_a_plain_path_warns_of_the_derivatives_that_it_lacks():
    def last(changes):
        given = {"times": TIMES, "s0": 1.0, "drift": 0.0} | MERTON | changes
        return merton(np.ones(12), **given)[-1]

    for wrong in [{"intensity": 1.0}, {"times": TIMES}]:
        with pytest.warns(jqmc.GradientWarning, match="weighted=True"):
            jax.eval_shape(jax.grad(last), wrong)
    jax.eval_shape(jax.grad(last), {"s0": 1.0, "volatility": 0.1, "jump_mean": 0.1})


@pytest.mark.slow
@pytest.mark.x32
def test_the_gamma_bridge_with_tiny_shapes():
    times = np.arange(1, 31) / 1000  # for nu = 2, nearly all the steps' clocks underflow

    def moments(z, x):
        path = variance_gamma(z, times, s0=1, drift=0, **dict(zip(GAMMA, x, strict=True)))
        return jnp.cos(20 * jnp.log(path[np.array([10, 29])]))

    def exact(x):
        rate = gamma_exponent(20, *x) - 20j * gamma_exponent(-1j, *x)
        return jnp.exp(rate * times[[10, 29]]).real

    assert_slopes(moments, exact, 60, [[0.3, 2, -0.3]], 0.05)


@pytest.mark.slow
@pytest.mark.x64
def test_bad_traced_input_spoils_a_variance_gamma_path():
    laws = np.array([[0.3, 0.4, 0], [0, 0.4, 1], [-1, 0.4, 0], [0.3, 0, 0], [0, 1, 1], [2, 1, 0]])

    def path(sigma, nu, theta):
        return variance_gamma(np.ones(2), [1], s0=1, drift=0, sigma=sigma, nu=nu, theta=theta)

    paths = jax.jit(jax.vmap(path))(*laws.T)
    assert np.isfinite(paths[:2]).all()
    assert np.isnan(paths[2:]).all()


@pytest.mark.x32
@pytest.mark.parametrize(
    ("process", "changes", "message"),
    [
        (merton, {"z": np.ones(6)}, "point set of dimension 12"),
        (merton, {"intensity": -1}, "intensity must be finite and not negative"),
        (merton, {"intensity": 1e6}, "at most 1e"),
        (merton, {"volatility": np.ones(6)}, "volatility must be a scalar"),
        (merton, {"method": "gamma"}, "method must be one of"),
        (variance_gamma, {"nu": 0}, "nu must be finite and positive"),
        (variance_gamma, {"theta": 2.5}, "has no mean unless"),
    ],
)
def test_bad_input_is_refused(process, changes, message):
    given = {"z": np.ones(12), "times": TIMES, "s0": 1, "drift": 0}
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(
            lambda: process(**given | (MERTON if process is merton else GAMMA) | changes)
        )


@pytest.mark.x64
@pytest.mark.parametrize("method", ["bridge", "pca", "sequential"])
def test_paths_take_the_dtype_of_z_under_strict_promotion(method):
    def paths(z, times, x):
        common = {"s0": x, "drift": 0, "method": method}
        return [
            *merton(z, times, **common, **MERTON | {"intensity": x}, weighted=True),
            variance_gamma(z, TIMES, **common, **GAMMA | {"nu": x}),
        ]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        results = jax.eval_shape(paths, np.zeros((2, 12), np.float32), TIMES, np.float64(1))
    assert [x.shape for x in results] == [(2, 6), (2,), (2, 6)]
    assert {x.dtype for x in results} == {np.dtype(np.float32)}
