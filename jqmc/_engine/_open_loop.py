"""Leaving the loop open to JAX, which differentiates it like any other `scan`.

This is for integrands whose effects rule out the other strategies: they call `io_callback`, which
must not run twice, or use something that the code around them must see, such as a mutable array
from outside, `checkify` or a collective. Unless a block may be run again, reverse mode stores
every block, as under `vmap`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from jqmc._engine._loop import run_loop
from jqmc._engine._points import Seeds
from jqmc._engine._task import Arrays, Task


def run_open(task: Task, inputs: Sequence[Any], seeds: Seeds, repeatable: bool) -> Arrays:
    if not repeatable:
        return run_loop(task, inputs, seeds)
    return run_loop(task, inputs, seeds, functools.partial(jax.checkpoint, prevent_cse=False))
