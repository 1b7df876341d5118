"""Meters of the inputs: the estimator uses them, and moves start from the set points."""

import numpy as np
import pytest

import pyomo_rc as rc
from tests.live.rig import MAX_MOVE, controller_of
from tests.support.plc import node

slow = pytest.mark.slow


@slow
def test_moves_start_from_the_set_point_whatever_the_meter_reads(rig):
    with rig.running(readback={"feed[0]": node("meter")}):
        rig.run_cycles(2)
        rig.run_cycles(meter=0.2)
        assert abs(rig.feeds[0] - (1 + 2 * MAX_MOVE)) <= MAX_MOVE + 1e-6
        assert rig.journal("record")["feed[0]"].iloc[-1] == 0.2
        for _ in range(4):
            advice = rig.run_cycles(meter=0.5)
    assert "input_not_following" in advice["alarms"]
    steps = [abs(new - old) for move in rig.plc.moves for old, new, _ in move.values()]
    assert max(steps) <= MAX_MOVE + 1e-12


def metered_run(tank, fault, is_real):
    """Return the alarms and feeds from cycle 20 on, when the meter of feed[0] reads `fault` times
    its set point. With `is_real`, the plant gets what the meter says."""
    plant, controller = rc.SimulatedPlant(tank), controller_of(tank, noise=0.002)
    inputs, alarms, feeds = controller.inputs, [], []
    for factor in [1] * 20 + fault:
        metered = inputs["feed"] * [factor, 1]
        outputs = plant.advance({"feed": metered} if is_real else inputs)
        inputs = controller.step(outputs, metered={"feed[0]": metered[0]})
        alarms.append(controller.alarms)
        feeds.append(inputs["feed"])
    return alarms[20:], np.array(feeds[20:])


@pytest.mark.parametrize("factor", [0.13, 1.8])
def test_one_outlier_of_a_meter_is_logged_and_moves_nothing(tank, factor, caplog):
    alarms, feeds = metered_run(tank, [factor] + [1] * 12, is_real=False)
    assert alarms == [("bad_reading",)] + [()] * 12
    assert "meter of feed[0]" in caplog.text and "a measurement of" not in caplog.text
    assert feeds == pytest.approx(metered_run(tank, [1] * 13, is_real=False)[1], abs=1e-6)


def test_a_meter_that_stays_off_is_believed_from_its_second_sample(tank, caplog):
    alarms, _ = metered_run(tank, [0.6] * 8, is_real=True)
    assert all("input_not_following" in active for active in alarms[1:])
    assert caplog.text.count("Ignoring the meter") == 1 and "bad_reading" not in alarms[-1]
