"""Solve one phase on one mesh.

The kernel steps through the elements. This module feeds it, finds a better guess where an element
defeats it, and says in the model's own names what went wrong.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics import root_tracking
from pyomo_rc.dynamics.consistent import BlockSolver
from pyomo_rc.dynamics.initial import InitialValues, describe_values
from pyomo_rc.dynamics.states import NominalValues
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.function import Function, incidence
from pyomo_rc.kernel.graph import Op
from pyomo_rc.kernel.library import Status
from pyomo_rc.kernel.matching import matching
from pyomo_rc.kernel.phase import ElementError, Elements, FactorSet, PhaseEquations, PhaseKernel
from pyomo_rc.modeling.compiling.structure import nonlinear_blocks
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.polynomials import interpolation
from pyomo_rc.modeling.system import System

_SHORT_STEP = 100.0
"""A first guess is sought at the end of a step that is this many times shorter than the element."""
_SAME_ROOT = 1e-6
"""Two solutions of an element are one if they differ by less than this share of each unknown."""
_FOLD = " If an algebraic variable must jump to another root there, give it a fast lag."
_CAUSES = {
    Status.UNDEFINED: "is undefined (a logarithm or root of a negative number, 0/0 or an overflow)",
    Status.NO_DERIVATIVE: "has no finite derivative",
    Status.SINGULAR: "is singular",
    Status.NO_SOLUTION: "has no solution",
}


@dataclass(frozen=True)
class Stop:
    """Why a phase that ends by itself has ended.

    Attributes:
        level: The number of the one that ended it.
        is_skipped: Whether that held from the start, so that the duration is 0.
        first_levels: The values of its conditions at the start.
    """

    level: int
    is_skipped: bool
    first_levels: np.ndarray


@dataclass
class PhaseSolution:
    """The solution over one phase.

    Attributes:
        signals: Flattened by sample and signal.
        sizes: (unknowns,), the largest absolute value of each.
        next_state: The state that the next phase starts with.
        factors: From the linearization of this solution or of one near it, if there was one.
        stop: None if the duration was given.
    """

    elements: Elements
    signals: np.ndarray
    sizes: np.ndarray
    next_state: np.ndarray
    factors: FactorSet | None = None
    stop: Stop | None = None

    @property
    def values(self) -> np.ndarray:
        """(elements, points, unknowns)"""
        return self.elements.values


T = TypeVar("T")
_NOMINAL = CacheKey[NominalValues]()
_INITIAL = CacheKey[InitialValues]()
_KERNEL = CacheKey[PhaseKernel]()
_ENDS = CacheKey[tuple[Function, Function, Function]]()
_ORIGIN = CacheKey[root_tracking.Point | None]()
_EULER = CacheKey[BlockSolver]()


class Stepper:
    """A phase on its mesh.

    Attributes:
        at_start: The signals at the start, from the state and the settings.
        carry: The next phase's state, from the unknowns and the settings at the end.
        derived: The eliminated variables and then the duration, from the settings.

    A `vector` of settings is always the system's `extended` one.
    """

    def __init__(self, system: System, number: int) -> None:
        self.system, self.number = system, number
        self.phase = phase = system.phases[number]
        self._use(system.meshes[number], system.schedules[number])
        self.states, self.width = len(phase.states), len(phase.unknowns)
        self.magnitudes: NominalValues = self._shared(
            _NOMINAL, lambda: NominalValues([track.name for track in phase.unknowns])
        )
        self.values: InitialValues = self._shared(_INITIAL, lambda: InitialValues(phase))
        self.initial = self.values.stated
        self.kernel: PhaseKernel = self._shared(_KERNEL, self._compile, self.mesh.points)
        self.at_start, self.carry, self.derived = self._shared(_ENDS, self._compile_ends)
        self._origin: root_tracking.Point | None = self._shared(
            _ORIGIN, self._find_origin, self.mesh.points
        )

    def _use(self, mesh: Mesh, schedule: np.ndarray) -> None:
        self.mesh, self.schedule = mesh, schedule
        # Equal widths must give equal rates, so that elements can share their factors.
        self.rates = np.array([float(f"{1 / width:.12g}") for width in mesh.widths])
        shape = len(self.rates), mesh.points, len(self.phase.given)
        self.given = self.phase.given_on(mesh).reshape(shape)

    def on(self, edges: np.ndarray) -> "Stepper":
        """On other elements, which may cover only a part of the phase. No input may have blocks."""
        other = copy.copy(self)
        other._use(Mesh(edges, self.mesh.points), self.schedule[[0] * (len(edges) - 1)])
        return other

    def _shared(self, key: CacheKey[T], make: Callable[[], T], variant: int = 0) -> T:
        """What serves the same equations on any mesh."""
        if self.phase.cache.has(key, variant):
            return self.phase.cache.get(key, make, variant)
        with self.system.declared.lock:  # twins have locks of their own, but one graph
            return self.phase.cache.get(key, make, variant)

    def _compile(self) -> PhaseKernel:
        phase, magnitudes = self.phase, self.magnitudes
        symbols = phase.slope, phase.w, phase.v, phase.given
        terms = phase.residual, phase.sampled + phase.levels, phase.divisors
        equations = PhaseEquations(
            phase.graph,
            *symbols,
            *terms,
            phase.bounds,
            magnitudes.family,
            magnitudes.kind,
            [(root.base, root.exponent) for root in phase.roots.members],
            phase.roots.tangent_points,
            phase.roots.tangent_residual,
            nonlinear_blocks(phase),
        )
        return PhaseKernel(equations, self.mesh.slopes)

    def _find_origin(self) -> root_tracking.Point | None:
        """The point at which the algebraic variables begin, and so choose their branch."""
        if not self.kernel.branches:
            return None
        vector, bounds = self.system.extended(self.system.settings.nominal), self.phase.bounds
        guess = root_tracking.Point(
            self.first_values(vector), vector[self.schedule[0]], self.given[0, 0]
        )
        with np.errstate(all="ignore"):
            origin = root_tracking.consistent(self.kernel, guess)
            if origin is None or np.any(origin.values != np.clip(origin.values, *bounds)):
                values = self._euler_step(0, guess.as_element(self.kernel), guess.values)
                origin = origin if values is None else replace(guess, values=values)
        if origin is not None:
            root_tracking.choose_branch(self.kernel, origin, bounds)
        return origin

    def _compile_ends(self) -> tuple[Function, Function, Function]:
        phase = self.phase
        return (
            Function(phase.graph, [phase.w[: self.states], phase.v], phase.at_start),
            Function(phase.graph, [phase.w, phase.v], self.system.carried[self.number]),
            Function(phase.graph, [phase.v], [*phase.derived_values, phase.stretch]),
        )

    def first_values(self, vector: np.ndarray, strict: bool = False) -> np.ndarray:
        """Of all unknowns, by the model's initial conditions and initial values."""
        with self.system.lock:
            return self.values.consistent(vector[self.schedule[0]], strict).copy()

    def new_elements(self, settings: np.ndarray) -> Elements:
        """With these settings (elements, slots), and room for a solution."""
        count = len(self.rates)
        values = np.empty((count, self.mesh.points, self.width))
        settings = np.ascontiguousarray(settings, float)
        return Elements(values, np.empty((count, self.states)), settings, self.given, self.rates)

    def constant_element(self, values: np.ndarray, settings: np.ndarray) -> Elements:
        """One element that has these values (unknowns,) throughout."""
        return root_tracking.Point(values, settings, self.given[0, 0]).as_element(self.kernel)

    def run(
        self, state: np.ndarray, vector: np.ndarray, near: PhaseSolution | None, trial: bool = False
    ) -> PhaseSolution:
        """`near` is a similar solution, which only speeds the solve. A `trial` gets no costly
        second guess where the kernel fails."""
        elements = self.solve(self.begin(state, vector, near), vector, near, trial)
        return self.finish(elements, None if near is None else near.factors)

    def begin(
        self, state: np.ndarray, vector: np.ndarray, near: PhaseSolution | None
    ) -> np.ndarray:
        """(unknowns,): the state, and a guess of the other unknowns just after the start."""
        guess = self.first_values(vector) if near is None else near.values[0, 0]
        return np.concatenate([state, guess[self.states :]])

    def solve(
        self, initial: np.ndarray, vector: np.ndarray, near: PhaseSolution | None, trial: bool
    ) -> Elements:
        """As `run`, from what `begin` gives, and without reading anything off the elements."""
        elements = self.new_elements(vector[self.schedule])
        sizes = np.zeros(self.width) if near is None else near.sizes.copy()
        nearby, factors = (None, None) if near is None else (near.elements, near.factors)
        known = self._origin if near is None else root_tracking.point_of(near.elements, 0, 0)
        first = checked = 0
        while True:
            try:
                self.kernel.run(elements, initial, sizes, nearby, factors, first)
            except ElementError as error:
                k = error.element
                self._retry(
                    error, elements, elements.values[k - 1, -1] if k else initial, sizes, trial
                )
                first = k + 1
                continue
            if (mended := self._mend_jump(elements, known, sizes, checked)) is None:
                return elements
            first = checked = mended + 1
            nearby = factors = None

    def _mend_jump(
        self, elements: Elements, known: root_tracking.Point | None, sizes: np.ndarray, first: int
    ) -> int | None:
        """Find the next element, from `first` on, that has jumped to another branch. Solve it on
        the right one, and give its number."""
        if known is None or not self.kernel.branch_signs.any():
            return None
        suspects = root_tracking.possible_jumps(self.kernel, known, elements)
        for k in suspects[suspects >= first].tolist():
            found = elements.values[k].copy()
            before = np.append(elements.starts[k], found[0, self.states :])
            guess = self._along_branch(k, elements, before)
            if self._succeeds(elements, k, guess, sizes):
                changes = np.abs(elements.values[k] - found) / self.magnitudes(sizes)
                if changes.max() > _SAME_ROOT:
                    return k
            elements.values[k] = found
        return None

    def _succeeds(
        self, elements: Elements, k: int, guess: np.ndarray | None, sizes: np.ndarray
    ) -> bool:
        """Try element k from a guess of the values just after its start."""
        if guess is None:
            return False
        try:
            self.kernel.retry(elements, k, guess, np.maximum(sizes, np.abs(guess)))
        except ElementError:
            return False
        return True

    def correct(self, elements: Elements, follows: np.ndarray, sizes: np.ndarray) -> None:
        """Solve elements that hold a guess. Those that `follows` marks start where the one before
        ends, and the others keep their start."""
        guesses, first = elements.values[:, -1, self.states :].copy(), 0
        while True:
            try:
                return self.kernel.correct(elements, follows, sizes, first)
            except ElementError as error:
                k = error.element
                self._retry(error, elements, np.append(elements.starts[k], guesses[k]), sizes)
                first = k + 1

    def _retry(
        self,
        error: ElementError,
        elements: Elements,
        before: np.ndarray,
        sizes: np.ndarray,
        trial: bool = False,
    ) -> None:
        """The kernel's guesses all follow from the values `before` the element. Try others."""
        k, failure = error.element, self.breakdown(error, elements)

        succeeds = functools.partial(self._succeeds, elements, k, sizes=sizes)
        if succeeds(self._along_branch(k, elements, before)):
            return
        if not (trial or self.kernel.linear):
            if succeeds(guess := self._euler_step(k, elements, before)):
                return
            # The branch may end here. If there is another, the result will warn of it.
            with root_tracking.any_branch(self.kernel):
                if self._origin is not None and (succeeds(before) or succeeds(guess)):
                    return
        raise failure from None

    def _along_branch(self, k: int, elements: Elements, before: np.ndarray) -> np.ndarray | None:
        """The values just after the start of element k, by continuation from a known point."""
        if (known := self._origin) is None:
            return None
        if k:
            known = root_tracking.point_of(elements, k - 1, -1)
        wanted = root_tracking.Point(before, elements.settings[k], elements.given[k, 0])
        found = root_tracking.continued(self.kernel, known, wanted)
        return None if found is None else found.values

    def signals(self, elements: Elements) -> np.ndarray:
        """(elements, points, signals). The kernel samples the levels as further signals."""
        return self.kernel.sample_signals(elements)[..., : len(self.phase.signals)]

    def levels(self, elements: Elements) -> np.ndarray:
        """(elements, points, levels)"""
        return self.kernel.sample_signals(elements)[..., len(self.phase.signals) :]

    def finish(
        self, elements: Elements, factors: FactorSet | None = None, stop: Stop | None = None
    ) -> PhaseSolution:
        """Read the signals and the carry off solved elements."""
        first = self.at_start(elements.starts[0], elements.settings[0])
        signals = np.append(first, self.signals(elements))
        end = elements.values[-1, -1]
        if stop is not None and stop.is_skipped:
            end = np.append(elements.starts[0], end[self.states :])
        following = self.carry(end, elements.settings[-1])
        if not np.isfinite(following).all():
            raise BreakdownError(f"The carry of phase {self.phase.name} is undefined at its end.")
        sizes = np.abs(elements.values).reshape(-1, self.width).max(axis=0)
        return PhaseSolution(elements, signals, sizes, following, factors, stop)

    def resampled(self, coarser: "Stepper", solution: PhaseSolution) -> PhaseSolution:
        """The polynomials of a solution on a coarser mesh, read at this one's points."""
        mesh, old, states = self.mesh, coarser.mesh, self.states
        parents = mesh.parents(old)
        places = mesh.edges[:-1, None] + mesh.widths[:, None] * np.append(0.0, mesh.nodes)
        shares = (places - old.edges[parents, None]) / old.widths[parents, None]
        blocks, starts = solution.values[parents], solution.elements.starts[parents, None]
        with_starts = np.concatenate([starts, blocks[:, :, :states]], axis=1)
        own = interpolation(np.append(0.0, old.nodes), shares) @ with_starts
        elements = self.new_elements(solution.elements.settings[parents])
        elements.starts[:], elements.values[:, :, :states] = own[:, 0], own[:, 1:]
        elements.values[:, :, states:] = (
            interpolation(old.nodes, shares[:, 1:]) @ blocks[:, :, states:]
        )
        return replace(solution, elements=elements, signals=np.empty(0), factors=None)

    @functools.cached_property
    def _euler_solver(self) -> BlockSolver:
        """For the unknowns, given the start, 1 / step, the settings and the given numbers."""

        def compiled() -> BlockSolver:
            phase, graph = self.phase, self.phase.graph
            starts, rate = graph.symbols(self.states), graph.symbol()
            slopes = {
                slope: graph.apply(Op.MUL, graph.apply(Op.SUB, state, start), rate)
                for slope, state, start in zip(phase.slope, phase.w, starts, strict=False)
            }
            residual = graph.substitution(slopes)(phase.residual)
            function = Function(graph, [phase.w, [*starts, rate, *phase.v, *phase.given]], residual)
            pattern = incidence(graph, residual, phase.w)
            return BlockSolver(function, pattern, matching(pattern), self.values.from_inlets)

        return self._shared(_EULER, compiled)

    def _euler_step(self, k: int, elements: Elements, guess: np.ndarray) -> np.ndarray | None:
        """The values after a short implicit Euler step, found without trusting the guess."""
        rate = _SHORT_STEP * elements.rates[k]
        given = np.concatenate(
            [elements.starts[k], [rate], elements.settings[k], elements.given[k, 0]]
        )
        sizes = np.nan_to_num(self.values.sizes, nan=1.0)
        values, unmet = self._euler_solver(guess, given, self.phase.bounds, sizes)
        return None if unmet.any() else values

    def breakdown(self, error: ElementError, elements: Elements) -> BreakdownError:
        """The kernel's failure, in the model's own names."""
        phase, k, row = self.phase, error.element, error.equation
        time = self.mesh.edges[k] + error.reached * self.mesh.widths[k]
        time *= self.derived(elements.settings[k])[-1]
        time += self.system.tracks.times[self.number].first()
        used = np.unique(self.kernel.pattern.columns[self.kernel.pattern.rows == row])
        at = describe_values([phase.unknowns[j] for j in used], elements.values[k, -1, used])
        failure = BreakdownError(
            f"In phase {phase.name} near t = {time:.4g}, equation {phase.equations[row]} "
            f"{_CAUSES[error.status]}, from {at}. "
            "The solution may blow up or leave the equation's domain there. Check the inputs, the "
            "start and the variables' initial values." + _FOLD * bool(self.kernel.branches)
        )
        failure.element, failure.reached = (self.number, k), elements.values[k, -1].copy()
        failure.solved = elements.first(k)
        return failure

    def slopes(self, elements: Elements) -> np.ndarray:
        """(elements, points, states): the derivatives by the fraction of the phase."""
        changes = elements.values[:, :, : self.states] - elements.starts[:, None]
        return self.mesh.slopes @ changes * elements.rates[:, None, None]

    def table(self, solution: PhaseSolution) -> tuple[np.ndarray, np.ndarray]:
        """All variables, and the states' time derivatives, at the samples.

        Only the states are known at the start; the rest repeat their first collocation point.
        """
        elements = solution.elements
        derived = self.derived(elements.settings).repeat(self.mesh.points, axis=0)
        rows = np.hstack([elements.values.reshape(-1, self.width), derived[:, :-1]])
        rates = self.slopes(elements).reshape(-1, self.states) / derived[:, -1:]
        table = np.vstack([rows[:1], rows])
        table[0, : self.states] = elements.starts[0]
        return table, np.vstack([rates[:1], rates])
