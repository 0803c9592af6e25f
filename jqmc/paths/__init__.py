"""Stochastic processes, as functions of standard normals."""

from jqmc.paths._brownian import brownian
from jqmc.paths._gbm import gbm
from jqmc.paths._jumps import merton, variance_gamma
from jqmc.paths._processes import ornstein_uhlenbeck
from jqmc.paths._schemes import euler, milstein

__all__ = ["brownian", "euler", "gbm", "merton", "milstein", "ornstein_uhlenbeck", "variance_gamma"]
