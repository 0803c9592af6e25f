"""Checks that a change of unit or of origin changes values and gradients only as it must."""

import jax
import jax.numpy as jnp
import numpy as np

DTYPE = jnp.zeros(()).dtype
EPS = float(np.finfo(DTYPE).eps)
FACTORS = np.array([1, 1e-15, 1e15, 3e-7, 7e4])


def _values_and_slopes(f, stacks):
    """For each entry of the stacks: f, the gradient of its plain sum, and one forward slope."""

    def one(params, direction):
        # Both modes come from one linearization, so that f is compiled once.
        value, push = jax.linearize(lambda p: f(**p), params)
        return value, jax.linear_transpose(push, params)(direction)[0], push(params)

    found = jax.jit(jax.vmap(one))(*jax.tree.map(lambda x: x.astype(DTYPE), stacks))
    return jax.tree.map(lambda x: np.asarray(x, float), found)


def _assert_all_like_first(name, rows, roundings):
    assert np.isfinite(rows).all(), name
    expected = np.broadcast_to(rows[0], rows.shape)
    atol = roundings * EPS * np.abs(rows[0]).max()
    np.testing.assert_allclose(rows, expected, rtol=0, atol=atol, err_msg=name)


def assert_scales(f, power, roundings=300, **params):
    """With each parameter (value, k) multiplied by c^k, f(**params) is multiplied by c^power.

    A power may be an array, to change the unit of some coordinates only.
    """

    def scaled(value, k):
        value = np.asarray(value, float)
        return np.stack([value * c ** np.asarray(k, float) for c in FACTORS])

    stacks = {name: scaled(*pair) for name, pair in params.items()}
    shape = jax.eval_shape(
        lambda p: f(**p), {k: x[0].astype(DTYPE) for k, x in stacks.items()}
    ).shape
    units, overall = scaled(np.ones(shape), power), scaled(1.0, np.max(power))
    # The gradient is that of a random sum of the outputs, in the unit of the one that changes.
    weights = np.random.default_rng(0).uniform(0.5, 1.5, shape)
    direction = weights * np.stack([c / unit for c, unit in zip(overall, units, strict=True)])
    value, gradient, slope = _values_and_slopes(f, (stacks, direction))
    _assert_all_like_first("value", value / units, roundings)
    _assert_all_like_first("forward slope", np.stack([slope / units, value / units], 1), roundings)
    for name, (given, k) in params.items():
        rows = (gradient[name] * scaled(np.ones(np.shape(given)), k)).T / overall
        _assert_all_like_first(f"gradient in {name}", rows.T, roundings)


def assert_shifts(f, moved, fixed=None, roundings=300):
    """Adding an offset to each of the parameters `moved` adds it to f, and keeps the gradient.

    The parameters must be multiples of 1/8, so that adding the offsets is exact.
    """
    offsets = np.array([0, 2**-6 / EPS, -(2**-9) / EPS, 1000])
    stacks = {name: np.add.outer(offsets, x) for name, x in moved.items()}
    stacks |= {name: np.add.outer(0 * offsets, x) for name, x in (fixed or {}).items()}
    shape = jax.eval_shape(
        lambda p: f(**p), {k: x[0].astype(DTYPE) for k, x in stacks.items()}
    ).shape
    value, gradient, _ = _values_and_slopes(f, (stacks, np.ones((len(offsets), *shape))))
    for offset, row in zip(offsets[1:], value[1:], strict=True):
        np.testing.assert_allclose(row - offset, value[0], rtol=0, atol=2 * EPS * abs(offset))
    for name, rows in gradient.items():
        _assert_all_like_first(f"gradient in {name}", rows, roundings)
