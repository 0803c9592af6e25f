import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling

import jqmc
from jqmc._engine import Survey
from jqmc.estimators._inputs import Inputs
from jqmc.estimators._pick_freeze import is_explained
from jqmc.estimators._surrogate import Basis, Surrogate

KEY = jax.random.key(0)
ISHIGAMI = {
    "first_order": [0.31390519, 0.44241114, 0],
    "total": [0.55758886, 0.44241114, 0.24368366],
}
SLOPES = np.array([1, 0.8, 0.6, 0.5, 0.4, 0])


def agrees(estimate, exact, leaf=None):
    value, stderr = (x if leaf is None else x[leaf] for x in (estimate.value, estimate.stderr))
    return np.all(abs(value - np.array(exact)) <= 4.5 * stderr)


def product(u):
    return (1 + SLOPES * (2 * u - 1)).prod()


def closed(coordinates):
    """The share of the variance of `product` that these coordinates explain alone."""
    variances = SLOPES**2 / 3
    return (np.prod(1 + variances[list(coordinates)]) - 1) / (np.prod(1 + variances) - 1)


@pytest.mark.x32
@pytest.mark.slow
def test_named_groups_and_their_pairs_beside_a_constant_and_an_undefined_entry():
    groups = {"wet": [2, 0], "dry": [1], "cold": [3], "idle": [5]}  # coordinate 4 is noise

    def f(u):
        return jnp.stack([product(u), 0.1, jnp.log(u[0] - 0.5), u[4]])

    @jax.jit
    def run(key):
        return jqmc.sobol_indices(key, f, jqmc.sobol(12), 32, groups=groups, second_order=True)

    result, each = run(KEY), list(groups.values())
    assert result.names == tuple(groups)
    total = [1 - closed(set(range(6)) - set(a)) for a in each]
    pairs = [[(closed(a + b) - closed(a) - closed(b)) * (a != b) for b in each] for a in each]
    for estimate, exact in [
        (result.first_order, [closed(a) for a in each]),
        (result.total, total),
        (result.second_order, pairs),
        (result.mean_dimension, sum(total)),
    ]:
        assert agrees(estimate, exact, 0)
        assert np.all(estimate.stderr[0] < 0.005)
        assert not np.any(estimate.value[1::2])
        assert not np.any(estimate.stderr[1::2])
        assert np.isnan(estimate.value[2]).any()
    assert agrees(result.variance, 1 / 12, 3)
    np.testing.assert_array_equal(result.second_order.value[0], result.second_order.value[0].T)


@pytest.mark.x64
def test_the_surrogates_exact_moments_against_quadrature():
    inputs = Inputs(5, ((0, 3), (1,), (2,)), True)
    basis, random = Basis(inputs, 2, 2), np.random.default_rng(0)
    pairs = np.zeros((5, 2, 5, 2))
    pairs[basis.pair_terms] = random.normal(size=30)
    main, factors = random.normal(size=(2, 5, 2))
    s = Surrogate(np.array(0.7), main, pairs, factors, np.array([0.5, -0.3, 0.2]))
    x, w = np.polynomial.legendre.leggauss(3)
    grid = np.stack(np.meshgrid(*[(x + 1) / 2] * 5, indexing="ij"), axis=-1).reshape(-1, 5)
    with jax.numpy_rank_promotion("allow"):
        values = jax.jit(jax.vmap(lambda u: basis.values(s, jnp.tile(u, 2))[0]))(grid)
        variance, parts = jax.jit(basis.variances)(s)
    values = np.asarray(values).reshape((3,) * 5) - 0.7
    weights = functools.reduce(np.multiply.outer, [w / 2] * 5)

    def alone(*kept):
        others = tuple(set(range(5)) - set(kept))
        return ((weights * values).sum(others) ** 2 / weights.sum(others)).sum()

    whole, groups = alone(*range(5)), inputs.groups
    exact = [alone(*a) for a in groups] + [whole - alone(*set(range(5)) - set(a)) for a in groups]
    for j, k in [(0, 1), (0, 2), (1, 2)]:
        exact.append(alone(*groups[j], *groups[k]) - exact[j] - exact[k])
    np.testing.assert_allclose([variance, *parts], [whole, *exact], rtol=1e-10)


@pytest.mark.x32
@pytest.mark.slow
def test_ishigamis_indices_in_a_long_run_also_beside_a_large_mean_and_a_constant():
    model = jqmc.models.ishigami()

    def f(u):
        return {"both": model(u) + jnp.array([0.0, 1e4]), "constant": 0.1}

    result = jqmc.sobol_indices(KEY, f, jqmc.sobol(6), 4096)
    for estimate, exact, precision in [
        (result.first_order, [ISHIGAMI["first_order"]], 1e-4),
        (result.total, [ISHIGAMI["total"]], 1e-4),
        (result.mean_dimension, [1.24368366], 1e-4),
        (result.variance, [13.844588], 1e-3),
    ]:
        assert agrees(estimate, exact, "both")
        assert np.all(estimate.stderr["both"] < precision)
        assert not any(np.any(end["constant"]) for end in estimate.interval())


@pytest.mark.x32
def test_replicates_that_agreed_before_their_control_variate_may_still_hide_a_jump():
    plain = np.float32([[1, 1, 1, 1], [1.1, 1.1, 1, 1 + 2**-23]])
    corrected = np.float32([[1, 1, 1, 1], [1, 1.05, 1, 1]])
    assert is_explained(plain, corrected, Survey(plain)).tolist() == [True, False, False, False]


@pytest.mark.x64
@pytest.mark.slow
def test_less_error_than_salib_at_equal_evaluations_with_honest_error_bars():
    a, seeds = np.array([0, 1, 4.5, 9]), 24
    variances = 1 / 3 / (1 + a) ** 2
    square = np.prod(1 + variances)
    exact = np.array([variances, variances / (1 + variances) * square]) / (square - 1)

    def g(u):
        return ((abs(4 * u - 2) + a) / (1 + a)).prod(axis=-1)

    def ours(key):
        found = jqmc.sobol_indices(key, g, jqmc.sobol(8), 32)
        return jax.tree.map(lambda *x: jnp.stack(x), found.first_order, found.total)

    def theirs(seed):
        problem = {"num_vars": 4, "names": list("abcd"), "bounds": [[0, 1]] * 4}
        outputs = g(salib_sampling.sample(problem, 16 * 32, calc_second_order=False, seed=seed))
        found = salib_analysis.analyze(problem, outputs, calc_second_order=False, num_resamples=2)
        return found["S1"], found["ST"]

    found = jax.lax.map(ours, jax.random.split(KEY, seeds))
    errors, salib = found.value - exact, np.array([theirs(k + 1) for k in range(seeds)]) - exact
    assert np.all((errors**2).mean(axis=(0, 2)) < (salib**2).mean(axis=(0, 2)) / 4)
    # Student's statistic has a spread of 1.07, which these seeds know to about 0.08.
    assert 0.75 < np.sqrt(((errors / found.stderr) ** 2).mean()) < 1.4


@pytest.mark.x64
@pytest.mark.slow
def test_the_gradient_of_an_index_is_that_of_its_estimate():
    @jax.jit
    @jax.value_and_grad
    def share(a):  # a² / (1 + a²)
        def f(u):
            return jnp.stack([a * jnp.sqrt(u[0]) + jnp.sqrt(u[1]), 1.0])

        return jqmc.sobol_indices(KEY, f, jqmc.sobol(6), 32).first_order.value[0, 0]

    slope = share(2.0)[1]
    np.testing.assert_allclose(slope, 4 / 25, atol=1e-3)
    np.testing.assert_allclose(slope, (share(2.0001)[0] - share(1.9999)[0]) / 2e-4, rtol=1e-6)


@pytest.mark.x32
@pytest.mark.slow
@pytest.mark.parametrize("second_order", [False, True])
def test_a_rare_event_that_no_two_runs_of_a_point_share(second_order):
    def run(key):
        def f(u):
            return jnp.stack([(u > 0.8).all(), u.sum()])

        options = {"replicates": 4, "second_order": second_order}
        found = jqmc.sobol_indices(key, f, jqmc.sobol(6), 512, **options)
        return found.first_order, found.second_order

    first, pairs = jax.lax.map(run, jax.random.split(KEY, 20))
    # Half of these runs see no coincidence. Student's statistic exceeds 6 once in 100.
    assert np.mean(abs(first.value[:, 0] - 4 / 124) < 6 * first.stderr[:, 0]) > 0.9
    assert np.median(first.stderr[:, 1]) < 0.001
    if second_order:
        assert (
            np.mean(abs(pairs.value[:, 0, 0, 1:] - 16 / 124) < 6 * pairs.stderr[:, 0, 0, 1:]) > 0.9
        )


def outline(dim=6, **options):
    def run():
        return jqmc.sobol_indices(KEY, jnp.sum, jqmc.sobol(dim), 4, replicates=2, **options)

    return jax.eval_shape(run)


@pytest.mark.x32
def test_overlapping_groups_and_default_names():
    result = outline(groups=[[0], (2, 0), range(3), np.array([1])])
    assert result.names == ("u[0]", "u[0,2]", "u[0:3]", "u[1]")
    assert (result.total.value.shape, result.second_order) == ((4,), None)
    assert repr(result).startswith("SobolIndices(")


@pytest.mark.x32
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dim": 3}, ValueError, "use a set of dimension 6"),
        ({"groups": [[0], [3]]}, ValueError, "group 1 of groups has coordinate 3.*3 coordinates"),
        ({"groups": [[-1]]}, ValueError, "at least 0"),
        ({"groups": [[0.5]]}, TypeError, "must be an integer"),
        ({"groups": [[0], []]}, ValueError, "group 1 of groups is empty"),
        ({"groups": []}, ValueError, "must not be empty"),
        ({"groups": [0, 1]}, TypeError, "a list of coordinates"),
        ({"groups": ["a", "a", "b"]}, TypeError, "a list of coordinates"),
        ({"groups": [[1, 1]]}, ValueError, "coordinate 1 twice"),
        ({"groups": [[0, 1], [1, 0]]}, ValueError, r"\[0, 1\] twice"),
        ({"groups": [[0, 1], [1]], "second_order": True}, ValueError, "do not overlap"),
        ({"groups": {"a": [0]}, "names": ["b"]}, ValueError, "Leave out names"),
        ({"groups": [[0]], "names": list("abc")}, ValueError, "one for each group"),
        ({"names": ["a"]}, ValueError, "3 entries"),
        ({"names": "abc"}, TypeError, "a list of strings"),
        ({"names": list("aba")}, ValueError, "'a' is there more than once"),
        ({"second_order": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        outline(**options)


def made_up(values, names, pairs=None):
    """A result with these indices, each with an error of 0.01."""

    def estimate(tree):
        both = jax.tree.map(lambda x: np.stack([x - 0.01, x + 0.01]), tree)
        return jqmc.Estimate.from_replicates(both, 1)

    each, whole = estimate(values), estimate(jax.tree.map(lambda x: x.sum(axis=-1), values))
    result = jqmc.estimators._indices.SobolIndices(each, each, whole, whole, names=tuple(names))
    return result if pairs is None else dataclasses.replace(result, second_order=estimate(pairs))


@pytest.mark.x32
def test_the_table_lines_up_odd_names():
    result = made_up(np.array([0.25, 0.5]), ["雨量", "a\nb"], np.array([[0, 0.1], [0.1, 0]]))
    assert repr(result).splitlines() == [
        "input   first order     total",
        "雨量    0.250 ± 0.010   0.250 ± 0.010",
        "a\\nb    0.500 ± 0.010   0.500 ± 0.010",
        "pair          second order",
        "雨量 × a\\nb   0.100 ± 0.010",
        "variance 0.750 ± 0.010, mean dimension 0.750 ± 0.010",
    ]


@pytest.mark.x32
def test_the_table_of_many_inputs_and_outputs_is_brief():
    values = {"a": np.arange(100.0), "b": np.ones((5, 4, 100))}
    tables = repr(made_up(values, map(str, range(100)))).split("\n\n")
    first = tables[0].splitlines()
    assert (first[0], first[2].split()[0]) == ("output['a']", "99")
    assert first[-2] == "... and 70 more, none with a larger total"
    assert tables[5].startswith("output['b'][1, 0]")
    assert tables[6:] == ["... and 15 more entries of the output"]
