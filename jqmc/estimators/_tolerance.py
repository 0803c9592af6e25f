"""A mean to a requested accuracy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jqmc._checks import is_traced
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._pytree import pytree
from jqmc.estimators._doubling import Look, check_limit, check_tolerances, double_until
from jqmc.estimators._intervals import Confidence
from jqmc.estimators._like_value import Fields
from jqmc.estimators._result import WholeEstimate
from jqmc.estimators._run import Run, make_run
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

_USUAL_N, _BLACK_BOX_N = 4096, 64
_NOT_CONVERGED = (
    "Not converged: the tolerance is not known to be met. Unless a line below gives the cause, "
    "raise max_n, or add levels."
)


@pytree
class AdaptiveEstimate(WholeEstimate):
    """An `Estimate` whose `n` was chosen at run time, and so is an array."""

    n: Any
    converged: jax.Array

    def __repr__(self) -> str:
        known = not is_traced(self.converged) and np.asarray(self.converged).dtype == bool
        findings = [line.partition(": ")[0] for line in self._findings()] if known else []
        notes = ["not converged"] * ("Not converged" in findings) + [
            "constant on every point" + name.removeprefix("Nothing seen")
            for name in findings
            if name.startswith("Nothing seen")
        ]
        return super().__repr__() + (f" ({'; '.join(notes)})" if notes else "")

    def _derived(self, fields: Fields, *, index: Any = (), factor: Any = 1) -> "AdaptiveEstimate":
        # In a batch from `vmap`, the first indices choose among the runs.
        runs = index[: np.ndim(self.converged)]
        runs = runs if all(isinstance(x, int | np.integer | slice) for x in runs) else ()
        n, converged = (x[runs] if runs else x for x in (self.n, self.converged))
        return AdaptiveEstimate(n=n, converged=converged, **fields._asdict())

    def _findings(self) -> list[str]:
        findings = super()._findings()
        return findings if np.all(self.converged) else [_NOT_CONVERGED, *findings]


def estimate_to_tolerance(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet,
    *,
    atol: Any = 0.0,
    rtol: Any = 0.0,
    level: float = 0.95,
    max_n: int = 2**24,
    initial_n: int | None = None,
    args: tuple[Any, ...] = (),
    replicates: int = 16,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> AdaptiveEstimate:
    """Double n, keeping the earlier points, until the error is below max(atol, rtol * |value|).

    It stops when, for every entry of the output, the guarded interval reaches no further than
    that, taking its reach as no less than half of the one before. So it doubles at least once.
    The result is that of `estimate` with the same key and the final n, up to rounding.

    Derivatives, in either mode and of any order, are those of that estimate with n held fixed.
    The tolerance does not apply to them. The arguments not listed here, and the `options`
    (`block_size`, `mesh`, `progress`), are those of `estimate`.

    Args:
        ps: A sequence, such as `sobol`, `lattice`, `halton` or `iid`.
        atol: The absolute tolerance: a number, or a pytree like the output. It may be traced.
        rtol: The relative tolerance, likewise. A mean of zero never meets it.
        level: The confidence with which each entry is to meet the tolerance.
        max_n: The most points in one replicate, up to 2^30.
        initial_n: The first n, and the number of points added at a time. It must be large
            enough to see every rare event that matters; lower it for a costly integrand. By
            default 4096, or 64 if `f` calls a function wrapped by `from_numpy`.

    Returns:
        An `Estimate` whose `n` is an int32 array, and which also holds `converged`. That is
        false if `max_n` or the point set ran out, if the value is not finite, or if the whole
        output was constant on every point, as when a rare event was never seen. A boolean
        output is spared that, since its error has a bound.

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> result = jqmc.estimate_to_tolerance(jax.random.key(0), lambda u: jnp.exp(u.sum()),
        ...                                     jqmc.sobol(3), atol=1e-3)
        >>> bool(result.converged), round(float(result.value), 2)
        (True, 5.07)
    """
    check_limit(ps, _BLACK_BOX_N if initial_n is None else initial_n, max_n, replicates)
    first = min(_USUAL_N, ps.size) if initial_n is None else initial_n
    run = make_run(key, f, ps, first, args, replicates, randomize, dtype, options)
    confidence = Confidence.at(level, run.replicates)
    return _estimate_to_tolerance(
        run, check_tolerances(atol, rtol), confidence, max_n=int(max_n), choose_n=initial_n is None
    )


@jit_with_functions
@over_mesh
def _estimate_to_tolerance(
    run: Run, tolerances: Any, confidence: Confidence, *, max_n: int, choose_n: bool
) -> AdaptiveEstimate:
    if choose_n:
        run = dataclasses.replace(run, n=_BLACK_BOX_N if run.calls_host else _USUAL_N)
    limit = check_limit(run.ps, run.n, max_n, run.replicates)
    (result,), (n,), met, seen = double_until(_rule, None, [run], [limit], tolerances, confidence)
    return AdaptiveEstimate(**{**vars(result), "n": n}, converged=met & seen)


def _rule(look: Look, _: None) -> tuple[jax.Array, jax.Array]:
    converged = (look.errors[0] < look.tolerance).all()
    return ~converged[None], converged
