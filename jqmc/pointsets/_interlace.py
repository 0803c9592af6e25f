"""Higher-order nets, by interlacing digits."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqmc._checks import check_int
from jqmc._pytree import pytree, static
from jqmc.pointsets._arithmetic import add, multiple, reciprocals, split_digit
from jqmc.pointsets._base import PointSet, check_point_set
from jqmc.pointsets._binary_net import BinaryNet
from jqmc.pointsets._prime_net import PrimeNet, max_rows
from jqmc.pointsets._words import Words
from jqmc.pointsets._wrappers import Wrapper

MAX_ORDER = 16


def interlace(ps: PointSet, order: int) -> PointSet:
    """Merge each run of `order` coordinates of a net into one, taking their digits in turn.

    Randomizing the result scrambles `ps`, before the interlacing. If the integrand has `order`
    mixed derivatives in each coordinate, the variance then falls like n^(-2 order - 1), up to
    logarithms (Dick, 2011). Rounding hides this early in float32.

    Args:
        ps: A digital net or sequence in any base, with `order` times the coordinates wanted.
        order: The interlacing factor, from 1 to 16.

    Examples:
        >>> import jqmc
        >>> jqmc.points(jqmc.interlace(jqmc.sobol(2), 2), 4).tolist()
        [[0.0], [0.75], [0.4375], [0.6875]]
    """
    order, base = check_int("order", order, high=MAX_ORDER), _net_base(check_point_set(ps))
    if base is None:
        raise ValueError(
            f"ps must be a digital net such as jqmc.sobol(dim), got {ps}. Interlace first, and "
            "apply any other wrapper to the result."
        )
    if ps.dim % order:
        raise ValueError(
            f"ps.dim must be a multiple of order={order}, got {ps.dim}. For {ps.dim} interlaced "
            f"coordinates, start from {ps.dim * order}."
        )
    return ps if order == 1 else Interlaced(ps, order, base)


def _net_base(ps: PointSet) -> int | None:
    """The base of a net, which may be scrambled or interlaced; None for any other set."""
    return 2 if isinstance(ps, BinaryNet) else getattr(ps, "base", None)


def as_net(ps: PointSet) -> BinaryNet | PrimeNet | None:
    """`ps` as a plain net with the same points, if it has generating matrices."""
    if isinstance(ps, Interlaced):
        net = as_net(ps.inner)
        return None if net is None else _interlace_matrices(net, ps.order)
    return ps if isinstance(ps, BinaryNet | PrimeNet) else None


@pytree
class Interlaced(Wrapper):
    """Interlacing is linear, so it acts on the matrices if there are any, else on each point."""

    order: int = static()
    base: int = static()

    @property
    def dim(self) -> int:
        return self.inner.dim // self.order

    @property
    def _fastest_rate(self) -> float:
        return self.order + 0.5

    def _tables(self, length: int) -> Any:
        net = as_net(self)
        return net, (self.inner if net is None else net)._tables(length)

    def _words(self, tables: Any, tile: jax.Array, length: int) -> Words:
        net, shared = tables
        if net is not None:
            return net._words(shared, tile, length)
        words = self.inner._words(shared, tile, length)
        if self.base == 2:
            return _interlace_bits(words, self.order)
        return _interlace_digits(words, self.order, self.base)

    def _tile(self, tables: Any, tile: jax.Array, length: int, dtype: np.dtype) -> jax.Array:
        net, shared = tables
        if net is None:
            return super()._tile(tables, tile, length, dtype)
        return net._tile(shared, tile, length, dtype)


def _interlace_matrices(net: BinaryNet | PrimeNet, order: int) -> BinaryNet | PrimeNet:
    if isinstance(net, BinaryNet):
        columns, shift = (_interlace_bits(words, order) for words in (net.columns, net.shift))
        return dataclasses.replace(
            net, columns=columns, shift=shift, rows=min(64, net.rows * order)
        )
    rows = max_rows(net.base) + net._randomized

    def merge(digits: Any) -> Any:
        runs = digits.reshape(-1, order, *digits.shape[1:]).swapaxes(1, 2)
        return runs.reshape(len(runs), -1, *digits.shape[2:])[:, :rows]

    matrices, shift = jax.tree.map(merge, (net.matrices, net.shift))
    return dataclasses.replace(net, matrices=matrices, shift=shift)


def _interlace_bits(words: Words, order: int) -> Words:
    """Interlace along the first axis. Only high words have digits that reach the result."""
    parts = words.high.reshape(-1, order, *words.high.shape[1:])

    def share(top: int, part: int) -> Any:
        """The bits that one part gives to digits `top` to `top + 31` of the result."""
        sources = [k for k in range(32) if top <= k * order + part < top + 32]
        bits = (parts[:, part] << sources[0]) & _mask(range(len(sources)))
        # Bit k moves to k * order, in one jump for each binary digit of k.
        for jump in (8, 4, 2, 1):
            if jump < len(sources):
                moving = bits & _mask(
                    k // (2 * jump) * 2 * jump * order + k % (2 * jump)
                    for k in range(len(sources))
                    if k & jump
                )
                bits = (bits ^ moving) | (moving >> (jump * (order - 1)))
        return bits >> (sources[0] * order + part - top)

    return Words(*(sum(share(top, part) for part in range(order)) for top in (0, 32)))


def _mask(places: Any) -> np.uint32:
    """Ones at the given places, counted from the most significant bit."""
    return np.uint32(sum(2**31 >> place for place in places))


def _interlace_digits(words: Words, order: int, base: int) -> Words:
    """Interlace randomized points of shape (dim * order, length) in an odd base."""
    steps = max_rows(base) // order + 1
    weights = reciprocals(base**k for k in range(1, steps * order + 1))

    def step(carry: Any, weight: Any) -> tuple[Any, None]:
        digits, rest = split_digit(carry[0], np.uint32(base))
        terms = (multiple(digits[j::order], weight.map(lambda w, j=j: w[j])) for j in range(order))
        return (rest, functools.reduce(add, terms, carry[1])), None

    zero = jnp.zeros_like(words.high[::order])
    weights = weights.map(lambda limb: limb.reshape(steps, order))
    return lax.scan(step, (words, Words(zero, zero)), weights)[0][1]
