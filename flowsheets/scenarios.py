"""What the plants' scenarios share. A scenario is a named experiment, which gives an `Outcome`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
import pandas as pd

import pyomo_rc as rc

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a scenario gives.

    Attributes:
        results: By label, its steady states, runs, fits or tables.
        summary: A table of the main figures of merit.
        figure: A matplotlib figure. Show it, or call its `savefig`.
    """

    results: Mapping[str, Any]
    summary: pd.DataFrame
    figure: "Figure"


Scenario = Callable[[], Outcome]


def by_name(*scenarios: Scenario) -> Mapping[str, Scenario]:
    """Index scenarios by their functions' names. The first is the command line's default."""
    return {function.__name__: function for function in scenarios}


def run_named(scenarios: Mapping[str, Scenario], name: str) -> Outcome:
    """Run the scenario of this name."""
    if name not in scenarios:
        raise rc.ModelError(f"Unknown scenario {name!r}. Choose from: {', '.join(scenarios)}.")
    return scenarios[name]()


def grid_of_axes(
    rows: int, columns: int, *, sharex: bool = False, sharey: bool | Literal["row"] = False
) -> tuple["Figure", np.ndarray]:
    """Make a figure that pyplot does not show by itself, with axes of the shape (rows, columns)."""
    import matplotlib.pyplot as plt

    inches = (max(7.0, 4.6 * columns), max(4.0, 0.8 + 1.7 * rows))
    figure, axes = plt.subplots(
        rows,
        columns,
        squeeze=False,
        figsize=inches,
        layout="constrained",
        sharex=sharex,
        sharey=sharey,
    )
    plt.close(figure)
    return figure, axes


def axes_or_new(ax: "Axes | None" = None) -> tuple["Figure", "Axes"]:
    """Return the given axes with their figure, or else new ones."""
    if ax is None:
        figure, axes = grid_of_axes(1, 1)
        return figure, axes[0, 0]
    return cast("Figure", ax.figure), ax


def side_by_side(runs: Mapping[str, rc.Run], names: Sequence[str]) -> "Figure":
    """Plot the named inputs and outputs, with a column of panels for each run."""
    figure, axes = grid_of_axes(len(names), len(runs), sharex=True)
    for column, (label, run) in zip(axes.T, runs.items(), strict=True):
        run.plot(names, axes=column)
        column[0].set_title(label)
    return figure


def run_until_failure(
    plant: rc.Process,
    controller: rc.Controller,
    *,
    cycles: int,
    start: rc.CSS | rc.Run,
    events: Mapping[int, rc.Change] | None,
) -> rc.ClosedLoopRun:
    """Run a closed loop that may wreck its plant. If it does, return the cycles up to then."""
    try:
        return rc.run_closed_loop(plant, controller, cycles=cycles, start=start, events=events)
    except rc.ConvergenceError as error:
        return cast(rc.ClosedLoopRun, error.partial)


def steady_state_table(
    states: Mapping[str, rc.CSS], outputs: Sequence[str], inputs: Sequence[str] = ()
) -> pd.DataFrame:
    """Tabulate the named outputs and inputs, with a row for each steady state."""
    rows = {
        label: {**css.outputs[list(outputs)], **css.inputs[list(inputs)]}
        for label, css in states.items()
    }
    return pd.DataFrame(rows, dtype=float).T


def settling_table(
    runs: Mapping[str, rc.ClosedLoopRun], band: float, starts: Sequence[int], cycles: int
) -> pd.DataFrame:
    """Tabulate the cycles to settle within a band of the set points, and the last outputs.

    There is a row for each run and each span from one of `starts` to the next, or to `cycles`. It
    is empty if the run failed before the span's end.
    """
    rows: dict[tuple[str, int], dict[str, float | None]] = {}
    for label, run in runs.items():
        for start, end in zip(starts, [*starts[1:], cycles], strict=True):
            row = rows[label, start] = {"cycles_to_settle": None}
            if len(run.outputs) >= end:
                row["cycles_to_settle"] = run.settling_time(band, after=start, until=end)
                row.update(dict(run.outputs.loc[end - 1, run.setpoints.columns]))
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["controller", "from_cycle"])
    return table.astype({"cycles_to_settle": "Int64"})
