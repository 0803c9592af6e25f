import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jax.sharding import Mesh, PartitionSpec
from scipy import special, stats

import jqmc
from jqmc._jax import trace
from jqmc.dist import normal
from jqmc.variance import tune
from jqmc.variance._tune_candidates import _moves
from jqmc.variance._tune_normals import call_on_normals
from jqmc.variance._tune_plan import rotation_to

KEY, OTHER = jax.random.key(0), jax.random.key(1)
DIM, N = 4, 1024  # shared, so that the points compile once
EPS = float(jnp.finfo(jnp.result_type(float)).eps)


def run(f, *args, dim=DIM, n=N, **options):
    return jqmc.estimate(OTHER, f, jqmc.sobol(dim), n, args=args, **options)


def assert_near(result, exact):
    assert np.all(np.abs(result.value - exact) <= 5 * result.stderr + 8 * EPS * np.abs(exact))


def index(u):
    return normal(u).sum() / math.sqrt(len(u))


def call(u, sigma, strike):
    return jnp.maximum(jnp.exp(sigma * index(u)) - strike, 0)


def call_mean(sigma, strike):
    d = -jnp.log(strike) / sigma
    return jnp.exp(sigma**2 / 2) * ndtr(d + sigma) - strike * ndtr(d)


TRACES = []


def counted_call(u, sigma, strike):
    TRACES.append(1)
    return call(u, sigma, strike)


@pytest.fixture(scope="module")
def tuned_call():
    return tune(KEY, counted_call, DIM, args=(0.5, 1.5), n=N)


def test_the_gain_is_real_and_the_mean_holds_for_other_arguments(tuned_call):
    assert tuned_call.dim == DIM
    assert {name for name in dir(tuned_call) if name[0] != "_"} == {"cost", "dim", "gain"}
    assert (run(call, 0.5, 1.5).stderr / run(tuned_call, 0.5, 1.5).stderr) ** 2 > 100
    for sigma, strike in [(0.5, 1.5), (0.1, 0.5), (1.0, 6.0)]:
        assert_near(run(tuned_call, sigma, strike), call_mean(sigma, strike))
    # The mass now lies on the side that the tuning turned away from.
    assert_near(run(tuned_call, -1.0, 6.0), call_mean(1.0, 6.0))


@pytest.mark.x32
def test_derivatives_in_the_arguments(tuned_call):
    slopes = jax.jit(jax.jacfwd(lambda sigma: run(tuned_call, sigma, 1.2).replicates))(0.7)
    exact = jax.grad(call_mean)(0.7, 1.2)
    assert abs(slopes.mean() - exact) <= 5 * slopes.std(ddof=1) / 4


@pytest.mark.x32
def test_the_ends_of_the_cube_give_finite_values_and_gradients(tuned_call):
    edge = float(jnp.finfo(jnp.result_type(float)).epsneg)
    corners = jnp.where(np.indices((2,) * DIM).reshape(DIM, -1).T, 1 - edge, edge)
    both = jax.value_and_grad(lambda g, u, sigma: g(u, sigma, 1.5), 2)
    values, slopes = jax.jit(jax.vmap(both, (None, 0, None)))(tuned_call, corners, 0.5)
    assert np.isfinite(values).all()
    assert np.isfinite(slopes).all()


@pytest.mark.x32
def test_a_key_fixes_the_result_and_printing_shows_it(tuned_call):
    again = tune(KEY, counted_call, DIM, args=(0.5, 1.5), n=N)
    assert jax.tree.all(jax.tree.map(np.array_equal, again, tuned_call))
    assert "rotated" in repr(again)
    assert "wider" in repr(again)
    assert f"gain {float(f'{float(again.gain):.2g}'):,.0f} " in repr(again)


@pytest.mark.x32
def test_a_second_estimate_does_not_trace_again(tuned_call):
    run(tuned_call, 0.5, 1.0)
    before = len(TRACES)
    run(tuned_call, 0.6, 1.1)
    assert len(TRACES) == before


def in_scan(u):
    return lax.scan(lambda total, v: (total + normal(v), total), jnp.zeros_like(u[0]), u)[0]


def in_while(u):
    turn = lambda s: (s[0] + 1, s[1] + normal(u[s[0]]))  # noqa: E731
    return lax.while_loop(lambda s: s[0] < 4, turn, (0, jnp.zeros_like(u[0])))[1]


def keyed(u):
    def simulate(key):
        return lax.map(jax.random.normal, jax.random.split(key, 4)).sum()

    return jqmc.from_random(simulate)(u)


SUMS_OF_NORMALS = {
    "normal": lambda u: normal(u.reshape(2, 2).T[::-1]).sum(),
    "gathered": lambda u: jax.vmap(normal)(u[np.array([2, 0, 3, 1])]).sum(),
    "ndtri": lambda u: ndtri(u[:3]).sum() + jax.scipy.stats.norm.ppf(u[3]),
    "mirrored": lambda u: -ndtri(1 - u).sum(),
    "erf_inv": lambda u: (math.sqrt(2) * lax.erf_inv(2 * u - 1)).sum(),
    "guarded": lambda u: normal(jnp.clip(u, 1e-30, 1)).sum(),
    "scan": in_scan,
    "while": in_while,
    "cond": lambda u: lax.cond(normal(u[0]) > 0, lambda: normal(u).sum(), lambda: u[0] * 0),
    "from_random": keyed,
}


@pytest.mark.parametrize("sharded", [False, pytest.param(True, marks=pytest.mark.x32)])
def test_normals_beyond_any_uniform_arrive_exactly(sharded):
    def totals(z):
        return {name: call_on_normals(f, z, ())[None] for name, f in SUMS_OF_NORMALS.items()}

    if sharded:  # which puts changes of type all through the program
        mesh, spec = Mesh(jax.devices()[:1], ("x",)), PartitionSpec("x")
        totals = jax.shard_map(totals, mesh=mesh, in_specs=spec, out_specs=spec)
    for name, total in jax.jit(totals)(jnp.array([11.0, -9.5, 0.25, 10.0])).items():
        np.testing.assert_allclose(total, 11.75, rtol=8 * EPS, err_msg=name)


@pytest.mark.parametrize("name", ["scan", "from_random"])
def test_no_uniforms_are_made_when_none_are_read(name):
    graph = trace(lambda z: call_on_normals(SUMS_OF_NORMALS[name], z, ()), jnp.zeros(4))[0]
    assert "erfc" not in {step.name for _, step in graph.walk()}


def test_what_only_resembles_a_quantile_is_left_alone():
    def f(u):
        return jnp.stack([
            normal(u / 2), normal(u**2), lax.erf_inv(u), ndtri(0.9 * u + 0.05), u * normal(u),
            normal(jnp.clip(u, 0.2, 0.7)), normal(jnp.where(u < 0.3, 0.5, u)), normal(u, 1, 2),
            normal(jnp.where(u > 0, 0.4, u)), normal(1 - jnp.minimum(1 - u, 0.6)),
            normal(u.at[jnp.arange(1, 5)].get(mode="fill", fill_value=0.1)),
            normal(jnp.concatenate([u[:2], 1 - u[2:]])), normal(u.at[0].set(0.3)),
            lax.scan(lambda v, w: (w, normal(v)), u[0], u, reverse=True)[1],
        ])  # fmt: skip

    z = jnp.array([-1.5, -0.3, 0.4, 1.2])
    found = jax.jit(lambda z: call_on_normals(f, z, ()))(z)
    np.testing.assert_allclose(found, jax.jit(f)(ndtr(z)), atol=100 * EPS)


@pytest.mark.x64
@pytest.mark.parametrize("dim", [1, 5, 200])
def test_rotations_are_orthogonal_and_begin_with_the_directions(dim):
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, min(dim, 3))))[0]
    left, right = rotation_to(directions)
    q = left if right is None else np.eye(dim) + left @ right
    np.testing.assert_allclose(q.T @ q, np.eye(dim), atol=1e-13)
    np.testing.assert_allclose(np.abs(q[:, :3].T @ directions), np.eye(min(dim, 3)), atol=1e-13)


@pytest.mark.x64
def test_weights_are_bounded():
    x = np.linspace(-30, 30, 6001)
    for centre in np.linspace(-12, 12, 25):
        for shift, scale in _moves(centre, 12.0, DIM):
            log_weights = stats.norm.logpdf(x[:, None]) - stats.norm.logpdf(
                x[:, None], shift, scale
            )
            assert log_weights.max(axis=0).sum() <= math.log(16)


@pytest.mark.x32
def test_a_tail_beyond_float32_uniforms_is_not_cut_off():
    # Half a percent of this mean lies beyond the largest float32 below 1.
    result = run(tune(KEY, lambda u: jnp.exp(3 * ndtri(u[0])), DIM, n=N))
    assert_near(result, math.exp(4.5))
    assert result.stderr < 1e-4 * result.value


@pytest.mark.slow
@pytest.mark.x32
def test_a_tail_that_must_be_cut_off_gets_no_small_error_bar():
    f = jqmc.from_numpy(lambda u: np.exp(3 * special.ndtri(u[:, 0])), vectorized=True)
    tuned = tune(KEY, f, DIM, n=N)
    assert "as it is; float32 uniforms are too coarse" in repr(tuned)


@pytest.mark.x32
def test_clipped_normals_get_no_small_error_bar():
    def f(u):  # not finite far out, so its normals stop at 5.3, with 0.5% of the mean beyond
        return jnp.exp(3 * normal(u[0])) + jnp.where(normal(u[1]) > 6, jnp.nan, 0)

    assert "as it is; float32 uniforms are too coarse" in repr(tune(KEY, f, DIM, n=N))


@pytest.mark.x64
def test_a_mean_beyond_the_farthest_normal_gets_no_small_error_bar():
    assert "as it is" in repr(tune(KEY, lambda u: jnp.exp(9 * normal(u[0])), DIM, n=N))


@pytest.mark.x64
def test_a_black_box_is_rotated_within_the_stated_budget():
    counts = []

    def simulate(u, copies):
        counts.append(len(u))
        y = np.maximum(np.exp(special.ndtri(u).sum(axis=1) / 4) - 1, 0)
        return np.outer(y, np.ones(copies))

    tuned = tune(KEY, jqmc.from_numpy(simulate, vectorized=True), DIM, args=(2,), n=N)
    assert sum(counts) <= 190 * N + 50 * DIM
    assert tuned.gain > 100
    assert tuned.cost < 1.01
    assert_near(run(tuned, 2), call_mean(0.5, 1.0))


@pytest.mark.x32
def test_an_event_that_the_plain_pilot_never_sees():
    def rare(u, low):
        return (index(u) > 5.5) | (index(u) < low)

    for seed, low in enumerate([-50.0, -50.0, -5.5, -5.5]):
        result = run(tune(jax.random.key(10 + seed), rare, DIM, args=(low,), n=N), low)
        assert_near(result, stats.norm.sf(5.5) + stats.norm.cdf(low))
        assert result.stderr < 0.1 * result.value


@pytest.mark.x64
def test_outputs_of_any_unit_and_kind():
    def f(u):
        y = call(u, 0.5, 1.0)
        return {"small": 1e-30 * y, "pair": jnp.stack([1e30 * y, 1e6 + y]), "i": 1j * y, "one": 1}

    result, mean = run(tune(KEY, f, DIM, n=N)), call_mean(0.5, 1.0)
    exact = {"small": 1e-30 * mean, "pair": np.array([1e30 * mean, 1e6 + mean]), "i": 1j * mean}
    for name, value in exact.items():
        assert np.all(np.abs(result.value[name] - value) <= 5 * np.abs(result.stderr[name]))
    assert result.value["one"] == 1
    assert result.stderr["pair"][1] < run(call, 0.5, 1.0).stderr / 10


@pytest.mark.x64
def test_no_output_is_sacrificed_however_small():
    tuned = tune(KEY, lambda u: (call(u, 0.5, 1.0), 1e-20 * jnp.exp(u).sum()), DIM, n=N)
    assert "as it is" in repr(tuned)


@pytest.mark.x32
def test_a_constant_stays_as_it_is():
    tuned = tune(KEY, lambda u: 2.5, DIM, n=N)
    assert "constant" in repr(tuned)
    assert tuned(jnp.full(DIM, 0.5)) == 2.5


@pytest.mark.x32
def test_bad_input(tuned_call):
    f, args = counted_call, (0.5, 1.5)
    for inside in (
        lambda: jax.jit(lambda key: tune(key, f, DIM, args=args, n=N))(KEY),
        jax.jit(lambda: tune(KEY, f, DIM, args=args, n=N)),
        lambda: jax.grad(lambda s: tune(KEY, f, DIM, args=(s, 1.0), n=N).gain)(0.5),
        lambda: jax.grad(lambda s: tune(KEY, lambda u: s * u[0], DIM, n=N).gain)(0.5),
    ):
        with pytest.raises(TypeError, match="cannot run under jit"):
            inside()
    with pytest.raises(ValueError, match="not finite at the point"):
        tune(KEY, f, DIM, args=(math.nan, 1.0), n=N)
    with pytest.raises(ValueError, match="reads coordinate 4"):
        tune(KEY, lambda u: u[4], DIM, n=N)
    with pytest.raises(ValueError, match="power of 2"):
        tune(KEY, f, DIM, n=1000)
    with pytest.raises(ValueError, match="dim must be"):
        tune(KEY, f, 5000)
    with pytest.raises(TypeError, match="args must be a tuple"):
        tune(KEY, f, DIM, args=0.5)
    with pytest.raises(ValueError, match="tuned for dim=4"):
        run(tuned_call, *args, dim=5)


@pytest.mark.slow
@pytest.mark.x32
def test_a_model_that_is_infinite_far_out_is_not_sent_there():
    def beyond_uniforms(u):  # finite at every float32 uniform
        return jnp.exp(normal(u[0])) + jnp.where(normal(u[0]) > 5.5, jnp.inf, 0)

    def in_a_corner(u):  # finite when only one normal is large, and too rarely not to be seen
        return jnp.exp(index(u) / 2) + jnp.where(normal(u).min() > 3.2, jnp.inf, 0)

    edge = float(jnp.finfo(jnp.result_type(float)).epsneg)
    ends = jnp.full((2, DIM), 0.5).at[:, 0].set(jnp.array([edge, 1 - edge]))
    for f in (beyond_uniforms, in_a_corner):
        tuned = tune(KEY, f, DIM, n=N)
        assert tuned.gain > 2 or f is in_a_corner
        assert np.isfinite(jax.jit(jax.vmap(tuned))(ends)).all()


@pytest.mark.slow
@pytest.mark.x32
def test_a_keyed_asian_call_meets_its_target():
    def simulate(key):
        def step(s, k):
            s *= jnp.exp((0.05 - 0.125) / 12 + 0.5 / math.sqrt(12) * jax.random.normal(k))
            return s, s

        prices = lax.scan(step, 100.0, jax.random.split(key, 12))[1]
        return math.exp(-0.05) * jnp.maximum(prices.mean() - 100, 0)

    f = jqmc.from_random(simulate)
    plain, tuned = (run(g, dim=12, n=2**14, replicates=64) for g in (f, tune(KEY, f, 12)))
    assert (plain.stderr / tuned.stderr) ** 2 > 400
    assert abs(tuned.value - 13.12200) <= 5 * tuned.stderr + 1e-5


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("dim", [1, 200])
def test_one_coordinate_and_hundreds_with_nan_gradients(dim):
    def f(u):
        y = jnp.exp(0.5 * index(u)) - 1
        return jnp.where(y > 0, jnp.sqrt(y) ** 2, 0)

    result = run(tune(KEY, f, dim, n=N), dim=dim)
    assert_near(result, call_mean(0.5, 1.0))
    assert result.stderr < run(f, dim=dim).stderr / 5


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("family", ["oscillatory", "corner_peak", "discontinuous", "product"])
def test_never_twice_as_bad(family):
    def product(u, params):
        return (1 + params["shift"] * jnp.sin(params["difficulty"] * u)).prod()

    f, ones, rng = product, np.ones(DIM), np.random.default_rng(0)
    if family != "product":
        f = jqmc.models.genz(family, DIM, difficulty=ones, shift=ones)
    for seed in range(3):
        params = {"difficulty": rng.uniform(0.1, 4, DIM), "shift": rng.uniform(0.1, 0.9, DIM)}
        tuned = tune(jax.random.key(seed), f, DIM, args=(params,), n=N)
        options = {"replicates": 256, "randomize": jqmc.randomize.owen}
        assert (
            run(tuned, params, **options).stderr ** 2 <= 2 * run(f, params, **options).stderr ** 2
        )
