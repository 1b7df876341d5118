"""Trace the trade-off between an objective and a bound."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import progress as progress_
from pyomo_rc.accuracy.first_grid import on_meshes_of
from pyomo_rc.accuracy.refinement import Request, Tolerance
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.errors import (
    ConvergenceError,
    InfeasibleError,
    ModelError,
    collected_warnings,
    keep_partial,
    warn,
)
from pyomo_rc.modeling.layout import Values, named, numbers
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.steady.css import as_row
from pyomo_rc.steady.design.designer import Designer, DesignPoint
from pyomo_rc.steady.design.problem import DEFAULT_SOLVER, Scenarios, make_brief
from pyomo_rc.steady.design.starting_points import nearest_possible
from pyomo_rc.steady.design.verification import checked_optimum

Levels = Mapping[str, Sequence[float] | np.ndarray] | None


@interruptible_single_threaded
def pareto_front(
    process: Process,
    *,
    free: Sequence[str],
    minimize: Callable[[Any], Any] | None = None,
    maximize: Callable[[Any], Any] | None = None,
    at_least: Levels = None,
    at_most: Levels = None,
    subject_to: Callable[[Any], Any] | None = None,
    bounds: Values = None,
    inputs: Values = None,
    parameters: Values = None,
    start: Any = None,
    check_grid: bool = True,
    tolerance: Tolerance = None,
    method: str | None = None,
    scenarios: Scenarios = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """An optimum for each level of a bound, each started from those before it.

    `at_least` and `at_most` give the levels by name, such as {"purity": [0.9, 0.95, 0.99]}. The
    levels of several names move together. The other arguments are those of `optimize_css`.

    Returns:
        A table like that of `sweep`, for `plot_pareto`. Each name adds the columns `<name>_bound`
        and `<name>_price`, its shadow price. A level that fails keeps its row, with the `error`.
        If time runs out, or after Ctrl-C, the exception's `partial` holds the finished rows.
    """
    system, request = system_of(process), Request(tolerance, check_grid)
    names, signs, levels = _levels(at_least, at_most)

    def rules(level: np.ndarray) -> tuple[Any, Any, Any]:
        def constraints(v: Any) -> list[Any]:
            sides = zip(names, signs, level.tolist(), strict=True)
            own = [{name: v[name] >= x if sign > 0 else v[name] <= x} for name, sign, x in sides]
            return own if subject_to is None else [own, subject_to(v)]

        return minimize, maximize, constraints

    first = system.vector(inputs, parameters)
    brief = make_brief(
        system, first, free, rules(levels[0]), bounds, scenarios, method, DEFAULT_SOLVER
    )
    tracer = _Tracer(Designer(brief), on_meshes_of(process, start), first, start)
    rows: dict[int, dict[str, Any]] = {}

    def table() -> pd.DataFrame:
        found = pd.DataFrame([rows[k] for k in sorted(rows)], sorted(rows))
        columns = [name for name in found if name not in ("error", "warnings")]
        return found.reindex(columns=[*columns, "error", "warnings"]).rename_axis("case")

    try:
        with progress_.watching("Front", progress, time_limit):
            for k in np.argsort(levels[:, 0] * signs[0], kind="stable").tolist():  # easiest first
                row = {f"{name}_bound": x for name, x in zip(names, levels[k], strict=True)}
                with collected_warnings() as messages:
                    try:
                        best = tracer.next(rules(levels[k]), levels[k, 0], request)
                        row |= {f"{name}_price": best.shadow_prices[name] for name in names}
                        row |= as_row(best)
                    except (ConvergenceError, InfeasibleError) as error:
                        row["error"] = f"{type(error).__name__}: {error}"
                rows[k] = row | ({"warnings": " ".join(messages)} if messages else {})
    except (ConvergenceError, KeyboardInterrupt) as error:
        keep_partial(error, table(), f"{len(rows)} finished points")
        raise
    for column in ("error", "warnings"):
        if said := [row[column] for row in rows.values() if column in row]:
            warn(f"{len(said)} of {len(rows)} points have an entry in {column!r}, first: {said[0]}")
    return table()


def _levels(at_least: Levels, at_most: Levels) -> tuple[list[str], list[int], np.ndarray]:
    given = [
        (name, sign, numbers(values, name))
        for sign, argument, own in ((1, "at_least", at_least), (-1, "at_most", at_most))
        for name, values in named(own, argument)
    ]
    counts = {len(values) for *_, values in given}
    if len(counts) != 1 or 0 in counts or not all(np.isfinite(own[2]).all() for own in given):
        raise ModelError("Give at_least= or at_most=, with equally many finite levels by name.")
    names, signs, values = zip(*given, strict=True)
    return list(names), list(signs), np.transpose(values)


class _Tracer:
    """Each point starts on the curve through the last few."""

    _KEPT = 3

    def __init__(self, designer: Designer, process: Process, first: np.ndarray, start: Any) -> None:
        self._designer, self._process, self._start = designer, process, start
        self._first = nearest_possible(process._system, designer.brief, first)
        self._points: dict[float, DesignPoint] = {}
        self._rescue = True

    def next(self, rules: tuple[Any, Any, Any], level: float, request: Request) -> Any:
        designer = self._designer
        designer.brief, designer.best = dataclasses.replace(designer.brief, rules=rules), None
        first = functools.partial(self._find, level)
        best, found = checked_optimum(designer, self._process, first, request)
        self._points = dict([*self._points.items(), (level, found)][-self._KEPT :])
        self._process = found.process
        return best

    def _find(self, level: float, grid: Process) -> DesignPoint:
        designer = self._designer
        if not self._points:
            rescue, self._rescue = self._rescue, False
            return designer.from_start(grid, self._first, self._start, rescue)
        last = next(reversed(self._points.values()))
        vector, states = last.cycles[0].vector, [cycle.state for cycle in last.cycles]
        if len(self._points) > 1:
            try:
                return designer.from_found(grid, last, self._predicted(level, vector), states)
            except (ConvergenceError, InfeasibleError):
                pass  # the front has a corner here
        return designer.from_found(grid, last, vector, states)

    def _predicted(self, level: float, last: np.ndarray) -> np.ndarray:
        brief, levels = self._designer.brief, np.array(list(self._points)) - level
        vectors = np.array([found.cycles[0].vector for found in self._points.values()])
        vector = last.copy()
        vector[brief.free] = np.polynomial.polynomial.polyfit(
            levels / np.abs(levels).max(), vectors[:, brief.free], len(levels) - 1
        )[0]
        return nearest_possible(self._process._system, brief, vector)
