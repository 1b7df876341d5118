"""Decide what each state starts a phase with."""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.modeling.reading.tracks import Key, Track, Tracks, members

if TYPE_CHECKING:
    from pyomo_rc.modeling.compiling.equations import Equations


def read_pairs(carry: Any, tracks: Tracks, translate: Callable[[Any], Any]) -> dict[Track, Any]:
    """The user's carry as {state: expression}, in the copy of the model that `tracks` follows."""
    try:
        items = carry.items() if hasattr(carry, "items") else carry or ()
        pairs = [(target, source) for target, source in items]
    except (TypeError, ValueError):
        raise ModelError(
            "carry must be a dict or a list of pairs, such as [(m.c[0], 0.5 * m.c[2])]."
        ) from None
    found = {}
    for target, source in pairs:
        states = tracks.behind(translate(list(members(target))), "A target of carry")
        sources = translate(list(members(source)))
        if len(sources) > 1:
            sources = [track.last for track in tracks.behind(sources, "A source of carry")]
        if len(sources) not in (1, len(states)):
            raise ModelError(f"carry gives {len(sources)} values to the {len(states)} of {target}.")
        for k, state in enumerate(states):
            if state in found:
                raise ModelError(f"carry sets {state.name} twice.")
            found[state] = sources[k % len(sources)]
    return found


def _local_keys(phase: "Equations") -> dict[Key, Track]:
    """Keys without the blocks that all states of the phase share."""
    keys = [state.key for state in phase.states]
    shared = 0
    while all(len(key) > shared + 1 and key[shared] == keys[0][shared] for key in keys):
        shared += 1
    return {state.key[shared:]: state for state in phase.states}


def _namesakes(ending: "Equations", starting: "Equations") -> dict[Track, Track]:
    before, after = _local_keys(ending), _local_keys(starting)
    # A lone state may be named after its phase, as c1 and c2, or fill_c and drain_c.
    stems = [
        {part for key in keys for part in re.split(r"[_\d]+", key[-1][0]) if part}
        for keys in (before, after)
    ]
    one_each = all(len({key[-1][0] for key in keys}) == 1 for keys in (before, after))
    one_each &= bool(stems[0] & stems[1])
    if one_each and [key[-1][1] for key in before] == [key[-1][1] for key in after]:
        return dict(zip(after.values(), before.values(), strict=True))
    return {state: before[key] for key, state in after.items() if key in before}


def complete(given: dict[Track, Any], ending: "Equations", starting: "Equations") -> Sequence[Any]:
    """One expression for each state of `starting`."""
    strangers = [track.name for track in given.keys() - set(starting.states)]
    if strangers:
        raise ModelError(
            f"The carry of phase {ending.name} sets {listing(sorted(strangers))}, which is not a "
            f"state of the next phase, {starting.name}."
        )
    sources = {new: old.last for new, old in _namesakes(ending, starting).items()} | given
    missing = [state.name for state in starting.states if state not in sources]
    if missing:
        raise ModelError(
            f"{listing(missing)} has no namesake in phase {ending.name} to start from. "
            "Give its start in that phase's carry=."
        )
    return [sources[state] for state in starting.states]
