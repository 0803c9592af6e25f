"""Greeks in NumPy, by differences of means and by backward induction; and a model's own."""

import functools
import os

import jax
import numpy as np
from scipy import special, stats

STEP = 0.03  # relative, or absolute below 1; it balances bias against the points' error


def chosen(cases, *usual):
    """Each case compiles for seconds, so only JQMC_OPTIONS=all runs every one."""
    return list(cases) if os.environ.get("JQMC_OPTIONS") == "all" else list(usual)


@functools.cache
def normals(count):
    size = 2**17 if count <= 2 else 2**20
    return special.ndtri(stats.qmc.Sobol(count, rng=0).random(size).T + 2.0**-32)


@functools.cache
def uniforms(dim, n):
    """16 independent sets of n points, one after another, all inside the cube in float32 too."""
    sets = [stats.qmc.Sobol(dim, bits=23, rng=seed).random(n) for seed in range(1, 17)]
    return np.concatenate(sets) + 2.0**-24


def prices(p, dates):
    """Black-Scholes paths of shape (dates, points), or (2, dates, points) given a correlation."""
    times = np.asarray(dates)[:, None] * p["maturity"]
    steps = np.sqrt(np.diff(times, prepend=0, axis=0))
    pair, random = "correlation" in p, np.count_nonzero(steps)
    z = normals(random * (1 + pair)).reshape(random, 1 + pair, -1).swapaxes(0, 1)
    motion = np.cumsum(steps * np.pad(z, [(0, 0), (len(dates) - random, 0), (0, 0)]), axis=1)
    if pair:
        motion[1] = p["correlation"] * motion[0] + np.sqrt(1 - p["correlation"] ** 2) * motion[1]
    s0, sigma, q = (np.reshape(p[x], (-1, 1, 1)) for x in ("s0", "volatility", "dividend"))
    paths = s0 * np.exp((p["rate"] - q - sigma**2 / 2) * times + sigma * motion)
    return paths if pair else paths[0]


def greeks(payoff, params, dates):
    """The price, its gradient, and its Hessian in s0. `payoff(prices, params)` is undiscounted."""
    params = {name: np.array(value, float) for name, value in params.items()}

    def price(**moves):
        p = params | {name: params[name] + move for name, move in moves.items()}
        return np.exp(-p["rate"] * p["maturity"]) * payoff(prices(p, dates), p).mean()

    def steps(name, share):
        x = params[name]
        return share * np.eye(x.size).reshape(-1, *x.shape) * np.maximum(abs(x), 1)

    def slope(name, h):
        return (price(**{name: h}) - price(**{name: -h})) / (2 * h.sum())

    paths = prices(params, dates)
    paid = np.exp(-params["rate"] * params["maturity"]) * payoff(paths, params)

    def at_spot(move):
        if dates[0] == 0:
            return price(s0=move)
        # Weighting the same paths by the law of their first step is far less noisy.
        rho, count = params.get("correlation", 0), params["s0"].size
        factor = np.linalg.cholesky([[1, rho], [rho, 1]])[:count, :count]
        deviation = params["volatility"] * np.sqrt(dates[0] * params["maturity"])
        shift = np.linalg.solve(factor, np.atleast_1d(np.log1p(move / params["s0"]) / deviation))
        first = normals(count * len(dates))[:count]
        return (paid * np.exp(shift @ first - shift @ shift / 2)).mean()

    def curvature(h, k):
        corners = at_spot(h + k) - at_spot(h - k) - at_spot(k - h) + at_spot(-h - k)
        return corners / (4 * h.sum() * k.sum())

    found = {
        name: np.reshape([slope(name, h) for h in steps(name, STEP / 2)], x.shape)
        for name, x in params.items()
    }
    gamma = [[curvature(h, k) for h in steps("s0", STEP / 2)] for k in steps("s0", STEP / 2)]
    return found | {"price": price(), "gamma": np.reshape(gamma, params["s0"].shape * 2)}


def up_and_out_call(s0, strike, upper, rate, dividend, volatility, maturity, dates):
    """By backward induction, with a Gauss rule on the log prices below the barrier."""
    dt = maturity / dates
    drift, deviation = (rate - dividend - volatility**2 / 2) * dt, volatility * dt**0.5
    nodes, weights = special.roots_sh_legendre(400)
    width = 8 * volatility * maturity**0.5 + np.log(upper / s0)
    x = np.log(upper) - width * nodes

    def call_above(level):  # what the call pays on last prices above the level
        d = (x + drift - np.log(level)) / deviation
        forward = np.exp(x + drift + deviation**2 / 2)
        return forward * special.ndtr(d + deviation) - strike * special.ndtr(d)

    def step(start):
        return stats.norm.pdf(x, np.reshape(start, (-1, 1)) + drift, deviation) * weights * width

    value, kernel = call_above(strike) - call_above(upper), step(x)
    for _ in range(dates - 2):
        value = kernel @ value
    return np.exp(-rate * maturity) * (step(np.log(s0)) @ value).item()


def simulated(model, n=2**12):
    """A function of the parameters: means and errors of the price, its gradient and its gamma."""

    def at(u, params):
        def first(s0):
            value, slopes = jax.value_and_grad(model, 1)(u, params | {"s0": s0})
            return slopes["s0"], slopes | {"price": value}

        gamma, found = jax.jacfwd(first, has_aux=True)(params["s0"])
        return found | {"gamma": gamma}

    sample = jax.jit(jax.vmap(at, (0, None)))
    points = uniforms(model.dim, n)

    def summary(params):
        means = {
            name: np.asarray(x, float).reshape(16, n, *x.shape[1:]).mean(1)
            for name, x in sample(points, jax.tree.map(np.asarray, params)).items()
        }
        return {name: (x.mean(0), x.std(0, ddof=1) / 4) for name, x in means.items()}

    return summary
