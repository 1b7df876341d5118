"""The simulated moving bed (SMB): its units, flowsheet, tuned controller and scenarios.

`flowsheet.build` reads its `keywords` into a `specification`, whose `arrangement` says where the
ports stand. `settings` declares the inputs and parameters, `ring` joins each `column` to the other
`units`, and `outputs` adds the results. `triangle` gives first flows by equilibrium theory.
"""

from flowsheets.isotherms import Langmuir, Linear
from flowsheets.smb.column import Column
from flowsheets.smb.control import controller
from flowsheets.smb.figures import plot_ring, plot_triangle
from flowsheets.smb.flowsheet import build
from flowsheets.smb.isotherms import StericMassAction
from flowsheets.smb.scenarios import SCENARIOS, scenario
from flowsheets.smb.triangle import flow_ratios, triangle_flows
from flowsheets.smb.units import DeadVolume, Mixer, Splitter

__all__ = [
    "SCENARIOS",
    "Column",
    "DeadVolume",
    "Langmuir",
    "Linear",
    "Mixer",
    "Splitter",
    "StericMassAction",
    "build",
    "controller",
    "flow_ratios",
    "plot_ring",
    "plot_triangle",
    "scenario",
    "triangle_flows",
]
