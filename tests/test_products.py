"""Accelerators round the factors of a matrix product to 10 bits or fewer, unless told not to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqmc
from jqmc import chains, dist, paths, variance
from jqmc._jax import Operation, trace

pytestmark = pytest.mark.x32

KEY, SOBOL, MATRIX = jax.random.key(0), jqmc.sobol(2), np.array([[2.0, 1.0], [1.0, 3.0]])


def f(u, s):
    return jnp.sin(s * u)


def walk(s):
    return chains.Chain(0.0, lambda x, u, j: x + s * u[0], dim=1, steps=2)


def brownian(s):
    short = [paths.brownian(jnp.full(4, s), s * np.array([1, 2]), correlation=s / 2)]
    methods = ("sequential", "bridge", "pca")
    return short + [paths.brownian(jnp.full(80, s), np.arange(1, 81), method=m) for m in methods]


PROGRAMS = {
    "estimate": lambda s: jqmc.estimate(KEY, f, SOBOL, 2**14, args=(s,)),
    "convergence": lambda s: jqmc.convergence(KEY, f, SOBOL, [4, 8], args=(s,)),
    "stratified": lambda s: variance.estimate_stratified(
        KEY, f, SOBOL, 8, args=(s,), edges=[0, 0.3, 1]
    ),
    "coefficients": lambda s: variance.control_coefficients(KEY, f, f, SOBOL, 8, args=(s,)),
    "subspace": lambda s: variance.active_subspace(KEY, f, SOBOL, 8, args=(s,)).lattice_weights(
        rotated=False
    ),
    "rotate": lambda s: variance.rotate(f, s * np.eye(2))(jnp.full(2, s), s),
    "filter": lambda s: chains.particle_filter(KEY, walk(s), lambda x, j: -(x**2), 8),
    "multivariate": lambda s: [
        dist.multivariate_normal(jnp.full(2, s), 0, s * MATRIX, method=method)
        for method in ("pca", "cholesky")
    ],
    "gamma": lambda s: dist.gamma(jnp.full(2**14, s), s),
    "brownian": brownian,
}


def precisions(graph):
    for owner, step in graph.walk():
        if step.name in ("dot_general", "conv_general_dilated"):
            yield step.params["precision"]
        elif isinstance(operation := step.params.get("operation"), Operation):
            types = [owner.types[slot] for slot in step.inputs]
            yield from precisions(trace(operation.expand, *types)[0])


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_product_asks_for_the_highest_precision(name):
    graph, _, _ = trace(lambda s: jax.jvp(PROGRAMS[name], (s,), (s,)), 0.5)
    assert set(precisions(graph)) <= {(lax.Precision.HIGHEST,) * 2}
