"""Functions that were not written for a point of uniforms, as integrands."""

from jqmc.adapters._keyed import from_random

__all__ = ["from_random"]
