"""Solve a phase whose duration is unknown: it ends on a level, or when an oscillation comes round.

A *level* is an event function g, which ends the phase when it rises through 0. The phase keeps its
mesh, stretched over the duration T at which g is 0 at the last point with no crossing before. So
the cycle map is smooth, and its equations are those of the periodic Pyomo model.

T is the root of g(end; T). Each iteration solves the phase for one T and moves T to the crossing on
that solution, with secant steps near the root. It starts from a nearby cycle's duration, or from
the first guess. Where that shows no crossing, `scanning` looks further.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.crossings import Crossing, LevelCurves
from pyomo_rc.dynamics.phase_solution import FactorCache, PhaseSolution, Stop
from pyomo_rc.dynamics.returns import ReturnTracker
from pyomo_rc.dynamics.scanning import MAX_HORIZON, Window, windows
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError, EndlessPhaseError
from pyomo_rc.kernel.elements import Elements
from pyomo_rc.kernel.function import Function, depends_on
from pyomo_rc.modeling.compiling.structure import oscillating_state

Integrator = Callable[[np.ndarray, np.ndarray, PhaseSolution | None, bool], Elements]
"""Solves the phase for a given duration, with the arguments of `Stepper.solve`."""

_MAX_ITERATIONS = 25
_MAX_DOUBLINGS = 3
"""If no crossing is in sight, the duration is doubled up to this many times before a scan."""
_ON_LEVEL = 1e-9
"""A phase starts on its level if |g| is below this fraction of the size of g's terms. The phase
before may have ended on the same level."""

# These are fractions of the duration.
_TOLERANCE = 1e-11
_NOISE = 1e-6
"""Below this, a step that does not halve the one before is the integrator's noise."""
_MAX_EXTRAPOLATION = 0.5
"""A level that is still rising at the end is extrapolated this far at most."""
_SECANT_RANGE = 0.05
"""Within this, the last two iterates give a secant step."""
_WARM_START_RANGE = 0.3
"""Within this, the solution for one iterate is a good guess for the next."""
_SCAN_AGREEMENT = 0.25
"""A mesh that ends the phase further than this from the scan's end is too coarse to be used."""


@dataclass(frozen=True)
class _Problem:
    """What stays fixed while one duration is sought.

    Attributes:
        initial: Shape (unknowns,). The state, and a guess of the algebraic variables.
        settings: The extended settings, with the first guess of the duration.
        first_levels: Shape (conditions,). The levels at the start.
        longest: The longest duration allowed, which may be infinite.
    """

    initial: np.ndarray
    settings: np.ndarray
    first_levels: np.ndarray
    longest: float
    is_trial: bool


class _Iterate(NamedTuple):
    """The level that an iteration aimed at, its `value` at the end, and the `step` then taken."""

    level: int
    step: float
    value: float


def _secant_step(step: float, value: float, previous: _Iterate, duration: float) -> float:
    """Replace a step in the duration by the secant step, unless the two disagree.

    The secant is the better one near the root, because it sees how the discretization error changes
    with the duration. The result is 0 once the steps are only noise.
    """
    if abs(previous.step) / 2 < abs(step) < _NOISE * duration:
        return 0.0
    secant = -value * previous.step / (value - previous.value) if value != previous.value else 0.0
    return secant if abs(secant - step) < abs(step) else step


_LEVEL_FUNCTION = CacheKey[tuple[Function, bool]]()


class LevelSearch:
    """The solver of a phase that has an `Ending`. It stands in for that phase's `Stepper`.

    Attributes:
        names: The text of each condition, in the order of the levels.
        is_autonomous: Whether the phase is a free-running oscillation.
        duration_entry: The index of the phase's duration in the extended settings.
    """

    def __init__(self, stepper: Stepper) -> None:
        phase = stepper.phase
        assert phase.ending is not None
        self._stepper = stepper
        self.mesh = stepper.mesh
        self.is_autonomous = phase.ending.is_autonomous
        self.duration_entry = int(stepper.slot_entries[0, phase.v.index(int(phase.duration))])
        self.names = phase.ending.conditions or [
            f"the peak of {phase.states[oscillating_state(phase)].name}"
        ]
        self._one_element = stepper.with_edges(np.array([0.0, 1.0]))
        self._levels, self._needs_only_states = phase.cache.get(_LEVEL_FUNCTION, self._compile)

    def _compile(self) -> tuple[Function, bool]:
        """Compile the levels and the longest duration, and tell if the states determine them."""
        phase = self._stepper.phase
        levels = phase.levels[: len(self.names)]
        function = Function(phase.graph, [phase.w, phase.v, phase.slope], [*levels, phase.longest])
        slopes_and_algebraics = phase.slope + phase.w[self._stepper.states :]
        return function, not depends_on(phase.graph, levels, slopes_and_algebraics).any()

    def run(
        self,
        state: np.ndarray,
        settings: np.ndarray,
        warm_start: PhaseSolution | None,
        is_trial: bool = False,
        integrator: Integrator | None = None,
    ) -> PhaseSolution:
        """Solve the phase like `Stepper.run`, and write its duration into `settings`.

        The later phases read it there. The `integrator` is by default the stepper's collocation.

        Raises:
            EndlessPhaseError: If no level is ever reached.
            BreakdownError: If the equations fail before that. Also if a level is reached but the
                mesh is too coarse to show it; the error then has the `required_edges`.
        """
        initial = self._stepper.initial_guess(state, settings, warm_start)
        problem, reached_at_start = self._examine_start(initial, settings, is_trial)
        if reached_at_start is not None:
            solution = self._skipped(problem, reached_at_start)
        else:
            if warm_start is not None and (warm_start.stop is None or warm_start.is_skipped):
                warm_start = None
            solution = self._search(problem, warm_start, integrator or self._stepper.solve)
        settings[self.duration_entry] = self.duration(solution.elements)
        return solution

    def duration(self, elements: Elements) -> float:
        """Return the duration that these elements were solved with."""
        return float(elements.settings[0, self._stepper.slot_entries[0] == self.duration_entry][0])

    def curves(self, stop: Stop, elements: Elements) -> LevelCurves:
        """Return the conditions' levels along the first solved elements of the phase's mesh."""
        values = self._stepper.levels(elements)[..., : len(self.names)]
        return LevelCurves(self.mesh, stop.first_levels, values)

    def sampled(self, solution: PhaseSolution, parts: int) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the conditions' levels from the unknowns' polynomials, on a finer mesh.

        Each element is split into equal `parts`. Returns the fractions of the phase (times,) and
        the levels there (times, conditions).
        """
        fine = self._stepper.with_edges(self.mesh.refined(parts).edges)
        levels = fine.levels(fine.resampled(self._stepper, solution).elements)
        return fine.mesh.samples[1:], levels.reshape(-1, levels.shape[2])[:, : len(self.names)]

    def _with_duration(self, settings: np.ndarray, duration: float) -> np.ndarray:
        settings = settings.copy()
        settings[self.duration_entry] = duration
        return settings

    def _solve_instant(self, initial: np.ndarray, settings: np.ndarray, is_trial: bool) -> Elements:
        """Solve one element of duration 0, which makes the algebraic variables consistent."""
        return self._one_element.solve(initial, self._with_duration(settings, 0.0), None, is_trial)

    def _examine_start(
        self, initial: np.ndarray, settings: np.ndarray, is_trial: bool
    ) -> tuple[_Problem, int | None]:
        """Evaluate the levels at the start. Also return one that is reached already, if any."""
        stepper, count = self._stepper, len(self.names)
        first_settings = settings[stepper.slot_entries[0]]
        no_slopes = np.zeros(stepper.states)
        values = self._levels(initial, first_settings, no_slopes)
        levels, longest = values[:count], float(values[-1])
        if not self._needs_only_states:
            instant = self._solve_instant(initial, settings, is_trial)
            levels = self._one_element.levels(instant)[0, 0, :count]
            initial = np.append(initial[: stepper.states], instant.values[0, 0, stepper.states :])
        if not np.isfinite(levels).all():
            name = self.names[int(np.isfinite(levels).argmin())]
            raise BreakdownError(f"{name} is undefined at the start of phase {stepper.phase.name}.")
        jacobian = self._levels.jacobian(first=1)
        derivatives = jacobian.nonzeros(initial, first_settings, no_slopes)
        terms = np.nan_to_num(np.abs(derivatives * initial[jacobian.columns]), posinf=0.0)
        term_sizes = np.bincount(jacobian.rows, terms, count)
        is_reached = (levels >= -_ON_LEVEL * term_sizes) & (not self.is_autonomous)
        problem = _Problem(initial, settings, levels, longest, is_trial)
        return problem, int(is_reached.argmax()) if is_reached.any() else None

    def _skipped(self, problem: _Problem, level: int) -> PhaseSolution:
        """Return the solution of duration 0, on the phase's usual mesh."""
        instant = self._solve_instant(problem.initial, problem.settings, problem.is_trial)
        stop = Stop(level, is_skipped=True, first_levels=problem.first_levels)
        on_one_element = self._one_element.assemble_solution(instant, None, stop)
        on_mesh = self._stepper.resampled(self._one_element, on_one_element)
        return self._stepper.assemble_solution(on_mesh.elements, None, stop)

    def _search(
        self, problem: _Problem, warm_start: PhaseSolution | None, integrator: Integrator
    ) -> PhaseSolution:
        """Iterate from the best guess at hand, and if that fails, from the result of a scan."""
        name = self._stepper.phase.name
        # Only a scan or a warm start can say which return of an oscillation to take.
        if warm_start is not None or not self.is_autonomous:
            guess = float(problem.settings[self.duration_entry])
            if warm_start is not None:
                guess = self.duration(warm_start.elements)
            if (solution := self._iterate(problem, guess, warm_start, integrator)) is not None:
                return solution
            if problem.is_trial:
                raise BreakdownError(f"Phase {name} ends far from the last try.")
        duration, edges = self._scan(problem)
        solution = self._iterate(problem, duration, None, integrator)
        if solution and abs(self.duration(solution.elements) / duration - 1) < _SCAN_AGREEMENT:
            return solution
        error = BreakdownError(
            f"Phase {name} ends after about {duration:.4g}, but its time elements are too coarse "
            "to follow it there. Give it more, unless its level is only just reached."
        )
        error.element = self._stepper.number, 0
        error.required_edges = edges[edges < duration] / duration
        raise error

    def _iterate(
        self,
        problem: _Problem,
        duration: float,
        warm_start: PhaseSolution | None,
        integrator: Integrator,
    ) -> PhaseSolution | None:
        """Iterate on the duration; None if the mesh shows no end near this one, nor before it."""
        stepper = self._stepper
        stop = Stop(0, is_skipped=False, first_levels=problem.first_levels)
        factors = None if warm_start is None else warm_start.factor_cache.factors
        previous: _Iterate | None = None
        doublings_left = 0 if self.is_autonomous else _MAX_DOUBLINGS
        for _ in range(_MAX_ITERATIONS):
            duration = min(duration, problem.longest)
            settings = self._with_duration(problem.settings, duration)
            try:
                elements = integrator(problem.initial, settings, warm_start, problem.is_trial)
            except BreakdownError as error:  # beyond its level, a plant may well leave its domain
                if (
                    error.solved_elements is None
                    or not len(error.solved_elements)
                    or self.is_autonomous
                ):
                    return None
                if (
                    crossing := next(self.curves(stop, error.solved_elements).crossings(), None)
                ) is None:
                    return None
                duration *= crossing.fraction
                warm_start = previous = None
                continue

            curves = self.curves(stop, elements)
            crossing = self._ending_crossing(problem, elements, curves)
            if duration == problem.longest and (crossing is None or crossing.fraction > 1):
                timed_out = dataclasses.replace(stop, level=len(self.names))
                return stepper.assemble_solution(elements, factors, timed_out)
            if crossing is None:
                if not doublings_left:
                    return None
                duration *= 2
                doublings_left -= 1
                warm_start = previous = None
                continue

            level = crossing.level
            step = duration * (crossing.fraction - 1)
            value = curves.at_end()[0][level]
            if previous and previous.level == level and abs(step) < _SECANT_RANGE * duration:
                step = _secant_step(step, value, previous, duration)
            if abs(step) < _TOLERANCE * duration:
                return stepper.assemble_solution(
                    elements, factors, dataclasses.replace(stop, level=level)
                )
            previous = warm_start = None
            if abs(step) < _SECANT_RANGE * duration:
                previous = _Iterate(level, step, value)
            if abs(step) < _WARM_START_RANGE * duration:
                unused = np.empty(0)  # a warm start needs no signals and no next state
                peaks = elements.peak_values()
                warm_start = PhaseSolution(elements, unused, peaks, unused, FactorCache(factors))
            duration += step
        return None

    def _ending_crossing(
        self, problem: _Problem, elements: Elements, curves: LevelCurves
    ) -> Crossing | None:
        """Find the crossing that should end the phase. One beyond its end is extrapolated."""
        values, slopes = curves.at_end()
        remaining = np.where((slopes > 0) & (values < 0), -values / slopes, np.inf)
        level = int(remaining.argmin())
        extrapolated = None
        if remaining[level] < _MAX_EXTRAPOLATION:
            extrapolated = Crossing(1 + float(remaining[level]), level, len(elements) - 1)
        if not self.is_autonomous:
            return next(curves.crossings(), extrapolated)
        tracker = ReturnTracker(self._stepper, problem.initial, problem.first_levels)
        tracker.add(Window(self._stepper, elements, curves, 1.0))
        tracker.check_motion()
        if (closing := tracker.first_closing()) is not None:
            return closing.crossing
        near_end = [item.crossing for item in tracker.returns if item.time > 1 - _MAX_EXTRAPOLATION]
        if extrapolated is not None:
            near_end.append(extrapolated)
        return min(near_end, key=lambda crossing: abs(crossing.fraction - 1), default=None)

    def _scan(self, problem: _Problem) -> tuple[float, np.ndarray]:
        """Return a rough duration, and the times of element edges that resolve the way there."""
        stepper, levels, entry = self._stepper, problem.first_levels, self.duration_entry
        guess = float(problem.settings[entry])
        tracker = ReturnTracker(stepper, problem.initial, levels)
        edges = np.zeros(1)
        level_peaks = np.abs(levels)
        scan = windows(stepper, problem.initial, problem.settings, entry, levels, problem.longest)
        try:
            for window in scan:
                edges = np.append(edges, window.edges[1:])
                levels = window.curves.at_end()[0]
                if self.is_autonomous:
                    tracker.add(window, level_peaks)
                    if (period := tracker.period(guess, float(edges[-1]))) is not None:
                        return period, edges
                elif (crossing := next(window.curves.crossings(level_peaks), None)) is not None:
                    return crossing.fraction * window.duration, edges
                window_peaks = np.abs(window.curves.samples).max(axis=(0, 1))
                level_peaks = np.maximum(level_peaks, window_peaks)
        except EndlessPhaseError:
            raise
        except BreakdownError as error:
            error.args = (f"{error} That is before {' or '.join(self.names)} is reached.",)
            error.element = stepper.number, 0
            error.solved_elements = None  # the scan's elements are not those of the phase's mesh
            raise
        if edges[-1] >= problem.longest * (1 - 1e-9):
            return problem.longest, edges
        raise self._endless(levels, None if edges[-1] >= MAX_HORIZON * guess else float(edges[-1]))

    def _endless(self, last_levels: np.ndarray, given_up_at: float | None) -> EndlessPhaseError:
        name = self._stepper.phase.name
        if self.is_autonomous:
            return EndlessPhaseError(
                f"Phase {name} does not oscillate from this start: it never comes back to "
                f"{self.names[0]}. It may rest at an equilibrium. Check the settings and until=, "
                "or pass a start= near the orbit."
            )
        shortfalls = " or ".join(
            f"{condition} (short by {abs(level):.4g})"
            for condition, level in zip(self.names, last_levels, strict=True)
        )
        finding = (
            "never reaches" if given_up_at is None else f"has by t = {given_up_at:.4g} not reached"
        )
        return EndlessPhaseError(
            f"Phase {name} {finding} its level, {shortfalls}. Check the level, the settings and "
            "the start, or give it a longest=."
        )
