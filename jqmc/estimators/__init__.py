"""Estimators. Every name here is also at the top of the package, as in `jqmc.estimate`."""

from jqmc.estimators._convergence import convergence
from jqmc.estimators._densities import estimate_cdf, estimate_density
from jqmc.estimators._designs import analyze_mean, analyze_sobol, mean_design, sobol_design
from jqmc.estimators._dgsm import dgsm
from jqmc.estimators._estimate import estimate, integrate
from jqmc.estimators._functions import estimate_function
from jqmc.estimators._indices import sobol_indices
from jqmc.estimators._log import estimate_log
from jqmc.estimators._multilevel import estimate_multilevel
from jqmc.estimators._normal_probability import normal_probability
from jqmc.estimators._quantiles import estimate_cvar, estimate_quantile
from jqmc.estimators._result import Estimate
from jqmc.estimators._sensitivities import sensitivities
from jqmc.estimators._tolerance import estimate_to_tolerance

__all__ = [
    "Estimate",
    "analyze_mean",
    "analyze_sobol",
    "convergence",
    "dgsm",
    "estimate",
    "estimate_cdf",
    "estimate_cvar",
    "estimate_density",
    "estimate_function",
    "estimate_log",
    "estimate_multilevel",
    "estimate_quantile",
    "estimate_to_tolerance",
    "integrate",
    "mean_design",
    "normal_probability",
    "sensitivities",
    "sobol_design",
    "sobol_indices",
]
