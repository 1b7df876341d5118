"""The plan that users see, the move suppression behind it, and restarts at any step."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

import pyomo_rc as rc
from tests.support import models
from tests.support.populations import generic_trial, healthy_trial, two_lags


def test_the_planned_inputs_give_the_predicted_outputs(linear):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 2}, max_move=0.3)
    assert controller.plan is None
    orders, plan = controller.step({"mean": 1}), controller.plan
    plant = rc.SimulatedPlant(linear, start=rc.solve_css(linear))
    true_outputs = [plant.advance(row)["mean"] for _, row in plan.inputs.iterrows()]
    assert plan.outputs["mean"].tolist() == pytest.approx(true_outputs, abs=1e-6)
    assert plan.inputs["feed"][1] == pytest.approx(orders["feed"])
    controller.step({"mean": true_outputs[0]})
    assert plan.outputs.index[0] == 1 and controller.plan.outputs.index[0] == 2


def test_the_deviations_of_a_random_walk(linear):
    """The Kalman filter's settled variance is q (sqrt(1 + 4 r / q) - 1) / 2, and grows by q."""
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1}, noise=0.02, drift=0.01)
    for _ in range(30):
        controller.step({"mean": 1})
    variances = 1e-4 * ((np.sqrt(17) - 1) / 2 + 1 + np.arange(controller.horizon))
    assert controller.plan.deviations["mean"].to_numpy() == pytest.approx(np.sqrt(variances), 1e-6)


def test_active_constraints():
    options = {"max_move": 0.5, "bounds": {"u": (0, 2)}, "move_weights": 1e-4, "moves": 3}
    controller = rc.RepetitiveController(two_lags(3, 0.5), setpoints={"y": 4}, **options)
    controller.step({"y": 1})
    assert controller.plan.active.to_numpy().tolist() == [
        [1, "u", "max_move"],
        [2, "u", "max_move"],
        [2, "u", "upper bound"],
        [3, "u", "upper bound"],
    ]
    assert controller.plan.held_back == {}


def test_active_limits_of_an_economic_controller(linear):
    controller = rc.EconomicController(
        linear,
        maximize=lambda v: sum(v["feed"]),
        subject_to=lambda v: [v["end"] >= 0.1, v["mean"] + v["end"] <= 2.1],
    )
    rc.run_closed_loop(linear, controller, cycles=10, start=rc.solve_css(linear))
    limits = controller.plan.active.query("kind.str.endswith('limit')")
    assert set(limits["name"] + " " + limits["kind"]) == {"subject_to[1] upper limit"}


def test_an_untested_gain_holds_the_first_move_back_and_a_tested_one_does_not():
    process = two_lags(3, 0.5)
    controller = rc.RepetitiveController(process, setpoints={"y": 2})
    rc.run_closed_loop(process, controller, cycles=1)
    assert list(controller.plan.held_back) == ["model_error"]
    assert "held back by: model_error" in repr(controller.plan)
    rc.run_closed_loop(rc.SimulatedPlant(process), controller, cycles=1)
    assert controller.plan.held_back == {}


def test_move_suppression_does_not_reward_moves_that_cancel():
    """Both inputs raise the output, one of them through a further lag."""
    m = models.one_state()
    m.direct, m.lagged = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1)
    m.rate = DerivativeVar(m.lagged, wrt=m.t)
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: 4 * m.rate[t] == m.feed[t] - m.lagged[t])
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: 6 * m.dc[t] == m.lagged[t] + m.direct[t] - 1 - m.c[t]
    )
    inputs = {"feed": rc.Input(m.feed), "direct": rc.Input(m.direct)}
    process = rc.Process(m, rc.Phase(m.t), inputs=inputs, outputs={"mean": rc.Mean(m.c)})
    orders = rc.RepetitiveController(process, setpoints={"mean": 1.5}).step({"mean": 1})
    assert min(orders.values()) > 1


def test_the_figure(linear):
    limits = {"end": (None, 1.9)}
    controller = rc.RepetitiveController(linear, setpoints={"mean": 2}, limits=limits)
    controller.step({"mean": 1, "end": 1}, cycle=40)
    mean, end, feed = (plan := controller.plan).plot().axes
    band = mean.collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx((plan.outputs + 2 * plan.deviations)["mean"].max())
    assert mean.get_xlim()[0] == 41 and len(feed.lines) >= 2
    assert "limit" in end.get_legend_handles_labels()[1]
    with pytest.raises(rc.ModelError, match="nothing"):
        plan.plot(["nothing"])


def test_an_assignment_outdates_the_plan(linear):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 2})
    controller.step({"mean": 1})
    controller.inputs = {"feed": 3}
    assert controller.plan is None


def test_an_estimate_cannot_be_assigned_outside_its_bounds(tank):
    controller = rc.RepetitiveController(tank, setpoints={"mean": 1}, estimate=["k"])
    with pytest.raises(rc.ModelError, match="k = 25 is outside .* 0.1 to 10"):
        controller.parameters = {"k": 25}
    assert controller.parameters["k"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("economic", [False, True])
def test_a_controller_that_is_restored_before_every_step_makes_the_same_moves(
    tank, tmp_path, economic
):
    """Through an upset, an outlier, and results that are early, late and missing. The one that
    never stops has its plan read, which must change nothing either."""

    def built():
        options = {"estimate": ["k"], "noise": 0.003, "delays": {"mean": 2}, "check_grid": False}
        if economic:
            goal = {"maximize": lambda v: sum(v["feed"]), "subject_to": lambda v: v["mean"] <= 1.1}
            return rc.EconomicController(tank, **goal, **options)
        return rc.RepetitiveController(tank, setpoints={"mean": (1.2, None)}, **options)

    plant, random = rc.SimulatedPlant(tank, start=rc.solve_css(tank)), np.random.default_rng(1)
    steady, restarted, results = built(), built(), {}
    for cycle in range(22):
        plant.change({"k": 1.4} if cycle == 8 else None)
        reading = plant.advance(steady.inputs)["mean"] + 0.2 * (cycle == 4)
        results[cycle + random.integers(4)] = reading + random.normal(0, 0.003), cycle
        value, sampled = results.pop(cycle, (None, None))
        moves = [
            each.step({"mean": value}, sampled=sampled)["feed"] for each in (steady, restarted)
        ]
        assert moves[1] == pytest.approx(moves[0], abs=1e-6)
        restarted.save(tmp_path / "state")
        (restarted := built()).restore(tmp_path / "state")
        assert restarted.alarms == steady.alarms
        assert restarted.plan.held_back == steady.plan.held_back
        pd.testing.assert_frame_equal(restarted.plan.deviations, steady.plan.deviations, rtol=1e-4)
    assert not economic or restarted.margins["mean"] == pytest.approx(steady.margins["mean"])


def test_a_bug_shows_its_traceback_and_the_plant_goes_on(linear, log, monkeypatch):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 2})
    monkeypatch.setattr(
        "pyomo_rc.control.trust_region.TrustRegion.plan", lambda *_: np.ones(2) @ np.ones(3)
    )
    assert controller.step({"mean": 1})["feed"] == pytest.approx(1)
    assert controller.status == "failed" and controller.plan is None and "Traceback" in log.text


@pytest.mark.parametrize("seed", [189, 114, 116])
def test_an_unknown_delay_or_inverse_response_does_no_harm(seed):
    assert not generic_trial(seed, cycles=40)["harmed"]


@pytest.mark.parametrize("seed", [1, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_set_point_steps_raise_no_alarm(seed):
    assert healthy_trial(seed)["alarms"] == ""
