"""From samples to cycles: spans, counters, the meaning of rows, lab curves and `describe_data`.

The level is 2 + t / 20 and a cycle takes 10 min, so its means are known in closed form.
"""

import re

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from tests.support import models
from tests.support.exports import tank

TIMES = np.arange(0, 60.01, 0.5)
LEVELS, FEEDS = 2.25 + 0.5 * np.arange(6), 1 + 0.1 * np.arange(6)
T = "time (min)"
GAP = "level has no samples between rows 50 and 51|feed moves in a gap between rows 50 and 51"


def samples():
    return pd.DataFrame(
        {
            T: TIMES,
            "cycle": 7 + TIMES // 10,
            "feed": 1 + 0.1 * (TIMES // 10),
            "level": 2 + TIMES / 20,
        }
    )


def long(table):
    return table.melt(T, var_name="tag").dropna()


def rows():
    return pd.DataFrame(
        {T: 10.0 * np.arange(1, 7), "cycle": range(6), "feed": FEEDS, "level": LEVELS}
    )


def assert_matches_closed_form(table, cycles=slice(None)):
    assert table["level"].to_numpy() == pytest.approx(LEVELS[cycles])
    assert table["feed"].to_numpy() == pytest.approx(FEEDS[cycles])


def write_lines(tmp_path, lines, encoding="utf-8"):
    (path := tmp_path / "export.csv").write_text("\n".join(lines) + "\n", encoding=encoding)
    return path


@pytest.mark.parametrize("begins", [0, 0.5, 3])
def test_a_pulse_stored_on_change_has_its_exact_mean(begins):
    times = np.sort(np.r_[10 * np.arange(6) + begins, 10 * np.arange(6) + begins + 4])
    dose = pd.DataFrame({T: np.append(-5, times), "tag": "dose", "value": [0] + [5, 0] * 6})
    table = rc.read_data(pd.concat([long(samples()), dose]), tank())
    assert table["dose"].to_numpy() == pytest.approx(2)


@pytest.mark.parametrize("at", [0, 19, 21, 50, 120])
@pytest.mark.parametrize("value", [0, -9999, 12345])
def test_a_glitch_of_the_counter_is_left_out_with_a_warning(at, value):
    table = samples()
    table.loc[at, "cycle"] = value
    with pytest.warns(rc.ResultWarning, match=rf"glitch in row\(s\) {at}\."):
        result = rc.read_data(table, tank())
    assert_matches_closed_form(result)
    assert list(result.index) == list(range(7, 13))


def test_a_counter_may_wrap_or_be_stored_on_change():
    assert_matches_closed_form(rc.read_data(samples().assign(cycle=TIMES // 10 % 4), tank()))
    table = samples()
    table["cycle"] = table["cycle"].where(table["cycle"].diff() != 0)
    assert_matches_closed_form(rc.read_data(long(table), tank()))
    assert_matches_closed_form(rc.read_data(table, tank()))


def test_a_cycle_with_a_hold_gives_no_result():
    table = samples()
    table.loc[TIMES > 25, T] += 30
    hold = r"9 \(it took 40, not 10\)"
    with pytest.warns(rc.ResultWarning, match=f"{hold}|{GAP}") as caught:
        result = rc.read_data(table, tank())
    assert any(re.search(hold, str(warning.message)) for warning in caught)
    assert np.isnan(result.loc[9, "level"])
    assert_matches_closed_form(result.drop(9), [0, 1, 3, 4, 5])
    with pytest.warns(rc.ResultWarning, match=f"If the plant paused|{GAP}") as caught:
        rc.read_data(table.drop(columns="cycle"), tank(), cycle_start=0)
    assert any("If the plant paused" in str(warning.message) for warning in caught)


def test_a_counter_of_something_else_gives_a_warning():
    with pytest.warns(rc.ResultWarning, match="a cycle takes 5, but the model's takes 10"):
        rc.read_data(samples().assign(cycle=TIMES // 5), tank())


@pytest.mark.parametrize(("known", "cycles"), [(TIMES >= 25, slice(3, 6)), (TIMES <= 25, slice(2))])
def test_an_input_is_not_invented_outside_its_span(known, cycles):
    table = long(samples().assign(feed=lambda table: table["feed"].where(known)))
    with pytest.warns(rc.ResultWarning, match="feed is not recorded"):
        assert_matches_closed_form(rc.read_data(table, tank()), cycles)


def test_compressed_tags_are_interpolated():
    table = samples()
    plateaus = table.assign(level=2.25 + 0.5 * (TIMES // 10), last=1 + TIMES // 10)
    plateaus.loc[~np.isin(TIMES % 10, [0, 9.5]), ["level", "last"]] = np.nan
    result = rc.read_data(long(plateaus), tank())
    assert_matches_closed_form(result)
    assert result["last"].tolist() == pytest.approx([1, 2, 3, 4, 5, 6])
    line = long(table.assign(level=table["level"].where(TIMES % 60 == 0)))
    assert_matches_closed_form(rc.read_data(line, tank(), compressed=["level"]))
    with pytest.warns(rc.ResultWarning, match="compressed="):
        rc.read_data(line, tank())


def test_one_odd_row_does_not_flip_what_rows_are():
    for order in ([0, 1, 2, 2, 3, 4, 5], [3, 0, 5, 1, 4, 2], [5, 4, 3, 2, 1, 0]):
        assert_matches_closed_form(rc.read_data(rows().iloc[order], tank()))
        assert_matches_closed_form(rc.read_data(rows().iloc[order].drop(columns=T), tank()))
    for counts in ([1, 2, 3, 4, 1, 2], [50, 51, 0, 53, 54, 55], [50, 51, 52, 53, 54, 999]):
        with pytest.warns(rc.ResultWarning, match="numbered by their times"):
            assert_matches_closed_form(rc.read_data(rows().assign(cycle=counts), tank()))
    with pytest.raises(rc.DataError, match="Row 2: cycle 0"):
        rc.read_data(rows().assign(cycle=[50, 51, 0, 53, 54, 55]).drop(columns=T), tank())


def test_the_user_can_say_what_rows_are():
    with pytest.warns(rc.ResultWarning, match="rows='cycles'"):
        assert_matches_closed_form(rc.read_data(long(rows()), tank()))
    assert_matches_closed_form(rc.read_data(long(rows()), tank(), rows="cycles"))
    # At each move of the counter, the input is the new cycle's and the result the old one's.
    moves = pd.DataFrame({T: 10.0 * np.arange(7), "cycle": range(7), "feed": [*FEEDS, 2]})
    assert_matches_closed_form(
        rc.read_data(moves.assign(level=[np.nan, *LEVELS]), tank(), rows="samples")
    )


def test_times_of_day_pass_midnight():
    stamps = pd.Timestamp("2026-05-06 23:30") + pd.to_timedelta(TIMES, "min")
    table = samples().drop(columns=[T, "cycle"])
    for times in (stamps.strftime("%H:%M:%S"), stamps.time):
        assert_matches_closed_form(
            rc.read_data(table.assign(time=times), tank(), cycle_start="00:10:00")
        )
    with pytest.raises(rc.DataError, match="Add the dates"):
        rc.read_data(table.assign(time=stamps.time).sample(frac=1, random_state=0), tank())


@pytest.mark.parametrize("night", ["2026-03-29 00:30Z", "2026-10-25 00:30Z"])
def test_the_timezone_holds_for_every_form_of_time(night):
    times = (pd.Timestamp(night) + pd.to_timedelta(TIMES, "min")).tz_convert("Europe/Berlin")
    wall, table = times.tz_localize(None), samples().drop(columns=[T, "cycle"])
    forms = {
        "time (d)": (wall - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"),
        "timestamp": (times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta("1ms"),
    }
    options = {"timezone": "Europe/Berlin", "cycle_start": night[:10] + " 00:00"}
    for header, values in forms.items():
        assert_matches_closed_form(
            rc.read_data(table.assign(**{header: values}), tank(), **options)
        )


@pytest.mark.parametrize(
    "footer", [["Total,15,9,21"], [",,9,21"], [",15,9,21"], ["Mean,,1,3", "(6 rows affected)"]]
)
def test_footer_rows_are_left_out(tmp_path, footer):
    lines = rows().to_csv(index=False).splitlines()
    with pytest.warns(rc.ResultWarning, match=r"last row\(s\), 8.*totals"):
        assert_matches_closed_form(rc.read_data(write_lines(tmp_path, lines + footer), tank()))


def test_ignored_tags_are_not_parsed(tmp_path):
    lines = long(samples()).to_csv(index=False).splitlines()
    lines[-9] = lines[-9].replace("level", "LEVEL ")  # it is still the same tag
    lines[5:5] = ["noon,operator,changed the filter", "123,$COUNT$"]
    assert_matches_closed_form(
        rc.read_data(write_lines(tmp_path, lines), tank(), ignore=["operator", "$COUNT$"])
    )


@pytest.mark.parametrize(
    ("header", "cell", "shown", "unit", "right"),
    [
        ("end (%)", 0.95, "0.0%", None, 0.95),
        ("end", 0.95, "0.0%", None, 0.95),
        ("end (%)", 95, '0.0"%"', None, 0.95),
        ("end", 0.95, "0%", "%", 95),
    ],
)
def test_a_workbooks_percent_format_counts_once(tmp_path, header, cell, shown, unit, right):
    m = models.one_state(models.linear)
    m.feed.fix()
    end = rc.Final(m.c, units=unit, bounds=(0, 100 if unit else 1))
    book = openpyxl.Workbook()
    for row in (["cycle", header], [0, cell]):
        book.active.append(row)
    book.active["B2"].number_format = shown
    book.save(tmp_path / "lab.xlsx")
    table = rc.read_data(tmp_path / "lab.xlsx", rc.Process(m, rc.Phase(m.t), outputs={"end": end}))
    assert table["end"][0] == pytest.approx(right)


def test_the_nullable_types_of_pandas_are_read():
    table = rows()[["level", "feed", "cycle"]].assign(quality=["Good", None] * 3)
    table.loc[2, "level"] = None
    result = rc.read_data(table.convert_dtypes(), tank(), fault_codes=["ERR"])
    assert result["level"].isna().tolist() == [k == 2 for k in range(6)]
    assert_matches_closed_form(result.dropna(), [0, 1, 3, 4, 5])


def akta(axis, at):
    """UV every 30 s, the flow every minute, and a logbook. `at` gives the axis from minutes."""
    lines = [
        "Chrom.1\t\t" * 3,
        "UV\t\tSample flow\t\tLogbook\t",
        f"{axis}\tmAU\t{axis}\tml/min\t{axis}\t",
    ]
    for k, t in enumerate(TIMES):
        flow = f"{at(2 * t)}\t{1 + 2 * t / 30}" if t <= 30 else "\t"
        lines.append(f"{at(t)}\t{2 + t / 20}\t{flow}\t" + ("0\tMethod run" if not k else "\t"))
    return lines


@pytest.mark.parametrize(
    ("axis", "at", "flow"),
    [
        ("min", lambda t: t, None),
        ("ml", lambda t: 2.5 * t, "0.15 L/h"),
        ("ml", lambda t: t + t**2 / 60, "Sample flow"),
    ],
)
def test_lab_curves_have_axes_of_their_own(tmp_path, axis, at, flow):
    path = write_lines(tmp_path, akta(axis, at), "utf-16")
    options = {"tags": {"UV": "level", "Sample flow": "feed"}, "ignore": ["Logbook"]}
    curves = rc.describe_data(path, tank(), flow=flow, **options).signals
    assert curves["level"].index.to_numpy() == pytest.approx(TIMES, abs=0.01)
    assert curves["level"].to_numpy() == pytest.approx(2 + TIMES / 20)
    assert curves["feed"].index.to_numpy() == pytest.approx(np.arange(61), abs=0.01)
    if flow:
        with pytest.raises(rc.DataError, match="flow="):
            rc.read_data(path, tank(), **options)


def test_curves_under_a_plain_header(tmp_path):
    lines = ["time (min),level,time (s),feed"]
    lines += [
        f"{t},{2 + t / 20}," + (f"{120 * t},{1 + 0.1 * (t // 5)}" if t <= 30 else ",")
        for t in TIMES
    ]
    assert_matches_closed_form(rc.read_data(write_lines(tmp_path, lines), tank()))
    short = pd.DataFrame({"volume (mL)": [0, 1, 2, 4], "level": [0, 0.1, 0.5, 1]})
    result = rc.describe_data(short, tank(), flow="2 mL/min")
    assert result.signals["level"].to_dict() == {0: 0, 0.5: 0.1, 1: 0.5, 2: 1}
    assert "No cycles" in repr(result)
    with pytest.raises(rc.DataError, match="no measurement of a whole cycle"):
        _ = result.table


def test_the_reader_says_what_it_understood():
    table = samples().rename(columns={"level": "LT1"}).assign(operator=1)
    table.loc[(TIMES > 21) & (TIMES < 27), "LT1"] = -1
    options = {"tags": {"LT1": "level (m)"}, "ignore": ["operator"], "fault_codes": [-1]}
    result = rc.describe_data(table, tank(), **options)
    assert result.table.equals(rc.read_data(table, tank(), **options))
    columns = result.columns
    assert columns["role"].to_dict() == {
        "cycle": "counter",
        "feed": "input",
        "LT1": "output",
        "operator": "ignored",
    }
    assert columns.loc["LT1", ["name", "read", "unit", "bad"]].tolist() == [
        "level",
        "interpolated",
        "m",
        11,
    ]
    assert columns.loc["LT1", "coverage"] == pytest.approx(5 / 6)
    assert result.cycles["begin"].tolist() == pytest.approx(10 * np.arange(6))
    assert result.cycles.loc[9, "status"] == "no whole measurement"
    assert "5 of 6 cycles are used" in repr(result)
    (ax,) = result.plot(["level"]).axes
    assert len(ax.lines[0].get_xdata()) == len(TIMES) - 11
    drawn = [line[0, 1] for line in ax.collections[0].get_segments() if len(line)]
    assert drawn == pytest.approx(np.delete(LEVELS, 2))


def test_samples_of_a_total_are_refused():
    m = models.one_state(models.linear, (0, 10))
    m.feed.fix()
    process = rc.Process(m, rc.Phase(m.t), outputs={"made": rc.Integral(m.c)})
    with pytest.raises(rc.DataError, match="rates or running totals"):
        rc.read_data(pd.DataFrame({"time": TIMES, "made": 1.0}), process, cycle_start=0)


@pytest.mark.parametrize(
    ("cell", "message"), [("I/O Timeout", "no good value"), (None, "in a gap")]
)
def test_an_outage_of_a_polled_input_gives_a_warning(cell, message):
    table = samples().astype({"feed": object})
    table.loc[30:60, "feed"] = cell
    with pytest.warns(rc.ResultWarning, match=message):
        rc.read_data(table, tank())


def test_a_stalled_counter_and_a_frozen_reading_give_warnings():
    with pytest.warns(rc.ResultWarning, match="stands still or is missing for 3.0 cycles"):
        assert_matches_closed_form(
            rc.read_data(samples().assign(cycle=np.minimum(TIMES // 10, 3)), tank()), slice(3)
        )
    table = samples()
    table.loc[30:80, "level"] = table.loc[30, "level"]
    with pytest.warns(rc.ResultWarning, match="level stands still from row 30 to row 80"):
        rc.read_data(table, tank())


def test_a_step_time_counts_from_the_start_of_its_phase():
    m = models.one_state(models.linear, (0, 1))
    m.feed.fix()
    m.length = pyo.Var(bounds=(1, 30), initialize=10)
    process = rc.Process(
        m,
        rc.Phase(m.t, duration=m.length),
        inputs={"length": rc.Input(m.length)},
        outputs={"level": rc.Mean(m.c)},
        units={"time": "min"},
    )
    entered = pd.DataFrame({T: [0, 17], "tag": "length", "value": [10, 20]})
    with pytest.warns(rc.ResultWarning, match="length changes during the phase"):
        table = rc.read_data(
            pd.concat([long(samples()[[T, "level"]]), entered]), process, cycle_start=0
        )
    assert table["length"].tolist() == [10, 10, 20, 20]
    assert table["level"].tolist() == pytest.approx([2.25, 2.75, 3.5, 4.5])


def test_a_final_value_is_the_sample_on_the_edge_of_a_curved_signal():
    minutes = np.arange(31.0)
    curved = np.where(minutes % 20 <= 10, (minutes % 20) ** 2, 200 - 10 * (minutes % 20))
    table = rc.read_data(pd.DataFrame({T: minutes, "last": curved}), tank(), cycle_start=0)
    assert table["last"].tolist() == pytest.approx([100, 0, 100])


def test_a_tag_that_is_compressed_to_one_point_a_cycle_gives_a_warning():
    table = samples().assign(level=lambda table: table["level"].where(TIMES % 10 == 0))
    with pytest.warns(rc.ResultWarning, match="compressed="):
        rc.read_data(table, tank())
    assert_matches_closed_form(rc.read_data(table, tank(), compressed="level"))


def test_a_lost_hour_shows_among_uneven_steps():
    minutes = np.cumsum([0, 4, 6, 4, 6, 4, 66, 4, 6, 4, 4])
    times = pd.Timestamp("2026-03-29 01:34") + pd.to_timedelta(minutes, "min")
    with pytest.raises(rc.DataError, match="clocks may have changed"):
        rc.read_data(pd.DataFrame({"time": times, "level": 2.0}), tank(), cycle_start=times[0])


def test_an_empty_column_is_refused_only_if_it_is_needed():
    assert_matches_closed_form(rc.read_data(samples().assign(last=np.nan), tank()))
    for name, message in (
        ("feed", "no good value"),
        ("level", "no measurement"),
        ("cycle", "cycle"),
    ):
        with pytest.raises(rc.DataError, match=message):
            rc.read_data(samples().assign(**{name: np.nan}), tank())
