"""Families of problems with random parameters and exact answers, and how often intervals hold them.

`measure_coverage.py` prints these studies, and the slow tests run smaller ones.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jqmc

REPLICATES = 16
normal_cdf = special.ndtr


class Family(NamedTuple):
    """Several cases at once: f(u, z, θ) and its exact mean. Gradients are those in θ at 0."""

    f: object
    exact: object
    has_gradient: bool = True


def thresholds(rng, count, n):
    """Random ones, a third of them just off a short binary fraction, where replicates agree."""
    close = rng.integers(1, 8, count) / 8 + rng.uniform(-0.2, 0.2, count) / n
    return np.where(np.arange(count) % 3 == 0, close, rng.uniform(0.02, 0.98, count))


def families(dim, n, count):
    rng = np.random.default_rng([dim, n])
    t, width = thresholds(rng, count, n), 10 ** rng.uniform(-6, -1.5, count)
    sigma, power = rng.uniform(0.2, 1.5, count), rng.uniform(0.1, 0.4, count)
    edge, far = special.ndtri(t), rng.uniform(-1, 2, count)
    w = rng.uniform(0.2, 1, (count, dim))
    w /= np.linalg.norm(w, axis=1, keepdims=True)
    centre = rng.uniform(0, 1, (count, dim))
    rare = (rng.integers(1, 9, count) + rng.uniform(0, 0.3, count)) / n

    def growth(y, x):
        return jnp.exp(sigma * y + x)

    def call(x, k):
        forward = np.exp(sigma**2 / 2 + x)
        d = x / sigma - k
        return forward * normal_cdf(d + sigma) - np.exp(sigma * k) * normal_cdf(d)

    def box(a):
        return np.prod(np.expm1(a) / a, axis=1)

    def peak(a):
        return np.prod((2 - np.exp(-a * centre) - np.exp(a * (centre - 1))) / a, axis=1)

    return {
        "Step": Family(lambda u, z, x: u[0] < t, lambda x: t, False),
        "Step on a slope": Family(lambda u, z, x: (u[0] < t) + u[0], lambda x: t + 0.5, False),
        "Rare step on a slope": Family(
            lambda u, z, x: 9 * (u[0] < rare) + u[0], lambda x: 9 * rare + 0.5, False
        ),
        "Steep ramp": Family(
            lambda u, z, x: jnp.clip((t - u[0]) / width + 0.5, 0, 1), lambda x: t, False
        ),
        "Half-space": Family(lambda u, z, x: w @ z < edge, lambda x: t, False),
        "Put": Family(
            lambda u, z, x: jnp.maximum(np.exp(sigma * edge) - growth(z[0], x), 0),
            lambda x: call(x, edge) + np.exp(sigma * edge) - np.exp(sigma**2 / 2 + x),
        ),
        "Call": Family(
            lambda u, z, x: jnp.maximum(growth(w @ z, x) - np.exp(sigma * far), 0),
            lambda x: call(x, far),
        ),
        "Lognormal": Family(
            lambda u, z, x: jnp.exp((sigma + x) * (w @ z)), lambda x: np.exp((sigma + x) ** 2 / 2)
        ),
        "Pole": Family(lambda u, z, x: u[0] ** -(power + x), lambda x: 1 / (1 - power - x)),
        "Smooth": Family(lambda u, z, x: jnp.exp((2 + x) * (w @ u)), lambda x: box((2 + x) * w)),
        "Oscillating": Family(
            lambda u, z, x: jnp.cos((4 + x) * (w @ u)), lambda x: box((4 + x) * 1j * w).real
        ),
        "Kinked": Family(
            lambda u, z, x: jnp.exp(-(2 + x) * (w * jnp.abs(u - centre)).sum(axis=1)),
            lambda x: peak((2 + x) * w),
        ),
    }


class Coverage(NamedTuple):
    """For each case, the shares of trials that were covered, and the median ratio of widths."""

    student: np.ndarray
    guarded: np.ndarray
    width: np.ndarray

    @classmethod
    def of(cls, ends, exact):
        low, high, guarded_low, guarded_high = (np.asarray(end, np.float64) for end in ends)
        width = (guarded_high - guarded_low) / np.maximum(high - low, 1e-300)
        return cls(
            np.ravel(((low <= exact) & (exact <= high)).mean(axis=0)),
            np.ravel(((guarded_low <= exact) & (exact <= guarded_high)).mean(axis=0)),
            np.ravel(np.median(width, axis=0)),
        )

    @classmethod
    def joined(cls, parts):
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def repeat(trial, count):
    """The results of `trial(key)` for `count` keys, stacked."""
    return jax.jit(functools.partial(jax.lax.map, trial))(
        jax.random.split(jax.random.key(0), count)
    )


def both_intervals(result):
    return (*result.interval(), *result.interval(method="guarded"))


def cover_families(ps, n, count, trials, *, gradients=True):
    """The coverage of each family, and of its gradient."""
    cases = families(ps.dim, n, count)

    def every_case(u, x):
        z = jqmc.dist.normal(u)
        return {name: family.f(u, z, x) for name, family in cases.items()}

    def trial(key):
        if not gradients:
            return [both_intervals(jqmc.estimate(key, every_case, ps, n, args=(0.0,)))]
        return list(map(both_intervals, jqmc.sensitivities(key, every_case, ps, n, params=0.0)))

    ends, found, step = repeat(trial, trials), {}, 1e-3
    for name, family in cases.items():
        found[name] = Coverage.of([end[name] for end in ends[0]], family.exact(0.0))
        if gradients and family.has_gradient:
            near, far = (family.exact(h) - family.exact(-h) for h in (step, 2 * step))
            slope = (8 * near - far) / (12 * step)
            found[f"{name}, gradient"] = Coverage.of([end[name] for end in ends[1]], slope)
    return found


def cover_sizes(sizes, count):
    """Each family on Sobol' points, over (dim, n, trials); and that for 4 or more coordinates."""
    runs = [(dim, cover_families(jqmc.sobol(dim), n, count, trials)) for dim, n, trials in sizes]
    return tuple(
        {name: Coverage.joined(run[name] for dim, run in runs if dim >= low) for name in runs[0][1]}
        for low in (1, 4)
    )


def other_results(n, count):
    """For each further kind of result: a function of a key, and its exact value."""
    rng, ps = np.random.default_rng(n), jqmc.sobol(1)
    t, sigma = thresholds(rng, count, n), rng.uniform(0.2, 1.5, count)
    p = np.array([0.5, 0.9, 0.99])
    edge, tail = special.ndtri(p), special.ndtri(t)

    def lognormal(u):
        return jnp.exp(sigma * jqmc.dist.normal(u[0]))

    def mixed(u):
        return jnp.concatenate([lognormal(u), u[0] < t])

    def merged(key):
        keys = jax.random.split(key, 4)
        first, *rest = (jqmc.estimate(k, mixed, ps, n, replicates=4) for k in keys)
        return first.merge(*rest)

    def saved(key):
        return jqmc.Estimate.from_replicates(jqmc.estimate(key, mixed, ps, n).replicates, n)

    def conditional_mean(key):
        def f(u):
            return lognormal(u) * (u[0] < t), u[0] < t

        return jqmc.estimate_function(key, f, ps, n, function=lambda m: m[0] / m[1])

    def reverse_delta(key):
        def put(u, shifts):
            z = jqmc.dist.normal(u[0])
            return jnp.maximum(tail - z - shifts, 0).sum()

        return jqmc.sensitivities(key, put, ps, n, params=jnp.zeros(count))[1]

    def chain(key):
        def step(x, u, j):
            return x + jqmc.dist.normal(u[0]) / math.sqrt(2)

        def payoff(x):
            return jnp.concatenate([jnp.exp(sigma * x), x < tail])

        return jqmc.chains.estimate(key, jqmc.chains.Chain(0.0, step, dim=1, steps=2), payoff, n)

    def log_mean(key):
        return jqmc.estimate_log(key, lambda u: sigma * jqmc.dist.normal(u[0]), ps, n)

    means, s = np.exp(sigma**2 / 2), sigma[:, None]
    return {
        "`estimate_cvar` of a lognormal": (
            lambda key: jqmc.estimate_cvar(key, lognormal, ps, n, probability=p),
            means[:, None] * normal_cdf(s - edge) / (1 - p),
        ),
        "`estimate_quantile` of a lognormal": (
            lambda key: jqmc.estimate_quantile(key, lognormal, ps, n, probability=p),
            np.exp(s * edge),
        ),
        "`estimate_function`: a lognormal's mean below a threshold": (
            conditional_mean,
            means * normal_cdf(tail - sigma) / t,
        ),
        "`estimate_log` of a lognormal's mean": (log_mean, sigma**2 / 2),
        "`sensitivities` in reverse mode: deltas": (reverse_delta, -t),
        "`chains.estimate`: lognormals and steps": (chain, np.concatenate([means, t])),
        "Four merged runs of 4: lognormals and steps": (merged, np.concatenate([means, t])),
        "`from_replicates` without `signs`: the same": (saved, np.concatenate([means, t])),
    }


def cover_result(run, exact, trials):
    return Coverage.of(repeat(lambda key: both_intervals(run(key)), trials), exact)


def misses(result, exact, atol):
    """The shares of runs that converged, and that did so outside the tolerance."""
    converged = np.asarray(result.converged)
    wrong = np.abs(np.asarray(result.value, np.float64) - exact) > atol
    return converged.mean(), (converged & wrong).mean()


def stop_on_steps(atol, trials, max_n=2**24):
    """`estimate_to_tolerance` on a step at a new threshold in each trial."""

    def trial(key):
        key, other = jax.random.split(key)
        t = jax.random.uniform(other, minval=0.02, maxval=0.98)
        options = {"atol": atol, "initial_n": 256, "max_n": max_n}
        return jqmc.estimate_to_tolerance(key, lambda u: u[0] < t, jqmc.sobol(1), **options), t

    result, exact = repeat(trial, trials)
    return misses(result, np.asarray(exact), atol)


def stop_on_lognormals(dim, rtol, trials):
    def trial(key):
        key, other = jax.random.split(key)
        sigma = jax.random.uniform(other, minval=0.2, maxval=1.2)

        def f(u):  # of mean 1
            return jnp.exp(sigma * jqmc.dist.normal(u).sum() / dim**0.5 - sigma**2 / 2)

        return jqmc.estimate_to_tolerance(key, f, jqmc.sobol(dim), rtol=rtol, initial_n=64)

    return misses(repeat(trial, trials), 1, rtol)


def stop_on_a_maximum(levels, tolerances, trials, **options):
    """`estimate_multilevel` for the maximum of Brownian motion on 4 × 2^k steps."""

    def correction(u):
        path = jnp.cumsum(jqmc.dist.normal(u)) / len(u) ** 0.5
        return path.max(initial=0) - (path[1::2].max(initial=0) if len(u) > 4 else 0)

    def trial(key):
        sets = [jqmc.iid(4 * 2**k) for k in range(levels)]

        def run(atol):
            return jqmc.estimate_multilevel(key, [correction] * levels, sets, atol=atol, **options)

        return jax.lax.map(run, jnp.array(tolerances))

    results, exact = repeat(trial, trials), 2 * stats.norm.pdf(0)
    return [
        misses(jax.tree.map(lambda x, k=k: x[:, k], results), exact, atol)
        for k, atol in enumerate(tolerances)
    ]
