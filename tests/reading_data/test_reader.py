"""Reading recorded cycles, fitting parameters to them, and replaying the filter."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from tests.support import models

CLEAN = (
    "cycle,feed[0],feed[1],mean,end\n0,1.5,0.25,0.75,0.5\n1,2.0,0.25,,0.625\n3,2.0,1.0,0.875,0.7\n"
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "feed[0]": [1.5, 2, 2, 2],
        "feed[1]": [0.25, 0.25, 0.25, 1],
        "mean": [0.75, np.nan, np.nan, 0.875],
        "end": [0.5, 0.625, np.nan, 0.7],
    },
    pd.RangeIndex(4, name="cycle"),
)


@pytest.fixture
def read(tmp_path, tank):
    def from_bytes(content, **options):
        path = tmp_path / "record.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rc.read_data(path, tank, **options)

    return from_bytes


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("Meßreihe bei 25 °C\r\n\r\n" + GERMAN.replace("\n", "\r\n")).encode("cp1252"),
        ("Опыт 1\n" + CLEAN).encode("cp1251"),
        "sep=;\n" + GERMAN,
        CLEAN.replace("end\n", "end\n-,L/h,L/h,[mol/L],\n"),
        CLEAN.replace(",", "\t").replace("\n", "\r"),
        CLEAN.replace("\n", "\n,,,,\n\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("mean,end", ' MEAN ,"End\u00a0"').replace("cycle", "Cycle"),
        CLEAN.replace(",,", ",n/a,").replace("3,2.0", "3,"),
        CLEAN.replace("cycle", "time")
        .replace("\n0,", "\n2,")
        .replace("\n1,", "\n4,")
        .replace("\n3,", "\n8,"),
    ],
)
def test_files_as_labs_save_them(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "No header"),
        (CLEAN.splitlines()[0], "no data below the header"),
        (CLEAN.replace("0.625", "0,625"), "Row 3 has 6 cells"),
        (CLEAN[:-10], "Row 4 has 4 cells"),
        (CLEAN.replace("0.625", "<0.01"), "Row 3, column end holds '<0.01'"),
        (CLEAN.replace("0.625", "1e999"), "Row 3, column end is infinite"),
        (GERMAN.replace("0,625", "0.625"), "Row 3.* has a point"),
        ("cycle;mean\n0;1,250\n1;1,375\n", "Row 2.*thousands separator"),
        (CLEAN.replace("3,2.0", "1,2.0"), "Row 4: cycle 1"),
        (CLEAN.replace("3,2.0", "3,9.0"), "Row 4 has impossible inputs"),
        (CLEAN.replace("0,1.5", "0,"), r"Row 2, column feed\[0\] is empty"),
        ("cycle,feed[0],mean\n0,1,1\n", r"but not feed\[1\]"),
        (CLEAN.replace("end", "Mean"), "mean appears twice"),
        (CLEAN.replace("mean", "means"), "Did you mean 'mean'"),
        (CLEAN.replace("mean", "mean (%)"), "given in %"),
        (CLEAN.replace("cycle", "time"), "Row 3: time 1"),
    ],
)
def test_what_is_ambiguous_is_refused_by_row(read, content, message):
    with pytest.raises(rc.DataError, match=message):
        read(content)


def test_the_decimal_mark_and_extra_columns_can_be_stated(read):
    content = "cycle;mean;operator\n0;1,250;A\n"
    assert read(content, decimal=",", ignore=["operator"])["mean"][0] == 1.25
    with pytest.warns(rc.ResultWarning, match="operator"):
        read(content, decimal=",")


def test_workbooks_and_tables(tmp_path, tank):
    path = tmp_path / "record.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["calibrated"]}).to_excel(book, sheet_name="Notes")
        EXPECTED.to_excel(book, sheet_name="Monday", startrow=3, startcol=1)
    for source in (path, EXPECTED, EXPECTED.reset_index()):
        pd.testing.assert_frame_equal(rc.read_data(source, tank), EXPECTED)
    with pd.ExcelWriter(path, mode="a") as book:
        EXPECTED.to_excel(book, sheet_name="Tuesday")
    with pytest.raises(rc.DataError, match="Monday, Tuesday all hold data"):
        rc.read_data(path, tank)
    pd.testing.assert_frame_equal(rc.read_data(path, tank, sheet="Tuesday"), EXPECTED)


def tank_record(k, seed, noise=0.01):
    """The linear tank's closed form, from its steady state at a feed of 1."""
    random, level, rows = np.random.default_rng(seed), 1 / k, []
    for feed in np.repeat([1.0, 3.0, 0.5], 4):
        level = feed / k + (level - feed / k) * np.exp(-2 * k)
        rows.append({"feed": feed, "end": level + random.normal(0, noise)})
    return pd.DataFrame(rows)


def test_confidence_intervals_cover_the_truth_as_often_as_they_say():
    process = models.linear_tank(4)
    fits = [
        rc.fit_parameters(process, tank_record(0.6, seed), estimate=["k"], confidence=0.8)
        for seed in range(30)
    ]
    table = pd.concat(fit.intervals for fit in fits)
    assert 19 <= ((table["lower"] < 0.6) & (table["upper"] > 0.6)).sum() <= 29
    assert table["value"].std() == pytest.approx(table["standard_error"].mean(), rel=0.35)


def test_parameters_that_the_data_cannot_separate_warn():
    m = models.one_state()
    m.other = pyo.Param(initialize=1.0, mutable=True)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.k * m.other * m.c[t])
    process = rc.Process(
        m,
        rc.Phase(m.t),
        inputs={"feed": rc.Input(m.feed)},
        outputs={"end": rc.Final(m.c)},
        parameters={"k": m.k, "other": m.other},
    )
    with pytest.warns(rc.ResultWarning, match="cannot separate.* k, other"):
        fit = rc.fit_parameters(process, tank_record(0.6, 0), estimate=["k", "other"])
    assert fit.parameters.prod() == pytest.approx(0.6, abs=0.01)


def test_a_fit_respects_its_bounds():
    with pytest.warns(rc.ResultWarning, match="k ended on a bound"):
        fit = rc.fit_parameters(
            models.linear_tank(4), tank_record(0.6, 0), estimate={"k": (0.8, 2)}
        )
    assert fit.parameters["k"] == pytest.approx(0.8, abs=1e-4)


def test_replay_gives_what_the_live_filter_gave(tank):
    live, offline = (
        rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate=["k"], noise=0.01)
        for _ in range(2)
    )
    run = rc.run_closed_loop(
        tank, live, cycles=15, noise=0.01, missing=0.2, events={5: rc.Change(parameters={"k": 1.5})}
    )
    assert rc.replay(offline, run)["k"].tolist() == pytest.approx(
        run.estimates["k"].tolist(), abs=1e-8
    )
