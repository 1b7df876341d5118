"""Fit parameters to recorded cycles by bounded least squares, with exact sensitivities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pyomo_rc import plotting
from pyomo_rc.accuracy.refinement import Request, Tolerance, refined_until_right
from pyomo_rc.accuracy.starts import on_meshes_of
from pyomo_rc.accuracy.transient import History, Transient
from pyomo_rc.data.records import read_record
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.numerics import one_thread
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.errors import ConvergenceError, DataError, ModelError, listing, warn, whole_number
from pyomo_rc.estimation.trajectory import Trajectory
from pyomo_rc.estimation.uncertainty import EstimatedParameters, output_delays
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.reports.fits import fit_contents
from pyomo_rc.reports.jobs import recorded_in
from pyomo_rc.reports.writing import write_report
from pyomo_rc.storage import FilePath

_INSEPARABLE = 0.99


class Fit:
    """Fitted parameters with their uncertainty; made by `fit_parameters`."""

    __slots__ = ("_parts", "_units")

    def __init__(self, units: dict[str, str], **parts: Any) -> None:
        self._units, self._parts = units, parts

    @property
    def parameters(self) -> pd.Series:
        """The fitted values by name, ready for `parameters=` or `controller.parameters`."""
        return pd.Series(
            {
                name: np.copy(v) if np.ndim(v) else v
                for name, v in self._parts["parameters"].items()
            },
            name="parameters",
        )

    @property
    def intervals(self) -> pd.DataFrame:
        """Each entry's `value`, `standard_error`, and `lower` and `upper` confidence limit."""
        return self._parts["intervals"].copy()

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations between the estimates."""
        return self._parts["correlation"].copy()

    @property
    def residuals(self) -> pd.DataFrame:
        """Measured less fitted, with a row per cycle."""
        return self._parts["measured"] - self._parts["fitted"]

    def draw(self, count: int, *, seed: int = 0) -> list[dict[str, float]]:
        """Likely values of the fitted entries, by their uncertainty: `scenarios` for a design."""
        centre, errors, decode = self._parts["posterior"]
        labels = self._parts["intervals"].index
        if len(vague := labels[~(errors < 1)]):  # beyond that, no linearized spread holds
            raise ModelError(f"The data does not pin down {listing(vague)}. Fit fewer parameters.")
        normal = np.random.default_rng(whole_number(seed, "seed", 0)).multivariate_normal
        draws = normal(0 * centre, self._parts["correlation"], whole_number(count, "count"))
        return [dict(zip(labels, decode(centre + errors * z).tolist(), strict=True)) for z in draws]

    def plot(self, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
        """Draw measured and fitted outputs, by default the first six. Returns the figure."""
        fitted, measured = self._parts["fitted"], self._parts["measured"]
        for name in set(names or ()) - set(fitted):
            raise ModelError(f"{name} was not fitted. Choose from: {listing(fitted)}.")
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


class _Problem:
    """Weighted residuals, in the coordinates of `EstimatedParameters`."""

    def __init__(
        self,
        path: Trajectory,
        tracked: EstimatedParameters,
        measured: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self._path, self._tracked, self._measured = path, tracked, measured
        self.used = np.isfinite(measured - self.outputs(start))
        self.noise = np.ones(measured.shape[1])
        self.spare = int(self.used.sum()) - len(start)
        """The degrees of freedom."""
        if self.spare < 1:
            raise DataError(f"{self.used.sum()} measurements cannot fit {len(start)} parameters.")

    def outputs(self, x: np.ndarray) -> np.ndarray:
        return self._path.outputs(self._tracked.decode(x))

    def residuals(self, x: np.ndarray) -> np.ndarray:
        try:
            return ((self.outputs(x) - self._measured) / self.noise)[self.used]
        except ConvergenceError:
            return np.full(self.used.sum(), np.inf)  # the solver then takes a shorter step

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        slopes = self._path.sensitivities(self._tracked.decode(x)) * self._tracked.slope(x)
        return (slopes / self.noise[:, None])[self.used]

    def solve(self, start: np.ndarray) -> Any:
        if not (jacobian := self.jacobian(start)).any():  # SciPy would divide 0 by 0
            return optimize.OptimizeResult(x=start, jac=jacobian)
        # The shift sets the first trust radius, which SciPy takes from the size of the start.
        shift = start - 0.3
        bounds = self._tracked.lower - shift, self._tracked.upper - shift
        found = optimize.least_squares(
            lambda x: self.residuals(x + shift),
            start - shift,
            lambda x: self.jacobian(x + shift),
            bounds,
            ftol=1e-7,
            xtol=1e-7,
            gtol=None,
            max_nfev=100,
        )
        if not found.success:
            raise ConvergenceError(
                "The fit did not converge. Give better starting values in parameters=, or fit "
                "fewer."
            )
        found.x = found.x + shift
        return found

    def solve_with_noise(self, x: np.ndarray, given: np.ndarray, layout: Any) -> Any:
        """Where the noise is not `given` (NaN), it is estimated in turn with the parameters."""
        size, is_used = (
            _pooled(np.where(self.used, self._measured, np.nan), layout),
            self.used.any(0),
        )
        self.noise = np.where(np.isnan(given), 1e-2 * size, given)
        for _ in range(6):
            found = self.solve(x)
            x, before = found.x, self.noise
            scatter = _pooled(self._measured - self.outputs(x), layout)
            scatter *= np.sqrt(1 + len(x) / self.spare)
            self.noise = np.where(
                np.isnan(given) & is_used, np.maximum(scatter, 1e-9 * size), before
            )
            if np.ptp(np.log(self.noise / before)[is_used]) < 0.2:
                break
        factors = np.broadcast_to(before / self.noise, self.used.shape)[self.used]
        found.jac = found.jac * factors[:, None]
        return found


@one_thread
@recorded_in("_parts")
def fit_parameters(
    process: Process,
    data: Any,
    *,
    estimate: Sequence[str] | Mapping[str, Any],
    noise: Values = None,
    delays: Values = None,
    inputs: Values = None,
    parameters: Values = None,
    start: Any = None,
    confidence: float = 0.95,
    tolerance: Tolerance = None,
    check_grid: bool = True,
) -> Fit:
    """The parameters with which the model follows recorded cycles best.

    It warns of parameters that the data cannot separate, and of one that ends on a bound.

    Args:
        process: The model.
        data: A table, a file or a run; see `read_data`.
        estimate: The parameters: names, or a dict to (lower, upper). By default a positive one
            stays within a factor of 10 of its start.
        noise: Standard deviation of each measurement. Where not given, the residuals give it.
        delays: Cycles by which each measurement is recorded late.
        inputs, parameters: Starting values, and values of whatever the data does not name.
        start: The state at the first row, as in `simulate`; `{}` is the initial values. By default
            the plant is at the cyclic steady state of the first row's inputs.
        confidence: Of the intervals, which are linearized and assume independent errors.
        tolerance, check_grid: As in `simulate`, for the fitted run. A fit makes up for the errors
            of a grid with wrong values, so it is made again on any finer grid.
    """
    system, request = system_of(process), Request(tolerance, check_grid)
    layout = system.readout.layout
    if not 0 < confidence < 1:
        raise ModelError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    vector = system.vector(inputs, parameters).copy()
    tracked, given = (
        EstimatedParameters(system, vector, estimate),
        layout.sizes_from(noise, np.nan, "noise"),
    )
    labels = [system.settings.layout.labels[k] for k in tracked.entries]
    if not labels or np.any(given == 0) or np.any(tracked.lower == tracked.upper):
        raise ModelError(
            "A fit needs a parameter in estimate, room between its bounds, and noise above 0."
        )
    system.check_changeable(tracked.entries)
    record = read_record(data, system, vector)
    if np.intersect1d(record.given, tracked.entries).size:
        raise DataError("The data has a column for a parameter that is to be fitted. Drop it.")
    late, x = output_delays(system, delays), tracked.encode(vector[tracked.entries])
    watched = np.flatnonzero(np.isfinite(record.measured).any(axis=0))
    fits: dict[Transient, tuple[_Problem, Any]] = {}

    def attempt(grid: Process, earlier: Transient | None) -> Transient:
        model = cycle_map(grid)

        def first_state(first: np.ndarray) -> np.ndarray:
            return start_state(model, start, first, guess=start is None)

        path = Trajectory(model, record.vectors, tracked.entries, first_state, start is None, late)
        guess = x if earlier is None else fits[earlier][1].x
        problem = _Problem(path, tracked, record.measured, guess)
        found = problem.solve_with_noise(guess, given, layout)
        cycles = path.cycles(tracked.decode(found.x))
        history = History(grid, cycles[0].state, np.array([c.vector for c in cycles]), path.steady)
        history.run(range(len(cycles) if check_grid else 1), check_grid)
        fits[solution := Transient(grid, history, watched)] = problem, found
        return solution

    verdict = refined_until_right(on_meshes_of(process, start), attempt, request)
    problem, found = fits[verdict.solution]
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
    vector[tracked.entries] = values = tracked.decode(x)
    columns = {"value": values, "standard_error": errors * tracked.slope(x)} | dict(
        zip(("lower", "upper"), limits, strict=True)
    )
    fitted_names = {label.split("[")[0] for label in labels}
    tables = (
        pd.DataFrame(v, record.cycles, layout.labels).loc[:, problem.used.any(axis=0)]
        for v in (record.measured, problem.outputs(x))
    )
    fit = Fit(
        dict(system.units),
        parameters={
            k: v for k, v in system.settings.layout.unpack(vector).items() if k in fitted_names
        },
        posterior=(x, errors, tracked.decode_within_bounds),
        intervals=pd.DataFrame(columns, labels),
        correlation=pd.DataFrame(correlation, labels, labels),
        **dict(zip(("measured", "fitted"), tables, strict=True)),
    )
    verdict.conclude("fit", fit)
    return fit


def _pooled(values: np.ndarray, layout: Any) -> np.ndarray:
    """The root mean square of each output over its cycles and entries; 1 where there is none."""
    sizes = np.ones(len(layout))
    for name in layout.sizes:
        own = values[:, layout.where(name)]
        if np.nan_to_num(own).any():
            sizes[layout.where(name)] = np.sqrt(np.nanmean(own**2))
        elif np.isfinite(own).any():
            sizes[layout.where(name)] = 1e-12
    return sizes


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
