"""Tests that need several devices. test_devices.py runs them in a process that has six."""

import re
from contextlib import nullcontext
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jqmc
from jqmc._engine import check_options, map_replicates, over_mesh

KEY, PS = jax.random.key(0), jqmc.sobol(3)
WEIGHTS = np.linspace(0.1, 1.0, 9).reshape(3, 3)
pytestmark = pytest.mark.filterwarnings("ignore::jqmc.BalanceWarning")


def make_mesh(shape, kind):
    names = ("a", "b")[: len(shape)]
    return jax.make_mesh(
        shape, names, (kind,) * len(shape), devices=jax.devices()[: np.prod(shape)]
    )


def f(u, weights):
    # The scan's carry starts the same on every device, and then differs.
    decayed = jax.lax.scan(lambda total, x: (total / 2 + x, None), u[0] * 0, u)[0]
    return jnp.sin(weights * u).sum() * decayed


def same(ours, expected):
    chex.assert_trees_all_close(jax.device_get(ours), jax.device_get(expected), rtol=1e-11)


@pytest.mark.parametrize(
    ("shape", "kind", "replicates", "n", "weights"),
    [
        ((2,), AxisType.Auto, 4, 4096, 0.5),
        ((5,), AxisType.Explicit, 2, 1000, WEIGHTS),
        ((2, 3), AxisType.Explicit, 4, 2, 0.5),
    ],
)
def test_value_and_gradient_equal_one_device(shape, kind, replicates, n, weights):
    def run(mesh):
        def mean(weights):
            result = jqmc.estimate(KEY, f, PS, n, args=(weights,), replicates=replicates, mesh=mesh)
            return result.value, result.replicates

        return jax.value_and_grad(mean, has_aux=True)(weights)

    same(run(make_mesh(shape, kind)), run(None))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_under_a_context_mesh_with_placed_parameters(kind):
    mesh = make_mesh((3,), kind)

    def run(params, mesh=None):
        results = jqmc.sensitivities(KEY, f, PS, 512, params=params, replicates=2, mesh=mesh)
        return [result.replicates for result in results]

    expected = run(WEIGHTS[0])
    placed = jax.device_put(WEIGHTS[0], NamedSharding(mesh, PartitionSpec()))
    same(run(placed, mesh), expected)
    with jax.set_mesh(mesh):
        same(jax.jit(lambda params: run(params, mesh))(placed), expected)


@pytest.mark.parametrize(("kind", "weights"), [(AxisType.Auto, WEIGHTS), (AxisType.Explicit, 0.5)])
def test_closures_under_a_context_mesh(kind, weights):
    def loss(weights, key, mesh):
        def g(u):
            return f(jqmc.dist.normal(u * jnp.cos(weights).mean()), weights)

        mean = jqmc.estimate(key, g, PS, 256, replicates=2, mesh=mesh).value
        return (mean * weights).sum()

    run, mesh = jax.jit(jax.value_and_grad(loss), static_argnums=2), make_mesh((2,), kind)
    expected = run(weights, KEY, None)
    # JAX cannot close over explicitly typed arrays in shard_map; the result must still be right.
    ignored = pytest.warns(match="mesh is ignored") if kind == AxisType.Explicit else nullcontext()
    with jax.set_mesh(mesh), ignored:
        same(run(jnp.asarray(weights), jax.random.key(0), mesh), expected)


def test_a_backward_pass_through_the_whole_loop():
    def gradient(mesh):
        def total(weights):
            rows = jqmc.integrate(lambda u: jnp.sin(weights * u), PS, 256, block_size=32, mesh=mesh)
            return (rows**2).sum()

        return jax.jit(jax.grad(total))(WEIGHTS)

    same(gradient(make_mesh((3,), AxisType.Explicit)), gradient(None))


@pytest.mark.parametrize(("varying", "weights"), [("key", WEIGHTS), ("weights", 0.5)])
def test_inside_the_user_s_shard_map(varying, weights):
    rows = {"key": jax.random.split(KEY, 2), "weights": np.array([weights, weights / 2])}[varying]

    def local(row):
        key, own = (row, weights) if varying == "key" else (KEY, row)
        return jax.value_and_grad(
            lambda scale: jqmc.estimate(key, f, PS, 4096, args=(scale,), replicates=2).value
        )(own if varying == "weights" else own + 0 * jax.random.uniform(key))

    split = PartitionSpec("a")
    sharded = jax.shard_map(
        lambda rows: jax.tree.map(lambda x: x[None], local(rows[0])),
        mesh=make_mesh((2,), AxisType.Auto),
        in_specs=split,
        out_specs=split,
    )
    same(jax.jit(sharded)(rows), jax.jit(jax.vmap(local))(rows))


def test_only_sums_cross_between_devices():
    mesh = make_mesh((6,), AxisType.Auto)
    run = jax.jit(lambda key: jqmc.estimate(key, f, PS, 2**20, args=(0.5,), mesh=mesh))
    text = run.lower(KEY).compile().as_text()
    crossings = re.findall(r"= (.*?) (all-\w+|collective-\w+|reduce-scatter)(?:-start)?\(", text)
    assert {kind for _, kind in crossings} == {"all-reduce"}
    assert sum(int(size) for shape, _ in crossings for size in re.findall(r"\[(\d+)", shape)) == 32


def test_map_replicates():
    keys = jax.random.split(KEY, 5)

    @over_mesh
    def draws(run, scale):
        return map_replicates(
            lambda key: jnp.sin(scale * jax.random.uniform(key)), keys, run.options
        )

    def total(scale, mesh):
        rows = draws(SimpleNamespace(options=check_options(mesh=mesh)), scale)
        return rows @ jnp.arange(5.0), rows

    run = jax.jit(jax.grad(total, has_aux=True), static_argnums=1)
    same(run(0.5, make_mesh((3,), AxisType.Explicit)), run(0.5, None))


def test_chains_and_other_estimators_under_a_context_mesh():
    def run(scale, mesh):
        def step(scale, x, u, j):
            return jnp.sin(x + scale * u[0])

        walk = jqmc.chains.Chain(0.0, jax.tree_util.Partial(step, scale), dim=1, steps=3)
        options = {"replicates": 3, "mesh": mesh}
        walked = jqmc.chains.estimate(KEY, walk, jnp.square, 64, **options)
        adaptive = jqmc.estimate_to_tolerance(
            KEY, f, PS, atol=0.1, initial_n=64, args=(scale,), **options
        )
        return walked.value + adaptive.value

    both, mesh = (
        jax.jit(jax.value_and_grad(run), static_argnums=1),
        make_mesh((2,), AxisType.Explicit),
    )
    expected = both(0.5, None)
    with jax.set_mesh(mesh):
        same(both(0.5, mesh), expected)


def test_one_progress_bar(capfd):
    mesh = make_mesh((2,), AxisType.Auto)
    result = jqmc.estimate(KEY, f, PS, 2**14, args=(0.5,), replicates=4, mesh=mesh, progress=True)
    jax.block_until_ready(result)
    jax.effects_barrier()
    bars = capfd.readouterr().err
    assert "100%" in bars
    assert bars.count("\n") == 1


def plain_mean(f, params, n, replicates=2):
    u = jax.vmap(lambda key: jqmc.sample(key, PS, n))(jax.random.split(KEY, replicates))
    return jax.vmap(f, (0, None))(u.reshape(-1, 3), params).mean(0)


@pytest.mark.parametrize("size", [4, 8])
@pytest.mark.parametrize("outputs", ["one", "sharded"])
@pytest.mark.parametrize("block_size", [None, 16])
def test_parameters_sharded_on_an_explicit_axis(size, outputs, block_size):
    def g(u, p):
        values = jax.nn.relu(jnp.sin(p * u[0]) - u[1])
        return values.sum() if outputs == "one" else values

    def loss(p):
        options = {"replicates": 2, "block_size": block_size}
        return (jqmc.estimate(KEY, g, PS, 64, args=(p,), **options).value ** 2).sum()

    p, mesh = np.linspace(1, 2, size), make_mesh((2,), AxisType.Explicit)
    expected = jax.jit(jax.value_and_grad(lambda p: (plain_mean(g, p, 64) ** 2).sum()))(p)
    placed = jax.device_put(p, NamedSharding(mesh, PartitionSpec("a")))
    with jax.set_mesh(mesh):
        same(jax.jit(jax.value_and_grad(loss))(placed), expected)


@jax.custom_vjp
def clip_cotangent(x, limit):
    return x


clip_cotangent.defvjp(lambda x, limit: (x, limit), lambda limit, g: (jnp.clip(g, max=limit), None))


@pytest.mark.parametrize("replicates", [1, 3])
def test_rules_see_the_same_cotangents_on_any_number_of_devices(replicates):
    def g(u, p):
        return 3 * clip_cotangent(p[0], 0.5) * u[0] + clip_cotangent(p[1] * u[1], 1e-3)

    p, options = np.ones(2), {"replicates": replicates, "mesh": make_mesh((3,), AxisType.Auto)}
    expected = jax.grad(lambda p: plain_mean(g, p, 64, replicates))(p)
    same(jax.grad(lambda p: jqmc.estimate(KEY, g, PS, 64, args=(p,), **options).value)(p), expected)
    ours = jqmc.sensitivities(KEY, g, PS, 64, params=p, **options)[1]
    alone = jqmc.sensitivities(KEY, g, PS, 64, params=p, replicates=replicates)[1]
    same(ours.replicates, alone.replicates)
    np.testing.assert_allclose(ours.value[0], 0.5)


def test_sensitivities_of_many_outputs_in_more_parameters():
    def run(mesh):
        def g(u, p):
            return jnp.sin(p @ u).sum() * jnp.arange(5.0)

        return jqmc.sensitivities(KEY, g, PS, 256, params=WEIGHTS, replicates=2, mesh=mesh)[1].value

    same(run(make_mesh((4,), AxisType.Auto)), run(None))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_minimize_under_a_context_mesh(kind):
    def run(mesh):
        options = {"optimizer": optax.sgd(0.1), "steps": 3, "mesh": mesh}
        return jqmc.optimize.minimize(KEY, f, PS, 256, params=WEIGHTS, **options).params

    expected, mesh = run(None), make_mesh((2,), kind)
    with jax.set_mesh(mesh):
        same(run(mesh), expected)


def test_a_tolerance_inside_the_user_s_shard_map():
    def local(key):
        def mean(scale):
            options = {"atol": 1e-3, "initial_n": 16, "replicates": 4}
            return jqmc.estimate_to_tolerance(key, f, PS, args=(scale,), **options).value

        return jax.value_and_grad(mean)(0.5 + 0 * jax.random.uniform(key))

    keys, split = jax.random.split(KEY, 2), PartitionSpec("a")
    sharded = jax.shard_map(
        lambda keys: jax.tree.map(lambda x: x[None], local(keys[0])),
        mesh=make_mesh((2,), AxisType.Auto),
        in_specs=split,
        out_specs=split,
    )
    same(jax.jit(sharded)(keys), jax.jit(jax.vmap(local))(keys))
