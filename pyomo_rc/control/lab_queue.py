"""Dated readings, such as a laboratory's, which say in which cycle they were sampled.

The estimator expects each output a fixed delay after its sample. A reading that comes later than
that is filed under the cycle in which it was due. One that comes sooner waits here until it is due.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.errors import DataError, whole_number
from pyomo_rc.modeling.layout import Layout, Values, named

_OUTPUT, _AGE, _VALUE = range(3)
"""The columns of the queue's arrays."""


def cycle_number(value: object, name: str) -> int:
    """Check a cycle's number. It may be a whole float, as tables and historians give it."""
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return whole_number(whole, name, least=0)


def sample_ages(layout: Layout, sampled: Values | int, now: int) -> np.ndarray:
    """Read a step's `sampled` into the cycles (outputs,) before cycle `now`; NaN if undated."""
    ages = np.full(len(layout), np.nan)
    if sampled is not None and not hasattr(sampled, "items"):
        sampled = dict.fromkeys(layout.sizes, sampled)
    for name, given in named(sampled, "sampled", DataError):
        entries = layout.where(name, DataError)
        if given is None or (isinstance(given, float) and np.isnan(given)):
            continue
        cycle = cycle_number(given, f"The cycle in which {name} was sampled")
        if cycle > now:
            raise DataError(
                f"{name} cannot have been sampled in cycle {cycle}, since this is cycle {now}. "
                "Cycles count from 0, unless cycle= gives the plant's own numbers."
            )
        ages[entries] = now - cycle
    return ages


@dataclass
class SampleQueue:
    """Dated readings, each as a row of its output's index, its age in cycles, and its value.

    Attributes:
        waiting: The readings that the estimator has not had yet.
        newest: Each output's last reading, by which a repeat of it is recognized.
    """

    waiting: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    newest: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))

    def add(self, readings: np.ndarray, ages: np.ndarray) -> None:
        """Queue those of the readings (outputs,) that have an age, and are no repeats."""
        for output in np.flatnonzero(~np.isnan(readings) & ~np.isnan(ages)):
            row = np.array([output, ages[output], readings[output]])
            if not (self.newest == row).all(axis=1).any():
                self.waiting = np.vstack([self.waiting, row])
                self.newest = np.vstack([self.newest[self.newest[:, _OUTPUT] != output], row])

    def pop_due(self, delays: np.ndarray, is_awaited: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Remove the oldest reading that is due of each awaited output.

        Returns:
            Those readings (outputs,), NaN where there is none, and the cycles since each was due.
        """
        readings = np.full(len(delays), np.nan)
        cycles_overdue = np.zeros(len(delays), int)
        remains = np.ones(len(self.waiting), bool)
        for k in np.argsort(-self.waiting[:, _AGE], kind="stable"):
            output, age = self.waiting[k, [_OUTPUT, _AGE]].astype(int)
            if is_awaited[output] and age >= delays[output] and np.isnan(readings[output]):
                readings[output] = self.waiting[k, _VALUE]
                cycles_overdue[output] = age - delays[output]
                remains[k] = False
        self.waiting = self.waiting[remains]
        return readings, cycles_overdue

    def end_cycle(self) -> None:
        self.waiting[:, _AGE] += 1
        self.newest[:, _AGE] += 1
