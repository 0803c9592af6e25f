"""Gamma, beta, Student and count quantiles against SciPy, alone and inside `estimate`."""

import jax
import numpy as np
from scipy import special, stats

import jqmc
from benchmarks.harness import race
from jqmc import dist

PRECISIONS = (64,)
N, REPLICATES = 2**18, 4
LAWS = [
    ("gamma", dist.gamma, special.gammaincinv, [(2.5,), (0.1,), (1000.0,)]),
    ("beta", dist.beta, special.betaincinv, [(2.5, 4.5), (0.3, 200.0)]),
    ("student_t", dist.student_t, special.stdtrit, [(5.5,), (4.0,)]),
    ("poisson", dist.poisson, lambda rate, u: stats.poisson.ppf(u, rate), [(20.0,)]),
    ("binomial", dist.binomial, lambda n, p, u: stats.binom.ppf(u, n, p), [(100.0, 0.3)]),
]
# Together these cover the range over which the docs state the accuracy.
SHAPE_RANGES = [(0.05, 0.2), (0.2, 1), (1, 3), (3, 10), (10, 30), (30, 200), (200, 1e3), (1e3, 1e4)]


def agreeing():
    answers = []

    def check(name, values):
        answers.append(np.asarray(values))
        # Near the median, SciPy's Student quantile has only absolute accuracy.
        np.testing.assert_allclose(answers[-1], answers[0], rtol=1e-9, atol=1e-9, err_msg=name)

    return check


def race_values(title, law, peer, u, params):
    on_device = jax.device_put((u, *params))
    contenders = {"jqmc": lambda: law(*on_device), "SciPy": lambda: peer(*params, u)}
    race(title, contenders, rounds=5, check=agreeing())


def estimating(f, *params):
    key, ps, n = jax.random.key(0), jqmc.sobol(1), N // REPLICATES
    return lambda: jqmc.estimate(key, f, ps, n, args=params, replicates=REPLICATES).replicates


def race_estimate(title, law, peer, params):
    """The same number of values each way. `estimate` also makes its points and adds up."""
    u = jqmc.sample(jax.random.key(0), jqmc.sobol(1), N)[:, 0]
    on_host, on_device = np.asarray(u), jax.device_put(params)
    inside = estimating(lambda u, *params: law(u[0], *params), *params)
    race(title, {"jqmc": inside, "SciPy": lambda: peer(*params, on_host)}, rounds=3)
    contenders = {"in estimate": inside, "alone": lambda: law(u, *on_device)}
    race("The same, against a call on its own", contenders, rounds=11)


def race_ranges(name, law, peer, u, spread):
    """A shape for each point, range by range: each side's cost depends on where the shapes lie."""
    for low, high in SHAPE_RANGES:
        shapes = low * (high / low) ** spread
        race_values(f"{name}, 2^16 shapes from {low:g} to {high:g}", law, peer, u, (shapes,))


def main():
    u, spread = np.random.default_rng(0).random((2, N))
    for name, law, peer, cases in LAWS:
        for params in cases:
            race_values(f"{name}{params}, 2^18".replace(",)", ")"), law, peer, u, params)
    for name, law, peer, cases in LAWS[:3]:
        race_estimate(f"{name} inside estimate, 2^18", law, peer, cases[0])
    race("An estimate of u itself, 2^18", {"jqmc": estimating(lambda u: u[0])}, rounds=11)
    for name, law, peer, ((first, *others), *_) in LAWS:
        own = first * (0.5 + spread[: N // 4])
        params = (own.round() if name == "binomial" else own, *others)
        race_values(f"{name}, a parameter for each of 2^16", law, peer, u[: N // 4], params)
    u, spread = u[: N // 4], spread[: N // 4]
    race_ranges("gamma", dist.gamma, special.gammaincinv, u, spread)
    race_ranges("student_t", dist.student_t, special.stdtrit, u, spread)
    whole = np.floor(1 + 30 * spread)
    race_values("student_t, 2^16 whole df to 30", dist.student_t, special.stdtrit, u, (whole,))
