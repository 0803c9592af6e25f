"""Every use of the parts of JAX that change between releases: jaxprs, primitives and their rules.

The rest of the package sees a traced program as a `Graph`, and adds to JAX by subclassing
`Operation`. `make check` keeps these imports out of all other folders.
"""

from jqmc._jax._graph import Graph, Step, hoist, trace, trace_pruned
from jqmc._jax._operation import Operation
from jqmc._jax._recording import Recording, record
from jqmc._jax._types import (
    SCAN_DROPS_CUSTOM_RULES,
    Tracer,
    is_array_type,
    like,
    moving,
    vary_over,
    varying_axes,
    zero_tangent,
)

__all__ = [
    "SCAN_DROPS_CUSTOM_RULES",
    "Graph",
    "Operation",
    "Recording",
    "Step",
    "Tracer",
    "hoist",
    "is_array_type",
    "like",
    "moving",
    "record",
    "trace",
    "trace_pruned",
    "vary_over",
    "varying_axes",
    "zero_tangent",
]
