"""Differentiable Monte Carlo and randomized quasi-Monte Carlo for JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jqmc import adapters, estimators, pointsets, randomize
from jqmc._checks import BalanceWarning, GradientWarning
from jqmc.adapters import *  # noqa: F403
from jqmc.estimators import *  # noqa: F403
from jqmc.pointsets import *  # noqa: F403
from jqmc.randomize._sample import sample

if TYPE_CHECKING:
    from jqmc import chains as chains
    from jqmc import construct as construct
    from jqmc import dist as dist
    from jqmc import io as io
    from jqmc import models as models
    from jqmc import optimize as optimize
    from jqmc import paths as paths
    from jqmc import plot as plot
    from jqmc import quality as quality
    from jqmc import variance as variance

__version__ = "0.1.0"
__all__ = ["BalanceWarning", "GradientWarning", "randomize", "sample"]
__all__ += pointsets.__all__
__all__ += estimators.__all__
__all__ += adapters.__all__

# Loaded on first use, so that importing jqmc does not wait for SciPy, Optax or matplotlib.
_LAZY = (
    "chains",
    "construct",
    "dist",
    "io",
    "models",
    "optimize",
    "paths",
    "plot",
    "quality",
    "variance",
)


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return importlib.import_module(f"jqmc.{name}")
    raise AttributeError(f"module 'jqmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_LAZY])
