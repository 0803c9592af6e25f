"""The error of Sobol' indices against SALib's, at equal evaluations, and the intervals' coverage.

Each ratio is our root mean square error over SALib's, over all inputs (or pairs) and seeds.
"""

import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling

import jqmc

REPLICATES = 16


def from_variances(whole, first, total, pairs):
    return first / whole, total / whole, pairs[np.triu_indices(len(first), 1)] / whole


def of_product(v):
    """The indices of a product of factors with mean 1 and these variances."""
    square = np.prod(1 + v)
    return from_variances(square - 1, v, v / (1 + v) * square, np.outer(v, v))


def of_sum(v):
    return from_variances(v.sum(), v, v, np.zeros((len(v), len(v))))


def by_quadrature(f, dim, nodes):
    x, w = np.polynomial.legendre.leggauss(nodes)
    values = f(np, np.stack(np.meshgrid(*[(x + 1) / 2] * dim, indexing="ij"), axis=-1))

    def mean(y, axes):
        for axis in sorted(axes, reverse=True):
            y = np.tensordot(y, w / 2, (axis, 0))
        return y

    def closed(*kept):
        given = mean(values, set(range(dim)) - set(kept))
        return mean((given - mean(given, range(len(kept)))) ** 2, range(len(kept)))

    whole, first = closed(*range(dim)), np.array([closed(j) for j in range(dim)])
    total = whole - np.array([closed(*set(range(dim)) - {j}) for j in range(dim)])
    pairs = np.zeros((dim, dim))
    for j, k in itertools.combinations(range(dim), 2):
        pairs[j, k] = closed(j, k) - first[j] - first[k]
    return f, from_variances(whole, first, total, pairs)


def g_function(a):
    a = np.array(a, float)
    return lambda xp, u: ((abs(4 * u - 2) + a) / (1 + a)).prod(-1), of_product(1 / 3 / (1 + a) ** 2)


def linear(dim, mean=0):
    c = np.arange(1.0, dim + 1)
    return lambda xp, u: mean + (c * u).sum(-1), of_sum(c**2)


def product(dim):
    c = 1 / np.arange(1, dim + 1)
    return lambda xp, u: (1 + c * (2 * u - 1)).prod(-1), of_product(c**2 / 3)


def lognormal(dim):
    c = 0.7 / np.arange(1, dim + 1)

    def f(xp, u):
        return xp.exp((c * np.sqrt(2) * erfinv(xp, 2 * u - 1)).sum(-1))

    return f, of_product(np.expm1(c**2))


def erfinv(xp, x):
    return (scipy.special if xp is np else jax.scipy.special).erfinv(x)


def steps():
    c, t = np.array([1.0, 2, 3]), np.array([0.3, 0.6, 0.45])
    return lambda xp, u: (c * (u < t)).sum(-1), of_sum(c**2 * t * (1 - t))


def rare_step():
    c, p = np.array([1, 1, 0.5]), 0.003
    variances = c**2 / 12 + np.array([0, 0, (1 + c[2]) * p * (1 - p)])
    return lambda xp, u: (c * u).sum(-1) + (u[..., 2] > 1 - p), of_sum(variances)


def ishigami(xp, u):
    x, y, z = xp.moveaxis(np.pi * (2 * u - 1), -1, 0)
    return xp.sin(x) * (1 + 0.1 * z**4) + 7 * xp.sin(y) ** 2


def borehole(xp, u):
    low = np.array([0.05, np.log(100), 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, np.log(50000), 115600, 1110, 116, 820, 1680, 12045])
    rw, log_r, tu, hu, tl, hl, length, kw = xp.moveaxis(low + (high - low) * u, -1, 0)
    log = log_r - xp.log(rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


def families():
    """For each dimension, the functions and the settings (n, second_order, seeds) to try."""
    three = {
        "Ishigami": by_quadrature(ishigami, 3, 30),
        "linear + 10^6": linear(3, 1e6),
        "largest input": by_quadrature(lambda xp, u: u.max(-1), 3, 100),
        "lognormal": lognormal(3),
        "steps": steps(),
        "linear + a rare step": rare_step(),
        "event of probability 0.008": (
            lambda xp, u: 1.0 * (u > 0.8).all(-1),
            of_product(np.full(3, 4.0)),
        ),
    }
    eight = {
        "g, a = 0, 1, 4.5, 9, 99...": g_function([0, 1, 4.5, 9, 99, 99, 99, 99]),
        "g, a = 1": g_function([1] * 8),
        "borehole": by_quadrature(borehole, 8, 5),
        "product": product(8),
    }
    twenty = {"g, a = j / 2": g_function(np.arange(20) / 2), "linear": linear(20)}
    return [
        (3, three, [(16, True, 30), (256, False, 10)]),
        (8, eight, [(64, True, 6)]),
        (20, twenty, [(64, False, 4)]),
    ]


def ours(functions, dim, n, second_order, seeds):
    """For each order, the values and both intervals' ends: (5, seeds, functions, indices)."""

    def every(u):
        return jnp.stack([f(jnp, u) for f, _ in functions.values()])

    def one(key):
        found = jqmc.sobol_indices(key, every, jqmc.sobol(2 * dim), n, second_order=second_order)
        found = jax.device_get(found)
        orders = [found.first_order, found.total] + [found.second_order] * second_order
        return [[x.value, *x.interval(), *x.interval(method="guarded")] for x in orders]

    runs = map(one, jax.random.split(jax.random.key(0), seeds))
    found = [np.stack(order, axis=1) for order in zip(*runs, strict=True)]
    return found[:2] + [x[(..., *np.triu_indices(dim, 1))] for x in found[2:]]


def salib(functions, dim, n, second_order, seeds):
    """For each order, the values: (seeds, functions, indices)."""
    problem = {"num_vars": dim, "names": list(map(str, range(dim))), "bounds": [[0, 1]] * dim}
    options, found = {"calc_second_order": second_order}, []
    for seed in range(1, seeds + 1):
        design = sampling.sample(problem, REPLICATES * n, seed=seed, **options)
        outputs = [f(np, design) for f, _ in functions.values()]
        found.append([analysis.analyze(problem, y, num_resamples=2, **options) for y in outputs])
    names = ["S1", "ST"] + ["S2"] * second_order
    found = [np.array([[each[name] for each in row] for row in found]) for name in names]
    return found[:2] + [x[(..., *np.triu_indices(dim, 1))] for x in found[2:]]


def compare(functions, dim, n, *setting):
    both = ours(functions, dim, n, *setting), salib(functions, dim, n, *setting)
    for k, (name, (_, exact)) in enumerate(functions.items()):
        ratios, covered = [], []
        for own, theirs, truth in zip(*both, exact, strict=False):
            value, low, high = own[0, :, k], own[1::2, :, k], own[2::2, :, k]
            ratios.append(np.linalg.norm(value - truth) / np.linalg.norm(theirs[:, k] - truth))
            covered.append(((low <= truth) & (truth <= high)).reshape(2, -1))
        cells = [f"{x:.2g}" for x in ratios] + [""] * (3 - len(ratios))
        coverage = [f"{x:.0%}" for x in np.hstack(covered).mean(axis=1)]
        print("|", " | ".join(map(str, [name, dim, n, *cells, *coverage])), "|", flush=True)


def main():
    # Nothing is timed, so compile quickly. XLA reads this when it first computes.
    older = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=1{older}")
    print("| Function | d | n | First order | Total | Second order | Student | Guarded |")
    for dim, functions, settings in families():
        for setting in settings:
            compare(functions, dim, *setting)
