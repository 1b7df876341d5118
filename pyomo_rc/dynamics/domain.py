"""Where a solution leaves the domain of its equations.

The domain has three parts: the variables' bounds, a base of at least 0 in each root, and the branch
on which each algebraic variable began. A grid takes a solution a little outside. How far is
measured here, against each quantity's size over the whole cycle.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.function import incidence
from pyomo_rc.kernel.library import Status
from pyomo_rc.kernel.phase import ElementError, Elements
from pyomo_rc.modeling.compiling.equations import Equations
from pyomo_rc.modeling.names import families, kin
from pyomo_rc.modeling.polynomials import interpolation

ASTRAY = 0.02
"""Beyond this share of its size, an excursion may be what a later breakdown comes from."""
_UNDEFINED = 0.25
"""No grid that is worth refining takes the base of a root below 0 by this share of its size."""
_NOISE = 1e-9
"""Nor is a base this near 0 ever judged: in an empty plant it has no size."""
_FORGOTTEN = 1e-6
"""A variable that has died out still has this share of its initial value as its size."""


_KINDS = CacheKey[list[str]]()


def _kinds(phase: Equations) -> list[str]:
    """For each unknown, what it has in common with its like in other units and phases."""

    def find() -> list[str]:
        groups = families([track.name for track in phase.unknowns])
        kinds = {k: kin(name) for name, (entries, _) in groups.items() for k in entries}
        return [kinds[k] for k in range(len(kinds))]

    return phase.cache.get(_KINDS, find)


def sizes_over_cycle(steppers: Sequence[Stepper], sizes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """From each phase's largest values (unknowns,). A variable may be all but absent in one."""
    largest: dict[str, float] = {}
    for stepper, own in zip(steppers, sizes, strict=True):
        for kind, size in zip(_kinds(stepper.phase), own.tolist(), strict=True):
            largest[kind] = max(largest.get(kind, 0.0), size)
    return [
        np.maximum(
            stepper.magnitudes.of_kin(_FORGOTTEN * np.abs(stepper.initial)),
            np.maximum([largest[k] for k in _kinds(stepper.phase)], 1e-7 * stepper.magnitudes(own)),
        )
        for stepper, own in zip(steppers, sizes, strict=True)
    ]


def beyond_bounds(stepper: Stepper, elements: Elements) -> np.ndarray:
    """(elements, points, unknowns): by how much each is above its bounds, or below if negative."""
    return elements.values - np.clip(elements.values, *stepper.phase.bounds)


def _bases(stepper: Stepper, elements: Elements) -> np.ndarray:
    """(elements, points, roots). A whole or negative power is no root, and counts as 0."""
    bases, exponents = np.split(stepper.kernel.sample_roots(elements), 2, axis=-1)
    return np.where((exponents > 0) & (exponents % 1 > 0), np.nan_to_num(bases), 0.0)


def below_zero(stepper: Stepper, elements: Elements, sizes: np.ndarray) -> np.ndarray:
    """(elements, points, roots): how far each base is below 0, as a share of its size."""
    bases = _bases(stepper, elements)
    if not np.any(bases < -_NOISE):
        return np.zeros(bases.shape)
    # The sizes are scattered a little, so that a difference of like variables has one too.
    scattered = sizes * (1 + 1e-4 * np.random.default_rng(0).standard_normal(len(sizes)))
    typical = stepper.constant_element(scattered, elements.settings[0])
    size = np.maximum(np.abs(bases).max(axis=(0, 1)), np.abs(_bases(stepper, typical)[0, 0]))
    return np.where(bases < -_NOISE, -bases / (size + _NOISE), 0.0)


@dataclass(frozen=True)
class NegativeBase:
    """The root whose base goes furthest below 0 in a cycle, by `share` of its size."""

    stepper: Stepper
    elements: Elements
    shares: np.ndarray
    """(elements,)"""
    root: int

    @property
    def equation(self) -> int | None:
        """One that has the root; None if only an output has it."""
        return self.stepper.phase.roots.equation_of(self.root)

    @property
    def variables(self) -> list[str]:
        phase = self.stepper.phase
        used = incidence(phase.graph, [phase.roots.members[self.root].base], phase.w).indices
        return [phase.unknowns[k].name for k in used]


def touches_zero(steppers: Sequence[Stepper], phases: Sequence[PhaseSolution]) -> bool:
    """Whether the base of a root is ever 0 or below."""
    samples = (s.kernel.sample_roots(p.elements) for s, p in zip(steppers, phases, strict=True))
    return any(np.any(np.split(own, 2, axis=-1)[0] <= 0) for own in samples)


def negative_base(
    steppers: Sequence[Stepper], phases: Sequence[PhaseSolution]
) -> NegativeBase | None:
    pairs = zip(steppers, phases, strict=True)
    if not any(s.phase.roots.members and _bases(s, p.elements).min() < -_NOISE for s, p in pairs):
        return None
    sizes, found = sizes_over_cycle(steppers, [solution.sizes for solution in phases]), []
    for stepper, solution, size in zip(steppers, phases, sizes, strict=True):
        if stepper.phase.roots.members:
            shares = below_zero(stepper, solution.elements, size).max(axis=1)
            root = int(shares.max(axis=0).argmax())
            found.append(NegativeBase(stepper, solution.elements, shares[:, root], root))
    return max(found, key=lambda own: own.shares.max())


def check_roots(steppers: Sequence[Stepper], phases: Sequence[PhaseSolution]) -> None:
    """The equations go on below 0 only to absorb a grid's error. Far below, they are undefined."""
    if (worst := negative_base(steppers, phases)) is None or worst.shares.max() < _UNDEFINED:
        return
    k, equation = int(np.argmax(worst.shares > ASTRAY)), worst.equation
    if equation is not None:
        raise worst.stepper.breakdown(
            ElementError(Status.UNDEFINED, k, equation, 0), worst.elements
        )
    error = BreakdownError(
        f"An output signal is undefined in phase {worst.stepper.phase.name}: it takes a root of "
        f"something negative, from {', '.join(worst.variables[:6])}."
    )
    error.element = worst.stepper.number, k
    raise error


def off_branch(stepper: Stepper, elements: Elements) -> list[str]:
    """The algebraic variables that are somewhere on another branch than they began on."""
    kernel = stepper.kernel
    if not kernel.branches:
        return []
    left = (kernel.determinant_signs(elements) * kernel.branch_signs < 0).any(axis=(0, 1))
    return [
        stepper.phase.unknowns[k].name for b in np.flatnonzero(left) for k in kernel.branches[b][1]
    ]


def pole_between(stepper: Stepper, one: Elements, other: Elements) -> bool:
    """Whether two solutions of a phase begin on opposite sides of a pole of its equations."""
    first, second = (stepper.kernel.sample_divisors(own, only=0)[0, 0] for own in (one, other))
    return bool(np.any(first * second < 0))


def unresolved(stepper: Stepper, elements: Elements, sizes: np.ndarray) -> np.ndarray:
    """(elements,): how far a start lies from the polynomial through its element's points, as a
    share of the state. That is large where a transient is too fast for the element."""
    states = stepper.states
    gaps = interpolation(stepper.mesh.nodes, 0.0) @ elements.values[:, :, :states] - elements.starts
    return np.abs(gaps / sizes[:states]).max(axis=1)


def first_astray(solved: Sequence[tuple[Stepper, Elements]]) -> tuple[int, int] | None:
    """The phase and the element in which these consecutive stretches first leave their domain.

    If they seem not to, it is the element that is least resolved: no bounds may be declared.
    """
    solved = [(stepper, elements) for stepper, elements in solved if len(elements)]
    largest = [np.abs(elements.values).max(axis=(0, 1)) for _, elements in solved]
    sizes = sizes_over_cycle([stepper for stepper, _ in solved], largest)
    roughest, place = ASTRAY, None
    for (stepper, elements), size in zip(solved, sizes, strict=True):
        # Against the size so far, since what follows an excursion may be far too large.
        so_far = np.maximum.accumulate(np.abs(elements.values).max(axis=1))
        so_far[:, : stepper.states] = np.maximum(
            so_far[:, : stepper.states], np.abs(elements.starts[0])
        )
        outside = np.abs(beyond_bounds(stepper, elements)).max(axis=1)
        astray = (outside > ASTRAY * np.maximum(so_far, ASTRAY * size)).any(axis=1)
        if stepper.phase.roots.members:
            astray |= below_zero(stepper, elements, size).max(axis=(1, 2)) > ASTRAY
        if astray.any():
            return stepper.number, int(astray.argmax())
        if (gaps := unresolved(stepper, elements, size)).max() > roughest:
            roughest, place = gaps.max(), (stepper.number, int(gaps.argmax()))
    return place
