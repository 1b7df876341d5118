"""Solve the Radau collocation equations of one phase, and factor them at the solution.

The differential-algebraic equations are F(slope, w, settings, given) = 0, as phase.h describes
them. `PhaseKernel` and `sensitivities.Sensitivities` are all that the rest of the library knows of
the time stepping.
"""

import ctypes
import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.cache import Cache
from pyomo_rc.kernel.elements import ElementError, Elements, FactorPool, FactorSet
from pyomo_rc.kernel.function import ACTIVE, Entries, Program, Tape
from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.kernel.library import (
    MAX_POINTS,
    Allocation,
    ChoosePivots,
    ElementsStruct,
    FailureStruct,
    ModelStruct,
    Status,
    address,
    indices,
    library,
)
from pyomo_rc.kernel.pivots import PivotCallback, PointPattern

LARGEST_BLOCK = 16
"""The most unknowns in a block of equations whose branch is tracked, as in phase.h."""
_SETTING, _GIVEN = 2, 4
"""The dependency bits of the tape's inputs that are not `ACTIVE`."""
_UNKNOWNS_PER_CALL = 50_000
"""Python notices Ctrl-C only between calls, so one call solves at most about so many unknowns."""
_SAMPLING_COST = 0.05
"""Evaluating a program on an element costs about this fraction of solving the element."""
_POOLED_FACTOR_SETS = 2
"""So many are kept for reuse, because touching new memory costs more than factoring."""


@dataclass(frozen=True)
class PhaseEquations:
    """The equations of a phase, as symbols and terms of one `graph`.

    Attributes:
        slope: The derivatives of the states by the fraction of the phase.
        w: The unknowns: first the states, then the algebraic variables.
        settings: The inputs and parameters, which are constant within an element.
        given: Known numbers that differ from one collocation point to the next.
        residual: F, with one equation for each unknown.
        signals: Further expressions to evaluate along a solution.
        divisors: The model has a pole where one of these is 0.
        bounds: Shape (2, unknowns). They only say on which side of a pole the solution lies.
        family: Shape (unknowns,). Unknowns with the same number share one nominal value.
        kind: Shape (families,). Families with the same number are a trace only if they all are.
        roots: The base and the exponent of each fractional power.
        tangent_points: A symbol for each of the first `roots`: the point of its tangent (roots.c).
        tangent_residual: F, with those roots replaced by their tangents.
        branches: The equations and the unknowns of each algebraic block that may have several
            solutions (branches.c).
    """

    graph: Graph
    slope: Sequence[int]
    w: Sequence[int]
    settings: Sequence[int]
    given: Sequence[int]
    residual: Sequence[Term]
    signals: Sequence[Term]
    divisors: Sequence[Term]
    bounds: np.ndarray
    family: np.ndarray
    kind: np.ndarray
    roots: Sequence[tuple[Term, Term]] = ()
    tangent_points: Sequence[int] = ()
    tangent_residual: Sequence[Term] = ()
    branches: Sequence[tuple[np.ndarray, np.ndarray]] = ()


class PhaseKernel:
    """The compiled solver of one phase, for any mesh with one number of collocation points.

    It has one set of buffers, so threads that share it take turns.

    Args:
        equations: The phase's equations.
        differentiation: Shape (points, points). The matrix D that gives the slopes at the points
            of an element of unit width: slope_j = sum_k D[j, k] (w_k - start).

    Attributes:
        points, states, unknowns, settings, given, signals: How many there are of each.
        linear: Whether the equations are linear in the slopes and the unknowns.
        is_time_varying: Whether their Jacobian depends on the given numbers, and so varies in time.
        jacobian, signal_jacobian: The nonzeros of the derivatives of the residual and of the
            signals by (slope, w).
        pattern: The rows and columns of `jacobian` in the Newton matrix of one point.
        branch_signs: Shape (branches,). The sign that each block's determinant must have, or 0
            for any. The C code reads this very array, so change it in place.
        cache: What other modules compile for this kernel.
    """

    def __init__(self, equations: PhaseEquations, differentiation: np.ndarray) -> None:
        self.points = len(differentiation)
        self.states = len(equations.slope)
        self.unknowns = len(equations.w)
        self.settings = len(equations.settings)
        self.given = len(equations.given)
        self.signals = len(equations.signals)
        is_square = self.states <= len(equations.residual) == self.unknowns > 0
        if not (1 <= self.points <= MAX_POINTS and is_square):
            raise ValueError("The kernel needs 1 to 9 points, and an equation for each unknown.")
        self.branches = list(equations.branches)
        self.branch_signs = np.zeros(len(self.branches))
        self.cache = Cache()
        self._lock = threading.Lock()
        self._factor_pool = FactorPool(maxlen=_POOLED_FACTOR_SETS)
        self._compile(equations)
        self._create_solver(equations, np.array(differentiation, float, order="C"))

    def _compile(self, equations: PhaseEquations) -> None:
        """Put the equations on a tape, and make the programs that the C code runs."""
        active = self.states + self.unknowns
        inputs = [*equations.slope, *equations.w, *equations.settings, *equations.given]
        bits = [ACTIVE] * active + [_SETTING] * self.settings + [_GIVEN] * self.given
        root_operands = [root[k] for k in (0, 1) for root in equations.roots]
        groups = equations.residual, equations.signals, equations.divisors, root_operands, [0.0]
        self._tape = tape = Tape(equations.graph, inputs, list(itertools.chain(*groups)), bits)
        group_ends = np.cumsum([len(group) for group in groups[:-1]])
        residual, signals, divisors, roots, (zero,) = np.split(tape.outputs, group_ends)

        self._residual_and_signals = np.append(residual, signals)
        self.jacobian, self.signal_jacobian = self.differentiate(slice(active))
        self.linear = not (self.jacobian.depends & ACTIVE).any()
        self.is_time_varying = bool((self.jacobian.depends & _GIVEN).any())
        self._residual = tape.program(residual)
        self._jacobian = tape.program(self.jacobian.nodes)
        self._signals = tape.program(signals)
        self._divisors = tape.program(divisors)
        self._roots = tape.program(roots)
        self._branch_entries = tape.program(self._branch_jacobian_nodes(zero))

        steep_count = len(equations.tangent_points)
        self._steep_roots = tape.program(roots.reshape(2, -1)[:, :steep_count].ravel())
        self._tangent_residual, self._tangent_jacobian = self._residual, self._jacobian
        if steep_count:
            inputs += equations.tangent_points
            self._compile_tangents(equations, inputs, bits + [_GIVEN] * steep_count)

    def _compile_tangents(
        self, equations: PhaseEquations, inputs: list[int], bits: list[int]
    ) -> None:
        """Compile the residual with tangents, and its Jacobian on the pattern of `jacobian`."""
        tape = Tape(equations.graph, inputs, [*equations.tangent_residual, 0.0], bits)
        residual, zero = tape.outputs[:-1], tape.outputs[-1]
        nodes = tape.differentiate(residual, slice(self.states + self.unknowns)).by_position()
        entries = [nodes.get(position, zero) for position in self.jacobian.by_position()]
        self._tangent_residual = tape.program(residual)
        self._tangent_jacobian = tape.program(np.array(entries))

    def _branch_jacobian_nodes(self, zero: int) -> np.ndarray:
        """List the tape's nodes for the dense Jacobian of each block in `branches`, row by row."""
        nodes = self.jacobian.by_position() if self.branches else {}
        entries = [
            nodes.get((row, self.states + unknown), zero)
            for rows, unknowns in self.branches
            for row in rows
            for unknown in unknowns
        ]
        return np.array(entries, int)

    def _create_solver(self, equations: PhaseEquations, differentiation: np.ndarray) -> None:
        """Describe the phase to the C code, which allocates its working memory."""
        n, rows, inputs = self.unknowns, self.jacobian.rows, self.jacobian.inputs
        by_slope = inputs < self.states
        columns = np.where(by_slope, inputs, inputs - self.states)
        self.pattern = PointPattern(rows, columns, by_slope, n)
        self._pivot_callback = PivotCallback(self.pattern, differentiation)

        kind = indices(equations.kind, len(equations.kind))
        family = indices(equations.family, len(kind))
        row_starts = np.searchsorted(rows, np.arange(n + 1)).astype(np.int32)
        lower, upper = (np.array(side, float) for side in equations.bounds)
        branch_sizes = indices([len(block) for block, _ in self.branches], LARGEST_BLOCK + 1)
        branch_equations = indices([block[-1] for block, _ in self.branches], n)
        branch_unknowns = indices([k for _, block in self.branches for k in block], n)
        # The C code holds only the addresses of these arrays, so they must stay alive.
        self._borrowed_arrays = [kind, family, row_starts, differentiation, lower, upper]
        self._borrowed_arrays += [branch_sizes, branch_equations, branch_unknowns]
        self._model = ModelStruct(
            points=self.points,
            states=self.states,
            unknowns=n,
            settings=self.settings,
            given=self.given,
            families=len(kind),
            kinds=len(kind),
            is_linear=self.linear,
            is_time_varying=self.is_time_varying,
            steep_roots=len(equations.tangent_points),
            branches=len(self.branches),
            branch_unknown_count=len(branch_unknowns),
            residual=self._residual.address,
            jacobian=self._jacobian.address,
            divisors=self._divisors.address,
            row_starts=row_starts.ctypes.data,
            inputs=address(inputs, rows.shape, np.int32),
            family=address(family, (n,), np.int32),
            kind=kind.ctypes.data,
            differentiation=address(differentiation, (self.points, self.points)),
            lower=address(lower, (n,)),
            upper=address(upper, (n,)),
            roots=self._steep_roots.address,
            tangent_residual=self._tangent_residual.address,
            tangent_jacobian=self._tangent_jacobian.address,
            branch_entries=self._branch_entries.address,
            branch_sizes=branch_sizes.ctypes.data,
            branch_equations=branch_equations.ctypes.data,
            branch_unknowns=branch_unknowns.ctypes.data,
            branch_signs=self.branch_signs.ctypes.data,
            choose_pivots=ChoosePivots(self._pivot_callback),
        )
        solver = library().rc_phase_new(ctypes.byref(self._model))
        self._solver = Allocation(solver, library().rc_phase_free)
        self.address = self._solver.address

    def differentiate(self, by: slice | np.ndarray) -> tuple[Entries, Entries]:
        """Differentiate the residual and the signals by some of (slope, w, settings, given)."""
        entries = self._tape.differentiate(self._residual_and_signals, by)
        of_residual = entries.select(entries.rows < self.unknowns)
        of_signals = entries.select(entries.rows >= self.unknowns)
        return of_residual, of_signals._replace(rows=of_signals.rows - self.unknowns)

    def program(self, nodes: np.ndarray) -> Program:
        """Compile the nodes of some `Entries` into a program for `sample`."""
        return self._tape.program(nodes)

    def _pointer(self, elements: Elements, count: int | None = None) -> object:
        """Check the shapes of `count` elements, by default all, and return a pointer for C."""
        count = len(elements) if count is None else count
        struct = ElementsStruct(
            count,
            address(elements.values, (count, self.points, self.unknowns)),
            address(elements.starts, (count, self.states)),
            address(elements.settings, (count, self.settings)),
            address(elements.given, (count, self.points, self.given)),
            address(elements.rates, (count,)),
        )
        return ctypes.byref(struct)

    def batches(self, first: int, end: int, cost: float = 1.0) -> Iterator[tuple[int, int]]:
        """Split the elements `first` to `end` into ranges that are short enough for one C call.

        `cost` is the work per element, as a multiple of solving it.
        """
        length = max(1, int(_UNKNOWNS_PER_CALL / (self.unknowns * self.points * cost)))
        return ((k, min(k + length, end)) for k in range(first, end, length))

    def _call(self, function: Callable[..., int], *arguments: object) -> None:
        """Call a C function of the solver, and turn a failing status into an exception."""
        failure = FailureStruct()
        with self._lock:
            if status := function(self.address, *arguments, ctypes.byref(failure)):
                callback_error = self._pivot_callback.take_error()
                if status == Status.INTERRUPTED:  # Ctrl-C can strike before the callback's `try`
                    raise callback_error or KeyboardInterrupt
                if status == Status.OUT_OF_MEMORY:
                    raise MemoryError("The kernel of pyomo_rc ran out of memory for its factors.")
                raise ElementError(
                    Status(status), failure.element, failure.equation, failure.reached
                )

    def run(
        self,
        elements: Elements,
        initial: np.ndarray,
        peaks: np.ndarray,
        nearby: Elements | None = None,
        nearby_factors: FactorSet | None = None,
        first: int = 0,
    ) -> None:
        """Solve the elements in turn, from `first` on, and fill their starts and values.

        Args:
            initial: Shape (unknowns,). The states at the start, and a guess of the other unknowns.
            peaks: Shape (unknowns,). The largest absolute values so far, updated in place.
            nearby, nearby_factors: A similar solution on the same mesh and its factors, as a
                warm start.

        Raises:
            ElementError: If an element cannot be solved. Those before it are.
        """
        if nearby_factors is not None and nearby_factors.count != len(elements):
            raise ValueError("The nearby factors belong to another mesh.")
        pointer = self._pointer(elements)
        arguments = (
            address(initial, (self.unknowns,)),
            address(peaks, (self.unknowns,)),
            None if nearby is None else self._pointer(nearby, len(elements)),
            None if nearby_factors is None else nearby_factors.address,
        )
        for batch in self.batches(first, len(elements)):
            self._call(library().rc_phase_run, pointer, *batch, *arguments)

    def correct(
        self, elements: Elements, is_chained: np.ndarray, peaks: np.ndarray, first: int = 0
    ) -> None:
        """Solve each element, from `first` on, from the guess that its values hold.

        An element starts where the one before it ends if `is_chained`, of shape (elements,), says
        so. Otherwise it keeps its start.
        """
        pointer = self._pointer(elements)
        initial = elements.values[0, 0].copy()
        arguments = (
            initial.ctypes.data,
            address(is_chained, (len(elements),), np.bool_),
            address(peaks, (self.unknowns,)),
        )
        for batch in self.batches(first, len(elements)):
            self._call(library().rc_phase_correct, pointer, *batch, *arguments)

    def retry(self, elements: Elements, k: int, guess: np.ndarray, peaks: np.ndarray) -> None:
        """Solve element k by homotopy in its width, from a guess of the unknowns at its start."""
        vectors = (address(vector, (self.unknowns,)) for vector in (guess, peaks))
        checked_index = range(len(elements))[k]
        self._call(library().rc_phase_retry, self._pointer(elements), checked_index, *vectors)

    def factor(self, elements: Elements) -> FactorSet:
        """Factor the Newton matrices at a solution, and check the factors' backward error."""
        pointer = self._pointer(elements)
        with self._lock:
            factors = FactorSet(len(elements), self._factor_pool)
        for batch in self.batches(0, len(elements)):
            self._call(library().rc_phase_factor, pointer, *batch, factors.address)
        return factors

    def sample(self, program: Program, elements: Elements, only: int | None = None) -> np.ndarray:
        """Evaluate a program at the collocation points of all elements, or of `only` one.

        The result has the shape (elements, points, the program's outputs).
        """
        if program.inputs != self._tape.inputs:
            raise ValueError("The program belongs to another phase.")
        pointer = self._pointer(elements)
        chosen = range(len(elements))
        if only is not None:
            chosen = range(chosen[only], chosen[only] + 1)
        outputs = np.empty((len(chosen), self.points, program.outputs))
        for first, end in self.batches(chosen.start, chosen.stop, _SAMPLING_COST):
            target = outputs[first - chosen.start :].ctypes.data
            with self._lock:
                library().rc_phase_sample(
                    self.address, program.address, pointer, first, end, target
                )
        return outputs

    def sample_signals(self, elements: Elements) -> np.ndarray:
        return self.sample(self._signals, elements)

    def sample_roots(self, elements: Elements) -> np.ndarray:
        """Evaluate the bases of all fractional powers, followed by their exponents."""
        return self.sample(self._roots, elements)

    def sample_divisors(self, elements: Elements) -> np.ndarray:
        return self.sample(self._divisors, elements)

    def sample_jacobian(self, elements: Elements, only: int | None = None) -> np.ndarray:
        """Evaluate the nonzeros that `jacobian` lists."""
        return self.sample(self._jacobian, elements, only)

    @functools.cached_property
    def _signal_jacobian(self) -> Program:
        return self.program(self.signal_jacobian.nodes)

    def sample_signal_jacobian(self, elements: Elements, only: int | None = None) -> np.ndarray:
        """Evaluate the nonzeros that `signal_jacobian` lists."""
        return self.sample(self._signal_jacobian, elements, only)

    def determinant_signs(self, elements: Elements) -> np.ndarray:
        """Return the sign of the Jacobian determinant of each block in `branches`.

        The shape is (elements, points, branches). A singular or undefined block gives 0.
        """
        entries = np.nan_to_num(self.sample(self._branch_entries, elements), posinf=0, neginf=0)
        sizes = [len(rows) for rows, _ in self.branches]
        blocks = np.split(entries, np.cumsum(np.square(sizes))[:-1], axis=-1)
        signs = [
            np.linalg.slogdet(block.reshape(*block.shape[:2], size, size))[0]
            for block, size in zip(blocks, sizes, strict=True)
        ]
        return np.stack(signs, axis=-1)
