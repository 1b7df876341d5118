"""The cycle map and the steady state against closed forms and each other."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from flowsheets import smb
from pyomo_rc.dynamics import linearization
from pyomo_rc.dynamics.cycle import cycle_map
from tests.support import models

METHODS = ["shooting", "simultaneous"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("either_path")
def test_linear_tank_matches_its_closed_form(method):
    css = rc.solve_css(models.linear_tank(), inputs={"feed": [2, 0]}, method=method)
    assert css.outputs["end"] == pytest.approx(models.tank_end(2, 0), abs=1e-8)
    assert css.outputs["mean"] == pytest.approx(1, abs=1e-8)
    assert css.multipliers[0] == pytest.approx(np.exp(-2), abs=1e-8)
    assert css.stable


def two_phase_tank(retained=1.0):
    m = pyo.ConcreteModel()
    m.length = pyo.Param(initialize=1.0, mutable=True, within=pyo.PositiveReals)
    for name, feed in (("fill", 2), ("drain", 0)):
        b = pyo.Block(concrete=True)
        m.add_component(name, b)
        b.t = ContinuousSet(bounds=(0, 1))
        b.c = pyo.Var(b.t, initialize=0)
        b.dc = DerivativeVar(b.c)
        b.balance = pyo.Constraint(b.t, rule=lambda b, t, feed=feed: b.dc[t] == feed - b.c[t])
    carry = None if retained == 1 else [(m.fill.c[0], retained * m.drain.c[1])]
    phases = [
        rc.Phase(m.fill.t, elements=20),
        rc.Phase(m.drain.t, elements=20, duration=m.length, carry=carry),
    ]
    return rc.Process(
        m, phases, outputs={"end": rc.Final(m.drain.c)}, parameters={"length": m.length}
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("retained", "length"), [(1.0, 1.0), (0.5, 1.7)])
@pytest.mark.usefixtures("either_path")
def test_two_phases_with_a_carry_and_a_duration(method, retained, length):
    css = rc.solve_css(two_phase_tank(retained), parameters={"length": length}, method=method)
    multiplier = retained * np.exp(-1 - length)
    end = 2 * (1 - np.exp(-1)) * np.exp(-length) / (1 - multiplier)
    assert css.outputs["end"] == pytest.approx(end, abs=1e-8)
    assert css.multipliers[0] == pytest.approx(multiplier, abs=1e-8)


def test_simulation_follows_the_closed_form():
    run = rc.simulate(models.linear_tank(), cycles=3, inputs={"feed": 2})
    assert list(run.outputs.index) == [0, 1, 2]
    expected = 2 - 1.5 * np.exp(-np.arange(1, 13) / 2)
    assert np.concatenate(run.outputs["series"]) == pytest.approx(expected, abs=1e-8)


def test_the_users_model_is_left_unchanged():
    def printed():
        for variable in m.component_data_objects((pyo.Var, DerivativeVar)):
            variable.stale = False  # any solve of any model marks all variables stale
        m.pprint(ostream=(text := io.StringIO()))
        return text.getvalue()

    m = models.one_state(models.reacting)
    before, process = printed(), models.process_of(m)
    rc.optimize_css(
        process,
        maximize=lambda v: v["mean"] - v["k"] ** 2,
        free=["feed", "k"],
        bounds={"k": (0, 2)},
    )
    assert printed() == before


def test_results_cannot_be_changed(tank):
    css = rc.solve_css(tank, inputs={"feed": [2, 0]})
    css.inputs["feed"][0] = 99
    css.multipliers[0] = 99
    assert css.inputs["feed"][0] == 2 and css.stable
    with pytest.raises(AttributeError):
        css.outputs = None


def small_langmuir():
    scheme = rc.SpectralElements(1, 4)
    return smb.build(
        layout=(1, 1, 1, 1), affinity=(0.6, 0.2), dispersion=3, blocks=2, scheme=scheme
    )


@pytest.mark.parametrize("dense_allowed", [True, False])
@pytest.mark.parametrize("name", ["langmuir", "smb_model", "bed", "tank"])
def test_derivatives_match_central_differences(name, dense_allowed, request):
    process = small_langmuir() if name == "langmuir" else request.getfixturevalue(name)
    model, random = cycle_map(process), np.random.default_rng(0)
    state = rc.simulate(process, cycles=3).state.to_numpy()
    settings = model.system.settings.nominal.copy()
    settings[0] *= 0.98  # a flat solution has no single peak
    linearized = linearization.Linearization(
        model, model(state, settings), np.arange(len(settings)), dense_allowed
    )
    for by_state, by_settings in ((1, 0), (0, 1)):
        dx = by_state * random.standard_normal(len(state)) * linearized.scale * 1e-5
        dv = by_settings * random.standard_normal(len(settings)) * settings * 1e-5
        up, down = (model(state + sign * dx, settings + sign * dv) for sign in (1, -1))
        for exact, part in zip(
            linearized.jacobian_product(dx, dv), ("next_state", "outputs"), strict=True
        ):
            difference = (getattr(up, part) - getattr(down, part)) / 2
            assert exact == pytest.approx(difference, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize("build", [small_langmuir, smb.build, two_phase_tank])
def test_shooting_satisfies_the_periodic_model_which_is_square(build):
    process = build()
    css = rc.solve_css(process)
    rows = [
        row for row in css.model.component_data_objects(pyo.Constraint, active=True) if row.equality
    ]
    assert max(abs(pyo.value(row.body) - row.ub) for row in rows) < 1e-7
    assert len({id(v) for row in rows for v in identify_variables(row.body, False)}) == len(rows)
    other = rc.solve_css(process, method="simultaneous")
    assert np.hstack(other.outputs) == pytest.approx(np.hstack(css.outputs), abs=1e-6)


def test_any_solver_finds_the_periodic_solution_from_a_poor_guess():
    model = rc.periodic_model(models.linear_tank(), inputs={"feed": [2, 0]})
    for variable in (*model.c.values(), *model.dc.values()):
        variable.value = 7.0
    model.nothing = pyo.Objective(expr=0)
    assert pyo.check_optimal_termination(pyo.SolverFactory("pounce").solve(model))
    assert model.c[2].value == pytest.approx(models.tank_end(2, 0), abs=1e-7)


def test_matrix_free_methods_agree_with_dense_ones(smb_model, monkeypatch):
    dense = rc.solve_css(smb_model)
    gains = dense.gains(["Q_I", "henry"])
    monkeypatch.setattr(linearization, "DENSE_STATES", 0)
    matrix_free = rc.solve_css(smb_model)
    assert matrix_free.state.to_numpy() == pytest.approx(dense.state.to_numpy(), abs=1e-8)
    assert abs(matrix_free.multipliers[0]) == pytest.approx(abs(dense.multipliers[0]), abs=1e-6)
    assert matrix_free.gains(["Q_I", "henry"]).to_numpy() == pytest.approx(
        gains.to_numpy(), abs=1e-6
    )


@pytest.mark.parametrize("name", ["tank", "smb_model", "reactor", "bed"])
@pytest.mark.filterwarnings("ignore:.*depends on the grid. T_rg")
def test_adaptive_integration_agrees_with_collocation(name, request):
    process = request.getfixturevalue(name)
    css = rc.solve_css(process)
    outputs = rc.SimulatedPlant(process, start=css, integrator="adaptive").advance({})
    first = process.outputs[0]
    assert outputs[first] == pytest.approx(css.outputs[first], rel=5e-4)


@pytest.mark.parametrize(
    "scheme", [rc.SpectralElements(2, 6), rc.OrthogonalCollocation(10), rc.CubicSplines(40)]
)
@pytest.mark.filterwarnings("ignore:.*in space is unknown")
def test_axial_schemes_match_the_dispersed_reactor_of_danckwerts(scheme):
    peclet, damkohler, grid = 10.0, 2.0, scheme.grid()
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, grid.points, initialize=0)
    m.dc = DerivativeVar(m.c)

    def profile(t):
        return grid.profile(lambda z: m.c[t, z], inlet=1.0, velocity=1.0, dispersion=1 / peclet)

    m.balance = pyo.Constraint(
        m.t,
        grid.points,
        rule=lambda m, t, z: m.dc[t, z] == profile(t).transport(z) - damkohler * m.c[t, z],
    )
    m.outlet = pyo.Expression(m.t, rule=lambda m, t: profile(t).at(1.0))
    css = rc.solve_css(rc.Process(m, rc.Phase(m.t), outputs={"outlet": rc.Final(m.outlet)}))
    a = np.sqrt(1 + 4 * damkohler / peclet)
    denominator = (1 + a) ** 2 * np.exp(a * peclet / 2) - (1 - a) ** 2 * np.exp(-a * peclet / 2)
    assert css.outputs["outlet"] == pytest.approx(
        4 * a * np.exp(peclet / 2) / denominator, rel=2e-3
    )
