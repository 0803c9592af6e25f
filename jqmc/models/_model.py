"""What all models share: named parameters, their domains, and the integrand's calling form."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc._checks import as_float, check_dtype, is_traced
from jqmc.dist._arguments import nan_unless
from jqmc.paths._checks import host_or_traced

Params = Mapping[str, ArrayLike] | None


class Domain(NamedTuple):
    """The values that a parameter may take. `holds` works on NumPy and JAX arrays alike."""

    words: str
    holds: Callable[[Any], Any]
    max_ndim: int = 0

    def up_to(self, ndim: int) -> "Domain":
        return self._replace(max_ndim=ndim)


REAL = Domain("finite", lambda x: abs(x) < np.inf)
POSITIVE = Domain("finite and positive", lambda x: (x > 0) & (x < np.inf))
NONNEGATIVE = Domain("finite and not negative", lambda x: (x >= 0) & (x < np.inf))
CORRELATION = Domain("from -1 to 1", lambda x: abs(x) <= 1)


class Parametric:
    """A pytree whose parameters are the fields named in `_DOMAINS`, and those of its parts."""

    _DOMAINS: ClassVar[dict[str, Domain]] = {}

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    @property
    def params(self) -> dict[str, Any]:
        """The continuous parameters, by name."""
        return {name: value for name, value, _ in self._entries()}

    def replace(self, **params: ArrayLike) -> Self:
        """A copy with new values, of the same shapes, for some of the parameters."""
        own = self.params
        if unknown := sorted(set(params) - set(own)):
            raise ValueError(f"There is no parameter {unknown[0]!r}. Choose from {sorted(own)}.")
        changed = self._with(params)._checked()
        for name, value in changed.params.items():
            if np.shape(value) != np.shape(own[name]):
                raise ValueError(
                    f"{name} must keep its shape {np.shape(own[name])}, got {np.shape(value)}. "
                    "Use jax.vmap for several values."
                )
        return changed

    def _parts(self) -> dict[str, "Parametric"]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Parametric)}

    def _entries(self) -> Iterator[tuple[str, Any, Domain]]:
        for part in self._parts().values():
            yield from part._entries()
        for name, domain in self._DOMAINS.items():
            if name not in self._unused():
                yield name, getattr(self, name), domain

    def _unused(self) -> Iterable[str]:
        """The optional parameters that were left out."""
        return ()

    def _with(self, values: Mapping[str, Any]) -> Self:
        used = set(self._DOMAINS).difference(self._unused())
        own = {name: value for name, value in values.items() if name in used}
        parts = {name: part._with(values) for name, part in self._parts().items()}
        return dataclasses.replace(self, **own, **parts)  # type: ignore[type-var]

    def _checked(self) -> Self:
        """Refuse known values outside their domains. Every factory ends with this."""
        values: dict[str, Any] = {}
        for name, value, domain in self._entries():
            if name in values:
                raise ValueError(f"Two parts of the model have a parameter named {name!r}.")
            values[name] = _check_value(name, value, domain)
        checked = self._with(values)
        checked._check_together()
        return checked

    def _check_together(self) -> None:
        """Refuse parameters that do not fit each other."""
        for part in self._parts().values():
            part._check_together()

    def _run(self, formula: Callable[[Self], Any], params: Params, dtype: Any) -> Any:
        """`formula` of a copy with `params` in `dtype`; NaN if one is outside its domain."""
        if params is not None and not isinstance(params, Mapping):
            raise TypeError(
                f"params must be a dict with names from {sorted(self.params)}, got {params!r}."
            )
        model = self.replace(**params) if params else self
        # Copies, because a derivative rule fails under jit on a NumPy array that vmap maps over.
        model = model._with({name: jnp.array(x, dtype) for name, x in model.params.items()})
        valid = [domain.holds(value).all() for _, value, domain in model._entries()]
        return jax.tree.map(
            lambda x: nan_unless(jnp.asarray(x, dtype), jnp.array(True), *valid), formula(model)
        )


class Model(Parametric):
    """An integrand that knows its dimension, its parameters and, where it can, its mean.

    A model is an immutable pytree. Pass it as `f` to any estimator: `model(u)` uses its own
    parameters, and `model(u, params)` overrides those named in the dict `params`, which is the
    form that `sensitivities` calls. A known parameter outside its domain raises `ValueError`;
    a traced one gives NaN. Results have the dtype of `u`.

    Attributes:
        dim: The number of uniforms in a point.

    Examples:
        >>> import jax, jqmc
        >>> model = jqmc.models.ishigami()
        >>> model.dim, model.params, model.reference
        (3, {'a': 7.0, 'b': 0.1}, 3.5)
        >>> _, gradient = jqmc.sensitivities(
        ...     jax.random.key(0), model, jqmc.sobol(model.dim), 1024, params={"a": 5.0})
        >>> round(float(gradient.value["a"]), 2)
        0.5
    """

    @property
    def dim(self) -> int:
        raise NotImplementedError

    def __call__(self, u: ArrayLike, params: Params = None) -> Any:
        """The integrand at one point `u` of shape (dim,)."""
        return self._at(type(self)._integrand, u, params)

    def exact(self, params: Params = None) -> Any:
        """The mean by formula or quadrature, differentiable in the parameters.

        Raises:
            NotImplementedError: If the model has no formula.
        """
        return self._run(jax.jit(type(self)._exact), params, check_dtype(None))

    @property
    def reference(self) -> Any:
        """The best known mean at the model's own parameters, for use outside `jit`.

        It is `exact()` as a float or a NumPy array; failing that, a tabulated value if the
        model is a standard test problem; failing that, None.
        """
        try:
            value = np.asarray(jax.jit(Model.exact)(self))
        except NotImplementedError:
            return next((value for model, value in self._tabulated() if _same(self, model)), None)
        return value if value.ndim else float(value)

    def _at(self, formula: Callable[[Any, jax.Array], Any], u: ArrayLike, params: Params) -> Any:
        point = as_float("u", u)
        if point.shape != (self.dim,):
            raise ValueError(
                f"u must have shape ({self.dim},), got {point.shape}. "
                "Use a point set of dimension model.dim."
            )
        return self._run(lambda model: formula(model, point), params, point.dtype)

    def _integrand(self, u: jax.Array) -> Any:
        raise NotImplementedError

    def _exact(self) -> Any:
        raise NotImplementedError("This model has no formula for its mean. Use jqmc.estimate.")

    def _tabulated(self) -> Iterable[tuple["Model", float]]:
        """Standard problems of this kind that have no formula, with their computed means."""
        return ()


def indicator(margin: jax.Array) -> jax.Array:
    """1 where `margin` is positive, else 0. A bare comparison would turn NaN into 0."""
    return jnp.where(jnp.isnan(margin), margin, (margin > 0).astype(margin.dtype))


def _check_value(name: str, value: Any, domain: Domain) -> Any:
    array = host_or_traced(name, value)
    if array.ndim > domain.max_ndim or array.size == 0:
        allowed = ("a scalar", "a scalar or a vector", "a scalar or a matrix")[domain.max_ndim]
        raise ValueError(f"{name} must be {allowed}, got shape {array.shape}.")
    if is_traced(array):
        return array
    if not domain.holds(array).all():
        raise ValueError(f"{name} must be {domain.words}, got {value}.")
    return array if array.ndim else float(array)


def _same(one: Model, other: Model) -> bool:
    (ours, structure), (theirs, other_structure) = jax.tree.flatten(one), jax.tree.flatten(other)
    return structure == other_structure and all(  # type: ignore[operator]
        np.array_equal(np.float32(a), np.float32(b)) for a, b in zip(ours, theirs, strict=True)
    )
