"""What the orderings of jump processes gain: variance reduction factors over Monte Carlo."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jqmc

PRECISIONS = (32,)
DATES, POINTS, REPLICATES = 16, 2**12, 32
PROCESSES = {
    "Merton": functools.partial(
        jqmc.paths.merton, volatility=0.2, intensity=2, jump_mean=-0.1, jump_volatility=0.15
    ),
    "variance gamma": functools.partial(jqmc.paths.variance_gamma, sigma=0.2, nu=0.2, theta=-0.15),
}


def factors(process, method, u):
    @jax.jit
    def calls(u):
        times = np.arange(1, DATES + 1) / DATES
        s = process(jqmc.dist.normal(u), times, s0=100, drift=0.05, method=method)
        return jnp.maximum(jnp.stack([s[:, -1], s.mean(1), s.max(1)], axis=1) - 100, 0)

    values = np.array([calls(points) for points in u], np.float64)
    return values.var((0, 1)) / (POINTS * values.mean(1).var(0, ddof=1))


def main():
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    u = [jqmc.sample(key, jqmc.sobol(2 * DATES), POINTS) for key in keys]
    print("| Process | `method` | European | Asian | Lookback |")
    print("|---|---|---|---|---|")
    for name, process in PROCESSES.items():
        for method in ("sequential", "bridge", "pca"):
            cells = (f"{float(f'{x:.2g}'):,.0f}" for x in factors(process, method, u))
            print(f"| {name} | {method} | {' | '.join(cells)} |", flush=True)
