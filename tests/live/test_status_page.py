"""The status page in a browser, and names that must stay text on it and in the files."""

import re
import time

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from tests.live.rig import controller_of, read_journal
from tests.support.plc import FEEDS, node, wait_for

slow = pytest.mark.slow

ODD_NAMES = ["=1+1", "<img src=x onerror=alert(1)>", "status", "time", "cycle", "tag", "value"]
ODD_NAMES += ["a", "a quality", "timestamp", "counter"]


@slow
def test_the_charts_keep_meters_apart_and_show_past_set_points(rig):
    def heights(chart, style):
        figure = (rig.folder / "status.html").read_text().split("<figure>")[chart + 1]
        paths = re.findall(f'class="{style}" d="(.*?)"', figure)
        return [float(y) for y in re.findall(r"[ML][\d.]+ ([\d.]+)", "".join(paths))]

    with rig.running(readback={"feed[0]": node("meter")}, setpoints={"mean": node("target")}):
        rig.run_cycles(meter=0.2)
        rig.plc.set(target=0.6)
        rig.run_cycles(meter=0.2)
    assert len(set(heights(0, "target"))) == 2
    assert len(meter := heights(-3, "measured")) == 2 and min(meter) > max(heights(-3, "past"))


def test_the_loop_goes_on_if_the_page_cannot_be_written(tank, tmp_path, caplog):
    (tmp_path / "status.html").mkdir()
    rc.run_live(rc.SimulatedPlant(tank), controller_of(tank), tmp_path, cycles=3)
    assert (
        len(read_journal(tmp_path, "advice")) == 3 and caplog.text.count("cannot be written") == 1
    )


@pytest.fixture
def odd_folder(tmp_path):
    """A loop whose names look like formulas, markup, or columns with a special meaning."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.c = pyo.Var(initialize=1, bounds=(0, 4)), pyo.Var(m.t, initialize=0.5)
    m.dc = DerivativeVar(m.c)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.u - m.c[t])
    outputs = dict.fromkeys(ODD_NAMES[:-1], rc.Mean(m.c))
    process = rc.Process(m, rc.Phase(m.t), inputs={"counter": rc.Input(m.u)}, outputs=outputs)
    controller = rc.RepetitiveController(process, setpoints=dict.fromkeys(outputs, 0.7))
    rc.run_live(rc.SimulatedPlant(process), controller, tmp_path, cycles=3)
    return process, tmp_path


def test_names_stay_text_in_the_files_and_are_read_back(odd_folder):
    process, folder = odd_folder
    header = read_journal(folder, "record").columns
    assert header.is_unique and not header.str.startswith("=").any()
    data = rc.read_data(folder / "record.csv", process)
    assert set(ODD_NAMES) <= set(data) and data["counter"].iloc[0] == 1


def shown(browser, folder, *ids):
    """Open the page, check that it loads cleanly and alone, and return these elements' texts."""
    browser.get((folder / "status.html").as_uri())
    assert not browser.get_log("browser")
    assert not browser.execute_script("return performance.getEntriesByType('resource').length")
    return [browser.find_element("id", name).text for name in ids]


@slow
def test_names_stay_text_on_the_page(browser, odd_folder):
    outputs, mode = shown(browser, odd_folder[1], "outputs", "mode")
    assert all(name in outputs for name in ODD_NAMES[:-1]) and mode == "stopped"
    assert not browser.find_elements("tag name", "img")


@slow
def test_the_page_in_health_in_alarm_and_in_manual_mode(browser, rig):
    with rig.running(auto=node("auto")):
        rig.run_cycles(3)
        mode, count, inputs, age = shown(
            browser, rig.folder, "mode", "alarm-count", "inputs", "age"
        )
        assert (mode, count) == ("auto", "no alarms") and "max_move" in inputs and "s old" in age
        assert browser.find_element("css selector", "svg .band").size["height"] > 0
        rig.plc.refused = set(FEEDS)
        rig.run_cycles()
        assert "BadUserAccessDenied" in shown(browser, rig.folder, "alarms")[0]
        rig.plc.set(auto=False)
        script = "return document.getElementById('mode')?.textContent"
        wait_for(lambda: time.sleep(0.2) or browser.execute_script(script) == "manual")  # by itself
        assert "the advice" in shown(browser, rig.folder, "trends")[0]
        assert browser.find_elements("css selector", ".advice svg .plan")
