"""Decide what each state starts a phase with.

The user's `carry` comes first. Any other state continues the state with the same name in the phase
before.
"""

import re
from typing import Any

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.modeling.compiling.equations import Equations
from pyomo_rc.modeling.reading.tracks import Key, Track


def start_expressions(carry: dict[Track, Any], before: Equations, after: Equations) -> list[Any]:
    """Return a Pyomo expression at the end of phase `before` for each state of phase `after`."""
    if not_states := [track.name for track in carry.keys() - set(after.states)]:
        raise ModelError(
            f"The carry of phase {before.name} sets {listing(sorted(not_states))}, which is not a "
            f"state of the next phase, {after.name}."
        )
    sources = {new: old.last for new, old in _match_by_name(before, after).items()} | carry
    if missing := [state.name for state in after.states if state not in sources]:
        raise ModelError(
            f"{listing(missing)} has no namesake in phase {before.name} to start from. "
            "Give its start in that phase's carry=."
        )
    return [sources[state] for state in after.states]


def _match_by_name(before: Equations, after: Equations) -> dict[Track, Track]:
    """Return, for each state of `after` that has one, its counterpart in `before`."""
    old, new = _states_by_local_key(before), _states_by_local_key(after)
    if _is_renamed_component(list(old), list(new)):
        return dict(zip(new.values(), old.values(), strict=True))
    return {state: old[key] for key, state in new.items() if key in old}


def _states_by_local_key(phase: Equations) -> dict[Key, Track]:
    """Return the states by their keys, without the blocks that all of them are in."""
    keys = [state.key for state in phase.states]
    shared = 0
    while all(len(key) > shared + 1 and key[shared] == keys[0][shared] for key in keys):
        shared += 1
    return {state.key[shared:]: state for state in phase.states}


def _is_renamed_component(old: list[Key], new: list[Key]) -> bool:
    """Whether both phases have just one component of states, named after its phase.

    The two must have the same indices, and a word of their names in common: c1 and c2, or fill_c
    and drain_c.
    """
    old_names, old_indices = zip(*(key[-1] for key in old), strict=True)
    new_names, new_indices = zip(*(key[-1] for key in new), strict=True)
    if len(set(old_names)) > 1 or len(set(new_names)) > 1 or old_indices != new_indices:
        return False
    return bool(_words(old_names[0]) & _words(new_names[0]))


def _words(name: str) -> set[str]:
    return set(re.split(r"[_\d]+", name)) - {""}
