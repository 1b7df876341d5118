"""Transfer a state vector from one axial grid to another, by linear interpolation.

States are matched by name. The last index of a name such as "T[0.25]" is its position on the grid.
This gives starting points on a refined grid, and the grid transfers of a two-grid preconditioner.
"""

import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.modeling.names import Family, families


def _with_cell_centres(profiles: dict[str, Family]) -> dict[str, Family]:
    """Join lone states whose last index is an integer into profiles of equal cells on [0, 1]."""
    cells: dict[str, list[int]] = {}
    others = {}
    for name, (entries, positions) in profiles.items():
        if not positions and (match := re.fullmatch(r"(.*[\[,])\d+\]", name)):
            cells.setdefault(match[1], []).extend(entries)
        else:
            others[name] = Family(entries, positions)
    return others | {
        name: Family(entries, ((np.arange(len(entries)) + 0.5) / len(entries)).tolist())
        for name, entries in cells.items()
    }


def transfer(
    source_names: Sequence[str], values: np.ndarray, target_names: Sequence[str], cells: bool = True
) -> np.ndarray:
    """Interpolate a state onto another grid. The arguments are as for `transfer_matrix`."""
    if list(source_names) == list(target_names):
        return values.copy()
    return transfer_matrix(source_names, target_names, cells) @ values


def transfer_matrix(
    source_names: Sequence[str], target_names: Sequence[str], cells: bool = True
) -> sparse.csr_array:
    """Build the interpolation matrix, of shape (target states, source states).

    Args:
        source_names, target_names: The names of the states on the two grids.
        cells: Whether an integer last index may number the cells of a bed. Pass True only if both
            lists are known to belong to the same plant, since it could also number species.

    Raises:
        ModelError: If the two lists do not have the same variables.
    """
    source, target = families(source_names), families(target_names)
    if cells and source.keys() != target.keys():
        source, target = _with_cell_centres(source), _with_cell_centres(target)
    if source.keys() != target.keys():
        raise ModelError(
            "The start belongs to another model. States found in only one of the two: "
            f"{listing(sorted(source.keys() ^ target.keys()))}."
        )
    rows, columns, weights = [], [], []
    for name, (entries, positions) in target.items():
        source_entries, source_positions = source[name]
        if source_positions:
            fractional_index = np.interp(positions, source_positions, range(len(source_positions)))
        else:
            fractional_index = np.arange(len(source_entries), dtype=float)
        below = np.floor(fractional_index).astype(int)
        weight_above = fractional_index - below
        for neighbour, weight in ((below, 1 - weight_above), (below + 1, weight_above)):
            used = weight > 0
            rows.append(np.array(entries)[used])
            columns.append(np.array(source_entries)[neighbour[used]])
            weights.append(weight[used])
    pattern = np.concatenate(rows), np.concatenate(columns)
    shape = len(target_names), len(source_names)
    return sparse.csr_array((np.concatenate(weights), pattern), shape)
