"""What the estimator assumes about measurements, disturbances and parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.estimation.constants import EstimatorTuning
from pyomo_rc.modeling.declarations import Bounds
from pyomo_rc.modeling.layout import Layout, Values, named, numbers
from pyomo_rc.modeling.names import families, select_states
from pyomo_rc.modeling.system import System

_WAVES = 4
"""Cosine waves in the upset of a profile: enough for a shift, a tilt and a hump."""
_KNOTS = 7
"""Knots of the bias along a long series. More would let it absorb what parameters should."""
_DEFAULT_RANGE = 10.0
"""Without bounds, a positive parameter stays within this factor of its start."""
_LONGEST_DELAY = 100


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """How the estimator tracks one parameter.

    Args:
        bounds: The estimate stays within these and the parameter's domain. By default a positive
            parameter stays within a factor of 10 of its start.
        spread: Standard deviation of the starting value.
        drift: Standard deviation of its change per cycle.

    With a positive lower bound the logarithm is tracked, and `spread` and `drift` are fractions of
    the value. Otherwise they are fractions of the range, or of the starting value if that is open.
    """

    bounds: Bounds | None = None
    spread: float = 0.3
    drift: float = 0.03

    def __post_init__(self) -> None:
        if not (0 <= self.spread < np.inf and 0 <= self.drift < np.inf):
            raise ModelError("The spread and drift of an Estimate must be finite and not negative.")


class EstimatedParameters:
    """The estimated parameters, in the coordinates that they are fitted in."""

    def __init__(self, system: System, vector: np.ndarray, estimate: Any) -> None:
        settings, layout = system.settings, system.settings.layout
        if not isinstance(estimate, Mapping):
            estimate = dict.fromkeys([estimate] if isinstance(estimate, str) else estimate)
        self.entries = layout.select(estimate)
        lower, upper = settings.lower, settings.upper
        spread, drift, stated = np.zeros((3, len(vector)))
        for name, given in estimate.items():
            own = given if isinstance(given, Estimate) else Estimate(bounds=given)
            places, bounds = layout.where(name), own.bounds
            if bounds is None:
                value = vector[places]
                bounds = (value / _DEFAULT_RANGE, value * _DEFAULT_RANGE)
                bounds = bounds if np.all(value > 0) else (None, None)
            lower, upper = layout.narrow(lower, upper, {name: bounds})
            if np.any(vector[places] < lower[places]) or np.any(vector[places] > upper[places]):
                raise ModelError(f"{name} starts outside the bounds of its estimate.")
            spread[places], drift[places] = own.spread, own.drift
            stated[places] = isinstance(given, Estimate)
        lower, upper, start = lower[self.entries], upper[self.entries], vector[self.entries]
        self.logarithmic = lower > 0
        size = np.where(np.isfinite(upper - lower), upper - lower, np.abs(start) + (start == 0))
        self.unit = np.where(self.logarithmic, 1.0, size)
        self.lower, self.upper = self.encode(lower), self.encode(upper)
        self.spread, self.drift = spread[self.entries], drift[self.entries]
        self._stated = stated[self.entries] > 0
        self.effects: np.ndarray | None = None
        """How far a unit of each moves the plant, if that has been measured."""

    def scale_priors(self, effects: np.ndarray, spread: float, drift: float) -> None:
        """Give each parameter that has no `Estimate` the prior that moves the plant by so much.

        With equal priors, a real change of a weak parameter is blamed on a strong one, and a wrong
        fit can explain the harm of its own moves by a drift. No prior becomes wider than it was.
        """
        self.spread = np.where(self._stated, self.spread, np.minimum(self.spread, spread / effects))
        self.drift = np.where(self._stated, self.drift, np.minimum(self.drift, drift / effects))

    def encode(self, values: np.ndarray) -> np.ndarray:
        logarithms = np.log(np.where(self.logarithmic, np.maximum(values, 1e-300), 1.0))
        return np.where(self.logarithmic, logarithms, values / self.unit)

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        exponentials = np.exp(np.where(self.logarithmic, coordinates, 0.0))
        return np.where(self.logarithmic, exponentials, coordinates * self.unit)

    def decode_within_bounds(self, coordinates: np.ndarray) -> np.ndarray:
        return self.decode(np.clip(coordinates, self.lower, self.upper))

    def slope(self, coordinates: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, self.decode(coordinates), self.unit)


def random_upsets(system: System, process_noise: Values) -> tuple[np.ndarray, np.ndarray]:
    """Per cycle: a column for each independent upset of the states, and the settings' deviations.

    A profile is upset in smooth waves, so that the effect does not depend on its grid.
    """
    names, settings = system.state_names, np.zeros(len(system.settings.layout))
    columns = [np.empty((len(names), 0))]
    for name, value in named(process_noise, "process_noise"):
        size = numbers(value, f"process_noise[{name!r}]")
        if not (np.isfinite(size).all() and np.all(size >= 0)):
            raise ModelError(f"process_noise[{name!r}] must be finite and not negative.")
        if name in system.settings.layout:
            settings = system.settings.layout.fill(settings, {name: value}, "process_noise")
            continue
        chosen = np.array(select_states(names, name))
        if len(size) > 1:
            raise ModelError(f"process_noise[{name!r}] takes one number for a state.")
        for entries, positions in families([names[k] for k in chosen]).values():
            span = np.subtract(positions or [0.0], min(positions, default=0.0))
            waves = np.cos(
                np.pi * np.outer(span / (span.max() or 1.0), range(min(len(span), _WAVES)))
            )
            columns.append(np.zeros((len(names), waves.shape[1])))
            columns[-1][chosen[entries]] = (
                size * waves / np.linalg.norm(waves, axis=1, keepdims=True)
            )
    return np.hstack(columns), settings


def output_delays(system: System, delays: Values) -> np.ndarray:
    layout = system.readout.layout
    late = np.zeros(len(layout), int)
    for name, cycles in named(delays, "delays"):
        late[layout.where(name)] = whole_number(
            cycles, f"The delay of {name}", least=0, most=_LONGEST_DELAY
        )
    return late


@dataclass(frozen=True)
class Uncertainty:
    """`noise`, `drift` and `delays` have a value for every entry of the outputs.

    `setting_noise` and `load_drift` run over the settings. A load is a lasting offset of an input.
    """

    measured: np.ndarray
    controlled: np.ndarray
    noise: np.ndarray
    drift: np.ndarray
    delays: np.ndarray
    state_noise: np.ndarray
    setting_noise: np.ndarray
    load_drift: np.ndarray
    estimated: EstimatedParameters
    gate: float
    tuning: EstimatorTuning

    @property
    def essential(self) -> np.ndarray:
        """The outputs that are both controlled and measured; if none is, all measured ones."""
        both = np.intersect1d(self.measured, self.controlled)
        return both if len(both) else self.measured

    def bias_parts(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """A column for each independent part of the repeating error, and each part's drift.

        Every measurement needs one, or a wrong model leaves an offset. Along a long series that
        is not itself controlled, the error is taken as piecewise linear between a few knots.
        """
        columns = [np.empty((len(layout), 0))]
        for name in layout.sizes:
            rows = np.intersect1d(layout.where(name), self.measured)
            rows = rows[self.drift[rows] > 0]
            count = len(rows) if np.isin(rows, self.controlled).any() else min(len(rows), _KNOTS)
            places = np.linspace(0, count - 1, len(rows))
            hats = np.maximum(1 - np.abs(places[:, None] - np.arange(count)), 0)
            columns.append(np.zeros((len(layout), count)))
            columns[-1][rows] = hats * self.drift[rows, None]
        shapes = np.hstack(columns)
        drifts = shapes.max(axis=0, initial=0.0)
        return shapes / drifts, drifts
