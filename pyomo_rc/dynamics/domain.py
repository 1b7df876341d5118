"""Find where, and how far, a solution leaves the domain of its equations.

The domain has three parts: the variables' bounds, a base of at least 0 in each root (fractional
power), and the branch on which each algebraic variable began. Discretization error takes a solution
a little outside it. Such an *excursion* is measured here, relative to the quantity's nominal value
over the whole cycle. `accuracy` refines the grid where it finds one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.dynamics.nominal import shared_by_phases
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.elements import ElementError, Elements
from pyomo_rc.kernel.function import incidence
from pyomo_rc.kernel.library import Status
from pyomo_rc.modeling.polynomials import interpolation

_HARMFUL_EXCURSION = 0.02
"""A relative excursion above this may be the cause of a later breakdown."""
_UNDEFINED_EXCURSION = 0.25
"""No grid that is worth refining takes the base of a root this far below 0, relatively."""
_BASE_NOISE = 1e-9
"""A base this near 0 counts as 0: in an empty plant it has no scale to be compared with."""
_JITTER = 1e-4
"""A base's scale is its value at the nominal values. These are perturbed by this fraction,
so that a difference of two variables with one nominal value does not vanish."""


def nominal_values_over_cycle(
    steppers: Sequence[Stepper], peaks: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return `nominal.shared_by_phases` for these phases, from their peak values (unknowns,)."""
    nominal_values = [stepper.nominal_values for stepper in steppers]
    return shared_by_phases(nominal_values, [stepper.initial for stepper in steppers], peaks)


def bound_violations(stepper: Stepper, elements: Elements) -> np.ndarray:
    """Return the violations of the bounds, with shape (elements, points, unknowns).

    They are positive above an upper bound, negative below a lower one, and otherwise 0.
    """
    return elements.values - np.clip(elements.values, *stepper.phase.bounds)


def _root_bases(stepper: Stepper, elements: Elements) -> np.ndarray:
    """Evaluate the bases, with shape (elements, points, roots).

    An exponent may be a setting. While it is whole or negative there is no root, and the base
    counts as 0.
    """
    bases, exponents = np.split(stepper.kernel.sample_roots(elements), 2, axis=-1)
    return np.where((exponents > 0) & (exponents % 1 > 0), np.nan_to_num(bases), 0.0)


def negative_base_excursions(
    stepper: Stepper, elements: Elements, nominal: np.ndarray
) -> np.ndarray:
    """Return how far each root's base is below 0, relatively, with shape (elements, points, roots).

    A base's scale is its peak value, or its value at the unknowns' `nominal` values if larger.
    """
    bases = _root_bases(stepper, elements)
    if not np.any(bases < -_BASE_NOISE):
        return np.zeros(bases.shape)
    jittered = nominal * (1 + _JITTER * np.random.default_rng(0).standard_normal(len(nominal)))
    at_nominal = _root_bases(stepper, stepper.constant_element(jittered, elements.settings[0]))
    scale = np.maximum(np.abs(bases).max(axis=(0, 1)), np.abs(at_nominal[0, 0]))
    return np.where(bases < -_BASE_NOISE, -bases / (scale + _BASE_NOISE), 0.0)


@dataclass(frozen=True)
class NegativeBase:
    """A root whose base goes below 0 in some phase.

    Attributes:
        excursions: Shape (elements,). The largest relative excursion in each element.
        root: The index of the root among those of the phase.
    """

    stepper: Stepper
    elements: Elements
    excursions: np.ndarray
    root: int

    @property
    def equation(self) -> int | None:
        """The index of an equation that has the root, or None if only an output has it."""
        return self.stepper.phase.roots.equation_of(self.root)

    @property
    def variables(self) -> list[str]:
        """The names of the unknowns that the base depends on."""
        phase = self.stepper.phase
        used = incidence(phase.graph, [phase.roots.members[self.root].base], phase.w).indices
        return [phase.unknowns[k].name for k in used]


def touches_zero(steppers: Sequence[Stepper], phases: Sequence[PhaseSolution]) -> bool:
    """Tell whether the base of any root is ever 0 or below."""
    for stepper, solution in zip(steppers, phases, strict=True):
        bases, _ = np.split(stepper.kernel.sample_roots(solution.elements), 2, axis=-1)
        if np.any(bases <= 0):
            return True
    return False


def negative_base(
    steppers: Sequence[Stepper], phases: Sequence[PhaseSolution]
) -> NegativeBase | None:
    """Find the root whose base goes furthest below 0 in a cycle, or None if no base does."""
    if not any(
        stepper.phase.roots.members and _root_bases(stepper, solution.elements).min() < -_BASE_NOISE
        for stepper, solution in zip(steppers, phases, strict=True)
    ):
        return None
    nominal_values = nominal_values_over_cycle(
        steppers, [solution.peak_values for solution in phases]
    )
    candidates = []
    for stepper, solution, nominal in zip(steppers, phases, nominal_values, strict=True):
        if stepper.phase.roots.members:
            excursions = negative_base_excursions(stepper, solution.elements, nominal).max(axis=1)
            root = int(excursions.max(axis=0).argmax())
            candidates.append(NegativeBase(stepper, solution.elements, excursions[:, root], root))
    return max(candidates, key=lambda candidate: candidate.excursions.max())


def check_roots(steppers: Sequence[Stepper], phases: Sequence[PhaseSolution]) -> None:
    """Raise a `BreakdownError` if the base of a root goes far below 0.

    The compiled equations extend each root below 0, but only to absorb discretization error.
    """
    worst = negative_base(steppers, phases)
    if worst is None or worst.excursions.max() < _UNDEFINED_EXCURSION:
        return
    element = int(np.argmax(worst.excursions > _HARMFUL_EXCURSION))
    if (equation := worst.equation) is not None:
        failure = ElementError(Status.UNDEFINED, element, equation, 0)
        raise worst.stepper.breakdown(failure, worst.elements)
    error = BreakdownError(
        f"An output signal is undefined in phase {worst.stepper.phase.name}: it takes a root of "
        f"something negative, from {', '.join(worst.variables[:6])}."
    )
    error.element = worst.stepper.number, element
    raise error


def off_branch(stepper: Stepper, elements: Elements) -> list[str]:
    """Name the algebraic variables that are anywhere on another branch than they began on."""
    kernel = stepper.kernel
    if not kernel.branches:
        return []
    has_jumped = (kernel.determinant_signs(elements) * kernel.branch_signs < 0).any(axis=(0, 1))
    unknowns = [k for block in np.flatnonzero(has_jumped) for k in kernel.branches[block][1]]
    return [stepper.phase.unknowns[k].name for k in unknowns]


def pole_between(stepper: Stepper, first: Elements, second: Elements) -> bool:
    """Tell whether two solutions of a phase begin on opposite sides of a pole of its equations.

    Each divisor is compared at the first point whose equations have it. Elsewhere it is 0.
    """
    signs = np.sign(stepper.kernel.sample_divisors(first))
    signs *= np.sign(stepper.kernel.sample_divisors(second))
    elements, points, divisors = signs.shape
    signs = signs.reshape(elements * points, divisors)
    first_points = np.argmax(signs != 0, axis=0)
    return bool(np.any(signs[first_points, np.arange(divisors)] < 0))


def extrapolation_errors(stepper: Stepper, elements: Elements, nominal: np.ndarray) -> np.ndarray:
    """Return a cheap indicator of each element's discretization error, with shape (elements,).

    It is max |p(0) - start| / nominal over the states, where p is the polynomial through the
    collocation points alone. That is large where a transient is too fast for the element.
    """
    states = stepper.states
    extrapolated = interpolation(stepper.mesh.nodes, 0.0) @ elements.values[:, :, :states]
    return np.abs((extrapolated - elements.starts) / nominal[:states]).max(axis=1)


def _has_harmful_excursion(stepper: Stepper, elements: Elements, nominal: np.ndarray) -> np.ndarray:
    """Tell for each element whether it violates a bound, or has a negative base, by much."""
    # Compare with the peak so far, since the values after an excursion may be far too large.
    running_peaks = np.maximum.accumulate(np.abs(elements.values).max(axis=1))
    state_peaks = running_peaks[:, : stepper.states]
    state_peaks[:] = np.maximum(state_peaks, np.abs(elements.starts[0]))
    scale = np.maximum(running_peaks, _HARMFUL_EXCURSION * nominal)
    violations = np.abs(bound_violations(stepper, elements)).max(axis=1)
    is_harmful = (violations > _HARMFUL_EXCURSION * scale).any(axis=1)
    if stepper.phase.roots.members:
        is_harmful |= (
            negative_base_excursions(stepper, elements, nominal).max(axis=(1, 2))
            > _HARMFUL_EXCURSION
        )
    return is_harmful


def first_excursion(solved: Sequence[tuple[Stepper, Elements]]) -> tuple[int, int] | None:
    """Find the phase and the element in which these consecutive stretches first leave their domain.

    A model may declare no bounds, so without an excursion the element with the largest error
    indicator is returned. If that is small too, the result is None.
    """
    solved = [(stepper, elements) for stepper, elements in solved if len(elements)]
    peaks = [elements.peak_values() for _, elements in solved]
    nominal_values = nominal_values_over_cycle([stepper for stepper, _ in solved], peaks)
    largest_error, least_resolved = _HARMFUL_EXCURSION, None
    for (stepper, elements), nominal in zip(solved, nominal_values, strict=True):
        is_harmful = _has_harmful_excursion(stepper, elements, nominal)
        if is_harmful.any():
            return stepper.number, int(is_harmful.argmax())
        errors = extrapolation_errors(stepper, elements, nominal)
        if errors.max() > largest_error:
            largest_error = errors.max()
            least_resolved = stepper.number, int(errors.argmax())
    return least_resolved
