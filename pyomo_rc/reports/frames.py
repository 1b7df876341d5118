"""Build the DataFrames of a report's tables. Their index is not shown, so names are a column."""

from collections.abc import Iterable, Mapping

import pandas as pd
from numpy.typing import ArrayLike


def quantity_frame(
    names: Iterable[object], units: Mapping[str, str], columns: Mapping[str, ArrayLike]
) -> pd.DataFrame:
    """Put each name and its unit before the `columns`. An entry has the unit of its array."""
    labels = [str(name) for name in names]
    label_units = [units.get(label, units.get(label.split("[")[0], "")) for label in labels]
    return pd.DataFrame({"Name": labels, "Unit": label_units, **columns})


def index_as_columns(frame: pd.DataFrame, default_name: str) -> pd.DataFrame:
    """Move the index into the first columns. A level without a name gets the `default_name`."""
    names = [name or default_name for name in frame.index.names]
    return frame.rename_axis(names).reset_index(allow_duplicates=True)


def key_value_frame(
    items: Mapping[str, object] | pd.Series, key_header: str, value_header: str
) -> pd.DataFrame:
    return pd.DataFrame(list(items.items()), columns=[key_header, value_header])
