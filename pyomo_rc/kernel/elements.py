"""The finite elements of a phase in time: their solution, their LU factors, and their failures.

These are the data that `phase.PhaseKernel` and its callers exchange.
"""

import collections
import weakref
from dataclasses import dataclass

import numpy as np

from pyomo_rc.kernel.library import Allocation, Status, library

FactorPool = collections.deque[tuple[int, Allocation]]
"""Memory of discarded `FactorSet`s, each with the number of elements that it can hold."""


@dataclass(frozen=True)
class Elements:
    """The Radau elements of a phase. The kernel fills `values` and `starts` in place.

    Attributes:
        values: Shape (elements, points, unknowns). The unknowns at the collocation points.
        starts: Shape (elements, states). The states at the start of each element.
        settings: Shape (elements, settings). The inputs and parameters, constant in an element.
        given: Shape (elements, points, given). Known numbers that vary in time.
        rates: Shape (elements,). The inverse of each element's width.
    """

    values: np.ndarray
    starts: np.ndarray
    settings: np.ndarray
    given: np.ndarray
    rates: np.ndarray

    def __len__(self) -> int:
        return len(self.rates)

    def first(self, count: int) -> "Elements":
        """Return a view of the first `count` elements."""
        return Elements(*(array[:count] for array in vars(self).values()))

    def peak_values(self) -> np.ndarray:
        """Return the largest absolute value of each unknown, with shape (unknowns,)."""
        return np.abs(self.values).reshape(-1, self.values.shape[2]).max(axis=0)


class ElementError(Exception):
    """An element could not be solved, or its Newton matrix could not be factored.

    Attributes:
        status: The kind of failure.
        element: The index of the element.
        equation: The index of the equation that is most likely at fault.
        solved_fraction: The fraction of the element's width that the homotopy could solve.
    """

    def __init__(self, status: Status, element: int, equation: int, solved_fraction: float) -> None:
        super().__init__(status, element, equation, solved_fraction)
        self.status = status
        self.element = element
        self.equation = equation
        self.solved_fraction = solved_fraction


class FactorSet:
    """The LU factors of the Newton matrices of `count` elements, in the kernel's memory.

    The memory comes from the `pool` if possible, and returns to it when this object is collected.
    """

    def __init__(self, count: int, pool: FactorPool) -> None:
        capacity, memory = pool.pop() if pool else (0, None)
        if memory is None or capacity < count:
            capacity = count
            memory = Allocation(library().rc_factor_set_new(count), library().rc_factor_set_free)
        self.count = count
        self.address = memory.address
        # Not __del__: in a reference cycle, the memory would be both freed and put in the pool.
        weakref.finalize(self, pool.append, (capacity, memory)).atexit = False
