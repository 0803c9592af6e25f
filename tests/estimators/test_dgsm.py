import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc

KEY = jax.random.key(0)


@pytest.mark.x64
def test_closed_forms_for_bounded_and_normal_inputs_in_any_unit():
    def f(u):
        wave = jnp.cos(np.pi * u[0]) + u[1] * u[2]  # the cosine makes the first bound sharp
        normal = jnp.array([1, 2, 3]) @ jqmc.dist.normal(u)
        return jnp.stack([wave, 1e6 + wave, 1e-200 * wave, normal, 0.1])

    result = jqmc.dgsm(KEY, f, jqmc.sobol(3), 256, groups={"a": [0], "b": [1, 2]})
    nu, variance = np.array([np.pi**2 / 2, 2 / 3]), 1 / 2 + 7 / 144
    for estimate, entries, exact in [
        (result.nu, slice(2), nu),
        (result.variance, slice(2), variance),
        (result.bound, slice(3), nu / np.pi**2 / variance),
        (result.weighted_bound, 3, np.array([1, 13]) / 14),
    ]:
        value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
        assert np.all(abs(value[entries] - exact) < 4.5 * stderr[entries])
        assert np.all(stderr[entries] < 0.01)
        assert not np.any([value[4], stderr[4]])
    remarks = ["read the weighted bound" in table for table in repr(result).split("\n\n")]
    assert remarks == [False, False, False, True, False]


@pytest.mark.x32
@pytest.mark.slow
def test_the_gradient_of_nu_in_a_batch():
    def nu(a):  # 4 a² / 3
        return jqmc.dgsm(KEY, lambda u: a * u[0] ** 2, jqmc.sobol(1), 256).nu.value[0]

    slopes = jax.jit(jax.vmap(jax.grad(nu)))(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(slopes, [8 / 3, 8], rtol=1e-3)


@pytest.mark.x32
@pytest.mark.parametrize(
    "f",
    [
        lambda u: u[0] + (u[1] > 0.5),
        lambda u: {"a": u[0], "b": jnp.floor(3 * u[1])},
        lambda u: u[0] * jqmc.dist.poisson(u[1], 3.0),
        lambda u: u[0] > 0.5,
    ],
)
def test_a_function_that_may_jump_is_refused(f):
    with pytest.raises(ValueError, match="f may jump"):
        jqmc.dgsm(KEY, f, jqmc.sobol(2), 4)


@pytest.mark.x32
def test_the_user_may_vouch_for_pieces_that_meet_but_not_for_a_black_box():
    def run(f):
        return jax.eval_shape(lambda: jqmc.dgsm(KEY, f, jqmc.sobol(2), 4, continuous=True))

    assert run(lambda u: jnp.where(u[0] > u[1], u[0], u[1])).nu.value.shape == (2,)
    with pytest.raises(TypeError, match="Use sobol_indices"):
        run(jqmc.from_numpy(np.sum))
