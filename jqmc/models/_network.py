"""Stochastic activity networks: the longest path, and the chance of missing a deadline."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jqmc import dist
from jqmc._checks import as_float, check_choice, is_traced
from jqmc._pytree import pytree, static
from jqmc.models import _deadlines, _graph
from jqmc.models._derivatives import plus_derivative_of, warn_if_differentiated_twice
from jqmc.models._model import NONNEGATIVE, POSITIVE, REAL, Model, Params, indicator

_KINKS = (
    "Second derivatives of a network miss its kinks, such as the changes of its critical path, so "
    "they can be wrong whatever their error bars say. Take a difference of first derivatives with "
    "one key."
)


class _Law(NamedTuple):
    """A duration divided by its mean. `v` is the arc's coefficient of variation."""

    quantile: Callable[[jax.Array, jax.Array], jax.Array]  # (u, v)
    survival: Callable[[jax.Array, jax.Array], jax.Array]  # (y, v), for y > 0
    of_normal: Callable[[jax.Array, jax.Array], jax.Array]  # (z, v): the quantile at Φ(z)


def _exponential_of_normal(z: jax.Array, _: jax.Array) -> jax.Array:
    tail = ndtr(jnp.where(z < 0, z, -z))
    return -jnp.where(z < 0, jnp.log1p(-tail), jnp.log(tail))


def _lognormal_of_normal(z: jax.Array, v: jax.Array) -> jax.Array:
    variance = jnp.log1p(v**2)
    return jnp.exp(jnp.sqrt(variance) * z - variance / 2)


def _lognormal_survival(y: jax.Array, v: jax.Array) -> jax.Array:
    variance = jnp.log1p(v**2)
    return ndtr(-(jnp.log(y) + variance / 2) / jnp.sqrt(variance))


_LAWS = {
    "exponential": _Law(
        lambda u, _: dist.exponential(u), lambda y, _: jnp.exp(-y), _exponential_of_normal
    ),
    "normal": _Law(
        lambda u, v: jnp.maximum(dist.normal(u, 1, v), 0),
        lambda y, v: ndtr((1 - y) / v),
        lambda z, v: jnp.maximum(1 + v * z, 0),
    ),
    "lognormal": _Law(
        lambda u, v: _lognormal_of_normal(dist.normal(u), v),
        _lognormal_survival,
        _lognormal_of_normal,
    ),
}


@pytree
class Network(Model):
    means: Any
    variation: Any
    arcs: _graph.Arcs = static()
    laws: tuple[str, ...] = static()

    _DOMAINS: ClassVar = {"means": NONNEGATIVE.up_to(1), "variation": POSITIVE.up_to(1)}

    @property
    def dim(self) -> int:
        return len(self.arcs)

    def durations(self, u: ArrayLike, params: Params = None) -> jax.Array:
        """The arcs' durations at the point `u`, of shape (arcs,)."""
        return self._at(lambda net, u: jnp.stack(net._draw(u, range(net.dim))), u, params)

    def longest_path(self, durations: ArrayLike) -> jax.Array:
        """The project's length for given durations. Its gradient marks the critical arcs with 1."""
        lengths = as_float("durations", durations)
        if lengths.shape != (self.dim,):
            raise ValueError(f"durations must have shape ({self.dim},), got {lengths.shape}.")
        return self._longest(list(lengths))

    def exceedance(self, deadline: ArrayLike) -> Model:
        """A model of P[T > deadline] by the plain indicator. A vector gives several at once.

        Its first derivatives are unbiased: they are those of the chance to be late given all but
        one direction of the arcs' normal scores. That in `deadline` is minus the density of T.
        """
        return Exceedance(self, deadline)._checked()

    def conditional(
        self, deadline: ArrayLike, *, cut: Iterable[int] | None = None
    ) -> "Conditional":
        """A model of P[T > deadline], given the durations of the arcs outside a cut.

        It has less variance than `exceedance`, and its first derivatives are unbiased too.

        Args:
            deadline: A scalar or a vector.
            cut: Positions of arcs such that every path from a source to a sink holds exactly one.
                By default, the cut whose arcs have the greatest total variance. The model keeps
                it as `cut`, and gives its uniforms to the other arcs, in their order.
        """
        cut = self._best_cut() if cut is None else _graph.check_cut(self.arcs, cut)
        return Conditional(self, deadline, cut)._checked()

    def _best_cut(self) -> tuple[int, ...]:
        if is_traced(self.means) or is_traced(self.variation):
            raise TypeError(
                "A cut can be chosen only for known means and variation, but they are traced. "
                "Pass cut, or make the model outside the transformation and pass it params."
            )
        variation = np.where(np.array(self.laws) == "exponential", 1, self.variation)
        return _graph.heaviest_cut(self.arcs, (np.asarray(self.means) * variation) ** 2)

    def _variation(self, arcs: Any) -> jax.Array:
        return jnp.broadcast_to(self.variation, (self.dim,))[arcs]

    def _deviations(self) -> jax.Array:
        return self.means * jnp.where(np.array(self.laws) == "exponential", 1, self.variation)

    def _atom(self, arc: int) -> jax.Array:
        """The chance that an arc takes no time."""
        cut_off = ndtr(-1 / self._variation(arc)) if self.laws[arc] == "normal" else 0
        return jnp.where(self.means[arc] == 0, jnp.ones((), self.means.dtype), cut_off)

    def _from_normals(self, z: jax.Array, arcs: Sequence[int]) -> list[Any]:
        return self._draw(z, arcs, normals=True)

    def _draw(self, u: jax.Array, arcs: Sequence[int], *, normals: bool = False) -> list[Any]:
        """Every arc's duration: drawn from `u` for those in `arcs`, and 0 for the rest."""
        lengths: list[Any] = [jnp.zeros((), u.dtype)] * self.dim
        for name, law in _LAWS.items():
            places = [i for i, j in enumerate(arcs) if self.laws[j] == name]
            if places:
                own = np.array(arcs)[places]
                quantile = law.of_normal if normals else law.quantile
                drawn = self.means[own] * quantile(u[np.array(places)], self._variation(own))
                for j, length in zip(own, drawn, strict=True):
                    lengths[j] = length
        return lengths

    def _survival(self, arc: int, slack: jax.Array) -> jax.Array:
        """The chance that an arc's duration exceeds `slack`."""
        mean = self.means[arc]
        uncertain = (slack > 0) & (mean > 0) & (slack < mean * jnp.finfo(mean.dtype).max ** 0.5)
        ratio = jnp.where(uncertain, slack, 1) / jnp.where(uncertain, mean, 1)
        chance = _LAWS[self.laws[arc]].survival(ratio, self._variation(arc))
        certain = jnp.where(slack == 0, 1 - self._atom(arc), indicator(mean - slack))
        return jnp.where(uncertain, chance, certain)

    def _integrand(self, u: jax.Array) -> jax.Array:
        length = self._longest(self._draw(u, range(self.dim)))
        return _to_first_order(Network._ties, length, self, u)

    def _longest(self, lengths: Sequence[Any]) -> jax.Array:
        return _graph.best_path(self.arcs, lengths, jnp.maximum)

    def _ties(self, u: jax.Array) -> jax.Array:
        return _deadlines.tie_term(self._longest, self._draw(u, range(self.dim)), self.means)

    def _tabulated(self) -> Iterator[tuple[Model, float]]:
        yield elmaghraby_network(), 64.009


@pytree
class Exceedance(Model):
    network: Network
    deadline: Any

    _DOMAINS: ClassVar = {"deadline": REAL.up_to(1)}

    @property
    def dim(self) -> int:
        return self.network.dim

    def _integrand(self, u: jax.Array) -> jax.Array:
        length = self.network._longest(self.network._draw(u, range(self.dim)))
        late = indicator(length - self.deadline)
        return _to_first_order(_deadlines.exceedance_term, late, self, u)

    def _tabulated(self) -> Iterator[tuple[Model, float]]:
        yield dataclasses.replace(self, network=elmaghraby_network(), deadline=90.0), 0.11302


@pytree
class Conditional(Exceedance):
    cut: tuple[int, ...] = static()

    @property
    def dim(self) -> int:
        return max(self.network.dim - len(self.cut), 1)  # no point set has dimension 0

    def _outside(self) -> list[int]:
        return [j for j in range(self.network.dim) if j not in self.cut]

    def _late(self, rests: jax.Array) -> jax.Array:
        """The chance to be late, given the rest of the longest path through each arc of the cut."""
        late, narrow = jnp.zeros_like(self.deadline), _deadlines.narrow_arcs(self.network, self.cut)
        for k, arc in enumerate(self.cut):
            chance = self.network._survival(arc, self.deadline - rests[k])
            chance = jnp.where(narrow[k], lax.stop_gradient(chance), chance)
            late += (1 - late) * chance  # 1 - Π F would lose small chances
        return late

    def _integrand(self, u: jax.Array) -> jax.Array:
        lengths = self.network._draw(u, self._outside())
        late = self._late(_deadlines.through(self.network.arcs, self.cut, lengths))
        if not self._outside():  # nothing is left to sample
            return late
        return _to_first_order(_deadlines.conditional_term, late, self, u)


def _to_first_order(term: Any, value: jax.Array, model: Model, u: jax.Array) -> jax.Array:
    """`value` with the first derivatives that it lacks, and a warning for second ones."""
    return warn_if_differentiated_twice(_KINKS, plus_derivative_of(term, value, model, u), model)


def activity_network(
    arcs: Iterable[tuple[Hashable, Hashable]],
    means: ArrayLike,
    *,
    laws: str | Sequence[str] = "exponential",
    variation: ArrayLike = 0.25,
) -> Network:
    """The length T of a project: the longest path of a graph whose arcs take independent times.

    Args:
        arcs: Pairs (from, to) of node labels, with no cycle. There may be several sources and
            sinks, and parallel arcs. Arc j takes uniform j.
        means: The mean durations, of shape (arcs,). A mean of 0 makes an arc a mere precedence.
        laws: "exponential", "normal" or "lognormal": one for all arcs, or one for each. A normal
            duration below 0 counts as 0.
        variation: The standard deviation of a normal or lognormal arc divided by its mean; a
            scalar or of shape (arcs,).

    Returns:
        A `Model` of T. Its methods `exceedance(deadline)` and `conditional(deadline, cut=None)`
        give models of P[T > deadline]. T is `longest_path(durations(u))`, and the mean gradient
        of `longest_path` is each arc's chance of being critical.

    Examples:
        >>> import jax, jqmc
        >>> net = jqmc.models.activity_network([("a", "b"), ("b", "c"), ("a", "c")], [1, 2, 4])
        >>> jax.grad(net.longest_path)(net.means).tolist()
        [0.0, 0.0, 1.0]
        >>> net.conditional(5.0).cut
        (1, 2)
    """
    pairs = _graph.check_arcs(arcs)
    listed = isinstance(laws, Iterable) and not isinstance(laws, str)
    given: Iterable[Any] = laws if listed else [laws] * len(pairs)
    names = tuple(str(check_choice("laws", name, _LAWS)) for name in given)
    network = Network(means, variation, pairs, names)._checked()
    each = (len(pairs),)
    shapes = {"means": np.shape(network.means), "laws": (len(names),)}
    for name, shape in (shapes | {"variation": np.shape(network.variation) or each}).items():
        if shape != each:
            raise ValueError(f"{name} must have one entry for each of {each[0]} arcs, got {shape}.")
    return network


def elmaghraby_network() -> Network:
    """Elmaghraby's (1977) `activity_network` of 13 arcs, as used by L'Ecuyer.

    Its mean length is 64.009, and it exceeds 90 with probability 0.11302. L'Ecuyer conditions
    on all but the cut (4, 5, 6, 8, 9).

    Examples:
        >>> import jqmc
        >>> network = jqmc.models.elmaghraby_network()
        >>> round(float(network.longest_path(network.means)), 1), network.conditional(90).cut
        (48.2, (4, 5, 9, 12))
    """
    tails, heads = (0, 0, 1, 1, 1, 2, 3, 3, 4, 4, 5, 6, 7), (1, 2, 2, 3, 5, 5, 6, 4, 7, 5, 8, 7, 8)
    means = np.array([13, 5.5, 7, 5.2, 16.5, 14.7, 10.3, 6, 4, 20, 3.2, 3.2, 16.5])
    laws = ["normal" if j in (0, 1, 3, 10, 11) else "exponential" for j in range(13)]
    return activity_network(zip(tails, heads, strict=True), means, laws=laws)
