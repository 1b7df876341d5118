"""What a controller does when its plans stop getting nearer to the set points.

It looks for other inputs that meet them, and then for other fits of the data by which they could be
met. Only when it finds neither does it call them unreachable.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.control.steady_search import GUESSES, SteadySearch
from pyomo_rc.control.tuning import TargetTuning
from pyomo_rc.estimation.estimator import Estimator
from pyomo_rc.estimation.window import WindowFit

_TEST_SHARES = 0.5 ** np.arange(4)
"""A test step goes one of these shares of the way to the inputs that the hypothesis favours."""


class Mode(enum.StrEnum):
    TRACKING = "tracking"
    SEEKING_INPUTS = "seeking inputs"
    SEEKING_HYPOTHESES = "seeking rivals"
    DETOUR = "detour"
    TEST_STEP = "test step"


@dataclass
class Progress:
    """Errors are weighted, and counted in noise deviations.

    Attributes:
        stalled: Stalled plans in a row.
        tried: Guesses, or hypotheses, that the present search has been through.
        wait: Cycles until the next search may begin.
        next_wait: The wait after that search, if it is not the shortest.
        stalled_at: The error when they began, or at the last search.
        excursions: Detours and test steps taken.
        destination: The inputs at which the present one ends.
        cycles_left: Its time limit.
        idle: Cycles for which the outputs have been aside without progress.
        idle_at: Their largest error since then.
        lingers: Whether that has lasted too long.
        off_target: Whether no inputs nearby meet the set points.
        unreachable: Whether a whole search has found no way.
    """

    mode: Mode = Mode.TRACKING
    stalled: int = 0
    tried: int = 0
    wait: int = 0
    next_wait: int = 0
    stalled_at: float = 0.0
    excursions: int = 0
    destination: np.ndarray = field(default_factory=lambda: np.empty(0))
    cycles_left: int = 0
    idle: int = 0
    idle_at: float = 0.0
    lingers: bool = False
    off_target: bool = False
    unreachable: bool = False

    @property
    def travelling(self) -> bool:
        return self.mode in (Mode.DETOUR, Mode.TEST_STEP)


@dataclass(frozen=True)
class Outlook:
    """What a plan leaves to do.

    Attributes:
        now: The error in the last cycle.
        free, left: The error at the horizon's end without a move, and with the plan.
        noise: Their unit.
        search: Gives a search for steady states under a fit.
        reference: The user's preferred inputs.
        trusted: Whether the model fits well enough for an excursion.
    """

    now: float
    free: float
    left: float
    noise: float
    search: Callable[[WindowFit], SteadySearch]
    reference: np.ndarray
    trusted: bool


class Supervisor:
    """`longest` limits an excursion's cycles; 0 forbids them. `searches` allows any search."""

    def __init__(
        self,
        progress: Progress,
        estimator: Estimator,
        longest: int,
        searches: bool,
        tuning: TargetTuning,
    ) -> None:
        self.progress, self._estimator, self._tuning = progress, estimator, tuning
        self._longest, self._searches = longest, searches

    def follow(self, arrived: bool, surprised: bool) -> None:
        """Count a cycle of an excursion. It ends early if the plant leaves the prediction."""
        progress = self.progress
        progress.cycles_left = (
            min(progress.cycles_left, self._tuning.stay) if arrived else progress.cycles_left
        ) - 1
        if surprised or progress.cycles_left <= 0:
            progress.mode, progress.stalled, progress.off_target = Mode.TRACKING, 0, False

    def _note_error(self, error: float) -> None:
        """Count the cycles that the outputs spend off target without progress."""
        progress, tuning = self.progress, self._tuning
        if error < (tuning.aside / 2 if progress.lingers else tuning.aside):
            progress.idle, progress.idle_at = 0, 0.0
        elif error < tuning.progress * progress.idle_at and not progress.lingers:
            progress.idle, progress.idle_at = 0, error
        else:
            progress.idle, progress.idle_at = progress.idle + 1, max(progress.idle_at, error)
        progress.lingers = progress.idle >= tuning.longest_idle

    def review(self, outlook: Outlook) -> None:
        """Count a plan that follows a reading. If too many have stalled, a search is due."""
        progress, tuning = self.progress, self._tuning
        self._note_error(outlook.now)
        # The hysteresis keeps noise from flipping the alarm.
        least = tuning.stalled / 2 if progress.off_target else tuning.stalled
        if outlook.left <= max(outlook.free / 2, least):
            progress.mode, progress.stalled = Mode.TRACKING, 0
            progress.off_target = progress.unreachable = False
            if outlook.free < 1 and not progress.idle:
                self.progress = Progress()
            return
        if not progress.stalled:
            progress.stalled_at = outlook.free
        progress.stalled += 1
        if not self._searches:
            progress.off_target = progress.stalled >= 2 * tuning.patience
            progress.unreachable = progress.off_target and (progress.unreachable or outlook.trusted)
            return
        due = progress.stalled >= max(tuning.patience, tuning.worth_the_risk / outlook.left)
        if progress.mode is Mode.TRACKING and due and not progress.wait:
            progress.mode, progress.tried = Mode.SEEKING_INPUTS, 0

    def search(self, outlook: Outlook) -> None:
        """Do one step's share of the search that is under way."""
        progress = self.progress
        progress.wait = max(progress.wait - 1, 0)
        for _ in range(self._tuning.guesses_per_step):
            if progress.mode is Mode.SEEKING_INPUTS:
                self._try_inputs(outlook)
            elif progress.mode is Mode.SEEKING_HYPOTHESES:
                self._try_hypothesis(outlook)

    def _may_leave(self) -> bool:
        return self._longest > 0 and self.progress.excursions < self._tuning.most_excursions

    def _end_search(self, mode: Mode = Mode.TRACKING) -> None:
        progress = self.progress
        shortest, longest = self._tuning.wait_range
        progress.mode, progress.wait = mode, max(progress.next_wait, shortest)
        progress.next_wait = min(2 * progress.wait, longest)

    def _leave(self, mode: Mode, destination: np.ndarray) -> None:
        progress = self.progress
        progress.destination, progress.cycles_left = destination, self._longest + self._tuning.stay
        progress.excursions, progress.unreachable = progress.excursions + 1, False
        self._end_search(mode)

    def _try_inputs(self, outlook: Outlook) -> None:
        progress, search = self.progress, outlook.search(self._estimator.fit)
        enough = self._tuning.enough * outlook.left * outlook.noise
        guess = search.guess(progress.tried, outlook.reference)
        found = None if guess is None else search.descend(guess, enough)
        if not progress.tried:
            slow = outlook.free < self._tuning.progress * progress.stalled_at or not outlook.trusted
            progress.stalled_at, progress.off_target = outlook.free, found is None or not slow
        progress.tried += 1
        if found is not None:
            progress.unreachable = False
            leaves = progress.off_target and outlook.trusted and self._may_leave()
            leaves = leaves and search.cycles_to(found) <= self._longest
            return self._leave(Mode.DETOUR, found) if leaves else self._end_search()
        if progress.tried == GUESSES:
            progress.mode, progress.tried = Mode.SEEKING_HYPOTHESES, 0
            self._estimator.look_for_hypotheses()
        return None

    def _try_hypothesis(self, outlook: Outlook) -> None:
        progress, hypotheses, best = self.progress, self._estimator.hypotheses, self._estimator.fit
        if hypotheses.undecided():
            return
        # What was ruled out does not come back just because the proof has left the window.
        equals = hypotheses.close() if progress.unreachable else hypotheses.equals()
        if progress.tried >= len(equals):
            progress.unreachable |= outlook.trusted  # a model that does not fit proves nothing
            self._end_search()
            return
        search = outlook.search(equals[progress.tried])
        now, progress.tried = search.now, progress.tried + 1
        found = search.descend(now, self._tuning.enough * outlook.left * outlook.noise)
        if found is None:
            return
        progress.unreachable = False
        if outlook.trusted and self._may_leave():
            self._leave(Mode.TEST_STEP, _test_step(outlook, best, now, found, self._tuning))
        else:
            self._end_search()


def _test_step(
    outlook: Outlook, best: WindowFit, now: np.ndarray, wanted: np.ndarray, tuning: TargetTuning
) -> np.ndarray:
    """Towards `wanted`, as far as is harmless if the best fit is right after all."""
    search = outlook.search(best)
    here = search.errors(now)
    for share in _TEST_SHARES:
        inputs = now + share * (wanted - now)
        there = search.errors(inputs)
        if here and there and np.linalg.norm(there[0] - here[0]) < tuning.test_cost * outlook.noise:
            break
    return inputs
