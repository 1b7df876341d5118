"""A design as a small problem: the free settings are its variables, and the cycle follows them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import BreakdownError, InfeasibleError, ModelError, listing
from pyomo_rc.steady.design.goal import Goal
from pyomo_rc.steady.design.path_rows import PathRows, limit_name
from pyomo_rc.steady.design.sqp import FEASIBLE, Trial
from pyomo_rc.steady.design.steady_map import SettingLimits, SteadyPoint
from pyomo_rc.steady.design.subproblem import Rows

ACTIVE = 1e-5
"""A constraint is active within this share of its size."""
_LEAST_SHARE = 1e-2
"""A quantity that hardly moves here may move elsewhere, by at least this share of its value."""
_SHARE_OF_RANGE = 0.1
"""Likewise of its declared range, as for a purity without slope."""


@dataclass(frozen=True)
class Case:
    """The nominal plant or one scenario, with the goal's entries and parts in it."""

    point: SteadyPoint
    entries: np.ndarray
    parts: np.ndarray
    jacobian: Any


class ReducedProblem:
    """The variables are the free settings, then the first states if it is `unclosed`, then peaks.

    An `unclosed` problem has periodicity as a constraint, for plants whose steady state exists only
    at some settings. A Peak has kinks, so where a lower one is better it is a variable that must
    lie above all its readings. The rows are the goal's, the model's own limits, the peaks' and
    periodicity, for one case after the other.

    Attributes:
        names: Of the groups of rows.
        entry_sizes, part_sizes: What the goal's entries and parts are measured by.
        seen: Is called with every trial.
    """

    def __init__(
        self,
        model: CycleMap,
        cycles: Sequence[Cycle],
        goal: Goal,
        free: np.ndarray,
        limits: np.ndarray,
        unclosed: bool,
        least_scale: np.ndarray | float = 0.0,
        allowances: Mapping[str, float] | None = None,
    ) -> None:
        self.model, self.goal, self.free, self.limits = model, goal, free, limits
        self.unclosed, system, nominal = unclosed, model.system, cycles[0]
        self.seen: Callable[[Trial], None] = lambda _: None
        readout, used = system.readout, goal.used()
        peaks = {int(readout.layout.where(name)[0]): own for name, own in readout.peaks.items()}
        self._peaks = {entry: own for entry, own in peaks.items() if entry in used}
        settings = np.maximum(system.settings.scales(nominal.vector)[free], least_scale)
        settings = np.minimum(settings, _spans(limits)[free])
        cases = [self._case(SteadyPoint(model, cycle, free)) for cycle in cycles]
        states = np.concatenate([[], *(_state_scale(c.point, settings) for c in cases * unclosed)])
        self._settings = SettingLimits(model, nominal.vector, free, settings)
        self.path = PathRows(model, nominal, allowances or {})
        self.scale = np.concatenate([settings, states, np.ones(len(self._peaks))])
        self.auxiliary = np.arange(len(self.scale)) >= len(free) + len(states)
        if not all(np.isfinite(case.parts).all() for case in cases):
            raise ModelError("The objective or a constraint is undefined at the start.")
        self._measure(cases[0])
        self.box = np.outer([-1, 1], np.full(len(self.scale), np.inf))
        self.box[:, : len(free)] = limits[:, free] / settings
        self._lay_out(len(cases))
        self.first = self._trial(cases)

    def _case(self, point: SteadyPoint) -> Case:
        cycle, goal = point.cycle, self.goal
        tables = [table for table, _ in self.model.tables(cycle)] if goal.places else []
        entries = np.concatenate([cycle.outputs, cycle.vector, goal.pick(tables)])
        return Case(point, entries, *goal.evaluate(entries))

    def _measure(self, case: Case) -> None:
        """Each part is measured by how far the free settings can move it."""
        readout, (moves, path, *_) = self.model.system.readout, self._moves(case, 0)
        self.path.widen(path, _LEAST_SHARE)
        values, sizes = np.abs(case.entries), np.abs(moves).max(axis=1)
        moving = sizes > 0
        sizes = np.clip(sizes, _LEAST_SHARE * values, np.maximum(values, _LEAST_SHARE * sizes))
        outputs, span = slice(len(readout.layout)), readout.upper - readout.lower
        sizes[outputs] = np.maximum(
            sizes[outputs], _SHARE_OF_RANGE * np.where(span < np.inf, span, 0)
        )
        sizes[len(span) + self.free] = self.scale[: len(self.free)]
        moving[outputs] = True
        self.entry_sizes = np.where(sizes > 0, sizes, 1.0)
        reach = np.nan_to_num(abs(case.jacobian) @ (self.entry_sizes * moving), posinf=0.0)
        slope = np.abs(np.nan_to_num(case.jacobian[[0]] @ moves, posinf=0.0, neginf=0.0)).max()
        reach[0] = max(slope, _LEAST_SHARE * reach[0], _LEAST_SHARE**2 * abs(case.parts[0]))
        sides = np.nan_to_num(np.abs(self.goal.sides()), posinf=0.0).max(axis=0, initial=0.0)
        reach[1:] = np.maximum(reach[1:], _LEAST_SHARE * sides)
        reach = np.where(reach > 0, reach, np.where(case.parts != 0, np.abs(case.parts), 1.0))
        names = np.unique([name for name, _ in self.goal.rows], return_inverse=True)[1].astype(int)
        largest = np.zeros(len(names))
        np.maximum.at(largest, names, reach[1:])
        self.part_sizes = np.append(reach[0], largest[names])
        self.scale[self.auxiliary] = self.entry_sizes[list(self._peaks)]

    def _lay_out(self, count: int) -> None:
        system = self.model.system
        limits = [limit_name(system, name) for name in self._settings.names]
        peaks = [""] * sum(own.stop - own.start for own in self._peaks.values())
        states = [f"the periodicity of {name}" for name in system.state_names] * self.unclosed
        goal = [name for name, _ in self.goal.rows]
        names = goal + limits + self.path.names + peaks + states
        places = {name: k for k, name in enumerate(dict.fromkeys(names))}
        self.names, self._periodicity = list(places), set(states)
        groups = np.array([places[name] for name in names], int)
        sides = np.zeros((2, len(names)))
        sides[:, : len(goal)] = self.goal.sides() / self.part_sizes[1:]
        sides[1, len(goal) : len(names) - len(states)] = np.inf
        self._sizes = np.ones(len(places))
        """Of each group, in its own units."""
        self._sizes[groups[: len(goal)]] = self.part_sizes[1:]
        self._sizes[groups[len(goal) + len(limits) :][: len(self.path.names)]] = self.path.sizes
        hard = np.array([name == "" or name in limits for name in places], bool)
        self.rows = Rows(
            np.tile(sides[0], count), np.tile(sides[1], count), np.tile(groups, count), hard
        )
        self.box = np.hstack([self.box, np.tile(self.box[:, self.auxiliary], count - 1)])
        self.scale = np.append(self.scale, np.tile(self.scale[self.auxiliary], count - 1))
        self.auxiliary = np.append(self.auxiliary, np.ones(len(self._peaks) * (count - 1), bool))

    def _trial(self, cases: list[Case]) -> Trial:
        cycles, values = [case.point.cycle for case in cases], []
        for k, (case, cycle) in enumerate(zip(cases, cycles, strict=True)):
            values += [case.parts[1:] / self.part_sizes[1:], self._settings.margins(cycle.vector)]
            values.append(self.path.margins(cycle))
            for entry, own in self._peaks.items():
                values.append(
                    (cycle.outputs[entry] - cycle.readings[own]) / self.entry_sizes[entry]
                )
            if self.unclosed:
                values.append((cycle.next_state - cycle.state) / self.scale[self._own_states(k)])
        x = [cycles[0].vector[self.free], *(cycle.state for cycle in cycles * self.unclosed)]
        x += [cycle.outputs[list(self._peaks)] for cycle in cycles]
        cost = float(cases[0].parts[0] / self.part_sizes[0])
        return Trial(np.concatenate(x) / self.scale, cost, np.concatenate(values), cases)

    def _own_states(self, number: int) -> slice:
        first = len(self.free) + number * self.model.size
        return slice(first, first + self.model.size)

    def trial_of(self, cycles: Sequence[Cycle]) -> Trial:
        return self._trial([self._case(SteadyPoint(self.model, c, self.free)) for c in cycles])

    def at(self, x: np.ndarray, near: Trial) -> Trial | None:
        unscaled, cases = x * self.scale, []
        for k, case in enumerate(near.solution):
            vector = case.point.cycle.vector.copy()
            vector[self.free] = np.clip(unscaled[: len(self.free)], *self.limits[:, self.free])
            if not np.all(self.model.system.durations(vector) > 0):
                return None
            try:
                if self.unclosed:
                    cycle = self.model(unscaled[self._own_states(k)], vector, case.point.cycle)
                    point = SteadyPoint(self.model, cycle, self.free)
                elif (point := case.point.moved_to(vector)) is None:
                    return None
            except BreakdownError:
                return None
            cases.append(self._case(point))
        trial = self._trial(cases)
        finite = np.isfinite(trial.values).all() and np.isfinite(trial.cost)
        if not (finite and all(np.isfinite(case.jacobian.data).all() for case in cases)):
            return None
        self.seen(trial)
        return trial

    def _moves(self, case: Case, number: int) -> tuple[np.ndarray, ...]:
        """By the variables: the goal's entries, the path's rows, the readings, and the gap."""
        point, goal, changes = case.point, self.goal, np.diag(self.scale)
        settings = changes[: len(self.free)]
        state = changes[self._own_states(number)] if self.unclosed else point.response @ settings
        following, outputs = point.linearization.jacobian_product(state, settings)
        vector = np.zeros((len(point.cycle.vector), len(changes)))
        vector[self.free] = settings
        entries, path, readings = [outputs, vector], changes[:0], changes[:0]
        if goal.places or self.path.names or self._peaks:
            phases, readings = point.linearization.along(state, vector)
            entries.append(goal.pick([phase.values for phase in phases]).reshape(-1, len(changes)))
            with self.model.lock:
                path = self.path.slopes(point.cycle, phases)
        return np.vstack(entries), path, readings, following - state

    def slopes(self, trial: Trial) -> np.ndarray:
        blocks, changes = [], np.diag(self.scale)
        peaks = iter(changes[self.auxiliary])
        # Where a rise of a part does harm, and where a fall does.
        lower, upper = np.column_stack([[-np.inf, 0.0], self.goal.sides()])
        harm = np.isfinite(upper) * 1.0 - np.isfinite(lower)
        for number, case in enumerate(trial.solution):
            moves, path, readings, gap = self._moves(case, number)
            parts, above = case.jacobian @ moves, []
            for (entry, own), peak in zip(self._peaks.items(), peaks, strict=False):
                by_peak = sparse.csc_array(case.jacobian)[:, [entry]].toarray().ravel()
                parts += np.outer(by_peak * (by_peak * harm > 0), peak - moves[entry])
                above.append((peak - readings[own]) / self.entry_sizes[entry])
            parts = np.nan_to_num(parts / self.part_sizes[:, None], posinf=0.0, neginf=0.0)
            limits = self._settings.slopes(case.point.cycle.vector) @ changes[: len(self.free)]
            blocks += [parts[number > 0 :], limits, path, *above]
            if self.unclosed:
                blocks.append(gap / self.scale[self._own_states(number), None])
        return np.vstack(blocks)

    def meets_rows(self, trial: Trial) -> bool:
        return bool(self.rows.excess(trial.values).sum() < 10 * FEASIBLE)

    def is_feasible(self, trial: Trial) -> bool:
        within = (self.path.is_nearly_within(case.point.cycle) for case in trial.solution)
        return self.meets_rows(trial) and all(within)

    def shortfall(self, sizes: np.ndarray) -> float:
        """How far the start misses the goal's constraints, with its parts measured by `sizes`."""
        parts, (lower, upper) = self.first.solution[0].parts[1:], self.goal.sides()
        return float(np.sum(np.abs(parts - np.clip(parts, lower, upper)) / sizes[1:]))

    def active(self, trial: Trial) -> list[str]:
        slacks, count = self.rows.slacks(trial.values), len({name for name, _ in self.goal.rows})
        found = [k for k in np.flatnonzero(slacks < ACTIVE) if self.names[k]]
        found = [k for k in found if self.names[k] not in self._periodicity]
        labels = self.model.system.settings.layout.labels
        held = (np.abs(self.box - trial.x) < ACTIVE).any(axis=0)[: len(self.free)]
        names = [self.names[k] for k in found if k < count]
        names += [f"the bounds of {labels[k]}" for k in self.free[held]]
        return list(dict.fromkeys(names + [self.names[k] for k in found]))

    def prices(self, trial: Trial, multipliers: np.ndarray) -> np.ndarray:
        """The signed objective's change per unit rise of each of the goal's rows' bounds."""
        own = multipliers.reshape(len(trial.solution), -1)[:, : len(self.goal.rows)].sum(axis=0)
        return own * self.part_sizes[0] / self.part_sizes[1:]

    def infeasible(self, trial: Trial) -> InfeasibleError:
        excess = self.rows.excess(trial.values)
        broken = np.flatnonzero(excess > min(ACTIVE, excess.max() / 2))
        missed = {self.names[k]: excess[k] * self._sizes[k] for k in broken}
        return infeasible(missed, self.active(trial))


def infeasible(missed: dict[str, float], active: list[str]) -> InfeasibleError:
    blocking = [name for name in active if name not in missed]
    return InfeasibleError(
        "No cyclic steady state near the start meets "
        + listing(f"{name} (missed by {amount:.3g})" for name, amount in missed.items())
        + (f", together with {listing(blocking)}" if blocking else "")
        + ". Relax a constraint, free more settings, or try another start."
    )


def _state_scale(point: SteadyPoint, settings: np.ndarray) -> np.ndarray:
    """A store may be empty at the start, so what the settings can add to it counts too."""
    added = np.abs(point.linearization.settings_jacobian()[0] * settings).sum(axis=1)
    sizes = np.maximum(point.model.sizes(point.cycle), added)
    return point.model.magnitudes(sizes) if sizes.any() else np.ones(len(sizes))


def _spans(limits: np.ndarray) -> np.ndarray:
    span = limits[1] - limits[0]
    return np.where(span > 0, span, np.inf)
