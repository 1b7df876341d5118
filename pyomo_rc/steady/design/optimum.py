"""The result of a design: a cyclic steady state, with its objective and shadow prices."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_rc.dynamics.result_schema import ResultData
from pyomo_rc.dynamics.results import data_of
from pyomo_rc.steady.css import CSS, process_of


class Optimum(CSS):
    """A `CSS` that is a local optimum; made by `optimize_css`."""

    __slots__ = ()
    _kind = "optimum"

    @property
    def objective(self) -> float:
        """The value that was minimized or maximized."""
        return self._data["objective"]

    @property
    def active(self) -> tuple[str, ...]:
        """The constraints, bounds and limits of the model that the optimum lies on."""
        return tuple(self._data["active"])

    @property
    def shadow_prices(self) -> pd.Series:
        """The objective's change per unit rise of the bound of each constraint in `subject_to`."""
        return pd.Series(
            self._data["shadow_prices"].copy(), self._data["constraints"], name="price"
        )

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima of all `starts`, best first.

        A row has the `objective`, the number of `starts` that led there, and the free settings.
        """
        table = pd.DataFrame(self._data["optima"].copy(), columns=self._data["optima_columns"])
        return table.astype({"starts": int}).rename_axis("optimum")

    def __repr__(self) -> str:
        active = "; ".join(self.active) or "none"
        return f"{super().__repr__()}\nobjective: {self.objective:.6g}\nactive: {active}"


def optima_data(rows: Sequence[Sequence[float]], free_labels: list[str]) -> ResultData:
    """The stored data behind `Optimum.optima`. A row is (objective, starts, *free settings)."""
    columns = ["objective", "starts", *free_labels]
    return {"optima": np.array(rows, float), "optima_columns": columns}


def with_optima(optimum: Optimum, rows: Sequence[Sequence[float]]) -> Optimum:
    """The same optimum, with these rows as its table of `optima`."""
    data, process = data_of(optimum), process_of(optimum)
    return Optimum(data | optima_data(rows, data["optima_columns"][2:]), process)
