"""Merge the equations of many time points into one set of terms.

If a rule is no formula in time, each collocation point of the discretized model has expressions of
its own. Most points differ only in some numbers, and are then said to have one *form*. The kernel
needs a single set of terms for all points. So each number that differs becomes a symbol, with a
table of its values. If there are several forms, one more symbol selects between them.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_rc.kernel.graph import INPUT, Graph, Op, Term, on_numbers
from pyomo_rc.modeling.translator import Leaf, Translator


class Recorder(Translator):
    """Records the operations of one time point instead of adding them to the graph.

    Its terms are numbers, or the places of recorded steps. In a step, None stands for an operand
    that is a number, so that points of one form have equal steps.

    Attributes:
        numbers: Those operands, in order.
    """

    def __init__(self, graph: Graph, leaf: Leaf, can_change: Callable[[Term], bool]) -> None:
        super().__init__(graph, lambda member: self._record_leaf(leaf(member)), can_change)
        self._graph = graph
        self._apply = self._record
        self._steps: list[tuple[int, *tuple[int | None, ...]]] = []
        self._results: tuple[tuple[int | None, ...], ...] = ()
        self.numbers: list[float] = []

    def _record_leaf(self, term: Term) -> Term:
        if isinstance(term, float):
            return term
        self._steps.append((INPUT, term))
        return len(self._steps) - 1

    def _operand(self, term: Term) -> int | None:
        if not isinstance(term, float):
            return term
        self.numbers.append(term)
        return None

    def _record(self, op: int, *operands: Term) -> Term:
        if type(operands[0]) is float and type(operands[-1]) is float:
            return on_numbers(op, operands[0], operands[-1])
        self._steps.append((op, *map(self._operand, operands)))
        return len(self._steps) - 1

    def finish(self, results: Sequence[Sequence[Term]]) -> Hashable:
        """Record the groups of results, and return the form: all but the numbers."""
        self._results = tuple(tuple(map(self._operand, group)) for group in results)
        return tuple(self._steps), self._results

    def replay(self, numbers: Sequence[Term]) -> list[list[Term]]:
        """Add the steps to the graph, with other `numbers` or symbols. Returns the results."""
        terms: list[Term] = []
        supply = iter(numbers)

        def term_of(operand: int | None) -> Term:
            return next(supply) if operand is None else terms[operand]

        for op, *operands in self._steps:
            if op == INPUT:
                assert operands[0] is not None
                terms.append(operands[0])
            else:
                terms.append(self._graph.apply(op, *map(term_of, operands)))
        return [[term_of(operand) for operand in group] for group in self._results]


class Replayed(NamedTuple):
    """The terms of all recorded points.

    Attributes:
        results: For each form, its groups of results.
        symbols: Those for the numbers that differ, and then the one for the form, if there are
            several.
        values: (points, symbols).
    """

    results: list[list[list[Term]]]
    symbols: list[int]
    values: np.ndarray


class Recordings:
    """Collects the recordings of consecutive time points, and keeps the steps once per form."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._form_numbers: dict[Hashable, int] = {}
        self._recorders: list[Recorder] = []  # the first of each form
        self._forms: list[int] = []  # of each point
        self._numbers: list[list[float]] = []  # of each point

    def add(self, recorder: Recorder, results: Sequence[Sequence[Term]]) -> None:
        """Add the next time point."""
        form = self._form_numbers.setdefault(recorder.finish(results), len(self._recorders))
        if form == len(self._recorders):
            self._recorders.append(recorder)
        self._forms.append(form)
        self._numbers.append(recorder.numbers)

    def replay(self) -> Replayed:
        """Add each form to the graph. All forms use the same symbols, each for its own numbers."""
        points = [np.flatnonzero(np.equal(self._forms, k)) for k in range(len(self._recorders))]
        tables = [np.array([self._numbers[point] for point in of_form]) for of_form in points]
        varying = [np.flatnonzero((table != table[0]).any(axis=0)) for table in tables]
        symbols = self._graph.symbols(max(map(len, varying)))
        values = np.zeros((len(self._forms), len(symbols)))
        results = []
        for form, recorder in enumerate(self._recorders):
            columns = varying[form]
            values[points[form], : len(columns)] = tables[form][:, columns]
            symbol_at = dict(zip(columns.tolist(), symbols, strict=False))
            numbers = [symbol_at.get(k, number) for k, number in enumerate(recorder.numbers)]
            results.append(recorder.replay(numbers))
        if len(results) > 1:
            symbols.append(self._graph.symbol())
            values = np.column_stack([values, self._forms])
        return Replayed(results, symbols, values)


def select_by_form(graph: Graph, form: int, terms: Sequence[Term]) -> Term:
    """Return a term that is terms[k] where the symbol `form` is k. Equal terms are shared."""
    forms_of: dict[tuple[type, Term], list[float]] = {}  # by type too, since node 1 == number 1.0
    for k, term in enumerate(terms):
        forms_of.setdefault((type(term), term), []).append(float(k))
    if len(forms_of) == 1:
        return terms[0]
    cases = [_only_in(graph, form, forms, term) for (_, term), forms in forms_of.items()]
    return graph.total(cases)


def union_by_form(graph: Graph, form: int, terms: Sequence[Sequence[Term]]) -> list[Term]:
    """Return each variable term of any list terms[k] once, made 0 in the forms k that lack it."""
    forms_of: dict[Term, list[float]] = {}
    for k, of_form in enumerate(terms):
        for term in dict.fromkeys(term for term in of_form if not isinstance(term, float)):
            forms_of.setdefault(term, []).append(float(k))
    return [
        term if len(forms) == len(terms) else _only_in(graph, form, forms, term)
        for term, forms in forms_of.items()
    ]


def _only_in(graph: Graph, form: int, forms: Sequence[float], term: Term) -> Term:
    """Return a term that is `term` where the symbol `form` is one of `forms`, and elsewhere 0."""
    applies = graph.total([graph.apply(Op.EQ, form, k) for k in forms])
    return graph.apply(Op.IF, applies, term)
