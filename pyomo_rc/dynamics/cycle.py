"""The cycle map x_next, y = F(x, settings), which solves the phases of one cycle in turn.

The state x is that of the first phase at its start. The outputs y are computed in three stages:
*signals* are model expressions at every sample in time, *functionals* are linear combinations of
those (means, final values), and the *outputs* are functions of the functionals (ratios, maxima).
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_rc import progress
from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics import domain
from pyomo_rc.dynamics.levels import LevelSearch
from pyomo_rc.dynamics.nominal import NominalValues
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.result_schema import PhaseProfiles
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError, EndlessPhaseError
from pyomo_rc.kernel.function import Function
from pyomo_rc.kernel.graph import Graph, Op, Term, fold
from pyomo_rc.modeling.compiling.readout import Algebra, Readout
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.system import System


def _output_function(readout: Readout) -> Function:
    """Compile the outputs from the functionals. A ratio is 0 where its denominator is."""
    graph = Graph()

    def divide(numerator: Term, denominator: Term) -> Term:
        return graph.apply(Op.IF, denominator, graph.apply(Op.DIV, numerator, denominator))

    algebra = Algebra(
        divide=divide,
        largest=lambda terms: fold(graph.apply, Op.MAX, terms),
        total=graph.total,
        multiply=functools.partial(graph.apply, Op.MUL),
        mean=lambda terms: graph.apply(Op.DIV, graph.total(terms), float(len(terms))),
    )
    functionals = graph.symbols(readout.matrix.shape[0])
    outputs = [readout.combine(name, functionals, algebra) for name in readout.layout.sizes]
    return Function(graph, [functionals], [entry for entries in outputs for entry in entries])


@dataclass(frozen=True)
class Cycle:
    """One solved cycle.

    Attributes:
        state: Shape (states,). The state at its start.
        settings: Shape (settings,). The inputs, and then the parameters.
        phases: The solution of each phase.
        functionals: Shape (functionals,).
        outputs: Shape (outputs,).
    """

    state: np.ndarray
    settings: np.ndarray
    phases: list[PhaseSolution]
    functionals: np.ndarray
    outputs: np.ndarray

    @property
    def next_state(self) -> np.ndarray:
        """The state that the next cycle starts with."""
        return self.phases[-1].next_state

    @property
    def signals(self) -> np.ndarray:
        """The signals of all phases at all their samples, in one vector."""
        return np.concatenate([solution.signals for solution in self.phases])

    def forget_factors(self) -> None:
        """Drop the cached LU factors, which take most of the memory when many cycles are stored."""
        for solution in self.phases:
            solution.factor_cache.factors = None


class CycleMap:
    """The map from a state and the settings to a solved `Cycle`, on the meshes of a system.

    It holds no state of any run, so a plant and a controller can share one.

    Attributes:
        size: The number of states.
        nominal_values: Gives the states' nominal values from their peak values.
        level_searches: The solver of each phase that ends on a level, by the phase's number.
        is_autonomous: Whether the cycle is a free-running oscillation of unknown period.
        linear: Whether all durations are given, and all equations are linear in their unknowns.
        output_jacobian: The derivatives of the outputs by the functionals, as a function of those.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.steppers = [Stepper(system, k) for k in range(len(system.phases))]
        self.size = len(system.state_names)
        self.lock = system.lock
        self.nominal_values = NominalValues(system.state_names)
        endings = system.snapshot.endings
        self.level_searches = {
            ending.phase: LevelSearch(self.steppers[ending.phase]) for ending in endings
        }
        self.is_autonomous = any(ending.is_autonomous for ending in endings)
        self.linear = not endings and all(stepper.kernel.linear for stepper in self.steppers)
        self._outputs = _output_function(system.readout)
        self.output_jacobian = self._outputs.jacobian()

    def __call__(
        self,
        state: np.ndarray,
        settings: np.ndarray,
        warm_start: Cycle | None = None,
        is_trial: bool = False,
    ) -> Cycle:
        """Solve one cycle.

        Args:
            state: Shape (states,).
            settings: Shape (settings,).
            warm_start: A similar cycle of this map, which supplies guesses and LU factors.
            is_trial: Whether this is a trial point, as of a line search. That is cheaper to give up
                than to rescue, so a failing element gets no costly retries and no diagnosis.

        Raises:
            BreakdownError: If a phase has no solution or no end, or an output is undefined.
        """
        progress.heartbeat()
        phases: list[PhaseSolution] = []
        extended = self.system.extended(settings)
        with self.lock, np.errstate(all="ignore"):
            try:
                for k, stepper in enumerate(self.steppers):
                    start = phases[-1].next_state if phases else state
                    nearby = warm_start.phases[k] if warm_start else None
                    solver = self.level_searches.get(k, stepper)
                    phases.append(solver.run(start, extended, nearby, is_trial))
                return self.assemble_cycle(state, settings, phases)
            except BreakdownError as error:
                if error.element is not None and not is_trial:
                    previous = warm_start
                    if previous is not None and not np.array_equal(previous.next_state, state):
                        previous = None
                    error.domain_exit_element = self._likely_cause(error, phases, previous)
                raise

    def _likely_cause(
        self, error: BreakdownError, phases: list[PhaseSolution], previous: Cycle | None
    ) -> tuple[int, int] | None:
        """Find the phase and the element in which a breakdown probably has its cause.

        The search covers up to one period before the failure: the end of the `previous` cycle, the
        `phases` of this one that were solved, and the solved part of the failing phase.
        """
        assert error.element is not None
        failed = error.element[0]
        history = []
        if previous is not None:
            history += list(zip(self.steppers, previous.phases, strict=True))[failed:]
        history += zip(self.steppers[:failed], phases, strict=False)
        solved = [(stepper, solution.elements) for stepper, solution in history]
        if error.solved_elements is not None:
            solved.append((self.steppers[failed], error.solved_elements))
        return domain.first_excursion(solved)

    def assemble_cycle(
        self, state: np.ndarray, settings: np.ndarray, phases: list[PhaseSolution]
    ) -> Cycle:
        """Check the solutions of all phases, compute the outputs, and assemble the cycle."""
        if all(solution.is_skipped for solution in phases):
            conditions = [
                search.names[stop.level]
                for k, search in self.level_searches.items()
                if (stop := phases[k].stop) is not None
            ]
            raise EndlessPhaseError(
                f"Every phase is skipped, so no time passes: {' and '.join(conditions)} hold from "
                "the start. Check the levels and their directions."
            )
        domain.check_roots(self.steppers, phases)
        readout = self.system.readout
        functionals = readout.matrix @ np.concatenate([solution.signals for solution in phases])
        if not np.isfinite(functionals).all():
            row = readout.matrix[[int(np.isfinite(functionals).argmin())]]
            track, _ = readout.origins[row.indices[0]]
            raise BreakdownError(
                f"The output signal {track.name} is undefined during the cycle. Check its "
                "divisions and logarithms; write a quotient as a Ratio."
            )
        return Cycle(state, settings, phases, functionals, self._outputs(functionals))

    def initial_state(self, settings: np.ndarray, strict: bool = False) -> np.ndarray:
        """Return the state by the initial conditions. Unless `strict`, it may violate them."""
        return self.steppers[0].first_values(self.system.extended(settings), strict)[: self.size]

    @property
    def state_bounds(self) -> np.ndarray:
        """The lower and the upper bounds of the states, with shape (2, states)."""
        return self.steppers[0].phase.bounds[:, : self.size]

    def state_scale(self, cycle: Cycle) -> np.ndarray:
        """Return the nominal value of each state in this cycle."""
        return self.nominal_values(self.state_peaks(cycle))

    def state_peaks(self, cycle: Cycle) -> np.ndarray:
        """Return each state's peak value over the first phase and the two ends of the cycle."""
        at_ends = np.maximum(np.abs(cycle.state), np.abs(cycle.next_state))
        return np.maximum(at_ends, cycle.phases[0].peak_values[: self.size])

    def outputs_of(self, signals: np.ndarray) -> np.ndarray:
        """Compute the outputs from a vector that is laid out like `Cycle.signals`."""
        return self._outputs(self.system.readout.matrix @ signals)

    def outputs_by_signals(self, cycle: Cycle) -> sparse.csr_array:
        """Return the derivatives of the outputs by `Cycle.signals`."""
        return self.output_jacobian(cycle.functionals) @ self.system.readout.matrix

    def tables(self, cycle: Cycle) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return `Stepper.table` for each phase."""
        pairs = zip(self.steppers, cycle.phases, strict=True)
        return [stepper.table(solution) for stepper, solution in pairs]

    def profiles(self, cycle: Cycle) -> list[PhaseProfiles]:
        """Return every variable over the cycle, as a result stores it."""
        system = self.system
        return [
            {
                "phase": phase.name,
                "variables": [track.name for track in phase.unknowns + phase.eliminated],
                "edges": system.meshes[k].edges,
                "times": system.time_of(
                    k + system.meshes[k].samples, cycle.settings, cycle.outputs
                ),
                "values": table,
            }
            for k, (phase, (table, _)) in enumerate(
                zip(system.phases, self.tables(cycle), strict=True)
            )
        ]


_CYCLE_MAP = CacheKey[CycleMap]()


def cycle_map(process: Process) -> CycleMap:
    """Return the cycle map of a process. It is compiled on first use."""
    system = system_of(process)
    with system.lock:
        return system.cache.get(_CYCLE_MAP, lambda: CycleMap(system))
