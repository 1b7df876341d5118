"""Nominal values: how variables share their peak values."""

import numpy as np
import pytest

from pyomo_rc.dynamics.nominal import NominalValues, shared_by_phases

NAMES = ["bed[1].c[0.5]", "bed[1].c[1.0]", "bed[2].c[0.5]", "bed[2].c[1.0]", "y"]


def test_a_profile_shares_its_peak_and_an_empty_one_gets_the_floor():
    nominal, peaks = NominalValues(NAMES), np.array([4.0, 0.1, 0.0, 0.0, 2.0])
    assert nominal(peaks) == pytest.approx([4, 4, 1e-5, 1e-5, 2])
    assert nominal.kind_peaks(peaks) == pytest.approx([4, 4, 4, 4, 2])


def test_only_what_is_small_in_the_whole_plant_is_a_trace():
    nominal = NominalValues(NAMES)
    assert nominal.resolving_traces(np.array([4.0, 0.1, 1e-12, 0.0, 2.0])) is None
    with_trace = nominal.resolving_traces(np.array([4.0, 0.1, 1e-12, 0.0, 3e-12]))
    assert with_trace == pytest.approx([4, 4, 1e-5, 1e-5, 3e-12], rel=1e-12, abs=0)


def test_a_variable_that_is_absent_from_one_phase_has_its_peak_in_another():
    phases = [NominalValues(["fill.c", "fill.T"]), NominalValues(["drain.T", "drain.c"])]
    peaks = [np.array([2.0, 300.0]), np.array([350.0, 0.0])]
    fill, drain = shared_by_phases(phases, [np.zeros(2)] * 2, peaks)
    assert list(fill) == [2, 350] and list(drain) == [350, 2]
