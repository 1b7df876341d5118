"""The timetable of several equal beds that run through the same steps, equally spaced in time.

A shift is one bed's cycle over the number of beds, and bed k is k shifts ahead of bed 0. After one
shift each bed does what the next one did, so a shift is the cycle of the `Process`. It is cut into
intervals wherever any bed changes its step, and each interval becomes a `Phase`. Times are kept as
linear combinations of the named durations, so that they follow the inputs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

import pyomo_rc as rc
from flowsheets.psa.settings import Settings
from flowsheets.psa.steps import Step, is_self_equalization, open_ends

MAX_BEDS = 32
_TIME_TOLERANCE = 1e-9
"""Two switches are simultaneous if they are closer than this fraction of the cycle."""
_MAX_DENOMINATOR = 10**9
"""It makes a duration such as 0.1 s an exact fraction, so that sums of durations cancel exactly."""


@dataclass(frozen=True)
class LinearTime:
    """A time as a linear combination of named durations.

    Attributes:
        coefficients: By the name of a duration, none of them 0. The name None stands for 1 s.
    """

    coefficients: Mapping[str | None, Fraction]

    def plus(self, other: "LinearTime", factor: Fraction | int = 1) -> "LinearTime":
        """Return self + factor * other."""
        sums = dict(self.coefficients)
        for name, coefficient in other.coefficients.items():
            sums[name] = sums.get(name, 0) + factor * coefficient
        return LinearTime({name: total for name, total in sums.items() if total})

    @property
    def names(self) -> list[str]:
        """The named durations on which this time depends."""
        return [name for name in self.coefficients if name is not None]

    def value(self, durations: Settings | Mapping[str, float]) -> Any:
        """Evaluate it to a number or a Pyomo expression. A single name gives that very setting."""
        terms: list[Any] = []
        for name, coefficient in self.coefficients.items():
            if name is None:
                terms.append(float(coefficient))
            elif coefficient == 1:
                terms.append(durations[name])
            else:
                terms.append(float(coefficient) * durations[name])
        return terms[0] if len(terms) == 1 else sum(terms)


def duration_of(step: Step) -> LinearTime:
    """Add up the numbers and names that make a step's duration."""
    total = LinearTime({})
    for term in step.duration if isinstance(step.duration, list | tuple) else [step.duration]:
        if isinstance(term, str):
            total = total.plus(LinearTime({term: Fraction(1)}))
        elif isinstance(term, int | float | np.number) and 0 < term < np.inf:
            seconds = Fraction(float(term)).limit_denominator(_MAX_DENOMINATOR)
            total = total.plus(LinearTime({None: seconds}))
        else:
            raise rc.ModelError(
                f"The duration of step {step.name} must be a number above 0, a name, or a list "
                "of those."
            )
    return total


@dataclass(frozen=True)
class Interval:
    """A part of a shift in which no bed changes its step. `steps` numbers the step of each bed."""

    duration: LinearTime
    steps: tuple[int, ...]


class Slot(NamedTuple):
    """One bed in one interval, both by their numbers."""

    interval: int
    bed: int


@dataclass(frozen=True)
class Schedule:
    """Which step each bed is in during one shift.

    Attributes:
        steps: The cycle of one bed.
        intervals: The parts of the shift, in order.
        coincidences: The gaps between switches that coincide only for the nominal durations, by the
            names of their two steps. A constraint must keep each gap at 0.
    """

    steps: Sequence[Step]
    intervals: Sequence[Interval]
    coincidences: Mapping[str, LinearTime]

    @property
    def beds(self) -> int:
        return len(self.intervals[0].steps)

    def step_in(self, slot: Slot, earlier_by: int = 0) -> Step:
        """Return the step that runs in a slot, or the one so many steps before it in the cycle."""
        return self.steps[self.intervals[slot.interval].steps[slot.bed] - earlier_by]

    def next_slot(self, slot: Slot) -> Slot:
        """Return the slot that starts from the state in which this one ends."""
        if slot.interval + 1 < len(self.intervals):
            return Slot(slot.interval + 1, slot.bed)
        return Slot(0, (slot.bed + 1) % self.beds)

    def slots(self, step: int) -> list[Slot]:
        """Return the slots of the step of this number, in the order in which a bed passes them."""
        return [
            Slot(number, bed)
            for bed in range(self.beds)
            for number, interval in enumerate(self.intervals)
            if interval.steps[bed] == step
        ]

    def step_number(self, name: str) -> int:
        names = [step.name for step in self.steps]
        if name not in names:
            raise rc.ModelError(f"Unknown step {name!r}. Choose from: {', '.join(names)}.")
        return names.index(name)

    def step_named(self, name: str) -> Step:
        return self.steps[self.step_number(name)]

    def beds_in(self, interval: int, name: str) -> list[int]:
        """Return the beds that are in the step of this name during an interval."""
        return [bed for number, bed in self.slots(self.step_number(name)) if number == interval]

    def interval_name(self, interval: int) -> str:
        """Join the names of the steps of all beds, as in "adsorption+purge"."""
        return "+".join(self.steps[k].name for k in self.intervals[interval].steps)

    def steps_ending_on_a_level(self, interval: int) -> list[tuple[int, Step]]:
        """Return each bed and its step, if that has an `until` and ends with this interval."""
        return [
            (bed, self.steps[k])
            for bed, k in enumerate(self.intervals[interval].steps)
            if self.steps[k].until is not None and self.slots(k)[-1] == (interval, bed)
        ]


class _Switch(NamedTuple):
    """The time within a shift at which some bed begins a step."""

    time: LinearTime
    step: Step


def make_schedule(steps: Sequence[Step], beds: int, nominal: Mapping[str, float]) -> Schedule:
    """Cut a shift into its intervals, and check that steps which exchange gas run together.

    `nominal` has the seconds of each named duration. They decide the order of the switches.
    """
    is_whole = isinstance(beds, int | np.integer) and not isinstance(beds, bool)
    if not (is_whole and 1 <= beds <= MAX_BEDS):
        raise rc.ModelError(f"beds must be a whole number from 1 to {MAX_BEDS}, not {beds!r}.")
    starts = [LinearTime({})]  # of each step in one bed's cycle, and then that cycle's end
    for step in steps:
        starts.append(starts[-1].plus(duration_of(step)))
    shift = LinearTime({}).plus(starts[-1], Fraction(1, int(beds)))
    start_seconds = np.array([start.value(nominal) for start in starts])
    shift_seconds = shift.value(nominal)
    tolerance = _TIME_TOLERANCE * start_seconds[-1]

    switches = []  # the starts of the steps, modulo the shift
    for start, seconds, step in zip(starts, start_seconds, steps, strict=False):
        whole_shifts = int((seconds + tolerance) // shift_seconds)
        switches.append(_Switch(start.plus(shift, -whole_shifts), step))
    distinct, coincidences = [switches[0]], {}
    for switch in sorted(switches[1:], key=lambda switch: switch.time.value(nominal)):
        gap = switch.time.plus(distinct[-1].time, -1)
        if abs(gap.value(nominal)) > tolerance:
            distinct.append(switch)
        elif gap.names:
            coincidences[f"{distinct[-1].step.name} and {switch.step.name}"] = gap

    intervals = []
    for begin, end in pairwise([*(switch.time for switch in distinct), shift]):
        midpoint = (begin.value(nominal) + end.value(nominal)) / 2
        numbers = np.searchsorted(start_seconds, midpoint + shift_seconds * np.arange(beds)) - 1
        intervals.append(Interval(end.plus(begin, -1), tuple(numbers.tolist())))
    schedule = Schedule(steps, intervals, coincidences)
    _check_connections(schedule, start_seconds, shift_seconds)
    _check_levels(schedule)
    return schedule


def _check_connections(schedule: Schedule, starts: np.ndarray, shift: float) -> None:
    """Throughout a step, exactly one bed must be in its partner, and some bed in its donor."""

    def span(k: int) -> str:
        return f"{schedule.steps[k].name} runs from {starts[k]:g} to {starts[k + 1]:g} s"

    for number, step in enumerate(schedule.steps):
        if is_self_equalization(step) and schedule.beds > 1:
            raise rc.ModelError(
                f"Step {step.name} needs a pressure. To equalize two beds, give them a partner= "
                "each."
            )
        for flow in open_ends(step).values():
            other = flow.partner or (flow.fed_by if schedule.beds > 1 else None)
            if other is None:
                continue
            if schedule.beds == 1:
                raise rc.ModelError(
                    f"Step {step.name} has a partner, so the plant needs beds=2 or more."
                )
            counts = {len(schedule.beds_in(k, other)) for k, _ in schedule.slots(number)}
            if 0 in counts or (flow.partner and counts != {1}):
                needed = "exactly one bed" if flow.partner else "a bed"
                raise rc.ModelError(
                    f"The steps {step.name} and {other} do not line up: {step.name} needs {needed} "
                    f"in {other} throughout. With {schedule.beds} beds one starts every {shift:g} "
                    f"s, but {span(number)} of the cycle, and {span(schedule.step_number(other))}."
                )


def _check_levels(schedule: Schedule) -> None:
    """All beds wait for a level, so the duration that it decides must time one interval alone."""
    if schedule.beds == 1:
        return
    for number, interval in enumerate(schedule.intervals):
        for _, step in schedule.steps_ending_on_a_level(number):
            other_times = [other.duration for other in schedule.intervals if other is not interval]
            other_times += schedule.coincidences.values()
            used_elsewhere = {name for time in other_times for name in time.names}
            names = interval.duration.names
            is_one_name = names and list(interval.duration.coefficients.values()) == [1]
            if not is_one_name or names[0] in used_elsewhere:
                raise rc.ModelError(
                    f"Step {step.name} ends on a level, so all beds must switch with it. Give the "
                    "last part of its duration a name, and use that for the steps that run beside "
                    "it."
                )
