"""Follow every variable, expression and constraint of a model through time."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar

from pyomo_rc.errors import ModelError

Key = tuple[tuple[str, tuple[Any, ...]], ...]


@dataclass(eq=False)
class Track:
    """One scalar quantity at each time point. Without a phase it is constant, at time None."""

    key: Key
    """Names and indices from the top of the model down, time left out: the same in any copy."""
    kind: type
    phase: int | None
    data: dict[Any, Any] = field(default_factory=dict)
    inactive: set[Any] = field(default_factory=set)

    @functools.cached_property
    def name(self) -> str:
        return ".".join(
            f"{name}[{','.join(map(str, index))}]" if index else name for name, index in self.key
        )

    @functools.cached_property
    def last(self) -> Any:
        return self.data[None if self.phase is None else max(self.data)]

    @functools.cached_property
    def first(self) -> Any:
        return self.data[None if self.phase is None else min(self.data)]

    @property
    def in_timed_block(self) -> bool:
        return self.first.parent_component() is not self.last.parent_component()

    def at(self, time: float) -> Any:
        return self.data.get(None if self.phase is None else time)


class Tracks:
    """All tracks of a model, by key and by the Pyomo object at any one time."""

    def __init__(self, model: Any, times: Sequence[Any]) -> None:
        self.model = model
        self.times = list(times)
        self.by_key: dict[Key, Track] = {}
        self.where: dict[int, tuple[Track, Any]] = {}
        self.timed: list[tuple[Any, int, int]] = []
        """Each component indexed by time, with its phase and the position of time in its index."""
        self._walk(model, (), None, None, True)
        self._by_kind: dict[tuple[type, int | None], list[Track]] = {}
        for track in self.by_key.values():
            self._by_kind.setdefault((track.kind, track.phase), []).append(track)

    def of_kind(self, kind: type, phase: int | None) -> list[Track]:
        return list(self._by_kind.get((kind, phase), ()))

    def behind(self, item: Any, role: str) -> list[Track]:
        """The tracks that a component, a member of one, or a list of members stands for."""
        found: dict[Key, Track] = {}
        for member in item if isinstance(item, list) else members(item):
            if id(member) not in self.where:
                raise ModelError(
                    f"{role} is {getattr(member, 'name', member)!s}, which is not a Var, an "
                    "Expression or a mutable Param of this model. Declare it as one."
                )
            track = self.where[id(member)][0]
            found[track.key] = track
        if not found:
            raise ModelError(f"{role} has no members.")
        return list(found.values())

    def _time_index(self, component: Any) -> tuple[int, int] | None:
        if not component.is_indexed():
            return None
        found = []
        sizes: list[Any] = []
        for subset in component.index_set().subsets():
            found += [(k, list(sizes)) for k, time in enumerate(self.times) if subset is time]
            sizes.append(subset.dimen)
        if not found:
            return None
        if len(found) > 1 or not all(isinstance(size, int) for size in found[0][1]):
            raise ModelError(
                f"{component.name} must be indexed by one time set, after sets of a fixed dimen."
            )
        return found[0][0], sum(found[0][1])

    def _walk(self, block: Any, path: Key, phase: int | None, time: Any, active: bool) -> None:
        kinds = (pyo.Var, DerivativeVar, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Block)
        for component in block.component_objects(kinds, descend_into=False):
            if component.is_reference():
                continue
            own = self._time_index(component)
            if own is not None:
                if phase is not None:
                    raise ModelError(
                        f"{component.name} is indexed by time inside a block that is indexed by "
                        "time. Keep one of the two indices."
                    )
                self.timed.append((component, *own))
            kind = pyo.Var if component.ctype is DerivativeVar else component.ctype
            if kind is pyo.Param and not component.mutable:
                continue
            name = component.local_name
            for index, data in component.items():
                rest = () if index is None else index if type(index) is tuple else (index,)
                data_phase, data_time = phase, time
                if own is not None:
                    data_phase, data_time = own[0], rest[own[1]]
                    rest = rest[: own[1]] + rest[own[1] + 1 :]
                key = (*path, (name, rest))
                if kind is pyo.Block:
                    self._walk(data, key, data_phase, data_time, active and data.active)
                    continue
                track = self.by_key.get(key)
                if track is None:
                    track = self.by_key[key] = Track(key, kind, data_phase)
                track.data[data_time] = data
                self.where[id(data)] = track, data_time
                if kind is pyo.Constraint and not (active and data.active):
                    track.inactive.add(data_time)


def members(item: Any) -> Iterator[Any]:
    """The scalar members of a component, a Reference or a slice such as `m.c[:, "A"]`."""
    if isinstance(item, IndexedComponent_slice):
        yield from item
    elif hasattr(item, "is_indexed") and item.is_indexed():
        yield from item.values()
    else:
        yield item
