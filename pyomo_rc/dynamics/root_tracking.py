"""Keep algebraic variables on one solution branch, where their equations have several roots.

The branch is that of the root which the phase's initial values lead to. Along a branch, the
Jacobian determinant of each algebraic block keeps its sign, so the kernel rejects a root with the
other sign (branches.c). It may then find no root, or one that is two branches away and so has the
right sign again. In both cases the right root is reached here, by continuation from a known point.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_rc.kernel.elements import ElementError, Elements
from pyomo_rc.kernel.phase import PhaseKernel

_INSTANT_RATE = 1e8
"""The inverse width of an element so short that no state moves in it, and only the algebraic
variables are solved for."""
_MIN_INCREMENT, _MAX_CONTINUATION_STEPS = 1e-9, 200
"""Continuation gives up below this fraction of the way, or after this many steps."""
_TEST_FRACTIONS = np.array([0.25, 0.5, 0.75])
"""Where on the straight line between two points the determinants are sampled."""
_BOUND_TOLERANCE = 1e-6
"""A value outside its bounds by this fraction of the largest value still counts as inside."""


@dataclass(frozen=True)
class Point:
    """One instant of a phase: `values` (unknowns,), `settings` (slots,) and `given` (given,)."""

    values: np.ndarray
    settings: np.ndarray
    given: np.ndarray

    def towards(self, other: "Point", fraction: float) -> "Point":
        """Interpolate linearly between this point and another."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Point(*(start + fraction * (end - start) for start, end in pairs))

    def as_element(self, kernel: PhaseKernel) -> Elements:
        """Return one very short element that has these values at all its collocation points."""
        return Elements(
            values=np.tile(self.values, (1, kernel.points, 1)),
            starts=self.values[None, : kernel.states].copy(),
            settings=self.settings[None].copy(),
            given=np.tile(self.given, (1, kernel.points, 1)),
            rates=np.array([_INSTANT_RATE]),
        )


def point_of(elements: Elements, k: int, point: int) -> Point:
    """Return one collocation point of element k."""
    return Point(elements.values[k, point], elements.settings[k], elements.given[k, point])


def solve_algebraic(kernel: PhaseKernel, guess: Point) -> Point | None:
    """Solve for the algebraic variables at a point, with its states fixed; None on failure."""
    instant = guess.as_element(kernel)
    try:
        kernel.run(instant, guess.values, np.zeros(len(guess.values)))
    except ElementError:
        return None
    return Point(instant.values[0, 0], guess.settings, guess.given)


def possible_jumps(kernel: PhaseKernel, previous: Point, elements: Elements) -> np.ndarray:
    """Return the indices of the elements that may lie on another branch than the point before them.

    `previous` is the point before the first element. A root two branches away has the right sign
    of the determinant, but some point on the straight line to it has not.
    """

    def intermediate(first: np.ndarray, ends: np.ndarray, targets: np.ndarray) -> np.ndarray:
        before = np.vstack([first, ends[:-1]])
        before = before[:, None] if targets.ndim == 3 else before
        return np.concatenate([before + s * (targets - before) for s in _TEST_FRACTIONS])

    samples = Elements(
        values=intermediate(previous.values, elements.values[:, -1], elements.values),
        starts=np.tile(elements.starts, (len(_TEST_FRACTIONS), 1)),
        settings=intermediate(previous.settings, elements.settings, elements.settings),
        given=intermediate(previous.given, elements.given[:, -1], elements.given),
        rates=np.tile(elements.rates, len(_TEST_FRACTIONS)),
    )
    wrong_sign = (kernel.determinant_signs(samples) * kernel.branch_signs < 0).any(axis=(1, 2))
    return np.flatnonzero(wrong_sign.reshape(len(_TEST_FRACTIONS), -1).any(axis=0))


def follow_branch(kernel: PhaseKernel, start: Point, target: Point) -> Point | None:
    """Solve the algebraic variables at `target`, on the branch of `start`; None on failure.

    This is natural-parameter continuation along the straight line between the two points' states
    and settings. The increment doubles after a success, and is quartered after a failure.
    """
    reached, increment = 0.0, 1.0
    last_solved = start
    for _ in range(_MAX_CONTINUATION_STEPS):
        fraction = min(reached + increment, 1.0)
        guess = start.towards(target, fraction)
        guess.values[kernel.states :] = last_solved.values[kernel.states :]
        solved = solve_algebraic(kernel, guess)
        if solved is None or len(possible_jumps(kernel, last_solved, solved.as_element(kernel))):
            increment = (fraction - reached) / 4
            if increment < _MIN_INCREMENT:
                break
        elif fraction == 1:
            return solved
        else:
            reached, last_solved = fraction, solved
            increment *= 2
    return None


def choose_branch(kernel: PhaseKernel, point: Point, bounds: np.ndarray) -> None:
    """Make the kernel keep to the branch of this consistent point.

    A block whose unknowns violate their `bounds` at the point is left free to take any branch.
    """
    signs = kernel.determinant_signs(point.as_element(kernel))[0, 0]
    tolerance = _BOUND_TOLERANCE * np.abs(point.values).max()
    is_inside = np.abs(point.values - np.clip(point.values, *bounds)) <= tolerance
    kernel.branch_signs[:] = signs * [is_inside[unknowns].all() for _, unknowns in kernel.branches]


@contextlib.contextmanager
def any_branch(kernel: PhaseKernel) -> Iterator[None]:
    """Let the kernel accept roots on any branch meanwhile. The caller holds the model's lock."""
    chosen_signs = kernel.branch_signs.copy()
    kernel.branch_signs[:] = 0
    try:
        yield
    finally:
        kernel.branch_signs[:] = chosen_signs
