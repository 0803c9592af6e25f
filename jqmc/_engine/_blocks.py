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
    points, options, width = task.points, task.options, task.bytes_per_point
    n, replicates = points.n, min(points.replicates, task.most_replicates)
    share = -(-n // points.members)
    if options.cpu:
        import os

        # A block also reads and writes its shared arrays, and must be long enough to pay for that.
        inputs = zip(task.input_types, task.input_roles, strict=True)
        weights = sum(x.size * x.dtype.itemsize for x, role in inputs if role is Role.SHARED)
        budget = max(_CPU_BYTES, 2 * weights)
        fewest = min(_CPU_VECTOR_POINTS, max(1, 16 * _CPU_BYTES // width))
        limit = options.block_size or max(min(budget // width, _CPU_POINTS), fewest)
        limit = each = min(limit, task.most_points)
        if share * width >= max(_CPU_TINY_BYTES, 2 * weights):
            replicates = 1
            if (
                share * width >= 2 ** int(os.environ.get("SPLIT", 40))
                and width <= points.outline.dim * points.dtype.itemsize
            ):
                each = min(each, share // 4)
    else:
        limit = options.block_size or max(min(_ACCELERATOR_BYTES // width, _ACCELERATOR_POINTS), 1)
        limit = min(limit, task.most_points)
        each = limit // _largest_divisor(points.replicates, min(replicates, limit))
    length = tile_length(points.outline, share, each)
    whole = 0 if n <= each and n != length and points.members == 1 else n // length
    size = length if whole else n
    group = _largest_divisor(points.replicates, min(replicates, limit // size))
    return Blocks(length, whole, n - whole * length, group)


def _largest_divisor(number: int, limit: int) -> int:
    return next(k for k in range(max(1, min(number, limit)), 0, -1) if number % k == 0)
