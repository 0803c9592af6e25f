"""Which randomization fits which point set, and how it reaches the set inside a wrapper."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jqmc._checks import check_key
from jqmc._keys import as_threefry
from jqmc.pointsets._base import PointSet, check_point_set
from jqmc.pointsets._binary_net import BinaryNet
from jqmc.pointsets._given import GivenPoints
from jqmc.pointsets._halton import Halton
from jqmc.pointsets._hypercube import OrthogonalHypercube
from jqmc.pointsets._iid import Independent
from jqmc.pointsets._kronecker import Kronecker
from jqmc.pointsets._lattice import Lattice
from jqmc.pointsets._prime_net import PrimeNet
from jqmc.pointsets._strata import LatinHypercube, Stratified
from jqmc.pointsets._wrappers import Joined, Wrapper
from jqmc.randomize import _digital, _draws
from jqmc.randomize._nested import Scrambled, scramble_bits, scramble_digits

Methods = dict[str, Callable[[jax.Array, Any], PointSet]]

# The first method of each kind of set is its default.
_PAIRINGS: dict[type, Methods] = {
    BinaryNet: {
        "linear_scramble": _digital.linear_scramble,
        "owen": scramble_bits,
        "digital_shift": _digital.digital_shift,
        "permute_digits": _digital.digital_shift,  # two digits can only be swapped
    },
    PrimeNet: {
        "linear_scramble": _draws.scramble_prime_net,
        "owen": partial(scramble_digits, nested=True),
        "digital_shift": _draws.shift_prime_net,
        "permute_digits": partial(scramble_digits, nested=False),
    },
    Halton: {
        "permute_digits": partial(_draws.seed_halton, permuted=True),
        "owen": partial(scramble_digits, nested=True),
        "digital_shift": partial(_draws.seed_halton, permuted=False),
    },
    Lattice: {"shift": _draws.shift_modulo_one},
    Kronecker: {"shift": _draws.shift_modulo_one},
    GivenPoints: {"shift": _draws.shift_modulo_one},
    Stratified: {"default": _draws.draw_strata},
    OrthogonalHypercube: {"default": _draws.draw_orthogonal_hypercube},  # before its base class
    LatinHypercube: {"default": _draws.draw_hypercube},
    # Independent points have no structure to lose.
    Independent: dict.fromkeys(
        ("shift", "digital_shift", "linear_scramble", "owen", "permute_digits"),
        _draws.draw_independent,
    ),
}


def randomize_with(name: str, key: jax.Array, ps: PointSet) -> PointSet:
    """Check the arguments of the public randomization `name`, and apply it."""
    key, core = as_threefry(check_key(key)), check_point_set(ps)
    while isinstance(core, Wrapper):
        core = core.inner
    methods = _methods(core)
    if name != "default" and name not in methods:
        fitting = ", ".join(f"jqmc.randomize.{method}" for method in methods)
        raise ValueError(
            f"randomize.{name} does not fit ps={ps}. The randomizations that keep the structure "
            f"of {type(core).__name__} points are: {fitting}."
        )
    return _apply(name, key, ps)


def _methods(ps: PointSet) -> Methods:
    for kind, methods in _PAIRINGS.items():
        if isinstance(ps, kind):
            return methods
    raise TypeError(f"ps has no randomization, because it is not one of jqmc's point sets: {ps}.")


@partial(jax.jit, static_argnums=0, inline=True)
def _apply(name: str, key: jax.Array, ps: PointSet) -> PointSet:
    if isinstance(ps, Scrambled):
        return _apply(name, key, ps.inner)
    if isinstance(ps, Joined):
        key, other = jax.random.split(key)
        ps = dataclasses.replace(ps, extra=_apply("default", other, ps.extra))
    if isinstance(ps, Wrapper):
        return dataclasses.replace(ps, inner=_apply(name, key, ps.inner))
    methods = _methods(ps)
    return methods[next(iter(methods)) if name == "default" else name](key, ps)
