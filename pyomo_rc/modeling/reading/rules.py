"""The rules behind components that are indexed by time, which build them at new time points."""

import contextlib
import functools
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.base.block import IndexedBlock
from pyomo.core.expr import ExpressionReplacementVisitor, numeric_expr
from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_rc.modeling.compiling.fractional_powers import TINY
from pyomo_rc.modeling.reading.leaves import variables_in

_RULES = {
    pyo.Constraint: "rule",
    pyo.Expression: "_rule",
    pyo.Param: "_rule",
    pyo.Var: "_rule_init",
    pyo.Block: "_rule",
}


def rule_of(component: Any) -> Any:
    """The rule, if it can give a member for any index."""
    rule = getattr(component, _RULES.get(component.ctype, ""), None)
    if component.ctype is pyo.Param and rule is None:
        rule = component._default
    if component.ctype is pyo.Block and type(component) is not IndexedBlock:
        return None  # a class builds it, as in IDAES
    return None if rule is None or rule.contains_indices() or rule.constant() else rule


def call(component: Any, index: Any, position: int, time: Any) -> Any:
    """What the rule gives for `index` with another `time` put in."""
    rule, place = rule_of(component), with_time(without_time(index, position), position, time)
    if component.ctype is not pyo.Block:
        return rule(component.parent_block(), place)
    scratch = pyo.Block(concrete=True)
    scratch._parent = weakref.ref(component.parent_block())
    rule(scratch, place)
    return scratch


def fingerprint(built: Any) -> float:
    """One number that changes with anything in what a rule gave, at the variables' values."""
    if built is None or isinstance(built, type):
        return 0.0
    if isinstance(built, pyo.Block):
        kinds = pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint
        for variable in built.component_data_objects(pyo.Var):
            variable.set_value(variable.value if variable.fixed else 0.7, skip_validation=True)
        built = [getattr(data, "expr", data) for data in built.component_data_objects(kinds)]
    elif isinstance(built, RelationalExpression):
        built = built.args
    if isinstance(built, list | tuple):
        return sum(fingerprint(part) / (k + 1) ** 0.5 for k, part in enumerate(built))
    return float(pyo.value(built))


def time_in(index: Any, position: int) -> Any:
    return index[position] if type(index) is tuple else index


def without_time(index: Any, position: int) -> tuple[Any, ...]:
    parts = index if type(index) is tuple else (index,)
    return parts[:position] + parts[position + 1 :]


def with_time(rest: tuple[Any, ...], position: int, time: Any) -> Any:
    return (*rest[:position], time, *rest[position:]) if rest else time


def caller(component: Any, index: Any, position: int) -> Callable[[Any], Any]:
    return functools.partial(call, component, index, position)


@contextlib.contextmanager
def generic_values(items: Iterable[Any], seed: int = 0, fixed_too: bool = False) -> Iterator[None]:
    """Give the free variables in these expressions values that hide no term, for a while."""
    found = {id(data): data for item in items for data in variables_in(item)}
    kept = [
        (data, data.value)
        for data in found.values()
        if fixed_too or not data.fixed or data.value is None
    ]
    for (data, value), share in zip(
        kept, np.random.default_rng(seed).random(len(kept)), strict=True
    ):
        data.set_value((value or 0.5) * (1 + 0.1 * share), skip_validation=True)
    try:
        yield
    finally:
        for data, value in kept:
            data.set_value(value, skip_validation=True)


class StandIn(float):
    """Works as the index of a time `point`, and as another number in all else."""

    point: float

    def __hash__(self) -> int:
        return hash(self.point)

    def __eq__(self, other: object) -> bool:
        # Pyomo drops a factor that equals 1, and must not take the index for that factor.
        in_arithmetic = sys._getframe(1).f_globals.get("__name__") == numeric_expr.__name__
        return (float(self) if in_arithmetic else self.point) == other

    def __ne__(self, other: object) -> bool:
        return self.point != other


RegisterNumericType(StandIn)


def stand_in(time: Any, share: float) -> StandIn:
    """The time at this share of a time set, which indexes the set's last point."""
    at = StandIn(time.first() + share * (time.last() - time.first()))
    at.point = time.last()
    return at


def left_limits(component: Any, position: int, edges: Sequence[float]) -> Iterator[tuple[Any, Any]]:
    """The indices at the ends of elements, each with what the rule gives just before.

    Radau's last point lies on the edge but belongs to the element before it, so `t < 1` must
    hold there as `t <= 1` does.
    """
    if rule_of(component) is None or component.ctype is pyo.Block:
        return
    ends, step = set(edges[1:]), 1e-13 * max(abs(edges[0]), abs(edges[-1]))
    for index in list(component.index_set()):
        if (time := time_in(index, position)) in ends:
            earlier = StandIn(time - step)
            earlier.point = time
            value = call(component, index, position, earlier)
            skipped = value is pyo.Constraint.Skip and component.ctype is pyo.Constraint
            if skipped or (value is not None and not isinstance(value, type)):
                yield index, value


class _Folder(ExpressionReplacementVisitor):
    def exitNode(self, node: Any, data: Any) -> Any:
        node = super().exitNode(node, data)
        if isinstance(node, Expr_ifExpression):
            return node.arg(1 if pyo.value(node.arg(0)) else 2)
        return node


class _OddRoots(ExpressionReplacementVisitor):
    def exitNode(self, node: Any, data: Any) -> Any:
        node = super().exitNode(node, data)
        if isinstance(node, numeric_expr.UnaryFunctionExpression) and node.getname() == "sqrt":
            base, exponent = node.arg(0), 0.5
        elif isinstance(node, numeric_expr.PowExpression):
            base, exponent = node.args
        else:
            return node
        power = pyo.value(exponent, exception=False) or 0
        if power < 0 or power % 1 == 0 or pyo.is_fixed(base):
            return node
        return base * (abs(base) + TINY) ** (exponent - 1)


def _rewrite(model: Any, visitor: type[ExpressionReplacementVisitor]) -> None:
    walker = visitor(descend_into_named_expressions=False, remove_named_expressions=False)
    for item in model.component_data_objects((pyo.Expression, pyo.Constraint)):
        if item.expr is not None:
            item.set_value(walker.walk_expression(item.expr))


def fold_branches(model: Any) -> None:
    """Replace each Expr_if by the branch it takes: Pyomo's NL writer mistakes a fixed condition."""
    _rewrite(model, _Folder)


def extend_roots(model: Any) -> None:
    """Define roots below 0 as the cycle map does; see `roots`."""
    _rewrite(model, _OddRoots)
