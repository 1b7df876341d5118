"""Find out whether a phase's equations depend on time itself.

Pyomo hands rules a plain number for time, so the expressions do not show it. Each rule is called
once more with a stand-in that works as an index and raises on any other use. If none raises, the
equations at one time point stand for all, and the model need not be discretized to compile it.
"""

import sys
from typing import Any

import pyomo.environ as pyo

from pyomo_rc.modeling import rules
from pyomo_rc.modeling.tracks import Tracks

_LOOKUP = "pyomo.core.base.indexed_component"


class _Time:
    """Hashes like one time point. It has no arithmetic, order or conversion to float."""

    def __init__(self, value: float, first: float) -> None:
        self.value, self.first, self.inspected = value, first, False

    def _note_use(self) -> None:
        frame: Any = sys._getframe(2)
        while (module := frame.f_globals.get("__name__", "")) != _LOOKUP:
            if not module.startswith("pyomo."):
                self.inspected = True
                return
            frame = frame.f_back

    def __hash__(self) -> int:
        self._note_use()
        return hash(self.value)

    def __eq__(self, other: object) -> bool:
        # Skipping the first point is the usual idiom, and Radau never uses that point.
        if other != self.first:
            self._note_use()
        return other == self.value

    def __float__(self) -> float:
        self.inspected = True  # even if the rule catches the error
        raise TypeError


def depends_on_time(tracks: Tracks, phase: int) -> bool:
    """False only if it is certain that every time point has the same equations."""
    time = tracks.times[phase]
    for component, own_phase, position in tracks.timed:
        if own_phase != phase:
            continue
        if component.ctype in (pyo.Block, pyo.Param):
            return True
        if component.ctype in (pyo.Constraint, pyo.Expression):
            stand_in = _Time(time.last(), time.first())
            try:
                _call_rule(component, position, stand_in)
            except Exception:
                return True
            if stand_in.inspected:
                return True
    return False


def _call_rule(component: Any, position: int, time: _Time) -> None:
    for index in component.index_set():
        if (
            rules.time_in(index, position) == time.value
            and rules.call(component, index, position, time) is time
        ):
            raise TypeError
