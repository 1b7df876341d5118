"""The compiled kernel against plain NumPy and CasADi, and at its boundary."""

import dataclasses
import gc
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from pyomo_rc.kernel import build, library, pivots
from pyomo_rc.kernel.elements import ElementError, Elements
from pyomo_rc.kernel.function import Function, incidence
from pyomo_rc.kernel.graph import Graph, Op
from pyomo_rc.kernel.sensitivities import Sensitivities
from tests.support import models
from tests.support.oracle import collocate, kernel_for, solved


@pytest.fixture(params=["chosen", "baseline"])
def either_build(request, monkeypatch):
    """A processor without AVX2 gets the baseline library."""
    if request.param == "baseline":
        monkeypatch.setenv(library.OVERRIDE, str(library._find("baseline")))
    library.library.cache_clear()
    yield
    library.library.cache_clear()


# Expressions

IN_CASADI = {"MAX": "FMAX", "MIN": "FMIN", "ABS": "FABS", "IF": "IF_ELSE_ZERO"}
BINARY = [op for op in Op if Op.CONSTANT < op < Op.NEG]
UNARY = [op for op in Op if op >= Op.NEG]
AWKWARD = st.sampled_from([0.0, 0.0, 1.0, -1.0, np.nan, np.inf])
# Into wide ranges Hypothesis mixes constants from the modules that happen to be imported, so its
# examples would depend on the order of the tests.
NUMBERS = st.builds(lambda a, b: (100 * a + b) / 1000, st.integers(-30, 29), st.integers(0, 99))
TREES = st.recursive(
    st.just("symbol") | st.sampled_from([0.0, 1.0, -1.0, 0.5, 2.0, 3.0, -2.0, 1.7]),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


def by_kernel_and_casadi(tree, points):
    """Values and gradients at some points, by the kernel and by CasADi's forward mode."""
    graph, x = Graph(), ca.SX.sym("x", points.shape[1])
    symbols = graph.symbols(points.shape[1])
    unused = iter(range(points.shape[1]))  # equal subtrees would cancel in the graph alone

    def grow(node):
        if node == "symbol":
            return symbols[k := next(unused)], x[k]
        if isinstance(node, float):
            return node, ca.SX(node)
        op, (ours, theirs) = node[0], zip(*map(grow, node[1:]), strict=True)
        if op == Op.DIV and theirs[1].is_zero():
            reject()  # CasADi takes any x / 0 for infinity
        code = getattr(ca, f"OP_{IN_CASADI.get(op.name, op.name)}")
        return graph.apply(op, *ours), (ca.SX.unary if op >= Op.NEG else ca.SX.binary)(
            code, *theirs
        )

    term, expression = grow(tree)
    function, gradients = Function(graph, [symbols], [term]), np.zeros(points.shape)
    gradients[:, function.jacobian().columns] = function.jacobian().nonzeros(points)
    slopes = ca.vertcat(*(ca.jtimes(expression, x[k], ca.SX(1)) for k in range(x.numel())))
    oracle = ca.Function("f", [x], [expression, slopes]).map(len(points))
    values, expected = (item.full().T for item in oracle(points.T))
    return function(points), values, gradients, expected


@settings(max_examples=400)
@given(TREES, st.lists(NUMBERS | AWKWARD, min_size=30, max_size=30))
def test_random_expressions_match_casadi_at_zeros_and_nans_too(tree, numbers):
    ours, values, gradients, expected = by_kernel_and_casadi(tree, np.reshape(numbers, (5, 6)))
    np.testing.assert_allclose(ours, values, rtol=1e-12, atol=1e-14)
    defined = np.isfinite(expected) & np.isfinite(values)
    np.testing.assert_allclose(gradients[defined], expected[defined], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "tree",
    [(Op.SQRT, (Op.IF, "symbol", "symbol")), (Op.POW, "symbol", (Op.IF, "symbol", "symbol"))],
)
def test_a_branch_that_is_not_taken_has_no_slope_inside_a_root_or_a_power(tree):
    _, _, gradients, _ = by_kernel_and_casadi(tree, np.zeros((1, 3)))
    assert not gradients.any()


@pytest.mark.parametrize("op", UNARY + BINARY, ids=lambda op: op.name)
def test_each_operation_matches_casadi(op, either_build):
    numbers = [0.0, 0.3, -0.7, 1.0, -1.0, 2.5, np.nan]
    points = np.array([(a, b) for a in numbers for b in numbers])
    ours, values, gradients, expected = by_kernel_and_casadi(
        (op, *["symbol"] * (1 + (op < Op.NEG))), points
    )
    np.testing.assert_allclose(ours, values, rtol=1e-14)
    expected[(op == Op.POW) & (values[:, 0] == 0), 1] = 0  # CasADi has 0 log(0) there
    rows = ~np.isnan(np.hstack([points, values])).any(axis=1)  # infinite slopes must match too
    np.testing.assert_allclose(gradients[rows], expected[rows], rtol=1e-13)


def test_what_cancels_is_no_dependence():
    graph = Graph()
    x, y = graph.symbols(2)
    product, total = graph.apply(Op.MUL, x, y), graph.apply(Op.ADD, x, y)
    terms = [graph.apply(Op.DIV, product, y), graph.apply(Op.SUB, total, x), product]
    terms += [graph.apply(Op.MUL, 0.0, x), graph.apply(Op.FLOOR, y)]
    pattern = incidence(graph, terms, [x, y]).toarray()
    assert pattern.tolist() == [[1, 0], [0, 1], [1, 1], [0, 0], [0, 1]]


def test_the_gradient_of_a_long_sum_takes_no_quadratic_memory():
    graph = Graph()
    x = graph.symbols(100_000)
    function = Function(graph, [x], [graph.total([graph.apply(Op.MUL, s, s) for s in x])])
    values = np.linspace(0, 1, len(x))
    assert np.array_equal(function.jacobian().nonzeros(values), 2 * values)


# Stepping and sweeps


def reactor(slope, w, v, given):
    """Nonlinear in its slopes too, with an algebraic unknown and a signal that has a slope."""
    residual = [
        (1 + w[0] ** 2) * slope[0] - (v[0] - w[0] - w[2]) * given[0],
        slope[1] + 0.1 * slope[0] - 2 * w[2] + v[1] * w[1],
        w[2] + 0.2 * w[2].tanh() - w[0] * (0.3 * w[1]).exp() * v[2],
    ]
    return residual, [w[2] * v[0], slope[1] * w[0] + given[0]]


def chain(slope, w, v, given):
    return [slope[0] + v[0] * w[0] - given[0], slope[1] - w[2], w[2] - w[0] + v[1] * w[1]], [w[2]]


SIZES = 2, 3, 3, 1
RATES = np.array([4.0, 4.0, 4.0, 8.0, 2.0])


def problem(points):
    random = np.random.default_rng(points)
    values = np.repeat(random.uniform(0.5, 1.5, (3, 3)), [2, 2, 1], axis=0)
    return np.array([0.4, 0.2, 0.3]), values, random.uniform(0.5, 1, (5, points, 1)), RATES


def check_against_oracle(formula, sizes, points, arguments, tolerance=1e-10):
    kernel = kernel_for(formula, sizes, points)
    elements = solved(kernel, *arguments)
    values, signals, slopes, signal_slopes = collocate(formula, sizes, points, *arguments)
    close = {"rtol": tolerance, "atol": tolerance}
    np.testing.assert_allclose(elements.values.ravel(), values, **close)
    np.testing.assert_allclose(kernel.sample_signals(elements).ravel(), signals, **close)
    sensitivities = Sensitivities(kernel, elements)
    for columns in (1, 2, 3, 8, 19):
        changes = np.random.default_rng(0).normal(size=(slopes.shape[1], columns))
        changes[sizes[0] :, : columns // 2] = 0  # some panels move no setting
        of_settings = changes[sizes[0] :].reshape(len(elements), sizes[2], columns)
        sweep = sensitivities.sweep(changes[: sizes[0]], of_settings, with_values=True)
        np.testing.assert_allclose(sweep.values.reshape(-1, columns), slopes @ changes, **close)
        np.testing.assert_allclose(sweep.signals, signal_slopes @ changes, **close)
        assert np.array_equal(sweep.end, sweep.values[-1])
    return kernel


@pytest.mark.parametrize("points", range(1, 10))
@pytest.mark.parametrize("formula", [reactor, chain])
def test_steps_and_sweeps_match_dense_collocation(formula, points, either_build):
    kernel = check_against_oracle(formula, SIZES, points, problem(points))
    assert kernel.linear == (formula is chain)


def test_a_defect_propagates_like_a_change_of_the_next_start():
    initial, values, given, rates = problem(3)
    kernel = kernel_for(reactor, SIZES, 3)
    elements, defects = solved(kernel, initial, values, given, rates), np.zeros((5, 3, 2))
    defects[1, :2] = np.eye(2)
    sweep = Sensitivities(kernel, elements).sweep(np.zeros((2, 2)), np.zeros((5, 3, 2)), defects)
    rest = elements.values[1, -1], values[2:], given[2:], rates[2:]
    assert sweep.end == pytest.approx(collocate(reactor, SIZES, 3, *rest)[2][-3:, :2], abs=1e-10)


def rotated(power):
    def formula(slope, w, v, given):
        """As the angle turns, the pivots of the two algebraic equations fall to 0."""
        cos, sin, first, second = given[0].cos(), given[0].sin(), w[1] - w[0], w[2] - v[0]
        turned = [cos * first + sin * second, cos * second - sin * first]
        return [slope[0] + w[1] ** power - w[2], *turned], [w[1]]

    return formula


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("short", [0.0, 1e-12, 1e-8])
@pytest.mark.parametrize("inside", [False, True], ids=["between elements", "inside one"])
def test_pivots_that_have_become_small_are_chosen_again(power, short, inside, monkeypatch):
    angles = np.zeros((4, 3, 1))
    angles.reshape(-1)[4 if inside else 6 :] = np.pi / 2 - short
    arguments = np.array([0.3, 0.3, 0.7]), np.full((4, 1), 0.7), angles, np.full(4, 3.0)
    scalar_orders, order = [], pivots.order_scalars
    monkeypatch.setattr(pivots, "order_scalars", lambda *a: scalar_orders.append(1) or order(*a))
    check_against_oracle(rotated(power), (1, 3, 1, 1), 3, arguments, tolerance=1e-11)
    assert bool(scalar_orders) == inside


def test_equations_may_swap_their_roles_inside_an_element():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.a, m.b = (pyo.Var(m.t, initialize=1.0) for _ in range(3))
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.a[t] - m.b[t])
    rows = [lambda m, t: m.a[t] == 1 - m.x[t], lambda m, t: m.b[t] == m.x[t]]
    m.first = pyo.Constraint(m.t, rule=lambda m, t: rows[int(97 * t) % 2](m, t))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: rows[1 - int(97 * t) % 2](m, t))
    process = rc.Process(m, rc.Phase(m.t), outputs={"end": rc.Final(m.x)})
    run = rc.simulate(process, cycles=1, start={"x": 0.0}, check_grid=False)
    assert run.outputs["end"][0] == pytest.approx((1 - np.exp(-2)) / 2, abs=1e-7)


@pytest.mark.parametrize(
    ("equation", "status"),
    [
        (lambda w: (w[1] - 5).log(), "UNDEFINED"),
        (lambda w: w[1] * w[1] + 1 + w[0], "NO_SOLUTION"),
        (lambda w: (w[0] - w[1]).sqrt() - 1, "NO_DERIVATIVE"),
        (lambda w: (w[1] - 1) * (w[0] - 1) - 1, "SINGULAR"),
    ],
)
def test_a_failure_names_its_cause_and_its_equation(equation, status):
    kernel = kernel_for(lambda s, w, *_: ([s[0] + w[0], equation(w)], []), (1, 2, 0, 0), 3)
    initial = np.array([1.0, 1.0 + 0.37 * (status == "NO_SOLUTION")])
    with pytest.raises(ElementError) as caught:
        solved(kernel, initial, np.empty((2, 0)), np.empty((2, 3, 0)), np.ones(2))
    assert (caught.value.status.name, caught.value.element, caught.value.equation) == (status, 0, 1)


# The boundary


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda e: {"settings": np.asfortranarray(e.settings)},
        lambda e: {"values": e.values[:-1]},
        lambda e: {"rates": e.rates.astype(np.float32)},
        lambda e: {"starts": e.starts[:, :1].copy()},
        lambda e: {"given": e.given[::-1]},
    ],
)
def test_arrays_are_checked_before_the_kernel_sees_them(corrupt):
    kernel = kernel_for(reactor, SIZES, 3)
    elements = solved(kernel, *problem(3))
    with pytest.raises(ValueError, match="needs a contiguous float64 array of shape"):
        kernel.run(dataclasses.replace(elements, **corrupt(elements)), np.ones(3), np.zeros(3))


def test_symbols_and_nodes_are_checked_too():
    graph = Graph()
    x, y = graph.symbols(2)
    with pytest.raises(ValueError, match="not among its inputs"):
        Function(graph, [[x]], [graph.apply(Op.ADD, x, y)])
    with pytest.raises(ValueError, match="indices from 0 to 2"):
        Function(graph, [[x]], [7])
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        Function(graph, [[x, y]], [x])(np.ones(3))


def long_phase(count):
    kernel = kernel_for(reactor, SIZES, 3)
    arrays = np.ones((count, 3)), np.ones((count, 3, 1)), np.full(count, 50.0)
    return kernel, Elements(np.full((count, 3, 3), np.nan), np.empty((count, 2)), *arrays)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_a_signal_is_handled_before_a_long_phase_ends():
    kernel, elements = long_phase(500_000)

    def interrupt(*_):
        if not np.isnan(elements.values[0, 0, 0]):
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
        with pytest.raises(KeyboardInterrupt):
            kernel.run(elements, np.ones(3), np.zeros(3))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert np.isnan(elements.values[-1]).all()


def test_an_exception_while_pivots_are_chosen_passes_through_the_kernel(monkeypatch):
    kernel, order = kernel_for(reactor, SIZES, 3), pivots.order_blocks
    monkeypatch.setattr(pivots, "order_blocks", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solved(kernel, *problem(3))
    monkeypatch.setattr(pivots, "order_blocks", order)
    assert np.isfinite(solved(kernel, *problem(3)).values).all()


def test_other_threads_run_while_the_kernel_steps():
    (kernel, elements), seen, go = long_phase(200_000), [], threading.Event()
    solved(kernel, *problem(3))  # its pivots are chosen in Python, which would yield too
    other = threading.Thread(target=lambda: go.wait() and seen.append(elements.values[-1, 0, 0]))
    other.start()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(100)  # so only a call that releases the interpreter lets it in
    try:
        go.set()
        kernel.run(elements, np.ones(3), np.zeros(3))
    finally:
        sys.setswitchinterval(interval)
    other.join()
    assert np.isnan(seen[0])


def test_threads_get_the_same_results_from_shared_and_separate_processes(tank):
    def solve(k):
        process = tank if k % 2 else models.reacting_tank()
        return rc.solve_css(process, inputs={"feed": 1 + k // 2 / 10}).outputs["mean"]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, range(16))) == pytest.approx(
            [*map(solve, range(16))], abs=1e-12
        )


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow  # and so not run under the sanitizers, which hold freed memory back
def test_memory_is_freed():
    def ring(slope, w, v, given):
        return [slope[k] + w[k] * w[k] - w[k - 1] * v[0] for k in range(len(w))], [w[0]]

    def resident_after(rounds):
        for _ in range(rounds):
            kernel = kernel_for(ring, (300, 300, 1, 0), 5)
            arguments = np.ones(300), np.ones((10, 1)), np.empty((10, 5, 0)), np.ones(10)
            sensitivities = Sensitivities(kernel, solved(kernel, *arguments))
            sensitivities.sweep(np.eye(300, 9), np.ones((10, 1, 9)))
            sensitivities.itself = sensitivities  # only the collector frees such a cycle
            del sensitivities, kernel
            gc.collect(0)
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    gc.disable()
    try:
        before = resident_after(10)
        assert resident_after(150) - before < 5e6  # the tapes alone take 15 MB, the factors 700
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("readme", "is missing"),
        ("libkernel-0123456789ab-baseline.so", "was built from other sources"),
        (f"{build.library_stem('baseline')}.so", "cannot be loaded"),
    ],
    ids=["missing", "stale", "damaged"],
)
def test_an_unusable_library_names_the_fix(name, problem, tmp_path, monkeypatch):
    (tmp_path / name).write_text("no library")
    monkeypatch.delenv(library.OVERRIDE, raising=False)
    monkeypatch.setattr(library, "_folders", lambda: [tmp_path])
    with pytest.raises(ImportError, match=f"{problem}.* `pip install .` in the project's folder"):
        library.library.__wrapped__()


def test_a_clone_uses_the_library_that_pip_installed(tmp_path, monkeypatch):
    built = library._find("baseline")
    installed = tmp_path / "site" / "pyomo_rc" / "kernel" / built.name
    installed.parent.mkdir(parents=True)
    installed.write_bytes(built.read_bytes())
    monkeypatch.setattr(build, "FOLDER", tmp_path / "clone")
    monkeypatch.setattr(sys, "path", [str(tmp_path / "site")])
    assert library._find("baseline") == installed
