"""What a controller does when its plans stop getting nearer to the set points.

After several stalled plans, the supervisor searches in two rounds:

1. For other inputs whose steady state meets the set points. It takes a *detour* to them.
2. For another hypothesis of the estimator under which they could be met. It takes a *test step*,
   whose readings tell that hypothesis from the best fit.

Detours and test steps are *excursions*. Only if neither round finds anything are the set points
called unreachable. Errors here are norms of the weighted errors, in units of that of the noise.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.control.steady_search import GUESS_COUNT, SteadyInputSearch
from pyomo_rc.control.tuning import TargetTuning
from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.estimation.window_fit import WindowFit

_TEST_STEP_FRACTIONS = 0.5 ** np.arange(4)
"""A test step goes one of these fractions of the way to the inputs that the hypothesis favours."""


class SupervisorMode(enum.StrEnum):
    """What the supervisor is doing. The values are stored in checkpoints, so they are fixed."""

    TRACKING = "tracking"
    SEEKING_INPUTS = "seeking inputs"
    SEEKING_HYPOTHESES = "seeking rivals"
    DETOUR = "detour"
    TEST_STEP = "test step"


@dataclass
class SupervisorState:
    """What the supervisor remembers. It is reset when the set points are changed or reached.

    Attributes:
        stalled_plans: How many in a row have stalled.
        candidates_tried: The guesses, or the hypotheses, that the present round has tried.
        pause: The cycles until the next search may begin.
        next_pause: The pause after that search, if it is longer than the shortest.
        error_at_stall: The free response's error when plans began to stall, or at the last search.
        excursions: How many have been taken.
        destination: (manipulated,). The inputs that the present excursion leads to.
        cycles_left: Its time limit.
        offset_cycles: The cycles for which there has been an offset without progress.
        largest_offset: The largest error in those cycles.
        offset_persists: Whether that has lasted too long.
        off_target: Whether no inputs nearby meet the set points.
        unreachable: Whether a whole search has found no way to meet them.
    """

    mode: SupervisorMode = SupervisorMode.TRACKING
    stalled_plans: int = 0
    candidates_tried: int = 0
    pause: int = 0
    next_pause: int = 0
    error_at_stall: float = 0.0
    excursions: int = 0
    destination: np.ndarray = field(default_factory=lambda: np.empty(0))
    cycles_left: int = 0
    offset_cycles: int = 0
    largest_offset: float = 0.0
    offset_persists: bool = False
    off_target: bool = False
    unreachable: bool = False

    @property
    def on_excursion(self) -> bool:
        return self.mode in (SupervisorMode.DETOUR, SupervisorMode.TEST_STEP)


@dataclass(frozen=True)
class PlanOutcome:
    """What the supervisor is told about a step's plan.

    Attributes:
        present_error: The error in the last cycle.
        free_error: The error at the horizon's end if the inputs are held.
        planned_error: The error at the horizon's end under the plan, without move suppression.
        noise: The unit of these errors: the norm of the weighted noise.
        search_under: Makes a search for inputs, on the plant as a given fit describes it.
        reference: The user's preferred inputs.
        model_fits: Whether the model explains the readings well enough for an excursion.
    """

    present_error: float
    free_error: float
    planned_error: float
    noise: float
    search_under: Callable[[WindowFit], SteadyInputSearch]
    reference: np.ndarray
    model_fits: bool


class Supervisor:
    """Updates a `SupervisorState` for one step. Read `state` afterwards: it may be a new object.

    Args:
        max_travel_cycles: The cycles that an excursion may take to arrive. 0 forbids excursions.
        can_search: False if the controller's model does not allow a search of steady states.
    """

    def __init__(
        self,
        state: SupervisorState,
        estimator: Estimator,
        max_travel_cycles: int,
        can_search: bool,
        tuning: TargetTuning,
    ) -> None:
        self.state = state
        self._estimator = estimator
        self._max_travel_cycles = max_travel_cycles
        self._can_search = can_search
        self._tuning = tuning

    def continue_excursion(self, has_arrived: bool, abort: bool) -> None:
        """Count a cycle of an excursion, and end it when its time is up or on `abort`."""
        state = self.state
        if has_arrived:
            state.cycles_left = min(state.cycles_left, self._tuning.dwell_cycles)
        state.cycles_left -= 1
        if abort or state.cycles_left <= 0:
            self._resume_tracking()

    def _resume_tracking(self) -> None:
        self.state.mode = SupervisorMode.TRACKING
        self.state.stalled_plans = 0
        self.state.off_target = False

    def count_stalls(self, outcome: PlanOutcome) -> None:
        """Judge a plan that follows a reading, and begin a search if too many have stalled."""
        state, tuning = self.state, self._tuning
        self._track_offset(outcome.present_error)
        # The hysteresis keeps noise from making the alarm flicker.
        threshold = tuning.min_stall_error / 2 if state.off_target else tuning.min_stall_error
        if outcome.planned_error <= max(outcome.free_error / 2, threshold):
            self._resume_tracking()
            state.unreachable = False
            is_on_target = outcome.free_error < 1 and not state.offset_cycles
            if is_on_target:
                self.state = SupervisorState()
            return
        if not state.stalled_plans:
            state.error_at_stall = outcome.free_error
        state.stalled_plans += 1
        if not self._can_search:  # twice as many stalled plans must then stand in for a search
            state.off_target = state.stalled_plans >= 2 * tuning.stalls_before_search
            state.unreachable = state.off_target and (state.unreachable or outcome.model_fits)
            return
        stalls_needed = max(
            tuning.stalls_before_search, tuning.summed_error_before_search / outcome.planned_error
        )
        is_due = state.stalled_plans >= stalls_needed and not state.pause
        if state.mode is SupervisorMode.TRACKING and is_due:
            self._begin_round(SupervisorMode.SEEKING_INPUTS)

    def _track_offset(self, error: float) -> None:
        """Count the cycles that the outputs spend off target without progress, with hysteresis."""
        state, tuning = self.state, self._tuning
        if error < (tuning.offset_error / 2 if state.offset_persists else tuning.offset_error):
            state.offset_cycles = 0
            state.largest_offset = 0.0
        elif error < tuning.progress_fraction * state.largest_offset and not state.offset_persists:
            state.offset_cycles = 0
            state.largest_offset = error
        else:
            state.offset_cycles += 1
            state.largest_offset = max(state.largest_offset, error)
        state.offset_persists = state.offset_cycles >= tuning.max_offset_cycles

    def continue_search(self, outcome: PlanOutcome) -> None:
        """Try the next few candidates, if a search is under way."""
        state = self.state
        state.pause = max(state.pause - 1, 0)
        for _ in range(self._tuning.guesses_per_step):
            if state.mode is SupervisorMode.SEEKING_INPUTS:
                self._try_inputs(outcome)
            elif state.mode is SupervisorMode.SEEKING_HYPOTHESES:
                self._try_hypothesis(outcome)

    def _try_inputs(self, outcome: PlanOutcome) -> None:
        """Descend from the next guess of the inputs, and take a detour to any solution."""
        state, search = self.state, outcome.search_under(self._estimator.fit)
        guess = search.guess(state.candidates_tried, outcome.reference)
        solution = None if guess is None else search.descend(guess, self._search_goal(outcome))
        if not state.candidates_tried:
            # The first guess is the present inputs. If it leads to a solution while the error is
            # falling, or while the model is in doubt, the controller is merely slow.
            is_falling = outcome.free_error < self._tuning.progress_fraction * state.error_at_stall
            is_slow = solution is not None and (is_falling or not outcome.model_fits)
            state.off_target = not is_slow
            state.error_at_stall = outcome.free_error
        state.candidates_tried += 1
        if solution is not None:
            state.unreachable = False
            if (
                state.off_target
                and self._allows_excursion(outcome)
                and search.travel_cycles(solution) <= self._max_travel_cycles
            ):
                self._begin_excursion(SupervisorMode.DETOUR, solution)
            else:
                self._end_search()
        elif state.candidates_tried == GUESS_COUNT:
            self._begin_round(SupervisorMode.SEEKING_HYPOTHESES)
            self._estimator.request_search()

    def _try_hypothesis(self, outcome: PlanOutcome) -> None:
        """Take a test step if the next hypothesis lets the set points be met."""
        state, hypotheses = self.state, self._estimator.hypotheses
        if hypotheses.is_under_way():
            return
        # A hypothesis that was ruled out must not return just because the proof left the window.
        tied = hypotheses.tied_on_all_data() if state.unreachable else hypotheses.tied_on_window()
        if state.candidates_tried >= len(tied):
            state.unreachable |= outcome.model_fits  # a model that does not fit proves nothing
            self._end_search()
            return
        search = outcome.search_under(tied[state.candidates_tried])
        state.candidates_tried += 1
        solution = search.descend(search.present_inputs, self._search_goal(outcome))
        if solution is None:
            return
        state.unreachable = False
        if self._allows_excursion(outcome):
            self._begin_excursion(SupervisorMode.TEST_STEP, self._test_step(outcome, solution))
        else:
            self._end_search()

    def _test_step(self, outcome: PlanOutcome, solution: np.ndarray) -> np.ndarray:
        """Return inputs as far towards `solution` as is harmless if the best fit is right."""
        search = outcome.search_under(self._estimator.fit)
        start = search.present_inputs
        allowed = self._tuning.max_test_step_effect * outcome.noise
        before = search.steady_errors(start)
        for fraction in _TEST_STEP_FRACTIONS:
            inputs = start + fraction * (solution - start)
            after = search.steady_errors(inputs)
            if before and after and np.linalg.norm(after.errors - before.errors) < allowed:
                break
        return inputs

    def _search_goal(self, outcome: PlanOutcome) -> float:
        """Return the norm of the weighted errors below which a search has succeeded."""
        return self._tuning.search_goal_fraction * outcome.planned_error * outcome.noise

    def _allows_excursion(self, outcome: PlanOutcome) -> bool:
        has_any_left = self.state.excursions < self._tuning.max_excursions
        return outcome.model_fits and self._max_travel_cycles > 0 and has_any_left

    def _begin_round(self, mode: SupervisorMode) -> None:
        self.state.mode = mode
        self.state.candidates_tried = 0

    def _end_search(self, next_mode: SupervisorMode = SupervisorMode.TRACKING) -> None:
        """Begin the pause before the next search, and double the one after it."""
        state = self.state
        shortest, longest = self._tuning.search_pause_range
        state.mode = next_mode
        state.pause = max(state.next_pause, shortest)
        state.next_pause = min(2 * state.pause, longest)

    def _begin_excursion(self, mode: SupervisorMode, destination: np.ndarray) -> None:
        state = self.state
        state.destination = destination
        state.cycles_left = self._max_travel_cycles + self._tuning.dwell_cycles
        state.excursions += 1
        self._end_search(mode)
