"""Counting cycles, and deciding which values and set points belong to each."""

import numpy as np
import pytest

import pyomo_rc as rc
from pyomo_rc.live import cycle_counting
from pyomo_rc.live.operating_state import CycleTiming, OperatingState
from pyomo_rc.live.setpoint_writer import SetpointWriter
from tests.support.plc import FEEDS, node, wait_for

slow = pytest.mark.slow


@slow
def test_a_write_that_just_misses_its_cycle_is_late_and_not_recorded_for_it(rig, monkeypatch):
    send = SetpointWriter.send

    def sending_late(*arguments):
        monkeypatch.undo()
        rig.plc.set(mean=0.51, count=2)
        return send(*arguments)

    with rig.running():
        monkeypatch.setattr(SetpointWriter, "send", sending_late)
        rig.run_cycles()
        wait_for(lambda: len(rig.journal("advice")) == 2)
    assert "late_step" in rig.journal("advice")["alarms"][1]
    assert rig.journal("record")[FEEDS].iloc[1].tolist() == [1, 1]


@slow
def test_a_set_point_that_is_changed_after_a_cycle_is_not_recorded_for_it(rig):
    with rig.running(auto=node("auto")):
        rig.run_cycles()
        setpoints = rig.feeds
        rig.run_cycles(auto=False, **dict.fromkeys(FEEDS, 2.0))  # stamped after the counter
    assert rig.journal("record")[FEEDS].iloc[1].tolist() == pytest.approx(setpoints)


@slow
def test_a_glitch_that_hides_the_end_of_a_cycle_is_not_taken_for_its_count(rig):
    with rig.running(grace=5):
        rig.run_cycles()
        rig.plc.set(mean=0.123, end=0.2, count=9999)
        rig.wait_for_polls()
        rig.plc.set(count=2)
        wait_for(lambda: len(rig.journal("advice")) == 2)
    assert rig.journal("record")[["cycle", "counter"]].iloc[1].tolist() == [2, 2]


@slow
@pytest.mark.parametrize("take_unchanged", [False, True])
def test_a_result_with_an_old_stamp_counts_only_on_request(rig, take_unchanged):
    with rig.running(take_unchanged=take_unchanged):
        rig.run_cycles(mean=0.5)
        rig.plc.set(count=2)
        wait_for(lambda: len(rig.journal("advice")) == 2)
    np.testing.assert_equal(rig.journal("record")["mean"][1], 0.5 if take_unchanged else np.nan)


@slow
def test_a_counter_that_ticks_and_falls_back_is_no_cycle(rig):
    with rig.running(grace=5):
        rig.run_cycles()
        for count in (2, 1):
            rig.plc.set(count=count)
            rig.wait_for_polls()
        rig.run_cycles(mean=0.123)
    assert rig.journal("record")["mean"].tolist()[1:] == [0.123]


@slow
def test_an_early_tick_that_outlasts_the_grace_brings_no_second_move(rig, monkeypatch):
    with rig.running(grace=0):
        rig.run_cycles()
        monkeypatch.setattr(CycleTiming, "expected_cycles", lambda *_: 0.1)
        before = rig.feeds
        for count in (2, 1):
            rig.plc.set(count=count)
            rig.wait_for_polls()
        assert rig.feeds == before and len(rig.journal("record")) == 1
        rig.plc.set(count=2)  # a cycle without results counts once it is due
        monkeypatch.undo()
        wait_for(lambda: len(rig.journal("record")) == 2)


@slow
def test_a_glitch_during_a_step_raises_no_alarm(rig, monkeypatch):
    step = rc.Controller.step

    def step_with_a_glitch(*arguments, **options):
        monkeypatch.undo()
        rig.plc.set(count=rig.plc["count"] + 1)
        return step(*arguments, **options)

    with rig.running(grace=5):
        rig.run_cycles()
        monkeypatch.setattr(rc.Controller, "step", step_with_a_glitch)
        rig.run_cycles()
        rig.plc.set(count=2)
        rig.wait_for_polls()
        assert rig.run_cycles()["alarms"] == ""


@slow
def test_a_step_that_outlasts_its_cycle_is_an_alarm_and_the_record_stays_true(rig, monkeypatch):
    step = rc.Controller.step

    def slow_step(*arguments, **options):
        monkeypatch.undo()
        rig.plc.set(mean=0.51, count=rig.plc["count"] + 1)
        return step(*arguments, **options)

    with rig.running():
        rig.run_cycles()
        before = rig.feeds
        monkeypatch.setattr(rc.Controller, "step", slow_step)
        rig.run_cycles()
        wait_for(lambda: len(rig.journal("advice")) == 3)
    assert "late_step" in rig.journal("advice")["alarms"][2]
    assert rig.journal("record")[FEEDS].iloc[2].tolist() == pytest.approx(before)


@pytest.mark.parametrize(
    ("counts", "cycles"),
    [
        ([253, 254, 255, 0, 1], [1, 1, 1, 1]),
        ([32766, 32767, -32768, -32767], [1, 1, 1]),
        ([32765, 32766, -32758, -32757], [1, 12, 1]),
        ([1, 2, 3, 4, 1, 2, 3, 4, 1], [1] * 8),
        ([5, 6, 7, 8, 9, (0, 9), 10], [1] * 5),
        ([5, 6, 7, 8, 9, (9999, 9), 10], [1] * 5),
        ([5, 6, 7, 8, 9, 9999, 10000], [1] * 6),
    ],
)
def test_cycles_are_counted_through_wraps_positions_and_glitches(counts, cycles, monkeypatch):
    """A minute passes before each count. A pair is a glitch that comes and goes within a cycle."""
    clock = [0.0]
    monkeypatch.setattr(cycle_counting.time, "time", lambda: clock[0])
    counter = cycle_counting.CycleCounter(OperatingState())
    last = counts[0]
    counted = []
    counter.begin(last)
    for count in counts[1:]:
        if isinstance(count, tuple):
            assert not any(counter.has_ended(value, has_new_results=False) for value in count)
            continue
        clock[0] += 60
        assert counter.has_ended(count, has_new_results=True)
        counted.append(counter.accept(count, last))
        last = count
    assert counted == cycles
