"""QuantLib's low-discrepancy Monte Carlo engines as peers, at equal numbers of paths.

QuantLib takes one run of unrandomized Sobol' points, so it gives no error bar; ours are split among
replicates. Each side makes its points and paths on the clock, with the same steps. Our Asian
paths are by PCA, which QuantLib lacks, and QuantLib uses one core.
"""

import jax
import QuantLib as ql

import jqmc
from benchmarks.asian import RATE, SIGMA, SPOT, STRIKE, integrand
from benchmarks.harness import race
from jqmc import models

PRECISIONS = (64,)
REPLICATES, DATES, STEPS = 8, 12, 32
ASIAN_PRICE = 13.12200  # as tabulated in `jqmc.models`
HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.3, "rho": -0.7}
# Under this day count, 30 days are exactly a twelfth of a year.
TODAY, DAY_COUNT = ql.Date(15, 1, 2025), ql.Actual360()
MONTHS = [TODAY + 30 * k for k in range(1, DATES + 1)]
CALL = ql.PlainVanillaPayoff(ql.Option.Call, STRIKE), ql.EuropeanExercise(MONTHS[-1])


def unchecked(structure):
    structure.enableExtrapolation()  # or QuantLib may check its last date at every step
    return structure


def curve(rate):
    return ql.YieldTermStructureHandle(unchecked(ql.FlatForward(TODAY, rate, DAY_COUNT)))


def pricing(option, engine):
    def price():
        option.setPricingEngine(engine)  # or the option would return its last price
        return option.NPV()

    return price


def ours(f, dim, paths, args=()):
    key, n = jax.random.key(0), paths // REPLICATES
    return lambda: jqmc.estimate(key, f, jqmc.sobol(dim), n, args=args, replicates=REPLICATES).value


def race_prices(title, contenders, reference, tolerance):
    prices = {}

    def check(name, price):
        prices[name] = float(price)
        assert max(abs(price - other) for other in [reference, *prices.values()]) < tolerance, (
            prices
        )

    race(title, contenders, rounds=5, check=check)
    listed = ", ".join(f"{name} {price:.5f}" for name, price in prices.items())
    print(f"| Its price | {listed} | reference {reference:.5f} |")


def race_asian(log_paths):
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), SIGMA, DAY_COUNT)
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        curve(RATE),
        ql.BlackVolTermStructureHandle(unchecked(volatility)),
    )
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, MONTHS, *CALL)

    def quantlib(bridge):
        settings = {"brownianBridge": bridge, "requiredSamples": 2**log_paths}
        return pricing(option, ql.MCDiscreteArithmeticAPEngine(process, "ld", **settings))

    contenders = {
        "jqmc": ours(integrand(DATES), DATES, 2**log_paths, (SPOT, RATE, SIGMA)),
        "QuantLib": quantlib(bridge=False),
        "QuantLib with a bridge": quantlib(bridge=True),
    }
    # Plain Monte Carlo's standard error at 2^19 paths is 0.03.
    race_prices(f"Asian, {DATES} dates, 2^{log_paths} paths", contenders, ASIAN_PRICE, 0.01)


def race_heston(log_paths):
    process = ql.HestonProcess(
        curve(RATE),
        curve(0.0),
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        *HESTON.values(),
        ql.HestonProcess.QuadraticExponential,
    )
    option = ql.VanillaOption(*CALL)
    exact = pricing(option, ql.AnalyticHestonEngine(ql.HestonModel(process)))()
    # Without a seed, QuantLib's price in this many dimensions differs from run to run.
    settings = {"timeSteps": STEPS, "requiredSamples": 2**log_paths, "seed": 1}
    engine = ql.MCEuropeanHestonEngine(process, "ld", **settings)
    market = models.heston(s0=SPOT, rate=RATE, steps=STEPS, **HESTON)
    call = models.option(models.european(STRIKE), market)
    contenders = {"jqmc": ours(call, call.dim, 2**log_paths), "QuantLib": pricing(option, engine)}
    # Plain Monte Carlo's standard error at 2^17 paths is 0.03, and the steps add a small bias.
    race_prices(f"Heston call, {STEPS} steps, 2^{log_paths} paths", contenders, exact, 0.02)


def main():
    ql.Settings.instance().evaluationDate = TODAY
    race_asian(19)
    race_heston(17)
