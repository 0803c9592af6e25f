"""`estimate` against the three lines of plain `vmap` that a user would write instead."""

import statistics
import sys

import jax
import numpy as np
from jax import lax

import jqmc
from benchmarks.harness import duration, timed
from benchmarks.programs import make_programs

PRECISIONS = (64, 32)
ROUNDS = 9
SHORTEST = 0.02  # seconds; quicker calls are repeated


def contenders(program):
    f, ps, n, replicates = program.f, jqmc.sobol(program.dim), program.n, program.replicates

    def ours(key, params):
        return jqmc.estimate(key, f, ps, n, args=(params,), replicates=replicates).value

    def plain(key, params):
        def replicate(key):
            values = jax.vmap(f, (0, None))(jqmc.sample(key, ps, n), params)
            return jax.tree.map(lambda x: x.mean(0), values)

        means = lax.map(replicate, jax.random.split(key, replicates))
        return jax.tree.map(lambda x: x.mean(0), means)

    def compiled(mean):
        run = jax.jit(lambda key, params: program.transform(lambda p: mean(key, p))(params))
        key = jax.random.key(0)
        return lambda: run(key, program.params)

    return compiled(ours), compiled(plain)


def first_call(call):
    jax.clear_caches()  # or the second contender would reuse what the first one traced
    return timed(call)


def race(program):
    """The first calls' times and the median times, ours before plain `vmap`'s."""
    calls = contenders(program)
    first, results = zip(*map(first_call, calls), strict=True)
    for ours, plain in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(ours, plain, atol=2e-3 * np.abs(plain).max())
    for call in calls:
        timed(call)
    repeats = max(1, int(SHORTEST / min(timed(call)[0] for call in calls)))
    rounds = [
        [statistics.fmean(timed(call)[0] for _ in range(repeats)) for call in calls]
        for _ in range(ROUNDS)
    ]
    return first, [statistics.median(times) for times in zip(*rounds, strict=True)]


def main(words=()):
    programs, speeds, starts = make_programs(), [], []
    race(programs["ELBO gradient"])  # loads the compiler
    print("| Program | Size | jqmc | Plain | Speed | First call, over plain's |")
    for name, program in programs.items():
        if words and not any(word in name for word in words):
            continue
        first, (ours, plain) = race(program)
        speeds.append(plain / ours)
        starts.append(first[0] / first[1])
        print(
            f"| {name} | {program.replicates} × {program.n} | {duration(ours)} | {duration(plain)} "
            f"| {speeds[-1]:.2f}× | {first[0]:.2f} s, {starts[-1]:.2f} |",
            flush=True,
        )
    print(f"| Geometric mean | | | | {statistics.geometric_mean(speeds):.2f}× | |")
    print(f"| Worst | | | | {min(speeds):.2f}× | {max(starts):.2f} |")


if __name__ == "__main__":
    main(sys.argv[1:])
