"""A derivative that is 0 by construction warns once, and no other does."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqmc
from jqmc import chains, dist, variance

KEY, PS = jax.random.key(0), jqmc.iid(2)


def messages(action):
    with warnings.catch_warnings(record=True, action="always") as caught:
        action()
    assert all(x.category is jqmc.GradientWarning and x.filename == __file__ for x in caught)
    return [str(x.message) for x in caught]


def mean(f, p):
    return jqmc.estimate(KEY, f, PS, 8, args=(p,), replicates=2).value


def traced_gradient(f, p=0.5):
    return messages(lambda: jax.eval_shape(jax.grad(lambda p: mean(f, p).sum()), p))


def first_passage(u, p):
    return lax.while_loop(lambda s: s[0] < p, lambda s: (s[0] + u[0], s[1] + 1), (0.0, 0.0))[1]


def knocked(u, p):
    def step(state, x):
        return (state[0] + x, state[1] & (state[0] + x < p)), None

    return lax.scan(step, (u[0] * 0, u[0] > -1), u)[0][1] * u[0]


def scored(u, p):
    count = dist.poisson(u[0], p)
    return count, jax.scipy.stats.poisson.logpmf(count, p)


def straight_through(u, p):
    soft = jax.nn.sigmoid(p - u[0])
    return soft + lax.stop_gradient((u[0] < p) - soft)


def appended(u, p):
    path = 1.0 * (u[:1] < p)
    for _ in range(600):
        path = lax.concatenate([path, path[:1] * 0], 0)
    return path


def through_a_reference(u, p):
    excess = jax.new_ref(0 * u[0])
    excess[...] = u[0] - p
    return jnp.where(u[0] > p, excess[...], 0)


COMPARED = {
    "indicator": lambda u, p: u[0] < p,
    "where": lambda u, p: jnp.where(p * jnp.exp(dist.normal(u[0])) > 1, u[1], 0.0),
    "prepared": lambda u, p: u[0] < jnp.log1p(p),
    "heaviside": lambda u, p: jnp.heaviside(u[0] - p, 0.0),
    "sign": lambda u, p: jnp.sign(u[0] - p),
    "floor": lambda u, p: jnp.floor(u[0] / p),
    "floor division": lambda u, p: u[0] // p,
    "integer": lambda u, p: (u[0] / p).astype(int),
    "argmax": lambda u, p: u[jnp.argmax(jnp.array([u[0], p]))],
    "argsort": lambda u, p: jnp.argsort(jnp.array([u[0], p]))[0],
    "searchsorted": lambda u, p: jnp.searchsorted(jnp.array([p, 2 * p]), u[0]),
    "cond": lambda u, p: lax.cond(u[0] < p, lambda: u[1], lambda: -u[1]),
    "while": first_passage,
    "scan": knocked,
    "checkpoint": jax.checkpoint(lambda u, p: 1.0 * (u[0] < p)),
    "stacked": lambda u, p: jnp.array([jnp.maximum(u[0] - p, 0), u[0] > p]),
    "poisson": lambda u, p: dist.poisson(u[0], p),
    "binomial": lambda u, p: dist.binomial(u[0], 5, p),
    "geometric": lambda u, p: dist.geometric(u[0], p),
    "categorical": lambda u, p: dist.categorical(u[0], jnp.array([p, 1])),
    "integers": lambda u, p: dist.integers(u[0], 0, 4 * p),
    "stacked and rounded": lambda u, p: jnp.array([u[0], u[0] / p]).astype(int),
    "long chain of parts": appended,
    "after a rule": lambda u, p: dist.gamma(u[0], p) > 1,
    "slope of a kink": jax.grad(lambda u, p: jnp.maximum(u[0] - p, 0), 1),
}
HARMLESS = {
    "kink": lambda u, p: jnp.where(u[0] > p, u[0] - p, 0),
    "unused": lambda u, p: u[0] < 0.5,
    "scaled": lambda u, p: p * (u[0] < 0.5),
    "switch": lambda u, p: jnp.where(p > 0, u[0], u[1]),
    "rounded first": lambda u, p: u[0] < jnp.floor(p),
    "against a count": lambda u, p: jnp.floor(3 * u[0]) > p,
    "held": lambda u, p: u[0] < lax.stop_gradient(p),
    "held afterwards": lambda u, p: lax.stop_gradient(1.0 * (u[0] < p)),
    "test for NaN": lambda u, p: jnp.isnan(u[0] * p),
    "test for infinity": lambda u, p: jnp.isinf(u[0] / p),
    "against a die": lambda u, p: dist.integers(u[0], 1, 7) > p,
    "mutable array": through_a_reference,
    "sorted": lambda u, p: jnp.sort(jnp.array([u[0], p]))[0],
    "straight through": straight_through,
    "likelihood ratio": variance.likelihood_ratio(scored),
    "preintegrated": variance.preintegrate(lambda u, p: p - u.sum()),
}


@pytest.mark.x32
@pytest.mark.parametrize("name", COMPARED)
def test_a_parameter_that_is_only_compared_warns_once(name):
    (message,) = traced_gradient(COMPARED[name])
    assert "args[0]" in message and "preintegrate" in message


@pytest.mark.x32
@pytest.mark.parametrize("name", HARMLESS)
def test_other_dependence_does_not_warn(name):
    assert traced_gradient(HARMLESS[name]) == []


@pytest.mark.x32
@pytest.mark.parametrize(
    "draw",
    [jax.random.bernoulli, jax.random.poisson, lambda key, p: jax.random.binomial(key, 5, p)],
)
def test_keyed_draws_warn(draw):
    f = jqmc.from_random(lambda key, p: draw(key, p), 0.5)

    def run():
        return jqmc.sensitivities(KEY, f, jqmc.iid(f.dim), 8, params=0.5)

    assert len(messages(lambda: jax.eval_shape(run))) == 1


@pytest.mark.x32
def test_the_message_names_the_entry_the_output_and_the_line():
    def f(u, p):
        margin = (u[0] - p["terms"][1]).astype(jnp.float16)
        return {"paid": p["terms"][0] * (margin > 0), "smooth": p["terms"].sum() * u[0]}

    def run():
        return jqmc.sensitivities(KEY, f, PS, 8, params={"terms": jnp.ones(2)})

    (message,) = messages(lambda: jax.eval_shape(run))
    assert "f at ['paid'] is" in message and "on params['terms'][1] only" in message
    assert f"test_zero_derivatives.py, line {f.__code__.co_firstlineno + 2}" in message


def in_a_scan(g):
    return jax.grad(lambda p: lax.scan(lambda total, _: (total + g(p), None), 0 * p, length=2)[0])


def two_of(g):
    return lambda p: jax.vmap(jax.grad(g))(jnp.array([p, p]))


@pytest.mark.x64
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.hessian, in_a_scan, two_of])
def test_every_derivative_warns_once_and_stays_zero(transform):
    def chance(p):
        return jqmc.estimate(KEY, lambda u: (u[0] < p, u[1] < p), PS, 8).value

    found = []
    derivative = jax.jit(transform(lambda p: sum(chance(p))))
    (message,) = messages(lambda: found.extend([derivative(0.5), derivative(0.25)]))
    assert "closes over" in message and not np.any(found)


@pytest.mark.x64
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_only_the_output_and_the_parameter_that_are_differentiated_count(transform):
    def f(u, p):
        return {"loss": p[0] * u[0] ** 0, "hits": p[0] * (u[0] < p[1]), "right": u[0] < p[0]}

    def derivative(name, p):
        return jax.jit(transform(lambda x: mean(f, (x, 2.0))[name]))(p)

    found = []
    assert messages(lambda: found.extend(derivative(x, 0.5) for x in ("loss", "hits"))) == []
    assert found == [1, 1]
    assert len(messages(lambda: derivative("right", 0.5))) == 1


def of_a_chain(f, p):
    chain = chains.Chain(0, lambda x, u, j: x + f(u, p), dim=1, steps=2)
    return chains.estimate(KEY, chain, lambda x: x, 4, point_set=PS).value


@pytest.mark.x32
@pytest.mark.parametrize(
    "estimator",
    [
        lambda f, p: jqmc.estimate_to_tolerance(KEY, f, PS, atol=0.1, args=(p,)).value,
        lambda f, p: jqmc.estimate_function(KEY, f, PS, 8, function=jnp.log, args=(p,)).value,
        lambda f, p: jqmc.estimate_log(KEY, f, PS, 8, args=(p,)).value,
        lambda f, p: jqmc.estimate_cvar(KEY, f, PS, 8, probability=0.5, args=(p,)).value,
        of_a_chain,
        lambda f, p: jqmc.integrate(f, jqmc.sobol(2), 8, args=(p,)),
    ],
)
def test_other_estimators_warn_once(estimator):
    def gradient():
        return jax.eval_shape(jax.grad(lambda p: estimator(lambda u, p: u[0] < p, p)), 0.5)

    assert len(messages(gradient)) == 1
