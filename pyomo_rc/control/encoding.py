"""A controller's state as plain data, and back.

A record is stored as {"is": its class, field: value, ...}. So the classes' and the fields' names
are the stored format: to change one, convert older files as `format_2.py` does. A field that a
file lacks takes its default.
"""

import dataclasses
import enum
import math
from typing import Any

import numpy as np

from pyomo_rc.control import state
from pyomo_rc.control.lab_queue import SampleQueue
from pyomo_rc.control.limits import LimitHistory
from pyomo_rc.control.options import Origin
from pyomo_rc.control.oscillation import Oscillation
from pyomo_rc.control.sensors import SensorHistory
from pyomo_rc.control.supervisor import Mode, Progress
from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.estimation.arrival import Arrival
from pyomo_rc.estimation.estimator_state import EstimatorState, Hypothesis, Search
from pyomo_rc.estimation.points import LinearizationPoint, Relinearizer
from pyomo_rc.estimation.regression import Observation
from pyomo_rc.estimation.window import NewestCycle, Stage, WindowFit
from pyomo_rc.modeling.schedules import Schedule

_RECORDS: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(state.ControllerState, state.LoopState, state.PlanState, state.TargetState),
        *(state.OptimizerState, Origin, SensorHistory, Oscillation, LimitHistory, Progress),
        *(state.Caution, SampleQueue, Schedule),
        *(EstimatorState, Hypothesis, Search, Observation, WindowFit, Arrival, NewestCycle, Stage),
    )
}


class Writer:
    """A solved cycle is stored once in `cycles`, as its starting state and settings."""

    def __init__(self) -> None:
        self.cycles: list[dict[str, np.ndarray]] = []
        self._numbers: dict[int, int] = {}

    def _number(self, cycle: Cycle) -> int:
        if id(cycle) not in self._numbers:
            self._numbers[id(cycle)] = len(self.cycles)
            self.cycles.append({"state": cycle.state, "settings": cycle.vector})
        return self._numbers[id(cycle)]

    def __call__(self, item: Any) -> Any:
        if isinstance(item, LinearizationPoint):
            solved, slopes = self._number(item.cycle), self._number(item.linearization.cycle)
            return {"is": "linearization", "solved": solved, "slopes": slopes}
        if (name := type(item).__name__) in _RECORDS:
            fields = (field.name for field in dataclasses.fields(item))
            return {"is": name} | {field: self(getattr(item, field)) for field in fields}
        if isinstance(item, enum.Enum):
            return {"is": "mode", "name": item.value}
        if isinstance(item, list):
            return [self(part) for part in item]
        if isinstance(item, float) and not math.isfinite(item):  # which JSON has no word for
            return {"is": "number", "text": str(float(item))}
        return item.item() if isinstance(item, np.generic) else item


class Reader:
    """Solves and linearizes the stored `cycles` again."""

    def __init__(self, cycles: list[dict[str, np.ndarray]], solver: Relinearizer | None) -> None:
        self._solver, self._points = solver, dict[int, LinearizationPoint]()
        self._cycles: list[Cycle] = []
        for stored in cycles:
            assert solver is not None
            near = self._cycles[-1] if self._cycles else None
            self._cycles.append(solver.solve(stored["state"], stored["settings"], near))

    def _point(self, solved: int, slopes: int) -> LinearizationPoint:
        assert self._solver is not None
        if slopes not in self._points:
            self._points[slopes] = self._solver.linearized(self._cycles[slopes])
        return LinearizationPoint(self._cycles[solved], self._points[slopes].linearization)

    def __call__(self, item: Any) -> Any:
        if isinstance(item, list):
            return [self(part) for part in item]
        if not isinstance(item, dict):
            return item
        if item["is"] == "linearization":
            return self._point(item["solved"], item["slopes"])
        if item["is"] == "mode":
            return Mode(item["name"])
        if item["is"] == "number":
            return float(item["text"])
        return _RECORDS[item["is"]](**{k: self(value) for k, value in item.items() if k != "is"})
