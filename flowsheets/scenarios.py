"""Named experiments: their runs, a table of results and a figure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import pyomo_rc as rc


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a scenario gives: its results by label, a `summary` table and a matplotlib `figure`."""

    results: Mapping[str, Any]
    summary: pd.DataFrame
    figure: Any


Scenario = Callable[[], Outcome]


def by_name(*scenarios: Scenario) -> Mapping[str, Scenario]:
    return {function.__name__: function for function in scenarios}


def run_named(scenarios: Mapping[str, Scenario], name: str) -> Outcome:
    if name not in scenarios:
        raise rc.ModelError(f"Unknown scenario {name!r}. Choose from: {', '.join(scenarios)}.")
    return scenarios[name]()


def grid_of_axes(rows: int, columns: int, **sharing: Any) -> tuple[Any, np.ndarray]:
    import matplotlib.pyplot as plt

    size = (max(7.0, 4.6 * columns), max(4.0, 0.8 + 1.7 * rows))
    figure, axes = plt.subplots(
        rows, columns, squeeze=False, figsize=size, layout="constrained", **sharing
    )
    plt.close(figure)
    return figure, axes


def given_or_new(ax: Any) -> Any:
    return grid_of_axes(1, 1)[1][0, 0] if ax is None else ax


def side_by_side(runs: Mapping[str, rc.Run], names: Sequence[str]) -> Any:
    """A column of panels for each run."""
    figure, axes = grid_of_axes(len(names), len(runs), sharex=True)
    for column, (label, run) in zip(axes.T, runs.items(), strict=True):
        run.plot(names, axes=column)
        column[0].set_title(label)
    return figure


def until_failure(*arguments: Any, **options: Any) -> rc.ClosedLoopRun:
    """A closed loop that may wreck its plant: the cycles up to then are the result."""
    try:
        return rc.run_closed_loop(*arguments, **options)
    except rc.ConvergenceError as error:
        return error.partial


def tracking(
    runs: Mapping[str, rc.ClosedLoopRun], band: float, starts: Sequence[int], cycles: int
) -> pd.DataFrame:
    """For each run and each stretch between events: cycles to settle, and the last outputs."""
    rows = {}
    for label, run in runs.items():
        for after, until in zip(starts, [*starts[1:], cycles], strict=True):
            complete = len(run.outputs) >= until
            row = {
                "cycles_to_settle": run.settling_time(band, after=after, until=until)
                if complete
                else None
            }
            rows[label, after] = row | (
                dict(run.outputs.loc[until - 1, run.setpoints.columns]) if complete else {}
            )
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["controller", "from_cycle"])
    return table.astype({"cycles_to_settle": "Int64"})
