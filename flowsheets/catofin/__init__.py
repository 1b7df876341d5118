"""The Catofin propane dehydrogenation bed: its units, flowsheet, controller and scenarios."""

from flowsheets.catofin.control import controller, optimizer
from flowsheets.catofin.economics import cost, operating_limits
from flowsheets.catofin.flowsheet import build
from flowsheets.catofin.scenarios import SCENARIOS, scenario
from flowsheets.catofin.units import Dehydrogenation, Regeneration

__all__ = [
    "SCENARIOS",
    "Dehydrogenation",
    "Regeneration",
    "build",
    "controller",
    "cost",
    "operating_limits",
    "optimizer",
    "scenario",
]
