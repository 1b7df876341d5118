"""The objective and the constraints of a design, as a small Pyomo block of named values.

The user's rules are called once, with a Pyomo variable for each output and setting. The
simultaneous method links those variables to the periodic model. The shooting method and the
economic controllers evaluate the same expressions in compiled form.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr.relational_expr import RelationalExpression
from scipy import sparse

from pyomo_rc.errors import Error, ModelError, unknown_name
from pyomo_rc.kernel.function import Function
from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.modeling.names import families, select
from pyomo_rc.modeling.reading.leaves import variables_in
from pyomo_rc.modeling.system import System
from pyomo_rc.modeling.translator import Translator

Rule = Callable[[Any], Any]
"""The user's function from the named Pyomo variables `v` to an objective or to constraints."""


class NamedValues(Mapping[str, Any]):
    """The `v` that a rule gets: a Pyomo variable by name, or a list of them for an array."""

    def __init__(self, values: dict[str, Any], profile: Callable[[str], list[Any]] | None) -> None:
        self._values = values
        self._profile = profile

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise unknown_name(name, "output, input or parameter", self._values)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def profile(self, variable: str) -> list[Any]:
        """A variable at every collocation point of the cycle, and every position."""
        if self._profile is None:
            raise ModelError("v.profile works in optimize_css only. Use a Peak output here.")
        return self._profile(variable)


class ProfilePoint(NamedTuple):
    """Where a value that `v.profile` gave stands in the tables of a cycle."""

    phase: int
    sample: int
    column: int


class Goal:
    """The problem of minimizing `sign * expression`, subject to named constraints.

    Its functions are the signed objective, and then the body of each constraint. Their arguments
    are its entries: the outputs, the settings, and then the `profile_points`.

    Attributes:
        block: The Pyomo block that holds the entries and the constraints.
        entries: A Pyomo variable for each entry.
        labels: The name of each entry.
        profile_points: The places of the values that `v.profile` gave.
        sign: 1 to minimize, and -1 to maximize.
        expression: The objective as the user wrote it.
        rows: The name and the Pyomo constraint of each. Several may share a name.
    """

    def __init__(
        self,
        system: System,
        minimize: Rule | None,
        maximize: Rule | None,
        subject_to: Rule | None,
        profiles: bool = False,
    ) -> None:
        """Call the rules. They may use `v.profile` only with `profiles`."""
        if (minimize is None) == (maximize is None):
            raise ModelError(
                "Give either minimize= or maximize=. For equalities alone, use solve_css(free=)."
            )
        self._system = system
        self.block = block = pyo.ConcreteModel()
        self.labels = [*system.readout.layout.labels, *system.settings.layout.labels]
        block.value = pyo.VarList(starting_index=0, initialize=0.0)
        self.entries = [block.value.add() for _ in self.labels]
        self.profile_points: list[ProfilePoint] = []
        v = NamedValues(self._entries_by_name(), self._add_profile if profiles else None)

        self.sign = 1.0 if maximize is None else -1.0
        argument = "minimize" if maximize is None else "maximize"
        self.expression = _call(minimize or maximize, argument, v)
        is_expression = getattr(self.expression, "is_numeric_type", lambda: False)()
        if not (is_expression or type(self.expression) in (int, float)):
            raise ModelError(f"{argument} must give one expression. Sum an array, or index it.")

        block.rows = pyo.ConstraintList()
        self.rows: list[tuple[str, Any]] = []
        relations = None if subject_to is None else _call(subject_to, "subject_to", v)
        for name, relation in _flatten(relations):
            is_strict = np.any(getattr(relation, "strict", False))
            if not isinstance(relation, RelationalExpression) or is_strict:
                given = self._as_text(relation) if is_strict else relation
                raise ModelError(f"subject_to must give comparisons by <=, >= or ==, not {given}.")
            self.rows.append((name or self._as_text(relation), block.rows.add(relation)))

    def _entries_by_name(self) -> dict[str, Any]:
        """The Pyomo variable of each output and setting, or a list of them for an array."""
        by_name: dict[str, Any] = dict(zip(self.labels, self.entries, strict=True))
        for layout in (self._system.readout.layout, self._system.settings.layout):
            for name, size in layout.sizes.items():
                if size is not None:
                    by_name[name] = [by_name.pop(layout.labels[k]) for k in layout.where(name)]
        return by_name

    def _add_profile(self, variable: str) -> list[Any]:
        """Add an entry for each point of a variable along the cycle, and return the new ones."""
        first_new = len(self.entries)
        known_names: list[str] = []
        for number, phase in enumerate(self._system.phases):
            names = [track.name for track in phase.unknowns + phase.eliminated]
            known_names += families(names)
            samples = self._system.meshes[number].samples
            for column in select(names, variable):
                # Only states have a value at the start of a phase.
                first_sample = 0 if column < len(phase.states) else 1
                for sample in range(first_sample, len(samples)):
                    self.profile_points.append(ProfilePoint(number, sample, column))
                    self.labels.append(f"{names[column]} at {samples[sample]:.6g} of {phase.name}")
                    self.entries.append(self.block.value.add())
        if len(self.entries) == first_new:
            raise unknown_name(variable, "variable", known_names)
        return self.entries[first_new:]

    def _is_entry(self, variable: Any) -> bool:
        return variable.parent_component() is self.block.value

    def _as_text(self, relation: Any) -> str:
        """The default name of a constraint: its formula, in the names of the entries."""

        def label(variable: Any) -> str:
            return self.labels[variable.index()] if self._is_entry(variable) else variable.name

        return " ".join(relation.to_string(labeler=label).split())

    def profile_values(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """What the tables of the phases, each (samples, variables, ...), hold at the points."""
        return np.array([tables[phase][sample, k] for phase, sample, k in self.profile_points])

    def evaluate(self, entries: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The functions' values (1 + rows,), and their Jacobian (1 + rows, entries)."""
        return self._compiled(entries), self._compiled.jacobian()(entries)

    @functools.cached_property
    def _compiled(self) -> Function:
        """The functions for the kernel. Variables of the model itself count as constants."""
        graph = Graph()
        symbols = graph.symbols(len(self.entries))

        def leaf(variable: Any) -> Term:
            if self._is_entry(variable):
                return symbols[variable.index()]
            return float(pyo.value(variable, exception=False) or 0.0)

        translator = Translator(graph, leaf, lambda _: False)
        functions = [self.sign * self.expression, *(row.body for _, row in self.rows)]
        return Function(graph, [symbols], [translator.within("The design", f) for f in functions])

    def used_entries(self) -> np.ndarray:
        """The numbers of the entries that the objective or a constraint depends on."""
        expressions = [self.expression, *(row.expr for _, row in self.rows)]
        used_ids = {id(variable) for item in expressions for variable in variables_in(item)}
        return np.flatnonzero([id(entry) in used_ids for entry in self.entries])

    def linear_form(self, row: int) -> tuple[np.ndarray, tuple[float, float] | None]:
        """The entries in a constraint; and its slope and constant, if it is linear in just one."""
        body = self.rows[row][1].body
        used = np.array([v.index() for v in variables_in(body) if self._is_entry(v)], int)
        if len(used) != 1 or body.polynomial_degree() != 1:
            return used, None
        values, jacobian = self.evaluate(np.zeros(len(self.entries)))
        slope = float(jacobian[1 + row, used[0]])
        return used, (slope, float(values[1 + row])) if slope else None

    def sides(self) -> np.ndarray:
        """The lower and the upper bound of each constraint, of shape (2, rows)."""
        return self._sides

    @functools.cached_property
    def _sides(self) -> np.ndarray:
        pairs = [
            (-np.inf if row.lb is None else row.lb, np.inf if row.ub is None else row.ub)
            for _, row in self.rows
        ]
        return np.reshape(pairs, (-1, 2)).T

    def orientations(self, entries: np.ndarray, free: np.ndarray) -> np.ndarray:
        """For each constraint, -1 if its body must be negated to give the quantity that it bounds.

        This gives a shadow price one sign, however the constraint was written. The quantity rises
        with the outputs and `free` settings in it. If it rises with some and falls with others, its
        bound is positive; if that is 0, it rises with the first of them.
        """
        outputs, settings = len(self._system.readout.layout), len(self._system.settings.layout)
        varies = np.ones(len(entries), bool)
        varies[outputs : outputs + settings] = np.isin(range(settings), free)
        jacobian = self.evaluate(entries)[1][1:, np.flatnonzero(varies)].sorted_indices()
        constants = np.nan_to_num(self.evaluate(entries * ~varies)[0][1:], posinf=0, neginf=0)
        signs = []
        for k, sides in enumerate(self.sides().T):
            slope_signs = np.sign(jacobian.data[jacobian.indptr[k] : jacobian.indptr[k + 1]])
            slope_signs = slope_signs[slope_signs != 0]
            bound_sign = np.sign((sides[np.isfinite(sides)] - constants[k]).sum())
            if len(set(slope_signs)) > 1 and bound_sign:
                signs.append(bound_sign)
            else:
                signs.append(slope_signs[0] if len(slope_signs) else 1.0)
        return np.array(signs)


def _call(rule: object, argument: str, values: NamedValues) -> Any:
    """Call the rule that was given as this argument, and explain the usual mistakes in it."""
    if not callable(rule):
        raise ModelError(f"{argument} must be a function of v, such as lambda v: ...")
    try:
        return rule(values)
    except Error:
        raise
    except (PyomoException, TypeError, AttributeError, IndexError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise ModelError(
            f"{argument} does not give a Pyomo expression: {cause}. Use Pyomo's functions, one "
            "comparison per constraint, v['name'], and lists for arrays."
        ) from error


def _flatten(item: object, name: str | None = None) -> Iterator[tuple[str | None, Any]]:
    """The relations in nested lists and dicts, each with the innermost key above it."""
    if isinstance(item, Mapping):
        for key, part in item.items():
            yield from _flatten(part, str(key))
    elif isinstance(item, list | tuple | np.ndarray | Iterator):
        for part in item:
            yield from _flatten(part, name)
    elif item is not None:
        yield name, item
