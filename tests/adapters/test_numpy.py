import math
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc

KEY = jax.random.key(0)


def logged(f, vectorized=False):
    """The integrand, and the list of every point that f gets."""
    seen = []

    def spy(u, *args):
        assert type(u) is np.ndarray and u.dtype == np.float64
        seen.extend(map(tuple, np.atleast_2d(u)))
        return f(u, *args)

    return jqmc.from_numpy(spy, vectorized=vectorized), seen


@pytest.mark.parametrize(
    "vectorized",
    [pytest.param(False, marks=pytest.mark.x32), pytest.param(True, marks=pytest.mark.x64)],
)
def test_it_equals_the_same_function_in_jax_and_sees_each_point_once(vectorized):
    def model(xp, u, scale, name):
        return {name: xp.exp(scale * u), "hit": u[..., 0] < 0.3, "wave": xp.exp(1j * u[..., 1])}

    f, seen = logged(lambda *inputs: model(np, *inputs), vectorized)

    def run(f, scale):
        options = {"args": (scale, "a"), "replicates": 3, "block_size": 16}
        return jqmc.estimate(KEY, f, jqmc.iid(2), 37, **options).replicates

    found = jax.block_until_ready(run(f, 2.0))
    assert len(seen) == len(set(seen)) == 3 * 37 + 1
    expected = jax.vmap(lambda s: run(lambda *x: model(jnp, *x), s))(jnp.array([2.0, 3.0]))
    chex.assert_trees_all_close(found, jax.tree.map(lambda x: x[0], expected), rtol=1e-5)
    batch = jax.jit(jax.vmap(lambda s: run(f, s)))(jnp.array([2.0, 3.0]))
    chex.assert_trees_all_close(batch, expected, rtol=1e-5)
    assert len(seen) == 3 * 3 * 37 + 1


@pytest.mark.x32
@pytest.mark.parametrize(
    ("run", "evaluations"),
    [
        (lambda f: jqmc.estimate_log(KEY, f, jqmc.sobol(3), 16), 256),
        (lambda f: jqmc.estimate_cvar(KEY, f, jqmc.sobol(3), 16, probability=0.5), 256),
        (lambda f: jqmc.estimate_cdf(KEY, f, jqmc.sobol(3), 16, at=1.5), 256),
        (lambda f: jqmc.estimate_density(KEY, f, jqmc.sobol(3), 16, at=1.5), 256),
        (lambda f: jqmc.sobol_indices(KEY, f, jqmc.sobol(6), 16).total, 5 * 256),
    ],
)
@pytest.mark.slow
def test_no_estimator_spends_a_spare_or_repeated_point(run, evaluations):
    f, seen = logged(np.sum)
    np.testing.assert_allclose(run(f).value, run(jnp.sum).value, rtol=1e-4)
    assert len(seen) == len(set(seen)) == evaluations + 1


@pytest.mark.x32
@pytest.mark.slow
def test_a_run_to_a_tolerance_starts_small_even_inside_another_function():
    f, seen = logged(lambda u: math.exp(u[0] * u[1]))
    result = jqmc.estimate_to_tolerance(KEY, lambda u: 2 * f(u), jqmc.sobol(2), atol=0.02)
    assert result.converged and abs(result.value - 2 * 1.317902) < 0.02
    assert len(seen) == len(set(seen)) == 2048 + 1


@pytest.mark.x32
def test_outputs_and_arguments_as_python_code_has_them():
    buffer = np.zeros(3)

    def f(u, steps):
        buffer[:] = u[0]  # reused, as a simulator's own memory may be
        u[:] = 0
        return max(buffer[0] - 0.5, 0), [float(k) for k in range(steps)], buffer

    result = jqmc.estimate(KEY, jqmc.from_numpy(f), jqmc.sobol(1), 64, args=(3,))
    chex.assert_trees_all_close(result.value, (0.125, np.arange(3.0), np.full(3, 0.5)), atol=2e-3)


@pytest.mark.x32
@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_arrives_with_its_point(vectorized):
    def f(u):
        if np.any(u[..., 0] > 0.99):
            raise OverflowError("the mesh tore")
        return u[..., 0]

    with pytest.raises(jax.errors.JaxRuntimeError) as caught:
        jqmc.estimate(KEY, jqmc.from_numpy(f, vectorized=vectorized), jqmc.sobol(1), 128)
    assert "OverflowError: the mesh tore\nf raised this at u = [0.99" in str(caught.value)


@pytest.mark.x32
@pytest.mark.slow
def test_a_derivative_is_refused_only_where_it_is_needed():
    f = jqmc.from_numpy(lambda u, a: a * u[0])

    def mean(g, a):
        return jqmc.estimate(KEY, g, jqmc.sobol(1), 64, args=(a,)).value

    with pytest.raises(TypeError, match="from_numpy has no derivative"):
        jax.grad(lambda a: mean(f, a))(1.0)
    with pytest.raises(TypeError, match="from_numpy has no derivative"):
        jqmc.sensitivities(KEY, f, jqmc.sobol(1), 64, params=jnp.ones(()))
    slope = jax.grad(lambda a: mean(lambda u, a: a * f(u, 4.0), a))(1.0)
    np.testing.assert_allclose(slope, 2, atol=0.01)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("f", "vectorized", "message"),
    [
        (lambda u: None, False, "must return numbers"),
        (lambda u: u[u > 0.4], False, "must always return the same shapes"),
        (lambda u: u.sum(), True, "must return a row for each point"),
        (
            lambda u: (u[0] - 0.25).item() ** 0.5,
            False,
            r"returned complex numbers at u = \[0.[012]",
        ),
    ],
)
def test_bad_outputs(f, vectorized, message):
    with pytest.raises((TypeError, ValueError, jax.errors.JaxRuntimeError), match=message):
        jqmc.estimate(KEY, jqmc.from_numpy(f, vectorized=vectorized), jqmc.iid(2), 8)


@pytest.mark.x32
def test_each_new_object_among_the_arguments_gets_its_own_shapes():
    class Grid:
        def __init__(self, size):
            self.size = size

    f, u = jqmc.from_numpy(lambda u, grid: np.ones(grid.size)), jnp.full(1, 0.5)
    for size in range(1, 20):  # a new object often gets the id of one that is gone
        assert jax.eval_shape(lambda u, size=size: f(u, Grid(size)), u).shape == (size,)


ON_TWO_DEVICES = """
import jax, jqmc, numpy as np

seen, key, ps = [], jax.random.key(0), jqmc.sobol(2)
f = jqmc.from_numpy(lambda u: seen.append(tuple(u)) or u)
mesh = jax.sharding.Mesh(jax.devices(), ("x",))
value = jax.block_until_ready(jqmc.estimate_log(key, f, ps, 16, replicates=4, mesh=mesh).value)
assert len(seen) == len(set(seen)) == 64 + 1, len(seen)
np.testing.assert_allclose(value, np.log(np.exp(seen[1:]).mean(axis=0)), rtol=1e-5)
"""


@pytest.mark.slow
@pytest.mark.x32
def test_devices_share_the_points_whose_values_are_stored():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=environment, check=True, timeout=120)
