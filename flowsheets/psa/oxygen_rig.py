"""Oxygen from air on zeolite 5A: a check against a real plant, in which nothing is fitted.

The rig, its isotherms, the measurements and the closed form are those of Kayser and Knaebel, Chem.
Eng. Sci. 41 (1986) 2931. As there, the bed is isothermal, and argon counts as oxygen. We assume:

- One bed stands for the two. It is purged and pressurized with the mean product of its feed step.
- The feed ends when the gas at the product end holds 10 % of nitrogen.
- The purge is the least that cleans the bed by equilibrium theory.
- Uptake is fast, and grows faster as the grid grows finer. The paper gives no rates.
- There is no dispersion, and next to no pressure drop.
"""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import pyomo_rc as rc
from flowsheets.psa.bed import Bed, Layer
from flowsheets.psa.composer import compose
from flowsheets.psa.isotherms import Linear
from flowsheets.psa.settings import BAR, R, Settings
from flowsheets.psa.steps import Flow, Step
from flowsheets.scenarios import Outcome, axes_or_new

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RUNS = pd.DataFrame(
    [
        (3.085, 6.476, 2.342, 0.9972, 0.10174),
        (3.133, 7.695, 2.342, 0.9974, 0.1838),
        (3.122, 12.36, 2.333, 0.9975, 0.2870),
        (3.029, 23.54, 2.314, 0.9980, 0.3294),
    ],
    pd.RangeIndex(1, 5, name="run"),
    ["P_H", "pressure_ratio", "feed", "purity", "recovery"],
)
"""The measured runs with a purge (the paper's Table 5). P_H is in bar, the feed in L(STP)/min."""

_LENGTH, _RADIUS = 0.762, 0.01143  # m
_VOIDAGE = 0.478
_PARTICLE_DENSITY = 1552.0  # kg/m³
_TEMPERATURE = 318.15  # K
_NITROGEN = 0.7826  # its mole fraction in the feed
_LITRES_PER_MOL = 22.414
_PURGE_TIME = 65.0  # s
_BREAKTHROUGH = 0.1  # the mole fraction of nitrogen that ends the feed step
_SLOPES = {"N2": 8.24, "O2": 4.51}
"""Those of the isotherms at 45 °C: mol per m³ of particle, over mol per m³ of gas."""
_CAPACITIES = {gas: _VOIDAGE + (1 - _VOIDAGE) * slope for gas, slope in _SLOPES.items()}
"""The mol per m³ of bed, in its particles and its voids, over the mol per m³ of gas."""
_VISCOSITY = 1.8e-7
"""In Pa s. It is a hundredth of air's, which takes the pressure drop away."""
_BAND = 0.04
"""How near to a measured recovery we aim to come. The closed form itself is up to 0.032 off."""
_RATE_PER_CELL = 1.0
"""The rate of uptake in 1/s is this times the number of cells, so both errors fall together."""


def closed_form(pressure_ratio: float | np.ndarray) -> float | np.ndarray:
    """Compute the recovery of pure oxygen by equilibrium theory.

    Args:
        pressure_ratio: P_H / P_L, as a number or an array.

    Returns:
        The net product over the oxygen that is fed.
    """
    return (1 - _CAPACITIES["O2"] / _CAPACITIES["N2"]) * (
        1 - 1 / (pressure_ratio * (1 - _NITROGEN))
    )


def operation(run: int) -> dict[str, float]:
    """Return the inputs of `plant` in one of the measured runs.

    Args:
        run: From 1 to 4.

    Returns:
        The pressures `P_H` and `P_L` in bar, and the feed `F_feed` in mol/s.

    Raises:
        ModelError: If there is no such run.
    """
    if run not in RUNS.index:
        raise rc.ModelError(f"run must be one of {list(RUNS.index)}, not {run!r}.")
    high, ratio, feed = RUNS.loc[run, ["P_H", "pressure_ratio", "feed"]].tolist()
    return {"P_H": high, "P_L": high / ratio, "F_feed": feed / _LITRES_PER_MOL / 60}


def _purge_rate(p: Settings) -> Any:
    """Return the purge in mol/s. Its amount is that of the nitrogen that fills the bed at P_L."""
    volume = math.pi * _RADIUS**2 * _LENGTH
    return _CAPACITIES["N2"] * volume * p["P_L"] * BAR / (R * _TEMPERATURE) / _PURGE_TIME


def plant(run: int = 1, *, cells: int = 40, uptake: float | None = None) -> rc.Process:
    """Build the rig, with the inputs of one run.

    Args:
        run: From 1 to 4.
        cells: The number of finite volumes.
        uptake: The rate of uptake of both gases, in 1/s; by default as many as there are cells.

    Returns:
        The process. Its `purity` and `recovery` are those of the net product.

    Raises:
        ModelError: If there is no such run, or the cells or the rate are out of range.
    """
    henry_per_slope = BAR / (_PARTICLE_DENSITY * R * _TEMPERATURE)
    zeolite = Layer(
        _LENGTH,
        voidage=_VOIDAGE,
        density=(1 - _VOIDAGE) * _PARTICLE_DENSITY,
        particle_diameter=6e-4,
        isotherm={gas: Linear(henry_per_slope * slope) for gas, slope in _SLOPES.items()},
        rates=dict.fromkeys(_SLOPES, "uptake"),
    )
    bed = Bed(
        ["N2", "O2"],
        [zeolite],
        radius=_RADIUS,
        temperature=_TEMPERATURE,
        heat="isothermal",
        viscosity=_VISCOSITY,
    )
    steps = [
        Step(
            "adsorption",
            100,
            "P_H",
            bottom=Flow("feed", rate="F_feed"),
            top=Flow("product"),
            until=lambda bed: bed.fraction("N2", "top") >= _BREAKTHROUGH,
        ),
        Step("blowdown", 35, "P_L", bottom=Flow("waste")),
        Step(
            "purge",
            _PURGE_TIME,
            "P_L",
            bottom=Flow("waste"),
            top=Flow("product", rate=_purge_rate, fed_by="adsorption"),
        ),
        Step("pressurization", 5, "P_H", top=Flow("product", fed_by="adsorption")),
    ]
    return compose(
        bed,
        steps,
        feed={"N2": _NITROGEN},
        product=("product", "O2"),
        inputs=operation(run),
        parameters={"uptake": _RATE_PER_CELL * cells if uptake is None else uptake},
        scheme=rc.FiniteVolumes(cells),
        ramp=2.0,
        units={"uptake": "1/s"},
    )


def compare(
    runs: Sequence[int] = (1, 2, 3, 4), grids: Sequence[int] = (20, 40, 80), *, finer: int = 1
) -> Outcome:
    """Solve runs on several grids, and set their recoveries beside the measured ones.

    The net product is a small difference of large amounts, so a front that is smeared over a few
    cells costs much recovery. That loss falls as 1 / cells, and so does that of a finite rate of
    uptake. The last two grids extrapolate both away.

    Args:
        runs: Some of 1 to 4.
        grids: Two or more numbers of cells, in rising order.
        finer: Above 1, each run is also solved on the last grid made this much finer in space and
            time, at the same rate of uptake. With 8 the recoveries are within 0.04 of the measured
            ones without any extrapolation, which takes some minutes.

    Returns:
        The steady states by run and cells, a table of the recoveries by run, and their figure.

    Raises:
        ModelError: If a run is unknown, or the grids are too few or out of order.
    """
    if len(grids) < 2 or np.any(np.diff(grids) <= 0):
        raise rc.ModelError(f"grids must be two or more rising numbers of cells, not {grids!r}.")
    inputs = {run: operation(run) for run in runs}
    table = RUNS.loc[list(runs), ["pressure_ratio"]]
    states = {}
    for cells in grids:
        rig, column = plant(cells=cells), f"{cells} cells"
        for run in runs:
            with warnings.catch_warnings():  # that dependence is the subject here
                warnings.filterwarnings("ignore", ".*depends on the grid", rc.ResultWarning)
                states[f"run {run}, {column}"] = css = rc.solve_css(rig, inputs=inputs[run])
            table.loc[run, column] = css.outputs["recovery"]
    coarse, fine = grids[-2:]
    for run in runs if finer > 1 else ():
        grid_check = states[f"run {run}, {fine} cells"].check_grid(finer)
        table.loc[run, f"{finer * fine} cells"] = grid_check.loc["recovery", "finer"]
    # Richardson's extrapolation, for an error of first order.
    gained = table[f"{fine} cells"] - table[f"{coarse} cells"]
    table["extrapolated"] = table[f"{fine} cells"] + gained * coarse / (fine - coarse)
    table["closed form"] = closed_form(table["pressure_ratio"])
    table["measured"] = RUNS["recovery"]
    return Outcome(states, table, _plot(table, f"extrapolated from {coarse} and {fine}"))


def _plot(table: pd.DataFrame, extrapolation: str) -> "Figure":
    figure, ax = axes_or_new()
    ratios = table["pressure_ratio"]
    ax.errorbar(
        ratios,
        table["measured"],
        _BAND,
        fmt="ks",
        capsize=3,
        label=f"measured, ± {_BAND} (our aim)",
    )
    all_ratios = np.geomspace(5, 30)
    ax.plot(all_ratios, closed_form(all_ratios), "k", linewidth=1, label="closed form")
    grids = table.filter(like="cells").columns
    for column, shade in zip(grids, np.linspace(0.3, 1, len(grids)), strict=True):
        ax.plot(ratios, table[column], ".--", color="C0", alpha=shade, label=column)
    ax.plot(ratios, table["extrapolated"], "o", color="C3", zorder=3, label=extrapolation)
    ax.set(xscale="log", xlabel="pressure ratio, $P_H / P_L$", ylabel="recovery of oxygen")
    ticks = [5, 7, 10, 15, 20, 30]
    ax.set_xticks(ticks, map(str, ticks))
    ax.minorticks_off()
    ax.set_title("Oxygen on zeolite 5A: Kayser and Knaebel (1986)")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small")
    figure.set_size_inches(8.5, 5)
    return figure


def oxygen() -> Outcome:
    """Kayser and Knaebel's measured recoveries of oxygen, beside the closed form and ours.

    Returns:
        The steady states by run and grid, and a table of the recoveries by run.
    """
    return compare()
