"""Integrands on which a block loop easily departs from `jax.vmap`, and those where it does more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqmc
from tests.engine import oracle, programs
from tests.engine.oracle import Setup

KEY = jax.random.key(0)
ONE_BLOCK = Setup(dim=2, n=16, replicates=1)
RAGGED = Setup(dim=2, n=40, replicates=2, block_size=16)
slow, x32, x64 = pytest.mark.slow, pytest.mark.x32, pytest.mark.x64


def name(value):
    if isinstance(value, Setup):
        return "one_block" if value.block_size is None else "blocks"
    return getattr(value, "__name__", None)


def check_each(transformation, integrands, counts, *, fast=1, setups=(RAGGED, ONE_BLOCK)):
    """Parametrize a test. The first integrand gets every setup, and the others only the first.

    The fast tier has the first `fast` integrands in the first setup.
    """
    cases = []
    for i, (label, f) in enumerate(integrands.items()):
        for j, count in enumerate(counts):
            for k, setup in enumerate(setups[:1] if i else setups):
                marks = [x64 if (i + j + k) % 2 else x32, *([] if i < fast and k == 0 else [slow])]
                title = f"{label}-{count}-{name(setup)}"
                cases.append(pytest.param(transformation, f, count, setup, id=title, marks=marks))
    return pytest.mark.parametrize(("transformation", "f", "count", "setup"), cases)


def mean(f, n, dim=2, **options):
    """The estimate as a function of the parameters."""
    options = {"replicates": 2, **options}
    return lambda p: jqmc.estimate(KEY, f, jqmc.sobol(dim), n, args=(p,), **options).value


def scratch_bytes(function, *args):
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


# A user's rules


@check_each(
    oracle.hessian,
    {
        "logaddexp": lambda u, p: jnp.logaddexp(u[0] * p.sum(), u[1] * p[0]),
        "in_a_checkpoint": lambda u, p: jax.checkpoint(jax.nn.log_sigmoid)(u * p.mean()),
        "of_parameters": lambda u, p: u[0] * jax.nn.softplus(p).sum(),
        "many_outputs": lambda u, p: jax.nn.softplus(jnp.outer(u, jnp.resize(p, 3))),
        "no_derivative_of_its_body": lambda u, p: programs.staircase(u[0] + u[1] * p.sum()),
    },
    [2, 7],
)
def test_hessian_keeps_custom_jvp_rules(transformation, f, count, setup):
    oracle.assert_as_under_vmap(transformation, f, jnp.zeros(count), setup)


@slow
@x64
@pytest.mark.parametrize("count", [2, 7])
def test_hessian_of_a_rule_in_the_user_s_scan(count):
    def f(u, p):
        return lax.scan(lambda c, t: (jax.nn.softplus(c * t), 0), u[0], p)[0]

    # Before JAX 0.12, reverse mode of the scan itself loses the rule, under `vmap` too. With few
    # parameters we use forward mode, which keeps it.
    outer = jax.jacfwd if count == 2 else jax.jacrev
    u = jqmc.sample(jax.random.split(KEY, 1)[0], jqmc.sobol(2), 64)
    expected = jax.jacfwd(outer(lambda p: jax.vmap(f, (0, None))(u, p).mean()))(jnp.zeros(count))
    found = jax.hessian(mean(f, 64, replicates=1, block_size=16))(jnp.zeros(count))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@x32
def test_hessian_of_softplus_at_its_tie():
    f = mean(lambda u, p: jax.nn.softplus(u[0] * p.mean()), 2**14)
    assert float(jax.jit(jax.hessian(f))(jnp.zeros(7)).sum()) == pytest.approx(1 / 12, rel=1e-3)


@jax.custom_vjp
def clip_cotangent(x):
    return x


clip_cotangent.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.5, 0.5),))


@pytest.mark.parametrize(
    "outputs", [pytest.param(1, marks=slow), pytest.param(4, marks=x32), pytest.param(5, marks=x64)]
)
def test_a_custom_vjp_sees_the_callers_cotangent(outputs):
    f = mean(lambda u, a: 3 * clip_cotangent(jnp.full(outputs, a * u[0])), 256, block_size=64)
    # Each point's cotangent is 3 / 512, which is not clipped, until the caller scales it up.
    gradient = jax.jit(jax.grad(lambda a, scale: scale * f(a)[0]))
    assert float(gradient(1.0, 1.0)) == pytest.approx(1.5, rel=1e-3)
    assert float(gradient(1.0, 1e3)) == pytest.approx(512 * 0.5 * 0.5, rel=1e-3)


@check_each(
    oracle.grad,
    {
        "of_parameters": lambda u, p: 9 * u[0] * clip_cotangent(p).sum(),
        "of_parameters_in_a_jit": jax.jit(lambda u, p: 9 * u[0] * clip_cotangent(p).sum()),
        "of_both": lambda u, p: 50 * clip_cotangent(u[0] * clip_cotangent(p) / 9).sum() * u[1],
        "of_points_in_a_scan": lambda u, p: lax.scan(
            lambda c, t: (clip_cotangent(c * t) + u[1], 50 * c), u[0], p
        )[1].sum(),
    },
    [2, 7],
    setups=[Setup(dim=2, n=40, block_size=16, one_replicate=True), ONE_BLOCK],
)
def test_a_clipping_rule_clips_what_it_does_under_vmap(transformation, f, count, setup):
    oracle.assert_as_under_vmap(transformation, f, oracle.ramp((count,)), setup)


@pytest.fixture
def custom_vjp3():
    if "jax_custom_vjp3" not in jax.config.values:
        pytest.skip("This JAX has a single implementation of custom_vjp.")
    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", True)
    yield
    jax.config.update("jax_custom_vjp3", before)


@check_each(
    oracle.grad, {"of_points": lambda u, p: u[0] * p, "of_parameters": lambda u, p: p}, [2, 7]
)
def test_the_new_implementation_of_custom_vjp(custom_vjp3, transformation, f, count, setup):
    @jax.custom_vjp
    def sine(x):
        return jnp.sin(x)

    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * x,))
    p = oracle.ramp((count,))
    oracle.assert_as_under_vmap(transformation, lambda u, p: u[1] * sine(f(u, p)).sum(), p, setup)


# NaN in one mode only


def sign(u):
    return jnp.where(u[0] > 0.4, 1 + u[1], -1)


FINITE_IN_REVERSE = {
    "sqrt_of_relu": lambda u, p: jnp.sqrt(jax.nn.relu(sign(u) * p.sum())),
    "power_of_where": lambda u, p: jnp.where(u[0] > 0.4, p.sum() * u[1], 0) ** 0.3,
    "norm_of_relu": lambda u, p: jnp.linalg.norm(jax.nn.relu(sign(u) * p)),
    "many_outputs": lambda u, p: jnp.sqrt(jax.nn.relu(sign(u) * jnp.resize(p, 5))),
    "of_parameters": lambda u, p: u[0] * jnp.sqrt(jax.nn.relu(p - 1)).sum(),
    "unused_output": lambda u, p: {"y": u[0] * p.sum(), "unused": jnp.sqrt(0 * u[1] * p[0])},
}
FINITE_FORWARD = {
    "where_of_sqrt": lambda u, p: jnp.where(sign(u) > 0, jnp.sqrt(sign(u) * p.sum()), 0),
    "where_of_quotient": lambda u, p: jnp.where(u > 0.5, p.sum() / jnp.round(u), 0),
    "many_outputs": lambda u, p: jnp.where(sign(u) > 0, jnp.sqrt(sign(u) * jnp.resize(p, 5)), 0),
}


def assert_finite_and_as(expected, actual):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(expected))
    oracle.assert_matches(actual, expected)


def assert_finite_as_under_vmap(transformation, f, p, setup):
    sides = (oracle.Reference(f, setup), oracle.Ours(f, setup))
    assert_finite_and_as(*(oracle.run(transformation, side, p) for side in sides))


@check_each(oracle.grad, FINITE_IN_REVERSE, [1, 7])
def test_grad_is_finite_where_reverse_mode_is(transformation, f, count, setup):
    assert_finite_as_under_vmap(transformation, f, oracle.ramp((count,)), setup)


@check_each(oracle.jvp, FINITE_FORWARD, [1, 7])
def test_jvp_is_finite_where_forward_mode_is(transformation, f, count, setup):
    assert_finite_as_under_vmap(transformation, f, oracle.ramp((count,)), setup)


@x32
def test_gradient_of_the_root_of_a_hinge():
    f = mean(lambda u, a: jnp.sqrt(jax.nn.relu(a - u[0])), 2**14)
    assert float(jax.grad(f)(0.5)) == pytest.approx(0.5**0.5, rel=0.03)


# Narrow floats, and ties


@pytest.mark.parametrize(
    ("dtype", "count", "n"),
    [
        pytest.param("float16", 8, 2**18, marks=x32),
        pytest.param("bfloat16", 8, 2**16, marks=x64),
        pytest.param("float16", 8, 2**16, marks=slow),
        pytest.param("float16", 2, 2**18, marks=slow),
        pytest.param("bfloat16", 2, 2**18, marks=slow),
    ],
)
def test_gradient_in_narrow_weights(dtype, count, n):
    f = mean(lambda u, w: (u.astype(dtype) * w).astype("float32").sum(), n, count, replicates=16)
    gradient = jax.jit(jax.grad(f))(jnp.ones(count, dtype))
    assert gradient.dtype == dtype
    np.testing.assert_allclose(gradient.astype(float), 0.5, rtol=0.02)


@slow
@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
@pytest.mark.parametrize("outputs", [1, 8])
def test_many_blocks_do_not_swamp_a_narrow_sum(dtype, outputs):
    def f(u, w):
        return (u.astype(dtype) * w).astype("float32").reshape(outputs, -1).sum(1)

    means, w = mean(f, 2**14, 8, block_size=4), jnp.ones(8, dtype)
    gradient = jax.jit(jax.grad(lambda w: means(w).sum()))(w)
    np.testing.assert_allclose(gradient.astype(float), 0.5, rtol=0.02)
    value, change = jax.jvp(means, (w,), (w,))
    np.testing.assert_allclose([value, change], 4 / outputs, rtol=0.02)


TIES = {
    "max": lambda u, p: (p * u[0]).max(),
    "min_over_two_axes": lambda u, p: jnp.outer(p, jnp.full(3, u[0])).min(),
    "max_of_rows": lambda u, p: jnp.outer(u, p).max(axis=1),
    "prod_with_zeros": lambda u, p: ((p - jnp.arange(len(p)) % 3) * u[0]).prod(),
    "cummax": lambda u, p: lax.cummax(p * u[0]),
    "median": lambda u, p: jnp.median(p * u[0]),
}


@check_each(oracle.grad, TIES, [3, 7])
def test_ties_split_a_gradient_as_under_vmap(transformation, f, count, setup):
    oracle.assert_as_under_vmap(transformation, f, jnp.ones(count), setup)


@check_each(oracle.jvp, TIES, [3, 7], fast=0, setups=[RAGGED])
def test_ties_split_a_tangent_as_under_vmap(transformation, f, count, setup):
    oracle.assert_as_under_vmap(transformation, f, jnp.ones(count), setup)


# The derivative of `max` looks for the entries that equal the result. If XLA computes them again
# and rounds otherwise, as a fused multiply-add does, it finds none.
EXTREMES = {
    "max": lambda u, p: (u + 0.1 * jnp.sin(p * u[0]).sum()).max(),
    "max_of_a_product": lambda u, p: (u + p[0] * p.sum() * u[0]).max(),
    "min": lambda u, p: (jnp.sin(p[1] * (u + 0.1 * jnp.sin(p * u[0]).sum())) + u).min(),
}


@pytest.mark.parametrize(
    ("label", "transformation", "block_size"),
    [
        ("max", oracle.grad, 256),
        pytest.param("max", oracle.jvp, 256, marks=slow),
        pytest.param("max_of_a_product", oracle.grad, None, marks=slow),
        pytest.param("min", oracle.grad_of_vmap, 256, marks=slow),
    ],
    ids=name,
)
def test_no_point_loses_its_extreme_entry(label, transformation, block_size):
    setup = Setup(n=1024, replicates=1, block_size=block_size)
    oracle.assert_as_under_vmap(transformation, EXTREMES[label], oracle.ramp((7,)), setup)


# Memory


@x32
@pytest.mark.parametrize(
    ("outputs", "n", "own_keys"),
    [
        (1, 16, True),
        pytest.param(1, 16, False, marks=slow),
        pytest.param(3, 64, True, marks=slow),
        pytest.param(8, 16, True, marks=slow),
    ],
)
def test_grad_of_vmap_keeps_no_jacobian_for_each_example(outputs, n, own_keys):
    ps, keys = jqmc.sobol(8), jax.random.split(KEY, 256)

    def network(u, weights, x):
        hidden = jnp.concatenate([u, x])
        for matrix in weights:
            hidden = jnp.tanh(hidden @ matrix)
        return hidden

    def ours(key, *args):
        return jqmc.estimate(key, network, ps, n, args=args, replicates=1).value

    def plain(key, *args):
        return jax.vmap(lambda u: network(u, *args))(jqmc.sample(key, ps, n)).mean(0)

    def memory(means):
        def loss(weights, examples):
            batched = jax.vmap(means, (0 if own_keys else None, None, 0))
            return (batched(keys if own_keys else KEY, weights, examples) ** 2).sum()

        shapes = [(32, 960), (960, 960), (960, 960), (960, outputs)]  # 1.9 million weights
        weights = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
        return scratch_bytes(jax.grad(loss), weights, jnp.ones((256, 24)))

    assert memory(ours) <= 2 * memory(plain)


@x32
@slow
@pytest.mark.parametrize(
    ("step", "count", "transform"),
    [
        (jnp.sin, 7, jax.hessian),
        (programs.staircase, 2, jax.hessian),
        (programs.staircase, 7, jax.jacfwd),
        (programs.host_sine, 2, jax.grad),
        (programs.host_sine, 7, jax.grad),
        (programs.host_sine, 7, jax.hessian),
    ],
    ids=name,
)
def test_memory_is_flat_in_n(step, count, transform):
    f = mean(lambda u, p: step(u[0] * p).prod(), 2**26)
    assert scratch_bytes(transform(f), jnp.ones(count)) < 2**26  # a float for each point is 2^29


@x32
def test_memory_is_flat_in_n_through_a_custom_vjp():
    f = mean(lambda u, p: clip_cotangent(u[0] * clip_cotangent(p)).prod(), 2**26)
    assert scratch_bytes(jax.grad(f), jnp.ones(7)) < 2**26


# Effects


def accumulate_in_a_reference(u, p):
    total = jax.new_ref(u[0] * p[0])
    lax.fori_loop(0, len(p), lambda i, _: total.set(jnp.sin(total[...] * p[i]) + u[1]), None)
    return total[...]


def reference_of_parameters(u, p):
    weights = jax.new_ref(p)
    weights[0] *= 2
    return (weights[...] ** 2).sum() * u[0]


@check_each(
    oracle.grad,
    {
        "indexed": lambda u, p: (programs.through_a_reference(u * p[0], p.sum()) ** 2).sum(),
        "in_a_loop": accumulate_in_a_reference,
        "of_parameters": reference_of_parameters,
    },
    [2, 7],
)
def test_a_local_reference(transformation, f, count, setup):
    oracle.assert_as_under_vmap(transformation, f, oracle.ramp((count,)), setup)


def jvp(f):
    return lambda p: jax.jvp(f, (p,), (p,))


def plainly(f):
    return f


@pytest.mark.parametrize(
    ("transform", "count", "n", "block_size"),
    [
        pytest.param(plainly, 1, 11, 4, marks=x32),
        pytest.param(jax.grad, 7, 11, 4, marks=x64),
        *(
            pytest.param(transform, count, n, block_size, marks=[slow, mode])
            for transform, count in [(plainly, 1), (jvp, 2), (jvp, 7), (jax.grad, 2), (jax.grad, 7)]
            for n, block_size, mode in [(3, None, x32), (13, 8, x64)]
        ),
        pytest.param(jax.hessian, 2, 11, 4, marks=[slow, x64]),
    ],
    ids=name,
)
def test_a_callback_sees_each_point_once(transform, count, n, block_size):
    seen, ps = [], jqmc.iid(1)

    def f(u, p):
        jax.debug.callback(lambda x: seen.append(float(x)), u[0])
        return jnp.sin(u[0] * p).sum()

    def value(p):
        return jqmc.estimate(KEY, f, ps, n, args=(p,), replicates=2, block_size=block_size).value

    jax.block_until_ready(jax.jit(transform(value))(jnp.ones(count)))
    jax.effects_barrier()
    points = np.ravel([jqmc.sample(key, ps, n) for key in jax.random.split(KEY, 2)])
    assert sorted(seen) == sorted(points.tolist())


# More than vmap gives. Each is checked against an equal integrand that vmap can differentiate.


def compound(u, p):
    return lax.while_loop(lambda x: x < 5, lambda x: x * (2 + p.mean() * u[0]), 1 + u[1])


def compound_unrolled(u, p):
    x = 1 + u[1]
    for _ in range(3):
        x = jnp.where(x < 5, x * (2 + p.mean() * u[0]), x)
    return x


def newton_root(a):
    return lax.while_loop(lambda s: s[0] < 8, lambda s: (s[0] + 1, (s[1] + a / s[1]) / 2), (0, a))[
        1
    ]


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * x**2 * g,))


def guarded(u, p):
    return jnp.where(sign(u) > 0, jnp.sqrt(jnp.abs(sign(u)) * p.sum()), 0)


TWINS = {
    "while": (compound, compound_unrolled),
    "while_with_many_outputs": (
        lambda u, p: compound(u, p) * jnp.arange(5),
        lambda u, p: compound_unrolled(u, p) * jnp.arange(5),
    ),
    "while_of_parameters": (
        lambda u, p: u[0] * newton_root(p.sum()),
        lambda u, p: u[0] * jnp.sqrt(p.sum()),
    ),
    "custom_vjp": (lambda u, p: cube(u * p.sum()), lambda u, p: (u * p.sum()) ** 3),
    "unguarded_where": (FINITE_FORWARD["where_of_sqrt"], guarded),
    "unguarded_where_with_many_outputs": (
        lambda u, p: FINITE_FORWARD["where_of_sqrt"](u, p) * jnp.arange(5),
        lambda u, p: guarded(u, p) * jnp.arange(5),
    ),
    "unguarded_where_in_a_scan": (
        lambda u, p: lax.map(lambda q: FINITE_FORWARD["where_of_sqrt"](u, q), p),
        lambda u, p: lax.map(lambda q: guarded(u, q), p),
    ),
    "sqrt_of_relu": (FINITE_IN_REVERSE["sqrt_of_relu"], guarded),
}


@pytest.mark.parametrize(
    ("twins", "transformation", "count", "setup"),
    [
        pytest.param(twins, transformation, count, setup, marks=marks)
        for twins, transformation, count, tier in [
            ("while", oracle.grad, 6, []),
            ("while", oracle.hessian, 2, [slow]),
            ("while", oracle.grad_of_vmap, 2, [slow]),
            ("while", oracle.vmap_of_grad, 1, [slow]),
            ("while_with_many_outputs", oracle.grad, 2, [slow]),
            ("while_of_parameters", oracle.grad, 2, [slow]),
            ("custom_vjp", oracle.jvp, 2, []),
            ("custom_vjp", oracle.jvp, 7, [slow]),
            ("unguarded_where", oracle.grad, 6, []),
            ("unguarded_where", oracle.hessian, 2, [slow]),
            ("unguarded_where", oracle.grad_of_vmap, 2, [slow]),
            ("unguarded_where_with_many_outputs", oracle.grad, 2, [slow]),
            ("unguarded_where_in_a_scan", oracle.grad, 2, [slow]),
            ("sqrt_of_relu", oracle.jvp, 7, [slow]),
        ]
        for setup, marks in [(RAGGED, [x64, *tier]), (ONE_BLOCK, [x32, *tier])]
    ],
    ids=name,
)
def test_derivatives_that_vmap_lacks(twins, transformation, count, setup):
    (f, twin), p = TWINS[twins], oracle.ramp((count,))
    expected = oracle.run(transformation, oracle.Reference(twin, setup), p)
    assert_finite_and_as(expected, oracle.run(transformation, oracle.Ours(f, setup), p))
