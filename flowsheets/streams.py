"""The stream table of a steady state, `css.streams`, in the same form for every plant."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

Direction: TypeAlias = Literal["in", "out", "between"]
"""Whether a stream enters the plant, leaves it, or passes between its units."""

_BALANCE = "balance"
_EMPTY_STREAM = 1e-12
"""A stream with less than this fraction of the largest one's amount has no composition."""


def stream_table(
    amounts: Mapping[str, np.ndarray],
    directions: Mapping[str, Direction],
    components: Sequence[str | int],
    period: float,
    units: tuple[str, str],
    *,
    stream_rows: Mapping[str, pd.Series] | None = None,
    balance_rows: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Make a table with a column for each stream, and one for the balance of the plant.

    A component's closure is (in - out) / in. All but a stream's main component are also in ppm.

    Args:
        amounts: By stream, the amounts per cycle, of the shape (components,).
        directions: By stream, where it goes.
        components: Their names.
        period: The duration of a cycle.
        units: The labels of an amount and of a time.
        stream_rows: Further rows, each with a value for each stream.
        balance_rows: Further rows, with a value in the balance's column.
    """
    amount, time = units
    table = pd.DataFrame(amounts, [str(name) for name in components])
    totals = table.sum()
    fractions = table / totals.where(totals.abs() > _EMPTY_STREAM * totals.abs().max())
    entering, leaving = (
        table[[stream for stream in table if directions[stream] == direction]].sum(axis=1)
        for direction in ("in", "out")
    )
    # A component that is not fed is measured against all that is.
    closure = (entering - leaving) / entering.where(entering > 0, entering.sum())
    is_impurity = fractions.lt(fractions.max())
    parts = [
        pd.DataFrame({f"amount ({amount})": totals, f"flow ({amount}/{time})": totals / period}).T,
        pd.DataFrame(stream_rows or {}).T,
        table.rename(index=lambda name: f"{name} ({amount})"),
        fractions.rename(index=lambda name: f"{name} (fraction)"),
        (1e6 * fractions.where(is_impurity)).rename(index=lambda name: f"{name} (ppm)"),
        closure.rename(lambda name: f"{name} closure").to_frame(_BALANCE),
        pd.Series(balance_rows or {}, dtype=float).to_frame(_BALANCE),
    ]
    return pd.concat([part for part in parts if len(part)]).reindex(columns=[*table, _BALANCE])
