"""The block evaluator against jax.vmap."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jqmc._engine._evaluation import evaluate_block
from jqmc._jax import trace
from jqmc._known import batches_step_by_step
from jqmc._staging import Staged


def stage(function, *args):
    graph, constants, _ = trace(function, *args)
    return Staged(graph.close(constants))


def assorted(u, matrix):
    grid = jnp.outer(u, matrix[0])
    return [
        u,
        matrix.sum(),
        jnp.float32(3),
        jnp.clip(u[0], matrix[1], 0.9) ** u[1],
        lax.clamp(u[0], u, 0.9),
        lax.select(u[0] > 0.5, u, matrix[2]),
        lax.pow(u, jnp.int32(3)) + lax.pow(matrix[0, 0] ** 2, u),
        grid.sum(axis=1) + grid.max(axis=0) + grid.min() + (1 + grid).prod(),
        grid[:0].sum() + grid[:1].sum(axis=0) + (u > 0.5).sum() + (u > 0.5).any(),
        jnp.linalg.solve(matrix, u) + u @ matrix + jnp.cumsum(u)[::-1],
        jnp.sort(u)[1] + matrix[jnp.argmax(u)] + jnp.zeros(5).at[jnp.argmin(u)].add(u[0]),
        lax.scan(lambda c, x: (c * x + 1, c), 0.5, u)[1],
        lax.cond(u[0] > 0.5, jnp.sin, jnp.cos, u),
        lax.while_loop(lambda x: x < 3, lambda x: 2 * x, u[0] + 0.1),
        jax.nn.softmax(u) + jax.nn.relu(u - 0.5) + jax.checkpoint(jnp.tanh)(u),
        jnp.abs(jnp.fft.fft(u)),
    ]


def with_a_draw(u, matrix):
    key = jax.random.fold_in(jax.random.key(0), (100 * u[0]).astype(jnp.int32))
    return [*assorted(u, matrix), jax.random.uniform(key)]


@pytest.mark.parametrize(
    "f",
    [
        pytest.param(assorted, marks=pytest.mark.x32),
        pytest.param(with_a_draw, marks=pytest.mark.x64),
    ],
)
def test_equals_vmap(f):
    rng = np.random.default_rng(0)
    u, matrix = jnp.asarray(rng.random((5, 5))), jnp.asarray(np.eye(5) + rng.random((5, 5)) / 3)

    @jax.jit
    def both(u, matrix):
        program = stage(f, u[:, 0], matrix)
        assert batches_step_by_step(program.graph, program.point_steps) == (f is assorted)
        ours = evaluate_block(program, u, program.prepare([matrix]), silent=False)
        return ours, jax.vmap(f, (1, None), -1)(u, matrix)

    ours, theirs = both(u, matrix)
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    chex.assert_trees_all_close(ours, theirs, rtol=1e-4, atol=1e-6)


@pytest.mark.x32
def test_work_that_needs_no_point_leaves_the_loop():
    program = stage(jax.jit(lambda u, m: [jnp.linalg.eigh(m)[1] @ u]), jnp.ones(2), jnp.eye(2))
    assert [step.name for step in program.point_steps] == ["dot_general"]


@pytest.mark.x32
def test_effects_see_every_point():
    seen = []

    def noisy(u):
        jax.debug.callback(lambda x: seen.append(float(x)), u[0])
        return [u.sum()]

    program = stage(noisy, jnp.ones(2))
    (sums,) = evaluate_block(program, jnp.arange(6.0).reshape(2, 3), [], silent=False)
    jax.effects_barrier()
    assert (sums.tolist(), sorted(seen)) == ([3, 5, 7], [0, 1, 2])
