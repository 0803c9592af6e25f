import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jqmc
from jqmc.estimators._outputs import read_outputs

KEY, PS = jax.random.key(0), jqmc.sobol(2)
NUMBERS = np.arange(4.0)


def test_the_mean_in_two_halves_keeps_float64_outputs_of_any_size():
    design = np.asarray(jqmc.mean_design(KEY, PS, 16), np.float64)
    np.testing.assert_array_equal(design[16:32], jqmc.sample(jax.random.split(KEY, 16)[1], PS, 16))
    y = design.prod(axis=1)
    means = y.reshape(16, 16).mean(axis=1)
    result = jqmc.analyze_mean(KEY, {"far": 1e9 + y, "tiny": 1e-200 * y}, PS, 16)
    found = [
        [result.value["far"] - 1e9, result.stderr["far"]],
        [result.value["tiny"] * 1e200, result.stderr["tiny"] * 1e200],
    ]
    np.testing.assert_allclose(found, [[means.mean(), means.std(ddof=1) / 4]] * 2, rtol=1e-4)
    low, high = result.interval(0.999, method="guarded")
    assert 0.2 < low["far"] - 1e9 < 0.25 < high["far"] - 1e9 < 0.3


@pytest.mark.x32
@pytest.mark.slow
@pytest.mark.parametrize("kind", [bool, int])
def test_the_guarded_interval_allows_for_a_jump_that_no_replicate_shows(kind):
    design = np.asarray(jqmc.mean_design(KEY, PS, 16))
    result = jqmc.analyze_mean(KEY, (design[:, 0] < 0.3751).astype(kind), PS, 16)
    low, high = result.interval(method="guarded")
    assert np.all(result.replicates == 0.375)
    assert 0.35 < low < 0.3751 < high < 0.4


@pytest.mark.x32
@pytest.mark.slow
def test_the_indices_in_two_halves_are_those_of_a_black_box_that_sees_each_row_once():
    seen, ps = [], jqmc.sobol(8)
    options = {"groups": {"a": [0, 3], "b": [1], "c": [2]}, "second_order": True}

    def simulate(u):
        seen.extend(map(tuple, u))
        return np.maximum(u[:, 0] * u[:, 3], u[:, 1]) + u[:, 2]

    whole = jqmc.sobol_indices(KEY, jqmc.from_numpy(simulate, vectorized=True), ps, 16, **options)
    jax.block_until_ready(whole)
    design = np.asarray(jqmc.sobol_design(KEY, ps, 16, **options), np.float64)
    assert sorted(seen[1:]) == sorted(map(tuple, design))
    halves = jqmc.analyze_sobol(KEY, list(1e60 * (1e8 + simulate(design))), ps, 16, **options)
    assert halves.names == ("a", "b", "c")
    for name in ("first_order", "total", "second_order", "variance"):
        own, other = getattr(halves, name), getattr(whole, name)
        unit = 1e120 if name == "variance" else 1
        np.testing.assert_allclose(own.value / unit, other.value, atol=1e-5)
        np.testing.assert_allclose(own.stderr / unit, other.stderr, rtol=0.01)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("outputs", "expected"),
    [
        ([0, 1, 2.0, 3], NUMBERS),
        ((0, 1, 2, 3), NUMBERS),
        (list(jnp.asarray(NUMBERS)), NUMBERS),
        ([[k, k] for k in range(4)], np.c_[NUMBERS, NUMBERS]),
        ([{"a": k} for k in range(4)], {"a": NUMBERS}),
        (([0, 1, 2, 3], NUMBERS), (NUMBERS, NUMBERS)),
        (np.arange(4) + 2**40, NUMBERS + 2**40),
        (pd.Series(range(4), dtype="Int64"), NUMBERS),
        (pd.DataFrame({"a": NUMBERS, "b": NUMBERS > 1}), {"a": NUMBERS, "b": NUMBERS > 1}),
    ],
)
def test_outputs_of_many_kinds(outputs, expected):
    jax.tree.map(np.testing.assert_array_equal, read_outputs(outputs, 4, ""), expected)


@pytest.mark.x32
@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ([1, 2], "4 rows.*has 2.*lacks rows 2 to 3"),
        ([1] * 5, "The design lacks row 4"),
        (np.ones((2, 4)), r"shape \(2, 4\). Its first axis"),
        ([], "has 0"),
        ([1, np.nan, 3, -np.inf], "2 rows: 1, 3"),
        ([1, None, None, 4], "2 rows: 1 to 2"),
        ([{"a": 1}, None, {"a": 1}, {"a": 1}], r"outputs\['a'\] is NaN.* row 1\."),
        ([[1, 2], [1, 2], [1, None], np.nan], "2 rows: 2 to 3"),
        ([[1, 2], [1], [1, 2], [1, 2]], "unlike row 1"),
        (np.ma.masked_equal([1, 2, 3, 4], 3), r"row 2\."),
        (pd.Series([1, 2, 3, pd.NA], dtype="Int64"), r"row 3\."),
    ],
)
def test_faulty_rows_are_named(outputs, message):
    with pytest.raises(ValueError, match=message):
        jqmc.analyze_mean(KEY, outputs, PS, 2, replicates=2)


@pytest.mark.x32
def test_words_and_many_failed_rows():
    with pytest.raises(TypeError, match=r"'failed'.* row 2\."):
        jqmc.analyze_mean(KEY, [1, 2, "failed", 4], PS, 2, replicates=2)
    outputs = np.tile([1, np.nan, 1], 1024)
    with pytest.raises(ValueError, match=r"1024 rows: 1, 4, 7, 10, 13, 16, 19, 22, \.\.\., 3070\."):
        jqmc.analyze_sobol(KEY, outputs, PS, 64)
    with pytest.raises(ValueError, match=r"4096 rows.*second_order=True.*rows 3072 to 4095"):
        jqmc.analyze_sobol(KEY, outputs, PS, 64, second_order=True)
