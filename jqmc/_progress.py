"""A progress bar for compiled loops."""

import threading
from typing import Any

import jax
import jax.numpy as jnp

from jqmc._jax import trace

_UPDATES = 200


class Progress:
    """A tqdm bar that opens at a run's first report and closes at its last.

    Make one while tracing, and only if the user asked for progress: it adds a host callback.
    A compiled program reuses it on every call.
    """

    def __init__(self, total: int, unit: str) -> None:
        self.total, self.unit = total, unit
        self._bar: Any = None
        self._lock = threading.Lock()

    def report(
        self, done: jax.Array, step: int = 1, *, after: Any = None, when: Any = True
    ) -> None:
        """Say, from traced code, that `done` units are finished, `step` of them just now.

        The report waits for the arrays in `after`, and is made only where `when` holds.
        """
        stride = max(1, self.total // _UPDATES)
        due = ((done == step) | (done >= self.total) | (done % stride < step)) & when
        awaited = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(after)[:1]]
        awaited = jax.lax.stop_gradient(awaited)
        jax.lax.cond(due, lambda: jax.debug.callback(self._show, done, step, awaited), lambda: None)

    def _show(self, done: Any, step: Any, _awaited: Any) -> None:
        from tqdm.auto import tqdm  # slow to import

        done = int(done)
        with self._lock:
            if self._bar is not None and done < self._bar.n:  # the last run was cut short
                self._close()
            if self._bar is None:
                if done >= self.total > step:  # under vmap, each member repeats the last report
                    return
                self._bar = tqdm(total=self.total, unit=self.unit)
            self._bar.update(done - self._bar.n)
            if done >= self.total:
                self._close()

    def _close(self) -> None:
        self._bar.close()
        self._bar = None


def progress_effects() -> frozenset[Any]:
    """JAX's tokens for the effect of a report."""
    (step,) = trace(lambda: jax.debug.callback(lambda: None))[0].steps
    return step.effects
