"""The catalytic reverse-flow reactor: its units, flowsheet, controller and scenarios."""

from flowsheets.reverse_flow.control import controller, preheat, random_feed
from flowsheets.reverse_flow.figures import plot_bed
from flowsheets.reverse_flow.flowsheet import build
from flowsheets.reverse_flow.scenarios import SCENARIOS, scenario
from flowsheets.reverse_flow.units import Centre, Monolith

__all__ = [
    "SCENARIOS",
    "Centre",
    "Monolith",
    "build",
    "controller",
    "plot_bed",
    "preheat",
    "random_feed",
    "scenario",
]
