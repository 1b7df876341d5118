"""`Fit`, the result of `fit_parameters`: the estimates, their uncertainty and the residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from pyomo_rc import plotting
from pyomo_rc.errors import ModelError, listing, whole_number
from pyomo_rc.fitting.comparison import Comparison, plot_experiments
from pyomo_rc.fitting.covariance import LARGEST_LINEAR_ERROR, Covariance
from pyomo_rc.fitting.least_squares import Unknowns
from pyomo_rc.reports.export import write_report
from pyomo_rc.reports.fit_sections import fit_contents
from pyomo_rc.reports.provenance import JobRecord
from pyomo_rc.storage import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_PANELS = 6


@dataclass(frozen=True)
class Posterior:
    """The fitted unknowns' distribution, linearized in their scaled coordinates.

    Attributes:
        unknowns: Their labels, bounds and scaling.
        x: The scaled estimates.
        covariance: Their standard errors and correlations.
    """

    unknowns: Unknowns
    x: np.ndarray
    covariance: Covariance

    def intervals(self, confidence: float, degrees_of_freedom: int) -> pd.DataFrame:
        """Tabulate the estimates with Student's t intervals, in the parameters' units.

        An interval is symmetric in the scaled unknown, and is cut off at its bounds.
        """
        scaling, errors = self.unknowns.scaling, self.covariance.standard_errors
        half_width = special.stdtrit(degrees_of_freedom, (1 + confidence) / 2) * errors
        columns = {
            "value": scaling.decode(self.x),
            "standard_error": errors * scaling.slope(self.x),
            "lower": scaling.decode_within_bounds(self.x - half_width),
            "upper": scaling.decode_within_bounds(self.x + half_width),
        }
        return pd.DataFrame(columns, self.unknowns.labels)


class Fit:
    """Fitted parameters with their uncertainty; made by `fit_parameters`.

    Print it for the `intervals`, `plot` it to see how well the model follows the data, and pass its
    `parameters` on to other jobs.
    """

    __slots__ = ("_comparison", "_intervals", "_parameters", "_posterior", "_provenance", "_units")

    def __init__(
        self,
        parameters: dict[str, float | np.ndarray],
        posterior: Posterior,
        intervals: pd.DataFrame,
        comparison: Comparison,
        units: dict[str, str],
    ) -> None:
        self._parameters = parameters
        self._posterior = posterior
        self._intervals = intervals
        self._comparison = comparison
        self._units = units
        self._provenance: dict[str, JobRecord] = {}  # `recorded_in` adds the key "job"

    @property
    def parameters(self) -> pd.Series:
        """The fitted values by name, ready for `parameters=` or `controller.parameters`.

        Those that are `local` to an experiment are only in `intervals`.
        """
        copies = {
            name: np.copy(value) if np.ndim(value) else value
            for name, value in self._parameters.items()
        }
        return pd.Series(copies, name="parameters")

    @property
    def intervals(self) -> pd.DataFrame:
        """Each entry's `value`, `standard_error`, and `lower` and `upper` confidence limit.

        A `local` one has a row for each experiment, such as "charge (batch A)". The limits are
        linearized, in the logarithm of a positive parameter, and stay within the bounds.
        """
        return self._intervals.copy()

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations between the estimates, with a row and a column for each."""
        labels = self._posterior.unknowns.labels
        return pd.DataFrame(self._posterior.covariance.correlation.copy(), labels, labels)

    @property
    def residuals(self) -> pd.DataFrame:
        """Measured less fitted, in the outputs' units, with a row for each cycle or sample.

        With experiments, the index has the levels "experiment", and "cycle" or "time" or both.
        """
        return self._comparison.measured - self._comparison.fitted

    def draw(self, count: int, *, seed: int = 0) -> list[dict[str, float]]:
        """Draw likely values of the fitted parameters, for example as `scenarios` for a design.

        They are normally distributed, in the logarithm of a positive parameter, with the fit's
        standard errors and correlations. Values beyond a bound are put on it.

        Args:
            count: How many sets of values to draw.
            seed: Of the random numbers. The same seed gives the same values.

        Returns:
            A dict for each draw, from an entry's name to its value. Parameters that are `local` to
            an experiment are left out.

        Raises:
            ModelError: If `count` or `seed` is no valid whole number, or a parameter is so
                uncertain that a linearized distribution does not describe it.
        """
        unknowns, x = self._posterior.unknowns, self._posterior.x
        covariance = self._posterior.covariance
        labels, is_shared = self._intervals.index, unknowns.is_shared
        too_uncertain = labels[is_shared & ~(covariance.standard_errors < LARGEST_LINEAR_ERROR)]
        if len(too_uncertain):
            raise ModelError(
                f"The data does not pin down {listing(too_uncertain)}. Fit fewer parameters."
            )
        random = np.random.default_rng(whole_number(seed, "seed", 0))
        deviates = random.multivariate_normal(
            np.zeros(len(x)), covariance.correlation, whole_number(count, "count")
        )
        errors = np.where(is_shared, covariance.standard_errors, 0.0)
        draws = (unknowns.scaling.decode_within_bounds(x + errors * z)[is_shared] for z in deviates)
        return [dict(zip(labels[is_shared], values.tolist(), strict=True)) for values in draws]

    def plot(
        self, names: Sequence[str] | None = None, *, axes: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw the measured outputs as dots, and the fitted ones as lines.

        Args:
            names: The outputs to draw, as the columns of `residuals` name them. By default they are
                the first six.
            axes: Matplotlib axes to draw in: one for each output, or two if it has both values by
                cycle and curves. By default a new figure is made.

        Returns:
            The figure. Each experiment has a colour of its own.

        Raises:
            ModelError: If an output was not fitted, or there are too few `axes`.
        """
        measured, fitted = self._comparison.measured, self._comparison.fitted
        for name in names or ():
            if name not in fitted:
                raise ModelError(f"{name} was not fitted. Choose from: {listing(fitted)}.")
        names = names or list(fitted)[:_DEFAULT_PANELS]
        has_experiments = fitted.index.nlevels > 1
        if has_experiments:
            return plot_experiments(self._comparison.traces, names, self._units, axes)
        panels = [
            plotting.Panel(
                plotting.label(name, self._units),
                fitted[[name]].to_numpy(),
                measured=measured[[name]].to_numpy(),
            )
            for name in names
        ]
        return plotting.panels(panels, axes)

    def report(self, path: FilePath) -> None:
        """Write a report for a colleague: intervals, correlations, residuals and warnings.

        Args:
            path: Ends in .html for one self-contained page with figures, or in .xlsx for a
                workbook of the tables.

        Raises:
            DataError: If the suffix is another, a table is too large for a sheet, or the file
                cannot be written. An existing file is then left as it was.
        """
        write_report(path, lambda: fit_contents(self, self._units, self._provenance.get("job")))

    def __repr__(self) -> str:
        return f"<Fit to {self.residuals.count().sum()} measurements>\n{self.intervals}"
