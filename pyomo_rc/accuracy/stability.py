"""Check the multipliers that decide whether a steady state is stable.

A Radau element damps any mode that is fast against its width, even one that grows. If the solution
does not stir that mode, no error estimate shows it. So the equations' eigenvalues are looked at.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_rc.accuracy.defects import Defects
from pyomo_rc.dynamics.cycle import Cycle, CycleMap, cycle_map
from pyomo_rc.dynamics.factors import Factors, SingularError
from pyomo_rc.dynamics.linearization import NO_ENTRIES, Linearization
from pyomo_rc.dynamics.monodromy import multipliers
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.pivots import PointPattern
from pyomo_rc.modeling.declarations import MOST_ELEMENTS
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, remeshed

_FEW_STATES = 20
"""Up to here all eigenvalues are found, in every element. Above, only growing ones, in a few."""
_LASTING = -3.0
"""A mode that decays by less than this exponent over its phase may decide the multipliers."""
_SHIFTS = 3.0, 15.0, 75.0
"""Growing modes are sought near these multiples of 1 / width."""
_FIRST_STEPS, _STEPS, _GROWTH = 12, 48, 1.25
"""A mode grows if a vector still gains this factor per step, after both these numbers of steps.
Convection amplifies for a few steps too, which misleads Arnoldi's method."""
_RESOLVED = 1.0
"""An element follows a mode up to this product of its width and the eigenvalue's modulus."""
DAMPED_WRONGLY = 4
"""From this product on, three Radau points turn growth into decay."""
NEAR_ONE = 0.01
"""Only a multiplier this near the unit circle is computed on a finer grid in space, or in a large
model on a finer one in time."""
_SAME = 1e-4
_DOUBLINGS = 4


def _dominant_values(apply: "Shifted", size: int) -> np.ndarray:
    """By the power method: one eigenvalue or a complex pair, if they are well above 1."""
    vectors = [np.random.default_rng(0).standard_normal(size)]
    for step in range(1, _STEPS + 1):
        vectors = [*vectors[-2:], apply(vectors[-1])]
        if step >= _FIRST_STEPS and not np.linalg.norm(vectors[2]) > _GROWTH * np.linalg.norm(
            vectors[1]
        ):
            return np.empty(0)
    before, last = np.linalg.lstsq(np.transpose(vectors[:2]), vectors[2], rcond=1e-6)[0]
    values = np.roots([1, -last, -before])
    return values[np.abs(values) > 0.99 * np.abs(values).max()]


class Shifted:
    """One implicit Euler step of the frozen equations. Its eigenvalues are shift / (shift - λ)."""

    def __init__(
        self, pattern: PointPattern, entries: np.ndarray, shift: float, scale: np.ndarray
    ) -> None:
        """`entries` are those of the equations' derivatives by the slopes and by the unknowns."""
        entries = np.where(pattern.by_slope, shift * entries, entries)
        places, own = (pattern.rows, pattern.columns), pattern.by_slope
        self._factors = Factors(sparse.csc_array((entries, places), shape=(pattern.size,) * 2))
        self._by_slope = sparse.csr_array(
            (entries[own], (pattern.rows[own], pattern.columns[own])), (pattern.size, len(scale))
        )
        self._scale = scale

    def __call__(self, states: np.ndarray) -> np.ndarray:
        step = self._factors.solve(self._by_slope @ (states.T * self._scale).T)
        return (step[: len(self._scale)].T / self._scale).T


def _fastest_mode(stepper: Stepper, solution: PhaseSolution, k: int) -> tuple[float, float]:
    """The largest moduli of the lasting modes and of the growing ones, per phase."""
    entries = stepper.kernel.sample_jacobian(solution.elements, only=k)[0, -1]
    scale, few = stepper.magnitudes(solution.sizes)[: stepper.states], stepper.states <= _FEW_STATES
    found = [np.empty(0)]
    for shift in stepper.rates[k] * np.array(_SHIFTS[:1] if few else _SHIFTS):
        try:
            apply = Shifted(stepper.kernel.pattern, entries, shift, scale)
            values = (
                np.linalg.eigvals(apply(np.eye(len(scale))))
                if few
                else _dominant_values(apply, len(scale))
            )
        except (SingularError, np.linalg.LinAlgError):
            continue
        found.append(shift - shift / values[np.abs(values) > 1e-6])  # the rest belong to ties
    modes = np.concatenate(found)
    lasting, growing = (
        np.abs(modes[modes.real > least]).max(initial=0.0) for least in (_LASTING, 1.0)
    )
    return lasting, growing


def parts_for_modes(model: CycleMap, cycle: Cycle) -> list[np.ndarray]:
    """By phase: the parts that each element needs for lasting modes (row 0), and growing ones."""
    found = []
    for stepper, solution in zip(model.steppers, cycle.phases, strict=True):
        count = len(solution.elements)
        if model.linear and not stepper.kernel.timed:
            settings = [own.tobytes() for own in solution.elements.settings]
            probed = np.array([settings.index(key) for key in settings])
        elif stepper.states > _FEW_STATES:
            probed = np.where(np.arange(count) < count / 2, count // 4, count - 1)
        else:
            probed = np.arange(count)
        speeds = {k: _fastest_mode(stepper, solution, k) for k in set(probed.tolist())}
        products = np.array([speeds[k] for k in probed]).T * stepper.mesh.widths
        found.append(np.maximum(np.ceil(products / _RESOLVED - 1e-6), 1))
    return found


def split_for_modes(meshes: list[Mesh], parts: list[np.ndarray]) -> list[Mesh] | None:
    """None if that takes too many elements."""
    if any(own.sum() > MOST_ELEMENTS for own in parts):
        return None
    return [mesh.refined(own.astype(int)) for mesh, own in zip(meshes, parts, strict=True)]


@dataclass(frozen=True)
class Stability:
    """`error` is that of the largest modulus. `on_grid` are the cycle map's own multipliers."""

    multipliers: np.ndarray
    error: float
    on_grid: np.ndarray

    @property
    def doubt(self) -> str | None:
        largest = abs(self.multipliers[0])
        if self.error <= _SAME or abs(largest - 1) > self.error:
            return None
        return (
            f"Its stability is undecided: the largest multiplier, {largest:.5g}, may be off by "
            f"{self.error:.1g}."
        )


def _along(process: Process, cycle: Cycle, meshes: list[Mesh]) -> np.ndarray:
    """The multipliers on other meshes. An unstable solution could not be computed there again."""
    old, new = cycle_map(process), cycle_map(remeshed(process, meshes))
    parts = zip(new.steppers, old.steppers, cycle.phases, strict=True)
    phases = [fine.resampled(coarse, solution) for fine, coarse, solution in parts]
    readings = np.ones(new.system.readout.matrix.shape[0])
    same = Cycle(cycle.state, cycle.vector, phases, readings, cycle.outputs)
    with np.errstate(all="ignore"):
        return multipliers(Linearization(new, same, NO_ENTRIES))


def check_stability(
    process: Process, cycle: Cycle, local: Linearization, defects: Defects
) -> Stability:
    model, own = cycle_map(process), multipliers(local)
    parts = parts_for_modes(model, cycle)
    if max(both.max() for both in parts) > 1:
        return _resolve_modes(process, cycle, own, parts)
    if defects.cycle is None or (model.size > _FEW_STATES and abs(abs(own[0]) - 1) > NEAR_ONE):
        return Stability(own, 0.0, own)
    try:
        finer = multipliers(Linearization(cycle_map(defects.finer), defects.cycle, NO_ENTRIES))
    except BreakdownError:
        return Stability(own, 0.0, own)
    change = float(abs(abs(finer[0]) - abs(own[0])))
    return (
        Stability(own, 2 * change, own) if change < _SAME / 2 else Stability(finer, change / 4, own)
    )


def resolved_multipliers(process: Process, cycle: Cycle, own: np.ndarray) -> np.ndarray:
    """The cheap part of the check: they change only if the elements hide a mode."""
    parts = parts_for_modes(cycle_map(process), cycle)
    hidden = max(both.max() for both in parts) >= DAMPED_WRONGLY / 2
    return _resolve_modes(process, cycle, own, parts).multipliers if hidden else own


def _resolve_modes(
    process: Process, cycle: Cycle, own: np.ndarray, parts: list[np.ndarray]
) -> Stability:
    found, change = own, np.inf
    grows = max(both[1].max() for both in parts) > 1
    for doubling in range(_DOUBLINGS):
        meshes = split_for_modes(process._system.meshes, [both[0] * 2**doubling for both in parts])
        if meshes is None:
            break
        try:
            before, found = found, _along(process, cycle, meshes)
        except BreakdownError:  # the growth overflows, or the polynomials leave the domain
            return Stability(own, np.inf, own)
        change = float(abs(abs(found[0]) - abs(before[0])))
        if change < _SAME * max(abs(found[0]), 1) or (grows and abs(found[0]) > 1e3):
            return Stability(
                own if change < _SAME / 2 and not doubling else found,
                min(change, abs(found[0]) / 2),
                own,
            )
    return Stability(found, change, own)
