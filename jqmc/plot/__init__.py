"""Figures. Each function draws on the axes `ax`, or on new ones, and returns them.

They need matplotlib, which the `plot` extra installs. Labels are drawn as written, never as math.
"""

from jqmc.plot._bars import indices
from jqmc.plot._curves import convergence, density, paths
from jqmc.plot._projection import projection

__all__ = ["convergence", "density", "indices", "paths", "projection"]
