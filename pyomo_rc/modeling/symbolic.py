"""Translate Pyomo expressions into CasADi expressions."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import pyomo.core.expr as px
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr

from pyomo_rc.errors import ModelError

_SMOOTH = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_FUNCTIONS = {name: getattr(ca, name) for name in _SMOOTH.split()} | {"abs": ca.fabs}
_STEPS = {"floor": ca.floor, "ceil": ca.ceil}


def column(entries: list[Any]) -> ca.SX:
    return ca.SX(ca.vertcat(*entries)) if entries else ca.SX(0, 1)


class Translator:
    """Shared subexpressions are translated once.

    `leaf` gives the symbol or number for a variable or a mutable Param. `moves` says whether an
    expression can change, so that a jump would go unseen inside an element.
    """

    def __init__(self, leaf: Callable[[Any], Any], moves: Callable[[Any], bool]) -> None:
        self._leaf, self._moves = leaf, moves
        self._done: dict[int, tuple[Any, Any]] = {}
        self._handlers: dict[type, Callable[[Any], Any]] = {}

    def within(self, name: str, expression: Any) -> Any:
        """Translate, naming the component in any error."""
        try:
            return self(expression)
        except ModelError as error:
            raise ModelError(f"{name} {error}") from None
        except RecursionError:
            raise ModelError(f"{name} is nested too deeply. Build long sums with sum().") from None

    def __call__(self, node: Any) -> Any:
        kind = node.__class__
        if kind in native_numeric_types or kind is bool:
            return float(node)
        found = self._done.get(id(node))
        if found is None:
            if kind not in self._handlers:
                self._handlers[kind] = self._handler(node)
            found = self._done[id(node)] = node, self._handlers[kind](node)
        return found[1]

    def _handler(self, node: Any) -> Callable[[Any], Any]:
        if not hasattr(node, "is_expression_type"):
            raise ModelError(f"is given {node!r}, which is not a number or a Pyomo expression.")
        if not node.is_expression_type():
            if node.is_variable_type() or node.is_parameter_type():
                return self._leaf
            return lambda constant: float(px.value(constant))  # Pyomo units count as 1
        if node.is_named_expression_type():
            return self._named
        table: list[tuple[Any, Callable[[Any], Any]]] = [
            (numeric_expr.SumExpression, self._fold(ca.OP_ADD)),
            (numeric_expr.ProductExpression, self._fold(ca.OP_MUL)),
            (numeric_expr.DivisionExpression, self._fold(ca.OP_DIV)),
            (numeric_expr.PowExpression, self._fold(ca.OP_POW)),
            (numeric_expr.MaxExpression, self._fold(ca.OP_FMAX)),
            (numeric_expr.MinExpression, self._fold(ca.OP_FMIN)),
            (numeric_expr.NegationExpression, lambda n: ca.SX.unary(ca.OP_NEG, self(n.arg(0)))),
            (numeric_expr.UnaryFunctionExpression, self._function),
            (numeric_expr.Expr_ifExpression, self._branch),
            (px.EqualityExpression, self._fold(ca.OP_EQ)),
            (px.InequalityExpression | px.RangedExpression, self._comparison),
        ]
        for kinds, handler in table:
            if isinstance(node, kinds):
                return handler
        if isinstance(node, numeric_expr.ExternalFunctionExpression):
            raise ModelError(
                f"calls the external function {node.getname()}, which has no symbolic form. "
                "Write it as a Pyomo expression, or fit one to it."
            )
        raise ModelError(f"uses {type(node).__name__}, which is not supported. Rewrite it.")

    def _fold(self, code: int) -> Callable[[Any], Any]:
        operation = functools.partial(ca.SX.binary, code)  # several times faster than + and *
        return lambda node: functools.reduce(operation, map(self, node.args)) if node.args else 0.0

    def _named(self, node: Any) -> Any:
        if node.expr is None:
            raise ModelError(f"uses the Expression {node.name}, which is empty. Give it a rule.")
        return self(node.expr)

    def _function(self, node: Any) -> Any:
        name, argument = node.getname(), self(node.arg(0))
        if name in _STEPS:
            return _STEPS[name](self._steady(argument, name))
        return _FUNCTIONS[name](argument)

    def _branch(self, node: Any) -> Any:
        condition, then, otherwise = map(self, node.args)
        return ca.if_else(ca.SX(self._steady(condition, "Expr_if")), then, otherwise)

    def _comparison(self, node: Any) -> Any:
        sides = [self(side) for side in node.args]
        strict = node.strict if len(sides) == 3 else (node.strict,)
        tests = [(ca.lt if s else ca.le)(*sides[k : k + 2]) for k, s in enumerate(strict)]
        return functools.reduce(operator.mul, tests)

    def _steady(self, expression: Any, name: str) -> Any:
        if self._moves(expression):
            raise ModelError(
                f"uses {name} on a variable, an input or a parameter, and a fixed grid cannot "
                "follow the jump. Blend the branches smoothly (with tanh, say), or make the switch "
                "a new phase with its own duration."
            )
        return expression
