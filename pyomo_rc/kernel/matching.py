"""Match the equations of a sparse system with its unknowns."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def narrow(pattern: Any) -> sparse.csr_array:
    """With 32-bit indices, the only kind that the graph routines of SciPy 1.14 take."""
    own = sparse.csr_array(pattern)
    indices = own.indices.astype(np.int32), own.indptr.astype(np.int32)
    return sparse.csr_array((own.data, *indices), shape=own.shape)


def matching(pattern: Any) -> np.ndarray:
    """The unknown that each row is solved for, or -1.

    It is a largest flow from a source through rows and unknowns to a sink, by Dinic's method.
    SciPy's own bipartite matching takes exponential time on the long chains of a bed's cells.
    """
    own = sparse.csr_array(pattern)
    rows, columns = own.shape
    source, sink = rows + columns, rows + columns + 1
    targets = [rows + own.indices, np.full(columns, sink), np.arange(rows)]
    counts = [[0], np.diff(own.indptr), np.ones(columns, int), [rows, 0]]
    edges = np.concatenate(targets), np.cumsum(np.concatenate(counts))
    network = sparse.csr_array((np.ones(len(edges[0]), np.int32), *edges), (sink + 1, sink + 1))
    flow = csgraph.maximum_flow(narrow(network), source, sink, method="dinic").flow.tocoo()
    used = (flow.data > 0) & (flow.row < rows)
    partners = np.full(rows, -1)
    partners[flow.row[used]] = flow.col[used] - rows
    return partners


def cheapest_matching(costs: sparse.csr_array) -> np.ndarray | None:
    """The column for each row of a square matrix, with the least total cost; None if there is
    none."""
    partners = matching(costs)
    if np.any(partners < 0):
        return None
    # SciPy begins with its own matching. That ends at once if each row lists a partner first.
    rows = np.repeat(np.arange(len(partners)), np.diff(costs.indptr))
    order = np.lexsort((costs.indices != partners[rows], rows))
    listed = sparse.csr_array((costs.data[order], costs.indices[order], costs.indptr), costs.shape)
    return csgraph.min_weight_full_bipartite_matching(narrow(listed))[1]
