"""Direct air capture, against an independent code's results and the conservation laws."""

import functools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from flowsheets import psa
from flowsheets.psa import air_capture_scenarios as scenarios
from flowsheets.psa.air_capture_plant import CO2, WATER, WEATHER
from flowsheets.psa.isotherms import Cell
from flowsheets.psa.settings import BAR, R
from tests.benchmarks.air_capture import BALANCE, imbalance, least_share, operating_point
from tests.support.models import reference

REFERENCE = reference("tvsa")
CASES, SAME_SCHEME = REFERENCE["cases"], REFERENCE["tolerances"]["same_scheme"]
slow = pytest.mark.slow


@functools.cache
def on_five_cells(name):
    plant = psa.direct_air_capture(**CASES[name]["operation"], cells=5)
    return rc.solve_css(plant, check_grid=False)


def assert_same_scheme(css, expected):
    """The peak of humidity is left out: it is no output of the specification."""
    assert css.outputs["purity"] == pytest.approx(expected["purity"], abs=SAME_SCHEME["purity"])
    wanted = {name: value for name, value in expected.items() if name != "most_humidity"}
    assert dict(css.outputs[list(wanted)]) == pytest.approx(wanted, rel=SAME_SCHEME["relative"])


@pytest.mark.parametrize(("gas", "isotherm"), [("CO2", CO2), ("H2O", WATER)], ids=["CO2", "H2O"])
def test_isotherms(gas, isotherm):
    for check in REFERENCE["isotherm_checks"][gas]:
        cell = Cell(
            None, {gas: check["p"] / (R * check["T"])}, check["T"], {"H2O": check.get("q_H2O")}
        )
        assert pyo.value(isotherm.loading(check["p"] / BAR, cell)) == pytest.approx(
            check["q"], abs=1e-6
        )


def test_the_scenarios_run_the_reference_cases():
    for name, case in scenarios.CASES.items():
        assert {**case, **WEATHER} == CASES[name]["operation"]


@pytest.mark.parametrize("name", CASES)
def test_five_cells_match_the_same_scheme(name):
    assert_same_scheme(on_five_cells(name), CASES[name]["expected"]["5"])


@slow
def test_default_settings_from_a_clean_bed():
    css = rc.solve_css(psa.direct_air_capture())
    assert_same_scheme(css, CASES["base"]["expected"]["10"])
    assert css.stable and imbalance(css) < BALANCE


@pytest.mark.parametrize("name", CASES)
def test_a_hotter_jacket_shortens_the_heating(name):
    slope = on_five_cells(name).gains(["T_hot"]).loc["t_heat", "T_hot"]
    expected = CASES[name]["d_t_heat_d_T_hot_5_cells"]
    assert slope == pytest.approx(expected, rel=SAME_SCHEME["derivative_relative"])


@pytest.mark.parametrize("name", CASES)
def test_each_gas_balances(name):
    assert imbalance(on_five_cells(name)) < BALANCE


def test_a_level_above_the_jacket_is_named():
    with pytest.raises(rc.ConvergenceError, match="heating never reaches its level"):
        rc.solve_css(psa.direct_air_capture(T_heated=375, cells=3), check_grid=False)


@slow
def test_the_least_heat():
    best = scenarios.air_capture_heat().results["optimum"]
    known, o = CASES["short"]["expected"]["5"], best.outputs
    assert known["productivity"] > scenarios.PRODUCTIVITY  # so that case is a candidate
    assert o["productivity"] > scenarios.PRODUCTIVITY * (1 - 1e-6)
    of_desorption = (70000 + 46000 * o["water_yield"] / o["co2_yield"]) / 0.04401 / 1e6
    assert of_desorption < o["heat"] < known["heat"]
    # At an optimum, heat and productivity trade at one price along every setting off its bounds.
    gains = best.gains(["t_ads", "t_des", "T_heated"])
    prices = gains.loc["heat"] / gains.loc["productivity"]
    assert prices.to_numpy() == pytest.approx(best.shadow_prices["productivity"], rel=0.01)


@slow
def test_a_forecast_holds_the_recovery_through_a_day():
    tables = scenarios.run_outdoors(cycles=7, cells=scenarios.COARSE)
    errors = {label: table["error"].iloc[1:].abs().max() for label, table in tables.items()}
    for table in tables.values():
        assert np.ptp(table["hour"]) > 24 and np.ptp(table["T_amb"]) > 15
    assert errors["forecast"] < 0.02
    assert errors["forecast"] < min(errors["no forecast"], errors["open loop"]) / 4


@slow
def test_backflow_does_not_build_up_a_negative_trace_of_air():
    """At this point the bed draws gas back in after its air has been swept out."""
    css = rc.solve_css(psa.direct_air_capture(**operating_point(7024)), check_grid=False)
    assert least_share(css) > -1e-4 and imbalance(css) < BALANCE


@slow
def test_the_plant_has_its_own_tuning():
    plant = psa.direct_air_capture(**scenarios.OUTDOORS, cells=3)
    controller = psa.controller(plant, check_grid=False)
    assert list(controller.setpoints.keys()) == ["recovery"]
    # Beyond the recovery's peak, a shorter adsorption lets less break through.
    controller.setpoints = {"recovery": controller.setpoints["recovery"] + 0.02}
    run = rc.run_closed_loop(
        plant, controller, cycles=2, start=rc.solve_css(plant, check_grid=False)
    )
    assert run.inputs["t_ads"].iloc[-1] < 0.98 * scenarios.OUTDOORS["t_ads"]
