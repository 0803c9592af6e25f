"""The normal quantile function."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jqmc._checks import as_float
from jqmc.dist._arguments import nan_unless


class _Fit(NamedTuple):
    """Polynomial coefficients, lowest first, from scripts/fit_normal_quantile.py."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    logarithm: tuple[float, ...]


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
    logarithm=(
        1.999999999, 0.6666681534, 0.3997485052, 0.2992439048,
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
    logarithm=(
        1.9999999999999472, 0.6666666667957926, 0.3999999489183238, 0.28572166145875727,
        0.2217424991007749, 0.19608095639753054,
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
    # Two short loops run faster than one long one, whose chain of dependencies stalls the CPU.
    # The block loop stores what stands behind a barrier.
    w = lax.optimization_barrier(-fitted_log(product))
    ratio = _even_and_odd(fit.numerator, w) / _even_and_odd(fit.denominator, w)
    edge = jnp.where(product >= 0, jnp.inf, jnp.nan)
    return (2 * u - 1) * jnp.where(product >= np.finfo(u.dtype).tiny, ratio, edge)


def _fit(x: jax.Array) -> _Fit:
    return _FLOAT64 if x.dtype == np.float64 else _FLOAT32


def fitted_log(x: jax.Array) -> jax.Array:
    """The logarithm of a positive normal float below 2^126, to a small absolute error.

    XLA's float64 `log` calls the C library once for each value, at four times the cost.
    """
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
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + s * estrin(_fit(x).logarithm, s * s)


def _even_and_odd(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    """A polynomial as two of Horner's chains in x². That takes fewer registers than `estrin`."""
    square = x * x
    even, odd = (
        functools.reduce(lambda total, c: total * square + c, coefficients[first::2][::-1])
        for first in (0, 1)
    )
    return even + odd * x


def estrin(coefficients: Sequence[ArrayLike], x: jax.Array) -> jax.Array:
    """A polynomial, lowest coefficient first, summed as a tree: Horner's chain stalls the CPU."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])
