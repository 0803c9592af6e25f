"""All the Greeks of a digital Asian call, gamma included.

The payoff jumps, so its own derivative is 0 at almost every point. The model gives it those of a
smooth integrand with the same mean, so plain `jax.grad` is unbiased, to second order too.
"""

import argparse

import jax

import jqmc
from jqmc import models

jax.config.update("jax_enable_x64", True)

MARKET = models.black_scholes(s0=100, rate=0.05, volatility=0.5)
DIGITAL = models.option(models.digital(models.asian(100)), MARKET, dates=12, method="pca")


def greeks(u, params):
    """Every Greek at one point, so that each gets an error bar."""

    def first(risks):
        price, gradient = jax.value_and_grad(DIGITAL, 1)(u, params | risks)
        return gradient, (price, gradient)

    risks = {name: params[name] for name in ("s0", "volatility")}
    second, (price, gradient) = jax.jacfwd(first, has_aux=True)(risks)
    return {
        "price": price,
        "delta": gradient["s0"],
        "vega": gradient["volatility"],
        "rho": gradient["rate"],
        "theta": -gradient["maturity"],
        "gamma": second["s0"]["s0"],
        "vanna": second["s0"]["volatility"],
        "volga": second["volatility"]["volatility"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="use few points")
    n = 2**8 if parser.parse_args().small else 2**14

    points = jqmc.sobol(DIGITAL.dim)
    result = jqmc.estimate(jax.random.key(0), greeks, points, n, args=(DIGITAL.params,))
    print(f"16 replicates of {n:,} points; the tabulated price is {DIGITAL.reference}.")
    for name in ("price", "delta", "vega", "rho", "theta", "gamma", "vanna", "volga"):
        print(f"{name:6}{result.value[name]:14.9f} ± {result.stderr[name]:.1e}")


if __name__ == "__main__":
    main()
