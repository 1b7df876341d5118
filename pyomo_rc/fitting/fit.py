"""Fit parameters to cycles and curves by bounded least squares, with exact sensitivities."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyomo_rc import plotting
from pyomo_rc.accuracy.first_grid import on_meshes_of
from pyomo_rc.accuracy.refinement import Request, Tolerance, refined_until_right
from pyomo_rc.accuracy.solutions import Solution
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.dynamics.thread_copies import twin
from pyomo_rc.errors import ModelError, listing, warn, whole_number
from pyomo_rc.estimation.uncertainty import output_delays
from pyomo_rc.fitting import comparison
from pyomo_rc.fitting.experiments import prepare, warn_of_idle_settings
from pyomo_rc.fitting.grid_errors import solution_of
from pyomo_rc.fitting.least_squares import Problem, Unknowns, kinds_of
from pyomo_rc.fitting.trajectory import Trajectory
from pyomo_rc.modeling.layout import Layout, Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.reports.export import write_report
from pyomo_rc.reports.fit_sections import fit_contents
from pyomo_rc.reports.provenance import recorded_in
from pyomo_rc.storage import FilePath
from pyomo_rc.workers import cores

_INSEPARABLE = 0.99
_NOTHING_TO_FIT = "A fit needs a parameter in estimate, room between its bounds, and noise above 0."


class Fit:
    """Fitted parameters with their uncertainty; made by `fit_parameters`."""

    __slots__ = ("_parts", "_units")

    def __init__(self, units: dict[str, str], **parts: Any) -> None:
        self._units, self._parts = units, parts

    @property
    def parameters(self) -> pd.Series:
        """The fitted values by name, ready for `parameters=` or `controller.parameters`.

        Those that are `linearization` to an experiment are only in `intervals`.
        """
        return pd.Series(
            {
                name: np.copy(v) if np.ndim(v) else v
                for name, v in self._parts["parameters"].items()
            },
            name="parameters",
        )

    @property
    def intervals(self) -> pd.DataFrame:
        """Each entry's `value`, `standard_error`, and `lower` and `upper` confidence limit.

        A `linearization` one has a row for each experiment, such as "charge (batch A)".
        """
        return self._parts["intervals"].copy()

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations between the estimates."""
        return self._parts["correlation"].copy()

    @property
    def residuals(self) -> pd.DataFrame:
        """Measured less fitted, with a row per cycle.

        With experiments, the index has the levels "experiment", and "cycle" or "time" or both.
        """
        return self._parts["measured"] - self._parts["fitted"]

    def draw(self, count: int, *, seed: int = 0) -> list[dict[str, float]]:
        """Likely values of the fitted entries, by their uncertainty: `scenarios` for a design.

        Those that are `linearization` to an experiment are left out.
        """
        centre, errors, decode = self._parts["posterior"]
        labels, shared = self._parts["intervals"].index, self._parts["shared"]
        if len(vague := labels[shared & ~(errors < 1)]):  # beyond that, no linearized spread holds
            raise ModelError(f"The data does not pin down {listing(vague)}. Fit fewer parameters.")
        normal = np.random.default_rng(whole_number(seed, "seed", 0)).multivariate_normal
        draws = normal(0 * centre, self._parts["correlation"], whole_number(count, "count"))
        values = (decode(centre + np.where(shared, errors, 0.0) * z)[shared] for z in draws)
        return [dict(zip(labels[shared], own.tolist(), strict=True)) for own in values]

    def plot(self, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
        """Draw measured and fitted outputs, by default the first six. Returns the figure."""
        fitted, measured = self._parts["fitted"], self._parts["measured"]
        for name in set(names or ()) - set(fitted):
            raise ModelError(f"{name} was not fitted. Choose from: {listing(fitted)}.")
        if fitted.index.nlevels > 1:
            chosen = names or list(fitted)[:6]
            return comparison.figure(self._parts["traces"], chosen, self._units, axes)
        items = [
            plotting.Panel(
                plotting.label(name, self._units),
                fitted[[name]].to_numpy(),
                measured=measured[[name]].to_numpy(),
            )
            for name in names or list(fitted)[:6]
        ]
        return plotting.panels(items, axes)

    def __repr__(self) -> str:
        return f"<Fit to {self.residuals.count().sum()} measurements>\n{self.intervals}"

    def report(self, path: FilePath) -> None:
        """Write a report for a colleague: intervals, correlations, residuals and warnings.

        Args:
            path: Ends in .html for one self-contained page with figures, or in .xlsx for a
                workbook of the tables.

        Raises:
            DataError: If the suffix is another, a table is too large for a sheet, or the file
                cannot be written. An existing file is then left as it was.
        """
        write_report(path, lambda: fit_contents(self, self._units, self._parts.get("job")))


@interruptible_single_threaded
@recorded_in("_parts")
def fit_parameters(
    process: Process,
    data: Any,
    *,
    estimate: Sequence[str] | Mapping[str, Any],
    local: Sequence[str] = (),
    noise: Values = None,
    delays: Values = None,
    inputs: Values = None,
    parameters: Values = None,
    start: Any = None,
    confidence: float = 0.95,
    tolerance: Tolerance = None,
    check_grid: bool = True,
    workers: int | None = 1,
) -> Fit:
    """The parameters with which the model follows recorded cycles, or several experiments, best.

    It warns of parameters that the data cannot separate, and of one that ends on a bound.

    Args:
        process: The model.
        data: A table, a file or a run; see `read_data`. Or a list of `Experiment`s.
        estimate: The parameters: names, or a dict to (lower, upper). By default a positive one
            stays within a factor of 10 of its start.
        local: The parameters that each experiment fits for itself. The others are shared. They
            need to be in `estimate` only for their bounds.
        noise: Standard deviation of each measurement. Where not given, the residuals give it.
        delays: Cycles by which each measurement is recorded late. Curves cannot be late.
        inputs, parameters: Starting values, and values of whatever the data does not name.
        start: The state at the first row, as in `simulate`; `{}` is the initial values. By default
            the plant is at the cyclic steady state of the first row's inputs.
        confidence: Of the intervals, which are linearized and assume independent errors.
        tolerance, check_grid: As in `simulate`, for the fitted run. A fit makes up for the errors
            of a grid with wrong values, so it is made again on any finer grid.
        workers: The number of threads that run experiments at once; None is one per core.

    Returns:
        The `Fit`.

    Raises:
        ModelError: If a name or an argument does not suit the model.
        DataError: If the data or a curve cannot be used, or there are too few measurements.
        ConvergenceError: If a run or the fit fails, or the `tolerance` is not reached.
    """
    system, request = system_of(process), Request(tolerance, check_grid)
    layout = system.readout.layout
    if not 0 < confidence < 1:
        raise ModelError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    threads = cores() if workers is None else whole_number(workers, "workers")
    vector, settings = system.vector(inputs, parameters).copy(), system.settings.layout
    estimate, own_entries = _with_local(estimate, local, settings), settings.select(local)
    entries, given = settings.select(estimate), layout.sizes_from(noise, np.nan, "noise")
    if not len(entries) or np.any(given == 0):
        raise ModelError(_NOTHING_TO_FIT)
    system.check_changeable(entries)
    experiments = prepare(system, data, vector, start, entries, own_entries)
    unknowns = Unknowns(system, experiments, estimate, own_entries)
    tracked, labels = unknowns.tracked, unknowns.labels
    if np.any(tracked.lower == tracked.upper):
        raise ModelError(_NOTHING_TO_FIT)
    late, threads = output_delays(system, delays), min(threads, len(experiments))
    for curve in (curve for own in experiments for curve in own.curves):
        if late[layout.where(curve.name)].any():
            raise ModelError(f"The curve {curve.name} cannot have a delay. Shift its times.")
    warn_of_idle_settings(cycle_map(process), experiments, vector)
    measured = np.concatenate([own.measured for own in experiments])
    outputs, groups = kinds_of(experiments, layout)
    fits: dict[Solution, tuple[Problem, Any, list[Any]]] = {}

    def attempt(grid: Process, earlier: Solution | None) -> Solution:
        models, paths = [twin(cycle_map(grid), k) for k in range(threads)], []
        for k, own in enumerate(experiments):
            model, steady = models[k % threads], own.start is None
            state = functools.partial(start_state, model, own.start, guess=steady)
            paths.append(
                Trajectory(model, own.record.vectors, entries, state, steady, late, own.curves)
            )
        guess = unknowns.start if earlier is None else fits[earlier][1].x
        problem = Problem(paths, unknowns, measured, guess, threads)
        found = problem.solve_with_noise(guess, given[outputs], groups)
        runs = list(map(Trajectory.cycles, paths, unknowns.values(found.x)))
        fits[solution := solution_of(grid, experiments, runs, check_grid)] = problem, found, runs
        return solution

    first_grid = functools.reduce(on_meshes_of, (own.start for own in experiments), process)
    verdict = refined_until_right(first_grid, attempt, request)
    problem, found, runs = fits[verdict.solution]
    x, spare = found.x, problem.spare
    misfit = float(np.sum(problem.residuals(x) ** 2)) / spare
    if misfit > 4 and special.chdtrc(spare, misfit * spare) < 1e-4:
        warn(
            f"The residuals are {misfit**0.5:.1f} times the noise: the model, its start or the "
            "noise is wrong. The intervals are widened to match."
        )
    errors, correlation = _uncertainty(found.jac / max(misfit, 1.0) ** 0.5, labels)
    for k in np.flatnonzero(np.minimum(x - tracked.lower, tracked.upper - x) < 1e-5):
        warn(
            f"{labels[k]} ended on a bound, {tracked.decode(x)[k]:g}, so its interval is only a "
            "rough guide. Give its bounds in estimate= if the true value may lie beyond."
        )
    half = special.stdtrit(spare, (1 + confidence) / 2) * errors
    limits = (tracked.decode_within_bounds(x + s * half) for s in (-1, 1))
    values, shared = tracked.decode(x), unknowns.shared
    vector[tracked.entries[shared]] = values[shared]
    columns = {"value": values, "standard_error": errors * tracked.slope(x)} | dict(
        zip(("lower", "upper"), limits, strict=True)
    )
    fitted_names = {settings.labels[k].split("[")[0] for k in tracked.entries[shared]}
    fitted = list(map(Trajectory.outputs, problem.paths, unknowns.values(x)))
    fit = Fit(
        {"time": system.axis_units["time"]} | system.units,
        parameters={k: v for k, v in settings.unpack(vector).items() if k in fitted_names},
        shared=shared,
        posterior=(x, errors, tracked.decode_within_bounds),
        intervals=pd.DataFrame(columns, labels),
        correlation=pd.DataFrame(correlation, labels, labels),
        **comparison.compared(verdict.solution.model.system, experiments, runs, fitted),
    )
    verdict.conclude("fit", fit)
    return fit


def _with_local(estimate: Any, local: Any, settings: Layout) -> dict[str, Any]:
    """All that is fitted, by name, with any bounds."""
    if isinstance(local, Mapping) or not isinstance(local, Collection):
        raise ModelError(f"local must list names, not {local!r}. Their bounds go in estimate.")
    if not isinstance(estimate, Mapping):
        estimate = dict.fromkeys([estimate] if isinstance(estimate, str) else estimate)
    more = np.setdiff1d(settings.select(local), settings.select(estimate))
    return {**estimate, **dict.fromkeys(settings.labels[k] for k in more)}


def _uncertainty(jacobian: np.ndarray, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors and correlations. Warns where the data cannot tell the parameters apart."""
    lengths = np.linalg.norm(jacobian, axis=0)
    blind = lengths < 1e-6 * min(lengths.max(), 1.0) + 1e-300
    lengths[blind] = 1.0
    _, values, directions = np.linalg.svd(jacobian * ~blind / lengths, full_matrices=False)
    covariance = directions.T / np.maximum(values, 1e-8) ** 2 @ directions
    inflation = np.sqrt(np.diag(covariance))
    errors = np.where(blind, np.inf, inflation / lengths)
    # Strong correlation alone is harmless if the errors stay small.
    vague = ~blind & (
        (errors > 1) | ((inflation**-2 < 1 - _INSEPARABLE**2) & (errors > 0.1)) | (inflation > 1e4)
    )
    if blind.any():
        warn(
            f"The data says nothing about {listing(np.array(labels)[blind])}: no measurement "
            "depends on it."
        )
    if vague.any():
        warn(
            f"The data cannot separate or pin down {listing(np.array(labels)[vague])}. Fit fewer "
            "parameters, or add other measurements or input steps."
        )
    return errors, covariance / np.outer(inflation, inflation)
