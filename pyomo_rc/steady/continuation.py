"""Follow the cyclic steady state as one quantity changes, by pseudo-arclength continuation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pyomo_rc.accuracy.first_grid import first_steady
from pyomo_rc.accuracy.refinement import Request, refined_until_right
from pyomo_rc.accuracy.solutions import Several
from pyomo_rc.accuracy.stability import resolved_multipliers
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.dynamics.monodromy import multipliers, solve_bordered
from pyomo_rc.dynamics.shooting import TOLERANCE
from pyomo_rc.errors import ConvergenceError, ModelError, warn, whole_number
from pyomo_rc.modeling.layout import Values, numbers
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.progress import with_progress
from pyomo_rc.steady.branch import Branch

_CHECKED_POINTS = 4
"""Of a branch, spread along it. Their errors stand for the whole."""
_NEAR_FOLD = 2
"""Points this near a fold are not among them: there a tiny shift of the branch is a large error."""


@dataclass(frozen=True)
class _Point:
    """`place` and `tangent` hold the state, then the quantity."""

    linearization: Linearization
    place: np.ndarray
    tangent: np.ndarray
    iterations: int


class _Curve:
    """Lengths count the quantity by its range, and the state by its mean relative change."""

    def __init__(self, model: CycleMap, first: Cycle, entries: np.ndarray, span: float) -> None:
        self._model, self._first, self._entries, self._span = model, first, entries, span
        self.origin = float(first.vector[entries].mean())
        self._sizes = np.zeros(model.size)

    def _unit(self, local: Linearization) -> np.ndarray:
        self._sizes = np.maximum(self._sizes, local.scale)
        return np.append(self._sizes * np.sqrt(local.size), self._span)

    def _run(self, place: np.ndarray, near: Cycle) -> Cycle:
        vector = self._first.vector.copy()
        vector[self._entries] += place[-1] - self.origin
        return self._model(place[:-1], vector, near)

    def _point(
        self, local: Linearization, value: float, heading: np.ndarray, iterations: int
    ) -> _Point:
        unit = self._unit(local)
        tangent = solve_bordered(
            local, heading / unit**2, np.eye(1, len(unit), local.size)[0], unit
        )
        tangent /= np.linalg.norm(tangent / unit)
        return _Point(local, np.append(local.cycle.state, value), tangent, iterations)

    def start(self, direction: float) -> _Point:
        local = Linearization(self._model, self._first, self._entries)
        return self._point(local, self.origin, np.append(0 * self._sizes, direction), 0)

    def step(self, point: _Point, length: float, pinned: bool = False) -> _Point:
        """Predict along the tangent, and correct across it or else at a `pinned` quantity."""
        place, local = point.place + length * point.tangent, point.linearization
        unit, last = self._unit(local), np.inf
        row = np.eye(1, len(unit), local.size)[0] / unit if pinned else point.tangent / unit**2
        for iteration in range(10):
            cycle = self._run(place, local.cycle)
            local = Linearization(self._model, cycle, self._entries)
            change = solve_bordered(
                local, row, np.append(cycle.next_state - cycle.state, 0.0), unit
            )
            size = float(np.linalg.norm(change / unit))
            # Against the point's own size, which may be tiny beside the rest of the branch.
            own = np.append(local.scale, min(self._span, abs(place[-1]) + 1e-6 * self._span))
            if np.abs(change / own).max() < 100 * TOLERANCE:
                return self._point(local, place[-1], point.tangent, iteration)
            if not size < min(last, abs(length) + 1e-6):
                break
            place, last = place + change, size
        raise ConvergenceError("The corrector did not converge.")

    def turn(self, a: _Point, b: _Point) -> float:
        unit = self._unit(b.linearization)
        first, second = (p.tangent / unit / np.linalg.norm(p.tangent / unit) for p in (a, b))
        return float(np.arccos(np.clip(first @ second, -1, 1)))

    def closes(self, first: _Point, a: _Point, b: _Point) -> bool:
        """Whether the step from `a` to `b` passes through the first point again."""
        before, after = ((p.place[-1] - self.origin) * first.tangent[-1] for p in (a, b))
        if not before < 0 <= after:
            return False
        unit = self._unit(b.linearization)
        gaps = [
            np.linalg.norm((p.place - q.place) / unit) for p, q in ((a, first), (first, b), (a, b))
        ]
        return bool(gaps[0] + gaps[1] < 1.05 * gaps[2])

    def fold(self, point: _Point, length: float) -> _Point:
        at = brentq(lambda s: self.step(point, s).tangent[-1], 0, length, xtol=1e-6 * length)
        return self.step(point, at)


def _walk(
    curve: _Curve, direction: float, ends: np.ndarray, longest: float
) -> Iterator[tuple[Any, bool]]:
    """Yield (point, whether it is a fold) until the range ends. None marks a closed loop."""
    point = first = curve.start(direction)
    length = longest / 4
    while True:
        end = ends[int(point.tangent[-1] > 0)]
        to_end = (end - point.place[-1]) / (point.tangent[-1] or 1e-300)
        last = to_end <= length
        if abs(end - point.place[-1]) <= 1e-12 * np.ptp(ends):
            return
        try:
            following = curve.step(point, to_end if last else length, last)
            turned = following.tangent[-1] * point.tangent[-1] < 0
            outside = not last and not ends[0] <= following.place[-1] <= ends[1]
            if curve.turn(point, following) > 0.35 or outside or (last and turned):
                raise ConvergenceError("The branch turns too sharply.")
            if turned:
                yield curve.fold(point, length), True
        except ConvergenceError:
            length = min(length, to_end) / 2
            if length < 1e-4 * longest:
                raise
            continue
        yield following, False
        if curve.closes(first, point, following):
            yield None, False
            return
        easy = following.iterations <= 3 and curve.turn(point, following) < 0.15
        point, length = following, min(longest, length * (1.6 if easy else 1.0))


@interruptible_single_threaded
def continue_css(
    process: Process,
    *,
    vary: str,
    between: tuple[float, float],
    inputs: Values = None,
    parameters: Values = None,
    start: Any = None,
    step: float = 0.05,
    max_points: int = 500,
    progress: bool | None = None,
    check_grid: bool = True,
) -> Branch:
    """Follow a branch of cyclic steady states both ways, through folds, to the ends of a range.

    Args:
        process: The plant.
        vary: An input or a parameter. The entries of an array move together; the value that
            counts is their mean.
        between: The range, which must hold the starting value.
        inputs, parameters, start: Give the first steady state, as in `solve_css`.
        step: The longest step, as a fraction of the range or of the states' size.
        max_points: The most points in each direction.
        progress: Force the progress bar on or off.
        check_grid: As in `solve_css`, at a few points along the branch. All points share one grid.

    A branch that cannot be followed to the end is returned as far as it goes, with a warning.
    """
    system, ends = system_of(process), numbers(between, "between")
    entries, vector = system.settings.layout.where(vary), system.vector(inputs, parameters)
    system.check_changeable(entries)
    value = vector[entries].mean()
    if len(ends) != 2 or not (np.isfinite(ends).all() and ends[0] <= value <= ends[1] > ends[0]):
        raise ModelError(
            f"between must be (lower, upper) around {vary} = {value:g}, not {between}."
        )
    if not 0 < step <= 1:
        raise ModelError(f"step must be above 0 and at most 1, not {step!r}.")
    for end in ends:
        system.check(vector + (end - value) * np.isin(np.arange(len(vector)), entries))
    most = whole_number(max_points, "max_points")
    rows: list[dict[str, Any]] = []
    stops: list[str] = []

    def attempt(grid: Process, earlier: Several | None) -> Several:
        first = first_steady(grid, vector, start)
        curve = _Curve(first.model, first.cycle, entries, float(np.ptp(ends)))
        rows[:], stops[:] = _trace(first.process, curve, ends, step, most, progress, check_grid)
        return Several(
            first.process, [first.model(r["state"], r["vector"]) for r in _samples(rows)]
        )

    verdict = refined_until_right(process, attempt, Request(check=check_grid))
    for stop in stops:
        warn(f"The branch stops early, at {vary} = {stop}")
    branch = Branch(verdict.solution.process, vary, rows, check_grid)
    verdict.conclude("branch", branch, "Use Phase(adapt=True) for time")
    return branch


def _trace(
    process: Process,
    curve: _Curve,
    ends: np.ndarray,
    step: float,
    most: int,
    progress: bool | None,
    check: bool,
) -> tuple[list[dict[str, Any]], list[str]]:
    """The branch's rows, and where and why it stops early."""

    def row(point: _Point, fold: bool) -> dict[str, Any]:
        cycle, found = point.linearization.cycle, multipliers(point.linearization)
        found = resolved_multipliers(process, cycle, found) if check else found
        kept = {"state": cycle.state, "vector": cycle.vector, "outputs": cycle.outputs}
        return kept | {"value": point.place[-1], "multiplier": abs(found[0]), "fold": fold}

    rows, closed, stops = [row(curve.start(1.0), False)], False, []
    for direction in (-1.0, 1.0):
        rows.reverse()
        try:
            points = with_progress(_walk(curve, direction, ends, step), None, "Branch", progress)
            for count, (point, fold) in enumerate(() if closed else points):
                if count == most:
                    raise ConvergenceError("It has max_points points.")
                closed = point is None
                rows += [] if closed else [row(point, fold)]
        except ConvergenceError as error:
            stops.append(f"{rows[-1]['value']:.6g}. {error}")
    return rows, stops


def _samples(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    folds = np.flatnonzero([row["fold"] for row in rows])
    clear = [row for k, row in enumerate(rows) if np.all(np.abs(folds - k) > _NEAR_FOLD)] or rows
    return [
        clear[k] for k in np.unique(np.linspace(0, len(clear) - 1, _CHECKED_POINTS).astype(int))
    ]
