"""Solve an element again where the kernel failed on it, or took it to another branch.

All the kernel's guesses derive from the values just before the element. That is not enough where a
jump in an input moves the algebraic variables far, or where their initial values are poor. This
module finds other guesses, by continuation along the branch or by a block-wise implicit Euler step.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_rc.dynamics import root_tracking
from pyomo_rc.dynamics.compiled_phase import CompiledPhase
from pyomo_rc.dynamics.root_tracking import Point
from pyomo_rc.kernel.elements import ElementError, Elements

_EULER_STEPS_PER_ELEMENT = 100.0
"""A guess is sought at the end of an Euler step this many times shorter than the element."""
_SAME_ROOT = 1e-6
"""Two solutions of an element are the same if they differ by less than this, in nominal values."""


def _euler_step(
    phase: CompiledPhase, elements: Elements, k: int, guess: np.ndarray
) -> np.ndarray | None:
    """Return the unknowns after a short implicit Euler step into element k; None on failure."""
    rate = _EULER_STEPS_PER_ELEMENT * elements.rates[k]
    given = np.concatenate([elements.starts[k], [rate], elements.settings[k], elements.given[k, 0]])
    nominal = np.nan_to_num(phase.initial_values.declared_nominal, nan=1.0)
    values, is_violated = phase.euler_solver(guess, given, phase.equations.bounds, nominal)
    return None if is_violated.any() else values


def fix_branch(phase: CompiledPhase, guess: Point) -> Point | None:
    """Solve the algebraic variables from their initial values, and keep the kernel on that branch.

    Returns the consistent point. If there is none, it returns None and any branch is allowed.
    """
    kernel, bounds = phase.kernel, phase.equations.bounds
    with np.errstate(all="ignore"):
        origin = root_tracking.solve_algebraic(kernel, guess)
        if origin is None or np.any(origin.values != np.clip(origin.values, *bounds)):
            values = _euler_step(phase, guess.as_element(kernel), 0, guess.values)
            if values is not None:
                origin = replace(guess, values=values)
    if origin is not None:
        root_tracking.choose_branch(kernel, origin, bounds)
    return origin


@dataclass(frozen=True)
class ElementRetries:
    """Repairs single elements of a phase's solution, in place.

    In all methods, `peaks` of shape (unknowns,) holds the largest absolute values so far.

    Attributes:
        origin: The point from `fix_branch`, or None if no branch is tracked.
    """

    phase: CompiledPhase
    origin: Point | None

    def retry(
        self, elements: Elements, k: int, before: np.ndarray, peaks: np.ndarray, is_trial: bool
    ) -> bool:
        """Solve element k from other guesses than the unknowns `before` it, and tell if one works.

        If `is_trial`, only the cheap guess is tried.
        """
        kernel = self.phase.kernel
        if self._solves(elements, k, self._guess_on_branch(elements, k, before), peaks):
            return True
        if is_trial or kernel.linear:
            return False
        euler_guess = _euler_step(self.phase, elements, k, before)
        if self._solves(elements, k, euler_guess, peaks):
            return True
        if self.origin is None:
            return False
        # The branch may end in a fold here. If there is another, the result will warn of the jump.
        with root_tracking.any_branch(kernel):
            return any(self._solves(elements, k, guess, peaks) for guess in (before, euler_guess))

    def repair_jump(
        self, elements: Elements, previous: Point | None, peaks: np.ndarray, first: int
    ) -> int | None:
        """Find the next element, from `first` on, that has jumped to another branch, and repair it.

        `previous` is a point on the right branch, near the start of the phase. Returns the index of
        the element, after which all must be solved again, or None if none has jumped.
        """
        kernel = self.phase.kernel
        if previous is None or not kernel.branch_signs.any():
            return None
        suspects = root_tracking.possible_jumps(kernel, previous, elements)
        for k in suspects[suspects >= first].tolist():
            original = elements.values[k].copy()
            before = np.append(elements.starts[k], original[0, kernel.states :])
            if self._solves(elements, k, self._guess_on_branch(elements, k, before), peaks):
                changes = np.abs(elements.values[k] - original) / self.phase.nominal_values(peaks)
                if changes.max() > _SAME_ROOT:
                    return k
            elements.values[k] = original
        return None

    def _solves(
        self, elements: Elements, k: int, guess: np.ndarray | None, peaks: np.ndarray
    ) -> bool:
        """Try element k from a guess of the unknowns just after its start."""
        if guess is None:
            return False
        try:
            self.phase.kernel.retry(elements, k, guess, np.maximum(peaks, np.abs(guess)))
        except ElementError:
            return False
        return True

    def _guess_on_branch(self, elements: Elements, k: int, before: np.ndarray) -> np.ndarray | None:
        """Find the unknowns just after the start of element k, by continuation from before it."""
        if self.origin is None:
            return None
        start = root_tracking.point_of(elements, k - 1, -1) if k else self.origin
        target = Point(before, elements.settings[k], elements.given[k, 0])
        solved = root_tracking.follow_branch(self.phase.kernel, start, target)
        return None if solved is None else solved.values
