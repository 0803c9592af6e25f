import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc

KEY = jax.random.key(0)


@pytest.mark.x32
def test_the_result_is_that_of_estimate_at_the_final_n_and_nothing_retraces():
    traces = []

    def f(u, a):
        traces.append(None)
        return {"large": 1e3 + jnp.exp(a * u.sum()), "pair": u > 0.3}

    def run(atol, rtol=0.0, a=1.0):
        options = {"args": (a,), "initial_n": 16, "max_n": 5000}
        return jqmc.estimate_to_tolerance(KEY, f, jqmc.sobol(2), atol=atol, rtol=rtol, **options)

    loose = run(1.0)
    traced = len(traces)
    tight, relative, hopeless, broken = run(3e-4), run(0.0, 1e-2), run(1e-30), run(1.0, a=np.nan)
    assert len(traces) == traced
    assert loose.n == 32 < relative.n < tight.n < hopeless.n == 4096
    assert loose.converged and tight.converged and relative.converged
    assert not hopeless.converged and str(hopeless).endswith("(not converged)")
    assert not broken.converged and broken.n == 16 and np.isnan(broken.value["large"])
    low, high = tight.interval()
    assert np.all(high["pair"] - low["pair"] < 6e-4)
    fixed = jqmc.estimate(KEY, f, jqmc.sobol(2), 4096, args=(1.0,))
    eps = np.finfo(fixed.value["large"].dtype).eps
    chex.assert_trees_all_close(hopeless.replicates, fixed.replicates, rtol=4 * eps)


@pytest.mark.x32
@pytest.mark.slow
def test_the_tolerance_is_met_in_at_least_93_percent_of_trials():
    exact = np.array([(2 * np.expm1(0.5)) ** 2, 1 / 6, 0.245, 0.3, np.exp(0.25)])
    tolerances = np.array([2e-4, 2e-4, 3e-3, 1e-3, 6e-3])

    def f(u, kind):
        total, z = u.sum(), jqmc.dist.normal(u).sum()
        kinds = (
            jnp.exp(total / 2),
            jnp.maximum(total - 1, 0),
            total > 1.3,
            u[0] < 0.3,
            jnp.exp(z / 2),
        )
        return jnp.stack(kinds)[kind]

    @jax.jit
    def trials(kind, atol):
        def one(key):
            options = {"atol": atol, "args": (kind,), "initial_n": 64}
            return jqmc.estimate_to_tolerance(key, f, jqmc.sobol(2), **options)

        return jax.lax.map(one, jax.random.split(KEY, 1000))

    for kind, atol in enumerate(tolerances):
        result = trials(kind, atol)
        assert result.converged.all() and result.n.mean() > 140
        assert np.mean(abs(result.value - exact[kind]) <= atol) >= 0.93


@pytest.mark.x64
def test_derivatives_are_those_at_the_final_n_under_vmap():
    def value(a, atol):
        def f(u):
            return jnp.exp(a * u[0])

        result = jqmc.estimate_to_tolerance(
            KEY, f, jqmc.iid(1), atol=atol, initial_n=8, replicates=4
        )
        return result.value, result

    def slope(a, atol):
        first, result = jax.grad(value, has_aux=True)(a, atol)
        return first, (first, result.n)

    run = jax.jit(jax.vmap(jax.jacfwd(slope, has_aux=True), (None, 0)))
    second, (first, n) = run(1.0, jnp.array([1.0, 0.05]))
    assert n[0] < n[1]
    sample = jax.vmap(lambda key: jqmc.sample(key, jqmc.iid(1), int(n[1])))
    points = np.array(sample(jax.random.split(KEY, 4)))
    for i, count in enumerate(n.tolist()):
        u = points[:, :count]
        np.testing.assert_allclose(first[i], np.mean(u * np.exp(u)), rtol=1e-12)
        np.testing.assert_allclose(second[i], np.mean(u**2 * np.exp(u)), rtol=1e-12)


@pytest.mark.x64
def test_reverse_mode_with_many_parameters_and_a_progress_bar(capsys):
    def value(weights):
        def f(u):
            return weights @ u[0] ** jnp.arange(50.0)

        options = {"rtol": 0.01, "initial_n": 64, "replicates": 8, "progress": True}
        return jqmc.estimate_to_tolerance(KEY, f, jqmc.sobol(1), **options).value

    gradient = jax.jit(jax.grad(value))(jnp.ones(50))
    np.testing.assert_allclose(gradient, 1 / np.arange(1, 51), atol=2e-3)
    jax.effects_barrier()
    assert "doubling" in capsys.readouterr().err


@pytest.mark.x32
def test_an_event_never_seen_does_not_meet_a_relative_tolerance():
    def run(rtol):
        options = {"rtol": rtol, "initial_n": 4, "max_n": 64}
        return jqmc.estimate_to_tolerance(KEY, lambda u: u[0] < 1e-6, jqmc.iid(1), **options)

    result = jax.jit(jax.vmap(run))(jnp.array([0.1, -1.0]))
    assert result.converged.tolist() == [False, False]
    assert result.n.tolist() == [64, 4]


@pytest.mark.x32
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atol": 0}, "both zero"),
        ({"atol": -1.0}, "atol must lie in"),
        ({"rtol": np.nan}, "rtol must lie in"),
        ({"atol": np.ones(3)}, "atol must broadcast"),
        ({"max_n": 1024}, "at least twice initial_n"),
        ({"replicates": 1}, "replicates must be at least 2"),
        ({"level": 95}, "level must lie"),
        ({"ps": jqmc.latin_hypercube(2, 4096)}, "must be a sequence"),
        ({"ps": jqmc.korobov(2, 4096, 1487)}, "must be a sequence"),
        ({"ps": jqmc.hammersley(2, 4096)}, "must be a sequence"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jqmc.estimate_to_tolerance(KEY, jnp.sum, **{"ps": jqmc.sobol(2), "atol": 0.1, **options})


@pytest.mark.x64
def test_an_error_bar_that_collapses_is_not_believed_at_once():
    """A lattice is exact for this wave from 128 points on, and not at all with 64."""

    def run(atol):
        def f(u):
            return jnp.cos(128 * jnp.pi * u[0])

        return jqmc.estimate_to_tolerance(KEY, f, jqmc.lattice(1), atol=atol, initial_n=64)

    at_128 = jqmc.estimate(KEY, lambda u: jnp.cos(128 * jnp.pi * u[0]), jqmc.lattice(1), 128)
    reach = at_128.interval(method="guarded")[1] - at_128.value
    result = run(1.01 * reach)
    assert result.converged and result.n == 256


@pytest.mark.x64
def test_equal_replicates_do_not_end_a_run_on_a_step():
    def run(t):
        return jqmc.estimate_to_tolerance(
            KEY, lambda u: (u[0] < t) + u[0], jqmc.sobol(1), atol=1e-5, initial_n=256
        )

    thresholds = np.array([0.5, 0.25, 0.375]) + 3e-5
    results = jax.lax.map(run, thresholds)
    assert results.converged.all()
    np.testing.assert_allclose(results.value, thresholds + 0.5, atol=1e-5, rtol=0)


@pytest.mark.x32
@pytest.mark.slow
def test_an_integrand_that_was_constant_on_every_point_is_reported():
    def disc(u):
        return (((u - 0.4) ** 2).sum() < 3e-4**2) / (np.pi * 3e-4**2)

    def run(f):
        return jqmc.estimate_to_tolerance(KEY, f, jqmc.sobol(2), atol=0.1, initial_n=64)

    unseen = run(disc)
    assert not unseen.converged
    assert str(unseen) == "0 ± 0 (not converged; constant on every point)"
    assert [line.split(":")[0] for line in unseen.diagnose().splitlines()] == [
        "Not converged",
        "Nothing seen",
    ]
    beside = run(lambda u: jnp.stack([disc(u), u[0]]))
    assert beside.converged and str(beside).endswith("(constant on every point in [0])")
    assert run(lambda u: (3.0, u[0] < 1e-9)).converged  # one is known, and the other bounded
