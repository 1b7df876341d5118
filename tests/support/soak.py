"""A live loop in a process of its own, against a server that runs on by the clock and misbehaves.

The verdicts compare the loop's files with the server's own log.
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

BOUNDS, MAX_MOVE, PERIOD = (0.4, 2.5), 0.04, 0.25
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


def _loop(url, folder):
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
    """`log` has a row for each true cycle."""

    def __init__(self, seed, folder):
        self._random, self._folder = np.random.default_rng(seed), Path(folder) / "live"
        tank = models.reacting_tank()
        self._real = rc.SimulatedPlant(tank, start=rc.solve_css(tank), parameters={"k": 1.2})
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload([__name__])
        self.log, self.faults = [], dict.fromkeys(FAULTS, 0)
        self._meter_error, self._seen, self._is_half, self._ending = 0.02, 0, False, {}
        self._pauses, self._pausing = np.random.default_rng([seed, 1]), threading.Lock()

    def _start(self):
        self._child = self._context.Process(target=_loop, args=(self.plc.url, self._folder))
        self._child.start()

    def _kill(self):
        assert self._child.is_alive(), (
            f"The loop has ended by itself, with the code {self._child.exitcode}."
        )
        self._child.kill()
        self._child.join()

    def _starve(self, share, is_over):
        """A slow computer: the loop stands still at any point, now and then for several cycles."""
        while share and not is_over.wait(self._pauses.exponential(PERIOD / 2 * (1 / share - 1))):
            with self._pausing:
                os.kill(self._child.pid, signal.SIGSTOP)
            time.sleep(self._pauses.exponential(PERIOD / 2))
            with self._pausing:
                os.kill(self._child.pid, signal.SIGCONT)

    def _note_half_moves(self):
        for move in self.plc.moves[self._seen :]:
            taken = [own for own in move.values() if own[2]]
            if taken:  # a take-back names one feed alone
                self._is_half = len(taken) < len(move) and any(old != new for old, new, _ in taken)
        self._seen = len(self.plc.moves)
        self._is_half &= self.plc["auto"]

    def _end_cycle(self):
        plc, number = self.plc, len(self.log) + 1
        held = {name: plc[name] for name in FEEDS}
        outputs = self._real.advance({"feed": list(held.values())})
        tags = {k: outputs[k] + 0.002 * self._random.standard_normal() for k in ("mean", "end")}
        tags |= {"meter": held["feed[0]"] * (1 + self._meter_error), "count": _count(number)}
        self._note_half_moves()
        self.log.append({"true": number, "is_half": self._is_half, **held, **tags})
        self._meter_error = 0.02
        return tags

    def _inject(self, fault):
        plc, random = self.plc, self._random
        self.faults[fault] += 1
        match fault:
            case "refusal" | "jam":
                plc.refused, plc.jams = {str(random.choice(FEEDS))}, fault == "jam"
                self._ending["refusal"] = random.integers(1, 4)
            case "meter spike":
                self._meter_error = random.choice([-0.9, 0.8])
            case "manual":
                plc.set(auto=False)
                time.sleep(PERIOD / 5)
                plc.set(**{name: random.uniform(*BOUNDS) for name in FEEDS})
                self._ending["manual"] = random.integers(1, 4)
            case "new target":
                plc.set(target=random.uniform(0.2, 1.1))
            case "counter glitch":
                true = plc["count"]
                plc.set(count=int(random.choice([0, -1, 9999])))
                time.sleep(PERIOD / 8)
                plc.set(count=true)
            case "slow server":
                plc.delay, self._ending["slow"] = PERIOD / 8, 2
            case "late step":
                self._folder.with_name("stall").touch()
            case "server restart":
                plc.stop()
                plc.start(namespaces_before=int(random.integers(3)))
            case "kill":
                time.sleep(random.uniform(0, PERIOD / 10))  # in the step, or in its writes
                with self._pausing:
                    self._kill()
                    self._start()

    def _heal(self):
        self._ending = {fault: left - 1 for fault, left in self._ending.items()}
        if self._ending.get("refusal") == 0:
            self.plc.refused = set()
        if self._ending.get("manual") == 0:
            self.plc.set(auto=True)
        if self._ending.get("slow") == 0:
            self.plc.delay = 0.0

    def run(self, cycles, chance=0.2, starved=0.0):
        """The loop's process is suspended for the share `starved` of the time."""
        is_over = threading.Event()
        starving = threading.Thread(target=self._starve, args=(starved, is_over))
        with Plc() as self.plc:
            self.plc.set(count=_count(0))
            self._start()
            starving.start()
            try:
                wait_for(self.plc.written.is_set, 120)
                order = iter([])
                for k in range(cycles):
                    began = time.monotonic()
                    self._heal()
                    if k >= cycles - 8:
                        is_over.set()
                    if 4 < k < cycles - 8 and self._random.random() < chance:
                        if (fault := next(order, None)) is None:  # each kind in turn
                            fault = next(order := iter(self._random.permutation(FAULTS)))
                        self._inject(str(fault))
                    time.sleep(max(PERIOD - (time.monotonic() - began), PERIOD / 4))
                    self.plc.scan(self._end_cycle)
                time.sleep(PERIOD)
            finally:
                is_over.set()
                starving.join()
                self._kill()
        return self.verdicts()

    def verdicts(self):
        """Counts of what happened, and lists of what must not."""
        record, advice = (
            pd.read_csv(self._folder / f"{name}.csv", skiprows=1) for name in ("record", "advice")
        )
        log = pd.DataFrame(self.log)
        writes = [own for move in self.plc.moves for own in move.values()]
        rows = record.merge(
            log, how="left", left_on="counter", right_on="count", suffixes=["", "_"]
        )
        offset = (rows["cycle"] - rows["true"])[0]
        true = rows[["meter", "feed[1]_", "mean_", "end_"]].to_numpy()
        recorded = rows[[*FEEDS, "mean", "end"]].to_numpy()
        is_wrong = (~np.isclose(recorded, true, 1e-12, 0) & ~np.isnan(recorded)).any(axis=1)
        is_wrong |= rows["cycle"] - rows["true"] != offset
        alarms = advice.set_index(advice["cycle"] - offset)["alarms"].astype(object).fillna("")
        halves = log.loc[log["is_half"], "true"]
        return {
            "recorded cycles": len(record),
            "missing values": int(np.isnan(recorded).sum()),
            "writes": len(writes),
            "cycles with half a move": len(halves),
            "beyond a limit": [new for _, new, _ in writes if not BOUNDS[0] <= new <= BOUNDS[1]],
            "beyond max_move": [w for w in writes if abs(w[1] - w[0]) > MAX_MOVE * (1 + 1e-9)],
            "half moves without an alarm": [
                k for k in halves if "half_move" not in alarms[alarms.index >= k].iloc[0]
            ],
            "rows unlike the server's log": rows.loc[is_wrong, "true"].tolist(),
        }


def _count(cycle):
    """A 16-bit counter, which wraps in the twentieth cycle."""
    return (32748 + cycle + 2**15) % 2**16 - 2**15
