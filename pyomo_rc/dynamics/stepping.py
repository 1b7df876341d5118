"""Solve one phase on one mesh, and read signals and tables off the solution.

The kernel steps through the Radau elements. A `Stepper` prepares its arrays, calls on
`element_retries` where an element fails, and reports a final failure in the model's names.

In this package, `settings` for a phase are the *extended* settings of `System.extended`: the inputs
and parameters, followed by the durations of the phases that end on a level.
"""

import copy
from dataclasses import replace

import numpy as np

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.compiled_phase import CompiledPhase
from pyomo_rc.dynamics.element_retries import ElementRetries, fix_branch
from pyomo_rc.dynamics.initial import describe_values
from pyomo_rc.dynamics.phase_solution import FactorCache, PhaseSolution, Stop
from pyomo_rc.dynamics.root_tracking import Point, point_of
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.elements import ElementError, Elements, FactorSet
from pyomo_rc.kernel.library import Status
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.polynomials import interpolation
from pyomo_rc.modeling.system import System

_CAUSES = {
    Status.UNDEFINED: "is undefined (a logarithm or root of a negative number, 0/0 or an overflow)",
    Status.NO_DERIVATIVE: "has no finite derivative",
    Status.SINGULAR: "is singular",
    Status.NO_SOLUTION: "has no solution",
}
_FOLD_ADVICE = " If an algebraic variable must jump to another root there, give it a fast lag."
_BRANCH_ORIGIN = CacheKey[Point | None]()


class Stepper:
    """The integrator of phase `number` of a system, on that phase's mesh.

    Attributes:
        phase: The equations.
        states, unknowns: The numbers of states, and of all unknowns. The states come first.
        nominal_values: Gives the unknowns' nominal values from their peak values.
        initial: Shape (unknowns,). The initial values that the model states.
        slot_entries: Shape (elements, slots). The entry of the settings that fills each slot.
        rates: Shape (elements,). The inverse of each element's width, as a fraction of the phase.
        given: Shape (elements, points, given). The known numbers that vary in time.
    """

    def __init__(self, system: System, number: int) -> None:
        self.system = system
        self.number = number
        self.phase = system.phases[number]
        self.states = len(self.phase.states)
        self.unknowns = len(self.phase.unknowns)
        self.mesh = system.meshes[number]
        self.slot_entries = system.slot_entries[number]
        self.rates, self.given = self._rates_and_given(self.mesh)
        self.compiled = CompiledPhase(system, number)
        self.kernel = self.compiled.kernel
        self.nominal_values = self.compiled.nominal_values
        self.initial_values = self.compiled.initial_values
        self.initial = self.initial_values.stated
        origin = self.compiled.cached(_BRANCH_ORIGIN, self._fix_branch, self.mesh.points)
        self._retries = ElementRetries(self.compiled, origin)

    def _rates_and_given(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        # Rounded, so that equal widths give equal rates and their elements can share LU factors.
        rates = np.array([float(f"{1 / width:.12g}") for width in mesh.widths])
        shape = len(rates), mesh.points, len(self.phase.given)
        return rates, self.phase.given_on(mesh).reshape(shape)

    def _fix_branch(self) -> Point | None:
        """Choose the branch of the algebraic variables, at the nominal settings."""
        if not self.kernel.branches:
            return None
        settings = self.system.extended(self.system.settings.nominal)
        guess = Point(self.first_values(settings), settings[self.slot_entries[0]], self.given[0, 0])
        return fix_branch(self.compiled, guess)

    def with_edges(self, edges: np.ndarray) -> "Stepper":
        """Return a stepper on other elements, which may cover only a part of the phase.

        All get the settings of the first element, so no input of the phase may have blocks.
        """
        other = copy.copy(self)
        other.mesh = Mesh(edges, self.mesh.points)
        other.slot_entries = self.slot_entries[[0] * (len(edges) - 1)]
        other.rates, other.given = self._rates_and_given(other.mesh)
        return other

    def first_values(self, settings: np.ndarray, strict: bool = False) -> np.ndarray:
        """Return all unknowns at the start, by `InitialValues.consistent`."""
        with self.system.lock:
            return self.initial_values.consistent(settings[self.slot_entries[0]], strict).copy()

    def new_elements(self, element_settings: np.ndarray) -> Elements:
        """Allocate unsolved elements with these settings, of shape (elements, slots)."""
        count = len(self.rates)
        return Elements(
            values=np.empty((count, self.mesh.points, self.unknowns)),
            starts=np.empty((count, self.states)),
            settings=np.ascontiguousarray(element_settings, float),
            given=self.given,
            rates=self.rates,
        )

    def constant_element(self, values: np.ndarray, element_settings: np.ndarray) -> Elements:
        """Return one element that has these values, of shape (unknowns,), throughout."""
        return Point(values, element_settings, self.given[0, 0]).as_element(self.kernel)

    def run(
        self,
        state: np.ndarray,
        settings: np.ndarray,
        warm_start: PhaseSolution | None,
        is_trial: bool = False,
    ) -> PhaseSolution:
        """Solve the phase from a state, by `initial_guess`, `solve` and `assemble_solution`.

        Args:
            state: Shape (states,).
            warm_start: A similar solution on this mesh, which supplies guesses and LU factors.
            is_trial: Whether the caller would rather give up than pay for costly retries.

        Raises:
            BreakdownError: If an element has no solution.
        """
        initial = self.initial_guess(state, settings, warm_start)
        elements = self.solve(initial, settings, warm_start, is_trial)
        factors = None if warm_start is None else warm_start.factor_cache.factors
        return self.assemble_solution(elements, factors)

    def initial_guess(
        self, state: np.ndarray, settings: np.ndarray, warm_start: PhaseSolution | None
    ) -> np.ndarray:
        """Append to the state a guess of the algebraic variables just after the start."""
        guess = self.first_values(settings) if warm_start is None else warm_start.values[0, 0]
        return np.concatenate([state, guess[self.states :]])

    def solve(
        self,
        initial: np.ndarray,
        settings: np.ndarray,
        warm_start: PhaseSolution | None,
        is_trial: bool,
    ) -> Elements:
        """Solve all elements, from `initial` of shape (unknowns,). The rest is as for `run`."""
        elements = self.new_elements(settings[self.slot_entries])
        peaks = np.zeros(self.unknowns)
        nearby = factors = None
        on_branch = self._retries.origin
        if warm_start is not None:
            peaks = warm_start.peak_values.copy()
            nearby, factors = warm_start.elements, warm_start.factor_cache.factors
            on_branch = point_of(nearby, 0, 0)
        first_unsolved = first_unchecked = 0
        while True:
            try:
                self.kernel.run(elements, initial, peaks, nearby, factors, first_unsolved)
            except ElementError as error:
                k = error.element
                before = elements.values[k - 1, -1] if k else initial
                self._retry_or_raise(error, elements, before, peaks, is_trial)
                first_unsolved = k + 1
                continue
            repaired = self._retries.repair_jump(elements, on_branch, peaks, first_unchecked)
            if repaired is None:
                return elements
            first_unsolved = first_unchecked = repaired + 1
            nearby = factors = None

    def correct(self, elements: Elements, is_chained: np.ndarray, peaks: np.ndarray) -> None:
        """Solve elements that already hold a guess, in place, as `PhaseKernel.correct` does."""
        algebraic_guesses = elements.values[:, -1, self.states :].copy()
        first_unsolved = 0
        while True:
            try:
                return self.kernel.correct(elements, is_chained, peaks, first_unsolved)
            except ElementError as error:
                k = error.element
                before = np.append(elements.starts[k], algebraic_guesses[k])
                self._retry_or_raise(error, elements, before, peaks, is_trial=False)
                first_unsolved = k + 1

    def _retry_or_raise(
        self,
        error: ElementError,
        elements: Elements,
        before: np.ndarray,
        peaks: np.ndarray,
        is_trial: bool,
    ) -> None:
        failure = self.breakdown(error, elements)  # first, since a retry overwrites the values
        if not self._retries.retry(elements, error.element, before, peaks, is_trial):
            raise failure from None

    def breakdown(self, error: ElementError, elements: Elements) -> BreakdownError:
        """Translate the kernel's failure into an error that names the time and the equation."""
        phase, pattern, k = self.phase, self.kernel.pattern, error.element
        time = self.mesh.edges[k] + error.solved_fraction * self.mesh.widths[k]
        time *= self.compiled.eliminated(elements.settings[k])[-1]
        time += self.system.tracks.times[self.number].first()
        used = np.unique(pattern.columns[pattern.rows == error.equation])
        values = describe_values([phase.unknowns[j] for j in used], elements.values[k, -1, used])
        advice = _FOLD_ADVICE if self.kernel.branches else ""
        failure = BreakdownError(
            f"In phase {phase.name} near t = {time:.4g}, equation "
            f"{phase.equations[error.equation]} {_CAUSES[error.status]}, from {values}. "
            "The solution may blow up or leave the equation's domain there. Check the inputs, the "
            f"start and the variables' initial values.{advice}"
        )
        failure.element = self.number, k
        failure.last_values = elements.values[k, -1].copy()
        failure.solved_elements = elements.first(k)
        return failure

    def assemble_solution(
        self, elements: Elements, factors: FactorSet | None = None, stop: Stop | None = None
    ) -> PhaseSolution:
        """Complete solved elements to a solution, with the signals and the next phase's state."""
        start_signals = self.compiled.start_signals(elements.starts[0], elements.settings[0])
        signals = np.append(start_signals, self.signals(elements))
        end = elements.values[-1, -1]
        if stop is not None and stop.is_skipped:
            end = np.append(elements.starts[0], end[self.states :])
        next_state = self.compiled.carry(end, elements.settings[-1])
        if not np.isfinite(next_state).all():
            raise BreakdownError(f"The carry of phase {self.phase.name} is undefined at its end.")
        peaks = elements.peak_values()
        return PhaseSolution(elements, signals, peaks, next_state, FactorCache(factors), stop)

    def signals(self, elements: Elements) -> np.ndarray:
        """Evaluate the signals behind the outputs, with shape (elements, points, signals)."""
        return self.kernel.sample_signals(elements)[..., : len(self.phase.signals)]

    def levels(self, elements: Elements) -> np.ndarray:
        """Evaluate the levels that may end the phase, with shape (elements, points, levels)."""
        return self.kernel.sample_signals(elements)[..., len(self.phase.signals) :]

    def slopes(self, elements: Elements) -> np.ndarray:
        """Return dx / d(fraction of the phase), with shape (elements, points, states)."""
        changes = elements.values[:, :, : self.states] - elements.starts[:, None]
        return self.mesh.slopes @ changes * elements.rates[:, None, None]

    def resampled(self, coarse: "Stepper", solution: PhaseSolution) -> PhaseSolution:
        """Evaluate the polynomials of a solution on a coarser mesh at this mesh's points.

        The result solves no equations and has no signals. A state's polynomial passes through the
        element's start and its points, and an algebraic variable's through the points alone.
        """
        mesh, coarse_mesh, states = self.mesh, coarse.mesh, self.states
        parents = mesh.parents(coarse_mesh)
        times = mesh.edges[:-1, None] + mesh.widths[:, None] * np.append(0.0, mesh.nodes)
        in_parent = (times - coarse_mesh.edges[parents, None]) / coarse_mesh.widths[parents, None]
        parent_values = solution.values[parents]
        parent_starts = solution.elements.starts[parents, None]
        parent_states = np.concatenate([parent_starts, parent_values[:, :, :states]], axis=1)
        new_states = interpolation(np.append(0.0, coarse_mesh.nodes), in_parent) @ parent_states
        elements = self.new_elements(solution.elements.settings[parents])
        elements.starts[:] = new_states[:, 0]
        elements.values[:, :, :states] = new_states[:, 1:]
        elements.values[:, :, states:] = (
            interpolation(coarse_mesh.nodes, in_parent[:, 1:]) @ parent_values[:, :, states:]
        )
        return replace(solution, elements=elements, signals=np.empty(0), factor_cache=FactorCache())

    def table(self, solution: PhaseSolution) -> tuple[np.ndarray, np.ndarray]:
        """Tabulate all variables, and the states' time derivatives, at the samples.

        The shapes are (samples, unknowns + eliminated variables) and (samples, states). At the
        start only the states are known, so the other entries repeat the first collocation point.
        """
        elements = solution.elements
        derived = self.compiled.eliminated(elements.settings).repeat(self.mesh.points, axis=0)
        eliminated, duration = derived[:, :-1], derived[:, -1:]
        rows = np.hstack([elements.values.reshape(-1, self.unknowns), eliminated])
        derivatives = self.slopes(elements).reshape(-1, self.states) / duration
        table = np.vstack([rows[:1], rows])
        table[0, : self.states] = elements.starts[0]
        return table, np.vstack([derivatives[:1], derivatives])
