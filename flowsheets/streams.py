"""The stream table of a steady state, in the same form for every plant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

BALANCE = "balance"


def stream_table(
    amounts: Mapping[str, np.ndarray],
    kinds: Mapping[str, str],
    components: Sequence[Any],
    period: float,
    units: tuple[str, str],
    *,
    more: Mapping[str, Mapping[str, float]] | None = None,
    totals: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """A column for each stream, and one for the balance of the plant.

    Args:
        amounts: By stream, each (components,), per cycle.
        kinds: By stream: whether it comes "in", goes "out", or passes "between" units.
        units: Of amounts, and of time.
        more: Further rows, each by stream.
        totals: Further rows of the balance.
    """
    amount, time = units
    table = pd.DataFrame(amounts, [str(name) for name in components])
    sums = table.sum()
    shares = table / sums.where(sums.abs() > 1e-12 * sums.abs().max())
    entering, leaving = (
        table[[k for k in table if kinds[k] == kind]].sum(axis=1) for kind in ("in", "out")
    )
    # A component that is not fed is measured against all that is.
    closure = (entering - leaving) / entering.where(entering > 0, entering.sum())
    is_impurity = shares.lt(shares.max())
    parts = [
        pd.DataFrame({f"amount ({amount})": sums, f"flow ({amount}/{time})": sums / period}).T,
        pd.DataFrame(more or {}).T,
        table.rename(index=lambda name: f"{name} ({amount})"),
        shares.rename(index=lambda name: f"{name} (fraction)"),
        (1e6 * shares.where(is_impurity)).rename(index=lambda name: f"{name} (ppm)"),
        closure.rename(lambda name: f"{name} closure").to_frame(BALANCE),
        pd.Series(totals or {}, dtype=float).to_frame(BALANCE),
    ]
    return pd.concat([part for part in parts if len(part)]).reindex(columns=[*table, BALANCE])
