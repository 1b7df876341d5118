"""The status page of a live loop. It shows a fixed number of cycles, so its cost never grows."""

import collections
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_rc import pages, plotting, storage
from pyomo_rc.control.online_optimizer import Driver
from pyomo_rc.control.plan import Plan
from pyomo_rc.live.console import Console, now
from pyomo_rc.live.journal import column_for
from pyomo_rc.pages.charts import Chart, Line, chart

_log = logging.getLogger(__name__)

SHOWN_CYCLES = 60
_PLANNED_CYCLES, _MOST_CHARTS = 20, 24
_REFRESH = 5
"""Seconds."""
_STALE_CYCLES, _LEAST_STALE, _STALE_AT_FIRST = 3, 30, 3600
"""The page is stale after so many cycles, and no fewer seconds; or these until a cycle is timed."""


def _range_text(lower: float | None, upper: float | None) -> str:
    low, high = (f"{v:.5g}" if v is not None and np.isfinite(v) else "" for v in (lower, upper))
    if low == high:
        return low
    return f"{low} to {high}" if low and high else f"≥ {low}" if low else f"≤ {high}"


def _entries(table: Any) -> np.ndarray:
    """(cycles, entries) of a plan's table, whose cells may be arrays."""
    return np.column_stack([np.array(table[name].tolist()) for name in table])[:_PLANNED_CYCLES]


@dataclass(frozen=True)
class _Cycle:
    """A row of the record, and what the record lacks of it.

    Attributes:
        held: By label, the set points of the inputs for which the row has a meter's reading.
        targets: (2, outputs). The ends of the outputs' set points.
    """

    row: Mapping[str, float]
    held: Mapping[str, float]
    targets: np.ndarray


class StatusPage:
    """It remembers the last cycles."""

    def __init__(self, path: Path, driver: Driver, console: Console) -> None:
        self._path, self._driver, self._console = path, driver, console
        self._cycles = collections.deque[_Cycle](maxlen=SHOWN_CYCLES)
        self._has_failed = False

    def add(self, row: Mapping[str, float], held: Mapping[str, float]) -> None:
        """A cycle that has just ended, with the set points of the inputs that a meter has read."""
        self._cycles.append(_Cycle(row, held, self._targets()))

    def recall(self, rows: Iterable[Mapping[str, float]], metered: Iterable[str]) -> None:
        """Rows from before a restart, which have no set points for the `metered` inputs."""
        held, targets = dict.fromkeys(metered, np.nan), np.nan * self._targets()
        self._cycles.extend(_Cycle(row, held, targets) for row in rows)

    def _targets(self) -> np.ndarray:
        core = self._driver.core
        target = core.state.target
        return target.setpoints.copy() if target else np.full((2, len(core.spec.outputs)), np.nan)

    def write(self, metered: Mapping[str, float], is_running: bool) -> None:
        """`metered` holds the meters' last readings, by label. This never raises."""
        try:
            with self._driver.core.lock:
                content = pages.render("status", **self._content(metered, is_running))
            storage.write_whole(self._path, content, durable=False)
            self._has_failed = False
        except Exception as error:
            if not self._has_failed:
                _log.warning("The status page %s cannot be written: %r", self._path, error)
            self._has_failed = True

    def _content(self, metered: Mapping[str, float], is_running: bool) -> dict[str, Any]:
        core, console, periods = self._driver.core, self._console, self._console.clock.periods
        has_plan = core.state.plan.outputs.size and core.state.loop.status != "failed"
        plan = Plan(core) if has_plan else None
        outputs, output_charts = self._outputs(plan)
        inputs, input_charts = self._inputs(plan, metered)
        reasons = list(plan.held_back.values()) if plan else []
        if plan:
            soft = plan.active[~plan.active["name"].isin(core.spec.system.settings.inputs.labels)]
            pairs = dict.fromkeys(zip(soft["name"], soft["kind"], strict=True))
            reasons += [f"The plan meets the {kind} of {name}." for name, kind in pairs]
        stale = max(_STALE_CYCLES * max(periods), _LEAST_STALE) if periods else _STALE_AT_FIRST
        return {
            "title": self._path.resolve().parent.name,
            "mode": console.mode if is_running else "stopped",
            "status": core.state.loop.status,
            "cycle": int(self._cycles[-1].row["cycle"]) if self._cycles else -1,
            "written": now(),
            "refresh": _REFRESH,
            "stale_after": round(stale),
            "alarms": console.alarms.active,
            "events": console.alarms.events,
            "outputs": outputs,
            "inputs": inputs,
            "reasons": reasons,
            "charts": [*output_charts[:_MOST_CHARTS], *input_charts[:_MOST_CHARTS]]
            * bool(self._cycles),
        }

    def _past(self, label: str) -> tuple[np.ndarray, np.ndarray]:
        names = "cycle", column_for(label)
        cycles, values = (
            np.array([own.row[name] for own in self._cycles], float) for name in names
        )
        return cycles, values

    def _chart(self, label: str, lines: list[Line], limits: list[float]) -> Chart:
        title = plotting.label(label, self._driver.core.spec.system.units)
        return chart(title, lines, limits, self._driver.core.cycle - 0.5)

    def _outputs(self, plan: Plan | None) -> tuple[list[dict[str, Any]], list[Chart]]:
        core, rows, charts = self._driver.core, [], []
        spec, limits = core.spec, core.spec.limits.by_label()
        targets = self._targets()
        if plan:
            expected, band = _entries(plan.outputs), 2 * _entries(plan.deviations)
            ahead = core.cycle + np.arange(len(expected))
        for k in np.union1d(self._driver.measured, spec.assumed.controlled).astype(int):
            label, (cycles, values) = spec.outputs.labels[k], self._past(spec.outputs.labels[k])
            ends = targets[:, k]
            sides = [side for side in spec.limits.sides if side.entry == k]
            last, limit = values[-1] if len(values) else np.nan, limits.get(label)
            rows.append(
                {
                    "label": plotting.label(label, spec.system.units),
                    "measured": last,
                    "is_beyond": any(side.sign * (last - side.value) > 0 for side in sides),
                    "setpoint": _range_text(*ends),
                    "limits": _range_text(limit.lower, limit.upper) if limit else "",
                    "expected": f"{expected[0, k]:.4g} ± {band[0, k]:.2g}" if plan else "",
                }
            )
            lines = [Line("measured", cycles, values)]
            if plan:
                own = expected[:, k]
                lines += [Line("band", ahead, own + band[:, k], own - band[:, k])]
                lines += [Line("plan", ahead, own)]
            span = np.append(cycles, [core.cycle, core.cycle + _PLANNED_CYCLES - 1])
            courses = np.array([*(own.targets[:, k] for own in self._cycles), ends, ends]).T
            for course in courses[:1] if np.array_equal(courses[0], courses[1], True) else courses:
                if np.isfinite(course).any():
                    lines.append(_steps("target", span, course))
            charts.append(self._chart(label, lines, [side.value for side in sides]))
        return rows, charts

    def _inputs(
        self, plan: Plan | None, metered: Mapping[str, float]
    ) -> tuple[list[dict[str, Any]], list[Chart]]:
        core, rows, charts = self._driver.core, [], []
        spec, loop = core.spec, core.state.loop
        active = (
            [row for row in plan.active.itertuples() if row.cycle == core.cycle] if plan else []
        )
        planned = _entries(plan.inputs) if plan else None
        for k in self._driver.ordered:
            label = spec.system.settings.inputs.labels[k]
            rows.append(
                {
                    "label": plotting.label(label, spec.system.units),
                    "held": loop.last[k],
                    "metered": metered.get(label),
                    "ordered": loop.settings[k],
                    "bounded_by": ", ".join(row.kind for row in active if row.name == label),
                }
            )
            cycles, recorded = self._past(label)
            is_metered = np.array([label in own.held for own in self._cycles], bool)
            held = np.where(
                is_metered, [own.held.get(label, np.nan) for own in self._cycles], recorded
            )
            lines = [
                _steps("past", cycles, held),
                Line("measured", cycles[is_metered], recorded[is_metered]),
            ]
            if planned is not None:
                lines.append(_steps("plan", core.cycle + np.arange(len(planned)), planned[:, k]))
            own = spec.moved == k
            bounds = [*spec.planner.lower[own], *spec.planner.upper[own]]
            charts.append(self._chart(label, lines, bounds))
        return rows, charts


def _steps(style: str, cycles: np.ndarray, values: np.ndarray) -> Line:
    """Each value holds for its cycle."""
    return Line(style, (cycles[:, None] + [-0.5, 0.5]).ravel(), values.repeat(2))
