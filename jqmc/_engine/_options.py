"""How a run is carried out. None of it changes a result by more than rounding."""

from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from jqmc._checks import check_int


class Options(NamedTuple):
    """The checked options of a run. Hashable."""

    block_size: int | None
    mesh: Mesh | None
    progress: bool
    cpu: bool


def check_options(
    block_size: int | None = None, mesh: Any = None, progress: Any = False
) -> Options:
    """Check the options that the estimators share. Call it outside jit."""
    if block_size is not None:
        block_size = check_int("block_size", block_size)
    mesh = _check_mesh(mesh)
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    return Options(block_size, mesh, bool(progress), platform == "cpu")


def _check_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {mesh!r}. "
            "Try jax.make_mesh((jax.device_count(),), ('devices',))."
        )
    if mesh is None or mesh.empty:
        return None
    if taken := set(mesh.axis_names) & set(jax.sharding.get_abstract_mesh().manual_axes):
        raise ValueError(
            f"mesh has the axes {sorted(taken)}, over which this call already runs inside "
            "shard_map. Leave mesh out, and give each device its own key."
        )
    return mesh
