import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import t

import jqmc
from jqmc.estimators._dgsm import DerivativeMeasures
from tests.estimators.test_indices import made_up

pytestmark = pytest.mark.x32


def draw(result, **options):
    return jqmc.plot.indices(result, ax=Figure().subplots(), **options)


def widths(ax):
    return [bar.get_width() for bar in ax.patches]


def test_bars_intervals_and_names_as_written():
    names, values = ["_hidden", r"$\bad{$"], np.array([0.2, 0.7])
    result = dataclasses.replace(made_up(values, names), total=made_up(values + 0.1, names).total)
    ax = draw(result, level=0.8)
    ax.figure.draw_without_rendering()  # math text would fail here
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    np.testing.assert_allclose(widths(ax), [0.2, 0.7, 0.3, 0.8])
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, values[:, None] + 0.01 * t.ppf([0.1, 0.9], 1), atol=1e-6)


def test_one_entry_of_the_output_is_picked():
    result = made_up({"a": np.ones(2), "b": np.arange(6.0).reshape(3, 2)}, "xy")
    np.testing.assert_allclose(widths(draw(result, output=("b", 2))), [4, 5, 4, 5])
    for output in [(), "b", "c", ("b", 3), ("a", 0)]:
        with pytest.raises(ValueError, match="output must pick one entry"):
            draw(result, output=output)
    with pytest.raises(TypeError, match="must come from sobol_indices"):
        draw(result.total)


def test_of_many_bounds_the_largest_are_drawn_each_the_smaller_of_two():
    names = tuple(map(str, range(40)))
    plain, weighted = (made_up(x, names).total for x in (np.arange(40.0), np.full(40, 38.5)))
    ax = draw(DerivativeMeasures(plain, plain, weighted, plain, names))
    np.testing.assert_allclose(widths(ax), [38.5, *range(38, 9, -1)])
    assert "30 largest of 40" in ax.get_xlabel()
