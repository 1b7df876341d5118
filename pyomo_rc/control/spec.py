"""All about a controller that its steps do not change. `assembly.py` builds it from the options."""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.limits import OutputLimits
from pyomo_rc.control.moves import MovePlanner
from pyomo_rc.control.objective import EconomicObjective
from pyomo_rc.control.options import Options, Origin
from pyomo_rc.control.prediction import Predictor
from pyomo_rc.control.sensors import PlausibleRange
from pyomo_rc.control.tracking import TrackingObjective
from pyomo_rc.control.tuning import Tuning
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import ModelError
from pyomo_rc.estimation.estimator_spec import EstimatorSpec
from pyomo_rc.estimation.uncertainty import NoiseModel
from pyomo_rc.modeling.layout import Layout
from pyomo_rc.modeling.system import System


def check_fixed_durations(system: System, option: str) -> None:
    """Refuse an `option` that decides inside the cycle, if a phase's length is not known ahead."""
    for ending in system.snapshot.endings:
        raise ModelError(
            f"{option} needs phases of known length, but {system.phases[ending.phase].name} ends "
            "by itself. Step once per cycle."
        )


@dataclass(frozen=True, kw_only=True)
class ControlSpec:
    """The specification of a controller: its options, and the parts that are built from them.

    Attributes:
        origin: The starting point, at which the defaults were scaled.
        plausible: The range of readings that can be believed.
        limits: The soft limits on outputs. Users may assign other values to them between steps.
        spectral_radius: The largest modulus of a Floquet multiplier, at the origin.
        is_stable: Whether the plant settles by itself. If not, its moves are never suppressed.
        settling_cycles: The cycles that it takes to settle, which is the default horizon.
        output_scales: (outputs,). How far moves of the inputs' typical sizes take each output.
        intervals: (outputs,). The declared cycles between two readings, else NaN.
        move_weights: (manipulated,). For moves in units of those typical sizes.
        trust_region_shape: (manipulated,). The largest move of each input at a radius of 1.
        block_starts: (manipulated,). When each block begins: its phase's number, plus the
            fraction of that phase.
    """

    options: Options
    origin: Origin
    plausible: PlausibleRange
    estimator: EstimatorSpec
    objective: TrackingObjective | EconomicObjective
    limits: OutputLimits
    predictor: Predictor
    planner: MovePlanner
    spectral_radius: float
    is_stable: bool
    settling_cycles: int
    output_scales: np.ndarray
    intervals: np.ndarray
    move_weights: np.ndarray
    trust_region_shape: np.ndarray
    block_starts: np.ndarray

    @property
    def tuning(self) -> Tuning:
        return self.options.tuning

    @property
    def optimizes(self) -> bool:
        """Whether it minimizes or maximizes an objective, which drives the plant to its limits."""
        return isinstance(self.objective, EconomicObjective) and self.objective.goal.optimizes

    @property
    def initial_model_error(self) -> float:
        """The assumed error of an untested gain. Users who weight moves have allowed for it."""
        is_untuned = self.options.move_weights is None and not self.optimizes
        return self.tuning.defaults.initial_model_error if is_untuned else 0.0

    @property
    def max_travel_cycles(self) -> int:
        """The cycles that a detour or a test step may take to arrive; 0 if they are forbidden."""
        is_allowed = isinstance(self.objective, TrackingObjective) and self.objective.goal.detours
        if not is_allowed or self.limits.sides:
            return 0
        return max(self.predictor.horizon, self.tuning.target.max_travel_cycles)

    @property
    def model(self) -> CycleMap:
        return self.predictor.model

    @property
    def system(self) -> System:
        return self.model.system

    @property
    def outputs(self) -> Layout:
        return self.system.readout.layout

    @property
    def noise_model(self) -> NoiseModel:
        return self.estimator.augmented.noise_model

    @property
    def manipulated(self) -> np.ndarray:
        """The indices of the manipulated inputs in the settings."""
        return self.planner.manipulated

    @property
    def initial_cycle(self) -> Cycle:
        """The solved cycle at the origin."""
        return self.estimator.initial_linearization.cycle
