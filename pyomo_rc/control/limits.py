"""Soft limits on outputs, as rows of the QP."""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.prediction import Prediction
from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.modeling.layout import Layout, Values, named

_CHECKS = 10
_MEMORY = 120


@dataclass(frozen=True, kw_only=True)
class Limit:
    """A soft limit on an output, in its units. A pair (lower, upper) stands for a plain one.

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
        if not sides or not np.isfinite(sides).all() or sides != sorted(sides):
            raise ModelError("A Limit needs a finite lower or upper value, the lower one smaller.")
        if not 0 <= self.backoff < np.inf:
            raise ModelError(f"backoff must be finite and not negative, not {self.backoff!r}.")


class SoftLimits:
    """Each side is checked at up to ten cycles of the horizon, the early ones more densely."""

    def __init__(self, layout: Layout, limits: Values, horizon: int) -> None:
        self.sides: list[tuple[int, float, float, Limit]] = []
        for name, given in named(limits, "limits"):
            if isinstance(given, tuple | list) and len(given) == 2:
                given = Limit(lower=given[0], upper=given[1])
            if not isinstance(given, Limit):
                raise ModelError(f"The limit of {name} must be a Limit or (lower, upper).")
            for entry in layout.where(name):
                for sign, value in ((-1.0, given.lower), (1.0, given.upper)):
                    if value is not None:
                        self.sides.append((entry, sign, value, given))
        self.entries = np.array([entry for entry, *_ in self.sides], int)
        spread = np.linspace(1, horizon**0.5, _CHECKS) ** 2
        self._cycles = np.unique(np.round(spread).astype(int)) - 1
        self.count = len(self.sides) * len(self._cycles)
        self._longest = max((limit.window for *_, limit in self.sides), default=1)
        self.history = np.empty((0, len(self.sides)))
        self.scatter = np.zeros(len(self.sides))

    def record(self, outputs: np.ndarray, expected: np.ndarray) -> None:
        self.history = np.vstack([self.history, outputs[self.entries]])[-self._longest :]
        miss = np.abs(outputs - expected)[self.entries]
        # For normal noise, 1.25 times the mean miss is its standard deviation.
        self.scatter = self.scatter + (1.25 * miss - self.scatter) / _MEMORY

    def rows(
        self, prediction: Prediction, moves: int, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the bound of `matrix @ moves <= bound`, in units of `scales`."""
        response = prediction.response(self.entries, moves)
        matrix, bound = [np.empty((0, response.shape[2]))], [np.empty(0)]
        past = len(self.history)
        for k, (entry, sign, value, limit) in enumerate(self.sides):
            age = self._cycles[:, None] - np.arange(-past, len(response))
            inside = (age >= 0) & (age < limit.window)
            mean = inside / inside.sum(axis=1, keepdims=True)
            free = mean @ np.append(self.history[:, k], prediction.free[:, entry])
            matrix.append(sign * mean[:, past:] @ response[:, k] / scales[entry])
            bound.append((sign * (value - free) - limit.backoff * self.scatter[k]) / scales[entry])
        return np.vstack(matrix), np.concatenate(bound)
