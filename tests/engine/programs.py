"""A seeded generator of random integrands, as Python source that a failure can print.

A program passes a vector `x` of four numbers through a few steps. Every step keeps `x` of order 1
and its entries apart, so that rounding decides no branch: the only ties are the exact ones of
`tied`. To see a program, run `python -m tests.engine.programs SEED`.
"""

import dataclasses
import functools
import itertools
import math
import random
import sys

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.engine.oracle import Setup

# What programs can call, besides the libraries.


def tied(u, w):
    """Zeros and ones, so with exact ties, each with a derivative of its own."""
    return jnp.round(u) + (w - lax.stop_gradient(w)) * jnp.arange(1.0, 5.0)


def signed(x, u):
    """`x` with random signs, and clear of 0, where the slope of a root magnifies rounding."""
    return jnp.where(u > 0.4, 1, -1) * (0.5 + jnp.tanh(x) ** 2)


def definite(x):
    return jnp.diag(jnp.arange(2.0, 10.0, 2.0)) + 0.3 * jnp.outer(jnp.tanh(x), jnp.tanh(x))


@jax.custom_jvp
def staircase(x):
    """Its rule is no derivative of its body, and so shows at every order if it is lost."""
    return x + jnp.round(x) / 8


staircase.defjvps(lambda t, y, x: t * (1 + jnp.sin(staircase(x)) / 2))


@jax.custom_vjp
def reversed_sine(x, a):
    return jnp.sin(a * x)


reversed_sine.defvjp(
    lambda x, a: (jnp.sin(a * x), (x, a)),
    lambda saved, g: (-g * jnp.cos(saved[0]), (g * saved[0]).sum() * saved[1]),
)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def squash_cotangent(x, limit):
    return x


squash_cotangent.defvjp(
    lambda x, limit: (x, None), lambda limit, _, g: (limit * jnp.tanh(g / limit),)
)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def clip_cotangent_norm(x, limit):
    return x


clip_cotangent_norm.defvjp(
    lambda x, limit: (x, None),
    lambda limit, _, g: (g * limit / jnp.sqrt(limit**2 + (g**2).sum()),),
)


@jax.custom_batching.custom_vmap
def other_when_batched(x):
    return jnp.sin(x)


other_when_batched.def_vmap(lambda size, batched, x: (jnp.cos(x), batched[0]))


def on_host(x, method="expand_dims"):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(lambda x: np.sin(np.asarray(x)), like, x, vmap_method=method)


@jax.custom_jvp
def host_sine(x):
    return on_host(x)


host_sine.defjvps(lambda t, y, x: t * host_sine(x + math.pi / 2))


def ignore(*values):
    pass


def through_a_reference(x, a):
    reference = jax.new_ref(x)
    reference[1] += a * x[0]
    return reference[...]


LIBRARIES = {"jax": jax, "jnp": jnp, "lax": lax, "eqx": eqx, "eqxi": eqxi}

# The steps. In each, {a} stands for one number of the parameters, {w} for four, {n} for the number
# of points, and {g} and {h} for functions of x that are made of further steps.

STEPS = {
    "elementwise": [
        "jnp.sin({a} * x) + u",
        "jnp.tanh(x * {w}) + 0.5 * x[::-1]",
        "jnp.exp(-(x**2)) * {a} + jnp.log1p(u * {w})",
        "(1 + x**2) ** (-{a}) + u ** {w}",
        "jnp.arctan2(x, {w}) + jax.scipy.special.erf(x) / (1 + {a})",
        "jnp.where(u > 0.5, x * {a}, jnp.cos(x))",
        "jnp.clip(x, 0.3 * {a}, 1.1) + jnp.abs(u - 0.5 * {w})",
        "x * jnp.sqrt({a}) + jnp.log({w}) * jnp.floor(3 * u) / 2",
        "x + 0.2 * jax.scipy.special.ndtri(u) * {a}",
    ],
    "reduction": [
        "x - (x * {w}).mean() + jnp.tanh(x).prod()",
        "jnp.outer(jnp.sin(x), u * {w}).sum(0) / 2 + jnp.outer(u, x).max(1) - x.min()",
        "x / (1 + x.var()) + (u > 0.5 * {a}).sum() / 4 + (u > 0.9).any()",
    ],
    "ties": [
        "x + tied(u, {w}).max() * u",
        "x - (tied(u, {w}) * u[0]).min()",
        "x + tied(u, {w}).prod() * u",
        "x + jnp.maximum(tied(u, {w}), 1) * u + jnp.abs(tied(u, {w})) / 2",
        "x + lax.cummax(tied(u, {w})) * u",
        "x + jnp.sort(tied(u, {w})) * u",
    ],
    "cumulative": [
        "jnp.cumsum(x * {w}) / 2",
        "jnp.cumprod(1 + jnp.sin(x) * {a} / 3) - lax.cumsum(u, reverse=True) / 3",
        "lax.cumlogsumexp(x * {a}) / 2 + lax.cummin(x) * u",
    ],
    "sort": [
        "jnp.sort(x * {w} + u)",
        "x[jnp.argsort(u)] + lax.top_k(x * {a} + u, 2)[0].mean() / 2",
    ],
    "index": [
        "x + {w}[jnp.argmax(u)] * x[(4 * u).astype(int)] / 2",
        "x.at[(4 * u).astype(int)].add(u * {a} / 2)",
        "x.at[jnp.argmin(u)].set({a} * u[0]) + jnp.roll(x, 1) / 2",
        "lax.dynamic_update_slice(x, {w}[:2] * u[:2], ((3 * u[2]).astype(int),))",
        "x + jnp.interp(u, jnp.linspace(0, 1, 4), {w}) + jnp.pad(x[1:3], 1) / 2",
    ],
    "linear algebra": [
        "definite({w}) @ x / 6 + x @ u / 4",
        "jnp.linalg.cholesky(definite({w})) @ x / 2",
        "3 * jnp.linalg.solve(definite(x), u * {w})",
        "x + jnp.linalg.eigvalsh(definite(x * {a})) / 8 - jnp.linalg.slogdet(definite(x))[1] / 6",
        "jnp.convolve(x, {w}[:3], 'same') / 2",
    ],
    "complex": [
        "(jnp.exp(1j * x * {a}) * (u + 1j * {w})).imag",
        "jnp.fft.ifft(jnp.fft.fft(x) * jnp.exp(1j * {w})).real",
    ],
    "random": [
        "x + {a} * jax.random.uniform(jax.random.key((99 * u[0]).astype('int32')), (4,))",
    ],
    "control flow": [
        "lax.scan(lambda x, t: ({g}(x) * t, None), x, {w}[:2])[0]",
        "lax.scan(lambda c, t: (jnp.sin(c * {a} + t),) * 2, u[0], x, reverse=True)[1] + u",
        "lax.cond(u[0] > 0.5, {g}, {h}, x)",
        "lax.cond({a} > 0.7, {g}, {h}, x)",
        "lax.switch((3 * u[1]).astype(int), [{g}, jnp.sin, {h}], x)",
        "lax.fori_loop(0, 2, lambda i, x: {g}(x) / (1 + i), x)",
    ],
    "nesting": [
        "jax.jit({g})(x)",
        "jax.checkpoint({g})(x)",
        "jax.vmap({g})(jnp.stack([x, u])).mean(0)",
        "x + jax.grad(lambda x: jnp.sin(x * {w}).prod())(x)",
    ],
    "custom_jvp": [
        "staircase(x * {a})",
        "x * staircase({w}) / 2",
        "jax.nn.softplus(tied(u, {w}) * x) + jax.nn.softmax(x) + u",
        "jax.nn.relu(x - {a}) + u",
    ],
    "while": [
        "lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 0.4, {g}(s[1])), (u[0], x))[1]",
        "lax.fori_loop(0, (3 * u[2]).astype(int), lambda i, x: jnp.sin(x * {a}) + u, x)",
    ],
    "custom_vjp": [
        "reversed_sine(x, {a}) + u",
        "squash_cotangent(x * {a}, 0.3 / {n})",
        "clip_cotangent_norm(x * {w}, 0.3 / {n})",
    ],
    "custom_vjp of parameters": [
        "x * squash_cotangent({a}, 0.1)",
        "jnp.sin(x + clip_cotangent_norm({w}, 0.1)) + u",
    ],
    "custom_vmap": ["other_when_batched(x * {a}) + u"],
    "custom_vmap of the point": ["x + other_when_batched(u) * {a}"],
    "NaN in forward mode": [
        "jnp.sqrt(jax.nn.relu(signed(x * {a}, u))) + u",
        "jnp.sqrt(jnp.where(u > 0.5, {a} + x**2, 0)) + u",
    ],
    "NaN in reverse mode": [
        "jnp.where(u > 0.4, jnp.sqrt(signed(x * {a}, u)), 0) + u",
        "jnp.where(u > 0.4, signed(x, u) ** (0.5 * {a}), u)",
    ],
    "callback": [
        "host_sine(x * {a}) + u",
        "x + {a} * on_host(u, 'sequential')",
    ],
    "effect": [
        "(jax.debug.callback(ignore, x[0]), x * {a})[1]",
        "(jax.debug.callback(ignore, {a}), jnp.sin(x) + u)[1]",
        "through_a_reference(x, {a})",
    ],
    "foreign": [
        "eqx.error_if(x * {a}, u[0] > 2, 'never raised')",
        "x + eqxi.nondifferentiable(u) * {a}",
    ],
}
ALL_STEPS = [(kind, step) for kind, steps in STEPS.items() for step in steps]

# Half the programs add only these kinds to their featured step, so that fast routes are taken too.
SIMPLE = ["elementwise", "reduction", "ties", "cumulative"]
NO_FORWARD = {"custom_vjp", "custom_vjp of parameters", "NaN in forward mode"}
NO_REVERSE = {"while", "custom_vmap", "NaN in reverse mode"}
# Callbacks are slow, and jaxlib 0.10 can deadlock when two large batches reach LAPACK at once.
SHORT_ONLY = {"callback", "effect", "linear algebra"}

# The shapes of the leaves, around the threshold of 6 numbers.
PARAMETERS = [
    [()],
    [(), ()],
    [()] * 6,
    [(3,)],
    [(6,)],
    [(), (2, 2)],
    [()] * 7,
    [(7,)],
    [(), (2, 3)],
    [(4,), (3, 3)],
]

# Around the thresholds of 1 and 4 numbers. A loss ignores what is named "unused".
OUTPUTS = [
    "x @ u",
    "jnp.sin(x).sum()",
    "x[1:2]",
    "(x[0], x[1:].mean())",
    "x",
    "jnp.exp(1j * x[:2]).sum()",
    "{'y': x.sum(), 'unused': jnp.sqrt(signed(x[0], u[0]))}",
    "jnp.append(x, x @ u)",
    "jnp.outer(x, u[:3])",
    "{'y': [x[:2], None, 2.5], 'z': x * (1 + 1j * u), 'empty': x[:0], 'point': u}",
    "{'y': x[0], 'unused': (u[0] > 0.5, (9 * u[:2]).astype('int32'), x[1].astype('bfloat16'))}",
]

# (point set, n, block_size)
BLOCKS = {
    "one block": [("sobol", 32, None), ("iid", 37, 64)],
    "tiny": [("sobol", 4, None), ("iid", 3, 8), ("iid", 1, None)],
    "many blocks": [("sobol", 64, 16), ("iid", 6, 1)],
    "ragged": [("iid", 50, 16), ("sobol", 40, 16)],
    "long": [("iid", 40_000, None)],
}


@dataclasses.dataclass(frozen=True)
class Program:
    seed: int
    source: str
    shapes: list
    steps: frozenset  # of (kind, step)
    output: str
    blocks: str
    setup: Setup

    @property
    def kinds(self):
        return {kind for kind, _ in self.steps}

    def integrand(self):
        namespace = {**globals(), **LIBRARIES}
        exec(compile(self.source, f"<program {self.seed}>", "exec"), namespace)
        return namespace["f"]

    def parameters(self):
        rng = np.random.default_rng(self.seed)
        return [jnp.asarray(rng.uniform(0.4, 1.0, shape)) for shape in self.shapes]

    def __str__(self):
        header = f"# seed {self.seed}; p is a list of arrays of shapes {self.shapes}"
        return f"{header}\n# {self.setup}\n{self.source}"


class Writer:
    """Draws steps, and writes them out with their blanks filled."""

    def __init__(self, rng, shapes, n, kinds):
        self.rng, self.shapes, self.n, self.kinds = rng, shapes, n, kinds
        self.used, self.names = set(), itertools.count(1)

    def draw(self, depth):
        while True:
            kind = self.rng.choice(self.kinds)
            step = self.rng.choice(STEPS[kind])
            kinds = {kind, *(kind for kind, _ in self.used)}
            has_a_mode = not (kinds & NO_FORWARD and kinds & NO_REVERSE)
            if has_a_mode and (depth < 2 or "{g}" not in step):
                return kind, step

    def write(self, kind, step, depth=0):
        """The lines of a step, after those of the functions that it calls."""
        self.used.add((kind, step))
        lines, blanks = [], {"a": self.number(), "w": self.vector(), "n": self.n}
        for blank in "gh":
            if f"{{{blank}}}" in step:
                blanks[blank] = name = f"g{next(self.names)}"
                body = self.write(*self.draw(depth + 1), depth + 1)
                lines += [f"def {name}(x):", *indent([*body, "return x"])]
        return [*lines, f"x = {step.format(**blanks)}"]

    def number(self):
        leaf = self.rng.randrange(len(self.shapes))
        return f"p[{leaf}]" + "".join(f"[{self.rng.randrange(k)}]" for k in self.shapes[leaf])

    def vector(self):
        leaf = self.rng.randrange(len(self.shapes))
        if self.shapes[leaf]:
            return f"jnp.resize(p[{leaf}], 4)"
        return f"jnp.stack([{', '.join(self.number() for _ in range(4))}])"


def indent(lines):
    return [f"    {line}" for line in lines]


def generate(seed):
    """The program of a seed. Any `len(ALL_STEPS)` seeds in a row feature every step."""
    rng = random.Random(seed)
    featured = ALL_STEPS[seed % len(ALL_STEPS)]
    shapes, output = rng.choice(PARAMETERS), rng.choice(OUTPUTS)
    kinds = rng.choice([SIMPLE, list(STEPS)])
    blocks = rng.choices(list(BLOCKS), weights=[2, 2, 3, 3, featured[0] not in SHORT_ONLY])[0]
    points, n, block_size = rng.choice(BLOCKS[blocks])
    if blocks == "long":
        kinds = SIMPLE

    writer = Writer(rng, shapes, n, kinds)
    steps = [writer.write(*featured)]
    steps += [writer.write(*writer.draw(0)) for _ in range(rng.randint(0, 2))]
    steps.append(["x = x + 0.1 * sum(jnp.sin(leaf * u[0]).sum() for leaf in p)"])  # use them all
    rng.shuffle(steps)
    body = ["x = u", *itertools.chain(*steps), f"return {output}"]

    setup = Setup(
        points=points,
        n=n,
        replicates=rng.choice([1, 2, 3, 4] if n < 8 else [1, 2, 3]),
        block_size=block_size,
        closure=rng.random() < 0.5,
        jit=rng.random() < 0.9,
        one_replicate=any(kind == "custom_vjp of parameters" for kind, _ in writer.used),
    )
    source = "\n".join(["def f(u, p):", *indent(body)])
    return Program(seed, source, shapes, frozenset(writer.used), output, blocks, setup)


if __name__ == "__main__":
    print(generate(int(sys.argv[1])))
