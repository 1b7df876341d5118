"""The structure of sparse systems of equations (Dulmage and Mendelsohn; Duff and Reid 1978).

A *pattern* is an incidence matrix (equations, unknowns), which marks the unknowns in each equation.
A *matching* `matched` (equations,) gives the unknown that each equation is solved for, or -1.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_rc.kernel.matching import matching, with_int32_indices


def _columns(pattern: sparse.csr_array, row: int) -> np.ndarray:
    return pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]


def _inverse(matched: np.ndarray, unknowns: int) -> np.ndarray:
    """Return the equation that each unknown is matched to, or -1."""
    row_of = np.full(unknowns, -1)
    row_of[matched[matched >= 0]] = np.flatnonzero(matched >= 0)
    return row_of


def ranked_matching(pattern: sparse.csr_array, ranks: np.ndarray) -> np.ndarray:
    """Return a maximum matching that uses unknowns of a high rank only where it must.

    It matches the unknowns of rank 0 first, and then admits one rank after another. `ranks` has the
    shape (unknowns,).
    """
    preferred = pattern @ sparse.diags_array(1.0 * (ranks == 0))
    preferred.eliminate_zeros()
    matched = matching(preferred).copy()
    row_of = _inverse(matched, pattern.shape[1])
    for rank in np.unique(ranks[ranks > 0]):
        for row in np.flatnonzero(matched < 0).tolist():
            _augment(pattern, ranks <= rank, matched, row_of, row)
    return matched


def _augment(
    pattern: sparse.csr_array,
    allowed: np.ndarray,
    matched: np.ndarray,
    row_of: np.ndarray,
    start: int,
) -> None:
    """Match the row `start` in place, if a breadth-first search finds an augmenting path.

    No unknown that is matched becomes free.
    """
    reached_from: dict[int, int] = {}
    queue = [start]
    for row in queue:
        for column in _columns(pattern, row).tolist():
            if column in reached_from or not allowed[column]:
                continue
            reached_from[column] = row
            if row_of[column] >= 0:
                queue.append(row_of[column])
                continue
            while column >= 0:  # a free unknown: swap the matches along the path back
                row_of[column] = row = reached_from[column]
                matched[row], column = column, matched[row]
            return


def ancestors(pattern: sparse.csr_array, matched: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return these rows and all that must be solved before them, sorted."""
    row_of = _inverse(matched, pattern.shape[1])
    reached = set(rows.tolist())
    pending = list(reached)
    while pending:
        new = set(row_of[_columns(pattern, pending.pop())].tolist()) - reached - {-1}
        reached |= new
        pending += new
    return np.array(sorted(reached), int)


def overdetermined_rows(pattern: sparse.sparray) -> np.ndarray:
    """Return the rows of the overdetermined block. On the transpose: the undetermined unknowns."""
    rows = sparse.csr_array(pattern)
    matched = matching(rows)
    return ancestors(rows, matched, np.flatnonzero(matched < 0))


def blocks(pattern: sparse.csr_array, matched: np.ndarray) -> list[np.ndarray]:
    """Group the matched rows into the diagonal blocks of the block triangular form.

    The blocks are irreducible, and can be solved one after the other.
    """
    rows = np.flatnonzero(matched >= 0)
    square = with_int32_indices(pattern[rows][:, matched[rows]])
    # Tarjan's algorithm numbers a strong component after all that it depends on.
    count, labels = csgraph.connected_components(square, connection="strong")
    if not count:
        return []
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(rows[np.argsort(labels, kind="stable")], ends[:-1])
