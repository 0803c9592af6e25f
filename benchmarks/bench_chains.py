"""Array-RQMC on the 10-step Asian chain: against NumPy, sort by sort, and its memory under grad."""

import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import jqmc
from benchmarks.harness import peak_megabytes, race
from jqmc import chains

PRECISIONS = (64, 32)
PRICE, VARIANCE = 9.27135, 143.9
RATE, SIGMA, TIMES = math.log(1.09), 0.2, np.arange(231, 241) / 365
LONG_GRADIENT = """
import jax, numpy as np, jqmc
def price(volatility):
    model = jqmc.models.asian_chain(np.arange(1, 1001) / 1000, volatility=volatility)
    return jqmc.chains.estimate(jax.random.key(0), *model, 2**16, replicates=2).value
assert 20 < jax.grad(price)(0.2) < 22
"""


def numpy_version(n, replicates, dtype, *, points_ready=False):
    """The same method. Like ours, a call makes and sorts the points once, unless `points_ready`."""
    side, rng = math.isqrt(n), np.random.default_rng(0)
    starts = np.arange(0, n, side)[:, None]
    bits = min(np.finfo(dtype).nmant, 32)

    def batch_sort(x, y):
        order = np.argsort(x)
        return order[(np.argsort(y[order].reshape(side, side), axis=1) + starts).ravel()]

    def sorted_digits():
        points = qmc.Sobol(3, scramble=False).random(n)
        return (points[batch_sort(points[:, 0], points[:, 1]), 2] * 2**bits).astype(np.uint32)

    def one_replicate(digits):
        price, total = np.full(n, 100, dtype), np.zeros(n, dtype)
        for interval in np.diff(TIMES, prepend=0).tolist():
            order = batch_sort(price, total)
            u = ((digits ^ rng.integers(2**bits, dtype=np.uint32)).astype(dtype) + 0.5) / 2**bits
            growth = np.exp((RATE - SIGMA**2 / 2) * interval + SIGMA * interval**0.5 * ndtri(u))
            price = price[order] * growth
            total = total[order] + price
        return math.exp(-RATE * TIMES[-1]) * np.maximum(total / len(TIMES) - 100, 0).mean()

    ready = sorted_digits() if points_ready else None

    def run():
        digits = ready if points_ready else sorted_digits()
        return np.array([one_replicate(digits) for _ in range(replicates)])

    return run


def ours(n, replicates, sort, mesh=None):
    key, model = jax.random.key(0), jqmc.models.asian_chain()
    options = {"sort": sort, "replicates": replicates, "mesh": mesh}
    return lambda: chains.estimate(key, *model, n, **options).replicates


def checking(n):
    def check(name, means):  # far inside the standard error of plain Monte Carlo
        assert abs(np.mean(means) - PRICE) < 0.05 * math.sqrt(VARIANCE / n), (name, means)

    return check


def race_size(log_n, replicates, rounds):
    n, dtype, check = 2**log_n, jnp.zeros(()).dtype.type, checking(2**log_n)
    title = f"Asian chain, {replicates} × 2^{log_n}"
    batch = ours(n, replicates, chains.batch_sort())
    contenders = {
        "jqmc": batch,
        "NumPy": numpy_version(n, replicates, dtype),
        "NumPy with its points ready": numpy_version(n, replicates, dtype, points_ready=True),
    }
    race(f"{title}, batch sort", contenders, rounds=rounds, check=check)
    if dtype is np.float64:
        others = {
            "Hilbert": chains.hilbert_sort(),
            "Hilbert batch": chains.hilbert_batch_sort(),
            "split": chains.split_sort(),
        }
        sorts = {name: ours(n, replicates, sort) for name, sort in others.items()}
        times = race(f"{title}, every sort", {"batch": batch, **sorts}, rounds=rounds, check=check)
        ratios = ", ".join(f"{name} {times[name] / times['batch']:.1f}" for name in sorts)
        print(f"| The same, in units of the batch sort's time | {ratios} |")


def race_devices(title):
    """A sort keeps one core busy, but replicates can be spread over a mesh of all of them."""
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    mesh = jax.make_mesh((os.cpu_count(),), ("devices",), devices=jax.devices("cpu"))
    peers = {
        "NumPy": numpy_version(2**16, 4, np.float64),
        "NumPy with its points ready": numpy_version(2**16, 4, np.float64, points_ready=True),
    }
    for name, devices in [("jqmc", None), (f"jqmc on {mesh.size} CPU devices", mesh)]:
        contenders = {name: ours(2**16, 4, chains.batch_sort(), devices), **peers}
        race(title, contenders, rounds=15, check=checking(2**16))


def race_instruction_sets():
    """On some processors NumPy's argsort is faster without AVX-512, so try it both ways.

    Each needs a new process, as does the number of devices.
    """
    settings = {"Asian chain, 4 × 2^16": {}}
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    if wide := [name for name in found if name.startswith(("AVX512", "X86_V4"))]:
        settings["The same, NumPy without AVX-512"] = {"NPY_DISABLE_CPU_FEATURES": " ".join(wide)}
    for title, variables in settings.items():
        code = f"from benchmarks.bench_chains import race_devices; race_devices({title!r})"
        subprocess.run([sys.executable, "-c", code], env=os.environ | variables, check=True)


def main():
    race_size(16, replicates=4, rounds=11)
    race_size(20, replicates=1, rounds=3)
    if jax.config.jax_enable_x64:
        race_instruction_sets()
        megabytes = peak_megabytes(LONG_GRADIENT)
        print(f"| Peak memory, reverse mode, 1,000 steps of 2 × 2^16 chains | {megabytes:.0f} MB |")
