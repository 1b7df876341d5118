"""A phase's inequalities, as margins that must be at least 0.

A limit that the settings alone decide can be checked before any solve, and is never exceeded. A
*path constraint* depends on the solution: a design imposes it, and other jobs only warn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.errors import ModelError
from pyomo_rc.kernel.function import depends_on
from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.modeling.reading.moving_bounds import BOUNDS_SUFFIX
from pyomo_rc.modeling.reading.tracks import Track, Tracks
from pyomo_rc.modeling.translator import Translator


@dataclass(frozen=True)
class Side:
    """The lower or the upper side of an inequality lower <= body <= upper."""

    track: Track
    is_upper: bool

    @property
    def name(self) -> str:
        """Its name in messages. A bound that became a constraint is named after its variable."""
        name = self.track.name
        if self.track.local_name.endswith(BOUNDS_SUFFIX):
            name = "".join(name.rsplit(BOUNDS_SUFFIX, 1))
        return limit_name(name, self.is_upper)

    def margin(self, translate: Translator, constraint: Any) -> Term:
        """Translate the margin of one member. It is infinite if that is None or lacks this side."""
        if constraint is None:
            return np.inf
        lower, body, upper = constraint.to_bounded_expression()
        if (upper if self.is_upper else lower) is None:
            return np.inf
        pair = (body, upper) if self.is_upper else (lower, body)
        smaller, larger = (translate.within(self.track.name, part) for part in pair)
        return translate.difference(larger, smaller)


def limit_name(quantity: str, is_upper: bool) -> str:
    return f"the {'upper' if is_upper else 'lower'} limit of {quantity}"


def limited_quantity(name: str) -> str:
    """The inverse of `limit_name`: the constraint or variable that a side belongs to."""
    return name.split(" limit of ", 1)[1]


def sides_of(track: Track, constraints: Sequence[Any]) -> list[Side]:
    """List the sides that any of these members of a track has."""
    triples = [constraint.to_bounded_expression() for constraint in constraints]
    sides = []
    if any(lower is not None for lower, _, _ in triples):
        sides.append(Side(track, is_upper=False))
    if any(upper is not None for _, _, upper in triples):
        sides.append(Side(track, is_upper=True))
    return sides


def active_sides(tracks: Tracks, phase: int, times: Sequence[float]) -> list[Side]:
    """List the sides that are active at any of these times, and then those without a time index."""
    sides = []
    for track in (*tracks.of_kind(pyo.Constraint, phase), *tracks.of_kind(pyo.Constraint, None)):
        members = [track.active_at(None)] if track.phase is None else map(track.active_at, times)
        active = [member for member in members if member is not None]
        inequalities = [member for member in active if not member.equality]
        if inequalities and len(inequalities) < len(active):
            raise ModelError(f"{track.name} is an equation at some times, and a limit at others.")
        sides += sides_of(track, inequalities)
    return sides


class Limits:
    """The margins of one phase, sorted into limits on the settings and path constraints.

    Args:
        graph: Holds the margins.
        unknowns: The symbols whose values only a solve gives.
        names, margins: Of the limits at the collocation points.
        at_start: The margin of each side at the first time point.

    Attributes:
        setting_names, setting_margins: The names and the margins of the limits on the settings.
        path_names, path_margins: The names and the margins of the path constraints.
        first_setting_margins, first_path_margins: Both kinds at the first point, by name.
        at_first_point: The inequalities behind those.
    """

    def __init__(
        self,
        graph: Graph,
        unknowns: Sequence[int],
        names: list[str],
        margins: list[Term],
        at_start: dict[Side, Term],
    ) -> None:
        is_path = depends_on(graph, margins, unknowns)
        self.setting_names = [names[k] for k in np.flatnonzero(~is_path)]
        self.setting_margins = [margins[k] for k in np.flatnonzero(~is_path)]
        self.path_names = [names[k] for k in np.flatnonzero(is_path)]
        self.path_margins = [margins[k] for k in np.flatnonzero(is_path)]
        self.first_setting_margins: dict[str, Term] = {}
        self.first_path_margins: dict[str, Term] = {}
        is_path = depends_on(graph, list(at_start.values()), unknowns)
        for k, (side, margin) in enumerate(at_start.items()):
            (self.first_path_margins if is_path[k] else self.first_setting_margins)[side.name] = (
                margin
            )
        self.at_first_point = {side.track for side in at_start}
