"""A phase's inequalities, as margins that must be at least 0."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.errors import ModelError
from pyomo_rc.kernel.function import depends_on
from pyomo_rc.kernel.graph import Term
from pyomo_rc.modeling.compiling.symbolic import Translator
from pyomo_rc.modeling.reading.moving_bounds import SUFFIX
from pyomo_rc.modeling.reading.tracks import Track, Tracks

if TYPE_CHECKING:
    from pyomo_rc.modeling.compiling.equations import Equations

_SIDES = ("lower", "upper")


@dataclass(frozen=True)
class Side:
    """One side of an inequality: 0 is its lower limit, and 2 its upper one."""

    track: Track
    place: int

    @property
    def name(self) -> str:
        name = self.track.name
        if self.track.key[-1][0].endswith(SUFFIX):
            name = "".join(name.rsplit(SUFFIX, 1))
        return f"the {_SIDES[self.place // 2]} limit of {name}"

    def margin(self, translate: Translator, data: Any) -> Term:
        """Infinite where the inequality is skipped, or lacks this side."""
        parts = (None,) * 3 if data is None else data.to_bounded_expression()
        if parts[self.place] is None:
            return np.inf
        low, high = (
            translate.within(self.track.name, parts[k])
            for k in ((0, 1) if self.place == 0 else (1, 2))
        )
        return translate.difference(high, low)


def sides_of(track: Track, members: list[Any]) -> list[Side]:
    parts = [data.to_bounded_expression() for data in members]
    return [Side(track, place) for place in (0, 2) if any(p[place] is not None for p in parts)]


def inequalities(tracks: Tracks, phase: int, times: list[float]) -> list[Side]:
    """Those that are active at any of these times, and those without a time."""
    found = []
    for track in (*tracks.of_kind(pyo.Constraint, phase), *tracks.of_kind(pyo.Constraint, None)):
        members = [
            data
            for time in ([None] if track.phase is None else times)
            if (data := active_member(track, time)) is not None
        ]
        limits = [data for data in members if not data.equality]
        if limits and len(limits) < len(members):
            raise ModelError(f"{track.name} is an equation at some times, and a limit at others.")
        found += sides_of(track, limits)
    return found


def active_member(track: Track, time: Any) -> Any:
    time = None if track.phase is None else time
    return None if time in track.inactive else track.data.get(time)


class Limits:
    """Margins are terms in the symbols of the phase.

    Attributes:
        of_settings, hard: The names and margins of the limits that the settings alone decide.
        of_states, path: Those of the others.
        first_hard, first_path: The same at the first point, by name.
        at_first_point: The inequalities behind those.
    """

    def __init__(
        self, phase: "Equations", names: list[str], margins: list[Term], first: dict[Side, Term]
    ) -> None:
        unknowns = phase.slope + phase.w + phase.found
        moves = depends_on(phase.graph, margins, unknowns)
        self.of_settings, self.of_states = (
            [names[k] for k in np.flatnonzero(m)] for m in (~moves, moves)
        )
        self.hard, self.path = ([margins[k] for k in np.flatnonzero(m)] for m in (~moves, moves))
        self.first_hard: dict[str, Term] = {}
        self.first_path: dict[str, Term] = {}
        first_moves = depends_on(phase.graph, list(first.values()), unknowns)
        for (side, margin), is_path in zip(first.items(), first_moves, strict=True):
            (self.first_path if is_path else self.first_hard)[side.name] = margin
        self.at_first_point = {side.track for side in first}
