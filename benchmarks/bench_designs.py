"""Searched Latin hypercubes and Poisson disk samples, against SciPy's: quality and CPU time."""

import time

import jax
import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

import jqmc
from benchmarks.harness import duration

PRECISIONS = (64,)
HYPERCUBES = [(2, 10), (5, 30), (5, 100), (20, 40), (30, 60), (10, 1000), (50, 10), (200, 100)]
DISKS = [(2, 0.05), (2, 0.02), (3, 0.12), (4, 0.25), (6, 0.55)]
KEY = jax.random.key(0)


def timed(call, *args):
    start = time.process_time()
    result = call(*args)
    return duration(time.process_time() - start), result


def scipy_hypercube(dim, n):
    return qmc.LatinHypercube(dim, optimization="random-cd", rng=0).random(n)


def scipy_disks(dim, radius):
    return qmc.PoissonDisk(dim, radius=radius, rng=0).fill_space()


def describe(points, radius):
    """The number of points, and their least distance and largest gap, in radii."""
    tree, probes = KDTree(points), np.random.default_rng(0).random((30_000, points.shape[1]))
    least, gap = tree.query(points, 2)[0][:, 1].min(), tree.query(probes)[0].max()
    return f"{len(points)} points, distance {least / radius:.4f}, gap {gap / radius:.2f}"


def main():
    jqmc.construct.latin_hypercube(KEY, 2, 100, effort=0.01)  # loads the Sobol' table
    for dim, n in HYPERCUBES:
        ours, x = timed(jqmc.construct.latin_hypercube, KEY, dim, n)
        theirs, y = timed(scipy_hypercube, dim, n)
        ratio = (qmc.discrepancy(x) / qmc.discrepancy(y)) ** 0.5
        print(f"| Latin, {n} × {dim} | discrepancy {ratio:.3f} | jqmc {ours}, SciPy {theirs} |")
    for dim, radius in DISKS:
        ours, x = timed(jqmc.poisson_disk, KEY, dim, radius)
        theirs, y = timed(scipy_disks, dim, radius)
        print(
            f"| Disks, {dim} dimensions, radius {radius} | jqmc {describe(x, radius)}, {ours} "
            f"| SciPy {describe(y, radius)}, {theirs} |"
        )
