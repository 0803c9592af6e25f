"""Measure how often error bars hold the truth, and print the tables of docs/error-bars.md.

Run it once with JAX_ENABLE_X64=1 and once without. It takes a few minutes.
"""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
from coverage_studies import (
    Coverage,
    both_intervals,
    cover_families,
    cover_result,
    cover_sizes,
    other_results,
    repeat,
    stop_on_a_maximum,
    stop_on_lognormals,
    stop_on_steps,
)
from scipy import stats

import jqmc

# (dimension, n, trials)
SIZES = [
    (1, 2**6, 600),
    (1, 2**10, 400),
    (2, 2**8, 600),
    (4, 2**14, 100),
    (6, 2**11, 200),
    (12, 2**8, 400),
]
SETS = {
    "halton(4)": (jqmc.halton(4), 256),
    "lattice(4)": (jqmc.lattice(4), 256),
    "kronecker(4)": (jqmc.kronecker(4), 256),
    "faure(4)": (jqmc.faure(4), 125),
    "latin_hypercube(4, 256)": (jqmc.latin_hypercube(4, 256), 256),
    "stratified((16, 16))": (jqmc.stratified((16, 16)), 256),
    "iid(4)": (jqmc.iid(4), 256),
}
SPOT, RATE, SIGMA = 100.0, 0.05, 0.5
ASIAN_PRICE = 13.12200
COLUMNS = "Student: mean", "worst", "Guarded: mean", "worst", "Width"


def prices(z, dates):
    times = np.arange(1, dates + 1) / dates
    return jqmc.paths.gbm(z, times, s0=SPOT, drift=RATE, volatility=SIGMA, method="pca")


def call(average):
    return math.exp(-RATE) * jnp.maximum(average - SPOT, 0)


def geometric_call(z):
    return call(jnp.exp(jnp.log(prices(z, len(z))).mean()))


def geometric_price(dates):
    times = np.arange(1, dates + 1) / dates
    mean = (RATE - SIGMA**2 / 2) * times.mean()
    deviation = SIGMA * math.sqrt(np.minimum.outer(times, times).mean())
    above = math.exp(mean + deviation**2 / 2) * stats.norm.cdf(mean / deviation + deviation)
    return math.exp(-RATE) * SPOT * (above - stats.norm.cdf(mean / deviation))


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def percent(shares):
    return [f"{100 * share:.1f}" for share in shares]


def report(name, found, width=None):
    shares = [f(x) for x in (found.student, found.guarded) for f in (np.mean, np.min)]
    row(name, *percent(shares), f"{np.median(found.width if width is None else width):.2f}")


def families():
    header("Family", *COLUMNS)
    everywhere, from_four = cover_sizes(SIZES, 6)
    for name, found in everywhere.items():
        report(name, found, from_four[name].width)


def sets():
    header("Points", *COLUMNS)
    for name, (ps, n) in SETS.items():
        report(
            f"`{name}`", Coverage.joined(cover_families(ps, n, 6, 400, gradients=False).values())
        )


def results():
    header("Result", *COLUMNS)
    studies = [other_results(n, 9) for n in (2**7, 2**10)]
    for name in studies[0]:
        report(name, Coverage.joined(cover_result(*study[name], 200) for study in studies))


def stopping():
    header("Run", "Converged", "Converged outside the tolerance")
    for atol in (1e-4, 1e-6):
        row(f"A step, `atol={atol:g}`", *percent(stop_on_steps(atol, 200)))
    for dim, rtol in [(1, 1e-3), (4, 3e-3)]:
        row(
            f"A lognormal, dim {dim}, `rtol={rtol:g}`", *percent(stop_on_lognormals(dim, rtol, 400))
        )
    tolerances = [0.25, 0.15, 0.08]
    for atol, shares in zip(tolerances, stop_on_a_maximum(6, tolerances, 100), strict=True):
        row(f"Multilevel, 6 levels, `atol={atol:g}`", *percent(shares))


def asian_forms(u):
    """The 12-date Asian call: plain, by parity from the put, controlled, and with wider normals."""

    def asian(z):
        return call(prices(z, 12).mean())

    def forward(z):
        return math.exp(-RATE) * prices(z, 12).mean()

    z, variance = jqmc.dist.normal(u), jqmc.variance
    mean = SPOT * np.exp(RATE * (np.arange(1, 13) / 12 - 1)).mean()
    return [
        asian(z),
        variance.control_variates(asian, forward, mean)(z),
        variance.control_variates(asian, geometric_call, geometric_price(12))(z),
        variance.mean_shift(asian, 0.0, scale=np.array([1.5] + [1.0] * 11))(u),
    ]


def asian():
    """What helps on the Asian call, at 16,384 evaluations."""

    def run(f, replicates=16, randomize=None):
        def trial(key):
            options = {"replicates": replicates, "randomize": randomize}
            result = jqmc.estimate(key, f, jqmc.sobol(12), 2**14 // replicates, **options)
            return jax.tree.map(
                lambda *x: jnp.stack(x), *zip(result.value, *both_intervals(result), strict=True)
            )

        values, *ends = repeat(trial, 1000)
        errors = np.sqrt(np.mean((np.asarray(values, np.float64) - ASIAN_PRICE) ** 2, axis=0))
        found = Coverage.of(ends, ASIAN_PRICE)
        pairs = zip(found.student, found.guarded, strict=True)
        return [[*percent(pair), f"{error:.4f}"] for pair, error in zip(pairs, errors, strict=True)]

    def plain(u):
        return [call(prices(jqmc.dist.normal(u), 12).mean())]

    header("Asian call", "Student", "Guarded", "RMS error")
    forms = run(asian_forms)
    row("The defaults: `sobol`, 16 × 1,024", *forms[0])
    row("`owen`", *run(plain, randomize=jqmc.randomize.owen)[0])
    row("64 × 256", *run(plain, 64)[0])
    row("The average price as control, which leaves a bounded put", *forms[1])
    row("The geometric call as control", *forms[2])
    row("`mean_shift` with scale 1.5 on the first normal", *forms[3])


def main():
    tables = {table.__name__: table for table in (families, sets, results, stopping, asian)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    for name in parser.parse_args().only:
        tables[name]()


if __name__ == "__main__":
    main()
