"""Everything lowers for CUDA and TPU with x64 off. Nothing here runs on either."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc import chains, dist, randomize, variance

pytestmark = pytest.mark.x32

KEY, SOBOL = jax.random.key(0), jqmc.sobol(2)


@pytest.fixture
def accelerator_plan(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def lowers(function):
    """Export the value and gradient of `function(key, scale)`, an array or a pytree of them."""

    def total(scale, key):
        leaves = jax.tree.leaves(function(key, scale))
        return sum(jnp.sum(leaf) for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating))

    program = jax.jit(jax.value_and_grad(total))
    exported = jax.export.export(program, platforms=["cuda", "tpu"])(0.5, KEY)
    assert exported.platforms == ("cuda", "tpu")
    text = exported.mlir_module()
    assert "callback" not in text
    assert not any(wide in text for wide in ("xf64>", "<f64>"))


def f(u, scale):
    return jnp.sin(scale * u.sum())


SETS = {
    "sobol": (lambda: SOBOL, 64, ("linear_scramble", "digital_shift", "owen", "permute_digits")),
    "faure": (lambda: jqmc.faure(3), 27, ("linear_scramble", "digital_shift", "owen")),
    "halton": (lambda: jqmc.halton(3), 60, ("permute_digits", "digital_shift", "owen")),
    "lattice": (lambda: jqmc.lattice(2), 64, ("shift",)),
    "niederreiter": (lambda: jqmc.niederreiter(2), 64),
    "digital_net": (lambda: jqmc.digital_net([np.eye(2, dtype=int)], base=5), 25),
    "polynomial_lattice": (lambda: jqmc.polynomial_lattice([1, 9], 37), None),
    "hammersley": (lambda: jqmc.hammersley(3, 36), None),
    "kronecker": (lambda: jqmc.kronecker(2), 50),
    "rank1_lattice": (lambda: jqmc.rank1_lattice([1, 7], 32), None),
    "korobov": (lambda: jqmc.korobov(2, 101, 12), None),
    "iid": (lambda: jqmc.iid(2), 50),
    "latin_hypercube": (lambda: jqmc.latin_hypercube(2, 50), None),
    "strength-2": (lambda: jqmc.latin_hypercube(3, 16, strength=2), None),
    "from_points": (lambda: jqmc.from_points(np.eye(3) / 3), None),
    "stratified": (lambda: jqmc.stratified((3, 5), antithetic=True), None),
    "interlace": (lambda: jqmc.interlace(jqmc.sobol(4), 2), 64),
    "centered": (lambda: jqmc.centered(SOBOL, 64), 64),
    "wrappers": (lambda: jqmc.baker(jqmc.antithetic(jqmc.pad(jqmc.project(SOBOL, [1]), 3))), 64),
}
PAIRS = [(name, method) for name, case in SETS.items() for method in (*case, ("default",))[2]]


@pytest.mark.usefixtures("accelerator_plan")
@pytest.mark.parametrize(("name", "method"), PAIRS)
@pytest.mark.slow
def test_point_sets_and_randomizations(name, method):
    ps, n, chosen = SETS[name][0](), SETS[name][1], getattr(randomize, method)
    lowers(lambda key, scale: jqmc.estimate(key, f, ps, n, args=(scale,), randomize=chosen).value)


def weighted(key, f, ps, n, args):
    return variance.estimate_weighted(key, f, ps, n, args=args, proposal=lambda u, s: (u, s * u[0]))


ESTIMATORS = {
    "integrate": lambda key, *problem, args: jqmc.integrate(*problem, args=args),
    "sensitivities": lambda *problem, args: jqmc.sensitivities(*problem, params=args[0]),
    "tolerance": lambda *problem, args: jqmc.estimate_to_tolerance(*problem[:3], args=args, atol=1),
    "multilevel": lambda key, f, ps, n, args: jqmc.estimate_multilevel(
        key, [f] * 3, [ps] * 3, args=args, atol=1
    ),
    "function": functools.partial(jqmc.estimate_function, function=jnp.exp),
    "log": jqmc.estimate_log,
    "quantile": functools.partial(jqmc.estimate_quantile, probability=0.9),
    "cvar": functools.partial(jqmc.estimate_cvar, probability=0.9),
    "cdf": functools.partial(jqmc.estimate_cdf, at=0.5),
    "density": functools.partial(jqmc.estimate_density, at=np.linspace(0, 1, 5)),
    "indices": jqmc.sobol_indices,
    "convergence": lambda *problem, args: jqmc.convergence(*problem[:3], [16, 64], args=args),
    "matched": variance.estimate_matched,
    "stratified": functools.partial(variance.estimate_stratified, edges=[0, 0.3, 1]),
    "weighted": weighted,
}


@pytest.mark.usefixtures("accelerator_plan")
@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_estimators(name):
    lowers(lambda key, scale: ESTIMATORS[name](key, f, SOBOL, 64, args=(scale,)))


@pytest.mark.usefixtures("accelerator_plan")
@pytest.mark.slow
def test_distributions_and_paths():
    def g(u, scale):
        path = jqmc.paths.brownian(dist.normal(u), scale * np.array([1, 2]))
        return path, dist.gamma(u, scale), dist.beta(u, scale, 2.0), dist.student_t(u, 8 * scale)

    lowers(lambda key, scale: jqmc.estimate(key, g, SOBOL, 64, args=(scale,)).value)


def walk(scale, size):
    return chains.Chain(jnp.zeros(size), lambda x, u, j: x[::-1] + scale * u[0], dim=1, steps=3)


@pytest.mark.usefixtures("accelerator_plan")
@pytest.mark.parametrize("name", ["scalar", "batch", "split", "hilbert", "hilbert_batch"])
def test_sorts(name):
    sort, size = getattr(chains, f"{name}_sort")(), 1 if name == "scalar" else 2
    lowers(lambda key, scale: chains.estimate(key, walk(scale, size), jnp.sum, 64, sort=sort).value)


def test_the_accelerator_plan_gives_the_cpu_s_results(monkeypatch):
    def run():
        def mean(scale):
            result = jqmc.estimate(KEY, f, SOBOL, 2**13, args=(scale,), replicates=6)
            return result.value, result.replicates

        walked = chains.estimate(KEY, walk(0.5, 1), jnp.sum, 64, replicates=3).replicates
        return jax.jit(jax.value_and_grad(mean, has_aux=True))(0.5), walked

    def loops():
        program = jax.jit(lambda: jqmc.estimate(KEY, jnp.sum, SOBOL, 2**16))
        return program.lower().compile().as_text().count(" while(") - splitting

    splitting = jax.jit(jax.random.split).lower(KEY).compile().as_text().count(" while(")
    expected, cpu_loops = run(), loops()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    chex.assert_trees_all_close(run(), expected, rtol=1e-5)
    assert (cpu_loops, loops()) == (2, 0)  # every replicate and point is in one block
