"""Heston's stochastic volatility: a scheme for paths, and European prices as an integral."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jqmc import dist
from jqmc._arrays import jvp_in, push_forward, replaced
from jqmc._checks import check_int
from jqmc._jax import moving
from jqmc._pytree import pytree, static
from jqmc.dist._rules import with_jvp
from jqmc.models._dynamics import Dynamics
from jqmc.models._heston_fourier import european_mean
from jqmc.models._heston_law import Law
from jqmc.models._heston_scheme import Path, simulate
from jqmc.models._model import CORRELATION, NONNEGATIVE, POSITIVE, REAL
from jqmc.models._payoffs import European, Struck
from jqmc.models._steps import Steps
from jqmc.paths._brownian import increments, independent_motions
from jqmc.paths._constructions import gaps, safe_sqrt

# Nearer to ±1, the price's own noise is too narrow for a sample to find a jump or a kink in it.
_FULLY_CORRELATED = 0.99995


@pytree
class Heston(Dynamics):
    v0: Any
    kappa: Any
    theta: Any
    sigma: Any
    rho: Any
    steps: int = static()

    _WEIGHTED: ClassVar = True
    _DOMAINS: ClassVar = {
        "s0": POSITIVE,
        "rate": REAL,
        "dividend": REAL,
        "v0": NONNEGATIVE,
        "kappa": POSITIVE,
        "theta": POSITIVE,
        "sigma": POSITIVE,
        "rho": CORRELATION,
    }

    def _counts(self, dates: np.ndarray) -> np.ndarray:
        """The number of steps that lead up to each date."""
        return np.where(dates > 0, np.ceil(gaps(dates) * self.steps - 1e-3).clip(1), 0).astype(int)

    def _dim(self, dates: np.ndarray) -> int:
        return 2 * int(self._counts(dates).sum())

    def _law(self, maturity: Any) -> Law:
        per_time = {x: getattr(self, x) * maturity for x in ("v0", "kappa", "theta", "sigma")}
        return Law(**per_time, rho=self.rho)

    def _widths(self, dates: np.ndarray) -> np.ndarray:
        counts = self._counts(dates)
        return np.repeat(gaps(dates) / counts.clip(1), counts)

    def _has_normal_part(self) -> Any:
        return jnp.abs(self.rho) < _FULLY_CORRELATED

    def _prices(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> jax.Array:
        steps = self._drawn(u, dates, maturity, method, scored=False)
        logs = jnp.cumsum(steps.mean + steps.deviation * steps.normal)
        return self.s0 * jnp.exp(logs + _infinite_slope(self.rho, jnp.abs(self.rho) == 1))

    def _steps(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> Steps:
        steps = self._drawn(u, dates, maturity, method, scored=True)
        # The slope in rho holds a gamma, so it is lost with it.
        lost = _infinite_slope(self.rho, ~self._has_normal_part())
        return steps._replace(weight=steps.weight + lost)

    def _drawn(
        self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str, *, scored: bool
    ) -> Steps:
        law, widths = self._law(maturity), self._widths(dates)
        own, shared = _normals(u, widths, method)
        owners = np.repeat(np.arange(len(dates)), self._counts(dates))

        def by_date(x: jax.Array) -> jax.Array:
            if len(dates) == 1:
                return x.sum(keepdims=True)
            return jax.ops.segment_sum(x, owners, len(dates), indices_are_sorted=True)

        def totals(law: Law, z: jax.Array) -> Path:
            path = simulate(law, jnp.asarray(widths, z.dtype), z, scored=scored)
            return Path(by_date(path.means), by_date(path.integrals), path.weight)

        path = _in_one_pass(totals)(law, shared)
        carry = (self.rate - self.dividend) * maturity * jnp.asarray(gaps(dates), u.dtype)
        deviation = safe_sqrt(law.own_share * path.integrals, jnp)
        # Given the variance's path, one normal for each date serves as well as one for each step.
        normal = by_date(jnp.asarray(np.sqrt(widths / gaps(dates)[owners]), u.dtype) * own)
        return Steps(carry + path.means, deviation, normal, path.weight)

    def _expected(self, payoff: Struck, dates: np.ndarray, maturity: Any) -> jax.Array | None:
        if not isinstance(payoff, European):
            return None
        forward = self.s0 * jnp.exp((self.rate - self.dividend) * maturity)
        return european_mean(self._law(maturity), forward, payoff.strike, payoff.sign)


def _normals(u: jax.Array, widths: np.ndarray, method: str) -> jax.Array:
    """For each step, the price's own normal and the one that it shares with the variance."""
    motions = independent_motions(dist.normal(u), np.cumsum(widths), method)
    return increments(motions) * jnp.asarray(widths[None, :] ** -0.5, u.dtype)


def _infinite_slope(x: jax.Array, where: jax.Array) -> jax.Array:
    """0, with an infinite slope in x where asked.

    It comes by overflow, since in forward mode inf * 0 would spoil the other parameters' slopes.
    """
    huge = jnp.where(where, jnp.finfo(x.dtype).max, 0).astype(x.dtype)
    return lax.optimization_barrier((x - lax.stop_gradient(x)) * huge) * huge


def _in_one_pass(function: Callable[[Law, jax.Array], Path]) -> Callable[[Law, jax.Array], Path]:
    """`function`, with its slopes in the law carried along the path.

    Reverse mode would walk the path again for each output and each parameter of `sensitivities`.
    """

    def rule(primals: Any, tangents: Any) -> tuple[Path, Path]:
        (law, z), changes = primals, tangents[0]
        moved, inputs = moving(changes), [*changes, tangents[1]]
        if moving([tangents[1]]):  # there are too many normals to carry a slope for each
            return jvp_in(
                moving(inputs), lambda *xs: function(Law(*xs[:-1]), xs[-1]), [*law, z], inputs
            )

        def twice(some: jax.Array) -> tuple[Path, Path]:
            path = function(Law(*replaced(law, moved, list(some))), z)
            return path, path

        slopes, path = jax.jacfwd(twice, has_aux=True)(jnp.stack([law[i] for i in moved]))
        change = jnp.stack([changes[i] for i in moved])
        return path, jax.tree.map(lambda x: push_forward([x], [change]), slopes)

    return with_jvp(rule, symbolic_zeros=True)(function)


def heston(
    *,
    s0: ArrayLike,
    rate: ArrayLike,
    v0: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    dividend: ArrayLike = 0.0,
    steps: int = 32,
) -> Dynamics:
    """Dynamics for `option`: Heston's model of one asset with a random variance v.

    dS = (rate - dividend) S dt + √v S dW and dv = kappa (theta - v) dt + sigma √v dB, where W and
    B have correlation rho. Paths use a variant of Andersen's quadratic scheme with his martingale
    correction: the forward is exact, and other prices have a time-step bias. Derivatives of the
    simulation are unbiased in every parameter, also far beyond Feller's condition. `exact()` of a
    European option or its digital is a contour integral, with no such bias.

    Args:
        s0: The price at time 0.
        rate: The continuously compounded interest rate.
        v0: The variance at time 0.
        kappa: The variance's rate of return to its mean, positive.
        theta: Its long-run mean, positive.
        sigma: Its volatility, positive.
        rho: The correlation.
        dividend: The continuous dividend yield.
        steps: No step is longer than maturity / steps, and one ends at each of the option's
            dates. Each takes two uniforms.

    Examples:
        >>> from jqmc import models
        >>> market = models.heston(
        ...     s0=100, rate=0, v0=0.04, kappa=0.5, theta=0.04, sigma=1, rho=-0.9)
        >>> call = models.option(models.european(100), market, maturity=10)
        >>> call.dim, round(call.reference, 2)
        (64, 13.08)
    """
    steps = check_int("steps", steps)
    return Heston(s0, rate, dividend, v0, kappa, theta, sigma, rho, steps)._checked()
