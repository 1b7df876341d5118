"""A design as one large NLP: the periodic Pyomo model with the goal added."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.dynamics.cycle import Cycle
from pyomo_rc.errors import ConvergenceError, InfeasibleError, warn
from pyomo_rc.modeling.reading.leaves import variables_in
from pyomo_rc.modeling.reading.moving_bounds import SUFFIX
from pyomo_rc.solvers import Solver
from pyomo_rc.steady.css import loaded_periodic
from pyomo_rc.steady.design.reduced import ACTIVE, ReducedProblem, infeasible
from pyomo_rc.steady.nlp import confirm
from pyomo_rc.steady.scaling import add_scaling

_MOST_PEAK_MOVES = 20
_INSIDE = 1e-3
"""An elastic row starts this far inside its bound, as an interior-point method needs."""
_PULL = 1e-6


def _slack(item: Any) -> float:
    """How far a constraint or a variable is inside its bounds."""
    value = pyo.value(item.body) if item.ctype is pyo.Constraint else item.value
    gaps = [
        sign * (value - side) for sign, side in ((1, item.lb), (-1, item.ub)) if side is not None
    ]
    return min(gaps, default=np.inf)


class PeriodicProblem:
    """It starts from the first cycle of a reduced problem, and takes that one's goal and scales."""

    def __init__(self, reduced: ReducedProblem) -> None:
        case, model, goal = reduced.first.solution[0], reduced.model, reduced.goal
        self._map, self._goal, self._cycle = model, goal, case.point.cycle
        self._free, self._limits = reduced.free, reduced.limits
        self._periodic = periodic = loaded_periodic(model, self._cycle, self._free.tolist())
        self._factors = factors = add_scaling(periodic, model, self._cycle)
        self._own_limits = self._find_own_limits()
        self._block = block = periodic.block
        block.goal = goal.block
        for k in self._free:
            periodic.settings[k].bounds = self._limits[0][k], self._limits[1][k]
        self._link(case.entries)
        for k, link in block.links.items():
            factors[link] = factors[goal.entries[k]] = 1 / float(reduced.entry_sizes[k])
        for (_, row), size in zip(goal.rows, reduced.part_sizes[1:], strict=True):
            factors[row] = 1 / float(size)
        size = float(reduced.part_sizes[0])
        block.objective = pyo.Objective(expr=goal.sign * goal.expression / size)

    def _find_own_limits(self) -> list[tuple[str, Any]]:
        """The model's inequalities and bounded variables, at every time."""
        found, outside = [], {track.key for track in self._map.system.outside}
        for track in self._periodic.tracks.by_key.values():
            for data in track.data.values():
                if track.kind is pyo.Constraint and data.active and not data.equality:
                    found.append((track.name, data))
                    terms = (abs(v.value or 0.0) for v in variables_in(data.body))
                    self._factors[data] = 1 / (max(terms, default=0.0) or 1.0)
                elif (
                    track.kind is pyo.Var
                    and track.key not in outside
                    and not data.fixed
                    and data.bounds != (None, None)
                ):
                    found.append((f"the bounds of {track.name}", data))
        return found

    def _link(self, values: np.ndarray) -> None:
        """Tie the goal's variables to the periodic model; the unused ones stay out of the NLP."""
        goal, periodic, cycle = self._goal, self._periodic, self._cycle
        used = set(goal.used().tolist())
        sources = [*self._block.outputs.values(), *periodic.settings]
        for number, sample, k in goal.places:
            phase = self._map.system.phases[number]
            track = periodic.tracks.by_key[(phase.unknowns + phase.derived)[k].key]
            sources.append(track.at(periodic.times[number][sample]))
        self._block.links = pyo.Constraint(range(len(sources)))
        for k, value in enumerate(values.tolist()):
            entry, setting = goal.entries[k], k - len(cycle.outputs)
            entry.value = value
            entry.fixed = k not in used or (
                0 <= setting < len(cycle.vector) and setting not in self._free
            )
            if not entry.fixed:
                self._block.links[k] = entry == sources[k]

    def _values(self) -> np.ndarray:
        return np.array([entry.value for entry in self._goal.entries])

    def _hold_peaks(self) -> list[int]:
        """A peak lies above all its points. If a higher one would pay, it also sits on the top one.

        Returns that point for each such peak.
        """
        outputs, (lower, upper) = len(self._cycle.outputs), self._goal.sides()
        jacobian = self._goal.evaluate(self._values())[1][:, :outputs].toarray()
        pays = np.vstack(
            [jacobian[:1] < 0, jacobian[1:][upper < np.inf] < 0, jacobian[1:][lower > -np.inf] > 0]
        )
        tops = []
        for name, peak, holder in self._periodic.peaks:
            places = [
                k for k in self._map.system.readout.layout.where(name) if k in self._block.links
            ]
            if not places:
                continue
            peak.unfix()
            holder.activate()
            holder.del_component("top")
            rows = list(holder.rows.values())
            if pays[:, places].any() or name not in self._map.system.readout.peaks:
                tops.append(int(np.argmax([pyo.value(row.body) for row in rows])))
                holder.top = pyo.Constraint(expr=rows[tops[-1]].body == 0)
                holder.rows.deactivate()
            for item in (peak, *holder.component_data_objects(pyo.Constraint)):
                self._factors[item] = 1 / (abs(peak.value) or 1.0)
        return tops

    def vector(self) -> np.ndarray:
        """The settings that the model holds."""
        vector = self._periodic.vector()
        vector[self._free] = np.clip(vector, *self._limits)[self._free]
        return vector

    def solve(self, nlp: Solver) -> Cycle:
        for name, row in self._goal.rows + self._own_limits:
            if row.ctype is pyo.Constraint and not any(True for _ in variables_in(row.body, False)):
                if _slack(row) * self._factors[row] < -ACTIVE:
                    raise InfeasibleError(f"{name} cannot be met: nothing in it is free.")
                row.deactivate()
        tops = self._hold_peaks()
        for _ in range(_MOST_PEAK_MOVES):
            try:
                nlp.solve(self._periodic.model)
            except ConvergenceError as failure:
                self._find_feasible(nlp, failure)
                nlp.solve(self._periodic.model)
            before, tops = tops, self._hold_peaks()
            if tops == before:
                self._warn_of_other_endings()
                return confirm(self._map, self._periodic, self.vector(), self._cycle)
        raise ConvergenceError(
            "A Peak that the design pushes up keeps moving. Use a Final or Mean."
        )

    def _warn_of_other_endings(self) -> None:
        """The periodic model holds only while each phase ends as it did at the start."""
        periodic, factors = self._periodic, self._factors
        for k, duration in zip(self._map.searches, periodic.durations, strict=True):
            name, last = duration.index(), periodic.times[k][-1]
            rows = [row for key, row in self._block.not_yet.items() if key[::2] == (name, last)]
            if any(
                _slack(own) * factors[own] < ACTIVE
                for own in rows + [duration] * (not duration.fixed)
            ):
                warn(
                    f"At this optimum phase {name} is about to end in another way, which the "
                    'simultaneous method cannot follow. method="shooting" may find a better one.'
                )

    def _find_feasible(self, nlp: Solver, failure: ConvergenceError) -> None:
        """Minimize the broken amounts. Either none is left, or they name what cannot be met."""
        system, factors = self._map.system, self._factors
        hard = {name.split(" limit of ")[1] for name in system.limit_names}
        hard |= {name + SUFFIX for name in hard}
        soft = [
            (name, item, item.bounds if item.ctype is pyo.Var else (item.lb, item.ub))
            for name, item in self._goal.rows + self._own_limits
            if item.active and name.removeprefix("the bounds of ") not in hard
        ]
        if not soft:
            raise failure
        elastic = self._block.elastic = pyo.Block()
        elastic.excess = pyo.Var(
            list({name: 0 for name, *_ in soft}), bounds=(0, None), initialize=0
        )
        elastic.rows = pyo.ConstraintList()
        for name, item, (lower, upper) in soft:
            size, excess = factors.get(item, 1.0), elastic.excess[name]
            excess.value = max(excess.value, _INSIDE - _slack(item) * size)
            body = item if item.ctype is pyo.Var else item.body
            for sign, side in ((1, lower), (-1, upper)):
                if side is not None:
                    elastic.rows.add(sign * size * (body - side) + excess >= 0)
            if item.ctype is pyo.Var:
                item.domain, item.bounds = pyo.Reals, (None, None)
            else:
                item.deactivate()
        self._block.objective.deactivate()
        # The pull towards the start keeps settings that do not matter from running away.
        start, scales = self._cycle.vector, system.settings.scales(self._cycle.vector)
        away = sum(((self._periodic.settings[k] - start[k]) / scales[k]) ** 2 for k in self._free)
        elastic.objective = pyo.Objective(expr=pyo.quicksum(elastic.excess.values()) + _PULL * away)
        try:
            nlp.solve(self._periodic.model)
        except ConvergenceError:
            raise failure from None
        missed: dict[str, float] = {}
        for name, item, bounds in soft:
            if item.ctype is pyo.Var:
                item.bounds = bounds
            else:
                item.activate()
            if _slack(item) * factors.get(item, 1.0) < -ACTIVE:
                missed[name] = max(missed.get(name, 0.0), -_slack(item))
        if missed:
            raise infeasible(missed, self._active())
        self._block.del_component(elastic)
        self._block.objective.activate()

    def _active(self) -> list[str]:
        labels = self._map.system.settings.layout.labels
        items = [(f"the bounds of {labels[k]}", self._periodic.settings[k]) for k in self._free]
        items = self._goal.rows + items + self._own_limits
        found = (
            name for name, item in items if _slack(item) * self._factors.get(item, 1.0) < ACTIVE
        )
        return list(dict.fromkeys(found))
