"""How the user's objects enter: mutable objects, modules in `args`, and modules as `params`."""

import collections
import dataclasses
import functools
import gc
import threading
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from jax.tree_util import Partial

import jqmc
from jqmc._compile import jit_with_functions

pytestmark = pytest.mark.x32

KEY, PS = jax.random.key(0), jqmc.sobol(2)


def counted():
    """A compiled `f(*args)`, far cheaper than an estimator, and the list of its traces."""
    traces = []

    @jit_with_functions
    def apply(f, *args):
        traces.append(None)
        return f(*args)

    return apply, traces


def plain_mean(f, n=8):
    """What the estimators must give for one replicate."""
    return jax.vmap(f)(jqmc.sample(jax.random.split(KEY, 1)[0], PS, n)).mean(axis=0)


@dataclasses.dataclass
class Box:
    x: object

    def __call__(self, scale=1.0):
        return self.x * scale

    def integrand(self, u):
        return self.x * u[0]


class Slotted:
    __slots__ = ("__private", "unassigned", "x")

    def __init__(self, x):
        self.x = x


class Secretive(Box):
    def __getstate__(self):
        return {}


def cyclic(x):
    box = Box(x)
    box.itself = [box]
    return box


@pytest.mark.parametrize(
    "make", [Box, Slotted, Secretive, cyclic, lambda x: types.SimpleNamespace(x=x)]
)
def test_an_object_is_traced_again_only_when_it_changes(make):
    (apply, traces), thing = counted(), make(1.0)

    def read(thing):
        return thing.x

    assert [apply(read, thing), apply(read, thing), len(traces)] == [1, 1, 1]
    thing.x = 2.0
    assert [apply(read, thing), apply(read, thing), len(traces)] == [2, 2, 2]


@pytest.mark.parametrize(
    "inner",
    [
        [1.0],
        {0: 1.0},
        [jnp.ones(())],
        np.ones(1),
        np.ones(1, np.float32),
        np.array([1.0], object),
        bytearray([1]),
        collections.deque([1.0]),
        collections.OrderedDict({0: 1.0}),
    ],
    ids=lambda inner: type(inner).__name__,
)
def test_a_change_deep_inside_is_seen(inner):
    (apply, traces), box = counted(), Box((Box(inner),))

    def read(box):
        return box.x[0].x[0]

    assert [apply(read, box), apply(read, box), len(traces)] == [1, 1, 1]
    inner[0] = inner[0] + 1
    assert apply(read, box) == 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_numpy_array_changed_in_place_is_read_again(dtype):
    box = Box(np.ones(3, dtype))
    assert jqmc.integrate(box.integrand, PS, 4).tolist() == [0.375] * 3
    box.x *= 2
    assert jqmc.integrate(box.integrand, PS, 4).tolist() == [0.75] * 3


@pytest.mark.parametrize(
    "wrap",
    [
        lambda box: box,
        lambda box: box.__call__,
        lambda box: functools.partial(box, 1.0),
        lambda box: functools.partial(Box.__call__, box),
        lambda box: Partial(box.__call__),
        lambda box: Partial(functools.partial(Box.__call__, box)),
    ],
)
def test_an_object_is_seen_through_what_wraps_it(wrap):
    (apply, traces), box = counted(), Box(1.0)
    f = wrap(box)
    assert [apply(f), apply(f), len(traces)] == [1, 1, 1]
    box.x = 2.0
    assert apply(f) == 2

    def square(x):
        box.x = x**2
        return apply(f)

    assert [jax.grad(square)(3.0), jax.grad(square)(4.0)] == [6, 8]


def test_what_cannot_be_read_is_not_trusted():
    (apply, _), box = counted(), Box(threading.Lock())

    def read(box):
        return box.x.locked()

    assert not apply(read, box)
    with box.x:
        assert apply(read, box)


def test_an_object_keeps_its_concrete_fields_and_may_fill_a_cache():
    class Model:
        steps, dt, functions = 2, jnp.array(0.5), None

        def __call__(self):
            self.functions = (jax.nn.relu, jnp.add, jnp.tanh, np.exp, len, jnp.float32)
            return sum(float(self.dt) for _ in range(self.steps))

    (apply, traces), model = counted(), Model()
    assert [apply(model), apply(model), len(traces)] == [1, 1, 1]


@pytest.mark.parametrize("make", [Box, Slotted, cyclic])
def test_no_object_is_kept_alive(make):
    def read(thing):
        return thing.x.x

    (apply, _), inner = counted(), Box(1.0)
    apply(read, make(inner))
    reference = weakref.ref(inner)
    del inner
    gc.collect()
    assert reference() is None


def test_no_tracer_is_kept_alive():
    apply, _ = counted()
    with jax.checking_leaks():
        assert jax.jit(lambda x: apply(Partial(Box(x).__call__)))(2.0) == 2


def test_plain_functions_take_no_snapshot_on_later_calls(monkeypatch):
    def f(u, p, label):
        return p["a"] * u[0]

    jqmc.integrate(f, PS, 4, args=({"a": 1.0}, "label"))
    monkeypatch.setattr("jqmc._compile.take_snapshot", None)
    assert jqmc.integrate(f, PS, 4, args=({"a": 2.0}, "label")) == 0.75


def test_a_chain_sees_a_changed_step():
    class Step(Box):
        def __call__(self, state, u, j):
            return state + self.x

    step = Step(1.0)
    chain = jqmc.chains.Chain(0.0, step, dim=1, steps=2)
    f = chain.integrand(jnp.abs)
    for step.x in (1.0, 2.0):
        assert jqmc.chains.simulate(KEY, chain, 2).tolist() == [2 * step.x] * 2
        assert jqmc.integrate(f, PS, 2) == 2 * step.x


class Line(nnx.Module):
    def __init__(self):
        self.slope = nnx.Param(jnp.array(1.0))

    def integrand(self, u):
        return self.slope[...] * u[0]


def test_a_bound_method_follows_its_model():
    model, (apply, traces) = Line(), counted()
    u = jnp.ones(1)
    assert [apply(model.integrand, u), apply(model.integrand, u), len(traces)] == [1, 1, 1]
    model.slope[...] = 2.0
    assert apply(model.integrand, u) == 2
    gradient = nnx.grad(lambda model: jqmc.integrate(model.integrand, PS, 4))(model)
    assert gradient.slope[...] == 0.375


class Network(eqx.Module):
    layers: tuple
    repeats: int

    def __init__(self):
        self.repeats = 2
        self.layers = (
            eqx.nn.MLP(2, 4, 3, 1, activation=jnp.tanh, key=KEY),
            eqx.nn.Dropout(0.5, inference=True),
            eqx.nn.Dropout(0.0),  # needs a key unless it sees the 0
            eqx.nn.Lambda(jnp.atleast_2d),
            eqx.nn.Conv1d(1, 1, 2, key=KEY),
            eqx.nn.MaxPool1d(2),
        )

    def __call__(self, x):
        for layer in self.layers:
            x = layer(x)
        return sum(x.sum() for _ in range(self.repeats))


def call(u, model):
    return model(u)


def test_a_module_with_settings_works_as_f_and_in_args():
    model = Network()
    expected = eqx.filter_jit(plain_mean)(model)
    for f, args in [(model, ()), (call, (model,))]:
        result = jqmc.estimate(KEY, f, PS, 8, args=args, replicates=1)
        np.testing.assert_allclose(result.value, expected, rtol=1e-5)


class Option(eqx.Module):
    strike: float
    dates: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Record:
    count: int
    flag: bool


def test_only_a_new_setting_traces_again():
    def f(option, record, plain, partial):
        total = sum(option.strike for _ in range(option.dates))
        return total + record.count * ~record.flag + plain["n"][0] + partial()

    apply, traces = counted()
    for x, flag in [(1, True), (2, False)]:
        result = apply(f, Option(x, 3), Record(x, flag), {"n": [x]}, Partial(jnp.abs, x))
        assert result == 5 * x + x * (not flag)
    assert len(traces) == 1
    assert apply(f, Option(1, 4), Record(0, True), {"n": [0]}, Partial(jnp.abs, 0)) == 4


def assert_same_leaves(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6)


def test_the_gradient_of_an_equinox_module_is_that_of_filter_grad():
    model = Network()
    _, gradient = jqmc.sensitivities(KEY, call, PS, 8, params=model, replicates=1)
    assert_same_leaves(gradient.value, eqx.filter_jit(eqx.filter_grad(plain_mean))(model))


def test_the_gradient_of_linen_variables():
    layer = linen.Dense(1)
    variables = layer.init(KEY, jnp.zeros(2)) | {"counts": {"calls": np.int32(3)}}
    _, gradient = jqmc.sensitivities(
        KEY, lambda u, p: layer.apply(p, u)[0], PS, 8, params=variables, replicates=1
    )
    weights = {"bias": np.ones(1), "kernel": plain_mean(lambda u: u)[:, None]}
    assert_same_leaves(gradient.value, {"params": weights, "counts": {"calls": None}})


class Power(eqx.Module):
    spot: float
    degree: int
    negate: bool

    def __call__(self, u):
        value = jnp.prod(jnp.full(self.degree, self.spot))
        return -value if self.negate else value


def test_chains_hold_settings_fixed():
    def model(power):
        return jqmc.chains.Chain(0.0, lambda x, u, j: x + power(u), dim=1, steps=2), lambda x: x

    _, gradient = jqmc.chains.sensitivities(KEY, model, 2, params=Power(3, 2, True), replicates=1)
    assert_same_leaves(gradient.value, Power(-12.0, None, None))


def test_check_gradient_moves_only_floats():
    params, step = Power(3.0, 2, True), Power(0.5, 0, False)
    check = jqmc.variance.check_gradient(KEY, call, PS, 2, params=params, step=step, replicates=2)
    assert check and ".spot" in repr(check)
    assert_same_leaves(check.finite_difference.value, Power(-6.0, None, None))


def test_minimize_constrains_and_resumes_a_module():
    run = functools.partial(
        jqmc.optimize.minimize,
        KEY,
        call,
        PS,
        2,
        optimizer=optax.sgd(0.25, momentum=0.5),
        steps=1,
        constrain=lambda p: optax.projections.projection_l2_ball(p, 2.0),
    )
    first = run(params=Power(3.0, 2, False))
    second = run(params=first.params, state=first.state)
    # From 2, the slopes are 4 and 2, so the moves are 1 and (2 + 4 / 2) / 4.
    assert (first.params.spot, second.params.spot) == pytest.approx((1, 0), abs=1e-6)
    assert second.params.degree == 2 and second.params.negate is False


class Stateful(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.norm, self.dropout = nnx.BatchNorm(1, rngs=rngs), nnx.Dropout(0.25, rngs=rngs)

    def __call__(self, u):
        return ((self.dropout(self.norm(u[:, None])) - 1) ** 2).sum()


def test_minimize_takes_a_module_that_writes_to_itself():
    def freeze_scale(model):
        model.norm.scale[...] = jnp.ones(1)
        return model

    model = Stateful()
    solution = jqmc.optimize.minimize(
        KEY, call, PS, 8, params=model, optimizer=optax.sgd(0.1), steps=1, constrain=freeze_scale
    )
    graph, weights, rest = nnx.split(model, nnx.Param, ...)
    step_key = jax.random.split(jax.random.fold_in(KEY, 0), 1)[0]

    def loss(weights):
        each = jax.vmap(lambda u: nnx.merge(graph, weights, rest, copy=True)(u))
        return each(jqmc.sample(step_key, PS, 8)).mean()

    slope = jax.jit(jax.grad(loss))(weights)["norm"]["bias"][...]
    assert slope != 0
    np.testing.assert_allclose(solution.params.norm.bias[...], -0.1 * slope, rtol=1e-5)
    assert solution.params.norm.scale[...] == 1
    assert solution.params.dropout.rngs.count[...] == model.dropout.rngs.count[...] == 0


@pytest.mark.parametrize(
    ("params", "error", "words"),
    [
        ({}, ValueError, "at least one number"),
        (Box(1.0), TypeError, "nothing to differentiate"),
        ((True, KEY, jnp.arange(2), jnp.tanh), TypeError, "nothing to differentiate"),
        ((1.0, 1j), TypeError, r"params\[1\] must be a real float"),
    ],
)
def test_params_that_cannot_be_differentiated(params, error, words):
    with pytest.raises(error, match=words):
        jqmc.sensitivities(KEY, call, PS, 2, params=params)


class ArrayMinded(eqx.Module):
    """Its code takes its fields for arrays."""

    put: bool
    power: int

    def __call__(self, u):
        return jnp.where(~self.put, 1.0, -1.0) * self.power.astype(float) + 0 * u[0]


class Negating(eqx.Module):
    put: bool
    steps: int

    def __call__(self, u):
        return jnp.where(~self.put, 1.0, -1.0) * len(range(self.steps)) + 0 * u[0]


@pytest.mark.parametrize("module", [ArrayMinded, Negating])
def test_a_module_that_takes_its_settings_for_arrays(module):
    means = [jqmc.integrate(module(put, 3), jqmc.sobol(1), 4) for put in (True, False)]
    assert means == [-3, 3]


class Leg(eqx.Module):
    spot: float
    call: bool = True


class Book(eqx.Module):
    leg: Leg


def test_a_flag_does_not_freeze_the_floats_beside_it():
    def f(u, book):
        return 3 * book.leg.spot * book.leg.call + 0 * u[0]

    _, gradient = jqmc.sensitivities(KEY, f, PS, 8, params=Book(Leg(2.0)))
    assert gradient.value.leg.spot == 3
