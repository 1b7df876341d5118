"""Apply `dae.collocation` to a copy of the model, and mend what it leaves undefined.

The copy serves as the periodic model, and to read phases whose time points differ. Pyomo alone
would lose too much: at the time points that it adds, fixed variables are free, bounds and values
that were set by hand are gone, and deactivated constraints are active.
"""

import math
import types
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.dae.plugins import colloc

from pyomo_rc.errors import Error, ModelError
from pyomo_rc.modeling.mesh import SAME_TIME, Mesh
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.cloning import Clone
from pyomo_rc.modeling.reading.known_values import (
    HOW_TO_GIVE_A_SIGNAL,
    assigned_members,
    extend_param,
    follows_rule,
    is_fixed,
)
from pyomo_rc.modeling.reading.tracks import Track, Tracks
from pyomo_rc.pyomo_log import quiet_pyomo_log


class Discretized(NamedTuple):
    """The `tracks` of a discretized copy. `to_copy` leads from the snapshot's model into it."""

    tracks: Tracks
    to_copy: Callable[[Any], Any]


def discretize(
    tracks: Tracks, meshes: Sequence[Mesh], setting_tracks: set[Track], is_pointwise: Sequence[bool]
) -> Discretized:
    """Copy a model, and discretize each phase of the copy on its mesh.

    Args:
        tracks: Those of the model, which stays as it is.
        meshes: For each phase.
        setting_tracks: The inputs and parameters, whose values the caller sets.
        is_pointwise: For each phase, whether its rules may jump in time.
    """
    clone = Clone(tracks.model)
    time_sets = clone.translate(tracks.times)
    for component, phase, position in tracks.time_indexed:
        if component.ctype is pyo.Param:
            assigned = assigned_members(tracks, component, position)
            extend_param(clone.translate(component), position, time_sets[phase], assigned)
    for time_set, mesh in zip(time_sets, meshes, strict=True):
        _collocate(clone.model, time_set, mesh)
    _build_lazy_properties(tracks, clone)

    new = _tracks_of_copy(tracks, clone.model, time_sets)
    for track in tracks.by_key.values():
        if track.phase is not None:
            is_setting = track in setting_tracks
            _extend_track(track, new.by_key[track.key], time_sets[track.phase], is_setting)
    for component, phase, position in tracks.time_indexed:
        if is_pointwise[phase]:
            edges = list(time_sets[phase])[:: meshes[phase].points]
            copied = clone.translate(component)
            left_limits = rules.left_limits(copied, position, edges)
            _set_left_limits(tracks, new, copied, left_limits, setting_tracks)
    if any(is_pointwise):  # the left limits may have added or deactivated constraints
        new = _tracks_of_copy(tracks, clone.model, time_sets)
    return Discretized(new, clone.translate)


def _add_exact_points(time_set: Any, nodes: Sequence[float]) -> None:
    """Add the collocation points. Pyomo rounds them to six decimals, which spoils rules in time."""
    for start, end in pairwise(list(time_set)):
        for node in nodes[1:-1]:
            time_set.add(start + (end - start) * node)
    time_set.set_changed(True)


def _with_globals(function: types.FunctionType, **names: object) -> types.FunctionType:
    """Copy a function so that it sees other globals. Patching its module would hit all threads."""
    return types.FunctionType(
        function.__code__, function.__globals__ | names, None, function.__defaults__
    )


class _Collocation(colloc.Collocation_Discretization_Transformation):
    """Pyomo's transformation, with exact points, and without swapping the log's handlers."""

    _transformBlock = _with_globals(
        colloc.Collocation_Discretization_Transformation._transformBlock,  # noqa: SLF001
        generate_colloc_points=_add_exact_points,
        expand_components=_with_globals(
            colloc.expand_components, LoggingIntercept=lambda *_: quiet_pyomo_log()
        ),
    )


def _collocate(model: Any, time_set: Any, mesh: Mesh) -> None:
    """Discretize one time set on the elements of a mesh."""
    existing = list(time_set)
    span = time_set.last() - time_set.first()
    tolerance = 2 * SAME_TIME * span
    for edge in time_set.first() + span * mesh.edges:
        if not any(math.isclose(edge, time, abs_tol=tolerance, rel_tol=0) for time in existing):
            time_set.add(float(edge))
    # Pyomo records only the edges that it placed itself.
    time_set._fe = list(time_set)  # noqa: SLF001
    try:
        with quiet_pyomo_log():
            _Collocation().apply_to(
                model, wrt=time_set, nfe=len(mesh.widths), ncp=mesh.points, scheme="LAGRANGE-RADAU"
            )
    except Error:
        raise
    except Exception as error:
        raise ModelError(
            f"{_incomplete_component(model, time_set)} cannot be built at new points of "
            f"{time_set.name} ({type(error).__name__}: {error}). Give it a rule that works at any "
            "time."
        ) from error


def _incomplete_component(model: Any, time_set: Any) -> str:
    """Name the first component that lacks more members than those of one time point."""
    for component in model.component_objects((pyo.Expression, pyo.Constraint)):
        subsets = component.index_set().subsets() if component.is_indexed() else ()
        if any(subset is time_set for subset in subsets):
            points = len(time_set)
            if len(component) * points < len(component.index_set()) * (points - 1):
                return component.name
    return "The model"


def _tracks_of_copy(original: Tracks, model: Any, time_sets: Sequence[Any]) -> Tracks:
    """Follow the copy, and keep the marks that `collect_first_points` has made."""
    tracks = Tracks(model, time_sets)
    for track in original.of_kind(pyo.Constraint, None):
        tracks.by_key[track.key].inactive |= track.inactive
    return tracks


def _build_lazy_properties(tracks: Tracks, clone: Clone) -> None:
    """IDAES builds a property when it is first read, so read each at the new time points."""
    for component, _, position in tracks.time_indexed:
        if component.ctype is not pyo.Block:
            continue
        last = max(rules.time_in(index, position) for index in component)
        for index, block in clone.translate(component).items():
            template = component[rules.at_time(index, position, last)]
            for name in template.component_map():
                getattr(block, name, None)


def _extend_track(old: Track, new: Track, time_set: Any, is_setting: bool) -> None:
    """Give the new members of a track what the user has done to its old ones."""
    if old.kind is pyo.Param and not old.in_timed_block:
        return  # `extend_param` has seen to it
    added = [member for time, member in new.data.items() if time not in old.data]
    if not added and _is_meant_for_all_times(old, time_set):
        raise ModelError(
            f"{old.name} exists only at the times where it was added by hand. Build it with a rule."
        )
    if old.kind is pyo.Constraint and max(old.data) in old.inactive:
        for member in added:
            member.deactivate()
        if added:
            new.inactive.update(new.data)
    elif old.kind is pyo.Var:
        if _have_same_bounds(old.data.values()) and _have_same_bounds(added):
            for member in added:
                member.bounds = old.last.bounds
        if not is_setting and is_fixed(old):
            _extend_fixed(old, added)
    elif old.kind is pyo.Param and not is_setting:
        _extend_from_block_rule(old, added)


def _is_meant_for_all_times(old: Track, time_set: Any) -> bool:
    """Whether a track needs members at the new time points.

    One at the first point alone does not, nor does an inequality whose rule skips them.
    """
    goes_past_start = len(old.data) > 1 or time_set.last() in old.data
    if not goes_past_start or len(time_set) <= len(old.data) + 1:
        return False
    if old.kind is not pyo.Constraint or old.last.equality:
        return True
    return rules.rule_of(old.last.parent_component()) is None


def _have_same_bounds(members: Iterable[Any]) -> bool:
    return len({member.bounds for member in members}) == 1


def _extend_fixed(old: Track, added: list[Any]) -> None:
    """Fix the new members of a fixed variable, at the values of its rule or at its constant."""
    if old.in_timed_block:
        _extend_from_block_rule(old, added)
    elif not follows_rule(old):
        for member in added:
            member.set_value(old.last.value, skip_validation=True)
    for member in added:
        member.fix()


def _extend_from_block_rule(old: Track, added: list[Any]) -> None:
    """Keep values that a block's rule varies in time. Otherwise copy the old members' one value."""
    if len({pyo.value(member, exception=False) for member in added}) > 1:
        return
    if len({pyo.value(member, exception=False) for member in old.data.values()}) > 1:
        raise ModelError(
            f"{old.name} is set to different values in time, by hand. {HOW_TO_GIVE_A_SIGNAL}"
        )
    for member in added:
        member.set_value(old.last.value)


def _set_left_limits(
    original: Tracks,
    tracks: Tracks,
    component: Any,
    left_limits: Iterable[tuple[Any, Any]],
    setting_tracks: set[Track],
) -> None:
    """Set a component's members at the ends of elements to what `rules.left_limits` has built."""
    for index, built in left_limits:
        if component.ctype is pyo.Param and not component.mutable:
            component._data[index] = pyo.value(built)  # noqa: SLF001
            continue
        if index not in component:
            if component.ctype is pyo.Constraint and built is not pyo.Constraint.Skip:
                component[index] = built
            continue
        member = component[index]
        track = tracks.track_of(member)
        old = original.by_key.get(track.key)
        if old in setting_tracks or (old is not None and not _is_given_by_rule(old)):
            continue
        if built is pyo.Constraint.Skip:
            member.deactivate()
        else:
            member.set_value(pyo.value(built) if track.kind in rules.VALUE_KINDS else built)


def _is_given_by_rule(track: Track) -> bool:
    return track.kind is not pyo.Var or (is_fixed(track) and follows_rule(track))
