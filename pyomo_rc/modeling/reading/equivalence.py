"""Decide whether a constraint or an expression of the model is what its rule builds."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from pyomo_rc.modeling.reading import rules

EqualPairs = dict[int, Any]
"""By the id of a subexpression of the model: another that is known to equal it."""

_RANDOM_POINTS = 3
_SAME_RATIO = 1e-9


def as_constraint(built: Any) -> Any:
    """Make a free-standing constraint of a relation or a tuple (lower, body, upper)."""
    constraint = pyo.Constraint(expr=built)
    constraint.construct()
    return constraint


def is_same(member: Any, built: Any, known_equal: EqualPairs) -> bool:
    """Whether a member holds the expression that a rule has built.

    `known_equal` spares the work on shared subexpressions, and gains the pairs that are compared.
    """
    if isinstance(built, tuple):
        built = as_constraint(built).expr
    if member.expr is None or rules.is_skip(built):
        return member.expr is None
    if pyo.is_constant(built) or pyo.is_constant(member.expr):
        both_constant = pyo.is_constant(built) and pyo.is_constant(member.expr)
        return both_constant and pyo.value(built) == pyo.value(member.expr)
    return _is_same_tree(member.expr, built, known_equal) or str(member.expr) == str(built)


def _is_same_tree(first: Any, second: Any, known_equal: EqualPairs) -> bool:
    """Compare two expressions node by node, many times faster than Pyomo does."""
    if first is second:
        return True
    kind = first.__class__
    if kind in native_types or second.__class__ in native_types:
        return second.__class__ in native_types and kind in native_types and first == second
    if known_equal.get(id(first)) is second:
        return True
    if kind is not second.__class__ or not first.is_expression_type():
        return False
    if first.is_named_expression_type():
        return False
    first_args, second_args = first.args, second.args
    if len(first_args) != len(second_args):
        return False
    for attribute in ("_name", "_strict"):  # of a function, and of an inequality
        if hasattr(kind, attribute) and getattr(first, attribute) != getattr(second, attribute):
            return False
    for a, b in zip(first_args, second_args, strict=True):
        if a is not b and not _is_same_tree(a, b, known_equal):
            return False
    known_equal[id(first)] = second
    return True


def is_multiple(constraint: Any, built: Any) -> bool:
    """Whether a constraint is what a rule has built, times one factor.

    The ratio of their residuals must be the same at a few random points. For an inequality it must
    also be positive.
    """
    if rules.is_skip(built):
        return False
    pair = constraint, as_constraint(built)
    ratios = []
    for seed in range(_RANDOM_POINTS):
        with rules.generic_values([row.expr for row in pair], seed):
            for side in ("lb", "ub"):
                bounds = [getattr(row, side) for row in pair]
                if bounds.count(None) == 1:
                    return False
                if bounds[0] is None:
                    continue
                try:
                    scaled, original = (pyo.value(row.body) - getattr(row, side) for row in pair)
                    ratios.append(scaled / original)
                except (ArithmeticError, ValueError):
                    return False
    factor = ratios[0]
    is_constant = np.ptp(ratios) <= _SAME_RATIO * abs(factor)
    return bool(is_constant and (factor != 0 if constraint.equality else factor > 0))
