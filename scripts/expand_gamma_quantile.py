"""Print the coefficients of `_EXPANSION` in jqmc/dist/_gamma_solver.py.

Let x be the gamma quantile of shape a at the probability whose normal quantile is z. Put
y = log(x / a), η = z / √a and ε = 1 / a. Equating the two densities and differentiating in η gives
(exp(y) - 1) y'² = η y' + ε y'', which fixes the coefficients of y = Σ c[k, j] ε^k η^j one by one.
"""

import itertools
from collections import defaultdict
from fractions import Fraction

LEAST_SHAPE, WIDEST = 30, 0.5  # the range of a and of |η| in which the expansion is used
NEGLIGIBLE = 1e-15
ORDER = 24  # the largest j + 2 k


def product(left, right, k, j):
    """One coefficient of the product of two series."""
    pairs = itertools.product(range(k + 1), range(j + 1))
    return sum(left[m, n] * right[k - m, j - n] for m, n in pairs)


def expansion():
    y, slope, square, exp = (defaultdict(Fraction) for _ in range(4))  # y, y', y'², exp(y)
    y[0, 1] = slope[0, 0] = square[0, 0] = exp[0, 0] = exp[0, 1] = Fraction(1)

    def update(k, j):
        if j:
            slope[k, j - 1] = j * y[k, j]
            square[k, j - 1] = product(slope, slope, k, j - 1)
            exp[k, j] = product(exp, slope, k, j - 1) / j
        else:
            exp[k, 0] = sum(m * y[m, 0] * exp[k - m, 0] for m in range(1, k + 1)) / k

    for k in range(ORDER // 2 + 1):
        for j in range(0 if k else 2, ORDER - 2 * k + 1):
            update(k, j)
            residual = product(exp, square, k, j) - square[k, j]
            residual -= (j + 2) * (j + 1) * y[k - 1, j + 2]
            y[k, j] = -residual / (j + 1)  # the unknown enters the residual j + 1 times
            update(k, j)
    return y


if __name__ == "__main__":
    y = expansion()
    for k in range(ORDER // 2 + 1):
        row = [float(y[k, j]) for j in range(ORDER - 2 * k + 1)]
        while row and abs(row[-1]) * WIDEST ** (len(row) - 1) / LEAST_SHAPE**k < NEGLIGIBLE:
            row.pop()
        if row:
            print(f"({', '.join(f'{c:.16g}' for c in row)},),")
