"""Look variables up by name, and group them into profiles along a bed.

Results, saved files and users' arguments know a variable by its name alone, such as
"column[3].c[0,0.25]". A last index that is a float is taken for an axial position. The variables
that differ only in that position form a *family*, here "column[3].c[0]".
"""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_rc.errors import unknown_name

_NUMERIC_LAST_INDEX = re.compile(
    r"(?P<stem>.*)(?P<separator>[\[,])(?P<index>-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)\]"
)
_DOT_OUTSIDE_BRACKETS = re.compile(r"\.(?![^\[]*\])")


class Family(NamedTuple):
    """The variables of one profile.

    Attributes:
        entries: Their places in the list of names, in the order of their positions.
        positions: Their axial positions. A variable on its own has none.
    """

    entries: list[int]
    positions: list[float]


def families(names: Sequence[str]) -> dict[str, Family]:
    """Group names that differ only in an axial position. Any other name is a family of one."""
    return dict(_families(tuple(names)))


@functools.lru_cache(maxsize=32)  # every solve asks again, for the same few lists
def _families(names: tuple[str, ...]) -> dict[str, Family]:
    by_name: dict[str, Family] = {}
    candidates: dict[str, list[tuple[float, int]]] = {}
    has_float_index = set()
    for k, name in enumerate(names):
        if match := _NUMERIC_LAST_INDEX.fullmatch(name):
            family = match["stem"] + ("]" if match["separator"] == "," else "")
            candidates.setdefault(family, []).append((float(match["index"]), k))
            if "." in match["index"]:
                has_float_index.add(family)
        else:
            by_name[name] = Family([k], [])
    for family, members in candidates.items():
        members.sort()
        if family in has_float_index:
            by_name[family] = Family([k for _, k in members], [position for position, _ in members])
        else:  # whole numbers count species or units
            by_name |= {names[k]: Family([k], []) for _, k in members}
    return by_name


def select(names: Sequence[str], name: str) -> list[int]:
    """Return the entries of one variable, one family or one whole component; none if unknown."""
    if family := families(names).get(name):
        return family.entries
    return [k for k, known in enumerate(names) if known == name or known.startswith(name + "[")]


def select_states(names: Sequence[str], name: str) -> list[int]:
    """As `select`, but raise a `ModelError` if no state has this name."""
    if entries := select(names, name):
        return entries
    raise unknown_name(name, "state", families(names))


@functools.lru_cache(maxsize=4096)
def kind_name(name: str) -> str:
    """Strip the blocks from a name: "c[0]" of "column[3].c[0]".

    The same quantity in several units then has one name, so that they can share a scale.
    """
    return _DOT_OUTSIDE_BRACKETS.split(name)[-1]
