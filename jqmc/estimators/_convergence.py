"""How fast an estimator's variance falls with the number of points."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jqmc._checks import check_int, check_key, is_traced
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc._keys import split_key
from jqmc._pytree import pytree, static
from jqmc.estimators._estimate import estimate_run
from jqmc.estimators._result import Estimate
from jqmc.estimators._run import Run, make_run, per_output
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

# About this many evaluations go to the variance of the integrand itself.
_VARIANCE_EVALUATIONS = 2**18


@pytree
class Convergence:
    """The result of `convergence`, which lists its attributes. A pytree."""

    value: Any
    variance: Any
    vrf: Any
    rate: Any
    rate_stderr: Any
    mc_variance: Any
    n: tuple[int, ...] = static()

    def __repr__(self) -> str:
        rate = self.rate
        if not isinstance(rate, jax.Array) or is_traced(rate) or rate.ndim:
            return f"Convergence(n={self.n}, rate={rate!r}, vrf={self.vrf!r})"
        rows = zip(self.n, self.variance.tolist(), self.vrf.tolist(), strict=True)
        return "\n".join(
            [
                f"{'n':>10} {'variance':>10} {'VRF':>10}",
                *(f"{n:>10} {variance:>10.3g} {vrf:>10.4g}" for n, variance, vrf in rows),
                f"rate {float(rate):.2f} ± {float(self.rate_stderr):.2f}",
            ]
        )


def convergence(
    key: jax.Array,
    f: Callable[..., Any],
    ps: PointSet | Callable[[int], PointSet],
    n: Sequence[int],
    *,
    args: tuple[Any, ...] = (),
    replicates: int = 64,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    mc_variance: Any = None,
    **options: Any,
) -> Convergence:
    """Measure the variance of one replicate at several n, and fit variance ∝ n^rate.

    Each n gets independent replicates, and is compiled apart. The arguments not listed here,
    and the `options` (`block_size`, `mesh`, `progress`), are those of `estimate`.

    Args:
        ps: A point set, or for sets of one size a function from n to a point set.
        n: The numbers of points, increasing.
        mc_variance: The variance of one Monte Carlo sample, against which the VRF is taken. By
            default that of `f` is estimated; to credit a variance reduction inside `f`, pass
            the `mc_variance` of a study of the plain integrand.

    Returns:
        A pytree that prints as a table. It holds `n`; along a leading axis for n, the `value`,
        the `variance` of one replicate and the variance reduction factor `vrf`, which is
        mc_variance / (n * variance); the least-squares `rate` (-1 for Monte Carlo; NaN for one
        n) with `rate_stderr`, its sampling error; and `mc_variance`. All but `n` have the
        structure of the output of `f`.

    Examples:
        >>> import jax, jqmc
        >>> study = jqmc.convergence(jax.random.key(0), lambda u: u[0] * u[1], jqmc.sobol(2),
        ...                          [16, 1024])
        >>> bool(study.rate < -2), bool(study.vrf[-1] > 1000)
        (True, True)
    """
    if np.ndim(n) != 1 or len(n) == 0:
        raise TypeError(f"n must be a sequence of sizes, such as [256, 1024, 4096]; got {n!r}.")
    sizes = tuple(check_int("n", size) for size in n)
    if list(sizes) != sorted(set(sizes)):
        raise ValueError(f"n must increase, got {list(sizes)}.")
    replicates = check_int("replicates", replicates, low=2)
    *keys, last_key = split_key(check_key(key), len(sizes) + 1)
    runs = [
        make_run(
            own,
            f,
            ps(size) if callable(ps) else ps,
            size,
            args,
            replicates,
            randomize,
            dtype,
            options,
        )
        for own, size in zip(keys, sizes, strict=True)
    ]
    estimates = [estimate_run(run) for run in runs]
    deviation = None
    if mc_variance is None:
        few = min(replicates, -(-_VARIANCE_EVALUATIONS // sizes[-1]))
        last = dataclasses.replace(runs[-1], key=last_key, replicates=few)
        deviation = _deviation(last, estimates[-1].value, estimates[-1].stderr)
    return _fit(estimates, mc_variance, deviation)


@jit_with_functions
@over_mesh
def _deviation(run: Run, mean: Any, error: Any) -> Any:
    """The integrand's standard deviation. In units of `error`, its squares are in range."""
    units = jax.tree.map(lambda x: jnp.where(x > 0, lax.stop_gradient(x), 1), error)

    def square(x: jax.Array, centre: jax.Array, unit: jax.Array) -> jax.Array:
        return jnp.abs((x - centre) / unit) ** 2

    squares = run.estimate(lambda u: jax.tree.map(square, run.output(u), mean, units)).value
    return jax.tree.map(
        lambda x, unit: jnp.where(x == 0, 0, unit * jnp.sqrt(jnp.where(x == 0, 1, x))),
        squares,
        units,
    )


@jax.jit
def _fit(estimates: list[Estimate], mc_variance: Any, deviation: Any) -> Convergence:
    sizes = tuple(each.n for each in estimates)
    value, stderr, replicates = jax.tree.map(
        lambda *leaves: jnp.stack(leaves),
        *((each.value, each.stderr, each.replicates) for each in estimates),
    )
    count = jax.tree.leaves(replicates)[0].shape[1]
    variance = jax.tree.map(lambda error: (error * count**0.5) ** 2, stderr)
    if deviation is None:
        deviation = jax.tree.map(jnp.sqrt, per_output("mc_variance", mc_variance, value))
    else:
        mc_variance = jax.tree.map(jnp.square, deviation)

    def vrf(reference: Any, errors: jax.Array) -> jax.Array:
        # A ratio of deviations, since the variances themselves may be out of range.
        n = jnp.asarray(np.array(sizes, float) * count, errors.dtype)
        return jax.vmap(lambda n, error: (reference / error) ** 2 / n)(n, errors)

    centred = np.log(np.array(sizes, float))
    centred -= centred.mean()
    weights = centred / (centred @ centred) if len(sizes) > 1 else np.full(1, np.nan)

    def combine(weights: np.ndarray, x: jax.Array) -> jax.Array:
        return jnp.tensordot(weights.astype(x.dtype), x, 1, precision="highest")

    def rate_stderr(means: jax.Array) -> jax.Array:
        # The variance of a log variance follows from the replicates' own kurtosis.
        deviations = jnp.abs(means - means.mean(axis=1, keepdims=True))
        squares = (deviations / deviations.max(axis=1, keepdims=True)) ** 2
        noise = squares.var(axis=1, ddof=1) / squares.mean(axis=1) ** 2 / means.shape[1]
        return jnp.sqrt(combine(weights**2, noise))

    return Convergence(
        value,
        variance,
        jax.tree.map(vrf, deviation, stderr),
        jax.tree.map(lambda error: 2 * combine(weights, jnp.log(error)), stderr),
        jax.tree.map(rate_stderr, replicates),
        mc_variance,
        sizes,
    )
