"""Spreading replicates over a mesh of devices.

A mesh is named in one place, `Options.mesh`, and entered in one place, `over_mesh`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jqmc._checks import warn
from jqmc._engine._options import Options
from jqmc._engine._points import Seeds
from jqmc._jax import trace
from jqmc._progress import Progress

F = TypeVar("F", bound=Callable[..., Any])


def over_mesh(kernel: F) -> F:
    """Run all of `kernel` on every device of the mesh in its first argument's `.options`, if any.

    JAX writes the current mesh into whatever it traces, so the user's functions must be traced
    inside `shard_map`. The devices part ways only inside the engine. Differentiate the kernel
    from outside: within it, a gradient of the engine's results would be one device's share.
    """

    @functools.wraps(kernel)
    def run(*args: Any, **static: Any) -> Any:
        mesh = args[0].options.mesh
        if mesh is None:
            return kernel(*args, **static)
        leaves, structure = jax.tree.leaves(args), jax.tree.structure(args)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        def local(arrays: dict[int, jax.Array]) -> Any:
            own = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            return kernel(*jax.tree.unflatten(structure, own), **static)

        context = jax.sharding.get_abstract_mesh()
        if (mesh.explicit_axes or context.explicit_axes) and _closes_over_explicit(local, arrays):
            warn(
                "mesh is ignored: a function closes over an array that is typed with explicit mesh "
                "axes, which shard_map cannot take. Pass the array as an argument, or make the "
                "mesh with axis_types=(jax.sharding.AxisType.Auto, ...).",
                UserWarning,
            )
            return local(arrays)
        everywhere = PartitionSpec()
        if not (context.explicit_axes or any(map(_is_explicit, arrays.values()))):
            # With automatic axes the results mix with arrays that lie on no mesh.
            mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
        elif mesh.explicit_axes:
            arrays = jax.sharding.reshard(arrays, NamedSharding(mesh, everywhere))
        return jax.shard_map(
            local, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )(arrays)

    return cast(F, run)


def _is_explicit(array: Any) -> bool:
    return bool(jax.typeof(array).sharding.mesh.explicit_axes)


def _closes_over_explicit(function: Callable[[Any], Any], arrays: Any) -> bool:
    return any(map(_is_explicit, trace(function, arrays)[1]))


def working_mesh(options: Options) -> Mesh | None:
    """The mesh of the options, if `over_mesh` has entered it."""
    mesh, entered = options.mesh, jax.sharding.get_abstract_mesh().manual_axes
    return mesh if mesh is not None and set(mesh.axis_names) <= set(entered) else None


def spread_replicates(
    share: Callable[[int, int, Seeds], Any], seeds: Seeds, mesh: Mesh, *, together: bool
) -> Any:
    """Add up each device's `share(replicates, members, seeds)`: rows of sums, one for a replicate.

    Devices form teams, or one team if they must stay `together`. A team takes some of the
    replicates, and each of its members a run of their blocks.
    """
    replicates, device = len(seeds.keys), lax.axis_index(mesh.axis_names)
    teams = 1 if together else math.gcd(replicates, mesh.size)
    members, each = mesh.size // teams, replicates // teams
    first = device // members * each
    own = seeds._replace(keys=lax.dynamic_slice_in_dim(seeds.keys, first, each), device=device)
    return _gather_rows(share(each, members, own), first, replicates, mesh)


def on_first_device(function: Callable[[Any], Any], inputs: Any, mesh: Any) -> Any:
    """`function(inputs)`, whose derivative is taken once, on the sum of all devices' cotangents."""
    first = lax.axis_index(mesh.axis_names) == 0

    def floats(change: Callable[[Any], Any], tree: Any) -> Any:
        def inexact(x: Any) -> bool:
            return jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)

        return jax.tree.map(lambda x: change(x) if inexact(x) else x, tree)

    results = function(floats(lambda x: jnp.where(first, x, lax.stop_gradient(x)), inputs))
    return floats(lambda x: lax.psum(jnp.where(first, x, 0), mesh.axis_names), results)


def _gather_rows(rows: Any, first: jax.Array, total: int, mesh: Mesh) -> Any:
    """Arrays of `total` rows, to which each device adds its own from row `first` on."""

    def placed(x: jax.Array) -> jax.Array:
        zeros = jnp.zeros((total, *x.shape[1:]), x.dtype)
        return lax.dynamic_update_slice_in_dim(zeros, x, first, 0)

    return lax.psum(jax.tree.map(placed, rows), mesh.axis_names)


def map_replicates(
    one_replicate: Callable[[jax.Array], Any], keys: jax.Array, options: Options
) -> Any:
    """Stack `one_replicate(key)` over the keys, for work that cannot be cut into blocks."""
    mesh = working_mesh(options)
    devices = 1 if mesh is None else mesh.size
    each = -(-len(keys) // devices)
    bar = Progress(each, "replicate") if options.progress else None

    def run(keys: jax.Array, reporting: Any) -> Any:
        if bar is None and not options.cpu:
            return jax.vmap(one_replicate)(keys)

        def step(item: tuple[jax.Array, jax.Array]) -> Any:
            result = one_replicate(item[0])
            if bar is not None:
                bar.report(item[1] + 1, after=result, when=reporting)
            return result

        return lax.map(step, (keys, jnp.arange(each)))

    if mesh is None:
        return run(keys, True)
    device = lax.axis_index(mesh.axis_names)
    # Spare places repeat the last key, and are cut off below.
    own = keys[jnp.minimum(device * each + jnp.arange(each, dtype=device.dtype), len(keys) - 1)]
    results = _gather_rows(run(own, device == 0), device * each, devices * each, mesh)
    return jax.tree.map(lambda rows: rows[: len(keys)], results)
