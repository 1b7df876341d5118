"""A known run, exported in seeded mixes of the forms in which plants record data.

It follows the manual, and knows nothing of the reader. The plant is a tank that fills at the rate
(feed + dose) / 10, so its level is a broken line, and compression loses nothing.
"""

import functools
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc

PERIOD, PULSE = 10, 4  # minutes
INPUTS, OUTPUTS = ["feed", "dose"], ["level", "last"]
ZONE = "Europe/Berlin"
EVENTS = {
    "daytime": "2026-05-06 10:00Z",
    "midnight": "2026-05-06 22:00Z",
    "clocks forward": "2026-03-29 01:00Z",
    "clocks back": "2026-10-25 01:00Z",
}
CAUSES = {
    "glitch": r"counter",
    "pause": r"pause|on hold|lasts?\b|lasted|longer|length|\bgap",
    "clocks forward": r"clocks|timezone",
    "clocks back": r"clocks|timezone",
    "compressed": r"compress|\bgap|sparse",
    "on change": r"on change|\bheld\b|last (value|sample)",
}
"""The forms that may cost cycles or values, and the words by which a warning names each."""
VERDICTS = ["right", "right with a warning", "warned", "refused", "wrong"]


@dataclass
class Export:
    process: rc.Process
    source: pd.DataFrame | str
    """A table, or the text of a CSV file."""
    options: dict
    clean: pd.DataFrame
    tolerance: pd.Series
    forms: list[str]


@functools.cache
def tank():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, PERIOD))
    m.c = pyo.Var(m.t, initialize=1)
    m.feed = pyo.Var(m.t, bounds=(0, 10), initialize=1)
    m.dose = pyo.Var(m.t, bounds=(0, 10), initialize=0)
    m.dc = DerivativeVar(m.c)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == (m.feed[t] + m.dose[t]) / 10)
    return rc.Process(
        m,
        rc.Phase(m.t),
        inputs={"feed": rc.Input(m.feed), "dose": rc.Input(m.dose)},
        outputs={"level": rc.Mean(m.c), "last": rc.Final(m.c)},
        units={"time": "min"},
    )


def _forms(rng):
    """Only mixes whose truth is in the file, or whose flaw a reader can see."""
    forms = []

    def maybe(form, chance, possible=True):
        if chosen := bool(possible and rng.random() < chance):
            forms.append(form)
        return chosen

    slow = maybe("row per cycle", 0.2)
    if not (long := maybe("long", 0.5)):
        forms.append("wide")
    # A tag stamped at a cycle's end would otherwise read as holding through the next cycle.
    slow_tags = slow and long
    counter = maybe("counter", 0.6, not slow_tags)
    maybe("cycle_start", 1, not (counter or slow))
    maybe("pulse", 0.35, not slow)
    maybe("on change", 0.35, not slow_tags)
    maybe("compressed", 0.25, not slow)
    maybe("shuffled", 0.25)
    maybe("overlap", 0.25)
    maybe("glitch", 0.2, counter)
    if maybe("pause", 0.2, counter):
        maybe("unlogged pause", 0.5, not slow)
    event = str(rng.choice(list(EVENTS), p=[0.45, 0.25, 0.15, 0.15]))
    # Without a date, nothing shows that the clocks changed.
    clocks = ["ISO", "epoch ms", "day numbers"] + ["time of day"] * ("clocks" not in event)
    forms += [event, str(rng.choice(clocks))]
    maybe("timezone", 0.5, "time of day" not in forms)
    maybe("CSV", 0.5)
    return forms


def _run(rng, step, pulses):
    """The clean table, and samples that include the last cycle's end."""
    count, each = int(rng.integers(8, 15)), round(PERIOD / step)
    plateaus = np.cumsum(rng.random(count + 1) < 0.6)
    feeds = rng.uniform(1, 3, count + 2).round(2)[plateaus]
    ticks = np.arange(count * each + 1)
    cycle, within = ticks // each, ticks % each * step
    feed, dose = feeds[cycle], np.where(within < PULSE, 2.0, 0.0) if pulses else 0.5 + 0 * within
    level = 2 + np.append(0, np.cumsum((feed + dose)[:-1] * step / 10))
    first = int(rng.choice([0, 1, 250]))
    samples = pd.DataFrame({"minutes": ticks * step, "cycle": first + cycle})
    samples = samples.assign(feed=feed, dose=dose, level=level.round(6), last=level.round(6))
    clean = pd.DataFrame(
        {
            "feed": feeds[:count],
            "dose": dose[:-1].reshape(count, each).mean(axis=1),
            "level": ((level[:-1] + level[1:]) / 2).reshape(count, each).mean(axis=1),
            "last": level[each::each],
        },
        index=first + np.arange(count),
    )
    return clean, samples


def _paused(rng, rows, step, logged):
    """The plant stands still for a while, and then finishes its cycle."""
    at, length = int(rng.integers(len(rows) // 4, 3 * len(rows) // 4)), rng.choice([7, 25, 45, 180])
    waits = np.arange(step, length + step / 2, step) if logged else np.empty(0)
    still = rows.iloc[[at] * len(waits)].assign(minutes=rows["minutes"].iloc[at] + waits)
    later = rows.iloc[at + 1 :].assign(minutes=lambda rest: rest["minutes"] + length)
    return pd.concat([rows.iloc[: at + 1], still, later], ignore_index=True)


def _thinned(rows, forms):
    """Empties the cells that a historian would not store."""
    rows = rows.copy()
    if "compressed" in forms:
        for name in INPUTS + OUTPUTS:
            slopes = np.diff(rows[name]) / np.diff(rows["minutes"])
            inner = np.abs(np.diff(slopes)) < 1e-4
            if name in INPUTS:
                inner &= slopes[1:] == 0
            rows.loc[np.r_[False, inner, False], name] = np.nan
    if "on change" in forms:
        for name in INPUTS + ["cycle"] * ("long" in forms and "counter" in forms):
            rows[name] = rows[name].where(rows[name] != rows[name].ffill().shift())
    return rows


def _timed(rows, start, forms):
    """The rows with the recorder's times for their minutes, and the options that go with those."""
    # The start goes first, so that `cycle_start` is written as the times are.
    times = start + pd.to_timedelta(np.append(0, rows["minutes"]), "min")
    wall = times.tz_convert(ZONE).tz_localize(None)
    header, options = "timestamp", {"timezone": ZONE} if "timezone" in forms else {}
    if "ISO" in forms:
        stamps = wall.strftime("%Y-%m-%dT%H:%M:%S")
    elif "epoch ms" in forms:
        stamps = (times - pd.Timestamp(0, tz="UTC")) // pd.Timedelta("1ms")
    elif "day numbers" in forms:
        header = "time (d)"
        stamps = np.round((wall - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"), 10)
    else:
        header, stamps = "time", wall.strftime("%H:%M:%S")
        options["time_format"] = "%H:%M:%S"
    began, *stamps = stamps.tolist()
    if "cycle_start" in forms:
        options["cycle_start"] = began
    return rows.assign(minutes=stamps).rename(columns={"minutes": header}), options


def _laid_out(rng, rows, forms):
    parts = [rows]
    if "overlap" in forms:
        cut = int(rng.integers(len(rows) // 3, 2 * len(rows) // 3))
        parts = [rows.iloc[: cut + int(rng.integers(1, len(rows) // 3 + 1))], rows.iloc[cut:]]
    if "long" in forms:
        parts = [p.melt(rows.columns[0], var_name="tag", ignore_index=False) for p in parts]
        parts = [part.dropna() for part in parts]
        if rng.random() < 0.5:  # by time, and not tag after tag
            parts = [part.sort_index(kind="stable") for part in parts]
    table = pd.concat(parts).dropna(how="all", subset=parts[0].columns[1:])
    if "shuffled" in forms:
        table = table.iloc[rng.permutation(len(table))]
    return table.reset_index(drop=True)


def export(seed):
    rng = np.random.default_rng(seed)
    forms, step = _forms(rng), float(rng.choice([0.25, 0.5]))
    slow = "row per cycle" in forms
    clean, rows = _run(rng, step, "pulse" in forms)
    # Inputs change on samples, so holding them is exact. An output may be a sample late.
    tolerance = pd.Series(1e-3, clean.columns)
    if slow:
        rows = clean.reset_index(names="cycle")
        rows.insert(0, "minutes", PERIOD * (1.0 + np.arange(len(clean))))
    else:
        tolerance[OUTPUTS] += rows["level"].diff().max()
    if "pause" in forms:
        rows = _paused(rng, rows, step, logged=not (slow or "unlogged pause" in forms))
    if "glitch" in forms:
        at = int(rng.integers(len(rows) // 4, 3 * len(rows) // 4))
        rows.loc[at, "cycle"] = rng.choice([0, -9999, 65535, rows.loc[at, "cycle"] + 3])
    if "counter" not in forms:
        rows = rows.drop(columns="cycle")
    event = pd.Timestamp(next(EVENTS[form] for form in forms if form in EVENTS))
    start = event - pd.Timedelta(minutes=int(rng.integers(15, 75)))
    rows, options = _timed(_thinned(rows, forms), start, forms)
    table = _laid_out(rng, rows, forms)
    source = table.to_csv(index=False) if "CSV" in forms else table
    return Export(tank(), source, options, clean, tolerance, forms)


def _read(case):
    if isinstance(case.source, pd.DataFrame):
        return rc.read_data(case.source, case.process, **case.options)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "export.csv")
        path.write_text(case.source, encoding="utf-8", newline="")
        return rc.read_data(path, case.process, **case.options)


def _difference(table, case):
    """In words, or empty. The cycles' numbers may start anywhere."""
    if len(table) != len(case.clean) or np.any(np.diff(table.index) != 1):
        return f"{len(case.clean)} cycles read as {table.index.tolist()[:20]}."
    for name, right in case.clean.items():
        if name not in table:
            return f"{name} is missing."
        values = table[name].to_numpy(float)
        if len(off := np.flatnonzero(~(abs(values - right.to_numpy()) <= case.tolerance[name]))):
            return f"{name} is {values[off[0]]:g} in row {off[0]}, not {right.iloc[off[0]]:g}."
    return ""


def judge(seed):
    """One of `VERDICTS`, and the message."""
    case = export(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = _read(case)
        except rc.DataError as error:
            return "refused", str(error)
        except Exception as error:
            return "wrong", f"It crashed: {error!r}"
    said = " ".join(str(w.message) for w in caught if issubclass(w.category, rc.ResultWarning))
    if not (difference := _difference(table, case)):
        return ("right with a warning" if said else "right"), said
    if any(re.search(CAUSES[form], said, re.IGNORECASE) for form in case.forms if form in CAUSES):
        return "warned", said
    return "wrong", f"{difference} {said}".strip()
