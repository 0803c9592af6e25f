"""The engine's contract as a check: `estimate` against `jax.vmap` on the stored points."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jqmc

KEYS = 3  # the length of every batch that a transformation maps over


@dataclasses.dataclass(frozen=True)
class Setup:
    """How `estimate` is called. Nothing here but the points may change its result."""

    points: str = "iid"  # the name of a point set
    dim: int = 4
    n: int = 24
    replicates: int = 2
    block_size: int | None = None
    closure: bool = False  # f closes over its parameters, and does not get them in `args`
    jit: bool = True
    # A rule that is nonlinear in a parameter's cotangent could see the replicates' cotangents
    # apart or added up. The contract speaks of one replicate, so the loss can weigh only the last.
    one_replicate: bool = False


class Ours:
    """`means(source, p)` gives each replicate's mean. Here the source is a key."""

    def __init__(self, f, setup):
        self.f, self.setup = f, setup
        self.ps = getattr(jqmc, setup.points)(setup.dim)
        self.sources = jax.random.split(jax.random.key(7), KEYS)

    def means(self, key, p):
        setup = self.setup
        f, args = ((lambda u: self.f(u, p)), ()) if setup.closure else (self.f, (p,))
        options = {"replicates": setup.replicates, "block_size": setup.block_size}
        return jqmc.estimate(key, f, self.ps, setup.n, args=args, **options).replicates

    def loss(self, source, p):
        """A number that gives each entry of each replicate its own cotangent, and the means.

        Outputs under the name "unused" are left out, and so get no cotangent at all.
        """
        means, total = self.means(source, p), 0.0
        for k, (path, mean) in enumerate(jax.tree.leaves_with_path(means)):
            if "unused" not in jax.tree_util.keystr(path):
                used = mean[-1] if self.setup.one_replicate else mean
                used = used.real + 0.5 * used.imag if jnp.iscomplexobj(used) else used
                total += (ramp(used.shape, k) * (used + 0.25 * jnp.sin(used))).sum()
        return total, means


class Reference(Ours):
    """The right side of the contract. The source is the array of all points."""

    def __init__(self, f, setup):
        super().__init__(f, setup)
        keys = [jax.random.split(key, setup.replicates) for key in self.sources]
        self.sources = np.array([[jqmc.sample(k, self.ps, setup.n) for k in row] for row in keys])

    def means(self, points, p):
        def replicate(u):
            return jax.tree.map(lambda y: y.mean(0), jax.vmap(lambda u: self.f(u, p))(u))

        return jax.vmap(replicate)(points)


def ramp(shape, phase=0):
    """Fixed numbers between 0.5 and 1.5, all different."""
    return jnp.asarray(1 + 0.5 * np.cos(phase + 1 + np.arange(np.prod(shape))).reshape(shape))


def scaled(p, factor):
    return jax.tree.map(lambda leaf: leaf * factor, p)


def value(side, sources, p):
    return side.means(sources[0], p)


def grad(side, sources, p):
    return jax.grad(side.loss, 1, has_aux=True)(sources[0], p)


def jvp(side, sources, p):
    tangent = jax.tree.map(lambda x: ramp(jnp.shape(x), 2).astype(jnp.result_type(x)), p)
    return jax.jvp(lambda p: side.means(sources[0], p), (p,), (tangent,))


def hessian(side, sources, p):
    return jax.hessian(side.loss, 1, has_aux=True)(sources[0], p)


def vmap_over_keys(side, sources, p):
    return jax.vmap(side.means, (0, None))(sources, p)


def vmap_over_parameters(side, sources, p):
    batch = jax.vmap(scaled, (None, 0))(p, ramp((KEYS,)))
    return jax.vmap(side.means, (None, 0))(sources[0], batch)


def grad_of_vmap(side, sources, p):
    """As in training: each example has its own key and first leaf, and shares the other leaves."""

    def example(source, factor, p):
        (first, *rest), structure = jax.tree.flatten(p)
        return side.loss(source, structure.unflatten([first * factor if rest else first, *rest]))

    def total(p):
        losses, means = jax.vmap(example, (0, 0, None))(sources, ramp((KEYS,)), p)
        return (losses * ramp((KEYS,), 1)).sum(), means

    return jax.grad(total, has_aux=True)(p)


def vmap_of_grad(side, sources, p):
    batch = jax.vmap(scaled, (None, 0))(p, ramp((KEYS,)))
    return jax.vmap(jax.grad(side.loss, 1, has_aux=True))(sources, batch)


# Each returns the means too, so something is compared even where every derivative is NaN.
VALUES = [value, vmap_over_keys, vmap_over_parameters]
FORWARD = [jvp]
REVERSE = [grad, grad_of_vmap, vmap_of_grad]
TRANSFORMATIONS = [*VALUES, *FORWARD, *REVERSE, hessian]


def run(transformation, side, p, jit=True):
    def call(sources, p):
        return transformation(side, sources, p)

    return jax.block_until_ready((jax.jit(call) if jit else call)(side.sources, p))


def assert_as_under_vmap(transformation, f, p, setup, *, reference_may_raise=False, slack=1):
    """Check `transformation` of the means of `f(u, p)`, wherever `vmap` gives a finite number."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jqmc.BalanceWarning)
        reference = Reference(f, setup)
        try:
            expected = run(transformation, reference, p)
        except Exception:
            if not reference_may_raise:
                raise
            transformation, expected = value, run(value, reference, p)
        actual = run(transformation, Ours(f, setup), p, setup.jit)
    assert_matches(actual, expected, slack)


def assert_matches(actual, expected, slack=1):
    """Equal up to rounding at each finite entry of `expected`, of which there must be some."""
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    compared = 0
    leaves = zip(jax.tree.leaves(actual), jax.tree.leaves_with_path(expected), strict=True)
    for ours, (path, theirs) in leaves:
        where = f"at {jax.tree_util.keystr(path) or 'the result'}"
        assert ours.shape == theirs.shape, where
        rounding = {16: 2e-2, 32: 2e-4, 64: 1e-10}[jnp.finfo(theirs.dtype).bits] * slack
        wide = complex if jnp.iscomplexobj(theirs) or jnp.iscomplexobj(ours) else float
        ours, theirs = np.asarray(ours).astype(wide), np.asarray(theirs).astype(wide)
        finite = np.isfinite(theirs)
        scale = np.abs(theirs[finite]).max(initial=0.1)  # the terms of a sum may cancel
        np.testing.assert_allclose(
            ours[finite], theirs[finite], rtol=0, atol=rounding * scale, err_msg=where
        )
        compared += finite.sum()
    assert compared, "The reference has no finite entry."
