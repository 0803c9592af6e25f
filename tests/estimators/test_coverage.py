"""Smaller runs of the studies in docs/error-bars.md."""

import numpy as np
import pytest

import jqmc
from scripts import coverage_studies as studies

pytestmark = pytest.mark.slow


def assert_covers(found, name):
    assert found.guarded.mean() >= 0.94 and found.guarded.min() >= 0.85, (name, found.guarded)


def test_families_of_values_and_gradients():
    sizes = [(1, 2**6, 400), (4, 2**14, 60), (12, 2**9, 300)]
    everywhere, from_four = studies.cover_sizes(sizes, 4)
    for name, found in everywhere.items():
        assert_covers(found, name)
        if name.startswith(("Smooth", "Oscillating", "Kinked", "Call", "Lognormal")):
            assert np.median(from_four[name].width) <= 1.5, name
    assert everywhere["Put, gradient"].student.min() < 0.85  # so the study has teeth


@pytest.mark.x32
@pytest.mark.parametrize("ps", [jqmc.lattice(2), jqmc.halton(2), jqmc.stratified((32, 4))])
def test_other_point_sets(ps):
    found = studies.cover_families(ps, 128, 4, 300, gradients=False)
    assert_covers(studies.Coverage.joined(found.values()), ps)


@pytest.mark.x64
@pytest.mark.parametrize("name", list(studies.other_results(128, 7)))
def test_other_results(name):
    found = studies.cover_result(*studies.other_results(128, 7)[name], 300)
    assert_covers(found, name)


@pytest.mark.x64
def test_a_tolerance_is_met_on_steps():
    converged, wrong = studies.stop_on_steps(1e-5, 200)
    assert converged == 1 and wrong <= 0.05


@pytest.mark.x32
def test_multilevel_fits_a_slow_decay():
    (easy, _), *_ = shares = studies.stop_on_a_maximum(5, [0.25, 0.08], 20)
    assert easy > 0.9 and all(wrong <= 0.05 for _, wrong in shares)
