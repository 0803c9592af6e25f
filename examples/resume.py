"""A long run in batches, saved after each one. Stop it at any time; start it again to go on.

A higher --batches extends a finished run.
"""

import argparse
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jqmc

jax.config.update("jax_enable_x64", True)

DIM, BATCH = 8, 4


def integrand(u):
    return jnp.prod(jnp.pi / 2 * jnp.sin(jnp.pi * u))  # its mean is 1


def load(path, n):
    if not path.exists():
        return None
    with np.load(path) as saved:
        if saved["n"] != n:
            sys.exit(f"{path} holds a run with n={saved['n']}, not {n}. Choose another --file.")
        return jqmc.Estimate.from_replicates(saved["replicates"], n, signs=saved.get("signs"))


def save(path, result):
    # Written aside and then renamed, so that a crash cannot leave half a file.
    draft = path.with_name(path.name + ".draft")
    with draft.open("wb") as file:
        np.savez(file, replicates=result.replicates, signs=result.signs, n=result.n)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, default=Path("resume.npz"))
    parser.add_argument("--batches", type=int, default=4)
    parser.add_argument("--small", action="store_true", help="use few points")
    options = parser.parse_args()
    n = 2**12 if options.small else 2**22

    result = load(options.file, n)
    finished = 0 if result is None else len(result.replicates) // BATCH
    for batch in range(finished, options.batches):
        key = jax.random.fold_in(jax.random.key(0), batch)  # no batch repeats another's points
        part = jqmc.estimate(key, integrand, jqmc.sobol(DIM), n, replicates=BATCH, progress=True)
        result = part if result is None else result.merge(part)
        save(options.file, result)
    print(f"{result} from {finished} saved and {max(options.batches - finished, 0)} new batches")


if __name__ == "__main__":
    main()
