"""A branch of cyclic steady states as a result."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import plotting
from pyomo_rc.accuracy.refinement import Request, assessed
from pyomo_rc.accuracy.solutions import Steady
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.results import table
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.steady.css import CSS, steady_data


class Branch:
    """Cyclic steady states in their order along a branch; made by `continue_css`."""

    __slots__ = ("_checked", "_process", "_rows", "_vary")

    def __init__(
        self, process: Process, vary: str, rows: list[dict[str, Any]], checked: bool = True
    ) -> None:
        self._process, self._vary, self._rows = process, vary, rows
        self._checked = checked

    def _column(self, key: str) -> np.ndarray:
        return np.array([row[key] for row in self._rows])

    @property
    def table(self) -> pd.DataFrame:
        """A row per point: the varied value, the outputs, the largest `multiplier`'s modulus,
        and whether the point is `stable` or a `fold`."""
        points = table(system_of(self._process).readout.layout, self._column("outputs"))
        points.insert(0, self._vary, self._column("value"))
        size, fold = self._column("multiplier"), self._column("fold")
        return points.assign(multiplier=size, stable=(size < 1) & ~fold, fold=fold).rename_axis(
            "point"
        )

    @property
    def folds(self) -> pd.DataFrame:
        """The rows of `table` at which the branch turns back."""
        return self.table[self._column("fold")].drop(columns=["stable", "fold"])

    @interruptible_single_threaded
    def css(self, point: int) -> CSS:
        """The whole cyclic steady state at a row of `table`."""
        if not -len(self._rows) <= point < len(self._rows):
            raise ModelError(f"The branch has {len(self._rows)} points, so no point {point}.")
        model, row = cycle_map(self._process), self._rows[point]
        steady = Steady(self._process, model(row["state"], row["vector"]))
        # The branch has warned already, and at a fold the error at fixed inputs has no bound.
        verdict = assessed(steady, Request(check=self._checked and not row["fold"]))
        return CSS(steady_data(verdict), self._process)

    def plot(self, output: str | None = None, *, ax: Any = None) -> Any:
        """Draw an output (by default the first): solid where stable. Returns the figure."""
        layout, units = system_of(self._process).readout.layout, self._process.units
        name = output or next(iter(layout.labels), "multiplier")
        points = self.table
        y = (
            points[name]
            if name == "multiplier"
            else self._column("outputs")[:, layout.where(name)[0]]
        )
        labels = [plotting.label(item, units) for item in (self._vary, name)]
        flags = (points[key].to_numpy() for key in ("stable", "fold"))
        return plotting.branch(
            self._column("value"), np.asarray(y), next(flags), next(flags), labels, ax
        )

    def __repr__(self) -> str:
        folds = ", ".join(f"{value:.6g}" for value in self.folds[self._vary]) or "none"
        return f"<Branch of {len(self._rows)} points in {self._vary}; folds: {folds}>"
