"""Error estimates, adaptive grids and tolerances, against closed forms."""

import math
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pyomo_rc as rc
from flowsheets import smb
from pyomo_rc.accuracy.estimate_errors import estimate
from pyomo_rc.accuracy.first_grid import first_steady
from pyomo_rc.accuracy.request import Request
from pyomo_rc.dynamics.cycle import CycleMap, cycle_map
from pyomo_rc.dynamics.linearization import state_linearization
from pyomo_rc.dynamics.monodromy import PeriodicSolver
from pyomo_rc.modeling.process import respaced, system_of
from tests.support import known_errors, models, smb_plants
from tests.support.known_errors import linear_process, piecewise_truth

slow = pytest.mark.slow
SPRING, STEPS = [[-2.0, -40.0], [40.0, 0.0]], [1, 2]
TRUTH = piecewise_truth(SPRING, [0, 0.5, 1], STEPS)


def elements(result):
    """The number of time elements, which have three points each."""
    return (len(result.profile(result.state.index[0])) - 1) // 3


@pytest.mark.parametrize("grid", [{}, {"elements": 10}], ids=["automatic", "given"])
@pytest.mark.parametrize("kind", ["stiff", "pulsed", "oscillating"])
def test_a_sample_of_problems_with_closed_forms(kind, grid):
    for seed in range(2000, 2004):
        outcome = known_errors.judge(kind, seed, **grid)
        true_error = outcome["true"]
        if true_error > 1e-3:
            assert outcome["warned"]
        if true_error <= 1e-4:
            assert not outcome["warned"]
        assert grid or true_error < 1.5e-4
        assert true_error < 1e-5 or 0.4 < outcome["estimate"] / true_error < 3


def test_a_given_grid_is_kept_and_its_warning_names_output_size_and_remedy():
    with pytest.warns(rc.ResultWarning, match=r"square is off by about \d.*tolerance=") as caught:
        css = rc.solve_css(linear_process(SPRING, feed=STEPS, elements=24))
    assert len(caught) == 1 and elements(css) == 24
    for name, value in TRUTH.items():
        assert css.error_estimates[name] == pytest.approx(abs(css.outputs[name] - value), rel=0.3)


def test_the_check_can_be_turned_off():
    css = rc.solve_css(linear_process(SPRING, feed=STEPS), check_grid=False)
    assert elements(css) == 10 and css.error_estimates.isna().all()


def test_the_values_that_are_solved_are_checked():
    process = models.linear_tank(elements=2)
    rc.solve_css(process, inputs={"feed": [2, 0]}, parameters={"k": 0.1})
    with pytest.warns(rc.ResultWarning, match="depends on the grid"):
        rc.solve_css(process, inputs={"feed": [2, 0]}, parameters={"k": 8})


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_a_tolerance_holds_and_is_not_overdone(tolerance):
    css = rc.solve_css(linear_process(SPRING, feed=STEPS, elements=2), tolerance=tolerance)
    worst = max(abs(css.outputs[name] / value - 1) for name, value in TRUTH.items())
    assert tolerance / 300 < worst < tolerance


def test_a_tolerance_out_of_reach_raises_and_holds_the_best_result():
    with pytest.raises(rc.ConvergenceError, match="1e-17 was not reached: .* is off by") as caught:
        rc.solve_css(models.linear_tank(), inputs={"feed": [2, 0]}, tolerance=1e-17)
    assert caught.value.partial.outputs["end"] == pytest.approx(models.tank_end(2, 0), abs=1e-10)
    for bad in (0, 2, "tight", np.nan):
        with pytest.raises(rc.ModelError, match="tolerance must"):
            rc.solve_css(models.linear_tank(), tolerance=bad)


def test_an_adapted_grid_serves_the_pyomo_model_a_file_and_a_later_run(tmp_path):
    process = linear_process(SPRING, feed=STEPS)
    css = rc.solve_css(process)
    css.save(tmp_path / "css")
    for model in (css.model, rc.periodic_model(process), rc.load(tmp_path / "css", process).model):
        assert len(model.t) == 3 * elements(css) + 1 > 31
        rows = model.component_data_objects(pyo.Constraint, active=True)
        assert max(abs(pyo.value(row.body) - row.ub) for row in rows) < 1e-7
    again = rc.SimulatedPlant(process, start=css).advance({})
    assert again["end"] == pytest.approx(css.outputs["end"], rel=1e-9)


PULSES = {
    "comparison": (lambda t: 100.0 if 8 <= t < 8.001 else 0.0, 0.1),
    "in minutes": (lambda t: 100.0 * (abs(60 * t - 500) < 0.3), 1.0),
    "every six hours": (lambda t: 100.0 * ((t + 1) % 6 < 0.01), 4.0),
    "whole hours": (lambda t: float(int(t) == 7), 1.0),
    "library": (lambda t: float(np.searchsorted([8.1, 8.2], t) == 1), 0.1),
    "table": (lambda t: float(np.interp(t, [8, 8.1, 8.2], [0, 10, 0])), 1.0),
    "bell": (lambda t: math.exp(-(((t - 8.3) / 0.05) ** 2)), 0.05 * math.sqrt(math.pi)),
}


def dosed(signal, where):
    """A tank whose feed is a signal of time, written in the given kind of component."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 24))
    m.x = pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)

    def block(b, t):
        b.u = pyo.Param(initialize=signal(t), mutable=True)

    if where == "block":
        m.b = pyo.Block(m.t, rule=block)
    elif where != "equation":
        kinds = {"Expression": pyo.Expression, "Param": pyo.Param, "Var": pyo.Var}
        m.u = kinds[where](m.t, initialize=lambda _, t: signal(t))
        getattr(m.u, "fix", lambda: None)()
    read = {"equation": lambda m, t: signal(t), "block": lambda m, t: m.b[t].u}
    feed = read.get(where, lambda m, t: m.u[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == feed(m, t) - m.x[t])
    return rc.Process(m, rc.Phase(m.t), outputs={"x": rc.Mean(m.x)})


@pytest.mark.parametrize(
    ("pulse", "where"),
    [
        *((pulse, "Expression") for pulse in PULSES),
        *(("comparison", where) for where in ("equation", "Param", "Var", "block")),
    ],
)
def test_a_short_dose_is_found(pulse, where):
    """The mean of x is that of its feed."""
    signal, dose = PULSES[pulse]
    assert rc.solve_css(dosed(signal, where)).outputs["x"] == pytest.approx(dose / 24, rel=2e-4)


def test_a_pulse_that_a_parameter_switches_on_or_moves_is_found():
    m = models.one_state()
    m.size = pyo.Param(initialize=0.0, mutable=True)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.dc[t] == m.size * pyo.exp(-(((t - m.k) / 0.004) ** 2)) + 1 - m.c[t]
    )
    process = rc.Process(
        m, rc.Phase(m.t), outputs={"c": rc.Mean(m.c)}, parameters={"size": m.size, "at": m.k}
    )
    css = rc.solve_css(process, parameters={"size": 10, "at": 0.8474})
    assert css.outputs["c"] == pytest.approx(1 + 0.02 * math.sqrt(math.pi), rel=1e-4)


def test_an_event_in_one_cycle_of_a_run_is_checked():
    m = models.one_state(lambda m, t: 0.5, start=600)
    m.event = pyo.Expression(m.t, rule=lambda m, t: pyo.exp(-(((m.c[t] - 605.555) / 0.02) ** 2)))
    run = rc.simulate(rc.Process(m, rc.Phase(m.t), outputs={"event": rc.Mean(m.event)}), cycles=12)
    assert run.outputs["event"][5] == pytest.approx(0.02 * math.sqrt(math.pi), rel=2e-4)


def test_hand_written_cells_are_refined_by_a_factor():
    def tube(factor=1):
        m, count = pyo.ConcreteModel(), 10 * factor
        m.t = ContinuousSet(bounds=(0, 1))
        m.c = pyo.Var(m.t, range(count), initialize=0)
        m.dc = DerivativeVar(m.c)
        m.law = pyo.Constraint(
            m.t,
            range(count),
            rule=lambda m, t, i: (
                m.dc[t, i] == count * ((m.c[t, i - 1] if i else 1) - m.c[t, i]) - m.c[t, i]
            ),
        )
        return rc.Process(m, rc.Phase(m.t), outputs={"c": rc.Mean(m.c[:, count - 1])}, refine=tube)

    assert rc.solve_css(tube(), tolerance=0.01).outputs["c"] == pytest.approx(
        math.exp(-1), rel=0.01
    )


def growing(count, span=60.0, **grid):
    """State 0 rests at 1, and an upset of it grows as exp(2 t). The others are stable."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, span))
    m.x, m.u = pyo.Var(m.t, range(count), initialize=1), pyo.Var(m.t, initialize=1)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.law = pyo.Constraint(
        m.t,
        range(count),
        rule=lambda m, t, i: (
            m.dx[t, i] == ((m.x[t, i - 1] - m.x[t, i]) * i if i else m.x[t, 0] ** 2 - m.u[t])
        ),
    )
    given = {"inputs": {"u": rc.Input(m.u)}, "outputs": {"x": rc.Final(m.x[:, 0])}}
    return rc.Process(m, rc.Phase(m.t, **grid), **given)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("count", [1, 40])
def test_growth_that_long_elements_damp_is_unstable(count):
    css = rc.solve_css(growing(count))
    assert not css.stable and np.log(abs(css.multipliers[0])) == pytest.approx(120, rel=0.01)
    assert rc.solve_css(growing(count), start={"x": -1}).stable


def test_a_run_a_branch_and_a_controller_notice_that_growth_too():
    run = rc.simulate(growing(1), cycles=1, start={"x": 1 - 1e-9})
    assert run.outputs["x"][0] == pytest.approx(-1)
    assert not rc.continue_css(growing(1), vary="u", between=(0.9, 1.1)).table["stable"].any()
    with pytest.warns(rc.ResultWarning, match="make it stable"):
        rc.RepetitiveController(growing(1, elements=10), setpoints={"x": 1})


def level_bed_model(scheme, growth, peclet):
    """It stays at 1 on any grid. By the closed form, its slowest upset grows as exp(growth t)."""
    half = peclet / 2
    wave = brentq(lambda w: (w**2 - half**2) * np.sin(w) - peclet * w * np.cos(w), 0.1, np.pi)
    m, grid = pyo.ConcreteModel(), scheme.grid()
    m.growth = pyo.Param(initialize=growth, mutable=True)
    rate = m.growth + peclet / 4 + wave**2 / peclet
    m.t = ContinuousSet(bounds=(0, 0.002))
    m.c = pyo.Var(m.t, grid.points, initialize=1.0)
    m.dc = DerivativeVar(m.c, wrt=m.t)

    def balance(m, t, z):
        along = grid.profile(lambda z: m.c[t, z], inlet=1.0, velocity=1.0, dispersion=1 / peclet)
        return m.dc[t, z] == along.transport(z) + rate * (m.c[t, z] - 1)

    m.balance = pyo.Constraint(m.t, grid.points, rule=balance)
    return m


def level_bed(scheme, growth, peclet=20.0):
    m = level_bed_model(scheme, growth, peclet)
    return rc.Process(m, rc.Phase(m.t), refine=lambda: level_bed(scheme, growth, peclet))


def unstable_bed_and_tank(amplitude):
    """The bed's grid makes it look stable. The tank needs a finer mesh in time than the first."""
    m = level_bed_model(rc.CubicSplines(3), growth=0.05, peclet=4)
    m.y, m.feed = pyo.Var(m.t, initialize=1), pyo.Var(m.t, bounds=(1, 2), initialize=1.5)
    m.dy = DerivativeVar(m.y)

    def tank(m, t):
        return m.dy[t] == 1e4 * (m.feed[t] + amplitude * pyo.sin(1e3 * np.pi * t) - m.y[t] ** 3)

    m.tank = pyo.Constraint(m.t, rule=tank)
    return rc.Process(
        m,
        rc.Phase(m.t),
        inputs={"feed": rc.Input(m.feed)},
        outputs={"y": rc.Final(m.y)},
        parameters={"growth": m.growth},
        refine=lambda: unstable_bed_and_tank(amplitude),
    )


@pytest.mark.parametrize(
    ("scheme", "growth", "peclet"),
    [
        (rc.FiniteVolumes(4), -0.1, 4),
        (rc.SpectralElements(1, 4), -0.05, 20),
        (rc.CubicSplines(3), 0.05, 4),
    ],
    ids=str,
)
def test_a_stability_that_the_grid_in_space_gets_wrong_is_undecided(scheme, growth, peclet):
    bed = level_bed(scheme, growth, peclet)
    assert rc.solve_css(bed, check_grid=False).stable == (growth > 0)
    with pytest.warns(rc.ResultWarning, match="stability is undecided"):
        assert not rc.solve_css(bed).stable


@pytest.mark.parametrize("amplitude", [2.5, 3])
def test_a_stability_stays_undecided_when_time_is_refined_after_space(amplitude):
    process = unstable_bed_and_tank(amplitude)
    with pytest.warns(rc.ResultWarning, match="stability is undecided"):
        rc.RepetitiveController(process, setpoints={"y": 1.5})
    with pytest.warns(rc.ResultWarning) as caught:
        best = rc.optimize_css(process, maximize=lambda v: v["y"], free=["feed"])
    assert not best.stable and any("stability is undecided" in str(w.message) for w in caught)
    with pytest.warns(rc.ResultWarning, match="At feed = 1.45: Its stability is undecided"):
        rc.continue_css(process, vary="feed", between=(1.45, 1.55))


def test_a_design_says_that_a_scenarios_stability_is_undecided():
    with pytest.warns(rc.ResultWarning, match="In scenario 1: Its stability is undecided"):
        best = rc.optimize_css(
            unstable_bed_and_tank(1),
            maximize=lambda v: v["y"],
            free=["feed"],
            parameters={"growth": -20},
            scenarios=[{"growth": -30}, {"growth": 0.05}],
        )
    assert best.stable


def test_a_branch_checks_a_marginal_bed_although_its_profile_is_smooth():
    def bed():
        m = level_bed_model(rc.SpectralElements(1, 4), growth=-0.05, peclet=20)
        return rc.Process(m, rc.Phase(m.t), parameters={"growth": m.growth}, refine=bed)

    with pytest.warns(rc.ResultWarning, match="stability is undecided"):
        rc.continue_css(bed(), vary="growth", between=(-0.051, -0.049))


def test_a_marginal_bed_on_a_fine_grid_is_decided():
    css = rc.solve_css(level_bed(rc.SpectralElements(2, 7), growth=-0.05))
    assert css.stable and np.log(css.multipliers[0]) / 0.002 == pytest.approx(-0.05, abs=1e-3)


def test_an_undamped_spring_is_not_called_stable():
    assert not rc.solve_css(linear_process([[0, -9.0], [9.0, 0]], feed=[1], elements=20)).stable


@slow
def test_a_runs_error_adds_up_over_its_cycles():
    spring, cycles = [[-0.02, -9.0], [9.0, 0]], 30
    exact = solve_ivp(
        lambda _, x: spring @ x + [1, 0],
        (0, cycles),
        [0, 0],
        t_eval=range(1, cycles + 1),
        rtol=1e-11,
        atol=1e-13,
    ).y[1]
    with pytest.warns(rc.ResultWarning, match="The run depends on the grid") as caught:
        run = rc.simulate(linear_process(spring, feed=[1], elements=10), cycles=cycles)
    true = np.abs(run.outputs["end"] - exact).max()
    assert len(caught) == 1 and run.error_estimates["end"] == pytest.approx(true, rel=0.4)
    run = rc.simulate(linear_process(spring, feed=[1]), cycles=cycles, tolerance=1e-5)
    assert np.abs(run.outputs["end"] - exact).max() < 1e-5 * exact.max()


def test_a_branch_and_a_controller_warn_once_and_a_step_checks_nothing():
    process = linear_process(SPRING, feed=STEPS, elements=10)
    with pytest.warns(rc.ResultWarning, match="The branch depends on the grid") as caught:
        rc.continue_css(process, vary="u", between=(1, 2))
    with pytest.warns(rc.ResultWarning, match="model depends on the grid: end is off") as more:
        controller = rc.RepetitiveController(process, setpoints={"end": 0.04})
    controller.step({"end": 0.04})
    assert len(caught) == len(more) == 1


def test_an_optimum_is_found_again_on_the_grid_that_it_needs():
    best = rc.optimize_css(
        linear_process(SPRING, feed=[1, 1], elements=4),
        maximize=lambda v: v["u"][1],
        free=["u[1]"],
        subject_to=lambda v: v["square"] <= TRUTH["square"],
        tolerance=1e-5,
    )
    assert best.objective == pytest.approx(2, rel=1e-5)


def reactor(scheme, refine="none"):
    """Danckwerts' reactor at a Peclet number of 100 and a Damköhler number of 4."""
    m, grid = pyo.ConcreteModel(), scheme.grid()
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, grid.points, initialize=0.0)
    m.dc = DerivativeVar(m.c, wrt=m.t)

    def along(t):
        return grid.profile(lambda z: m.c[t, z], inlet=1.0, velocity=1.0, dispersion=0.01)

    m.law = pyo.Constraint(
        m.t, grid.points, rule=lambda m, t, z: m.dc[t, z] == along(t).transport(z) - 4 * m.c[t, z]
    )
    m.outlet = pyo.Expression(m.t, rule=lambda m, t: along(t).at(1.0))
    builders = {
        "again": lambda: reactor(scheme, refine),
        "by factor": lambda factor: reactor(rc.SpectralElements(factor, 3)),
    }
    outputs = {"outlet": rc.Mean(m.outlet)}
    return rc.Process(m, rc.Phase(m.t), outputs=outputs, refine=builders.get(refine))


ROOT = math.sqrt(1 + 16 / 100)
OUTLET = 4 * ROOT * math.exp(50 * (1 - ROOT)) / (1 + ROOT) ** 2


@pytest.mark.parametrize("refine", ["again", "by factor"])
def test_space_is_checked_and_refined_and_time_is_left_alone(refine, tmp_path):
    process = reactor(rc.SpectralElements(1, 3), refine)
    with pytest.warns(rc.ResultWarning, match="outlet is off by .* grid in space"):
        css = rc.solve_css(process)
    assert css.error_estimates["outlet"] == pytest.approx(
        abs(css.outputs["outlet"] - OUTLET), rel=0.3
    )
    css = rc.solve_css(process, tolerance=1e-5)
    assert css.outputs["outlet"] == pytest.approx(OUTLET, rel=1e-5) and elements(css) == 10
    css.save(tmp_path / "css")
    assert len(rc.load(tmp_path / "css", process).model.c) == len(css.state) * 31


def test_an_estimate_leaves_its_solution_as_it_was():
    """What the finer grid in space shows is in the report, whose correction leads to the truth."""
    process = reactor(rc.SpectralElements(1, 3), "again")
    steady = first_steady(process, system_of(process).settings.nominal, None)
    report = estimate(steady, Request())
    error = OUTLET - steady.cycle.outputs[0]
    assert report.solution.correction[0] == pytest.approx(error, rel=0.5)
    assert abs(steady.correction[0]) < 1e-6 * abs(error)


def test_it_says_so_when_space_cannot_be_checked():
    with pytest.warns(rc.ResultWarning, match="in space is unknown.*refine="):
        rc.solve_css(reactor(rc.CubicSplines(20)))
    with pytest.warns(rc.ResultWarning, match="outlet may be off by.*refine="):
        rc.solve_css(reactor(rc.SpectralElements(1, 3)))
    with pytest.raises(rc.ConvergenceError, match="was not reached.*refine="):
        rc.solve_css(reactor(rc.SpectralElements(1, 3)), tolerance=1e-5)


def test_a_sharp_smb_warns_with_the_right_size_and_a_smooth_one_does_not():
    with pytest.warns(rc.ResultWarning) as caught:
        css = rc.solve_css(smb_plants.build("nucleosides_binary_slow"))
    messages = " ".join(str(warning.message) for warning in caught)
    assert "grid in space" in messages and "outside its bounds" in messages
    true = abs(css.outputs["extract_purity"] - 0.982575)
    assert css.error_estimates["extract_purity"] == pytest.approx(true, rel=0.5)
    smb_plants.assert_matches(
        rc.solve_css(smb_plants.build("binaphthol_4_optimum")), "binaphthol_4_optimum"
    )


@slow
@pytest.mark.filterwarnings("ignore:.* reaches .*, outside its bounds:pyomo_rc.ResultWarning")
@pytest.mark.parametrize(
    "name",
    [
        "fructose_glucose",
        "fructose_glucose_optimum",
        "nucleosides_binary",
        "nucleosides_binary_slow",
        "troger_overload",
    ],
)
def test_real_plants_at_a_tolerance(name):
    smb_plants.assert_matches(rc.solve_css(smb_plants.build(name), tolerance=1e-4), name)


@slow
def test_a_fine_grid_starts_from_a_coarse_one(monkeypatch):
    plant = smb.build(layout=(1, 1, 1, 1), affinity=(0.6, 0.2), resolution=4)
    solve, sizes = CycleMap.__call__, []
    monkeypatch.setattr(CycleMap, "__call__", lambda m, *a: sizes.append(m.size) or solve(m, *a))
    rc.solve_css(plant, check_grid=False)
    assert sizes[0] < sizes[-1] == len(plant.states) and sizes.count(sizes[-1]) <= 6


def test_a_coarse_grid_cuts_the_sweeps_of_a_fine_one_and_changes_no_result():
    coarse = smb.build(**models.reference("smb_real")["fructose_glucose"]["parameters"])
    steady = first_steady(coarse, system_of(coarse).settings.nominal, None)
    fine = respaced(coarse, 1.5)
    cycle = cycle_map(fine)(steady.state_for(fine), steady.cycle.settings)
    linear = state_linearization(cycle_map(fine), cycle)
    steps, sweeps = [], []
    for preconditioner in (None, steady.preconditioner_for(fine)):
        with mock.patch.object(linear, "jacobian_product", wraps=linear.jacobian_product) as spy:
            solve = PeriodicSolver(linear, preconditioner=preconditioner)
            steps.append(solve(cycle.next_state - cycle.state))
        sweeps.append(spy.call_count)
    assert steps[1] == pytest.approx(steps[0], abs=1e-6 * np.abs(steps[0]).max())
    assert sweeps[1] < sweeps[0] / 3
