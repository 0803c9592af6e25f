import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jqmc
from jqmc.models import activity_network, elmaghraby_network

NETWORK = elmaghraby_network()
KEY = jax.random.key(0)


def random_graph(seed):
    """Arcs in no order, with parallel ones and several sources and sinks; and all their paths."""
    rng = np.random.default_rng(seed)
    label = rng.permutation(7)
    arcs = [tuple(label[np.sort(rng.choice(7, 2, replace=False))]) for _ in range(9)]

    def onward(node):
        leaving = [j for j, (tail, _) in enumerate(arcs) if tail == node]
        return [[j, *rest] for j in leaving for rest in onward(arcs[j][1])] or [[]]

    sources = {tail for tail, _ in arcs} - {head for _, head in arcs}
    paths = [path for source in sources for path in onward(source)]
    return arcs, rng.uniform(1, 5, 9), np.array([np.isin(range(9), path) for path in paths], int)


@pytest.mark.x32
@pytest.mark.slow
def test_reference_values_of_the_thirteen_arcs():
    late = [
        NETWORK.exceedance(90),
        NETWORK.conditional(90, cut=[4, 5, 6, 8, 9]),
        NETWORK.conditional(90),
    ]
    problems = [NETWORK, *late, NETWORK.conditional([133.8, 134.0])]
    result = jqmc.estimate(
        KEY, lambda u: jnp.hstack([f(u[: f.dim]) for f in problems]), jqmc.sobol(13), 2**14
    )
    value, error = np.array(result.value), np.array(result.stderr)
    expected, rounding = [64.009, *[0.11302] * 3], [5e-4, *[5e-6] * 3]
    np.testing.assert_array_less(np.abs(value[:4] - expected), 5 * error[:4] + rounding)
    np.testing.assert_array_less(error, [5e-3, 5e-4, error[1] / 3, error[1] / 3, 1e-5, 1e-5])
    assert value[4] + 5 * error[4] > 0.01 > value[5] - 5 * error[5]  # the 0.99 quantile
    assert [f.reference for f in problems] == [*expected, None]
    assert [f.dim for f in late] == [13, 8, 9]
    assert NETWORK.longest_path(NETWORK.means) == pytest.approx(48.2)


@pytest.mark.x32
@pytest.mark.parametrize("seed", range(2))
def test_paths_and_cuts_of_random_graphs_against_enumeration(seed):
    arcs, means, paths = random_graph(seed)
    network = activity_network(arcs, means)
    length, critical = jax.jit(jax.value_and_grad(network.longest_path))(means)
    assert length == pytest.approx((paths @ means).max())
    np.testing.assert_array_equal(critical, paths[(paths @ means).argmax()])

    weights = {}
    for chosen in itertools.product((0, 1), repeat=9):
        cut = tuple(np.flatnonzero(chosen).tolist())
        if (paths @ chosen == 1).all():
            weights[network.conditional(1, cut=cut).cut] = means**2 @ chosen
        else:
            with pytest.raises(ValueError, match="exactly once"):
                network.conditional(1, cut=cut)
    assert network.conditional(1).cut == max(weights, key=weights.get)


@pytest.mark.x32
@pytest.mark.slow
def test_conditioning_keeps_the_mean_for_every_law():
    arcs, means, _ = random_graph(1)
    laws = ["exponential", "normal", "lognormal"] * 3
    network = activity_network(arcs, means * (np.arange(9) != 4), laws=laws, variation=0.8)
    deadlines = np.array([4, 9, 15])
    plain, smooth = network.exceedance(deadlines), network.conditional(deadlines)
    result = jqmc.estimate(KEY, lambda u: plain(u) - smooth(u[: smooth.dim]), jqmc.sobol(9), 2**12)
    assert (np.abs(result.value) < 5 * result.stderr).all()
    assert (result.stderr < 2e-3).all()


@pytest.mark.x64
def test_parallel_arcs_leave_nothing_random_and_keep_tiny_chances():
    laws = ["exponential", "normal", "lognormal", "normal"]
    network = activity_network([("in", "out")] * 4, [1, 2, 3, 0], laws=laws, variation=0.5)
    s = np.sqrt(np.log(1.25))
    frozen = [stats.expon(), stats.norm(2, 1), stats.lognorm(s, scale=3 / np.sqrt(1.25))]
    deadlines, u = np.array([0.5, 4, 300]), np.array([0.3, 0.6, 0.9, 0.5])
    model = network.conditional([-1, 0, *deadlines])
    chances, durations = jax.jit(lambda: (model([0.5]), network.durations(u)))()
    expected = -np.expm1(sum(law.logcdf(deadlines) for law in frozen))
    np.testing.assert_allclose(chances, [1, 1, *expected], rtol=1e-9)
    np.testing.assert_allclose(durations, [*map(lambda law, p: law.ppf(p), frozen, u), 0])


@pytest.mark.x32
def test_gradients_give_criticality_and_the_density():
    # Two stages of mean 1 in series take a gamma time, and race one arc of mean 2.
    network = activity_network([(0, 1), (1, 2), (0, 2)], [1, 1, 2])
    late = network.conditional(3.0, cut=[1, 2])

    def slopes(u):
        critical = jax.grad(network.longest_path)(network.durations(u))
        return jnp.append(critical, -jax.grad(lambda x: late(u[:1], {"deadline": x}))(3.0))

    series, single = stats.gamma(2), stats.expon(scale=2)
    density = series.pdf(3) * single.cdf(3) + series.cdf(3) * single.pdf(3)
    result = jqmc.estimate(KEY, slopes, jqmc.sobol(3), 2**12)
    assert (
        np.abs(result.value - np.array([5 / 9, 5 / 9, 4 / 9, density])) < 5 * result.stderr
    ).all()
    assert (result.stderr < 1e-3).all()


@pytest.mark.x32
@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: activity_network(["ab", "bc", "ca"], [1] * 3), ValueError, "cycle.*'a' -> 'b'"),
        (lambda: activity_network([(0, 0)], [1]), ValueError, "cycle"),
        (lambda: activity_network([], []), ValueError, "at least one pair"),
        (lambda: activity_network([(0, 1, 2)], [1]), TypeError, "arcs must be pairs"),
        (lambda: activity_network([(0, 1)], [1, 2]), ValueError, "means must have one entry"),
        (lambda: activity_network([(0, 1)], [-1]), ValueError, "means must be finite and not"),
        (lambda: activity_network([(0, 1)], [1], laws="beta"), ValueError, "laws must be one of"),
        (lambda: activity_network([(0, 1)], [1], laws=["normal"] * 2), ValueError, "laws must"),
        (lambda: NETWORK.conditional(90, cut=[2, 3, 5, 6, 9, 13]), ValueError, "from 0 to 12"),
        (lambda: NETWORK.conditional(90, cut=4), TypeError, "cut must be a list"),
        (lambda: NETWORK.replace(means=jnp.ones(13)).conditional(9), TypeError, "Pass cut"),
        (lambda: NETWORK.longest_path(np.ones(12)), ValueError, r"shape \(13,\)"),
    ],
)
def test_bad_input_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(make)
