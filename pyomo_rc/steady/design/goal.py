"""The objective and constraints of a design, as a small Pyomo block of named values."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_rc.errors import Error, ModelError, unknown_name
from pyomo_rc.kernel.function import Function
from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.modeling.compiling.symbolic import Translator
from pyomo_rc.modeling.names import families, select
from pyomo_rc.modeling.reading.leaves import variables_in
from pyomo_rc.modeling.system import System

Rule = Callable[[Any], Any]


class Named(Mapping[str, Any]):
    """The `v` that an objective or a constraint gets."""

    def __init__(self, values: dict[str, Any], profile: Rule | None) -> None:
        self._values, self._profile = values, profile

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


def _flatten(item: Any, name: str | None = None) -> Iterator[tuple[str | None, Any]]:
    if isinstance(item, Mapping):
        for key, part in item.items():
            yield from _flatten(part, str(key))
    elif isinstance(item, list | tuple | np.ndarray | Iterator):
        for part in item:
            yield from _flatten(part, name)
    elif item is not None:
        yield name, item


def _call(rule: Any, argument: str, values: Named) -> Any:
    if not callable(rule):
        raise ModelError(f"{argument} must be a function of v, such as lambda v: ...")
    try:
        return rule(values)
    except Error:
        raise
    except (PyomoException, TypeError, AttributeError, IndexError) as error:
        raise ModelError(
            f"{argument} does not give a Pyomo expression: "
            f"{str(error).splitlines()[0].rstrip('.')}. Use "
            "Pyomo's functions, one comparison per constraint, v['name'], and lists for arrays."
        ) from error


class Goal:
    """Minimize `sign * expression`, subject to named `rows`.

    Attributes:
        entries: A variable for each output entry, each setting, and each of the `places`.
        places: The phase, sample and column in its table of each value that `v.profile` gave.
    """

    def __init__(
        self, system: System, minimize: Any, maximize: Any, subject_to: Any, profiles: bool = False
    ) -> None:
        if (minimize is None) == (maximize is None):
            raise ModelError(
                "Give either minimize= or maximize=. For equalities alone, use solve_css(free=)."
            )
        self.block = block = pyo.ConcreteModel()
        layouts = system.readout.layout, system.settings.layout
        self.labels = [label for layout in layouts for label in layout.labels]
        block.value = pyo.VarList(starting_index=0, initialize=0.0)
        self.entries = [block.value.add() for _ in self.labels]
        self._system = system
        self.places: list[tuple[int, int, int]] = []
        values: dict[str, Any] = dict(zip(self.labels, self.entries, strict=True))
        for layout in layouts:
            for name in (name for name, size in layout.sizes.items() if size is not None):
                values[name] = [values.pop(layout.labels[k]) for k in layout.where(name)]
        v = Named(values, self._profile if profiles else None)
        self.sign, argument = (1.0, "minimize") if maximize is None else (-1.0, "maximize")
        self.expression = _call(minimize or maximize, argument, v)
        numeric = getattr(self.expression, "is_numeric_type", lambda: False)()
        if not (numeric or type(self.expression) in (int, float)):
            raise ModelError(f"{argument} must give one expression. Sum an array, or index it.")
        block.rows = pyo.ConstraintList()
        self.rows: list[tuple[str, Any]] = []
        for label, row in _flatten(
            None if subject_to is None else _call(subject_to, "subject_to", v)
        ):
            if not isinstance(row, RelationalExpression) or np.any(getattr(row, "strict", False)):
                raise ModelError(f"subject_to must give comparisons by <=, >= or ==, not {row}.")
            self.rows.append((label or self._text(row), block.rows.add(row)))

    def _profile(self, variable: str) -> list[Any]:
        system, first = self._system, len(self.entries)
        known: list[str] = []
        for number, phase in enumerate(system.phases):
            names = [track.name for track in phase.unknowns + phase.derived]
            known += families(names)
            samples = system.meshes[number].samples
            for k in select(names, variable):
                for sample in range(k >= len(phase.states), len(samples)):
                    self.places.append((number, sample, k))
                    self.labels.append(f"{names[k]} at {samples[sample]:.6g} of {phase.name}")
                    self.entries.append(self.block.value.add())
        if len(self.entries) == first:
            raise unknown_name(variable, "variable", known)
        return self.entries[first:]

    def pick(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """What each phase's table has at the `places`."""
        return np.array([tables[phase][sample, k] for phase, sample, k in self.places])

    def _text(self, row: Any) -> str:
        def label(data: Any) -> str:
            own = data.parent_component() is self.block.value
            return self.labels[data.index()] if own else data.name

        return " ".join(row.to_string(labeler=label).split())

    def evaluate(self, entries: np.ndarray) -> tuple[np.ndarray, Any]:
        """The parts, which are the signed objective and each row's body, and their Jacobian."""
        return self._compiled(entries), self._compiled.jacobian()(entries)

    @functools.cached_property
    def _compiled(self) -> Function:
        """Variables of the model itself count as constants."""
        graph = Graph()
        symbols = graph.symbols(len(self.entries))

        def leaf(data: Any) -> Term:
            if data.parent_component() is self.block.value:
                return symbols[data.index()]
            return float(pyo.value(data, exception=False) or 0.0)

        translate = Translator(graph, leaf, lambda _: False)
        parts = [self.sign * self.expression, *(row.body for _, row in self.rows)]
        return Function(graph, [symbols], [translate.within("The design", part) for part in parts])

    def used(self) -> np.ndarray:
        """The entries that the objective or a constraint depends on."""
        parts = [self.expression, *(row.expr for _, row in self.rows)]
        found = {id(variable) for part in parts for variable in variables_in(part)}
        return np.flatnonzero([id(entry) in found for entry in self.entries])

    def as_line(self, row: int) -> tuple[np.ndarray, tuple[float, float] | None]:
        """The entries in a row; and its slope and constant, if it is linear in just one."""
        body = self.rows[row][1].body
        used = np.array(
            [v.index() for v in variables_in(body) if v.parent_component() is self.block.value],
            int,
        )
        if len(used) != 1 or body.polynomial_degree() != 1:
            return used, None
        parts, jacobian = self.evaluate(np.zeros(len(self.entries)))
        slope = float(jacobian[1 + row, used[0]])
        return used, (slope, float(parts[1 + row])) if slope else None

    def sides(self) -> np.ndarray:
        """The lower and the upper bound of each row."""
        return self._sides

    @functools.cached_property
    def _sides(self) -> np.ndarray:
        pairs = [
            (-np.inf if row.lb is None else row.lb, np.inf if row.ub is None else row.ub)
            for _, row in self.rows
        ]
        return np.reshape(pairs, (-1, 2)).T

    def orientations(self, entries: np.ndarray, free: np.ndarray) -> np.ndarray:
        """For each row, -1 if its body must be negated to give the quantity that it bounds.

        That quantity rises with the outputs and `free` settings in it. If it rises with some and
        falls with others, its bound is positive; if that is 0, it rises with the first of them.
        """
        outputs, settings = len(self._system.readout.layout), len(self._system.settings.layout)
        moving = np.ones(len(entries), bool)
        moving[outputs : outputs + settings] = np.isin(range(settings), free)
        jacobian = self.evaluate(entries)[1][1:, np.flatnonzero(moving)].sorted_indices()
        constants = np.nan_to_num(self.evaluate(entries * ~moving)[0][1:], posinf=0, neginf=0)
        signs = []
        for k, sides in enumerate(self.sides().T):
            slopes = np.sign(jacobian.data[jacobian.indptr[k] : jacobian.indptr[k + 1]])
            slopes = slopes[slopes != 0]
            bound = np.sign((sides[np.isfinite(sides)] - constants[k]).sum())
            mixed = len(set(slopes)) > 1
            signs.append(bound if mixed and bound else slopes[0] if len(slopes) else 1.0)
        return np.array(signs)
