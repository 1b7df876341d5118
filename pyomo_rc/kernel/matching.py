"""Bipartite matching of the equations of a sparse system with its unknowns.

The structural analysis of a model and the choice of pivots both begin with such a matching.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def with_int32_indices(pattern: sparse.sparray | np.ndarray) -> sparse.csr_array:
    """Convert to CSR with 32-bit indices, the only kind that SciPy 1.14's graph routines take."""
    matrix = sparse.csr_array(pattern)
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data, *indices), shape=matrix.shape)


def matching(pattern: sparse.sparray | np.ndarray) -> np.ndarray:
    """Find a maximum matching, as the unknown that each row is solved for, or -1 if it has none.

    The matching is a maximum flow from a source through rows and unknowns to a sink, by Dinic's
    method. SciPy's bipartite matching takes exponential time on the long chains of a bed's cells.
    """
    matrix = sparse.csr_array(pattern)
    rows, columns = matrix.shape
    source, sink = rows + columns, rows + columns + 1
    # The edges, in CSR form: row -> its unknowns, unknown -> sink, source -> every row.
    targets = [rows + matrix.indices, np.full(columns, sink), np.arange(rows)]
    counts = [[0], np.diff(matrix.indptr), np.ones(columns, int), [rows, 0]]
    edges = np.concatenate(targets), np.cumsum(np.concatenate(counts))
    network = sparse.csr_array((np.ones(len(edges[0]), np.int32), *edges), (sink + 1, sink + 1))
    flow = csgraph.maximum_flow(
        with_int32_indices(network), source, sink, method="dinic"
    ).flow.tocoo()
    used = (flow.data > 0) & (flow.row < rows)
    matched = np.full(rows, -1)
    matched[flow.row[used]] = flow.col[used] - rows
    return matched


def cheapest_matching(costs: sparse.csr_array) -> np.ndarray | None:
    """Find the full matching of least total cost in a square matrix, as a column for each row.

    Returns None if the matrix is structurally singular.
    """
    matched = matching(costs)
    if np.any(matched < 0):
        return None
    # SciPy first looks for any full matching. That search ends at once, and is not exponential,
    # if each row lists its matched column first.
    rows = np.repeat(np.arange(len(matched)), np.diff(costs.indptr))
    order = np.lexsort((costs.indices != matched[rows], rows))
    reordered = sparse.csr_array(
        (costs.data[order], costs.indices[order], costs.indptr), costs.shape
    )
    return csgraph.min_weight_full_bipartite_matching(with_int32_indices(reordered))[1]
