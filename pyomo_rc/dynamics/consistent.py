"""Solve a square system from a poor guess, one irreducible block at a time.

Newton's method on a whole flowsheet fails from default values: a logarithm meets 0/0, or a holdup
is far from its property. Small blocks in their order pass the inlets' values downstream.
"""

import itertools

import numpy as np
from scipy import sparse

from pyomo_rc.dynamics.factors import Factors, SingularError
from pyomo_rc.kernel.function import Function
from pyomo_rc.modeling.compiling.decomposition import blocks

_HOLDS = 1e-9
"""An equation holds if its residual is this share of its terms."""
_STEPS, _HALVINGS = 40, 25
_SCATTERS = (0.0, 1e-3, 0.01, 0.01, 0.05, 0.05, 0.3, 0.3, 1.0)
"""A block that fails is tried again from a guess that is scattered by these shares."""
_TO_BOUND = 0.99


def _without(
    pattern: sparse.csr_array, rows: np.ndarray, own: np.ndarray, trusted: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The smaller blocks that a block falls into when its trusted unknowns are held.

    Equations that have one unknown left come first: they define a property by the state.
    """
    if len(rows) < 2 or not trusted[own].any():
        return []
    part, found = pattern[rows][:, own].toarray() > 0, []
    part[:, trusted[own]] = False
    while len(single := np.flatnonzero(part.sum(axis=1) == 1)):
        row = single[np.argmin(np.diff(pattern.indptr)[rows[single]])]
        column = part[row].argmax()
        found.append((rows[[row]], own[[column]]))
        part[:, column] = False
    return found


class BlockSolver:
    """`residual` takes the unknowns and the given numbers. Row k is solved for `partners[k]`."""

    def __init__(
        self,
        residual: Function,
        pattern: sparse.csr_array,
        partners: np.ndarray,
        trusted: np.ndarray,
    ) -> None:
        """The guesses of the `trusted` unknowns are held in a first pass, which mends the
        others."""
        self._residual, self._jacobian = residual, residual.jacobian(first=1)
        whole = [(rows, partners[rows]) for rows in blocks(pattern, partners)]
        self._passes = [[*_without(pattern, *block, trusted), block] for block in whole]

    def __call__(
        self, guess: np.ndarray, given: np.ndarray, bounds: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which rows they leave unsatisfied. `sizes` stand in for values of 0."""
        values, random = guess.copy(), np.random.default_rng(0)
        with np.errstate(all="ignore"):
            for rows, own in itertools.chain(*self._passes):
                first = values[own]
                for scatter in _SCATTERS:
                    noise = scatter * random.uniform(-1, 1, len(own))
                    values[own] = first + noise * np.where(first == 0, sizes[own], np.abs(first))
                    values[own] = np.clip(values[own], *bounds[:, own]) if scatter else first
                    if self._newton(rows, own, values, given, bounds[:, own], sizes):
                        break
                else:
                    values[own] = first
            return values, ~self._holds(values, given, sizes, 100 * _HOLDS)[0]

    def _holds(
        self, values: np.ndarray, given: np.ndarray, sizes: np.ndarray, share: float = _HOLDS
    ) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        residual, matrix = self._residual(values, given), self._jacobian(values, given)
        terms = np.nan_to_num(abs(matrix) @ (np.abs(values) + 1e-7 * sizes), posinf=0.0)
        return np.abs(residual) <= share * terms, residual, matrix

    def _newton(
        self,
        rows: np.ndarray,
        own: np.ndarray,
        values: np.ndarray,
        given: np.ndarray,
        bounds: np.ndarray,
        sizes: np.ndarray,
    ) -> bool:
        for iteration in range(_STEPS):
            holds, residual, matrix = self._holds(values, given, sizes, 1e-3 * _HOLDS)
            if holds[rows].all():
                return True
            try:
                factors = Factors(sparse.csc_array(matrix[rows][:, own]))
            except SingularError:
                return False
            here, step = values[own], -factors.solve(residual[rows])
            # The bounds steer the first steps. A root outside them is still better than none.
            room = np.clip(here + step, *bounds) - here
            steered = (iteration < _STEPS // 2) & (room != (here + step) - here)
            bent = np.where(steered, _TO_BOUND * room, step)
            scale = np.abs(here) + np.abs(step) + 1e-7 * sizes[own]
            size = np.linalg.norm(step / scale)
            for share in 0.5 ** np.arange(_HALVINGS):
                values[own] = here + share * bent
                following = factors.solve(self._residual(values, given)[rows])
                if np.linalg.norm(following / scale) <= size:
                    break
            else:
                values[own] = here
                break
        return bool(self._holds(values, given, sizes)[0][rows].all())
