"""`pareto_front`: trace the trade-off between an objective and a bound.

This is the epsilon-constraint method: one design for each level of the bound. They are solved from
the easiest level to the hardest, each from an extrapolation of the optima before it.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.accuracy.first_grid import Start, with_meshes_of_start
from pyomo_rc.accuracy.request import Request, Tolerance
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.errors import (
    ConvergenceError,
    InfeasibleError,
    ModelError,
    attach_partial,
    collected_warnings,
    warn,
)
from pyomo_rc.modeling.layout import Values, named, numbers
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.progress import monitored_job
from pyomo_rc.steady.css import as_row
from pyomo_rc.steady.design.designer import Designer, DesignPoint
from pyomo_rc.steady.design.goal import NamedValues, Rule
from pyomo_rc.steady.design.optimum import Optimum
from pyomo_rc.steady.design.problem import Rules, Scenarios, design_problem
from pyomo_rc.steady.design.starting_points import nearest_possible
from pyomo_rc.steady.design.verification import checked_optimum

Levels = Mapping[str, Sequence[float] | np.ndarray] | None
"""The levels of a bound, by the name of what it bounds."""

_EXTRAPOLATED_POINTS = 3
"""Each design starts on the polynomial through the settings of this many optima before it."""
_MESSAGE_COLUMNS = "error", "warnings"


@interruptible_single_threaded
def pareto_front(
    process: Process,
    *,
    free: Sequence[str],
    minimize: Rule | None = None,
    maximize: Rule | None = None,
    at_least: Levels = None,
    at_most: Levels = None,
    subject_to: Rule | None = None,
    bounds: Values = None,
    inputs: Values = None,
    parameters: Values = None,
    start: Start = None,
    check_grid: bool = True,
    tolerance: Tolerance = None,
    method: str | None = None,
    scenarios: Scenarios = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Find an optimum for each level of a bound, each started from those before it.

    Args:
        process: The plant.
        free: The inputs and parameters to choose, or single entries such as "feed[0]".
        minimize: A function of `v` that gives the objective to minimize; see `optimize_css`.
        maximize: A function of `v` that gives the objective to maximize. Give one of the two.
        at_least: The levels of lower bounds by name, in the model's units, such as
            {"purity": [0.9, 0.95, 0.99]}. The levels of several names move together.
        at_most: The levels of upper bounds, likewise. Give at least one of the two.
        subject_to: A function of `v` that gives further constraints, which hold at all levels.
        bounds: (lower, upper) by free name.
        inputs: Values by name: where the free ones start, and what the others are. The rest are
            nominal.
        parameters: Values of parameters by name, likewise.
        start: The first guess of the state, as in `solve_css`.
        check_grid: Check the grid at each optimum, as in `optimize_css`.
        tolerance: The relative accuracy of the outputs at each optimum, as in `solve_css`.
        method: "shooting" or "simultaneous". By default one is picked, as in `optimize_css`.
        scenarios: Other values of parameters at which the constraints hold too.
        time_limit: The longest time for the whole front, in seconds. By default there is none.
        progress: True or False forces the progress bar on or off.

    Returns:
        A table like that of `sweep`, for `plot_pareto`, with a row for each level in the given
        order. Each name adds the columns `<name>_bound` and `<name>_price`, its shadow price. A
        level that fails keeps its row, with the `error`.

    Raises:
        ModelError: If the levels are missing or unequally many, or as in `optimize_css`.
        InfeasibleError: If no settings within the bounds meet the model's limits on them.
        ConvergenceError: If time runs out. Then, and after Ctrl-C, the exception's `partial` holds
            the finished rows.

    Warns:
        ResultWarning: If a row has an entry in the column `error` or `warnings`.

    Examples:
        A tank with dc/dt = feed - c has the mean of its feed. So the least sum of squares of its
        two feeds is 2 * mean^2.

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 2))
        >>> m.c, m.feed = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=1)
        >>> m.dc = DerivativeVar(m.c)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.c[t])
        >>> tank = rc.Process(
        ...     m,
        ...     rc.Phase(m.t),
        ...     inputs={"feed": rc.Input(m.feed, blocks=2)},
        ...     outputs={"mean": rc.Mean(m.c), "end": rc.Final(m.c)},
        ... )
        >>> front = rc.pareto_front(
        ...     tank,
        ...     free=["feed"],
        ...     minimize=lambda v: v["feed"][0] ** 2 + v["feed"][1] ** 2,
        ...     at_least={"mean": [1, 2, 3]},
        ... )
        >>> front["objective"].round(3).tolist()
        [2.0, 8.0, 18.0]
    """
    system = system_of(process)
    request = Request(tolerance, check_grid)
    names, signs, levels = _read_levels(at_least, at_most)

    def rules_at(level: np.ndarray) -> Rules:
        def constraints(v: NamedValues) -> list[Any]:
            moving = [
                {name: v[name] >= bound if sign > 0 else v[name] <= bound}
                for name, sign, bound in zip(names, signs, level.tolist(), strict=True)
            ]
            return moving if subject_to is None else [moving, subject_to(v)]

        return Rules(minimize, maximize, constraints)

    settings = system.vector(inputs, parameters)
    problem = design_problem(system, settings, free, rules_at(levels[0]), bounds, scenarios, method)
    tracer = _FrontTracer(Designer(problem), with_meshes_of_start(process, start), settings, start)

    def row_at(level: np.ndarray) -> dict[str, object]:
        row = {f"{name}_bound": bound for name, bound in zip(names, level, strict=True)}
        with collected_warnings() as messages:
            try:
                optimum = tracer.solve(rules_at(level), level[0], request)
                row |= {f"{name}_price": optimum.shadow_prices[name] for name in names}
                row |= as_row(optimum)
            except (ConvergenceError, InfeasibleError) as error:
                row["error"] = f"{type(error).__name__}: {error}"
        if messages:
            row["warnings"] = " ".join(messages)
        return row

    rows: dict[int, dict[str, object]] = {}
    try:
        with monitored_job("Front", progress, time_limit):
            easiest_first = np.argsort(levels[:, 0] * signs[0], kind="stable")
            for k in easiest_first.tolist():
                rows[k] = row_at(levels[k])
    except (ConvergenceError, KeyboardInterrupt) as error:
        attach_partial(error, _as_table(rows), f"{len(rows)} finished points")
        raise
    for column in _MESSAGE_COLUMNS:
        if texts := [row[column] for row in rows.values() if column in row]:
            warn(
                f"{len(texts)} of {len(rows)} points have an entry in {column!r}, first: {texts[0]}"
            )
    return _as_table(rows)


def _read_levels(at_least: Levels, at_most: Levels) -> tuple[list[str], list[int], np.ndarray]:
    """The names, their signs (1 for a lower bound, else -1), and the levels (points, names)."""
    names, signs, levels = [], [], []
    for sign, argument, given in ((1, "at_least", at_least), (-1, "at_most", at_most)):
        for name, values in named(given, argument):
            names.append(name)
            signs.append(sign)
            levels.append(numbers(values, name))
    counts = {len(values) for values in levels}
    if len(counts) != 1 or 0 in counts or not np.isfinite(levels).all():
        raise ModelError("Give at_least= or at_most=, with equally many finite levels by name.")
    return names, signs, np.transpose(levels)


def _as_table(rows: dict[int, dict[str, object]]) -> pd.DataFrame:
    """The rows in the order of their numbers, with the columns of messages last."""
    table = pd.DataFrame([rows[k] for k in sorted(rows)], sorted(rows))
    columns = [name for name in table if name not in _MESSAGE_COLUMNS]
    return table.reindex(columns=[*columns, *_MESSAGE_COLUMNS]).rename_axis("case")


class _FrontTracer:
    """Solves one level after the other, each on the grid and from the optima of those before."""

    def __init__(
        self, designer: Designer, process: Process, settings: np.ndarray, start: Start
    ) -> None:
        self._designer = designer
        self._process = process
        self._start = start
        self._first_vector = nearest_possible(system_of(process), designer.problem, settings)
        self._recent: dict[float, DesignPoint] = {}
        """The last few optima, by their level."""
        self._may_try_other_starts = True
        """Only for the easiest level. If that fails from all starts, so will the others."""

    def solve(self, rules: Rules, level: float, request: Request) -> Optimum:
        """The optimum under these rules. `level` is that of the first name in them."""
        designer = self._designer
        designer.problem = dataclasses.replace(designer.problem, rules=rules)
        designer.best = None
        solve_anew = functools.partial(self._solve_on, level)
        optimum, point = checked_optimum(designer, self._process, solve_anew, request)
        self._recent = dict([*self._recent.items(), (level, point)][-_EXTRAPOLATED_POINTS:])
        self._process = point.process
        return optimum

    def _solve_on(self, level: float, grid: Process) -> DesignPoint:
        designer = self._designer
        if not self._recent:
            try_others, self._may_try_other_starts = self._may_try_other_starts, False
            return designer.solve_from_start(grid, self._first_vector, self._start, try_others)
        last = next(reversed(self._recent.values()))
        settings = last.cycles[0].settings
        states = [cycle.state for cycle in last.cycles]
        if len(self._recent) > 1:
            # The extrapolation may fail where the front has a corner.
            with contextlib.suppress(ConvergenceError, InfeasibleError):
                predicted = self._extrapolated(level, settings)
                return designer.solve_from_point(grid, last, predicted, states)
        return designer.solve_from_point(grid, last, settings, states)

    def _extrapolated(self, level: float, last_vector: np.ndarray) -> np.ndarray:
        """The possible settings nearest to the polynomial through the recent optima."""
        problem = self._designer.problem
        offsets = np.array(list(self._recent)) - level
        vectors = np.array([point.cycles[0].settings for point in self._recent.values()])
        coefficients = np.polynomial.polynomial.polyfit(
            offsets / np.abs(offsets).max(), vectors[:, problem.free], len(offsets) - 1
        )
        settings = last_vector.copy()
        settings[problem.free] = coefficients[0]
        return nearest_possible(system_of(self._process), problem, settings)
