"""The operator's say: manual mode, set points and limits, and one loop to a folder."""

import logging
import time

import numpy as np
import pytest
from asyncua import ua

import pyomo_rc as rc
from pyomo_rc.live.setpoint_writer import SetpointWriter
from tests.live.rig import MAX_MOVE, Rig, controller_of, read_journal
from tests.support.plc import FEEDS, Plc, node

slow = pytest.mark.slow


@slow
def test_a_loop_that_is_held_up_before_its_write_sees_the_switch_to_manual(rig, monkeypatch):
    prepare, calls = SetpointWriter.prepare, []

    def preparing_slowly(*arguments):
        calls.append(None)
        if len(calls) == 2:  # the first is for the disk
            rig.plc.set(auto=False)
            time.sleep(0.3)
        return prepare(*arguments)

    with rig.running(auto=node("auto")):
        monkeypatch.setattr(SetpointWriter, "prepare", preparing_slowly)
        rig.run_cycles()
    assert len(calls) == 2 and rig.feeds == [1, 1]


@slow
def test_the_status_node_says_that_the_loop_has_stopped(rig):
    with rig.running(status=node("status")):
        rig.run_cycles()
        assert rig.plc["status"] == "ok"
    assert rig.plc["status"] == "stopped"


@slow
def test_a_mode_that_cannot_be_read_is_manual_with_an_alarm(rig):
    with rig.running(auto=node("auto"), alarms=node("alarms")):
        rig.plc.spoil("auto")
        assert rig.run_cycles()[["status", "alarms"]].tolist() == ["manual", "bad_mode"]
        assert rig.plc["alarms"] == "bad_mode"
        rig.plc.set(auto=True)
        assert rig.run_cycles(2)["alarms"] == ""


@slow
@pytest.mark.parametrize("typed", [70.0, -1e6])
def test_a_mistyped_set_point_is_ignored_and_blocks_no_limit(rig, tank, typed):
    controller = controller_of(tank, limits={"mean": (None, 9.0)})
    nodes = {"setpoints": {"mean": node("target")}, "limits": {"mean": (None, node("most"))}}
    with rig.running(controller, **nodes):
        rig.plc.set(target=typed, most=0.8)
        assert "bad_target" in rig.run_cycles()["alarms"]
    assert controller.setpoints["mean"] == 0.7 and controller.limits["mean"].upper == 0.8


@slow
def test_a_set_point_in_single_precision_is_the_one_that_was_typed(tank, tmp_path):
    with Plc(target=ua.Variant(0.7, ua.VariantType.Float)) as plc:
        rig = Rig(tank, plc, tmp_path)
        with rig.running(setpoints={"mean": node("target")}):
            assert rig.controller.setpoints["mean"] == 0.7
    assert "has changed" not in (tmp_path / "status.html").read_text()


@slow
def test_manual_mode_writes_nothing_and_the_return_is_bumpless(rig):
    with rig.running(auto=node("auto"), status=node("status")):
        rig.run_cycles(2)
        rig.plc.set(auto=False, **dict.fromkeys(FEEDS, 0.5))
        rig.wait_for_polls()
        written = len(rig.plc.moves)
        assert rig.run_cycles(3)["status"] == "manual" == rig.plc["status"]
        assert len(rig.plc.moves) == written
        rig.plc.set(auto=True)
        rig.run_cycles()
        assert rig.feeds == pytest.approx([0.5 + MAX_MOVE] * 2, abs=1e-6)


@slow
def test_targets_from_nodes_hold_and_an_impossible_one_is_ignored(rig, tank):
    controller = controller_of(tank, max_move=1, limits={"end": (None, 9.0)})
    nodes = {"setpoints": {"mean": node("target")}, "limits": {"end": (None, node("most"))}}
    with rig.running(controller, **nodes):
        rig.plc.set(target=0.4)
        rig.run_cycles(12)
        assert rig.plc["mean"] == pytest.approx(0.4, abs=0.003)
        rig.plc.set(target=np.nan, most=0.2)
        assert "bad_target" in rig.run_cycles(12)["alarms"]
        assert controller.setpoints["mean"] == 0.4 and rig.plc["end"] < 0.205


def test_a_second_loop_is_refused_at_once(tank, tmp_path):
    class StartsSecondLoop(rc.SimulatedPlant):
        def advance(self, inputs):
            with pytest.raises(rc.DataError, match="Another loop is running"):
                rc.run_live(rc.SimulatedPlant(tank), controller_of(tank), tmp_path, cycles=1)
            return super().advance(inputs)

    rc.run_live(StartsSecondLoop(tank), controller_of(tank), tmp_path, cycles=2)
    assert len(read_journal(tmp_path, "record")) == 2


def test_the_latest_set_point_survives_a_restart(tank, tmp_path, caplog):
    def run(built, later=None):
        controller = controller_of(tank, setpoints={"mean": built})

        class Operated(rc.SimulatedPlant):
            def advance(self, inputs):
                if later:
                    controller.setpoints = {"mean": later}
                return super().advance(inputs)

        rc.run_live(Operated(tank), controller, tmp_path, cycles=1)
        return controller.setpoints["mean"]

    with caplog.at_level(logging.WARNING):
        assert [run(0.7), run(0.6), run(0.6, later=0.4), run(0.6)] == [0.7, 0.6, 0.4, 0.4]
    assert "0.6 as the program says" in caplog.text and "0.4 as it was changed" in caplog.text


def test_a_new_lower_limit_leaves_the_operators_upper_one(tank, tmp_path):
    class Operated(rc.SimulatedPlant):
        def advance(self, inputs):
            first.limits = {"end": (0.1, 1.8)}
            return super().advance(inputs)

    first, second = (controller_of(tank, limits={"end": (low, 2.5)}) for low in (0.1, 0.2))
    rc.run_live(Operated(tank), first, tmp_path, cycles=1)
    rc.run_live(rc.SimulatedPlant(tank), second, tmp_path, cycles=1)
    assert (second.limits["end"].lower, second.limits["end"].upper) == (0.2, 1.8)
