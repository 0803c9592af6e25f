"""A nest of payoffs, taken apart: one core, perhaps as a digital, inside some barriers."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jqmc._checks import is_traced
from jqmc.models._bridge import Walls
from jqmc.models._own_payoffs import OwnPayoff
from jqmc.models._payoffs import Barrier, Digital, European, Lookback, Struck
from jqmc.models._spans import log_ratio


class Contract(NamedTuple):
    """`digital` and `barrier` commute, so their order is dropped. Barriers come outermost first."""

    core: Any
    digital: bool
    barriers: tuple[Barrier, ...]

    @staticmethod
    def of(payoff: Any) -> "Contract":
        digital, barriers = False, []
        while isinstance(payoff, Digital | Barrier):
            digital |= isinstance(payoff, Digital)
            barriers += [payoff] if isinstance(payoff, Barrier) else []
            payoff = payoff.payoff
        return Contract(payoff, digital, tuple(barriers))

    @property
    def is_own(self) -> bool:
        """Whether the core is the user's function."""
        return not isinstance(self.core, Struck)

    @property
    def is_smooth(self) -> bool:
        """Whether the core is a function of the user's, seen to have neither a jump nor a kink."""
        return isinstance(self.core, OwnPayoff) and not self.core.has_kinks and not self.digital

    @property
    def has_continuous_extreme(self) -> bool:
        return isinstance(self.core, Lookback) and self.core.continuous

    @property
    def has_discrete_barrier(self) -> bool:
        return any(not barrier.continuous for barrier in self.barriers)

    @property
    def is_continuous(self) -> bool:
        """Whether anything is watched between the dates."""
        return self.has_continuous_extreme or any(x.continuous for x in self.barriers)

    @property
    def needs_dates(self) -> bool:
        """Whether it reads a price at any date but the last."""
        plain = isinstance(self.core, European) or self.has_continuous_extreme
        return self.has_discrete_barrier or not plain

    @property
    def rebated(self) -> Barrier | None:
        """The barrier that has a rebate. Only the outermost may."""
        return next((x for x in self.barriers if x.rebate is not None), None)

    def extra_uniforms(self, steps: int) -> int:
        """One for each step's extreme, or one for the time of a hit."""
        if self.has_continuous_extreme:
            return steps
        return int(
            self.rebated is not None and self.rebated.continuous and not self.rebated.knock_in
        )

    def terms(self) -> Iterator[tuple[int, list[Barrier]]]:
        """Signs, and the barriers to stay inside. A knock-in is no barrier less a knock-out."""
        terms: list[tuple[int, list[Barrier]]] = [(1, [])]
        for barrier in self.barriers:
            inside = [(sign, [*others, barrier]) for sign, others in terms]
            terms = terms + [(-sign, x) for sign, x in inside] if barrier.knock_in else inside
        return iter(terms)


def walls_of(barriers: Sequence[Barrier], s0: jax.Array) -> Walls:
    """The corridor that the barriers leave, in log prices over `s0`."""

    def tightest(name: str, choose: Any) -> Any:
        levels = [getattr(barrier, name) for barrier in barriers]
        logs = [log_ratio(level, s0) for level in levels if level is not None]
        return functools.reduce(choose, logs) if logs else None

    return Walls(tightest("lower", jnp.maximum), tightest("upper", jnp.minimum))


def surprises(contract: Contract, s0: Any, dates: Sequence[float]) -> list[str]:
    """Conventions that probably make the option another than the one that was meant."""
    found = []
    if isinstance(contract.core, Lookback) and not contract.core.continuous and len(dates) == 1:
        found.append(
            "A lookback takes its extreme over the option's dates alone, and this option has one "
            "date, the maturity, so the extreme is the last price. Pass more dates to option "
            "(with 0 among them to count the spot), or continuous=True to lookback."
        )
    for barrier in contract.barriers:
        lower = 0 if barrier.lower is None else barrier.lower
        upper = np.inf if barrier.upper is None else barrier.upper
        if barrier.continuous or dates[0] == 0 or any(map(is_traced, (s0, lower, upper))):
            continue
        if np.any((np.asarray(s0) <= np.asarray(lower)) | (np.asarray(s0) >= np.asarray(upper))):
            found.append(
                "The spot s0 is already at or past a barrier, but barriers are watched at the "
                "option's dates alone, so that does not count as a hit. To count it, list 0 among "
                "the dates, or pass continuous=True to barrier."
            )
    return found
