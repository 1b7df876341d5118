"""Solve a square nonlinear system from a poor guess, one irreducible block at a time.

This finds consistent initial values, and new guesses for an element that failed. Newton's method on
a whole flowsheet fails from default values: a logarithm meets 0/0, or a holdup is far from its
property. In block triangular order, small blocks instead pass the inlets' values downstream.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_rc.dynamics.factors import Factors, SingularError
from pyomo_rc.dynamics.line_search import backtrack
from pyomo_rc.kernel.function import Function
from pyomo_rc.modeling.compiling.decomposition import blocks

_TOLERANCE = 1e-9
"""A block is solved if each residual is below this fraction of the size of its equation's terms."""
_ITERATION_TOLERANCE = 1e-3 * _TOLERANCE
"""Newton's method goes on to this tighter one, for as long as it makes progress."""
_FINAL_TOLERANCE = 100 * _TOLERANCE
"""At the end, only equations beyond this looser one are reported as unsatisfied."""
_ZERO_FLOOR = 1e-7
"""This fraction of a nominal value is added to |value|, so that a value of 0 has a scale too."""
_MAX_ITERATIONS, _MAX_HALVINGS = 40, 25
_RESTART_NOISE = (0.0, 1e-3, 0.01, 0.01, 0.05, 0.05, 0.3, 0.3, 1.0)
"""A block is tried from its guess with random relative perturbations of these sizes, in turn."""
_FRACTION_TO_BOUNDARY = 0.99
"""An entry of a step that would cross a bound goes this fraction of the way to it."""


class _Block(NamedTuple):
    """The indices of some equations, and of as many unknowns that they are solved for."""

    rows: np.ndarray
    columns: np.ndarray


def _torn(pattern: sparse.csr_array, block: _Block, trusted: np.ndarray) -> list[_Block]:
    """Tear a block at its `trusted` unknowns, and list the equations that then decouple.

    Those with the fewest variables come first: they typically define a property by the state.
    """
    rows, columns = block
    if len(rows) < 2 or not trusted[columns].any():
        return []
    unsolved = pattern[rows][:, columns].toarray() > 0
    unsolved[:, trusted[columns]] = False
    sequence = []
    while len(candidates := np.flatnonzero(unsolved.sum(axis=1) == 1)):
        row = candidates[np.argmin(np.diff(pattern.indptr)[rows[candidates]])]
        column = unsolved[row].argmax()
        sequence.append(_Block(rows[[row]], columns[[column]]))
        unsolved[:, column] = False
    return sequence


class BlockSolver:
    """Solves residual(unknowns, given) = 0 by damped Newton's method on each block in turn.

    Args:
        residual: A function of two vectors: the unknowns and some given numbers.
        pattern: Shape (equations, unknowns). The incidence matrix.
        matched: Shape (equations,). The unknown that each equation is solved for.
        trusted: Shape (unknowns,). Which guesses are good. A first pass over each block holds them
            fixed, and so improves the guesses of the others.
    """

    def __init__(
        self,
        residual: Function,
        pattern: sparse.csr_array,
        matched: np.ndarray,
        trusted: np.ndarray,
    ) -> None:
        self._residual = residual
        self._jacobian = residual.jacobian(first=1)
        self._blocks: list[_Block] = []
        for rows in blocks(pattern, matched):
            block = _Block(rows, matched[rows])
            self._blocks += [*_torn(pattern, block, trusted), block]

    def __call__(
        self, guess: np.ndarray, given: np.ndarray, bounds: np.ndarray, nominal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, and a mask of the equations that they leave unsatisfied.

        `guess` and the `nominal` values have the shape (unknowns,), and `bounds` (2, unknowns).
        A block that cannot be solved keeps its guess.
        """
        values = guess.copy()
        random = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            for block in self._blocks:
                columns = block.columns
                start, block_bounds = values[columns], bounds[:, columns]
                scale = np.where(start == 0, nominal[columns], np.abs(start))
                for amplitude in _RESTART_NOISE:
                    noise = amplitude * random.uniform(-1, 1, len(columns))
                    perturbed = np.clip(start + noise * scale, *block_bounds)
                    values[columns] = perturbed if amplitude else start
                    if self._newton(block, values, given, block_bounds, nominal):
                        break
                else:
                    values[columns] = start
            return values, ~self._evaluate(values, given, nominal, _FINAL_TOLERANCE)[0]

    def _evaluate(
        self, values: np.ndarray, given: np.ndarray, nominal: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """Return which equations meet |r| <= tolerance |J| |x|, the residual r, and J."""
        residual = self._residual(values, given)
        jacobian = self._jacobian(values, given)
        terms = np.nan_to_num(abs(jacobian) @ (np.abs(values) + _ZERO_FLOOR * nominal), posinf=0.0)
        return np.abs(residual) <= tolerance * terms, residual, jacobian

    def _newton(
        self,
        block: _Block,
        values: np.ndarray,
        given: np.ndarray,
        bounds: np.ndarray,
        nominal: np.ndarray,
    ) -> bool:
        """Solve one block in place, within its `bounds` if possible. Tell if that succeeded."""
        rows, columns = block

        def attempt(damping: float) -> bool | None:
            values[columns] = current + damping * bounded_step
            correction = factors.solve(self._residual(values, given)[rows])
            return True if np.linalg.norm(correction / scale) <= step_norm else None

        for iteration in range(_MAX_ITERATIONS):
            holds, residual, jacobian = self._evaluate(values, given, nominal, _ITERATION_TOLERANCE)
            if holds[rows].all():
                return True
            try:
                factors = Factors(sparse.csc_array(jacobian[rows][:, columns]))
            except SingularError:
                return False
            current = values[columns]
            step = -factors.solve(residual[rows])
            # The bounds steer only the first steps. A root outside them is better than none.
            clipped_step = np.clip(current + step, *bounds) - current
            crosses_bound = clipped_step != (current + step) - current
            is_shortened = (iteration < _MAX_ITERATIONS // 2) & crosses_bound
            bounded_step = np.where(is_shortened, _FRACTION_TO_BOUNDARY * clipped_step, step)
            scale = np.abs(current) + np.abs(step) + _ZERO_FLOOR * nominal[columns]
            step_norm = np.linalg.norm(step / scale)
            if not backtrack(attempt, _MAX_HALVINGS):
                values[columns] = current
                break
        return bool(self._evaluate(values, given, nominal, _TOLERANCE)[0][rows].all())
