"""The shape of a block: large enough to vectorize, and on a CPU small enough to stay in cache."""

from typing import NamedTuple

from jqmc._engine._task import Role, Task
from jqmc.pointsets._base import tile_length

# Bytes in the widest array of a block. The CPU wants it in cache; accelerators want it large.
_CPU_BYTES = 2**21
_CPU_POINTS = 2**15
_CPU_VECTOR_POINTS = 128  # shorter rows vectorize badly, which is worse than leaving the cache
_CPU_TINY_BYTES = 2**15  # replicates smaller than this share a block
_ACCELERATOR_BYTES = 2**27
_ACCELERATOR_POINTS = 2**22


class Blocks(NamedTuple):
    """How `n` points are cut up: `whole` blocks of one tile each, and one of the `rest`.

    Each block holds that many points from each of `group` replicates.
    """

    length: int  # of a tile
    whole: int
    rest: int
    group: int


def choose_blocks(task: Task) -> Blocks:
    points = task.points
    n, share = points.n, -(-points.n // points.members)
    limits = _cpu_limits if task.options.cpu else _accelerator_limits
    in_all, for_each, replicates = limits(task, share, min(points.replicates, task.most_replicates))
    length = tile_length(points.outline, share, for_each)
    whole = 0 if n <= for_each and n != length and points.members == 1 else n // length
    size = length if whole else n
    group = _largest_divisor(points.replicates, min(replicates, in_all // size))
    return Blocks(length, whole, n - whole * length, group)


def _cpu_limits(task: Task, n: int, replicates: int) -> tuple[int, int, int]:
    """The most points in a block, the most from one replicate, and the most replicates."""
    width = task.bytes_per_point
    # A block also reads and writes its shared arrays, and must be long enough to pay for that.
    inputs = zip(task.input_types, task.input_roles, strict=True)
    shared = 2 * sum(x.size * x.dtype.itemsize for x, role in inputs if role is Role.SHARED)
    fewest = min(_CPU_VECTOR_POINTS, max(1, 16 * _CPU_BYTES // width))
    fitting = max(min(max(_CPU_BYTES, shared) // width, _CPU_POINTS), fewest)
    limit = min(task.options.block_size or fitting, task.most_points)
    if n * width < max(_CPU_TINY_BYTES, shared):
        return limit, limit, replicates
    if n * width >= _CPU_BYTES // 4 and width == task.points.bytes_per_point and n > 1:
        return limit, min(limit, n // 2), 1  # most of the work is the tables, so use them twice
    return limit, limit, 1


def _accelerator_limits(task: Task, n: int, replicates: int) -> tuple[int, int, int]:
    fitting = max(min(_ACCELERATOR_BYTES // task.bytes_per_point, _ACCELERATOR_POINTS), 1)
    limit = min(task.options.block_size or fitting, task.most_points)
    group = _largest_divisor(task.points.replicates, min(replicates, limit))
    return limit, limit // group, replicates


def _largest_divisor(number: int, limit: int) -> int:
    return next(k for k in range(max(1, min(number, limit)), 0, -1) if number % k == 0)
