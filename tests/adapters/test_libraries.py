"""Simulators written with other libraries, against plain Monte Carlo on the same code."""

import diffrax
import distrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from flax import nnx
from jax import random
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Trace_ELBO

import jqmc
from tests.adapters.keyed_programs import quick_jit

pytestmark = [pytest.mark.slow, pytest.mark.x32]
KEY, N = random.key(0), 512


def compare(simulate, *args):
    """The integrand, and the variance reduction of each output, whose mean must be right."""
    f = jqmc.from_random(simulate, *args)
    result = quick_jit(lambda key: jqmc.estimate(key, f, jqmc.sobol(f.dim), N, args=args))(KEY)
    keys = random.split(random.key(1), 16 * N)
    plain = np.asarray(quick_jit(jax.vmap(lambda key: simulate(key, *args)))(keys))
    variance = plain.var(0) / len(keys)
    assert np.all(np.abs(result.value - plain.mean(0)) < 4.5 * np.sqrt(variance + result.stderr**2))
    return f, variance / result.stderr**2


def sensitivities(f, params):
    return quick_jit(lambda k: jqmc.sensitivities(k, f, jqmc.sobol(f.dim), N, params=params))(KEY)


def test_a_numpyro_model():
    def model():
        scale = numpyro.sample("scale", nd.LogNormal(0.0, 0.3))
        rate = numpyro.sample("rate", nd.Gamma(3.0, 2.0))
        with numpyro.plate("groups", 3):
            x = numpyro.sample("x", nd.Normal(1.0, scale))

        def step(level, _):
            return numpyro.sample("level", nd.Normal(level, 1.0)), None

        return jnp.stack([(x**2).sum(), scan(step, x[0], None, length=4)[0] ** 2, rate * scale])

    f, gain = compare(lambda key: handlers.seed(model, key)())
    assert f.dim == 1 + 3 + 4 + 3
    assert gain[0] > 10


def test_the_gradient_of_a_numpyro_elbo():
    def model():
        numpyro.sample("y", nd.Normal(numpyro.sample("x", nd.Normal()), 1.0), obs=2.0)

    def guide():
        numpyro.sample("x", nd.Normal(numpyro.param("loc", 0.0), 1.0))

    f = jqmc.from_random(lambda key, p: Trace_ELBO().loss(key, p, model, guide), {"loc": 0.5})
    _, slope = sensitivities(f, {"loc": 0.5})
    assert f.dim == 1
    assert abs(slope.value["loc"] + 1) < 4 * slope.stderr["loc"] < 0.01  # 2 loc - 2


def test_distrax():
    def simulate(key, normal):
        keys = random.split(key, 4)
        mixture = distrax.MixtureSameFamily(
            distrax.Categorical(probs=jnp.array([0.3, 0.7])), normal
        )
        squashed = distrax.Transformed(normal, distrax.Tanh())
        others = mixture, distrax.Beta(2.0, 3.0), distrax.Bernoulli(probs=0.3)
        draws = [each.sample(seed=k) for each, k in zip(others, keys[1:], strict=True)]
        return jnp.stack([squashed.sample(seed=keys[0]).sum(), *draws])

    _, gain = compare(simulate, distrax.Normal(jnp.array([0.0, 2.0]), jnp.ones(2)))
    assert gain[0] > 100


def test_equinox():
    layers = [eqx.nn.Linear(2, 4, key=KEY), eqx.nn.Dropout(0.5), eqx.nn.Lambda(jnp.tanh)]
    f, gain = compare(lambda key, net: net(jnp.ones(2), key=key).sum(), eqx.nn.Sequential(layers))
    assert f.dim == 4
    assert gain > 100


def test_flax_linen():
    class Net(nn.Module):
        @nn.compact
        def __call__(self, x):
            x = nn.Dropout(0.3, deterministic=False)(nn.Dense(3)(x))
            return jnp.tanh(x + random.normal(self.make_rng("noise"))).sum()

    def simulate(key, variables):
        streams = dict(zip(("dropout", "noise"), random.split(key), strict=True))
        return Net().apply(variables, jnp.ones(2), rngs=streams)

    f, gain = compare(simulate, Net().init(KEY, jnp.ones(2)))
    assert f.dim == 4
    assert gain > 10


def test_flax_nnx():
    def simulate(key, layers):
        rngs, (linear, dropout) = nnx.Rngs(key), layers
        return jnp.tanh(dropout(linear(jnp.ones(2)), rngs=rngs) + rngs.normal(())).sum()

    f, gain = compare(simulate, (nnx.Linear(2, 3, rngs=nnx.Rngs(0)), nnx.Dropout(0.3)))
    assert f.dim == 4
    assert gain > 10


def test_a_diffrax_sde_and_its_gradient():
    def simulate(key, sigma):
        path = diffrax.VirtualBrownianTree(0.0, 1.0, 0.1, (), key)
        drift = diffrax.ODETerm(lambda t, y, _: -y)
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, y, _: sigma, path))
        solution = diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 0.25, 0.0, max_steps=4)
        return jnp.stack([solution.ys[0] ** 2, solution.ys[0] * path.evaluate(0.0, 1.0)])

    f = jqmc.from_random(simulate, 1.0)
    value, slope = sensitivities(f, 1.0)
    weights = 0.75 ** np.arange(4)  # of Euler's increments; the second moment needs one path
    exact = np.array([(weights**2).sum(), weights.sum()]) / 4
    assert np.all(np.abs(value.value - exact) < 4.5 * value.stderr)
    assert np.all(np.abs(slope.value - exact * [2, 1]) < 4.5 * slope.stderr)
