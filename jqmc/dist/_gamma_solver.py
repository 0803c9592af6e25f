"""The gamma quantile point by point, at a cost that does not grow with the shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jqmc.dist._iterative import in_chunks
from jqmc.dist._normal import standard_normal
from jqmc.dist._odds import SMALL_SHAPE
from jqmc.dist._polynomials import estrin, horner
from jqmc.dist._tails import Tail, continued_fraction, quotient, refine


class _Lengths(NamedTuple):
    """How many terms reach rounding, everywhere that the expansion is not used."""

    series: int
    fraction: int
    fraction_from: float  # the fraction converges slowly near 0, so the series serves up to here


_LENGTHS = {4: _Lengths(28, 14, 1.5), 8: _Lengths(58, 32, 2.5)}  # by the bytes in a float

# Near the centre of a large shape both would need ever more terms. There, with η = z / √shape
# for the normal quantile z, log(x / shape) is the sum of _EXPANSION[k][j] η^j / shape^k.
# The coefficients are from scripts/expand_gamma_quantile.py.
_LEAST_SHAPE, _WIDEST = 30, 0.5
# fmt: off
_EXPANSION = (
    (
        0, 1, -0.1666666666666667, 0.02777777777777778, -0.003703703703703704,
        0.0002314814814814815, 5.878894767783657e-05, -2.553644914756026e-05, 4.899078973153047e-06,
        -2.428276122977769e-07, -1.85406221071516e-07, 7.542464855411896e-08, -1.47216272806884e-08,
        5.159887341078076e-10, 7.32986413160022e-10, -2.921357345635569e-10,
    ),
    (
        -0.3333333333333333, 0.1388888888888889, -0.03641975308641975, 0.005967078189300412,
        -0.0001102292768959436, -0.0003051922071983801, 0.0001124610795392688,
        -1.970178217606201e-05, -6.157343167707441e-07, 1.626245547850815e-06,
        -5.636377169825178e-07, 9.35773383729994e-08, 6.129947425675187e-09, -9.313998330955659e-09,
        3.113240849131832e-09,
    ),
    (
        -0.03580246913580247, 0.01540637860082305, -0.00200127376053302, -0.00101848449713676,
        0.0007011398523744203, -0.0002084430522895029, 2.144372045111262e-05, 1.094295820759092e-05,
        -6.728450505546646e-06, 1.843296630294538e-06, -1.61068838808264e-07,
        -9.984764365946916e-08, 5.644955738442366e-08, -1.471441621243224e-08,
    ),
    (
        0.001450127376053302, -0.002848154408082392, 0.002058874227941443, -0.0008043372876763365,
        0.0001309895280247234, 4.723400900138973e-05, -4.247862523362028e-05, 1.541435190828079e-05,
        -2.43120260684422e-06, -6.201729871256083e-07, 5.655528392591826e-07,
        -1.956499074293583e-07,
    ),
    (
        0.001969720062998527, -0.001135918132383396, 0.0001089579023143732, 0.0002478643485894509,
        -0.0001956248752526677, 7.690477223243095e-05, -1.276694214560944e-05,
        -4.626559045566722e-06, 4.358907152663104e-06, -1.673167167630606e-06,
    ),
    (
        -0.0005837213109817219, 0.0008992533829293987, -0.0006467213556607442,
        0.0002538393572734331, -2.369591960872752e-05, -3.890352056605207e-05,
        2.941232811496829e-05, -1.103718255769036e-05,
    ),
    (
        -0.0007053223471172837, 0.0003749871275077231, 7.929751484135081e-05,
        -0.0002246674187543042, 0.0001553672849142507, -5.665732087186636e-05,
    ),
    (
        0.0004280077801291527, -0.0007052110796454133, 0.0005324446017426185,
        -0.0001989578030727567,
    ),
)
# fmt: on

_STIRLING_FROM = 12
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
# log Γ(1 + a) / a in powers of a: minus Euler's constant, then ±ζ(k) / k.
# fmt: off
_LOG_FACTORIAL = (
    -0.5772156649015329, 0.8224670334241132, -0.4006856343865314, 0.2705808084277845,
    -0.2073855510286740, 0.1695571769974082, -0.1440498967688461, 0.1255096695247430,
    -0.1113342658695647, 0.1000994575127818,
)
# fmt: on
# At a small shape, an upper tail of this many times the shape starts near x = 2.6.
_SMALL_SHAPE_TAIL = 0.02


@in_chunks
def solve_gamma(p: jax.Array, q: jax.Array, a: jax.Array, _: jax.Array) -> jax.Array:
    """log(x / (a + 1)) for the x with probability p below it and q above."""
    z = jnp.where(p < q, 1, -1).astype(p.dtype) * standard_normal(jnp.minimum(p, q))
    eta = z / jnp.sqrt(a)
    central = (a >= _LEAST_SHAPE) & (jnp.abs(eta) <= _WIDEST)
    expanded = estrin([estrin(row, eta) for row in _EXPANSION], 1 / a) - jnp.log1p(1 / a)

    log_factorial = _log_factorial(a)
    guess = _guess(p, q, a, eta, log_factorial)
    small = (a < SMALL_SHAPE) & (q > _SMALL_SHAPE_TAIL * a)
    log_x = refine(lambda log_x: _tail(log_x, a, log_factorial), p, q, guess, ~central & ~small)
    log_x = refine(lambda log_x: _small_shape_tail(log_x, a), p, q, log_x, small)
    return jnp.where(central, expanded, log_x - jnp.log1p(a))


def _guess(
    p: jax.Array, q: jax.Array, a: jax.Array, eta: jax.Array, log_factorial: jax.Array
) -> jax.Array:
    """Roughly log x."""
    lower_bound = (jnp.log(p) + log_factorial) / a  # from the first term of the series
    wilson_hilferty = a * (1 - 1 / (9 * a) + eta / 3) ** 3
    depth = jnp.maximum(jnp.log(a / q) - log_factorial, 0)
    far_out = depth - (1 - a) * jnp.log1p(depth)  # from the first term of the fraction
    x = jnp.where(a > 0.5, wilson_hilferty, far_out)
    return jnp.maximum(jnp.log(jnp.where(x > 0.1, x, 0)), lower_bound)


def _tail(log_x: jax.Array, a: jax.Array, log_factorial: jax.Array) -> Tail:
    """The lower tail by its power series, or the upper by Legendre's continued fraction."""
    lengths, x = _LENGTHS[a.dtype.itemsize], jnp.exp(log_x)
    upper = (x > jnp.maximum(a + 1, lengths.fraction_from)) | (a < SMALL_SHAPE)
    # In this unit the products of the terms do not overflow.
    unit = 1 / (jnp.maximum(a, x) + 4)
    shape, scaled = a * unit, x * unit
    total = divisor = jnp.ones_like(x)
    for k in range(lengths.series, 0, -1):  # 1 + x / (a + 1) (1 + x / (a + 2) (...))
        divisor = divisor * (shape + k * unit)
        total = divisor + scaled * total
    top, bottom = continued_fraction(
        [(scaled - shape) + (2 * k + 1) * unit for k in range(lengths.fraction + 1)],
        [(k * unit) * (shape - k * unit) for k in range(1, lengths.fraction + 1)],
    )
    # The probability in units of x^a exp(-x) / a!
    share = quotient(jnp.where(upper, shape * bottom, total), jnp.where(upper, top, divisor))
    return Tail(upper, a * log_x - log_factorial + (jnp.log(share) - x), a / share, a - x, -x)


def _small_shape_tail(log_x: jax.Array, a: jax.Array) -> Tail:
    """The lower tail, x^a (1 + a Σ (-x)ᵏ / (k! (a + k))) / a!. Its logarithm's terms all hold the
    factor a, so they keep their digits when the solver divides by it."""
    x = jnp.minimum(jnp.exp(log_x), 4)

    def add_term(_: Any, state: Any) -> Any:
        k, term, total = state
        term = -term * x / k
        return k + 1, term, total + term / (a + k)

    excess = a * lax.fori_loop(0, 30, add_term, (jnp.ones((), x.dtype), 1 + 0 * x, 0 * x))[2]
    log_probability = a * (log_x - horner(_LOG_FACTORIAL, a)) + jnp.log1p(excess)
    return Tail(jnp.zeros_like(x, bool), log_probability, a * jnp.exp(-x) / (1 + excess), a - x, -x)


def _log_factorial(a: jax.Array) -> jax.Array:
    """log Γ(1 + a). XLA's loses digits as a tends to 0, and the quantile divides it by a."""

    def remainder(z: jax.Array) -> jax.Array:
        return estrin(_STIRLING, 1 / (z * z)) / z

    start = jnp.asarray(_STIRLING_FROM, a.dtype)
    rise = (start - 0.5) * jnp.log1p(a / start) + a * (jnp.log(start + a) - 1)
    excess = a  # of the product of 1 + a / k over 1
    for k in range(2, _STIRLING_FROM):
        excess = excess * (1 + a / k) + a / k
    return rise - jnp.log1p(excess) + (remainder(start + a) - remainder(start))
