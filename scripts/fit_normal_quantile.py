"""Refit the coefficients in jqmc/dist/_normal.py, and print them.

With w = -log(4 u (1 - u)), the quantile is (2 u - 1) P(w) / Q(w). The fit is least squares on
the relative error in 60-digit arithmetic, reweighted toward the minimax solution (Sanathanan
and Koerner's iteration, with Lawson's weights). The logarithm is fitted likewise, as
log(1 + a) = a L(a) / M(a) for 1 + a from 1/√2 to √2.
"""

import mpmath as mp

mp.mp.dps = 60
# name: (largest w of a normal float, degree of P, degree of Q, degree of L and M)
FITS = {"float32": (86, 7, 6, 3), "float64": (708, 17, 17, 5)}
NODES = 200


def horner(coefficients, x):
    return mp.fsum(c * x**k for k, c in enumerate(coefficients))


def quantile_ratio(w):
    """z / (2 u - 1) as a function of w."""
    spread = mp.sqrt(-mp.expm1(-w))
    log_tail = -w - mp.log(2 * (1 + spread))
    z = mp.findroot(lambda z: mp.log(mp.ncdf(-z)) - log_tail, mp.sqrt(1.6 * w))
    return z / spread


def chebyshev_nodes(count):
    return [(1 - mp.cos(mp.pi * (k + 0.5) / count)) / 2 for k in range(count)]


def fit_quantile(largest, top, bottom):
    # Nodes crowd toward the centre of the law, where the function bends most.
    ws = [4 * mp.expm1(mp.log1p(largest / 4) * x) for x in chebyshev_nodes(NODES)]
    return fit_rational(ws, [quantile_ratio(w) for w in ws], top, bottom)


def fit_logarithm(top):
    offsets = [2 ** (x - 0.5) - 1 for x in chebyshev_nodes(NODES)]
    return fit_rational(offsets, [mp.log1p(a) / a for a in offsets], top, top)


def fit_rational(ws, ys, top, bottom):
    denominators, weights, best = [(1 + w / 8) ** bottom for w in ws], [mp.mpf(1)] * NODES, None
    for step in range(20):
        rows, right = [], []
        for w, y, denominator, weight in zip(ws, ys, denominators, weights, strict=True):
            scale = mp.sqrt(weight) / (y * denominator)
            powers = [scale * w**k for k in range(top + 1)]
            rows.append(powers + [-y * power for power in powers[1 : bottom + 1]])
            right.append(scale * y)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(right))[0])
        p, q = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        denominators = [horner(q, w) for w in ws]
        fitted = [horner(p, w) / d for w, d in zip(ws, denominators, strict=True)]
        errors = [abs(value / y - 1) for value, y in zip(fitted, ys, strict=True)]
        if min(p + q) > 0 and (best is None or max(errors) < best[0]):  # no cancellation, no poles
            best = max(errors), p, q
        if step >= 4:
            weights = [w * e / max(errors) for w, e in zip(weights, errors, strict=True)]
    return best


if __name__ == "__main__":
    for name, (largest, top, bottom, log_top) in FITS.items():
        fits = {"PQ": fit_quantile(largest, top, bottom), "LM": fit_logarithm(log_top)}
        for letters, (error, *polynomials) in fits.items():
            print(f"{name}: relative error {float(error):.1e}")
            for letter, coefficients in zip(letters, polynomials, strict=True):
                print(letter, "=", tuple(map(float, coefficients)))
