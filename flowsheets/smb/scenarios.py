"""The main job, and the SMB experiments of Kim et al., Yun et al. and Lee et al."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.scenarios import (
    Outcome,
    by_name,
    grid_of_axes,
    run_named,
    side_by_side,
    tracking,
    until_failure,
)
from flowsheets.smb.control import PURITIES, controller
from flowsheets.smb.figures import plot_ring
from flowsheets.smb.flowsheet import build

Keywords = Mapping[str, Any]

# The papers give no weights or rate limits. These are ours. Kim's and the overview's purities are
# ill-conditioned, so model and plant share a grid there, except in `kim_coarse_model`.
_PAPER: Keywords = {
    "horizon": 1,
    "estimate": (),
    "gate": None,
    "window": 1,
    "drift": 1.0,
    "move_weights": 0.005,
    "pull": 0.0,
}
_BOTH = {"paper's method": _PAPER, "default": {}}
_KIM: Keywords = {
    "boundary": "dirichlet",
    "purity": "terminal",
    "blocks": 2,
    "scheme": rc.OrthogonalCollocation(8),
}
_YUN: Keywords = {
    "boundary": "far_side",
    "purity": "sampled",
    "blocks": 2,
    "dispersion": 3.0,
    "henry": (3.0, 1.5),
    "mass_transfer": (5.0, 5.0),
    "scheme": rc.SpectralElements(1, 5),
}
_YUN_MODEL: Keywords = {"scheme": rc.CubicSplines(5)}
_OVERVIEW: Keywords = {
    "boundary": "far_side",
    "purity": "sampled",
    "blocks": 2,
    "far_side": 2.0,  # as good as 10 at this dispersion, with fewer points
    "scheme": rc.SpectralElements(2, 8),
}
_BINAPHTHOL: Keywords = {
    "length": 10.5,
    "area": 5.3093,
    "porosity": 0.4,
    "peclet": 1000,
    "switch_time": 3.0,
    "feed": (2.9, 2.9),
    "zone_flows": (56.83, 38.85, 42.49, 35.38),
    "mass_transfer": (6.0, 6.0),
    "sites": [
        {"henry": (3.73, 2.69), "affinity": (0.0466, 0.0336)},
        {"henry": (0.3, 0.1), "affinity": (3.0, 1.0)},
    ],
    "units": ("cm", "min", "mg"),
    "time_elements": 4,
}
_WEAK = 0.9
"""The worn column's share of the first site's Henry constants."""
_FIXED = {"fixed linear model": {**_PAPER, "relinearize": False}} | _BOTH


def _purities(extract: float, raffinate: float) -> dict[str, float]:
    return dict(zip(PURITIES, (extract, raffinate), strict=True))


def _experiment(
    plant: Keywords,
    model: Keywords,
    target: tuple[float, float],
    cycles: int,
    events: Mapping[int, rc.Change] | None = None,
    methods: Mapping[str, Keywords] = _BOTH,
) -> Outcome:
    """From the plant's open-loop steady state. A method may set its own `blocks`."""
    runs = {}
    for label, method in methods.items():
        options = dict(method)
        own = {**plant, "blocks": options.pop("blocks", plant["blocks"])}
        real, options["check_grid"] = build(**own), False  # the grids are the papers'
        tuned = controller(build(**{**own, **model}), setpoints=_purities(*target), **options)
        runs[label] = until_failure(
            real, tuned, cycles=cycles, start=rc.solve_css(real, check_grid=False), events=events
        )
    return Outcome(
        runs,
        tracking(runs, 0.002, [0, *(events or ())], cycles),
        side_by_side(runs, [*PURITIES, "Q_I", "Q_II"]),
    )


def _blockings(*counts: int) -> dict[str, Keywords]:
    return {
        f"paper's method, {n} block(s)": {**_PAPER, "blocks": n, "move_weights": 0.01 / n}
        for n in counts
    } | {"default, 2 blocks": {}}


def main() -> Outcome:
    """The steady state, then a set-point change and a feed disturbance on a finer plant."""
    plant = build(resolution=2)
    css = rc.solve_css(plant)
    tuned = controller(build(), setpoints=_purities(0.96, 0.93))
    events = {30: rc.Change(parameters={"feed": (0.25, 0.75)})}
    run = rc.run_closed_loop(plant, tuned, cycles=70, start=css, events=events, progress=True)
    figure, axes = grid_of_axes(3, 2)
    figure.set_size_inches(10, 7)
    plot_ring(css, ax=axes[0, 0])
    plot_ring(run, ax=axes[0, 1])
    axes[0, 0].set_title("Cyclic steady state at the nominal flows")
    axes[0, 1].set_title("After the feed change at cycle 30")
    run.plot(["extract_purity", "Q_I"], axes=axes[1:, 0])
    run.plot(["raffinate_purity", "Q_II"], axes=axes[1:, 1])
    summary = tracking({"default": run}, 0.002, [0, 30], 70)
    return Outcome({"Cyclic steady state": css, "default": run}, summary, figure)


def _start_up(keywords: Keywords, counts: tuple[int, ...]) -> Outcome:
    plant = build(**keywords)
    runs = {
        f"after {count} switches": rc.simulate(plant, cycles=count, check_grid=False)
        for count in counts
    }
    figure, axes = grid_of_axes(2, 2)
    figure.set_size_inches(10, 6)
    for ax, (label, run) in zip(axes.ravel(), runs.items(), strict=False):
        plot_ring(run, ax=ax)
        ax.set_title(label)
    longest = list(runs.values())[-1]
    longest.outputs[list(PURITIES)].plot(ax=axes[1, 1], ylabel="purity", grid=True)
    summary = pd.DataFrame(
        {label: run.outputs.iloc[-1][list(PURITIES)] for label, run in runs.items()}, dtype=float
    )
    return Outcome(runs, summary.T, figure)


def kim_open_loop() -> Outcome:
    """Start-up from clean columns, at the paper's triangle-theory flows."""
    return _start_up(_KIM, (2, 8, 40))


def kim_blocking() -> Outcome:
    """Set point 0.9 / 0.7 with 1, 2 and 20 input blocks."""
    return _experiment(_KIM, {}, (0.9, 0.7), 60, methods=_blockings(1, 2, 20))


def kim_coarse_model() -> Outcome:
    """Set point 0.9 / 0.7 with the paper's coarser model, of 5 points against the plant's 8."""
    return _experiment(_KIM, {"scheme": rc.OrthogonalCollocation(5)}, (0.9, 0.7), 60)


def kim_setpoints() -> Outcome:
    """A series of set points that ends at 1 / 1, which the paper calls impossible."""
    targets = {40: (0.8, 0.75), 80: (0.95, 0.8), 120: (1.0, 1.0)}
    events = {cycle: rc.Change(setpoints=_purities(*pair)) for cycle, pair in targets.items()}
    return _experiment(_KIM, {}, (0.9, 0.7), 160, events)


def kim_feed() -> Outcome:
    """A in the feed falls from 0.5 to 0.25 at switch 80."""
    return _experiment(
        _KIM, {}, (0.9, 0.7), 150, {80: rc.Change(parameters={"feed": (0.25, 0.75)})}
    )


def kim_model_error() -> Outcome:
    """The model's Henry constants are 50 % too high."""
    return _experiment(_KIM, {"henry": (4.5, 1.5)}, (0.9, 0.7), 80)


def kim_low_selectivity() -> Outcome:
    """Henry constants 1.6 and 1, as in the paper's text, and set point 0.7 / 0.6."""
    return _experiment({**_KIM, "henry": (1.6, 1.0), "Q_F": 0.45}, {}, (0.7, 0.6), 80)


def yun_open_loop() -> Outcome:
    """Forty switches in open loop."""
    return _start_up(_YUN, (2, 8, 40))


def yun_setpoint() -> Outcome:
    """Set point 0.66 / 0.92, with 2 blocks and unblocked."""
    return _experiment(_YUN, _YUN_MODEL, (0.66, 0.92), 50, methods=_blockings(2, 10))


def yun_feed() -> Outcome:
    """A in the feed falls from 0.5 to 0.3 at switch 51."""
    return _experiment(
        _YUN, _YUN_MODEL, (0.66, 0.92), 100, {51: rc.Change(parameters={"feed": (0.3, 0.7)})}
    )


def yun_model_error() -> Outcome:
    """The model's Henry constants are 20 % too low."""
    return _experiment(_YUN, {**_YUN_MODEL, "henry": (2.4, 1.2)}, (0.66, 0.92), 60)


def overview_setpoints() -> Outcome:
    """Rising set points, up to 0.975 / 0.89 and 0.978 / 0.91."""
    targets = {40: (0.975, 0.89), 80: (0.978, 0.91)}
    events = {cycle: rc.Change(setpoints=_purities(*pair)) for cycle, pair in targets.items()}
    return _experiment(_OVERVIEW, {}, (0.96, 0.87), 120, events, _FIXED)


def _overview_disturbance(cycle: int, parameters: Keywords) -> Outcome:
    at_target = {**_OVERVIEW, "Q_I": 6.5619, "Q_II": 1.6661}
    return _experiment(
        at_target,
        {},
        (0.975, 0.89),
        cycle + 60,
        {cycle: rc.Change(parameters=parameters)},
        _FIXED,
    )


def overview_feed() -> Outcome:
    """The feed goes to 0.2 / 0.8 at switch 50."""
    return _overview_disturbance(50, {"feed": (0.2, 0.8)})


def overview_henry() -> Outcome:
    """The plant's H_A goes from 3 to 4.2 at switch 40."""
    return _overview_disturbance(40, {"henry": (4.2, 1.0)})


def binaphthol() -> Outcome:
    """The bi-naphthol plant, with dead volume and a weak column that the model lacks.

    The purities swing as that column goes round, so the summary has their means over a rotation.
    """
    model, (first, second) = build(**_BINAPHTHOL), _BINAPHTHOL["sites"]
    henry, turn, cycles = np.outer([_WEAK] + [1.0] * 7, first["henry"]), 8, 64
    worn = {"sites": [first | {"henry": henry}, second], "dead_volume": 2.0, "rotation": False}
    plant = build(**{**_BINAPHTHOL, **worn})
    moves = {
        k: rc.Change(parameters={f"henry_column{j}": henry[(j + k) % turn] for j in range(turn)})
        for k in range(cycles)
    }
    swing = {"noise": 0.01, "window": 4, "check_grid": False}  # the model cannot explain the swing
    drifting = {"feed": rc.Estimate(drift=0.05)}  # it must take up the error of the model's form
    tuned = controller(model, setpoints=_purities(0.95, 0.97), estimate=drifting, **swing)
    start = rc.solve_css(model, check_grid=False)
    run = rc.run_closed_loop(plant, tuned, cycles=cycles, start=dict(start.state), events=moves)
    means = run.outputs[list(PURITIES)].groupby(lambda k: k // turn).mean().rename_axis("rotation")
    runs = {"default": run}
    return Outcome(runs, means, side_by_side(runs, [*PURITIES, "Q_I", "Q_II"]))


SCENARIOS = by_name(
    main,
    kim_open_loop,
    kim_blocking,
    kim_coarse_model,
    kim_setpoints,
    kim_feed,
    kim_model_error,
    kim_low_selectivity,
    yun_open_loop,
    yun_setpoint,
    yun_feed,
    yun_model_error,
    overview_setpoints,
    overview_feed,
    overview_henry,
    binaphthol,
)


def scenario(name: str) -> Outcome:
    """Run one of `SCENARIOS`. The outcome has `results`, a `summary` and a `figure`."""
    return run_named(SCENARIOS, name)
