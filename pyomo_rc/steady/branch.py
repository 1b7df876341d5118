"""A branch of cyclic steady states: the result of `continue_css`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.accuracy.estimate_errors import estimate
from pyomo_rc.accuracy.request import Request
from pyomo_rc.accuracy.steady_solution import SteadySolution
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.results import cycle_table
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.steady.css import CSS, steady_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class BranchPoint:
    """What a branch remembers of one steady state.

    Attributes:
        value: The varied quantity.
        state: The state that the cycle starts with.
        settings: All settings.
        outputs: The cycle's outputs.
        multiplier: The modulus of the largest Floquet multiplier.
        is_fold: Whether the branch turns back here.
    """

    value: float
    state: np.ndarray
    settings: np.ndarray
    outputs: np.ndarray
    multiplier: float
    is_fold: bool


class Branch:
    """Cyclic steady states in their order along a branch; made by `continue_css`."""

    __slots__ = ("_checked", "_points", "_process", "_vary")

    def __init__(
        self, process: Process, vary: str, points: list[BranchPoint], checked: bool = True
    ) -> None:
        self._process = process
        self._vary = vary
        self._points = points
        self._checked = checked

    def _outputs(self) -> np.ndarray:
        return np.array([point.outputs for point in self._points])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point.

        The columns are the varied value, the outputs, the modulus of the largest `multiplier`, and
        whether the point is `stable` or a `fold`.
        """
        rows = cycle_table(system_of(self._process).readout.layout, self._outputs())
        rows.insert(0, self._vary, np.array([point.value for point in self._points]))
        multiplier = np.array([point.multiplier for point in self._points])
        fold = np.array([point.is_fold for point in self._points])
        rows = rows.assign(multiplier=multiplier, stable=(multiplier < 1) & ~fold, fold=fold)
        return rows.rename_axis("point")

    @property
    def folds(self) -> pd.DataFrame:
        """The rows of `table` at which the branch turns back."""
        rows = self.table
        return rows[rows["fold"]].drop(columns=["stable", "fold"])

    @interruptible_single_threaded
    def css(self, point: int) -> CSS:
        """The whole cyclic steady state at one point of the branch.

        Args:
            point: The number of a row of `table`. A negative one counts from the end.

        Returns:
            The steady state on the branch's grid. At a fold it has no error estimates.

        Raises:
            ModelError: If there is no such row.

        Warns:
            ResultWarning: If the steady state is not isolated, as at a fold.
        """
        if not -len(self._points) <= point < len(self._points):
            raise ModelError(f"The branch has {len(self._points)} points, so no point {point}.")
        chosen = self._points[point]
        cycle = cycle_map(self._process)(chosen.state, chosen.settings)
        # The branch has warned already, and at a fold the error at fixed inputs has no bound.
        request = Request(check=self._checked and not chosen.is_fold)
        report = estimate(SteadySolution(self._process, cycle), request)
        return CSS(steady_data(report), self._process)

    def plot(self, output: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw an output over the varied value, with a solid line where the branch is stable.

        Args:
            output: The name of an output, or "multiplier". The default is the first output.
            ax: The axes to draw in. By default a new figure is made.

        Returns:
            The figure.

        Raises:
            ModelError: If the name is unknown.
        """
        layout = system_of(self._process).readout.layout
        name = output or next(iter(layout.labels), "multiplier")
        rows = self.table
        x = np.array([point.value for point in self._points])
        if name == "multiplier":
            y = rows[name].to_numpy()
        else:
            y = self._outputs()[:, layout.where(name)[0]]
        labels = [plotting.label(item, self._process.units) for item in (self._vary, name)]
        return plotting.branch(x, y, rows["stable"].to_numpy(), rows["fold"].to_numpy(), labels, ax)

    def __repr__(self) -> str:
        folds = ", ".join(f"{value:.6g}" for value in self.folds[self._vary]) or "none"
        return f"<Branch of {len(self._points)} points in {self._vary}; folds: {folds}>"
