"""Pieces that the reports of several results share."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd


def by_name(
    names: Iterable[Any], units: Mapping[str, str], columns: Mapping[str, Any]
) -> pd.DataFrame:
    """A table with a row for each name, and its unit. An entry has the unit of its array."""
    labels = [str(name) for name in names]
    own = [units.get(label, units.get(label.split("[")[0], "")) for label in labels]
    return pd.DataFrame({"Name": labels, "Unit": own, **columns})


def with_index(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """With the index as its first columns, of which an unnamed one gets the `name`."""
    names = [own or name for own in frame.index.names]
    return frame.rename_axis(names).reset_index(allow_duplicates=True)


def pairs(items: Mapping[str, Any], *head: str) -> pd.DataFrame:
    return pd.DataFrame(list(items.items()), columns=head)
