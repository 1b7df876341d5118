"""The SMB's stream table, against what the pumps deliver and the conservation of mass."""

import numpy as np
import pandas as pd
import pytest

import pyomo_rc as rc
from flowsheets import smb

SMALL = {"layout": (1, 1, 1, 1), "scheme": rc.SpectralElements(1, 5), "time_elements": 4}
GRADIENT = {"modifier": {"desorbent": 0.4, "feed": 0.1, "slope": (2, 1)}}
TWO_FEEDS = {
    "layout": (1,) * 5,
    "ports": ("desorbent", "extract", "feed_1", "feed_2", "raffinate"),
    "zone_flows": (7, 1.5, 2, 3, 1),
}
OPEN = {
    "ports": ("desorbent", "extract", "feed", "raffinate", "waste"),
    "zone_flows": (5, 1.7, 2.6, 1),
}
# The options; the cm³ of desorbent in a cycle; and the g of each component, by feed. By default
# those are 6 cm³/min, and 1.5 cm³/min at 0.5 g/cm³, for 20 min.
CASES = {
    "default": ({}, 120, {"feed": 15}),
    "blocks": ({"Q_F": [1, 2, 0.6], "Q_D": [6, 5.5], "Q_I": [7.5, 7]}, 115, {"feed": 12}),
    "feed factor": ({"feed_factor": 0.5}, 120, {"feed": 7.5}),
    "both in unlike blocks": (
        {"Q_F": [1, 2], "feed_factor": [0.3, 1, 2]},
        120,
        {"feed": 10 * (0.3 / 3 + 1 / 6 + 2 / 6 + 4 / 3)},
    ),
    "two feeds": (TWO_FEEDS, 120, {"feed_1": 5, "feed_2": 10}),
    "two desorbents": (
        TWO_FEEDS | {"ports": ("desorbent", "extract", "desorbent_2", "feed", "raffinate")},
        120,
        {"desorbent_2": 0, "feed": 10},
    ),
    "VariCol": ({"early": (0.3, 0, 0.6, 0.3)}, 120, {"feed": 15}),
    "a whole rotation": ({"length": [9, 10, 11, 10]}, 480, {"feed": 60}),
    "modifier": (GRADIENT, 120, {"feed": 15}),
    "open loop": (OPEN, 100, {"feed": 9}),
    "three zones": ({"layout": (1, 2, 1)}, 150, {"feed": 15}),
    "open VariCol": ({"layout": (1, 2, 1), "early": {"desorbent": 0.4}}, 150, {"feed": 15}),
}


def steady(options, **settings):
    return rc.solve_css(smb.build(**SMALL | options), check_grid=False, **settings)


@pytest.mark.parametrize("case", CASES)
def test_what_the_pumps_deliver_leaves_again(case):
    options, desorbent, feeds = CASES[case]
    table = steady(options).streams
    outlets = [port for port in table if port in ("extract", "raffinate", "waste")]
    assert set(table) == {"desorbent", *feeds, *outlets, "balance"}
    assert table.loc["volume (cm³)", "desorbent"] == pytest.approx(desorbent)
    for row in ("component 0 (g)", "component 1 (g)"):
        assert dict(table.loc[row, ["desorbent", *feeds]]) == pytest.approx(
            {"desorbent": 0} | feeds
        )
        assert table.loc[row, outlets].sum() == pytest.approx(sum(feeds.values()), rel=1e-6)
    closures = table["balance"].filter(like="closure").to_numpy()
    assert closures == pytest.approx(np.zeros(3 + ("modifier" in options)), abs=1e-6)


def test_the_table_follows_the_settings_of_the_solve_and_the_names():
    options = {"components": ("A", "B"), "units": ("m", "h", "kg"), "as_inputs": "switch_time"}
    css = steady(options, inputs={"Q_F": 1, "switch_time": 18}, parameters={"feed": (0.2, 0.6)})
    expected = {
        "amount (kg)": 14.4,
        "flow (kg/h)": 0.8,
        "volume flow (m³/h)": 1,
        "A (kg)": 3.6,
        "B (kg/m³)": 0.6,
        "B (fraction)": 0.75,
    }
    assert dict(css.streams.loc[list(expected), "feed"]) == pytest.approx(expected)
    assert css.streams.loc["volume flow (m³/h)", "extract"] == pytest.approx(7.5 - 1.5)


def test_a_modifier_is_no_impurity():
    options = GRADIENT | {"as_inputs": "desorbent_modifier"}
    css = steady(options, inputs={"desorbent_modifier": 0.3})
    levels, flows = (
        css.streams.loc[k] for k in ("modifier (concentration)", "volume flow (cm³/min)")
    )
    assert levels[["desorbent", "feed"]].tolist() == pytest.approx([0.3, 0.1])
    assert (levels * flows)[["extract", "raffinate"]].sum() == pytest.approx(6 * 0.3 + 1.5 * 0.1)
    assert css.streams.loc["component 0 (fraction)", "feed"] == pytest.approx(0.5)


def test_the_closure_shows_a_boundary_that_loses_mass():
    table = steady({"boundary": "dirichlet"}).streams
    lost = 1 - table.loc["component 0 (g)", ["extract", "raffinate"]].sum() / 15
    assert abs(lost) > 1e-4
    assert table.loc["component 0 closure", "balance"] == pytest.approx(lost)


def test_the_table_is_saved(tmp_path):
    (css := steady({})).save(tmp_path / "css.json")
    pd.testing.assert_frame_equal(rc.load(tmp_path / "css.json").streams, css.streams)
