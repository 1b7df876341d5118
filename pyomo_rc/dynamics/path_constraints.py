"""Evaluate and differentiate a phase's path constraints along a solution.

These are the model's inequalities that involve its unknowns. Each is written as a *margin*, which
is at least 0 where it holds. A design enforces them, and other jobs warn of a violation.
"""

import numpy as np
from scipy import sparse

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.linearization import PhaseVariations
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.kernel.function import Function
from pyomo_rc.modeling.compiling.equations import Equations


class PathConstraints:
    """The compiled path constraints of one phase, for any mesh.

    Results have these *rows*: one for each constraint at the start of the phase, and then, for each
    of the other constraints, one for each collocation point.

    Attributes:
        names: Those of the constraints at the start, followed by those of the others.
    """

    def __init__(self, phase: Equations) -> None:
        limits = phase.limits
        self.names = [*limits.first_path_margins, *limits.path_names]
        self._start_count = len(limits.first_path_margins)
        if self.names:
            arguments = [phase.slope, phase.w, phase.v, phase.given]
            self._at_start = Function(
                phase.graph, arguments, list(limits.first_path_margins.values())
            )
            self._at_points = Function(phase.graph, arguments, limits.path_margins)

    def constraint_of_row(self, stepper: Stepper) -> np.ndarray:
        """Return for each row the index of its constraint in `names`."""
        points = len(stepper.mesh.samples) - 1
        at_points = np.arange(self._start_count, len(self.names)).repeat(points)
        return np.append(np.arange(self._start_count), at_points)

    def _functions_and_arguments(
        self, stepper: Stepper, solution: PhaseSolution
    ) -> list[tuple[Function, np.ndarray]]:
        """Pair both functions with their arguments, a row of (slope, w, v, given) per sample."""
        elements = solution.elements
        shape = len(elements), stepper.mesh.points
        parts = (
            stepper.slopes(elements),
            elements.values,
            elements.settings[:, None],
            elements.given,
        )
        columns = [np.broadcast_to(part, (*shape, part.shape[2])) for part in parts]
        at_points = np.concatenate(columns, axis=2).reshape(shape[0] * shape[1], -1)
        at_start = at_points[:1].copy()
        at_start[0, : 2 * stepper.states] = np.append(np.zeros(stepper.states), elements.starts[0])
        return [(self._at_start, at_start), (self._at_points, at_points)]

    def _jacobian(self, stepper: Stepper, solution: PhaseSolution) -> sparse.csr_array:
        """Differentiate all rows by (slope, w, v) at each sample in turn."""
        width = stepper.states + stepper.unknowns + len(stepper.phase.v)
        counts = self._start_count, len(self.names) - self._start_count
        pairs = self._functions_and_arguments(stepper, solution)
        blocks = []
        for (function, arguments), count in zip(pairs, counts, strict=True):
            jacobian, samples = function.jacobian(first=3), len(arguments)
            sample = np.arange(samples)[:, None]
            rows = jacobian.rows * samples + sample
            columns = sample * width + jacobian.columns
            entries = jacobian.nonzeros(arguments).ravel(), (rows.ravel(), columns.ravel())
            blocks.append(sparse.csr_array(entries, shape=(count * samples, width * samples)))
        return sparse.block_diag(blocks, format="csr")

    def all_margins(self, stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
        """Return the margins at all points, with shape (rows,)."""
        if not self.names:
            return np.empty(0)
        pairs = self._functions_and_arguments(stepper, solution)
        return np.concatenate([function(arguments).T.ravel() for function, arguments in pairs])

    def term_sizes(self, stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
        """Return the size of each margin's terms, |Jacobian| @ peak values, with shape (rows,)."""
        if not self.names:
            return np.empty(0)
        of_slopes = solution.peak_values[: stepper.states]
        peaks = np.concatenate([of_slopes, solution.peak_values, np.zeros(len(stepper.phase.v))])
        return abs(self._jacobian(stepper, solution)) @ np.tile(peaks, len(stepper.mesh.samples))

    def margin_variations(
        self, stepper: Stepper, solution: PhaseSolution, changes: PhaseVariations
    ) -> np.ndarray:
        """Return the first-order changes of the margins, with shape (rows, columns)."""
        mesh = stepper.mesh
        unknowns = changes.values[:, : stepper.unknowns]
        columns = unknowns.shape[2]
        if not self.names:
            return np.empty((0, columns))
        states = unknowns[:, : stepper.states]
        by_element = states[1:].reshape(-1, mesh.points, *states.shape[1:])
        since_start = by_element - states[: -1 : mesh.points, None]
        slopes = np.einsum("ij,ejsc,e->eisc", mesh.slopes, since_start, stepper.rates)
        slopes = np.vstack([0 * states[:1], slopes.reshape(states[1:].shape)])
        settings = np.vstack([changes.settings[:1], changes.settings.repeat(mesh.points, axis=0)])
        arguments = np.hstack([slopes, unknowns, settings]).reshape(-1, columns)
        return self._jacobian(stepper, solution) @ arguments

    def least_margins(
        self, stepper: Stepper, solution: PhaseSolution
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each constraint's least margin, and the size of its terms there, each (names,)."""
        margins = self.all_margins(stepper, solution)
        constraints = self.constraint_of_row(stepper)
        order = np.lexsort((margins, constraints))
        worst = order[np.unique(constraints[order], return_index=True)[1]]
        return margins[worst], self.term_sizes(stepper, solution)[worst]


_PATH_CONSTRAINTS = CacheKey[PathConstraints]()


def path_constraints_of(stepper: Stepper) -> PathConstraints:
    """Return the path constraints of the stepper's phase. They are compiled on first use."""
    return stepper.phase.cache.get(_PATH_CONSTRAINTS, lambda: PathConstraints(stepper.phase))
