"""What the user of a faulty integrand is told. Nothing here is compiled: tracing finds it all."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqmc
from jqmc import dist, variance
from jqmc.estimators._misuse import call_integrand

pytestmark = pytest.mark.x32

KEY, TABLE = jax.random.key(0), np.array([1.0, 2.0], np.float32)


def traced(f, *args, dim=2):
    point = jax.ShapeDtypeStruct((dim,), np.float32)
    return jax.make_jaxpr(lambda u, *args: call_integrand(f, u, *args))(point, *args)


def nested(read):
    """The same read of the point, from inside each kind of inner trace."""
    return {
        "jit": jax.jit(read),
        "cond": lambda u: lax.cond(u[0] > 0.5, read, lambda v: 0.0, u),
        "scan carry": lambda u: lax.scan(lambda v, _: (v, read(v)), u, length=2)[1],
        "scan rows": lambda u: lax.map(read, jnp.stack([u, 1 - u, u])),
        "scan closure": lambda u: lax.map(lambda x: x * read(u), TABLE),
        "while": lambda u: lax.while_loop(lambda x: x < 1, lambda x: x + read(u), 0.0),
        "vmap": lambda u: jax.vmap(read)(jnp.stack([u, 1 - u])),
        "grad": jax.grad(lambda v: read(v) ** 2),
        "checkpoint": jax.checkpoint(read),
    }


PAST_THE_END = {
    "index": (lambda u: u[3], 3),
    "negative": (lambda u: u[-3], -3),
    "numpy index": (lambda u: u[np.int64(3)], 3),
    "empty slice": (lambda u: u[2:4].sum(), 3),
    "array": (lambda u: u[jnp.array([0, 3])], 3),
    "arange": (lambda u: u[1 + jnp.arange(2)], 2),
    "mapped index": (lambda u: jax.vmap(lambda i: u[i])(jnp.arange(4)), 3),
    "dynamic_slice": (lambda u: lax.dynamic_slice(u, (1,), (2,)), 2),
    "normals": (lambda u: dist.normal(u)[2:4], 3),
    "tail": (lambda u: u[1:][1], 2),
    "product": (lambda u: (np.eye(2) @ u)[3], 3),
    "payoff": (variance.preintegrate(lambda u: u[0] - 0.5, lambda u: u[3]), 3),
    "accepted": (variance.acceptance_rejection(lambda x: x[1], lambda x: x[0]), 1),
    "roulette": (variance.russian_roulette(lambda x, k: x[1], 0.5), 1),
    **{f"index in {name}": (f, 3) for name, f in nested(lambda u: u[3]).items()},
    "normals in jit": (jax.jit(lambda u: dist.normal(u)[2:4]), 3),
}
SHORT_SLICES = {
    "short slice": (lambda u: u[1:4], 3),
    "whole slice": (lambda u: u[:3], 2),
    "backwards": (lambda u: u[2::-1], 2),
    "ellipsis": (lambda u: u[None][..., :3], 2),
    "at": (lambda u: u.at[1:4].get(), 3),
    "scaled": (lambda u: (TABLE * jnp.exp(u))[:3], 2),
    "rotated": (variance.rotate(lambda u: u[:3], np.eye(2)), 2),
    "shifted": (variance.mean_shift(lambda z: z[:3], TABLE), 2),
    "threshold": (variance.preintegrate(lambda u: u[:4].sum()), 3),
    "probability": (variance.acceptance_rejection(lambda x: x[0], lambda x: x[:2].prod()), 1),
    **{f"slice in {name}": (f, 3) for name, f in nested(lambda u: u[1:4].sum()).items()},
}


@pytest.mark.parametrize("name", SHORT_SLICES)
def test_slices_that_come_out_short_get_a_warning(name):
    f, coordinate = SHORT_SLICES[name]
    with pytest.warns(UserWarning, match=f"^f reads coordinate {coordinate},"):
        traced(f)


def test_a_short_last_chunk_still_works():
    with pytest.warns(UserWarning, match="meant to come out short"):
        mean = jqmc.integrate(lambda u: sum(u[i : i + 2].sum() for i in (0, 2)), jqmc.sobol(3), 4)
    assert mean == 3 * 0.375


@pytest.mark.parametrize("name", PAST_THE_END)
def test_reads_past_the_end_are_refused(name):
    f, coordinate = PAST_THE_END[name]
    with pytest.raises(ValueError, match=f"^f reads coordinate {coordinate},") as caught:
        traced(f)
    assert "jqmc calls f" not in str(caught.value)


def test_estimators_check_the_part_of_the_point_that_f_gets():
    with pytest.raises(ValueError, match=r"coordinate 3.*dim=2"):
        jqmc.estimate(KEY, lambda u: u[2:4].sum(), jqmc.sobol(2), 4)
    with pytest.raises(ValueError, match=r"coordinate 3.*dim=2"):
        jqmc.sobol_indices(KEY, lambda u: u[3], jqmc.sobol(4), 4)


SOUND = {
    "open slices": lambda u: (u[2:], u[1:], u[:-1], u[::2], u[::-1], u[len(u) // 2 :], u[:2]),
    "stride": lambda u: u[1:3:2],
    "last": lambda u: (u[-2], u[1], u[jnp.array([-2, 1])]),
    "table": lambda u: u[0] * jnp.asarray(TABLE)[:5],
    "scaled table": lambda u: ((u[0] * TABLE)[:5], (u[0] * TABLE)[3]),
    "largest five": lambda u: jnp.sort(u)[:5],
    "longer": lambda u: jnp.concatenate([u, u])[1:4],
    "head": lambda u: u[:1][:2],
    "rows": lambda u: jnp.stack([u, u])[:5],
    "modes": lambda u: [u.at[jnp.arange(4)].get(mode=mode) for mode in ("clip", "fill")],
    "masked": lambda u: jnp.where(jnp.arange(4) < 2, u[jnp.arange(4)], 0),
    "counter": lambda u: lax.scan(lambda i, _: (i - 1, u[i - 4]), 5, length=2)[1],
    "jax's own slices": lambda u: (jnp.diff(u), jnp.roll(u, 1), jnp.split(u, 2), *u),
    "index in jit": jax.jit(lambda u: u[1]),
    "numbers": lambda u: {"a": 1.0, "b": u, "c": TABLE, "d": None},
    "effect": lambda u: jax.debug.print("{}", u) or u,
    "projection": lambda u: jax.random.normal(KEY, (3, 2)) @ u,
    "folded": lambda u: jax.random.normal(jax.random.fold_in(KEY, (u[0] * 99).astype(int))),
    "unused draw": lambda u: (jax.random.normal(KEY), jnp.ones(2))[1],
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_integrand_is_traced_once_and_left_as_it_is(name):
    calls = []
    checked = traced(lambda u: calls.append(None) or SOUND[name](u))
    assert len(calls) == 1
    assert str(checked) == str(jax.make_jaxpr(SOUND[name])(TABLE))


@pytest.mark.parametrize(
    "read",
    [
        lambda u: u[1:].sum() + u[2:].sum() + u[len(u) // 2 :].sum(),
        lambda u: sum(u[i : i + 1].sum() for i in range(len(u))),
        lambda u: u[1 : len(u) // 2 + 1].sum(),
        lambda u: u[1:].sum() if len(u) < 4 else u[2:4].sum() * 0 + u[0],
        lambda u: u[1:].sum() + u @ TABLE,
    ],
)
def test_open_slices_in_an_inner_trace_are_no_fault(read):
    traced(jax.jit(read))


def test_outside_an_estimator_a_wrapped_integrand_may_use_concrete_values():
    f = variance.acceptance_rejection(lambda x: x[0] if x[0] > 0 else 0.0, lambda x: 1.0)
    assert jax.grad(f)(jnp.array([0.5, 0.5]))[0] == 1


@pytest.mark.parametrize(
    "f",
    [
        lambda u, key: jax.random.normal(KEY) ** 2,
        lambda u, key: jax.random.normal(key),
        lambda u, key: jax.random.uniform(jax.random.PRNGKey(0)),
        lambda u, key: (
            u[0],
            lax.map(lambda i: jax.random.bits(jax.random.key(i)), np.arange(2)),
        ),
        lambda u, key: jqmc.sample(key, jqmc.iid(1), 2),
    ],
)
def test_draws_that_ignore_the_point_get_a_warning(f):
    with pytest.warns(UserWarning, match="same draws.*error bar leaves them out") as caught:
        traced(f, KEY)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("f", "kind", "fix"),
    [
        (lambda u: np.exp(u), jax.errors.TracerArrayConversionError, "jnp.exp"),
        (lambda u: math.exp(u[0]), jax.errors.ConcretizationTypeError, "jnp.exp"),
        (lambda u: 1 if u[0] > 0 else 0, jax.errors.TracerBoolConversionError, "jnp.where"),
        (lambda u: u[:, 0], IndexError, "batch"),
        (lambda u: u.sum(axis=1), ValueError, "batch"),
        (lambda u: u.shape[1], IndexError, "batch"),
        (lambda u: np.exp(u[:, 0]), IndexError, "batch.*jnp.exp"),
        (lambda u: jax.random.normal(u), TypeError, "random key"),
        (lambda key, u: u, TypeError, "random key"),
        (lambda u, scale: u, TypeError, r"takes \(u, scale\)"),
        (variance.rotate(lambda u: np.exp(u), np.eye(2)), TypeError, "jnp.exp"),
    ],
)
def test_an_integrand_of_another_kind_is_told_what_f_takes(f, kind, fix):
    with pytest.raises(kind, match=f"one point of shape.*uniforms.*jax.numpy.*{fix}") as caught:
        traced(f)
    assert str(caught.value).count("jqmc calls f") == 1


@pytest.mark.parametrize("kind", [ValueError, TypeError, KeyError])
def test_the_user_s_own_errors_pass_unchanged(kind):
    def f(u):
        raise kind("mine")

    with pytest.raises(kind) as caught:
        traced(f)
    assert caught.value.args == ("mine",)


def test_no_tracer_leaks():
    with jax.checking_leaks():
        traced(lambda u: (jnp.sort(u)[:5], dist.normal(u)[1:]))


def test_a_draw_from_numpy_gets_that_warning_too():
    with pytest.warns(UserWarning, match="same draws"):
        traced(lambda u: np.random.normal() ** 2)
    traced(lambda u: np.random.normal(size=2) @ u)  # a fixed projection
