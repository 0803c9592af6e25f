"""Each guard of the guarded interval, and the findings of `diagnose`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import stats

import jqmc
from jqmc._continuity import Continuity, continuity
from jqmc._jax import trace

KEY = jax.random.key(0)
T = stats.t.ppf(0.975, 15)


def trials(run, count):
    return jax.jit(functools.partial(jax.lax.map, run))(jax.random.split(KEY, count))


def coverage(results, exact):
    low, high = (np.asarray(x, np.float64) for x in results.interval(method="guarded"))
    return ((low <= exact) & (exact <= high)).mean(axis=0)


def findings(result):
    return [line.split(":")[0] for line in result.diagnose().splitlines()]


def hidden_steps(u):
    """Each has a rise that lies 0.04 of a cell from the edge of one, with 256 points."""
    t = 0.5 + 0.04 / 256
    return {
        "indicator": u[0] < t,
        "on a slope": (u[0] < t) + u[0] - 0.5,
        "ramp": jnp.clip((t - u[0]) * 1e6 + 0.5, 0, 1),
        "sigmoid on a slope": jax.nn.sigmoid((t + 1 / 256 - u[0]) * 1e6) + u[0] - 0.5 - 1 / 256,
    }


def test_steps_that_no_replicate_shows_are_allowed_for():
    """The first three by their range, and the last by looking back at halves of the points."""
    results = trials(lambda key: jqmc.estimate(key, hidden_steps, jqmc.sobol(1), 256), 100)
    low, high = results.interval(method="guarded")
    student = results.interval()
    for name in low:
        assert (low[name] <= student[0][name]).all() and (student[1][name] <= high[name]).all()
        assert ((low[name] < 0.5 + 0.04 / 256) & (high[name] > 0.5 + 0.04 / 256)).mean() > 0.9
    assert (results.stderr["indicator"] > 0.99 / 4096).all()
    assert (results.stderr["ramp"] > 1e-5).all()


@pytest.mark.x64
@pytest.mark.parametrize(
    ("ps", "n"),
    [(jqmc.stratified((256,)), 256), (jqmc.latin_hypercube(1, 256), 256), (jqmc.sobol(1), 2**12)],
)
def test_equal_replicates_get_the_error_of_one_point(ps, n):
    """Also where the step lies past the first points, or none of those reaches it."""
    exact = np.array([0.75, 1 / n]) + 1e-9
    result = jqmc.estimate(KEY, lambda u: 5.0 * (u[0] < exact), ps, n, block_size=64)
    assert ((result.stderr * 16 * n > 4.99) & (result.stderr * 16 * n < 10)).all()
    assert findings(result) == ["Ties"]


@pytest.mark.x64
def test_equal_replicates_of_a_smooth_integrand_get_the_error_of_a_line():
    result = jqmc.estimate(KEY, lambda u: u[0], jqmc.antithetic(jqmc.iid(1)), 256)
    np.testing.assert_allclose(result.stderr, 256**-1.5 / 12**0.5 / 4, rtol=0.05)


@pytest.mark.x32
def test_an_event_never_seen_gets_the_rule_of_three():
    result = jqmc.estimate(KEY, lambda u: (u[0] < 1e-9, 2.0), jqmc.iid(1), 64)
    np.testing.assert_allclose(
        result.interval(method="guarded")[1], [-np.log(0.05) / 1024, 2], 1e-5
    )
    assert findings(result) == ["Nothing seen"]


@pytest.mark.x32
@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.slow
def test_deltas_are_guarded_in_either_mode(count):
    def put(u, shifts):
        return jnp.maximum(0.5 + 0.04 / 256 - u[0] - shifts, 0).sum() + (shifts * u[0]).sum()

    def run(key):
        return jqmc.sensitivities(key, put, jqmc.sobol(1), 256, params=jnp.zeros(count))[1]

    results = trials(run, 50)
    assert coverage(results, -0.04 / 256).min() > 0.9
    low, high = results.interval(method="guarded")
    assert np.median(high - low) < 16 / 4096


@pytest.mark.x64
def test_the_interval_leans_towards_skew_and_towards_a_long_tail():
    values = np.random.default_rng(0).exponential(size=16)
    skewed = jqmc.Estimate.from_replicates(np.stack([values, -values], axis=1), 64)
    low, high = skewed.interval(method="guarded")
    shift = 3.5 * stats.skew(values, bias=False) * (2 * T**2 + 1) / 24
    np.testing.assert_allclose((high - skewed.value) / skewed.stderr, [T + shift, T])
    np.testing.assert_allclose((skewed.value - low) / skewed.stderr, [T, T + shift])

    # With the replicates made symmetric, only the extremes of f can tell.
    pole = jqmc.estimate(KEY, lambda u: u[0] ** -0.4, jqmc.sobol(1), 256)
    pole = dataclasses.replace(pole, replicates=pole.value + jnp.linspace(-0.01, 0.01, 16))
    low, high = pole.interval(method="guarded")
    assert high - pole.value > 1.2 * (pole.value - low)


@pytest.mark.x64
def test_signs_do_not_depend_on_blocks_or_on_doubling_and_survive_merging_and_saving():
    def f(u):
        return jnp.stack([jnp.exp(u.sum()), u[0] < 0.25 + 1e-9])

    ps = jqmc.sobol(2)
    whole = jqmc.estimate(KEY, f, ps, 1024)
    doubled = jqmc.estimate_to_tolerance(KEY, f, ps, atol=1e-30, initial_n=256, max_n=1024)
    saved = jqmc.Estimate.from_replicates(np.array(whole.replicates), 1024, signs=whole.signs)
    for other in (jqmc.estimate(KEY, f, ps, 1024, block_size=32), doubled, saved):
        np.testing.assert_allclose(other.signs, whole.signs, rtol=1e-7)
        np.testing.assert_allclose(other.stderr, whole.stderr, rtol=1e-7)
    merged = whole.merge(jqmc.estimate(jax.random.key(1), f, ps, 1024))
    np.testing.assert_allclose(merged.stderr[1], 1 / (32 * 1024))
    bare = jqmc.Estimate.from_replicates(whole.replicates, 1024)
    np.testing.assert_allclose(bare.interval(method="guarded")[1][1], 0.25 + 3 / 2**14, rtol=1e-5)
    with pytest.raises(ValueError, match="signs must be those of the saved run"):
        jqmc.Estimate.from_replicates(whole.replicates, 1024, signs=whole.signs[:, 0])
    with pytest.raises(ValueError, match="method must be one of 'student', 'guarded'"):
        whole.interval(method="hall")


@pytest.mark.x64
def test_a_batch_as_long_as_its_replicates_gets_each_members_interval():
    values = np.random.default_rng(0).exponential(size=(5, 5, 5))
    batch = jax.vmap(lambda rows: jqmc.Estimate.from_replicates(rows, 8))(values)
    each = jax.vmap(lambda result: result.interval(method="guarded"))(batch)
    np.testing.assert_allclose(batch.interval(method="guarded"), each)


@pytest.mark.x64
@pytest.mark.slow
def test_a_rare_jump_is_seen_among_all_points():
    t = 8.04 / 2**14

    def f(u):
        return jnp.stack([(1 + u[0]) * (u[0] < t), u[0] + 100 * (u[0] < t)])

    results = trials(lambda key: jqmc.estimate(key, f, jqmc.sobol(1), 2**14), 40)
    assert coverage(results, np.array([t + t**2 / 2, 0.5 + 100 * t])).min() > 0.9
    rare = jqmc.estimate_to_tolerance(
        KEY, lambda u: 5.0 * (u[0] < 2**-14), jqmc.sobol(1), rtol=0.05, max_n=2**20
    )
    assert rare.converged


@pytest.mark.x32
@pytest.mark.slow
def test_a_rare_steep_ramp_counts_as_a_jump():
    t = 1.005 / 1024

    def run(key):
        def f(u):
            return jnp.clip((t - u[0]) * 1e7 + 0.5, 0, 1)

        return jqmc.estimate(key, f, jqmc.sobol(1), 2**14)

    assert coverage(trials(run, 100), t) > 0.9


@pytest.mark.x32
@pytest.mark.slow
def test_equal_jumps_never_cancel_in_a_difference():
    def run(key):
        def f(u):
            return u[0] < 0.37505, u[1] < 0.24995

        return jqmc.estimate_function(key, f, jqmc.sobol(2), 256, function=lambda m: m[0] - m[1])

    results = trials(run, 1000)
    assert (results.interval(method="guarded")[1] - results.value).min() > 1e-4


@pytest.mark.x32
@pytest.mark.slow
def test_runs_merge_one_by_one_as_they_do_at_once():
    def f(u):
        return u[0] + (u[0] < 0.37501)

    runs = [jqmc.estimate(k, f, jqmc.sobol(1), 256, replicates=2) for k in jax.random.split(KEY, 4)]
    one_by_one = functools.reduce(jqmc.Estimate.merge, runs)
    np.testing.assert_allclose(one_by_one.stderr, runs[0].merge(*runs[1:]).stderr, rtol=0.01)


@pytest.mark.x32
@pytest.mark.slow
def test_a_batch_of_log_means_is_diagnosed():
    batch = trials(lambda key: jqmc.estimate_log(key, lambda u: 300 * u.sum(), jqmc.iid(3), 16), 3)
    assert "Infinite variance" in batch.diagnose()


@pytest.mark.x64
def test_ties_pass_through_a_function_of_means():
    def f(u):
        return u[0] < 0.375 + 1e-9, u[0] < 0.125 + 1e-9

    result = jqmc.estimate_function(KEY, f, jqmc.sobol(1), 256, function=lambda m: m[0] - m[1])
    assert result.stderr > 0.4 / 4096
    assert result.interval(method="guarded")[1] - result.value > 1 / 4096


@pytest.mark.x32
def test_signs_follow_what_is_done_to_the_other_fields():
    def f(u):
        return jnp.stack([1e4 + u[0] / 3, u[0] < 0.25 + 1e-7])

    result = jqmc.estimate(KEY, f, jqmc.sobol(1), 256)
    low, high = result.interval(method="guarded")
    picked = jax.tree.map(lambda x: -x[..., 1], result)
    np.testing.assert_allclose(picked.interval(method="guarded"), (-high[1], -low[1]))
    fields = {name: getattr(result, name)[..., 1] for name in ("value", "stderr", "replicates")}
    replaced = dataclasses.replace(result, **fields)
    assert replaced.interval(method="guarded")[1] > 0.25
    assert replaced.merge(jqmc.Estimate(0.25, 0, np.full(4, 0.25, "f4"), 256)).value == 0.25
    # Text files turn float32 into float64, which must not shrink the rounding error.
    saved = jqmc.Estimate.from_replicates(
        result.replicates.tolist(), 256, signs=result.signs.tolist()
    )
    np.testing.assert_allclose(saved.stderr, result.stderr, rtol=1e-5)


@pytest.mark.x64
@pytest.mark.slow
def test_merged_runs_of_one_replicate_are_no_wider_than_need_be():
    def run(key):
        return jqmc.estimate(key, lambda u: jnp.exp(u.sum()), jqmc.sobol(4), 4096, replicates=1)

    first, *rest = map(run, jax.random.split(KEY, 8))
    merged = first.merge(*rest)
    assert np.ptp(merged.interval(method="guarded")) < 3 * np.ptp(merged.interval())


@pytest.mark.x32
@pytest.mark.slow
def test_diagnose_names_what_is_wrong_and_where():
    def f(u):
        z = jqmc.dist.normal(u[0])
        return {
            "fine": jnp.exp(u.sum()),
            "heavy": u[0] ** -0.9,
            "mixed": jnp.stack([jnp.log(u[0] - 0.5), 1e7 + u[0], 0 * z, jnp.exp(u.sum())]),
            "skewed": jnp.exp(z),
        }

    def run(key):
        return jqmc.estimate(key, f, jqmc.sobol(4), 1024)

    results = trials(run, 40)
    texts = [jax.tree.map(lambda x, k=k: np.asarray(x)[k], results).diagnose() for k in range(40)]

    def share(finding, place):
        lines = [x.split(":")[0] for text in texts for x in text.splitlines()]
        return sum(x.startswith(finding) and place in x for x in lines) / len(texts)

    assert share("Not finite", "['mixed'][0]") == 1
    assert share("Rounding", "['mixed'][1]") == 1
    assert share("Nothing seen", "['mixed'][2]") == 1
    assert share("Infinite variance", "heavy") > 0.8 > 0.2 > share("Infinite variance", "skewed")
    assert share("Skew", "skewed") > 0.7
    assert share("", "fine") < 0.25
    few = jqmc.Estimate.from_replicates([1.0, 2.0, 4.0], 8)
    assert findings(few) == ["Too few replicates"]
    assert jqmc.Estimate.from_replicates(np.arange(16.0), 8).diagnose().startswith("No sign")
    with pytest.raises(TypeError, match="Return the Estimate from jit"):
        jax.jit(jqmc.Estimate.diagnose)(few)


straight_through = jax.custom_jvp(lambda u: jnp.round(u))
straight_through.defjvp(lambda x, t: (jnp.round(x[0]), t[0]))


def scanned(step):
    return lambda u: jax.lax.scan(lambda c, x: ((step(c[0], x), c[0]), None), (0.0, 0.0), u)[0][1]


@pytest.mark.x32
@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda u: jnp.ones(3), Continuity.FIXED),
        (lambda u: jnp.maximum(jnp.exp(jqmc.dist.normal(u)).mean() - 1, 0), Continuity.CONTINUOUS),
        (
            lambda u: jqmc.dist.gamma(u[0], 2.0) + jqmc.dist.uniform(u[1], 1, 2),
            Continuity.CONTINUOUS,
        ),
        (lambda u: jnp.hypot(special.ndtr(u[0]), jax.nn.softplus(u[1])), Continuity.CONTINUOUS),
        (lambda u: jax.nn.relu(special.ndtri(u[0])), Continuity.CONTINUOUS),
        (lambda u: jqmc.dist.poisson(u[0], 2.0) * 1.0, Continuity.UNKNOWN),
        (lambda u: jqmc.dist.geometric(u[0], 0.3) * u[1], Continuity.UNKNOWN),
        (straight_through, Continuity.UNKNOWN),
        (lambda u: jnp.nansum(jnp.sqrt(u - 0.3)), Continuity.UNKNOWN),
        (lambda u: jax.lax.sort_key_val(u, 2 * u[::-1])[1], Continuity.UNKNOWN),
        (lambda u: jnp.log(u[0] - 1 + 1j * (u[1] - 0.3)), Continuity.UNKNOWN),
        (lambda u: jax.nn.logsumexp(u) + jnp.sort(u)[0], Continuity.CONTINUOUS),
        (lambda u: jnp.where(np.arange(3) > 0, u, 0), Continuity.CONTINUOUS),
        (scanned(jnp.add), Continuity.CONTINUOUS),
        (scanned(lambda c, x: c + (x > 0.5)), Continuity.UNKNOWN),
        (lambda u: jnp.where(2 * u[0] < 1, u[1], 0), Continuity.UNKNOWN),
        (lambda u: jqmc.dist.invert(u[0], jax.nn.sigmoid), Continuity.UNKNOWN),
        (jqmc.variance.preintegrate(lambda u: u[0] - 0.3 * u[1]), Continuity.CONTINUOUS),
        (lambda u: jnp.linalg.slogdet(jnp.diag(u - 0.3))[0], Continuity.UNKNOWN),
        (lambda u: jnp.floor(3 * u), Continuity.UNKNOWN),
        (lambda u: u[jnp.argmax(u[::-1])], Continuity.UNKNOWN),
        (lambda u: jax.lax.cond(u[0] < 0.3, jnp.sin, jnp.cos, u), Continuity.UNKNOWN),
        (jax.grad(lambda u: jax.nn.relu(u[0] - 0.3)), Continuity.UNKNOWN),
        (lambda u: (u[0] < 0.3).astype(float), Continuity.INDICATOR),
    ],
)
def test_continuity_is_read_from_the_program(f, expected):
    graph, constants, _ = trace(f, jnp.zeros(3))
    replayed = trace(lambda u: graph.run([u, *constants]), jnp.zeros(3))[0]
    assert continuity(graph) == continuity(replayed) == [expected]


@pytest.mark.x32
def test_a_tail_that_moves_no_replicate_does_not_widen_the_interval():
    result = jqmc.estimate(KEY, lambda u: u[0] ** -0.3, jqmc.iid(1), 2**16)
    result = dataclasses.replace(result, replicates=result.value + jnp.linspace(-1e-3, 1e-3, 16))
    assert result.interval(method="guarded")[1] - result.value < 1.05 * T * result.stderr


@pytest.mark.x32
@pytest.mark.slow
def test_a_long_tail_is_not_taken_for_the_size_of_a_jump():
    def call(u):
        price = jnp.exp(jqmc.dist.normal(u) @ jnp.array([0.5, 0.1, 0.05, 0.02]))
        return jnp.where(price > 1, price - 1, 0)

    results = trials(lambda key: jqmc.estimate(key, call, jqmc.sobol(4), 1024), 100)
    student, guarded = (np.ptp(results.interval(method=x), axis=0) for x in ("student", "guarded"))
    assert np.median(guarded / student) < 1.7
