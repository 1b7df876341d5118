"""Readings that say in which cycle they were sampled.

The estimator expects each output a fixed `delay` after its sample. A reading that comes later is
filed under the cycle in which it was due. One that comes sooner waits here until it is.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_rc.errors import DataError, whole_number
from pyomo_rc.modeling.layout import Layout, Values, named


def cycle_number(value: object, name: str) -> int:
    """Tables and historians give whole numbers as floats."""
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return whole_number(whole, name, least=0)


def sample_ages(layout: Layout, sampled: Values | int, now: int) -> np.ndarray:
    """(outputs,): how many cycles before cycle `now` each was sampled; NaN if it does not say."""
    ages = np.full(len(layout), np.nan)
    if sampled is not None and not hasattr(sampled, "items"):
        sampled = dict.fromkeys(layout.sizes, sampled)
    for name, given in named(sampled, "sampled", DataError):
        places = layout.where(name, DataError)
        if given is None or (isinstance(given, float) and np.isnan(given)):
            continue
        cycle = cycle_number(given, f"The cycle in which {name} was sampled")
        if cycle > now:
            raise DataError(
                f"{name} cannot have been sampled in cycle {cycle}, since this is cycle {now}. "
                "Cycles count from 0, unless cycle= gives the plant's own numbers."
            )
        ages[places] = now - cycle
    return ages


@dataclass
class SampleQueue:
    """
    Attributes:
        waiting: A row for each reading that the estimator has not had: output, age and value.
        newest: The same for each output's last reading. A laboratory's display repeats it.
    """

    waiting: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    newest: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))

    def add(self, measured: np.ndarray, ages: np.ndarray) -> None:
        for output in np.flatnonzero(~np.isnan(measured) & ~np.isnan(ages)):
            row = np.array([output, ages[output], measured[output]])
            if not (self.newest == row).all(axis=1).any():
                self.waiting = np.vstack([self.waiting, row])
                self.newest = np.vstack([self.newest[self.newest[:, 0] != output], row])

    def take(self, delays: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The oldest due reading of each `wanted` output, or NaN, and how overdue it is."""
        measured, overdue = np.full(len(delays), np.nan), np.zeros(len(delays), int)
        kept = np.ones(len(self.waiting), bool)
        for k in np.argsort(-self.waiting[:, 1], kind="stable"):
            output, age = self.waiting[k, :2].astype(int)
            if wanted[output] and age >= delays[output] and np.isnan(measured[output]):
                measured[output], overdue[output] = self.waiting[k, 2], age - delays[output]
                kept[k] = False
        self.waiting = self.waiting[kept]
        return measured, overdue

    def end_cycle(self) -> None:
        self.waiting[:, 1] += 1
        self.newest[:, 1] += 1
