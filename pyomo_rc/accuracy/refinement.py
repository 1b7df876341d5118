"""Solve, estimate the error, and refine the grids that may be refined, until it is small."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from pyomo_rc.accuracy.bounds import doubts
from pyomo_rc.accuracy.recovery import Attempt, refine_on_breakdown
from pyomo_rc.accuracy.solutions import Solution
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import (
    BreakdownError,
    ConvergenceError,
    Error,
    ModelError,
    keep_partial,
    listing,
    warn,
)
from pyomo_rc.modeling.declarations import MOST_ELEMENTS
from pyomo_rc.modeling.layout import Layout
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, remeshed, respaced

WARNS_ABOVE = 7e-4
"""An error of 1e-3 must warn, even if its estimate is 30 % too low."""
_AIM = 1e-4
"""An automatic mesh is refined until its error is below this."""
_ROUGHLY = 1e-2
"""Space is first looked at when the error in time is below this."""
_SMOOTH_ENOUGH = 3e-4
"""Below this, the rough bound on the error in space is taken, and no finer grid is built."""
_RIPPLES = 0.01, 0.1
"""A profile of high order ripples behind a sharp front. It may leave its bounds by the first share,
and by the second if the outputs are right all the same."""
_IDLE_ROUNDS = 3
"""Refining stops after this many rounds that fail to halve the error."""
_BOUND_ROUNDS = 3
"""Of splitting elements that overshoot a bound. Each changes the solution a little."""
_OVERSHOOT, _OVERSHOOT_IN_CELLS = WARNS_ABOVE / 2, 1e-9
"""Of a variable's size. Finite volumes promise none, and a steady state is no more exact."""
_ROUNDING = 1e-12
_MOST_AUTOMATIC, _MOST_AUTOMATIC_WORK = 2000, 40_000
"""Without a tolerance, a phase gets at most these elements, and these elements times unknowns."""
_MOST_UNKNOWNS = 30_000
"""At one time point, on a grid that was built to meet a tolerance."""
_STEP_IN_SPACE = 1.5
"""Each grid in space is this much finer than the last. A scheme rounds its count up."""
_SHARE_OF_SPACE = 0.7
"""Of a tolerance. Time gets the rest, since its elements are cheaper."""

S = TypeVar("S", bound=Solution)


Tolerance = float | Mapping[str, float] | None
"""One for all outputs, or by name."""


@dataclass(frozen=True)
class Request:
    tolerance: Tolerance = None
    check: bool = True
    aim: float = _AIM

    def __post_init__(self) -> None:
        given = self.tolerance
        if given is None:
            return
        for value in [v for _, v in given.items()] if hasattr(given, "items") else [given]:
            if not (isinstance(value, int | float) and 0 < value < 1):
                raise ModelError(f"tolerance must lie between 0 and 1, not {value!r}.")
        if not self.check:
            raise ModelError("A tolerance needs the check: leave out check_grid=False.")

    @property
    def common(self) -> float | None:
        """The tolerance, if it is one number."""
        return self.tolerance if isinstance(self.tolerance, int | float) else None

    def by_name(self, layout: Layout) -> np.ndarray:
        """The tolerances that were given by name; NaN for the other outputs."""
        return layout.fill(np.nan, None if self.common else self.tolerance, "tolerance")

    def required(self, solution: Solution) -> np.ndarray:
        """Each output's tolerance, relative to its usual scale; infinite if it has none."""
        if self.tolerance is None or self.common or not len(solution.cycle.outputs):
            return np.full(len(solution.labels), self.common or np.inf)
        named, scales = self.by_name(solution.model.system.readout.layout), solution.all_scales
        return np.where(np.isnan(named), np.inf, named * scales.own / scales.usual)


@dataclass
class ErrorReport(Generic[S]):
    """Relative errors, which are NaN if unknown.

    Attributes:
        unchecked: Why space was not checked on a finer grid, if it should have been.
        limit: What ended the refining short of its aim.
        adapted: Whether elements were added.
    """

    solution: S
    request: Request
    time: np.ndarray
    space: np.ndarray
    unchecked: str | None = None
    limit: str | None = None
    adapted: bool = False
    remarks: list[str] = field(default_factory=list)

    @property
    def errors(self) -> np.ndarray:
        return self.time + np.nan_to_num(self.space, posinf=np.inf)

    def data(self) -> dict[str, Any]:
        """What a result keeps."""
        count = len(self.solution.cycle.outputs)
        errors = self.time + self.space
        errors = errors * self.solution.scales if self.request.check else errors
        grid = {"fineness": self.solution.process._fineness, "adapted": self.adapted}
        return grid | {"error_estimates": errors[:count]}

    def _findings(self, allowed: np.ndarray, is_required: bool = False) -> str | None:
        solution, worst = self.solution, dict[str, int]()
        errors = np.where(solution.watched, self.errors, 0.0)
        failing = np.flatnonzero(errors > allowed)
        for k in failing[np.argsort(-errors[failing])]:
            worst.setdefault(solution.labels[k].split("[")[0], k)
        if not worst:
            return None
        first = next(iter(worst.values()))
        source = "time" if self.time[first] >= errors[first] / 2 else "space"
        if np.isinf(errors[first]):
            return f"no estimate of its error exists, as a finer grid in {source} acts otherwise"
        by = "may be off by" if source == "space" and self.unchecked else "is off by about"
        sizes = (
            f"{solution.labels[k]} {by} {errors[k] * solution.scales[k]:.2g} "
            + (
                f"({allowed[k] * solution.scales[k]:.2g} is allowed)"
                if is_required
                else f"({errors[k]:.1e} of its scale)"
            )
            for k in worst.values()
        )
        return f"{listing(sizes, 3)}, mostly from the grid in {source}"

    def conclude(
        self, subject: str, result: Any, remedy: str = "Pass tolerance=", alone: bool = False
    ) -> None:
        """Warn of what is doubtful, or of the grid `alone`. Raise if a tolerance was not met."""
        tolerance, check = self.request.common, self.request.check
        ripple = _RIPPLES[not _worst(self.solution, self.errors) > max(_AIM, tolerance or 0.0)]
        for doubt in () if alone else self.solution.doubts(tolerance or WARNS_ABOVE, ripple):
            warn(doubt)
        if not check:
            return
        required = self.request.required(self.solution)
        if findings := self._findings(required, is_required=True):
            error = ConvergenceError(
                f"The tolerance{f' of {tolerance:g}' if tolerance else ''} was not reached: "
                f"{findings}. {self.unchecked or self.limit or ''}"
            )
            keep_partial(error, result, "values on the finest grid")
            raise error
        findings = self._findings(np.where(np.isinf(required), WARNS_ABOVE, np.inf))
        notes = self.solution.remarks() + self.remarks
        if findings or notes:
            head = f"The {subject} depends on the grid{f': {findings}' if findings else ''}."
            notes = [head, *notes, self.unchecked or f"{remedy}, or build a finer grid."]
        elif self.unchecked and np.isnan(self.space).any():
            notes = [f"The error of the {subject} in space is unknown.", self.unchecked]
        if notes:
            warn(" ".join(notes))


def warn_of_doubts(model: CycleMap, cycle: Cycle) -> None:
    """For a cycle whose errors are not estimated."""
    for doubt in doubts(model, cycle, WARNS_ABOVE, _RIPPLES[1]):
        warn(doubt)


def _unknowns(process: Process) -> int:
    return max(len(phase.unknowns) for phase in process._system.phases)


def _worst(solution: Solution, errors: np.ndarray) -> float:
    return float(np.nan_to_num(errors[solution.watched], posinf=np.inf).max(initial=0.0))


class _Refiner(Generic[S]):
    def __init__(
        self, attempt: Attempt[S], first: S, request: Request, may_respace: bool = True
    ) -> None:
        self._may_respace = may_respace
        self._attempt, self.solution, self._request = attempt, first, request
        self._tolerance = bool(np.isfinite(request.required(first)).any())
        """Whether any output has one."""
        self.limit: str | None = None
        self.unchecked: str | None = None

    def _permitted(self, meshes: list[Mesh]) -> list[Mesh]:
        system, permitted = self.solution.model.system, []
        parts = zip(meshes, system.meshes, system.declared.timings, system.phases, strict=True)
        for new, old, timing, phase in parts:
            most = min(_MOST_AUTOMATIC, _MOST_AUTOMATIC_WORK // len(phase.unknowns))
            most = MOST_ELEMENTS if self._tolerance else most * timing.automatic
            permitted.append(new if len(new.widths) <= most else old)
        return permitted

    def fit_time(self, allowed: np.ndarray | float) -> None:
        system = self.solution.model.system
        if not (self._tolerance or any(timing.automatic for timing in system.declared.timings)):
            return
        best, idle = np.inf, 0
        while True:
            solution = self.solution
            own = np.where(solution.watched, allowed, np.inf)
            excess = _worst(solution, solution.time_errors / np.where(solution.watched, own, 1.0))
            best, idle = (excess, 0) if excess < best / 2 else (best, idle + 1)
            if excess <= 1:
                return
            if idle > _IDLE_ROUNDS or _worst(solution, solution.time_errors) < _ROUNDING:
                self.limit = "More time elements do not help: rounding or instability limits it."
                return
            try:
                finer = remeshed(solution.process, self._permitted(solution.better_meshes(own)))
                if finer is solution.process:
                    self.limit = "The time elements have reached their limit in number or width."
                    return
                self.solution = refine_on_breakdown(
                    finer, self._attempt, solution, self._may_respace
                )
            except ModelError as error:
                if isinstance(error, BreakdownError):
                    raise  # the coarse solution was an artefact
                self.limit = str(error)
                return

    def keep_within_bounds(self) -> None:
        """A scheme that does not ripple should not be made to by its time elements."""
        space = self.solution.space
        usual = min(_OVERSHOOT, (self._request.common or np.inf) / 2)
        allowed = _OVERSHOOT_IN_CELLS if space.is_monotone else usual
        for _ in range(_BOUND_ROUNDS if space.is_monotone or not space.exists else 0):
            solution = self.solution
            finer = remeshed(
                solution.process, self._permitted(solution.meshes_within_bounds(allowed))
            )
            if finer is solution.process:
                return
            self.solution = refine_on_breakdown(finer, self._attempt, solution, self._may_respace)

    def _finer(self) -> Process:
        process = self.solution.process
        fineness = process._fineness
        if process._grids.takes_factor:
            fineness *= 2
        else:
            fineness = fineness * _STEP_IN_SPACE
        if self._tolerance and _unknowns(process) * fineness / process._fineness > _MOST_UNKNOWNS:
            raise ModelError(f"A finer grid would pass the limit of {_MOST_UNKNOWNS:,} unknowns.")
        return respaced(process, float(fineness))

    def space_errors(self) -> np.ndarray:
        solution, self.unchecked = self.solution, None
        space, zeros = solution.space, np.zeros(len(solution.labels))
        can_refine = solution.process._grids.refine is not None
        if not space.exists and not can_refine:
            return zeros

        def bound() -> np.ndarray:
            return solution.rough_bound() if space.is_spectral else zeros + np.nan

        required = self._request.required(solution)
        enough = np.where(np.isinf(required), _SMOOTH_ENOUGH, required / 2)
        if space.is_spectral and solution.is_smooth(np.where(solution.watched, enough, np.inf)):
            return bound()
        try:
            finer = self._finer() if can_refine else solution.process
            if _unknowns(finer) > _unknowns(solution.process):
                ratio = _unknowns(finer) / _unknowns(solution.process)
                changes = refine_on_breakdown(
                    finer, lambda own, _: solution.changes_on(own), None, False
                )
                return changes / (1 - ratio**-space.order)
        except Error as error:
            self.unchecked = f"Space could not be checked on a finer grid: {error}"
            return np.nan_to_num(bound(), nan=np.inf) if self._tolerance else bound()
        if space.exists:
            self.unchecked = (
                "Space cannot be checked on a finer grid: pass Process(refine=) a function that "
                "builds one." + " The one that it has gave no finer grid." * can_refine
            )
        return bound() if space.exists else zeros

    def fit(self) -> np.ndarray:
        """Refine both grids in turn. Gives the errors in space."""
        best, idle, common = np.inf, 0, self._request.common or 0.0
        if self.solution.space.exists:
            self.fit_time(max(common, _ROUGHLY))
        while True:
            checked, space = self.solution, self.space_errors()
            known, worst = np.nan_to_num(space), _worst(checked, space)
            required = self._request.required(checked)
            has_one = np.isfinite(required)
            excess = _worst(checked, known / required)
            if not self.unchecked and excess > _SHARE_OF_SPACE:
                best, idle = (excess, 0) if excess < best / 2 else (best, idle + 1)
                if idle <= _IDLE_ROUNDS:
                    self.solution = refine_on_breakdown(self._finer(), self._attempt, self.solution)
                    self.fit_time(max(common, min(worst, _ROUGHLY)))
                    continue
                self.limit = "Finer grids in space do not help."
            self._fit_time_beside(known, worst)
            # Long elements smooth a front, and so hide how badly space resolves it.
            noticed = np.where(has_one, np.maximum(required, known), max(WARNS_ABOVE, worst))
            if self.solution is checked or _worst(checked, checked.time_errors / noticed) <= 1:
                return space

    def _fit_time_beside(self, space: np.ndarray, worst: float) -> None:
        """Time gets what these errors in space leave of each tolerance."""
        usual = max(self._request.aim, 0.0 if self.unchecked else worst / 4)
        for _ in range(1 + self._tolerance):  # an output's own scale settles with the grid
            required = self._request.required(self.solution)
            left = np.maximum(required - space, np.maximum(space, required) / 4)
            self.fit_time(np.where(np.isfinite(required), left, usual))


def refined_until_right(process: Process, attempt: Attempt[S], request: Request) -> ErrorReport[S]:
    request.by_name(process._system.readout.layout)  # so that a misspelt name costs no solve
    refiner = _Refiner(attempt, refine_on_breakdown(process, attempt, None), request)
    time = space = np.full(len(refiner.solution.labels), np.nan)
    if request.check:
        space = refiner.fit()
        refiner.keep_within_bounds()
        time = refiner.solution.time_errors
    pairs = zip(process._system.meshes, refiner.solution.model.system.meshes, strict=True)
    adapted = any(len(old.widths) != len(new.widths) for old, new in pairs)
    return ErrorReport(
        refiner.solution, request, time, space, refiner.unchecked, refiner.limit, adapted
    )


def assessed(solution: S, request: Request) -> ErrorReport[S]:
    """The errors of a solution on the grid that it has."""
    unknown = np.full(len(solution.labels), np.nan)
    if not request.check:
        return ErrorReport(solution, request, unknown, unknown)
    refiner = _Refiner(lambda *_: solution, solution, request)
    space = refiner.space_errors()
    return ErrorReport(solution, request, solution.time_errors, space, refiner.unchecked)


def fitted_in_time(process: Process, attempt: Attempt[S]) -> S:
    """With its automatic meshes refined, and nothing said."""
    refiner = _Refiner(
        attempt, refine_on_breakdown(process, attempt, None, in_space=False), Request(), False
    )
    refiner.fit_time(_AIM)
    return refiner.solution
