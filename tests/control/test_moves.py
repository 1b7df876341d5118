"""Checked moves, detours and the word "unreachable"."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from pyomo_rc.control.qp import QuadraticProgram
from tests.support import models


def lag(gain, bounds=(-3, 3), start=0.0):
    """A fast lag behind gain(feed), from its steady state."""
    m = models.one_state(lambda m, t: 2 * (gain(m.feed[t]) - m.c[t]), start=gain(start))
    m.feed.setlb(bounds[0]), m.feed.setub(bounds[1])
    m.feed[:] = start
    return models.process_of(m, blocks=1)


def test_without_max_move_a_flat_start_causes_no_leap():
    """The first slope asks for a move of 6, where the output is 12,000 times too big."""
    process = lag(lambda u: 0.05 * pyo.exp(2 * u), (-10, 10))
    controller = rc.RepetitiveController(process, setpoints={"mean": 0.65}, move_weights=1e-6)
    run = rc.run_closed_loop(process, controller, cycles=15)
    assert run.outputs["mean"].max() < 0.7 and abs(run.errors["mean"][14]) < 1e-3


def test_an_economic_plan_does_not_step_onto_a_plateau():
    process = lag(lambda u: 1 / (1 + pyo.exp(8 * (u - 1))), (0, 4), 0.2)
    controller = rc.EconomicController(process, targets={"feed": 3}, limits={"mean": (0.9, None)})
    run = rc.run_closed_loop(process, controller, cycles=30)
    assert run.outputs["mean"].min() > 0.89
    assert run.inputs["feed"][29] == pytest.approx(1 - np.log(9) / 8, abs=2e-3)


def test_a_plan_on_which_the_model_breaks_down_is_not_applied():
    process = lag(lambda u: pyo.sqrt(u), (-4, 4), 1.0)
    run = rc.run_closed_loop(
        process, rc.RepetitiveController(process, setpoints={"mean": 0.2}), cycles=20
    )
    assert run.inputs["feed"].min() > 0 and run.inputs["feed"][19] == pytest.approx(0.04, abs=1e-3)


def test_moves_are_smaller_while_predictions_miss(linear):
    def move(first):
        """The same estimate is reached once through a surprise, and once without one."""
        controller = rc.RepetitiveController(
            linear, setpoints={"mean": 1}, noise=0.01, move_weights=0.1, pull=0
        )
        for _ in range(3):
            controller.step({"mean": 1})
        controller.setpoints = {"mean": 2}
        return controller.step({"mean": first})["feed"].mean() - 1

    assert 0 < move(1.5) < 0.5 * move(1)


@pytest.fixture(scope="module")
def cubic():
    """It has a local best of 2 at feed = -1, and reaches 2.2 only at feed = 2.022."""
    return lag(lambda u: u**3 - 3 * u)


def test_a_detour_is_announced_and_bounded(cubic, log):
    controller = rc.RepetitiveController(cubic, setpoints={"mean": 2.2}, max_move=0.5)
    run = rc.run_closed_loop(cubic, controller, cycles=40)
    away = run.steps["alarms"].map(lambda names: "detour" in names)
    assert run.inputs["feed"][39] == pytest.approx(np.roots([1, 0, -3, -2.2]).real.max(), abs=1e-3)
    assert away[run.outputs["mean"].idxmin()] and away.sum() <= 12
    assert log.text.count("Taking a detour") == 1 and "unreachable" not in set(run.steps["status"])


@pytest.mark.parametrize("options", [{"detours": False}, {"limits": {"mean": (-100, None)}}])
def test_a_detour_can_be_forbidden(cubic, options):
    controller = rc.RepetitiveController(cubic, setpoints={"mean": 2.2}, max_move=0.5, **options)
    run = rc.run_closed_loop(cubic, controller, cycles=30)
    assert run.outputs["mean"][8:].to_numpy() == pytest.approx(2, abs=2e-3)
    assert (controller.status, controller.alarms) == ("ok", ("off_target",))


def test_a_detour_searches_the_inputs_range_and_takes_as_long_as_it_needs():
    process = lag(lambda u: u**3 / 3 - 1.75 * u**2 + 2.5 * u, (0, 4), 0.5)
    controller = rc.RepetitiveController(process, setpoints={"mean": 1.8}, max_move=0.1, noise=0.01)
    run = rc.run_closed_loop(process, controller, cycles=55)
    assert abs(run.errors["mean"][54]) < 1e-3 and "unreachable" not in set(run.steps["status"])


def stuck_on_a_bound(k, **options):
    """The feed may only rise. The readings fit k = 0.6, where that does harm, and k = 1.4."""
    process = models.peaked(k=0.8)
    controller = rc.RepetitiveController(
        process,
        setpoints={"mean": 0.999},
        estimate={"k": rc.Estimate(drift=0.001)},
        bounds={"feed": (1, 4)},
        noise=0.005,
        **options,
    )
    plant = rc.SimulatedPlant(process, parameters={"k": k}, start={"c": 0.84})
    return rc.run_closed_loop(plant, controller, cycles=50)


def test_a_test_step_finds_that_the_target_can_be_reached(log):
    run = stuck_on_a_bound(1.4)
    assert "Taking a test step" in log.text and abs(run.errors["mean"][49]) < 1e-3
    assert "unreachable" not in set(run.steps["status"])


@pytest.mark.slow
def test_unreachable_is_said_only_after_the_other_hypothesis_is_ruled_out():
    run = stuck_on_a_bound(0.6)
    tested = run.steps["alarms"].map(lambda names: "detour" in names)
    unreachable = run.steps["status"] == "unreachable"
    assert unreachable[49] and tested[tested].index.max() < unreachable.idxmax()
    assert run.outputs["mean"].min() > 0.84 - 0.04


@pytest.mark.slow
def test_without_test_steps_an_open_question_is_not_called_unreachable():
    run = stuck_on_a_bound(0.6, detours=False)
    assert set(run.steps["status"]) == {"ok"} and run.steps["alarms"][49] == ("off_target",)
    assert run.inputs["feed"].max() == pytest.approx(1, abs=1e-6)


def test_a_negligible_curvature_is_solved_without_a_remark(caplog):
    """HiGHS drops entries under 1e-9, which Pyomo would report in every cycle."""
    program, wide = QuadraticProgram(np.ones((1, 2), bool), 0, "highs"), np.full(2, 5.0)
    hessian, limit = np.array([[1, 1e-11], [1e-11, 1]]), (np.ones((1, 2)), np.array([9.0]))
    moves = program.solve(hessian, np.array([-1.0, 2.0]), -wide, wide, *limit, np.ones((0, 2)), 1.0)
    assert moves == pytest.approx([1, -2], abs=1e-6) and not caplog.records


def controller_with_inequality(margin, setpoint, **options):
    """It moves the feed of a tank, where margin(feed, other) >= 0. Both inputs start at 1."""
    m = models.one_state(models.linear)
    m.other = pyo.Var(m.t, bounds=(0, 4), initialize=1)
    m.tie = pyo.Constraint(m.t, rule=lambda m, t: margin(m.feed[t], m.other[t]) >= 0)
    inputs = {"feed": rc.Input(m.feed), "other": rc.Input(m.other)}
    process = rc.Process(m, rc.Phase(m.t), inputs=inputs, outputs={"mean": rc.Mean(m.c)})
    return rc.RepetitiveController(
        process, setpoints={"mean": setpoint}, manipulate=["feed"], max_move=0.05, **options
    )


def test_an_input_may_be_left_just_one_value():
    controller = controller_with_inequality(lambda u, v: v - u, 2, bounds={"feed": (1, 3)})
    assert controller.step({"mean": 1})["feed"] == pytest.approx(1, abs=1e-9)
    assert controller.status == "ok"
    controller.inputs = {"other": 2}
    assert controller.step({"mean": 1})["feed"] > 1.01


@pytest.mark.parametrize("setpoint", [0.5, 3])
@pytest.mark.parametrize(
    ("margin", "by_hand", "nearest"),
    [
        (lambda u, v: 2.2 - u - v, 1.7, 1.2),
        (lambda u, v: 2.44 - u**2 - v**2, 1.7, 1.2),
        (lambda u, v: 2.2 - u - v, 0.1, 0.4),
    ],
    ids=["linear", "curved", "bound"],
)
def test_max_move_gives_way_only_as_far_as_a_limit_needs(margin, by_hand, nearest, setpoint, log):
    controller = controller_with_inequality(margin, setpoint, bounds={"feed": (0.4, 3)})
    order = controller.step({}, applied={"feed": by_hand})
    assert order["feed"] == pytest.approx(nearest, abs=1e-5) and controller.status == "ok"
    assert "more than max_move" in log.text
