"""Convert a controller's file of format version 2 to version 3.

It only rearranges plain data. The names on both sides are stored ones, and not those of Python
classes or fields: `stored_names.py` links those of version 3 to the code.
"""

from typing import Any

import numpy as np

from pyomo_rc.control.sensors import INTERVALS_KEPT
from pyomo_rc.control.tuning import Tuning

_RENAMED_RECORDS: dict[str, tuple[str, dict[str, str]]] = {
    "origin": ("Origin", {"settings": "vector", "state": "state", "state is known": "known"}),
    "loop": (
        "LoopState",
        {
            "settings": "settings",
            "last settings": "last",
            "settings before last": "before",
            "expected outputs": "expected",
            "outputs read": "taken",
            "prediction errors": "innovations",
            "status": "status",
            "cycle number": "cycle",
        },
    ),
    "observation": (
        "Observation",
        {
            "settings": "vector",
            "readings": "measured",
            "noise": "noise",
            "beyond gate": "suspect",
            "cost before": "cost_before",
        },
    ),
    "arrival": ("Arrival", {"mean": "mean", "covariance root": "root", "steady at": "steady_at"}),
    "newest cycle": ("NewestCycle", {"start": "start", "end": "end", "outputs": "outputs"}),
    "stage": (
        "Stage",
        {
            "changes": "changes",
            "change variances": "jumps",
            "reading variances": "outliers",
            "linearization": "point",
        },
    ),
    "fit": (
        "WindowFit",
        {
            "first cycle": "first",
            "arrival": "arrival",
            "arrival offset": "offset",
            "first linearization": "first_point",
            "newest cycle": "newest",
            "parameter root": "parameter_root",
            "stages": "stages",
            "earlier cost": "earlier",
            "misfit": "misfit",
            "prices": "prices",
            "cost": "cost",
        },
    ),
    "rival": ("Hypothesis", {"fit": "fit", "may merge": "may_merge", "hurried": "hurried"}),
    "rival search": (
        "Search",
        {
            "guesses left": "left",
            "onset": "onset",
            "resume at": "resume_at",
            "rest": "rest",
            "parameters checked": "checked",
            "began": "began",
        },
    ),
    "sensors": (
        "SensorHistory",
        {
            "last readings": "value",
            "cycles unchanged": "unchanged",
            "last hold": "hold",
            "smallest change": "display",
            "last change": "change",
            "jitter": "jitter",
            "expected change": "expected",
            "cycles stale": "stale",
            "cycles silent": "silent",
            "last interval": "spans",
        },
    ),
    "oscillation": (
        "Oscillation",
        {
            "swing": "swing",
            "return": "back",
            "previous swing": "previous",
            "summed errors": "innovations",
            "cycles since turn": "age",
            "half waves": "waves",
            "cycles of alarm": "alarmed",
            "detuning": "detuning",
        },
    ),
    "progress": (
        "Progress",
        {
            "mode": "mode",
            "stalled plans": "stalled",
            "guesses tried": "tried",
            "wait": "wait",
            "next wait": "next_wait",
            "error at stall": "stalled_at",
            "excursions": "excursions",
            "destination": "destination",
            "cycles left": "cycles_left",
            "idle cycles": "idle",
            "error when idle": "idle_at",
            "off target": "off_target",
            "unreachable": "unreachable",
        },
    ),
    "optimizer": (
        "OptimizerState",
        {
            "recent cycles": "recent",
            "settled states": "points",
            "rounds": "rounds",
            "cycles": "cycle",
            "cycles waited": "waited",
            "test steps": "probes",
            "calm rounds": "calm",
        },
    ),
}
"""By a record's name in version 2: its name in version 3, and the new key for each old one."""


def _renamed(item: Any) -> Any:
    """Convert the records in `item` that differ only in their names."""
    if isinstance(item, list):
        return [_renamed(part) for part in item]
    if not isinstance(item, dict) or item["is"] not in _RENAMED_RECORDS:
        return item
    kind, fields = _RENAMED_RECORDS[item["is"]]
    return {"is": kind} | {field: _renamed(item[key]) for key, field in fields.items()}


def _estimator(saved: dict[str, Any], relinearize: bool) -> dict[str, Any]:
    fit = _renamed(saved["best fit"])
    points = [fit["first_point"], *(stage["point"] for stage in fit["stages"] if stage["point"])]
    return {
        "is": "EstimatorState",
        "fit": fit,
        "prior": saved["prior"],
        "innovations": saved["recent errors"],
        "search": _renamed(saved["rival search"]),
        "frozen": None if relinearize else points[-1],
        "hypotheses": _renamed(saved["rivals"]),
        "window": _renamed(saved["window"]),
        "cycles": saved["cycles begun"],
        "is_open": saved["cycle is open"],
    }


def _sensors(saved: dict[str, Any]) -> dict[str, Any]:
    sensors = _renamed(saved)
    return sensors | {"spans": np.tile(sensors["spans"], (INTERVALS_KEPT, 1))}


def _target(saved: dict[str, Any]) -> dict[str, Any]:
    progress = _renamed(saved["progress"])
    progress["lingers"] = progress["idle"] >= Tuning().target.max_offset_cycles
    return {
        "is": "TargetState",
        "setpoints": np.tile(saved["set points"], (2, 1)),
        "reference": saved["reference"],
        "progress": progress,
    }


def upgraded(data: dict[str, Any]) -> dict[str, Any]:
    """Return the file's data as version 3 holds it. Fields that it lacks take their defaults."""
    limited, tracking = data["limited outputs"], data.get("tracking")
    rejections = {
        "impossible": data["impossible readings"],
        "has_wild_input": data["impossible inputs"],
    }
    state = {
        "is": "ControllerState",
        "loop": _renamed(data["loop"]) | rejections,
        "sensors": _sensors(data["sensors"]),
        "estimator": _estimator(data["estimator"], data["structure"]["relinearize"]),
        "oscillation": _renamed(data["oscillation"]),
        "limits": {
            "is": "LimitHistory",
            "recent": limited["history"],
            "scatter": limited["scatter"],
            "deviations": np.zeros((1, len(data["structure"]["outputs"]))),
        },
        "target": tracking and _target(tracking),
        "plan": {
            "is": "PlanState",
            "moves": data["loop"]["planned moves"],
            "radius": float(data["trust radius"]),
        },
        "alarms": data["alarms"],
    }
    return data | {
        "origin": _renamed(data["origin"]),
        "first set points": tracking and np.tile(tracking["first set points"], (2, 1)),
        "state": state,
        "optimizer": _renamed(data.get("optimizer")),
    }
