"""Standard test functions: the Genz families, Keister's and Ishigami's."""

import math
from fractions import Fraction
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, logsumexp
from jax.typing import ArrayLike

from jqmc import dist
from jqmc._checks import check_choice, check_dtype, check_int
from jqmc._pytree import pytree, static
from jqmc.models._derivatives import plus_derivative_of, warn_if_differentiated_twice
from jqmc.models._model import POSITIVE, REAL, Domain, Model, Params
from jqmc.paths._processes import mean_decay

_KEISTER_TERMS = 80
_KINK = (
    "Second derivatives of Genz's continuous family in shift miss its kink, so they are wrong "
    "whatever their error bars say. Differentiate exact(), or take a difference of first "
    "derivatives with one key."
)


def _corner_peak_mean(a: jax.Array, _: jax.Array) -> jax.Array:
    # The textbook sum over the 2^d corners cancels badly. Instead write y^-(d+1) as
    # ∫ t^d exp(-t y) dt / d!, which factorizes, and take the trapezoid rule in log t.
    d = len(a)
    low = jax.lax.stop_gradient(-jnp.log1p(a.sum()) - 20)
    count = 256 * math.isqrt(d + 3)
    step = (4 - low) / count
    log_t = math.log(d + 1) + low + step * jnp.arange(count, dtype=a.dtype)
    t = jnp.exp(log_t)
    logs = (d + 1) * log_t - t + jnp.log(mean_decay(jnp.outer(t, a))).sum(axis=1)
    return step * jnp.exp(logsumexp(logs) - math.lgamma(d + 1))


def _discontinuous_mean(a: jax.Array, w: jax.Array) -> jax.Array:
    ends = w.at[2:].set(1)
    return (ends * mean_decay(-a * ends)).prod()


# Each family's integrand (x, a, w) and its mean (a, w).
_GENZ: dict[str, tuple[Any, Any]] = {
    "oscillatory": (
        lambda x, a, w: jnp.cos(2 * np.pi * w[0] + (a * x).sum()),
        lambda a, w: jnp.cos(2 * np.pi * w[0] + a.sum() / 2) * jnp.sinc(a / (2 * np.pi)).prod(),
    ),
    "product_peak": (
        lambda x, a, w: (1 / (a**-2 + (x - w) ** 2)).prod(),
        lambda a, w: (a * (jnp.arctan(a * w) + jnp.arctan(a * (1 - w)))).prod(),
    ),
    "corner_peak": (lambda x, a, w: (1 + (a * x).sum()) ** -(len(x) + 1), _corner_peak_mean),
    "gaussian": (
        lambda x, a, w: jnp.exp(-((a * (x - w)) ** 2).sum()),
        lambda a, w: (math.sqrt(np.pi) / (2 * a) * (erf(a * w) + erf(a * (1 - w)))).prod(),
    ),
    "continuous": (
        lambda x, a, w: jnp.exp(-(a * jnp.abs(x - w)).sum()),
        lambda a, w: (w * mean_decay(a * w) + (1 - w) * mean_decay(a * (1 - w))).prod(),
    ),
    "discontinuous": (
        lambda x, a, w: jnp.where((x[:2] > w[:2]).any(), 0, jnp.exp((a * x).sum())),
        _discontinuous_mean,
    ),
}


@pytree
class Genz(Model):
    difficulty: Any
    shift: Any
    family: str = static()
    coordinates: int = static()

    _DOMAINS: ClassVar = {
        "difficulty": POSITIVE.up_to(1),
        "shift": Domain("from 0 to 1", lambda x: (x >= 0) & (x <= 1), 1),
    }

    @property
    def dim(self) -> int:
        return self.coordinates

    def _vectors(self) -> list[jax.Array]:
        return [jnp.broadcast_to(x, (self.dim,)) for x in (self.difficulty, self.shift)]

    def _integrand(self, u: jax.Array) -> jax.Array:
        value = _GENZ[self.family][0](u, *self._vectors())
        if self.family == "continuous":
            return warn_if_differentiated_twice(_KINK, value, self.shift)
        if self.family == "discontinuous":
            return plus_derivative_of(Genz._moving_jump, value, self, u)
        return value

    def _moving_jump(self, u: jax.Array) -> jax.Array:
        """0, with the discontinuous family's derivatives that involve the shift."""
        a, w = self._vectors()

        def scaled_into_support(w: jax.Array) -> jax.Array:
            ends = w.at[2:].set(1)
            return ends[:2].prod() * jnp.exp((a * ends * u).sum())

        return scaled_into_support(w) - scaled_into_support(jax.lax.stop_gradient(w))

    def _exact(self) -> jax.Array:
        return _GENZ[self.family][1](*self._vectors())


def genz(family: str, dim: int, *, difficulty: ArrayLike = 1.0, shift: ArrayLike = 0.5) -> Model:
    """One of Genz's six families of test integrands, with its exact mean.

    | `family` | Integrand, with a = `difficulty` and w = `shift` |
    |---|---|
    | "oscillatory" | cos(2π w₀ + Σ aᵢ uᵢ) |
    | "product_peak" | Π 1 / (aᵢ⁻² + (uᵢ - wᵢ)²) |
    | "corner_peak" | (1 + Σ aᵢ uᵢ)^-(dim + 1) |
    | "gaussian" | exp(-Σ aᵢ² (uᵢ - wᵢ)²) |
    | "continuous" | exp(-Σ aᵢ abs(uᵢ - wᵢ)) |
    | "discontinuous" | exp(Σ aᵢ uᵢ) where u₀ ≤ w₀ and u₁ ≤ w₁, else 0 |

    Args:
        family: A name from the table.
        dim: The dimension.
        difficulty: Positive; a scalar or of shape (dim,).
        shift: From 0 to 1; a scalar or of shape (dim,). It moves the jump of "discontinuous",
            whose derivatives in it are therefore taken with the point scaled into the support.

    Examples:
        >>> import jqmc
        >>> round(jqmc.models.genz("corner_peak", 2).reference, 4)
        0.1667
    """
    family, dim = check_choice("family", family, _GENZ), check_int("dim", dim)
    model = Genz(difficulty, shift, family, dim)._checked()
    for name, value in model.params.items():
        if np.shape(value) not in ((), (dim,)):
            raise ValueError(f"{name} must be a scalar or of shape ({dim},), got {value.shape}.")
    return model


@pytree
class Keister(Model):
    coordinates: int = static()

    @property
    def dim(self) -> int:
        return self.coordinates

    def _integrand(self, u: jax.Array) -> jax.Array:
        return np.pi ** (self.dim / 2) * jnp.cos(jnp.sqrt((dist.normal(u) ** 2).sum() / 2))

    def _exact(self) -> float:
        # The series of ₁F₁ cancels, so it is summed exactly. SciPy's is wrong in some dimensions.
        term = total = Fraction(1)
        for k in range(_KEISTER_TERMS):
            term *= Fraction(-(self.dim + 2 * k), 4 * (2 * k + 1) * (k + 1))
            total += term
        return np.pi ** (self.dim / 2) * float(total)


def keister(dim: int) -> Model:
    """Keister's integral of cos(‖x‖) exp(-‖x‖²) over all of space.

    Its value is π^(dim/2) ₁F₁(dim/2; 1/2; -1/4). `dim` is at most 1000; beyond about 70 the
    variance overflows float32.

    Examples:
        >>> import jqmc
        >>> round(jqmc.models.keister(3).reference, 4)
        2.1683
    """
    return Keister(check_int("dim", dim, high=1000))


@pytree
class Ishigami(Model):
    a: Any
    b: Any

    _DOMAINS: ClassVar = {"a": REAL, "b": REAL}
    dim: ClassVar[int] = 3

    def indices(self, params: Params = None) -> tuple[jax.Array, jax.Array]:
        """The exact first-order and total Sobol' indices, each of shape (3,)."""
        return self._run(jax.jit(Ishigami._indices), params, check_dtype(None))

    def _indices(self) -> tuple[jax.Array, jax.Array]:
        first, second = (1 + self.b * np.pi**4 / 5) ** 2 / 2, self.a**2 / 8
        joint = 8 * self.b**2 * np.pi**8 / 225
        variance = first + second + joint
        return (
            jnp.array([first, second, 0]) / variance,
            jnp.array([first + joint, second, joint]) / variance,
        )

    def _integrand(self, u: jax.Array) -> jax.Array:
        x = np.pi * (2 * u - 1)
        return jnp.sin(x[0]) * (1 + self.b * x[2] ** 4) + self.a * jnp.sin(x[1]) ** 2

    def _exact(self) -> jax.Array:
        return self.a / 2


def ishigami(*, a: ArrayLike = 7.0, b: ArrayLike = 0.1) -> Ishigami:
    """Ishigami's function sin x₀ + a sin² x₁ + b x₂⁴ sin x₀, with x uniform on (-π, π)³.

    Returns:
        A `Model` with mean a / 2. Its method `indices(params=None)` gives the exact first-order
        and total Sobol' indices.

    Examples:
        >>> import jqmc
        >>> first, total = jqmc.models.ishigami().indices()
        >>> [round(index, 3) for index in total.tolist()]
        [0.558, 0.442, 0.244]
    """
    return Ishigami(a, b)._checked()
