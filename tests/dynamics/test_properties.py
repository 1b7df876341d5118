"""Seeded random systems and expressions."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg import expm

import pyomo_rc as rc
from pyomo_rc.kernel.function import Function
from pyomo_rc.kernel.graph import Graph
from pyomo_rc.modeling.translator import Translator


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 3))
def test_periodic_linear_systems_match_the_matrix_exponential(seed, size, count):
    random = np.random.default_rng(seed)
    m, phases, transition = pyo.ConcreteModel(), [], np.eye(size + 1)
    m.phase = pyo.Block(range(count))
    for b in m.phase.values():
        a, force = random.normal(size=(size, size)), random.normal(size=size)
        a -= (np.linalg.eigvalsh(a + a.T).max() / 2 + 0.2) * np.eye(size)  # every phase contracts
        duration = random.uniform(0.2, 1)
        b.t = ContinuousSet(bounds=(0, 1))
        b.x = pyo.Var(b.t, range(size), initialize=0)
        b.dx = DerivativeVar(b.x)
        b.law = pyo.Constraint(
            b.t,
            range(size),
            rule=lambda b, t, i, a=a, f=force: (
                b.dx[t, i] == sum(a[i, j] * b.x[t, j] for j in range(size)) + f[i]
            ),
        )
        phases.append(rc.Phase(b.t, elements=12, points=4, duration=duration))
        transition = (
            expm(duration * np.block([[a, force[:, None]], [np.zeros(size + 1)]])) @ transition
        )
    css, monodromy = rc.solve_css(rc.Process(m, phases)), transition[:size, :size]
    assert css.state.to_numpy() == pytest.approx(
        np.linalg.solve(np.eye(size) - monodromy, transition[:size, size]), abs=1e-7
    )
    assert np.abs(css.multipliers) == pytest.approx(
        np.sort(np.abs(np.linalg.eigvals(monodromy)))[::-1], abs=1e-7
    )


UNARY = [
    pyo.sin,
    pyo.cos,
    pyo.atan,
    lambda a: -a,
    lambda a: pyo.exp(pyo.sin(a)),
    lambda a: pyo.log(1 + a**2),
    lambda a: pyo.log10(2 + a**2),
    lambda a: pyo.sqrt(1 + a * a),
    lambda a: pyo.asin(pyo.sin(a) / 2),
    lambda a: abs(2 + pyo.cos(a)),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: 2 * a - b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
]
TREES = st.recursive(
    st.integers(0, 3),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=12,
)


@settings(max_examples=150)
@given(TREES, st.lists(st.floats(-2, 2), min_size=3, max_size=3))
def test_compiled_expressions_match_pyomo(tree, values):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=dict(enumerate(values)))

    def build(node):
        return (
            [*m.x.values(), 0.7][node] if isinstance(node, int) else node[0](*map(build, node[1:]))
        )

    expression, graph = build(tree) + m.x[0], Graph()
    x = graph.symbols(3)
    term = Translator(graph, lambda data: x[data.index()], lambda _: False)(expression)
    function = Function(graph, [x], [term])
    (value,), slope = function(values), function.jacobian()(values)
    assert float(value) == pytest.approx(pyo.value(expression), rel=1e-10, abs=1e-12)
    expected = differentiate(expression, wrt_list=list(m.x.values()))
    assert slope.toarray().ravel() == pytest.approx(expected, rel=1e-9, abs=1e-11)
