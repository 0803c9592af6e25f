"""Normal probabilities of a box, against `scipy.stats.multivariate_normal.cdf` at equal error.

jqmc runs at a fixed size. SciPy gets the tolerance at which its own rule stops at about the same
standard error. Below each row stand jqmc's standard error and SciPy's error over its few seeds.
"""

import jax
import numpy as np
from scipy import stats

import jqmc
from benchmarks.harness import race

PRECISIONS = (64,)
# Points in a replicate, by dimension. SciPy never takes fewer than 1414 d points in all, so at
# smaller sizes it would be more accurate than it is asked to be.
SIZES = {5: 1024, 20: 4096, 100: 8192}
ROUNDS = {5: 25, 20: 7, 100: 1}
# SciPy stops once three standard errors are below abseps, and overshoots by a sixth on average.
ABSEPS_IN_ERRORS = 3.5


def problems(d):
    """Bounds grow with d, so that the probabilities stay of an everyday size."""
    rng, i, reach = np.random.default_rng(d), np.arange(d), np.sqrt(2 * np.log(d))
    root, endless = rng.normal(size=(d, 2 * d)), np.full(d, np.inf)
    low, high, other = reach + rng.uniform(-0.8, 0.2, (3, d))
    return {
        "orthant": (-endless, np.zeros(d), (np.eye(d) + 1) / 2),
        "random covariance": (-endless, other - 0.4, root @ root.T / (2 * d)),
        "two-sided AR(1)": (-low, high, 0.7 ** abs(i[:, None] - i)),
    }


def compare(name, low, high, covariance):
    d = len(low)
    keys = list(jax.random.split(jax.random.key(0), ROUNDS[d]))

    def ours(key):
        return jqmc.normal_probability(key, low, high, covariance, SIZES[d])

    values, errors = np.array([(x.value, x.stderr) for x in map(ours, keys)]).T
    error, theirs = np.sqrt(np.mean(errors**2)), []

    def scipy():
        options = {"lower_limit": low, "abseps": ABSEPS_IN_ERRORS * error, "rng": len(theirs)}
        theirs.append(stats.multivariate_normal.cdf(high, cov=covariance, **options))

    contenders = {"jqmc": lambda: ours(keys[0]), "SciPy": scipy}
    medians = race(f"{name}, d = {d}", contenders, rounds=ROUNDS[d])
    assert abs(np.mean(theirs) - values.mean()) < 6 * error, (values, theirs)
    reached = np.std(theirs, ddof=1)
    print(f"P = {values.mean():.4f}, errors: jqmc {error:.1e}, SciPy {reached:.1e}")
    return medians["SciPy"] / medians["jqmc"]


def main():
    for d in SIZES:
        ratios = [compare(name, *problem) for name, problem in problems(d).items()]
        print(f"d = {d}: geometric mean {stats.gmean(ratios):.1f}×\n")
