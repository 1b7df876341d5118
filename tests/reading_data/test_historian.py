"""Data as plants export it: timestamps, fast samples, long tables, flags and units."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from tests.support import models

PURITY = "extract_purity"
PURITIES = np.linspace(0.9, 0.95, 12)


def timestamps(start="2026-03-13 22:00", zone="UTC"):
    return pd.date_range(start, periods=12, freq="20min", tz=zone)


def wide(times, name="time"):
    return pd.DataFrame({name: times, "Q_I": 7.5, PURITY: PURITIES})


def assert_clean(table):
    assert table[PURITY].tolist() == pytest.approx(PURITIES)
    assert table["Q_I"].tolist() == pytest.approx([7.5] * 12)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%d/%m/%Y %H:%M",
        "%d-%b-%y %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S UTC",
        "%b %d, %Y %H:%M",
    ],
)
def test_spellings_of_timetimestamps(smb_model, tmp_path, form):
    wide(timestamps().strftime(form), "Timestamp")[::-1].to_csv(tmp_path / "a.csv", index=False)
    assert_clean(rc.read_data(tmp_path / "a.csv", smb_model))


def test_dates_in_workbooks_separate_columns_and_seconds(smb_model, tmp_path):
    wide(timestamps().tz_localize(None)).to_excel(tmp_path / "a.xlsx", index=False)
    apart = wide(timestamps().strftime("%H:%M")).assign(Date=timestamps().strftime("%d.%m.%Y"))
    seconds = 1200 * np.arange(12)
    for source in (
        tmp_path / "a.xlsx",
        apart,
        wide(timestamps()).set_index("time"),
        wide(seconds, "time (s)"),
        wide(seconds + 1.8e9),
    ):
        assert_clean(rc.read_data(source, smb_model))
    with pytest.raises(rc.DataError, match="may not be in the model's unit"):
        rc.read_data(wide(seconds), smb_model)
    unclear = wide(timestamps("2026-03-04 22:00").strftime("%d/%m/%Y %H:%M"))
    with pytest.raises(rc.DataError, match="day or the month"):
        rc.read_data(unclear, smb_model)
    assert_clean(rc.read_data(unclear, smb_model, time_format="%d/%m/%Y %H:%M"))


@pytest.mark.parametrize("night", ["2026-03-29 00:40", "2026-10-25 00:40"])
def test_a_night_in_which_the_clocks_change(smb_model, night):
    times = timestamps(night, "Europe/Berlin")
    for form in ("%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %Z"):
        assert_clean(rc.read_data(wide(times.strftime(form)), smb_model))
    local = wide(times.strftime("%Y-%m-%d %H:%M"))
    assert_clean(rc.read_data(local, smb_model, timezone="Europe/Berlin"))
    with pytest.raises(rc.DataError, match="clocks may have changed"):
        rc.read_data(local, smb_model)


def test_a_long_table_with_tags_units_flags_and_a_late_lab(smb_model):
    flow = pd.DataFrame(
        {"Tag": "FT1", "Time": timestamps(), "Value": 0.45, "Unit": "L/h", "Quality": 192}
    )
    lab = flow.assign(
        Tag="AT2", Value=100 * PURITIES, Unit="%", Time=timestamps() + pd.Timedelta("41min")
    )
    lab.loc[3, ["Value", "Quality"]] = 50, 0  # flagged as bad
    lab.loc[5, "Value"] = -1  # a fault code
    lab.loc[7, "Value"] = 250  # out of bounds
    options = {"tags": {"FT1": "Q_I", "AT2": PURITY}, "delays": {PURITY: 2}, "fault_codes": [-1]}
    with pytest.warns(rc.ResultWarning, match=r"row 19 \(2.5\)"):
        table = rc.read_data(pd.concat([flow, lab]), smb_model, **options)
    expected = np.where(np.isin(range(12), [3, 5, 7]), np.nan, PURITIES)
    assert table[PURITY][:12].tolist() == pytest.approx(expected, nan_ok=True)
    assert table["Q_I"].tolist() == pytest.approx([7.5] * 14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({PURITY: 100 * PURITIES}, r"say so: 'extract_purity \(%\)'"),
        ({"quality": 0}, "Is the quality '0' good"),
        ({"Q_II (kg)": 1}, "cannot be converted"),
        ({"time": timestamps() + pd.to_timedelta(np.arange(12) * 7, "min")}, "pass cycle_start"),
    ],
)
def test_what_is_ambiguous_names_its_cause(smb_model, change, message):
    with pytest.raises(rc.DataError, match=message):
        rc.read_data(wide(timestamps()).assign(**change), smb_model)


def sampled_tank(cycles, step, k=0.1):
    """The process, the closed form of its cycles of 20 min, and samples every `step` seconds."""
    m = models.one_state(models.linear, (0, 20))
    m.k = 0.15
    m.flux = pyo.Expression(m.t, rule=lambda m, t: m.feed[t] * m.c[t])
    outputs = {"mean": rc.Mean(m.c), "end": rc.Final(m.c), "top": rc.Peak(m.c)}
    outputs |= {"series": rc.Sampled(m.c, 4), "pooled": rc.Ratio(m.flux, m.feed)}
    process = rc.Process(
        m,
        rc.Phase(m.t, elements=4),
        inputs={"feed": rc.Input(m.feed, blocks=2)},
        outputs=outputs,
        parameters={"k": m.k},
        units={"time": "min"},
    )
    feeds = np.random.default_rng(0).uniform(1, 3, 2 * cycles)
    feeds[:2], level = 2, [2 / k]
    for feed in feeds:
        level.append(feed / k + (level[-1] - feed / k) * np.exp(-10 * k))
    level = np.array(level)

    def level_and_feed(minutes):
        block = np.minimum(minutes // 10, len(feeds) - 1).astype(int)
        steady = feeds[block] / k
        decay = np.exp(-k * (minutes - 10 * block))
        return steady + (level[block] - steady) * decay, feeds[block]

    means, blocks = (feeds - np.diff(level) / 10).reshape(-1, 2) / k, feeds.reshape(-1, 2)
    clean = {
        "feed[0]": blocks[:, 0],
        "feed[1]": blocks[:, 1],
        "mean": means.mean(axis=1),
        "end": level[2::2],
    }
    clean |= {"top": np.max([level[:-1:2], level[1::2], level[2::2]], axis=0)}
    clean |= {
        f"series[{j}]": level_and_feed(20.0 * np.arange(cycles) + 5 * (j + 1))[0] for j in range(4)
    }
    clean |= {"pooled": (means * blocks).sum(axis=1) / blocks.sum(axis=1)}
    seconds = np.arange(0, 1200 * cycles + 1, step)
    value, feed = level_and_feed(seconds / 60)
    fast = dict.fromkeys(outputs, value) | {"feed": feed, "pooled.denominator": feed}
    times = pd.Timestamp("2026-06-01 08:00") + pd.to_timedelta(seconds, "s")
    return process, pd.DataFrame(clean).rename_axis("cycle"), pd.DataFrame({"time": times, **fast})


@pytest.mark.parametrize("step", [10, 7])
def test_fast_samples_are_reduced_by_each_outputs_definition(step):
    process, clean, fast = sampled_tank(6, step)
    table = rc.read_data(fast[40:], process, cycle_start="2026-06-01 09:00")
    pd.testing.assert_frame_equal(
        table, clean[1:].reset_index(drop=True).rename_axis("cycle"), rtol=2e-3
    )
    with pytest.warns(rc.ResultWarning, match="first is taken as a cycle's start|ratio of means"):
        rc.read_data(fast.drop(columns="pooled.denominator"), process)


def test_a_counter_cuts_the_cycles_and_a_gap_gives_no_result():
    process, clean, fast = sampled_tank(6, 10)
    fast["cycle"] = 100 + np.arange(len(fast)) // 120
    fast.loc[250:300, "mean"] = clean.loc[2, "mean"] = np.nan
    pd.testing.assert_frame_equal(
        rc.read_data(fast, process), clean.set_axis(clean.index + 100), rtol=2e-3
    )


@pytest.mark.slow
def test_a_week_of_samples_gives_the_fit_of_the_clean_table(tmp_path):
    process, clean, fast = sampled_tank(504, 10)
    others = [f"TT{k}" for k in range(17)]
    fast = fast[["time", "feed", "mean", "end"]].assign(**dict.fromkeys(others, 21.5))
    fast.round({"mean": 6, "end": 6}).melt("time", var_name="tag").to_csv(
        tmp_path / "week.csv", index=False
    )
    table = rc.read_data(
        tmp_path / "week.csv", process, cycle_start="2026-06-01 08:00", ignore=others
    )
    fits = [
        rc.fit_parameters(process, data, estimate=["k"]) for data in (table, clean[table.columns])
    ]
    assert len(table) == 504
    assert [fit.parameters["k"] for fit in fits] == pytest.approx([0.1, 0.1], rel=1e-5)


def test_too_long_a_file_is_refused_before_it_is_parsed(smb_model, tmp_path):
    (tmp_path / "long.csv").write_text(f"time,{PURITY}\n" + "x,\n" * 5_000_001)
    with pytest.raises(rc.DataError, match="limit of 5,000,000 rows"):
        rc.read_data(tmp_path / "long.csv", smb_model)


@pytest.mark.parametrize("form", [None, "%Y%m%d%H%M%S"])
@pytest.mark.parametrize("kind", [str, int, float])
def test_timestamps_of_digits_alone(smb_model, kind, form):
    times = [kind(text) for text in timestamps().strftime("%Y%m%d%H%M%S")]
    assert_clean(rc.read_data(wide(times), smb_model, time_format=form))


def test_a_spreadsheets_day_numbers_are_not_taken_for_minutes(smb_model):
    days = 45376.5 + np.arange(12) / 72
    with pytest.raises(rc.DataError, match=r"spreadsheet's dates.*time \(d\)"):
        rc.read_data(wide(days), smb_model)
    assert_clean(rc.read_data(wide(days, "time (d)"), smb_model))
    assert_clean(rc.read_data(wide(45376 + 20.0 * np.arange(12)), smb_model))


def test_three_rows_across_a_change_of_the_clocks_keep_their_order(smb_model):
    table = wide(timestamps())[:3].assign(time=[f"2024-10-27 02:{m}" for m in ("20", "40", "00")])
    result = rc.read_data(table, smb_model, timezone="Europe/Berlin")
    assert result[PURITY].tolist() == pytest.approx(PURITIES[:3])


@pytest.mark.parametrize("code", [-9999, -999, 9999])
def test_a_fault_code_is_recognized_without_bounds_and_before_conversion(code):
    m = models.one_state(models.linear)
    m.feed.fix()
    tank = rc.Process(m, rc.Phase(m.t), outputs={"end": rc.Final(m.c)}, units={"end": "K"})
    table = pd.DataFrame({"cycle": range(4), "end (degC)": [298, code, 299, 298]})
    with pytest.warns(rc.ResultWarning, match=f"end cannot be .*{code}"):
        result = rc.read_data(table, tank)["end"]
    assert result.tolist() == pytest.approx([571.15, np.nan, 572.15, 571.15], nan_ok=True)
    genuine = pd.DataFrame({"cycle": range(3), "end": [990, 999, 995]})
    assert rc.read_data(genuine, tank)["end"].tolist() == [990, 999, 995]


def test_an_input_that_is_bad_for_long_gives_a_warning(smb_model):
    minutes = np.arange(81)
    table = pd.DataFrame({"time (min)": minutes, "Q_I": 7.5, PURITY: 0.9})
    brief = table.assign(**{"Q_I quality": np.where(minutes == 30, "Bad", "Good")})
    assert len(rc.read_data(brief, smb_model, cycle_start=0)) == 4
    long = table.assign(**{"Q_I quality": np.where(abs(minutes - 40) < 20, "Bad", "Good")})
    with pytest.warns(rc.ResultWarning, match="Q_I has no good value in rows"):
        rc.read_data(long, smb_model, cycle_start=0)
