"""The cycle map: next state and outputs from a state and the settings."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc import progress
from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics import domain
from pyomo_rc.dynamics.levels import LevelSearch
from pyomo_rc.dynamics.states import NominalValues
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper
from pyomo_rc.errors import BreakdownError, EndlessPhaseError
from pyomo_rc.kernel.function import Function
from pyomo_rc.kernel.graph import Graph, Op, Term, fold
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.reading.readout import Algebra, Readout
from pyomo_rc.modeling.system import System


def _output_function(readout: Readout) -> Function:
    """The outputs from the readings. A ratio is 0 where its denominator is."""
    graph = Graph()

    def divide(above: Term, below: Term) -> Term:
        return graph.apply(Op.IF, below, graph.apply(Op.DIV, above, below))

    algebra = Algebra(
        divide=divide,
        largest=lambda terms: fold(graph.apply, Op.MAX, terms),
        total=graph.total,
        multiply=functools.partial(graph.apply, Op.MUL),
        mean=lambda terms: graph.apply(Op.DIV, graph.total(terms), float(len(terms))),
    )
    readings = graph.symbols(readout.matrix.shape[0])
    outputs = [readout.combine(name, readings, algebra) for name in readout.layout.sizes]
    return Function(graph, [readings], [entry for entries in outputs for entry in entries])


@dataclass(frozen=True)
class Cycle:
    """One solved cycle."""

    state: np.ndarray
    vector: np.ndarray
    phases: list[PhaseSolution]
    readings: np.ndarray
    outputs: np.ndarray

    @property
    def next_state(self) -> np.ndarray:
        return self.phases[-1].next_state

    @property
    def signals(self) -> np.ndarray:
        return np.concatenate([solution.signals for solution in self.phases])

    def forget_factors(self) -> None:
        """Free most of the memory, when many cycles are kept."""
        for solution in self.phases:
            solution.factors = None


class CycleMap:
    """Holds no state of any run, so a plant and a controller can share one."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.steppers = [Stepper(system, k) for k in range(len(system.phases))]
        self.size = len(system.state_names)
        self.lock = system.lock
        self.magnitudes = NominalValues(system.state_names)
        endings = system.declared.endings
        self.searches = {own.phase: LevelSearch(self.steppers[own.phase]) for own in endings}
        """By the number of each phase that ends by itself."""
        self.is_autonomous = any(own.is_autonomous for own in endings)
        self.linear = not endings and all(stepper.kernel.linear for stepper in self.steppers)
        self._outputs = _output_function(system.readout)
        self.output_jacobian = self._outputs.jacobian()
        """By the readings."""

    def __call__(
        self, state: np.ndarray, vector: np.ndarray, near: Cycle | None = None, trial: bool = False
    ) -> Cycle:
        """`near` is a similar cycle, which only speeds the solve. A `trial` is cheaper to give up
        than to rescue, so its failing elements get no second guess."""
        progress.heartbeat()
        phases: list[PhaseSolution] = []
        extended = self.system.extended(vector)
        with self.lock, np.errstate(all="ignore"):
            try:
                for k, stepper in enumerate(self.steppers):
                    start = phases[-1].next_state if phases else state
                    nearby = near.phases[k] if near else None
                    phases.append(self.searches.get(k, stepper).run(start, extended, nearby, trial))
                return self.finish(state, vector, phases)
            except BreakdownError as error:
                if error.element is not None and not trial:
                    before = near if near and np.array_equal(near.next_state, state) else None
                    error.astray = self._first_astray(error, phases, before)
                raise

    def _first_astray(
        self, error: BreakdownError, phases: list[PhaseSolution], before: Cycle | None
    ) -> tuple[int, int] | None:
        """Among the `phases` that were solved, and those of the cycle `before` that led to them."""
        assert error.element is not None
        failed = error.element[0]
        earlier = [] if before is None else list(zip(self.steppers, before.phases, strict=True))
        pairs = [*earlier[failed:], *zip(self.steppers[:failed], phases, strict=False)]
        solved = [(stepper, solution.elements) for stepper, solution in pairs]
        own = [] if error.solved is None else [(self.steppers[failed], error.solved)]
        return domain.first_astray(solved + own)

    def finish(self, state: np.ndarray, vector: np.ndarray, phases: list[PhaseSolution]) -> Cycle:
        if all(solution.stop and solution.stop.is_skipped for solution in phases):
            held = (search.names[phases[k].stop.level] for k, search in self.searches.items())  # type: ignore[union-attr]
            raise EndlessPhaseError(
                f"Every phase is skipped, so no time passes: {' and '.join(held)} hold from the "
                "start. Check the levels and their directions."
            )
        domain.check_roots(self.steppers, phases)
        readout = self.system.readout
        readings = readout.matrix @ np.concatenate([solution.signals for solution in phases])
        if not np.isfinite(readings).all():
            row = readout.matrix[[int(np.isfinite(readings).argmin())]]
            track, _ = readout.origins[row.indices[0]]
            raise BreakdownError(
                f"The output signal {track.name} is undefined during the cycle. Check its "
                "divisions and logarithms; write a quotient as a Ratio."
            )
        return Cycle(state, vector, phases, readings, self._outputs(readings))

    def first_state(self, vector: np.ndarray, strict: bool = False) -> np.ndarray:
        """By the model's initial conditions. Unless `strict`, it is a guess and may break them."""
        return self.steppers[0].first_values(self.system.extended(vector), strict)[: self.size]

    def scale(self, cycle: Cycle) -> np.ndarray:
        """The typical size of each state."""
        return self.magnitudes(self.sizes(cycle))

    def sizes(self, cycle: Cycle) -> np.ndarray:
        sizes = np.maximum(np.abs(cycle.state), np.abs(cycle.next_state))
        return np.maximum(sizes, cycle.phases[0].sizes[: self.size])

    def outputs_of(self, signals: np.ndarray) -> np.ndarray:
        return self._outputs(self.system.readout.matrix @ signals)

    def output_slopes(self, cycle: Cycle) -> Any:
        """The derivatives of the outputs by all signals, as a sparse matrix."""
        return self.output_jacobian(cycle.readings) @ self.system.readout.matrix

    def tables(self, cycle: Cycle) -> list[tuple[np.ndarray, np.ndarray]]:
        return [s.table(p) for s, p in zip(self.steppers, cycle.phases, strict=True)]

    def profiles(self, cycle: Cycle) -> list[dict[str, Any]]:
        """Every variable over the cycle, as plain data for a result."""
        system = self.system
        return [
            {
                "phase": phase.name,
                "variables": [track.name for track in phase.unknowns + phase.derived],
                "edges": system.meshes[k].edges,
                "times": system.time_of(k + system.meshes[k].samples, cycle.vector, cycle.outputs),
                "values": table,
            }
            for k, (phase, (table, _)) in enumerate(
                zip(system.phases, self.tables(cycle), strict=True)
            )
        ]


_CYCLE_MAP = CacheKey[CycleMap]()


def cycle_map(process: Process) -> CycleMap:
    system = system_of(process)
    with system.lock:
        return system.cache.get(_CYCLE_MAP, lambda: CycleMap(system))
