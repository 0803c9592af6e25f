"""Printing a value with its standard error."""

import math
import re
from typing import Any

import numpy as np

_MOST_SHOWN, _NUMPYS_THRESHOLD = 36, 1000


class Text(str):
    """A string that shows as it prints, at a prompt or in a notebook too."""

    def __repr__(self) -> str:
        return str(self)


class Printed:
    """One leaf of an Estimate, as it appears inside the repr of a container."""

    def __init__(self, value: Any, error: Any, spec: str = "") -> None:
        self.value, self.error, self.spec = np.asarray(value), np.asarray(error), spec

    def __repr__(self) -> str:
        def entry(index: Any) -> str:
            value, error = self.value.flat[index].item(), float(self.error.flat[index])
            if self.spec:
                return f"{value:{self.spec}} ± {error:{_unsigned(self.spec)}}"
            return _format(value, error)

        brief: dict[str, Any] = {}
        if np.get_printoptions()["threshold"] == _NUMPYS_THRESHOLD:  # the user has not chosen one
            edges = {1: 3, 2: 2}.get(self.value.ndim, 1)
            brief = {"threshold": _MOST_SHOWN, "edgeitems": edges}
        indices = np.arange(self.value.size).reshape(self.value.shape)
        text = np.array2string(indices, separator=", ", formatter={"int": entry}, **brief)
        return f"{text} (shape {self.value.shape})" if "..." in text else text


def _unsigned(spec: str) -> str:
    """A format without its sign, which comes after any fill and alignment."""
    return re.sub(r"^(.?[<>=^])?[-+ ]?", r"\1", spec)


def _format(value: float | complex, error: float) -> str:
    if not (0 < error < math.inf and math.isfinite(abs(value))):
        return f"{value:.7g} ± {error:g}"
    last_digit = int(f"{error:.1e}".partition("e")[2]) - 1
    leading_digit = math.floor(math.log10(max(abs(value), error)))
    exponent = 0 if leading_digit >= -4 and last_digit <= 0 else leading_digit
    decimals, unit = max(exponent - last_digit, 0), 10.0**exponent
    text = f"{value / unit:.{decimals}f} ± {error / unit:.{decimals}f}"
    return f"({text})e{exponent:+03d}" if exponent else text
