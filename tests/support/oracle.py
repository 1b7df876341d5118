"""Radau collocation in plain NumPy and CasADi, with dense matrices: what the kernel must match."""

import casadi as ca
import numpy as np

from pyomo_rc.kernel.elements import Elements
from pyomo_rc.kernel.graph import Graph, Op
from pyomo_rc.kernel.phase import PhaseEquations, PhaseKernel


class Symbolic:
    """A term of the kernel's graph with operators, so that one formula serves it and CasADi."""

    def __init__(self, graph, term):
        self.graph, self.term = graph, term

    def apply(self, op, *operands):
        terms = (x.term if isinstance(x, Symbolic) else float(x) for x in operands)
        return Symbolic(self.graph, self.graph.apply(op, *terms))

    def __neg__(self):
        return self.apply(Op.NEG, self)


for _name, _op in {
    "add": "ADD",
    "sub": "SUB",
    "mul": "MUL",
    "truediv": "DIV",
    "pow": "POW",
}.items():
    setattr(Symbolic, f"__{_name}__", lambda a, b, op=Op[_op]: a.apply(op, a, b))
    setattr(Symbolic, f"__r{_name}__", lambda a, b, op=Op[_op]: a.apply(op, b, a))
for _name in ("exp", "log", "sqrt", "sin", "cos", "tanh"):
    _op = _name.upper()
    setattr(Symbolic, _name, lambda a, op=Op[_op]: a.apply(op, a))


def differentiation(points):
    """From the Butcher matrix of Radau IIA, whose nodes are the roots of P(s) - P(s - 1)."""
    legendre = np.polynomial.Legendre
    nodes = (legendre.basis(points, [0, 1]) - legendre.basis(points - 1, [0, 1])).roots().real
    basis = [legendre.basis(k, [0, 1]) for k in range(points)]
    values = np.transpose([p(nodes) for p in basis])
    return values @ np.linalg.inv(np.transpose([p.integ(lbnd=0)(nodes) for p in basis]))


def kernel_for(formula, sizes, points):
    """`formula(slope, w, settings, given)` gives the residual and the signals."""
    graph = Graph()
    symbols = [graph.symbols(size) for size in sizes]
    parts = formula(*([Symbolic(graph, node) for node in group] for group in symbols))
    residual, signals = ([entry.term for entry in part] for part in parts)
    bounds, families = np.outer([-1, 1], np.full(sizes[1], np.inf)), np.arange(sizes[1])
    equations = PhaseEquations(graph, *symbols, residual, signals, [], bounds, families, families)
    return PhaseKernel(equations, differentiation(points))


def solved(kernel, initial, settings, given, rates):
    count = len(rates)
    values = np.full((count, kernel.points, kernel.unknowns), np.nan)
    elements = Elements(values, np.empty((count, kernel.states)), settings, given, rates)
    kernel.run(elements, initial, np.zeros(kernel.unknowns))
    return elements


def collocate(formula, sizes, points, initial, settings, given, rates):
    """All elements as one system, by Newton's method.

    Gives the values and the signals, flat, and the derivatives of both by (start, all settings).
    """
    states, unknowns = sizes[:2]
    start, v = ca.SX.sym("start", states), ca.SX.sym("v", sizes[2], len(rates))
    w, slopes = ca.SX.sym("w", unknowns, points * len(rates)), differentiation(points)
    residual, signals, before = [], [], start
    for k, rate in enumerate(rates):
        element = w[:, k * points : (k + 1) * points]
        slope = (element[:states, :] - ca.repmat(before, 1, points)) @ slopes.T * rate
        for j in range(points):
            arguments = slope[:, j], element[:, j], v[:, k], ca.SX(ca.DM(given[k, j]))
            rows, sampled = formula(*map(ca.vertsplit, arguments))
            residual += rows
            signals += sampled
        before = element[:states, -1]
    x, p = ca.vec(w), ca.vertcat(start, ca.vec(v))
    parts = ca.vertcat(*residual), ca.vertcat(*signals)
    function = ca.Function(
        "f", [x, p], [*parts, *(ca.jacobian(a, b) for a in parts for b in (x, p))]
    )
    values, parameters = np.tile(initial, w.shape[1]), np.append(initial[:states], settings)
    for _ in range(30):
        r, s, r_x, r_p, s_x, s_p = (item.full() for item in function(values, parameters))
        values = values - np.linalg.solve(r_x, r.ravel())
    assert np.abs(r).max() < 1e-10
    x_p = -np.linalg.solve(r_x, r_p)
    return values, s.ravel(), x_p, s_x @ x_p + s_p
