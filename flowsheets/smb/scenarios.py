"""The scenarios of the SMB: a first demonstration, and the experiments of three papers.

Those are by Kim et al., by Yun et al., and an overview by Lee et al. Their closed loops compare the
papers' controller, as we read it, with our default tuning.
"""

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
    run_until_failure,
    settling_table,
    side_by_side,
)
from flowsheets.smb.control import PURITIES, controller
from flowsheets.smb.figures import plot_ring
from flowsheets.smb.flowsheet import build

Keywords = Mapping[str, Any]
"""Those of `build` or of `controller`."""
_SETTLING_BAND = 0.002

# The papers' controller looks one cycle ahead, and corrects its model by an output bias alone. They
# give no weights or rate limits, so those are ours.
_PAPERS_METHOD: Keywords = {
    "horizon": 1,
    "estimate": (),
    "gate": None,
    "window": 1,
    "drift": 1.0,
    "move_weights": 0.005,
    "pull": 0.0,
}
_TWO_METHODS = {"paper's method": _PAPERS_METHOD, "default": {}}
# Kim's and the overview's purities are ill-conditioned, so model and plant share a grid there,
# except in `kim_coarse_model`.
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
_WEAR = 0.9
"""The factor on the first site's Henry constants in the worn column."""
_THREE_METHODS = {"fixed linear model": {**_PAPERS_METHOD, "relinearize": False}} | _TWO_METHODS


def _purities(extract: float, raffinate: float) -> dict[str, float]:
    return dict(zip(PURITIES, (extract, raffinate), strict=True))


def _experiment(
    plant: Keywords,
    model: Keywords,
    target: tuple[float, float],
    cycles: int,
    events: Mapping[int, rc.Change] | None = None,
    methods: Mapping[str, Keywords] = _TWO_METHODS,
) -> Outcome:
    """Run each method's closed loop, from the plant's open-loop steady state.

    Args:
        plant: The keywords that build the plant.
        model: Those in which the controller's model differs from it.
        target: The set points of the extract's and the raffinate's purity.
        cycles: The length of each run.
        events: The changes, by cycle.
        methods: By label, the keywords of a controller. They may also set the plant's `blocks`.
    """
    runs = {}
    for label, method in methods.items():
        options = dict(method)
        options["check_grid"] = False  # the grids are the papers'
        keywords = {**plant, "blocks": options.pop("blocks", plant["blocks"])}
        process = build(**keywords)
        tuned = controller(build(**{**keywords, **model}), setpoints=_purities(*target), **options)
        start = rc.solve_css(process, check_grid=False)
        runs[label] = run_until_failure(process, tuned, cycles=cycles, start=start, events=events)
    return Outcome(
        runs,
        settling_table(runs, _SETTLING_BAND, [0, *(events or ())], cycles),
        side_by_side(runs, [*PURITIES, "Q_I", "Q_II"]),
    )


def _blockings(*counts: int) -> dict[str, Keywords]:
    """Return the papers' method with each of these numbers of input blocks, and our default."""
    return {
        f"paper's method, {n} block(s)": {**_PAPERS_METHOD, "blocks": n, "move_weights": 0.01 / n}
        for n in counts
    } | {"default, 2 blocks": {}}


def main() -> Outcome:
    """The steady state, then a set-point change and a feed disturbance on a finer plant.

    Returns:
        The steady state and the closed loop, with the cycles to settle after each change.
    """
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
    summary = settling_table({"default": run}, _SETTLING_BAND, [0, 30], 70)
    return Outcome({"Cyclic steady state": css, "default": run}, summary, figure)


def _start_up(keywords: Keywords, counts: tuple[int, ...]) -> Outcome:
    """Start from clean columns, and draw the ring after each of these numbers of switches."""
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
    """Start-up from clean columns, at the paper's triangle-theory flows.

    Returns:
        The runs of 2, 8 and 40 switches, with their last purities.
    """
    return _start_up(_KIM, (2, 8, 40))


def kim_blocking() -> Outcome:
    """Set point 0.9 / 0.7 with 1, 2 and 20 input blocks.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(_KIM, {}, (0.9, 0.7), 60, methods=_blockings(1, 2, 20))


def kim_coarse_model() -> Outcome:
    """Set point 0.9 / 0.7 with the paper's coarser model, of 5 points against the plant's 8.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(_KIM, {"scheme": rc.OrthogonalCollocation(5)}, (0.9, 0.7), 60)


def kim_setpoints() -> Outcome:
    """A series of set points that ends at 1 / 1, which the paper calls impossible.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    targets = {40: (0.8, 0.75), 80: (0.95, 0.8), 120: (1.0, 1.0)}
    events = {cycle: rc.Change(setpoints=_purities(*pair)) for cycle, pair in targets.items()}
    return _experiment(_KIM, {}, (0.9, 0.7), 160, events)


def kim_feed() -> Outcome:
    """A in the feed falls from 0.5 to 0.25 at switch 80.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(
        _KIM, {}, (0.9, 0.7), 150, {80: rc.Change(parameters={"feed": (0.25, 0.75)})}
    )


def kim_model_error() -> Outcome:
    """The model's Henry constants are 50 % too high.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(_KIM, {"henry": (4.5, 1.5)}, (0.9, 0.7), 80)


def kim_low_selectivity() -> Outcome:
    """Henry constants 1.6 and 1, as in the paper's text, and set point 0.7 / 0.6.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment({**_KIM, "henry": (1.6, 1.0), "Q_F": 0.45}, {}, (0.7, 0.6), 80)


def yun_open_loop() -> Outcome:
    """Forty switches in open loop.

    Returns:
        The runs of 2, 8 and 40 switches, with their last purities.
    """
    return _start_up(_YUN, (2, 8, 40))


def yun_setpoint() -> Outcome:
    """Set point 0.66 / 0.92, with 2 blocks and unblocked.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(_YUN, _YUN_MODEL, (0.66, 0.92), 50, methods=_blockings(2, 10))


def yun_feed() -> Outcome:
    """A in the feed falls from 0.5 to 0.3 at switch 51.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(
        _YUN, _YUN_MODEL, (0.66, 0.92), 100, {51: rc.Change(parameters={"feed": (0.3, 0.7)})}
    )


def yun_model_error() -> Outcome:
    """The model's Henry constants are 20 % too low.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _experiment(_YUN, {**_YUN_MODEL, "henry": (2.4, 1.2)}, (0.66, 0.92), 60)


def overview_setpoints() -> Outcome:
    """Rising set points, up to 0.975 / 0.89 and 0.978 / 0.91.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    targets = {40: (0.975, 0.89), 80: (0.978, 0.91)}
    events = {cycle: rc.Change(setpoints=_purities(*pair)) for cycle, pair in targets.items()}
    return _experiment(_OVERVIEW, {}, (0.96, 0.87), 120, events, _THREE_METHODS)


def _overview_disturbance(cycle: int, parameters: Keywords) -> Outcome:
    """Change these parameters of the overview's plant, from flows that meet its set points."""
    at_target = {**_OVERVIEW, "Q_I": 6.5619, "Q_II": 1.6661}
    return _experiment(
        at_target,
        {},
        (0.975, 0.89),
        cycle + 60,
        {cycle: rc.Change(parameters=parameters)},
        _THREE_METHODS,
    )


def overview_feed() -> Outcome:
    """The feed goes to 0.2 / 0.8 at switch 50.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _overview_disturbance(50, {"feed": (0.2, 0.8)})


def overview_henry() -> Outcome:
    """The plant's H_A goes from 3 to 4.2 at switch 40.

    Returns:
        Each method's closed loop, and a table of the cycles that it takes to settle.
    """
    return _overview_disturbance(40, {"henry": (4.2, 1.0)})


def binaphthol() -> Outcome:
    """The bi-naphthol plant, with dead volume and a weak column that the model lacks.

    The purities swing as that column goes round, so the summary has their means over a rotation.

    Returns:
        The closed loop, with its mean purities in each rotation.
    """
    columns, cycles = 8, 64
    model = build(**_BINAPHTHOL)
    first_site, second_site = _BINAPHTHOL["sites"]
    henry = np.outer([_WEAR] + [1.0] * (columns - 1), first_site["henry"])
    sites = [first_site | {"henry": henry}, second_site]
    plant = build(**{**_BINAPHTHOL, "sites": sites, "dead_volume": 2.0, "rotation": False})
    # A cycle is one switch, so events move the weak column on.
    events = {
        k: rc.Change(
            parameters={f"henry_column{j}": henry[(j + k) % columns] for j in range(columns)}
        )
        for k in range(cycles)
    }
    tuned = controller(
        model,
        setpoints=_purities(0.95, 0.97),
        estimate={"feed": rc.Estimate(drift=0.05)},  # it must take up the model's structural error
        noise=0.01,  # the model cannot explain the swing, so that counts as noise
        window=4,
        check_grid=False,
    )
    start = rc.solve_css(model, check_grid=False)
    run = rc.run_closed_loop(plant, tuned, cycles=cycles, start=dict(start.state), events=events)
    by_rotation = run.outputs[list(PURITIES)].groupby(lambda cycle: cycle // columns)
    means = by_rotation.mean().rename_axis("rotation")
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
    """Run one of `SCENARIOS`.

    Args:
        name: Its key there. `python -m flowsheets smb --list` describes them all.

    Returns:
        The outcome, with its `results`, a `summary` table and a `figure`.

    Raises:
        ModelError: If there is no such scenario.
    """
    return run_named(SCENARIOS, name)
