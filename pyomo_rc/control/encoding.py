"""Convert a controller's state to the plain data of a checkpoint, and back.

A record becomes {"is": its stored name, key: value, ...}, with the names of `stored_names.py`.
Three more values of "is" stand for a linearization point, the supervisor's mode, and a float that
is not finite. Arrays are left to `storage`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TypedDict, TypeVar

import numpy as np

from pyomo_rc.control.stored_names import RECORDS
from pyomo_rc.control.supervisor import SupervisorMode
from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.dynamics.linearization import Linearization
from pyomo_rc.errors import DataError
from pyomo_rc.estimation.cycle_evaluation import CycleEvaluator, LinearizationPoint

T = TypeVar("T")

_STORED_NAMES = {record.cls: name for name, record in RECORDS.items()}


class StoredCycle(TypedDict):
    """All that is needed to solve a cycle again."""

    state: np.ndarray
    settings: np.ndarray


class Encoder:
    """Encodes records. Each solved cycle is put into `cycles` once, and referred to by index."""

    def __init__(self) -> None:
        self.cycles: list[StoredCycle] = []
        self._index_by_id: dict[int, int] = {}

    def encode(self, item: object) -> object:
        if isinstance(item, LinearizationPoint):
            return {
                "is": "linearization",
                "solved": self._index(item.cycle),
                "slopes": self._index(item.linearization.cycle),
            }
        if name := _STORED_NAMES.get(type(item)):
            fields = RECORDS[name].fields.items()
            return {"is": name} | {key: self.encode(getattr(item, field)) for key, field in fields}
        if isinstance(item, SupervisorMode):
            return {"is": "mode", "name": item.value}
        if isinstance(item, list):
            return [self.encode(part) for part in item]
        if isinstance(item, float) and not math.isfinite(item):  # which JSON cannot hold
            return {"is": "number", "text": str(float(item))}
        return item.item() if isinstance(item, np.generic) else item

    def _index(self, cycle: Cycle) -> int:
        if id(cycle) not in self._index_by_id:
            self._index_by_id[id(cycle)] = len(self.cycles)
            self.cycles.append({"state": cycle.state, "settings": cycle.settings})
        return self._index_by_id[id(cycle)]


class Decoder:
    """Decodes records, solving and linearizing their cycles again with the `evaluator`.

    Records without linearization points need neither argument.
    """

    def __init__(
        self, cycles: Sequence[StoredCycle] = (), evaluator: CycleEvaluator | None = None
    ) -> None:
        self._evaluator = evaluator
        self._linearizations: dict[int, Linearization] = {}
        self._cycles: list[Cycle] = []
        for stored in cycles:
            assert evaluator is not None
            guess = self._cycles[-1] if self._cycles else None
            self._cycles.append(evaluator.solve(stored["state"], stored["settings"], guess))

    def record(self, item: object, cls: type[T]) -> T:
        """Decode a record that must be of this class."""
        record = self._decode(item)
        if not isinstance(record, cls):
            raise DataError(f"it lacks its {_STORED_NAMES[cls]}.")
        return record

    def _decode(self, item: object) -> object:
        if isinstance(item, list):
            return [self._decode(part) for part in item]
        if not isinstance(item, Mapping):
            return item
        if item["is"] == "linearization":
            return LinearizationPoint(self._cycles[item["solved"]], self._linearize(item["slopes"]))
        if item["is"] == "mode":
            return SupervisorMode(item["name"])
        if item["is"] == "number":
            return float(item["text"])
        cls, fields = RECORDS[item["is"]]
        return cls(**{fields[key]: self._decode(item[key]) for key in item if key != "is"})

    def _linearize(self, index: int) -> Linearization:
        assert self._evaluator is not None
        if index not in self._linearizations:
            point = self._evaluator.linearize(self._cycles[index])
            self._linearizations[index] = point.linearization
        return self._linearizations[index]
