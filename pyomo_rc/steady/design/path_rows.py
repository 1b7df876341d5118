"""The model's own bounds and inequalities on its unknowns, at every point of a cycle."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pyomo_rc.accuracy.refinement import WARNS_ABOVE
from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.cycle import Cycle, CycleMap, cycle_map
from pyomo_rc.dynamics.linearization import Changes
from pyomo_rc.dynamics.path_constraints import path_limits
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.dynamics.states import transfer
from pyomo_rc.errors import Error
from pyomo_rc.modeling.process import Process, remeshed, respaced
from pyomo_rc.modeling.system import System
from pyomo_rc.steady.design.sqp import FEASIBLE

_ALLOWANCE, _WIDENING = 0.05, 20.0
"""A relaxed bound may be passed by this share of its variable's size. The share grows by the factor
each time that the mesh alone takes the variable that far."""
_CHECK_PARTS, _CONFIRMED = (4, 16), 0.25
"""A dip is the plant's own if so many parts of each element change it by less than this share.
In a stiff decay, one finer mesh may dip just as far by chance."""


_VARIABLE_NAMES = CacheKey[set[str]]()


def limit_name(system: System, name: str) -> str:
    """What `Optimum.active` calls a side of a limit: the constraint, or a variable's bounds."""
    own = name.split(" limit of ", 1)[1]

    def variable_names() -> set[str]:
        tracks = [track for phase in system.phases for track in phase.unknowns + phase.derived]
        return {track.name for track in (*tracks, *system.outside)}

    variables = system.cache.get(_VARIABLE_NAMES, variable_names)
    return f"the bounds of {own}" if own in variables else own


class PathRows:
    """Margins, each measured by the size of its terms in the `cycle`.

    A time element dips below a bound where a quantity runs out, and an optimizer must not design
    that away. So a bound of 0 is at first relaxed, as is any that the `cycle` breaks, until finer
    grids confirm that the plant itself crosses it. `allowances` hold what is known so far, by name.
    """

    def __init__(self, model: CycleMap, cycle: Cycle, allowances: Mapping[str, float]) -> None:
        self._model = model
        self._bounds: list[tuple[np.ndarray, ...]] = []
        """For each phase: the sample, unknown, sign and bound of each row."""
        self._finite: list[np.ndarray] = []
        self.names: list[str] = []
        sizes, is_bound, is_zero = [], [], []
        for stepper, solution in zip(model.steppers, cycle.phases, strict=True):
            phase = stepper.phase
            bounds = np.repeat(phase.bounds[:, None], len(stepper.mesh.samples), axis=1)
            bounds[:, 0] = [[-np.inf], [np.inf]]
            firsts = np.array([state.first.bounds for state in phase.states], float).T
            bounds[:, 0, : stepper.states] = np.where(np.isnan(firsts), bounds[:, 0, :1], firsts)
            bounds[0][(bounds[0] == 0) & np.isin(range(stepper.width), phase.on_grids)] = -np.inf
            side, sample, unknown = np.nonzero(np.isfinite(bounds))
            self._bounds.append((sample, unknown, 1 - 2 * side, bounds[side, sample, unknown]))
            names = [f"the bounds of {track.name}" for track in phase.unknowns]
            self.names += [names[k] for k in unknown]
            own = (
                stepper.magnitudes(solution.sizes)
                if solution.sizes.any()
                else np.ones(stepper.width)
            )
            sizes.append(own[unknown])
            limits = path_limits(stepper)
            margins, terms = limits.everywhere(stepper, solution), limits.terms(stepper, solution)
            self._finite.append(kept := np.flatnonzero(np.isfinite(margins)))
            names = [limit_name(model.system, name) for name in limits.names]
            self.names += [names[k] for k in limits.owners(stepper)[kept]]
            sizes.append(np.where(terms > 0, terms, 1.0)[kept])
            is_bound += [True] * len(unknown) + [False] * len(kept)
            is_zero += [*(self._bounds[-1][3] == 0), *[False] * len(kept)]
        self.sizes = np.nan_to_num(np.concatenate(sizes), posinf=1.0)
        self._allowance = np.zeros(len(self.names))
        broken = self.dips(cycle, np.array(is_bound, bool))
        rows = zip(self.names, is_zero, strict=True)
        shares = [
            allowances.get(name, _ALLOWANCE * (zero or name in broken)) for name, zero in rows
        ]
        self._allowance = np.array(shares, float) * is_bound

    def dips(self, cycle: Cycle, rows: np.ndarray | None = None) -> dict[str, float]:
        """By name, how far the cycle is beyond these bounds; by default the relaxed ones."""
        rows = self._allowance > 0 if rows is None else rows
        excess = (self._allowance - self.margins(cycle)) * rows
        worst = np.flatnonzero(excess > FEASIBLE)
        worst = worst[np.argsort(excess[worst])]
        return {self.names[k]: float(excess[k] * self.sizes[k]) for k in worst}

    def widened(self, cycle: Cycle) -> dict[str, float]:
        """Wider allowances for the relaxed bounds whose own the cycle uses up."""
        is_used = (self._allowance > 0) & (self.margins(cycle) < self._allowance / 10)
        return {self.names[k]: _WIDENING * self._allowance[k] for k in np.flatnonzero(is_used)}

    def is_nearly_within(self, cycle: Cycle) -> bool:
        return bool(np.all(self.margins(cycle) - self._allowance > -WARNS_ABOVE))

    def widen(self, slopes: np.ndarray, share: float) -> None:
        """In an empty plant the terms are 0. Let each limit have a `share` of what can move it."""
        groups = np.unique(self.names, return_inverse=True)[1].astype(int)
        reach = np.zeros(len(groups))
        np.maximum.at(reach, groups, np.abs(slopes).max(axis=1) * self.sizes)
        self.sizes = np.maximum(self.sizes, share * reach[groups])

    def margins(self, cycle: Cycle) -> np.ndarray:
        found = [np.empty(0)]
        for k, stepper in enumerate(self._model.steppers if self.names else ()):
            solution, (sample, unknown, sign, bound) = cycle.phases[k], self._bounds[k]
            table = solution.values.reshape(-1, stepper.width)
            table = np.vstack([table[:1], table])
            table[0, : stepper.states] = solution.elements.starts[0]
            found.append(sign * (table[sample, unknown] - bound))
            found.append(path_limits(stepper).everywhere(stepper, solution)[self._finite[k]])
        return np.concatenate(found) / self.sizes + self._allowance

    def slopes(self, cycle: Cycle, changes: Sequence[Changes]) -> np.ndarray:
        found = []
        for k, stepper in enumerate(self._model.steppers):
            sample, unknown, sign, _ = self._bounds[k]
            found.append(sign[:, None] * changes[k].values[sample, unknown])
            moved = path_limits(stepper).moved(stepper, cycle.phases[k], changes[k])
            found.append(moved[self._finite[k]])
        return np.vstack(found) / self.sizes[:, None]


def _finer_grids(process: Process) -> Iterator[Process]:
    """What flows out of a bed has the ripples of its grid in space."""
    system, grids = process._system, process._grids
    if system.declared.grids and grids.refine is not None:
        yield respaced(process, 2 * process._fineness)
    for parts in _CHECK_PARTS:
        yield remeshed(process, [mesh.refined(parts) for mesh in system.meshes])


def revised_allowances(
    process: Process, path: PathRows, cycle: Cycle, is_steady: bool
) -> dict[str, float]:
    """0 for a relaxed bound that the plant itself crosses, and more where the mesh needs it."""
    if not (dips := path.dips(cycle)):
        return {}
    crossed = set(dips)
    for grid in _finer_grids(process):
        with contextlib.suppress(Error):
            model, state = cycle_map(grid), transfer(process.states, cycle.state, grid.states)
            finer = (shoot if is_steady else CycleMap.__call__)(model, state, cycle.vector)
            again = PathRows(model, finer, {}).dips(finer)
            crossed = {n for n in crossed if abs(again.get(n, 0.0) / dips[n] - 1) < _CONFIRMED}
        if not crossed:
            break
    return path.widened(cycle) | dict.fromkeys(crossed, 0.0)
