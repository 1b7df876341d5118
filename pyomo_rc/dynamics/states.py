"""State vectors: the scale of each entry, and moving them between grids."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.modeling.names import families, kin

_FLOOR = 1e-5
"""Without a floor, rounding noise in an empty column would never look converged."""


class NominalValues:
    """The size against which a change in each variable counts: the largest in its family."""

    def __init__(self, names: Sequence[str]) -> None:
        found = families(names)
        groups = [entries for entries, _ in found.values()]
        counts = [len(entries) for entries in groups]
        self._order = np.concatenate(groups)
        self._starts = np.cumsum([0, *counts[:-1]])
        self.family = np.repeat(np.arange(len(groups)), counts)[np.argsort(self._order)]
        self.kind = np.unique([kin(name) for name in found], return_inverse=True)[1]

    def _largest(self, sizes: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(sizes[self._order], self._starts)

    def __call__(self, sizes: np.ndarray) -> np.ndarray:
        largest = self._largest(sizes)
        return np.maximum(largest, _FLOOR * min(largest.max(), 1.0) + 1e-200)[self.family]

    def of_kin(self, sizes: np.ndarray) -> np.ndarray:
        """The largest among each variable's like in all units, with no floor."""
        largest = np.zeros(self.kind.max() + 1)
        np.maximum.at(largest, self.kind, self._largest(sizes))
        return largest[self.kind][self.family]

    def of_traces(self, sizes: np.ndarray) -> np.ndarray | None:
        """Magnitudes that let a trace count as much as the bulk; None if there is no trace."""
        largest = self._largest(sizes)
        floor = _FLOOR * min(largest.max(), 1.0)
        if largest.min() >= floor:
            return None
        kin = self.of_kin(sizes)
        traces = (kin > 0) & (kin < floor)
        own = np.maximum(largest[self.family], _FLOOR * kin)
        return np.where(traces, own, self(sizes)) if traces.any() else None


def _with_cells(found: dict[str, Any]) -> dict[str, Any]:
    """Take a last index that is a whole number as that of equal cells along a bed."""
    cells: dict[str, list[int]] = {}
    others = {}
    for name, (entries, positions) in found.items():
        if not positions and (match := re.fullmatch(r"(.*[\[,])\d+\]", name)):
            cells.setdefault(match[1], []).extend(entries)
        else:
            others[name] = entries, positions
    return others | {
        name: (own, ((np.arange(len(own)) + 0.5) / len(own)).tolist())
        for name, own in cells.items()
    }


def transfer(
    names: Sequence[str], values: np.ndarray, wanted: Sequence[str], cells: bool = True
) -> np.ndarray:
    """The same state under `wanted` names, interpolated along each profile.

    Whole numbers may count `cells` only if both are known to be the same plant.
    """
    if list(names) == list(wanted):
        return values.copy()
    return transfer_matrix(names, wanted, cells) @ values


def transfer_matrix(names: Sequence[str], wanted: Sequence[str], cells: bool = True) -> Any:
    """The sparse matrix of `transfer`."""
    old, new = families(names), families(wanted)
    if cells and old.keys() != new.keys():
        old, new = _with_cells(old), _with_cells(new)
    if old.keys() != new.keys():
        raise ModelError(
            "The start belongs to another model. States found in only one of the two: "
            f"{listing(sorted(old.keys() ^ new.keys()))}."
        )
    rows, columns, weights = [], [], []
    for family, (entries, positions) in new.items():
        sources, known = old[family]
        places = (
            np.interp(positions, known, range(len(known))) if known else np.arange(len(sources))
        )
        below = np.floor(places).astype(int)
        for neighbour, weight in ((below, 1 - (places - below)), (below + 1, places - below)):
            used = weight > 0
            rows.append(np.array(entries)[used])
            columns.append(np.array(sources)[neighbour[used]])
            weights.append(weight[used])
    pattern = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(weights), pattern), (len(wanted), len(names)))
