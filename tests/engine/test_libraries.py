"""Calls into other libraries, with their default options, against `jax.vmap`."""

import itertools

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import optimistix as optx
import pytest
from flax import linen, nnx

import jqmc
from tests.engine import oracle
from tests.engine.oracle import Setup

KEY = jax.random.key(0)


def numbers(count):
    return lambda: oracle.ramp((count,)) / 2


def solve(terms, solver, y0, p, **options):
    return diffrax.diffeqsolve(terms, solver, 0, 1, 0.1, y0, p, **options).ys


DECAY = diffrax.ODETerm(lambda t, y, p: -p.mean() * y + jnp.sin(p[0] * t))


def ode(u, p):
    return solve(DECAY, diffrax.Tsit5(), u[0], p)[0]


def adaptive_ode(u, p):
    controller = diffrax.PIDController(rtol=1e-4, atol=1e-6)
    saveat = diffrax.SaveAt(ts=jnp.array([0.3, 0.6, 1]))
    return solve(DECAY, diffrax.Dopri5(), u[:2], p, stepsize_controller=controller, saveat=saveat)


def forward_ode(u, p):
    return solve(DECAY, diffrax.Heun(), u[0], p, adjoint=diffrax.ForwardMode())[0]


def sde(u, p):
    levels = jnp.cumsum(jnp.append(0, jqmc.dist.normal(u))) / 2
    path = diffrax.LinearInterpolation(jnp.linspace(0, 1, 5), levels)
    noise = diffrax.ControlTerm(lambda t, y, p: p[-1] * jnp.cos(y), path)
    return solve(diffrax.MultiTerm(DECAY, noise), diffrax.Euler(), jnp.ones(()), p)[0]


def root(u, p):
    def excess(y, _):
        return y**3 + p.mean() * y - u[0]

    return optx.root_find(excess, optx.Newton(rtol=1e-5, atol=1e-5), jnp.ones(())).value


def fixed_point(u, p):
    solver = optx.FixedPointIteration(rtol=1e-6, atol=1e-6)
    return optx.fixed_point(lambda y, _: jnp.cos(y * p[:2]) / 2 + u[:2], solver, u[2:]).value


def least_squares(u, p):
    def residuals(y, _):
        return y[0] + y[1] * jnp.arange(4) * p.mean() - u

    solver = optx.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
    return optx.least_squares(residuals, solver, jnp.zeros(2)).value


def error_if(u, p):
    return jnp.sin(eqx.error_if(u[0], u[0] > 2, "never raised") * p).sum()


def equinox_loop(kind):
    def f(u, p):
        def body(state):
            return state[0] + 0.3, jnp.sin(state[1] * p.mean()) + u[1]

        start = (u[0], u[2])
        return eqxi.while_loop(lambda s: s[0] < 1, body, start, max_steps=4, kind=kind)[1]

    return f


def equinox_network():
    return eqx.nn.MLP(4, 2, width_size=3, depth=1, key=KEY)


def equinox_mlp(u, weights):
    return eqx.combine(weights, eqx.filter(equinox_network(), eqx.is_array, inverse=True))(u - 0.5)


class Linen(linen.Module):
    @linen.compact
    def __call__(self, u):
        hidden = linen.gelu(linen.LayerNorm()(linen.Dense(4)(u)))
        return linen.Dense(5)(linen.Dropout(0.3, deterministic=False)(hidden))


def linen_network(u, weights):
    return Linen().apply(weights, u, rngs={"dropout": KEY})


class Nnx(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.first, self.last = nnx.Linear(4, 3, rngs=rngs), nnx.Linear(3, 1, rngs=rngs)
        self.statistics = nnx.BatchNorm(3, rngs=rngs)

    def __call__(self, u):
        hidden = self.statistics(self.first(u[None] - u[:, None]))  # updates the model in place
        return self.last(nnx.relu(hidden)).mean()


def nnx_network(u, weights):
    graph, _, rest = nnx.split(Nnx(), nnx.Param, ...)
    return nnx.merge(graph, weights, rest)(u.astype("float32"))  # as its statistics are


# Each is (f, a function that gives p, the transformations to check). A solver compiles slowly, and
# the loops of Diffrax and Equinox have only the mode that was asked for.
BOTH = [oracle.grad, oracle.jvp, oracle.hessian, oracle.vmap_over_keys]
CALLS = {
    "ode": (ode, numbers(2), [oracle.value, *oracle.REVERSE]),
    "adaptive_ode": (adaptive_ode, numbers(7), [oracle.vmap_over_parameters, oracle.grad]),
    "forward_ode": (forward_ode, numbers(7), [oracle.jvp]),
    "sde": (sde, numbers(7), [oracle.grad]),
    "root": (root, numbers(2), BOTH),
    "fixed_point": (fixed_point, numbers(7), [oracle.grad, oracle.jvp]),
    "least_squares": (least_squares, numbers(7), [oracle.vmap_of_grad]),
    "error_if": (error_if, numbers(2), oracle.TRANSFORMATIONS),
    "lax_loop": (equinox_loop("lax"), numbers(7), [oracle.jvp]),
    "bounded_loop": (equinox_loop("bounded"), numbers(2), [oracle.hessian]),
    "checkpointed_loop": (equinox_loop("checkpointed"), numbers(2), [oracle.grad]),
    "equinox_mlp": (
        equinox_mlp,
        lambda: eqx.filter(equinox_network(), eqx.is_array),
        [oracle.grad, oracle.hessian, oracle.grad_of_vmap],
    ),
    "linen": (
        linen_network,
        lambda: Linen().init(KEY, jnp.ones(4)),
        [oracle.jvp, oracle.grad, oracle.vmap_of_grad],
    ),
    "nnx": (
        nnx_network,
        lambda: nnx.state(Nnx(), nnx.Param),
        [oracle.grad, oracle.jvp, oracle.vmap_over_parameters],
    ),
}
SETUPS = {
    "one_block": Setup(points="sobol", n=8, replicates=1, closure=True),
    "many_blocks": Setup(n=20, replicates=2, block_size=8),
}
FAST = {"ode-value", "error_if-grad", "equinox_mlp-grad"}


def cases():
    """The precisions take turns. Each call's second transformation runs on one block."""
    modes = itertools.cycle([pytest.mark.x32, pytest.mark.x64])
    for name, (_, _, transformations) in CALLS.items():
        for i, transformation in enumerate(transformations):
            label = f"{name}-{transformation.__name__}"
            marks = [next(modes), *([] if label in FAST else [pytest.mark.slow])]
            blocks = "one_block" if i == 1 else "many_blocks"
            yield pytest.param(name, transformation, blocks, id=f"{label}-{blocks}", marks=marks)


@pytest.mark.parametrize(("name", "transformation", "blocks"), list(cases()))
def test_library_call(name, transformation, blocks):
    f, parameters, _ = CALLS[name]
    # Rounding can change where an adaptive solver steps, and so its answer within its tolerance.
    slack = 10 if name in ("adaptive_ode", "least_squares") else 1
    oracle.assert_as_under_vmap(transformation, f, parameters(), SETUPS[blocks], slack=slack)


@pytest.mark.x32
@pytest.mark.parametrize("block_size", [None, 4])
def test_an_error_at_one_point_is_raised(block_size):
    def f(u):
        return eqx.error_if(u[0], u[0] > 15 / 16, "in the last stratum")

    with pytest.raises(Exception, match="in the last stratum"):
        jax.block_until_ready(
            jqmc.estimate(KEY, f, jqmc.sobol(1), 16, replicates=1, block_size=block_size)
        )


@pytest.mark.x32
def test_no_error_is_raised_by_a_point_beyond_the_last():
    known = jqmc.sample(jax.random.split(KEY, 1)[0], jqmc.iid(1), 11)[:, 0]

    def f(u):
        return eqx.error_if(u[0], (u[0] != known).all(), "not one of the points")

    result = jqmc.estimate(KEY, f, jqmc.iid(1), 11, replicates=1, block_size=4)
    assert float(result.value) == pytest.approx(float(known.mean()), rel=1e-5)
