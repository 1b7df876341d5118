"""Better first guesses for IDAES state blocks that nobody has initialized.

IDAES gives each state variable a generic default, such as 298 K, and expects the user to run its
initializers, which copy an inlet's values into the unit. This does the same from the names alone.
"""

import os
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_rc.modeling.reading.tracks import Track, Tracks


def inlet_values(tracks: Tracks, phase: int, setting_tracks: set[Track]) -> dict[int, float]:
    """Return guesses for the variables that still have their default, by the ids of their members.

    Each takes the value of the same variable in another state block of its class, where that is
    fixed or an input. Of several, the one whose name begins most like its own is the nearest.
    """
    groups: dict[tuple[type, object], list[Track]] = {}
    for track in tracks.of_kind(pyo.Var, phase):
        if track.in_timed_block and type(block := track.last.parent_block()) is not BlockData:
            groups.setdefault((type(block), track.key[-1]), []).append(track)
    guesses: dict[int, float] = {}
    for group in groups.values():
        inlets = [
            track
            for track in group
            if (track.last.fixed or track in setting_tracks) and track.last.value is not None
        ]
        for track in group:
            if not inlets or track in setting_tracks:
                continue
            nearest = max(
                inlets, key=lambda inlet: len(os.path.commonprefix([track.name, inlet.name]))
            )
            for member in filter(has_default_value, (track.first, track.last)):
                guesses[id(member)] = nearest.last.value
    return guesses


def has_default_value(member: Any) -> bool:
    """Whether a variable has no value, or is free and has the constant that it was built with."""
    rule = member.parent_component()._rule_init  # noqa: SLF001
    if member.fixed or member.value is None or rule is None:
        return member.value is None
    if not rule.constant():
        return False
    return bool(member.value == pyo.value(rule(member.parent_block(), member.index())))
