"""Read `Phase(carry=)`: the start values that the user gives to the states of the next phase.

`compiling/phase_links.py` adds those of the other states, once it is known which are states.
"""

from collections.abc import Callable
from typing import Any

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.reading.tracks import Track, Tracks, members


def read_carry(carry: Any, tracks: Tracks, to_copy: Callable[[Any], Any]) -> dict[Track, Any]:
    """Return {state: expression}, in the copy of the model that `tracks` follows.

    `to_copy` leads from the user's model to that copy. A source with several members stands for
    their values at the last time point, and a single source serves all members of its target.
    """
    try:
        items = carry.items() if hasattr(carry, "items") else carry or ()
        pairs = [(target, source) for target, source in items]
    except (TypeError, ValueError):
        raise ModelError(
            "carry must be a dict or a list of pairs, such as [(m.c[0], 0.5 * m.c[2])]."
        ) from None
    start_values = {}
    for target, source in pairs:
        states = tracks.resolve(to_copy(list(members(target))), "A target of carry")
        sources = to_copy(list(members(source)))
        if len(sources) > 1:
            sources = [track.last for track in tracks.resolve(sources, "A source of carry")]
        if len(sources) not in (1, len(states)):
            raise ModelError(f"carry gives {len(sources)} values to the {len(states)} of {target}.")
        for k, state in enumerate(states):
            if state in start_values:
                raise ModelError(f"carry sets {state.name} twice.")
            start_values[state] = sources[k % len(sources)]
    return start_values
