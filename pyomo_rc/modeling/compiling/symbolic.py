"""Translate Pyomo expressions into terms of the kernel's graph."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import pyomo.core.expr as px
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr

from pyomo_rc.errors import ModelError
from pyomo_rc.kernel.graph import ADD, DIV, INPUT, MUL, SUB, Graph, Op, Term, fold, on_numbers

Leaf = Callable[[Any], Term]
"""Gives the symbol or the number for a variable or a mutable Param."""


class Translator:
    """Shared subexpressions are translated once.

    `moves` says whether a term can change, so that a jump would go unseen inside an element.

    Attributes:
        aliases: By the id of a member of the model, what is translated in its place.
    """

    def __init__(self, graph: Graph, leaf: Leaf, moves: Callable[[Term], bool]) -> None:
        self._leaf, self._moves = leaf, moves
        self._apply: Callable[..., Term] = graph.apply
        self.aliases: dict[int, Any] = {}
        self.divisors: list[Term] = []
        """Everything that was divided by: where one is 0, the model has a pole."""
        self._done: dict[int, Term] = {}
        self._alive: list[Any] = []  # or Python would give their ids to other expressions
        self._handlers: dict[type, Callable[[Any], Term]] = {}

    def difference(self, left: Term, right: Term) -> Term:
        return self._apply(SUB, left, right)

    def within(self, name: str, expression: Any) -> Term:
        """Translate, naming the component in any error."""
        try:
            return self(expression)
        except ModelError as error:
            raise ModelError(f"{name} {error}") from None
        except RecursionError:
            raise ModelError(f"{name} is nested too deeply. Build long sums with sum().") from None

    def __call__(self, expression: Any) -> Term:
        self._alive.append(expression)
        return self._term(expression)

    def _term(self, node: Any) -> Term:
        term = self._done.get(id(node))
        if term is None:
            kind = node.__class__
            if kind in native_numeric_types or kind is bool:
                return float(node)
            if id(node) in self.aliases:
                return self._term(self.aliases[id(node)])
            if kind not in self._handlers:
                self._handlers[kind] = self._handler(node)
            term = self._done[id(node)] = self._handlers[kind](node)
        return term

    def _handler(self, node: Any) -> Callable[[Any], Term]:
        if not hasattr(node, "is_expression_type"):
            raise ModelError(f"is given {node!r}, which is not a number or a Pyomo expression.")
        if not node.is_expression_type():
            if node.is_variable_type() or node.is_parameter_type():
                return self._leaf
            return lambda constant: float(px.value(constant))  # Pyomo units count as 1
        if node.is_named_expression_type():
            return self._named
        table: list[tuple[Any, Callable[[Any], Term]]] = [
            (numeric_expr.SumExpression, functools.partial(self._fold, ADD)),
            (numeric_expr.ProductExpression, self._product),
            (numeric_expr.DivisionExpression, self._quotient),
            (numeric_expr.PowExpression, self._power),
            (numeric_expr.MaxExpression, functools.partial(self._fold, Op.MAX)),
            (numeric_expr.MinExpression, functools.partial(self._fold, Op.MIN)),
            (numeric_expr.NegationExpression, lambda n: self._apply(Op.NEG, self._term(n.arg(0)))),
            (numeric_expr.UnaryFunctionExpression, self._function),
            (numeric_expr.Expr_ifExpression, self._branch),
            (px.EqualityExpression, functools.partial(self._fold, Op.EQ)),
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
        raise ModelError(
            f"uses {type(node).__name__}, which is not supported. Rewrite it; for a "
            "table of one variable, use pyomo.environ.Piecewise."
        )

    def _fold(self, op: int, node: Any) -> Term:
        terms = list(map(self._term, node.args))
        return fold(self._apply, op, terms) if terms else 0.0

    def _product(self, node: Any) -> Term:
        left, right = node.args
        return self._apply(MUL, self._term(left), self._term(right))

    def _quotient(self, node: Any) -> Term:
        above, below = map(self._term, node.args)
        self.divisors.append(below)
        return self._apply(DIV, above, below)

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
        steps = name in ("floor", "ceil")
        return self._apply(Op[name.upper()], self._steady(argument, name) if steps else argument)

    def _branch(self, node: Any) -> Term:
        condition = self._steady(self._term(node.arg(0)), "Expr_if")
        if isinstance(condition, float):
            return self._term(node.arg(1 if condition else 2))
        then = self._apply(Op.IF, condition, self._term(node.arg(1)))
        otherwise = self._apply(Op.IF, self._apply(Op.EQ, condition, 0.0), self._term(node.arg(2)))
        return self._apply(ADD, then, otherwise)

    def _comparison(self, node: Any) -> Term:
        sides = list(map(self._term, node.args))
        strict = node.strict if len(sides) == 3 else (node.strict,)
        ops = (Op.LT if is_strict else Op.LE for is_strict in strict)
        return fold(
            self._apply, MUL, [self._apply(op, *sides[k : k + 2]) for k, op in enumerate(ops)]
        )

    def _steady(self, term: Term, name: str) -> Term:
        if self._moves(term):
            raise ModelError(
                f"uses {name} on a variable, an input or a parameter, and a fixed grid cannot "
                "follow the jump. Blend the branches smoothly (with tanh, say), or make the switch "
                "a new phase with its own duration."
            )
        return term


class Recorder(Translator):
    """Notes the operations instead of making them, with the numbers kept apart.

    Time points whose steps are equal have one *form*: they differ in their `numbers` only. A result
    is a number, or the place of a step.
    """

    def __init__(self, graph: Graph, leaf: Leaf, moves: Callable[[Term], bool]) -> None:
        super().__init__(graph, lambda data: self._record_leaf(leaf(data)), moves)
        self._graph, self._apply = graph, self._record
        self._steps: list[tuple[Any, ...]] = []
        self.numbers: list[float] = []

    def _record_leaf(self, term: Term) -> Term:
        if type(term) is float:
            return term
        self._steps.append((INPUT, term))
        return len(self._steps) - 1

    def _noted(self, term: Term) -> Term | None:
        if type(term) is not float:
            return term
        self.numbers.append(term)
        return None

    def _record(self, op: int, *operands: Term) -> Term:
        if type(operands[0]) is float and type(operands[-1]) is float:
            return on_numbers(op, operands[0], operands[-1])
        self._steps.append((op, *map(self._noted, operands)))
        return len(self._steps) - 1

    def close(self, *groups: Sequence[Term]) -> tuple[Any, ...]:
        """Name the results. Gives all that must be equal for two points to share a form."""
        self._groups = tuple(tuple(map(self._noted, group)) for group in groups)
        return tuple(self._steps), self._groups

    def replay(self, numbers: Sequence[Term]) -> list[list[Term]]:
        """The terms of each group of results, with these numbers or symbols put in."""
        made: list[Term] = []
        supply = iter(numbers)

        def term(noted: Any) -> Term:
            return next(supply) if noted is None else made[noted]

        for op, *operands in self._steps:
            made.append(operands[0] if op == INPUT else self._graph.apply(op, *map(term, operands)))
        return [[term(noted) for noted in group] for group in self._groups]


def by_form(graph: Graph, form: int, terms: Sequence[Term]) -> Term:
    """terms[k] where the symbol `form` is k. Forms that agree on the term share it."""
    users: dict[tuple[type, Term], list[float]] = {}
    for k, term in enumerate(terms):
        users.setdefault((type(term), term), []).append(float(k))
    if len(users) == 1:
        return terms[0]
    return graph.total(
        [
            graph.apply(Op.IF, graph.total([graph.apply(Op.EQ, form, k) for k in own]), term)
            for (_, term), own in users.items()
        ]
    )
