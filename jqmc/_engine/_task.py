"""What the loop is to do with each block. A derivative or a `vmap` of a task is another task."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jqmc._engine._options import Options
from jqmc._engine._points import PointMaker, Seeds
from jqmc._engine._survey import tally_width
from jqmc._jax import Graph, is_array_type, like, trace

Arrays = list[jax.Array]
# (points of shape (dim, group * size), the block's part of each input, group) -> terms
Terms = Callable[[jax.Array, Arrays, int], Arrays]

# A task is sized on a block of this many points. No other axis is likely to be a multiple of it.
_TRIAL_POINTS = 1009


class Role(enum.Enum):
    """How an input or a result of the loop is divided among the blocks.

    | Role | The whole | A block's part as an input | Its term for a result |
    |---|---|---|---|
    | SHARED | (...) | (...) | (..., lanes), added up |
    | REPLICATE | (replicates, ...) | (group, ...) | (group, ..., lanes), added up |
    | POINT | (replicates, ..., n) | (group, ..., size) | (group, ..., size), stored |

    The others are results like REPLICATE: the maximum, and the tallies of `_survey.py`, which hold
    the extremes among the first points (SURVEY) or among all (CENSUS).
    """

    SHARED = enum.auto()
    REPLICATE = enum.auto()
    POINT = enum.auto()
    SURVEY = enum.auto()
    CENSUS = enum.auto()
    LARGEST = enum.auto()

    @property
    def has_derivative(self) -> bool:
        return not self.is_tally and self is not Role.LARGEST

    @property
    def is_tally(self) -> bool:
        return self in (Role.SURVEY, Role.CENSUS)

    @property
    def is_summed(self) -> bool:
        return self in (Role.SHARED, Role.REPLICATE)

    @property
    def batch_axis(self) -> int:
        return 0 if self is Role.SHARED else 1


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """The work of one run of the loop. It holds no tracer."""

    points: PointMaker
    options: Options
    terms: Terms
    silent_terms: Terms  # the same without the integrand's prints, for passes after the first
    seed_types: Seeds
    input_types: tuple[Any, ...]
    input_roles: tuple[Role, ...]
    output_roles: tuple[Role, ...]
    effects: frozenset[Any] = frozenset()
    most_points: int = 2**32  # in a block
    most_replicates: int = 2**32  # in a block
    rescue: "Task | None" = None  # the same sums by another route, for those that come out NaN

    @property
    def output_types(self) -> list[Any]:
        return [self.trial.types[slot] for slot in self.trial.outputs]

    @functools.cached_property
    def bytes_per_point(self) -> int:
        """The most that one step writes for one point. A `scan` may store many arrays at once."""

        def size(kind: Any) -> int:
            lengths = kind.shape if is_array_type(kind) else ()
            per_point = any(length and length % _TRIAL_POINTS == 0 for length in lengths)
            return math.prod(lengths) // _TRIAL_POINTS * kind.dtype.itemsize if per_point else 0

        steps = self.trial.walk()
        sizes = (sum(size(graph.types[slot]) for slot in step.outputs) for graph, step in steps)
        return max([self.points.bytes_per_point, *sizes])

    def add_up_lanes(self, terms: Arrays) -> Arrays:
        """Sum each term that gets no error bar. The others are summed with more care, later."""
        careful = sum(role.is_tally for role in self.output_roles)
        return [
            term.sum(axis=-1, keepdims=True) if k >= careful and role.is_summed else term
            for k, (term, role) in enumerate(zip(terms, self.output_roles, strict=True))
        ]

    def trial_terms(self, seeds: Seeds, inputs: Sequence[Any]) -> Arrays:
        """The terms of a made-up block of one replicate, from the whole inputs."""

        def part(x: jax.Array, role: Role) -> jax.Array:
            if role is Role.POINT:
                return jnp.broadcast_to(x[:1, ..., :1], (1, *x.shape[1:-1], _TRIAL_POINTS))
            return x if role is Role.SHARED else x[:1]

        u = self.points.stand_in(seeds, _TRIAL_POINTS)
        return self.terms(u, list(map(part, inputs, self.input_roles)), 1)

    @functools.cached_property
    def trial(self) -> Graph:
        """The program of one block, from which the types and the sizes are read."""

        def whole(term: jax.Array, role: Role) -> jax.Array:
            x = term[..., 0]
            if role.is_tally:
                x = jnp.broadcast_to(jnp.abs(x)[..., None], (*x.shape, tally_width(self.points)))
            if role is not Role.SHARED:
                x = jnp.broadcast_to(x, (self.points.replicates, *x.shape[1:]))
            if role is Role.POINT:
                x = jnp.broadcast_to(x[..., None], (*x.shape, self.points.n))
            return x

        def results(seeds: Seeds, inputs: Sequence[Any]) -> Arrays:
            return list(
                map(whole, self.add_up_lanes(self.trial_terms(seeds, inputs)), self.output_roles)
            )

        return trace(results, self.seed_types, self.input_types)[0]

    def derived(
        self, terms: Terms, extra: Sequence[tuple[Any, Role]] = (), **changes: Any
    ) -> "Task":
        """A task on the same points with other terms, and with these inputs after this one's."""
        fields = {
            "terms": terms,
            "silent_terms": terms,
            "input_types": (*self.input_types, *(like(x) for x, _ in extra)),
            "input_roles": (*self.input_roles, *(role for _, role in extra)),
            "rescue": None,
        }
        return dataclasses.replace(self, **{**fields, **changes})

    def batched(self, inputs: Sequence[Any], seeds: Seeds, mapped: Any) -> "Task":
        """This task under `vmap`, for arguments that are `mapped` along their `batch_axis`.

        Mapped seeds have the batch first.
        """
        mapped_inputs, mapped_seeds = mapped
        points, own_points = self.points, any(jax.tree.leaves(mapped_seeds))
        if own_points:
            axes = jax.tree.map(lambda each: 0 if each else None, mapped_seeds)
            points = dataclasses.replace(points, batches=(*points.batches, axes))
        roles = zip(self.input_roles, mapped_inputs, strict=True)
        in_axes = 0 if own_points else None, [r.batch_axis if m else None for r, m in roles], None
        out_axes = [role.batch_axis for role in self.output_roles]
        return dataclasses.replace(
            self,
            points=points,
            terms=jax.vmap(self.terms, in_axes, out_axes),
            silent_terms=jax.vmap(self.silent_terms, in_axes, out_axes),
            seed_types=jax.tree.map(like, seeds),
            input_types=tuple(map(like, inputs)),
            rescue=self.rescue and self.rescue.batched(inputs, seeds, mapped),
        )
