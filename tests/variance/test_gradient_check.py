import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqmc
from jqmc.variance import check_gradient

KEY = jax.random.key(0)


def asian(u, market, digital):
    prices = jqmc.paths.gbm(jqmc.dist.normal(u), np.arange(1, 13) / 12, method="pca", **market)
    gain = prices.mean() - 100
    return jnp.exp(-market["drift"]) * jnp.where(digital, gain > 0, jnp.maximum(gain, 0))


@pytest.mark.x64
def test_it_flags_the_digital_and_passes_the_asian_call():
    market = {"s0": 100, "drift": 0.05, "volatility": 0.5}
    call, digital = (
        check_gradient(KEY, asian, jqmc.sobol(12), 1024, params=market, args=(flag,))
        for flag in (False, True)
    )
    assert call and "agrees with" in repr(call)
    assert not digital and not digital.agrees["s0"]
    assert "DIFFERS" in repr(digital) and "misses a jump" in repr(digital)
    assert digital.pathwise.value["s0"] == 0
    assert digital.missed.value["s0"] > 10 * digital.missed.stderr["s0"]


@pytest.mark.x32
@pytest.mark.slow
def test_curvature_kinks_and_rounding_raise_no_alarm_but_a_small_jump_does():
    def f(u, p):
        x, y = p["x"], p["y"]
        return {
            "fine": jnp.stack([jnp.exp(8 * x[0]), abs(x[1] - 0.004), 1e3 + y, abs(u[0] - y)]),
            "jump": y * u[0] + 0.05 * (u[0] < y),
        }

    def run(y):
        params = {"x": jnp.array([1.0, 0.0]), "y": y}
        return check_gradient(KEY, f, jqmc.sobol(1), 1024, params=params, step=0.01)

    checks = jax.jit(jax.vmap(run))(np.array([0.5, 2.0]))
    assert checks.agrees["fine"]["x"].shape == (2, 4, 2)
    assert all(np.all(leaf) for leaf in jax.tree.leaves(checks.agrees["fine"]))
    assert checks.agrees["jump"]["y"].tolist() == checks.passed.tolist() == [False, True]
    assert (
        abs(checks.missed.value["jump"]["y"][0] - 0.05) < 4 * checks.missed.stderr["jump"]["y"][0]
    )
    assert "passed=" in repr(checks)


@pytest.mark.x32
def test_a_step_out_of_the_domain_fails_and_says_so():
    check = check_gradient(KEY, lambda u, p: jnp.sqrt(1 - p) * u[0], jqmc.iid(1), 4, params=0.99)
    assert not check and "smaller step" in repr(check)


@pytest.mark.x32
@pytest.mark.parametrize(
    "bad", [{"step": 0.0}, {"step": np.ones(2)}, {"level": 1.0}, {"replicates": 1}]
)
def test_bad_input(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        check_gradient(KEY, lambda u, p: p * u[0], jqmc.iid(1), 4, params=1.0, **bad)
