"""Call the rule of a time-indexed component again, at any time.

Throughout this package, `position` is the place of time in a component's index, and `rest` is an
index with time left out. What a rule returns is called `built`: a number, an expression, a
relation, a tuple of bounds and body, or a marker such as `Constraint.Skip`.
"""

import contextlib
import functools
import sys
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.base.block import IndexedBlock
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_rc.modeling.reading.leaves import variables_in

Rest = tuple[Hashable, ...]
"""An index with time left out."""

EQUATION_KINDS = pyo.Constraint, pyo.Expression
"""The kinds of components whose members hold expressions."""
VALUE_KINDS = pyo.Var, pyo.Param
"""The kinds of components whose members hold numbers."""

_RULE_ATTRIBUTES = {
    pyo.Constraint: "rule",
    pyo.Expression: "_rule",
    pyo.Param: "_rule",
    pyo.Var: "_rule_init",
    pyo.Block: "_rule",
}
_GENERIC_VALUE = 0.7
"""For the free variables of a block. Unlike 0 and 1, it makes no term vanish."""
_JUST_BEFORE = 1e-13
"""A left limit is taken this much earlier, relative to the largest time: above rounding errors."""


def rule_of(component: Any) -> Any:
    """Return the rule if it is a function of the index. A constant or a dict gives None."""
    rule = getattr(component, _RULE_ATTRIBUTES.get(component.ctype, ""), None)
    if component.ctype is pyo.Param and rule is None:
        rule = component._default  # noqa: SLF001
    if component.ctype is pyo.Block and type(component) is not IndexedBlock:
        return None  # a class builds it, as in IDAES
    return None if rule is None or rule.contains_indices() or rule.constant() else rule


def time_in(index: Any, position: int) -> Any:
    """Return the time in a Pyomo index, which is a tuple or else the time itself."""
    return index[position] if type(index) is tuple else index


def without_time(index: Any, position: int) -> Rest:
    """Return the rest of a Pyomo index."""
    parts = index if type(index) is tuple else (index,)
    return parts[:position] + parts[position + 1 :]


def with_time(rest: Rest, position: int, time: object) -> Any:
    """Return the Pyomo index with this rest and this time."""
    return (*rest[:position], time, *rest[position:]) if rest else time


def at_time(index: Any, position: int, time: object) -> Any:
    """Return a Pyomo index with its time replaced."""
    return with_time(without_time(index, position), position, time)


def time_at(time_set: Any, fraction: float) -> float:
    """Return the time at a fraction of the way through a `ContinuousSet`."""
    return time_set.first() + fraction * (time_set.last() - time_set.first())


def call(component: Any, index: Any, position: int, time: object) -> Any:
    """Return what the rule builds for `index`, with another `time` put in.

    The rule of a block fills a scratch block, so that the model stays as it is.
    """
    rule, new_index = rule_of(component), at_time(index, position, time)
    if component.ctype is not pyo.Block:
        return rule(component.parent_block(), new_index)
    scratch = pyo.Block(concrete=True)
    scratch._parent = weakref.ref(component.parent_block())  # noqa: SLF001
    rule(scratch, new_index)
    return scratch


def caller(component: Any, index: Any, position: int) -> Callable[[object], Any]:
    """Return the rule for one index as a function of time."""
    return functools.partial(call, component, index, position)


def is_skip(built: Any) -> bool:
    """Whether a rule built nothing. Pyomo's markers, such as `Constraint.Skip`, are classes."""
    return built is None or isinstance(built, type)


def fingerprint(built: Any) -> float:
    """Reduce what a rule built to one number, at the variables' present values.

    The k-th part of a relation or a block has the weight 1 / sqrt(k). Unequal weights keep a change
    that enters two parts from cancelling.
    """
    if is_skip(built):
        return 0.0
    if isinstance(built, pyo.Block):
        for variable in built.component_data_objects(pyo.Var):
            value = variable.value if variable.fixed else _GENERIC_VALUE
            variable.set_value(value, skip_validation=True)
        kinds = pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint
        built = [getattr(member, "expr", member) for member in built.component_data_objects(kinds)]
    elif isinstance(built, RelationalExpression):
        built = built.args
    if isinstance(built, list | tuple):
        return sum(fingerprint(part) / (k + 1) ** 0.5 for k, part in enumerate(built))
    return float(pyo.value(built))


@contextlib.contextmanager
def generic_values(items: Iterable[Any], seed: int = 0, fixed_too: bool = False) -> Iterator[None]:
    """Temporarily give the free variables in these expressions values that hide no term.

    Each value grows by up to 10 %, at random but repeatably. One that is 0 or unset starts at 0.5.
    """
    variables = {id(variable): variable for item in items for variable in variables_in(item)}
    saved = [
        (variable, variable.value)
        for variable in variables.values()
        if fixed_too or not variable.fixed or variable.value is None
    ]
    draws = np.random.default_rng(seed).random(len(saved))
    for (variable, value), draw in zip(saved, draws, strict=True):
        variable.set_value((value or 0.5) * (1 + 0.1 * draw), skip_validation=True)
    try:
        yield
    finally:
        for variable, value in saved:
            variable.set_value(value, skip_validation=True)


class AliasedTime(float):
    """Any time in arithmetic and comparisons, which as an index stands for an existing `point`.

    So a rule can be evaluated at a time at which the model has no members: `m.c[t]` is the member
    at `point`, while `t < 1` and `sin(t)` see the number.
    """

    point: float

    def __hash__(self) -> int:
        return hash(self.point)

    def __eq__(self, other: object) -> bool:
        # Pyomo drops a factor that equals 1, and must not take the index for that factor.
        calling_module = sys._getframe(1).f_globals.get("__name__")  # noqa: SLF001
        return (float(self) if calling_module == numeric_expr.__name__ else self.point) == other

    def __ne__(self, other: object) -> bool:
        return self.point != other


RegisterNumericType(AliasedTime)


def aliased_time(time_set: Any, fraction: float) -> AliasedTime:
    """Return the time at a fraction of a time set, which indexes the set's last point."""
    time = AliasedTime(time_at(time_set, fraction))
    time.point = time_set.last()
    return time


def left_limits(component: Any, position: int, edges: Sequence[float]) -> Iterator[tuple[Any, Any]]:
    """Yield the indices at the ends of elements, each with what the rule builds just before.

    Radau's last point lies on the edge but belongs to the element before it, so `t < 1` must
    hold there as `t <= 1` does.
    """
    if rule_of(component) is None or component.ctype is pyo.Block:
        return
    ends = set(edges[1:])
    step = _JUST_BEFORE * max(abs(edges[0]), abs(edges[-1]))
    for index in list(component.index_set()):
        if (time := time_in(index, position)) in ends:
            earlier = AliasedTime(time - step)
            earlier.point = time
            built = call(component, index, position, earlier)
            skips_constraint = built is pyo.Constraint.Skip and component.ctype is pyo.Constraint
            if skips_constraint or not is_skip(built):
                yield index, built
