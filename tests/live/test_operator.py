"""What an operator relies on: safe writes, the last word, true counts, and the status page."""

import contextlib
import logging
import re
import threading
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from asyncua import ua
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from pyomo_rc.live import cycle_detection
from pyomo_rc.live.connection import Connection, LostError
from pyomo_rc.live.console import Console, CycleClock
from pyomo_rc.live.folder import Folder
from pyomo_rc.live.setpoint_writer import Writer
from tests.support import soak
from tests.support.plc import FEEDS, Plc, connect, node, wait_for

slow = pytest.mark.slow
MAX_MOVE = 0.04


def controller_of(tank, **options):
    given = {"setpoints": {"mean": 0.7}, "max_move": MAX_MOVE, "noise": 0.005}
    return rc.RepetitiveController(tank, **given | options)


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv", skiprows=1, dtype={"alarms": str}).fillna(
        {"alarms": ""}
    )


class StopError(Exception):
    pass


class Room:
    """A loop in a thread, and a plant whose cycles end when the test says."""

    def __init__(self, tank, plc, folder):
        self.plc, self.folder, self._tank = plc, folder, tank
        self._real = rc.SimulatedPlant(tank, start=rc.solve_css(tank))
        self._polls, self._stopping = 0, False

    @contextlib.contextmanager
    def running(self, controller=None, **options):
        self.controller = controller or controller_of(self._tank)
        self._stopping, errors = False, []

        def work():
            try:
                rc.run_live(plant, self.controller, self.folder)
            except Exception as error:
                errors.append(error)

        def tell_loop(tell):
            tell()
            self._polls += 1
            if self._stopping:
                raise StopError

        with connect(self._tank, self.plc.url, **options) as plant:
            plant._tell_loop = lambda tell=plant._tell_loop: tell_loop(tell)
            (thread := threading.Thread(target=work)).start()
            try:
                self.settle()
                yield self
            finally:
                self._stopping = True
                thread.join()
                if not isinstance(errors[0], StopError):
                    raise errors[0]

    def settle(self):
        """Until the loop has seen the server as it is now."""
        polls = self._polls
        wait_for(lambda: self._polls > polls + 2)

    def cycle(self, count=1, **tags):
        """Gives the last row of the advice."""
        for _ in range(count):
            rows = len(table(self.folder, "advice"))
            outputs = self._real.advance({"feed": self.feeds})
            own = {"mean": outputs["mean"], "end": outputs["end"], "meter": self.feeds[0]}
            self.plc.set(**own | {"count": self.plc["count"] + 1} | tags)
            wait_for(lambda rows=rows: len(table(self.folder, "advice")) > rows)
            self.settle()
        return table(self.folder, "advice").iloc[-1]

    @property
    def feeds(self):
        return [self.plc[name] for name in FEEDS]


@pytest.fixture(scope="module")
def server():
    with Plc() as plc:
        yield plc


@pytest.fixture
def room(tank, server, tmp_path):
    server.refused, server.jams, server.moves = set(), False, []
    server.set(**dict.fromkeys(FEEDS, 1.0), auto=True, target=0.7, most=9.0, count=0)
    return Room(tank, server, tmp_path / "tank")


@slow
def test_moves_start_from_the_set_point_whatever_the_meter_reads(room):
    with room.running(readback={"feed[0]": node("meter")}):
        room.cycle(2)
        room.cycle(meter=0.2)
        assert abs(room.feeds[0] - (1 + 2 * MAX_MOVE)) <= MAX_MOVE + 1e-6
        assert table(room.folder, "record")["feed[0]"].iloc[-1] == 0.2
        for _ in range(4):
            advice = room.cycle(meter=0.5)
    assert "input_not_following" in advice["alarms"]
    steps = [abs(new - old) for move in room.plc.moves for old, new, _ in move.values()]
    assert max(steps) <= MAX_MOVE + 1e-12


@slow
def test_a_set_point_that_does_not_hold_its_order_raises_an_alarm(room):
    with room.running():
        room.cycle()
        room.plc.set(**{"feed[1]": 0.6})
        assert "input_not_following" in room.cycle()["alarms"]
        assert table(room.folder, "record")["feed[1]"].iloc[-1] == 0.6
        assert room.feeds[1] == pytest.approx(0.6 + MAX_MOVE, abs=1e-6)


@slow
def test_a_move_that_is_refused_in_part_is_taken_back(room):
    with room.running(alarms=node("alarms"), status=node("status")):
        room.plc.refused = {"feed[1]"}
        assert room.cycle(2)["alarms"] == "write_refused" == room.plc["alarms"]
        assert room.feeds == [1, 1] and room.plc["status"] == "ok"
        room.plc.refused = set()
        assert room.cycle(2)["alarms"] == "" and min(room.feeds) > 1


@slow
def test_half_a_move_has_an_alarm_until_it_can_be_taken_back(room):
    with room.running():
        room.plc.refused, room.plc.jams = {"feed[1]"}, True
        room.cycle()
        assert all("half_move" in room.cycle()["alarms"] for _ in range(3))
        assert room.feeds == pytest.approx([1 + MAX_MOVE, 1], abs=1e-6)
        room.plc.refused = set()
        room.settle()
        assert room.feeds == [1, 1]


@slow
def test_a_restart_takes_back_the_half_move_of_a_loop_that_was_killed(room, monkeypatch):
    def kill():
        monkeypatch.setattr(Folder, "write_loop", lambda *_: None)
        raise StopError

    with room.running():
        room.plc.refused = {"feed[1]"}
        after_the_next_move(monkeypatch, kill)
        room.plc.set(mean=0.51, count=1)
        wait_for(lambda: room.feeds[0] > 1)
    monkeypatch.undo()
    assert room.feeds[0] > 1 == room.feeds[1]
    with room.running():
        assert room.feeds == [1, 1] and "half_move" in room.cycle()["alarms"]


def after_the_next_move(monkeypatch, act):
    """The server has handled the request, and the loop has not seen the answer."""
    write, acts = Connection.write, [act]

    def writing(connection, values):
        refusals = write(connection, values)
        if node("feed[0]") in values and acts:
            acts.pop()()
        return refusals

    monkeypatch.setattr(Connection, "write", writing)


@slow
@pytest.mark.parametrize(("meanwhile", "finally_"), [(1 + MAX_MOVE, 1), (2, 2)])
def test_an_old_half_move_outlives_a_restart_unless_it_was_overruled(room, meanwhile, finally_):
    with room.running():
        room.plc.refused, room.plc.jams = {"feed[1]"}, True
        room.cycle(3)
    room.plc.set(**{"feed[0]": meanwhile})
    with room.running():
        assert "half_move" in room.cycle()["alarms"]
        room.plc.refused, room.plc.jams = {"feed[1]"}, False
        room.settle()
        assert room.feeds == [finally_, 1]


@slow
def test_a_half_move_whose_answer_is_lost_is_taken_back(room, monkeypatch):
    def lose():
        raise LostError

    with room.running():
        room.plc.refused = {"feed[1]"}
        after_the_next_move(monkeypatch, lose)
        room.cycle()
        assert room.feeds == [1, 1] and "half_move" in room.cycle()["alarms"]


@slow
def test_a_cycle_that_ends_before_the_take_back_is_recorded_with_its_half_move(room, monkeypatch):
    with room.running():
        room.plc.refused = {"feed[1]"}
        after_the_next_move(monkeypatch, lambda: room.plc.set(mean=0.51, count=2))
        room.cycle()
        wait_for(lambda: len(table(room.folder, "advice")) == 2)
    assert "half_move" in table(room.folder, "advice")["alarms"][1]
    had = table(room.folder, "record")[FEEDS].iloc[1].tolist()
    assert had == pytest.approx([1 + MAX_MOVE, 1], abs=1e-6)


@slow
def test_a_write_that_just_misses_its_cycle_is_late_and_not_recorded_for_it(room, monkeypatch):
    send = Writer.send

    def sending_late(*arguments):
        monkeypatch.undo()
        room.plc.set(mean=0.51, count=2)
        return send(*arguments)

    with room.running():
        monkeypatch.setattr(Writer, "send", sending_late)
        room.cycle()
        wait_for(lambda: len(table(room.folder, "advice")) == 2)
    assert "late_step" in table(room.folder, "advice")["alarms"][1]
    assert table(room.folder, "record")[FEEDS].iloc[1].tolist() == [1, 1]


@slow
def test_a_loop_that_is_held_up_before_its_write_sees_the_switch_to_manual(room, monkeypatch):
    prepare, calls = Writer.prepare, []

    def preparing_slowly(*arguments):
        calls.append(None)
        if len(calls) == 2:  # the first is for the disk
            room.plc.set(auto=False)
            time.sleep(0.3)
        return prepare(*arguments)

    with room.running(auto=node("auto")):
        monkeypatch.setattr(Writer, "prepare", preparing_slowly)
        room.cycle()
    assert len(calls) == 2 and room.feeds == [1, 1]


@slow
def test_a_set_point_that_is_changed_after_a_cycle_is_not_recorded_for_it(room):
    with room.running(auto=node("auto")):
        room.cycle()
        had = room.feeds
        room.cycle(auto=False, **dict.fromkeys(FEEDS, 2.0))  # stamped after the counter
    assert table(room.folder, "record")[FEEDS].iloc[1].tolist() == pytest.approx(had)


@slow
def test_a_glitch_that_hides_the_end_of_a_cycle_is_not_taken_for_its_count(room):
    with room.running(grace=5):
        room.cycle()
        room.plc.set(mean=0.123, end=0.2, count=9999)
        room.settle()
        room.plc.set(count=2)
        wait_for(lambda: len(table(room.folder, "advice")) == 2)
    assert table(room.folder, "record")[["cycle", "counter"]].iloc[1].tolist() == [2, 2]


@slow
@pytest.mark.parametrize("take_unchanged", [False, True])
def test_a_result_with_an_old_stamp_counts_only_on_request(room, take_unchanged):
    with room.running(take_unchanged=take_unchanged):
        room.cycle(mean=0.5)
        room.plc.set(count=2)
        wait_for(lambda: len(table(room.folder, "advice")) == 2)
    np.testing.assert_equal(
        table(room.folder, "record")["mean"][1], 0.5 if take_unchanged else np.nan
    )


@slow
def test_the_status_node_says_that_the_loop_has_stopped(room):
    with room.running(status=node("status")):
        room.cycle()
        assert room.plc["status"] == "ok"
    assert room.plc["status"] == "stopped"


def metered_run(tank, fault, is_real):
    """From cycle 20 on, `fault` gives shares of feed[0]. Gives the alarms and inputs since then."""
    plant, controller = rc.SimulatedPlant(tank), controller_of(tank, noise=0.002)
    inputs, alarms, feeds = controller.inputs, [], []
    for share in [1] * 20 + fault:
        metered = inputs["feed"] * [share, 1]
        outputs = plant.advance({"feed": metered} if is_real else inputs)
        inputs = controller.step(outputs, metered={"feed[0]": metered[0]})
        alarms.append(controller.alarms)
        feeds.append(inputs["feed"])
    return alarms[20:], np.array(feeds[20:])


@pytest.mark.parametrize("share", [0.13, 1.8])
def test_one_wild_meter_sample_is_named_and_moves_nothing(tank, share, caplog):
    alarms, feeds = metered_run(tank, [share] + [1] * 12, is_real=False)
    assert alarms == [("bad_reading",)] + [()] * 12
    assert "meter of feed[0]" in caplog.text and "a measurement of" not in caplog.text
    assert feeds == pytest.approx(metered_run(tank, [1] * 13, is_real=False)[1], abs=1e-6)


def test_a_meter_that_stays_off_is_believed_from_its_second_sample(tank, caplog):
    alarms, _ = metered_run(tank, [0.6] * 8, is_real=True)
    assert all("input_not_following" in own for own in alarms[1:])
    assert caplog.text.count("Ignoring the meter") == 1 and "bad_reading" not in alarms[-1]


@slow
def test_the_plants_bounds_hold_an_input_and_stop_no_loop(room):
    with room.running(bounds={"feed": (0.5, 1.05)}, auto=node("auto")):
        assert "input_not_following" in room.cycle(4)["alarms"] and room.feeds == [1.05, 1.05]
        room.plc.set(auto=False, **dict.fromkeys(FEEDS, 2.0))
        assert "write_refused" not in room.cycle(2)["alarms"]
        room.plc.set(auto=True)
        assert "write_refused" in room.cycle(2)["alarms"] and room.feeds == [2, 2]


@slow
def test_a_set_point_that_cannot_be_read_is_recorded_as_it_was(room):
    with room.running():
        room.cycle()
        written = room.feeds[0]
        room.plc.set(**{"feed[0]": np.nan})
        room._real.advance = lambda _: {"mean": 0.5, "end": 0.5}
        room.cycle(3)
    assert table(room.folder, "record")["feed[0]"][1:].tolist() == pytest.approx([written] * 3)


@slow
def test_a_counter_that_ticks_and_falls_back_is_no_cycle(room):
    with room.running(grace=5):
        room.cycle()
        for count in (2, 1):
            room.plc.set(count=count)
            room.settle()
        room.cycle(mean=0.123)
    assert table(room.folder, "record")["mean"].tolist()[1:] == [0.123]


@slow
def test_an_early_tick_that_outlasts_the_grace_brings_no_second_move(room, monkeypatch):
    with room.running(grace=0):
        room.cycle()
        monkeypatch.setattr(CycleClock, "expected_cycles", lambda *_: 0.1)
        before = room.feeds
        for count in (2, 1):
            room.plc.set(count=count)
            room.settle()
        assert room.feeds == before and len(table(room.folder, "record")) == 1
        room.plc.set(count=2)  # a cycle without results counts once it is due
        monkeypatch.undo()
        wait_for(lambda: len(table(room.folder, "record")) == 2)


@slow
def test_a_glitch_during_a_step_raises_no_alarm(room, monkeypatch):
    step = rc.Controller.step

    def step_with_a_glitch(*arguments, **options):
        monkeypatch.undo()
        room.plc.set(count=room.plc["count"] + 1)
        return step(*arguments, **options)

    with room.running(grace=5):
        room.cycle()
        monkeypatch.setattr(rc.Controller, "step", step_with_a_glitch)
        room.cycle()
        room.plc.set(count=2)
        room.settle()
        assert room.cycle()["alarms"] == ""


@slow
def test_a_mode_that_cannot_be_read_is_manual_with_an_alarm(room):
    with room.running(auto=node("auto"), alarms=node("alarms")):
        room.plc.spoil("auto")
        assert room.cycle()[["status", "alarms"]].tolist() == ["manual", "bad_mode"]
        assert room.plc["alarms"] == "bad_mode"
        room.plc.set(auto=True)
        assert room.cycle(2)["alarms"] == ""


@slow
@pytest.mark.parametrize("typed", [70.0, -1e6])
def test_a_mistyped_set_point_is_ignored_and_blocks_no_limit(room, tank, typed):
    controller = controller_of(tank, limits={"mean": (None, 9.0)})
    nodes = {"setpoints": {"mean": node("target")}, "limits": {"mean": (None, node("most"))}}
    with room.running(controller, **nodes):
        room.plc.set(target=typed, most=0.8)
        assert "bad_target" in room.cycle()["alarms"]
    assert controller.setpoints["mean"] == 0.7 and controller.limits["mean"].upper == 0.8


@slow
def test_a_set_point_in_single_precision_is_the_one_that_was_typed(tank, tmp_path):
    with Plc(target=ua.Variant(0.7, ua.VariantType.Float)) as plc:
        room = Room(tank, plc, tmp_path)
        with room.running(setpoints={"mean": node("target")}):
            assert room.controller.setpoints["mean"] == 0.7
    assert "has changed" not in (tmp_path / "status.html").read_text()


@slow
def test_the_charts_keep_meters_apart_and_show_past_set_points(room):
    def heights(chart, style):
        figure = (room.folder / "status.html").read_text().split("<figure>")[chart + 1]
        paths = re.findall(f'class="{style}" d="(.*?)"', figure)
        return [float(y) for y in re.findall(r"[ML][\d.]+ ([\d.]+)", "".join(paths))]

    with room.running(readback={"feed[0]": node("meter")}, setpoints={"mean": node("target")}):
        room.cycle(meter=0.2)
        room.plc.set(target=0.6)
        room.cycle(meter=0.2)
    assert len(set(heights(0, "target"))) == 2
    assert len(meter := heights(-3, "measured")) == 2 and min(meter) > max(heights(-3, "past"))


@slow
def test_wiring_that_would_write_to_the_wrong_node_is_refused(tank, server):
    for wiring in ({"heartbeat": node("feed[0]")}, {"status": node("auto"), "auto": node("auto")}):
        with pytest.raises(rc.ModelError, match="used twice"):
            connect(tank, server.url, **wiring)
    with pytest.raises(rc.DataError, match="holds no number"):
        connect(tank, server.url, auto=node("status"))


@slow
def test_manual_mode_writes_nothing_and_the_return_is_bumpless(room):
    with room.running(auto=node("auto"), status=node("status")):
        room.cycle(2)
        room.plc.set(auto=False, **dict.fromkeys(FEEDS, 0.5))
        room.settle()
        written = len(room.plc.moves)
        assert room.cycle(3)["status"] == "manual" == room.plc["status"]
        assert len(room.plc.moves) == written
        room.plc.set(auto=True)
        room.cycle()
        assert room.feeds == pytest.approx([0.5 + MAX_MOVE] * 2, abs=1e-6)


@slow
def test_targets_from_nodes_hold_and_an_impossible_one_is_ignored(room, tank):
    controller = controller_of(tank, max_move=1, limits={"end": (None, 9.0)})
    nodes = {"setpoints": {"mean": node("target")}, "limits": {"end": (None, node("most"))}}
    with room.running(controller, **nodes):
        room.plc.set(target=0.4)
        room.cycle(12)
        assert room.plc["mean"] == pytest.approx(0.4, abs=0.003)
        room.plc.set(target=np.nan, most=0.2)
        assert "bad_target" in room.cycle(12)["alarms"]
        assert controller.setpoints["mean"] == 0.4 and room.plc["end"] < 0.205


@slow
def test_node_ids_follow_their_namespace_and_single_precision_passes_no_limit(tank, tmp_path):
    with Plc(
        **dict.fromkeys(FEEDS, ua.Variant(1.0, ua.VariantType.Float)), status=ua.LocalizedText("")
    ) as plc:
        room = Room(tank, plc, tmp_path)
        nodes = {name: f"ns={plc.index};s={name}" for name in (*FEEDS, "mean")}
        with room.running(
            controller_of(tank, bounds={"feed": (0, 1.1)}), nodes=nodes, status=node("status")
        ):
            room.cycle()
            plc.stop()
            plc.start(namespaces_before=2)
            plc.written.clear()
            wait_for(plc.written.is_set)
            assert "connection_lost" in room.cycle()["alarms"]
            room.cycle(3)
            assert 1.1 - 1e-6 < room.feeds[0] <= 1.1 and plc["status"].Text


@slow
def test_a_step_that_outlasts_its_cycle_is_an_alarm_and_the_record_stays_true(room, monkeypatch):
    step = rc.Controller.step

    def slow_step(*arguments, **options):
        monkeypatch.undo()
        room.plc.set(mean=0.51, count=room.plc["count"] + 1)
        return step(*arguments, **options)

    with room.running():
        room.cycle()
        before = room.feeds
        monkeypatch.setattr(rc.Controller, "step", slow_step)
        room.cycle()
        wait_for(lambda: len(table(room.folder, "advice")) == 3)
    assert "late_step" in table(room.folder, "advice")["alarms"][2]
    assert table(room.folder, "record")[FEEDS].iloc[2].tolist() == pytest.approx(before)


@slow
def test_a_password_in_the_clear_warns_before_it_is_sent(tank, server):
    with pytest.raises(rc.ResultWarning, match="in the clear"):  # warnings are errors here
        connect(tank, server.url, user="operator", password="word")


@slow
def test_a_short_soak(tmp_path):
    run = soak.Soak(1, tmp_path)
    verdicts = run.run(60, chance=0.3)
    assert all(run.faults.values()) and verdicts["recorded cycles"] > 25
    assert not any(found for found in verdicts.values() if isinstance(found, list)), verdicts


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
    """A minute passes before each number. A pair comes and goes within a cycle."""
    clock = [0.0]
    monkeypatch.setattr(cycle_detection.time, "time", lambda: clock[0])
    counter, last, found = cycle_detection.CycleCounter(Console()), counts[0], []
    counter.begin(last)
    for count in counts[1:]:
        if isinstance(count, tuple):
            assert not any(counter.has_ended(own, has_new_results=False) for own in count)
            continue
        clock[0] += 60
        assert counter.has_ended(count, has_new_results=True)
        found.append(counter.accept(count, last))
        last = count
    assert found == cycles


def test_a_second_loop_is_refused_at_once(tank, tmp_path):
    class Intruder(rc.SimulatedPlant):
        def advance(self, inputs):
            with pytest.raises(rc.DataError, match="Another loop is running"):
                rc.run_live(rc.SimulatedPlant(tank), controller_of(tank), tmp_path, cycles=1)
            return super().advance(inputs)

    rc.run_live(Intruder(tank), controller_of(tank), tmp_path, cycles=2)
    assert len(table(tmp_path, "record")) == 2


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


def test_a_page_that_cannot_be_written_stops_nothing(tank, tmp_path, caplog):
    (tmp_path / "status.html").mkdir()
    rc.run_live(rc.SimulatedPlant(tank), controller_of(tank), tmp_path, cycles=3)
    assert len(table(tmp_path, "advice")) == 3 and caplog.text.count("cannot be written") == 1


ODD_NAMES = ["=1+1", "<img src=x onerror=alert(1)>", "status", "time", "cycle", "tag", "value"]
ODD_NAMES += ["a", "a quality", "timestamp", "counter"]


@pytest.fixture
def odd_folder(tmp_path):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.c = pyo.Var(initialize=1, bounds=(0, 4)), pyo.Var(m.t, initialize=0.5)
    m.dc = DerivativeVar(m.c)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.u - m.c[t])
    outputs = dict.fromkeys(ODD_NAMES[:-1], rc.Mean(m.c))
    process = rc.Process(m, rc.Phase(m.t), inputs={"counter": rc.Input(m.u)}, outputs=outputs)
    controller = rc.RepetitiveController(process, setpoints=dict.fromkeys(outputs, 0.7))
    rc.run_live(rc.SimulatedPlant(process), controller, tmp_path, cycles=3)
    return process, tmp_path


def test_names_stay_text_in_the_files_and_are_read_back(odd_folder):
    process, folder = odd_folder
    header = table(folder, "record").columns
    assert header.is_unique and not header.str.startswith("=").any()
    data = rc.read_data(folder / "record.csv", process)
    assert set(ODD_NAMES) <= set(data) and data["counter"].iloc[0] == 1


def shown(browser, folder, *ids):
    browser.get((folder / "status.html").as_uri())
    assert not browser.get_log("browser")
    assert not browser.execute_script("return performance.getEntriesByType('resource').length")
    return [browser.find_element("id", own).text for own in ids]


@slow
def test_names_stay_text_on_the_page(browser, odd_folder):
    outputs, mode = shown(browser, odd_folder[1], "outputs", "mode")
    assert all(name in outputs for name in ODD_NAMES[:-1]) and mode == "stopped"
    assert not browser.find_elements("tag name", "img")


@slow
def test_the_page_in_health_in_alarm_and_in_manual_mode(browser, room):
    with room.running(auto=node("auto")):
        room.cycle(3)
        mode, count, inputs, age = shown(
            browser, room.folder, "mode", "alarm-count", "inputs", "age"
        )
        assert (mode, count) == ("auto", "no alarms") and "max_move" in inputs and "s old" in age
        assert browser.find_element("css selector", "svg .band").size["height"] > 0
        room.plc.refused = set(FEEDS)
        room.cycle()
        assert "BadUserAccessDenied" in shown(browser, room.folder, "alarms")[0]
        room.plc.set(auto=False)
        script = "return document.getElementById('mode')?.textContent"
        wait_for(lambda: time.sleep(0.2) or browser.execute_script(script) == "manual")  # by itself
        assert "the advice" in shown(browser, room.folder, "trends")[0]
        assert browser.find_elements("css selector", ".advice svg .plan")
