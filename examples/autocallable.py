"""The Greeks of a worst-of autocallable note on three assets, checked against bumps.

Each quarter the note ends if the worst asset is at or above its starting level, and then pays 100
and the coupons so far. If it lasts to the end it pays 100, or, if the worst asset is below 70% of
its start, that share of 100. Every one of those levels is a jump, which plain differentiation would
miss. `one_step_survival` integrates them away: ending early is its rebate.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jqmc

DATES, DT, RATE, COUPON, PROTECTION, CORRELATION = 6, 0.25, 0.03, 2.0, 0.7, 0.5
MARKET = {"spot": np.array([0.95, 1.0, 0.9]), "sigma": np.array([0.2, 0.3, 0.25])}
# The first normal of a step moves all assets the same way, so the worst one is monotone in it.
LOADINGS = np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(3))
LOADINGS = LOADINGS @ np.linalg.svd(LOADINGS)[2].T
LOADINGS *= np.sign(LOADINGS[0, 0])


def step(levels, u, j, market):
    noise = jnp.asarray(LOADINGS, u.dtype) @ jqmc.dist.normal(u)
    sigma = market["sigma"]
    return levels * jnp.exp((RATE - sigma**2 / 2) * DT + sigma * DT**0.5 * noise)


def margins(levels, j, market):
    """The note goes on while both are positive. The protection is tested on the last date only."""
    return jnp.array([1 - levels.min(), levels.min() - jnp.where(j == DATES - 1, PROTECTION, 0)])


def redeemed(levels, market):
    return 100 * jnp.exp(-RATE * DATES * DT)


def ended(levels, j, market):
    called = levels.min() > (1 + PROTECTION) / 2  # or else it fell through the protection
    amount = jnp.where(called, 100 + COUPON * (j + 1), 100 * levels.min())
    return amount * jnp.exp(-RATE * (j + 1) * DT)


smooth = jqmc.variance.one_step_survival(
    lambda market: market["spot"], step, margins, redeemed, steps=DATES, rebate=ended
)


def plain(u, market):
    """The note as its terms read."""

    def quarter(state, inputs):
        (levels, alive), (own, j) = state, inputs
        levels = step(levels, own, j, market)
        out = alive & (margins(levels, j, market) <= 0).any()
        return (levels, alive & ~out), jnp.where(out, ended(levels, j, market), 0)

    inputs = (u.reshape(DATES, 3), jnp.arange(DATES))
    (levels, alive), paid = jax.lax.scan(quarter, (market["spot"], True), inputs)
    return paid.sum() + jnp.where(alive, redeemed(levels, market), 0)


def bumped(u, size=0.01):
    """Central differences of the plain note in each parameter, on the same paths."""
    centre, as_market = ravel_pytree(MARKET)
    moves = size * jnp.eye(len(centre))
    prices = jax.vmap(lambda x: plain(u, as_market(x)))(centre + jnp.vstack([moves, -moves]))
    up, down = prices.reshape(2, -1)
    return as_market((up - down) / (2 * size))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="use few points")
    n = 2**7 if parser.parse_args().small else 2**11
    key, other = jax.random.split(jax.random.key(0))
    ps = jqmc.sobol(3 * DATES)
    price, greeks = jqmc.sensitivities(key, smooth, ps, n, params=MARKET)
    plain_price, bumps = jqmc.estimate(other, lambda u: (plain(u, MARKET), bumped(u)), ps, 16 * n)
    print(f"price: {price}; plain, on 16 times as many paths: {plain_price}")
    for name in MARKET:
        print(f"{name:>5}: {greeks[name]}\n bump: {bumps[name]}")
        gap = np.abs(greeks.value[name] - bumps.value[name])
        assert np.all(gap < 5 * np.hypot(greeks.stderr[name], bumps.stderr[name])), name


if __name__ == "__main__":
    main()
