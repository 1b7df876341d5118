"""The noise model: what the estimator assumes about measurements, disturbances and parameters.

`control/assembly.py` builds a `NoiseModel` from a controller's options. Fitting to recorded data
shares `EstimatedParameters`, and simulated plants share `random_upsets`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.estimation.constants import EstimatorTuning
from pyomo_rc.modeling.declarations import Bounds
from pyomo_rc.modeling.layout import Layout, Values, named, numbers
from pyomo_rc.modeling.names import families, select_states
from pyomo_rc.modeling.system import System

_UPSET_MODES = 4
"""Cosine modes in the upset of a profile: enough for a shift, a tilt and a hump."""
_BIAS_KNOTS = 7
"""Knots of the bias along a long series. More would let it absorb what parameters should."""
_DEFAULT_RANGE = 10.0
"""Without bounds, a positive parameter stays within this factor of its start."""
_MAX_DELAY = 100
"""In cycles. Each cycle of delay adds an entry to the augmented state."""
TINY = 1e-300
"""Stands in for 0 in a logarithm or a denominator."""


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The prior and the random walk with which a controller tracks one parameter.

    With a positive lower bound the parameter's logarithm is tracked, and `spread` and `drift` are
    fractions of its value. Otherwise they are fractions of its range, or of its starting value if
    the range is open.

    Args:
        bounds: The estimate stays within (lower, upper) and within the parameter's domain. By
            default a positive parameter stays within a factor of 10 of its start.
        spread: The standard deviation of the starting value.
        drift: The standard deviation of its change per cycle. 0 declares a constant.

    Raises:
        ModelError: If `spread` or `drift` is negative or not finite.

    Examples:
        The plant's Henry constants are 10 % above the model's, and the controller finds that out.

        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> model = smb.build()
        >>> controller = rc.RepetitiveController(
        ...     model,
        ...     setpoints={"extract_purity": 0.96, "raffinate_purity": 0.93},
        ...     manipulate=["Q_I", "Q_II"],
        ...     estimate={"henry": rc.Estimate(spread=0.1, drift=0.001)},
        ... )
        >>> henry = 1.1 * controller.parameters["henry"]
        >>> css = rc.solve_css(model, parameters={"henry": henry})
        >>> plant = rc.SimulatedPlant(model, parameters={"henry": henry}, start=css)
        >>> run = rc.run_closed_loop(plant, controller, cycles=4)
        >>> (controller.parameters["henry"] / henry).round(2).tolist()
        [1.0, 1.0]
    """

    bounds: Bounds | None = None
    spread: float = 0.3
    drift: float = 0.03

    def __post_init__(self) -> None:
        if not (0 <= self.spread < np.inf and 0 <= self.drift < np.inf):
            raise ModelError("The spread and drift of an Estimate must be finite and not negative.")


EstimateOption = Sequence[str] | Mapping[str, Estimate | Bounds | None]
"""The option `estimate=`: names, or a dict from names to an `Estimate` or to (lower, upper)."""


class EstimatedParameters:
    """The estimated parameters, and the dimensionless coordinates in which they are fitted.

    The coordinate of a parameter p is log(p) if its lower bound is positive, and else p / unit.
    All arrays have the shape (estimated,).

    Attributes:
        entries: Their indices in the vector of settings.
        logarithmic: Which have a logarithmic coordinate.
        unit: The divisor of each of the others.
        lower, upper: The bounds, as coordinates.
        prior_std: The standard deviation of each coordinate at the start.
        drift: The standard deviation of its change per cycle.
        sensitivities: How strongly each acts on the plant, relative to the strongest; None if
            that has not been computed.
    """

    def __init__(self, system: System, settings: np.ndarray, estimate: EstimateOption) -> None:
        layout = system.settings.layout
        if not isinstance(estimate, Mapping):
            estimate = dict.fromkeys([estimate] if isinstance(estimate, str) else estimate)
        self.entries = entries = layout.select(estimate)
        lower, upper = system.settings.lower, system.settings.upper
        prior_std, drift = np.zeros((2, len(settings)))
        has_user_prior = np.zeros(len(settings), bool)
        for name, given in estimate.items():
            prior = given if isinstance(given, Estimate) else Estimate(bounds=given)
            indices = layout.where(name)
            start = settings[indices]
            bounds = _default_bounds(start) if prior.bounds is None else prior.bounds
            lower, upper = layout.narrow(lower, upper, {name: bounds})
            if np.any(start < lower[indices]) or np.any(start > upper[indices]):
                raise ModelError(f"{name} starts outside the bounds of its estimate.")
            prior_std[indices] = prior.spread
            drift[indices] = prior.drift
            has_user_prior[indices] = isinstance(given, Estimate)
        lower, upper, start = lower[entries], upper[entries], settings[entries]
        self.logarithmic = lower > 0
        size = np.where(np.isfinite(upper - lower), upper - lower, np.abs(start) + (start == 0))
        self.unit = np.where(self.logarithmic, 1.0, size)
        self.lower, self.upper = self.encode(lower), self.encode(upper)
        self.prior_std, self.drift = prior_std[entries], drift[entries]
        self._has_user_prior = has_user_prior[entries]
        self.sensitivities: np.ndarray | None = None

    def narrow_priors(
        self, sensitivities: np.ndarray, prior_effect: float, drift_effect: float
    ) -> None:
        """Cap the priors and drifts so that they change the plant by at most the given fractions.

        With equal priors, a real change of a weak parameter is attributed to a strong one, and a
        wrong fit can explain the harm of its own moves as a drift. A parameter for which the user
        gave an `Estimate` is left alone.
        """
        prior_std = np.minimum(self.prior_std, prior_effect / sensitivities)
        drift = np.minimum(self.drift, drift_effect / sensitivities)
        self.prior_std = np.where(self._has_user_prior, self.prior_std, prior_std)
        self.drift = np.where(self._has_user_prior, self.drift, drift)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Convert values in the parameters' units to coordinates."""
        logarithms = np.log(np.where(self.logarithmic, np.maximum(values, TINY), 1.0))
        return np.where(self.logarithmic, logarithms, values / self.unit)

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        """Convert coordinates to values in the parameters' units."""
        exponentials = np.exp(np.where(self.logarithmic, coordinates, 0.0))
        return np.where(self.logarithmic, exponentials, coordinates * self.unit)

    def clip(self, coordinates: np.ndarray) -> np.ndarray:
        """Project coordinates onto their bounds."""
        return np.clip(coordinates, self.lower, self.upper)

    def decode_within_bounds(self, coordinates: np.ndarray) -> np.ndarray:
        return self.decode(self.clip(coordinates))

    def slope(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the derivative of each value by its coordinate."""
        return np.where(self.logarithmic, self.decode(coordinates), self.unit)


def _default_bounds(start: np.ndarray) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    return (start / _DEFAULT_RANGE, start * _DEFAULT_RANGE) if np.all(start > 0) else (None, None)


def random_upsets(system: System, process_noise: Values) -> tuple[np.ndarray, np.ndarray]:
    """Read the option `process_noise`.

    A profile is upset in a few smooth cosine modes, so that the effect does not depend on its grid.

    Returns:
        A square root (states, modes) of the covariance of the states' upset in one cycle, and the
        standard deviation (settings,) of each setting's upset.
    """
    state_names, layout = system.state_names, system.settings.layout
    setting_std = np.zeros(len(layout))
    blocks = [np.empty((len(state_names), 0))]
    for name, value in named(process_noise, "process_noise"):
        std = numbers(value, f"process_noise[{name!r}]")
        if not (np.isfinite(std).all() and np.all(std >= 0)):
            raise ModelError(f"process_noise[{name!r}] must be finite and not negative.")
        if name in layout:
            setting_std = layout.fill(setting_std, {name: value}, "process_noise")
            continue
        selected = np.array(select_states(state_names, name))
        if len(std) > 1:
            raise ModelError(f"process_noise[{name!r}] takes one number for a state.")
        for entries, positions in families([state_names[k] for k in selected]).values():
            distance = np.subtract(positions or [0.0], min(positions, default=0.0))
            wave_numbers = range(min(len(distance), _UPSET_MODES))
            modes = np.cos(np.pi * np.outer(distance / (distance.max() or 1.0), wave_numbers))
            block = np.zeros((len(state_names), modes.shape[1]))
            block[selected[entries]] = std * modes / np.linalg.norm(modes, axis=1, keepdims=True)
            blocks.append(block)
    return np.hstack(blocks), setting_std


def output_delays(system: System, delays: Values) -> np.ndarray:
    """Read the option `delays` into an array (outputs,) of whole cycles."""
    layout = system.readout.layout
    by_entry = np.zeros(len(layout), int)
    for name, cycles in named(delays, "delays"):
        by_entry[layout.where(name)] = whole_number(
            cycles, f"The delay of {name}", least=0, most=_MAX_DELAY
        )
    return by_entry


@dataclass(frozen=True)
class NoiseModel:
    """The stochastic part of the estimator's model. A drift is a standard deviation per cycle.

    Attributes:
        measured: The indices of the outputs that have a sensor.
        controlled: The indices of the outputs that have a set point or a limit.
        noise: (outputs,). The standard deviation of each measurement's random error.
        bias_drift: (outputs,). The drift of each output's bias.
        delays: (outputs,). The cycles by which each reading is late.
        state_noise: (states, modes). A square root of the covariance of the states' upsets.
        setting_noise: (settings,). The standard deviation of each setting's upset.
        disturbance_drift: (settings,). The drift of each input disturbance: a lasting offset
            between an input's set point and what the plant gets.
        estimated: The estimated parameters.
        gate: The innovation, in standard deviations, beyond which a reading is an outlier.
        tuning: The constants of the fit.
    """

    measured: np.ndarray
    controlled: np.ndarray
    noise: np.ndarray
    bias_drift: np.ndarray
    delays: np.ndarray
    state_noise: np.ndarray
    setting_noise: np.ndarray
    disturbance_drift: np.ndarray
    estimated: EstimatedParameters
    gate: float
    tuning: EstimatorTuning

    @property
    def is_robust(self) -> bool:
        """Whether there is a gate. Without one there are no outliers, jumps or other hypotheses."""
        return self.gate < np.inf

    @property
    def feedback_outputs(self) -> np.ndarray:
        """The outputs that are both controlled and measured; if none is, all measured ones."""
        both = np.intersect1d(self.measured, self.controlled)
        return both if len(both) else self.measured

    def bias_basis(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Return a basis (outputs, biases) of the output biases, and the drift of each column.

        Every measurement needs a bias, or a wrong model leaves an offset. Along a long series that
        is not itself controlled, the bias is piecewise linear between a few knots.
        """
        blocks = [np.empty((len(layout), 0))]
        for name in layout.sizes:
            rows = np.intersect1d(layout.where(name), self.measured)
            rows = rows[self.bias_drift[rows] > 0]
            is_controlled = np.isin(rows, self.controlled).any()
            knots = len(rows) if is_controlled else min(len(rows), _BIAS_KNOTS)
            positions = np.linspace(0, knots - 1, len(rows))
            hat_functions = np.maximum(1 - np.abs(positions[:, None] - np.arange(knots)), 0)
            block = np.zeros((len(layout), knots))
            block[rows] = hat_functions * self.bias_drift[rows, None]
            blocks.append(block)
        basis = np.hstack(blocks)
        drifts = basis.max(axis=0, initial=0.0)
        return basis / drifts, drifts
