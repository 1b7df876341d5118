"""Set points and limits of a live loop: from the program, from Python later, and from nodes.

Whoever spoke last is right, across restarts too. A program that starts with the same targets as the
last time has said nothing new, and neither has a node that holds the same value.
"""

import logging
from dataclasses import asdict
from typing import Any

import numpy as np

from pyomo_rc.control.core import Core
from pyomo_rc.control.limits import Limit
from pyomo_rc.errors import ModelError
from pyomo_rc.live.console import Console, LoopAlarm

_log = logging.getLogger(__name__)

Table = dict[str, dict[str, Any]]
"""By kind, "set point" or "limit", and then by label: the fields of a `Limit`, as plain data."""
_SIDES = {"set point": ("setpoint",), "limit": ("lower", "upper")}
"""The nodes that make up a target of each kind. They are taken or ignored together."""


def _ends(lower: float, upper: float) -> dict[str, float | None]:
    pairs = zip(("lower", "upper"), (lower, upper), strict=True)
    return {side: float(end) if np.isfinite(end) else None for side, end in pairs}


def _text(own: dict[str, Any]) -> str:
    lower, upper = own["lower"], own["upper"]
    return f"{lower:g}" if lower == upper else f"({lower}, {upper})"


class Targets:
    """With `has_setpoints` False, an optimizer sets them and only the limits are the operator's."""

    def __init__(self, core: Core, console: Console, has_setpoints: bool) -> None:
        self._core, self._console = core, console
        self._has_setpoints = has_setpoints and core.state.target is not None
        self._given = self._known = self._now()
        self._is_new = core.state.loop.cycle is None
        self._built = self._as_built()
        self._nodes: dict[str, dict[str, float]] = {}

    def _table(self, setpoints: np.ndarray | None, limits: dict[str, Limit]) -> Table:
        labels = self._core.spec.outputs.labels
        used = [] if setpoints is None else np.flatnonzero(~np.isnan(setpoints[0])).tolist()
        return {
            "set point": {
                labels[k]: _ends(*setpoints[:, k]) for k in used if setpoints is not None
            },
            "limit": {label: asdict(limit) for label, limit in limits.items()},
        }

    def _now(self) -> Table:
        core = self._core
        setpoints = core.target.setpoints if self._has_setpoints else None
        return self._table(setpoints, core.spec.limits.by_label())

    def _as_built(self) -> Table:
        spec: Any = self._core.spec
        setpoints = spec.options.goal.setpoints if self._has_setpoints else None
        return self._table(setpoints, spec.limits.as_built)

    def _set(self, kind: str, label: str, own: dict[str, Any]) -> None:
        core = self._core
        with core.lock:
            if kind == "limit":
                core.spec.limits.change({label: Limit(**own)})
            else:
                value = own["lower"] if own["lower"] == own["upper"] else Limit(**own)
                core.retarget(core.setpoints_with({label: value}))

    def resume(self, stored: dict[str, Any] | None) -> None:
        """After the controller has been restored. A folder of format 2 has nothing `stored`."""
        saved: Table = stored["in force"] if stored else self._now()
        built_then = stored["built"] if stored else self._as_built()
        self._nodes = stored["nodes"] if stored else {}
        for kind, given in self._given.items():
            for label, own in given.items():
                old = saved[kind].get(label) or own
                then = built_then[kind].get(label) or {}
                built = self._built[kind][label]
                news = {
                    field: value
                    for field, value in own.items()
                    if not (self._is_new and value == built[field] == then.get(field, np.nan))
                }
                try:
                    self._set(kind, label, kept := old | news)
                except ModelError:  # one end has passed the other
                    self._set(kind, label, kept := own)
                head = f"The {kind} of {label} is {_text(kept)}"
                if kept != old:
                    self._tell(f"{head} as the program says, not {_text(old)}.")
                elif kept != own:
                    self._tell(f"{head} as it was changed while running, not {_text(own)}.")
        self._known = self._now()

    def _tell(self, text: str) -> None:
        self._console.alarms.note(text)
        _log.warning("%s", text)

    def check_nodes(self) -> None:
        for label, values in self._console.targets.items():
            for side in values:
                kind = "set point" if side == "setpoint" else "limit"
                own = self._known[kind].get(label)
                if own is None or (kind == "limit" and own[side] is None):
                    raise ModelError(
                        f"{label} has a node for a {kind} that the controller does not have."
                    )

    def update(self) -> bool:
        """Take what has changed on the nodes. Gives whether any target has changed, anywhere."""
        for label, values in self._console.targets.items():
            taken = self._nodes.setdefault(label, {})
            for kind, sides in _SIDES.items():
                news = {s: values[s] for s in sides if s in values and values[s] != taken.get(s)}
                try:
                    self._take(label, news)
                    taken |= news
                except ModelError as error:
                    cause = f"Ignoring the {kind} of {label} on the server. {error}"
                    self._console.alarms.raise_(LoopAlarm.BAD_TARGET, cause)
        before, self._known = self._known, self._now()
        for kind, present in self._known.items():
            for label in (label for label, own in present.items() if own != before[kind][label]):
                text = f"The {kind} of {label} has changed to {_text(present[label])}."
                self._console.alarms.note(text)
                _log.info("%s", text)
        return before != self._known

    def _take(self, label: str, news: dict[str, float]) -> None:
        """`news` holds a set point, or sides of a limit."""
        if (value := news.get("setpoint")) is not None:
            self._check_possible(label, value)
            # A node moves the one end of a range that has only one.
            own = self._now()["set point"].get(label, {"lower": value, "upper": value})
            self._set("set point", label, {s: None if own[s] is None else value for s in own})
        elif news and (limit := self._now()["limit"].get(label)):
            self._set("limit", label, limit | news)

    def _check_possible(self, label: str, value: float) -> None:
        """What could not be a reading of an output cannot be its set point."""
        core, spec = self._core, self._core.spec
        readout, (k,) = spec.system.readout, spec.outputs.where(label)
        if not readout.lower[k] <= value <= readout.upper[k]:
            raise ModelError(f"It is {value:g}, outside the output's bounds.")
        values = np.where(np.arange(len(spec.outputs)) == k, value, np.nan)
        with core.lock:
            if spec.plausible.excludes(values, core.estimator.outputs)[k]:
                raise ModelError(f"It is {value:g}, far beyond all that the model can reach.")

    def stored(self) -> dict[str, Any]:
        return {"in force": self._known, "built": self._built, "nodes": self._nodes}
