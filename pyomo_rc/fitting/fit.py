"""`fit_parameters`: check the arguments, fit on a grid that is fine enough, and build the `Fit`."""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.accuracy.first_grid import with_meshes_of_start
from pyomo_rc.accuracy.refinement import solve_adaptively
from pyomo_rc.accuracy.request import Request, Tolerance
from pyomo_rc.accuracy.solutions import Solution
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import Cycle, cycle_map
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.dynamics.thread_copies import copy_for_thread
from pyomo_rc.errors import ModelError, warn, whole_number
from pyomo_rc.estimation.uncertainty import output_delays
from pyomo_rc.fitting.comparison import compare
from pyomo_rc.fitting.covariance import estimate_covariance
from pyomo_rc.fitting.experiments import (
    FirstState,
    FitData,
    FitSetup,
    PreparedExperiment,
    prepare_experiments,
    warn_of_ineffective_settings,
)
from pyomo_rc.fitting.fit_result import Fit, Posterior
from pyomo_rc.fitting.grid_errors import fit_solution
from pyomo_rc.fitting.least_squares import (
    BoundsByName,
    LeastSquaresProblem,
    Minimum,
    Unknowns,
    classify_measurements,
)
from pyomo_rc.fitting.trajectory import Trajectory
from pyomo_rc.modeling.layout import Layout, Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.system import System
from pyomo_rc.reports.provenance import recorded_in
from pyomo_rc.workers import cores

_BOUND_TOLERANCE = 1e-5
"""A scaled unknown this near a bound is on it. The solver keeps strictly inside the bounds."""
_NOTHING_TO_FIT = "A fit needs a parameter in estimate, room between its bounds, and noise above 0."


@dataclass(frozen=True)
class _GridFit:
    """The fit on one grid, with each experiment's cycles at the minimum in `runs`."""

    problem: LeastSquaresProblem
    minimum: Minimum
    runs: list[list[Cycle]]


@interruptible_single_threaded
@recorded_in("_provenance")
def fit_parameters(
    process: Process,
    data: FitData,
    *,
    estimate: Sequence[str] | BoundsByName,
    local: Sequence[str] = (),
    noise: float | Values = None,
    delays: Values = None,
    inputs: Values = None,
    parameters: Values = None,
    start: FirstState = None,
    confidence: float = 0.95,
    tolerance: Tolerance = None,
    check_grid: bool = True,
    workers: int | None = 1,
) -> Fit:
    """Find the parameters with which the model best follows recorded cycles or experiments.

    It minimizes the sum of ((model - measured) / noise)**2 within bounds, by a trust-region method
    with exact sensitivities. The search is local, so it needs fair starting values.

    Args:
        process: The model.
        data: A table, a file or a run; see `read_data`. Or a list of `Experiment`s.
        estimate: The parameters to fit: their names, or a dict from names to (lower, upper). By
            default a positive one stays within a factor of 10 of its starting value.
        local: The parameters that each experiment fits for itself. The others are shared. They
            need to be in `estimate` only for their bounds.
        noise: The measurements' standard deviation in the outputs' units: one number, or a dict by
            output. Where it is not given, it is estimated from the residuals.
        delays: By output, the whole cycles by which it is recorded late. Curves cannot be late.
        inputs: The values of inputs that the data does not name. By default they are the model's.
        parameters: The starting values of the fitted parameters, and the values of others that the
            data does not name. By default they are the model's.
        start: The state at the first row, as in `simulate`; `{}` is the initial values. By default
            the plant is at the cyclic steady state of the first row's inputs.
        confidence: The level of the intervals, which are linearized and assume independent errors.
        tolerance: The relative error that the grids may cause in the fitted run, as in `simulate`.
            A fit makes up for a grid's errors with wrong values, so it is repeated on a finer grid.
        check_grid: Whether to estimate the grids' errors in the fitted run, as in `simulate`.
        workers: The number of threads that run experiments at once; None is one per core.

    Returns:
        The `Fit`, with the parameters, their confidence intervals and the residuals.

    Raises:
        ModelError: If a name or an argument does not suit the model.
        DataError: If the data or a curve cannot be used, or there are too few measurements.
        ConvergenceError: If a run or the fit fails, or the `tolerance` is not reached.

    Warns:
        ResultWarning: If the data cannot separate or determine some parameters, one ends on a
            bound, the residuals are far above the `noise`, a recorded setting has no effect, or the
            result depends on the grid. Also wherever `read_data` warns.

    Examples:
        A batch reaction dc/dt = -k c, sampled from c = exp(-0.3 t):

        >>> import numpy as np
        >>> import pandas as pd
        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 5))
        >>> m.k = pyo.Param(initialize=1.0, mutable=True)
        >>> m.c = pyo.Var(m.t, initialize=1.0)
        >>> m.dc = DerivativeVar(m.c, wrt=m.t)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.c[t])
        >>> batch = rc.Process(
        ...     m, rc.Phase(m.t), parameters={"k": m.k}, outputs={"c": rc.Final(m.c)}
        ... )
        >>> times = np.array([0.5, 1.0, 2.0, 4.0])
        >>> run = rc.Experiment(curves={"c": pd.Series(np.exp(-0.3 * times), times)})
        >>> fit = rc.fit_parameters(batch, [run], estimate=["k"], noise=0.01)
        >>> fit.intervals[["value", "standard_error"]].round(3)
           value  standard_error
        k    0.3           0.005
    """
    system = system_of(process)
    request = Request(tolerance, check_grid)
    if not 0 < confidence < 1:
        raise ModelError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    most_threads = cores() if workers is None else whole_number(workers, "workers")
    setting_layout, output_layout = system.settings.layout, system.readout.layout
    settings = system.vector(inputs, parameters)
    bounds = _bounds_by_name(estimate, local, setting_layout)
    local_entries = setting_layout.select(local)
    fitted_entries = setting_layout.select(bounds)
    output_noise = output_layout.magnitudes_from(noise, np.nan, "noise")
    if not len(fitted_entries) or np.any(output_noise == 0):
        raise ModelError(_NOTHING_TO_FIT)
    system.check_changeable(fitted_entries)

    setup = FitSetup(system, settings, start, fitted_entries, local_entries)
    experiments = prepare_experiments(data, setup)
    unknowns = Unknowns(system, experiments, bounds, local_entries)
    if np.any(unknowns.scaling.lower == unknowns.scaling.upper):
        raise ModelError(_NOTHING_TO_FIT)
    delay_cycles = output_delays(system, delays)
    _refuse_delayed_curves(experiments, delay_cycles, output_layout)
    warn_of_ineffective_settings(cycle_map(process), experiments, settings)

    threads = min(most_threads, len(experiments))
    measured = np.concatenate([experiment.measured for experiment in experiments])
    measured_entries, noise_groups = classify_measurements(experiments, output_layout)
    grid_fits: dict[Solution, _GridFit] = {}

    def fit_on_grid(grid: Process, previous: Solution | None) -> Solution:
        """Fit from the last grid's minimum, and return the runs for their error estimate."""
        trajectories = _trajectories(grid, experiments, fitted_entries, delay_cycles, threads)
        initial = unknowns.initial if previous is None else grid_fits[previous].minimum.x
        problem = LeastSquaresProblem(trajectories, unknowns, measured, initial, threads)
        minimum = problem.solve(output_noise[measured_entries], noise_groups)
        runs = list(map(Trajectory.cycles, trajectories, unknowns.by_experiment(minimum.x)))
        solution = fit_solution(grid, experiments, runs, check_grid)
        grid_fits[solution] = _GridFit(problem, minimum, runs)
        return solution

    first_grid = process
    for experiment in experiments:
        first_grid = with_meshes_of_start(first_grid, experiment.start)
    error_report = solve_adaptively(first_grid, fit_on_grid, request)
    final = grid_fits[error_report.solution]
    final_system = error_report.solution.model.system
    fit = _build_fit(setup, final_system, experiments, unknowns, final, confidence)
    error_report.conclude("fit", fit)
    return fit


def _bounds_by_name(
    estimate: Sequence[str] | BoundsByName, local: Sequence[str], settings: Layout
) -> BoundsByName:
    """Gather all that is fitted: the names in `estimate`, and any further `local` entries."""
    if isinstance(local, Mapping) or not isinstance(local, Collection):
        raise ModelError(f"local must list names, not {local!r}. Their bounds go in estimate.")
    if not isinstance(estimate, Mapping):
        estimate = dict.fromkeys([estimate] if isinstance(estimate, str) else estimate)
    only_local = np.setdiff1d(settings.select(local), settings.select(estimate))
    return {**estimate, **dict.fromkeys(settings.labels[k] for k in only_local)}


def _refuse_delayed_curves(
    experiments: Sequence[PreparedExperiment], delays: np.ndarray, outputs: Layout
) -> None:
    for experiment in experiments:
        for curve in experiment.curves:
            if delays[outputs.where(curve.name)].any():
                raise ModelError(f"The curve {curve.name} cannot have a delay. Shift its times.")


def _trajectories(
    grid: Process,
    experiments: Sequence[PreparedExperiment],
    fitted_entries: np.ndarray,
    delays: np.ndarray,
    threads: int,
) -> list[Trajectory]:
    """Set up each experiment on a grid, with the copy of the cycle map that its thread uses."""
    models = [copy_for_thread(cycle_map(grid), thread) for thread in range(threads)]
    trajectories = []
    for k, experiment in enumerate(experiments):
        model = models[k % threads]
        starts_steady = experiment.start is None
        trajectory = Trajectory(
            model,
            experiment.record.settings,
            fitted_entries,
            functools.partial(start_state, model, experiment.start, guess=starts_steady),
            starts_steady,
            delays,
            experiment.curves,
        )
        trajectories.append(trajectory)
    return trajectories


def _build_fit(
    setup: FitSetup,
    final_system: System,
    experiments: Sequence[PreparedExperiment],
    unknowns: Unknowns,
    final: _GridFit,
    confidence: float,
) -> Fit:
    """Assess the uncertainty of the fit on the last grid, whose model is `final_system`."""
    problem, x = final.problem, final.minimum.x
    covariance = estimate_covariance(
        problem.residuals(x), final.minimum.jacobian, problem.degrees_of_freedom, unknowns.labels
    )
    _warn_of_active_bounds(unknowns, x)
    posterior = Posterior(unknowns, x, covariance)
    intervals = posterior.intervals(confidence, problem.degrees_of_freedom)
    predictions = list(map(Trajectory.predictions, problem.trajectories, unknowns.by_experiment(x)))
    return Fit(
        parameters=_shared_parameters(setup, unknowns, x),
        posterior=posterior,
        intervals=intervals,
        comparison=compare(final_system, experiments, final.runs, predictions),
        units={"time": setup.system.axis_units["time"]} | setup.system.units,
    )


def _warn_of_active_bounds(unknowns: Unknowns, x: np.ndarray) -> None:
    scaling = unknowns.scaling
    for k in np.flatnonzero(np.minimum(x - scaling.lower, scaling.upper - x) < _BOUND_TOLERANCE):
        warn(
            f"{unknowns.labels[k]} ended on a bound, {scaling.decode(x)[k]:g}, so its interval is "
            "only a rough guide. Give its bounds in estimate= if the true value may lie beyond."
        )


def _shared_parameters(
    setup: FitSetup, unknowns: Unknowns, x: np.ndarray
) -> dict[str, float | np.ndarray]:
    """Return the shared estimates by name. An array is whole, even if only some entries are fit."""
    layout = setup.system.settings.layout
    entries = unknowns.scaling.entries[unknowns.is_shared]
    settings = setup.settings.copy()
    settings[entries] = unknowns.scaling.decode(x)[unknowns.is_shared]
    return {
        name: value
        for name, value in layout.unpack(settings).items()
        if np.isin(layout.where(name), entries).any()
    }
