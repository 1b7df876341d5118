"""Pressure, vacuum and temperature swing adsorption: parts for a plant, and three plants.

Users describe a plant in the terms of `bed`, `isotherms`, `mixtures` and `steps`. `composer` turns
that into a `Process`: `schedule` lines the beds up in time, `pyomo_model` writes their `balances`
and `boundary_conditions` in terms of the `fluxes`, and `outputs` adds the results.

The plants are CO2 capture (`flowsheet`), `hydrogen_plant` and `air_capture_plant`. `oxygen_rig`
compares a composed plant with measurements.
"""

from flowsheets.psa.air_capture_plant import direct_air_capture
from flowsheets.psa.bed import Bed, Layer, Wall
from flowsheets.psa.composer import compose
from flowsheets.psa.control import controller
from flowsheets.psa.figures import plot_cycle, plot_schedule
from flowsheets.psa.flowsheet import build
from flowsheets.psa.hydrogen_plant import hydrogen
from flowsheets.psa.isotherms import GAB, Freundlich, Isotherm, Langmuir, Linear, Sips, Toth
from flowsheets.psa.mixtures import IAST, Competitive
from flowsheets.psa.outputs import Cycle
from flowsheets.psa.pygaps_fits import measured_isotherm
from flowsheets.psa.scenarios import SCENARIOS, scenario
from flowsheets.psa.state import BedState
from flowsheets.psa.steps import Flow, Step, Valve

__all__ = [
    "GAB",
    "IAST",
    "SCENARIOS",
    "Bed",
    "BedState",
    "Competitive",
    "Cycle",
    "Flow",
    "Freundlich",
    "Isotherm",
    "Langmuir",
    "Layer",
    "Linear",
    "Sips",
    "Step",
    "Toth",
    "Valve",
    "Wall",
    "build",
    "compose",
    "controller",
    "direct_air_capture",
    "hydrogen",
    "measured_isotherm",
    "plot_cycle",
    "plot_schedule",
    "scenario",
]
