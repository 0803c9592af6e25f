"""Derivative rules are kept, and see the numbers that their function saw."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jqmc
from tests.adapters.keyed_programs import quick_jit

KEY = random.key(0)
close = functools.partial(np.testing.assert_allclose, rtol=2e-5)


# The rules are 10 times the true derivative, so that a dropped rule shows.
def noisy_square(key, x):
    return x**2 * random.uniform(key)


with_jvp, with_vjp = jax.custom_jvp(noisy_square), jax.custom_vjp(noisy_square)
with_jvp.defjvp(lambda p, t: (with_jvp(*p), 20 * p[1] * random.uniform(p[0]) * t[1]))
with_vjp.defvjp(
    lambda key, x: (with_vjp(key, x), (key, x)),
    lambda saved, back: (None, 20 * saved[1] * random.uniform(saved[0]) * back),
)
filtered = eqx.filter_custom_jvp(noisy_square)
filtered.def_jvp(lambda p, t: (filtered(*p), 20 * p[1] * random.uniform(p[0]) * t[1]))
each_rule = pytest.mark.parametrize(
    "function", [with_jvp, with_vjp, filtered], ids=["jvp", "vjp", "symbolic zeros"]
)


@pytest.mark.x64
@each_rule
def test_derivatives_in_the_argument_and_in_the_point(function):
    f, u = jqmc.from_random(function, 3.0), jnp.array([0.25])
    assert f.dim == 1

    def derivatives(u, x):
        in_u, in_x = jax.grad(f), jax.grad(f, 1)
        first = [in_u(u), in_x(u, x), *jax.grad(f, (0, 1))(u, x)]
        return jnp.hstack([f(u), *first, jax.grad(in_x)(u, x), jax.grad(in_x, 1)(u, x)])

    close(quick_jit(derivatives)(u, 3.0), [9 / 4, 9, 15, 9, 15, 60, 5])


@pytest.mark.x64
@pytest.mark.slow
@each_rule
def test_in_a_scan_and_an_estimator(function):
    def simulate(key, x):
        return lax.map(lambda key: function(key, x), random.split(key, 3)).sum()

    f = jqmc.from_random(simulate, 1.0)
    _, slope = quick_jit(lambda k: jqmc.sensitivities(k, f, jqmc.sobol(3), 256, params=1.0))(KEY)
    assert f.dim == 3
    np.testing.assert_allclose(slope.value, 30, atol=0.02)


@pytest.mark.x32
def test_a_draw_in_the_rule_alone():
    noisy_back = jax.custom_vjp(lambda key, x: x)
    noisy_back.defvjp(lambda key, x: (x, key), lambda key, g: (None, g * random.uniform(key)))

    def simulate(key, x):
        return noisy_back(random.fold_in(key, 1), x) * random.uniform(random.split(key)[1])

    f = jqmc.from_random(simulate, 1.0)
    assert f.dim == 1
    close(jax.grad(f, 1)(jnp.array([0.25]), 1.0), 1 / 16)


@pytest.mark.x32
def test_a_rule_that_cannot_be_traced_in_advance_keeps_real_keys():
    @eqx.filter_custom_jvp
    def function(key, x, fixed):
        return fixed * noisy_square(key, x)

    @function.def_jvp
    def rule(primals, tangents):
        assert tangents[2] is None
        return function(*primals), random.uniform(primals[0]) * tangents[1]

    f = jqmc.from_random(lambda key, x: (function(key, x, jnp.ones(())), random.uniform(key)), 1.0)
    (value, drawn), (slope, _) = jax.jvp(lambda x: f(jnp.full(3, 0.3), x), (1.0,), (1.0,))
    assert f.dim == 3
    assert value == drawn == slope


@pytest.mark.x32
def test_a_fourth_derivative_is_refused():
    f = functools.partial(jqmc.from_random(with_jvp, 1.0), jnp.array([0.5]))
    for _ in range(4):
        f = jax.jacfwd(f)
    with pytest.raises(NotImplementedError, match="up to order 3"):
        jax.eval_shape(f, 1.0)


@pytest.mark.x32
def test_a_checkpoint_stays_one():
    f, u = jqmc.from_random(jax.checkpoint(noisy_square), 3.0), jnp.array([0.25])
    close(jax.grad(f, 1)(u, 3.0), 1.5)
    assert "prevent_cse" in str(jax.make_jaxpr(f)(u))
