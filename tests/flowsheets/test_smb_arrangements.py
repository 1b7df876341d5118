"""SMBs beyond the textbook case: hardware, chemistry, zones and VariCol."""

import numpy as np
import pytest

import pyomo_rc as rc
from flowsheets import smb
from tests.support import smb_plants

slow = pytest.mark.slow
SMALL = {"layout": (1, 1, 1, 1), "scheme": rc.SpectralElements(1, 5), "time_elements": 4}
BEAD = {"porosity": 0.5, "radius": 0.01, "film": (0.05, 0.05)}
LANGMUIR = {"affinity": (0.3, 0.1)}
ION_EXCHANGE = {
    "layout": (1, 1, 1, 1),
    "area": 1,
    "porosity": 0.6,
    "dispersion": 0.2,
    "switch_time": 10,
    "feed": (0.01, 0.01),
    "zone_flows": (1.48, 0.92, 1.4, 0.72),
    "modifier": {"desorbent": 0.25, "feed": 0.15},
    "isotherm": smb.StericMassAction(1.0, (0.1, 0.06), (2.0, 1.5), (3.0, 2.0)),
}
ARRANGEMENTS = {
    "peclet": {"peclet": 30, "mass_transfer": lambda v: [2 * v**0.5, 3 * v**0.5]},
    "tubes": {"dead_volume": {"volume": 2, "peclet": 20}},
    "tanks and a recycle line": {"dead_volume": 1, "recycle_volume": {"volume": 5, "peclet": 20}},
    "one tank": {"dead_volume": [0, 3, 0, 0]},
    "unequal": {"length": [9, 10, 11, 10], "henry": [(3, 1), (2.5, 1), (3, 1), (3, 1.2)]},
    "pores": {"particle": BEAD, "mass_transfer": (3, 3)} | LANGMUIR,
    "general rate": {"particle": BEAD | {"pore_diffusion": (1e-5, 1e-5)}} | LANGMUIR,
    "anti-Langmuir": {"affinity": (-0.2, -0.1)},
    "gradient": {"modifier": {"desorbent": 0.4, "feed": 0, "slope": (2, 1)}} | LANGMUIR,
    "ion exchange": ION_EXCHANGE | {"mass_transfer": (4, 4)},
    "three zones": {"layout": (1, 2, 1)},
    "open loop": {
        "ports": ("desorbent", "extract", "feed", "raffinate", "waste"),
        "zone_flows": (5, 1.7, 2.6, 1),
    },
    "five zones": {
        "layout": (1,) * 5,
        "zone_flows": (5, 2.8, 1.6, 2.1, 1.2),
        "henry": (4, 2, 1),
        "feed": (1, 1, 1),
    },
    "VariCol": {"early": (0.3, 0, 0.6, 0.3)},
    "open VariCol": {"layout": (1, 2, 1), "early": {"desorbent": 0.4}},
}


def steady(**options):
    return rc.solve_css(smb.build(**SMALL | options), check_grid=False)


def purities(css):
    return css.outputs[["extract_purity", "raffinate_purity"]].to_numpy(float)


@pytest.mark.filterwarnings("ignore:.*outside its bounds")
@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_every_arrangement_conserves_mass(name):
    css = steady(**ARRANGEMENTS[name])
    o, feed = css.outputs, css.parameters["feed"]
    ports = [label.removesuffix("_flow") for label in o.index if label.endswith("_flow")]
    leaving = sum(o[f"{port}_concentration"] * o[f"{port}_flow"] for port in ports)
    assert leaving[: len(feed)] == pytest.approx(feed * css.inputs["Q_F"], rel=1e-6)
    if levels := ARRANGEMENTS[name].get("modifier"):
        supplied = levels["feed"] * css.inputs["Q_F"] + levels["desorbent"] * css.inputs["Q_D"]
        assert leaving[-1] == pytest.approx(supplied, rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*outside its bounds")
@pytest.mark.parametrize(
    ("given", "same"),
    [
        ({"porosity": [0.5] * 4}, {}),
        ({"early": [0.4] * 4, "time_elements": 20}, {"time_elements": 20}),
        ({"particle": BEAD | {"film": (1e4, 1e4)}, "henry": (5, 1)}, {}),
        (
            {"modifier": {"desorbent": 0.5, "feed": 0.5, "slope": (2, 0)}, "henry": (3 * np.e, 1)},
            {},
        ),
        ({"sites": [{"henry": (2, 0.5)} | LANGMUIR, {"henry": (1, 0.5)} | LANGMUIR]}, LANGMUIR),
    ],
)
def test_limiting_cases_equal_the_plain_plant(given, same):
    assert purities(steady(**given)) == pytest.approx(purities(steady(**same)), abs=2e-6)


@pytest.mark.filterwarnings("ignore:.*outside its bounds")
def test_names_pressure_drop_and_printing():
    css = steady(components=("a", "b"), flow_resistance=2, early={"feed": 0.5}, Q_II=1.6)
    o = css.outputs
    assert o["extract_purity_a"] == o["extract_purity"] == pytest.approx(1 - o["extract_purity_b"])
    assert o["extract_recovery_b"] == pytest.approx(1 - o["raffinate_recovery"])
    assert o["pressure_drop"] == pytest.approx(2 * 10 / 3 * (7.5 + 1.6 + 3.1 + 1.5))
    assert o["column_pressure_drop"] == pytest.approx(2 * 10 / 3 * 7.5)
    assert "3.8148e-06" in str(smb_plants.build("fructose_glucose").parameters)


@pytest.mark.filterwarnings("ignore:.*outside its bounds")
@pytest.mark.parametrize("size", [{"area": 200}, {"area": 1e-4, "length": 0.1, "dispersion": 1e-4}])
def test_triangle_flows_are_allowed_in_any_units_and_the_ring_shows_its_zones(size):
    plant = smb.build(**SMALL | size | {"layout": (1, 2, 1, 1), "components": ("a", "b")})
    css = rc.solve_css(plant, inputs=smb.triangle_flows(plant, margin=0.2), check_grid=False)
    assert smb.flow_ratios(css) == pytest.approx([3.4, 1.4, 2.6, 0.6])
    lines = smb.plot_ring(css).axes[0].lines
    assert [line.get_label() for line in lines[:2]] == ["a", "b"]
    assert [line.get_xdata()[0] for line in lines[2:]] == [0, 1, 3, 4]


@slow
@pytest.mark.filterwarnings("ignore:.*outside its bounds")
@pytest.mark.parametrize(
    "name",
    [
        "binaphthol_8",
        "binaphthol_12",
        "binaphthol_4_optimum",
        "binaphthol_8_dead_volume",
        "binaphthol_varicol_5",
        "carousel_general_rate",
        "nucleosides_five_zone",
    ],
)
def test_real_plants(name):  # the others are in test_accuracy
    smb_plants.assert_matches(rc.solve_css(smb_plants.build(name), tolerance=2e-4), name)


@slow
def test_ion_exchange_and_unequal_columns_match_cadet():
    """CADET-Core 5.1.1, cycled on 6 and on 4 elements of degree 4."""
    css = rc.solve_css(smb.build(**ION_EXCHANGE), tolerance=1e-4)
    assert purities(css) == pytest.approx([0.992132, 0.991026], abs=5e-5)
    given = {
        "porosity": [0.42, 0.5, 0.58, 0.5],
        "dispersion": 0.5,
        "zone_flows": (4, 1.7, 2.6, 1.2),
    }
    css = rc.solve_css(smb.build(layout=(1, 1, 1, 1), **given, **LANGMUIR), tolerance=1e-4)
    assert purities(css) == pytest.approx([0.963591, 0.920091], abs=5e-5)


@slow
@pytest.mark.filterwarnings("ignore:.*depends on the grid")
def test_the_langmuir_triangle_separates_where_the_linear_one_fails():
    given = {
        "dispersion": 0.03,
        "feed": (1, 1),
        "scheme": rc.SpectralElements(2, 8),
        "layout": (1, 2, 2, 1),
    }
    plant = smb.build(**given, **LANGMUIR)
    langmuir, linear = (smb.triangle_flows(p, margin=0.15) for p in (plant, smb.build(**given)))
    assert purities(rc.solve_css(plant, inputs=langmuir, check_grid=False)).min() > 0.995
    assert purities(rc.solve_css(plant, inputs=linear, check_grid=False)).min() < 0.95


@slow
@pytest.mark.filterwarnings("ignore:.*depends on the grid")
def test_varicol_beats_every_smb_of_five_columns():
    def most_feed(layout, **early):
        plant = smb.build(
            layout=layout, dispersion=0.6, early=early, max_flow=5, Q_I=5, Q_D=3.8, Q_F=1
        )
        return rc.optimize_css(
            plant,
            maximize=lambda v: v["throughput"],
            subject_to=lambda v: [v["extract_purity"] >= 0.95, v["raffinate_purity"] >= 0.95],
            free=["Q_I", "Q_II", "Q_F", "Q_D", "switch_time", *(f"early_{port}" for port in early)],
        ).objective

    fixed = max(most_feed(tuple(1 + extra)) for extra in np.eye(4, dtype=int))
    varicol = most_feed((1, 1, 2, 1), feed=0.5, raffinate=0.1)

    assert varicol > 1.04 * fixed


@slow
def test_a_controller_moves_the_switch_time():
    model = smb.build(layout=(1, 1, 1, 1), as_inputs=["switch_time"])
    wanted = rc.solve_css(model, inputs={"switch_time": 22}).outputs[["extract_purity"]]
    controller = smb.controller(model, setpoints=wanted, manipulate=["switch_time"])
    run = rc.run_closed_loop(model, controller, cycles=20, start=rc.solve_css(model))
    assert run.inputs["switch_time"].iloc[-1] == pytest.approx(22, abs=0.02)


@slow
@pytest.mark.filterwarnings("ignore:.*outside its bounds")
def test_the_controller_holds_a_worn_binaphthol_plant():
    means = smb.scenario("binaphthol").summary
    errors = np.abs(means - [0.95, 0.97]).to_numpy()
    assert errors[3:].max() < 1.3e-3 and errors[6:].max() < 3e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"porosity": [0.5, 0.5]}, "porosity must list one value for each of the 4 columns"),
        ({"peclet": 10, "dispersion": 1}, "not both"),
        ({"layout": (1,) * 5}, "needs zone_flows"),
        ({"early": (0, 0, 1.2, 0)}, "early must be"),
        ({"early": (0, 0, 0.5, 0), "blocks": 2}, "cannot have blocks"),
        ({"particle": {"radius": 1}}, "particle must be a dict with porosity"),
        ({"isotherm": ION_EXCHANGE["isotherm"]}, "needs salt"),
        ({"ports": ("feed", "extract", "desorbent", "raffinate")}, "must begin"),
        ({"as_inputs": ["henry"]}, "as_inputs cannot take"),
    ],
)
def test_bad_keywords_are_refused(options, message):
    with pytest.raises(rc.ModelError, match=message):
        smb.build(**SMALL | options)
