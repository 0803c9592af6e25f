"""Seeded random programs that pass keys around and return plain uniforms.

They reuse keys freely. Which of their outputs are equal is then the whole of their joint law.
"""

import functools
import itertools
import random as host

import jax
import jax.numpy as jnp
from jax import lax, random

TURNS = 3


def quick_jit(function):
    """These tests spend their time compiling Threefry, which needs no optimizing."""
    return jax.jit(function, compiler_options=_quick_options())


@functools.cache
def _quick_options():
    plain = {"xla_backend_optimization_level": 0}
    older_emitters = plain | {"xla_cpu_use_fusion_emitters": False}  # twice as quick again
    try:
        jax.jit(jnp.negative, compiler_options=older_emitters)(1.0)
    except jax.errors.JaxRuntimeError:  # this XLA no longer has them
        return plain
    return older_emitters


def make_program(seed):
    """`simulate(key, data)`, where `data` holds three integers below 3."""
    shape = host.Random(seed)
    legacy, daring = shape.random() < 0.3, shape.choice([0.0, 0.1, 0.3])

    def simulate(key, data):
        return _block(seed, [random.key_data(key) if legacy else key], [], data, daring, 0)[1]

    return simulate


def _block(seed, keys, counters, data, daring, depth):
    """A last key and some uniforms. The seed fixes the steps, however often they are traced."""
    rng, keys, drawn = host.Random(seed), list(keys), []

    def key():
        return rng.choice(keys[-3:] if rng.random() < 0.6 else keys)

    def index():
        if rng.random() < daring:
            return data[rng.randrange(3)]
        return rng.choice([0, 1, 2, *counters, *counters])

    def inner():
        own, outer = rng.getrandbits(32), list(keys)
        return lambda more, counted=(): _block(
            own, [*outer[-2:], *more], [*counters, *counted], data, daring, depth + 1
        )

    for _ in range(rng.randint(3, 7) if depth == 0 else rng.randint(1, 3)):
        if depth < 2 and rng.random() < 0.35:
            last, numbers = rng.choice(_NESTINGS)(inner(), inner(), key(), key(), index(), rng)
            keys.append(last)
            drawn.append(numbers.ravel())
        else:
            keys.append(rng.choice(_DERIVATIONS)(key(), key(), index()))
        if rng.random() < 0.7:
            drawn.append(_draw(key(), rng.choice([(), (2,), (2, 2)])))
    drawn.append(_draw(keys[-1], ()))
    return key(), jnp.concatenate(drawn)


def _draw(key, shape):
    return random.uniform(key, shape, jnp.float32).ravel()


def _rewrapped(key, *_):
    is_typed = key.ndim == 0
    return random.wrap_key_data(random.key_data(key)) if is_typed else jnp.stack([key[0], key[1]])


_DERIVATIONS = [
    lambda a, b, i: random.split(a, 3)[i],
    lambda a, b, i: random.fold_in(a, i),
    lambda a, b, i: next(itertools.islice(random.split(a), 1, None)),
    lambda a, b, i: random.split(a, (2, 3))[1, i],
    lambda a, b, i: random.split(a, 4)[::-1][1:][i],
    lambda a, b, i: jnp.stack([a, b, a])[i],
    lambda a, b, i: random.split(a, 3).at[i].set(b)[1],
    lambda a, b, i: random.split(a, 3)[jnp.array([2, 0, 1])][i],
    lambda a, b, i: jnp.where(i > 0, a, b),
    lambda a, b, i: jax.jit(random.clone)(a),
    _rewrapped,
]


def _scan(body, _, a, b, i, rng):
    def turn(key, row):
        return body([row[0], key], [row[1]])

    rows = random.split(b, TURNS), jnp.arange(TURNS)
    return lax.scan(turn, a, rows, reverse=rng.random() < 0.3)


def _stacked_keys(body, _, a, b, i, rng):
    def turn(key, _):
        key, numbers = body([key])
        return key, (key, numbers)

    keys, numbers = lax.scan(turn, a, length=TURNS)[1]
    return keys[i], numbers


def _while(body, _, a, b, i, rng):
    def turn(state):
        count, key, rows = state
        key, numbers = body([key], [count])
        return count + 1, key, rows.at[count].set(numbers)

    rows = jnp.zeros((TURNS, *jax.eval_shape(lambda: body([a], [0])[1]).shape), jnp.float32)
    return lax.while_loop(lambda state: state[0] <= i, turn, (0, a, rows))[1:]


def _cond(first, second, a, b, i, rng):
    def branch(body, key):
        key, numbers = body([key])
        return key, jnp.resize(numbers, 5)

    return lax.cond(i > 0, lambda: branch(first, a), lambda: branch(second, b))


def _vmap(body, _, a, b, i, rng):
    keys, numbers = jax.vmap(lambda key, j: body([key], [j]))(random.split(a, 3), jnp.arange(3))
    return keys[i], numbers


def _with_rule(body, _, a, b, i, rng):
    def draw(key, scale):
        return scale * _draw(random.fold_in(key, 1), (2,))

    if rng.random() < 0.5:
        function = jax.custom_jvp(draw)
        function.defjvp(lambda p, t: (function(*p), draw(p[0], t[1])))
    else:
        function = jax.custom_vjp(draw)
        function.defvjp(lambda k, x: (draw(k, x), k), lambda k, g: (None, g @ draw(k, 1.0)))
    return b, function(a, jnp.float32(1))


def _checkpoint(body, _, a, b, i, rng):
    return jax.checkpoint(lambda key: body([key]))(a)


_NESTINGS = [_scan, _stacked_keys, _while, _cond, _vmap, _with_rule, _checkpoint]
