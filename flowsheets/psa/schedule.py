"""The timetable of several equal beds that run through the same steps, one after the other.

Bed k is k shifts ahead of bed 0, and a shift is the cycle over the number of beds. After one shift
each bed does what the next did, so that is the map whose steady state is solved. It is cut into
intervals wherever any bed changes its step. Times are sums of named durations, so that they follow
the inputs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

import pyomo_rc as rc
from flowsheets.psa.steps import Step
from flowsheets.psa.values import Settings

MOST_BEDS = 32
_SAME = 1e-9
"""Two times are one within this share of the cycle."""


@dataclass(frozen=True)
class Time:
    """A sum of named durations, each with its factor. The name None stands for 1 s."""

    factors: Mapping[str | None, Fraction]

    @classmethod
    def of(cls, step: Step) -> "Time":
        total = cls({})
        for own in step.duration if isinstance(step.duration, list | tuple) else [step.duration]:
            if isinstance(own, str):
                total = total.plus(cls({own: Fraction(1)}))
            elif isinstance(own, int | float | np.number) and 0 < own < np.inf:
                total = total.plus(cls({None: Fraction(float(own)).limit_denominator(10**9)}))
            else:
                raise rc.ModelError(
                    f"The duration of step {step.name} must be a number above 0, a name, or a list "
                    "of those."
                )
        return total

    def plus(self, other: "Time", factor: Fraction | int = 1) -> "Time":
        names = dict.fromkeys([*self.factors, *other.factors])
        sums = {k: self.factors.get(k, 0) + factor * other.factors.get(k, 0) for k in names}
        return Time({name: Fraction(own) for name, own in sums.items() if own})

    @property
    def names(self) -> list[str]:
        return [name for name in self.factors if name is not None]

    def value(self, named: Settings | Mapping[str, Any]) -> Any:
        """A single name gives that very setting."""
        terms = [
            float(factor)
            if name is None
            else named[name]
            if factor == 1
            else float(factor) * named[name]
            for name, factor in self.factors.items()
        ]
        return terms[0] if len(terms) == 1 else sum(terms)


@dataclass(frozen=True)
class Interval:
    """`steps` has the number of each bed's step."""

    duration: Time
    steps: tuple[int, ...]


@dataclass(frozen=True)
class Schedule:
    """
    Attributes:
        intervals: Of one shift.
        ties: Times that are 0 for the nominal durations and must stay so, by the steps that they
            keep in line.
    """

    steps: Sequence[Step]
    intervals: Sequence[Interval]
    ties: Mapping[str, Time]

    @property
    def beds(self) -> int:
        return len(self.intervals[0].steps)

    def after(self, interval: int, bed: int) -> tuple[int, int]:
        """The interval and the bed that carry on from this one."""
        if interval + 1 < len(self.intervals):
            return interval + 1, bed
        return 0, (bed + 1) % self.beds

    def places(self, step: int) -> list[tuple[int, int]]:
        """The intervals and beds that run this step, in the order in which one bed passes them."""
        numbered = list(enumerate(self.intervals))
        return [
            (k, bed) for bed in range(self.beds) for k, own in numbered if own.steps[bed] == step
        ]

    def number(self, name: str) -> int:
        names = [step.name for step in self.steps]
        if name not in names:
            raise rc.ModelError(f"Unknown step {name!r}. Choose from: {', '.join(names)}.")
        return names.index(name)

    def beds_in(self, interval: int, name: str) -> list[int]:
        return [bed for k, bed in self.places(self.number(name)) if k == interval]

    def name(self, interval: int) -> str:
        return "+".join(self.steps[k].name for k in self.intervals[interval].steps)

    def ending(self, interval: int) -> list[tuple[int, Step]]:
        """The beds whose step ends on a level with this interval, and those steps."""
        own = enumerate(self.intervals[interval].steps)
        last = [(bed, self.steps[k]) for bed, k in own if self.places(k)[-1] == (interval, bed)]
        return [(bed, step) for bed, step in last if step.until is not None]


def make_schedule(steps: Sequence[Step], beds: int, nominal: Mapping[str, float]) -> Schedule:
    """`nominal` has the value of each named duration, which decide the order of the switches."""
    if (
        isinstance(beds, bool)
        or not isinstance(beds, int | np.integer)
        or not 1 <= beds <= MOST_BEDS
    ):
        raise rc.ModelError(f"beds must be a whole number from 1 to {MOST_BEDS}, not {beds!r}.")
    starts = [Time({})]
    for step in steps:
        starts.append(starts[-1].plus(Time.of(step)))
    shift = Time({}).plus(starts[-1], Fraction(1, int(beds)))
    times, length = np.array([start.value(nominal) for start in starts]), shift.value(nominal)
    near = _SAME * times[-1]
    # Each step begins at some time of the shift, in the bed that is so many shifts ahead.
    ahead = [int((time + near) // length) for time in times[:-1]]
    switches = [
        (start.plus(shift, -k), step) for start, k, step in zip(starts, ahead, steps, strict=False)
    ]
    cuts, ties = [switches[0]], {}
    for time, step in sorted(switches[1:], key=lambda own: own[0].value(nominal)):
        gap = time.plus(cuts[-1][0], -1)
        if abs(gap.value(nominal)) > near:
            cuts.append((time, step))
        elif gap.names:
            ties[f"{cuts[-1][1].name} and {step.name}"] = gap
    intervals = []
    for begin, end in pairwise([*(time for time, _ in cuts), shift]):
        middles = (begin.value(nominal) + end.value(nominal)) / 2 + length * np.arange(beds)
        numbers = np.searchsorted(times, middles) - 1
        intervals.append(Interval(end.plus(begin, -1), tuple(numbers.tolist())))
    schedule = Schedule(steps, intervals, ties)
    _check_connections(schedule, times, length)
    _check_levels(schedule)
    return schedule


def _check_connections(schedule: Schedule, times: np.ndarray, shift: float) -> None:
    def span(number: int) -> str:
        return (
            f"{schedule.steps[number].name} runs from {times[number]:g} to {times[number + 1]:g} s"
        )

    for number, step in enumerate(schedule.steps):
        if step._equalizes and schedule.beds > 1:
            raise rc.ModelError(
                f"Step {step.name} needs a pressure. To equalize two beds, give them a partner= "
                "each."
            )
        for flow in step._flows.values():
            other = flow.partner or (flow.fed_by if schedule.beds > 1 else None)
            if other is None:
                continue
            if schedule.beds == 1:
                raise rc.ModelError(
                    f"Step {step.name} has a partner, so the plant needs beds=2 or more."
                )
            counts = {len(schedule.beds_in(k, other)) for k, _ in schedule.places(number)}
            if 0 in counts or (flow.partner and counts != {1}):
                need = "exactly one bed" if flow.partner else "a bed"
                raise rc.ModelError(
                    f"The steps {step.name} and {other} do not line up: {step.name} needs {need} "
                    "in "
                    f"{other} throughout. With {schedule.beds} beds one starts every {shift:g} s, "
                    "but "
                    f"{span(number)} of the cycle, and {span(schedule.number(other))}."
                )


def _check_levels(schedule: Schedule) -> None:
    """All beds wait for a level, so the time that it decides must be that of one interval alone."""
    for k, interval in enumerate(schedule.intervals):
        for _, step in schedule.ending(k) if schedule.beds > 1 else ():
            names = interval.duration.names
            others = [own.duration for own in schedule.intervals if own is not interval]
            used = {name for time in (*others, *schedule.ties.values()) for name in time.names}
            if list(interval.duration.factors.values()) != [1] or not names or names[0] in used:
                raise rc.ModelError(
                    f"Step {step.name} ends on a level, so all beds must switch with it. Give the "
                    "last "
                    "part of its duration a name, and use that for the steps that run beside it."
                )
