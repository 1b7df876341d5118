"""Keep algebraic variables on the branch on which they began.

The branch is that of the root which the phase's initial values lead to. The kernel refuses any
other (see branches.c). Where it then finds no root, the right one is followed from a known point.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_rc.kernel.phase import ElementError, Elements, PhaseKernel

_INSTANT = 1e8
"""The inverse of a width, as a share of the phase, in which no state moves."""
_LEAST_STRIDE, _MOST_STRIDES = 1e-9, 200


@dataclass(frozen=True)
class Point:
    """The values (unknowns,) at one instant, with its settings (slots,) and given numbers."""

    values: np.ndarray
    settings: np.ndarray
    given: np.ndarray

    def towards(self, other: "Point", share: float) -> "Point":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Point(*(own + share * (theirs - own) for own, theirs in pairs))

    def as_element(self, kernel: PhaseKernel) -> Elements:
        values, given = (np.tile(own, (1, kernel.points, 1)) for own in (self.values, self.given))
        starts = self.values[None, : kernel.states].copy()
        return Elements(values, starts, self.settings[None].copy(), given, np.array([_INSTANT]))


def consistent(kernel: PhaseKernel, guess: Point) -> Point | None:
    """The same point with its algebraic variables solved; None if the kernel fails."""
    instant = guess.as_element(kernel)
    try:
        kernel.run(instant, guess.values, np.zeros(len(guess.values)))
    except ElementError:
        return None
    return Point(instant.values[0, 0], guess.settings, guess.given)


def continued(kernel: PhaseKernel, known: Point, wanted: Point) -> Point | None:
    """The consistent values for the states and settings of `wanted`, on the branch of `known`."""
    reached, stride, algebraic = 0.0, 1.0, known.values[kernel.states :]
    for _ in range(_MOST_STRIDES):
        guess = known.towards(wanted, share := min(reached + stride, 1.0))
        guess.values[kernel.states :] = algebraic
        if (found := consistent(kernel, guess)) is None:
            if (stride := (share - reached) / 4) < _LEAST_STRIDE:
                break
        elif share == 1:
            return found
        else:
            reached, stride, algebraic = share, 2 * stride, found.values[kernel.states :]
    return None


def choose_branch(kernel: PhaseKernel, first: Point, bounds: np.ndarray) -> None:
    """Make the kernel keep to the branch of this consistent point, as far as it is in `bounds`."""
    signs = kernel.determinant_signs(first.as_element(kernel))[0, 0]
    slack = 1e-6 * np.abs(first.values).max()
    is_inside = np.abs(first.values - np.clip(first.values, *bounds)) <= slack
    kernel.branch_signs[:] = signs * [is_inside[own].all() for _, own in kernel.branches]


@contextlib.contextmanager
def any_branch(kernel: PhaseKernel) -> Iterator[None]:
    """The caller holds the process's lock."""
    kept = kernel.branch_signs.copy()
    kernel.branch_signs[:] = 0
    try:
        yield
    finally:
        kernel.branch_signs[:] = kept
