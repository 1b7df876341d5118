"""Follow every variable, expression and constraint of a model through time.

Pyomo has a separate object, a *member*, for `m.c[t, "A"]` at each time point t. Time may stand
anywhere in the index, or index an enclosing block, as in IDAES. A `Track` collects the members of
one such scalar quantity, so that the rest of the library need not care which it is.
"""

import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar

from pyomo_rc.errors import ModelError

Key = tuple[tuple[str, tuple[Hashable, ...]], ...]
"""The (name, index) of each block from the top of the model down, and then of the quantity. Time is
left out of the indices. A key is the same in any copy of the model."""

_TRACKED_KINDS = pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Block


@dataclass(eq=False)
class Track:
    """One scalar quantity of the model, at each of its time points.

    Attributes:
        key: Where it is in the model.
        kind: `Var` (derivatives included), `Param` (mutable ones only), `Expression` or
            `Constraint`.
        phase: The number of the phase whose time set indexes it; None if none does.
        data: Its Pyomo member at each time. Without a phase it has one, at the time None.
        inactive: The times at which a constraint is deactivated.
    """

    key: Key
    kind: type
    phase: int | None
    data: dict[Any, Any] = field(default_factory=dict)
    inactive: set[float | None] = field(default_factory=set)

    @functools.cached_property
    def name(self) -> str:
        """Pyomo's name for its members, without time."""
        return ".".join(
            f"{name}[{','.join(map(str, index))}]" if index else name for name, index in self.key
        )

    @property
    def local_name(self) -> str:
        """The name of its component, without blocks or indices."""
        return self.key[-1][0]

    @functools.cached_property
    def first(self) -> Any:
        """Its member at the earliest time."""
        return self.data[None if self.phase is None else min(self.data)]

    @functools.cached_property
    def last(self) -> Any:
        """Its member at the latest time."""
        return self.data[None if self.phase is None else max(self.data)]

    @property
    def in_timed_block(self) -> bool:
        """Whether time indexes an enclosing block, and not the component itself."""
        return self.first.parent_component() is not self.last.parent_component()

    def at(self, time: float | None) -> Any:
        """Return its member at a time point, or None. Without a phase, any time will do."""
        return self.data.get(None if self.phase is None else time)

    def active_at(self, time: float | None) -> Any:
        """As `at`, but None also where a constraint is deactivated."""
        time = None if self.phase is None else time
        return None if time in self.inactive else self.data.get(time)


class TimeIndexed(NamedTuple):
    """A component that is indexed by the time set of a `phase`, at a `position` in its index."""

    component: Any
    phase: int
    position: int


class Tracks:
    """All tracks of a model.

    Attributes:
        model: The Pyomo model.
        times: The `ContinuousSet` of each phase.
        by_key: The tracks, in the order of the model.
        locations: The track and the time of each member, by the member's id.
        time_indexed: The components, blocks and immutable Params too, that time indexes.
    """

    def __init__(self, model: Any, times: Sequence[Any]) -> None:
        self.model = model
        self.times = list(times)
        self.by_key: dict[Key, Track] = {}
        self.locations: dict[int, tuple[Track, float | None]] = {}
        self.time_indexed: list[TimeIndexed] = []
        self._add_block(model, path=(), phase=None, time=None, active=True)
        self._by_kind: dict[tuple[type, int | None], list[Track]] = {}
        for track in self.by_key.values():
            self._by_kind.setdefault((track.kind, track.phase), []).append(track)

    def of_kind(self, kind: type, phase: int | None) -> list[Track]:
        """List the tracks of one kind in a phase; with None, those without a time index."""
        return list(self._by_kind.get((kind, phase), ()))

    def track_of(self, member: Any) -> Track:
        """Return the track of a member of this model."""
        return self.locations[id(member)][0]

    def find(self, member: Any) -> Track | None:
        """Return the track of a member, or None if it has none."""
        location = self.locations.get(id(member))
        return None if location is None else location[0]

    def resolve(self, item: Any, role: str) -> list[Track]:
        """List the tracks that a component, a slice, a member or a list of members stands for.

        `role` says in errors what the item was given as, such as "Input feed".
        """
        tracks: dict[Key, Track] = {}
        for member in item if isinstance(item, list) else members(item):
            if (track := self.find(member)) is None:
                raise ModelError(
                    f"{role} is {getattr(member, 'name', member)!s}, which is not a Var, an "
                    "Expression or a mutable Param of this model. Declare it as one."
                )
            tracks[track.key] = track
        if not tracks:
            raise ModelError(f"{role} has no members.")
        return list(tracks.values())

    def _find_time_index(self, component: Any) -> TimeIndexed | None:
        if not component.is_indexed():
            return None
        subsets = list(component.index_set().subsets())
        matches = [
            (phase, k)
            for k, subset in enumerate(subsets)
            for phase, time in enumerate(self.times)
            if subset is time
        ]
        if not matches:
            return None
        phase, k = matches[0]
        dimensions_before = [subset.dimen for subset in subsets[:k]]
        if len(matches) > 1 or not all(isinstance(size, int) for size in dimensions_before):
            raise ModelError(
                f"{component.name} must be indexed by one time set, after sets of a fixed dimen."
            )
        return TimeIndexed(component, phase, sum(dimensions_before))

    def _add_block(
        self, block: Any, path: Key, phase: int | None, time: float | None, active: bool
    ) -> None:
        """Add all that is in a block. `phase` and `time` are those of the enclosing blocks."""
        for component in block.component_objects(_TRACKED_KINDS, descend_into=False):
            if component.is_reference():
                continue
            timed = self._find_time_index(component)
            if timed is not None:
                if phase is not None:
                    raise ModelError(
                        f"{component.name} is indexed by time inside a block that is indexed by "
                        "time. Keep one of the two indices."
                    )
                self.time_indexed.append(timed)
            kind = pyo.Var if component.ctype is DerivativeVar else component.ctype
            if kind is pyo.Param and not component.mutable:
                continue
            name = component.local_name
            for index, member in component.items():
                parts = () if index is None else index if type(index) is tuple else (index,)
                member_phase, member_time = phase, time
                if timed is not None:
                    _, member_phase, position = timed
                    member_time = parts[position]
                    parts = parts[:position] + parts[position + 1 :]
                key = (*path, (name, parts))
                if kind is pyo.Block:
                    is_active = active and member.active
                    self._add_block(member, key, member_phase, member_time, is_active)
                    continue
                track = self.by_key.get(key)
                if track is None:
                    track = self.by_key[key] = Track(key, kind, member_phase)
                track.data[member_time] = member
                self.locations[id(member)] = track, member_time
                if kind is pyo.Constraint and not (active and member.active):
                    track.inactive.add(member_time)


def members(item: Any) -> Iterator[Any]:
    """Yield the scalar members of a component, a Reference or a slice such as `m.c[:, "A"]`."""
    if isinstance(item, IndexedComponent_slice):
        yield from item
    elif hasattr(item, "is_indexed") and item.is_indexed():
        yield from item.values()
    else:
        yield item
