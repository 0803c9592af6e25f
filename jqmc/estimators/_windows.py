"""A kernel whose width follows the sample around each point at which it is wanted.

One bandwidth cannot serve a skewed law, a far tail or a law with an atom. Here each point gets a
window that ends at its k-th neighbours, so the window has values in it and no heavy atom.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.estimators._functions import check_real
from jqmc.estimators._quantiles import _sorted
from jqmc.estimators._recorded import Recorded
from jqmc.estimators._run import Run
from jqmc.pointsets._iid import iid
from jqmc.randomize._default import check_randomization

# The values that are stored: for each entry of the output, and for all of a large output.
_MOST, _LEAST, _IN_ALL = 2**18, 2**10, 2**22
# Of m values in the nearer tail, each side of a window holds _FACTOR m^0.8. The exponent balances
# variance against bias.
_FACTOR = 1.25
_FEW = 8
_LOPSIDED = 4 / 3  # up to this ratio of its sides, a window's kernel is nowhere negative


def sorted_pilot(run: Run) -> Any:
    """Values of each entry in rising order, along a last axis: the run's own, if they are few."""
    if not isinstance(run, Recorded) and run.evaluations > (size := _pilot_size(run)):
        points: Any = {"ps": iid(run.ps.dim), "randomize": check_randomization(None), "n": size}
        run = dataclasses.replace(run, key=run.spare_key, replicates=1, **points)
    values = run.values(lambda u: lax.stop_gradient(check_real(run.output(u))))
    return jax.tree.map(
        lambda x: _sorted(lax.stop_gradient(x).reshape(*x.shape[:-2], run.evaluations)), values
    )


def _pilot_size(run: Run) -> int:
    shapes = jax.eval_shape(run.output, jax.ShapeDtypeStruct((run.ps.dim,), run.dtype))
    entries = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    return min(max(_IN_ALL // max(entries, 1), _LEAST), _MOST)


class Window(NamedTuple):
    """The open interval over which a kernel is not zero. It has no derivative."""

    low: jax.Array
    high: jax.Array

    @classmethod
    def around(cls, ordered: jax.Array, at: jax.Array, evaluations: int) -> "Window":
        """The window of the number `at`, for a run of which `ordered` is a pilot."""
        at, size = lax.stop_gradient(at), len(ordered)
        below = jnp.searchsorted(ordered, at, side="right")
        tail = jnp.minimum(below, size - below).astype(at.dtype)
        wanted = jnp.minimum(_FACTOR * (size / evaluations) ** 0.2 * tail**0.8, 0.75 * tail)
        k = jnp.maximum(jnp.ceil(wanted), jnp.minimum(tail + 1, _FEW)).astype(below.dtype)

        def neighbour(rank: jax.Array, otherwise: float) -> jax.Array:
            return jnp.where((rank >= 0) & (rank < size), ordered[rank % size], otherwise)

        low, high = neighbour(below - k, -jnp.inf), neighbour(below + k - 1, jnp.inf)
        # A side that an atom cuts short says nothing of how wide the other should be.
        full_left = 2 * (below - jnp.searchsorted(ordered, low, side="right") + 1) > k
        full_right = 2 * (jnp.searchsorted(ordered, high, side="left") - below + 1) > k
        left, right = at - low, high - at
        least = jnp.maximum(at - _LOPSIDED * right, low)
        most = jnp.minimum(at + _LOPSIDED * left, high)
        low = jnp.where(full_right, least, low)
        high = jnp.where(full_left, most, high)
        # A side may have run out of values while the other ends at an atom.
        extent = jnp.maximum(2 * (ordered[-1] - at), jnp.where(jnp.isfinite(left), left, 0))
        high = jnp.where(jnp.isfinite(high), high, at + extent)
        extent = jnp.maximum(2 * (at - ordered[0]), high - at)
        low = jnp.where(jnp.isfinite(low), low, at - extent)
        # Rounding makes atoms of any law. A window must span several of those.
        rounding = jnp.where(tail > 0, 4 * jnp.finfo(at.dtype).eps * jnp.abs(at), 0)
        narrow = high - low < 2 * rounding
        return cls(jnp.where(narrow, at - rounding, low), jnp.where(narrow, at + rounding, high))

    def density(self, x: jax.Array, at: jax.Array) -> jax.Array:
        """The biweight kernel, tilted so that its mean is `at`."""
        inside, t, tilt, half = self._place(x, at)
        return jnp.where(inside, 15 / 16 * (1 - t * t) ** 2 * (1 + tilt * t) / half, 0)

    def cdf(self, x: jax.Array, at: jax.Array) -> jax.Array:
        """Something with the derivatives of the kernel's mass above x."""
        _, t, tilt, _ = self._place(x, at)
        square = t * t
        return 5 / 32 * tilt * (1 - square) ** 3 - t * (15 - square * (10 - 3 * square)) / 16

    def _place(self, x: jax.Array, at: jax.Array) -> tuple[jax.Array, ...]:
        half = self.high / 2 - self.low / 2
        usable = jnp.isfinite(half) & (half > 0)
        inside, half = usable & (self.low < x) & (x < self.high), jnp.where(usable, half, 1)
        centre = jnp.where(usable, (lax.stop_gradient(at) - self.low) / half - 1, 0)
        return inside, centre + jnp.where(inside, x - at, 0) / half, 7 * centre, half
