"""Functions that were not written for a point of uniforms, as integrands."""

from jqmc.adapters._box import over_box
from jqmc.adapters._keyed import from_random
from jqmc.adapters._numpy import from_numpy

__all__ = ["from_numpy", "from_random", "over_box"]
