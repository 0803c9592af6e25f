"""The block loop: means of a function over randomized points, in flat memory.

Its contract: a replicate's mean equals `jax.vmap(f)(sample(key, ps, n)).mean(0)` up to rounding,
in value and under every transformation, wherever that expression works. docs/architecture.md
follows an integrand through it. Other packages import only the names below.
"""

from jqmc._engine._devices import map_replicates, over_mesh
from jqmc._engine._means import map_blocks, means_and_jacobians, replicate_means
from jqmc._engine._options import Options, check_options
from jqmc._engine._points import Sample
from jqmc._engine._survey import Survey
from jqmc._engine._zero_derivatives import Suspects

__all__ = [
    "Options",
    "Sample",
    "Survey",
    "Suspects",
    "check_options",
    "map_blocks",
    "map_replicates",
    "means_and_jacobians",
    "over_mesh",
    "replicate_means",
]
