"""A design as one large NLP: the periodic Pyomo model with the goal added.

This is the simultaneous method. If the solver fails, a feasibility problem either finds it a better
start or names the constraints that cannot be met.
"""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.errors import ConvergenceError, InfeasibleError, warn
from pyomo_rc.modeling.compiling.inequalities import limited_quantity
from pyomo_rc.modeling.reading.leaves import variables_in
from pyomo_rc.modeling.reading.moving_bounds import BOUNDS_SUFFIX
from pyomo_rc.solvers import Solver
from pyomo_rc.steady.css import loaded_periodic
from pyomo_rc.steady.design.reduced import ACTIVE, ReducedProblem, infeasible_error
from pyomo_rc.steady.nlp import confirmed_cycle
from pyomo_rc.steady.scaling import add_scaling

_MAX_PEAK_MOVES = 20
"""The most solves while the top of a peak moves from one collocation point to another."""
_FIRST_SLACK = 1e-3
"""An elastic constraint starts this far inside its bound, as an interior-point method needs."""
_REGULARIZATION = 1e-6
"""The weight of the distance from the start in the feasibility problem. It keeps settings that do
not matter from running away."""


class _SoftLimit(NamedTuple):
    """A Pyomo constraint or bounded variable that the feasibility problem may violate."""

    name: str
    item: Any
    bounds: tuple[float | None, float | None]


def _slack(item: Any) -> float:
    """How far a Pyomo constraint or variable is inside its bounds."""
    value = pyo.value(item.body) if item.ctype is pyo.Constraint else item.value
    sides = (1, item.lb), (-1, item.ub)
    slacks = [sign * (value - side) for sign, side in sides if side is not None]
    return min(slacks, default=np.inf)


class SimultaneousProblem:
    """The NLP, with the start, the goal and the scales of a reduced problem."""

    def __init__(self, reduced: ReducedProblem) -> None:
        case, goal = reduced.first.solution[0], reduced.goal
        self._cycle_map = reduced.model
        self._goal = goal
        self._guess = case.point.cycle
        self._free = reduced.free
        self._bounds = reduced.bounds
        self._periodic = periodic = loaded_periodic(reduced.model, self._guess, self._free.tolist())
        self._factors = factors = add_scaling(periodic, reduced.model, self._guess)
        self._model_limits = self._collect_model_limits()
        for _, item in self._model_limits:
            if item.ctype is pyo.Constraint:
                terms = (abs(variable.value or 0.0) for variable in variables_in(item.body))
                factors[item] = 1 / (max(terms, default=0.0) or 1.0)
        self._block = block = periodic.block
        block.goal = goal.block
        for k in self._free:
            periodic.settings[k].bounds = self._bounds[0][k], self._bounds[1][k]
        self._link_goal(case.entries)
        for k, link in block.links.items():
            factors[link] = factors[goal.entries[k]] = 1 / float(reduced.entry_sizes[k])
        for (_, row), size in zip(goal.rows, reduced.function_sizes[1:], strict=True):
            factors[row] = 1 / float(size)
        cost = goal.sign * goal.expression / float(reduced.objective_size)
        block.objective = pyo.Objective(expr=cost)

    def solve(self, solver: Solver) -> Cycle:
        """Solve the NLP, and return the optimal cycle as the cycle map confirms it.

        Raises:
            InfeasibleError: If the constraints cannot be met near the start.
            ConvergenceError: If the solver fails, or its solution is not confirmed.
        """
        self._drop_constant_constraints()
        tops = self._constrain_peaks()
        for _ in range(_MAX_PEAK_MOVES):
            try:
                solver.solve(self._periodic.model)
            except ConvergenceError as failure:
                self._restore_feasibility(solver, failure)
                solver.solve(self._periodic.model)
            before, tops = tops, self._constrain_peaks()
            if tops == before:
                self._warn_of_other_endings()
                settings = self._periodic.vector()
                settings[self._free] = np.clip(settings, *self._bounds)[self._free]
                return confirmed_cycle(self._cycle_map, self._periodic, settings, self._guess)
        raise ConvergenceError(
            "A Peak that the design pushes up keeps moving. Use a Final or Mean."
        )

    def _collect_model_limits(self) -> list[tuple[str, Any]]:
        """The model's inequalities and bounded unknowns at every time, each with its name."""
        settings = {track.key for track in self._cycle_map.system.setting_tracks}
        limits = []
        for track in self._periodic.tracks.by_key.values():
            is_unknown = track.kind is pyo.Var and track.key not in settings
            for item in track.data.values():
                if track.kind is pyo.Constraint and item.active and not item.equality:
                    limits.append((track.name, item))
                elif is_unknown and not item.fixed and item.bounds != (None, None):
                    limits.append((f"the bounds of {track.name}", item))
        return limits

    def _link_goal(self, values: np.ndarray) -> None:
        """Equate the goal's entries to the periodic model. Unused and constant ones are fixed."""
        goal, periodic, guess = self._goal, self._periodic, self._guess
        used = set(goal.used_entries().tolist())
        sources = [*self._block.outputs.values(), *periodic.settings]
        for number, sample, column in goal.profile_points:
            phase = self._cycle_map.system.phases[number]
            track = periodic.tracks.by_key[(phase.unknowns + phase.eliminated)[column].key]
            sources.append(track.at(periodic.times[number][sample]))
        self._block.links = pyo.Constraint(range(len(sources)))
        for k, value in enumerate(values.tolist()):
            setting = k - len(guess.outputs)
            is_constant = 0 <= setting < len(guess.settings) and setting not in self._free
            entry = goal.entries[k]
            entry.value = value
            entry.fixed = k not in used or is_constant
            if not entry.fixed:
                self._block.links[k] = entry == sources[k]

    def _scaled_slack(self, item: Any) -> float:
        return _slack(item) * self._factors.get(item, 1.0)

    def _drop_constant_constraints(self) -> None:
        """Check the constraints without a free variable here, since solvers may refuse them."""
        for name, item in self._goal.rows + self._model_limits:
            if item.ctype is not pyo.Constraint or any(
                True for _ in variables_in(item.body, False)
            ):
                continue
            if self._scaled_slack(item) < -ACTIVE:
                raise InfeasibleError(f"{name} cannot be met: nothing in it is free.")
            item.deactivate()

    def _constrain_peaks(self) -> list[int]:
        """Keep each peak above all its points. If a higher one would pay, pin it to the top one.

        Returns:
            The number of that point, for each pinned peak.
        """
        readout, goal = self._cycle_map.system.readout, self._goal
        lower, upper = goal.sides()
        values = np.array([entry.value for entry in goal.entries])
        jacobian = goal.evaluate(values)[1][:, : len(self._guess.outputs)].toarray()
        objective, constraints = jacobian[:1], jacobian[1:]
        rise_pays = np.vstack(
            [objective < 0, constraints[upper < np.inf] < 0, constraints[lower > -np.inf] > 0]
        )
        tops = []
        for name, peak, peak_block in self._periodic.peaks:
            entries = [k for k in readout.layout.where(name) if k in self._block.links]
            if not entries:
                continue
            peak.unfix()
            peak_block.activate()
            peak_block.del_component("top")
            rows = list(peak_block.rows.values())
            # A peak inside another output has no known direction, so it is always pinned.
            if rise_pays[:, entries].any() or name not in readout.peaks:
                tops.append(int(np.argmax([pyo.value(row.body) for row in rows])))
                peak_block.top = pyo.Constraint(expr=rows[tops[-1]].body == 0)
                peak_block.rows.deactivate()
            for item in (peak, *peak_block.component_data_objects(pyo.Constraint)):
                self._factors[item] = 1 / (abs(peak.value) or 1.0)
        return tops

    def _warn_of_other_endings(self) -> None:
        """The periodic model holds only while each phase ends as it did at the start."""
        periodic = self._periodic
        for k, duration in zip(self._cycle_map.level_searches, periodic.durations, strict=True):
            name, end = duration.index(), periodic.times[k][-1]
            items = [row for key, row in self._block.not_yet.items() if key[::2] == (name, end)]
            if not duration.fixed:
                items.append(duration)
            if any(self._scaled_slack(item) < ACTIVE for item in items):
                warn(
                    f"At this optimum phase {name} is about to end in another way, which the "
                    'simultaneous method cannot follow. method="shooting" may find a better one.'
                )

    def _restore_feasibility(self, solver: Solver, failure: ConvergenceError) -> None:
        """Minimize the violations, and leave the model at the feasible point that this finds.

        Raises:
            InfeasibleError: If violations remain.
            ConvergenceError: The given `failure`, if this solve fails too.
        """
        limits = self._soft_limits()
        if not limits:
            raise failure
        self._add_elastic_block(limits)
        try:
            solver.solve(self._periodic.model)
        except ConvergenceError:
            raise failure from None
        violations: dict[str, float] = {}
        for name, item, bounds in limits:
            if item.ctype is pyo.Var:
                item.bounds = bounds
            else:
                item.activate()
            if self._scaled_slack(item) < -ACTIVE:
                violations[name] = max(violations.get(name, 0.0), -_slack(item))
        if violations:
            raise infeasible_error(violations, self._active())
        self._block.del_component(self._block.elastic)
        self._block.objective.activate()

    def _soft_limits(self) -> list[_SoftLimit]:
        """All constraints and bounds but the limits on settings, beyond which the model fails."""
        hard = {limited_quantity(name) for name in self._cycle_map.system.limit_names}
        hard |= {name + BOUNDS_SUFFIX for name in hard}
        return [
            _SoftLimit(name, item, item.bounds if item.ctype is pyo.Var else (item.lb, item.ub))
            for name, item in self._goal.rows + self._model_limits
            if item.active and name.removeprefix("the bounds of ") not in hard
        ]

    def _add_elastic_block(self, limits: list[_SoftLimit]) -> None:
        """Give the limits a variable violation for each name, and minimize the sum of those."""
        elastic = self._block.elastic = pyo.Block()
        names = list(dict.fromkeys(limit.name for limit in limits))
        elastic.violation = pyo.Var(names, bounds=(0, None), initialize=0)
        elastic.rows = pyo.ConstraintList()
        for name, item, (lower, upper) in limits:
            factor, violation = self._factors.get(item, 1.0), elastic.violation[name]
            violation.value = max(violation.value, _FIRST_SLACK - self._scaled_slack(item))
            body = item if item.ctype is pyo.Var else item.body
            for sign, side in ((1, lower), (-1, upper)):
                if side is not None:
                    elastic.rows.add(sign * factor * (body - side) + violation >= 0)
            if item.ctype is pyo.Var:
                item.domain = pyo.Reals
                item.bounds = None, None
            else:
                item.deactivate()
        self._block.objective.deactivate()
        start, settings = self._guess.settings, self._periodic.settings
        scales = self._cycle_map.system.settings.scales(start)
        distance = sum(((settings[k] - start[k]) / scales[k]) ** 2 for k in self._free)
        total = pyo.quicksum(elastic.violation.values())
        elastic.objective = pyo.Objective(expr=total + _REGULARIZATION * distance)

    def _active(self) -> list[str]:
        """The names of the constraints and bounds that the model's values lie on."""
        labels = self._cycle_map.system.settings.layout.labels
        settings = [(f"the bounds of {labels[k]}", self._periodic.settings[k]) for k in self._free]
        items = self._goal.rows + settings + self._model_limits
        names = (name for name, item in items if self._scaled_slack(item) < ACTIVE)
        return list(dict.fromkeys(names))
