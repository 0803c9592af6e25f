"""What an option asks of the risk-neutral dynamics of its prices."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jqmc._pytree import pytree
from jqmc.models._model import Parametric
from jqmc.models._payoffs import Struck
from jqmc.models._steps import Steps
from jqmc.paths._constructions import gaps


@pytree
class Dynamics(Parametric):
    """Dates reach these methods as known fractions of the maturity, which may be traced."""

    s0: Any
    rate: Any
    dividend: Any

    _LOGNORMAL: ClassVar = False  # whether the steps' means and deviations are not random
    _WEIGHTED: ClassVar = False  # whether the steps' weight is noisy enough to need a baseline

    @property
    def _assets(self) -> tuple[int, ...]:
        """() for one asset, or else (assets,)."""
        return ()

    def _discount(self, time: Any) -> jax.Array:
        return jnp.exp(-self.rate * time)

    def _interest(self, dates: np.ndarray, maturity: Any) -> jax.Array:
        """The integral of the rate over each step."""
        return self.rate * maturity * jnp.asarray(gaps(dates), self.rate.dtype)

    def _has_normal_part(self) -> Any:
        """False where prices are random though the steps' deviations vanish.

        Nothing then smooths a jump or a kink, so the derivatives that would miss one are NaN.
        """
        return True

    def _dim(self, dates: np.ndarray) -> int:
        raise NotImplementedError

    def _prices(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> jax.Array:
        raise NotImplementedError

    def _steps(self, u: jax.Array, dates: np.ndarray, maturity: Any, method: str) -> Steps:
        raise NotImplementedError

    def _expected(self, payoff: Struck, dates: np.ndarray, maturity: Any) -> jax.Array | None:
        """The undiscounted mean of the payoff, or None if there is no formula."""
        raise NotImplementedError


def black(forward: Any, variance: Any, strike: Any, sign: int) -> jax.Array:
    """E max(sign (S - strike), 0) for a lognormal S with this mean and this variance of log S."""
    random = (variance > 0) & (strike > 0)
    deviation = jnp.sqrt(jnp.where(random, variance, 1))
    d = jnp.log(forward / jnp.where(random, strike, 1)) / deviation + deviation / 2
    value = sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))
    return jnp.where(random, value, jnp.maximum(sign * (forward - strike), 0))
