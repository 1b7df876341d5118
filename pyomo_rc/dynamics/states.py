"""State vectors by name: profiles along a bed, their scale, and moving them between grids."""

import re
from collections.abc import Sequence

import numpy as np

from pyomo_rc.errors import ModelError, listing, unknown_name

_LAST_INDEX = re.compile(r"(.*)([\[,])(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)\]")


def families(names: Sequence[str]) -> dict[str, tuple[list[int], list[float]]]:
    """Group names that differ only in a last index that is a position, such as "T[0.25]".

    Gives each family's members and positions. Any other name is a family of one, with no position.
    """
    groups: dict[str, list[tuple[float, int]]] = {}
    found: dict[str, tuple[list[int], list[float]]] = {}
    for k, name in enumerate(names):
        if match := _LAST_INDEX.fullmatch(name):
            family = match[1] + ("]" if match[2] == "," else "")
            groups.setdefault(family, []).append((float(match[3]), k))
        else:
            found[name] = [k], []
    for family, entries in groups.items():
        entries.sort()
        if any("." in names[k].rsplit("[", 1)[1].rsplit(",", 1)[-1] for _, k in entries):
            found[family] = [k for _, k in entries], [position for position, _ in entries]
        else:
            found |= {names[k]: ([k], []) for _, k in entries}
    return found


def select(names: Sequence[str], name: str) -> list[int]:
    """The entries of one variable, one family or one whole component."""
    family = families(names).get(name)
    if family:
        return family[0]
    return [k for k, known in enumerate(names) if known == name or known.startswith(name + "[")]


def select_states(names: Sequence[str], name: str) -> list[int]:
    if found := select(names, name):
        return found
    raise unknown_name(name, "state", families(names))


class Magnitudes:
    """The size against which a change in each variable counts: the largest in its family."""

    def __init__(self, names: Sequence[str]) -> None:
        groups = [entries for entries, _ in families(names).values()]
        counts = [len(entries) for entries in groups]
        self._order = np.concatenate(groups)
        self._starts = np.cumsum([0, *counts[:-1]])
        self._family = np.repeat(np.arange(len(groups)), counts)[np.argsort(self._order)]

    def __call__(self, sizes: np.ndarray) -> np.ndarray:
        largest = np.maximum.reduceat(sizes[self._order], self._starts)
        # Without a floor, rounding noise in an empty column would never look converged.
        floor = 1e-5 * min(largest.max(), 1.0) + 1e-200
        return np.maximum(largest, floor)[self._family]


def transfer(names: Sequence[str], values: np.ndarray, wanted: Sequence[str]) -> np.ndarray:
    """The same state under `wanted` names, interpolated along each profile."""
    if list(names) == list(wanted):
        return values.copy()
    old, new = families(names), families(wanted)
    if old.keys() != new.keys():
        raise ModelError(
            "The start belongs to another model. States found in only one of the two: "
            f"{listing(sorted(old.keys() ^ new.keys()))}."
        )
    state = np.empty(len(wanted))
    for family, (entries, positions) in new.items():
        sources, known = old[family]
        state[entries] = np.interp(positions, known, values[sources]) if known else values[sources]
    return state
