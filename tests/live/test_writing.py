"""Writing set points: within the hard limits, to the right nodes, and whole or not at all."""

import numpy as np
import pytest
from asyncua import ua

import pyomo_rc as rc
from pyomo_rc.live.connection import Connection, ConnectionLostError
from pyomo_rc.live.folder import Folder
from tests.live.rig import MAX_MOVE, Rig, StopError, controller_of
from tests.support.plc import FEEDS, Plc, connect, node, wait_for

slow = pytest.mark.slow


@slow
def test_a_set_point_that_does_not_hold_its_order_raises_an_alarm(rig):
    with rig.running():
        rig.run_cycles()
        rig.plc.set(**{"feed[1]": 0.6})
        assert "input_not_following" in rig.run_cycles()["alarms"]
        assert rig.journal("record")["feed[1]"].iloc[-1] == 0.6
        assert rig.feeds[1] == pytest.approx(0.6 + MAX_MOVE, abs=1e-6)


@slow
@pytest.mark.parametrize("is_optimizing", [False, True])
def test_max_move_counts_from_a_set_point_that_changed_during_the_step(rig, tank, is_optimizing):
    controller = controller_of(tank)
    if is_optimizing:
        controller = rc.OnlineOptimizer(controller, maximize=lambda v: v["mean"], free=["feed"])
    step = controller.step

    def step_beside_an_operator(*readings, **options):
        rig.plc.set(**dict.fromkeys(FEEDS, 0.6))
        return step(*readings, **options)

    with rig.running(controller):
        controller.step = step_beside_an_operator
        rig.run_cycles()
        assert rig.feeds == pytest.approx([0.6 + MAX_MOVE] * 2, abs=1e-3)


@slow
def test_a_move_that_is_refused_in_part_is_rolled_back(rig):
    with rig.running(alarms=node("alarms"), status=node("status")):
        rig.plc.refused = {"feed[1]"}
        assert rig.run_cycles(2)["alarms"] == "write_refused" == rig.plc["alarms"]
        assert rig.feeds == [1, 1] and rig.plc["status"] == "ok"
        rig.plc.refused = set()
        assert rig.run_cycles(2)["alarms"] == "" and min(rig.feeds) > 1


@slow
def test_half_a_move_has_an_alarm_until_it_can_be_rolled_back(rig):
    with rig.running():
        rig.plc.refused, rig.plc.jams = {"feed[1]"}, True
        rig.run_cycles()
        assert all("half_move" in rig.run_cycles()["alarms"] for _ in range(3))
        assert rig.feeds == pytest.approx([1 + MAX_MOVE, 1], abs=1e-6)
        rig.plc.refused = set()
        rig.wait_for_polls()
        assert rig.feeds == [1, 1]


@slow
def test_a_restart_rolls_back_the_half_move_of_a_loop_that_was_killed(rig, monkeypatch):
    def kill():
        monkeypatch.setattr(Folder, "write_loop", lambda *_: None)
        raise StopError

    with rig.running():
        rig.plc.refused = {"feed[1]"}
        after_the_next_move(monkeypatch, kill)
        rig.plc.set(mean=0.51, count=1)
        wait_for(lambda: rig.feeds[0] > 1)
    monkeypatch.undo()
    assert rig.feeds[0] > 1 == rig.feeds[1]
    with rig.running():
        assert rig.feeds == [1, 1] and "half_move" in rig.run_cycles()["alarms"]


def after_the_next_move(monkeypatch, act):
    """Call `act` once, after the server has handled a move and before the loop sees the answer."""
    write, acts = Connection.write, [act]

    def writing(connection, values):
        refusals = write(connection, values)
        if node("feed[0]") in values and acts:
            acts.pop()()
        return refusals

    monkeypatch.setattr(Connection, "write", writing)


@slow
@pytest.mark.parametrize(("meanwhile", "final"), [(1 + MAX_MOVE, 1), (2, 2)])
def test_a_half_move_is_rolled_back_after_a_restart_unless_overridden(rig, meanwhile, final):
    with rig.running():
        rig.plc.refused, rig.plc.jams = {"feed[1]"}, True
        rig.run_cycles(3)
    rig.plc.set(**{"feed[0]": meanwhile})
    with rig.running():
        assert "half_move" in rig.run_cycles()["alarms"]
        rig.plc.refused, rig.plc.jams = {"feed[1]"}, False
        rig.wait_for_polls()
        assert rig.feeds == [final, 1]


@slow
def test_a_half_move_whose_answer_is_lost_is_rolled_back(rig, monkeypatch):
    def lose():
        raise ConnectionLostError

    with rig.running():
        rig.plc.refused = {"feed[1]"}
        after_the_next_move(monkeypatch, lose)
        rig.run_cycles()
        assert rig.feeds == [1, 1] and "half_move" in rig.run_cycles()["alarms"]


@slow
def test_a_cycle_that_ends_before_the_rollback_is_recorded_with_its_half_move(rig, monkeypatch):
    with rig.running():
        rig.plc.refused = {"feed[1]"}
        after_the_next_move(monkeypatch, lambda: rig.plc.set(mean=0.51, count=2))
        rig.run_cycles()
        wait_for(lambda: len(rig.journal("advice")) == 2)
    assert "half_move" in rig.journal("advice")["alarms"][1]
    setpoints = rig.journal("record")[FEEDS].iloc[1].tolist()
    assert setpoints == pytest.approx([1 + MAX_MOVE, 1], abs=1e-6)


@slow
def test_the_plants_bounds_clip_an_input_without_stopping_the_loop(rig):
    with rig.running(bounds={"feed": (0.5, 1.05)}, auto=node("auto")):
        assert "input_not_following" in rig.run_cycles(4)["alarms"] and rig.feeds == [1.05, 1.05]
        rig.plc.set(auto=False, **dict.fromkeys(FEEDS, 2.0))
        assert "write_refused" not in rig.run_cycles(2)["alarms"]
        rig.plc.set(auto=True)
        assert "write_refused" in rig.run_cycles(2)["alarms"] and rig.feeds == [2, 2]


@slow
def test_a_set_point_that_cannot_be_read_is_recorded_as_it_was(rig):
    with rig.running():
        rig.run_cycles()
        written = rig.feeds[0]
        rig.plc.set(**{"feed[0]": np.nan})
        rig.true_plant.advance = lambda _: {"mean": 0.5, "end": 0.5}
        rig.run_cycles(3)
    assert rig.journal("record")["feed[0]"][1:].tolist() == pytest.approx([written] * 3)


@slow
def test_wiring_that_would_write_to_the_wrong_node_is_refused(tank, plc):
    for wiring in ({"heartbeat": node("feed[0]")}, {"status": node("auto"), "auto": node("auto")}):
        with pytest.raises(rc.ModelError, match="used twice"):
            connect(tank, plc.url, **wiring)
    with pytest.raises(rc.DataError, match="holds no number"):
        connect(tank, plc.url, auto=node("status"))


@slow
def test_node_ids_follow_their_namespace_and_single_precision_passes_no_limit(tank, tmp_path):
    with Plc(
        **dict.fromkeys(FEEDS, ua.Variant(1.0, ua.VariantType.Float)), status=ua.LocalizedText("")
    ) as plc:
        rig = Rig(tank, plc, tmp_path)
        nodes = {name: f"ns={plc.index};s={name}" for name in (*FEEDS, "mean")}
        with rig.running(
            controller_of(tank, bounds={"feed": (0, 1.1)}), nodes=nodes, status=node("status")
        ):
            rig.run_cycles()
            plc.stop()
            plc.start(namespaces_before=2)
            plc.written.clear()
            wait_for(plc.written.is_set)
            assert "connection_lost" in rig.run_cycles()["alarms"]
            rig.run_cycles(3)
            assert 1.1 - 1e-6 < rig.feeds[0] <= 1.1 and plc["status"].Text


@slow
def test_a_password_in_the_clear_warns_before_it_is_sent(tank, plc):
    with pytest.raises(rc.ResultWarning, match="in the clear"):  # warnings are errors here
        connect(tank, plc.url, user="operator", password="word")
