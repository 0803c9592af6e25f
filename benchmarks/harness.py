"""Timing on a noisy machine: contenders take turns, and ratios are of medians."""

import os
import platform
import re
import resource
import statistics
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import jax


def timed(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(title, contenders, *, rounds=7, check=None):
    """Time `contenders`, a dict of calls whose first is ours; print and return the medians.

    The first call of each is timed apart, since it compiles. `check(name, result)` should raise
    if a contender's answer is wrong.
    """
    first, samples = {}, {name: [] for name in contenders}
    for name, call in contenders.items():
        first[name], result = timed(call)
        if check is not None:
            check(name, result)
    for _ in range(rounds):
        for name, call in contenders.items():
            time.sleep(0.05)  # the last contender's worker threads are still spinning
            samples[name].append(timed(call)[0])
    medians = {name: statistics.median(values) for name, values in samples.items()}
    ours, *peers = medians
    times = ", ".join(f"{name} {duration(value)}" for name, value in medians.items())
    ratio = f"{min(medians[peer] for peer in peers) / medians[ours]:.1f}×" if peers else ""
    print(f"| {title} | {times} | {ratio} | first call {duration(first[ours])} |", flush=True)
    return medians


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def in_new_process(code):
    """Run Python code in a new process, and return the number that it prints last."""
    done = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE)
    return float(done.stdout.split()[-1])


def own_peak_megabytes():
    """The peak resident memory of this process."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # Linux's ru_maxrss starts from the parent's size.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def peak_megabytes(code):
    """The peak resident memory of a new process that runs `code`."""
    report = "from benchmarks.harness import own_peak_megabytes\nprint(own_peak_megabytes())"
    return in_new_process(f"{code}\n{report}")


def processor():
    """The processor's name as the machine reports it."""
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"^model name\s*: (.+)", cpuinfo.read_text(), re.M)
    return found[1].strip() if found else platform.processor() or platform.machine()


if __name__ == "__main__":
    names = ("jax", "numpy", "scipy", "qmcpy", "torch", "quantlib")
    backend = jax.devices()[0].device_kind
    print(f"{processor()} ({platform.machine()}), {os.cpu_count()} cores, {backend} backend")
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    print(", ".join(f"{name} {installed[name]}" for name in names if name in installed))
