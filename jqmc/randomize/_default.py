"""The randomization that suits each point set best."""

from collections.abc import Callable

import jax

from jqmc._checks import check_callable
from jqmc.pointsets._base import PointSet
from jqmc.randomize._pairings import randomize_with

Randomization = Callable[[jax.Array, PointSet], PointSet]


def default(key: jax.Array, ps: PointSet) -> PointSet:
    """Randomize `ps` in the way that suits it best; what `randomize=None` stands for.

    Digital nets get `linear_scramble`, Halton points `permute_digits`, and lattices, Kronecker
    sequences and `from_points` `shift`. Independent points, strata and Latin hypercubes are drawn.
    A wrapper such as `baker` gets the default of the set inside it.

    Examples:
        >>> import jax, jqmc
        >>> jqmc.randomize.default(jax.random.key(0), jqmc.sobol(2))
        <randomized BinaryNet: dim=2, size=4294967296>
    """
    return randomize_with("default", key, ps)


def check_randomization(randomize: Randomization | None) -> Randomization:
    if randomize is None:
        return default
    check_callable("randomize", randomize, "(key, ps) -> ps such as jqmc.randomize.digital_shift")
    return randomize
