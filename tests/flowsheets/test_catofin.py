"""The Catofin bed against an independent code and conservation laws, and its control."""

import numpy as np
import pytest

import pyomo_rc as rc
from flowsheets import catofin
from flowsheets.catofin import kinetics
from tests.benchmarks import catofin_one_cycle
from tests.support.models import reference

REFERENCE = reference("catofin")
SENSORS, CONTROLLED = range(1, 6), ["T_bed_1", "T_bed_2"]
slow = pytest.mark.slow
# The default grid is up to 2.4 K off while the burn-off front passes a sensor, and says so.
pytestmark = pytest.mark.filterwarnings("ignore:.*depends on the grid. T_rg")


@pytest.fixture(scope="module")
def plant():
    return catofin.build(resolution=2)


def reactions_heat(css):
    """kJ absorbed in a cycle, from the products alone."""
    o = css.outputs
    _, propylene, _, _, ethane = o["product_composition"] * o["product_flow"] * 9
    coking = (o["coke_end_dh"] - 2 * ethane) / 3
    extents = np.array([propylene + coking + ethane, coking, ethane, o["coke_end_dh"]])
    return extents @ [124400, -19700, -148100, -393500]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "shooting") for name in REFERENCE["cases"]),
        pytest.param("nominal", "simultaneous", marks=slow),
    ],
)
def test_reference_cases(bed, name, method):
    case = REFERENCE["cases"][name]
    css = rc.solve_css(bed, inputs=case["inputs"], method=method)
    o = css.outputs

    def coke(phase):
        end = css.profile(f"{phase}.bed.coke").iloc[-1]
        return np.interp([0.2, 0.4, 0.6, 0.8, 1], end.index, end)

    actual = {
        key: 100 * o[key] for key in ("conversion", "selectivity", "yield", "front_half_share")
    }
    actual |= {
        "T_end_dh": [o[f"T_dh_{k}"][-1] for k in SENSORS],
        "T_end_rg": [o[f"T_bed_{k}"] for k in SENSORS],
        "coke_end_dh": coke("dh"),
        "coke_end_rg": coke("rg"),
        "coke_made": o["coke_end_dh"],
        "net_heat": (9 * (o["heat_from_feed"] + o["heat_from_air"]) - reactions_heat(css)) / 1e6,
        "floquet_multipliers": css.multipliers[:2],
    }
    for key in actual.keys() & case["expected"].keys():
        assert actual[key] == pytest.approx(
            case["expected"][key], abs=REFERENCE["tolerances"][key]
        ), key


def test_atoms_and_energy_balance(bed):
    css = rc.solve_css(bed)
    o = css.outputs
    leaving = o["product_composition"] * o["product_flow"] * 9
    assert leaving @ [3, 3, 0, 1, 2] + o["coke_end_dh"] == pytest.approx(3 * 56.8 * 9, rel=1e-9)
    assert leaving @ [8, 6, 2, 4, 6] == pytest.approx(8 * 56.8 * 9, rel=1e-9)
    assert o["flue_CO2"] * 103.4 * 9 == pytest.approx(o["coke_end_dh"], rel=1e-7)
    assert 9 * (o["heat_from_feed"] + o["heat_from_air"]) == pytest.approx(
        reactions_heat(css), rel=1e-6
    )


def test_the_kinetics_match_the_reference():
    constants = [kinetics.rate_constant(j, 900 - 273.15) for j in range(5)]
    assert constants == pytest.approx(REFERENCE["rate_constants_900K"], rel=1e-4)
    known = REFERENCE["activity_profile"]
    profile = [kinetics.activity_profile(z, known["a"], known["d"]) for z in known["z"]]
    assert profile == pytest.approx(known["values"], abs=1e-6)


@pytest.mark.filterwarnings("ignore:The run depends on the grid")
def test_the_gains_match_the_reference(bed):
    css = rc.solve_css(bed)
    gains = css.gains(["air_temperature"]).loc[CONTROLLED].to_numpy()
    assert gains == pytest.approx(np.array(REFERENCE["gains"]["css"]), abs=5e-3)
    steps = [
        rc.simulate(bed, cycles=1, start=css, inputs={"air_temperature": 690 + step})
        for step in np.eye(3)
    ]
    same_cycle = [run.outputs.loc[0, CONTROLLED] - css.outputs[CONTROLLED] for run in steps]
    assert (
        pytest.approx(np.array(REFERENCE["gains"]["same_cycle"]), abs=5e-3)
        == np.array(same_cycle, float).T
    )


@pytest.mark.parametrize(("points", "error"), [(10, 11.8 / 2), (5, 23.8 / 2)])
@pytest.mark.filterwarnings("ignore:.*depends on the grid")
def test_the_papers_splines_have_under_half_the_error_of_backward_differences(points, error):
    css = rc.solve_css(catofin.build(scheme=rc.CubicSplines(points)))
    assert css.outputs[CONTROLLED].tolist() == pytest.approx(
        REFERENCE["cases"]["nominal"]["expected"]["T_end_rg"][:2], abs=error
    )


@slow
def test_the_stable_branch_ends_at_the_reference_fold(bed):
    branch = rc.continue_css(
        bed,
        vary="air_temperature",
        between=(705, 720),
        inputs={"air_temperature": 705},
        check_grid=False,
    )
    assert branch.folds["air_temperature"].iloc[0] == pytest.approx(711, abs=1.5)


@slow
def test_the_economic_optimum(bed):
    best = rc.optimize_css(
        bed,
        minimize=catofin.cost,
        subject_to=catofin.operating_limits,
        free=["air_temperature", "air_flow"],
    )
    known = REFERENCE["cases"]["economic_optimum"]["inputs"]
    assert best.objective == pytest.approx(REFERENCE["economics"]["J_optimum"], abs=3)
    assert best.inputs["air_temperature"] == pytest.approx(known["air_temperature"], abs=1)
    assert best.inputs["air_flow"] == pytest.approx(known["air_flow"], abs=1.5)


def loop(plant, model, shift, cycles, **options):
    css = rc.solve_css(plant)
    controller = catofin.controller(model, setpoints=css.outputs[CONTROLLED] + np.array(shift))
    run = rc.run_closed_loop(plant, controller, cycles=cycles, start=css, **options)
    air = np.vstack(run.inputs["air_temperature"])
    assert air.min() >= 600 and air.max() <= 750
    return run


@slow
@pytest.mark.parametrize(
    ("shift", "change", "most"),
    [((5.5, 2.3), None, 2), (0, {"rate_multiplier": 1.4}, 2), (0, {"feed_temperature": 660}, 4)],
)
def test_the_closed_loop_settles(plant, bed, shift, change, most):
    run = loop(plant, bed, shift, 10, events=change and {0: rc.Change(parameters=change)})
    assert run.settling_time(0.2) <= most


@slow
def test_noise_and_a_dead_sensor(plant, bed):
    noise = {name: 0.5 for name in bed.outputs if name.startswith("T_")}
    dead = dict.fromkeys(["T_bed_4", "T_dh_4", "T_rg_4"], 1)
    errors = loop(plant, bed, (5.5, 2.3), 28, noise=noise, missing=dead).errors[8:]
    assert errors.mean().abs().max() < 0.2 and errors.std().max() < 0.5


@slow
def test_the_temperature_limit_holds_off_runaway(bed):
    run = loop(bed, bed, (40, 40), 12)
    assert run.outputs["T_peak"].max() < 800 and run.outputs["T_bed_5"].iloc[-1] < 651


@slow
@pytest.mark.parametrize("name", ["optimization", "deactivation"])
def test_the_optimizer_gains_most_of_what_is_possible(name):
    assert catofin.scenario(name).summary["share_gained"].iloc[0] >= 0.9


@slow
def test_a_fit_recovers_the_activity_profile(bed):
    truth = {"activity_inlet": 0.6, "activity_depth": 0.35}
    run = rc.simulate(bed, cycles=3, parameters=truth, start=rc.solve_css(bed, parameters=truth))
    data = rc.read_data(run, bed).filter(regex="air_|T_dh|T_rg")
    data.iloc[:, 4:] += np.random.default_rng(0).normal(0, 0.5, data.iloc[:, 4:].shape)
    table = rc.fit_parameters(bed, data, estimate=list(truth), noise=0.5).intervals
    for name, value in truth.items():
        assert table["lower"][name] < value < table["upper"][name] < table["lower"][name] + 0.05


@slow
def test_the_papers_method_settles_once_it_sees_the_heat_reach_the_second_sensor(bed):
    first, steady = catofin_one_cycle.gains(bed)
    assert first.sum(axis=1) / steady.sum(axis=1) == pytest.approx([0.40, 0.04], abs=0.01)
    actual = catofin_one_cycle.settling(bed, cycles=8, move_weights=2e-3, horizon=2)
    assert actual["settling_time"] <= 5
