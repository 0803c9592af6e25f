"""The test functions, Caflisch's problems and the Feynman-Kac integrand."""

import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jqmc
from jqmc import models

FAMILIES = ["oscillatory", "product_peak", "corner_peak", "gaussian", "continuous", "discontinuous"]


def assert_means(problems, expected, *, precision, n=2**12, bias=0.0):
    """Estimate all the problems in one run; each is within 5 errors, and these are small."""
    dim = max(model.dim for model in problems)

    def each(u):
        return jnp.stack([model(u[: model.dim]) for model in problems])

    result = jqmc.estimate(jax.random.key(0), each, jqmc.sobol(dim), n)
    value, error = np.array(result.value), np.array(result.stderr)
    np.testing.assert_array_less(np.abs(value - expected), 5 * error + bias)
    np.testing.assert_array_less(error, precision * np.abs(expected))


@pytest.mark.x32
@pytest.mark.slow
def test_genz_means():
    options = {"difficulty": [0.5, 2, 1.3], "shift": [0.3, 0.6, 0.9]}
    problems = [models.genz(family, 3, **options) for family in FAMILIES]
    problems.append(models.genz("discontinuous", 1, shift=0.3))
    expected = jax.jit(lambda: [model.exact() for model in problems])()
    assert_means(problems, np.array(expected), precision=2e-3)


@pytest.mark.parametrize("a", [[7], [0.001] * 10, [1000, 0.25, 3], [0.5, 2] * 5])
def test_corner_peak_against_exact_fractions(a):
    exact = [Fraction(x) for x in a]
    corners = itertools.product((0, 1), repeat=len(a))
    total = sum(
        (-1) ** sum(c) / (1 + sum(itertools.compress(exact, c), Fraction())) for c in corners
    )
    expected = float(total / math.factorial(len(a)) / math.prod(exact))
    value = models.genz("corner_peak", len(a), difficulty=a).reference
    assert value == pytest.approx(expected, rel=1e-11 if jax.config.jax_enable_x64 else 2e-5, abs=0)


@pytest.mark.x64
def test_keister():
    for dim in (1, 9, 25, 100):
        mean, _ = integrate.quad(lambda r, d=dim: np.cos(r / 2**0.5) * stats.chi.pdf(r, d), 0, 30)
        assert models.keister(dim).reference == pytest.approx(np.pi ** (dim / 2) * mean, rel=1e-8)
    assert_means([models.keister(9)], models.keister(9).reference, precision=1e-3)


@pytest.mark.x64
def test_ishigami_against_a_grid():
    model, (nodes, weights) = models.ishigami(a=5, b=0.15), special.roots_sh_legendre(24)
    values = np.array(jax.jit(jax.vmap(model))(np.array([*itertools.product(nodes, repeat=3)])))
    mass = np.einsum("i,j,k", weights, weights, weights)
    assert mass.ravel() @ values == pytest.approx(model.reference)
    centered = values.reshape(mass.shape) - model.reference

    def explained(*averaged):
        means = np.average(centered, averaged, mass, keepdims=True)
        return (mass * means**2).sum() / (mass * centered**2).sum()

    first = [explained(1, 2), explained(0, 2), explained(0, 1)]
    total = [1 - explained(axis) for axis in range(3)]
    np.testing.assert_allclose(model.indices(), [first, total], atol=1e-10)
    np.testing.assert_allclose(models.ishigami().indices()[0], [0.3139, 0.4424, 0], atol=1e-4)


@pytest.mark.x64
def test_caflisch_reference_values():
    cash, rejection = models.discounted_cash_flow(), models.rejection_integral()
    problems = [cash, cash.control, rejection, rejection.density]
    expected = np.array([0.6835793953, 0.6630565509, 0.75172923, 0.26838015])
    digits = [1e-10, 1e-10, 1e-8, 1e-8]
    np.testing.assert_array_less(np.abs([m.reference for m in problems] - expected), digits)
    assert_means(problems, expected, precision=1e-4, bias=5e-9)


@pytest.mark.x32
@pytest.mark.slow
def test_caflisch_feynman_kac_solves_its_equation():
    problems = [
        models.caflisch_feynman_kac(),
        models.caflisch_feynman_kac(x=-3, method="sequential"),
        models.caflisch_feynman_kac(x=0.5, time=0.5, method="pca"),
    ]
    expected = [1.08, 0.108, 1.2]
    np.testing.assert_allclose([model.reference for model in problems], expected, rtol=1e-6)
    assert_means(problems, expected, precision=1e-4, bias=(np.array([0.08, 0.08, 0.5]) / 32) ** 2)


@pytest.mark.x64
def test_feynman_kac_in_the_plane_with_a_potential_that_changes_in_time():
    # With λ = t x₀, the exponent is normal: mean x₀ T² / 2 and variance T⁵ / 20.
    model = models.feynman_kac(lambda x: x[1] ** 2, lambda t, x: t * x[0], x=[0.4, 2], time=1.2)
    expected = (4 + 1.2) * np.exp(0.4 * 1.2**2 / 2 + 1.2**5 / 40)
    assert model.dim == 64
    assert model.reference is None
    assert_means([model], expected, precision=1e-3, bias=expected / 32**2)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: models.genz("peak", 2), ValueError, "family must be one of"),
        (lambda: models.genz("gaussian", 0), ValueError, "dim must be at least 1"),
        (lambda: models.genz("gaussian", 2, shift=[0.5] * 3), ValueError, r"shape \(2,\)"),
        (lambda: models.genz("gaussian", 2, shift=1.5), ValueError, "shift must be from 0 to 1"),
        (lambda: models.keister(2000), ValueError, "dim must be from 1 to 1000"),
        (lambda: models.caflisch_feynman_kac(x=[0, 1]), ValueError, "x must be a scalar"),
        (lambda: models.caflisch_feynman_kac(time=0), ValueError, "time must be finite and pos"),
        (lambda: models.feynman_kac(1, max, x=0, time=1), TypeError, "initial must be a function"),
        (
            lambda: models.feynman_kac(sum, lambda t, x: x, x=[0, 0], time=1)(np.zeros(64)),
            ValueError,
            "potential must return a scalar",
        ),
    ],
)
def test_bad_input_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(make)
