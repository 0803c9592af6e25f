import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jqmc

VALUES = np.random.default_rng(0).normal(3, 1, size=(12, 2))


def test_interval_is_student_s():
    result = jqmc.Estimate.from_replicates({"x": VALUES}, 8)
    low, high = jax.jit(lambda result: result.interval(0.9))(result)
    expected = stats.t.interval(0.9, 11, VALUES.mean(axis=0), stats.sem(VALUES))
    np.testing.assert_allclose([low["x"], high["x"]], expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"level .* got 95"):
        result.interval(95)


@pytest.mark.x32
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_error_bars_neither_underflow_nor_overflow(scale):
    result = jqmc.Estimate.from_replicates(np.float32(scale * VALUES), 8)
    np.testing.assert_allclose(result.stderr, scale * stats.sem(VALUES), rtol=1e-5)


@pytest.mark.x32
def test_one_replicate_has_no_error_bar():
    result = jqmc.Estimate.from_replicates(np.array([2.0]), 8)
    assert result.value == 2
    assert np.isnan([result.stderr, *result.interval()]).all()


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (13.1220374, 0.000234, "13.12204 ± 0.00023"),
        (0.5, 0.0996, "0.50 ± 0.10"),
        (-0.001, 0.5, "-0.00 ± 0.50"),
        (1.23456e-9, 2.1e-12, "(1.2346 ± 0.0021)e-09"),
        (123456.0, 2345.0, "(1.235 ± 0.023)e+05"),
        (0.0, 0.0, "0 ± 0"),
        (np.inf, np.nan, "inf ± nan"),
        ([1.0, 20.0], [0.1, 3.0], "[1.00 ± 0.10, 20.0 ± 3.0]"),
    ],
)
def test_prints_sensible_digits(value, stderr, text):
    assert str(jqmc.Estimate(np.array(value), np.array(stderr), None, 1)) == text
    assert str(jqmc.Estimate({"a": np.array(value)}, {"a": np.array(stderr)}, None, 1)) == (
        f"{{'a': {text}}}"
    )


@pytest.mark.x64
def test_merging_equals_one_long_run():
    first, *rest = (jqmc.Estimate.from_replicates(part, 8) for part in np.split(VALUES, [1, 7]))
    merged = jax.jit(jqmc.Estimate.merge)(first, *rest)
    np.testing.assert_array_equal(merged.replicates, VALUES)
    np.testing.assert_allclose(merged.value, VALUES.mean(axis=0))
    np.testing.assert_allclose(merged.stderr, stats.sem(VALUES))


@pytest.mark.x64
def test_merging_keeps_the_rounding_floor():
    run = jqmc.Estimate(np.array(0.0), np.array(1e-7), np.zeros(4), 8)
    assert run.merge(run).stderr == 1e-7


@pytest.mark.x64
def test_unfit_merges():
    run = jqmc.Estimate.from_replicates(VALUES, 8)
    with pytest.warns(UserWarning, match="share a key"):
        run.merge(jqmc.Estimate.from_replicates(VALUES[:7], 8))
    with pytest.raises(ValueError, match=r"n=8 .* n=16"):
        run.merge(jqmc.Estimate.from_replicates(VALUES, 16))
    with pytest.raises(TypeError, match=r"merge\(\*runs\)"):
        run.merge([run])
    with pytest.raises(ValueError, match="leading axis"):
        jqmc.Estimate.from_replicates({"a": 1.0, "b": 2.0}, 8)


@pytest.mark.x64
def test_a_batch_as_long_as_its_replicates_is_not_mixed_up():
    batch = jax.vmap(lambda rows: jqmc.Estimate.from_replicates(rows, 8))
    first, second = batch(VALUES[:2]), batch(VALUES[4:6])
    with pytest.raises(ValueError, match=r"under jax\.vmap"):
        first.merge(second)
    assert np.isnan(jax.jit(jqmc.Estimate.merge)(first, second).value).all()
    merged = jax.vmap(jqmc.Estimate.merge)(first, second)
    np.testing.assert_allclose(merged.value, np.hstack([VALUES[:2], VALUES[4:6]]).mean(axis=1))


@pytest.mark.x32
@pytest.mark.parametrize(
    "run",
    [
        lambda *problem: jqmc.estimate_log(*problem, 64),
        lambda *problem: jqmc.estimate_quantile(*problem, 64, probability=0.5),
        lambda *problem: jqmc.estimate_to_tolerance(*problem, atol=1),
        lambda key, f, ps: jqmc.sobol_indices(key, f, ps, 64).total,
    ],
)
def test_results_with_a_bias_of_their_own_do_not_merge(run):
    result = jax.eval_shape(lambda key: run(key, jax.numpy.sum, jqmc.sobol(2)), jax.random.key(0))
    with pytest.raises(TypeError, match="Only means at a fixed n"):
        result.merge(result)


def test_the_error_bar_scales_with_the_integrand_down_to_subnormal_numbers():
    def run(c):
        def f(u):
            return c * jax.numpy.exp(u.sum())

        return jqmc.estimate(jax.random.key(0), f, jqmc.sobol(2), 1024)

    info = np.finfo(jax.numpy.zeros(()).dtype)
    scales = np.array([1, 2.0**16 * info.tiny, 2.0**13 * info.tiny, info.max / 2**20], info.dtype)
    results = jax.vmap(run)(scales)
    errors = np.asarray(results.stderr, np.float64) / scales
    assert errors[0] * 2**13 < 1  # so that one is subnormal
    np.testing.assert_allclose(errors, errors[0], rtol=0.1)
    low, high = map(np.asarray, results.interval(method="guarded"))
    assert (low < scales * np.expm1(1) ** 2).all() and (scales * np.expm1(1) ** 2 < high).all()


@pytest.mark.x32
@pytest.mark.parametrize("container", [np.array, list, lambda x: {"a": tuple(x)}])
def test_float64_replicates_lose_nothing_with_x64_off(container):
    values = 1e6 + 1e-3 * VALUES[:, 0]
    whole, first, second = (
        jqmc.Estimate.from_replicates(container(part.tolist()), 8)
        for part in (values, values[:5], values[5:])
    )
    for result in (whole, first.merge(second)):
        value, stderr, *ends = jax.tree.leaves((result.value, result.stderr, result.interval()))
        np.testing.assert_allclose(value - 1e6, values.mean() - 1e6, rtol=1e-6)
        np.testing.assert_allclose(stderr, stats.sem(values), rtol=1e-6)
        expected = stats.t.interval(0.95, 11, values.mean(), stats.sem(values))
        np.testing.assert_allclose(ends, expected, rtol=1e-15)
        low, high = jax.tree.leaves(result.interval(method="guarded"))
        assert ends[0] - 1e-3 < low <= ends[0] and ends[1] <= high < ends[1] + 1e-3
        assert f"{values.mean():.5f} ± " in str(result)
    low, high = jax.tree.leaves(jax.jit(lambda r: r.interval(method="guarded"))(whole))
    assert float(low) < values.mean() < float(high)


@pytest.mark.x64
def test_estimates_without_signs_work_like_any_other():
    made = jqmc.Estimate.from_replicates(VALUES, 8)
    by_hand = jqmc.Estimate(made.value, made.stderr, made.replicates, 8)
    chosen = jax.lax.cond(True, lambda: by_hand, lambda: made)
    pickled = pickle.loads(pickle.dumps(by_hand))
    del vars(pickled)["signs"]  # as the first release pickles it
    for result in (chosen, pickled):
        np.testing.assert_allclose(*(r.interval(method="guarded") for r in (result, made)))
        assert result.diagnose() == made.diagnose()
