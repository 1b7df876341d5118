"""Rewrite a Pyomo model's expressions, in place, into forms that NLP solvers can take."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import ExpressionReplacementVisitor, numeric_expr

from pyomo_rc.modeling.compiling.fractional_powers import TINY


def fold_branches(model: Any) -> None:
    """Replace each Expr_if by the branch it takes: Pyomo's NL writer mistakes a fixed condition."""
    _rewrite(model, _BranchFolder)


def extend_roots(model: Any) -> None:
    """Define roots below 0 as the cycle map does: x^p becomes x (|x| + TINY)^(p - 1)."""
    _rewrite(model, _RootExtender)


class _BranchFolder(ExpressionReplacementVisitor):
    def exitNode(self, node: Any, data: Any) -> Any:
        node = super().exitNode(node, data)
        if isinstance(node, numeric_expr.Expr_ifExpression):
            condition, then, otherwise = node.args
            return then if pyo.value(condition) else otherwise
        return node


class _RootExtender(ExpressionReplacementVisitor):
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
    for member in model.component_data_objects((pyo.Expression, pyo.Constraint)):
        if member.expr is not None:
            member.set_value(walker.walk_expression(member.expr))
