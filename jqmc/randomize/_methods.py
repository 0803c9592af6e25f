"""The randomizations that a user can choose by name."""

import jax

from jqmc.pointsets._base import PointSet
from jqmc.randomize._pairings import randomize_with


def shift(key: jax.Array, ps: PointSet) -> PointSet:
    """Add one uniform point to every point, modulo 1 (Cranley and Patterson, 1976).

    It fits lattices, Kronecker sequences and `from_points`, whose points keep their differences.

    Examples:
        >>> import jax, jqmc
        >>> ps = jqmc.randomize.shift(jax.random.key(0), jqmc.rank1_lattice([1], 4))
        >>> u = jqmc.points(ps)[:, 0]
        >>> ((u - u[0]) % 1).tolist()
        [0.0, 0.25, 0.5, 0.75]
    """
    return randomize_with("shift", key, ps)


def digital_shift(key: jax.Array, ps: PointSet) -> PointSet:
    """Add one uniform point to every point, digit by digit in the set's base, without carries.

    In base 2 this is x_i XOR s. It fits digital nets and Halton points, and every elementary box
    keeps its count of points.

    Examples:
        >>> import jax, jqmc
        >>> ps = jqmc.randomize.digital_shift(jax.random.key(0), jqmc.sobol(1))
        >>> sorted(int(4 * u) for u in jqmc.points(ps, 4)[:, 0])
        [0, 1, 2, 3]
    """
    return randomize_with("digital_shift", key, ps)


def linear_scramble(key: jax.Array, ps: PointSet) -> PointSet:
    """Matoušek's (1998) left matrix scramble, followed by a digital shift.

    Each generating matrix C becomes L C, with L random, lower triangular and invertible. It fits
    digital nets in any base. The net keeps its t-value, and estimates have the variance of
    `owen` at less cost, but with heavier tails.

    Examples:
        >>> import jax, jqmc
        >>> ps = jqmc.randomize.linear_scramble(jax.random.key(0), jqmc.sobol(1))
        >>> sorted(int(4 * u) for u in jqmc.points(ps, 4)[:, 0])
        [0, 1, 2, 3]
    """
    return randomize_with("linear_scramble", key, ps)


def owen(key: jax.Array, ps: PointSet) -> PointSet:
    """Owen's (1995) nested scramble: each digit's permutation depends on the digits before it.

    It fits digital nets in any base and Halton points. The permutations come from a keyed hash,
    so no points are stored, and every digit of the result is random. A net keeps its t-value,
    and on a smooth integrand the variance falls like n^-3, up to logarithms.

    Examples:
        >>> import jax, jqmc
        >>> u = jqmc.sample(jax.random.key(0), jqmc.sobol(1), 4, randomize=jqmc.randomize.owen)
        >>> sorted(int(4 * x) for x in u[:, 0])
        [0, 1, 2, 3]
    """
    return randomize_with("owen", key, ps)


def permute_digits(key: jax.Array, ps: PointSet) -> PointSet:
    """Apply a random permutation to each digit: one for each coordinate and each position.

    It fits Halton points and digital nets; in base 2 it is `digital_shift`. The permutations come
    from a keyed hash, so large bases need no tables.

    Examples:
        >>> import jax, jqmc
        >>> ps = jqmc.randomize.permute_digits(jax.random.key(0), jqmc.halton(2))
        >>> sorted(int(3 * u) for u in jqmc.points(ps, 3)[:, 1])
        [0, 1, 2]
    """
    return randomize_with("permute_digits", key, ps)
