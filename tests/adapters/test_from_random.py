"""Arguments, derivatives, limits and the listing of `from_random`."""

import functools
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import jqmc
from jqmc._continuity import Continuity, continuity
from jqmc._jax import trace
from jqmc._known import batches_step_by_step
from tests.adapters.keyed_programs import quick_jit

KEY = random.key(0)
close = functools.partial(np.testing.assert_allclose, rtol=2e-5, atol=1e-6)


def payoff(z, sigma):
    prices = 100 * jnp.exp(jnp.cumsum((0.05 - sigma**2 / 2) / 12 + sigma * 12**-0.5 * z))
    return jnp.exp(-0.05) * jnp.maximum(prices.mean() - 100, 0)


def asian(key, sigma):
    def step(key, _):
        key, subkey = random.split(key)
        return key, random.normal(subkey)

    return payoff(lax.scan(step, key, length=12)[1], sigma)


def scaled(key, scale):
    return scale * random.normal(key, jnp.shape(scale))


def point(dim):
    return jnp.asarray(np.random.default_rng(dim).uniform(0.05, 0.95, dim))


def test_it_is_the_hand_written_integrand_with_its_derivatives():
    f, u = jqmc.from_random(asian, 0.5), 0.4 + point(12) / 2
    ours = quick_jit(jax.value_and_grad(f, (0, 1)))(u, 0.3)
    theirs = quick_jit(jax.value_and_grad(lambda u, s: payoff(jqmc.dist.normal(u), s), (0, 1)))(
        u, 0.3
    )
    assert f.dim == 12
    assert ours[0] > 0
    jax.tree.map(close, ours, theirs)


@pytest.mark.x32
def test_the_asian_call():
    result = jqmc.estimate(KEY, jqmc.from_random(asian, 0.5), jqmc.sobol(12), 2**14)
    assert abs(result.value - 13.122) < 4 * result.stderr
    assert 516 / (16 * 2**14) / result.stderr**2 > 80


def test_no_key_is_left_to_slow_the_engine():
    graph = trace(jqmc.from_random(asian, 0.5), point(12))[0]
    assert batches_step_by_step(graph, graph.steps)
    assert "erf_inv" not in {step.name for _, step in graph.walk()}


@pytest.mark.x32
def test_only_draws_that_can_jump_widen_the_guarded_interval():
    def simulate(key):
        def step(key):  # the coordinates of these draws are interleaved
            first, second = random.split(key)
            return random.normal(first, (2,)), random.exponential(second, (2,))

        keys = random.split(key, 6)
        rough = random.uniform(keys[3]) < 0.5, random.uniform(keys[4], (), jnp.bfloat16)
        return lax.map(step, keys[:3]), [*rough, random.gamma(keys[5], 2.0)]

    f = jqmc.from_random(simulate)
    for g in (f, lambda u: f(1 - u)):
        kinds = continuity(trace(g, point(f.dim))[0])
        assert kinds == [Continuity.CONTINUOUS] * 2 + [Continuity.UNKNOWN] * 3


@pytest.mark.x32
def test_coordinates_follow_time_with_raw_bits_last():
    def simulate(key):
        def step(_, key):
            first, second = random.split(key)
            return None, jnp.append(random.uniform(first, (2,)), random.uniform(second))

        bits = random.bits(random.fold_in(key, 7), (), "uint8")
        return lax.scan(step, None, random.split(key, 3), reverse=True)[1], bits

    u = point(10)
    rows, bits = jqmc.from_random(simulate)(u)
    close(rows[::-1].ravel(), u[:9])
    assert bits == int(256 * u[9])


@pytest.mark.slow
@pytest.mark.x32
def test_error_bars_cover_with_pseudo_random_draws():
    def simulate(key):
        first, second = random.split(key)
        return jnp.exp(random.uniform(first)) * random.poisson(second, 2.0)

    f = jqmc.from_random(simulate)
    results = lax.map(lambda k: jqmc.estimate(k, f, jqmc.sobol(f.dim), 64), random.split(KEY, 400))
    errors = (results.value - 2 * (np.e - 1)) / results.stderr
    assert stats.kstest(errors, stats.t(15).cdf).pvalue > 1e-4


@pytest.mark.x32
def test_new_arguments_of_the_same_kind_need_no_new_trace():
    traces = []

    def simulate(key, params, transform):
        traces.append(None)
        return {"x": transform(scaled(key, params["scale"])) + params["shift"]}

    f, u = jqmc.from_random(simulate, {"scale": jnp.ones(2), "shift": 1.0}, abs), point(2)
    size = np.abs(stats.norm.ppf(u))
    close(f(u)["x"], size + 1)
    close(f(u, {"scale": 3 * jnp.ones(2), "shift": 2.0}, abs)["x"], 3 * size + 2)
    assert len(traces) == 1
    close(f(u, {"scale": jnp.ones(2), "shift": 0.0}, jnp.square)["x"], size**2)


@pytest.mark.x32
def test_an_object_that_has_changed_is_traced_again():
    model, u = types.SimpleNamespace(scale=1.0), point(1)
    f = jqmc.from_random(lambda key, model: model.scale * random.uniform(key), model)
    model.scale = 2.0
    close([f(u), f(u, model)], [u[0], 2 * u[0]])


@pytest.mark.x32
def test_later_writes_to_numpy_arrays_are_not_seen():
    given, closed_over, u = np.ones(1, np.float32), np.ones(1, np.float32), point(1)
    f = jqmc.from_random(lambda key, x: x * random.uniform(key) * closed_over, given)
    given[:], closed_over[:] = 2, 3
    close(f(u), u)


@pytest.mark.x32
def test_other_shapes_work_while_the_coordinates_suffice():
    f, u = jqmc.from_random(scaled, jnp.ones(3)), point(3)
    close(f(u, 2), 2 * stats.norm.ppf(u[0]))
    with pytest.raises(ValueError, match=r"needs 4 coordinates.*needed 3"):
        f(u, jnp.ones(4))


@pytest.mark.x32
@pytest.mark.parametrize("integer", [int, np.int64])
def test_an_integer_may_set_a_size(integer):
    f = jqmc.from_random(lambda key, size: random.uniform(key, (size,)), integer(3))
    close(f(point(3)), point(3))
    assert f(point(3), integer(2)).shape == (2,)


@pytest.mark.x32
def test_a_simulator_that_needs_a_legacy_key():
    def simulate(key):
        assert key.shape == (2,)
        keys = jnp.zeros((2, 2), jnp.uint32).at[1].set(random.split(key)[0])
        return random.uniform(keys[1])

    f = jqmc.from_random(simulate)
    assert f.dim == 1
    close(f(point(1)), point(1)[0])


@pytest.mark.x64
def test_other_keys_stay_as_they_are():
    def simulate(key, given):
        return jnp.stack([random.uniform(k) for k in (key, given, KEY)])

    f, given = jqmc.from_random(simulate, KEY), random.key(1)
    assert f.dim == 1
    close(f(point(1), given), [point(1)[0], random.uniform(given), random.uniform(KEY)])


@pytest.mark.x64
def test_closed_over_arrays_whether_used_or_not():
    unused, labels, weights = jnp.ones(5), jnp.array([4, 2, 4]), jnp.array([1.0, 2.0, 3.0])

    def simulate(key):
        jnp.sin(unused)
        return weights * jax.vmap(lambda i: random.uniform(random.fold_in(key, i)))(labels)

    close(jqmc.from_random(simulate)(point(2)), weights * point(2)[np.array([0, 1, 0])])


@pytest.mark.x64
def test_it_can_be_made_under_transformations():
    def second_moment(scale, shift):
        f = jqmc.from_random(lambda key, scale: (shift + scaled(key, scale)) ** 2, scale)
        return jqmc.estimate(KEY, f, jqmc.sobol(f.dim), 1024, replicates=2).value

    scales = jnp.array([1.0, 2.0])
    slopes = quick_jit(jax.vmap(jax.grad(second_moment, (0, 1)), (0, None)))(scales, 3.0)
    np.testing.assert_allclose(slopes, [2 * scales, [6, 6]], atol=0.05)


@pytest.mark.x32
def test_no_draws():
    f = jqmc.from_random(lambda key, x: (2 * x, random.normal(key, (0,))), 1.5)
    assert f.dim == 1
    assert f(point(1))[0] == 3
    assert "draws nothing" in str(f)


@pytest.mark.x32
def test_what_does_not_fit_sobol_points_stays_pseudo_random():
    def simulate(key):
        sizes = (20_000, 5_000, 1_198)
        return [random.uniform(k, (n,)) for k, n in zip(random.split(key, 3), sizes, strict=True)]

    f = jqmc.from_random(simulate)
    assert f.dim == 21_201
    assert "too many numbers" in str(f)
    assert (
        stats.kstest(
            np.concatenate(quick_jit(f)(np.random.default_rng(0).random(f.dim))), "uniform"
        )[1]
        > 1e-4
    )


@pytest.mark.x32
def test_the_listing():
    def simulate(key, n):
        keys = random.split(key, 4)
        x = random.normal(keys[0], (3,)).sum()
        x += random.gamma(keys[1], 2.0)
        x += random.uniform(random.fold_in(keys[2], n))
        return x + random.poisson(keys[3], 2.0)

    line = simulate.__code__.co_firstlineno
    rows = [
        re.split(" {2,}", row.strip()) for row in str(jqmc.from_random(simulate, 1)).split("\n")
    ]
    where = [f"test_from_random.py:{line + i}" for i in range(6)]
    assert rows[0] == ["from_random(simulate), dim=6"]
    assert sorted(rows[2:]) == [
        ["0-2", "normal", where[2]],
        ["3-5", "seed", "of the pseudo-random bits"],
        ["none", "gamma", where[3], "pseudo-random: a loop of unknown length"],
        ["none", "poisson", where[5], "pseudo-random: a loop of unknown length"],
        ["none", "uniform", where[4], "pseudo-random: its key depends on data"],
    ]


@pytest.mark.x32
def test_bad_input():
    with pytest.raises(TypeError, match="simulate"):
        jqmc.from_random(3)
    with pytest.raises(ZeroDivisionError):
        jqmc.from_random(lambda key: 1 / 0)
    with pytest.raises(ValueError, match=r"12 coordinates.*sobol\(f.dim\)"):
        jqmc.estimate(KEY, jqmc.from_random(asian, 0.5), jqmc.sobol(11), 8)
    with pytest.warns(UserWarning, match="np.random.*not averaged"):
        jqmc.from_random(lambda key: random.normal(key) + np.random.normal())


@pytest.mark.x32
def test_misused_keys_are_pointed_here():
    def run(f):
        jax.eval_shape(lambda: jqmc.estimate(KEY, f, jqmc.sobol(1), 8))

    with pytest.raises(TypeError, match="from_random"):
        run(lambda key: random.normal(key))
    with pytest.warns(UserWarning, match="from_random"):
        run(lambda u: random.normal(KEY))
    with pytest.warns(UserWarning, match="same draws"):
        run(jqmc.from_random(lambda key: random.normal(KEY)))


@pytest.mark.x64
def test_under_the_user_s_shard_map():
    def simulate(key):
        return asian(key, 0.5) + random.randint(random.fold_in(key, 5), (), 0, 100)

    f, mesh = jqmc.from_random(simulate), jax.sharding.Mesh(jax.devices()[:1], "points")
    spread = jax.shard_map(
        jax.vmap(f), mesh=mesh, in_specs=jax.P("points"), out_specs=jax.P("points")
    )
    u = jnp.full((2, f.dim), 0.605)
    close(quick_jit(spread)(u), payoff(jqmc.dist.normal(u[0, :12]), 0.5) + 60)
