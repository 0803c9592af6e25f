"""Worked models: short integrands and chains with known answers."""

from jqmc.models import gas
from jqmc.models._black_scholes import black_scholes
from jqmc.models._caflisch import discounted_cash_flow, rejection_integral
from jqmc.models._chains import asian_chain, finite_chain, queue_chain, uniform_chain
from jqmc.models._feynman_kac import caflisch_feynman_kac, feynman_kac
from jqmc.models._functions import genz, ishigami, keister
from jqmc.models._heston import heston
from jqmc.models._jumps import merton, variance_gamma
from jqmc.models._model import Model
from jqmc.models._network import activity_network, elmaghraby_network
from jqmc.models._options import option
from jqmc.models._payoffs import asian, barrier, basket, digital, european, lookback

__all__ = [
    "Model",
    "activity_network",
    "asian",
    "asian_chain",
    "barrier",
    "basket",
    "black_scholes",
    "caflisch_feynman_kac",
    "digital",
    "discounted_cash_flow",
    "elmaghraby_network",
    "european",
    "feynman_kac",
    "finite_chain",
    "gas",
    "genz",
    "heston",
    "ishigami",
    "keister",
    "lookback",
    "merton",
    "option",
    "queue_chain",
    "rejection_integral",
    "uniform_chain",
    "variance_gamma",
]
