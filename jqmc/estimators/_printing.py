"""Printing a value with its standard error."""

import math
from typing import Any

import numpy as np


class Text(str):
    """A string that shows as it prints, at a prompt or in a notebook too."""

    def __repr__(self) -> str:
        return str(self)


class Printed:
    """One leaf of an Estimate, as it appears inside the repr of a container."""

    def __init__(self, value: Any, error: Any) -> None:
        self.value, self.error = np.asarray(value), np.asarray(error)

    def __repr__(self) -> str:
        def entry(index: Any) -> str:
            return _format(self.value.flat[index].item(), float(self.error.flat[index]))

        indices = np.arange(self.value.size).reshape(self.value.shape)
        return np.array2string(indices, separator=", ", formatter={"int": entry})


def _format(value: float | complex, error: float) -> str:
    if not (0 < error < math.inf and math.isfinite(abs(value))):
        return f"{value:.7g} ± {error:g}"
    last_digit = int(f"{error:.1e}".partition("e")[2]) - 1
    leading_digit = math.floor(math.log10(max(abs(value), error)))
    exponent = 0 if leading_digit >= -4 and last_digit <= 0 else leading_digit
    decimals, unit = max(exponent - last_digit, 0), 10.0**exponent
    text = f"{value / unit:.{decimals}f} ± {error / unit:.{decimals}f}"
    return f"({text})e{exponent:+03d}" if exponent else text
