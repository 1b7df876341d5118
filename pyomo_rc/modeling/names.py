"""Variables by name: profiles along a bed, and their like in other units."""

import functools
import re
from collections.abc import Sequence

from pyomo_rc.errors import unknown_name

_LAST_INDEX = re.compile(r"(.*)([\[,])(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)\]")


def families(names: Sequence[str]) -> dict[str, tuple[list[int], list[float]]]:
    """Group names that differ only in a last index that is a position, such as "T[0.25]".

    Gives each family's members and positions. Any other name is a family of one, with no position.
    """
    return dict(_families(tuple(names)))


@functools.lru_cache(maxsize=32)  # every solve asks again, for the same few lists
def _families(names: tuple[str, ...]) -> dict[str, tuple[list[int], list[float]]]:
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


@functools.lru_cache(maxsize=4096)
def kin(name: str) -> str:
    """What a family has in common with its like in other units: "c[0]" of "column[3].c[0]"."""
    return re.split(r"\.(?![^\[]*\])", name)[-1]
