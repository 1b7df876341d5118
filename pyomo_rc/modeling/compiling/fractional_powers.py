"""Roots and fractional powers of quantities that start at 0, or run out.

A time element or an axial scheme takes such a quantity a little below 0, where x^p has no value.
And at 0 it has no slope if p < 1. So x^p becomes x (|x| + TINY)^(p - 1): the same for x > 0, odd,
and with a finite slope. `dynamics/domain.py` sees to it that x stays near the true domain.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.kernel.function import depends_on
from pyomo_rc.kernel.graph import ADD, CONSTANT, DIV, EQ, IF, LT, MUL, POW, SUB, Graph, Op, Term

TINY = 1e-30
"""As in roots.c. It is below any trace that has a meaning, and its powers do not overflow."""


@dataclass(frozen=True)
class Root:
    """base ** exponent. The exponent is 0 at the time points whose equations do not have it."""

    base: Term
    exponent: Term


class Roots:
    """The roots in a phase's equations and signals, of anything that depends on its `unknowns`.

    Attributes:
        members: All of them. The first are steep: in an equation, with an exponent that may be
            below 1.
        tangent_points: A symbol for each steep one.
        tangent_residual: The equations, with each replaced by its tangent at that point.
    """

    def __init__(
        self, graph: Graph, residual: list[Term], signals: list[Term], unknowns: list[int]
    ) -> None:
        self._graph, self._unknowns = graph, unknowns
        self._sign = functools.cache(self._least_sign)
        self._candidates: set[int] = set()
        self._searched, self._residual = 0, residual
        found = self._find(residual + signals)
        in_equations = self._find(residual) if found else {}
        steep = [node for node in in_equations if not _is_at_least_one(self._operands(node)[1])]
        self._nodes = list(dict.fromkeys([*steep, *found]))
        operands = self.extended([term for node in self._nodes for term in self._operands(node)])
        self.members = [
            Root(base, graph.apply(IF, found[node], exponent))
            for node, base, exponent in zip(self._nodes, operands[::2], operands[1::2], strict=True)
        ]
        self.tangent_points = graph.symbols(len(steep))
        points = dict(zip(steep, self.tangent_points, strict=True))
        self.tangent_residual = self._rewritten(residual, points) if steep else []

    def equation_of(self, member: int) -> int | None:
        """The first equation that has this root."""
        rows = enumerate(self._residual)
        return next((k for k, row in rows if self._nodes[member] in self._find([row])), None)

    def extended(self, terms: Sequence[Term]) -> list[Term]:
        """The terms, with their roots defined for any base."""
        return self._rewritten(terms, {})

    def _operands(self, node: int) -> tuple[int, Term]:
        op, base, exponent = self._graph.operation(node)
        return base, 0.5 if op == Op.SQRT else self._graph.term(exponent)

    def _find(self, terms: Sequence[Term]) -> dict[int, Term]:
        """The nodes of the roots in the terms, each with the condition on which it is used."""
        graph = self._graph
        operations = graph.arrays()[0][self._searched :, 0]
        new = self._searched + np.flatnonzero(np.isin(operations, [POW, Op.SQRT]))
        powers, self._searched = list(filter(self._may_reach_zero, new.tolist())), len(graph)
        moves = depends_on(graph, [self._operands(node)[0] for node in powers], self._unknowns)
        wanted = self._candidates
        wanted.update(node for node, is_moving in zip(powers, moves, strict=True) if is_moving)
        conditions: dict[int, list[Term]] = {}
        waiting: list[tuple[int, int | None]] = [
            (t, None) for t in terms if type(t) is int and wanted
        ]
        seen: set[tuple[int, int | None]] = set()
        while waiting:
            node, condition = visit = waiting.pop()
            op, a, b = graph.operation(node)
            if visit in seen or op <= CONSTANT:
                continue
            seen.add(visit)
            if node in wanted:
                conditions.setdefault(node, []).append(1.0 if condition is None else condition)
            waiting += [(b, a)] if op == IF else [(a, condition), (b, condition)]
        return {node: graph.total(own) for node, own in sorted(conditions.items())}

    def _may_reach_zero(self, node: int) -> bool:
        base, exponent = self._operands(node)
        if isinstance(exponent, float) and (exponent < 0 or exponent.is_integer()):
            return False  # a pole, which is another matter; or a polynomial
        try:
            return self._sign(base) < 1
        except RecursionError:
            return True

    def _least_sign(self, node: int) -> int:
        """1 if the node is positive by its form, 0 if it is never negative, and else -1."""
        op, a, b = self._graph.operation(node)
        if op == CONSTANT:
            return int(np.sign(self._graph.term(node)))
        if op in (Op.EXP, Op.COSH):
            return 1
        if op == Op.ABS or (op == MUL and a == b):
            return 0
        if op in (POW, Op.SQRT):
            return self._sign(a)
        if op not in (ADD, MUL, DIV):
            return -1
        least, most = sorted((self._sign(a), self._sign(b)))
        return most if op == ADD and least >= 0 else least

    def _rewritten(self, terms: Sequence[Term], points: dict[int, int]) -> list[Term]:
        """`points` has the symbol of each root that is replaced by its tangent."""
        if not (roots := self._find(terms)):
            return list(terms)

        def replace(node: int, op: int, a: Term, b: Term) -> Term:
            if node not in roots:
                return self._graph.apply(op, a, b)
            exponent = 0.5 if op == Op.SQRT else b
            power = self._power(a, exponent)
            if node not in points:
                return power
            return self._either(
                self._is_steep(exponent), self._tangent(a, exponent, points[node]), power
            )

        return self._graph.rewritten(terms, replace)

    def _either(self, condition: Term, then: Term, otherwise: Term) -> Term:
        apply = self._graph.apply
        return apply(
            ADD, apply(IF, condition, then), apply(IF, apply(EQ, condition, 0.0), otherwise)
        )

    def _is_steep(self, exponent: Term) -> Term:
        apply = self._graph.apply
        return apply(MUL, apply(LT, 0.0, exponent), apply(LT, exponent, 1.0))

    def _secant(self, base: Term, exponent: Term) -> Term:
        """The root over its base."""
        apply = self._graph.apply
        size = apply(ADD, apply(Op.ABS, base), TINY)
        if exponent == 0.5 and isinstance(exponent, float):
            return apply(DIV, 1.0, apply(Op.SQRT, size))
        return apply(POW, size, apply(SUB, exponent, 1.0))

    def _power(self, base: Term, exponent: Term) -> Term:
        apply = self._graph.apply
        odd = apply(MUL, base, self._secant(base, exponent))
        if isinstance(exponent, float):
            return odd
        is_whole = apply(EQ, apply(Op.FLOOR, exponent), exponent)
        is_plain = apply(ADD, is_whole, apply(LT, exponent, 0.0))
        return self._either(is_plain, apply(POW, base, exponent), odd)

    def _tangent(self, base: Term, exponent: Term, point: int) -> Term:
        """The root at the point, plus its slope there times the distance."""
        apply = self._graph.apply
        step = apply(MUL, exponent, apply(SUB, base, point))
        return apply(MUL, self._secant(point, exponent), apply(ADD, point, step))


def _is_at_least_one(exponent: Term) -> bool:
    return isinstance(exponent, float) and exponent >= 1
