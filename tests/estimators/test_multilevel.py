import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc

KEY = jax.random.key(0)


def euler_end(z):
    """Euler's scheme for dX = X dt + X dW / 2 from 1, given the steps' normals. E[X(1)] = e."""
    return (1 + 1 / len(z) + z / (2 * np.sqrt(len(z)))).prod()


def correction(u):
    z = jqmc.dist.normal(u)
    coarse = euler_end(z.reshape(-1, 4).sum(axis=1) / 2) if len(z) > 1 else 0
    return euler_end(z) - coarse


def cost_of_one_level(steps, half_width):
    """Monte Carlo's, from the exact variance of the scheme."""
    growth = (1 + 1 / steps) ** 2
    variance = (growth + 1 / (4 * steps)) ** steps - growth**steps
    return steps * variance * (1.96 / half_width) ** 2


@pytest.mark.x64
@pytest.mark.slow
def test_levels_cost_less_than_one_fine_euler_scheme():
    steps, atol = 4 ** np.arange(5), 0.012
    ps = [jqmc.iid(int(count)) for count in steps]
    result = jqmc.estimate_multilevel(KEY, [correction] * 5, ps, atol=atol, decay=4, initial_n=32)
    assert result.converged and abs(result.value - np.e) < atol
    assert abs(result.value - (1 + 1 / 256) ** 256) < 4 * result.stderr
    np.testing.assert_allclose(result.bias, np.e - (1 + 1 / 256) ** 256, rtol=0.5)
    assert result.cost == 16 * result.n @ steps
    assert np.all(np.diff(result.n) <= 0)
    assert result.cost < cost_of_one_level(256, atol - result.bias) / 8

    coarse = jqmc.estimate_multilevel(KEY, [correction] * 5, ps, atol=0.3, decay=4, initial_n=32)
    assert coarse.converged and coarse.n.tolist()[3:] == [0, 0]
    beyond = jqmc.estimate_multilevel(KEY, [correction] * 5, ps, atol=1e-3, decay=4, initial_n=32)
    assert not beyond.converged and beyond.bias > 1e-3


@pytest.mark.x32
@pytest.mark.slow
def test_multilevel_rqmc_costs_less_than_multilevel_monte_carlo():
    steps, atol = [1, 4, 16], 2e-3
    result = jqmc.estimate_multilevel(
        KEY, [correction] * 3, list(map(jqmc.sobol, steps)), atol=atol, decay=None
    )
    assert result.converged and result.bias == 0
    assert abs(result.value - (17 / 16) ** 16) < atol
    # Monte Carlo would pay more than this for the coarsest level and its first correction.
    z = np.random.default_rng(0).normal(size=(10000, 4))
    first = (1.25 + z / 4).prod(axis=1) - (2 + z.sum(axis=1) / 4)
    assert result.cost < (1.96 * (0.5 + 2 * first.std()) / atol) ** 2 / 3


@pytest.mark.x64
def test_gradient_and_pytree_output():
    def power(k, u, a):
        return {"y": jnp.stack([a * u[0] ** k, 1.0])}

    def value(a):
        f, ps = [functools.partial(power, k) for k in (1, 2)], [jqmc.iid(1)] * 2
        result = jqmc.estimate_multilevel(KEY, f, ps, rtol=0.01, decay=None, args=(a,), initial_n=8)
        return result.value["y"][0], result

    slope, result = jax.jit(jax.grad(value, has_aux=True))(2.0)
    np.testing.assert_allclose(result.corrections["y"], [[1, 1], [2 / 3, 1]], atol=0.03)
    np.testing.assert_allclose(slope, result.value["y"][0] / 2, rtol=1e-12)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ps": [jqmc.iid(1)]}, "ps must have an item for each of the 2 levels"),
        ({"costs": [1]}, "costs must have an item"),
        ({"costs": [1, 0]}, "costs must lie in"),
        ({"initial_n": [4]}, "initial_n must have an item"),
        ({"decay": 1}, "decay must lie in"),
        ({"f": [jnp.sum]}, "at least two levels"),
        ({"f": [jnp.sum, jnp.sin]}, "same shapes"),
        ({"f": jnp.sum}, "must be lists"),
    ],
)
def test_bad_input(options, message):
    defaults = {"f": [jnp.sum] * 2, "ps": [jqmc.iid(1)] * 2, "atol": 0.1}
    with pytest.raises((ValueError, TypeError), match=message):
        jqmc.estimate_multilevel(KEY, **{**defaults, **options})


LEVELS = [lambda u, means, k=k: means[k] + 1e-4 * (u[0] - 0.5) for k in range(4)]


def with_corrections(corrections, atol, **options):
    """A run whose corrections have these means, and almost no noise."""
    ps, args = [jqmc.iid(1)] * 4, (jnp.array(corrections),)
    return jqmc.estimate_multilevel(KEY, LEVELS, ps, atol=atol, args=args, initial_n=8, **options)


@pytest.mark.x64
def test_the_bias_follows_the_corrections():
    slow = with_corrections([1, 0.1, 0.08, 0.064], 0.15)
    assert not slow.converged
    np.testing.assert_allclose(slow.bias, 0.064 * 0.8 / 0.2, rtol=0.01)
    growing = with_corrections([1, 0.01, 0.02, 0.04], 0.5)
    assert not growing.converged
    assert not with_corrections([1, 0.1, 0.02, 0.019], 0.02).converged  # the last pair counts too
    fast = with_corrections([1, 0.1, 0.01, 0.001], 0.15)  # a fit is believed up to 2
    assert fast.converged and fast.n[3] == 0
    np.testing.assert_allclose(fast.bias, 0.05, rtol=0.01)


@pytest.mark.x32
def test_a_given_decay_yields_to_the_corrections():
    contradicted = with_corrections([1, 0.1, 0.08, 0.064], 0.15, decay=2)
    assert not contradicted.converged
    # The second correction is zero by accident, and the first shows that more is to come.
    accident = with_corrections([1, 0.4, 0, 0.1], 0.15, decay=2)
    assert accident.n[3] > 0


@pytest.mark.x32
@pytest.mark.slow
def test_a_correction_that_may_jump_but_was_never_seen_to_gets_more_points():
    f = [lambda u: 100.0 * (u[0] < 0.5), lambda u: 100.0 * (jnp.abs(u[0] - 0.3) < 2e-4)]
    result = jqmc.estimate_multilevel(
        KEY, f, [jqmc.sobol(1)] * 2, atol=0.01, decay=None, initial_n=2
    )
    assert result.converged and abs(result.value - 50.04) < 0.01
