"""What reports read from results, whose classes are in higher layers and cannot be imported."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol, TypedDict

import numpy as np
import pandas as pd

from pyomo_rc.reports.provenance import JobRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Role = Literal["input", "parameter", "output"]


class StoredData(TypedDict, total=False):
    """The keys of a result's stored data that its report uses.

    `inputs`, `parameters` and `outputs` have the shape (entries,) in a steady state, and
    (cycles, entries) in a run. The keys from `status` on are a closed loop's, and run over its
    cycles, except for `estimated`, which names the columns of `estimates`.
    """

    job: JobRecord
    axis_units: dict[str, str]
    inputs: np.ndarray
    parameters: np.ndarray
    outputs: np.ndarray
    error_estimates: np.ndarray
    status: list[str]
    solve_time: np.ndarray
    alarms: list[list[str]]
    measured: np.ndarray
    setpoints: np.ndarray
    estimated: list[str]
    estimates: np.ndarray


class EntryNames(Protocol):
    """The names of the entries of a flat vector, as a `Layout` has them."""

    @property
    def sizes(self) -> Mapping[str, int | None]: ...

    @property
    def labels(self) -> list[str]: ...

    def where(self, name: str) -> np.ndarray: ...


@dataclass(frozen=True)
class ResultInternals:
    """What a report needs of a result beyond its public members.

    Attributes:
        kind: "css", "optimum", "run" or "closed loop", as in a saved file.
        data: Its stored data.
        layout: Gives the names of its inputs, parameters or outputs.
        plotted_by_default: For a run, the names that its `plot` shows if given none.
    """

    kind: str
    data: StoredData
    layout: Callable[[Role], EntryNames]
    plotted_by_default: Sequence[str] = ()

    def values(self, role: Role) -> np.ndarray:
        """Return the stored inputs, parameters or outputs."""
        if role == "output":
            return self.data["outputs"]
        return self.data["inputs"] if role == "input" else self.data["parameters"]


class AnyResult(Protocol):
    """The public members that all results have."""

    @property
    def units(self) -> dict[str, str]: ...


class SteadyResult(AnyResult, Protocol):
    """The public members of a `CSS` that its report shows."""

    @property
    def stable(self) -> bool: ...

    @property
    def multipliers(self) -> np.ndarray: ...

    @property
    def durations(self) -> pd.Series: ...

    @property
    def streams(self) -> pd.DataFrame | None: ...

    def plot(self) -> "Figure": ...

    def plot_multipliers(self) -> "Figure": ...


class OptimumResult(SteadyResult, Protocol):
    """Those that an `Optimum` adds."""

    @property
    def objective(self) -> float: ...

    @property
    def active(self) -> Sequence[str]: ...

    @property
    def shadow_prices(self) -> pd.Series: ...

    @property
    def optima(self) -> pd.DataFrame: ...


class RunResult(AnyResult, Protocol):
    """The public members of a `Run` that its report shows."""

    @property
    def durations(self) -> pd.DataFrame: ...

    def plot(self, names: Sequence[str]) -> "Figure": ...


class ClosedLoopResult(RunResult, Protocol):
    """Those that a `ClosedLoopRun` adds."""

    @property
    def steps(self) -> pd.DataFrame: ...


class FitResult(Protocol):
    """The public members of a `Fit` that its report shows."""

    @property
    def intervals(self) -> pd.DataFrame: ...

    @property
    def correlation(self) -> pd.DataFrame: ...

    @property
    def residuals(self) -> pd.DataFrame: ...

    def plot(self) -> "Figure": ...
