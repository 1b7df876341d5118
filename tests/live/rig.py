"""A test rig: a live loop in a thread, against a PLC whose cycles end when the test says so."""

import contextlib
import threading

import pandas as pd

import pyomo_rc as rc
from tests.support.plc import FEEDS, connect, wait_for

MAX_MOVE = 0.04


def controller_of(tank, **options):
    defaults = {"setpoints": {"mean": 0.7}, "max_move": MAX_MOVE, "noise": 0.005}
    return rc.RepetitiveController(tank, **defaults | options)


def read_journal(folder, name):
    """Read the "record" or the "advice" of a loop, with "" for no alarms."""
    table = pd.read_csv(folder / f"{name}.csv", skiprows=1, dtype={"alarms": str})
    return table.fillna({"alarms": ""})


class StopError(Exception):
    """Ends the loop's thread."""


class Rig:
    """Joins a `Plc`, the simulated tank behind it, and a loop in `folder`."""

    def __init__(self, tank, plc, folder):
        self.plc = plc
        self.folder = folder
        self.true_plant = rc.SimulatedPlant(tank, start=rc.solve_css(tank))
        self._tank = tank
        self._polls = 0
        self._is_stopping = False

    @contextlib.contextmanager
    def running(self, controller=None, **options):
        """Run the loop during a `with` block. The options are those of `OpcUaPlant`."""
        self.controller = controller or controller_of(self._tank)
        self._is_stopping = False
        errors = []

        def run_loop():
            try:
                rc.run_live(plant, self.controller, self.folder)
            except Exception as error:
                errors.append(error)

        def count_poll():
            notify_loop()
            self._polls += 1
            if self._is_stopping:
                raise StopError

        with connect(self._tank, self.plc.url, **options) as plant:
            notify_loop = plant._poller.notify_loop
            plant._poller.notify_loop = count_poll
            thread = threading.Thread(target=run_loop)
            thread.start()
            try:
                self.wait_for_polls()
                yield self
            finally:
                self._is_stopping = True
                thread.join()
                if not isinstance(errors[0], StopError):
                    raise errors[0]

    def wait_for_polls(self):
        """Wait until the loop has seen the server as it is now, and has reacted."""
        polls = self._polls
        wait_for(lambda: self._polls > polls + 2)

    def run_cycles(self, count=1, /, **tags):
        """End `count` cycles, with `tags` in place of the true values. Return the last advice."""
        for _ in range(count):
            rows = len(self.journal("advice"))
            outputs = self.true_plant.advance({"feed": self.feeds})
            true_tags = {"mean": outputs["mean"], "end": outputs["end"], "meter": self.feeds[0]}
            self.plc.set(**true_tags | {"count": self.plc["count"] + 1} | tags)
            wait_for(lambda rows=rows: len(self.journal("advice")) > rows)
            self.wait_for_polls()
        return self.journal("advice").iloc[-1]

    def journal(self, name):
        return read_journal(self.folder, name)

    @property
    def feeds(self):
        """The set points that the PLC holds now."""
        return [self.plc[name] for name in FEEDS]
