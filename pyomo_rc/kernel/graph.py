"""Expressions as a graph, in which equal operations on equal operands are one node.

A *term* is a float, which is a plain number, or an int, which is the index of a node. Nodes are
only appended, each after its operands. `function.py` compiles terms for the kernel.
"""

import enum
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

Term = int | float
S = TypeVar("S")
T = TypeVar("T")
_Affine = Term | tuple[Term, Term] | None
"""An expression in one symbol: a term without it, (slope, intercept), or None if nonlinear."""

Op = enum.IntEnum(
    "Op",
    "INPUT CONSTANT ADD SUB MUL DIV POW MAX MIN EQ LT LE IF NEG ABS SIGN FLOOR CEIL SQRT EXP LOG "
    "SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH",
    start=0,
)
"""As in tape.h. From NEG on they take one operand. IF(a, b) is b where a is not 0, and else 0."""

# Plain ints compare and hash faster, and building a model is mostly that.
INPUT, CONSTANT, ADD, SUB, MUL, DIV, POW, MAX, MIN, EQ, LT, LE, IF, NEG = range(Op.NEG + 1)

_ON_NUMBERS: dict[int, Callable[..., float]] = {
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
_MAX_EXPANDED_POWER = 100
"""Whole powers up to this one become products, which are faster and have a slope at 0."""
_MAX_CHAIN_LENGTH = 8
"""Longer sums are added in pairs: a chain's gradients would take memory as its length squared."""


def on_numbers(op: int, a: float, b: float) -> float:
    """Compute an operation on numbers as the C code does, with NaN or infinity for an error."""
    if op <= MUL:
        return a + b if op == ADD else a - b if op == SUB else a * b
    if op == DIV and b:
        return a / b
    with np.errstate(all="ignore"):
        return float(_ON_NUMBERS[op](a) if op >= NEG else _ON_NUMBERS[op](a, b))


def fold(apply: Callable[[int, T, T], T], op: int, terms: Sequence[T]) -> T:
    """Combine one or more terms by an associative operation."""
    if len(terms) > _MAX_CHAIN_LENGTH:
        half = len(terms) // 2
        return apply(op, fold(apply, op, terms[:half]), fold(apply, op, terms[half:]))
    result = terms[0]
    for term in terms[1:]:
        result = apply(op, result, term)
    return result


class Graph:
    """A directed acyclic graph of expressions, with common subexpressions shared.

    A node is a triple (op, a, b), where a and b are the nodes of the operands. A constant has the
    index of its number in a.
    """

    def __init__(self) -> None:
        self._nodes: list[tuple[int, int, int]] = []
        self._index_of: dict[tuple[int, int, int], int] = {}
        self._constants: dict[float, int] = {}
        self._numbers: list[float] = []
        self._arrays = np.empty((0, 3), np.int32), np.empty(0)

    def __len__(self) -> int:
        return len(self._nodes)

    def symbol(self) -> int:
        """Add a new independent variable, and return its node."""
        index = len(self._nodes)
        self._nodes.append((INPUT, index, index))
        return index

    def symbols(self, count: int) -> list[int]:
        return [self.symbol() for _ in range(count)]

    def node(self, term: Term) -> int:
        """Return the term's node. A number becomes a constant node."""
        if type(term) is int:
            return term
        if term not in self._constants:
            self._constants[term] = len(self._nodes)
            self._nodes.append((CONSTANT, len(self._numbers), -1))
            self._numbers.append(term)
        return self._constants[term]

    def apply(self, op: int, a: Term, b: Term | None = None) -> Term:
        """Return the term op(a, b), or op(a) for an operation of one operand.

        Constants are folded, and what cancels is left out, so x * 0 does not depend on x.
        """
        if b is None:
            b = a
        if isinstance(a, float):
            if isinstance(b, float):
                return on_numbers(op, a, b)
            may_simplify = a in (0, 1) or op == IF
            if may_simplify and (simpler := self._simplify_number_first(op, a, b)) is not None:
                return simpler
            a = self._constants.get(a) or self.node(a)
        elif isinstance(b, float):
            may_simplify = b in (0, 1) or op == POW
            if may_simplify and (simpler := self._simplify_number_last(op, a, b)) is not None:
                return simpler
            b = self._constants.get(b) or self.node(b)
        elif op <= DIV and (simpler := self._simplify_cancellation(op, a, b)) is not None:
            return simpler
        key = op, a, b
        index = self._index_of.setdefault(key, len(self._nodes))
        if index == len(self._nodes):
            self._nodes.append(key)
        return index

    def _simplify_number_first(self, op: int, number: float, node: int) -> Term | None:
        """Simplify IF(number, x), 1 x, 0 + x, 0 - x, 0 x and 0 / x. Anything else gives None."""
        if op == IF:
            return node if number else 0.0
        if op == (MUL if number else ADD):
            return node
        if not number and op == SUB:
            return self.apply(NEG, node)
        return 0.0 if not number and op in (MUL, DIV) else None

    def _simplify_number_last(self, op: int, node: int, number: float) -> Term | None:
        """Simplify powers, x 1, x / 1, x + 0, x - 0, x 0 and IF(x, 0). Anything else gives None."""
        if op == POW:
            if number == 0.5:
                return self.apply(Op.SQRT, node)
            is_expanded = number.is_integer() and abs(number) <= _MAX_EXPANDED_POWER
            return self._expand_power(node, number) if is_expanded else None
        if op in ((MUL, DIV) if number else (ADD, SUB)):
            return node
        return 0.0 if not number and op in (MUL, IF) else None

    def _expand_power(self, base: int, exponent: float) -> Term:
        """Write a whole power as products, by repeated squaring."""
        if exponent < 0:
            return self.apply(DIV, 1.0, self._expand_power(base, -exponent))
        if exponent < 2:
            return base if exponent else 1.0
        half = self._expand_power(base, exponent // 2)
        square = self.apply(MUL, half, half)
        return self.apply(MUL, square, base) if exponent % 2 else square

    def _simplify_cancellation(self, op: int, a: int, b: int) -> Term | None:
        """Simplify x - x, x / x, (x + y) - y, (x - y) + y, (x y) / y and (x / y) y.

        Sums and products may have their operands in either order. Anything else gives None.
        """
        if a == b and op in (SUB, DIV):
            return 0.0 if op == SUB else 1.0
        inverse = op ^ 1  # ADD <-> SUB and MUL <-> DIV
        inner, x, y = self._nodes[a]
        if inner == inverse and (y == b or (x == b and inner in (ADD, MUL))):
            return self.term(x if y == b else y)
        inner, x, y = self._nodes[b]
        return self.term(x) if y == a and inner == inverse and op in (ADD, MUL) else None

    def operation(self, node: int) -> tuple[int, int, int]:
        """Return the node's operation, and the nodes of its two operands."""
        return self._nodes[node]

    def term(self, node: int) -> Term:
        """Return the node's number if it is a constant, and otherwise the node."""
        op, index, _ = self._nodes[node]
        return self._numbers[index] if op == CONSTANT else node

    def factors(self, term: Term) -> list[Term]:
        """Return the terms that this one is a product of, each once and without signs or divisors.

        Where the term is 0, one of them is too.
        """
        if isinstance(term, float):
            return []
        op, a, b = self._nodes[term]
        if op == IF:
            return [self.apply(IF, a, factor) for factor in self.factors(self.term(b))]
        if op not in (MUL, DIV, NEG):
            return [term]
        operands = dict.fromkeys([a, b] if op == MUL else [a])
        return list(dict.fromkeys(f for node in operands for f in self.factors(self.term(node))))

    def total(self, terms: Sequence[Term]) -> Term:
        """Return the sum of the terms, which is 0 if there are none."""
        return fold(self.apply, ADD, terms) if terms else 0.0

    def replay(
        self, terms: Sequence[Term], symbols: Mapping[int, S], apply: Callable[..., T]
    ) -> list[S | T | Term]:
        """Evaluate terms in another algebra, such as another graph or CasADi.

        Args:
            symbols: The values of the symbols. One that is not listed stays itself.
            apply: Computes `apply(op, a, b)`. A single operand is passed twice.
        """
        return self.rewritten(terms, lambda _, op, a, b: apply(op, a, b), symbols)

    def rewritten(
        self,
        terms: Sequence[Term],
        apply: Callable[..., T],
        symbols: Mapping[int, S] | None = None,
    ) -> list[S | T | Term]:
        """Do the same as `replay`, but call `apply(node, op, a, b)` with the node it replaces."""
        needed: set[int] = set()
        stack = [term for term in terms if type(term) is int]
        while stack:
            if (node := stack.pop()) not in needed:
                needed.add(node)
                if self._nodes[node][0] > CONSTANT:
                    stack += self._nodes[node][1:]
        symbols = symbols or {}
        values: dict[int, S | T | Term] = {}
        for node in sorted(needed):
            op, a, b = self._nodes[node]
            if op > CONSTANT:
                values[node] = apply(node, op, values[a], values[b])
            else:
                values[node] = symbols.get(node, node) if op == INPUT else self._numbers[a]
        return [values[term] if type(term) is int else term for term in terms]

    def substitution(self, symbols: Mapping[int, Term]) -> Callable[[Iterable[Term]], list[Term]]:
        """Return a function that replaces these symbols in terms. It visits each node only once."""
        replaced = dict(symbols)
        visited = min(symbols, default=None)  # no earlier node can depend on the symbols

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
        """Solve term = 0 for a symbol, or return None if the term is not linear in it.

        The `known` symbols are replaced by their values.
        """
        values: dict[int, _Affine] = {**known, symbol: (1.0, 0.0)}
        (affine,) = self.replay([term], values, self._apply_affine)
        if not isinstance(affine, tuple):
            return None
        slope, intercept = affine
        return self.apply(DIV, self.apply(NEG, intercept), slope)

    def _apply_affine(self, op: int, a: _Affine, b: _Affine) -> _Affine:
        """Apply an operation to operands that may be affine functions of one symbol."""
        if a is None or b is None:
            return None
        apply = functools.partial(self.apply, op)
        if not isinstance(a, tuple) and not isinstance(b, tuple):
            return apply(a, b)
        if op in (ADD, SUB, NEG):
            slope_a, intercept_a = a if isinstance(a, tuple) else (0.0, a)
            slope_b, intercept_b = b if isinstance(b, tuple) else (0.0, b)
            return apply(slope_a, slope_b), apply(intercept_a, intercept_b)
        if op in (MUL, DIV) and isinstance(a, tuple) and not isinstance(b, tuple):
            return apply(a[0], b), apply(a[1], b)
        if op == MUL and isinstance(b, tuple) and not isinstance(a, tuple):
            return apply(a, b[0]), apply(a, b[1])
        return None

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes, with shape (count, 3), and the constants' numbers, for the C code."""
        nodes, numbers = self._arrays
        if new := self._nodes[len(nodes) :]:
            flat = np.fromiter(itertools.chain.from_iterable(new), np.int32, 3 * len(new))
            numbers = np.append(numbers, self._numbers[len(numbers) :])
            self._arrays = np.concatenate([nodes, flat.reshape(-1, 3)]), numbers
        return self._arrays
