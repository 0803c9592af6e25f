"""What `variance.tune` gains on sequential `jax.random` code, in variance and in time.

The peers run the same sequential Asian call on their own Sobol' points. Reaching the target would
take them long, so their time is extrapolated, from their variance and speed at several sizes.
"""

import math
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jqmc
from benchmarks.asian import RATE, SIGMA, SPOT, STRIKE
from benchmarks.harness import duration, timed

PRECISIONS = (64,)

DATES, PRICE = 12, 13.12200
N, REPLICATES, TARGET = 2**14, 16, 1e-4
SLICE = 2**14  # points; the peers' arrays stay in the cache


def asian(key):
    def step(price, key):
        shock = SIGMA / math.sqrt(DATES) * jax.random.normal(key)
        price *= jnp.exp((RATE - SIGMA**2 / 2) / DATES + shock)
        return price, price

    _, prices = lax.scan(step, SPOT, jax.random.split(key, DATES))
    return math.exp(-RATE) * jnp.maximum(prices.mean() - STRIKE, 0)


def stochastic_volatility(variance_of, move, start, steps=32, correlation=-0.7):
    """A call, where `move(state, dt, dw)` takes an Euler step of the volatility's state."""

    def step(carry, key):
        (log_price, state), dt = carry, 1 / steps
        own, shared = math.sqrt(dt) * jax.random.normal(key, (2,))
        variance, dw = (
            variance_of(state),
            correlation * shared + math.sqrt(1 - correlation**2) * own,
        )
        log_price += (RATE - variance / 2) * dt + jnp.sqrt(variance) * dw
        return (log_price, move(state, dt, shared)), None

    def simulate(key):
        (log_price, _), _ = lax.scan(step, (0.0, start), jax.random.split(key, steps))
        return math.exp(-RATE) * jnp.maximum(SPOT * jnp.exp(log_price) - STRIKE, 0)

    return simulate


def heston_step(variance, dt, dw):
    positive = jnp.maximum(variance, 0)
    return variance + 2 * (0.04 - positive) * dt + 0.3 * jnp.sqrt(positive) * dw


def product(key):
    return (1 + jnp.sin(6 * jax.random.uniform(key, (8,))) / jnp.arange(1, 9)).prod()


MODELS = {
    "Asian call, 12 dates": asian,
    "call, lognormal volatility, 32 steps": stochastic_volatility(
        lambda h: 0.04 * jnp.exp(2 * h), lambda h, dt, dw: h - h * dt + 0.5 * dw, 0.0
    ),
    "call, Heston volatility, 32 steps": stochastic_volatility(
        lambda variance: jnp.maximum(variance, 0), heston_step, 0.04
    ),
    "product of 8 functions of one coordinate": product,
}


def estimate(f, n=N, replicates=REPLICATES, seed=100):
    return jqmc.estimate(jax.random.key(seed), f, jqmc.sobol(f.dim), n, replicates=replicates)


def gains():
    print("| Model | Gains for three pilot keys | First choice |\n|---|---|---|")
    for name, simulate in MODELS.items():
        f = jqmc.from_random(simulate)
        tuned = [jqmc.variance.tune(jax.random.key(seed), f, f.dim) for seed in range(3)]
        plain, *results = (estimate(g, replicates=128) for g in (f, *tuned))
        for result in results:
            assert abs(result.value - plain.value) < 5 * math.hypot(result.stderr, plain.stderr)
        ratios = ", ".join(f"{float(plain.stderr / each.stderr) ** 2:,.0f}" for each in results)
        print(f"| {name} | {ratios} | {tuned[0]._method} |", flush=True)


def our_times():
    """Seconds for each part of a cold start, then for a warm estimate that meets the target."""

    def tune():
        return jqmc.variance.tune(jax.random.key(0), f, f.dim)

    start = time.perf_counter()
    f = jqmc.from_random(asian)
    first_tune, tuned = timed(tune)
    first_estimate, _ = timed(lambda: estimate(tuned))
    cold = time.perf_counter() - start
    # One error bar is noisy, so the size comes from many replicates, as it does for the peers.
    n = N
    while estimate(tuned, n, 256).stderr * math.sqrt(256 / REPLICATES) > TARGET:
        n *= 2
    assert abs(estimate(tuned, n).value - PRICE) < 5 * TARGET
    warm = statistics.median(timed(lambda: estimate(tuned, n))[0] for _ in range(9))
    pilot = timed(tune)[0]
    cold += warm * (1 - N / n)
    print(f"| jqmc, {REPLICATES} × 2^{n.bit_length() - 1} points | {duration(warm)} |")
    print(f"| its pilot | {duration(pilot)} |")
    print(f"| compiling the pilot | {duration(first_tune - pilot)} |")
    print(f"| compiling the estimate | {duration(first_estimate - warm * N / n)} |")
    print(f"| all of it, from a cold start | {duration(cold)} |", flush=True)
    return warm, cold


def sequential_factor():
    """The sum of the steps so far as a matrix product, which is faster than `cumsum`."""
    trend = (RATE - SIGMA**2 / 2) * np.arange(1, DATES + 1) / DATES
    return trend, SIGMA / math.sqrt(DATES) * np.triu(np.ones((DATES, DATES)))


def scipy_peer():
    from scipy import special, stats

    (trend, factor), weights = sequential_factor(), np.full(DATES, SPOT / DATES)

    def slice_means(seed, n):
        engine = stats.qmc.Sobol(DATES, rng=seed)
        for _ in range(n // SLICE):
            u = engine.random(SLICE)
            paths = special.ndtri(np.maximum(u, 2.0**-31, out=u), out=u) @ factor
            paths += trend
            yield np.maximum(np.exp(paths, out=paths) @ weights - STRIKE, 0).mean()

    return slice_means


def torch_peer():
    import torch

    trend, factor = map(torch.tensor, sequential_factor())
    factor, edge = factor * math.sqrt(2), 1 - 2.0**-30
    weights = torch.full((DATES,), SPOT / DATES, dtype=torch.float64)

    def slice_means(seed, n):
        engine = torch.quasirandom.SobolEngine(DATES, scramble=True, seed=seed)
        for _ in range(n // SLICE):
            # erfinv is vectorized in PyTorch, and ndtri is not.
            z = engine.draw(SLICE, dtype=torch.float64).mul_(2).sub_(1).clamp_(-edge, edge)
            paths = torch.addmm(trend, z.erfinv_(), factor).exp_()
            yield (paths @ weights).sub_(STRIKE).relu_().mean().item()

    def seconds_with(threads):
        torch.set_num_threads(threads)
        return min(timed(lambda: list(slice_means(0, 8 * SLICE)))[0] for _ in range(3))

    torch.set_num_threads(min({1, torch.get_num_threads()}, key=seconds_with))  # its faster way
    return slice_means


def peer_time(slice_means, top=2**19, replicates=32):
    """The points in a replicate and the seconds to the target, and the variance's fitted rate."""
    runs = [timed(lambda seed=seed: list(slice_means(seed, top))) for seed in range(replicates)]
    seconds = statistics.median(each for each, _ in runs) / top
    means = math.exp(-RATE) * np.array([each for _, each in runs])
    assert abs(means.mean() - PRICE) < 5 * means.mean(axis=1).std() / math.sqrt(replicates)
    # Each aligned run of slices is a smaller net, so one pass measures every size.
    counts = 2 ** np.arange((top // SLICE).bit_length())
    errors = [((means.reshape(replicates, -1, k).mean(axis=2) - PRICE) ** 2).mean() for k in counts]
    rate, level = np.polyfit(np.log(counts * SLICE), np.log(errors), 1)
    n = math.exp((math.log(REPLICATES * TARGET**2) - level) / rate)  # not rounded up to 2^k
    return n, REPLICATES * n * seconds, rate


def main():
    print(f"| Time to a standard error of {TARGET:g} | |\n|---|---|")
    warm, cold = our_times()  # first, while nothing is compiled
    for name, peer in (("PyTorch", torch_peer), ("SciPy", scipy_peer)):
        n, seconds, rate = peer_time(peer())
        print(
            f"| {name}, {REPLICATES} × 2^{math.log2(n):.1f} points, extrapolated as n^{rate:.2f} "
            f"| {duration(seconds)}: {seconds / warm:.0f}× the warm time, "
            f"{seconds / cold:.1f}× the cold |",
            flush=True,
        )
    print()
    gains()
