"""Keep algebraic variables on the branch on which they began.

The branch is that of the root which the phase's initial values lead to. The kernel refuses any
other (see branches.c). Where it then finds no root, or one that may be the next branch but one,
the right one is followed from a known point.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_rc.kernel.phase import ElementError, Elements, PhaseKernel

_INSTANT = 1e8
"""The inverse of a width, as a share of the phase, in which no state moves."""
_LEAST_STRIDE, _MOST_STRIDES = 1e-9, 200
_ON_THE_WAY = np.array([0.25, 0.5, 0.75])
"""The shares of the way between two points at which the determinants are sampled."""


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


def point_of(elements: Elements, k: int, point: int) -> Point:
    return Point(elements.values[k, point], elements.settings[k], elements.given[k, point])


def consistent(kernel: PhaseKernel, guess: Point) -> Point | None:
    """The same point with its algebraic variables solved; None if the kernel fails."""
    instant = guess.as_element(kernel)
    try:
        kernel.run(instant, guess.values, np.zeros(len(guess.values)))
    except ElementError:
        return None
    return Point(instant.values[0, 0], guess.settings, guess.given)


def possible_jumps(kernel: PhaseKernel, known: Point, elements: Elements) -> np.ndarray:
    """The elements that may lie on another branch than the point before them; `known` precedes all.

    The next branch but one has the right sign again, but the straight way to it has not.
    """

    def on_the_way(first: np.ndarray, ends: np.ndarray, own: np.ndarray) -> np.ndarray:
        before = np.vstack([first, ends[:-1]])
        before = before[:, None] if own.ndim == 3 else before
        return np.concatenate([before + share * (own - before) for share in _ON_THE_WAY])

    samples = Elements(
        on_the_way(known.values, elements.values[:, -1], elements.values),
        np.tile(elements.starts, (len(_ON_THE_WAY), 1)),
        on_the_way(known.settings, elements.settings, elements.settings),
        on_the_way(known.given, elements.given[:, -1], elements.given),
        np.tile(elements.rates, len(_ON_THE_WAY)),
    )
    is_wrong = (kernel.determinant_signs(samples) * kernel.branch_signs < 0).any(axis=(1, 2))
    return np.flatnonzero(is_wrong.reshape(len(_ON_THE_WAY), -1).any(axis=0))


def continued(kernel: PhaseKernel, known: Point, wanted: Point) -> Point | None:
    """The consistent values for the states and settings of `wanted`, on the branch of `known`."""
    reached, stride, last = 0.0, 1.0, known
    for _ in range(_MOST_STRIDES):
        guess = known.towards(wanted, share := min(reached + stride, 1.0))
        guess.values[kernel.states :] = last.values[kernel.states :]
        found = consistent(kernel, guess)
        if found is None or len(possible_jumps(kernel, last, found.as_element(kernel))):
            if (stride := (share - reached) / 4) < _LEAST_STRIDE:
                break
        elif share == 1:
            return found
        else:
            reached, stride, last = share, 2 * stride, found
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
