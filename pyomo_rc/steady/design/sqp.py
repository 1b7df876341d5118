"""A trust-region SQP method for problems whose every evaluation is a steady-state solve.

It minimizes a cost f(x) subject to lower <= c(x) <= upper and a box. Steps come from `subproblem`,
and are judged by the l1 merit function f + penalty * violation. It has a second-order correction
and damped BFGS updates, as in chapter 18 of Nocedal and Wright, Numerical Optimization.

SciPy's SLSQP has no trust region, and leaps to where outputs have no slope. Its trust-constr cannot
take an evaluation that fails.
"""

import enum
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import null_space

from pyomo_rc.steady.design.subproblem import Constraints, Step, Subproblem

FEASIBLE = 1e-8
"""A smaller sum of the scaled violations counts as none."""
_MAX_ITERATIONS = 400
_UNBOUNDED = 1e10
"""A scaled variable beyond this has run off."""

_FIRST_RADIUS, _MAX_RADIUS, _MIN_RADIUS = 0.1, 0.5, 1e-9
"""The trust region, in the maximum norm. It passes the largest radius only on a linear problem."""
_ACCEPTED, _POOR, _GOOD = 0.01, 0.25, 0.7
"""The ratios of actual to predicted reduction to take a step, to shrink, and to expand."""
_LINEAR = 1e-3
"""A ratio this near 1 shows a linear problem."""
_AUXILIARY_REACH = 1e-3
"""Auxiliary variables have no trust region, but the QP needs a box: their scale divided by this."""
_SAME_STEP = 1e-3
"""A second-order correction that changes the step by less than this fraction is not tried."""
_FUNNEL = 0.1
"""No step lets the violation grow beyond this. Far from feasibility a purity levels off while a
throughput goes on rising, so the merit function alone would accept such steps."""
_NOISE = 1e-9
"""The noise of the merit function, from the tolerance of the steady solves."""
_MIN_PENALTY, _PENALTY_MARGIN = 1.0, 1.5
"""The penalty is at least the first, and exceeds the multipliers by the second as a factor."""

_FIRST_CURVATURE = 0.1
"""The diagonal of the first Hessian: small, so that the trust region limits the first steps."""
_DAMPING = 0.2
"""Powell's damping: an update keeps this fraction of the curvature along the step."""
_MAX_CONDITION = 1e8
"""The limit on the Hessian's condition number. The QP solver loses digits beyond it."""
_SMALL_CURVATURE = 1e-3
"""A scaled curvature below this is as good as none."""
_RESCALE_BELOW_RADIUS = 1e-6
"""If refused steps shrink the region below this, the Hessian is rescaled from their values."""

_REDUCTION_TOLERANCE, _GRADIENT_TOLERANCE = 1e-11, 1e-3
"""It has converged when the predicted reduction and the Lagrangian's gradient are below these."""
_STALL_STEPS, _STALL_COST, _STALL_VIOLATION = 10, 1e-7, 1e-3
"""Over this many steps the cost must fall by this much, or the violation by this fraction."""

_PROBE_LENGTH, _MAX_PROBES = 1e-3, 6
"""The test for a saddle measures curvature over this distance, in at most this many directions."""
_PROBE_NEGLIGIBLE = 1e-6
"""In that test a smaller slack is active, and a shorter step or gradient has no direction."""
_RANK_TOLERANCE = 1e-3

S = TypeVar("S")


@dataclass(frozen=True)
class Iterate(Generic[S]):
    """An evaluated point. Variables, cost and constraints should all change by about 1.

    Attributes:
        x: The variables.
        cost: f(x).
        values: c(x).
        solution: What the problem needs to differentiate there, and to solve nearby.
    """

    x: np.ndarray
    cost: float
    values: np.ndarray
    solution: S


class Problem(Protocol[S]):
    """What the search needs of a problem.

    Attributes:
        constraints: The bounds and groups of c(x).
        box: The variables' lower and upper bounds, of shape (2, variables).
        auxiliary: A mask of the variables that have no trust region.
    """

    constraints: Constraints
    box: np.ndarray
    auxiliary: np.ndarray

    def evaluate(self, x: np.ndarray, near: Iterate[S]) -> Iterate[S] | None:
        """The point x, or None if it has no solution. It may set the auxiliary variables itself."""

    def derivatives(self, iterate: Iterate[S]) -> np.ndarray:
        """The cost's gradient above the constraints' Jacobian, of shape (1 + rows, variables)."""


class Termination(enum.Enum):
    """Why a search has ended. The values complete a sentence of an error message."""

    OPTIMAL = "it has converged"
    INFEASIBLE = "the constraints cannot be met"
    STALLED = "no step helps: the steady state may end at a fold, or the problem is not smooth"
    UNBOUNDED = "the design is unbounded: give the free settings bounds"
    ITERATION_LIMIT = f"it has not converged in {_MAX_ITERATIONS} steps"


class SqpSearch(Generic[S]):
    """One search, from a first iterate. A `hessian` from a similar problem saves steps.

    Attributes:
        iterate: The best point so far.
        hessian: The BFGS estimate of the Lagrangian's Hessian.
        multipliers: Those of the last subproblem, of shape (rows,).
    """

    def __init__(
        self, problem: Problem[S], first: Iterate[S], hessian: np.ndarray | None = None
    ) -> None:
        self._problem = problem
        self._constraints = problem.constraints
        self.iterate = first
        self._derivatives = problem.derivatives(first)
        self.hessian = _FIRST_CURVATURE * np.eye(len(first.x)) if hessian is None else hessian
        self.multipliers = np.zeros(len(first.values))
        self._radius = _FIRST_RADIUS
        self._is_expanding = True
        self._penalty = _MIN_PENALTY
        self._path = [first.x]
        self._costs: list[float] = []
        self._violations: list[float] = []

    def run(self, escape_saddles: bool = True) -> Termination:
        """Iterate to the end. With `escape_saddles`, test an optimum for negative curvature."""
        for _ in range(_MAX_ITERATIONS):
            termination = self._take_step()
            if termination is Termination.OPTIMAL and escape_saddles and self._leave_saddle():
                continue
            if termination is not None:
                return termination
        return Termination.ITERATION_LIMIT

    def estimate_multipliers(self) -> np.ndarray:
        """The multipliers at the first iterate, for an optimum that was found in another way."""
        return self._subproblem().solve(self.iterate.values, self._penalty).multipliers

    def _take_step(self) -> Termination | None:
        """One iteration: solve the subproblem, try its step, and adapt the trust region."""
        current, subproblem = self.iterate, self._subproblem()
        gradient, jacobian = self._derivatives[0], self._derivatives[1:]
        step = subproblem.solve(current.values, self._penalty)
        change = step.change
        self.multipliers = step.multipliers
        linearized_violation = self._violation(current.values + jacobian @ change)
        violation_drop = self._violation(current.values) - linearized_violation
        cost_rise = gradient @ change + change @ self.hessian @ change / 2
        self._update_penalty(step, cost_rise, violation_drop)
        predicted = self._penalty * violation_drop - cost_rise
        if (termination := self._termination(predicted, step.possible_reduction)) is not None:
            return termination

        trial = self._problem.evaluate(current.x + change, current)
        if trial is not None and self._reduction_ratio(trial, predicted) < _GOOD:
            unforeseen_violation = self._violation(trial.values) - linearized_violation
            if not self._penalty * unforeseen_violation < (1 - _GOOD) * predicted:
                trial = self._second_order_correction(subproblem, trial, change)
        ratio = self._reduction_ratio(trial, predicted)
        self._update_radius(ratio, np.abs(change / self._scale)[~self._problem.auxiliary].max())
        if trial is not None and ratio > _ACCEPTED:
            self._accept(trial)
        elif trial is not None and self._radius < _RESCALE_BELOW_RADIUS:
            self._rescale_hessian(trial)
        return None

    @property
    def _scale(self) -> np.ndarray:
        """The trust region's shape. A variable that has grown takes longer steps."""
        spans = np.ptp(self._problem.box, axis=0)
        return np.maximum(1.0, np.minimum(np.abs(self.iterate.x), spans))

    def _subproblem(self) -> Subproblem:
        unit = self._radius * self._scale
        auxiliary_reach = np.maximum(self._scale, unit) / _AUXILIARY_REACH
        reach = np.where(self._problem.auxiliary, auxiliary_reach, unit)
        box = np.clip(self._problem.box - self.iterate.x, -reach, reach)
        gradient, jacobian = self._derivatives[0], self._derivatives[1:]
        return Subproblem(self._constraints, gradient, jacobian, self.hessian, box, unit)

    def _violation(self, values: np.ndarray) -> float:
        return float(self._constraints.violations(values).sum())

    def _merit(self, iterate: Iterate[S]) -> float:
        return iterate.cost + self._penalty * self._violation(iterate.values)

    def _lagrangian_gradient(self, derivatives: np.ndarray) -> np.ndarray:
        return derivatives[0] - self.multipliers @ derivatives[1:]

    def _reduction_ratio(self, trial: Iterate[S] | None, predicted: float) -> float:
        """The merit's actual reduction over the predicted one. Within the noise, it is 1."""
        max_violation = max(self._violation(self.iterate.values), _FUNNEL)
        if trial is None or self._violation(trial.values) > max_violation:
            return -np.inf
        actual = self._merit(self.iterate) - self._merit(trial)
        return (actual + _NOISE) / (max(predicted, 0.0) + _NOISE)

    def _update_radius(self, ratio: float, length: float) -> None:
        """Adapt the trust region to the reduction ratio of a step of this length."""
        before = self._radius
        if ratio < _POOR:
            self._radius = min(length, before) / (2 if ratio > 0 else 4)
        elif abs(ratio - 1) < _LINEAR and length > _GOOD * before:
            self._radius = 4 * before  # the scales of a linear problem may be far too small
        elif ratio > _GOOD:
            self._radius = max(before, min(2 * length, _MAX_RADIUS))
        self._is_expanding = self._radius > before

    def _update_penalty(self, step: Step, cost_rise: float, violation_drop: float) -> None:
        """Raise the penalty until the step pays. It falls again, as a high one slows the search."""
        if step.penalty is None:
            by_group = np.bincount(self._constraints.groups, np.abs(step.multipliers))
            needed = _PENALTY_MARGIN * by_group.max(initial=0.0)
            self._penalty = max(self._penalty / 2, needed, _MIN_PENALTY)
        else:
            needed = _PENALTY_MARGIN * cost_rise / violation_drop if violation_drop > 0 else 0.0
            self._penalty = max(step.penalty, needed)

    def _second_order_correction(
        self, subproblem: Subproblem, trial: Iterate[S], change: np.ndarray
    ) -> Iterate[S]:
        """Step again with c(x + d) - J d in the place of c(x), and keep the better trial."""
        current, jacobian = self.iterate, self._derivatives[1:]
        shifted_values = trial.values - jacobian @ (trial.x - current.x)
        corrected_change = subproblem.solve(shifted_values, self._penalty).change
        if np.allclose(corrected_change, change, rtol=_SAME_STEP, atol=0.0):
            return trial
        corrected = self._problem.evaluate(current.x + corrected_change, current)
        if corrected is not None and self._merit(corrected) < self._merit(trial):
            return corrected
        return trial

    def _termination(self, predicted: float, possible_reduction: float) -> Termination | None:
        """Whether the search ends here, given what the next step predicts."""
        x, violation = self.iterate.x, self._violation(self.iterate.values)
        if np.abs(x).max() > _UNBOUNDED:
            return Termination.UNBOUNDED
        has_collapsed = self._radius < _MIN_RADIUS
        has_history = len(self._costs) >= _STALL_STEPS
        if violation > FEASIBLE:
            recent = [*self._violations[-_STALL_STEPS:], violation]
            has_stalled = has_history and np.ptp(recent) < _STALL_VIOLATION * violation
            is_slow = possible_reduction < _STALL_VIOLATION * min(self._radius, 1.0) * violation
            is_stationary = possible_reduction < _REDUCTION_TOLERANCE * violation
            if is_stationary or ((is_slow or has_stalled) and not self._is_expanding):
                return Termination.INFEASIBLE
        else:
            gradient = self._lagrangian_gradient(self._derivatives) * self._scale
            projected_gradient = np.clip(x - gradient, *self._problem.box) - x
            is_stationary = np.abs(projected_gradient).max() < _GRADIENT_TOLERANCE
            has_stalled = has_history and np.ptp(self._costs[-_STALL_STEPS:]) < _STALL_COST
            if is_stationary and (predicted < _REDUCTION_TOLERANCE or has_stalled or has_collapsed):
                return Termination.OPTIMAL
        return Termination.STALLED if has_collapsed else None

    def _accept(self, trial: Iterate[S]) -> None:
        derivatives = self._problem.derivatives(trial)
        change = trial.x - self.iterate.x
        if change.any():
            self._update_hessian(change, self._lagrangian_gradient(derivatives - self._derivatives))
        self.iterate = trial
        self._derivatives = derivatives
        self._path.append(trial.x)
        self._costs.append(trial.cost)
        self._violations.append(self._violation(trial.values))

    def _update_hessian(self, s: np.ndarray, y: np.ndarray) -> None:
        """The damped BFGS update for the step s and the change y of the Lagrangian's gradient.

        H becomes H + y y' / (s'y) - H s s' H / (s'H s), after y has been moved towards H s until
        s'y >= 0.2 s'H s. Then its small eigenvalues are raised, to limit its condition number.
        """
        h_s = self.hessian @ s
        assumed, observed = s @ h_s, s @ y
        if observed < _DAMPING * assumed:
            weight = (1 - _DAMPING) * assumed / (assumed - observed)
            y = weight * y + (1 - weight) * h_s
        updated = self.hessian + np.outer(y, y) / (s @ y)
        updated -= np.outer(h_s, h_s) / assumed
        scales = np.outer(self._scale, self._scale)
        eigenvalues, eigenvectors = np.linalg.eigh(updated * scales)
        smallest = max(eigenvalues[-1], _SMALL_CURVATURE) / _MAX_CONDITION
        eigenvalues = np.maximum(eigenvalues, smallest)
        self.hessian = (eigenvectors * eigenvalues) @ eigenvectors.T / scales

    def _rescale_hessian(self, trial: Iterate[S]) -> None:
        """Scale the Hessian up to the curvature that a refused trial's values show.

        So many steps were refused that the first guess of the curvature must be far too low.
        """
        current = self.iterate
        change = trial.x - current.x
        rise = trial.cost - current.cost - self.multipliers @ (trial.values - current.values)
        observed = 2 * (rise - self._lagrangian_gradient(self._derivatives) @ change)
        assumed = change @ self.hessian @ change
        if observed > max(assumed, _NOISE / _SMALL_CURVATURE):
            self.hessian = self.hessian * observed / assumed

    def _leave_saddle(self) -> bool:
        """Move on to a better optimum if this one is a saddle, and say whether that happened.

        Symmetry makes constant inputs a stationary point, even where cycling them would pay. So the
        Lagrangian's curvature is measured by finite differences, in the directions not yet tried.
        """
        current, problem = self.iterate, self._problem
        directions = self._untried_directions()
        if not len(directions):
            return False
        curvature = []
        for direction in directions:
            x = np.clip(current.x + _PROBE_LENGTH * direction, *problem.box)
            if (probe := problem.evaluate(x, current)) is None:
                return False
            difference = self._lagrangian_gradient(problem.derivatives(probe) - self._derivatives)
            curvature.append(directions @ difference / _PROBE_LENGTH)
        eigenvalues, eigenvectors = np.linalg.eigh(np.add(curvature, np.transpose(curvature)) / 2)
        if eigenvalues[0] > -_SMALL_CURVATURE:
            return False
        x = np.clip(current.x + _FIRST_RADIUS * eigenvectors[:, 0] @ directions, *problem.box)
        if (downhill := problem.evaluate(x, current)) is None:
            return False
        restart = SqpSearch(problem, downhill)
        if restart.run(escape_saddles=False) is not Termination.OPTIMAL:
            return False
        if restart.iterate.cost > current.cost - _STALL_COST:
            return False
        vars(self).update(vars(restart))  # go on with all the state of that search
        return True

    def _untried_directions(self) -> np.ndarray:
        """Orthonormal rows along the active constraints and bounds, normal to all past steps."""
        x, values, constraints = self.iterate.x, self.iterate.values, self._constraints
        slacks = np.minimum(values - constraints.lower, constraints.upper - values)
        at_bounds = (np.abs(self._problem.box - x) < FEASIBLE).any(axis=0)
        excluded = np.vstack(
            [
                self._derivatives[1:][slacks < _PROBE_NEGLIGIBLE],
                np.eye(len(x))[at_bounds],
                np.diff(self._path, axis=0),
            ]
        )
        lengths = np.linalg.norm(excluded, axis=1, keepdims=True)
        # The row of zeros keeps the matrix from being empty.
        excluded = np.vstack([np.zeros(len(x)), excluded / np.maximum(lengths, _PROBE_NEGLIGIBLE)])
        return null_space(excluded, _RANK_TOLERANCE).T[:_MAX_PROBES]
