"""Rules that are formulas in time, such as `t / 20` or `math.sin(t)`.

Such a rule is called with a symbol for time, and so compiled once for all meshes. Any other use of
time, such as a comparison or a table, makes that call fail. The phase is then read point by point
from the discretized model, which is slower and always right.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_rc.kernel.function import Function
from pyomo_rc.kernel.graph import Graph
from pyomo_rc.modeling.compiling.symbolic import Translator
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.known_values import is_as_built
from pyomo_rc.modeling.reading.leaves import nodes_in
from pyomo_rc.modeling.reading.rebinding import Rebinder
from pyomo_rc.modeling.reading.time_dependence import TimedRule, TimeIndex, as_constraint, is_same
from pyomo_rc.modeling.reading.tracks import Tracks

_CHECKED_SHARES = np.array([0.23, 0.71])
"""Of a phase. There a formula must give what the rule gives for a plain number."""
_KINKED = numeric_expr.Expr_ifExpression, numeric_expr.MaxExpression, numeric_expr.MinExpression
_KINKED_FUNCTIONS = "abs", "floor", "ceil"


class Clock(TimeIndex, NumericValue):
    """Indexes one time point, and is a parameter without a value in any expression."""

    __hash__ = TimeIndex.__hash__

    def __eq__(self, other: object) -> Any:
        kind = NumericValue if isinstance(other, NumericValue) else TimeIndex
        return kind.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __call__(self, exception: bool = True) -> float:
        return float(self)

    def is_fixed(self) -> bool:
        return True

    def is_parameter_type(self) -> bool:
        return True


class _ModuleWith:
    """A module in which some names are replaced."""

    def __init__(self, module: Any, names: dict[str, Any]) -> None:
        vars(self).update(names, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def _also_symbolic(numeric: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    def either(*arguments: Any, **options: Any) -> Any:
        is_symbolic = any(isinstance(argument, NumericValue) for argument in arguments)
        return (symbolic if is_symbolic else numeric)(*arguments, **options)

    return either


def _symbolic_functions() -> dict[int, Any]:
    """By the ids of `math`, NumPy and their functions: versions that take expressions too."""
    names = [
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "exp",
        "log",
        "log10",
        "sqrt",
    ]
    replacements: dict[int, Any] = {}
    for module, prefix, power in ((math, "a", "pow"), (np, "arc", "power")):
        symbolic = {prefix + n[1:] if n[0] == "a" else n: getattr(pyo, n) for n in names}
        own = {
            n: _also_symbolic(getattr(module, n), f) for n, f in (symbolic | {power: pow}).items()
        }
        replacements |= {id(getattr(module, name)): function for name, function in own.items()}
        replacements[id(module)] = _ModuleWith(module, own)
    return replacements


_SYMBOLIC_FUNCTIONS = _symbolic_functions()


def _symbolic_rule(component: Any, position: int, time: Any) -> Callable[[Any], Any]:
    """From an index to what the rule gives for a `Clock` there. It raises without a formula."""
    rule = copy.copy(rules.rule_of(component))
    rule._fcn = Rebinder(_SYMBOLIC_FUNCTIONS).translate(rule._fcn)

    def formula(index: Any) -> Any:
        clock = Clock(rules.time_in(index, position), time.first())
        place = rules.with_time(rules.without_time(index, position), position, clock)
        built = rule(component.parent_block(), place)
        if clock.inspected:
            raise TypeError("The rule looks time up.")
        return as_constraint(built).expr if isinstance(built, tuple) else built

    return formula


def _has_kink_in_time(expression: Any) -> bool:
    kinks = (
        node
        for node in nodes_in(expression)
        if isinstance(node, _KINKED)
        or (
            isinstance(node, numeric_expr.UnaryFunctionExpression)
            and node.getname() in _KINKED_FUNCTIONS
        )
    )
    return any(isinstance(part, Clock) for node in kinks for part in nodes_in(node))


def _values(formula: Any, time: Any, shares: np.ndarray) -> np.ndarray:
    """As `rules.fingerprint`, at these shares of the phase."""
    graph = Graph()
    clock = graph.symbol()

    def leaf(data: Any) -> float | int:
        return clock if isinstance(data, Clock) else float(pyo.value(data))

    is_relation = getattr(formula, "is_logical_type", bool)()
    terms = list(
        map(Translator(graph, leaf, lambda _: False), formula.args if is_relation else [formula])
    )
    times = time.first() + shares[:, None] * (time.last() - time.first())
    return Function(graph, [[clock]], terms)(times) @ np.arange(1, len(terms) + 1) ** -0.5


def sample_formula(rule: TimedRule, index: Any, time: Any, shares: np.ndarray) -> np.ndarray:
    return _values(_symbolic_rule(rule.component, rule.position, time)(index), time, shares)


def _is_signal_as_built(tracks: Tracks, rule: TimedRule, index: Any, formula: Any) -> bool:
    """A Param or a fixed variable holds numbers, which may have been changed since."""
    component, time = rule.component, tracks.times[_phase_of(tracks, rule)]
    if any(not (n.is_expression_type() or isinstance(n, Clock)) for n in nodes_in(formula)):
        return False
    first = rules.with_time(rules.without_time(index, rule.position), rule.position, time.first())
    at_first = _values(formula, time, np.zeros(1))[0]
    if not math.isclose(at_first, pyo.value(component[first]), rel_tol=1e-9, abs_tol=1e-300):
        return False
    return _is_immutable(component) or is_as_built(tracks.where[id(component[index])][0])


def _phase_of(tracks: Tracks, rule: TimedRule) -> int:
    return next(phase for component, phase, _ in tracks.timed if component is rule.component)


def _is_immutable(component: Any) -> bool:
    return component.ctype is pyo.Param and not component.mutable


def _is_formula(tracks: Tracks, rule: TimedRule, time: Any) -> bool:
    component, position = rule.component, rule.position
    if component.ctype is pyo.Block or rule.reads_signal:
        return False
    symbolic = _symbolic_rule(component, position, time)
    is_signal = component.ctype in (pyo.Var, pyo.Param)
    if is_signal and len(rule.indices) * len(time) != len(component.index_set()):
        return False
    for index in rule.indices:
        formula = symbolic(index)
        if _has_kink_in_time(formula):
            return False
        if is_signal and not _is_signal_as_built(tracks, rule, index, formula):
            return False
    at = (rules.stand_in(time, share) for share in _CHECKED_SHARES)
    numeric = [rules.fingerprint(rules.call(component, index, position, t)) for t in at]
    return bool(np.allclose(_values(formula, time, _CHECKED_SHARES), numeric, rtol=1e-9, atol=0.0))


def has_formulas(tracks: Tracks, phase: int, timed: Sequence[TimedRule]) -> bool:
    """Whether all the phase's `timed` rules are smooth formulas in time."""
    time = tracks.times[phase]
    variables = (track.last for track in tracks.of_kind(pyo.Var, phase))
    try:
        with rules.generic_values(variables):
            if not all(_is_formula(tracks, rule, time) for rule in timed):
                return False
        aliases = in_formulas(tracks, phase, time.last(), timed).values()
        return not any(_has_kink_in_time(getattr(own, "expr", own)) for own in aliases)
    except Exception:  # whatever a rule raises when it cannot take a symbol
        return False


@contextlib.contextmanager
def _holding(param: Any, index: Any, formula: Any) -> Iterator[None]:
    """An immutable Param leaves only numbers in expressions, so let it hand out its formula."""
    kept = param._data.get(index)
    param._data[index] = formula
    try:
        yield
    finally:
        if kept is None:
            del param._data[index]
        else:
            param._data[index] = kept


def in_formulas(
    source: Tracks, phase: int, at: float, timed: Sequence[TimedRule]
) -> dict[int, Any]:
    """By the id of each member of `source` at this time point that depends on time: its formula."""
    time, aliases = source.times[phase], {}
    wanted = {rule.component.name: rule.indices for rule in timed}
    components = [(c, position) for c, own, position in source.timed if own == phase]
    components.sort(key=lambda pair: not _is_immutable(pair[0]))  # the others may read those
    with contextlib.ExitStack() as stack:
        is_held = False
        for component, position in components:
            is_equation = component.ctype in (pyo.Constraint, pyo.Expression)
            if is_held and is_equation and rules.rule_of(component) is not None:
                indices = [i for i in component if rules.time_in(i, position) == at]
            else:
                others = (rules.without_time(i, position) for i in wanted.get(component.name, ()))
                indices = [rules.with_time(rest, position, at) for rest in others]
            if not indices:
                continue
            symbolic = _symbolic_rule(component, position, time)
            for index in indices:
                formula = symbolic(index)
                if _is_immutable(component):
                    stack.enter_context(_holding(component, index, formula))
                    is_held = True
                elif not (is_equation and is_same(component[index], formula, {})):
                    is_row = component.ctype is pyo.Constraint
                    aliases[id(component[index])] = as_constraint(formula) if is_row else formula
    return aliases
