"""`from_random` against the same simulations written by hand for a point of uniforms."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

import jqmc
from benchmarks.harness import duration, race

PRECISIONS = (64, 32)
N, ROUNDS = 2**14, 15
DATES, STEPS = 12, 32


def grow(z, sigma):
    return (0.05 - sigma**2 / 2) / DATES + sigma * DATES**-0.5 * z


def call(price):
    return jnp.exp(-0.05) * jnp.maximum(price - 100.0, 0.0)


def asian_keyed(key, sigma):
    def step(state, _):
        key, subkey = random.split(state[0])
        price = state[1] * jnp.exp(grow(random.normal(subkey), sigma))
        return (key, price), price

    return call(lax.scan(step, (key, 100.0), length=DATES)[1].mean())


def asian(u, sigma):
    def step(price, z):
        price *= jnp.exp(grow(z, sigma))
        return price, price

    return call(lax.scan(step, 100.0, jqmc.dist.normal(u))[1].mean())


def summed(z, sigma):
    return call(100 * jnp.exp(jnp.cumsum(grow(z, sigma))).mean())


def volatility_step(state, z_price, z_volatility, roughness):
    log_price, log_volatility = state
    volatility, dt = 0.2 * jnp.exp(log_volatility), 1 / STEPS
    log_price += (0.05 - volatility**2 / 2) * dt + volatility * dt**0.5 * z_price
    shock = -0.6 * z_price + 0.8 * z_volatility
    return (log_price, (1 - dt) * log_volatility + roughness * dt**0.5 * shock), None


def volatility_keyed(key, roughness):
    def step(state, key):
        first, second = random.split(key)
        return volatility_step(state, random.normal(first), random.normal(second), roughness)

    return call(100 * jnp.exp(lax.scan(step, (0.0, 0.0), random.split(key, STEPS))[0][0]))


def volatility(u, roughness):
    def step(state, z):
        return volatility_step(state, z[0], z[1], roughness)

    z = jqmc.dist.normal(u).reshape(STEPS, 2)
    return call(100 * jnp.exp(lax.scan(step, (0.0, 0.0), z)[0][0]))


def serve(wait, service, gap):
    wait = jnp.maximum(wait + service.sum() - gap, 0.0)
    return wait, wait


def queue_keyed(key, load):
    def step(wait, i):
        first, second = random.split(random.fold_in(key, i))
        return serve(wait, load * random.uniform(first, (2,)), random.exponential(second))

    return lax.scan(step, 0.0, jnp.arange(STEPS))[1].mean()


def queue(u, load):
    def step(wait, row):
        return serve(wait, load * row[:2], jqmc.dist.exponential(row[2]))

    return lax.scan(step, 0.0, u.reshape(STEPS, 3))[1].mean()


PROGRAMS = {
    "Asian call, a scan": (asian_keyed, asian),
    "Asian call, one draw": (
        lambda key, sigma: summed(random.normal(key, (DATES,)), sigma),
        lambda u, sigma: summed(jqmc.dist.normal(u), sigma),
    ),
    "stochastic volatility": (volatility_keyed, volatility),
    "queue": (queue_keyed, queue),
}


def compiled(f, dim, transform):
    def mean(key, x):
        return jqmc.estimate(key, f, jqmc.sobol(dim), N, args=(x,)).value

    run, key = jax.jit(transform(mean)), random.key(0)
    return lambda: run(key, 0.5)


def main():
    print("| Program | Times | Speed against the hand-written | |")
    worst, slowest_build = 0.0, 0.0
    for name, (simulate, by_hand) in PROGRAMS.items():
        start = time.perf_counter()
        f = jqmc.from_random(simulate, 0.5)
        slowest_build = max(slowest_build, time.perf_counter() - start)
        for what, transform in (("value", lambda g: g), ("gradient", lambda g: jax.grad(g, 1))):
            calls = {
                "from_random": compiled(f, f.dim, transform),
                "by hand": compiled(by_hand, f.dim, transform),
            }
            results = {}
            times = race(f"{name}, {what}", calls, rounds=ROUNDS, check=results.__setitem__)
            np.testing.assert_allclose(*results.values(), rtol=1e-4)
            worst = max(worst, times["from_random"] / times["by hand"])
    print(f"| Worst cost over the hand-written | {worst:.2f}× | | |")
    print(f"| Slowest call of from_random | {duration(slowest_build)} | | |")
