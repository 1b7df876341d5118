"""Better guesses for IDAES state blocks that nobody has initialized."""

import os
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_rc.modeling.reading.tracks import Track, Tracks


def inlet_values(tracks: Tracks, phase: int, outside: set[Track]) -> dict[int, float]:
    """Guesses for the variables that still have their default, by the ids of their data.

    Each takes the value of its nearest namesake that is given, as IDAES starts from an inlet.
    """
    groups: dict[Any, list[Track]] = {}
    for track in tracks.of_kind(pyo.Var, phase):
        if track.in_timed_block and type(track.last.parent_block()) is not BlockData:
            groups.setdefault((type(track.last.parent_block()), track.key[-1]), []).append(track)
    guesses: dict[int, float] = {}
    for group in groups.values():
        fixed = [
            track
            for track in group
            if (track.last.fixed or track in outside) and track.last.value is not None
        ]
        for track in (t for t in group if fixed and t not in outside):
            nearest = max(
                fixed, key=lambda other: len(os.path.commonprefix([track.name, other.name]))
            )
            guesses |= {
                id(d): nearest.last.value for d in (track.first, track.last) if is_default(d)
            }
    return guesses


def is_default(data: Any) -> bool:
    rule = data.parent_component()._rule_init
    if data.fixed or data.value is None or rule is None:
        return data.value is None
    return bool(
        rule.constant() and data.value == pyo.value(rule(data.parent_block(), data.index()))
    )
