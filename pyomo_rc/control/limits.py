"""Soft limits on outputs: as users give them, with their back-offs, and as rows of the QP.

A limit's *back-off* is the distance that a plan keeps inside it, to allow for noise and for the
uncertainty of the estimate. The *slack* is how far an output is inside the limit less its
back-off; a negative slack is a violation.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_rc.control.prediction import Prediction
from pyomo_rc.control.qp import SoftRows
from pyomo_rc.control.tuning import LimitTuning
from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.modeling.layout import Layout, Values, named, numbers

_STD_PER_MEAN_ABSOLUTE = 1.25
"""For normal noise, the standard deviation divided by the mean absolute value: sqrt(pi / 2)."""
_MAX_WINDOW = 100_000
"""In cycles. The controller keeps that many past values of the output."""


@dataclass(frozen=True, kw_only=True)
class Limit:
    """A soft limit on an output, in its units.

    A pair (lower, upper) stands for a limit without a window or a back-off. Such a limit also
    serves as a range in `setpoints`.

    Args:
        lower: The lowest value. None leaves this side open.
        upper: The highest value. None leaves this side open.
        window: Limit the mean over this many cycles, past ones included. 1 limits every cycle.
        backoff: Stay inside by this many standard deviations of the output's recent scatter about
            its prediction. A plant without noise is held at the limit itself.

    Raises:
        ModelError: If both sides are open, a side is not finite, `lower` is above `upper`,
            `window` is not a positive whole number, or `backoff` is negative.

    Examples:
        A purity of at least 0.97 on average over 8 cycles, to be passed in `limits=`:

        >>> import pyomo_rc as rc
        >>> rc.Limit(lower=0.97, window=8)
        Limit(lower=0.97, upper=None, window=8, backoff=0.0)
    """

    lower: float | None = None
    upper: float | None = None
    window: int = 1
    backoff: float = 0.0

    def __post_init__(self) -> None:
        whole_number(self.window, "window", most=_MAX_WINDOW)
        ends = [end for end in (self.lower, self.upper) if end is not None]
        if (
            not ends
            or not np.isfinite(numbers(ends, "A Limit's end")).all()
            or ends != sorted(ends)
        ):
            raise ModelError("A Limit needs a finite lower or upper value, the lower one smaller.")
        if not 0 <= self.backoff < np.inf:
            raise ModelError(f"backoff must be finite and not negative, not {self.backoff!r}.")


@dataclass(frozen=True)
class Side:
    """One side of a limit on one output entry: sign * outputs[entry] <= sign * value."""

    entry: int
    sign: float
    value: float
    limit: Limit


@dataclass(frozen=True)
class GeneralConstraints:
    """An economic controller's constraints that are not limits on one output, linearized.

    In cycle k they are: by_outputs @ y_k + by_moves[k] @ du <= bound.

    Attributes:
        by_outputs: (constraints, outputs).
        by_moves: (control horizon, constraints, len(du)). The last one holds for later cycles.
        bound: (constraints,).
    """

    by_outputs: np.ndarray
    by_moves: np.ndarray
    bound: np.ndarray

    def by_moves_in(self, cycles: np.ndarray) -> np.ndarray:
        return self.by_moves[np.minimum(cycles, len(self.by_moves) - 1)]


@dataclass
class LimitHistory:
    """What the limits' moving averages and back-offs need from earlier steps.

    Attributes:
        recent: (cycles, sides). The limited outputs, as far back as the longest window.
        scatter: (sides,). Their standard deviation about their predictions.
        prediction_std: (cycles ahead, outputs). The standard deviation of each prediction, from
            the estimate's covariance. The last row holds for later cycles.
    """

    recent: np.ndarray
    scatter: np.ndarray
    prediction_std: np.ndarray


def _read_sides(layout: Layout, limits: Values) -> list[Side]:
    sides = []
    for name, limit in named(limits, "limits"):
        if isinstance(limit, tuple | list) and len(limit) == 2:
            limit = Limit(lower=limit[0], upper=limit[1])
        if not isinstance(limit, Limit):
            raise ModelError(f"The limit of {name} must be a Limit or (lower, upper).")
        for entry in layout.where(name):
            for sign, value in ((-1.0, limit.lower), (1.0, limit.upper)):
                if value is not None:
                    sides.append(Side(entry, sign, value, limit))
    return sides


class OutputLimits:
    """All of a controller's limits on outputs.

    Args:
        limits: The user's option.
        general_count: The number of `GeneralConstraints`.
        back_off_sigmas: Every side backs off by this many standard deviations of its output's
            prediction, on top of its own `Limit.backoff`.

    Attributes:
        sides: One for each finite side of each limited entry.
        entries: (sides,). The index of each side's output.
        count: The number of soft constraints: the sides, and then the general constraints.
        cycles: The numbers of the horizon's cycles, from 0.
        as_built: The result of `by_label` before any change.
    """

    def __init__(
        self,
        layout: Layout,
        limits: Values,
        horizon: int,
        *,
        general_count: int,
        back_off_sigmas: float,
        tuning: LimitTuning,
    ) -> None:
        self._layout = layout
        self._back_off_sigmas = back_off_sigmas
        self._tuning = tuning
        self.sides = _read_sides(layout, limits)
        self.entries = np.array([side.entry for side in self.sides], int)
        self.count = len(self.sides) + general_count
        self.cycles = np.arange(horizon)
        self.as_built = self.by_label()

    def by_label(self) -> dict[str, Limit]:
        """Return the present limits, by the labels of the output entries."""
        return {self._layout.labels[side.entry]: side.limit for side in self.sides}

    def change(self, limits: Values) -> None:
        """Give existing sides new values. A pair keeps the limit's window and back-off."""
        labels, present = self._layout.labels, self.by_label()
        new_sides: dict[tuple[int, float], Side] = {}
        for name, given in named(limits, "limits"):
            for side in _read_sides(self._layout, {name: given}):
                limit = side.limit
                if not isinstance(given, Limit):
                    old = present.get(labels[side.entry], limit)
                    limit = replace(old, lower=limit.lower, upper=limit.upper)
                new_sides[side.entry, side.sign] = replace(side, limit=limit)
        entries = {entry for entry, _ in new_sides}
        old_keys = {(side.entry, side.sign) for side in self.sides if side.entry in entries}
        for entry, _ in new_sides.keys() ^ old_keys:
            raise ModelError(
                f"A limit of {labels[entry]} can move, but not be added or dropped. "
                "Give it the sides that it needs when you build the controller."
            )
        self.sides = [new_sides.get((side.entry, side.sign), side) for side in self.sides]

    def empty_history(self) -> LimitHistory:
        count = len(self.sides)
        return LimitHistory(np.empty((0, count)), np.zeros(count), np.zeros((1, len(self._layout))))

    def record(self, history: LimitHistory, outputs: np.ndarray, predicted: np.ndarray) -> None:
        """Add a finished cycle's filtered outputs to the history, and update their scatter."""
        longest = max((side.limit.window for side in self.sides), default=1)
        history.recent = np.vstack([history.recent, outputs[self.entries]])[-longest:]
        sample = _STD_PER_MEAN_ABSOLUTE * np.abs(outputs - predicted)[self.entries]
        history.scatter = history.scatter + (sample - history.scatter) / self._tuning.scatter_memory

    def violated(self, history: LimitHistory, tolerances: np.ndarray) -> list[int]:
        """Return the outputs that are beyond a limit by more than `tolerances` (outputs,)."""
        if not len(history.recent):
            return []
        return [
            side.entry
            for past, side in zip(history.recent.T, self.sides, strict=True)
            if side.sign * (past[-side.limit.window :].mean() - side.value) > tolerances[side.entry]
        ]

    def are_met(self, outputs: np.ndarray, tolerances: np.ndarray) -> bool:
        """Tell whether these steady outputs are within the limits, up to `tolerances`."""
        return all(
            side.sign * (outputs[side.entry] - side.value) < tolerances[side.entry]
            for side in self.sides
        )

    def back_offs(self, history: LimitHistory) -> np.ndarray:
        """Return the back-offs (horizon, sides), in the outputs' units.

        Each is backoff * scatter + back_off_sigmas * sqrt(prediction_std² + scatter² / window).
        """
        factors = np.array([side.limit.backoff for side in self.sides])
        windows = np.array([side.limit.window for side in self.sides])
        rows = np.minimum(self.cycles, len(history.prediction_std) - 1)
        prediction_std = history.prediction_std[rows][:, self.entries]
        total_std = np.hypot(prediction_std, history.scatter / np.sqrt(windows))
        return factors * history.scatter + self._back_off_sigmas * total_std


class SoftConstraints:
    """The soft constraints of one step's plan: the limits' sides, then any general constraints.

    Slacks and rows of the sides are in units of the outputs' scales.
    """

    def __init__(
        self,
        limits: OutputLimits,
        history: LimitHistory,
        output_scales: np.ndarray,
        general: GeneralConstraints | None = None,
    ) -> None:
        self._sides = limits.sides
        self._cycles = limits.cycles
        self._recent = history.recent
        self._scales = output_scales[limits.entries]
        self._general = general
        self._back_offs = limits.back_offs(history)

    def _moving_average(self, side: Side, past: np.ndarray, future: np.ndarray) -> np.ndarray:
        """Average over the side's window in each cycle. Both arrays are (cycles, ...)."""
        if (window := side.limit.window) == 1:
            return future
        sums = np.cumsum(np.concatenate([0 * future[:1], past, future]), axis=0)
        ends = len(past) + 1 + self._cycles
        starts = np.maximum(ends - window, 0)
        return ((sums[ends] - sums[starts]).T / (ends - starts)).T

    def _distances_inside(self, outputs: np.ndarray) -> np.ndarray:
        """Return how far outputs are inside the limits without back-off, (horizon, sides)."""
        distances = np.empty_like(self._back_offs)
        for k, side in enumerate(self._sides):
            means = self._moving_average(side, self._recent[:, k], outputs[:, side.entry])
            distances[:, k] = side.sign * (side.value - means)
        return distances

    def relax_back_offs(self, trajectories: list[np.ndarray], decay: float) -> None:
        """Relax the back-offs by the violation that all `trajectories` (horizon, outputs) share.

        A slow plant would need violent moves to regain a back-off at once. The relaxation shrinks
        by the factor `decay` in each cycle. The limits themselves are never relaxed.
        """
        full = self._back_offs
        violations = [np.clip(full - self._distances_inside(y), 0.0, full) for y in trajectories]
        self._back_offs = full - np.min(violations, axis=0) * decay ** (1.0 + self._cycles[:, None])

    def slack(self, outputs: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the slacks (constraints, horizon) of a plan with these outputs and moves."""
        slack = ((self._distances_inside(outputs) - self._back_offs) / self._scales).T
        if general := self._general:
            values = outputs @ general.by_outputs.T + general.by_moves_in(self._cycles) @ moves
            slack = np.vstack([slack, (general.bound - values).T])
        return slack

    def slack_noise(self, noise: np.ndarray) -> np.ndarray:
        """Convert the noise (outputs,) to the units of the slacks, (constraints,)."""
        of_sides = noise[[side.entry for side in self._sides]] / self._scales
        if self._general is None:
            return of_sides
        return np.append(of_sides, np.abs(self._general.by_outputs) @ noise)

    def rows(self, prediction: Prediction, penalties: np.ndarray) -> SoftRows:
        """Return the constraints as rows of the QP, all with the same two `penalties`."""
        response = prediction.response
        horizon, _, size = response.shape
        past_response = np.zeros((len(self._recent), size))
        matrices = [
            side.sign * self._moving_average(side, past_response, response[:, side.entry]) / scale
            for side, scale in zip(self._sides, self._scales, strict=True)
        ]
        if general := self._general:
            by_cycle = general.by_outputs @ response + general.by_moves_in(self._cycles)
            matrices += list(by_cycle.swapaxes(0, 1))
        return SoftRows(
            matrix=np.reshape(matrices, (len(matrices), horizon, size)),
            bound=self.slack(prediction.free, np.zeros(size)),
            penalties=np.tile(penalties, (len(matrices), 1)),
        )
