"""Solve a phase whose duration is unknown: it ends on a level, or when an oscillation comes round.

The phase keeps its mesh, stretched over the duration T at which a level g is 0 at the last point,
with no crossing before. So the cycle map is smooth, and its equations are those of the periodic
Pyomo model. T is found by the secant method on g(end; T), from a nearby cycle's or from the first
guess. Where that sees no crossing, `scanning.py` looks further.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.crossings import Crossing, LevelCurves
from pyomo_rc.dynamics.returns import Returns
from pyomo_rc.dynamics.scanning import FARTHEST, Window, windows
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper, Stop
from pyomo_rc.errors import BreakdownError, EndlessPhaseError
from pyomo_rc.kernel.function import Function, depends_on
from pyomo_rc.kernel.phase import Elements
from pyomo_rc.modeling.compiling.structure import oscillating_state

Solve = Callable[[np.ndarray, np.ndarray, PhaseSolution | None, bool], Elements]
"""As `Stepper.solve`."""

_TOLERANCE, _NOISE = 1e-11, 1e-6
"""Of the duration. Below the second share, a step that does not shrink is the solver's noise."""
_MOST_ITERATIONS = 25
_REACH = 0.5
"""A level that is still rising is extrapolated by at most this share of the duration."""
_DOUBLINGS = 3
"""If no level is within reach, the duration is doubled this often before a scan is paid for."""
_LOCAL = 0.05
"""Within this share of the duration, the last two tries give a secant."""
_WARM = 0.3
"""Within this share, one try is a good first guess of the next."""
_AGREEMENT = 0.25
"""A mesh that ends the phase further than this share from the scan is too coarse to serve."""
_ON_LEVEL = 1e-9
"""A phase starts on its level if that is within this share of its terms. The phase before may have
ended on the same one."""


@dataclass(frozen=True)
class _Start:
    """Of one run: the unknowns, the extended settings, and the conditions' levels."""

    initial: np.ndarray
    vector: np.ndarray
    levels: np.ndarray
    longest: float
    trial: bool


_LEVELS = CacheKey[tuple[Function, bool]]()


class LevelSearch:
    """Runs a phase that has an `Ending`. `names` say what each of its levels means."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, phase = stepper, stepper.phase
        assert phase.ending is not None
        self.mesh, self.is_autonomous = stepper.mesh, phase.ending.is_autonomous
        self.entry = int(stepper.schedule[0, phase.v.index(int(phase.duration))])
        """The place of the duration in the extended settings."""
        self.names = phase.ending.conditions or [
            f"the peak of {phase.states[oscillating_state(phase)].name}"
        ]
        self._instant = stepper.on(np.array([0.0, 1.0]))

        def compile_levels() -> tuple[Function, bool]:
            conditions = phase.levels[: len(self.names)]
            others = phase.slope + phase.w[stepper.states :]
            return (
                Function(
                    phase.graph, [phase.w, phase.v, phase.slope], [*conditions, phase.longest]
                ),
                not depends_on(phase.graph, conditions, others).any(),
            )

        self._levels, self._of_states_alone = phase.cache.get(_LEVELS, compile_levels)

    def run(
        self,
        state: np.ndarray,
        vector: np.ndarray,
        near: PhaseSolution | None,
        trial: bool = False,
        solve: Solve | None = None,
    ) -> PhaseSolution:
        """As `Stepper.run`. It writes the duration into `vector`, for the later phases.

        Raises:
            EndlessPhaseError: If no level is ever reached.
            BreakdownError: With `edges`, if one is but the mesh is too coarse to show it.
        """
        start, holding = self._start(self._stepper.begin(state, vector, near), vector, trial)
        if holding is not None:
            found = self._skipped(start, holding)
        else:
            near = None if near is None or near.stop is None or near.stop.is_skipped else near
            found = self._search(start, near, solve or self._stepper.solve)
        vector[self.entry] = self.duration(found.elements)
        return found

    def duration(self, elements: Elements) -> float:
        return float(elements.settings[0, self._stepper.schedule[0] == self.entry][0])

    def curves(self, stop: Stop, elements: Elements) -> LevelCurves:
        """Of the conditions, along some solved elements of the phase's mesh."""
        values = self._stepper.levels(elements)[..., : len(self.names)]
        return LevelCurves(self._stepper.mesh, stop.first_levels, values)

    def sampled(self, solution: PhaseSolution, parts: int) -> tuple[np.ndarray, np.ndarray]:
        """Fractions of the phase, and the conditions' levels (places, conditions) there, from the
        unknowns' polynomials in so many parts of each element."""
        dense = self._stepper.on(self.mesh.refined(parts).edges)
        levels = dense.levels(dense.resampled(self._stepper, solution).elements)
        return dense.mesh.samples[1:], levels.reshape(-1, levels.shape[2])[:, : len(self.names)]

    def _lasting(self, vector: np.ndarray, duration: float) -> np.ndarray:
        vector = vector.copy()
        vector[self.entry] = duration
        return vector

    def _first_instant(self, initial: np.ndarray, vector: np.ndarray, trial: bool) -> Elements:
        return self._instant.solve(initial, self._lasting(vector, 0.0), None, trial)

    def _start(
        self, initial: np.ndarray, vector: np.ndarray, trial: bool
    ) -> tuple[_Start, int | None]:
        """Also gives the number of a condition that already holds, if that skips the phase."""
        stepper, count = self._stepper, len(self.names)
        arguments = initial, vector[stepper.schedule[0]], np.zeros(stepper.states)
        values = self._levels(*arguments)
        levels, longest = values[:count], float(values[-1])
        if not self._of_states_alone:
            instant = self._first_instant(initial, vector, trial)
            levels = self._instant.levels(instant)[0, 0, :count]
            initial = np.append(initial[: stepper.states], instant.values[0, 0, stepper.states :])
        if not np.isfinite(levels).all():
            name = self.names[int(np.isfinite(levels).argmin())]
            raise BreakdownError(f"{name} is undefined at the start of phase {stepper.phase.name}.")
        jacobian = self._levels.jacobian(first=1)
        terms = np.abs(jacobian.nonzeros(initial, *arguments[1:]) * initial[jacobian.columns])
        terms = np.bincount(jacobian.rows, np.nan_to_num(terms, posinf=0.0), count)
        holds = (levels >= -_ON_LEVEL * terms) & (not self.is_autonomous)
        start = _Start(initial, vector, levels, longest, trial)
        return start, int(holds.argmax()) if holds.any() else None

    def _skipped(self, start: _Start, level: int) -> PhaseSolution:
        elements = self._first_instant(start.initial, start.vector, start.trial)
        stop = Stop(level, True, start.levels)
        solution = self._stepper.resampled(
            self._instant, self._instant.finish(elements, None, stop)
        )
        return self._stepper.finish(solution.elements, None, stop)

    def _search(self, start: _Start, near: PhaseSolution | None, solve: Solve) -> PhaseSolution:
        # Which return of an oscillation to take is decided by the scan, or else by `near`.
        if near is not None or not self.is_autonomous:
            guess = start.vector[self.entry] if near is None else self.duration(near.elements)
            if (found := self._fit(start, float(guess), near, solve)) is not None:
                return found
            if start.trial:
                raise BreakdownError(
                    f"Phase {self._stepper.phase.name} ends far from the last try."
                )
        duration, edges = self._scan(start)
        found = self._fit(start, duration, None, solve)
        if found is not None and abs(self.duration(found.elements) / duration - 1) < _AGREEMENT:
            return found
        error = BreakdownError(
            f"Phase {self._stepper.phase.name} ends after about {duration:.4g}, but its time "
            "elements are too coarse to follow it there. Give it more, unless its level is only "
            "just reached."
        )
        error.element, error.edges = (self._stepper.number, 0), edges[edges < duration] / duration
        raise error

    def _fit(
        self, start: _Start, duration: float, near: PhaseSolution | None, solve: Solve
    ) -> PhaseSolution | None:
        """None if the mesh shows no end near this duration, nor before it."""
        stepper, stop = self._stepper, Stop(0, False, start.levels)
        factors, before = None if near is None else near.factors, None
        doublings = 0 if self.is_autonomous else _DOUBLINGS
        for _ in range(_MOST_ITERATIONS):
            duration = min(duration, start.longest)
            try:
                elements = solve(
                    start.initial, self._lasting(start.vector, duration), near, start.trial
                )
            except BreakdownError as error:  # beyond its level, a plant may well leave its domain
                solved = error.solved
                if solved is None or not len(solved) or self.is_autonomous:
                    return None
                if (crossing := next(self.curves(stop, solved).crossings(), None)) is None:
                    return None
                duration, near, before = duration * crossing.place, None, None
                continue
            curves = self.curves(stop, elements)
            crossing = self._nearest_end(start, elements, curves)
            if duration == start.longest and (crossing is None or crossing.place > 1):
                timed_out = dataclasses.replace(stop, level=len(self.names))
                return stepper.finish(elements, factors, timed_out)
            if crossing is None:
                if not doublings:
                    return None
                duration, near, before, doublings = 2 * duration, None, None, doublings - 1
                continue
            step, value = duration * (crossing.place - 1), curves.at_end()[0][crossing.level]
            if before is not None and before[0] == crossing.level and abs(step) < _LOCAL * duration:
                _, last_step, last_value = before
                secant = -value * last_step / (value - last_value) if value != last_value else 0.0
                is_noise = abs(last_step) / 2 < abs(step) < _NOISE * duration
                step = 0.0 if is_noise else secant if abs(secant - step) < abs(step) else step
            if abs(step) < _TOLERANCE * duration:
                return stepper.finish(
                    elements, factors, dataclasses.replace(stop, level=crossing.level)
                )
            before = (crossing.level, step, value) if abs(step) < _LOCAL * duration else None
            sizes = np.abs(elements.values).max(axis=(0, 1))
            own = PhaseSolution(elements, np.empty(0), sizes, np.empty(0), factors)
            duration, near = duration + step, own if abs(step) < _WARM * duration else None
        return None

    def _nearest_end(
        self, start: _Start, elements: Elements, curves: LevelCurves
    ) -> Crossing | None:
        """The crossing that should end the phase. One beyond its end is extrapolated."""
        values, slopes = curves.at_end()
        ahead = np.where((slopes > 0) & (values < 0), -values / slopes, np.inf)
        level, last = int(ahead.argmin()), len(elements) - 1
        beyond = [Crossing(1 + float(ahead[level]), level, last)] if ahead[level] < _REACH else []
        if not self.is_autonomous:
            return next(curves.crossings(), beyond[0] if beyond else None)
        returns = Returns(self._stepper, start.initial, start.levels)
        returns.add(Window(self._stepper, elements, curves, 1.0))
        returns.check_motion()
        if (closed := returns.first_closed()) is not None:
            return closed.crossing
        ends = [own.crossing for own in returns.found if own.time > 1 - _REACH] + beyond
        return min(ends, key=lambda crossing: abs(crossing.place - 1), default=None)

    def _scan(self, start: _Start) -> tuple[float, np.ndarray]:
        """Roughly the duration, and the times of element edges that resolve the way there."""
        stepper, guess = self._stepper, float(start.vector[self.entry])
        returns = Returns(stepper, start.initial, start.levels)
        edges, sizes, levels = np.zeros(1), np.abs(start.levels), start.levels
        scan = windows(stepper, start.initial, start.vector, self.entry, levels, start.longest)
        try:
            for window in scan:
                edges, levels = np.append(edges, window.edges[1:]), window.curves.at_end()[0]
                if self.is_autonomous:
                    returns.add(window, sizes)
                    if (period := returns.period(guess, float(edges[-1]))) is not None:
                        return period, edges
                elif (crossing := next(window.curves.crossings(sizes), None)) is not None:
                    return crossing.place * window.duration, edges
                sizes = np.maximum(sizes, np.abs(window.curves.samples).max(axis=(0, 1)))
        except EndlessPhaseError:
            raise
        except BreakdownError as error:
            error.args = (f"{error} That is before {' or '.join(self.names)} is reached.",)
            error.element, error.solved = (stepper.number, 0), None
            raise
        if edges[-1] >= start.longest * (1 - 1e-9):
            return start.longest, edges
        raise self._endless(levels, None if edges[-1] >= FARTHEST * guess else float(edges[-1]))

    def _endless(self, levels: np.ndarray, given_up_at: float | None) -> EndlessPhaseError:
        name = self._stepper.phase.name
        if self.is_autonomous:
            return EndlessPhaseError(
                f"Phase {name} does not oscillate from this start: it never comes back to "
                f"{self.names[0]}. It may rest at an equilibrium. Check the settings and until=, "
                "or pass a start= near the orbit."
            )
        gaps = (
            f"{own} (short by {abs(gap):.4g})" for own, gap in zip(self.names, levels, strict=True)
        )
        finding = (
            "never reaches" if given_up_at is None else f"has by t = {given_up_at:.4g} not reached"
        )
        return EndlessPhaseError(
            f"Phase {name} {finding} its level, {' or '.join(gaps)}. Check the level, the "
            "settings and the start, or give it a longest=."
        )
