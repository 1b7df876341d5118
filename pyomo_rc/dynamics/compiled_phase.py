"""Compile a phase's equations for the kernel, once for all meshes.

Everything here is cached with the equations, so a `Stepper` on a refined mesh costs almost nothing.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.consistent import BlockSolver
from pyomo_rc.dynamics.initial import InitialValues
from pyomo_rc.dynamics.nominal import NominalValues
from pyomo_rc.kernel.function import Function, incidence
from pyomo_rc.kernel.graph import Op
from pyomo_rc.kernel.matching import matching
from pyomo_rc.kernel.phase import PhaseEquations, PhaseKernel
from pyomo_rc.modeling.compiling.structure import nonlinear_blocks
from pyomo_rc.modeling.system import System

T = TypeVar("T")
_NOMINAL_VALUES = CacheKey[NominalValues]()
_INITIAL_VALUES = CacheKey[InitialValues]()
_KERNEL = CacheKey[PhaseKernel]()
_FUNCTIONS = CacheKey[tuple[Function, Function, Function]]()
_EULER_SOLVER = CacheKey[BlockSolver]()


class CompiledPhase:
    """The solvers and functions of phase `number` of a system.

    Attributes:
        start_signals: The signals at the start of the phase, from the states and the settings.
        carry: The next phase's state, from the unknowns and the settings at the end.
        eliminated: The eliminated variables and then the phase's duration, from the settings.
    """

    def __init__(self, system: System, number: int) -> None:
        self._system = system
        self._number = number
        self.equations = phase = system.phases[number]
        self.nominal_values = self.cached(
            _NOMINAL_VALUES, lambda: NominalValues([track.name for track in phase.unknowns])
        )
        self.initial_values = self.cached(_INITIAL_VALUES, lambda: InitialValues(phase))
        self.kernel = self.cached(_KERNEL, self._compile_kernel, system.meshes[number].points)
        functions = self.cached(_FUNCTIONS, self._compile_functions)
        self.start_signals, self.carry, self.eliminated = functions

    def cached(self, key: CacheKey[T], make: Callable[[], T], variant: int = 0) -> T:
        """Return an entry of the equations' cache, and make it under a lock if it is missing."""
        cache = self.equations.cache
        if cache.has(key, variant):
            return cache.get(key, make, variant)
        # The copies of a model for threads have separate locks, but compile into one graph.
        with self._system.snapshot.lock:
            return cache.get(key, make, variant)

    def _compile_kernel(self) -> PhaseKernel:
        phase = self.equations
        equations = PhaseEquations(
            graph=phase.graph,
            slope=phase.slope,
            w=phase.w,
            settings=phase.v,
            given=phase.given,
            residual=phase.residual,
            signals=phase.signal_terms + phase.levels,
            divisors=phase.divisors,
            bounds=phase.bounds,
            family=self.nominal_values.family,
            kind=self.nominal_values.kind,
            roots=[(root.base, root.exponent) for root in phase.roots.members],
            tangent_points=phase.roots.tangent_points,
            tangent_residual=phase.roots.tangent_residual,
            branches=nonlinear_blocks(phase),
        )
        return PhaseKernel(equations, self._system.meshes[self._number].slopes)

    def _compile_functions(self) -> tuple[Function, Function, Function]:
        phase = self.equations
        return (
            Function(phase.graph, [phase.w[: len(phase.states)], phase.v], phase.signals_at_start),
            Function(phase.graph, [phase.w, phase.v], self._system.carry_terms[self._number]),
            Function(phase.graph, [phase.v], [*phase.eliminated_values, phase.stretch]),
        )

    @functools.cached_property
    def euler_solver(self) -> BlockSolver:
        """The solver of one implicit Euler step, F((x - start) rate, w, settings, given) = 0.

        Its given numbers are (start, rate, settings, given), where the rate is 1 / step size.
        """
        return self.cached(_EULER_SOLVER, self._compile_euler_solver)

    def _compile_euler_solver(self) -> BlockSolver:
        phase, graph = self.equations, self.equations.graph
        starts = graph.symbols(len(phase.states))
        rate = graph.symbol()
        differences = {
            slope: graph.apply(Op.MUL, graph.apply(Op.SUB, state, start), rate)
            for slope, state, start in zip(phase.slope, phase.w, starts, strict=False)
        }
        residual = graph.substitution(differences)(phase.residual)
        function = Function(graph, [phase.w, [*starts, rate, *phase.v, *phase.given]], residual)
        pattern = incidence(graph, residual, phase.w)
        return BlockSolver(function, pattern, matching(pattern), self.initial_values.from_inlets)
