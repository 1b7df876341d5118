"""The structure of sparse systems of equations (Dulmage and Mendelsohn; Duff and Reid 1978).

A pattern has a row for each equation, and marks the unknowns in it.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_rc.kernel.matching import matching, narrow


def _columns(pattern: sparse.csr_array, row: int) -> np.ndarray:
    return pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]


def _rows_of(partners: np.ndarray, columns: int) -> np.ndarray:
    rows = np.full(columns, -1)
    rows[partners[partners >= 0]] = np.flatnonzero(partners >= 0)
    return rows


def matching_in_order(pattern: sparse.csr_array, ranks: np.ndarray) -> np.ndarray:
    """A largest matching that uses unknowns of a high rank only where it must."""
    preferred = pattern @ sparse.diags_array(1.0 * (ranks == 0))
    preferred.eliminate_zeros()
    partners = matching(preferred).copy()
    rows = _rows_of(partners, pattern.shape[1])
    for rank in np.unique(ranks[ranks > 0]):
        for start in np.flatnonzero(partners < 0).tolist():
            _augment(pattern, ranks <= rank, partners, rows, start)
    return partners


def _augment(
    pattern: sparse.csr_array,
    allowed: np.ndarray,
    partners: np.ndarray,
    rows: np.ndarray,
    start: int,
) -> None:
    """Match one more row if a path allows it. No unknown that is matched becomes free."""
    reached, queue = dict[int, int](), [start]
    for row in queue:
        for column in _columns(pattern, row).tolist():
            if column in reached or not allowed[column]:
                continue
            reached[column] = row
            if rows[column] >= 0:
                queue.append(rows[column])
                continue
            while column >= 0:
                rows[column] = row = reached[column]
                partners[row], column = column, partners[row]
            return


def ancestors(pattern: sparse.csr_array, partners: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These rows, and all whose unknowns they depend on."""
    owners, reached = _rows_of(partners, pattern.shape[1]), set(rows.tolist())
    pending = list(reached)
    while pending:
        new = set(owners[_columns(pattern, pending.pop())].tolist()) - reached - {-1}
        reached |= new
        pending += new
    return np.array(sorted(reached), int)


def surplus_rows(pattern: Any) -> np.ndarray:
    """The rows of the overdetermined block."""
    pattern = sparse.csr_array(pattern)
    partners = matching(pattern)
    return ancestors(pattern, partners, np.flatnonzero(partners < 0))


def blocks(pattern: sparse.csr_array, partners: np.ndarray) -> list[np.ndarray]:
    """The matched rows in groups that can be solved one after the other."""
    rows = np.flatnonzero(partners >= 0)
    square = narrow(pattern[rows][:, partners[rows]])
    # Tarjan's algorithm numbers a group after all that it depends on.
    count, labels = csgraph.connected_components(square, connection="strong")
    order = np.argsort(labels, kind="stable")
    return (
        np.split(rows[order], np.cumsum(np.bincount(labels, minlength=count))[:-1]) if count else []
    )
