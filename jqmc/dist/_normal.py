"""The normal quantile function."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jqmc._checks import as_float
from jqmc.dist._arguments import nan_unless
from jqmc.dist._polynomials import even_and_odd, horner


class _Fit(NamedTuple):
    """Polynomial coefficients, lowest first, from scripts/fit_normal_quantile.py."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    log_numerator: tuple[float, ...]
    log_denominator: tuple[float, ...]


# fmt: off
_FLOAT32 = _Fit(
    numerator=(
        1.253314053, 0.4702582904, 0.1012393458, 0.0148521659, 0.00148612656, 0.0001006616547,
        1.050084999e-06, 8.906246151e-10,
    ),
    denominator=(
        1, 0.1134106179, 0.03806224476, 0.003030158546, 0.0003493390784, 9.379538091e-06,
        3.301642492e-08,
    ),
    log_numerator=(
        1, 1.214336443, 0.3326004131, 0.007017322693,
    ),
    log_denominator=(
        1, 1.714336462, 0.8564353289, 0.113788227,
    ),
)
_FLOAT64 = _Fit(
    numerator=(
        1.2533141373154735, 0.5385467504143464, 0.1577563173720309, 0.0328092703374582,
        0.005244184069911441, 0.0006662680207750952, 6.831185115479827e-05, 5.726874319571047e-06,
        3.990883449438578e-07, 2.3510211056645234e-08, 1.0057690626664495e-09,
        4.621501223891588e-11, 1.0235357230368024e-12, 9.013596752761719e-15, 3.197810811264839e-17,
        4.4045018360124115e-20, 2.0336427150931882e-23, 2.0664321734279383e-27,
    ),
    denominator=(
        1.0, 0.16789874962487317, 0.06888350321901929, 0.008591168432011846, 0.0016242735021906216,
        0.00014757242595459368, 1.6183136437677712e-05, 1.0665969911323373e-06,
        7.729492204701573e-08, 3.4546479588915936e-09, 1.6517576074612658e-10,
        5.5423375702441055e-12, 7.670973520521891e-14, 4.2701497336020554e-16, 9.51451534669307e-19,
        7.799603592035497e-22, 1.8416189981109843e-25, 5.408303061073468e-30,
    ),
    log_numerator=(
        1.0, 2.2272895529559187, 1.6957411509354756, 0.5060636157234899, 0.048068400474474755,
        0.00035188279445827654,
    ),
    log_denominator=(
        1.0, 2.727289552956021, 2.726052594080353, 1.2099933950946777, 0.2262032882195854,
        0.012844300602005775,
    ),
)
# fmt: on


def normal(u: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> jax.Array:
    """The normal quantile, loc + scale * Φ⁻¹(u). Arguments broadcast.

    The relative error of Φ⁻¹ is below 1e-13 in float64 and 6e-7 in float32, for every normal
    float in (0, 1). It is -inf at 0 and +inf at 1; `u` outside [0, 1] or a negative `scale`
    gives NaN. Derivatives of every order are analytic: dz/du = √(2π) exp(z² / 2).

    Examples:
        >>> import jqmc
        >>> round(float(jqmc.dist.normal(0.975)), 4)
        1.96
    """
    z = standard_normal(as_float("u", u))
    known_valid = isinstance(scale, int | float) and scale >= 0
    loc, scale = as_float("loc", loc), as_float("scale", scale)
    with jax.numpy_rank_promotion("allow"):
        x = loc + scale * z
        return x if known_valid else nan_unless(x, scale >= 0)


@jax.custom_jvp
def standard_normal(u: jax.Array) -> jax.Array:
    return _quantile(u)


@standard_normal.defjvp
def _standard_normal_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    z = standard_normal(*primals)
    return z, tangents[0] * (math.sqrt(2 * math.pi) * jnp.exp(z * z / 2))


@jax.jit
def _quantile(u: jax.Array) -> jax.Array:
    # One rational function serves the centre and the tails: with branches, a vectorized
    # program would evaluate every one of them.
    if u.dtype.itemsize < 4:
        return _quantile(u.astype(jnp.float32)).astype(u.dtype)
    fit = _fit(u)
    product = 4 * u * (1 - u)
    w = _minus_log(product)
    ratio = even_and_odd(fit.numerator, w) / even_and_odd(fit.denominator, w)
    edge = jnp.where(product >= 0, jnp.inf, jnp.nan)
    return (2 * u - 1) * jnp.where(product >= np.finfo(u.dtype).tiny, ratio, edge)


def _fit(x: jax.Array) -> _Fit:
    return _FLOAT64 if x.dtype == np.float64 else _FLOAT32


def fitted_log(x: jax.Array) -> jax.Array:
    """The logarithm of a positive normal float below 2^126, to a small absolute error.

    XLA's float64 `log` calls the C library once for each value, at four times the cost.
    """
    return -_minus_log(x)


def _minus_log(x: jax.Array) -> jax.Array:
    info, unsigned = np.finfo(x.dtype), np.dtype(f"u{x.dtype.itemsize}")

    def bits_of(value: float) -> np.ndarray:
        return np.array(value, x.dtype).view(unsigned)

    # Split x into 2^exponent * mantissa, with the mantissa in [√½, √2).
    bits = lax.bitcast_convert_type(x, unsigned) + (bits_of(1) - bits_of(math.sqrt(0.5)))
    biased = bits >> info.nmant
    # As the last digits of a large float, the integer needs no conversion, which is slow.
    large = 2.0**info.nmant
    exponent = lax.bitcast_convert_type(biased | bits_of(large), x.dtype)
    exponent -= large + 1 - info.minexp
    # A product, unlike a mask of the bits, has the right derivative. That counts where JAX 0.10
    # drops the custom rule: in second derivatives through a scan.
    mantissa = x * lax.bitcast_convert_type((bits_of(1) << 1) - (biased << info.nmant), x.dtype)
    offset, fit = mantissa - 1, _fit(x)
    divisor = horner(fit.log_denominator, offset)
    # XLA ends a loop at a division whose result is used many times. With the division last, the
    # quantile is two short loops, which run faster than one whose long chains stall the CPU.
    return (
        exponent * -math.log(2) * divisor - offset * horner(fit.log_numerator, offset)
    ) / divisor
