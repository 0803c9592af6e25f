import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import jqmc
from jqmc.dist import normal
from jqmc.variance import one_step_survival, preintegrate

KEY = jax.random.key(0)
NOTHING = np.zeros(0)
RATE, SIGMA, STRIKE = 0.05, 0.3, 105.0


def d2(spot):
    return (np.log(spot / STRIKE) + RATE - SIGMA**2 / 2) / SIGMA


def above_strike(u, spot):
    w = normal(u).sum() / len(u) ** 0.5
    return spot * jnp.exp(RATE - SIGMA**2 / 2 + SIGMA * w) - STRIKE


@pytest.mark.x64
@pytest.mark.slow
def test_delta_and_gamma_of_a_european_digital_match_the_closed_form():
    f = preintegrate(above_strike, axis=1)

    def price(spot):
        return jqmc.estimate(KEY, f, jqmc.sobol(1), 512, args=(spot,)).replicates

    def delta(spot):  # in reverse mode, through a scan
        slopes = jax.jacrev(lambda s: jax.lax.map(price, s[None])[0])(spot)
        return slopes, slopes

    gamma, slopes = jax.jit(jax.jacfwd(delta, has_aux=True))(100.0)
    exact_delta = stats.norm.pdf(d2(100)) / (100 * SIGMA)
    exact_gamma = -exact_delta * (d2(100) + SIGMA) / (100 * SIGMA)
    for replicates, exact in ((slopes, exact_delta), (gamma, exact_gamma)):
        error = np.std(replicates, ddof=1) / 4
        assert abs(np.mean(replicates) - exact) < 4 * error < 0.01 * abs(exact)


@pytest.mark.x64
def test_the_digital_asian_has_a_vrf_above_a_million():
    def threshold(u):
        times = np.arange(1, 13) / 12
        path = jqmc.paths.gbm(normal(u), times, s0=100, drift=0.05, volatility=0.5, method="pca")
        return path.mean() - 100

    result = jqmc.estimate(KEY, preintegrate(threshold), jqmc.sobol(11), 2**14)
    chance, error = float(result.value), float(result.stderr)
    assert abs(chance * np.exp(-0.05) - 0.441981) < 4 * error + 5e-7
    assert chance * (1 - chance) / (16 * 2**14 * error**2) > 1e6


@pytest.mark.x64
def test_a_payoff_gives_the_black_scholes_call_with_delta_and_gamma():
    f = preintegrate(above_strike, lambda u, s: {"call": above_strike(u, s), "ones": jnp.ones(2)})

    def greeks(spot):
        delta, gamma = jax.value_and_grad(jax.grad(lambda s: f(NOTHING, s)["call"]))(spot)
        return f(NOTHING, spot), delta, gamma

    spot = np.array([40.0, 100.0, 250.0, 1e4])
    value, delta, gamma = jax.jit(jax.vmap(greeks))(spot)
    cdf, growth, d1 = stats.norm.cdf, np.exp(RATE), d2(spot) + SIGMA
    tolerance = 1e-9
    call = spot * growth * cdf(d1) - STRIKE * cdf(d2(spot))
    np.testing.assert_allclose(value["call"] / spot, call / spot, atol=tolerance)
    np.testing.assert_allclose(value["ones"][:, 0], cdf(d2(spot)), atol=tolerance)
    np.testing.assert_allclose(delta, growth * cdf(d1), atol=tolerance)
    np.testing.assert_allclose(gamma * spot, growth * stats.norm.pdf(d1) / SIGMA, atol=tolerance)


def test_roots_in_either_direction_in_the_tails_and_out_of_reach():
    @jax.jit
    @chex.assert_max_traces(1)
    def chances(roots, signs):
        def chance(root, sign):
            return preintegrate(lambda u: sign * jnp.expm1(normal(u[0]) - root))(NOTHING)

        return jax.vmap(jax.value_and_grad(chance))(roots, signs)

    far = 7.0 if jax.config.jax_enable_x64 else 4.5
    roots = np.array([-30, -far, -1, 0, 0.3, far, 30])
    for sign in (1.0, -1.0):
        value, slope = chances(roots, np.full(7, sign))
        np.testing.assert_allclose(value, stats.norm.sf(sign * roots), rtol=1e-4, atol=1e-30)
        np.testing.assert_allclose(slope, -sign * stats.norm.pdf(roots), rtol=1e-4, atol=1e-30)


@pytest.mark.x32
def test_thresholds_that_defeat_newton_and_those_that_break_the_contract():
    def threshold(u, case):
        x = u[0] - 0.9
        hard = [jnp.arctan(1e4 * x), jnp.cbrt(x), jnp.maximum(x, 0), jnp.sign(x)]
        return jnp.stack([*hard, x * 0, 0.1 - (u[0] - 0.5) ** 2, x * jnp.nan])[case]

    values = jax.jit(jax.vmap(preintegrate(threshold), (None, 0)))(NOTHING, np.arange(7))
    np.testing.assert_allclose(values, [0.1] * 4 + [0, np.nan, np.nan], atol=1e-5)


@pytest.mark.x32
def test_several_thresholds_make_a_corridor():
    def chance(ends):
        return preintegrate(lambda u: jnp.stack([u[0] - ends[0], ends[1] - u[0]]))(NOTHING)

    ends = np.array([[0.2, 0.7], [0.6, 2.0], [0.7, 0.2]])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(chance)))(ends)
    np.testing.assert_allclose(value, [0.5, 0.4, 0], atol=1e-6)
    np.testing.assert_allclose(slope, [[-1, 1], [-1, 0], [0, 0]], atol=1e-5)


def walk_by_quadrature(start, low, high, steps):
    """E[exp(X / 2); a normal random walk stays between low and high]."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    x, weights = low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2
    kernel = stats.norm.pdf(x[:, None] - x) * weights
    later = np.linalg.matrix_power(kernel, steps - 1) @ np.exp(x / 2)
    return (stats.norm.pdf(x - start) * weights) @ later


@pytest.mark.x64
def test_survival_between_two_barriers_has_the_right_value_and_two_derivatives():
    f = one_step_survival(
        lambda shift: shift,
        lambda x, u, j, shift: x + normal(u[0]),
        lambda x, j, shift: jnp.stack([x + 1, 2 + shift - x]),
        lambda x, shift: jnp.exp(x / 2),
        steps=4,
    )

    def with_derivatives(u):
        def both(shift):
            return jnp.stack(jax.value_and_grad(f, 1)(u, shift))

        pair, slopes = jax.jvp(both, (0.0,), (1.0,))
        return jnp.append(pair, slopes[1])

    result = jqmc.estimate(KEY, with_derivatives, jqmc.sobol(4), 256)
    down, level, up = (walk_by_quadrature(h, -1, 2 + h, 4) for h in (-1e-3, 0, 1e-3))
    exact = np.array([level, (up - down) / 2e-3, (up - 2 * level + down) / 1e-6])
    assert np.all(abs(result.value - exact) < 4.5 * result.stderr)
    assert np.all(result.stderr < 1e-3)


@pytest.mark.x32
def test_survival_with_two_uniforms_a_step_an_open_date_and_certain_death():
    def chance(level):
        f = one_step_survival(
            0,
            lambda x, u, j: x + normal(u).sum(),
            lambda x, j: jnp.where(j == 1, x - level, jnp.inf),
            steps=2,
            axis=1,
        )
        return f(jnp.array([0.5, 0.5, ndtr(1.0), 0.3]))

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(chance)))(np.array([2.0, 50.0]))
    np.testing.assert_allclose(value, [stats.norm.sf(1), 0], atol=1e-6)
    np.testing.assert_allclose(slope, [-stats.norm.pdf(1), 0], atol=1e-6)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: preintegrate(0.5), TypeError, "threshold must be a function"),
        (lambda: preintegrate(jnp.sum, 1.0), TypeError, "payoff must be a function"),
        (lambda: preintegrate(jnp.sum, nodes=0), ValueError, "nodes"),
        (lambda: preintegrate(jnp.sum, axis=4), ValueError, "axis=4"),
        (lambda: preintegrate(lambda u: u[0] > 0.5), TypeError, "margin a - b"),
        (lambda: one_step_survival(0.0, max, max, steps=2), ValueError, "steps=2"),
        (lambda: one_step_survival(0.0, max, max, steps=3, axis=1), ValueError, "axis=1"),
    ],
)
def test_bad_input(make, error, words):
    with pytest.raises(error, match=words):
        jax.eval_shape(lambda u: make()(u), np.full(3, 0.5))


@pytest.mark.x32
def test_a_tangent_may_be_a_python_number():
    f = preintegrate(lambda u, a: a - u[0])
    slope = jax.jit(lambda a: jax.jvp(lambda a: f(jnp.zeros(0), a), (a,), (1.0,))[1])(0.3)
    np.testing.assert_allclose(slope, 1, rtol=1e-4)
