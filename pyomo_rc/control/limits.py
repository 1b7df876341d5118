"""Soft limits on outputs, as rows of the QP."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.qp import SoftRows
from pyomo_rc.control.tuning import LimitTuning
from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.modeling.layout import Layout, Values, named, numbers

_DEVIATION_PER_MISS = 1.25
"""For normal noise, the standard deviation over the mean absolute value."""


@dataclass(frozen=True, kw_only=True)
class Limit:
    """A soft limit on an output, in its units. A pair (lower, upper) stands for a plain one.

    A plain one also serves as a range in `setpoints`.

    Args:
        lower, upper: None leaves a side open.
        window: Limit the mean over this many cycles, past ones included.
        backoff: Stay inside by this many standard deviations of the output's recent scatter about
            its prediction. A plant without noise is held at the limit itself.
    """

    lower: float | None = None
    upper: float | None = None
    window: int = 1
    backoff: float = 0.0

    def __post_init__(self) -> None:
        whole_number(self.window, "window", most=100_000)
        sides = [side for side in (self.lower, self.upper) if side is not None]
        if (
            not sides
            or not np.isfinite(numbers(sides, "A Limit's end")).all()
            or sides != sorted(sides)
        ):
            raise ModelError("A Limit needs a finite lower or upper value, the lower one smaller.")
        if not 0 <= self.backoff < np.inf:
            raise ModelError(f"backoff must be finite and not negative, not {self.backoff!r}.")


@dataclass(frozen=True)
class FurtherLimits:
    """by_outputs @ outputs + by_moves[k] @ moves <= room in cycle k; the last `by_moves` lasts."""

    by_outputs: np.ndarray
    by_moves: np.ndarray
    room: np.ndarray

    def at(self, cycles: np.ndarray) -> np.ndarray:
        return self.by_moves[np.minimum(cycles, len(self.by_moves) - 1)]


@dataclass(frozen=True)
class Side:
    """sign * output[entry] <= sign * value"""

    entry: int
    sign: float
    value: float
    limit: Limit


@dataclass
class LimitHistory:
    """
    Attributes:
        recent: (cycles, sides). The limited outputs, as far back as the longest window.
        scatter: (sides,). Their standard deviation about their predictions.
        deviations: (cycles ahead, outputs). The standard deviation of each prediction, by the
            estimate's covariance. The last row lasts.
    """

    recent: np.ndarray
    scatter: np.ndarray
    deviations: np.ndarray


def _sides(layout: Layout, limits: Values) -> list[Side]:
    sides = []
    for name, given in named(limits, "limits"):
        if isinstance(given, tuple | list) and len(given) == 2:
            given = Limit(lower=given[0], upper=given[1])
        if not isinstance(given, Limit):
            raise ModelError(f"The limit of {name} must be a Limit or (lower, upper).")
        for entry in layout.where(name):
            for sign, value in ((-1.0, given.lower), (1.0, given.upper)):
                if value is not None:
                    sides.append(Side(entry, sign, value, given))
    return sides


class OutputLimits:
    """`further` counts the sides of `FurtherLimits`. Every side backs off by so many `deviations`
    of the output's prediction."""

    def __init__(
        self,
        layout: Layout,
        limits: Values,
        horizon: int,
        further: int,
        deviations: float,
        tuning: LimitTuning,
    ) -> None:
        self._outputs, self._deviations, self._tuning = len(layout), deviations, tuning
        self._layout, self.sides = layout, _sides(layout, limits)
        self.as_built = self.by_label()
        self.entries = np.array([side.entry for side in self.sides], int)
        self.cycles, self.count = np.arange(horizon), len(self.sides) + further

    def by_label(self) -> dict[str, Limit]:
        return {self._layout.labels[side.entry]: side.limit for side in self.sides}

    def change(self, limits: Values) -> None:
        """Other values for sides that exist. A pair keeps the limit's window and back-off."""
        present, new = self.by_label(), dict[tuple[int, float], Side]()
        for name, given in named(limits, "limits"):
            for side in _sides(self._layout, {name: given}):
                old = present.get(self._layout.labels[side.entry], side.limit)
                moved = replace(old, lower=side.limit.lower, upper=side.limit.upper)
                limit = side.limit if isinstance(given, Limit) else moved
                new[side.entry, side.sign] = replace(side, limit=limit)
        entries = {entry for entry, _ in new}
        for entry, _ in new.keys() ^ {(s.entry, s.sign) for s in self.sides if s.entry in entries}:
            raise ModelError(
                f"A limit of {self._layout.labels[entry]} can move, but not be added or dropped. "
                "Give it the sides that it needs when you build the controller."
            )
        self.sides = [new.get((side.entry, side.sign), side) for side in self.sides]

    def no_history(self) -> LimitHistory:
        count = len(self.sides)
        return LimitHistory(np.empty((0, count)), np.zeros(count), np.zeros((1, self._outputs)))

    def record(self, history: LimitHistory, outputs: np.ndarray, expected: np.ndarray) -> None:
        """Note a finished cycle."""
        longest = max((side.limit.window for side in self.sides), default=1)
        history.recent = np.vstack([history.recent, outputs[self.entries]])[-longest:]
        seen = _DEVIATION_PER_MISS * np.abs(outputs - expected)[self.entries]
        history.scatter = history.scatter + (seen - history.scatter) / self._tuning.scatter_memory

    def broken(self, history: LimitHistory, margins: np.ndarray) -> list[int]:
        """The outputs that are now beyond a limit by more than their margin."""
        return [
            side.entry
            for past, side in zip(history.recent.T, self.sides, strict=True)
            if len(past)
            if side.sign * (past[-side.limit.window :].mean() - side.value) > margins[side.entry]
        ]

    def allow(self, outputs: np.ndarray, noise: np.ndarray) -> bool:
        """Whether the plant may stay at these outputs."""
        return all(s.sign * (outputs[s.entry] - s.value) < noise[s.entry] for s in self.sides)

    def back_offs(self, history: LimitHistory) -> np.ndarray:
        """(cycles, sides). A mean over several cycles scatters less."""
        factors = np.array([side.limit.backoff for side in self.sides])
        windows = np.array([side.limit.window for side in self.sides])
        predicted = history.deviations[np.minimum(self.cycles, len(history.deviations) - 1)]
        spread = np.hypot(predicted[:, self.entries], history.scatter / np.sqrt(windows))
        return factors * history.scatter + self._deviations * spread


class SoftConstraints:
    """The limits of one step's plan. Their rows are in units of the outputs' `reach`."""

    def __init__(
        self,
        limits: OutputLimits,
        history: LimitHistory,
        reach: np.ndarray,
        further: FurtherLimits | None = None,
    ) -> None:
        self._sides, self._cycles, self._recent = limits.sides, limits.cycles, history.recent
        self._scales, self._further = reach[limits.entries], further
        self._back_offs = limits.back_offs(history)

    def _means(self, k: int, past: np.ndarray, coming: np.ndarray) -> np.ndarray:
        """Side k's moving average in each cycle, from its past and coming values (cycles, ...)."""
        if (window := self._sides[k].limit.window) == 1:
            return coming
        sums = np.cumsum(np.concatenate([0 * coming[:1], past, coming]), axis=0)
        ends = len(past) + 1 + self._cycles
        starts = np.maximum(ends - window, 0)
        return ((sums[ends] - sums[starts]).T / (ends - starts)).T

    def _inside(self, outputs: np.ndarray) -> np.ndarray:
        """(cycles, sides): how far predicted outputs are inside the limits themselves."""
        inside = np.empty_like(self._back_offs)
        for k, side in enumerate(self._sides):
            means = self._means(k, self._recent[:, k], outputs[:, side.entry])
            inside[:, k] = side.sign * (side.value - means)
        return inside

    def relax(self, courses: list[np.ndarray], decay: float) -> None:
        """Let a back-off that is lost on all `courses` of the outputs be won back gradually.

        A slow plant would need violent moves to win it back at once. What is waived shrinks by
        `decay` in each cycle, and the limits themselves are never relaxed.
        """
        full = self._back_offs
        lost = np.min([np.clip(full - self._inside(y), 0.0, full) for y in courses], axis=0)
        self._back_offs = full - lost * decay ** (1.0 + self._cycles[:, None])

    def slack(self, outputs: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """(constraints, cycles): how far predicted outputs are inside the back-off."""
        slack = ((self._inside(outputs) - self._back_offs) / self._scales).T
        if further := self._further:
            used = outputs @ further.by_outputs.T + further.at(self._cycles) @ moves
            slack = np.vstack([slack, (further.room - used).T])
        return slack

    def tolerances(self, noise: np.ndarray) -> np.ndarray:
        """(constraints,): the outputs' noise, in the units of the slack."""
        own = noise[[side.entry for side in self._sides]] / self._scales
        return np.append(own, np.abs(self._further.by_outputs) @ noise) if self._further else own

    def rows(self, prediction: Prediction, prices: np.ndarray) -> SoftRows:
        response, count = prediction.response, prediction.response.shape[2]
        matrix, unmoved = [], np.zeros((len(self._recent), count))
        for k, (side, scale) in enumerate(zip(self._sides, self._scales, strict=True)):
            matrix.append(side.sign * self._means(k, unmoved, response[:, side.entry]) / scale)
        if further := self._further:
            slopes = further.by_outputs @ response + further.at(self._cycles)
            matrix += list(slopes.swapaxes(0, 1))
        return SoftRows(
            np.reshape(matrix, (len(matrix), len(response), count)),
            self.slack(prediction.free, np.zeros(count)),
            np.tile(prices, (len(matrix), 1)),
        )
