"""Bad readings, bad models and the alarms that name them."""

import logging

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from tests.support import models
from tests.support.populations import Valve, generic_trial, two_lags


def drive(process, controller, sensor, cycles, changes=None):
    """`sensor(cycle, true value)` gives the reading. Returns the true values and the alarms."""
    plant, true_outputs, alarms = rc.SimulatedPlant(process, start=rc.solve_css(process)), [], []
    for cycle in range(cycles):
        plant.change((changes or {}).get(cycle))
        true_outputs.append(plant.advance(controller.inputs)["mean"])
        controller.step({"mean": sensor(cycle, true_outputs[-1])})
        alarms.append(controller.alarms)
    return np.array(true_outputs), alarms


def cycles_of(name, alarms):
    return [cycle for cycle, active in enumerate(alarms) if name in active]


def test_a_healthy_loop_has_no_alarms(tank, log):
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate=["k"], noise=0.004)
    events = {20: rc.Change(setpoints={"mean": 1}), 40: rc.Change(parameters={"k": 1.3}, over=20)}
    run = rc.run_closed_loop(
        tank,
        controller,
        cycles=80,
        start=rc.solve_css(tank),
        events=events,
        noise=0.004,
        missing=0.1,
    )
    assert set(run.steps["alarms"]) == {()} and not log.records


def test_missing_readings_log_one_warning_and_one_line(linear, log):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1})
    _, alarms = drive(linear, controller, lambda k, y: None if 5 <= k < 25 else y, 30)
    assert cycles_of("no_measurements", alarms) == list(range(9, 25))
    assert [(r.levelno, "no_measurements" in r.message) for r in log.records] == [
        (logging.WARNING, True),
        (logging.INFO, True),
    ]


@pytest.mark.parametrize("gate", [5, None])
@pytest.mark.parametrize(
    "fault", [lambda y: -999, lambda y: 100 * y, lambda y: 9.9e37, lambda y: np.inf]
)
def test_a_reading_that_the_model_cannot_reach_is_never_believed(tank, fault, gate):
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate=["k"], gate=gate)
    true_outputs, alarms = drive(tank, controller, lambda k, y: fault(y) if 10 <= k < 25 else y, 30)
    assert true_outputs[10:] == pytest.approx(0.7, abs=1e-4)
    assert cycles_of("bad_reading", alarms) == list(range(10, 25))


@pytest.mark.parametrize(("reading", "believed"), [(1.23, True), (1.3, False)])
def test_declared_bounds_allow_for_noise_and_no_more(reading, believed):
    m = models.one_state(models.linear)
    process = models.process_of(m, mean=rc.Mean(m.c, bounds=(0, 1.2)))
    controller = rc.RepetitiveController(process, setpoints={"mean": 1}, noise=0.01)
    feeds = [controller.step({"mean": reading + k / 1e3})["feed"].mean() for k in range(3)]
    assert (feeds[-1] < 0.9) == believed and ("bad_reading" in controller.alarms) != believed


def test_bounds_are_checked():
    m = models.one_state(models.linear)
    with pytest.raises(rc.ModelError, match="bounds of mean must be"):
        models.process_of(m, mean=rc.Mean(m.c, bounds=1))


def test_a_large_real_step_from_a_plateau_is_believed():
    m = models.one_state(lambda m, t: pyo.exp(6 * (m.k - m.feed[t] - 1)) - m.c[t])
    process = models.process_of(m, blocks=1)
    controller = rc.RepetitiveController(process, setpoints={"mean": 0.0025}, estimate=["k"])
    true_outputs, _ = drive(process, controller, lambda _, y: y, 40, {5: {"k": 1.8}})
    assert true_outputs.max() > 0.2 and true_outputs[-1] == pytest.approx(0.0025, abs=2e-5)
    assert (
        true_outputs.min() > 2e-5
    )  # a fit that has not converged is no reason for a leap to the far side


@pytest.mark.parametrize("stuck", [0.712, 0.5])
def test_a_frozen_sensor_is_ignored_until_it_moves(tank, stuck):
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate=["k"], noise=0.004)
    noise = np.random.default_rng(0).normal(0, 0.004, 60)
    true_outputs, alarms = drive(
        tank, controller, lambda k, y: stuck if 15 <= k < 50 else y + noise[k], 60
    )
    frozen = cycles_of("frozen_sensor", alarms)
    assert frozen[0] <= 25 and frozen[-1] == 49
    assert true_outputs[25:] == pytest.approx(0.7, abs=0.016)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["steady", "coarse display", "held lab value", "rare lab value"])
def test_readings_that_repeat_for_a_good_reason_raise_no_alarm(linear, kind):
    held = []

    def sensor(cycle, value):
        held.append(value if cycle % 8 == 0 else held[-1])
        rare = value if cycle % 4 == 0 else None
        return {"steady": value, "coarse display": round(value, 2), "held lab value": held[-1]}.get(
            kind, rare
        )

    controller = rc.RepetitiveController(linear, setpoints={"mean": 1.234}, noise=0.003)
    true_outputs, alarms = drive(linear, controller, sensor, 90)
    assert not {"frozen_sensor", "no_measurements"} & set().union(*alarms)
    assert true_outputs[30:] == pytest.approx(1.234, abs=0.01)


@pytest.mark.parametrize("stuck", [0.0, 1.0003])
def test_a_sensor_that_stops_jittering_is_not_believed(linear, stuck):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1}, noise=0.01)
    noise = np.random.default_rng(0).normal(0, 0.01, 25)
    true_outputs, alarms = drive(
        linear, controller, lambda k, y: y + noise[k] if k < 25 else stuck, 35
    )
    assert (
        true_outputs[25:] == pytest.approx(1, abs=0.03)
        and cycles_of("frozen_sensor", alarms)[0] < 33
    )


def test_a_fault_code_in_the_applied_inputs_is_ignored(linear):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1})
    orders = controller.step({"mean": 1}, applied={"feed": -9999})
    assert orders["feed"] == pytest.approx([1, 1], abs=1e-4) and controller.alarms == (
        "bad_reading",
    )
    controller.step({"mean": 1})
    assert controller.alarms == ()


def test_a_stuck_valve_is_reported_long_before_the_input_saturates():
    controller = rc.RepetitiveController(two_lags(1, 0.3), setpoints={"y": 1.05}, noise=0.01)
    run = rc.run_closed_loop(Valve(two_lags(1, 0.3), most=1), controller, cycles=25)
    assert "off_target" in controller.alarms and run.inputs["u"].max() < 3


@pytest.mark.slow
def test_an_estimate_on_its_bound(tank):
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate={"k": (0.5, 1.6)})
    _, alarms = drive(tank, controller, lambda _, y: y, 30, {5: {"k": 1.65}, 15: {"k": 1.2}})
    pushed = cycles_of("estimate_on_bound", alarms)
    assert set(range(7, 15)) <= set(pushed) <= set(range(5, 18))


def test_a_broken_limit(linear):
    controller = rc.RepetitiveController(
        linear, setpoints={"mean": 1}, limits={"mean": (None, 1.5)}, bounds={"feed": (1, 4)}
    )
    true_outputs, alarms = drive(
        linear, controller, lambda _, y: y, 30, {5: {"k": 0.5}, 15: {"k": 1}}
    )
    broken = cycles_of("limit_broken", alarms)
    assert set(range(8, 15)) <= set(broken) <= set(np.flatnonzero(true_outputs > 1.5)) | {15, 16}


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "delay"), [(3, 0), (1.3, 3)])
def test_an_oscillating_loop_detunes_itself(gain, delay):
    controller = rc.RepetitiveController(two_lags(1, 0.3), setpoints={"y": 2})
    run = rc.run_closed_loop(Valve(two_lags(1, 0.3, gain=gain), delay), controller, cycles=130)
    # The alarm takes three half waves, and with the delay each lasts 13 cycles.
    assert cycles_of("oscillation", run.steps["alarms"])[0] < (39 if delay else 30)
    assert run.errors["y"][100:].abs().max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2000, 2004))
def test_a_sample_of_generic_plants_ends_on_target_without_silent_harm(seed):
    trial = generic_trial(seed)
    assert trial["on_target"] and not trial["silent"]


@pytest.mark.slow
def test_a_gain_of_the_wrong_sign_never_goes_without_an_alarm():
    controller = rc.RepetitiveController(two_lags(2, 0.3), setpoints={"y": 1.5}, max_move=0.2)
    run = rc.run_closed_loop(Valve(two_lags(2, 0.3, gain=-1)), controller, cycles=60)
    assert cycles_of("model_mismatch", run.steps["alarms"])[0] <= 4
    assert all(run.steps["alarms"][4:])


def test_the_figure_shades_alarms_and_a_file_keeps_them(linear, tmp_path):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1})
    rc.run_closed_loop(linear, controller, cycles=9, missing=1).save(tmp_path / "run")
    top = rc.load(tmp_path / "run").plot().axes[0]
    (band,) = top.patches
    assert band.get_label() == "no_measurements"
    assert (band.get_x(), band.get_width()) == (3.5, 5)
