"""Cyclic steady states and repetitive control for Pyomo.DAE and IDAES models.

The names here are the public API. The modules below are private, and each is imported when one of
its names is first used.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from pyomo_rc.garbage_collection import collector_paused as _collector_paused

with _collector_paused():
    from pyomo.environ import SolverFactory

if TYPE_CHECKING:
    from pyomo_rc.control.controller import Controller
    from pyomo_rc.control.economic import EconomicController
    from pyomo_rc.control.limits import Limit
    from pyomo_rc.control.online_optimizer import OnlineOptimizer
    from pyomo_rc.control.plan import Plan
    from pyomo_rc.control.repetitive import RepetitiveController
    from pyomo_rc.data.description import DataDescription, describe_data
    from pyomo_rc.data.reader import read_data
    from pyomo_rc.dynamics.results import Run
    from pyomo_rc.errors import (
        ConvergenceError,
        DataError,
        Error,
        InfeasibleError,
        ModelError,
        ResultWarning,
    )
    from pyomo_rc.estimation.uncertainty import Estimate
    from pyomo_rc.fitting.experiments import Experiment
    from pyomo_rc.fitting.fit import fit_parameters
    from pyomo_rc.fitting.fit_result import Fit
    from pyomo_rc.live.loop import run_live
    from pyomo_rc.live.opcua import OpcUaPlant
    from pyomo_rc.loading import load
    from pyomo_rc.loops.closed_loop import run_closed_loop
    from pyomo_rc.loops.events import Change
    from pyomo_rc.loops.plants import Plant, SimulatedPlant
    from pyomo_rc.loops.record import ClosedLoopRun
    from pyomo_rc.loops.replay import replay
    from pyomo_rc.modeling.axial.finite_volumes import FiniteVolumes
    from pyomo_rc.modeling.axial.profiles import AxialGrid, AxialProfile
    from pyomo_rc.modeling.axial.schemes import (
        AxialScheme,
        CubicSplines,
        OrthogonalCollocation,
        SpectralElements,
    )
    from pyomo_rc.modeling.declarations import (
        Duration,
        Final,
        Input,
        Integral,
        Mean,
        Peak,
        Phase,
        Ratio,
        Sampled,
        Sum,
    )
    from pyomo_rc.modeling.process import Process
    from pyomo_rc.plotting import plot_pareto
    from pyomo_rc.simulation import simulate
    from pyomo_rc.steady.branch import Branch
    from pyomo_rc.steady.continuation import continue_css
    from pyomo_rc.steady.css import CSS
    from pyomo_rc.steady.design.optimize_css import optimize_css
    from pyomo_rc.steady.design.optimum import Optimum
    from pyomo_rc.steady.design.pareto import pareto_front
    from pyomo_rc.steady.solving import periodic_model, solve_css
    from pyomo_rc.sweeping import sweep

__version__ = "0.1.0"
__all__ = [
    "AxialGrid",
    "AxialProfile",
    "AxialScheme",
    "Branch",
    "CSS",
    "Change",
    "ClosedLoopRun",
    "Controller",
    "ConvergenceError",
    "CubicSplines",
    "DataDescription",
    "DataError",
    "Duration",
    "EconomicController",
    "Error",
    "Estimate",
    "Experiment",
    "Final",
    "FiniteVolumes",
    "Fit",
    "InfeasibleError",
    "Input",
    "Integral",
    "Limit",
    "Mean",
    "ModelError",
    "OnlineOptimizer",
    "OpcUaPlant",
    "Optimum",
    "OrthogonalCollocation",
    "Peak",
    "Phase",
    "Plan",
    "Plant",
    "Process",
    "Ratio",
    "RepetitiveController",
    "ResultWarning",
    "Run",
    "Sampled",
    "SimulatedPlant",
    "SpectralElements",
    "Sum",
    "continue_css",
    "describe_data",
    "fit_parameters",
    "load",
    "optimize_css",
    "pareto_front",
    "periodic_model",
    "plot_pareto",
    "read_data",
    "replay",
    "run_closed_loop",
    "run_live",
    "simulate",
    "solve_css",
    "sweep",
]
_MODULES = {
    "control.controller": "Controller",
    "control.economic": "EconomicController",
    "control.limits": "Limit",
    "control.online_optimizer": "OnlineOptimizer",
    "control.plan": "Plan",
    "control.repetitive": "RepetitiveController",
    "data.description": "DataDescription describe_data",
    "data.reader": "read_data",
    "dynamics.results": "Run",
    "errors": "ConvergenceError DataError Error InfeasibleError ModelError ResultWarning",
    "estimation.uncertainty": "Estimate",
    "fitting.experiments": "Experiment",
    "fitting.fit": "fit_parameters",
    "fitting.fit_result": "Fit",
    "live.loop": "run_live",
    "live.opcua": "OpcUaPlant",
    "loading": "load",
    "loops.closed_loop": "run_closed_loop",
    "loops.events": "Change",
    "loops.plants": "Plant SimulatedPlant",
    "loops.record": "ClosedLoopRun",
    "loops.replay": "replay",
    "modeling.axial.finite_volumes": "FiniteVolumes",
    "modeling.axial.profiles": "AxialGrid AxialProfile",
    "modeling.axial.schemes": "AxialScheme CubicSplines OrthogonalCollocation SpectralElements",
    "modeling.declarations": "Duration Final Input Integral Mean Peak Phase Ratio Sampled Sum",
    "modeling.process": "Process",
    "plotting": "plot_pareto",
    "simulation": "simulate",
    "steady.branch": "Branch",
    "steady.continuation": "continue_css",
    "steady.css": "CSS",
    "steady.design.optimum": "Optimum",
    "steady.design.optimize_css": "optimize_css",
    "steady.design.pareto": "pareto_front",
    "steady.solving": "periodic_model solve_css",
    "sweeping": "sweep",
}
"""The public names in each module."""


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            with _collector_paused():
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _pounce(**options: Any) -> Any:
    """Stands in until the solver is first wanted, since its package takes a second to import."""
    return importlib.import_module("pyomo_pounce.pounce_solver").POUNCE(**options)


if "pounce" not in SolverFactory:  # for users of periodic_model too
    SolverFactory.register("pounce")(_pounce)
logging.getLogger(__name__).addHandler(logging.NullHandler())
