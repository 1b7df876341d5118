"""The repetitive controller, with a tuning for each of the three adsorption plants."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyomo_rc as rc
from flowsheets.psa import air_capture_plant, hydrogen_plant
from flowsheets.tuning import relative_move_limits, repetitive_controller


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The controller's settings for one plant. Moves are relative to the inputs' nominal values.

    Attributes:
        controlled: The outputs that have set points.
        noise: The standard deviation of their measurements.
        manipulated: The inputs that it moves, of those that the process has.
        move_weight: The cost of a squared relative move.
        max_move: The largest relative move in one cycle.
        input_range: Each input stays within this factor of its nominal value: one factor for all,
            or one by name.
        keywords: Further keywords of `RepetitiveController`.
    """

    controlled: tuple[str, ...]
    noise: float
    manipulated: tuple[str, ...]
    move_weight: float
    max_move: float
    input_range: float | Mapping[str, float]
    keywords: Mapping[str, object]

    @property
    def noise_by_output(self) -> dict[str, float]:
        return dict.fromkeys(self.controlled, self.noise)

    def for_process(self, process: rc.Process, options: Mapping[str, Any]) -> dict[str, object]:
        """Return the controller's keywords, for the inputs that the user's `options` ask for."""
        nominal = {**process.inputs, **dict(options.get("inputs") or {})}
        available = [name for name in self.manipulated if name in nominal]
        manipulated = options.get("manipulate") or available
        sizes = {name: nominal[name] for name in manipulated if name in nominal}
        factors = self.input_range
        if not isinstance(factors, Mapping):
            factors = dict.fromkeys(sizes, factors)
        return {
            "manipulate": manipulated,
            **relative_move_limits(sizes, self.move_weight, self.max_move),
            "bounds": {
                name: (size / factors[name], size * factors[name])
                for name, size in sizes.items()
                if name in factors
            },
            "noise": self.noise_by_output,
            **self.keywords,
        }


CO2_CAPTURE = Tuning(
    controlled=("purity", "recovery"),
    noise=0.002,
    manipulated=("t_ads", "t_evac", "P_I", "P_L"),
    move_weight=0.03,
    max_move=0.08,
    input_range={"t_ads": 3.0, "t_evac": 3.0, "P_I": 2.0, "P_L": 1.5},
    keywords={
        "estimate": {
            "y_feed": rc.Estimate(bounds=(1e-3, 1.0), spread=0.1, drift=0.01),
            "capacity": rc.Estimate(spread=0.05, drift=0.003),
        },
        "horizon": 12,
        "weights": 1.0,
        "window": 4,
    },
)

# A cycle of this process is one shift of the four beds.
HYDROGEN = Tuning(
    controlled=("impurity",),
    noise=2.0,  # ppm
    # A shorter cycle loads each bed less, and leaves the feed as it is.
    manipulated=("t_1", "t_2", "t_3"),
    move_weight=0.1,
    max_move=0.05,
    input_range=2.0,
    keywords={
        # Each gas of the feed is known to a tenth of its fraction, and drifts by 1 % in 4 shifts.
        "estimate": {"y_feed": rc.Estimate(bounds=(1e-3, 1.0), spread=0.1, drift=0.005)},
        # A move has about half its effect by then. The default horizon would wait for the CO2 in
        # the zeolite, which takes hundreds of shifts and hardly reaches the product.
        "horizon": 24,
        "window": 4,  # it holds one product from each bed
    },
)

FORECAST_CYCLES = 2
"""How many cycles of the weather forecast a plan uses. The bed forgets its start within two."""
FORECAST_ERROR = 0.5
"""The standard deviation of the forecast temperature, in K."""

# It estimates no parameter, so all of the weather can be given as its `forecast`.
AIR_CAPTURE = Tuning(
    controlled=("recovery",),
    noise=0.002,
    # Warm sorbent holds less, so it must take air for a shorter time. That acts in the same cycle.
    manipulated=("t_ads",),
    move_weight=3e-4,  # a timer costs nothing to move
    max_move=0.3,  # a cycle lasts hours, so the air may be 10 K warmer in the next
    input_range=1.5,  # a far shorter adsorption lowers the recovery again: the gain changes sign
    keywords={
        "horizon": FORECAST_CYCLES + 1,
        "moves": FORECAST_CYCLES,
        "weights": 1.0,
        "drift": {"recovery": 0.001},  # the sorbent ages far more slowly than the weather turns
        # Undeclared, the forecast's error would pass for a wrong model, and slow the moves.
        "process_noise": {"T_amb": FORECAST_ERROR},
        "window": 2,
        "detours": False,
    },
)


def controller(process: rc.Process, **options: Any) -> rc.RepetitiveController:
    """Make a tuned controller for one of the three plants, which it tells apart by their inputs.

    - CO2 capture: it holds purity and recovery by t_ads, t_evac, P_I and P_L, and estimates the
      feed's composition and the adsorbent's capacity.
    - Hydrogen: it holds the impurity by the step times, and estimates the feed's composition.
    - Air capture: it holds the recovery by t_ads. Give it the weather as a `forecast`.

    Args:
        process: The controller's model, from `build`, `hydrogen` or `direct_air_capture`.
        **options: Any keywords of `RepetitiveController`, which override the tuning. Without
            `setpoints`, it holds the values at the model's cyclic steady state.

    Returns:
        The controller.

    Raises:
        ModelError: If an option is invalid, or the process lacks a name that the tuning uses.
        ConvergenceError: If the model's cyclic steady state is not found.
    """
    inputs = set(process.inputs.keys())
    if inputs.issuperset(hydrogen_plant.OPERATION):
        tuning = HYDROGEN
    elif inputs.issuperset(air_capture_plant.OPERATION):
        tuning = AIR_CAPTURE
    else:
        tuning = CO2_CAPTURE
    keywords = tuning.for_process(process, options) | options
    return repetitive_controller(process, tuning.controlled, keywords)
