"""A phase's inequalities on its states, along a solved solution."""

import numpy as np
from scipy import sparse

from pyomo_rc.cache import CacheKey
from pyomo_rc.dynamics.linearization import Changes
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper
from pyomo_rc.kernel.function import Function
from pyomo_rc.modeling.compiling.equations import Equations


class PathLimits:
    """`names` lists those at the first point, and then those at the others."""

    def __init__(self, phase: Equations) -> None:
        limits = phase.limits
        self.names = [*limits.first_path, *limits.of_states]
        arguments = [phase.slope, phase.w, phase.v, phase.given]
        self._count = len(limits.first_path)
        if self.names:
            self._first = Function(phase.graph, arguments, list(limits.first_path.values()))
            self._later = Function(phase.graph, arguments, limits.path)

    def owners(self, stepper: Stepper) -> np.ndarray:
        """For each row of `everywhere`, the place of its name."""
        later = np.arange(self._count, len(self.names)).repeat(len(stepper.mesh.samples) - 1)
        return np.append(np.arange(self._count), later)

    def _points(
        self, stepper: Stepper, solution: PhaseSolution
    ) -> list[tuple[Function, np.ndarray]]:
        """Each function with its arguments, a row per sample: the first, and then the others."""
        elements, count = solution.elements, stepper.mesh.points
        parts = (
            stepper.slopes(elements),
            elements.values,
            elements.settings[:, None],
            elements.given,
        )
        later = np.hstack(
            [
                np.broadcast_to(part, (len(elements), count, part.shape[2])).reshape(
                    len(elements) * count, part.shape[2]
                )
                for part in parts
            ]
        )
        first = later[:1].copy()
        first[0, : 2 * stepper.states] = np.append(np.zeros(stepper.states), elements.starts[0])
        return [(self._first, first), (self._later, later)]

    def _jacobian(self, stepper: Stepper, solution: PhaseSolution) -> sparse.csr_array:
        """Of the margins at all points, by (slope, w, v) at all samples."""
        width = stepper.states + stepper.width + len(stepper.phase.v)
        blocks = []
        for (function, points), count in zip(
            self._points(stepper, solution),
            (self._count, len(self.names) - self._count),
            strict=True,
        ):
            jacobian, sample = function.jacobian(first=3), np.arange(len(points))[:, None]
            places = jacobian.rows * len(points) + sample, sample * width + jacobian.columns
            blocks.append(
                sparse.csr_array(
                    (jacobian.nonzeros(points).ravel(), tuple(own.ravel() for own in places)),
                    shape=(count * len(points), width * len(points)),
                )
            )
        return sparse.block_diag(blocks, format="csr")

    def everywhere(self, stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
        """The margins at all points."""
        if not self.names:
            return np.empty(0)
        return np.concatenate([f(at).T.ravel() for f, at in self._points(stepper, solution)])

    def terms(self, stepper: Stepper, solution: PhaseSolution) -> np.ndarray:
        """The sizes of the terms in those margins."""
        if not self.names:
            return np.empty(0)
        settings = np.zeros(len(stepper.phase.v))
        sizes = np.concatenate([solution.sizes[: stepper.states], solution.sizes, settings])
        jacobian = abs(self._jacobian(stepper, solution))
        return jacobian @ np.tile(sizes, len(stepper.mesh.samples))

    def moved(self, stepper: Stepper, solution: PhaseSolution, changes: Changes) -> np.ndarray:
        """The changes of those margins."""
        mesh, w = stepper.mesh, changes.values[:, : stepper.width]
        if not self.names:
            return np.empty((0, w.shape[2]))
        states = w[:, : stepper.states]
        steps = (
            states[1:].reshape(-1, mesh.points, *states.shape[1:])
            - states[: -1 : mesh.points, None]
        )
        slopes = np.einsum("ij,ejsc,e->eisc", mesh.slopes, steps, stepper.rates)
        slopes = np.vstack([0 * states[:1], slopes.reshape(states[1:].shape)])
        v = np.vstack([changes.settings[:1], changes.settings.repeat(mesh.points, axis=0)])
        return self._jacobian(stepper, solution) @ np.hstack([slopes, w, v]).reshape(-1, w.shape[2])

    def margins(self, stepper: Stepper, solution: PhaseSolution) -> tuple[np.ndarray, np.ndarray]:
        """The least margin of each, and the size of its terms there."""
        margins, owners = self.everywhere(stepper, solution), self.owners(stepper)
        order = np.lexsort((margins, owners))
        worst = order[np.unique(owners[order], return_index=True)[1]]
        return margins[worst], self.terms(stepper, solution)[worst]


_PATH_LIMITS = CacheKey[PathLimits]()


def path_limits(stepper: Stepper) -> PathLimits:
    return stepper.phase.cache.get(_PATH_LIMITS, lambda: PathLimits(stepper.phase))
