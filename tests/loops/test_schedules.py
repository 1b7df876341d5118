"""Conditions that change from cycle to cycle: schedules, measured changes and forecasts."""

import numpy as np
import pandas as pd
import pytest

import pyomo_rc as rc
from tests.support import level_plants, models
from tests.support.models import GAMMA, PHI

SWING = pd.DataFrame({"k": 1 + 0.4 * np.sin(2 * np.pi * np.arange(60) / 12)})


def test_a_run_follows_its_schedule():
    feeds = [[2, 0], [1, 3], None, 0.5]
    run = rc.simulate(models.linear_tank(), schedule={"feed": feeds, "feed[1]": {3: 4}})
    state = 0.5
    for k, feed in enumerate([[2, 0], [1, 3], [1, 3], [0.5, 4]]):
        state = PHI * state + GAMMA @ feed
        assert run.outputs["end"][k] == pytest.approx(state, rel=1e-8)
        assert list(run.inputs["feed"][k]) == feed


def test_values_hold_between_rows_and_after_the_last():
    table = pd.DataFrame({"cycle": [4, 1], "k": [3.0, 2.0]})
    run = rc.simulate(models.linear_tank(), cycles=7, schedule=table, parameters={"k": 1.5})
    assert list(run.parameters["k"]) == [1.5, 2, 2, 2, 3, 3, 3]
    assert len(rc.simulate(models.linear_tank(), cycles=2, schedule=table).outputs) == 2


def test_a_closed_loop_can_be_run_again_from_its_own_tables():
    tank = models.reacting_tank()
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7})
    loop = rc.run_closed_loop(tank, controller, cycles=8, schedule=SWING)
    assert list(loop.parameters["k"]) == list(SWING["k"][:8])
    run = rc.simulate(tank, schedule=loop.inputs.join(loop.parameters))
    assert list(run.outputs["mean"]) == pytest.approx(list(loop.outputs["mean"]))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"fed": [1]}, "Did you mean 'feed'"),
        ({"feed": [1, 9]}, "Cycle 1 of schedule is impossible: feed.0. is 9"),
        ({"feed": [[1, 2, 3]]}, "takes 2 value"),
        ({"feed": ["high"]}, "must be a number"),
        ({"k": [np.inf]}, "finite"),
        ({"k": 2}, "a value for each cycle"),
        (pd.DataFrame({"k": [1, 2]}, [0.0, 0.5]), "number the cycles"),
        ([1, 2], "must be a table"),
    ],
)
def test_a_bad_schedule_is_refused_at_once(table, message):
    with pytest.raises(rc.ModelError, match=message):
        rc.simulate(models.linear_tank(), schedule=table)


def test_a_table_in_place_of_values_points_to_the_schedule():
    with pytest.raises(rc.ModelError, match="schedule="):
        rc.simulate(models.linear_tank(), cycles=60, parameters=SWING)


def tracking_error(schedule=None, events=None, **options):
    """Hold a tank at its steady state, and return the RMS error, the run and the controller."""
    tank = models.process_of(models.one_state(models.reacting), blocks=1)
    css = rc.solve_css(tank)
    controller = rc.RepetitiveController(tank, setpoints={"mean": css.outputs["mean"]}, **options)
    run = rc.run_closed_loop(
        tank, controller, cycles=48, start=css, schedule=schedule, events=events
    )
    return run.summary(1)["rms_error"], run, controller


@pytest.mark.parametrize("relinearize", [True, False])
def test_a_true_forecast_cuts_the_tracking_error(relinearize):
    without_forecast = tracking_error(SWING, relinearize=relinearize)[0]
    error, run, controller = tracking_error(SWING, forecast=SWING, relinearize=relinearize)
    assert error < (0.05 if relinearize else 0.5) * without_forecast
    assert not (relinearize and any(run.steps["alarms"]))
    assert controller.parameters["k"] == SWING["k"][48]
    assert controller.forecast.equals(SWING.iloc[49:].rename_axis("cycle"))


@pytest.mark.parametrize("estimate", [(), ["k"]])
def test_a_measured_change_is_compensated_in_its_own_cycle(estimate):
    errors = {}
    for measured in (False, True):
        events = {20: rc.Change(parameters={"k": 1.5}, measured=measured)}
        _, run, controller = tracking_error(events=events, estimate=estimate)
        errors[measured] = run.errors["mean"].abs()
    assert errors[True][:20].max() < 1e-8 and errors[True].max() < 0.05 * errors[False].max()
    assert controller.parameters["k"] == pytest.approx(1.5, rel=1e-4)


def test_a_wrong_forecast_leaves_no_offset():
    run = tracking_error(forecast={"k": {5: 1.5}})[1]
    assert run.errors["mean"].abs().max() > 0.01 and abs(run.errors["mean"].iloc[-1]) < 1e-5


def test_a_forecast_goes_by_the_plants_cycles_and_survives_a_restart(tmp_path):
    tank = models.linear_tank(blocks=1)
    controller, restored = (rc.RepetitiveController(tank, setpoints={"mean": 1}) for _ in range(2))
    controller.forecast = {"k": {101: 1.1, 103: 1.3, 110: 2.0}}
    controller.step({"mean": 1.0}, cycle=100)
    assert controller.parameters["k"] == 1.1
    controller.save(tmp_path / "saved.json")
    restored.restore(tmp_path / "saved.json")
    moves = [each.step({"mean": 1.0}, cycle=105)["feed"] for each in (controller, restored)]
    assert moves[0] == pytest.approx(moves[1])
    assert restored.parameters["k"] == 1.3 and list(restored.forecast.index) == [110]


def test_a_forecast_of_what_the_controller_decides_is_refused():
    tank = models.linear_tank()
    with pytest.raises(rc.ModelError, match="moves feed.0., so it takes no forecast"):
        rc.RepetitiveController(tank, setpoints={"mean": 1}, forecast={"feed": [1, 2]})
    with pytest.raises(rc.ModelError, match="estimates k"):
        rc.RepetitiveController(tank, setpoints={"mean": 1}, estimate=["k"], forecast=SWING)


def test_a_fit_to_a_run_knows_its_schedule():
    weather = {"T_amb": 5 + 3 * np.sin(np.arange(8))}
    process = level_plants.build("thermostat")
    run = rc.simulate(process, schedule=weather, parameters={"Q": 6.5})
    fit = rc.fit_parameters(process, run, estimate=["Q"], noise=1e-3, start={"on.T": 19})
    assert fit.parameters["Q"] == pytest.approx(6.5, rel=1e-6)


def test_a_measured_value_beyond_the_bounds_of_its_estimate_is_refused_at_once():
    with pytest.raises(rc.ModelError, match="outside the bounds of its estimate"):
        tracking_error(events={20: rc.Change(parameters={"k": 50}, measured=True)}, estimate=["k"])
