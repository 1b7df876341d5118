"""Apply `dae.collocation` to a copy of the model, and mend what it leaves undefined."""

import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.dae.plugins import colloc

from pyomo_rc.errors import Error, ModelError
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.cloning import Clone
from pyomo_rc.modeling.reading.known_values import (
    FIX,
    assigned_members,
    extend_param,
    follows_rule,
    is_fixed,
)
from pyomo_rc.modeling.reading.tracks import Track, Tracks
from pyomo_rc.pyomo_log import quiet_pyomo_log


def _add_exact_points(time: Any, nodes: Sequence[float]) -> None:
    """Pyomo rounds new time points to six decimals, which spoils rules that depend on time."""
    edges = list(time)
    for start, end in zip(edges, edges[1:], strict=False):
        for node in nodes[1:-1]:
            time.add(start + (end - start) * node)
    time.set_changed(True)


def _rebound(function: Any, **names: Any) -> Any:
    """A copy of a function that sees other globals. To patch its module would reach all threads."""
    return types.FunctionType(
        function.__code__, function.__globals__ | names, None, function.__defaults__
    )


class _Collocation(colloc.Collocation_Discretization_Transformation):
    """With exact points, and without swapping the log's handlers."""

    _transformBlock = _rebound(
        colloc.Collocation_Discretization_Transformation._transformBlock,
        generate_colloc_points=_add_exact_points,
        expand_components=_rebound(
            colloc.expand_components, LoggingIntercept=lambda *_: quiet_pyomo_log()
        ),
    )


def _collocate(model: Any, time: Any, mesh: Mesh) -> None:
    start, span, given = time.first(), time.last() - time.first(), list(time)
    for edge in start + span * mesh.edges:
        if not any(math.isclose(edge, point, abs_tol=2e-9 * span, rel_tol=0) for point in given):
            time.add(float(edge))
    time._fe = list(time)  # Pyomo records only the edges that it placed itself
    try:
        with quiet_pyomo_log():
            _Collocation().apply_to(
                model, wrt=time, nfe=len(mesh.widths), ncp=mesh.points, scheme="LAGRANGE-RADAU"
            )
    except Error:
        raise
    except Exception as error:
        raise ModelError(
            f"{_unfinished(model, time)} cannot be built at new points of {time.name} "
            f"({type(error).__name__}: {error}). Give it a rule that works at any time."
        ) from error


def _unfinished(model: Any, time: Any) -> str:
    for component in model.component_objects((pyo.Expression, pyo.Constraint)):
        timed = component.is_indexed() and any(s is time for s in component.index_set().subsets())
        if timed and len(component) * len(time) < len(component.index_set()) * (len(time) - 1):
            return component.name
    return "The model"


def discretize(
    tracks: Tracks, meshes: Sequence[Mesh], outside: set[Track], varying: Sequence[bool]
) -> tuple[Tracks, Callable[[Any], Any]]:
    """A discretized copy, and the translation into it.

    `outside` holds inputs and parameters; `varying` marks the phases that depend on time itself.
    """
    clone = Clone(tracks.model)
    times = clone.translate(tracks.times)
    for component, phase, position in tracks.timed:
        if component.ctype is pyo.Param:
            assigned = assigned_members(tracks, component, position)
            extend_param(clone.translate(component), position, times[phase], assigned)
    for time, mesh in zip(times, meshes, strict=True):
        _collocate(clone.model, time, mesh)
    _build_on_demand(tracks, clone)
    new = _with_first_limits(tracks, Tracks(clone.model, times))
    for track in tracks.by_key.values():
        if track.phase is not None:
            _extend_track(track, new.by_key[track.key], times[track.phase], track in outside)
    for component, phase, position in tracks.timed:
        if varying[phase]:
            edges = list(times[phase])[:: meshes[phase].points]
            own = clone.translate(component)
            _take_left_limits(tracks, new, own, rules.left_limits(own, position, edges), outside)
    if any(varying):  # a limit may now hold at other points
        new = _with_first_limits(tracks, Tracks(clone.model, times))
    return new, clone.translate


def _with_first_limits(tracks: Tracks, new: Tracks) -> Tracks:
    """A constraint on a first point has no time index, but is not one of those for all times."""
    for track in tracks.of_kind(pyo.Constraint, None):
        new.by_key[track.key].inactive |= track.inactive
    return new


def _take_left_limits(
    tracks: Tracks, new: Tracks, component: Any, limits: Any, outside: set[Track]
) -> None:
    for index, value in limits:
        if component.ctype is pyo.Param and not component.mutable:
            component._data[index] = pyo.value(value)
            continue
        if index not in component:
            if component.ctype is not pyo.Constraint or value is pyo.Constraint.Skip:
                continue
            component[index] = value
            continue
        track, time = new.where[id(component[index])]
        old = tracks.by_key.get(track.key)
        if old in outside or (old is not None and not _is_given_by_rule(old)):
            continue
        if value is pyo.Constraint.Skip:
            component[index].deactivate()
        else:
            component[index].set_value(
                pyo.value(value) if track.kind in (pyo.Var, pyo.Param) else value
            )


def _is_given_by_rule(track: Track) -> bool:
    return track.kind is not pyo.Var or (is_fixed(track) and follows_rule(track))


def _build_on_demand(tracks: Tracks, clone: Clone) -> None:
    """IDAES builds a property when it is first read, so read each at the new time points."""
    for component, _, position in tracks.timed:
        if component.ctype is not pyo.Block:
            continue
        last = max((i if type(i) is tuple else (i,))[position] for i in component)
        for index, block in clone.translate(component).items():
            index = index if type(index) is tuple else (index,)
            template = component[(*index[:position], last, *index[position + 1 :])]
            for name in template.component_map():
                getattr(block, name, None)


def _extend_track(old: Track, new: Track, time: Any, outside: bool) -> None:
    if old.kind is pyo.Param and not old.in_timed_block:
        return  # `extend_param` has seen to it
    added = [data for t, data in new.data.items() if t not in old.data]
    complete = len(old.data) > 1 or time.last() in old.data
    by_hand = old.kind is not pyo.Constraint or rules.rule_of(old.last.parent_component()) is None
    if complete and not added and len(time) > len(old.data) + 1 and (by_hand or old.last.equality):
        raise ModelError(
            f"{old.name} exists only at the times where it was added by hand. Build it with a rule."
        )
    if old.kind is pyo.Constraint and max(old.data) in old.inactive:
        for data in added:
            data.deactivate()
            new.inactive.update(new.data)
    elif old.kind is pyo.Var:
        if len({data.bounds for data in old.data.values()}) == 1 == len({d.bounds for d in added}):
            for data in added:
                data.bounds = old.last.bounds
        if not outside and is_fixed(old):
            _extend_fixed(old, added)
    elif old.kind is pyo.Param and not outside and old.in_timed_block:
        _extend_from_block_rule(old, added)


def _extend_fixed(old: Track, added: list[Any]) -> None:
    if old.in_timed_block:
        _extend_from_block_rule(old, added)
    elif not follows_rule(old):
        for data in added:
            data.set_value(old.last.value, skip_validation=True)
    for data in added:
        data.fix()


def _extend_from_block_rule(old: Track, added: list[Any]) -> None:
    """Keep values that a block's rule varies in time; else spread the one value set since."""
    if len({pyo.value(data, exception=False) for data in added}) > 1:
        return
    if len({pyo.value(data, exception=False) for data in old.data.values()}) > 1:
        raise ModelError(f"{old.name} is set to different values in time, by hand. {FIX}")
    for data in added:
        data.set_value(old.last.value)
