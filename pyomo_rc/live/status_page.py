"""The operator's page of a live loop: alarms, present values, and trends with the plan.

This module gathers the values for the template `pages/status.html`. The page shows a fixed number
of cycles, so the cost of writing it does not grow with the loop's age.
"""

import collections
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_rc import pages, plotting, storage
from pyomo_rc.control.online_optimizer import Driver
from pyomo_rc.control.plan import Plan
from pyomo_rc.live.alarm_log import timestamp
from pyomo_rc.live.journal import column_for
from pyomo_rc.live.operating_state import OperatingState
from pyomo_rc.pages.charts import Chart, Line, chart

_log = logging.getLogger(__name__)

SHOWN_CYCLES = 60
_PLANNED_CYCLES = 20
"""A chart shows this many past and future cycles, which leaves a few pixels for each."""
_MAX_CHARTS = 24
"""For the outputs, and again for the inputs. The tables list all of them."""
_BAND_DEVIATIONS = 2
"""The half-width of a prediction's band, in standard deviations. The template says so in words."""
_RELOAD_INTERVAL = 5
"""Seconds after which the browser reloads the page."""
_STALE_AFTER_CYCLES = 3
_MIN_STALE_SECONDS = 30
_UNTIMED_STALE_SECONDS = 3600
"""The page warns of its age after a few of the longest recent cycles, but not within a few reloads.

Until a cycle has been timed, it waits for an hour.
"""


@dataclass(frozen=True)
class _PastCycle:
    """One cycle in the trends.

    Attributes:
        row: Its row of the record, by column.
        metered_setpoints: By label, the set points of the inputs for which the row holds a meter.
        output_setpoints: Shape (2, outputs). The lower and upper ends, or NaN where there is none.
    """

    row: Mapping[str, float]
    metered_setpoints: Mapping[str, float]
    output_setpoints: np.ndarray


@dataclass(frozen=True)
class _OutputRow:
    """A row of the table of outputs. `expected` is the prediction for the next cycle."""

    label: str
    measured: float
    violates_limit: bool
    setpoint: str
    limits: str
    expected: str


@dataclass(frozen=True)
class _InputRow:
    """A row of the table of inputs. `bounded_by` names the constraints that limit the order."""

    label: str
    setpoint: float
    metered: float | None
    ordered: float
    bounded_by: str


class StatusPage:
    """Remembers the last cycles, and writes the page on request."""

    def __init__(self, path: Path, driver: Driver, state: OperatingState) -> None:
        self._path = path
        self._driver = driver
        self._core = driver.core
        self._state = state
        self._history = collections.deque[_PastCycle](maxlen=SHOWN_CYCLES)
        self._last_write_failed = False

    def add_cycle(self, row: Mapping[str, float], metered_setpoints: Mapping[str, float]) -> None:
        """Add a cycle that has just ended. The arguments are those of `_PastCycle`."""
        self._history.append(_PastCycle(row, metered_setpoints, self._output_setpoints()))

    def add_recorded_cycles(
        self, rows: Iterable[Mapping[str, float]], metered_labels: Iterable[str]
    ) -> None:
        """Add rows from before a restart. The set points that the record lacks stay unknown."""
        metered_setpoints = dict.fromkeys(metered_labels, np.nan)
        output_setpoints = np.full_like(self._output_setpoints(), np.nan)
        self._history.extend(_PastCycle(row, metered_setpoints, output_setpoints) for row in rows)

    def _output_setpoints(self) -> np.ndarray:
        target = self._core.state.target
        if target is None:
            return np.full((2, len(self._core.spec.outputs)), np.nan)
        return target.setpoints.copy()

    def write(self, metered: Mapping[str, float], is_running: bool) -> None:
        """Write the page, with the meters' last readings by label.

        The page must not stop the loop, so a failure is only logged, once until it works again.
        """
        try:
            with self._core.lock:
                content = self._render(metered, is_running)
            storage.write_atomically(self._path, content, durable=False)
            self._last_write_failed = False
        except Exception as error:
            if not self._last_write_failed:
                _log.warning("The status page %s cannot be written: %r", self._path, error)
            self._last_write_failed = True

    def _render(self, metered: Mapping[str, float], is_running: bool) -> bytes:
        core = self._core
        has_plan = core.state.plan.outputs.size and core.state.loop.status != "failed"
        plan = Plan(core) if has_plan else None
        output_rows, output_charts = self._outputs(plan)
        input_rows, input_charts = self._inputs(plan, metered)
        charts = output_charts[:_MAX_CHARTS] + input_charts[:_MAX_CHARTS]
        return pages.render(
            "status",
            title=self._path.resolve().parent.name,
            mode=self._state.mode if is_running else "stopped",
            status=core.state.loop.status,
            cycle=int(self._history[-1].row["cycle"]) if self._history else -1,
            written=timestamp(),
            refresh=_RELOAD_INTERVAL,
            stale_after=self._seconds_until_stale(),
            alarms=self._state.alarms.active,
            events=self._state.alarms.events,
            outputs=output_rows,
            inputs=input_rows,
            reasons=self._reasons(plan) if plan else [],
            charts=charts if self._history else [],
        )

    def _seconds_until_stale(self) -> int:
        periods = self._state.timing.periods
        if not periods:
            return _UNTIMED_STALE_SECONDS
        return round(max(_STALE_AFTER_CYCLES * max(periods), _MIN_STALE_SECONDS))

    def _reasons(self, plan: Plan) -> list[str]:
        """Explain what restrains the plan, apart from the inputs' own limits."""
        input_labels = self._core.spec.system.settings.inputs.labels
        soft = plan.active[~plan.active["name"].isin(input_labels)]
        constraints = dict.fromkeys(zip(soft["name"], soft["kind"], strict=True))
        return [
            *plan.held_back.values(),
            *(f"The plan meets the {kind} of {name}." for name, kind in constraints),
        ]

    def _recorded(self, label: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of the past cycles, and one column of the record in them."""
        column = column_for(label)
        cycles = np.array([past.row["cycle"] for past in self._history], float)
        return cycles, np.array([past.row[column] for past in self._history], float)

    def _with_unit(self, label: str) -> str:
        return plotting.label(label, self._core.spec.system.units)

    def _chart(self, label: str, lines: list[Line], limits: list[float]) -> Chart:
        return chart(self._with_unit(label), lines, limits, now=self._core.cycle - 0.5)

    def _outputs(self, plan: Plan | None) -> tuple[list[_OutputRow], list[Chart]]:
        """Return a table row and a chart for each output that is measured or controlled."""
        spec = self._core.spec
        limits = spec.limits.by_label()
        setpoints = self._output_setpoints()
        if plan:
            predicted = _planned_values(plan.outputs)
            half_widths = _BAND_DEVIATIONS * _planned_values(plan.deviations)
            future_cycles = self._core.cycle + np.arange(len(predicted))
        rows, charts = [], []
        for k in np.union1d(self._driver.measured, spec.noise_model.controlled).astype(int):
            label = spec.outputs.labels[k]
            cycles, readings = self._recorded(label)
            latest = readings[-1] if len(readings) else np.nan
            limit = limits.get(label)
            sides = [side for side in spec.limits.sides if side.entry == k]
            rows.append(
                _OutputRow(
                    label=self._with_unit(label),
                    measured=latest,
                    violates_limit=any(side.sign * (latest - side.value) > 0 for side in sides),
                    setpoint=_range_text(*setpoints[:, k]),
                    limits=_range_text(limit.lower, limit.upper) if limit else "",
                    expected=f"{predicted[0, k]:.4g} ± {half_widths[0, k]:.2g}" if plan else "",
                )
            )
            lines = [Line("measured", cycles, readings)]
            if plan:
                mean, half_width = predicted[:, k], half_widths[:, k]
                lines.append(Line("band", future_cycles, mean + half_width, mean - half_width))
                lines.append(Line("plan", future_cycles, mean))
            lines += self._setpoint_lines(k, cycles, setpoints[:, k])
            charts.append(self._chart(label, lines, [side.value for side in sides]))
        return rows, charts

    def _setpoint_lines(self, k: int, past_cycles: np.ndarray, present: np.ndarray) -> list[Line]:
        """Draw the set point of output k: one line for a point, or one for each end of a range.

        The `present` ends (lower, upper) are continued to the end of the plan.
        """
        now = self._core.cycle
        cycles = np.append(past_cycles, [now, now + _PLANNED_CYCLES - 1])
        past_ends = [past.output_setpoints[:, k] for past in self._history]
        lower, upper = np.array([*past_ends, present, present]).T
        ends = [lower] if np.array_equal(lower, upper, equal_nan=True) else [lower, upper]
        return [_staircase("target", cycles, end) for end in ends if np.isfinite(end).any()]

    def _inputs(
        self, plan: Plan | None, metered: Mapping[str, float]
    ) -> tuple[list[_InputRow], list[Chart]]:
        """Return a table row and a chart for each input that the controller orders."""
        spec = self._core.spec
        loop = self._core.state.loop
        now = self._core.cycle
        active_now = [row for row in plan.active.itertuples() if row.cycle == now] if plan else []
        planned = _planned_values(plan.inputs) if plan else None
        rows, charts = [], []
        for k in self._driver.commanded:
            label = spec.system.settings.inputs.labels[k]
            rows.append(
                _InputRow(
                    label=self._with_unit(label),
                    setpoint=loop.last[k],
                    metered=metered.get(label),
                    ordered=loop.settings[k],
                    bounded_by=", ".join(row.kind for row in active_now if row.name == label),
                )
            )
            lines = self._past_input_lines(label)
            if planned is not None:
                lines.append(_staircase("plan", now + np.arange(len(planned)), planned[:, k]))
            is_this_input = spec.manipulated == k
            bounds = [*spec.planner.lower[is_this_input], *spec.planner.upper[is_this_input]]
            charts.append(self._chart(label, lines, bounds))
        return rows, charts

    def _past_input_lines(self, label: str) -> list[Line]:
        """Draw an input's past set points as steps, and the readings of its meter as dots."""
        cycles, recorded = self._recorded(label)
        is_metered = np.array([label in past.metered_setpoints for past in self._history], bool)
        noted = [past.metered_setpoints.get(label, np.nan) for past in self._history]
        return [
            _staircase("past", cycles, np.where(is_metered, noted, recorded)),
            Line("measured", cycles[is_metered], recorded[is_metered]),
        ]


def _range_text(lower: float | None, upper: float | None) -> str:
    """Format a point, a range or a one-sided limit. An end that is None or not finite is open."""
    low, high = (
        f"{end:.5g}" if end is not None and np.isfinite(end) else "" for end in (lower, upper)
    )
    if low == high:
        return low
    if low and high:
        return f"{low} to {high}"
    return f"≥ {low}" if low else f"≤ {high}"


def _planned_values(table: pd.DataFrame) -> np.ndarray:
    """Flatten the shown rows of a plan's table, whose cells may be arrays, to (cycles, entries)."""
    return np.column_stack([np.array(table[name].tolist()) for name in table])[:_PLANNED_CYCLES]


def _staircase(style: str, cycles: np.ndarray, values: np.ndarray) -> Line:
    """Return a line that holds each value over the width of its cycle."""
    return Line(style, (cycles[:, None] + [-0.5, 0.5]).ravel(), values.repeat(2))
