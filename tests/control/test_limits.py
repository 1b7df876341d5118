"""Output limits in every cycle of the horizon, and ranges as set points."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import optimize

import pyomo_rc as rc
from tests.support import models
from tests.support.populations import limit_trial, limited_plant, two_lags


@pytest.mark.parametrize("seed", range(5))
def test_a_limit_that_can_be_kept_is_kept(seed):
    trial = limit_trial(seed, cycles=20)
    assert trial["broken"] < 0.002 and not trial["failed"]


def test_the_plan_is_that_of_a_qp_with_a_row_for_every_cycle():
    """Against SciPy, on a resonant plant whose step response is simulated."""
    plant, horizon = limited_plant(np.random.default_rng(2)), 60
    steps = rc.simulate(plant, cycles=horizon, inputs={"u": 2}, start=rc.solve_css(plant)).outputs

    def course(name, moves):
        return 1 + np.convolve(steps[name] - 1, moves)[:horizon]

    def cost(moves):
        return np.sum((course("level", moves) - 3) ** 2) + 0.1 * moves @ moves

    best = optimize.minimize(
        cost,
        np.zeros(4),
        method="SLSQP",
        constraints=[
            {"type": "ineq", "fun": lambda moves: 2 - course("hot", moves)},
            {
                "type": "ineq",
                "fun": lambda moves: np.append(4 - np.cumsum(moves), 1 + np.cumsum(moves)),
            },
        ],
        options={"ftol": 1e-12},
    )
    options = {"horizon": horizon, "weights": 1, "move_weights": 0.1, "limits": {"hot": (None, 2)}}
    controller = rc.RepetitiveController(plant, setpoints={"level": 3}, **options)
    controller.step({"level": 1, "hot": 1})
    moves = np.diff(controller.plan.inputs["u"][:4], prepend=1)
    assert cost(moves) == pytest.approx(best.fun, rel=1e-4) and best.success
    assert course("hot", moves).max() == pytest.approx(2, abs=5e-4)


def test_the_nonlinear_check_reaches_the_end_of_the_horizon():
    """The limited output is flat at first, and passes its limit only after 25 cycles."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t, initialize=1), pyo.Var(m.t, bounds=(0, 3), initialize=1)
    m.dx = DerivativeVar(m.x)
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: 30 * m.dx[t] == m.u[t] - m.x[t])
    m.hot = pyo.Expression(m.t, rule=lambda m, t: pyo.exp(30 * (m.x[t] - 1.6)))
    outputs = {"x": rc.Final(m.x), "hot": rc.Final(m.hot)}
    plant = rc.Process(m, rc.Phase(m.t, elements=1), inputs={"u": rc.Input(m.u)}, outputs=outputs)
    options = {"limits": {"hot": (None, 1)}, "moves": 1, "move_weights": 1e-3, "noise": 0.01}
    controller = rc.RepetitiveController(plant, setpoints={"x": 1.8}, **options)
    planned = controller.step({"x": 1, "hot": 0})["u"]
    assert 1.1 < planned < 1 + 0.6 / (1 - np.exp(-controller.horizon / 30)) + 1e-3
    assert "nonlinearity" in controller.plan.held_back


def test_a_linear_objective_needs_no_move_weights(linear):
    goal = {"maximize": lambda v: sum(v["feed"]), "subject_to": lambda v: v["mean"] <= 1.2}
    controller = rc.EconomicController(linear, move_weights=0, risk=0.5, **goal)
    run = rc.run_closed_loop(linear, controller, cycles=25, start=rc.solve_css(linear))
    assert set(run.steps["status"]) == {"ok"}
    assert run.outputs["mean"].iloc[-1] == pytest.approx(1.2, abs=1e-3)


@pytest.mark.parametrize(
    ("given", "end"),
    [((1.5, None), 1.5), (rc.Limit(upper=0.4), 0.4), ((1.3, 1.6), 1.3), ([None, 0.8], 0.8)],
    ids=str,
)
def test_an_output_goes_to_the_near_end_of_its_range(given, end):
    controller = rc.RepetitiveController(two_lags(2, 0.3), setpoints={"y": given})
    run = rc.run_closed_loop(two_lags(2, 0.3, gain=0.8), controller, cycles=40)
    last = run.outputs["y"].iloc[-1]
    assert last - 1 == pytest.approx(end - 1, rel=0.02)  # the plant's gain is 20 % off
    assert run.summary(1e-3)["final_error"] < 1e-5 and controller.status == "ok"
    assert run.errors["y"][0] == pytest.approx(1 - end)


def test_a_plant_inside_its_range_is_left_alone_until_it_leaves(tank):
    start = rc.solve_css(tank)
    least = start.outputs["mean"] - 0.1
    controller = rc.RepetitiveController(tank, setpoints={"mean": (least, None)}, noise=0.002)
    events = {10: rc.Change(parameters={"k": 0.8}), 25: rc.Change(parameters={"k": 1.6})}
    run = rc.run_closed_loop(tank, controller, cycles=50, start=start, events=events, noise=0.002)
    assert np.vstack(run.inputs["feed"][:26]) == pytest.approx(1, abs=1e-5)
    assert run.outputs["mean"][-5:].to_numpy() == pytest.approx(least + 0.01, abs=0.015)
    assert not {"off_target", "detour"} & set().union(*run.steps["alarms"])


def test_a_range_costs_what_its_near_end_does_while_the_output_stays_outside():
    def move(setpoint):
        options = {"move_weights": 30, "horizon": 3}
        controller = rc.RepetitiveController(two_lags(2, 0.3), setpoints={"y": setpoint}, **options)
        return controller.step({"y": 1})["u"]

    assert move((2, None)) == pytest.approx(move(2), abs=1e-5) and move(2) > 1.01


def test_ranges_are_read_assigned_and_saved(tmp_path):
    m = models.one_state(models.reacting)
    process = models.process_of(m, series=rc.Sampled(m.c, 2))

    def built():
        return rc.RepetitiveController(process, setpoints={"mean": 1, "series": (1.0, 1.2)})

    controller, other = built(), built()
    assert controller.setpoints["series"].tolist() == [1.0, 1.2]  # a point for each sample
    controller.setpoints = {"mean": (0.9, None), "series[1]": rc.Limit(lower=1, upper=2)}
    expected = {
        "mean": rc.Limit(lower=0.9),
        "series[0]": 1,
        "series[1]": rc.Limit(lower=1, upper=2),
    }
    controller.setpoints = controller.setpoints
    controller.save(tmp_path / "state")
    other.restore(tmp_path / "state")
    assert controller.setpoints.to_dict() == other.setpoints.to_dict() == expected


@pytest.mark.parametrize("given", [(2, 1), (None, None), rc.Limit(lower=1, window=3), ("a", None)])
def test_impossible_ranges(linear, given):
    with pytest.raises(rc.ModelError):
        rc.RepetitiveController(linear, setpoints={"mean": given})


def test_a_set_point_cannot_drift_to_a_range(linear):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1})
    events = {3: rc.Change(setpoints={"mean": (2, None)}, over=4)}
    with pytest.raises(rc.ModelError, match="cannot drift"):
        rc.run_closed_loop(linear, controller, cycles=9, events=events)
    assert controller.plan is None
