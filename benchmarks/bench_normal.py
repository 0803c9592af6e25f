"""Normal probabilities of a box, against `scipy.stats.multivariate_normal.cdf` at equal error.

jqmc runs at a fixed size. SciPy gets the tolerance at which its own rule stops at about the same
standard error. Each row prints the errors that both reached, as the spread over seeds.
"""

import jax
import numpy as np
from scipy import stats

import jqmc
from benchmarks.harness import race

PRECISIONS = (64,)
SIZES = {5: 1024, 20: 1024, 100: 1024}  # dimension: points in a replicate
SEEDS = {5: 32, 20: 12, 100: 3}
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
    keys = list(jax.random.split(jax.random.key(0), 32))

    def ours(key):
        return jqmc.normal_probability(key, low, high, covariance, SIZES[d])

    values = np.array([ours(key).value for key in keys])
    error, theirs = values.std(ddof=1), []

    def scipy():
        options = {"lower_limit": low, "abseps": ABSEPS_IN_ERRORS * error, "rng": len(theirs)}
        theirs.append(stats.multivariate_normal.cdf(high, cov=covariance, **options))

    contenders = {"jqmc": lambda: ours(keys[0]), "SciPy": scipy}
    medians = race(f"{name}, d = {d}", contenders, rounds=SEEDS[d])
    assert abs(np.mean(theirs) - values.mean()) < 5 * error, (values, theirs)
    reached = np.sqrt(np.mean((np.array(theirs) - values.mean()) ** 2))
    print(f"P = {values.mean():.4f}, errors: jqmc {error:.1e}, SciPy {reached:.1e}")
    return medians["SciPy"] / medians["jqmc"]


def main():
    for d in SIZES:
        ratios = [compare(name, *problem) for name, problem in problems(d).items()]
        print(f"d = {d}: geometric mean {stats.gmean(ratios):.1f}×\n")
