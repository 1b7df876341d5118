"""A composed plant against Kayser and Knaebel's measurements (1986), and their closed form."""

import numpy as np
import pytest

import pyomo_rc as rc
from flowsheets.psa import oxygen_rig

MEASURED = [0.10174, 0.1838, 0.2870, 0.3294]
THEORY = [0.1179, 0.1637, 0.2556, 0.3275]
"""Both from the paper's Table 5. It rounds the selectivity to three digits."""


@pytest.fixture(scope="module")
def coarse():
    return oxygen_rig.compare(grids=(16, 32))


def test_the_closed_form_is_the_papers():
    assert oxygen_rig.closed_form(oxygen_rig.RUNS["pressure_ratio"]).tolist() == pytest.approx(
        THEORY, abs=4e-4
    )


@pytest.mark.slow
def test_the_extrapolated_recoveries_are_the_measured_ones(coarse):
    assert coarse.summary["extrapolated"].tolist() == pytest.approx(MEASURED, abs=0.04)
    assert len(coarse.figure.legends[0].texts) == 5


@pytest.mark.slow
def test_twice_the_cells_lose_half_as_much(coarse):
    lost = [THEORY - coarse.summary[f"{cells} cells"].to_numpy() for cells in (16, 32)]
    assert np.all(lost[1] > 0)
    assert lost[1] / lost[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_each_gas_balances_and_the_purge_is_that_of_the_theory(coarse):
    for css in coarse.results.values():
        assert css.streams.loc[["N2 closure", "O2 closure"], "balance"].abs().max() < 1e-6
    # In run 1, the gas that saturates the bed is 0.174 mol. The purge is that over 6.476.
    flux = coarse.results["run 1, 32 cells"].profile("purge.N").iloc[-1, -1]
    assert -flux * np.pi * 0.01143**2 * 65 == pytest.approx(0.174 / 6.476, rel=3e-3)


@pytest.mark.slow
def test_finer_grids_extrapolate_to_the_closed_form():
    summary = oxygen_rig.compare([3], (32, 64)).summary
    assert summary.loc[3, "extrapolated"] == pytest.approx(THEORY[2], abs=0.005)


def test_wrong_runs_and_grids_are_refused():
    with pytest.raises(rc.ModelError, match="run must be one of"):
        oxygen_rig.plant(5)
    with pytest.raises(rc.ModelError, match="two or more rising"):
        oxygen_rig.compare(grids=(40, 20))
