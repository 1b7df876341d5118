"""Pressure, vacuum and temperature swing adsorption: parts to compose a plant from, and three
plants."""

from flowsheets.psa.air_capture_plant import direct_air_capture
from flowsheets.psa.bed import BedState
from flowsheets.psa.composing import compose
from flowsheets.psa.control import controller
from flowsheets.psa.figures import plot_cycle, plot_schedule
from flowsheets.psa.flowsheet import build
from flowsheets.psa.hardware import Bed, Layer, Wall
from flowsheets.psa.hydrogen_plant import hydrogen
from flowsheets.psa.isotherms import GAB, Freundlich, Isotherm, Langmuir, Linear, Sips, Toth
from flowsheets.psa.measured import measured_isotherm
from flowsheets.psa.mixtures import IAST, Competitive
from flowsheets.psa.outputs import Cycle
from flowsheets.psa.scenarios import SCENARIOS, scenario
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
