"""A design in reduced space: the free settings are the variables, and the steady state follows.

This is the shooting method's problem for the SQP search. Each evaluation shoots from the last
point, and the derivatives are exact, by the implicit function theorem.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.errors import BreakdownError, InfeasibleError, ModelError, listing
from pyomo_rc.steady.design.margins import PathMargins, limit_name
from pyomo_rc.steady.design.problem import DesignProblem
from pyomo_rc.steady.design.sqp import FEASIBLE, Iterate
from pyomo_rc.steady.design.steady_map import SettingLimits, SteadyPoint
from pyomo_rc.steady.design.subproblem import Constraints

ACTIVE = 1e-5
"""A constraint is active within this fraction of its size."""
_MIN_OF_VALUE = 1e-2
"""A quantity that hardly moves here may move elsewhere, by at least this fraction of its value."""
_MIN_OF_RANGE = 0.1
"""The same for its declared range, as for a purity that has no slope at the start."""
_PEAK_ROWS = ""
"""The name of the group of the peaks' rows, which the user never sees."""


@dataclass(frozen=True)
class Case:
    """The nominal plant or one scenario, at one iterate.

    Attributes:
        point: Its cycle, with derivatives.
        entries: The arguments of the goal's functions.
        functions: Their values: the signed objective, and then the constraints' bodies.
        jacobian: Their derivatives, of shape (functions, entries).
    """

    point: SteadyPoint
    entries: np.ndarray
    functions: np.ndarray
    jacobian: sparse.csr_array


DesignIterate = Iterate[list[Case]]


class _Sensitivities(NamedTuple):
    """One case's derivatives by the scaled variables, each of shape (quantities, variables)."""

    entries: np.ndarray
    path_margins: np.ndarray
    functionals: np.ndarray
    periodicity_residual: np.ndarray


class ReducedProblem:
    """The scaled NLP of a design on one grid, around the `cycles` of its cases.

    Its variables are, in this order:

    - The free settings.
    - With `free_states`, the first state of each case. Periodicity is then a constraint. This
      serves plants whose steady state exists only at some settings.
    - For each case, an auxiliary variable for each `Peak` in the goal. A peak has kinks, so where a
      lower one is better, it is replaced by a variable that lies above all its functionals.

    Its constraints are, for one case after the other: the goal's, the model's limits on settings,
    its path constraints, those of the peaks, and periodicity. All rows of one name form a group.

    Args:
        model: The cycle map.
        cycles: The nominal cycle at the start, and then that of each scenario.
        design: What is asked for.
        free_states: Whether the states are variables. The cycles then need not be steady.
        min_scale: A lower limit on the scales of the free settings.
        relaxations: The known relaxations of bounds; see `PathMargins`.

    Attributes:
        first: The iterate at the start.
        scale: What each variable is divided by.
        names: The name of each group of constraints.
        entry_sizes: How far each of the goal's entries is expected to move.
        function_sizes: What each of the goal's functions is divided by.
        on_iterate: Is called with every point that `evaluate` finds.
    """

    def __init__(
        self,
        model: CycleMap,
        cycles: Sequence[Cycle],
        design: DesignProblem,
        free_states: bool,
        min_scale: np.ndarray | float,
        relaxations: Mapping[str, float],
    ) -> None:
        system, nominal, free = model.system, cycles[0], design.free
        self.model = model
        self.goal = design.goal(system)
        self.free = free
        self.bounds = design.bounds
        self.free_states = free_states
        self.on_iterate: Callable[[DesignIterate], None] = lambda _: None
        readout, used = system.readout, self.goal.used_entries()
        peaks = {int(readout.layout.where(name)[0]): rows for name, rows in readout.peaks.items()}
        self._peaks = {entry: rows for entry, rows in peaks.items() if entry in used}
        """By the entry of each peak in the goal, the slice of its functionals."""

        spans = design.bounds[1] - design.bounds[0]
        setting_scale = np.maximum(system.settings.scales(nominal.settings)[free], min_scale)
        setting_scale = np.minimum(setting_scale, np.where(spans > 0, spans, np.inf)[free])
        cases = self._cases(cycles)
        scales = [setting_scale]
        if free_states:
            scales += [_state_scale(case.point, setting_scale) for case in cases]
        self._setting_limits = SettingLimits(model, nominal.settings, free, setting_scale)
        self.path = PathMargins(model, nominal, relaxations)
        self.scale = np.concatenate([*scales, np.ones(len(self._peaks))])
        self.auxiliary = np.arange(len(self.scale)) >= sum(map(len, scales))
        if not all(np.isfinite(case.functions).all() for case in cases):
            raise ModelError("The objective or a constraint is undefined at the start.")

        sensitivities = self._sensitivities(cases[0], 0)
        self.path.raise_sizes(sensitivities.path_margins, _MIN_OF_VALUE)
        self.entry_sizes = self._entry_sizes(cases[0], sensitivities.entries)
        self.function_sizes = self._function_sizes(cases[0], sensitivities.entries)

        # The sizes needed only the nominal case's peaks. Each scenario gets the same variables.
        peak_scale = np.tile(self.entry_sizes[list(self._peaks)], len(cases))
        self.scale = np.concatenate([*scales, peak_scale])
        self.auxiliary = np.arange(len(self.scale)) >= sum(map(len, scales))
        self.box = np.outer([-1, 1], np.full(len(self.scale), np.inf))
        self.box[:, : len(free)] = design.bounds[:, free] / setting_scale
        self.names, self._group_sizes, self.constraints = self._constraint_groups(len(cases))
        self.first = self._iterate_of(cases)

    def _entry_sizes(self, case: Case, sensitivities: np.ndarray) -> np.ndarray:
        """How far the variables move each entry, within limits that its value and range set."""
        readout = self.model.system.readout
        outputs = len(readout.layout)
        values, reach = np.abs(case.entries), np.abs(sensitivities).max(axis=1)
        sizes = np.clip(reach, _MIN_OF_VALUE * values, np.maximum(values, _MIN_OF_VALUE * reach))
        ranges = readout.upper - readout.lower
        ranges = np.where(ranges < np.inf, ranges, 0)
        sizes[:outputs] = np.maximum(sizes[:outputs], _MIN_OF_RANGE * ranges)
        sizes[outputs + self.free] = self.scale[: len(self.free)]
        return np.where(sizes > 0, sizes, 1.0)

    def _function_sizes(self, case: Case, sensitivities: np.ndarray) -> np.ndarray:
        """How far the entries move each function. Constraints of one name share the largest."""
        varies = np.abs(sensitivities).max(axis=1) > 0
        varies[: len(case.point.cycle.outputs)] = True
        sizes = np.nan_to_num(abs(case.jacobian) @ (self.entry_sizes * varies), posinf=0.0)
        # The objective's terms may cancel, so its size is that of its gradient.
        gradient = np.nan_to_num(case.jacobian[[0]] @ sensitivities, posinf=0.0, neginf=0.0)
        sizes[0] = max(
            np.abs(gradient).max(),
            _MIN_OF_VALUE * sizes[0],
            _MIN_OF_VALUE**2 * abs(case.functions[0]),
        )
        sides = np.nan_to_num(np.abs(self.goal.sides()), posinf=0.0).max(axis=0, initial=0.0)
        sizes[1:] = np.maximum(sizes[1:], _MIN_OF_VALUE * sides)
        fallback = np.where(case.functions != 0, np.abs(case.functions), 1.0)
        sizes = np.where(sizes > 0, sizes, fallback)
        groups = np.unique([name for name, _ in self.goal.rows], return_inverse=True)[1].astype(int)
        largest = np.zeros(len(groups))
        np.maximum.at(largest, groups, sizes[1:])
        return np.append(sizes[0], largest[groups])

    def _periodicity_names(self) -> list[str]:
        states = self.model.system.state_names if self.free_states else []
        return [f"the periodicity of {name}" for name in states]

    def _constraint_groups(self, case_count: int) -> tuple[list[str], np.ndarray, Constraints]:
        """The groups' names, their sizes in their units, and the constraints of all cases."""
        of_goal = [name for name, _ in self.goal.rows]
        of_settings = [limit_name(self.model.system, name) for name in self._setting_limits.names]
        of_peaks = [_PEAK_ROWS] * sum(rows.stop - rows.start for rows in self._peaks.values())
        of_margins = of_settings + self.path.names + of_peaks
        row_names = of_goal + of_margins + self._periodicity_names()
        numbers = {name: k for k, name in enumerate(dict.fromkeys(row_names))}
        groups = np.array([numbers[name] for name in row_names], int)

        sides = np.zeros((2, len(row_names)))
        sides[:, : len(of_goal)] = self.goal.sides() / self.function_sizes[1:]
        sides[1, len(of_goal) : len(of_goal) + len(of_margins)] = np.inf
        sizes = np.ones(len(numbers))
        sizes[groups[: len(of_goal)]] = self.function_sizes[1:]
        first_path_row = len(of_goal) + len(of_settings)
        sizes[groups[first_path_row : first_path_row + len(self.path.names)]] = self.path.sizes
        hard = np.array([name == _PEAK_ROWS or name in of_settings for name in numbers], bool)
        lower, upper = np.tile(sides, case_count)
        return list(numbers), sizes, Constraints(lower, upper, np.tile(groups, case_count), hard)

    def _states_of(self, case_number: int) -> slice:
        """Where the states of a case stand among the variables."""
        first = len(self.free) + case_number * self.model.size
        return slice(first, first + self.model.size)

    def _case(self, point: SteadyPoint) -> Case:
        cycle, goal = point.cycle, self.goal
        tables = [table for table, _ in self.model.tables(cycle)] if goal.profile_points else []
        entries = np.concatenate([cycle.outputs, cycle.settings, goal.profile_values(tables)])
        return Case(point, entries, *goal.evaluate(entries))

    def _cases(self, cycles: Sequence[Cycle]) -> list[Case]:
        return [self._case(SteadyPoint(self.model, cycle, self.free)) for cycle in cycles]

    def _iterate_of(self, cases: list[Case]) -> DesignIterate:
        """Collect the scaled variables and constraints. Each peak's variable sits on its top."""
        cycles = [case.point.cycle for case in cases]
        values = []
        for k, (case, cycle) in enumerate(zip(cases, cycles, strict=True)):
            values.append(case.functions[1:] / self.function_sizes[1:])
            values.append(self._setting_limits.margins(cycle.settings))
            values.append(self.path.margins(cycle))
            for entry, rows in self._peaks.items():
                below_peak = cycle.outputs[entry] - cycle.functionals[rows]
                values.append(below_peak / self.entry_sizes[entry])
            if self.free_states:
                values.append((cycle.next_state - cycle.state) / self.scale[self._states_of(k)])
        x = [cycles[0].settings[self.free]]
        if self.free_states:
            x += [cycle.state for cycle in cycles]
        x += [cycle.outputs[list(self._peaks)] for cycle in cycles]
        cost = float(cases[0].functions[0] / self.function_sizes[0])
        return Iterate(np.concatenate(x) / self.scale, cost, np.concatenate(values), cases)

    @property
    def objective_size(self) -> float:
        """What the objective is divided by."""
        return self.function_sizes[0]

    def set_objective_size(self, size: float) -> None:
        """Scale the objective anew, before a search."""
        self.function_sizes[0] = size
        self.first = self._iterate_of(self._cases(cycles_of(self.first)))

    def evaluate(self, x: np.ndarray, near: DesignIterate) -> DesignIterate | None:
        """Solve all cases at the scaled variables x, from those `near`; None if one fails."""
        unscaled = x * self.scale
        settings = np.clip(unscaled[: len(self.free)], *self.bounds[:, self.free])
        cases = []
        for k, case in enumerate(near.solution):
            setting_values = case.point.cycle.settings.copy()
            setting_values[self.free] = settings
            if not np.all(self.model.system.durations(setting_values) > 0):
                return None
            point: SteadyPoint | None
            try:
                if self.free_states:
                    cycle = self.model(
                        unscaled[self._states_of(k)], setting_values, case.point.cycle
                    )
                    point = SteadyPoint(self.model, cycle, self.free)
                else:
                    point = case.point.moved_to(setting_values)
            except BreakdownError:
                return None
            if point is None:
                return None
            cases.append(self._case(point))
        iterate = self._iterate_of(cases)
        is_finite = np.isfinite(iterate.values).all() and np.isfinite(iterate.cost)
        if not (is_finite and all(np.isfinite(case.jacobian.data).all() for case in cases)):
            return None
        self.on_iterate(iterate)
        return iterate

    def derivatives(self, iterate: DesignIterate) -> np.ndarray:
        """The cost's gradient above the constraints' Jacobian, of shape (1 + rows, variables)."""
        by_variable = np.diag(self.scale)
        peak_variables = iter(by_variable[self.auxiliary])
        # This is 1 where a rise of a function does harm, as in the cost, and -1 where a fall does.
        lower, upper = np.column_stack([[-np.inf, 0.0], self.goal.sides()])
        harmful = np.isfinite(upper) * 1.0 - np.isfinite(lower)
        blocks = []
        for number, case in enumerate(iterate.solution):
            sensitivities = self._sensitivities(case, number)
            functions = case.jacobian @ sensitivities.entries
            peak_rows = []
            for (entry, rows), variable in zip(self._peaks.items(), peak_variables, strict=False):
                # Where a higher peak does harm, its variable takes the place of its top sample.
                by_peak = sparse.csc_array(case.jacobian)[:, [entry]].toarray().ravel()
                substitution = variable - sensitivities.entries[entry]
                functions += np.outer(by_peak * (by_peak * harmful > 0), substitution)
                below_peak = variable - sensitivities.functionals[rows]
                peak_rows.append(below_peak / self.entry_sizes[entry])
            functions = functions / self.function_sizes[:, None]
            functions = np.nan_to_num(functions, posinf=0.0, neginf=0.0)
            limits = self._setting_limits.jacobian(case.point.cycle.settings)
            blocks += [
                functions[1:] if number else functions,  # only the nominal objective counts
                limits @ by_variable[: len(self.free)],
                sensitivities.path_margins,
                *peak_rows,
            ]
            if self.free_states:
                state_scale = self.scale[self._states_of(number), None]
                blocks.append(sensitivities.periodicity_residual / state_scale)
        return np.vstack(blocks)

    def _sensitivities(self, case: Case, number: int) -> _Sensitivities:
        point, goal = case.point, self.goal
        by_variable = np.diag(self.scale)
        count = len(by_variable)
        settings = by_variable[: len(self.free)]
        if self.free_states:
            state = by_variable[self._states_of(number)]
        else:
            state = point.state_gains @ settings
        next_state, outputs = point.linearization.jacobian_product(state, settings)
        setting_values = np.zeros((len(point.cycle.settings), count))
        setting_values[self.free] = settings
        entries = [outputs, setting_values]
        path_margins = functionals = np.empty((0, count))
        if goal.profile_points or self.path.names or self._peaks:
            phases, functionals = point.linearization.variations(state, setting_values)
            profiles = goal.profile_values([phase.values for phase in phases])
            entries.append(profiles.reshape(-1, count))
            with self.model.lock:
                path_margins = self.path.jacobian(point.cycle, phases)
        return _Sensitivities(np.vstack(entries), path_margins, functionals, next_state - state)

    def meets_relaxed_constraints(self, iterate: DesignIterate) -> bool:
        """Whether the constraints hold as the search sees them, with some bounds relaxed."""
        return bool(self.constraints.violations(iterate.values).sum() < 10 * FEASIBLE)

    def is_feasible(self, iterate: DesignIterate) -> bool:
        """Whether the constraints hold, and the relaxed bounds nearly do."""
        return self.meets_relaxed_constraints(iterate) and all(
            self.path.nearly_hold(cycle) for cycle in cycles_of(iterate)
        )

    def first_violation(self, function_sizes: np.ndarray) -> float:
        """How far the nominal start violates the goal's constraints, relative to these sizes."""
        values = self.first.solution[0].functions[1:]
        violations = np.abs(values - np.clip(values, *self.goal.sides()))
        return float(np.sum(violations / function_sizes[1:]))

    def active(self, iterate: DesignIterate) -> list[str]:
        """The names of what is active: the goal's constraints, bounds of settings, and limits."""
        hidden = {_PEAK_ROWS, *self._periodicity_names()}
        is_active = self.constraints.slacks(iterate.values) < ACTIVE
        groups = [k for k in np.flatnonzero(is_active) if self.names[k] not in hidden]
        goal_groups = len({name for name, _ in self.goal.rows})
        labels = self.model.system.settings.layout.labels
        at_bounds = (np.abs(self.box - iterate.x) < ACTIVE).any(axis=0)[: len(self.free)]
        names = [self.names[k] for k in groups if k < goal_groups]
        names += [f"the bounds of {labels[k]}" for k in self.free[at_bounds]]
        names += [self.names[k] for k in groups]
        return list(dict.fromkeys(names))

    def prices(self, iterate: DesignIterate, multipliers: np.ndarray) -> np.ndarray:
        """The signed objective's change per unit rise of the bounds of each of the goal's rows."""
        by_case = multipliers.reshape(len(iterate.solution), -1)[:, : len(self.goal.rows)]
        return by_case.sum(axis=0) * self.function_sizes[0] / self.function_sizes[1:]

    def infeasibility(self, iterate: DesignIterate) -> InfeasibleError:
        """The error for a search that has ended at this infeasible point."""
        scaled = self.constraints.violations(iterate.values)
        groups = np.flatnonzero(scaled > min(ACTIVE, scaled.max() / 2))
        violations = {self.names[k]: scaled[k] * self._group_sizes[k] for k in groups}
        return infeasible_error(violations, self.active(iterate))


def cycles_of(iterate: DesignIterate) -> list[Cycle]:
    """The nominal cycle, and then that of each scenario."""
    return [case.point.cycle for case in iterate.solution]


def infeasible_error(violations: dict[str, float], active: list[str]) -> InfeasibleError:
    """The error that names the violated constraints, and the active ones in their way."""
    blocking = [name for name in active if name not in violations]
    return InfeasibleError(
        "No cyclic steady state near the start meets "
        + listing(f"{name} (missed by {amount:.3g})" for name, amount in violations.items())
        + (f", together with {listing(blocking)}" if blocking else "")
        + ". Relax a constraint, free more settings, or try another start."
    )


def _state_scale(point: SteadyPoint, setting_scale: np.ndarray) -> np.ndarray:
    """The states' sizes. A store may be empty at the start, so what the settings can add counts."""
    added = np.abs(point.linearization.settings_jacobian()[0] * setting_scale).sum(axis=1)
    sizes = np.maximum(point.model.state_peaks(point.cycle), added)
    return point.model.nominal_values.or_ones(sizes)
