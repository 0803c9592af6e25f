"""Control variates."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jqmc._arrays import as_summable
from jqmc._checks import check_callable
from jqmc._compile import jit_with_functions
from jqmc._engine import over_mesh
from jqmc.estimators._misuse import call_integrand
from jqmc.estimators._run import Run, make_run, per_output
from jqmc.pointsets._base import PointSet
from jqmc.randomize._default import Randomization

Control = Callable[..., Any] | Sequence[Callable[..., Any]]

# A control whose replicates differ by fewer roundings than this is integrated exactly.
_ROUNDINGS = 4


def control_variates(
    f: Callable[..., Any], control: Control, mean: Any, *, coefficient: Any = 1.0
) -> Callable[..., Any]:
    """The integrand f - coefficient · (control - mean), which has the same mean as `f`.

    Args:
        f: The integrand `f(u, *args)`.
        control: A function of the same arguments, or a list of them. It returns one number, or
            an array or pytree whose k entries are k controls.
        mean: The exact mean of the control, with its structure and shapes; or a function
            `mean(*args)` for it. A mean that depends on `args` must be given as a function, or
            gradients will be wrong.
        coefficient: A number, a vector of length k, or the result of `control_coefficients`:
            for each leaf of the output an array with its shape, and a last axis of k if there
            are several controls. Where `control` returns the structure and shapes of `f`, a
            coefficient without that last axis pairs each entry with its own control.

    Examples:
        >>> import jax, jax.numpy as jnp, jqmc
        >>> f = jqmc.variance.control_variates(lambda u: jnp.exp(u[0]), lambda u: u[0], 0.5,
        ...                                    coefficient=1.7)
        >>> round(float(jqmc.estimate(jax.random.key(0), f, jqmc.iid(1), 1024).value), 2)
        1.72
    """
    check_callable("f", f, "f(u, *args)")
    return Partial(_controlled, f, _one_function(control), mean, coefficient)


def _one_function(control: Control) -> Callable[..., Any]:
    functions = list(control) if isinstance(control, Sequence) and control else [control]
    for each in functions:
        check_callable("control", each, "control(u, *args), or a list of them")
    return control if callable(control) else Partial(_call_each, functions)


def _call_each(functions: list[Callable[..., Any]], *args: Any) -> list[Any]:
    return [function(*args) for function in functions]


def _controlled(
    f: Callable[..., Any], control: Any, mean: Any, coefficient: Any, u: jax.Array, *args: Any
) -> Any:
    output, controls = as_summable((f(u, *args), control(u, *args)), u.dtype)
    deviations = _deviations(controls, mean(*args) if callable(mean) else mean)
    coefficients = per_output("coefficient", coefficient, output)
    alike = jax.tree.map(jnp.shape, output) == jax.tree.map(jnp.shape, deviations)
    if alike and jax.tree.all(
        jax.tree.map(lambda x, b: jnp.ndim(b) <= x.ndim, output, coefficients)
    ):
        return jax.tree.map(
            lambda x, b, d: x - _fitted(b, x.shape) * d, output, coefficients, deviations
        )
    joined = _joined(deviations)

    def corrected(x: jax.Array, b: Any) -> jax.Array:
        b = _fitted(b, x.shape + joined.shape)
        return x - jnp.tensordot(b, joined, joined.ndim, precision="highest")

    return jax.tree.map(corrected, output, coefficients)


def _deviations(controls: Any, mean: Any) -> Any:
    """The controls less their means. A wrong mean is a silent bias, so only a number broadcasts."""
    leaves, structure = jax.tree.flatten(controls)
    if type(controls) in (tuple, list) and (isinstance(mean, tuple | list) or jnp.ndim(mean)):
        mean = type(controls)(mean)
    means = jax.tree.leaves(per_output("mean", mean, controls))
    for leaf, centre in zip(leaves, means, strict=True):
        if jnp.shape(centre) not in ((), leaf.shape):
            raise ValueError(
                f"mean must have the control's shape {leaf.shape}, got shape {jnp.shape(centre)}."
            )
    return jax.tree.unflatten(
        structure, [leaf - centre for leaf, centre in zip(leaves, means, strict=True)]
    )


def _fitted(coefficient: Any, shape: tuple[int, ...]) -> jax.Array:
    try:
        return jnp.broadcast_to(coefficient, shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"coefficient must broadcast to {shape}, the output's shape and then the number of "
            f"controls; got shape {jnp.shape(coefficient)}."
        ) from None


def _joined(controls: Any) -> jax.Array:
    """All controls as one vector; a lone number stays a number."""
    leaves = jax.tree.leaves(controls)
    if isinstance(controls, jax.Array) and controls.ndim == 0:
        return controls
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


def control_coefficients(
    key: jax.Array,
    f: Callable[..., Any],
    control: Control,
    ps: PointSet,
    n: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    replicates: int = 64,
    randomize: Randomization | None = None,
    dtype: DTypeLike | None = None,
    **options: Any,
) -> Any:
    """Fit the `coefficient` of `control_variates` on a pilot run.

    It regresses the replicates' means of `f` on those of the controls, and so minimizes the
    variance of an estimate with this point set and this n. For RQMC that differs from Monte
    Carlo's Cov(f, control) / Var(control), which you get with `jqmc.iid`. Use another key for
    the estimate itself, and it stays unbiased. A control that the point set integrates exactly
    gets the coefficient 0. The other arguments are those of `estimate`.

    Returns:
        The structure of the output of `f`; each leaf has a further last axis of k unless
        `control` returns a single number. It has no derivative, and needs none.

    Examples:
        >>> import jax, jqmc
        >>> b = jqmc.variance.control_coefficients(
        ...     jax.random.key(0), lambda u: 3 * u[0] - u[1], lambda u: u, jqmc.iid(2), 16)
        >>> b.round(2).tolist()
        [3.0, -1.0]
    """
    run = make_run(key, f, ps, n, args, replicates, randomize, dtype, options)
    return _regress(run, _one_function(control))


@jit_with_functions
@over_mesh
def _regress(run: Run, control: Callable[..., Any]) -> Any:
    def both(u: jax.Array) -> Any:
        controls = _joined(as_summable(call_integrand(control, u, *run.args), u.dtype))
        return lax.stop_gradient((run.output(u), controls, jnp.abs(controls)))

    outputs, controls, sizes = lax.stop_gradient(run.means(both)[0])
    count, x = run.replicates, _centred(controls)
    if count < x.shape[1] + 4:
        raise ValueError(
            f"replicates must be at least {x.shape[1] + 4} to fit {x.shape[1]} coefficients, and "
            f"should be ten times their number; got {count}."
        )
    spread = jnp.abs(x).max(axis=0, keepdims=True)
    exact = spread <= _ROUNDINGS * jnp.finfo(x.dtype).eps * sizes.reshape(x.shape)[:1]
    scale = jnp.where(exact, 0, 1 / spread)
    solver = scale.T * jnp.linalg.pinv(x * scale)

    def coefficients(means: jax.Array) -> jax.Array:
        fitted = jnp.matmul(solver, _centred(means), precision="highest")
        return fitted.T.reshape(means.shape[1:] + controls.shape[1:])

    return jax.tree.map(coefficients, outputs)


def _centred(means: jax.Array) -> jax.Array:
    # Subtracting one replicate first is exact where they are close, and their mean is not.
    differences = (means - means[:1]).reshape(len(means), -1)
    return differences - differences.mean(axis=0, keepdims=True)
