"""Refuse constraints and expressions that have no form between the model's time points.

Discretization builds new time points from a component's rule. A member that was changed by hand, or
added by hand for one time, would silently be lost there.
"""

from typing import Any

import pyomo.environ as pyo

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.equivalence import is_multiple, is_same
from pyomo_rc.modeling.reading.tracks import Track, Tracks


def check_follows_rule(component: Any, position: int, time_set: Any) -> None:
    """Check that all active members after the first time point are what the rule builds.

    A constraint that was only scaled, as IDAES does, is set back to its rule's form.
    """
    if component.ctype not in rules.EQUATION_KINDS:
        return
    for index, member in component.items():
        time = rules.time_in(index, position)
        if time == time_set.first() or not member.active:
            continue
        built = rules.call(component, index, position, time)
        if is_same(member, built, {}):
            continue
        if component.ctype is pyo.Constraint and is_multiple(member, built):
            member.set_value(built)
            continue
        raise ModelError(
            f"{member.name} is no longer what its rule gives, so it cannot be built at new time "
            "points. If it was edited by hand, put the change in the rule. If the rule reads a "
            "loop variable k, bind it as a default argument: lambda m, t, k=k: ..."
        )


def check_same_at_all_times(tracks: Tracks, component: Any, position: int, time_set: Any) -> None:
    """Check that a component without a rule has one form at all time points after the first."""
    if component.ctype not in rules.EQUATION_KINDS or len(time_set) <= 2:
        return
    if getattr(component, "rule", None) is not None:
        return
    forms: dict[Track, set[str]] = {}
    for index, member in component.items():
        if rules.time_in(index, position) != time_set.first():
            forms.setdefault(tracks.track_of(member), set()).add(_without_times(tracks, member))
    for track, texts in forms.items():
        later_times = track.data.keys() - {time_set.first()}
        if len(texts) > 1 or len(later_times) < len(time_set) - 1:
            raise ModelError(
                f"{track.name} differs between the times where it was added by hand. Build it "
                "with a rule."
            )


def _without_times(tracks: Tracks, member: Any) -> str:
    """Print a member's expression with the time left out of all indices."""
    if not hasattr(member.expr, "to_string"):
        return str(member.expr)
    return member.expr.to_string(labeler=lambda leaf: tracks.track_of(leaf).name)
