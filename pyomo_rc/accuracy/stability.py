"""Check the Floquet multipliers that decide whether a steady state is stable.

A Radau element damps any mode that is fast against its width, even one that grows. If the solution
does not excite that mode, no error estimate shows it. So the eigenvalues of the equations, frozen
at points of the cycle, are computed, and the multipliers again on meshes that resolve them.

Eigenvalues are given per phase: a mode with the eigenvalue λ changes by exp(λ) over its phase.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_rc.accuracy.defects import Defects
from pyomo_rc.dynamics.cycle import Cycle, CycleMap, cycle_map
from pyomo_rc.dynamics.factors import Factors, SingularError
from pyomo_rc.dynamics.linearization import NO_ENTRIES, Linearization
from pyomo_rc.dynamics.monodromy import multipliers
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.pivots import PointPattern
from pyomo_rc.modeling.declarations import MOST_ELEMENTS
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, remeshed, system_of

_FEW_STATES = 20
"""Up to here all eigenvalues are computed, in every element. Above, only growing ones, in two."""
_LASTING, _GROWING = -3.0, 1.0
"""A mode is *lasting*, and may decide the multipliers, if the real part of its eigenvalue is above
the first. Above the second, it is *growing*."""
_SHIFTS = 3.0, 15.0, 75.0
"""Growing modes are sought near these multiples of 1 / width."""
_MIN_GAIN, _FIRST_CHECKED_STEP, _POWER_STEPS = 1.25, 12, 48
"""A mode grows if the power method's iterate grows by `_MIN_GAIN` in every step from
`_FIRST_CHECKED_STEP` to `_POWER_STEPS`. Convection amplifies for a few steps too, which misleads
Arnoldi's method."""
_ZERO_EIGENVALUE = 1e-6
"""Smaller eigenvalues of the shifted inverse belong to index-2 constraints, and are no modes."""
_RESOLVED = 1.0
"""An element follows a mode up to this product of its width and the eigenvalue's modulus."""
DAMPED_WRONGLY = 4
"""From this product on, three Radau points turn growth into decay."""
NEAR_ONE = 0.01
"""Only a multiplier this near the unit circle is computed on a finer grid in space, or in a large
model on a finer one in time."""
_MULTIPLIER_TOLERANCE = 1e-4
"""A smaller error of the largest multiplier is ignored."""
_CLEARLY_UNSTABLE = 1e3
"""A larger multiplier of a growing mode need not be known any better."""
_MAX_DOUBLINGS = 4
"""The most meshes on which the multipliers are computed again."""


@dataclass(frozen=True)
class Stability:
    """The leading Floquet multipliers, largest modulus first.

    Attributes:
        multipliers: The best estimate of the plant's.
        error: The error of its largest modulus.
        on_grid: Those of the cycle map on the solution's grid.
    """

    multipliers: np.ndarray
    error: float
    on_grid: np.ndarray

    @classmethod
    def exact(cls, on_grid: np.ndarray) -> "Stability":
        """Take the multipliers on the grid as the plant's."""
        return cls(on_grid, 0.0, on_grid)

    @property
    def remark(self) -> str | None:
        """A sentence for the warning, if the error leaves the stability undecided."""
        largest = abs(self.multipliers[0])
        if self.error <= _MULTIPLIER_TOLERANCE or abs(largest - 1) > self.error:
            return None
        return (
            f"Its stability is undecided: the largest multiplier, {largest:.5g}, may be off by "
            f"{self.error:.1g}."
        )


class ModeParts(NamedTuple):
    """The equal parts that each element of a phase needs to follow its modes, each (elements,)."""

    lasting: np.ndarray
    growing: np.ndarray


def check_stability(
    process: Process, cycle: Cycle, linearization: Linearization, defects: Defects
) -> Stability:
    """The multipliers of a steady cycle, with the error that its meshes in time leave."""
    model, on_grid = cycle_map(process), multipliers(linearization)
    parts = parts_for_modes(model, cycle)
    if np.max(np.hstack(parts)) > 1:
        return _on_resolving_meshes(process, cycle, on_grid, parts)
    is_clear = model.size > _FEW_STATES and abs(abs(on_grid[0]) - 1) > NEAR_ONE
    if defects.fine_cycle is None or is_clear:
        return Stability.exact(on_grid)
    try:
        finer = multipliers(Linearization(cycle_map(defects.finer), defects.fine_cycle, NO_ENTRIES))
    except BreakdownError:
        return Stability.exact(on_grid)
    # Twice the change bounds the error of the coarse ones, and a quarter that of the fine ones.
    change = float(abs(abs(finer[0]) - abs(on_grid[0])))
    if change < _MULTIPLIER_TOLERANCE / 2:
        return Stability(on_grid, 2 * change, on_grid)
    return Stability(finer, change / 4, on_grid)


def resolved_multipliers(process: Process, cycle: Cycle, on_grid: np.ndarray) -> np.ndarray:
    """The cheap part of `check_stability`: correct the multipliers only if elements hide a mode."""
    parts = parts_for_modes(cycle_map(process), cycle)
    if np.max(np.hstack(parts)) >= DAMPED_WRONGLY / 2:
        return _on_resolving_meshes(process, cycle, on_grid, parts).multipliers
    return on_grid


def parts_for_modes(model: CycleMap, cycle: Cycle) -> list[ModeParts]:
    """For each phase, the parts that its elements need to follow their fastest modes."""
    parts = []
    for stepper, solution in zip(model.steppers, cycle.phases, strict=True):
        count = len(solution.elements)
        # Each element takes the eigenvalues of the one that represents it.
        if model.linear and not stepper.kernel.is_time_varying:
            settings = [row.tobytes() for row in solution.elements.settings]
            representatives = np.array([settings.index(key) for key in settings])
        elif stepper.states > _FEW_STATES:
            representatives = np.where(np.arange(count) < count / 2, count // 4, count - 1)
        else:
            representatives = np.arange(count)
        moduli = {k: _fastest_modes(stepper, solution, k) for k in set(representatives.tolist())}
        products = np.array([moduli[k] for k in representatives]).T * stepper.mesh.widths
        parts.append(ModeParts(*np.maximum(np.ceil(products / _RESOLVED - 1e-6), 1)))
    return parts


def split_for_modes(meshes: list[Mesh], parts: list[np.ndarray]) -> list[Mesh] | None:
    """The meshes with each element split into its `parts`; None if that takes too many elements."""
    if any(counts.sum() > MOST_ELEMENTS for counts in parts):
        return None
    return [mesh.refined(counts.astype(int)) for mesh, counts in zip(meshes, parts, strict=True)]


def _on_resolving_meshes(
    process: Process, cycle: Cycle, on_grid: np.ndarray, parts: list[ModeParts]
) -> Stability:
    """Compute the multipliers on meshes with these parts, doubled until the largest settles."""
    latest, change = on_grid, np.inf
    grows = max(phase.growing.max() for phase in parts) > 1
    for doubling in range(_MAX_DOUBLINGS):
        counts = [phase.lasting * 2**doubling for phase in parts]
        meshes = split_for_modes(system_of(process).meshes, counts)
        if meshes is None:
            break
        try:
            before, latest = latest, _multipliers_on(process, cycle, meshes)
        except BreakdownError:  # the growth overflows, or the polynomials leave the domain
            return Stability(on_grid, np.inf, on_grid)
        largest = abs(latest[0])
        change = float(abs(largest - abs(before[0])))
        has_settled = change < _MULTIPLIER_TOLERANCE * max(largest, 1)
        if has_settled or (grows and largest > _CLEARLY_UNSTABLE):
            grid_was_right = change < _MULTIPLIER_TOLERANCE / 2 and not doubling
            return Stability(
                on_grid if grid_was_right else latest, min(change, largest / 2), on_grid
            )
    return Stability(latest, change, on_grid)


def _multipliers_on(process: Process, cycle: Cycle, meshes: list[Mesh]) -> np.ndarray:
    """The multipliers on other meshes, along the interpolated cycle.

    The cycle is not solved again, because an unstable one would run away there.
    """
    old, new = cycle_map(process), cycle_map(remeshed(process, meshes))
    phases = [
        fine.resampled(coarse, solution)
        for fine, coarse, solution in zip(new.steppers, old.steppers, cycle.phases, strict=True)
    ]
    functionals = np.ones(new.system.readout.matrix.shape[0])  # no multiplier depends on them
    interpolated = Cycle(cycle.state, cycle.settings, phases, functionals, cycle.outputs)
    with np.errstate(all="ignore"):
        return multipliers(Linearization(new, interpolated, NO_ENTRIES))


class _ShiftedInverse:
    """One implicit Euler step, of length 1 / shift, of the frozen and linearized equations.

    It maps columns of scaled states. A mode λ gives it the eigenvalue shift / (shift - λ), so the
    growing modes near the shift dominate.
    """

    def __init__(
        self, pattern: PointPattern, jacobian: np.ndarray, shift: float, scale: np.ndarray
    ) -> None:
        """`jacobian` has the nonzeros of the derivatives by the slopes and by the unknowns."""
        by_slope = pattern.by_slope
        entries = np.where(by_slope, shift * jacobian, jacobian)
        places = pattern.rows, pattern.columns
        self._factors = Factors(sparse.csc_array((entries, places), shape=(pattern.size,) * 2))
        self._mass = sparse.csr_array(
            (entries[by_slope], (pattern.rows[by_slope], pattern.columns[by_slope])),
            (pattern.size, len(scale)),
        )
        self._scale = scale

    def __call__(self, states: np.ndarray) -> np.ndarray:
        step = self._factors.solve(self._mass @ (states.T * self._scale).T)
        return (step[: len(self._scale)].T / self._scale).T


def _fastest_modes(stepper: Stepper, solution: PhaseSolution, element: int) -> tuple[float, float]:
    """The largest moduli of the lasting modes and of the growing ones, at an element's end."""
    jacobian = stepper.kernel.sample_jacobian(solution.elements, only=element)[0, -1]
    scale = stepper.nominal_values(solution.peak_values)[: stepper.states]
    is_small = stepper.states <= _FEW_STATES
    by_shift = [np.empty(0)]
    for shift in stepper.rates[element] * np.array(_SHIFTS[:1] if is_small else _SHIFTS):
        try:
            operator = _ShiftedInverse(stepper.kernel.pattern, jacobian, shift, scale)
            if is_small:
                values = np.linalg.eigvals(operator(np.eye(len(scale))))
            else:
                values = _dominant_eigenvalues(operator, len(scale))
        except (SingularError, np.linalg.LinAlgError):
            continue
        by_shift.append(shift - shift / values[np.abs(values) > _ZERO_EIGENVALUE])
    modes = np.concatenate(by_shift)
    lasting = np.abs(modes[modes.real > _LASTING]).max(initial=0.0)
    growing = np.abs(modes[modes.real > _GROWING]).max(initial=0.0)
    return lasting, growing


def _dominant_eigenvalues(operator: _ShiftedInverse, size: int) -> np.ndarray:
    """One eigenvalue or a complex pair by the power method, if they are well above 1; else none.

    The last three iterates are fitted by v2 = a v0 + b v1. The eigenvalues solve z^2 = a + b z.
    """
    iterates = [np.random.default_rng(0).standard_normal(size)]
    for step in range(1, _POWER_STEPS + 1):
        iterates = [*iterates[-2:], operator(iterates[-1])]
        if step >= _FIRST_CHECKED_STEP:
            grows = np.linalg.norm(iterates[2]) > _MIN_GAIN * np.linalg.norm(iterates[1])
            if not grows:
                return np.empty(0)
    a, b = np.linalg.lstsq(np.transpose(iterates[:2]), iterates[2], rcond=1e-6)[0]
    roots = np.roots([1, -b, -a])
    return roots[np.abs(roots) > 0.99 * np.abs(roots).max()]  # a pair has one modulus
