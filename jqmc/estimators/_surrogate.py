"""A cheap stand-in for f, fitted by least squares, whose Sobol' indices are known exactly.

    s(u) = constant + Σ mⱼ(uⱼ) + Σ qⱼₖ(uⱼ, uₖ) + λ₂ e₂(g) + λ₃ e₃(g) + λ₄ e₄(g)

The main effects m and the pairs q are sums of Legendre polynomials. eᵣ is the sum of the products
of r different gⱼ(uⱼ), the main effects of an earlier fit: inputs that interact mostly do so through
their main effects, and this reaches the higher orders with three numbers.

The functions here handle one scalar output of about unit size, and rely on rank promotion.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve

from jqmc.estimators._inputs import Inputs

MOST_TERMS = 256
_HIGHEST_DEGREE, _HIGHEST_IN_A_PAIR, _HIGHEST_ORDER = 16, 11, 4
_RUNS_FOR_A_TERM = 6
_REFITS = 3
# f(a) and f(b) hold what the fit misses in all inputs, a change only what it misses in one.
_WEIGHT_OF_A_VALUE = 0.5


class Surrogate(NamedTuple):
    constant: jax.Array
    main: jax.Array  # (dim, degree)
    pairs: jax.Array  # (dim, pair degree, dim, pair degree); each pair once
    factors: jax.Array  # the gⱼ, like `main`
    weights: jax.Array  # λ₂, λ₃, λ₄


@dataclasses.dataclass(frozen=True)
class Basis:
    """The polynomials of a surrogate."""

    inputs: Inputs
    degree: int
    pair_degree: int  # the two degrees in a pair add up to at most one more; 0 for no pairs

    @classmethod
    def for_runs(cls, inputs: Inputs, runs: int) -> "Basis | None":
        """The largest basis that so many values can determine, if any."""
        dim, terms = inputs.dim, min(MOST_TERMS, runs // _RUNS_FOR_A_TERM)
        if terms <= dim:
            return None
        degree = min(max(2 * terms // (3 * dim), 1), _HIGHEST_DEGREE)
        left = terms - 1 - dim * degree
        tried = range(min(degree, _HIGHEST_IN_A_PAIR) + 1 if dim > 1 else 1)
        return cls(
            inputs, degree, max(t for t in tried if dim * (dim - 1) * t * (t + 1) <= 4 * left)
        )

    @property
    def pair_terms(self) -> tuple[np.ndarray, ...]:
        """The places in `Surrogate.pairs` that are fitted."""
        j, p, k, q = np.indices((self.inputs.dim, self.pair_degree) * 2)
        return np.nonzero((j < k) & (p + q < self.pair_degree))

    def polynomials(self, u: jax.Array) -> jax.Array:
        """The orthonormal polynomials from degree 1 on at a point's halves: (2, dim, degree)."""
        x = 2 * u.reshape(2, -1) - 1
        found = [jnp.ones_like(x), x]
        for k in range(1, self.degree):
            found.append((2 * k + 1) / (k + 1) * x * found[-1] - k / (k + 1) * found[-2])
        return jnp.stack([p * (2 * k + 1) ** 0.5 for k, p in enumerate(found)][1:], axis=-1)

    def observed(self, values: jax.Array) -> jax.Array:
        """What is fitted, from the runs' values along a last axis."""
        both = _WEIGHT_OF_A_VALUE * values[..., :2], self.inputs.changes(values)
        return jnp.concatenate(both, axis=-1)

    def regressors(self, polynomials: jax.Array) -> jax.Array:
        """What each linear coefficient adds to `observed` at one point: (runs, terms)."""
        each, (j, p, k, q) = self.inputs.mixed(*polynomials), self.pair_terms
        columns = [jnp.ones_like(each[:, 0, :1]), each.reshape(len(each), -1)]
        return self.observed(jnp.hstack([*columns, each[:, j, p] * each[:, k, q]]).T).T

    def products(self, factors: jax.Array, polynomials: jax.Array) -> jax.Array:
        """e₂, e₃ and e₄ at the runs of one point: (3, runs)."""
        return _symmetric_sums(self.inputs.mixed(*(factors * polynomials).sum(axis=-1)))[1:]

    def values(self, s: Surrogate, u: jax.Array) -> jax.Array:
        """The surrogate at the runs of one point."""
        polynomials = self.polynomials(u)
        main = self.inputs.mixed(*(s.main * polynomials).sum(axis=-1)).sum(axis=-1)
        found = main + s.weights @ self.products(s.factors, polynomials)
        if self.pair_degree:
            low = self.inputs.mixed(*polynomials[..., : self.pair_degree]).reshape(len(main), -1)
            found += ((low @ s.pairs.reshape(low.shape[1], -1)) * low).sum(axis=-1)
        return s.constant + found

    def fit(
        self, polynomials: jax.Array, regressors: jax.Array, gram: jax.Array, values: jax.Array
    ) -> Surrogate:
        """Fit the values (points, runs). The other arrays are those of the same points."""
        x, y = regressors.reshape(values.size, -1), self.observed(values).ravel()
        dim, size = self.inputs.dim, self.inputs.dim * self.degree
        ridge = 0.1 + 1e-6 * jnp.diag(gram)
        factor = cho_factor(gram + jnp.diag(ridge))
        linear = cho_solve(factor, y @ x)
        residual = y - x @ linear

        def refit(state: Any, _: None) -> tuple[Any, None]:
            factors = state[0][1 : 1 + size].reshape(dim, -1)
            products = jax.vmap(self.products, (None, 0), 1)(factors, polynomials)
            e = self.observed(products).reshape(len(products), -1)
            overlap, square = e @ x, e @ e.T
            explained = cho_solve(factor, overlap.T)
            # The ridge bounds the weight of a product that vanishes, or that the pairs span.
            square += jnp.diag(1e-3 * jnp.diag(square) + 1e-4) - overlap @ explained
            weights = jnp.linalg.solve(square, e @ residual)
            return (linear - explained @ weights, factors, weights), None

        start = linear, linear[1 : 1 + size].reshape(dim, -1), 0 * y[: _HIGHEST_ORDER - 1]
        (found, factors, weights), _ = lax.scan(refit, start, length=_REFITS)
        pairs = jnp.zeros((dim, self.pair_degree) * 2, y.dtype)
        pairs = pairs.at[self.pair_terms].set(found[1 + size :])
        main = found[1 : 1 + size].reshape(dim, -1)
        return self._subdued(Surrogate(found[0], main, pairs, factors, weights), values)

    def _subdued(self, s: Surrogate, values: jax.Array) -> Surrogate:
        """Shrink the fit's noise in inputs that hardly change f, whose indices it would swamp."""
        seen = (self.inputs.changes(values)[:, : self.inputs.count] ** 2).mean(axis=0)
        most = jnp.where(self.inputs.members, seen[:, None], 1e6).min(axis=0)
        pairs = (s.pairs**2).sum(axis=(1, 3))
        fitted = (s.main**2).sum(axis=1) + (pairs + pairs.T).sum(axis=1) + 1e-16
        keep = jnp.minimum(most / fitted, 1)[:, None]
        pairs = s.pairs * keep[:, :, None, None] * keep
        return s._replace(main=s.main * keep, pairs=pairs, factors=s.factors * keep)

    def variances(self, s: Surrogate) -> tuple[jax.Array, jax.Array]:
        """The variance of `s`, and its first-order, total and second-order parts in one array.

        Each is summed from its own terms. As a difference, a small one would be lost in rounding.
        """
        low = s.factors[:, : self.pair_degree]
        pairs = (s.pairs * (s.pairs + 2 * s.weights[0] * low[:, :, None, None] * low)).sum((1, 3))
        pairs, main, factors = pairs + pairs.T, (s.main**2).sum(1), (s.factors**2).sum(1)

        def within(a: jax.Array) -> jax.Array:
            products = s.weights**2 @ _symmetric_sums(a * factors)[1:]
            return a @ main + ((a @ pairs) * a).sum(axis=-1) / 2 + products

        def between(a: jax.Array, b: jax.Array) -> jax.Array:
            x, y = _symmetric_sums(a * factors), _symmetric_sums(b * factors)
            orders = [(p, q) for p in range(_HIGHEST_ORDER) for q in range(_HIGHEST_ORDER - 1 - p)]
            products = sum(s.weights[p + q] ** 2 * x[p] * y[q] for p, q in orders)
            return ((a @ pairs) * b).sum(axis=-1) + products

        members, (j, k) = jnp.asarray(self.inputs.members, main.dtype), self.inputs.pairs
        first = within(members)
        parts = [first, first + between(members, 1 - members), between(members[j], members[k])]
        return within(jnp.ones_like(main)), jnp.concatenate(parts)


def _symmetric_sums(x: jax.Array) -> jax.Array:
    """For r from 1 to 4, the sum of the products of r different entries of the last axis."""
    before = np.triu(np.ones((x.shape[-1],) * 2, x.dtype), 1)
    ending_at = [x]
    for _ in range(1, _HIGHEST_ORDER):
        ending_at.append(x * (ending_at[-1] @ before))
    return jnp.stack([each.sum(axis=-1) for each in ending_at])
