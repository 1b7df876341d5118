"""Tell which values on a server are the results of the cycle that has just ended.

A source timestamp says when a value last changed (OPC 10000-4, 7.11.3). But some servers renew it
at each scan of the controller, and others at each result, even if the number is the same.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from pyomo_rc.live.connection import Reading

_SCANS = 2
"""A node is scanned if its stamp moves on so often within a cycle, while its value stays."""

Readings = Mapping[str, Reading]


def _differs(first: Reading, second: Reading) -> bool:
    return not np.array_equal(first.value, second.value, equal_nan=True)


class Results:
    """Follows the outputs' `nodes`. With `take_unchanged`, an old stamp does not void a value."""

    def __init__(self, nodes: Iterable[str], counter: str, take_unchanged: bool) -> None:
        self._nodes, self._counter, self._take_unchanged = set(nodes), counter, take_unchanged
        self._scanned: set[str] = set()
        self.begin({})

    def begin(self, readings: Readings) -> None:
        """With what the server holds as a cycle begins."""
        self._before = self._previous = self._while_running = readings
        self._scans = dict.fromkeys(self._nodes, 0)

    def see(self, readings: Readings, is_running: bool) -> None:
        for node in self._nodes:
            own, previous = readings[node], self._previous[node]
            self._scans[node] += own.is_newer_than(previous) and not _differs(own, previous)
        self._scanned |= {node for node, count in self._scans.items() if count >= _SCANS}
        self._previous = readings
        self._while_running = readings if is_running else self._while_running

    def any_changed(self, readings: Readings, since: Readings | None = None) -> bool:
        before = since or self._before
        return any(
            _differs(readings[node], before[node]) and np.isfinite(readings[node].value).all()
            for node in self._nodes
        )

    def has_arrived(self, readings: Readings, node: str, cycles: float) -> bool:
        """Whether there is no need to wait for it. `cycles` have ended since `begin`."""
        own = readings[node]
        if node in self._scanned:
            return _differs(own, self._while_running[node])
        now, then = readings[self._counter].stamp, self._before[self._counter].stamp
        if cycles > 1 and not (
            own.stamp and now and then and own.stamp >= now - (now - then) / cycles / 2
        ):
            return False  # it must be from the last of them
        return own.is_newer_than(self._before[node])

    def counts(self, readings: Readings, node: str, cycles: float) -> bool:
        """Whether it is a result, once the waiting is over."""
        if self._take_unchanged or node in self._scanned:
            return bool(np.isfinite(readings[node].value).all())
        return self.has_arrived(readings, node, cycles)
