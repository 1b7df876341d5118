"""Translate Pyomo expressions into terms of the kernel's graph.

A `Term` is a float, for a number, or an int, for a node of the graph. An error message here is the
end of a sentence, such as "uses x, which ...". `Translator.within` puts the component's name first.
"""

import functools
import math
from collections.abc import Callable
from types import UnionType
from typing import Any

import pyomo.core.expr as px
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr

from pyomo_rc.errors import ModelError
from pyomo_rc.kernel.graph import ADD, DIV, MUL, SUB, Graph, Op, Term, fold

Leaf = Callable[[Any], Term]
"""Gives the symbol or the number for a variable or a mutable Param."""
_Handler = Callable[[Any], Term]
"""Translates one class of Pyomo's nodes."""


class Translator:
    """Call it with a Pyomo expression to get its term. Shared subexpressions are translated once.

    Args:
        graph: Receives the operations.
        leaf: Translates the variables and mutable Params.
        can_change: Says whether a term can change during a solve. A step function of such a term is
            refused, since its jump would go unseen inside an element.

    Attributes:
        aliases: By the id of a member of the model, what is translated in its place.
        divisors: Everything that was divided by. Where one is 0, the model has a pole.
    """

    def __init__(self, graph: Graph, leaf: Leaf, can_change: Callable[[Term], bool]) -> None:
        self._leaf = leaf
        self._can_change = can_change
        self._apply: Callable[..., Term] = graph.apply
        self.aliases: dict[int, Any] = {}
        self.divisors: list[Term] = []
        self._translated: dict[int, Term] = {}
        self._keep_alive: list[Any] = []  # or Python would give their ids to other expressions
        self._handlers: dict[type, _Handler] = {}

    def __call__(self, expression: Any) -> Term:
        self._keep_alive.append(expression)
        return self._term(expression)

    def within(self, name: str, expression: Any) -> Term:
        """Translate an expression, and name its component in any error."""
        try:
            return self(expression)
        except ModelError as error:
            raise ModelError(f"{name} {error}") from None
        except RecursionError:
            raise ModelError(f"{name} is nested too deeply. Build long sums with sum().") from None

    def difference(self, left: Term, right: Term) -> Term:
        return self._apply(SUB, left, right)

    def residual(self, name: str, equality: Any) -> Term:
        """Translate an equality constraint into its body minus its bound."""
        _, body, bound = equality.to_bounded_expression()
        return self.difference(self.within(name, body), self.within(name, bound))

    def _term(self, node: Any) -> Term:
        term = self._translated.get(id(node))
        if term is None:
            kind = node.__class__
            if kind in native_numeric_types or kind is bool:
                return float(node)
            if id(node) in self.aliases:
                return self._term(self.aliases[id(node)])
            if kind not in self._handlers:
                self._handlers[kind] = self._choose_handler(node)
            term = self._translated[id(node)] = self._handlers[kind](node)
        return term

    def _choose_handler(self, node: Any) -> _Handler:
        if not hasattr(node, "is_expression_type"):
            raise ModelError(f"is given {node!r}, which is not a number or a Pyomo expression.")
        if not node.is_expression_type():
            if node.is_variable_type() or node.is_parameter_type():
                return self._leaf
            return lambda constant: float(px.value(constant))  # Pyomo units count as 1
        if node.is_named_expression_type():
            return self._named
        handlers: list[tuple[type | UnionType, _Handler]] = [
            (numeric_expr.SumExpression, functools.partial(self._fold, ADD)),
            (numeric_expr.ProductExpression, self._product),
            (numeric_expr.DivisionExpression, self._quotient),
            (numeric_expr.PowExpression, self._power),
            (numeric_expr.MaxExpression, functools.partial(self._fold, Op.MAX)),
            (numeric_expr.MinExpression, functools.partial(self._fold, Op.MIN)),
            (numeric_expr.NegationExpression, self._negation),
            (numeric_expr.UnaryFunctionExpression, self._function),
            (numeric_expr.Expr_ifExpression, self._branch),
            (px.EqualityExpression, functools.partial(self._fold, Op.EQ)),
            (px.InequalityExpression | px.RangedExpression, self._comparison),
        ]
        for kinds, handler in handlers:
            if isinstance(node, kinds):
                return handler
        if isinstance(node, numeric_expr.ExternalFunctionExpression):
            raise ModelError(
                f"calls the external function {node.getname()}, which has no symbolic form. "
                "Write it as a Pyomo expression, or fit one to it."
            )
        raise ModelError(
            f"uses {type(node).__name__}, which is not supported. Rewrite it; for a "
            "table of one variable, use pyomo.environ.Piecewise."
        )

    def _fold(self, op: int, node: Any) -> Term:
        """Join any number of operands by one binary operation."""
        terms = list(map(self._term, node.args))
        return fold(self._apply, op, terms) if terms else 0.0

    def _negation(self, node: Any) -> Term:
        return self._apply(Op.NEG, self._term(node.arg(0)))

    def _product(self, node: Any) -> Term:
        left, right = node.args
        return self._apply(MUL, self._term(left), self._term(right))

    def _quotient(self, node: Any) -> Term:
        numerator, denominator = map(self._term, node.args)
        self.divisors.append(denominator)
        return self._apply(DIV, numerator, denominator)

    def _power(self, node: Any) -> Term:
        base, exponent = map(self._term, node.args)
        if isinstance(exponent, float) and exponent < 0:
            self.divisors.append(base)
        return self._apply(Op.POW, base, exponent)

    def _named(self, node: Any) -> Term:
        if node.expr is None:
            raise ModelError(f"uses the Expression {node.name}, which is empty. Give it a rule.")
        return self(node.expr)

    def _function(self, node: Any) -> Term:
        name, argument = node.getname(), self._term(node.arg(0))
        if name == "log10":
            return self._apply(DIV, self._apply(Op.LOG, argument), math.log(10))
        if name in ("floor", "ceil"):
            self._check_constant(argument, name)
        return self._apply(Op[name.upper()], argument)

    def _branch(self, node: Any) -> Term:
        """IF(c, x) is x where c holds, and 0 elsewhere. So a choice is a sum of two."""
        condition = self._term(node.arg(0))
        self._check_constant(condition, "Expr_if")
        if isinstance(condition, float):
            return self._term(node.arg(1 if condition else 2))
        then = self._apply(Op.IF, condition, self._term(node.arg(1)))
        otherwise = self._apply(Op.IF, self._apply(Op.EQ, condition, 0.0), self._term(node.arg(2)))
        return self._apply(ADD, then, otherwise)

    def _comparison(self, node: Any) -> Term:
        """A comparison is 1 or 0, so a < b < c is the product of two."""
        sides = list(map(self._term, node.args))
        strictness = node.strict if len(sides) == 3 else (node.strict,)
        comparisons = [
            self._apply(Op.LT if is_strict else Op.LE, sides[k], sides[k + 1])
            for k, is_strict in enumerate(strictness)
        ]
        return fold(self._apply, MUL, comparisons)

    def _check_constant(self, argument: Term, step_function: str) -> None:
        if self._can_change(argument):
            raise ModelError(
                f"uses {step_function} on a variable, an input or a parameter, and a fixed grid "
                "cannot follow the jump. Blend the branches smoothly (with tanh, say), or make the "
                "switch a new phase with its own duration."
            )
