"""Readings that are rare, late and dated."""

import numpy as np
import pytest

import pyomo_rc as rc
from tests.support.populations import lab_trial, two_lags


@pytest.fixture(scope="module")
def lags():
    return two_lags(3, 0.5)


def watching(process, readings, cycles, **options):
    """The controller after it has watched a ramp of the input. `readings` maps the cycle in which
    a result arrives to its value and its `sampled`."""
    controller = rc.RepetitiveController(process, setpoints={"y": 1}, noise=0.05, **options)
    for cycle in range(cycles):
        value, sampled = readings.get(cycle, (None, None))
        controller.step({"y": value}, applied={"u": 1 + 0.1 * cycle}, sampled=sampled)
    return controller


def prediction(controller):
    """Of the next output, without the effect of the move."""
    plan, step = controller.plan, rc.simulate(two_lags(3, 0.5), cycles=1, inputs={"u": 2})
    gain = step.outputs["y"][0] - 1
    return plan.outputs["y"].iloc[0] - gain * plan.inputs["u"].iloc[0]


@pytest.mark.parametrize("delay", [0, 3])
def test_a_dated_reading_counts_as_if_it_had_come_on_time(lags, delay):
    """With a delay of 3 the first result is early. The second is overtaken by the third."""
    samples, options = {2: 1.12, 5: 1.3, 7: 1.52}, {"delays": {"y": delay}}
    on_time = {cycle + delay: (value, None) for cycle, value in samples.items()}
    dated = {3: (1.12, 2), 11: (1.3, {"y": 5}), 10: (1.52, 7.0)}
    undated = {cycle: (value, None) for cycle, (value, _) in dated.items()}
    predictions = [
        prediction(watching(lags, lab, 13, **options)) for lab in (on_time, dated, undated)
    ]
    assert predictions[1] == pytest.approx(predictions[0], abs=1e-6)
    assert abs(predictions[2] - predictions[0]) > 0.02


def test_a_display_that_repeats_a_dated_reading_counts_once(lags):
    once, held = {4: (1.2, 2)}, dict.fromkeys(range(4, 40), (1.2, 2))
    controllers = [watching(lags, readings, 14, window=8) for readings in (once, held)]
    assert prediction(controllers[1]) == prediction(controllers[0])
    assert controllers[1].alarms == ()


def test_samples_go_by_the_plants_own_counter(lags):
    controller = rc.RepetitiveController(lags, setpoints={"y": 1}, noise=0.05)
    for k in range(6):
        reading, sampled = (1.2, 702) if k == 5 else (None, None)
        controller.step({"y": reading}, applied={"u": 1 + 0.1 * k}, cycle=700 + k, sampled=sampled)
    assert prediction(controller) == pytest.approx(prediction(watching(lags, {5: (1.2, 2)}, 6)))
    assert controller.plan.outputs.index[0] == 706


def test_a_sample_from_before_the_window_is_refused_with_an_alarm(lags, log):
    controller = watching(lags, {9: (1.3, 2)}, 10, window=4)
    assert "bad_reading" in controller.alarms and "Raise window=" in log.text
    assert prediction(controller) == pytest.approx(prediction(watching(lags, {}, 10, window=4)))


@pytest.mark.parametrize("sampled", [1, -1, 0.5, "0", {"z": 0}, [0]], ids=str)
def test_an_impossible_date_changes_nothing(lags, sampled):
    controller = rc.RepetitiveController(lags, setpoints={"y": 2})
    with pytest.raises(rc.Error, match="sampled|'z'"):
        controller.step({"y": 1.0}, sampled=sampled)
    assert controller.plan is None


@pytest.mark.parametrize("intervals", [0, 2.5, {"y": -1}, {"z": 2}], ids=str)
def test_an_impossible_interval(lags, intervals):
    with pytest.raises(rc.ModelError, match="intervals|'z'"):
        rc.RepetitiveController(lags, setpoints={"y": 2}, intervals=intervals)


@pytest.mark.slow
def test_a_declared_interval_is_simulated_and_raises_no_alarm(lags):
    controller = rc.RepetitiveController(
        lags, setpoints={"y": 2}, noise=0.01, intervals=20, delays={"y": 7}
    )
    run = rc.run_closed_loop(lags, controller, cycles=50, noise=0.01)
    assert run.measured["y"].dropna().index.tolist() == [7, 27, 47]
    assert set(run.steps["alarms"]) == {()}
    silent = [controller.step({}) and controller.alarms for _ in range(40)]
    assert silent.index(("no_measurements",)) == 2 * 20 - 3  # the last came two cycles ago


def test_an_undeclared_laboratory_raises_no_alarm(lags):
    controller = rc.RepetitiveController(lags, setpoints={"y": 1}, noise=0.01)
    for cycle in range(40):
        controller.step({"y": 1.0} if cycle % 10 == 2 else {})
        assert controller.alarms == ()


def test_move_suppression_is_largest_before_the_first_analysis_and_grows_between_them(tank):
    options = {"estimate": ["k"], "noise": 0.001, "move_weights": 0.1, "intervals": 6}
    controller = rc.RepetitiveController(tank, setpoints={"mean": 1.5}, **options)
    steady, moves = rc.solve_css(tank), []
    for cycle in range(10):
        reading = steady.outputs["mean"] + 1e-5 * cycle if cycle % 6 == 3 else None
        orders = controller.step({"mean": reading}, applied=steady.inputs)
        moves.append(np.mean(orders["feed"] - steady.inputs["feed"]))
        assert "uncertain_prediction" in controller.plan.held_back
    assert 0 < max(moves[:3]) < moves[8] and np.all(np.diff(moves[3:9]) < 0)
    assert moves[9] > 1.3 * moves[8]


@pytest.mark.slow
def test_a_rare_analysis_does_not_destabilize_a_plant_of_three_times_the_gain(lags):
    """At full pace, the error would double and change its sign from each analysis to the next."""
    controller = rc.RepetitiveController(lags, setpoints={"y": 1.5}, noise=0.01, intervals=8)
    run = rc.run_closed_loop(two_lags(3, 0.5, gain=3), controller, cycles=160)
    assert run.errors["y"].max() < 0.5 and run.errors["y"][-16:].abs().max() < 0.02


def test_a_reading_is_confirmed_by_the_next_although_it_has_left_the_window(lags):
    controller = rc.RepetitiveController(lags, setpoints={"y": 1}, intervals=6, window=4)
    run = rc.run_closed_loop(two_lags(3, 0.5), controller, cycles=1)
    alarms = []
    for cycle in range(1, 25):
        controller.step({} if cycle % 6 else {"y": 1.2 + 1e-6 * cycle}, applied=run.inputs.iloc[0])
        alarms += [cycle] * ("bad_reading" in controller.alarms)
    assert alarms == [6] and controller.plan.outputs["y"].iloc[0] == pytest.approx(1.2, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 10])
def test_an_smb_that_is_not_the_models_kind(seed):
    trial = lab_trial(seed)
    assert trial["on_target"] and not trial["harmed"]
