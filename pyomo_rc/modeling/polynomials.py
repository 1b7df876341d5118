"""Interpolate, differentiate and integrate the polynomial through given nodes.

Each function returns weights for the values at the nodes x_j, from the Lagrange basis

    l_j(x) = product over k != j of (x - x_k) / (x_j - x_k).

They serve the elements in time and the axial schemes alike.
"""

import numpy as np


def _differences(nodes: np.ndarray) -> np.ndarray:
    """Return x_j - x_k, shape (nodes, nodes), with 1 on the diagonal so that it can divide."""
    return nodes[:, None] - nodes + np.eye(len(nodes))


def interpolation(nodes: np.ndarray, at: float | np.ndarray) -> np.ndarray:
    """Return l_j(at), of shape (nodes,), or (*at.shape, nodes) if `at` is an array."""
    factors = (np.asarray(at)[..., None, None] - nodes) / _differences(nodes)
    return np.where(np.eye(len(nodes), dtype=bool), 1.0, factors).prod(axis=-1)


def differentiation(nodes: np.ndarray) -> np.ndarray:
    """Return the differentiation matrix D[i, j] = l_j'(x_i), of shape (nodes, nodes).

    With p_i the product of x_i - x_k over k != i, D[i, j] = p_i / (p_j (x_i - x_j)). The diagonal
    makes each row sum to 0, as a constant has no slope.
    """
    products = _differences(nodes).prod(axis=1)
    matrix = products[:, None] / products / _differences(nodes)
    return matrix - np.diag(matrix.sum(axis=1))


def quadrature(nodes: np.ndarray) -> np.ndarray:
    """Return the integrals of l_j from 0 to 1, of shape (nodes,), by Gauss-Legendre quadrature."""
    points, weights = np.polynomial.legendre.leggauss(len(nodes))
    return weights / 2 @ np.array([interpolation(nodes, (x + 1) / 2) for x in points])
