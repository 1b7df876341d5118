"""The reverse-flow reactor against an independent code, and its economic control."""

import pytest

import pyomo_rc as rc
from flowsheets import reverse_flow
from flowsheets.reverse_flow.scenarios import closed_loop, figures_of_merit
from tests.support.models import reference

REFERENCE = reference("reverse_flow")
slow = pytest.mark.slow
# At high feed the default grid is about 1 K off at the catalyst's inlet, and says so.
pytestmark = pytest.mark.filterwarnings("ignore:.*depends on the grid. Ts_")


def cases(kind):
    return pytest.mark.parametrize("case", REFERENCE[kind], ids=lambda case: case["name"])


def assert_matches(actual, case):
    for key, value in case["expected"].items():
        assert actual[key] == pytest.approx(value, abs=case["atol"][key]), key


@cases("css")
def test_steady_states_match_the_reference(case):
    given = case["inputs"] | case.get("parameters", {})
    css = rc.solve_css(reverse_flow.build(**given, initial_temperature=case["guess_T_cat"]))
    o, flow = css.outputs, 100 / 3600
    fed = (given["alpha"] + (1 - given["alpha"]) * given.get("beta", 0)) * given["c_in"]
    leaving = 1.204 * 1030 * flow * (o["T_out_mean"] - 293.15)
    residual = leaving - given["P"] - 4.376e6 * flow * (fed - o["c_out_mean"])
    assert_matches({**o, "multiplier": css.multipliers[0], "energy_residual": residual}, case)
    assert css.stable == (case["expected"]["multiplier"] < 1)


@slow
@pytest.mark.parametrize(
    ("vary", "between", "given", "names"),
    [
        ("P", (200, 400), {"P": 400, "c_in": 3e-3}, ["extinction_c3e-3", "ignition_c3e-3"]),
        ("P", (0, 400), {"P": 400, "c_in": 5e-3}, ["extinction_c5e-3", "ignition_c5e-3"]),
        ("c_in", (4e-3, 7e-3), {"P": 0, "c_in": 7e-3}, ["extinction_unheated"]),
    ],
)
def test_folds_match_the_reference(reactor, vary, between, given, names):
    folds = rc.continue_css(reactor, vary=vary, between=between, inputs=given | {"alpha": 1}).folds
    known = {case["name"]: case for case in REFERENCE["folds"]}
    for value, name in zip(sorted(folds[vary]), names, strict=True):
        assert_matches({vary: value}, known[name])


@slow
@cases("optima")
def test_optima_match_the_reference(case):
    best = rc.optimize_css(
        reverse_flow.build(**case["inputs"], initial_temperature=case["guess_T_cat"]),
        minimize=lambda v: (v["P"] / 3000) ** 2 + (1 - v["alpha"]) ** 2,
        subject_to=lambda v: {
            "emission": v["c_out_mean"] <= 4.7e-4,
            "temperature": v["Ts_cat_inlet_peak"] <= 673,
        },
        free=["P", "alpha"],
    )
    assert_matches({**best.outputs, **best.inputs, "multiplier": best.multipliers[0]}, case)
    assert case["active"] in best.active


def test_preheating(reactor):
    assert_matches(reverse_flow.preheat(reactor).outputs.iloc[-1], REFERENCE["preheat"])


@slow
def test_an_hour_of_random_low_feed():
    run = closed_loop(reverse_flow.random_feed(2e-3, cycles=360), 360, {})
    figures = figures_of_merit(run)
    assert figures["worst_emission"] <= 1.01 and figures["mean_P"] <= 410
    assert "failed" not in set(run.steps["status"])


@slow
def test_a_swing_to_high_feed_and_back_settles_at_both_optima():
    feeds = {0: 2e-3, 30: 17e-3, 390: 2e-3}
    run = closed_loop({k: rc.Change(parameters={"c_in": c}) for k, c in feeds.items()}, 840, {})
    assert run.outputs["Ts_cat_inlet_peak"].max() <= 678
    assert run.outputs["Ts_peak"].min() > 520  # the unstable middle state peaks near 505 K
    assert run.outputs["c_out_mean"][570:].rolling(120).mean().max() <= 1.01 * 4.7e-4
    for cycle, power, alpha in [(389, 0, 0.9), (839, 356.6, 1)]:
        assert run.inputs["P"][cycle] == pytest.approx(power, rel=0.03, abs=0.01)
        assert run.inputs["alpha"][cycle] == pytest.approx(alpha, abs=0.005)


def test_no_input_keeps_the_mean_emission_through_an_unforeseen_step(reactor):
    """At the optimum the 20-minute mean is on its limit, and the next inputs are already given."""
    given = {"inputs": {"P": 356.7, "alpha": 1}, "check_grid": False}
    before = rc.solve_css(reactor, parameters={"c_in": 2e-3}, **given)
    after = rc.simulate(reactor, cycles=1, start=before, parameters={"c_in": 17e-3}, **given)
    assert before.outputs["c_out_mean"] == pytest.approx(4.7e-4, rel=0.01)
    assert (119 + after.outputs["c_out_mean"][0] / before.outputs["c_out_mean"]) / 120 > 1.05
