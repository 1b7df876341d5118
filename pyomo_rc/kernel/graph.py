"""Expressions as a graph, in which equal operations on equal operands are one node.

A *term* is a float, which is a plain number, or an int, which is the place of a node. Nodes are
only appended, each after its operands. `function.py` compiles terms for the kernel.
"""

import enum
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

Term = int | float

Op = enum.IntEnum(
    "Op",
    "INPUT CONSTANT ADD SUB MUL DIV POW MAX MIN EQ LT LE IF NEG ABS SIGN FLOOR CEIL SQRT EXP LOG "
    "SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH",
    start=0,
)
"""As in tape.h. From NEG on they take one operand. IF(a, b) is b where a is not 0, and else 0."""

# Plain ints compare and hash faster, and building a model is mostly that.
INPUT, CONSTANT, ADD, SUB, MUL, DIV, POW, MAX, MIN, EQ, LT, LE, IF, NEG = range(Op.NEG + 1)

_ON_NUMBERS: dict[int, Callable[..., Any]] = {
    DIV: np.divide,
    POW: np.power,
    MAX: np.fmax,
    MIN: np.fmin,
    EQ: np.equal,
    LT: np.less,
    LE: np.less_equal,
    IF: lambda condition, value: value if condition else 0.0,
    NEG: np.negative,
    **{op: getattr(np, op.name.lower()) for op in Op if op > NEG},
}
_MULTIPLIED_OUT = 100
"""Whole powers up to this one become products, which are faster and have a slope at 0."""
_CHAINED = 8
"""Longer sums are added in pairs: a chain's gradients would take memory as its length squared."""


def on_numbers(op: int, a: float, b: float) -> float:
    """As the kernel computes it: with NaNs and infinities in place of exceptions."""
    if op <= MUL:
        return a + b if op == ADD else a - b if op == SUB else a * b
    if op == DIV and b:
        return a / b
    with np.errstate(all="ignore"):
        return float(_ON_NUMBERS[op](a) if op >= NEG else _ON_NUMBERS[op](a, b))


def fold(apply: Callable[[int, Any, Any], Any], op: int, terms: Sequence[Any]) -> Any:
    """Combine one or more terms by an associative operation."""
    if len(terms) > _CHAINED:
        half = len(terms) // 2
        return apply(op, fold(apply, op, terms[:half]), fold(apply, op, terms[half:]))
    result = terms[0]
    for term in terms[1:]:
        result = apply(op, result, term)
    return result


class Graph:
    def __init__(self) -> None:
        self._nodes: list[tuple[int, int, int]] = []
        self._places: dict[tuple[int, int, int], int] = {}
        self._constants: dict[float, int] = {}
        self._numbers: list[float] = []
        self._arrays = np.empty((0, 3), np.int32), np.empty(0)

    def __len__(self) -> int:
        return len(self._nodes)

    def symbol(self) -> int:
        place = len(self._nodes)
        self._nodes.append((INPUT, place, place))
        return place

    def symbols(self, count: int) -> list[int]:
        return [self.symbol() for _ in range(count)]

    def node(self, term: Term) -> int:
        """The term's node. A number gets one."""
        if type(term) is int:
            return term
        if term not in self._constants:
            self._constants[term] = len(self._nodes)
            self._nodes.append((CONSTANT, len(self._numbers), -1))
            self._numbers.append(term)
        return self._constants[term]

    def apply(self, op: int, a: Any, b: Any = None) -> Term:
        """op(a, b) or op(a). What cancels is left out, so x * 0 does not depend on x."""
        if b is None:
            b = a
        if type(a) is float:
            if type(b) is float:
                return on_numbers(op, a, b)
            if (a in (0, 1) or op == IF) and (simpler := self._number_first(op, a, b)) is not None:
                return simpler
            a = self._constants.get(a) or self.node(a)
        elif type(b) is float:
            if (b in (0, 1) or op == POW) and (simpler := self._number_last(op, a, b)) is not None:
                return simpler
            b = self._constants.get(b) or self.node(b)
        elif op <= DIV and (simpler := self._cancelled(op, a, b)) is not None:
            return simpler
        key = op, a, b
        place = self._places.setdefault(key, len(self._nodes))
        if place == len(self._nodes):
            self._nodes.append(key)
        return place

    def _number_first(self, op: int, number: float, node: int) -> Term | None:
        if op == IF:
            return node if number else 0.0
        if op == (MUL if number else ADD):
            return node
        if not number and op == SUB:
            return self.apply(NEG, node)
        return 0.0 if not number and op in (MUL, DIV) else None

    def _number_last(self, op: int, node: int, number: float) -> Term | None:
        if op == POW:
            return self._power(node, number)
        if op in ((MUL, DIV) if number else (ADD, SUB)):
            return node
        return 0.0 if not number and op in (MUL, IF) else None

    def _power(self, base: int, exponent: float) -> Term | None:
        if exponent == 0.5:
            return self.apply(Op.SQRT, base)
        if not exponent.is_integer() or abs(exponent) > _MULTIPLIED_OUT:
            return None
        if exponent < 0:
            return self.apply(DIV, 1.0, self._power(base, -exponent))
        if exponent < 2:
            return base if exponent else 1.0
        root = self._power(base, exponent // 2)
        square = self.apply(MUL, root, root)
        return self.apply(MUL, square, base) if exponent % 2 else square

    def _cancelled(self, op: int, a: int, b: int) -> Term | None:
        """x - x, x / x, (x + y) - y, (x - y) + y, (x y) / y and (x / y) y, in either order."""
        if a == b and op in (SUB, DIV):
            return 0.0 if op == SUB else 1.0
        inner, x, y = self._nodes[a]
        if inner == op ^ 1 and (y == b or (x == b and inner in (ADD, MUL))):  # op ^ 1 undoes op
            return self.term(x if y == b else y)
        inner, x, y = self._nodes[b]
        return self.term(x) if y == a and inner == op + 1 and op in (ADD, MUL) else None

    def operation(self, node: int) -> tuple[int, int, int]:
        """The node's operation, and the nodes of its operands."""
        return self._nodes[node]

    def term(self, node: int) -> Term:
        """The node, or its number if it is a constant."""
        op, place, _ = self._nodes[node]
        return self._numbers[place] if op == CONSTANT else node

    def total(self, terms: Sequence[Term]) -> Term:
        return fold(self.apply, ADD, terms) if terms else 0.0

    def replay(
        self, terms: Sequence[Term], symbols: Mapping[int, Any], apply: Callable[..., Any]
    ) -> list[Any]:
        """Compute terms anew, from other values of the symbols and with another `apply`.

        A symbol that has no other value stays itself. `apply` always gets two operands.
        """
        return self.rewritten(terms, lambda _, op, a, b: apply(op, a, b), symbols)

    def rewritten(
        self,
        terms: Sequence[Term],
        apply: Callable[[int, int, Any, Any], Any],
        symbols: Mapping[int, Any] | None = None,
    ) -> list[Any]:
        """As `replay`, but `apply` first gets the node that it replaces."""
        needed, waiting = set[int](), [term for term in terms if type(term) is int]
        while waiting:
            if (node := waiting.pop()) not in needed:
                needed.add(node)
                if self._nodes[node][0] > CONSTANT:
                    waiting += self._nodes[node][1:]
        values, symbols = dict[int, Any](), symbols or {}
        for node in sorted(needed):
            op, a, b = self._nodes[node]
            if op > CONSTANT:
                values[node] = apply(node, op, values[a], values[b])
            else:
                values[node] = symbols.get(node, node) if op == INPUT else self._numbers[a]
        return [values[term] if type(term) is int else term for term in terms]

    def substitution(self, symbols: Mapping[int, Term]) -> Callable[[Iterable[Term]], list[Term]]:
        """A function that gives terms with these symbols replaced. It visits each node once."""
        replaced, visited = dict(symbols), min(symbols, default=None)

        def substitute(terms: Iterable[Term]) -> list[Term]:
            nonlocal visited
            terms = list(terms)
            if visited is not None:
                for node, (op, a, b) in enumerate(self._nodes[visited:], visited):
                    if (a in replaced or b in replaced) and op > CONSTANT:
                        new = (replaced[k] if k in replaced else self.term(k) for k in (a, b))
                        replaced[node] = self.apply(op, *new)
                visited = len(self._nodes)
            return [replaced.get(term, term) if type(term) is int else term for term in terms]

        return substitute

    def solved_for(self, term: Term, symbol: int, known: Mapping[int, Term]) -> Term | None:
        """The symbol's value at which the term is 0, if the term is linear in it.

        The `known` symbols are replaced by their values.
        """
        (line,) = self.replay([term], {**known, symbol: (1.0, 0.0)}, self._on_lines)
        if not isinstance(line, tuple):
            return None
        slope, intercept = line
        return self.apply(DIV, self.apply(NEG, intercept), slope)

    def _on_lines(self, op: int, a: Any, b: Any) -> Any:
        """An operand is a term, a line (slope, intercept), or None for what is not linear."""
        apply = functools.partial(self.apply, op)
        lines = isinstance(a, tuple), isinstance(b, tuple)
        if a is None or b is None or not any(lines):
            return None if a is None or b is None else apply(a, b)
        if op in (ADD, SUB, NEG):
            a, b = (x if is_line else (0.0, x) for x, is_line in zip((a, b), lines, strict=True))
            return apply(a[0], b[0]), apply(a[1], b[1])
        if op in (MUL, DIV) and not lines[1]:
            return apply(a[0], b), apply(a[1], b)
        return (apply(a, b[0]), apply(a, b[1])) if op == MUL and not lines[0] else None

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes (count, 3) and the constants' numbers, as the kernel reads them."""
        nodes, numbers = self._arrays
        if new := self._nodes[len(nodes) :]:
            flat = np.fromiter(itertools.chain.from_iterable(new), np.int32, 3 * len(new))
            numbers = np.append(numbers, self._numbers[len(numbers) :])
            self._arrays = np.concatenate([nodes, flat.reshape(-1, 3)]), numbers
        return self._arrays
