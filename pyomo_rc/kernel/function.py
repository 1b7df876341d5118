"""Terms of a graph, compiled for the kernel's interpreter: their values and sparse Jacobians."""

import copy
import ctypes
import itertools
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.kernel.library import Owned, address, indices, library

ACTIVE = 1
"""As in tape.h: the bit of an input that changes in every call."""


class Entries(NamedTuple):
    """The structural nonzeros of a Jacobian, sorted by row and then by input."""

    rows: np.ndarray
    inputs: np.ndarray
    nodes: np.ndarray
    depends: np.ndarray
    """The bits of all inputs that each depends on."""

    def select(self, chosen: np.ndarray) -> "Entries":
        return Entries(*(part[chosen] for part in self))


class Program:
    """Computes some nodes of a tape from its inputs."""

    def __init__(self, owned: Owned, inputs: int, outputs: int) -> None:
        self._owned, self.address, self.inputs, self.outputs = owned, owned.address, inputs, outputs

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """(inputs,) -> (outputs,), or (points, inputs) -> (points, outputs)."""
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
    """The kernel's copy of the nodes that some terms need, to which it adds their derivatives.

    Attributes:
        outputs: The tape's node for each term.
        unbound: How many symbols the terms use beside the inputs.
    """

    def __init__(
        self,
        graph: Graph,
        inputs: Sequence[int],
        terms: Sequence[Term],
        depends: Sequence[int] | None = None,
    ) -> None:
        """`depends` has a bit for each input, by default `ACTIVE`."""
        self.outputs = indices([graph.node(term) for term in terms], len(graph))
        nodes, numbers = graph.arrays()
        symbols = indices(inputs, len(nodes))
        if nodes[symbols, 0].any() or len(set(inputs)) < len(inputs):
            raise ValueError("The inputs of a tape must be distinct symbols.")
        bits = np.array([ACTIVE] * len(inputs) if depends is None else depends, np.uint8)
        unbound, kernel = ctypes.c_int32(), library()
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
        self._owned, self._lock = Owned(tape, kernel.rc_tape_free), threading.Lock()
        self.inputs, self.unbound = len(symbols), unbound.value
        self._known = int(self.outputs.max(initial=-1)) + 1  # nodes that surely exist

    def differentiate(self, outputs: np.ndarray, by: Any, pattern_only: bool = False) -> Entries:
        """Of some of the `outputs`, by the inputs that the index `by` picks."""
        outputs, wanted = indices(outputs, self._known), np.zeros(self.inputs, np.uint8)
        wanted[by] = 1
        kernel, tape = library(), self._owned.address
        with self._lock:  # the tape keeps the entries between the two calls
            count = kernel.rc_tape_differentiate(
                tape, len(outputs), outputs.ctypes.data, wanted.ctypes.data, pattern_only
            )
            if count < 0:
                raise MemoryError("The kernel of pyomo_rc ran out of memory for a Jacobian.")
            table = np.empty((count, 4), np.int32)
            kernel.rc_tape_entries(tape, table.ctypes.data)
            self._known = max(self._known, int(table[:, 2].max(initial=-1)) + 1)
        return Entries(*np.ascontiguousarray(table.T))

    def program(self, nodes: np.ndarray) -> Program:
        if self.unbound:
            raise ValueError("The terms of a program use symbols that are not among its inputs.")
        nodes, kernel = indices(nodes, self._known), library()
        made = kernel.rc_program_new(self._owned.address, len(nodes), nodes.ctypes.data)
        return Program(Owned(made, kernel.rc_program_free), self.inputs, len(nodes))


def _pattern(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    starts = np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32)
    return sparse.csr_array((np.ones(len(rows)), columns, starts), shape=shape)


def incidence(graph: Graph, terms: Sequence[Term], symbols: Sequence[int]) -> sparse.csr_array:
    """(terms, symbols): 1 where a term depends on a symbol."""
    tape = Tape(graph, symbols, terms)
    entries = tape.differentiate(tape.outputs, slice(None), pattern_only=True)
    return _pattern(entries.rows, entries.inputs, (len(terms), len(symbols)))


def depends_on(graph: Graph, terms: Sequence[Term], symbols: Sequence[int]) -> np.ndarray:
    """For each term, whether it depends on any of the symbols."""
    if not terms or not symbols:
        return np.zeros(len(terms), bool)
    return np.diff(incidence(graph, terms, symbols).indptr) > 0


def refilled(matrix: Any, data: np.ndarray) -> Any:
    """The same pattern with other values. SciPy's constructor would check the pattern again."""
    new = copy.copy(matrix)
    new.data = data
    return new


def _joined(arguments: Sequence[np.ndarray]) -> np.ndarray:
    return np.ascontiguousarray(np.concatenate(arguments, axis=-1), float)


class Jacobian:
    """Of a `Function`, by its first arguments. `rows` and `columns` list its nonzeros."""

    def __init__(self, tape: Tape, columns: int) -> None:
        entries = tape.differentiate(tape.outputs, slice(columns))
        self.rows, self.columns = entries.rows, entries.inputs
        self._program = tape.program(entries.nodes)
        self._pattern = _pattern(self.rows, self.columns, (len(tape.outputs), columns))

    def nonzeros(self, *arguments: np.ndarray) -> np.ndarray:
        """Their values; with a row for each point, if the arguments have one."""
        return self._program(_joined(arguments))

    def __call__(self, *arguments: np.ndarray) -> sparse.csr_array:
        return refilled(self._pattern, self.nonzeros(*arguments))


class Function:
    """Terms as a function of some lists of symbols. Threads may share one."""

    def __init__(
        self, graph: Graph, arguments: Sequence[Sequence[int]], terms: Sequence[Term]
    ) -> None:
        self._tape = Tape(graph, list(itertools.chain(*arguments)), terms)
        self._program = self._tape.program(self._tape.outputs)
        self._sizes = [len(argument) for argument in arguments]
        self._jacobians: dict[int | None, Jacobian] = {}

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        """The terms' values; with a row for each point, if the arguments have one."""
        return self._program(_joined(arguments))

    def jacobian(self, first: int | None = None) -> Jacobian:
        """By so many of the arguments, side by side; by default by all."""
        if first not in self._jacobians:
            self._jacobians[first] = Jacobian(self._tape, sum(self._sizes[:first]))
        return self._jacobians[first]
