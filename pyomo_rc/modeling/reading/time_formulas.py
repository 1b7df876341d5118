"""Rules that are formulas in time, such as `t / 20` or `math.sin(t)`.

Such a rule is called with a symbol for time, and so compiled once for all meshes. Any other use of
time, such as a comparison or a table, makes that call fail. The phase is then read point by point
from the discretized model, which is slower and always right.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_rc.kernel.function import Function
from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.equivalence import as_constraint, is_same
from pyomo_rc.modeling.reading.known_values import is_as_built
from pyomo_rc.modeling.reading.leaves import nodes_in
from pyomo_rc.modeling.reading.rebinding import Rebinder
from pyomo_rc.modeling.reading.stand_ins import TimeIndex
from pyomo_rc.modeling.reading.time_dependence import TimedRule
from pyomo_rc.modeling.reading.tracks import Tracks
from pyomo_rc.modeling.translator import Translator

_CHECKED_FRACTIONS = np.array([0.23, 0.71])
"""At these fractions of a phase, a formula must give what the rule gives for a plain number."""
_SAME_VALUE = 1e-9
_NONSMOOTH_NODES = (
    numeric_expr.Expr_ifExpression,
    numeric_expr.MaxExpression,
    numeric_expr.MinExpression,
)
_NONSMOOTH_FUNCTIONS = "abs", "floor", "ceil"
_SMOOTH_FUNCTIONS = "sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt"


class TimeSymbol(TimeIndex, NumericValue):
    """Indexes one time point, and is a parameter without a value in any Pyomo expression."""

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


class _PatchedModule:
    """Looks like a module in which some names are replaced."""

    def __init__(self, module: ModuleType, replacements: Mapping[str, object]) -> None:
        vars(self).update(replacements, _module=module)

    def __getattr__(self, name: str) -> object:
        return getattr(self._module, name)


def _accepting_expressions(
    numeric: Callable[..., Any], symbolic: Callable[..., Any]
) -> Callable[..., Any]:
    def dispatch(*arguments: Any, **options: Any) -> Any:
        is_symbolic = any(isinstance(argument, NumericValue) for argument in arguments)
        return (symbolic if is_symbolic else numeric)(*arguments, **options)

    return dispatch


def _symbolic_functions() -> dict[int, object]:
    """By the ids of `math`, NumPy and their functions: versions that take expressions too."""
    replacements: dict[int, object] = {}
    for module, inverse_prefix, power_name in ((math, "a", "pow"), (np, "arc", "power")):
        symbolic = {name: getattr(pyo, name) for name in _SMOOTH_FUNCTIONS}
        for name in ("sin", "cos", "tan"):
            symbolic[inverse_prefix + name] = getattr(pyo, "a" + name)
        symbolic[power_name] = pow
        patched = {
            name: _accepting_expressions(getattr(module, name), function)
            for name, function in symbolic.items()
        }
        replacements |= {id(getattr(module, name)): function for name, function in patched.items()}
        replacements[id(module)] = _PatchedModule(module, patched)
    return replacements


_SYMBOLIC_FUNCTIONS = _symbolic_functions()


def _symbolic_rule(component: Any, position: int, time_set: Any) -> Callable[[Any], Any]:
    """Return a function from an index to its formula, which raises if there is none."""
    rule = copy.copy(rules.rule_of(component))
    rule._fcn = Rebinder(_SYMBOLIC_FUNCTIONS).translate(rule._fcn)  # noqa: SLF001

    def formula_at(index: Any) -> Any:
        time = TimeSymbol(rules.time_in(index, position), time_set.first())
        built = rule(component.parent_block(), rules.at_time(index, position, time))
        if time.inspected:
            raise TypeError("The rule looks time up.")
        return as_constraint(built).expr if isinstance(built, tuple) else built

    return formula_at


def _is_nonsmooth(node: Any) -> bool:
    if isinstance(node, numeric_expr.UnaryFunctionExpression):
        return node.getname() in _NONSMOOTH_FUNCTIONS
    return isinstance(node, _NONSMOOTH_NODES)


def _has_kink_in_time(expression: Any) -> bool:
    """Whether time enters a function with a kink or a jump, which would need an element edge."""
    nonsmooth = filter(_is_nonsmooth, nodes_in(expression))
    return any(isinstance(part, TimeSymbol) for node in nonsmooth for part in nodes_in(node))


def _fingerprints(formula: Any, time_set: Any, fractions: np.ndarray) -> np.ndarray:
    """Evaluate `rules.fingerprint` of a formula at these fractions of the phase, all at once."""
    graph = Graph()
    time = graph.symbol()

    def leaf(member: Any) -> Term:
        return time if isinstance(member, TimeSymbol) else float(pyo.value(member))

    is_relation = hasattr(formula, "is_logical_type") and formula.is_logical_type()
    translate = Translator(graph, leaf, lambda _: False)
    terms = [translate(part) for part in (formula.args if is_relation else [formula])]
    times = time_set.first() + fractions[:, None] * (time_set.last() - time_set.first())
    return Function(graph, [[time]], terms)(times) @ np.arange(1, len(terms) + 1) ** -0.5


def sample_formula(rule: TimedRule, index: Any, time_set: Any, fractions: np.ndarray) -> np.ndarray:
    """Return the fingerprints (fractions,) of one member whose rule is a formula in time."""
    formula = _symbolic_rule(rule.component, rule.position, time_set)(index)
    return _fingerprints(formula, time_set, fractions)


def _is_immutable_param(component: Any) -> bool:
    return component.ctype is pyo.Param and not component.mutable


def _signal_matches(
    tracks: Tracks, rule: TimedRule, index: Any, formula: Any, time_set: Any
) -> bool:
    """Whether a Param or a fixed variable still holds the values of a formula in time alone."""
    component = rule.component
    nodes = nodes_in(formula)
    if not all(node.is_expression_type() or isinstance(node, TimeSymbol) for node in nodes):
        return False
    by_formula = _fingerprints(formula, time_set, np.zeros(1))[0]
    stored = pyo.value(component[rules.at_time(index, rule.position, time_set.first())])
    if not math.isclose(by_formula, stored, rel_tol=_SAME_VALUE, abs_tol=1e-300):
        return False
    return _is_immutable_param(component) or is_as_built(tracks.track_of(component[index]))


def _is_formula(tracks: Tracks, rule: TimedRule, time_set: Any) -> bool:
    """Whether a rule is a smooth formula for all its timed indices. It may also raise if not."""
    component, position = rule.component, rule.position
    if component.ctype is pyo.Block or rule.reads_signal:
        return False
    formula_at = _symbolic_rule(component, position, time_set)
    is_signal = component.ctype in rules.VALUE_KINDS
    if is_signal and len(rule.indices) * len(time_set) != len(component.index_set()):
        return False
    for index in rule.indices:
        formula = formula_at(index)
        if _has_kink_in_time(formula):
            return False
        if is_signal and not _signal_matches(tracks, rule, index, formula, time_set):
            return False
    # The last index is checked against plain numbers, in case the rule treats a symbol differently.
    times = (rules.aliased_time(time_set, fraction) for fraction in _CHECKED_FRACTIONS)
    numeric = [rules.fingerprint(rules.call(component, index, position, time)) for time in times]
    symbolic = _fingerprints(formula, time_set, _CHECKED_FRACTIONS)
    return bool(np.allclose(symbolic, numeric, rtol=_SAME_VALUE, atol=0.0))


def are_formulas(tracks: Tracks, phase: int, timed_rules: Sequence[TimedRule]) -> bool:
    """Whether all of a phase's rules that depend on time are smooth formulas in it."""
    time_set = tracks.times[phase]
    variables = (track.last for track in tracks.of_kind(pyo.Var, phase))
    try:
        with rules.generic_values(variables):
            if not all(_is_formula(tracks, rule, time_set) for rule in timed_rules):
                return False
        formulas = formulas_at(tracks, phase, time_set.last(), timed_rules).values()
        return not any(_has_kink_in_time(getattr(item, "expr", item)) for item in formulas)
    except Exception:  # whatever a rule raises when it cannot take a symbol
        return False


@contextlib.contextmanager
def _param_as_formula(param: Any, index: Any, formula: Any) -> Iterator[None]:
    """Let an immutable Param hand out its formula, where it would leave a mere number."""
    values = param._data  # noqa: SLF001
    saved = values.get(index)
    values[index] = formula
    try:
        yield
    finally:
        if saved is None:
            del values[index]
        else:
            values[index] = saved


def formulas_at(
    tracks: Tracks, phase: int, time: float, timed_rules: Sequence[TimedRule]
) -> dict[int, Any]:
    """Return the formula of each member at this time point that depends on time, by its id.

    `tracks` may be those of a discretized copy. The formula of a constraint is a constraint.
    """
    timed_indices = {rule.component.name: rule.indices for rule in timed_rules}
    components = [timed for timed in tracks.time_indexed if timed.phase == phase]
    # Immutable Params come first, since the other rules may read them.
    components.sort(key=lambda timed: not _is_immutable_param(timed.component))
    formulas = {}
    with contextlib.ExitStack() as stack:
        params_are_formulas = False
        for component, _, position in components:
            is_equation = component.ctype in rules.EQUATION_KINDS
            if params_are_formulas and is_equation and rules.rule_of(component) is not None:
                # Any equation may then depend on time, through such a Param.
                indices = [index for index in component if rules.time_in(index, position) == time]
            else:
                at_last = timed_indices.get(component.name, ())
                indices = [rules.at_time(index, position, time) for index in at_last]
            if not indices:
                continue
            formula_at = _symbolic_rule(component, position, tracks.times[phase])
            for index in indices:
                formula = formula_at(index)
                if _is_immutable_param(component):
                    stack.enter_context(_param_as_formula(component, index, formula))
                    params_are_formulas = True
                elif not (is_equation and is_same(component[index], formula, {})):
                    if component.ctype is pyo.Constraint:
                        formula = as_constraint(formula)
                    formulas[id(component[index])] = formula
    return formulas
