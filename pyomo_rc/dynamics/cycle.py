"""The cycle map: next state and outputs from a state and the settings."""

import functools
import threading
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyomo_rc.dynamics.numerics import Compiled
from pyomo_rc.dynamics.states import Magnitudes
from pyomo_rc.dynamics.stepping import Passage, Stepper
from pyomo_rc.errors import BreakdownError, warn
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.readout import Algebra
from pyomo_rc.modeling.symbolic import column
from pyomo_rc.modeling.system import System

_VANISHING = 1e-3
_CASADI = Algebra(
    divide=lambda above, below: ca.if_else(below == 0, 0, above / below),
    largest=lambda items: ca.mmax(ca.vertcat(*items)),
)


@dataclass(frozen=True)
class Cycle:
    """One solved cycle."""

    state: np.ndarray
    vector: np.ndarray
    passages: list[Passage]
    readings: np.ndarray
    outputs: np.ndarray

    @property
    def following(self) -> np.ndarray:
        return self.passages[-1].following

    def forget_factors(self) -> None:
        """Free most of the memory, when many cycles are kept."""
        for passage in self.passages:
            passage.factors = [None] * len(passage.factors)


class CycleMap:
    """Holds no state of any run, so a plant and a controller can share one."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.steppers = [Stepper(system, k) for k in range(len(system.phases))]
        self.size = len(system.state_names)
        self.lock = threading.RLock()
        """Guards the buffers of the compiled functions."""
        self._magnitudes = Magnitudes(system.state_names)
        readout = system.readout
        self._readings = ca.SX.sym("readings", readout.matrix.shape[0])
        readings = ca.vertsplit(self._readings)
        self._formulas = column(
            [
                entry
                for name in readout.layout.sizes
                for entry in readout.combine(name, readings, _CASADI)
            ]
        )
        self._outputs = Compiled([self._readings], [ca.densify(self._formulas)])

    @functools.cached_property
    def output_tangent(self) -> Compiled:
        return Compiled([self._readings], [ca.jacobian(self._formulas, self._readings)])

    def __call__(self, state: np.ndarray, vector: np.ndarray, near: Cycle | None = None) -> Cycle:
        """`near` is a similar cycle, which only speeds the solve."""
        passages: list[Passage] = []
        with self.lock, np.errstate(all="ignore"):
            for k, stepper in enumerate(self.steppers):
                start = passages[-1].following if passages else state
                passages.append(stepper.run(start, vector, near.passages[k] if near else None))
            return self.finish(state, vector, passages)

    def finish(self, state: np.ndarray, vector: np.ndarray, passages: list[Passage]) -> Cycle:
        readout = self.system.readout
        readings = readout.matrix @ np.concatenate([passage.signals for passage in passages])
        if not np.isfinite(readings).all():
            row = readout.matrix[[int(np.isfinite(readings).argmin())]]
            track, _ = readout.origins[row.indices[0]]
            raise BreakdownError(
                f"The output signal {track.name} is undefined during the cycle. Check its "
                "divisions and logarithms; write a quotient as a Ratio."
            )
        return Cycle(state, vector, passages, readings, self._outputs(readings)[0])

    def scale(self, cycle: Cycle) -> np.ndarray:
        """The typical size of each state."""
        sizes = np.maximum(np.abs(cycle.state), np.abs(cycle.following))
        return self._magnitudes(np.maximum(sizes, cycle.passages[0].sizes[: self.size]))

    def tables(self, cycle: Cycle) -> list[tuple[np.ndarray, np.ndarray]]:
        with self.lock:
            return [s.table(p) for s, p in zip(self.steppers, cycle.passages, strict=True)]

    def profiles(self, cycle: Cycle) -> list[dict[str, Any]]:
        """Every variable over the cycle, as plain data for a result."""
        system = self.system
        return [
            {
                "phase": phase.name,
                "variables": [track.name for track in phase.unknowns + phase.derived],
                "times": system.time_of(k + system.meshes[k].samples, cycle.vector),
                "values": table,
            }
            for k, (phase, (table, _)) in enumerate(
                zip(system.phases, self.tables(cycle), strict=True)
            )
        ]

    def warn_of_doubts(self, cycle: Cycle) -> None:
        self._warn_of_empty_ratios(cycle)
        for stepper, passage in zip(self.steppers, cycle.passages, strict=True):
            means = passage.values.reshape(-1, stepper.width)[:, stepper.states :].mean(axis=0)
            sizes = stepper.magnitudes(passage.sizes)[stepper.states :]
            for track, mean, size in zip(stepper.phase.algebraics, means, sizes, strict=True):
                if (
                    track.last.bounds != (None, None)
                    and abs(np.clip(mean, *track.last.bounds) - mean) > 0.1 * size + 1e-6
                ):
                    warn(
                        f"{track.name} averages {mean:.4g}, outside its bounds. If its equation "
                        "has several roots, give it an initial value near the right one."
                    )
                    return

    def _warn_of_empty_ratios(self, cycle: Cycle) -> None:
        signals = np.abs(np.concatenate([passage.signals for passage in cycle.passages]))
        for name, rows, columns in self.system.readout.denominators:
            least, most = np.abs(cycle.readings[rows]).min(), signals[columns].max()
            if least <= _VANISHING * most:
                warn(
                    f"The denominator of {name} vanishes ({least:.2g}, against {most:.2g} "
                    "elsewhere), so that ratio is ill-conditioned and depends on the grid."
                )


def cycle_map(process: Process) -> CycleMap:
    system = system_of(process)
    if "cycle map" not in system.cache:
        system.cache["cycle map"] = CycleMap(system)
    return system.cache["cycle map"]
