"""The parameters in which an option's value has an unbiased first derivative of its own.

That derivative is kept wherever it will do, since only it is right for a function of the value.
"""

from collections.abc import Collection
from typing import Any

from jqmc.models._contract import Contract
from jqmc.models._heston import Heston
from jqmc.models._jumps import Merton

_OF_THE_CORE = ("strike", "weights", "")  # the arrays that a user's payoff holds have no name
_OF_THE_PAYMENT = ("rebate", "payment_delay")


def moves_a_jump(contract: Contract, name: str) -> bool:
    """Whether the parameter moves the place where a digital, or a barrier at dates, jumps."""
    if contract.digital:
        return name not in _OF_THE_PAYMENT
    return contract.has_discrete_barrier and name not in _OF_THE_CORE + _OF_THE_PAYMENT


def needs_twin(contract: Contract, dynamics: Any, name: str) -> bool:
    """Whether the first derivative in the parameter is taken from the twin."""
    if contract.digital or contract.barriers:
        return contract.digital or name not in _OF_THE_CORE
    return name in _rough(dynamics)


def _rough(dynamics: Any) -> Collection[str]:
    """The parameters in which a path jumps, or may have a derivative too wild to average."""
    if isinstance(dynamics, Merton):
        # A sample may hold none of a rare jump, whereas half of the twin's paths have one.
        return "intensity", "maturity", "jump_mean", "jump_volatility"
    if isinstance(dynamics, Heston):
        return "v0", "kappa", "theta", "sigma", "rho", "maturity"
    return ()


def is_tame(contract: Contract, dynamics: Any) -> Any:
    """Whether, at these values, the value's own derivative will do after all. None for never."""
    if contract.digital or contract.barriers or not isinstance(dynamics, Heston):
        return None
    return dynamics.sigma**2 <= 4 * dynamics.kappa * dynamics.theta
