"""Evaluate terms of a graph, and their sparse Jacobians, with the kernel's interpreter.

The rest of the library uses `Function`, `incidence` and `depends_on`. Beneath them, a `Tape` is the
C code's copy of the expressions, to which forward-mode differentiation appends further nodes, and a
`Program` is the part of a tape that some results need.
"""

import copy
import ctypes
import itertools
import threading
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.kernel.library import Allocation, address, indices, library

ACTIVE = 1
"""As in tape.h: the bit of an input that changes in every call."""

SparseArray = TypeVar("SparseArray", sparse.csr_array, sparse.csc_array)


class Entries(NamedTuple):
    """The structural nonzeros of a Jacobian, sorted by row and then by input.

    Attributes:
        rows, inputs: Shape (entries,). The position of each nonzero.
        nodes: Shape (entries,). The node of the tape that holds its value.
        depends: Shape (entries,). The dependency bits of all inputs that its value depends on.
    """

    rows: np.ndarray
    inputs: np.ndarray
    nodes: np.ndarray
    depends: np.ndarray

    def select(self, chosen: np.ndarray) -> "Entries":
        """Return the entries that a mask or an array of indices picks."""
        return Entries(*(part[chosen] for part in self))

    def by_position(self) -> dict[tuple[int, int], int]:
        """Map each (row, input) to the node that holds its value."""
        positions = zip(self.rows.tolist(), self.inputs.tolist(), strict=True)
        return dict(zip(positions, self.nodes.tolist(), strict=True))


class Program:
    """Compiled instructions that compute `outputs` nodes of a tape from its `inputs`."""

    def __init__(self, memory: Allocation, inputs: int, outputs: int) -> None:
        self._memory = memory
        self.address = memory.address
        self.inputs = inputs
        self.outputs = outputs

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Map shape (inputs,) to (outputs,), or (points, inputs) to (points, outputs)."""
        points = inputs.shape[:-1][:1]
        outputs = np.empty((*points, self.outputs))
        library().rc_program_evaluate(
            self.address,
            points[0] if points else 1,
            address(inputs, (*points, self.inputs)),
            outputs.ctypes.data,
        )
        return outputs


class Tape:
    """The C code's copy of the nodes that some terms need, to which it adds their derivatives.

    Args:
        inputs: The symbols that become the tape's inputs, in this order.
        depends: A dependency bit for each input, by default `ACTIVE`. A program recomputes nodes
            without that bit only when one of their inputs has changed.

    Attributes:
        outputs: The tape's node for each term.
        unbound: How many symbols the terms use that are not among the inputs.
    """

    def __init__(
        self,
        graph: Graph,
        inputs: Sequence[int],
        terms: Sequence[Term],
        depends: Sequence[int] | None = None,
    ) -> None:
        self.outputs = indices([graph.node(term) for term in terms], len(graph))
        nodes, numbers = graph.arrays()
        symbols = indices(inputs, len(nodes))
        if nodes[symbols, 0].any() or len(set(inputs)) < len(inputs):
            raise ValueError("The inputs of a tape must be distinct symbols.")
        bits = np.array([ACTIVE] * len(inputs) if depends is None else depends, np.uint8)
        unbound = ctypes.c_int32()
        kernel = library()
        tape = kernel.rc_tape_new(
            len(nodes),
            address(nodes, (len(nodes), 3), np.int32),
            address(numbers, (len(numbers),)),
            len(symbols),
            symbols.ctypes.data,
            address(bits, symbols.shape, np.uint8),
            len(self.outputs),
            self.outputs.ctypes.data,
            ctypes.byref(unbound),
        )
        self._memory = Allocation(tape, kernel.rc_tape_free)
        self._lock = threading.Lock()
        self.inputs = len(symbols)
        self.unbound = unbound.value
        self._node_count = int(self.outputs.max(initial=-1)) + 1  # a lower bound

    def differentiate(
        self, outputs: np.ndarray, by: slice | np.ndarray, pattern_only: bool = False
    ) -> Entries:
        """Differentiate some of the `outputs` by the inputs that the index `by` picks.

        With `pattern_only`, the positions of the nonzeros are right but their nodes are all 0.
        """
        outputs = indices(outputs, self._node_count)
        wanted = np.zeros(self.inputs, np.uint8)
        wanted[by] = 1
        kernel, tape = library(), self._memory.address
        with self._lock:  # the tape keeps the entries between the two calls
            count = kernel.rc_tape_differentiate(
                tape, len(outputs), outputs.ctypes.data, wanted.ctypes.data, pattern_only
            )
            if count < 0:
                raise MemoryError("The kernel of pyomo_rc ran out of memory for a Jacobian.")
            table = np.empty((count, 4), np.int32)
            kernel.rc_tape_entries(tape, table.ctypes.data)
            self._node_count = max(self._node_count, int(table[:, 2].max(initial=-1)) + 1)
        return Entries(*np.ascontiguousarray(table.T))

    def program(self, nodes: np.ndarray) -> Program:
        """Compile a program that computes these nodes."""
        if self.unbound:
            raise ValueError("The terms of a program use symbols that are not among its inputs.")
        nodes, kernel = indices(nodes, self._node_count), library()
        program = kernel.rc_program_new(self._memory.address, len(nodes), nodes.ctypes.data)
        return Program(Allocation(program, kernel.rc_program_free), self.inputs, len(nodes))


def _pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """Build a matrix with ones at these positions, which must be sorted by row."""
    starts = np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32)
    return sparse.csr_array((np.ones(len(rows)), columns, starts), shape=shape)


def incidence(graph: Graph, terms: Sequence[Term], symbols: Sequence[int]) -> sparse.csr_array:
    """Return the matrix of shape (terms, symbols) that is 1 where a term depends on a symbol."""
    tape = Tape(graph, symbols, terms)
    entries = tape.differentiate(tape.outputs, slice(None), pattern_only=True)
    return _pattern(entries.rows, entries.inputs, (len(terms), len(symbols)))


def depends_on(graph: Graph, terms: Sequence[Term], symbols: Sequence[int]) -> np.ndarray:
    """Tell for each term whether it depends on any of the symbols."""
    if not terms or not symbols:
        return np.zeros(len(terms), bool)
    return np.diff(incidence(graph, terms, symbols).indptr) > 0


def with_nonzeros(matrix: SparseArray, data: np.ndarray) -> SparseArray:
    """Return a matrix with the same sparsity pattern and other nonzeros.

    This is faster than SciPy's constructor, which would check the pattern again.
    """
    new = copy.copy(matrix)
    new.data = data
    return new


def _concatenated(arguments: Sequence[np.ndarray]) -> np.ndarray:
    return np.ascontiguousarray(np.concatenate(arguments, axis=-1), float)


class Jacobian:
    """The sparse Jacobian of a `Function` by its first `columns` scalar inputs.

    Attributes:
        rows, columns: Shape (nonzeros,). The position of each structural nonzero.
    """

    def __init__(self, tape: Tape, columns: int) -> None:
        entries = tape.differentiate(tape.outputs, slice(columns))
        self.rows, self.columns = entries.rows, entries.inputs
        self._program = tape.program(entries.nodes)
        self._pattern = _pattern(self.rows, self.columns, (len(tape.outputs), columns))

    def nonzeros(self, *arguments: np.ndarray) -> np.ndarray:
        """Evaluate the nonzeros: shape (nonzeros,), or (points, nonzeros) for rows of arguments."""
        return self._program(_concatenated(arguments))

    def __call__(self, *arguments: np.ndarray) -> sparse.csr_array:
        """Evaluate the matrix at one point."""
        return with_nonzeros(self._pattern, self.nonzeros(*arguments))


class Function:
    """Terms of a graph, compiled as a function of vectors. Threads may share one.

    Each of the `arguments` is a list of symbols, for which a call takes one array.
    """

    def __init__(
        self, graph: Graph, arguments: Sequence[Sequence[int]], terms: Sequence[Term]
    ) -> None:
        self._tape = Tape(graph, list(itertools.chain(*arguments)), terms)
        self._program = self._tape.program(self._tape.outputs)
        self._sizes = [len(argument) for argument in arguments]
        self._jacobians: dict[int | None, Jacobian] = {}

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        """Evaluate the terms: shape (terms,), or (points, terms) for rows of arguments."""
        return self._program(_concatenated(arguments))

    def jacobian(self, first: int | None = None) -> Jacobian:
        """Return the Jacobian by the `first` so many arguments, side by side; by default by all."""
        if first not in self._jacobians:
            self._jacobians[first] = Jacobian(self._tape, sum(self._sizes[:first]))
        return self._jacobians[first]
