"""All about a controller that never changes while it runs. `assembly.py` builds it."""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.control.limits import OutputLimits
from pyomo_rc.control.moves import Planner
from pyomo_rc.control.objective import Economics
from pyomo_rc.control.options import Options, Origin
from pyomo_rc.control.prediction import Predictor
from pyomo_rc.control.sensors import Plausible
from pyomo_rc.control.tracking import Tracking
from pyomo_rc.control.tuning import Tuning
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import ModelError
from pyomo_rc.estimation.estimator import EstimatorSpec
from pyomo_rc.estimation.uncertainty import Uncertainty
from pyomo_rc.modeling.layout import Layout
from pyomo_rc.modeling.system import System


def check_timetable(system: System, option: str) -> None:
    """Decisions inside a cycle need to know when its phases begin."""
    for ending in system.declared.endings:
        raise ModelError(
            f"{option} needs phases of known length, but {system.phases[ending.phase].name} ends "
            "by itself. Step once per cycle."
        )


@dataclass(frozen=True, kw_only=True)
class ControlSpec:
    """
    Attributes:
        slowest: The largest modulus of a Floquet multiplier, at the start.
        stable: Whether the plant settles by itself. If not, its controller can never wait.
        settling: The cycles that this takes: the default horizon.
        reach: (outputs,). How far moves of the inputs' typical sizes take each.
        intervals: (outputs,). The declared cycles between two readings, else NaN.
        move_weights: (moved,). For moves in those sizes.
        region_shape: (moved,). How far each input may go in a trust region of radius 1.
        block_starts: (moved,). When each begins: its phase's number plus a fraction of it.
    """

    options: Options
    origin: Origin
    plausible: Plausible
    estimator: EstimatorSpec
    objective: Tracking | Economics
    limits: OutputLimits
    predictor: Predictor
    planner: Planner
    slowest: float
    stable: bool
    settling: int
    reach: np.ndarray
    intervals: np.ndarray
    move_weights: np.ndarray
    region_shape: np.ndarray
    block_starts: np.ndarray

    @property
    def tuning(self) -> Tuning:
        return self.options.tuning

    @property
    def optimizes(self) -> bool:
        """Whether it has an economic objective, which drives the plant to its limits."""
        return isinstance(self.objective, Economics) and self.objective.goal.optimizes

    @property
    def first_model_error(self) -> float:
        """The assumed error of the model's gains. Users who weight moves have allowed for it."""
        untuned = self.options.move_weights is None and not self.optimizes
        return self.tuning.defaults.model_error if untuned else 0.0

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
    def assumed(self) -> Uncertainty:
        """The noise model."""
        return self.estimator.augmented.assumed

    @property
    def moved(self) -> np.ndarray:
        """The entries of the settings that the controller moves."""
        return self.planner.moved

    @property
    def first(self) -> Cycle:
        """The cycle at the origin."""
        return self.estimator.first.cycle
