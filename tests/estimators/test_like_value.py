"""An Estimate converts, indexes, scales and shifts as its value does."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc import Estimate

KEY, PS = jax.random.key(0), jqmc.sobol(2)
Pair = collections.namedtuple("Pair", "first second")


def skewed(u):
    return jnp.exp(jqmc.dist.normal(u[0]))


def outputs(u):
    table = jnp.outer(u, jnp.arange(1, 4))
    return {"x": skewed(u), "moved": 1 - 8 * skewed(u), "table": table, "pair": Pair(*(u < 0.37))}


@pytest.fixture(scope="module")
def result():
    return jqmc.estimate(KEY, outputs, PS, 64)


def assert_same(got, wanted, rtol=1e-3):
    for method in ("student", "guarded"):
        ends = [np.array(x.interval(method=method)) - np.asarray(x) for x in (got, wanted)]
        np.testing.assert_allclose(*ends, rtol=rtol)
    np.testing.assert_allclose(got, wanted, rtol=1e-5)
    np.testing.assert_allclose(got.replicates, wanted.replicates, rtol=1e-5)


def test_numbers_and_formats(result):
    x = Estimate.from_replicates([1.0, 2.0, 3.0], 64)
    assert float(x) == complex(x) == 2 and x and np.asarray(x).dtype.kind == "f"
    assert (f"{x:.3f}", f"{x:+.1e}", f"{x}") == ("2.000 ± 0.577", "+2.0e+00 ± 5.8e-01", str(x))
    assert np.array([x, x]).tolist() == [2, 2]
    np.testing.assert_array_equal(np.asarray(result["table"]), result.value["table"])
    assert f"{result['table'][0]:.1f}" == "[0.5 ± 0.0, 1.0 ± 0.0, 1.5 ± 0.0]"
    for convert, whole in [(float, result), (float, result["table"]), (np.asarray, result)]:
        with pytest.raises(TypeError, match="Index it"):
            convert(whole)


def test_an_array_of_objects_holds_whole_estimates(result):
    results = [result, result["table"], result["x"]]
    for rows in (results, results[1:2] * 2):
        assert all(x is y for x, y in zip(np.array(rows, dtype=object), rows, strict=True))


@pytest.mark.parametrize(
    "index",
    [1, -1, (0, 2), np.s_[:, 1:], np.s_[..., 0], np.s_[[1, 0], None, [2, 2]], [True, False]],
)
def test_an_entry_keeps_its_error_bars(result, index):
    whole = result["table"]
    part = whole[index]
    assert part.n == 64
    np.testing.assert_array_equal(part.replicates, [x[index] for x in np.asarray(whole.replicates)])
    for got, ends in zip(*(x.interval(method="guarded") for x in (part, whole)), strict=True):
        np.testing.assert_allclose(got, np.asarray(ends)[index], rtol=1e-6)


def test_parts_of_containers(result):
    assert sorted(result) == sorted(result.value) and "x" in result and len(result["table"]) == 2
    first, second = result["pair"]
    assert float(first) == float(result["pair"]["first"]) == result.value["pair"].first
    assert second.interval(method="guarded")[1] == result.interval(method="guarded")[1]["pair"][1]
    for whole, index in [(result["table"], 2), (result["table"], (0, -4)), (result["x"], 0)]:
        with pytest.raises(IndexError):
            whole[index]
    for whole in (result, result["pair"], result["table"]):
        with pytest.raises(KeyError):
            whole["count"]
    assert np.isnan(jax.jit(lambda x, i: x[i].value)(result["table"], 2)).all()


def test_scaling_and_shifting_give_the_estimate_of_the_changed_integrand(result):
    x = result["x"]
    for changed in (1 - 8 * x, x / -0.125 + 1, np.float32(-8) * x + jnp.ones(()), -(x * 8 - 1)):
        assert_same(changed, result["moved"])
    assert_same((result * 2)["x"], (np.array([1, 2], x.value.dtype) * x)[1])
    assert jax.grad(lambda c: (c * x).stderr)(-2.0) == pytest.approx(-x.stderr)


def test_a_shift_keeps_rounding_in_the_error_bar(result):
    big = 64 / float(jnp.finfo(result.value["x"].dtype).eps)
    back = result["x"] + big - big
    assert abs(back.value - np.exp(0.5)) < back.stderr
    assert "Rounding" in (result["x"] + big).diagnose()


def test_estimates_do_not_combine(result):
    with pytest.raises(TypeError, match="correlated"):
        result["x"] + result["moved"]
    with pytest.raises(TypeError, match="unsupported"):
        1 / result["x"]


@pytest.mark.x32
def test_float64_stays_in_numpy():
    x = Estimate.from_replicates(1e9 + np.arange(6.0).reshape(3, 2), 8)
    assert float((x[1] - 1e9) * jnp.float32(2)) == 6


@pytest.mark.x32
@pytest.mark.parametrize("count", [3, pytest.param(10, marks=pytest.mark.slow)])
def test_a_batch_as_long_as_its_replicates_or_signs(count):
    rows = np.random.default_rng(0).lognormal(size=(count, count)).astype(np.float32)
    batch = jax.vmap(lambda x: Estimate.from_replicates(x, 8))(rows)
    assert_same(batch[1], Estimate.from_replicates(rows[1], 8))
    mapped = jax.tree.map(lambda x: x[1], -2 * batch)
    assert_same(mapped, Estimate.from_replicates(-2 * rows[1], 8))


@pytest.mark.x32
@pytest.mark.slow
def test_caveats_are_kept():
    def run(atol):
        return jqmc.estimate_to_tolerance(KEY, skewed, jqmc.iid(1), atol=atol, max_n=2**13)

    runs = jax.vmap(run)(jnp.array([1e-6, 1]))
    assert "not converged" in repr(2 * runs[0]) and "not converged" not in repr(2 * runs[1])
    log = jqmc.estimate_log(KEY, lambda u: 30 * jqmc.dist.normal(u[0]), jqmc.iid(1), 64)
    assert (log / -1000).diagnose() == log.diagnose() and "Infinite variance" in log.diagnose()
    with pytest.raises(TypeError, match="Only means"):
        (log + 1).merge(log + 1)


@pytest.mark.x32
@pytest.mark.parametrize("shape", [(500,), (20, 20), (6, 6, 6)])
def test_long_arrays_print_briefly(shape):
    x = Estimate.from_replicates(np.random.default_rng(0).random((2, *shape)), 8)
    assert repr(x).count("±") <= 16 and str(shape) in repr(x)
    with np.printoptions(threshold=10**6):
        assert repr(x).count("±") == np.prod(shape)
