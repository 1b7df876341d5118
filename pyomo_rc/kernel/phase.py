"""One phase's equations in the kernel: solve its elements, and factor them at the solution.

The equations are F(slope, w, settings, given) = 0, as phase.h describes them. This class and
`Sensitivities` are all that the rest of the library knows of the time stepping.
"""

import collections
import ctypes
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.kernel import pivots
from pyomo_rc.kernel.function import ACTIVE, Entries, Program, Tape
from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.kernel.library import (
    ChoosePivots,
    ElementsStruct,
    FailureStruct,
    ModelStruct,
    Owned,
    Status,
    address,
    indices,
    library,
)

_LANES, _MOST_POINTS = 4, 9  # as in common.h
LARGEST_BLOCK = 16  # as in phase.h
_SETTING, _GIVEN = 2, 4  # the bits of the inputs that are not ACTIVE
_UNKNOWNS_PER_CALL = 50_000
"""Python notices Ctrl-C only between calls, so one call solves at most about so many unknowns."""
_SPARE_FACTORS = 2
"""Sets of factors that are kept for reuse. Touching new memory costs more than factoring."""


@dataclass(frozen=True)
class PhaseEquations:
    """Symbols and terms of one graph.

    Attributes:
        w: The unknowns. The first are the states, which have a `slope`.
        divisors: The model has a pole where one of these is 0.
        bounds: (2, unknowns). They say on which side of a pole the solution lies.
        family: (unknowns,). Unknowns with one number share their typical size.
        kind: (families,). Families with one number are a trace only if they all are.
        roots: The base and the exponent of each. The first have `tangent_points`, which are symbols
            in the `tangent_residual`; see roots.c.
        branches: The equations and the unknowns of each block with several roots; see branches.c.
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


@dataclass(frozen=True)
class Elements:
    """The Radau elements of a phase, with their solution.

    Attributes:
        values: (elements, points, unknowns)
        starts: (elements, states)
        settings: (elements, settings)
        given: (elements, points, given)
        rates: (elements,), the inverse of each width.
    """

    values: np.ndarray
    starts: np.ndarray
    settings: np.ndarray
    given: np.ndarray
    rates: np.ndarray

    def __len__(self) -> int:
        return len(self.rates)

    def first(self, count: int) -> "Elements":
        return Elements(*(array[:count] for array in vars(self).values()))


class ElementError(Exception):
    """An element could not be solved or factored. `reached` is the share of it that could."""

    def __init__(self, status: Status, element: int, equation: int, reached: float) -> None:
        super().__init__(status, element, equation, reached)
        self.status, self.element, self.equation, self.reached = status, element, equation, reached


class FactorSet:
    """The LU factors of all elements of one solution."""

    def __init__(self, count: int, spare: collections.deque[tuple[int, Owned]]) -> None:
        room, owned = spare.pop() if spare else (0, None)
        if owned is None or room < count:
            kernel = library()
            room, owned = count, Owned(kernel.rc_factor_set_new(count), kernel.rc_factor_set_free)
        self.count, self.address = count, owned.address
        # Not __del__: in a cycle of garbage, the memory would be freed and kept as a spare too.
        weakref.finalize(self, spare.append, (room, owned)).atexit = False


class _PivotChooser:
    """Answers the kernel's requests for pivots. ctypes cannot raise through C, so an exception
    waits in `error`."""

    def __init__(self, pattern: pivots.PointPattern, differentiation: np.ndarray) -> None:
        self._pattern, self._differentiation = pattern, differentiation
        self.error: BaseException | None = None

    def __call__(self, block: int, rate: float, *addresses: int) -> None:
        entries, scale, rows, columns, status = addresses
        pattern, points = self._pattern, len(self._differentiation)
        lanes = -(-points // _LANES) * _LANES
        try:
            order = (pivots.order_scalars if block == 1 else pivots.order_blocks)(
                pattern,
                _view(entries, len(pattern.rows) * lanes).reshape(-1, lanes)[:, :points],
                rate * self._differentiation,
                _view(scale, pattern.size),
            )
            if order is not None:
                for target, part in zip((rows, columns), order, strict=True):
                    _view(target, pattern.size * points // block, ctypes.c_int32)[:] = part
            _view(status, 1, ctypes.c_int32)[0] = Status.SINGULAR if order is None else Status.OK
        except BaseException as error:
            self.error = error


def _by_place(entries: Entries) -> dict[tuple[int, int], int]:
    """The entries' nodes, by row and input."""
    places = zip(entries.rows.tolist(), entries.inputs.tolist(), strict=True)
    return dict(zip(places, entries.nodes.tolist(), strict=True))


def _view(start: int, count: int, kind: Any = ctypes.c_double) -> np.ndarray:
    return np.frombuffer((kind * count).from_address(start), kind)


class PhaseKernel:
    """Serves any mesh with one number of points. Threads take turns.

    Attributes:
        linear: Whether the equations are linear in the slopes and the unknowns.
        timed: Whether their Jacobian depends on the given numbers.
        jacobian, signal_jacobian: The entries of the residual's and the signals' derivatives by
            the slopes and the unknowns.
        branch_signs: (branches,). The sign that each block's determinant must have, or 0 for any.
    """

    def __init__(self, equations: PhaseEquations, differentiation: np.ndarray) -> None:
        """differentiation (points, points): gives the slopes from the changes since the start."""
        e = equations
        self.points, self.states, self.unknowns = len(differentiation), len(e.slope), len(e.w)
        self.settings, self.given, self.signals = len(e.settings), len(e.given), len(e.signals)
        if not (
            1 <= self.points <= _MOST_POINTS and self.states <= len(e.residual) == len(e.w) > 0
        ):
            raise ValueError("The kernel needs 1 to 9 points, and an equation for each unknown.")
        active = self.states + self.unknowns
        inputs = [*e.slope, *e.w, *e.settings, *e.given]
        bits = [ACTIVE] * active + [_SETTING] * self.settings + [_GIVEN] * self.given
        operands = [root[k] for k in (0, 1) for root in e.roots]
        groups = e.residual, e.signals, e.divisors, operands, [0.0]
        self._tape = tape = Tape(e.graph, inputs, list(itertools.chain(*groups)), bits)
        residual, signals, divisors, roots, (zero,) = np.split(
            tape.outputs, np.cumsum([len(group) for group in groups[:-1]])
        )
        self._differentiated = np.append(residual, signals)
        self.jacobian, self.signal_jacobian = self.differentiate(slice(active))
        self.linear = not (self.jacobian.depends & ACTIVE).any()
        self.timed = bool((self.jacobian.depends & _GIVEN).any())
        self._signals, self._jacobian = tape.program(signals), tape.program(self.jacobian.nodes)
        self._programs = tape.program(residual), self._jacobian, tape.program(divisors)
        self._roots, self._steep = tape.program(roots), len(e.tangent_points)
        self._root_programs = (
            tape.program(roots.reshape(2, -1)[:, : self._steep].ravel()),
            *self._on_tangents(e, inputs, bits),
        )
        self.branches, self.branch_signs = list(e.branches), np.zeros(len(e.branches))
        self._branch_entries = tape.program(self._dense_blocks(zero))
        self._lock = threading.Lock()
        self._spare = collections.deque[tuple[int, Owned]](maxlen=_SPARE_FACTORS)
        self.cache: dict[Any, Any] = {}
        """What `Sensitivities` compiles."""
        self._create(e, np.array(differentiation, float, order="C"))

    def _on_tangents(self, e: PhaseEquations, inputs: list[int], bits: list[int]) -> list[Program]:
        """The residual, and the Jacobian on the pattern of `jacobian`."""
        if not self._steep:
            return list(self._programs[:2])
        inputs, bits = [*inputs, *e.tangent_points], bits + [_GIVEN] * self._steep
        tape = Tape(e.graph, inputs, [*e.tangent_residual, 0.0], bits)
        residual, zero = tape.outputs[:-1], tape.outputs[-1]
        nodes = _by_place(tape.differentiate(residual, slice(self.states + self.unknowns)))
        entries = [nodes.get(place, zero) for place in _by_place(self.jacobian)]
        return [tape.program(residual), tape.program(np.array(entries))]

    def _dense_blocks(self, zero: int) -> np.ndarray:
        """The nodes of each branch's Jacobian, by rows."""
        nodes = _by_place(self.jacobian) if self.branches else {}
        places = ((i, self.states + k) for rows, own in self.branches for i in rows for k in own)
        return np.array([nodes.get(place, zero) for place in places], int)

    def _create(self, equations: PhaseEquations, differentiation: np.ndarray) -> None:
        n, rows, inputs = self.unknowns, self.jacobian.rows, self.jacobian.inputs
        by_slope = inputs < self.states
        columns = np.where(by_slope, inputs, inputs - self.states)
        self.pattern = pivots.PointPattern(rows, columns, by_slope, n)
        self._chooser = _PivotChooser(self.pattern, differentiation)
        kind = indices(equations.kind, len(equations.kind))
        family = indices(equations.family, len(kind))
        row_starts = np.searchsorted(rows, np.arange(n + 1)).astype(np.int32)
        lower, upper = (np.array(side, float) for side in equations.bounds)
        sizes = indices([len(own) for own, _ in self.branches], LARGEST_BLOCK + 1)
        named = indices([own[-1] for own, _ in self.branches], n)
        branched = indices([k for _, own in self.branches for k in own], n)
        of_branches = sizes, named, branched, self.branch_signs
        self._read_by_kernel = kind, family, row_starts, differentiation, lower, upper, of_branches
        self._model = ModelStruct(
            *(self.points, self.states, n, self.settings, self.given, len(kind), len(kind)),
            *(self.linear, self.timed, self._steep, len(self.branches), len(branched)),
            *(program.address for program in self._programs),
            row_starts.ctypes.data,
            address(inputs, rows.shape, np.int32),
            address(family, (n,), np.int32),
            kind.ctypes.data,
            address(differentiation, (self.points, self.points)),
            address(lower, (n,)),
            address(upper, (n,)),
            *(program.address for program in (*self._root_programs, self._branch_entries)),
            *(array.ctypes.data for array in of_branches),
            ChoosePivots(self._chooser),
        )
        kernel = library()
        self._owned = Owned(kernel.rc_phase_new(ctypes.byref(self._model)), kernel.rc_phase_free)
        self.address = self._owned.address

    def differentiate(self, by: Any) -> tuple[Entries, Entries]:
        """The entries of the residual's and of the signals' derivatives by some inputs."""
        both = self._tape.differentiate(self._differentiated, by)
        signals = both.select(both.rows >= self.unknowns)
        return both.select(both.rows < self.unknowns), signals._replace(
            rows=signals.rows - self.unknowns
        )

    def program(self, nodes: np.ndarray) -> Program:
        """For `sample`, from the nodes of some entries."""
        return self._tape.program(nodes)

    def _struct(self, elements: Elements, count: int | None = None) -> Any:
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

    def ranges(self, first: int, end: int, weight: float = 1.0) -> Iterator[tuple[int, int]]:
        """The elements of each call, if one costs `weight` times as much as solving it."""
        stride = max(1, int(_UNKNOWNS_PER_CALL / (self.unknowns * self.points * weight)))
        return ((k, min(k + stride, end)) for k in range(first, end, stride))

    def _call(self, function: Callable[..., int], *arguments: Any) -> None:
        failure = FailureStruct()
        with self._lock:
            if status := function(self.address, *arguments, ctypes.byref(failure)):
                error, self._chooser.error = self._chooser.error, None
                if status == Status.INTERRUPTED:  # Ctrl-C can strike before the chooser's `try`
                    raise error or KeyboardInterrupt
                if status == Status.OUT_OF_MEMORY:
                    raise MemoryError("The kernel of pyomo_rc ran out of memory for its factors.")
                raise ElementError(
                    Status(status), failure.element, failure.equation, failure.reached
                )

    def run(
        self,
        elements: Elements,
        initial: np.ndarray,
        sizes: np.ndarray,
        nearby: Elements | None = None,
        nearby_factors: FactorSet | None = None,
        first: int = 0,
    ) -> None:
        """Solve the elements from `first` on, and fill their starts and values.

        Args:
            initial: (unknowns,). The states at the start, and a guess of the other unknowns.
            sizes: (unknowns,). The largest values so far, which are kept up to date.
            nearby, nearby_factors: A similar solution on the same mesh, and its factors.
        """
        if nearby_factors is not None and nearby_factors.count != len(elements):
            raise ValueError("The nearby factors belong to another mesh.")
        own, shape = self._struct(elements), (self.unknowns,)
        others = (
            address(initial, shape),
            address(sizes, shape),
            None if nearby is None else self._struct(nearby, len(elements)),
            None if nearby_factors is None else nearby_factors.address,
        )
        for span in self.ranges(first, len(elements)):
            self._call(library().rc_phase_run, own, *span, *others)

    def correct(
        self, elements: Elements, follows: np.ndarray, sizes: np.ndarray, first: int = 0
    ) -> None:
        """Solve each element from the guess in its values. Those that `follows` marks start where
        the one before ends, and the others keep their start."""
        own = self._struct(elements)
        initial = elements.values[0, 0].copy()
        others = (
            initial.ctypes.data,
            address(follows, (len(elements),), np.bool_),
            address(sizes, (self.unknowns,)),
        )
        for span in self.ranges(first, len(elements)):
            self._call(library().rc_phase_correct, own, *span, *others)

    def retry(self, elements: Elements, k: int, guess: np.ndarray, sizes: np.ndarray) -> None:
        """Solve element k by a homotopy, from a guess of the values just after its start."""
        vectors = (address(vector, (self.unknowns,)) for vector in (guess, sizes))
        self._call(
            library().rc_phase_retry, self._struct(elements), range(len(elements))[k], *vectors
        )

    def factor(self, elements: Elements) -> FactorSet:
        """The Newton matrices at a solution, with their backward error checked."""
        own = self._struct(elements)
        with self._lock:
            factors = FactorSet(len(elements), self._spare)
        for span in self.ranges(0, len(elements)):
            self._call(library().rc_phase_factor, own, *span, factors.address)
        return factors

    def sample(self, program: Program, elements: Elements, only: int | None = None) -> np.ndarray:
        """(elements, points, the program's outputs), for all elements or `only` one."""
        if program.inputs != self._tape.inputs:
            raise ValueError("The program belongs to another phase.")
        own, chosen = self._struct(elements), range(len(elements))
        chosen = chosen if only is None else range(chosen[only], chosen[only] + 1)
        outputs = np.empty((len(chosen), self.points, program.outputs))
        for first, end in self.ranges(chosen.start, chosen.stop, weight=0.05):
            part = outputs[first - chosen.start :].ctypes.data
            with self._lock:
                library().rc_phase_sample(self.address, program.address, own, first, end, part)
        return outputs

    def sample_signals(self, elements: Elements) -> np.ndarray:
        return self.sample(self._signals, elements)

    def sample_roots(self, elements: Elements) -> np.ndarray:
        """The roots' bases, and then their exponents."""
        return self.sample(self._roots, elements)

    def sample_divisors(self, elements: Elements, only: int | None = None) -> np.ndarray:
        return self.sample(self._programs[2], elements, only)

    def determinant_signs(self, elements: Elements) -> np.ndarray:
        """(elements, points, branches); 0 where a block is singular or undefined."""
        entries = np.nan_to_num(self.sample(self._branch_entries, elements), posinf=0, neginf=0)
        sizes = [len(rows) for rows, _ in self.branches]
        blocks = np.split(entries, np.cumsum(np.square(sizes))[:-1], axis=-1)
        square = (b.reshape(*b.shape[:2], n, n) for b, n in zip(blocks, sizes, strict=True))
        return np.stack([np.linalg.slogdet(block)[0] for block in square], axis=-1)

    def sample_jacobian(self, elements: Elements, only: int | None = None) -> np.ndarray:
        """The values of the entries in `jacobian`."""
        return self.sample(self._jacobian, elements, only)

    def sample_signal_jacobian(self, elements: Elements, only: int | None = None) -> np.ndarray:
        """The values of the entries in `signal_jacobian`."""
        if "signal jacobian" not in self.cache:
            self.cache["signal jacobian"] = self.program(self.signal_jacobian.nodes)
        return self.sample(self.cache["signal jacobian"], elements, only)
