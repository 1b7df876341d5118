"""The four-bed hydrogen PSA: its references, its design and its closed loop."""

import numpy as np
import pytest

import pyomo_rc as rc
from flowsheets import psa
from flowsheets.psa import hydrogen_scenarios as scenarios
from flowsheets.psa.control import HYDROGEN
from tests.benchmarks.hydrogen import BALANCE, REFERENCE, relative_errors, worst_closure

slow = pytest.mark.slow
COARSE = 5
"""So few cells let about 1 % of impurity through, so the tests on them ask for no better."""


@pytest.fixture(scope="module")
def steady():
    plant = psa.hydrogen()
    return {k: rc.solve_css(plant, inputs=v, check_grid=False) for k, v in scenarios.CASES.items()}


@pytest.fixture(scope="module")
def coarse():
    return psa.hydrogen(cells=COARSE)


@slow
@pytest.mark.parametrize("case", REFERENCE["cases"])
def test_clean_beds_reach_the_reference_and_each_gas_balances(steady, case):
    missed = relative_errors(steady[case], case, 17).drop("ppm_CO2")
    assert (missed < 1).all(), missed
    assert worst_closure(steady[case]) < BALANCE and steady[case].stable


@slow
@pytest.mark.parametrize("case", ["base", "fast"])
def test_no_carbon_dioxide_reaches_the_product(steady, case):
    assert relative_errors(steady[case], case, 17)["ppm_CO2"] < 1


@pytest.mark.parametrize("case", REFERENCE["cases"])
def test_the_scenarios_cases_are_those_of_the_reference(case):
    given = REFERENCE["cases"][case]["operation"]
    assert scenarios.CASES[case] == {k: value for k, value in given.items() if k != "y_feed"}


@slow
def test_the_design_meets_its_impurity_and_beats_the_change_of_one_step_time(coarse):
    allowed = 10_000.0
    best = scenarios.maximize_recovery(allowed, grids=[COARSE])
    again = rc.solve_css(coarse, inputs=best.inputs, check_grid=False)
    assert again.outputs["impurity"] == pytest.approx(allowed, rel=1e-4)
    assert worst_closure(again) < BALANCE
    for name in ("t_1", "t_2"):
        simple = rc.solve_css(
            coarse,
            free=[name],
            bounds={name: scenarios.DESIGN_BOUNDS[name]},
            subject_to=lambda v: v["impurity"] == allowed,
            start=best,
            check_grid=False,
        )
        assert simple.outputs["recovery"] < best.outputs["recovery"]


@slow
def test_purity_is_held_through_a_step_in_the_feeds_impurities():
    runs = scenarios.run_feed_upset(COARSE, cycles=24)
    left, held = (runs[label].outputs["impurity"] for label in ("open loop", "closed loop"))
    wanted, closed = left.iloc[0], runs["closed loop"]
    assert left.iloc[-1] > 1.1 * wanted
    assert (held / wanted - 1).abs().max() < 0.03
    assert held.iloc[-4:].mean() == pytest.approx(wanted, rel=0.005)
    assert (closed.steps["status"] == "ok").all()
    assert closed.inputs["t_2"].iloc[-1] < closed.inputs["t_2"].iloc[0]


def test_the_tuning_follows_the_inputs_that_the_user_moves(coarse):
    tuning = HYDROGEN.for_process(coarse, {"manipulate": ["F_feed"], "inputs": {"F_feed": 0.02}})
    assert tuning["manipulate"] == list(tuning["max_move"]) == ["F_feed"]
    assert np.prod(tuning["bounds"]["F_feed"]) == pytest.approx(0.02**2)
