"""The model's bounds and inequalities on its unknowns, as margins at every point of a cycle.

These are the path constraints of the reduced problem. A time element dips below a bound where a
quantity runs out, and an optimizer must not design that away. So a bound of 0 is at first relaxed,
as is any that the start violates, until finer grids confirm that the plant itself crosses it.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_rc.accuracy.request import WARNS_ABOVE
from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.cycle import Cycle, CycleMap, cycle_map
from pyomo_rc.dynamics.grid_transfer import transfer
from pyomo_rc.dynamics.linearization import PhaseVariations
from pyomo_rc.dynamics.path_constraints import path_constraints_of
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import Error
from pyomo_rc.modeling.compiling.inequalities import limited_quantity
from pyomo_rc.modeling.process import (
    Process,
    can_refine_space,
    fineness_of,
    remeshed,
    respaced,
    system_of,
)
from pyomo_rc.modeling.system import System
from pyomo_rc.steady.design.sqp import FEASIBLE

_FIRST_RELAXATION = 0.05
"""A relaxed bound may at first be passed by this fraction of its variable's nominal value."""
_RELAXATION_GROWTH = 20.0
"""The relaxation grows by this factor each time that the mesh alone takes the variable that far."""
_CHECK_PARTS, _CONFIRMED = (4, 16), 0.25
"""A violation is the plant's if splitting each element into these numbers of parts changes it by
less than this fraction. In a stiff decay, a single finer mesh may dip just as far by chance."""

_VARIABLE_NAMES = CacheKey[set[str]]()


def limit_name(system: System, side_name: str) -> str:
    """What `Optimum.active` calls a side of a limit: the constraint, or a variable's bounds."""
    name = limited_quantity(side_name)

    def variable_names() -> set[str]:
        tracks = [track for phase in system.phases for track in phase.unknowns + phase.eliminated]
        return {track.name for track in (*tracks, *system.setting_tracks)}

    is_variable = name in system.cache.get(_VARIABLE_NAMES, variable_names)
    return f"the bounds of {name}" if is_variable else name


class _BoundRows(NamedTuple):
    """The margins signs * (values[samples, unknowns] - bounds) of one phase, by row."""

    samples: np.ndarray
    unknowns: np.ndarray
    signs: np.ndarray
    bounds: np.ndarray


def _bound_rows(stepper: Stepper) -> _BoundRows:
    """A row for each finite bound of an unknown at each sample of the phase."""
    phase = stepper.phase
    bounds = np.repeat(phase.bounds[:, None], len(stepper.mesh.samples), axis=1)
    # The shape is (2, samples, unknowns). Only states have a value, and bounds, at sample 0.
    bounds[:, 0] = [[-np.inf], [np.inf]]
    at_start = np.array([state.first.bounds for state in phase.states], float).T
    bounds[:, 0, : stepper.states] = np.where(np.isnan(at_start), bounds[:, 0, :1], at_start)
    # A profile along a bed ripples around 0, so that bound is left out.
    bounds[0][(bounds[0] == 0) & np.isin(range(stepper.unknowns), phase.on_grids)] = -np.inf
    sides, samples, unknowns = np.nonzero(np.isfinite(bounds))
    return _BoundRows(samples, unknowns, 1 - 2 * sides, bounds[sides, samples, unknowns])


class PathMargins:
    """The margins of the path constraints, which should be at least 0.

    For each phase come the bounds of its unknowns, and then its inequalities.

    Args:
        model: The cycle map.
        cycle: The start of the search. Each margin is divided by the size of its terms there.
        relaxations: By name, those that are known so far, as fractions of the nominal values.

    Attributes:
        names: The name of each row. All points of one limit share a name.
        sizes: What each row is divided by.
    """

    def __init__(self, model: CycleMap, cycle: Cycle, relaxations: Mapping[str, float]) -> None:
        self._model = model
        self._bounds = [_bound_rows(stepper) for stepper in model.steppers]
        self._inequalities: list[np.ndarray] = []
        """For each phase, the rows of its inequalities that have a finite side."""
        self.names: list[str] = []
        sizes, is_bound, is_zero = [], [], []
        for stepper, solution, rows in zip(model.steppers, cycle.phases, self._bounds, strict=True):
            names = [f"the bounds of {track.name}" for track in stepper.phase.unknowns]
            self.names += [names[k] for k in rows.unknowns]
            unknown_sizes = stepper.nominal_values.or_ones(solution.peak_values)
            sizes.append(unknown_sizes[rows.unknowns])

            limits = path_constraints_of(stepper)
            finite = np.flatnonzero(np.isfinite(limits.all_margins(stepper, solution)))
            self._inequalities.append(finite)
            names = [limit_name(model.system, name) for name in limits.names]
            self.names += [names[k] for k in limits.constraint_of_row(stepper)[finite]]
            terms = limits.term_sizes(stepper, solution)
            sizes.append(np.where(terms > 0, terms, 1.0)[finite])

            is_bound += [True] * len(rows.bounds) + [False] * len(finite)
            is_zero += [*(rows.bounds == 0), *[False] * len(finite)]
        self.sizes = np.nan_to_num(np.concatenate(sizes), posinf=1.0)
        self._relaxation = np.zeros(len(self.names))
        violated = self.violations(cycle, np.array(is_bound, bool))
        fractions = [
            relaxations.get(name, _FIRST_RELAXATION if zero or name in violated else 0.0)
            for name, zero in zip(self.names, is_zero, strict=True)
        ]
        self._relaxation = np.array(fractions, float) * is_bound

    def margins(self, cycle: Cycle) -> np.ndarray:
        """The scaled margins with their relaxations, of shape (rows,)."""
        if not self.names:
            return np.empty(0)
        margins = []
        for k, stepper in enumerate(self._model.steppers):
            solution, rows = cycle.phases[k], self._bounds[k]
            table = solution.values.reshape(-1, stepper.unknowns)
            table = np.vstack([table[:1], table])
            table[0, : stepper.states] = solution.elements.starts[0]
            margins.append(rows.signs * (table[rows.samples, rows.unknowns] - rows.bounds))
            inequalities = path_constraints_of(stepper).all_margins(stepper, solution)
            margins.append(inequalities[self._inequalities[k]])
        return np.concatenate(margins) / self.sizes + self._relaxation

    def jacobian(self, cycle: Cycle, changes: Sequence[PhaseVariations]) -> np.ndarray:
        """The margins' changes (rows, columns), for the columns of changes along each phase."""
        blocks = []
        for k, stepper in enumerate(self._model.steppers):
            rows = self._bounds[k]
            blocks.append(rows.signs[:, None] * changes[k].values[rows.samples, rows.unknowns])
            inequalities = path_constraints_of(stepper).margin_variations(
                stepper, cycle.phases[k], changes[k]
            )
            blocks.append(inequalities[self._inequalities[k]])
        return np.vstack(blocks) / self.sizes[:, None]

    def raise_sizes(self, jacobian: np.ndarray, fraction: float) -> None:
        """Make each limit's size at least this fraction of how far the variables can move it.

        In an empty plant the terms are 0, and so say nothing about the size.
        """
        groups = np.unique(self.names, return_inverse=True)[1].astype(int)
        reach = np.zeros(len(groups))
        np.maximum.at(reach, groups, np.abs(jacobian).max(axis=1) * self.sizes)
        self.sizes = np.maximum(self.sizes, fraction * reach[groups])

    def violations(self, cycle: Cycle, rows: np.ndarray | None = None) -> dict[str, float]:
        """By name, the largest violation of the unrelaxed limits, in their units.

        `rows` is a mask of those to look at. The default is the relaxed ones.
        """
        rows = self._relaxation > 0 if rows is None else rows
        scaled = (self._relaxation - self.margins(cycle)) * rows
        violated = np.flatnonzero(scaled > FEASIBLE)
        ascending = violated[np.argsort(scaled[violated])]
        return {self.names[k]: float(scaled[k] * self.sizes[k]) for k in ascending}

    def wider_relaxations(self, cycle: Cycle) -> dict[str, float]:
        """Wider relaxations for the bounds where the cycle uses over 90 % of the present one."""
        is_used_up = (self._relaxation > 0) & (self.margins(cycle) < self._relaxation / 10)
        return {
            self.names[k]: _RELAXATION_GROWTH * self._relaxation[k]
            for k in np.flatnonzero(is_used_up)
        }

    def nearly_hold(self, cycle: Cycle) -> bool:
        """Whether the unrelaxed limits are violated by less than what would warn."""
        return bool(np.all(self.margins(cycle) - self._relaxation > -WARNS_ABOVE))


def revised_relaxations(
    process: Process, path: PathMargins, cycle: Cycle, is_steady: bool
) -> dict[str, float]:
    """The relaxations that must change, after a look at the cycle on finer grids.

    A bound that the plant itself crosses gets 0. One that only the grid crosses gets more, if the
    cycle uses its relaxation up. Unless it `is_steady`, the cycle is only simulated again.
    """
    if not (violations := path.violations(cycle)):
        return {}
    confirmed = set(violations)
    for grid in _finer_grids(process):
        with contextlib.suppress(Error):
            model = cycle_map(grid)
            state = transfer(process.states, cycle.state, grid.states)
            finer = (
                shoot(model, state, cycle.settings) if is_steady else model(state, cycle.settings)
            )
            on_finer = PathMargins(model, finer, {}).violations(finer)
            confirmed = {
                name
                for name in confirmed
                if abs(on_finer.get(name, 0.0) / violations[name] - 1) < _CONFIRMED
            }
        if not confirmed:
            break
    return path.wider_relaxations(cycle) | dict.fromkeys(confirmed, 0.0)


def _finer_grids(process: Process) -> Iterator[Process]:
    """First one in space, since what flows out of a bed has its ripples. Then some in time."""
    system = system_of(process)
    if system.snapshot.grids and can_refine_space(process):
        yield respaced(process, 2 * fineness_of(process))
    for parts in _CHECK_PARTS:
        yield remeshed(process, [mesh.refined(parts) for mesh in system.meshes])
