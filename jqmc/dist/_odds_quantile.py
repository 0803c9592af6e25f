"""The quantile of the offset of `_odds`, with implicit derivatives.

The offset y solves log_tail(y; a, b) = level. It and its three first derivatives are read from
tables where the shapes are shared. Higher derivatives are computed point by point.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.dist import _odds, _odds_table
from jqmc.dist._iterative import Elementwise, chain_rule, partial_derivative
from jqmc.dist._odds_table import Table, quick_log
from jqmc.dist._rules import with_jvp
from jqmc.dist._sharing import Arrays, table_maker, table_or_direct


def offset_quantile(
    p: jax.Array, q: jax.Array, a: jax.Array, b: jax.Array, solver: Elementwise | None = None
) -> jax.Array:
    """The offset with probability p below it and q above. The arguments have one rank.

    The smaller of p and q should be exact. Anything invalid gives NaN. A law that has a faster
    `solver(p, q, a, b)` uses it for the values that no table gives.
    """
    a, b = (jnp.where((x > 0) & (x < jnp.inf), x, jnp.nan) for x in (a, b))
    below, above = _odds.masses(a, b)
    # The masses only steer the solver: their effect on y passes through the level.
    steering = lax.stop_gradient((below, above))
    tables = _make_tables(a, b, *steering)

    upper = p * above > q * below
    side, tail = jnp.where(upper, 1, -1).astype(p.dtype), jnp.where(upper, q, p)
    level = quick_log(jnp.where(tail > 0, tail, 1e-30)) + _odds.log_total(side, a, b, below, above)
    # The values of a law's own solver must not wait for the masses, which cost more than it does.
    least = jnp.minimum(p, q)
    inside = lax.stop_gradient(tuple(jnp.where(least > 0, x, 0.5) for x in (p, q)))
    y = _offset(solver)(level, a, b, side, inside, steering, tables)
    end = jnp.where((least == 0) & (y == y), jnp.where(p > q, jnp.inf, -jnp.inf), jnp.nan)
    return jnp.where(least > 0, y, end)


def _solve(
    level: jax.Array,
    side: jax.Array,
    a: jax.Array,
    b: jax.Array,
    below: jax.Array,
    above: jax.Array,
) -> jax.Array:
    return _odds.solve(level, side, a, b, jnp.where(side > 0, above, below))


@functools.partial(jax.jit, static_argnums=0)
def _direct_slope(
    which: int, y: jax.Array, side: jax.Array, a: jax.Array, b: jax.Array
) -> jax.Array:
    """The derivative of y in the level (0), in a (1) or in b (2)."""
    by_level = -side / _odds.hazard(y, side, a, b)
    if which == 0:
        return by_level
    return -by_level * partial_derivative(_odds.log_tail, which + 1)(y, side, a, b)


@table_maker
@jax.jit
def _make_tables(a: jax.Array, b: jax.Array, below: jax.Array, above: jax.Array) -> list[Table]:
    masses = jnp.stack([below, above], axis=-1)
    tops = jnp.stack([_odds.log_side(a, below), _odds.log_side(b, above)], axis=-1)
    side = jnp.array([-1, 1], a.dtype).reshape(*(1,) * a.ndim, 2, 1, 1)
    a, b = a[..., None, None, None], b[..., None, None, None]

    def offset_and_slopes(level: jax.Array) -> list[jax.Array]:
        y = _odds.solve(level, side, a, b, masses[..., None, None])
        return [y, *(_direct_slope(which, y, side, a, b) for which in range(3))]

    return _odds_table.fit(offset_and_slopes, masses, tops)


def _look_up(points: Arrays, _: Arrays, table: Table) -> jax.Array:
    return _odds_table.evaluate(table, *points[:2])


@functools.cache
def _offset(solver: Elementwise | None) -> Callable[..., jax.Array]:
    """The offset, read from its table where that pays."""

    def direct(level: Any, side: Any, p: Any, q: Any, a: Any, b: Any, *masses: Any) -> jax.Array:
        return _solve(level, side, a, b, *masses) if solver is None else solver(p, q, a, b)

    choose = table_or_direct(_look_up, direct)

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        level, a, b, side, _, _, tables = primals
        y = offset(*primals)

        def slope(i: int) -> jax.Array:
            return _slope(i)(y, side, a, b, level, tables and tables[i + 1])

        return chain_rule(y, slope, tangents[:3])

    @with_jvp(rule, symbolic_zeros=True)
    def offset(
        level: jax.Array,
        a: jax.Array,
        b: jax.Array,
        side: jax.Array,
        probabilities: Arrays,
        masses: Arrays,
        tables: list[Table] | None,
    ) -> jax.Array:
        return choose((level, side, *probabilities), (a, b, *masses), tables and tables[0])

    return offset


@functools.cache
def _slope(which: int) -> Elementwise:
    """`_direct_slope`, read from its table where that pays."""
    direct = functools.partial(_direct_slope, which)
    choose = table_or_direct(_look_up, lambda _, side, y, a, b: direct(y, side, a, b))

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        def curvature(i: int) -> jax.Array:
            return partial_derivative(direct, i)(*primals[:4])

        return chain_rule(slope(*primals), curvature, tangents[:4])

    @with_jvp(rule, symbolic_zeros=True)
    def slope(
        y: jax.Array, side: jax.Array, a: jax.Array, b: jax.Array, level: jax.Array, table: Any
    ) -> jax.Array:
        return choose((level, side, y), (a, b), table)

    return slope
