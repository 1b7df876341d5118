"""A soak test: a live loop in a child process, against a server that runs by the clock.

Faults are injected at random. At the end, the loop's files are compared with the server's log.
"""

import logging
import multiprocessing
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pyomo_rc as rc
from tests.support import models
from tests.support.plc import FEEDS, Plc, connect, node, wait_for

BOUNDS = (0.4, 2.5)
MAX_MOVE = 0.04
PERIOD = 0.25  # seconds of real time for one cycle
METER_BIAS = 0.02  # relative, and too small for an alarm
QUIET_START, QUIET_END = 4, 8  # cycles without new faults, so that the loop starts and recovers
FAULTS = [
    "refusal",
    "jam",
    "meter spike",
    "manual",
    "new target",
    "counter glitch",
    "slow server",
    "late step",
    "server restart",
    "kill",
]


def _run_loop(url, folder):
    """Run in the child process. A file named "stall" makes the next step outlast its cycle."""
    logging.disable(logging.CRITICAL)
    tank = models.reacting_tank()
    controller = rc.RepetitiveController(
        tank, setpoints={"mean": 0.7}, bounds={"feed": BOUNDS}, max_move=MAX_MOVE, noise=0.002
    )
    step, stall = rc.Controller.step, Path(folder).with_name("stall")

    def stalling(*arguments, **options):
        if stall.exists():
            stall.unlink()
            time.sleep(1.3 * PERIOD)
        return step(*arguments, **options)

    rc.Controller.step = stalling  # of this process alone
    options = {"auto": node("auto"), "setpoints": {"mean": node("target")}}
    options |= {"readback": {"feed[0]": node("meter")}, "alarms": node("alarms")}
    while True:
        try:
            plant = connect(tank, url, bounds={"feed": BOUNDS}, timeout=None, **options)
            break
        except rc.DataError:  # the server is restarting
            time.sleep(0.1)
    rc.run_live(plant, controller, folder)


class Soak:
    """Plays the plant, and injects the faults.

    Attributes:
        log: A row for each true cycle.
        faults: How often each kind was injected.
    """

    def __init__(self, seed, folder):
        self._random = np.random.default_rng(seed)
        self._folder = Path(folder) / "live"
        tank = models.reacting_tank()
        self._true_plant = rc.SimulatedPlant(tank, start=rc.solve_css(tank), parameters={"k": 1.2})
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload([__name__])
        self.log = []
        self.faults = dict.fromkeys(FAULTS, 0)
        self._meter_error = METER_BIAS
        self._moves_seen = 0
        self._is_half = False
        self._cycles_left = {}  # of each fault that lasts
        self._pause_random = np.random.default_rng([seed, 1])
        self._child_lock = threading.Lock()  # no signal may go to a child that is being replaced

    def _start(self):
        self._child = self._context.Process(target=_run_loop, args=(self.plc.url, self._folder))
        self._child.start()

    def _kill(self):
        assert self._child.is_alive(), (
            f"The loop has ended by itself, with the code {self._child.exitcode}."
        )
        self._child.kill()
        self._child.join()

    def _starve(self, fraction, is_over):
        """Imitate a slow computer: suspend the loop at random, for this fraction of the time."""
        if not fraction:
            return
        mean_running_time = PERIOD / 2 * (1 / fraction - 1)
        while not is_over.wait(self._pause_random.exponential(mean_running_time)):
            with self._child_lock:
                os.kill(self._child.pid, signal.SIGSTOP)
            time.sleep(self._pause_random.exponential(PERIOD / 2))
            with self._child_lock:
                os.kill(self._child.pid, signal.SIGCONT)

    def _note_half_moves(self):
        for move in self.plc.moves[self._moves_seen :]:
            accepted = [(old, new) for old, new, is_accepted in move.values() if is_accepted]
            if accepted:  # a rollback writes one feed alone, and so counts as complete
                is_partial = len(accepted) < len(move)
                self._is_half = is_partial and any(old != new for old, new in accepted)
        self._moves_seen = len(self.plc.moves)
        self._is_half &= self.plc["auto"]

    def _end_cycle(self):
        """Simulate a cycle with the PLC's set points, log it, and return the new tags."""
        plc, number = self.plc, len(self.log) + 1
        setpoints = {name: plc[name] for name in FEEDS}
        outputs = self._true_plant.advance({"feed": list(setpoints.values())})
        tags = {k: outputs[k] + 0.002 * self._random.standard_normal() for k in ("mean", "end")}
        tags |= {
            "meter": setpoints["feed[0]"] * (1 + self._meter_error),
            "count": _counter_value(number),
        }
        self._note_half_moves()
        self.log.append({"true": number, "is_half": self._is_half, **setpoints, **tags})
        self._meter_error = METER_BIAS
        return tags

    def _inject(self, fault):
        plc, random = self.plc, self._random
        self.faults[fault] += 1
        match fault:
            case "refusal" | "jam":
                plc.refused, plc.jams = {str(random.choice(FEEDS))}, fault == "jam"
                self._cycles_left["refusal"] = random.integers(1, 4)
            case "meter spike":
                self._meter_error = random.choice([-0.9, 0.8])
            case "manual":
                plc.set(auto=False)
                time.sleep(PERIOD / 5)
                plc.set(**{name: random.uniform(*BOUNDS) for name in FEEDS})
                self._cycles_left["manual"] = random.integers(1, 4)
            case "new target":
                plc.set(target=random.uniform(0.2, 1.1))
            case "counter glitch":
                true = plc["count"]
                plc.set(count=int(random.choice([0, -1, 9999])))
                time.sleep(PERIOD / 8)
                plc.set(count=true)
            case "slow server":
                plc.delay, self._cycles_left["slow"] = PERIOD / 8, 2
            case "late step":
                self._folder.with_name("stall").touch()
            case "server restart":
                plc.stop()
                plc.start(namespaces_before=int(random.integers(3)))
            case "kill":
                time.sleep(random.uniform(0, PERIOD / 10))  # in the step, or in its writes
                with self._child_lock:
                    self._kill()
                    self._start()

    def _clear_expired_faults(self):
        self._cycles_left = {fault: left - 1 for fault, left in self._cycles_left.items()}
        if self._cycles_left.get("refusal") == 0:
            self.plc.refused = set()
        if self._cycles_left.get("manual") == 0:
            self.plc.set(auto=True)
        if self._cycles_left.get("slow") == 0:
            self.plc.delay = 0.0

    def run(self, cycles, chance=0.2, starved=0.0):
        """Run with a fault in each cycle by this `chance`, and return the `findings`.

        The loop's process is suspended for the fraction `starved` of the time.
        """
        is_over = threading.Event()
        starving = threading.Thread(target=self._starve, args=(starved, is_over))
        with Plc() as self.plc:
            self.plc.set(count=_counter_value(0))
            self._start()
            starving.start()
            try:
                wait_for(self.plc.written.is_set, 120)
                upcoming = []
                for k in range(cycles):
                    start_time = time.monotonic()
                    self._clear_expired_faults()
                    if k >= cycles - QUIET_END:
                        is_over.set()
                    if QUIET_START < k < cycles - QUIET_END and self._random.random() < chance:
                        # Each kind comes once before any comes again.
                        upcoming = upcoming or list(self._random.permutation(FAULTS))
                        self._inject(str(upcoming.pop(0)))
                    time.sleep(max(PERIOD - (time.monotonic() - start_time), PERIOD / 4))
                    self.plc.scan(self._end_cycle)
                time.sleep(PERIOD)
            finally:
                is_over.set()
                starving.join()
                self._kill()
        return self.findings()

    def findings(self):
        """Return counts of what happened, and lists of violations, which must be empty."""
        record, advice = (
            pd.read_csv(self._folder / f"{name}.csv", skiprows=1) for name in ("record", "advice")
        )
        log = pd.DataFrame(self.log)
        writes = [write for move in self.plc.moves for write in move.values()]
        rows = record.merge(
            log, how="left", left_on="counter", right_on="count", suffixes=["", "_"]
        )
        offset = (rows["cycle"] - rows["true"])[0]
        true = rows[["meter", "feed[1]_", "mean_", "end_"]].to_numpy()
        recorded = rows[[*FEEDS, "mean", "end"]].to_numpy()
        is_wrong = (~np.isclose(recorded, true, 1e-12, 0) & ~np.isnan(recorded)).any(axis=1)
        is_wrong |= rows["cycle"] - rows["true"] != offset
        alarms = advice.set_index(advice["cycle"] - offset)["alarms"].astype(object).fillna("")
        half_move_cycles = log.loc[log["is_half"], "true"]
        return {
            "recorded cycles": len(record),
            "missing values": int(np.isnan(recorded).sum()),
            "writes": len(writes),
            "cycles with half a move": len(half_move_cycles),
            "beyond a limit": [new for _, new, _ in writes if not BOUNDS[0] <= new <= BOUNDS[1]],
            "beyond max_move": [w for w in writes if abs(w[1] - w[0]) > MAX_MOVE * (1 + 1e-9)],
            "half moves without an alarm": [
                k for k in half_move_cycles if "half_move" not in alarms[alarms.index >= k].iloc[0]
            ],
            "rows unlike the server's log": rows.loc[is_wrong, "true"].tolist(),
        }


def _counter_value(cycle):
    """A 16-bit counter, which wraps in the twentieth cycle."""
    return (32748 + cycle + 2**15) % 2**16 - 2**15
