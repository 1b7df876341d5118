"""Roots and fractional powers of quantities that start at 0, or run out.

A time element or an axial scheme takes such a quantity a little below 0, where x^p has no value.
And at 0 it has no slope if p < 1. So x^p becomes x (|x| + TINY)^(p - 1): the same for x > 0, odd,
and with a finite slope. `dynamics/domain.py` sees to it that x stays near the true domain.

Newton's method overshoots on a *steep* root, one with p < 1. For that case the kernel also gets the
equations with each steep root replaced by its tangent, at a point that it moves with care.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.kernel.function import depends_on
from pyomo_rc.kernel.graph import ADD, CONSTANT, DIV, EQ, IF, LT, MUL, POW, SUB, Graph, Op, Term

TINY = 1e-30
"""As in roots.c. It is below any trace that has a meaning, and its powers do not overflow."""

_ANY_SIGN, _NOT_NEGATIVE, _POSITIVE = -1, 0, 1
"""What the form of a term guarantees about its sign, from the least to the most."""


@dataclass(frozen=True)
class Root:
    """base ** exponent. The exponent is 0 at the time points whose equations do not have it."""

    base: Term
    exponent: Term


class Roots:
    """The roots in a phase's equations and signals, of anything that depends on its `unknowns`.

    Attributes:
        members: All of them. The steep ones come first: those in an equation, with an exponent that
            may be below 1.
        tangent_points: A symbol for each steep one.
        tangent_residual: The equations, with each of those replaced by its tangent at that point.
    """

    def __init__(
        self, graph: Graph, residual: list[Term], signals: list[Term], unknowns: list[int]
    ) -> None:
        self._graph = graph
        self._unknowns = unknowns
        self._residual = residual
        self._sign = functools.cache(self._guaranteed_sign)
        self._root_nodes: set[int] = set()
        self._nodes_scanned = 0

        conditions = self._roots_in(residual + signals)
        in_equations = self._roots_in(residual) if conditions else {}
        steep = [node for node in in_equations if not _is_at_least_one(self._operands(node)[1])]
        self._member_nodes = list(dict.fromkeys([*steep, *conditions]))
        operands = self.extended([t for node in self._member_nodes for t in self._operands(node)])
        bases, exponents = operands[::2], operands[1::2]
        self.members = [
            Root(base, graph.apply(IF, conditions[node], exponent))
            for node, base, exponent in zip(self._member_nodes, bases, exponents, strict=True)
        ]
        self.tangent_points = graph.symbols(len(steep))
        tangent_point_of = dict(zip(steep, self.tangent_points, strict=True))
        self.tangent_residual = self._rewritten(residual, tangent_point_of) if steep else []

    def equation_of(self, member: int) -> int | None:
        """Return the first equation that has this root, or None if only a signal has it."""
        node = self._member_nodes[member]
        rows = enumerate(self._residual)
        return next((k for k, row in rows if node in self._roots_in([row])), None)

    def extended(self, terms: Sequence[Term]) -> list[Term]:
        """Return the terms with their roots defined for any base."""
        return self._rewritten(terms, {})

    def _operands(self, node: int) -> tuple[int, Term]:
        """Return the base and the exponent of a power or a square root."""
        op, base, exponent = self._graph.operation(node)
        return base, 0.5 if op == Op.SQRT else self._graph.term(exponent)

    def _scan_new_nodes(self) -> None:
        """Add the roots among the nodes that the graph has gained since the last scan."""
        graph, start = self._graph, self._nodes_scanned
        operations = graph.arrays()[0][start:, 0]
        powers = start + np.flatnonzero(np.isin(operations, [POW, Op.SQRT]))
        roots = list(filter(self._is_root_near_zero, powers.tolist()))
        self._nodes_scanned = len(graph)
        varies = depends_on(graph, [self._operands(node)[0] for node in roots], self._unknowns)
        self._root_nodes.update(node for k, node in enumerate(roots) if varies[k])

    def _roots_in(self, terms: Sequence[Term]) -> dict[int, Term]:
        """Return the nodes of the roots in the terms, each with the condition on which it is used.

        A root under IF(condition, ...) is used only where that condition is not 0.
        """
        self._scan_new_nodes()
        if not self._root_nodes:
            return {}
        conditions: dict[int, list[Term]] = {}
        stack: list[tuple[int, int | None]] = [(t, None) for t in terms if type(t) is int]
        seen: set[tuple[int, int | None]] = set()
        while stack:
            node, condition = visit = stack.pop()
            op, a, b = self._graph.operation(node)
            if visit in seen or op <= CONSTANT:  # a symbol or a number has no operands
                continue
            seen.add(visit)
            if node in self._root_nodes:
                conditions.setdefault(node, []).append(1.0 if condition is None else condition)
            stack += [(b, a)] if op == IF else [(a, condition), (b, condition)]
        return {node: self._graph.total(uses) for node, uses in sorted(conditions.items())}

    def _is_root_near_zero(self, node: int) -> bool:
        """Whether a power may be fractional and positive, with a base that may reach 0."""
        base, exponent = self._operands(node)
        if isinstance(exponent, float) and (exponent < 0 or exponent.is_integer()):
            return False  # a pole, which is another matter; or a polynomial
        try:
            return self._sign(base) < _POSITIVE
        except RecursionError:
            return True

    def _guaranteed_sign(self, node: int) -> int:
        op, a, b = self._graph.operation(node)
        if op == CONSTANT:
            return int(np.sign(self._graph.term(node)))
        if op in (Op.EXP, Op.COSH):
            return _POSITIVE
        if op == Op.ABS or (op == MUL and a == b):
            return _NOT_NEGATIVE
        if op in (POW, Op.SQRT):
            return self._sign(a)
        if op not in (ADD, MUL, DIV):
            return _ANY_SIGN
        weaker, stronger = sorted((self._sign(a), self._sign(b)))
        return stronger if op == ADD and weaker >= _NOT_NEGATIVE else weaker

    def _rewritten(self, terms: Sequence[Term], tangent_point_of: dict[int, int]) -> list[Term]:
        """Replace each root by its odd extension, or by its tangent if it has a tangent point."""
        if not (roots := self._roots_in(terms)):
            return list(terms)

        def replace(node: int, op: int, a: Term, b: Term) -> Term:
            if node not in roots:
                return self._graph.apply(op, a, b)
            exponent = 0.5 if op == Op.SQRT else b
            power = self._odd_power(a, exponent)
            if node not in tangent_point_of:
                return power
            is_steep = self._is_steep(exponent)
            return self._choice(is_steep, self._tangent(a, exponent, tangent_point_of[node]), power)

        return self._graph.rewritten(terms, replace)

    def _choice(self, condition: Term, then: Term, otherwise: Term) -> Term:
        apply = self._graph.apply
        where_true = apply(IF, condition, then)
        where_false = apply(IF, apply(EQ, condition, 0.0), otherwise)
        return apply(ADD, where_true, where_false)

    def _is_steep(self, exponent: Term) -> Term:
        """Return the condition 0 < p < 1. The exponent p may be a setting."""
        apply = self._graph.apply
        return apply(MUL, apply(LT, 0.0, exponent), apply(LT, exponent, 1.0))

    def _secant(self, base: Term, exponent: Term) -> Term:
        """Return (|x| + TINY)^(p - 1), the slope of the line from the origin to the root."""
        apply = self._graph.apply
        magnitude = apply(ADD, apply(Op.ABS, base), TINY)
        if exponent == 0.5 and isinstance(exponent, float):
            return apply(DIV, 1.0, apply(Op.SQRT, magnitude))
        return apply(POW, magnitude, apply(SUB, exponent, 1.0))

    def _odd_power(self, base: Term, exponent: Term) -> Term:
        """Return x times the secant. A p that turns out whole or negative keeps the plain power."""
        apply = self._graph.apply
        odd = apply(MUL, base, self._secant(base, exponent))
        if isinstance(exponent, float):
            return odd
        is_whole = apply(EQ, apply(Op.FLOOR, exponent), exponent)
        is_plain = apply(ADD, is_whole, apply(LT, exponent, 0.0))
        return self._choice(is_plain, apply(POW, base, exponent), odd)

    def _tangent(self, base: Term, exponent: Term, point: int) -> Term:
        """Return the tangent at x0 = `point`, which is secant(x0) (x0 + p (x - x0))."""
        apply = self._graph.apply
        step = apply(MUL, exponent, apply(SUB, base, point))
        return apply(MUL, self._secant(point, exponent), apply(ADD, point, step))


def _is_at_least_one(exponent: Term) -> bool:
    return isinstance(exponent, float) and exponent >= 1
