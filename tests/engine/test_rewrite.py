"""The rewritten forms of a block's steps against the steps as JAX runs them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqmc
from jqmc._engine._rewrite import run_rewritten
from jqmc._jax import trace

pytestmark = pytest.mark.x64

SHAPE = (5, 6, 64)


def rewritten(function):
    def run(*arrays):
        graph, constants, _ = trace(function, *arrays)
        return run_rewritten(graph, [*arrays, *constants])

    return run


def check(function, *arrays):
    """The same finite entries. An infinity and a NaN may stand for each other."""
    found, expected = jax.jit(lambda *x: (rewritten(function)(*x), function(*x)))(*arrays)
    for ours, theirs in zip(found, jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        ours, theirs = (np.where(np.isfinite(x), x, np.nan) for x in (ours, theirs))
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-11)


def spoiled(rng, *shape):
    x = rng.normal(size=shape)
    x.flat[rng.choice(x.size, 3, replace=False)] = np.nan, np.inf, 0
    return x


def random_sum_of_products(rng):
    """A function that sums an expression of arrays that lack some axes, and those arrays."""
    arrays = []

    def expression(depth):
        if depth == 0:
            axes = [axis for axis in range(3) if rng.random() < (0.4, 0.4, 0.8)[axis]]
            arrays.append(rng.uniform(1, 2, [SHAPE[axis] for axis in axes]))
            shape = [n if axis in axes or rng.random() < 0.7 else 1 for axis, n in enumerate(SHAPE)]
            number = len(arrays) - 1
            return lambda x: lax.broadcast_in_dim(x[number], shape, axes)
        left, right = expression(depth - 1), expression(rng.integers(depth))
        combine = rng.choice(
            [lax.mul, lax.mul, lax.mul, lax.add, lax.sub, lambda a, b: -a / (2 + b * b)]
        )
        return lambda x: combine(left(x), right(x))

    body, order = expression(rng.integers(1, 4)), rng.permutation(3)
    axes = tuple(rng.choice(3, rng.integers(1, 3), replace=False).tolist())
    return lambda *x: body(x).transpose(order)[None].sum(tuple(1 + a for a in axes)), arrays


def test_random_sums_of_products():
    for seed in range(60):
        function, arrays = random_sum_of_products(np.random.default_rng(seed))
        np.testing.assert_allclose(
            jax.jit(rewritten(function))(*arrays)[0],
            jax.jit(function)(*arrays),
            atol=1e-9,
            err_msg=seed,
        )


def test_an_outer_product_is_never_made():
    def function(a, b):
        return (a[:, None] * b[None]).sum(-1) / 3

    rng = np.random.default_rng(0)
    a, b = spoiled(rng, 40, 128), spoiled(rng, 50, 128)
    check(function, a, b)
    graph = trace(rewritten(function), a, b)[0]
    assert max(graph.types[step.outputs[0]].size for step in graph.steps) <= b.size


@pytest.mark.parametrize("rows", [3, 40, 130])
def test_reductions_and_cumulative_operations(rows):
    def function(x):
        cumulative = [
            functools.partial(each, axis=axis, reverse=bool(axis))
            for each in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for axis in (0, 1)
        ]
        reductions = [
            functools.partial(each, axis=axis)
            for each in (jnp.sum, jnp.prod, jnp.max)
            for axis in (0, 1, 2, (0, 1), (0, 2))
        ]
        return [each(x) for each in cumulative + reductions]

    check(function, spoiled(np.random.default_rng(0), rows, 4, 64))


def test_the_slopes_of_maxima_at_ties_and_nan():
    x, y = np.array([0, 1, 2, np.nan, 1, np.inf]), np.array([1, 1, 1, 1, np.nan, np.inf])
    check(jax.grad(lambda x, y: (jnp.maximum(x, y) + 2 * jnp.minimum(y, x)).sum(), (0, 1)), x, y)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_whose_draws_are_made_beforehand(reverse):
    def function(u, rate):
        def step(state, row):
            z, wait = jqmc.dist.normal(row[0]), -jnp.log(row[1]) / jnp.sqrt(rate)
            outer = (jnp.broadcast_to(z[:, None], (8, 8, 64)) * state[None]).sum(0)
            return jnp.tanh(outer) + wait * jnp.sqrt(rate), (wait, row[0], state.max(0))

        return lax.scan(step, u[0, 0], u, reverse=reverse)

    u = np.random.default_rng(0).random((5, 2, 8, 64))
    check(function, u, np.float64(2))
    names = [step.name for step in trace(rewritten(function), u, 2.0)[0].steps]
    assert "log" in names


@pytest.mark.parametrize(
    "advance",
    [lambda x, v: (x + v, v - x), lambda x, v: (x + 0.01 * x, v), lambda x, v: (x + x, v)],
)
def test_a_long_recurrence_stays_as_long(advance):
    def function(a, b):
        x, v = a[:, None] * b[None], 2 * a[:, None] * b[None]
        for _ in range(40):
            x, v = advance(x, v)
        return x.sum(-1)

    arrays = np.ones((2, 8, 64))
    assert len(trace(rewritten(function), *arrays)[0].steps) < 200


def test_a_residual_at_a_high_level_keeps_its_digits():
    rng = np.random.default_rng(0)
    data, fit = (1e4 + rng.normal(size=shape).astype("f4") for shape in [(200, 8, 1), (200, 1, 64)])
    (found,) = jax.jit(rewritten(lambda a, b: (a - b).sum(0)))(data, fit)
    np.testing.assert_allclose(found, (data.astype("f8") - fit).sum(0), atol=1e-4)


def test_a_long_cumulative_sum_has_no_drift():
    (found,) = jax.jit(rewritten(lambda x: x.cumsum(0)))(np.full((20_000, 64), 0.1, "f4"))
    np.testing.assert_allclose(found[-1], 2000, rtol=5e-6)
