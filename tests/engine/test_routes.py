"""Programs that a fast route would get wrong, or that only one route can run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jqmc

pytestmark = pytest.mark.x32

KEY, PS, N = jax.random.key(0), jqmc.sobol(2), 256


def ours(f, n=N, block_size=64):
    options = {"replicates": 1, "block_size": block_size}
    return lambda p: jqmc.estimate(KEY, f, PS, n, args=(p,), **options).value


def plain(f):
    return lambda p: jax.vmap(f, (0, None))(
        jqmc.sample(jax.random.split(KEY, 1)[0], PS, N), p
    ).mean()


def grad(mean, p):
    return jax.grad(mean)(p)


def jvp(mean, p):
    return jax.jvp(mean, (p,), (5 * p,))[1]


def grad_of_a_scaled_loss(mean, p):
    return jax.grad(lambda p: 2.0**15 * mean(p))(p).astype(float)


def transposed(mean, p):
    return jax.linear_transpose(mean, p)(1.0)[0]


@jax.custom_vjp
def clip_cotangent(x):
    return x


clip_cotangent.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.1, 0.1),))


@jax.custom_jvp
def clip_tangent(x):
    return x


clip_tangent.defjvp(lambda x, t: (x[0], jnp.clip(t[0], -0.1, 0.1)))


def steep_sigmoid(u, a):
    return 1 / (1 + jnp.exp(-172 * (u[0] - a)))  # exp is finite, and its tangent is not


def nested(u, p):
    return jqmc.integrate(lambda v: clip_cotangent(p * v[0] + u[0]), jqmc.sobol(1), 4)


def shared_result_of_a_mixed_step(u, p):
    x, q = jax.checkpoint(lambda u, p: (2 * u[0], 2 * p))(u, p)
    return clip_cotangent(q) * x


def halved(u, p):
    """A solve that cannot be transposed."""
    return lax.custom_linear_solve(lambda x: 2 * x, p.sum() * u[0], lambda _, b: b / 2)


def small_float16(u, w):
    return (u[0].astype("float16") * w * jnp.float16(1e-3)).astype("float32").sum() / 100


def square_block(u, p):
    """JAX batches this function and its rule along different axes, both of length 64."""
    return (jax.nn.relu(u[0] - p * np.linspace(0, 1, 64)) * np.arange(64)).sum()


@pytest.mark.parametrize(
    ("transform", "f", "p"),
    [
        (grad, steep_sigmoid, 0.5),
        (grad, nested, 1.0),
        (grad, lambda u, p: jnp.dot(p * u, 2.0).sum(), 1.0),
        (grad, square_block, np.full(64, 0.5, "f4")),
        (grad_of_a_scaled_loss, small_float16, np.ones(8, "float16")),
        (jvp, lambda u, p: clip_tangent(p * u[0]), 1.0),
        (jvp, lambda u, p: jax.custom_batching.sequential_vmap(jnp.sin)(p * u[0]), 1.0),
        (jvp, halved, np.ones(7, "f4")),
    ],
)
def test_equals_vmap(transform, f, p):
    expected = transform(plain(f), p)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(transform(ours(f), p), expected, rtol=5e-3)


def test_a_shared_value_stays_shared():
    assert grad(ours(shared_result_of_a_mixed_step, block_size=None), 1.0) == np.float32(0.2)


def test_a_mean_that_is_linear_can_be_transposed():
    assert transposed(lambda p: jqmc.integrate(lambda u: p * u[0], PS, 4), 1.0) == 0.375


def test_sensitivities_turn_to_reverse_mode_past_a_mask():
    def f(u, a):
        return jnp.sqrt(jax.nn.relu(a - u[0]))

    gradient = jqmc.sensitivities(KEY, f, PS, N, params=0.5, replicates=1)[1]
    np.testing.assert_allclose(gradient.value, grad(plain(f), 0.5), rtol=1e-4, equal_nan=False)


def test_reverse_mode_in_few_parameters_needs_no_transpose():
    np.testing.assert_allclose(grad(ours(halved), np.ones(2, "f4")), 0.25, rtol=1e-3)


def checked(u, p):
    checkify.check(p.min() > 0, "p must be positive")
    return (p**2).sum() * u[0]


def to_tolerance(f):
    options = {"atol": 0.1, "initial_n": 64, "replicates": 2}
    return lambda p: jqmc.estimate_to_tolerance(KEY, f, PS, args=(p,), **options).value


@pytest.mark.parametrize("mean", [ours, to_tolerance])
@pytest.mark.parametrize("size", [1, 8])
def test_checks_are_seen(mean, size):
    run = jax.jit(checkify.checkify(jax.value_and_grad(mean(checked))))
    error, (_, gradient) = run(np.ones(size, "f4"))
    assert error.get() is None
    np.testing.assert_allclose(gradient, 1, rtol=0.01)
    assert "must be positive" in run(-np.ones(size, "f4"))[0].get()


def test_checks_store_no_block():
    program = jax.jit(checkify.checkify(jax.grad(ours(checked, 2**20, 2**10))))
    assert program.lower(np.ones(8, "f4")).compile().memory_analysis().temp_size_in_bytes < 2**20


def test_a_collective_beside_a_while_loop():
    def f(u, p):
        factor = p * lax.pmean(u[1], "members") / u[1]
        return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * factor), (0, u[0]))[1]

    gradients = jax.vmap(jax.grad(ours(f)), axis_name="members")(jnp.ones(2))
    np.testing.assert_allclose(gradients, 1.5, rtol=0.01)


def test_a_block_of_double_precision_inside_jit():
    @jax.jit
    def mean(p):
        with jax.enable_x64(True):
            return ours(lambda u, p: jnp.exp(p * u[0]))(p)

    assert mean(1.0).dtype == np.float64
    np.testing.assert_allclose(np.asarray(mean(1.0)), np.e - 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("outputs", "n"), [(1, 2**15), (4, 2**15), (8, 2**15), (200, 2**12), (9, 30)]
)
def test_sums_of_constants_are_exact_to_the_error_bar(outputs, n):
    constants = np.random.default_rng(0).uniform(0.1, 1, outputs).astype("f4")
    result = jqmc.estimate(KEY, lambda u: constants * (u[0] < 2), jqmc.iid(1), n, replicates=2)
    assert (np.abs(result.value - constants) <= result.stderr).all()


def test_the_idle_loop_is_behind_a_branch():
    """XLA would lift the work out of a loop of no turns, and do it."""
    program = jax.jit(jax.grad(ours(steep_sigmoid))).lower(0.5).compile()
    assert program.as_text().count(" conditional(") == 1
