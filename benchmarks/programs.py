"""Simulations written as their users would write them, with no thought for jqmc's engine.

Each `Program` is an integrand `f(u, params)`, the sizes to run it at, and a `transform` of the
function from `params` to the mean: the identity for a value, or a derivative.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc.dist import exponential, normal


class Program(NamedTuple):
    f: Callable[..., Any]
    dim: int
    params: Any
    replicates: int
    n: int
    transform: Callable[..., Any] = lambda mean: mean


def random_array(seed, *shape, scale=1.0):
    return jnp.asarray(scale * np.random.default_rng(seed).normal(size=shape), float)


def stochastic_volatility(u, p):
    dt = 1 / 128

    def step(state, z):
        log_price, variance = state
        v = jnp.maximum(variance, 1e-8)
        shock = p["rho"] * z[0] + jnp.sqrt(1 - p["rho"] ** 2) * z[1]
        log_price += -v * dt / 2 + jnp.sqrt(v * dt) * z[0]
        variance += p["kappa"] * (0.04 - v) * dt + p["xi"] * jnp.sqrt(v * dt) * shock
        return (log_price, variance), None

    (log_price, _), _ = lax.scan(step, (0.0, 0.04), normal(u).reshape(128, 2))
    return jnp.maximum(100 * jnp.exp(log_price) - 100, 0)


def log_path(u, sigma):
    dt = 1 / len(u)
    return jnp.cumsum((0.05 - sigma**2 / 2) * dt + sigma * dt**0.5 * normal(u))


def asian(u, sigma):
    return jnp.maximum(100 * jnp.exp(log_path(u, sigma)).mean() - 100, 0)


def lookback(u, sigma):
    prices = 100 * jnp.exp(log_path(u, sigma))
    return prices.max() - prices[-1]


def strikes(u, sigma):
    price = 100 * jnp.exp((-(sigma**2) / 98 + sigma / 7 * normal(u)).sum())
    return jnp.maximum(price - jnp.linspace(50, 150, 200), 0)


def credit_loss(u, p):
    z = normal(u)
    defaults = jax.nn.sigmoid(p["loadings"] @ z - 3)
    return jnp.maximum(defaults @ p["exposures"] - 10, 0)


def queue(u, p):
    def customer(wait, u):
        wait = jnp.maximum(wait + exponential(u[0]) / p[0] - exponential(u[1]) / p[1], 0)
        return wait, wait

    return lax.scan(customer, 0.0, u.reshape(100, 2))[1].mean()


def epidemic(u, p):
    def day(state, z):
        s, i, _ = state
        infections = p["beta"] * s * i * jnp.exp(0.3 * z)
        recoveries = p["gamma"] * i
        return state + jnp.array([-infections, infections - recoveries, recoveries]), i

    final, infected = lax.scan(day, jnp.array([0.99, 0.01, 0.0]), normal(u))
    return {"peak": infected.max(), "attack": final[2], "curve": infected}


def predator_and_prey(u, p):
    a, b, c, d = p * jnp.exp(0.1 * normal(u))

    def slope(y):
        return jnp.stack([a * y[0] - b * y[0] * y[1], d * y[0] * y[1] - c * y[1]])

    def runge_kutta(_, y, h=0.1):
        k1 = slope(y)
        k2 = slope(y + h / 2 * k1)
        k3 = slope(y + h / 2 * k2)
        return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3))

    return lax.fori_loop(0, 50, runge_kutta, jnp.ones(2))


def mixed_logit(u, p):
    tastes = p["mean"] + p["spread"] * normal(u)
    return jax.nn.softmax(random_array(1, 20, 8) @ tastes)


def elbo(u, p):
    x, y = random_array(2, 500, 32), jnp.sign(random_array(3, 500))
    w = p["mean"] + jnp.exp(p["log_scale"]) * normal(u)
    return -jax.nn.softplus(-y * (x @ w)).sum() - (w**2).sum() / 2 + p["log_scale"].sum()


def best_of_a_batch(u, p):
    factor = jnp.linalg.cholesky(jnp.exp(-((p[:, None] - p[None]) ** 2).sum(-1)) + jnp.eye(16) / 9)
    return jax.nn.relu(jnp.sin(p).sum(-1) + factor @ normal(u) - 1).max()


def network(layers, x):
    for w, b in layers[:-1]:
        x = jax.nn.relu(w @ x + b)
    return layers[-1][0] @ x + layers[-1][1]


def make_layers(*sizes):
    return [
        (random_array(k, outputs, inputs, scale=inputs**-0.5), jnp.zeros(outputs))
        for k, (inputs, outputs) in enumerate(itertools.pairwise(sizes))
    ]


def generator_loss(u, layers):
    return ((network(layers, normal(u)) - 1) ** 2).sum()


def decoder_loss(u, params):
    layers, code, image = params
    return ((network(layers, code + 0.1 * normal(u)) - image) ** 2).sum()


def gradient_of_a_minibatch(mean):
    codes, images = random_array(4, 64, 16), random_array(5, 64, 128)

    def loss(layers):
        return jax.vmap(lambda code, image: mean((layers, code, image)))(codes, images).mean()

    return jax.value_and_grad(loss)


def gradient_of(function):
    return lambda mean: jax.value_and_grad(lambda params: function(mean(params)))


def make_programs():
    gradient = jax.value_and_grad
    heston = {"rho": -0.7, "kappa": 2.0, "xi": 0.3}
    book = {"loadings": random_array(0, 250, 10, scale=0.3), "exposures": jnp.ones(250)}
    tastes = {"mean": random_array(6, 8), "spread": jnp.ones(8)}
    guide = {"mean": jnp.zeros(32), "log_scale": jnp.full(32, -2.0)}
    rates, sir = jnp.array([1.1, 0.4, 0.4, 0.1]), {"beta": 0.3, "gamma": 0.1}
    vols64, vols49 = jnp.full(64, 0.3), jnp.full(49, 0.3)
    return {
        "stochastic volatility": Program(stochastic_volatility, 256, heston, 8, 2**13),
        "its gradient in 3": Program(stochastic_volatility, 256, heston, 8, 2**12, gradient),
        "Asian by cumsum": Program(asian, 64, vols64, 8, 2**14),
        "its gradient in 64": Program(asian, 64, vols64, 8, 2**14, gradient),
        "lookback, with vega": Program(lookback, 100, 0.3, 8, 2**13, gradient),
        "200 strikes": Program(strikes, 49, vols49, 8, 2**12),
        "their Jacobian in 49": Program(strikes, 49, vols49, 4, 2**12, jax.jacfwd),
        "credit portfolio": Program(credit_loss, 10, book, 8, 2**13),
        "queue": Program(queue, 200, jnp.array([1.0, 0.8]), 8, 2**12),
        "epidemic": Program(epidemic, 100, sir, 8, 2**12),
        "ODE with random rates": Program(predator_and_prey, 4, rates, 8, 2**12),
        "its gradient in 4": Program(predator_and_prey, 4, rates, 4, 2**12, gradient_of(jnp.sum)),
        "mixed logit": Program(mixed_logit, 8, tastes, 16, 2**12),
        "its likelihood's gradient": Program(
            mixed_logit, 8, tastes, 16, 2**12, gradient_of(lambda p: jnp.log(p).sum())
        ),
        "ELBO gradient": Program(elbo, 32, guide, 1, 64, gradient),
        "acquisition gradient": Program(
            best_of_a_batch, 16, random_array(7, 16, 3), 1, 512, gradient
        ),
        "network gradient": Program(
            generator_loss, 8, make_layers(8, 64, 64, 4), 4, 2**12, gradient
        ),
        "minibatch gradient": Program(
            decoder_loss, 16, make_layers(16, 128, 128), 1, 16, gradient_of_a_minibatch
        ),
    }
