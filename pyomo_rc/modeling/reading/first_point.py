"""Collect the constraints at each phase's first time point: initial conditions, and limits there.

Radau elements need only the states from that point, so it is read apart from all others.
`compiling/initial_conditions.py` decides which of its equations determine states.
"""

from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.modeling.reading.leaves import variables_in
from pyomo_rc.modeling.reading.tracks import Track, Tracks


@dataclass
class FirstPoint:
    """The active constraints at the first time point of a phase: the member of each track.

    Attributes:
        equations: All equalities.
        special_limits: Inequalities that are stated for this point in particular.
        general_limits: Inequalities that are the first member of a limit for all times.
    """

    equations: dict[Track, Any] = field(default_factory=dict)
    special_limits: dict[Track, Any] = field(default_factory=dict)
    general_limits: dict[Track, Any] = field(default_factory=dict)


def collect_first_points(tracks: Tracks) -> list[FirstPoint]:
    """Return the `FirstPoint` of each phase.

    A constraint such as `m.c[0] == 1` has no time index, yet belongs to a first point. It is marked
    inactive in its track, so that it is not taken for one that holds at all times.
    """
    points = [FirstPoint() for _ in tracks.times]
    for track in tracks.by_key.values():
        if track.kind is not pyo.Constraint:
            continue
        phase = track.phase
        first = None if phase is None else tracks.times[phase].first()
        if (constraint := track.active_at(first)) is None:
            continue
        if phase is None:
            if not (variables := _timed_variables(tracks, constraint)):
                continue
            phase = variables[0][0].phase or 0
            check_at_first_point(tracks, track, phase, variables)
            track.inactive.add(None)
            if constraint.equality:
                constraint.deactivate()
        if constraint.equality:
            points[phase].equations[track] = constraint
        elif _recurs_later(tracks, track, first):
            points[phase].general_limits[track] = constraint
        else:
            points[phase].special_limits[track] = constraint
    return points


def _timed_variables(tracks: Tracks, constraint: Any) -> list[tuple[Track, float | None]]:
    """List the track and the time of each time-indexed variable in a constraint."""
    locations = (tracks.locations.get(id(variable)) for variable in variables_in(constraint.expr))
    return [location for location in locations if location and location[0].phase is not None]


def _recurs_later(tracks: Tracks, track: Track, first: float | None) -> bool:
    """Whether a constraint has the same variables at a later time point as at the first."""
    later = [time for time in track.data if time != first and time not in track.inactive]
    if not later:
        return False
    at_first, at_later = (
        {variable for variable, _ in _timed_variables(tracks, track.data[time])}
        for time in (first, later[-1])
    )
    return at_first == at_later


def check_at_first_point(
    tracks: Tracks, constraint: Track, phase: int, variables: list[tuple[Track, float | None]]
) -> None:
    """Refuse a constraint of a first point whose `variables` belong to another time or phase."""
    first = tracks.times[phase].first()
    elsewhere = [
        track.at(time).name for track, time in variables if (track.phase, time) != (phase, first)
    ]
    if elsewhere:
        is_untimed = constraint.phase is None
        where = "is not indexed by time" if is_untimed else "is at the first time point"
        raise ModelError(
            f"{constraint.name} uses {listing(elsewhere)} but {where}. Index it by the time set, "
            "and use one time in each member. State a periodic link with Phase(carry=), and a "
            "design limit in optimize_css."
        )
