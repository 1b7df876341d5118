"""`continue_css`: follow the cyclic steady state as one setting changes.

`arclength` traces the curve on one grid. The refinement loop of `accuracy` checks a few of its
points, and has the whole branch traced again on any finer grid.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_rc.accuracy.first_grid import Start, first_steady
from pyomo_rc.accuracy.refinement import solve_adaptively
from pyomo_rc.accuracy.request import Request
from pyomo_rc.accuracy.solutions import SolutionGroup
from pyomo_rc.accuracy.stability import resolved_multipliers
from pyomo_rc.accuracy.steady_solution import steady_solutions
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.monodromy import multipliers
from pyomo_rc.errors import ConvergenceError, ModelError, warn, whole_number
from pyomo_rc.modeling.layout import Values, numbers
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.progress import with_progress
from pyomo_rc.steady.arclength import CurvePoint, SteadyCurve, follow
from pyomo_rc.steady.branch import Branch, BranchPoint

_CHECKED_POINTS = 4
"""The errors of this many points, spaced along the branch, stand for the whole."""
_NEAR_FOLD = 2
"""Points this near a fold are not among them: there a tiny shift of the branch is a large error."""


@interruptible_single_threaded
def continue_css(
    process: Process,
    *,
    vary: str,
    between: tuple[float, float],
    inputs: Values = None,
    parameters: Values = None,
    start: Start = None,
    step: float = 0.05,
    max_points: int = 500,
    progress: bool | None = None,
    check_grid: bool = True,
) -> Branch:
    """Follow a branch of cyclic steady states both ways, through folds, to the ends of a range.

    The method is pseudo-arclength continuation, so unstable parts are followed too.

    Args:
        process: The plant.
        vary: An input or a parameter. The entries of an array move together; the value that
            counts is their mean.
        between: The range (lower, upper), in the units of `vary`. It must hold the starting value.
        inputs: Values by name at the first steady state, as in `solve_css`. The rest are nominal.
        parameters: Values of parameters by name, likewise.
        start: The guess for the first steady state, as in `solve_css`. It selects the branch.
        step: The longest step, as a fraction of the range or of the states' size.
        max_points: The most points in each direction.
        progress: True or False forces the progress bar on or off.
        check_grid: As in `solve_css`, at a few points along the branch. All points share one grid.

    Returns:
        The branch, with its folds located. One that closes on itself is followed once round.

    Raises:
        ModelError: If a name is unknown, the range does not hold the starting value, or the
            settings at one of its ends are impossible.
        ConvergenceError: If the first steady state is not found.

    Warns:
        ResultWarning: If the branch cannot be followed to the end; it is then returned as far as
            it goes. Also if it depends on the grid.

    Examples:
        The steady states of dx/dt = u + 3 x - x^3 fold at u = -2 and u = 2.

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 0.1))
        >>> m.x, m.u = pyo.Var(m.t, initialize=2), pyo.Var(m.t, initialize=1)
        >>> m.dx = DerivativeVar(m.x)
        >>> m.balance = pyo.Constraint(
        ...     m.t, rule=lambda m, t: m.dx[t] == m.u[t] + 3 * m.x[t] - m.x[t] ** 3
        ... )
        >>> plant = rc.Process(
        ...     m, rc.Phase(m.t), inputs={"u": rc.Input(m.u)}, outputs={"x": rc.Mean(m.x)}
        ... )
        >>> branch = rc.continue_css(plant, vary="u", between=(-3, 3))
        >>> sorted(branch.folds["u"].round(3))
        [-2.0, 2.0]
    """
    system = system_of(process)
    ends = numbers(between, "between")
    entries = system.settings.layout.where(vary)
    settings = system.vector(inputs, parameters)
    system.check_changeable(entries)
    value = settings[entries].mean()
    is_range = len(ends) == 2 and np.isfinite(ends).all() and ends[0] < ends[1]
    if not (is_range and ends[0] <= value <= ends[1]):
        raise ModelError(
            f"between must be (lower, upper) around {vary} = {value:g}, not {between}."
        )
    if not 0 < step <= 1:
        raise ModelError(f"step must be above 0 and at most 1, not {step!r}.")
    for end in ends:
        system.check(settings + (end - value) * np.isin(np.arange(len(settings)), entries))
    tracer = _Tracer(ends, step, whole_number(max_points, "max_points"), progress, check_grid)
    points: list[BranchPoint] = []
    early_stops: list[str] = []

    def attempt(grid: Process, previous: SolutionGroup | None) -> SolutionGroup:
        nonlocal points, early_stops
        first = first_steady(grid, settings, start)
        curve = SteadyCurve(first.model, first.cycle, entries, float(np.ptp(ends)))
        points, early_stops = tracer.trace(first.process, curve)
        checked = _points_to_check(points)
        cycles = [first.model(point.state, point.settings) for point in checked]
        members = steady_solutions(first.process, cycles, previous)
        return SolutionGroup(first.process, members, [f"At {vary} = {p.value:g}" for p in checked])

    report = solve_adaptively(process, attempt, Request(check=check_grid))
    for stop in early_stops:
        warn(f"The branch stops early, at {vary} = {stop}")
    branch = Branch(report.solution.process, vary, points, check_grid)
    report.conclude("branch", branch, "Use Phase(adapt=True) for time")
    return branch


@dataclass(frozen=True)
class _Tracer:
    """Traces a whole branch on one grid, with the checked options of `continue_css`."""

    ends: np.ndarray
    max_step: float
    max_points: int
    progress: bool | None
    check_grid: bool

    def trace(self, process: Process, curve: SteadyCurve) -> tuple[list[BranchPoint], list[str]]:
        """The points in their order; and for each end that was not reached, where and why."""
        points = [self._recorded(process, curve.start(1.0), is_fold=False)]
        early_stops = []
        is_closed = False
        for direction in (-1.0, 1.0):
            points.reverse()  # so that the first point is the last, and the new ones follow it
            if is_closed:
                break
            steps = follow(curve, direction, self.ends, self.max_step)
            try:
                for count, (point, is_fold) in enumerate(
                    with_progress(steps, None, "Branch", self.progress)
                ):
                    if count == self.max_points:
                        raise ConvergenceError("It has max_points points.")
                    if point is None:
                        is_closed = True
                    else:
                        points.append(self._recorded(process, point, is_fold))
            except ConvergenceError as error:
                early_stops.append(f"{points[-1].value:.6g}. {error}")
        return points, early_stops

    def _recorded(self, process: Process, point: CurvePoint, is_fold: bool) -> BranchPoint:
        cycle = point.linearization.cycle
        leading = multipliers(point.linearization)
        if self.check_grid:
            leading = resolved_multipliers(process, cycle, leading)
        return BranchPoint(
            point.value, cycle.state, cycle.settings, cycle.outputs, abs(leading[0]), is_fold
        )


def _points_to_check(points: list[BranchPoint]) -> list[BranchPoint]:
    """A few points that are spaced evenly along the branch, away from its folds if that can be."""
    folds = np.flatnonzero([point.is_fold for point in points])
    clear = [point for k, point in enumerate(points) if np.all(np.abs(folds - k) > _NEAR_FOLD)]
    candidates = clear or points
    chosen = np.unique(np.linspace(0, len(candidates) - 1, _CHECKED_POINTS).astype(int))
    return [candidates[k] for k in chosen]
