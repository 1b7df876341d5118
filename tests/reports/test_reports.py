"""Reports as pages and workbooks, and the files that `save` and `load` warn of or refuse."""

import base64
import html
import json
import os
import re
import sys
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pyomo_rc as rc
from pyomo_rc import errors, memory, plotting, storage
from pyomo_rc.reports import provenance, web_page, workbook
from tests.support import models, stored

NAMES = ["<script>alert(1)</script>", "=1+1", r"$\x{$", "bell\x07\ud800", "#N/A"]
SHOWN = [*NAMES[:3], r"bell\x07\ud800", "#N/A"]
HEAD = b'{"format": "pyomo_rc", "version": 3, "kind": "run", "checksum": 1, "data": {'


@pytest.fixture(scope="module")
def results():
    return stored.results()


@pytest.fixture
def report(tmp_path):
    """Gives a result's page as text, or its sheets as lists of rows."""

    def written(result, suffix="html"):
        result.report(path := tmp_path / f"study.{suffix}")
        if suffix == "html":
            return path.read_text(encoding="utf-8")
        return {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(path)}

    return written


def rows_of(text, table):
    """The rows of one table of a page, by their first cell."""
    body = re.search(rf'<table id="{table}">(.*?)</table>', text, re.DOTALL)[1]
    rows = [re.findall(r"<t[dh][^>]*>([^<\n]*)", row) for row in body.split("<tr>")[1:]]
    return {html.unescape(row[0]): row[1:] for row in rows}


def changed(result, **data):
    """A copy of a result, with some of its stored data replaced."""
    return type(result)(result._data | data)


def test_the_page_of_a_steady_state(results, report):
    css = results["css"]
    text = report(changed(css, units={"mean": "mol/L", "feed": "kg/s"}))
    unit, value, error = rows_of(text, "outputs")["mean"]
    assert (unit, float(value)) == ("mol/L", pytest.approx(1))  # the mean feed over k
    assert float(error) == pytest.approx(css.error_estimates["mean"], rel=0.06, abs=0)
    assert rows_of(text, "inputs")["feed[0]"] == ["kg/s", "2"]
    assert rows_of(text, "parameters")["k"] == ["1"]
    assert rows_of(text, "options")["method"] == ["shooting"]
    assert rows_of(text, "versions")["numpy"] == [np.__version__] * 2
    assert "The job gave no warnings." in text
    links = re.findall(r'(?:src|href)="([^"]*)"', text)
    assert all(link.startswith("data:") for link in links) and "url(" not in text
    assert base64.b64decode(links[-1].partition(",")[2]).startswith(b"\x89PNG")


def test_a_workbook_holds_the_streams(results, report):
    streams = {"rows": ["flow"], "columns": ["feed", "vent"], "values": np.array([[2.0, np.inf]])}
    sheets = report(changed(results["css"], streams=streams), "xlsx")
    assert sheets["Streams"] == [("Quantity", "feed", "vent"), ("flow", 2, "inf")]


def test_the_workbook_of_an_optimum(results, report):
    best = results["optimum"]
    sheets = report(best, "xlsx")
    assert sheets["Summary"][1] == ("Objective (maximized)", pytest.approx(best.objective))
    assert [row[0] for row in sheets["Constraints"] if row[1] == "yes"] == list(best.active)
    price = pytest.approx(best.shadow_prices.iloc[0])
    assert (best.shadow_prices.index[0], "yes", price) in sheets["Constraints"]


def test_the_workbook_of_a_closed_loop(results, report):
    run = changed(results["closed_loop"], alarms=[["gap"]] * 2 + [[]] * 10)
    sheets = report(run, "xlsx")
    assert [row[1] for row in sheets["Outputs by cycle"][1:]] == pytest.approx(run.outputs["mean"])
    assert sheets["Tracking"][1][:3] == ("mean", None, 2)
    assert sheets["Tracking"][1][5] == pytest.approx(run.errors["mean"].abs().max())
    assert sheets["Alarms"][1] == ("gap", 2)
    assert sheets["Warnings"][1] == ("The job gave no warnings.",)


def test_the_report_of_a_fit(results, linear, report):
    with pytest.warns(rc.ResultWarning, match="on a bound"):
        fit = rc.fit_parameters(
            linear,
            results["run"],
            estimate={"k": (1.1, 2)},
            parameters={"k": 1.5},
            start={},
            confidence=0.9,
        )
    text = report(fit)
    shown = [float(cell) for cell in rows_of(text, "parameters")["k"]]
    assert shown == pytest.approx(fit.intervals.loc["k"].tolist(), rel=1e-5)
    assert rows_of(text, "correlations")["k"] == ["1"]
    assert "k ended on a bound" in text and "90 %" in text and "<img" in text
    assert len(report(fit, "xlsx")["All residuals"]) == 1 + len(fit.residuals)


def test_warnings_survive_filters_and_saving(report, tmp_path):
    accumulating = models.process_of(models.one_state(lambda m, t: m.feed[t] - m.k))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is not isolated", rc.ResultWarning)
        rc.solve_css(accumulating).save(tmp_path / "css.json")
    assert "is not isolated" in report(rc.load(tmp_path / "css.json"), "xlsx")["Warnings"][1][0]


def test_a_job_notes_only_what_its_own_thread_tells_the_user():
    both = threading.Barrier(2, timeout=10)

    @provenance.recorded_in("_data")
    def job(name):
        both.wait()
        errors.warn(name)
        errors.warn(name)
        with errors.collected_warnings():
            errors.warn("of a trial that was thrown away")
        both.wait()
        return rc.Run({})

    def in_a_sweep(name):
        with errors.collected_warnings():
            return job(name)._data["job"]["warnings"]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(in_a_sweep, "ab")) == [["a"], ["b"]]


def test_a_run_that_failed_at_once_says_so(report):
    exploding = models.process_of(models.one_state(lambda m, t: m.c[t] ** 2, start=5))
    with pytest.raises(rc.ConvergenceError) as caught:
        rc.simulate(exploding, cycles=3)
    assert "The job did not finish" in report(caught.value.partial)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("kind", ["css", "optimum", "run", "closed_loop"])
def test_an_old_file_does_not_claim_that_all_was_well(kind, version, report):
    sheets = report(rc.load(models.DATA / f"format_{version}" / f"{kind}.json"), "xlsx")
    assert "not recorded" in sheets["Warnings"][1][0]
    assert sheets["Versions"][1] == ("pyomo_rc", "not recorded", rc.__version__)


def test_names_stay_text(report, tmp_path):
    m = models.one_state(models.linear)
    outputs = {name: rc.Mean(m.c) for name in NAMES}
    m.feed.fix()
    run = rc.simulate(rc.Process(m, rc.Phase(m.t), outputs=outputs), cycles=2)
    run._data["job"]["warnings"] = NAMES
    text = report(run)  # Matplotlib would fail on the third and the fourth
    assert list(rows_of(text, "outputs"))[1:] == SHOWN
    assert "<script" not in text and "\x07" not in text
    assert [row[0] for row in report(run, "xlsx")["Outputs"][1:6]] == SHOWN
    book = openpyxl.load_workbook(tmp_path / "study.xlsx")
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}


def test_a_long_and_wide_run_makes_a_small_page(results, report):
    cycles, width = 100_000, 5000
    run = changed(
        results["run"],
        output_sizes={"mean": None},
        outputs=np.random.default_rng(0).random((cycles, 1)),
        error_estimates=np.zeros(1),
        inputs=np.ones((cycles, 2)),
        parameter_sizes={"k": width},
        parameters=np.broadcast_to(1.0, (2, width)),
        durations=np.ones((cycles, 1)),
    )
    text = report(run)
    assert len(text) < 200_000 and "first 200 of 5,000 rows" in text


def test_a_decimated_curve_keeps_its_spikes():
    values = np.zeros(100_000)
    values[[777, 54_321]] = 5, -3
    figure = Figure((1, 1))
    (line,) = figure.subplots().plot(values)
    web_page._base64_png(figure)
    points = pd.Series(line.get_ydata(), line.get_xdata())
    assert len(points) < 5000 and points[points != 0].to_dict() == {777: 5, 54_321: -3}


def test_a_flickering_alarm_is_shaded_in_few_spans():
    alarms = [["gap"], []] * 300 + [[]] * 50 + [["gap"]]
    figure = plotting.panels([plotting.Panel("y", np.zeros((651, 1)), alarms=alarms)], None)
    spans = [(span.get_x(), span.get_x() + span.get_width()) for span in figure.axes[0].patches]
    assert len(spans) == 200 and spans[0][0] == -0.5
    assert (spans[-2][1], spans[-1]) == (598.5, (649.5, 650.5))


def test_a_table_too_long_for_a_sheet_is_refused(results, report, monkeypatch):
    monkeypatch.setattr(workbook, "_MOST_ROWS", 11)
    with pytest.raises(rc.DataError, match="12 rows"):
        report(results["closed_loop"], "xlsx")


@pytest.mark.parametrize("name", ["study.pdf", "study", None])
def test_other_suffixes_are_refused(results, name, tmp_path):
    with pytest.raises(rc.DataError, match=r"must end in \.html .* or \.xlsx"):
        results["run"].report(name and tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_failed_report_leaves_the_old_file(results, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "study.XLSX").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(rc.DataError, match="No space left"):
        results["run"].report(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["a.xlsx", "a.html", "a.CSV"])
def test_save_under_the_name_of_a_table_points_to_report(results, name, tmp_path):
    with pytest.warns(rc.ResultWarning, match=r"wrote JSON.*report\("):
        results["css"].save(tmp_path / name)
    assert isinstance(rc.load(tmp_path / name), rc.CSS)


@pytest.mark.skipif(sys.platform == "win32", reason="Its files are not sparse by default.")
@pytest.mark.parametrize(
    ("head", "memory_limit", "message"),
    [
        (b"", 1e12, "not a pyomo_rc file"),
        (b'{"time": [' + b"1," * 1_000_000, 1e12, "not a pyomo_rc file"),
        (HEAD, 5e8, "above the limit of 250,000,000 bytes"),
        (HEAD + b" " * 2_000_000, 1e12, "part of it is blank"),
    ],
    ids=["zeros", "foreign", "oversized", "hollow"],
)
def test_a_huge_file_is_refused_unread(head, memory_limit, message, tank, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "usable_memory", lambda: memory_limit)
    with (path := tmp_path / "huge.json").open("wb") as file:
        file.write(head)
        file.truncate(300_000_000)
    for opening in (rc.load, rc.RepetitiveController(tank, setpoints={"mean": 0.6}).restore):
        tracemalloc.start()
        try:
            with pytest.raises(rc.DataError, match=message):
                opening(path)
            assert tracemalloc.get_traced_memory()[1] < 20_000_000
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_large_file_that_fits_opens(results, encoding, tmp_path, monkeypatch):
    changed(results["run"], units={"mean": "m" * 3_000_000}).save(path := tmp_path / "run.json")
    path.write_text(json.dumps(json.loads(path.read_text()), indent=1), encoding=encoding)
    monkeypatch.setattr(storage, "usable_memory", lambda: 2 * path.stat().st_size)
    assert len(rc.load(path).units["mean"]) == 3_000_000


def test_running_out_of_memory_is_a_data_error(monkeypatch):
    def fail(_):
        raise MemoryError

    monkeypatch.setattr(storage, "loads", fail)
    with pytest.raises(rc.DataError, match="too large for the memory"):
        rc.load(models.DATA / "format_3/run.json")


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems tell no limit.")
def test_the_memory_is_the_machines_or_the_limit_of_the_process(monkeypatch):
    assert 1e8 < memory.usable_memory() < 1e15
    monkeypatch.setattr("resource.getrlimit", lambda _: (12_345, -1))
    assert memory.usable_memory() == 12_345
