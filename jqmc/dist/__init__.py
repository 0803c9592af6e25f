"""Quantile functions: they turn uniforms into other laws, and are differentiable.

Arguments broadcast. A uniform outside [0, 1] or an invalid parameter gives NaN.
"""

from jqmc.dist._counts import binomial, poisson
from jqmc.dist._discrete import categorical, geometric
from jqmc.dist._elementary import exponential, lognormal, triangular, uniform, weibull
from jqmc.dist._gamma_beta import beta, chi_squared, gamma, student_t
from jqmc.dist._geometry import box, box_muller, sphere
from jqmc.dist._integers import integers
from jqmc.dist._invert import invert
from jqmc.dist._log_uniform import log_uniform
from jqmc.dist._multivariate import dirichlet, gaussian_copula, multivariate_normal, t_copula
from jqmc.dist._normal import normal
from jqmc.dist._truncated import truncated_normal

__all__ = [
    "beta",
    "binomial",
    "box",
    "box_muller",
    "categorical",
    "chi_squared",
    "dirichlet",
    "exponential",
    "gamma",
    "gaussian_copula",
    "geometric",
    "integers",
    "invert",
    "log_uniform",
    "lognormal",
    "multivariate_normal",
    "normal",
    "poisson",
    "sphere",
    "student_t",
    "t_copula",
    "triangular",
    "truncated_normal",
    "uniform",
    "weibull",
]
